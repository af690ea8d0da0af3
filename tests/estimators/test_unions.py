"""Sets without a dominating point: `mixture`, `partition` and what `auto` does with them."""

import mpmath as mp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import k0

from raresim_cli.spec.errors import SpecError
from tests.truth import EXPONENTIAL, assert_holds, binomial_mass, gamma_tail, miss, normal_tail, poisson_mass, row, rows

METHODS = ["auto", "mixture", "partition"]
ERLANG = {
    "type": "mixture",
    "per": "path",
    "weights": [0.5, 0.5],
    "components": [EXPONENTIAL, {"type": "exponential", "mean": 5}],
}


def normals(dim, sd=1.0):
    return {"type": "multivariate_normal", "mean": [0] * dim, "cov": (sd**2 * np.eye(dim)).tolist()}


def sphere(dim, radius):
    return {"where": " + ".join(f"x{j + 1}^2" for j in range(dim)) + f" >= {radius**2}"}


def assert_all_hold(law, n, event, truth, methods=METHODS, max_error=0.05):
    for found in rows("tail", law, n, event=event, methods=methods, samples=20000):
        assert_holds(found, truth, max_error, 1e-11)


@pytest.mark.parametrize("sd", [1e-20, 1, 1e20])
def test_both_sides_count_and_one_twist_is_flagged(sd):
    law, event = {"type": "normal", "sd": sd}, {"any_of": [{"at_least": sd}, {"at_most": -1.01 * sd}]}
    assert_all_hold(law, 100, event, normal_tail(10) + normal_tail("10.1"))
    assert "use mixture" in row("tail", law, 100, event=event, methods=["oet"], samples=2000)["warnings"][0]


def test_overlapping_pieces_count_once():
    truth = 1 - (1 - 2 * normal_tail(2)) ** 3
    assert_all_hold(normals(3), 4, {"where": "max(abs(x1), abs(x2), abs(x3)) >= 1"}, truth)


def test_each_branch_of_a_path_mixture_gets_its_own_twists():
    truth = mp.fsum(1 - gamma_tail(60, mp.mpf(6) / mean) + gamma_tail(60, 600 / mean) for mean in (1, 5)) / 2
    assert_all_hold(ERLANG, 60, {"any_of": [{"below": 0.1}, {"above": 10}]}, truth)


@pytest.mark.parametrize(
    ("text", "counts"),
    [("(x - 0.5)^2 > 0.16", [0, 1, 2, 28, 29, 30]), ("abs(x - 0.5) >= 0.5", [0, 30]), ("x^2 == 0.81 or x > 1", [27])],
)
def test_ties_and_edges_on_a_lattice(text, counts):
    truth = mp.fsum(binomial_mass(30, 0.5, k) for k in counts)
    assert_all_hold({"type": "bernoulli", "p": 0.5}, 30, {"where": text}, truth)


def test_a_periodic_set():
    cells = (
        normal_tail(5 * mp.pi * (2 * k + mp.mpf(2) / 3)) - normal_tail(5 * mp.pi * (2 * k + mp.mpf(4) / 3))
        for k in range(3)
    )
    assert_all_hold({"type": "normal"}, 25, {"where": "cos(x) <= -0.5"}, 2 * mp.fsum(cells))


def test_a_periodic_set_that_begins_many_periods_out():
    cells = (normal_tail(k * mp.pi / 20) - normal_tail((k + 1) * mp.pi / 20) for k in range(200, 260, 2))
    assert_all_hold({"type": "normal"}, 1, {"where": "sin(20 * x) > 0 and x > 31.4"}, mp.fsum(cells), ["auto"])


@pytest.mark.parametrize(("dim", "n"), [(2, 4000), (3, 100), (10, 400)])
def test_the_outside_of_a_sphere(dim, n):
    assert_all_hold(normals(dim), n, sphere(dim, 1), gamma_tail(dim / 2, n / 2), ["auto"], 0.15)


