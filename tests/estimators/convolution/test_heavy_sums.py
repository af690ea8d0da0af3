"""Heavy-tailed sums, as a user asks for them, against independent true values."""

import json
import math

import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

import raresim_cli
from raresim_cli.estimators.sums.by_convolution import _projected
from raresim_cli.spec.errors import SpecError
from tests.estimators.convolution.branch_cut import lognormal_tail
from tests.truth import assert_holds, convolve, gamma_tail, rows

ODD = list(range(3, 24, 2))
CAUCHY = {"type": "scipy", "name": "cauchy"}


def lognormal(sigma, mu=0):
    return {"type": "lognormal", "mu": mu, "sigma": sigma}


def pareto(shape, **keys):
    return {"type": "pareto", "shape": shape, **keys}


def scipy(name, **keys):
    return {"type": "scipy", "name": name, **keys}


def compound(count, severity):
    count = count if isinstance(count, dict) else {"type": "poisson", "mean": count}
    return {"type": "compound", "count": count, "severity": severity}


def mixture(weights, *components):
    return {"type": "mixture", "weights": weights, "components": list(components)}


def pascal(r, p):
    return {"type": "negative_binomial", "r": r, "p": p}


def ask(command, distribution, n=1, **keys):
    found = rows(command, distribution, n, **{"statistic": "sum", "methods": ["convolution"]} | keys)
    return {row["quantity"]: row for row in found}


def above(distribution, n, x, **keys):
    return ask("tail", distribution, n, event={"above": x}, **keys)["probability"]


UNEQUAL = lognormal([0.5 + 0.15 * k for k in range(10)], [math.log(10 - k) for k in range(10)])
SPLICED = mixture(
    [0.3, 0.68, 0.02], 0, lognormal(0.8), {"type": "generalized_pareto", "shape": 0.6, "loc": 10, "scale": 8}
)
KNOWN_TAILS = [
    (lognormal(1), 10, 200, -6.0399840808736975),
    (lognormal(1), 10, 2e9, -100.3281283010519),
    (lognormal(1), 10**6, 1666000, -14.873902314646438),
    ({"type": "sum", "of": UNEQUAL}, 1, 1e5, -9.453395355412768),
    ({"type": "lomax", "shape": 0.8}, 1000, 1e30, -21.0),
    (compound(10, pareto(1.5)), 1, 1e4, -4.998042984444495),
    (compound(pascal(2.5, 2.5e-6), {"type": "lomax", "shape": 2.5}), 1, 8e6, -10.701506907339844),
    ({"type": "weibull", "shape": 0.5}, 10**4, 26500, -28.9343391330927),
    ({"type": "weibull", "shape": 0.8}, 100, 500, -44.618114478437754),
    ({"type": "student_t", "df": 3}, 100, 1e4, -9.95755152607772),
    (compound(200, SPLICED), 1, 1e5, -5.854168613247057),
    (scipy("zipf", a=3.5), 100, 5000, -7.671388981703883),
    (compound(100, {"type": "clipped", "high": 1e6, "of": lognormal(2)}), 1, 5000, -2.8216826814573595),
]


@pytest.mark.parametrize(("distribution", "n", "x", "log10_truth"), KNOWN_TAILS)
def test_auto_meets_values_found_by_other_means(distribution, n, x, log10_truth):
    found = above(distribution, n, x, methods=["auto"])
    assert found["algorithm"] == "convolution"
    assert_holds(found, mp.mpf(10) ** log10_truth, 1e-6, 1e-9)


def test_the_operational_risk_quantile():
    found = ask("quantile", compound(100, lognormal(2)), probability=0.001, methods=["auto"])
    assert_holds(found["quantile"], 10**3.7673829847956926, 1e-8, 1e-10)
    assert_holds(found["tail_mean"], 10**3.9763823954990793, 1e-7, 1e-10)


