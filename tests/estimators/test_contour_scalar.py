"""Every rule of `contour` for scalar laws, against closed forms. The bounds must hold outright."""

from fractions import Fraction

import mpmath as mp
import numpy as np
import pytest

from tests.truth import (
    EXPONENTIAL,
    assert_holds,
    binomial_mass,
    convolve,
    gamma_density,
    gamma_tail,
    miss,
    normal_tail,
    poisson_mass,
    row,
    rows,
    uniform_sum_below,
)

UNIFORM = {"type": "uniform", "low": 0, "high": 1}
CONTOUR = {"methods": ["contour"], "statistic": "sum"}


@pytest.mark.parametrize("shape", [0.01, 0.5, 1, 3, 30, 1e4])
@pytest.mark.parametrize("ratio", [1e-12, 0.01, 0.8, 1, 1.5, 40])
def test_gamma_on_both_sides_and_at_any_depth(shape, ratio):
    law, x = {"type": "gamma", "shape": shape, "rate": 1}, shape * ratio
    assert_holds(row("tail", law, 1, event={"above": x}, **CONTOUR), gamma_tail(shape, x), 1e-8)
    below = mp.gammainc(shape, 0, x, regularized=True) if ratio < 2 else 1 - gamma_tail(shape, x)
    assert_holds(row("tail", law, 1, event={"below": x}, **CONTOUR), below, 1e-8)
    assert_holds(row("density", law, 1, at=x, **CONTOUR), gamma_density(shape, x), 1e-8)


def test_random_units_change_nothing():
    rng = np.random.default_rng(1)
    for unit in 10 ** rng.uniform(-25, 25, 12):
        found = row("tail", {"type": "exponential", "mean": unit}, 100, event={"at_least": 1.5 * unit})
        assert_holds(found, gamma_tail(100, 150), 1e-10, uncertainty=1e-13)


def test_below_the_range_of_a_double():
    found = row("tail", {"type": "normal"}, 10**6, event={"at_least": 1})
    assert found["estimate"] is None
    assert_holds(found, normal_tail(1000), 1e-8)


def test_a_threshold_whose_twisted_variance_underflows():
    assert_holds(row("tail", EXPONENTIAL, 3, event={"below": 1e-250}, **CONTOUR), mp.mpf(1e-250) ** 3 / 6, 1e-9)


@pytest.mark.parametrize("width", [1e-10, 1e-3, 5, 500])
def test_intervals_narrow_and_wide(width):
    found = row("tail", EXPONENTIAL, 50, event={"at_least": 90, "at_most": 90 + width}, **CONTOUR)
    truth = gamma_tail(50, 90) - gamma_tail(50, 90 + width)
    assert abs(miss(found, truth)) < 1e-9
    assert_holds(found, truth, 1e-9 + 5e-14 / width)  # the bound allows for the rounding of the ends


@pytest.mark.parametrize(("n", "x"), [(1, 0.3), (2, 0.7), (2, 1), (3, 1.2), (4, 1), (10, 0.1), (10, 4.5), (60, 9)])
def test_uniform_sums_with_their_kinks(n, x):
    assert_holds(row("tail", UNIFORM, n, event={"below": x}, **CONTOUR), uniform_sum_below(n, x), 1e-7)
    if (n, x) != (2, 1):  # the peak of the triangle, where the sum converges too slowly for a density
        assert_holds(row("density", UNIFORM, n, at=x, **CONTOUR), uniform_sum_below(n, x, -1), 1e-7)


@pytest.mark.parametrize("power", [1, 2, 3, 0.5])
@pytest.mark.parametrize("x", [-3, 12, 45])
def test_overshoots_of_any_power(power, x):
    probability, overshoot, conditional, mean = rows("overshoot", EXPONENTIAL, 20, threshold=x, power=power, **CONTOUR)
    start = max(x, 0)
    with mp.workdps(25):
        truth = mp.quad(lambda s: (s - x) ** power * gamma_density(20, s), [start + u for u in (0, 2, 10, 30, 200)])
    assert_holds(probability, gamma_tail(20, x), 1e-9)
    assert_holds(overshoot, truth, 1e-9)
    assert_holds(conditional, truth / gamma_tail(20, x), 1e-9)
    assert_holds(mean, 20 * gamma_tail(21, x) / gamma_tail(20, x), 1e-9)


