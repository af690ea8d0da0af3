"""The shortcut for a corner, against closed forms and against the whole analysis."""

import mpmath as mp
import pytest

from raresim_cli.estimators.inversion.corner import corner_of
from raresim_cli.estimators.sums.contour import Contour
from raresim_cli.spec.load import load_plan
from tests.truth import (
    EXPONENTIAL,
    TABLE_2_LAW,
    TABLE_2_LOG10,
    assert_holds,
    equicorrelated,
    normal_corner,
    normal_tail,
    row,
)

GAMMA = {"type": "gamma", "shape": 2.5, "rate": 3}
PARTS = [GAMMA, {"type": "laplace", "loc": 1}, {"type": "inverse_gaussian", "mean": 1, "shape": 2}, equicorrelated(0.3)]
MIXED = {
    "type": "affine",
    "of": {"type": "independent", "components": PARTS},
    "matrix": [[1, 0.5, 0, 1, 0], [2, 0, 1, 0, -1]],
    "shift": [-1, 0.5],
}


def case_of(law, n, event, **keys):
    return load_plan({"command": "tail", "distribution": law, "n": n, "event": event} | keys, None).cases[0]


def assert_encloses(corner, log_truth, uncertainty=1e-14):
    assert abs(corner.probability.log_value - log_truth) <= corner.probability.relative_error + uncertainty


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, None])
@pytest.mark.parametrize("n", TABLE_2_LOG10)
def test_table_2(n, tolerance):
    corner = corner_of(case_of(TABLE_2_LAW, n, {"at_least": [1.4, 1.5, 1.4]}).problem, tolerance)
    assert corner.probability.relative_error <= (tolerance or 5e-7)
    assert_encloses(corner, TABLE_2_LOG10[n] * mp.log(10), 1e-10)


@pytest.mark.parametrize(("correlation", "x", "y"), [(-0.9, 1, 2), (0.5, 4, 5), (0.99, 60, 60.1)])
def test_a_normal_corner_in_any_quadrant(correlation, x, y):
    truth = mp.log(normal_corner(x, y, correlation))
    assert_encloses(corner_of(case_of(equicorrelated(correlation), 1, {"above": [x, y]}).problem, None), truth)
    mirrored = case_of(equicorrelated(-correlation), 4, {"above": [x, None], "below": [None, -y]}, statistic="z")
    assert_encloses(corner_of(mirrored.problem, None), truth)


@pytest.mark.parametrize(
    "event",
    [{"above": [2, 5]}, {"above": [1.5, None], "below": [None, 2]}, {"matrix": [[1, 1], [0, 1]], "above": [7, 5.5]}],
)
def test_it_is_the_answer_of_the_whole_analysis(event, monkeypatch):
    case = case_of(MIXED, 12, event)
    corner = corner_of(case.problem, None)
    monkeypatch.setattr(Contour, "at_once", lambda *_: None)
    whole = Contour().prepare(case.problem, case.budget)
    assert_encloses(corner, whole.estimates[0].log_value, whole.estimates[0].relative_error)
    assert corner.probability.relative_error < 1e-9
    assert corner.log_asymptotic == pytest.approx(whole.log_asymptotic["probability"], abs=1e-6)


@pytest.mark.parametrize(
    ("law", "event"),
    [
        (equicorrelated(0.9), {"above": [3, 1]}),  # a face that does not bind
        (equicorrelated(0.0), {"above": [3, 3]}),
        (equicorrelated(1.0), {"above": [3, 3]}),
        (equicorrelated(0.5), {"above": [3, None], "below": [4, None]}),
        (TABLE_2_LAW, {"below": [-1, 0.5, 0.5]}),  # beyond the support
        (
            MIXED | {"of": {"type": "independent", "components": [*[EXPONENTIAL] * 4, {"type": "poisson", "mean": 1}]}},
            {"above": [3, 4]},
        ),
    ],
)
def test_it_steps_aside(law, event):
    assert corner_of(case_of(law, 5, event).problem, None) is None


@pytest.mark.parametrize("correlation", ["0.999", "0.9999999", "0.99999999999"])
@pytest.mark.parametrize("faces", [1, 2])
def test_the_bound_covers_the_rounding_of_a_nearly_singular_covariance(correlation, faces):
    """x1 - x2 and x1 + x2 are independent, so x1 is correlated with the first by sqrt((1 - r) / 2)."""
    sd = mp.sqrt(2 * (1 - mp.mpf(correlation)))
    level = float(4 * sd)
    event = {"matrix": [[1, -1], [1, 0]][:faces], "at_least": [level, 4][:faces]}
    truth = normal_corner(level / sd, 4, sd / 2) if faces == 2 else normal_tail(level / sd)
    found = row("tail", equicorrelated(float(correlation)), 1, event=event)
    if faces == 1 or len(correlation) < 12:
        assert_holds(found, truth, 1e-10 if faces == 1 else 1e-5, 1e-14)
    else:
        assert "the law itself is known only to" in found["warnings"][0]


@pytest.mark.parametrize(("dim", "scalings"), [(34, 0), (24, 2), (100, 1)])
def test_a_contrast_of_many_coordinates_has_its_exact_variance(dim, scalings):
    law = equicorrelated(0.9999999999, dim)
    for _ in range(scalings):
        law = {"type": "affine", "of": law, "scale": 2}
    found = row("tail", law, 1, event={"matrix": [[1, -1] * (dim // 2)], "at_least": [3.5e-4 * 2**scalings]})
    assert_holds(found, normal_tail(mp.mpf("3.5e-4") / mp.sqrt(dim * mp.mpf("1e-10"))), 1e-10, 1e-14)


def test_a_contrast_has_its_exact_variance_under_sums_maps_and_limits():
    scaled = {"type": "affine", "of": equicorrelated(0.99999999, 3), "scale": [0.1, 0.1, 7]}
    summed = row("tail", scaled, 3, event={"matrix": [[1, -1, 0]], "above": [1e-4]}, statistic="sum")
    assert_holds(summed, normal_tail(mp.mpf("1e-4") / mp.sqrt("6e-10")), 1e-10, 1e-14)
    clipped = {"type": "clipped", "of": {"type": "affine", "of": scaled, "matrix": [[1, -1, 0]]}, "low": 0}
    assert_holds(row("tail", clipped, 1, event={"above": 1e-4}), normal_tail(1 / mp.sqrt("0.02")), 1e-10, 1e-14)