@pytest.mark.parametrize(
    ("count", "log_generating"),
    [
        ({"type": "binomial", "trials": 50, "p": 0.1}, lambda e: 50 * np.log1p(0.1 * e)),
        ({"type": "geometric", "p": 0.5}, lambda e: np.log1p(e) - np.log1p(-e)),
        (pascal(0.5, 0.9), lambda e: -0.5 * np.log1p(-e / 9)),
        ({"type": "discrete", "values": ODD}, lambda e: np.log(sum((1 + e) ** k for k in ODD) / len(ODD))),
        (compound(0.1, {"type": "discrete", "values": [1, 3]}), lambda e: 0.05 * (e + np.expm1(3 * np.log1p(e)))),
    ],
)  # fmt: skip
def test_any_count(count, log_generating):
    found = ask("overshoot", compound(count, lognormal(2)), threshold=2e4)
    assert_holds(found["probability"], lognormal_tail(2, log_generating, 2e4), 1e-7, 1e-10)
    assert_holds(found["overshoot"], lognormal_tail(2, log_generating, 2e4, 1), 1e-7, 1e-9)


def test_a_heavy_count_of_light_claims():
    below = mp.fsum(mp.gammainc(k, 0, 25, regularized=True) / k**3 for k in range(1, 150))
    assert_holds(
        above(compound(scipy("zipf", a=3), {"type": "exponential", "rate": 1}), 1, 25), 1 - below / mp.zeta(3), 1e-8
    )


@pytest.mark.parametrize(
    ("event", "low", "high"),
    [
        ({"above": 1e200}, 1e200, mp.inf),
        ({"below": -1e9}, -mp.inf, -1e9),
        ({"above": -5}, -5, mp.inf),
        ({"above": -1e6 - 10, "below": -1e6}, -1e6 - 10, -1e6),
    ],
)
def test_both_tails_and_intervals(event, low, high):
    with mp.workdps(250):
        truth = (mp.atan(mp.mpf(high) / 3) - mp.atan(mp.mpf(low) / 3)) / mp.pi
    assert_holds(ask("tail", CAUCHY, 3, event=event)["probability"], truth, 1e-7)


def test_a_union_and_a_line_through_a_vector():
    both = ask("tail", CAUCHY, 3, event={"where": "abs(x1) > 1e9"})
    assert_holds(both["probability"], 2 * mp.acot(mp.mpf(1e9) / 3) / mp.pi, 1e-8)
    pair = {"type": "independent", "components": [CAUCHY, CAUCHY]}
    line = ask("tail", pair, event={"where": "x1 - 2 * x2 > 1e9"})
    assert_holds(line["probability"], mp.acot(mp.mpf(1e9) / 3) / mp.pi, 1e-8)
    with pytest.raises(SpecError, match="one linear combination"):
        ask("tail", pair, event={"where": "x1 * x2 > 1e9"})


def test_a_million_terms_with_no_mean():
    assert_holds(above(scipy("levy"), 10**6, 1e40), mp.erf(mp.sqrt(mp.mpf(1e12) / 2e40)), 1e-6)


def test_light_terms_past_the_range_of_a_double():
    assert_holds(above({"type": "gamma", "shape": 2, "rate": 1}, 1000, 7000), gamma_tail(2000, 7000), 1e-7)


def test_densities_and_masses():
    assert_holds(ask("density", pareto(2.5), 50, at=1e6)["density"], mp.mpf(10) ** -18.902965845710916, 1e-6, 1e-10)
    assert_holds(ask("density", CAUCHY, 3, at=-10, statistic="mean")["density"], 1 / (101 * mp.pi), 1e-8)
    mass = mp.fsum(mp.mpf(k * (50 - k)) ** -2.5 for k in range(1, 50)) / mp.zeta(2.5) ** 2
    assert_holds(ask("density", scipy("zipf", a=2.5), 2, at=50)["density"], mass, 1e-8)