@pytest.mark.parametrize("mean", [0.01, 3, 400])
@pytest.mark.parametrize("ratio", [0.0, 0.5, 4])
def test_compound_poisson_with_its_atom_at_zero(mean, ratio):
    law = {"type": "compound", "count": {"type": "poisson", "mean": mean}, "severity": EXPONENTIAL}
    x = ratio * max(mean, 5)
    truth = mp.fsum(poisson_mass(mean, k) * gamma_tail(k, x) for k in range(1, int(3 * mean) + 70))
    assert_holds(row("tail", law, 1, event={"above": x}, **CONTOUR), truth, 1e-7)


@pytest.mark.parametrize("sd", [1e-7, 1e-3, 0.05, 0.4])
def test_a_law_that_is_nearly_a_lattice(sd):
    law = {"type": "sum", "terms": [{"type": "poisson", "mean": 30}, {"type": "normal", "sd": sd}]}
    truth = mp.fsum(poisson_mass(30, k) * normal_tail((mp.mpf(60.1) - k) / sd) for k in range(200))
    assert_holds(row("tail", law, 1, event={"above": 60.1}, **CONTOUR), truth, 1e-6)


@pytest.mark.parametrize(("n", "p", "k"), [(10_000, 4e-5, 15), (60, 0.25, 60), (5000, 0.5, 4999), (10**12, 1e-11, 90)])
def test_ties_on_a_lattice(n, p, k):
    law = {"type": "bernoulli", "p": p}
    above = mp.fsum(binomial_mass(n, p, j) for j in range(k + 1, min(n, k + 60) + 1))
    assert_holds(row("tail", law, n, event={"at_least": k}, **CONTOUR), above + binomial_mass(n, p, k), 1e-9)
    assert_holds(row("density", law, n, at=k, **CONTOUR), binomial_mass(n, p, k), 1e-9)
    strict = row("tail", law, n, event={"above": k}, **CONTOUR)
    if k == n:
        assert (strict["estimate"], strict["interval"]) == (0, "exact")
    else:
        assert_holds(strict, above, 1e-9)


def test_a_point_mass_after_1e12_steps():
    n, k = 10**12, 5 * 10**11 + 4 * 10**6
    assert_holds(row("density", {"type": "bernoulli", "p": 0.5}, n, at=k, **CONTOUR), binomial_mass(n, 0.5, k), 1e-6)


def test_a_lattice_with_peaks_away_from_zero():
    terms = [{"type": "poisson", "mean": 4e4}, {"type": "bernoulli", "p": 0.3}]
    law = {"type": "sum", "terms": terms, "weights": [10, 1]}
    assert_holds(row("density", law, 1, at=410_001, **CONTOUR), poisson_mass(4e4, 41_000) * mp.mpf(0.3), 1e-7)


@pytest.mark.parametrize("k", range(21, 40, 3))
def test_rounding_moves_no_threshold_across_a_lattice_point(k):
    law = {"type": "discrete", "values": [0, 0.1], "probabilities": [0.9, 0.1]}
    truth = mp.fsum(binomial_mass(100, 0.1, j) for j in range(k + 1, 101))
    assert_holds(row("tail", law, 100, event={"above": k / 1000}), truth, 1e-10, uncertainty=1e-14)


@pytest.mark.parametrize("power", [1, 2, 3, 0.5])
def test_lattice_overshoot_from_between_two_points(power):
    found = rows("overshoot", {"type": "poisson", "mean": 2}, 10, threshold=44.3, power=power, **CONTOUR)[1]
    assert_holds(found, mp.fsum(poisson_mass(20, k) * (k - mp.mpf(44.3)) ** power for k in range(45, 200)), 1e-10)


def test_atoms_on_no_lattice_are_bounded_from_both_sides():
    values = [0, 1, 2**0.5, np.pi]
    law = {"type": "sum", "terms": [{"type": "discrete", "values": values}, {"type": "poisson", "mean": 0.1}]}
    steps = convolve({Fraction(value): mp.mpf(1) / 4 for value in values}, 12)
    tails = [mp.fsum(poisson_mass(1.2, j) for j in range(k, 80)) for k in range(40)]
    truth = mp.fsum(mass * tails[max(0, int(np.ceil(33.3 - float(value))))] for value, mass in steps.items())
    assert_holds(row("tail", law, 12, event={"above": 33.3}, **CONTOUR), truth, 5e-3)


