"""Sampling where no twist exists: fitted normal scores, and conditioning on the largest term."""

import math

import mpmath as mp
import numpy as np
import pytest
from scipy import stats
from scipy.special import log_ndtr

import raresim_cli
from raresim_cli.estimators.sums.untwisted.scores import scores_of
from raresim_cli.model.laws.tabulated.scipy_law import scipy_law
from raresim_cli.spec.errors import SpecError
from tests.truth import assert_holds, convolve, gamma_tail, normal_tail, poisson_mass, row, rows

LOGNORMAL = {"type": "lognormal", "mu": 0, "sigma": 1}
LEVY = {"type": "scipy", "name": "levy"}


def pareto(shape):
    return {"type": "pareto", "shape": shape}


def vector(*components):
    return {"type": "independent", "components": list(components)}


def levy_tail(n, x):
    """The law is stable: a sum of n is n^2 times one."""
    return mp.erf(n / mp.sqrt(2 * mp.mpf(x)))


@pytest.mark.parametrize(
    ("name", "shapes"),
    [("lognorm", {"s": 2}), ("pareto", {"b": 0.7}), ("t", {"df": 3}), ("weibull_min", {"c": 0.4}), ("gumbel_r", {})],
)
def test_a_table_of_scores_has_relative_accuracy(name, shapes):
    scores, z = scores_of(scipy_law(name, shapes)), np.linspace(-4, 8, 97) + 1e-3
    x = scores.value(z)[:, 0]
    assert np.abs(getattr(stats, name).logsf(x, **shapes) - log_ndtr(-z)).max() < 1e-5
    assert np.abs(scores.score(x) - z).max() < 1e-8


@pytest.mark.parametrize(
    ("law", "n", "event", "truth"),
    [
        (vector(LOGNORMAL, LOGNORMAL), 1, {"where": "x1 * x2 > 1e19"}, normal_tail(mp.log(1e19) / mp.sqrt(2))),
        (vector(pareto(2), pareto(3)), 1, {"where": "x1 > 1e5 or x2 > 2000"}, 1e-10 + 2000**-3),
        (vector(LEVY, LEVY), 3, {"above": [1e8, 1e6]}, levy_tail(3, 1e8) * levy_tail(3, 1e6)),
        (vector(*[LOGNORMAL] * 3), 1, {"where": "log(x1)^2 + log(x2)^2 + log(x3)^2 > 40"}, gamma_tail(1.5, 20)),
    ],
)
def test_auto_samples_heavy_vectors(law, n, event, truth):
    found = row("tail", law, n, statistic="sum", event=event, samples=60000)
    assert found["algorithm"] == "normal-scores"
    assert_holds(found, truth, 0.04)


def test_a_way_in_that_the_margin_leads_away_from():
    margin = "min((4 - x1) * (x1 > 3.5) + (0.85 - x1 / 10) * (x1 <= 3.5), (5 - x2) / 10)"
    keys = {"event": {"where": f"{margin} < 0"}, "methods": ["normal-scores"], "samples": 20000}
    assert_holds(row("tail", vector(*[{"type": "normal"}] * 2), 1, **keys), normal_tail(4) + normal_tail(5), 0.02)


def test_a_formula_in_many_inputs():
    squares = " + ".join(f"x{j}^2" for j in range(1, 41))
    found = row("tail", vector(*[{"type": "normal"}] * 40), 1, event={"where": f"{squares} < 12"}, samples=20000)
    assert_holds(found, 1 - gamma_tail(20, 6), 0.03)


def test_a_limit_state_on_a_gumbel_load():
    law = vector(
        {"type": "uniform", "low": 70, "high": 80},
        {"type": "normal", "mean": 39, "sd": 0.1},
        {"type": "scipy", "name": "gumbel_r", "loc": 1342.481377359007, "scale": 272.8938804317866},
        {"type": "normal", "mean": 400, "sd": 0.1},
        {"type": "normal", "mean": 250000, "sd": 35000},
    )
    found = row("tail", law, 1, event={"where": "x1 < 32 / (pi * x2^3) * sqrt(x3^2 * x4^2 / 16 + x5^2)"})
    assert_holds(found, 10**-3.1119034465804067, 0.011)


def test_plain_sampling_is_the_last_resort():
    chain = {"type": "markov", "transition": [[0.5, 0.5], [0.5, 0.5]], "increments": [LEVY, LEVY]}
    found = row("tail", chain, 3, statistic="sum", event={"above": 1000}, samples=20000)
    assert found["algorithm"] == "naive"
    assert_holds(found, levy_tail(3, 1000), 0.03)


@pytest.mark.parametrize("method", ["asmussen-kroese", "normal-scores"])
@pytest.mark.parametrize("mean", [None, 3, 1e-5])
def test_fixed_and_random_counts(method, mean):
    law = LEVY if mean is None else {"type": "compound", "count": {"type": "poisson", "mean": mean}, "severity": LEVY}
    masses = {2: 1} if mean is None else {k: poisson_mass(2 * mean, k) for k in range(1, 60)}
    found = row("tail", law, 2, statistic="sum", event={"above": 1e14}, methods=[method], samples=20000)
    assert_holds(found, mp.fsum(mass * levy_tail(k, 1e14) for k, mass in masses.items()), 0.03)


def test_ties_for_the_largest_term_and_a_lower_tail():
    law = {"type": "discrete", "values": [0, -1, -9], "probabilities": [0.5, 0.4, 0.1]}
    truth = mp.fsum(mass for x, mass in convolve({0: 0.5, -1: 0.4, -9: 0.1}, 3).items() if x <= -10)
    found = row("tail", law, 3, statistic="sum", event={"at_most": -10}, methods=["asmussen-kroese"], samples=20000)
    assert abs(found["estimate"] - truth) < 4 * found["std_error"] < 0.03 * truth


