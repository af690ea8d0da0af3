import math

import numpy as np
import pytest
from scipy.special import log_ndtr, ndtri
from scipy.stats import poisson

from raresim_cli import SpecError
from tests.estimators.walks.helpers import NORMAL, assert_row, walk_rows
from tests.estimators.walks.oracles import compound_outcomes, lattice_outcomes, normal_outcomes
from tests.estimators.walks.test_quantities import compound

BOTH = ["upper_by_look", "lower_by_look"]


def obrien_fleming(alpha):
    return {"spend": f"2 * normal_cdf(normal_quantile({alpha / 2}) / sqrt(t))"}


def levels(rows, quantity="upper_by_look"):
    return np.array([row["level"] for row in rows if row["quantity"] == quantity], float)


def test_the_levels_of_a_four_look_trial():
    rows = walk_rows(NORMAL, obrien_fleming(0.025), looks=[0.2, 0.45, 0.7, 1], statistic="z", quantities=BOTH[:1])
    assert levels(rows) == pytest.approx([4.876884949, 3.143848382, 2.451535081, 2.001088683], abs=2e-9)


@pytest.mark.parametrize("alpha", [0.05, 1e-30])
def test_both_sides_spend_their_functions_at_any_depth(alpha):
    t = np.array([0.2, 0.3, 0.7, 0.75, 1])
    rows = walk_rows(NORMAL, obrien_fleming(alpha), {"spend": f"{alpha} * t^2"}, looks=t.tolist(), quantities=BOTH)
    spent = np.logaddexp.accumulate(normal_outcomes(t, levels(rows, BOTH[1]), levels(rows))[:2], axis=1)
    assert spent[0] == pytest.approx(math.log(2) + log_ndtr(ndtri(alpha / 2) / np.sqrt(t)), abs=1e-7)
    assert spent[1] == pytest.approx(np.log(alpha * t**2), abs=1e-7)


def test_a_binding_futility_bound_is_allowed_for():
    t, low = np.arange(1.0, 4), np.array([0, 0.5, -np.inf])
    rows = walk_rows(NORMAL, {"spend": "0.03 * t"}, low, n=3, quantities=BOTH[:1])
    assert np.exp(normal_outcomes(t, low, levels(rows))[0]) == pytest.approx([0.01] * 3, rel=1e-8)


def test_sides_that_spend_everything_meet():
    rows = walk_rows(NORMAL, {"spend": "0.1 * t"}, {"spend": "0.9 * t^3"}, n=3, quantities=[*BOTH, "survival"])
    assert levels(rows)[-1] == levels(rows, BOTH[1])[-1]
    assert (rows[5]["estimate"], rows[6]["estimate"]) == (pytest.approx(0.9 * 19 / 27, rel=1e-8), 0)


def test_a_look_that_spends_nothing_has_no_level():
    rows = walk_rows(NORMAL, {"spend": "0.02 * (t > 0.6)"}, n=3, statistic="z", quantities=BOTH[:1])
    assert [row["level"] for row in rows] == [None, pytest.approx(-ndtri(0.02), abs=1e-9), None]


def test_on_a_lattice_each_level_is_the_nearest_that_spends_no_more():
    t, counts, never = np.array([2.5, 5, 10]), np.arange(100), [-np.inf] * 3
    found = levels(
        walk_rows({"type": "poisson", "mean": 1}, {"spend": "1e-4 * t"}, looks=t.tolist(), quantities=BOTH[:1])
    )
    steps = [(counts, poisson.logpmf(counts, stride)) for stride in np.diff(t, prepend=0)]
    assert (np.exp(lattice_outcomes(steps, never, found)[0]).cumsum() <= 1e-5 * t).all()
    for look in range(3):
        nearer = found - (np.arange(3) == look)
        assert np.exp(lattice_outcomes(steps, never, nearer)[0]).cumsum()[look] > 1e-5 * t[look]


def test_compound_claims_spend_their_function():
    rows = walk_rows(compound(2), {"spend": "0.003 * t"}, n=3, quantities=BOTH[:1], precision=1e-4)
    assert np.exp(compound_outcomes(2, levels(rows))[0]) == pytest.approx([0.001] * 3, rel=1e-5)


def test_a_level_against_the_end_of_a_density():
    rows = walk_rows({"type": "exponential", "rate": 1}, lower={"spend": "1e-3 * t"}, n=2, quantities=BOTH[1:])
    first, second = levels(rows, BOTH[1])
    gap = second - first
    assert -math.expm1(-first) == pytest.approx(5e-4, rel=1e-5)
    assert math.exp(-first) * (1 - math.exp(-gap) * (1 + gap)) == pytest.approx(5e-4, rel=1e-5)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"upper": 2, "looks": [1, 3, 3]}, "looks must increase"),
        ({"upper": 2, "looks": [0, 1]}, "starts at 0"),
        ({"upper": 2, "looks": [1, 2], "n": 2}, "in place of n"),
        ({"upper": [2, 3, 4], "looks": [1, 2]}, "3 values and there are 2 looks"),
        ({"upper": 2, "looks": [0.5, 1], "distribution": {"type": "bernoulli", "p": 0.1}}, "does not divide"),
        ({"upper": 2, "looks": [0.5, 1], "floor": 0}, "give whole times"),
        ({"upper": "5 - k", "n": 9, "floor": 1}, "above the upper boundary.*lower the floor"),
        ({"lower": -1, "n": 9, "floor": 0}, "above the lower boundary"),
        ({"upper": 2, "n": 3, "quantities": ["lower"]}, "needs the lower boundary"),
        ({"upper": 2, "n": "inf", "quantities": BOTH[:1]}, "give a finite n"),
        ({"upper": 2, "n": 3, "quantities": ["power"]}, "Unknown quantity"),
        ({"upper": {"spend": "0.1 - 0.05 * t"}, "n": 3}, "falls at look 2"),
        ({"upper": {"spend": "1.5 * t"}, "n": 3}, "more than is left"),
        ({"upper": {"spend": "0.6 * t"}, "lower": 0, "n": 3}, "more than is left at look 2"),
        ({"upper": {"spend": "0.6 * t"}, "lower": {"spend": "0.6 * t"}, "n": 3}, "more than is left at look 3"),
        ({"upper": {"spend": "0.1 * t"}, "n": "inf"}, "finite n"),
    ],
)
def test_refusals_name_the_remedy(keys, words):
    with pytest.raises(SpecError, match=words):
        walk_rows(**{"distribution": NORMAL} | keys)


@pytest.mark.parametrize("form", ["2 - 2 * normal_cdf({})", "2 * (1 - normal_cdf({}))", "2 - normal_cdf({}) * 2"])
def test_the_books_form_of_obrien_and_fleming_keeps_its_early_looks(form):
    spend = {"spend": form.format("2.25 / sqrt(t)")}
    rows = walk_rows({"type": "normal"}, spend, looks=[0.01, 1], statistic="z", quantities=["upper_by_look"])
    assert_row(rows[0], math.log(math.erfc(22.5 / math.sqrt(2))), 1e-8, uncertainty=1e-7)