@pytest.mark.parametrize("x", [5, 6, 10, 11])
def test_a_mass_at_the_end_of_what_small_terms_can_reach(x):
    masses = convolve({k: k**-5 / mp.zeta(5) for k in map(mp.mpf, range(1, 8))}, 5)
    assert_holds(ask("density", scipy("zipf", a=5), 5, at=x)["density"], masses[x], 1e-8)


def test_ties_with_atoms():
    assert_holds(ask("tail", compound(2, lognormal(1)), event={"at_most": 0})["probability"], mp.exp(-2), 1e-8)
    limited = {"type": "clipped", "of": pareto(1), "high": 1e6}
    assert_holds(ask("tail", limited, 2, event={"at_least": 2e6})["probability"], 1e-12, 1e-8)
    found = ask("quantile", compound(0.001, lognormal(2)), probability=0.01)
    assert (found["quantile"]["estimate"], found["quantile"]["interval"]) == (0, "exact")
    assert_holds(found["tail_mean"], 0.001 * mp.exp(2) / -mp.expm1(-0.001), 1e-8)


def test_a_quantile_on_a_lattice():
    found = ask("quantile", scipy("zipf", a=2.5), probability=1e-5)
    x = int(found["quantile"]["estimate"])
    assert mp.zeta(2.5, x + 1) <= 1e-5 * mp.zeta(2.5) < mp.zeta(2.5, x)
    assert_holds(found["tail_mean"], mp.zeta(1.5, x + 1) / mp.zeta(2.5, x + 1), 1e-7)


@pytest.mark.parametrize(("shape", "power"), [(1.001, 1), (1.05, 1), (2.5, 0.5), (2.01, 2)])
def test_a_moment_that_only_just_exists(shape, power):
    truth = shape * mp.mpf(100) ** (power - shape) * mp.beta(power + 1, mp.mpf(shape) - power)
    assert_holds(ask("overshoot", pareto(shape), threshold=100, power=power)["overshoot"], truth, 1e-7, 1e-12)


def test_a_mean_that_does_not_exist_is_infinite():
    found = ask("overshoot", pareto(1), 2, threshold=100, methods=["auto"])
    assert_holds(found["probability"], 2 / mp.mpf(100) + 2 * mp.log(99) / 100**2, 1e-8)
    assert [float(found[name]["estimate"]) for name in ("overshoot", "conditional_overshoot", "tail_mean")] == [
        math.inf
    ] * 3
    second = ask("overshoot", pareto(2), threshold=100, power=2)
    assert float(second["overshoot"]["estimate"]) == math.inf
    assert_holds(second["tail_mean"], 200, 1e-8)
    lower = ask("quantile", CAUCHY, 2, probability=1e-9, side="lower")
    assert lower["quantile"]["estimate"] == pytest.approx(-2 / math.tan(math.pi * 1e-9), rel=1e-9)
    assert (float(lower["tail_mean"]["estimate"]), lower["tail_mean"]["status"]) == (-math.inf, "ok")
    json.dumps(lower, allow_nan=False)


@pytest.mark.parametrize(
    ("law", "x", "truth"),
    [
        (scipy("burr12", c=2, d=3), 1e100, mp.mpf(10) ** -600),
        (scipy("t", df=4), 1e90, 3 * mp.mpf(10) ** -360),
        (scipy("fisk", c=0.5), 1e200, mp.mpf(10) ** -100),
        (scipy("genextreme", c=-0.5), 1e60, 4 * mp.mpf(10) ** -120),
        (scipy("loglaplace", c=3), 1e20, mp.mpf(10) ** -60 / 2),
    ],
)
def test_past_the_point_where_a_formula_fails(law, x, truth):
    assert_holds(above(law, 2, x), 2 * truth, 1e-7, 1e-13)


def test_what_cannot_be_followed_fails_with_its_cause():
    found = above(pareto(0.5), 2, 1e300)
    assert (found["status"], found["estimate"]) == ("failed", None)
    assert "can be followed" in found["warnings"][0]