def test_asmussen_kroese_warns_near_the_transition_only():
    keys = {"statistic": "sum", "methods": ["asmussen-kroese"], "samples": 1000}
    near, far = (row("tail", LOGNORMAL, 1000, event={"above": x}, **keys) for x in (2050, 6000))
    assert "many moderate terms" in near["warnings"][0]
    assert far["status"] == "ok"
    assert far["vr_vs_naive"] > 1e12


def test_naive_reports_no_number_for_a_mean_that_does_not_exist():
    keys = {"statistic": "sum", "threshold": 20, "methods": ["naive"], "samples": 4000}
    probability, *means = rows("overshoot", pareto(0.9), 2, **keys)
    assert probability["status"] == "ok"
    assert [each["estimate"] for each in means] == [
        each["estimate"] for each in rows("overshoot", pareto(0.9), 2, statistic="sum", threshold=20)[1:]
    ]
    assert not any(isinstance(each["estimate"], float) and math.isfinite(each["estimate"]) for each in means)
    assert "no variance" in rows("overshoot", pareto(1.5), 2, **keys)[1]["warnings"][0]


def test_check_efficiency_says_that_no_twist_exists():
    spec = {"command": "check-efficiency", "distribution": LOGNORMAL, "event": {"above": 9}, "nu": [2]}
    (found,) = raresim_cli.run(spec).rows
    assert found["reason"].startswith("No exponential twist exists")
    assert (found["verdict"], found["recommendation"]) == ("undetermined", "auto")
    with pytest.raises(SpecError, match=r"no exponential twist exists.*can apply: auto, naive, convolution"):
        raresim_cli.run(spec | {"methods": ["oet"]})


def test_a_function_of_heavy_inputs():
    law = {"type": "function", "given": {"a": LOGNORMAL, "b": LOGNORMAL}, "formula": "a * b"}
    found = row("tail", law, 1, event={"above": 1e5}, methods=["normal-scores"], samples=20000)
    assert_holds(found, normal_tail(mp.log(1e5) / mp.sqrt(2)), 0.03)


def test_a_far_point_of_a_heavy_lattice_law_is_not_taken_for_impossible():
    found = row("density", {"type": "scipy", "name": "zipf", "a": 2.5}, 2, statistic="sum", at=1e9)
    assert_holds(found, 2 * mp.mpf(1e9) ** -2.5 / mp.zeta(2.5), 1e-4, 1e-7)


def test_a_list_of_terms_beside_a_heavy_input():
    squares = {"type": "sum", "of": {"type": "chi_squared", "df": [1, 3]}, "weights": [2, 2]}
    found = row("tail", vector(squares, pareto(2)), 1, event={"above": [60, 1000]}, samples=60000)
    assert_holds(found, gamma_tail(2, 15) * 1e-6, 0.03)


def test_an_overshoot_of_a_heavy_vector():
    found = rows("overshoot", vector(pareto(5), pareto(6)), 1, threshold=[100, 50], samples=20000)
    assert_holds(found[1], mp.mpf(100) ** -4 / 4 * mp.mpf(50) ** -5 / 5, 0.03)


def test_a_second_part_that_needs_many_inputs_to_move_together():
    """Each product passes 1 at 5 sd, and the cube hides the second from a climb that starts at the law's centre."""
    first, second = ("*".join(f"x{k + j}" for j in range(20)) + f"/exp({5 * 20**0.5})" for k in (1, 21))
    event = {"where": f"{first} + ({second})^3 > 1"}
    found = row("tail", vector(*[LOGNORMAL] * 40), 1, event=event, methods=["normal-scores"], samples=2e4)
    assert_holds(found, 2 * normal_tail(5), 0.05)


SHARED = {"type": "affine", "matrix": [[1, 1, 0], [1, 0, 1]], "of": vector(pareto(1.5), LOGNORMAL, LOGNORMAL)}


@pytest.mark.parametrize("law", [vector(pareto(0.8), pareto(3)), SHARED])
def test_a_product_of_excesses_with_no_mean(law):
    chance, *means = rows("overshoot", law, 1, threshold=[10, 2], precision=0.05)
    assert [(float(mean["estimate"]), mean["status"]) for mean in means] == [(math.inf, "ok")] * 2
    assert chance["status"] == "ok"


def test_independent_excesses_each_need_only_their_own_variance():
    chance, mean, _ = rows("overshoot", vector(pareto(3), pareto(3)), 1, threshold=[2, 2])
    assert_holds(chance, mp.mpf(1) / 64, 0.01)
    assert_holds(mean, mp.mpf(1) / 64, 0.01)


def test_a_heavy_quantile_deeper_than_a_pilot_can_look():
    found, mean = rows("quantile", pareto(3), 1, probability=1e-12, methods=["normal-scores"])
    assert_holds(found, 1e4, 0.01)
    assert_holds(mean, 1.5e4, 0.01)


@pytest.mark.parametrize("side", ["upper", "lower"])
def test_a_tail_mean_with_no_variance_warns_on_either_side(side):
    law = {"type": "student_t", "df": 1.9}
    _, mean = rows("quantile", law, 1, probability=0.05, side=side, methods=["naive"], samples=20000)
    assert "no variance" in mean["warnings"][0]


def test_a_quantile_whose_thresholds_lie_on_both_sides_of_the_mean():
    """Only some of the thresholds then have a true variance."""
    law = {"type": "mixture", "components": [0, pareto(2.5) | {"minimum": 10}], "weights": [0.995, 0.005]}
    _, mean = rows("quantile", law, 1, probability=0.005, methods=["naive"], samples=1e5)
    assert abs(mean["estimate"] - 50 / 3) < 4 * mean["relative_error"] * mean["estimate"]