def test_a_gap_in_the_support_is_exactly_zero():
    assert row("density", {"type": "discrete", "values": [0, 1, 100]}, 2, at=50, **CONTOUR)["estimate"] == 0


@pytest.mark.parametrize(("n", "log10"), [(2, -0.7716789507984473), (8, -1.8936920393251173)])
def test_atoms_on_the_threshold_count(n, log10):
    law = {"type": "clipped", "low": -1, "high": 1, "of": {"type": "laplace", "loc": -1}}
    assert_holds(row("tail", law, n, event={"at_least": 0}, **CONTOUR), mp.mpf(10) ** log10, 1e-3, uncertainty=1e-10)


def test_the_atom_at_the_edge_of_the_support():
    law = {"type": "clipped", "high": 2, "of": EXPONENTIAL}
    assert_holds(row("tail", law, 30, event={"at_least": 2}), mp.exp(-60), 1e-9)
    law = {"type": "clipped", "high": 50, "of": {"type": "scipy", "name": "lognorm", "s": 1.5}}
    assert_holds(row("tail", law, 1, event={"at_least": 50}), normal_tail(mp.log(50) / 1.5), 1e-12)


@pytest.mark.parametrize("method", ["auto", "contour", "oet", "naive", "sp-is", "sp-qmc", "bgl"])
def test_thresholds_at_and_past_the_edge_are_exact(method):
    found = rows("tail", UNIFORM, 10, event={"above": 1}, sweep={"event.above": [1, 1.2, 0, -5]}, methods=[method])
    assert [(each["estimate"], each["interval"]) for each in found] == [(0, "exact")] * 2 + [(1, "exact")] * 2


def test_a_tiny_threshold_beside_an_atom_at_zero():
    table = {"type": "discrete", "values": [0, 1, np.e]}
    assert_holds(row("tail", table, 2, event={"below": 1e-20}), mp.mpf(1) / 9, 1e-12)
    claims = {"type": "compound", "count": {"type": "poisson", "mean": 1}, "severity": EXPONENTIAL}
    for x in (1e-200, 1e-12, 1e-7):
        assert_holds(row("tail", claims, 1, event={"at_most": x}), mp.exp(-1) * (1 + mp.mpf(x)), 1e-9, 1e-14)


def test_the_bound_allows_for_the_rounding_of_a_narrow_interval():
    low, high, n = 1.0109713967213871, 1.0109773980782417, 9736
    truth = gamma_tail(n, n * mp.mpf(low)) - gamma_tail(n, n * mp.mpf(high))
    assert_holds(row("tail", EXPONENTIAL, n, event={"above": low, "at_most": high}), truth, 1e-9)


@pytest.mark.parametrize("x", [1e-108, 1e-250])
def test_a_union_with_a_part_very_near_the_edge(x):
    found = row("tail", EXPONENTIAL, 3, event={"any_of": [{"below": x}, {"above": 700}]}, statistic="sum")
    assert_holds(found, mp.mpf(x) ** 3 / 6 + gamma_tail(3, 700), 1e-5)


@pytest.mark.parametrize("method", ["contour", "sp-qmc", "sp-is"])
def test_the_last_point_of_a_decimal_lattice(method):
    law = {"type": "discrete", "values": [-0.4, -0.3, 0.1, 0.4, 0.6, 0.8]}
    found = row("tail", law, 146, event={"below": -0.3995}, methods=[method])
    assert_holds(found, mp.mpf(6) ** -146, 0.011, uncertainty=1e-13)


@pytest.mark.parametrize("p", [5e-7, 1e-40])
@pytest.mark.parametrize("k", [1, 6])
def test_a_law_whose_variance_is_tiny(p, k):
    found = row("tail", {"type": "binomial", "trials": 7, "p": p}, 1, event={"at_least": k}, **CONTOUR)
    assert_holds(found, mp.fsum(binomial_mass(7, p, j) for j in range(k, 8)), 1e-9)