def test_four_most_likely_points():
    truth = 2 / np.pi * quad(k0, 30, 80, epsabs=0)[0]
    assert_all_hold(normals(2), 30, {"where": "abs(x1 * x2) >= 1"}, truth)


def test_many_isolated_most_likely_points_are_all_found():
    # In logarithms the product of five normals' sizes is a sum, whose tail the transform of log |X| gives.
    def transform(z):
        return (2 ** (z / 2) * mp.gamma((z + 1) / 2) / mp.sqrt(mp.pi)) ** 5 / z / mp.mpf(10) ** (5 * z)

    with mp.workdps(15):
        truth = transform(100) * mp.quad(lambda t: (transform(100 + 1j * t) / transform(100)).real, [0, 20, 80]) / mp.pi
    assert_all_hold(normals(5), 100, {"where": "abs(x1 * x2 * x3 * x4 * x5) >= 1"}, truth, ["auto"], 0.15)


def test_more_most_likely_points_than_the_search_can_list_are_flagged():
    event = {"where": "*".join(f"x{j}" for j in range(1, 10)) + " >= 1"}
    assert "set not covered" in " ".join(row("tail", normals(9), 100, event=event, samples=2000)["warnings"])


def test_a_formula_with_a_bounded_piece_on_a_heavy_side_is_refused():
    law = {"type": "scipy", "name": "lognorm", "s": 1}
    with pytest.raises(SpecError, match="heavy tail"):
        row("tail", law, 5, event={"where": "x < 0.5 or (x - 4)^2 < 1"}, methods=["mixture"])
    found = row("tail", law, 1, event={"above": 3, "below": 5}, methods=["naive"], samples=20000)
    assert_holds(found, normal_tail(mp.log(3)) - normal_tail(mp.log(5)), 0.03)


@pytest.mark.parametrize("text", ["x1 < 0", "x1^2 + x2^2 < 0", "x1 == x2 or x2 <= 0"])
def test_a_formula_that_the_law_cannot_meet_is_exactly_0(text):
    law = {"type": "independent", "components": [EXPONENTIAL] * 2}
    found = rows("tail", law, 5, event={"where": text}, methods=METHODS)
    assert {(each["estimate"], each["interval"]) for each in found} == {(0, "exact")}


def test_a_curved_set_on_a_lattice():
    law = {"type": "independent", "components": [{"type": "poisson", "mean": 1}] * 2}
    masses = [poisson_mass(10, k) for k in range(120)]
    truth = mp.fsum(a * b for j, a in enumerate(masses) for k, b in enumerate(masses) if j * j + k * k >= 1600)
    assert_all_hold(law, 10, {"where": "x1^2 + x2^2 >= 16"}, truth)


def test_a_thin_piece_is_integrated_or_flagged():
    event = {"any_of": [{"at_least": 1, "at_most": 1 + 2**-30}, {"at_most": -2}]}
    exact, *sampled = rows("tail", {"type": "normal"}, 25, event=event, methods=METHODS, samples=20000)
    truth = normal_tail(5) - normal_tail(5 + 5 * mp.mpf(2) ** -30) + normal_tail(10)
    assert_holds(exact, truth, 1e-3)
    assert all(found["status"] == "warning" and miss(found, truth) < -1 for found in sampled)


def test_too_many_directions_for_a_partition_are_flagged():
    found = row("tail", normals(8), 900, event=sphere(8, 1), methods=["partition"], samples=2000)
    assert "set not covered" in " ".join(found["warnings"])


def test_the_overshoot_of_a_path_mixture():
    found = rows("overshoot", ERLANG, 20, threshold=12, methods=["mixture"], samples=20000)
    truth = mp.fsum(m * gamma_tail(21, 240 / m) - 12 * gamma_tail(20, 240 / m) for m in (1, 5)) / 2
    assert_holds(found[1], truth, 0.03)