@pytest.mark.parametrize(("law", "n"), [(lognormal(1), 3), (scipy("zipf", a=3), 3)])
def test_a_rows_digits_do_not_depend_on_the_rows_before_it(law, n):
    def sweep(thresholds):
        _projected.cache_clear()
        spec = {"command": "tail", "distribution": law, "n": n, "statistic": "sum", "event": {"above": 1}}
        found = raresim_cli.run(spec | {"sweep": {"event.above": thresholds}}).rows
        return {x: (row["estimate"], row["relative_error"]) for x, row in zip(thresholds, found, strict=True)}

    assert sweep([50, 60, 1e7]) == sweep([1e7, 60, 50])


def capped(law, high):
    return {"type": "clipped", "of": law, "high": high}


@pytest.mark.parametrize("expense", [0.0, 1e4])
def test_a_narrow_or_jumping_term_does_not_pass_for_one_that_blurs_a_comb(expense):
    """Either each of 1e4 benefits of 1000 has an exponential expense, or there is one Pareto expense for all."""
    k, x = np.arange(9000, 11500), 1.02105e7
    if expense:
        total = {"type": "sum", "terms": [compound(1e4, 1000), pareto(2.5, minimum=expense)]}
        tails = stats.pareto.sf(x - 1000 * k, 2.5, scale=expense)
    else:
        total = compound(1e4, {"type": "affine", "shift": 1000, "of": {"type": "exponential", "mean": 1}})
        tails = stats.gamma.sf(x - 1000 * k, k)
    assert_holds(above(total, 1, x), stats.poisson.pmf(k, 1e4) @ tails, 1e-2 if expense else 1e-6, 1e-9)


@pytest.mark.parametrize(("body", "top"), [(0, 0), ({"type": "uniform", "low": 0, "high": 1}, 1)])
def test_a_level_that_ties_with_a_gap_gives_its_start(body, top):
    found = ask("quantile", mixture([0.995, 0.005], body, pareto(2.5, minimum=10)), level="99.5%")
    assert found["quantile"]["estimate"] == top
    assert_holds(found["tail_mean"], 50 / 3, 1e-8)


def test_two_years_under_an_aggregate_limit():
    """A sum of k Levy claims is k^2 times one. Both years reach the limit, or one does and the other has no claim."""
    year, k = capped(compound({"type": "binomial", "trials": 3, "p": 0.5}, scipy("levy")), 200), np.arange(4)
    reaches = stats.binom.pmf(k, 3, 0.5) @ special.erf(k / 20)
    assert_holds(ask("tail", year, 2, event={"at_least": 400})["probability"], reaches**2, 1e-6)
    with_tie = ask("tail", year, 2, event={"at_least": 200})["probability"]["estimate"]
    assert with_tie - above(year, 2, 200)["estimate"] == pytest.approx(2 * reaches / 8, rel=1e-6)


@pytest.mark.parametrize("count", [{"type": "poisson", "mean": 1}, pascal(2.5, 0.5)])
def test_at_a_remote_limit(count):
    """The limit keeps a sum from passing it only where there is a single claim."""
    k, limit = np.arange(1, 200), 1e9
    chances = stats.poisson.pmf(k, 1) if "mean" in count else stats.nbinom.pmf(k, 2.5, 0.5)
    tails = chances * special.erf(k / math.sqrt(2 * limit))
    total = compound(count, capped(scipy("levy"), limit))
    assert_holds(above(total, 1, limit), tails[1:].sum(), 1e-4)


def test_a_quantile_on_a_remote_limit():
    """Of the chance 2.06e-6 that a claim hits the limit, the share 1 / e is that of a single claim."""
    found = ask("quantile", compound(1, capped(lognormal(2), 1e4)), probability=1.6e-6)
    assert (found["quantile"]["estimate"], found["quantile"]["interval"]) == (1e4, "exact")
    assert_holds(found["tail_mean"], 10012.1334, 1e-5, 2e-7)  # by the method contour
