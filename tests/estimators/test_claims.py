"""Tails and quantiles of claims: data in cents, caps, atoms, gaps, and rare large steps."""

import math

import mpmath as mp
import numpy as np
import pytest

from tests.truth import (
    EXPONENTIAL,
    assert_holds,
    binomial_mass,
    gamma_density,
    gamma_tail,
    normal_tail,
    poisson_mass,
    row,
    rows,
)

CONTOUR = {"methods": ["contour"], "statistic": "sum"}


def claims(mean, severity):
    return {"type": "compound", "count": {"type": "poisson", "mean": mean}, "severity": severity}


def table(values):
    return {"type": "discrete", "values": [float(value) for value in values]}


def mixture(components, weights):
    return {"type": "mixture", "components": components, "weights": weights}


def uniform(low, high):
    return {"type": "uniform", "low": low, "high": high}


def quantile(law, probability, n=1, **keys):
    return rows("quantile", law, n, probability=probability, **CONTOUR | keys)


def masses_by_fft(cents, mean, size=2**22):
    """The compound Poisson law on 0, 1, ..., which must fit into `size` points."""
    masses = np.fft.irfft(np.exp(mean * (np.fft.rfft(np.bincount(cents, minlength=size) / len(cents)) - 1)))
    assert abs(masses[-size // 50 :].sum()) < 1e-12
    return masses


@pytest.mark.parametrize(("mean", "cap"), [(0.05, None), (2, None), (2, 30_000), (40, None)])
def test_claims_in_cents_against_the_whole_lattice(mean, cap):
    cents = np.rint(np.random.default_rng(1).lognormal(9.5, 0.9, 300)).astype(int).clip(1, cap)
    masses = masses_by_fft(cents, mean)
    tails = np.cumsum(masses[::-1])[::-1] - masses
    k = int(np.argmax(tails <= 0.005))
    law = claims(mean, table(cents / 100))
    found, tail_mean = quantile(law, 0.005)
    assert_holds(found, mp.mpf(k) / 100, 1e-4, uncertainty=1e-15)
    assert_holds(tail_mean, masses[k + 1 :] @ np.arange(k + 1, len(masses)) / tails[k] / 100, 1e-3, uncertainty=1e-7)
    assert_holds(row("tail", law, 1, event={"at_least": k / 100}, **CONTOUR), tails[k - 1], 1e-3, uncertainty=1e-9)


def test_three_claims_in_cents():
    cents = np.rint(np.random.default_rng(2).lognormal(9.5, 1.2, 200))
    pairs = np.sort((cents[:, None] + cents).ravel())
    truth = np.mean(len(pairs) - np.searchsorted(pairs, 400_000 - cents, "right")) / len(pairs)
    assert_holds(row("tail", table(cents / 100), 3, event={"above": 4000}, **CONTOUR), truth, 1e-3, 1e-14)


def test_a_wide_table():
    law = claims(100, table(np.arange(1, 61) ** 4))
    assert_holds(quantile(law, 0.005)[0], mp.mpf(10) ** 8.595502753797108, 1e-5, uncertainty=2e-6)
    assert_holds(row("tail", law, 1, event={"above": 0}, **CONTOUR), 1, 1e-12)


def test_a_precision_buys_a_tighter_quantile():
    law = claims(3, table(np.random.default_rng(3).lognormal(0, 1, 500)))
    plain, precise = quantile(law, 0.005)[0], quantile(law, 0.005, precision=2e-5)[0]
    assert precise["relative_error"] < plain["relative_error"] / 3
    assert abs(precise["estimate"] - plain["estimate"]) <= precise["std_error"] + plain["std_error"]


def test_the_stop_loss_above_nothing_is_the_mean():
    values = np.round(np.random.default_rng(5).lognormal(6, 1.5, 400), 2)
    found = rows("overshoot", claims(0.02, table(values)), 1, threshold=0, **CONTOUR)
    assert_holds(found[0], -mp.expm1(-0.02), 1e-4)
    assert_holds(found[1], 0.02 * values.mean(), 1e-12, uncertainty=1e-15)


def test_capped_pareto_claims():
    severity = {"type": "clipped", "high": 1e6, "of": {"type": "scipy", "name": "pareto", "b": 1.5, "scale": 1000}}
    assert_holds(quantile(claims(1, severity), 0.005)[0], mp.mpf(10) ** 4.5690635444618675, 1e-8, uncertainty=2e-7)


def test_a_quantile_on_an_interior_atom():
    found, tail_mean = quantile(mixture([0, 1, uniform(0, 1)], [0.8, 0.1, 0.1]), 0.02, n=3)
    assert found["estimate"] == 2 and found["std_error"] < 1e-12
    # In thousandths, the ways to pass 2: three ones; two and a uniform; one and two uniforms; three uniforms.
    chance = mp.mpf(1 + 3 + 3 / 2 + 1 / 6)
    assert_holds(tail_mean, (3 + 3 * 2.5 + 1.5 * 7 / 3 + 2.25 / 6) / chance, 1e-3)


def test_a_level_that_is_the_chance_of_any_claim():
    severity = {"type": "affine", "of": EXPONENTIAL, "shift": 100}
    found, tail_mean = quantile(
        {"type": "compound", "count": {"type": "bernoulli", "p": 0.005}, "severity": severity}, 0.005
    )
    assert (found["estimate"], found["interval"]) == (0, "exact")
    assert_holds(tail_mean, 101, 1e-12)


@pytest.mark.parametrize(("side", "truth", "mean"), [("upper", 1, 5.5), ("lower", 5, 0.5)])
def test_a_flat_stretch_begins_where_the_gap_does(side, truth, mean):
    found, tail_mean = quantile(mixture([uniform(0, 1), uniform(5, 6)], [1, 1]), 0.5, side=side)
    assert_holds(found, truth, 1e-12)
    assert_holds(tail_mean, mean, 1e-9)


def test_a_stretch_that_is_flat_only_to_rounding_gets_a_warning():
    found = quantile(mixture([{"type": "normal"}, {"type": "normal", "mean": 100}], [1, 1]), 0.5)[0]
    assert found["status"] == "warning"
    assert abs(found["estimate"] - 50) <= found["std_error"]


def test_the_density_of_an_amount_with_its_count():
    law = claims(5, {"type": "independent", "components": [EXPONENTIAL, 1]})
    assert_holds(row("density", law, 1, at=[20, 3], **CONTOUR), poisson_mass(5, 3) * gamma_density(3, 20), 1e-8)
    assert row("density", law, 1, at=[20, 2.5], **CONTOUR)["estimate"] == 0


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("q", "size", "x"), [(1e-30, 1e4, 100), (1e-24, 300, 100), (1e-40, 120, 200), (1e-9, 1e7, 60)])
def test_a_rare_large_step_beside_the_ordinary_way(q, size, x, sign):
    law = mixture([{"type": "normal"}, {"type": "normal", "mean": sign * size}], [1 - q, q])
    truth = mp.fsum(binomial_mass(100, q, k) * normal_tail((x - k * mp.mpf(size)) / 10) for k in range(12))
    event = {"above": x} if sign > 0 else {"below": -x}
    assert_holds(row("tail", law, 100, event=event, **CONTOUR), truth, 1e-8)


@pytest.mark.parametrize(
    ("count", "mass"),
    [
        ({"type": "poisson", "mean": 12}, lambda k: poisson_mass(12, k)),
        ({"type": "binomial", "trials": 30, "p": 0.4}, lambda k: binomial_mass(30, 0.4, k) if k <= 30 else 0),
        ({"type": "negative_binomial", "r": 40, "p": 0.8}, lambda k: binomial_mass(39 + k, 0.8, 39) * mp.mpf(0.8)),
        (table([5, 20]), lambda k: 0.5 * (k in (5, 20))),
    ],
)
def test_rare_large_claims_under_each_count(count, mass):
    q, size, x = mp.mpf(1e-25), 5000, 110
    law = {"type": "compound", "count": count, "severity": mixture([EXPONENTIAL, size], [1, float(q)])}
    mean = mp.fsum(k * mass(k) for k in range(200))
    ordinary = [
        mp.fsum(mass(k) * (k * gamma_tail(k + 1, x) if m else gamma_tail(k, x)) for k in range(1, 200)) for m in (0, 1)
    ]
    others = mp.fsum(k * (k - 1) * mass(k) for k in range(200))
    probability, overshoot = rows("overshoot", law, 1, threshold=x, **CONTOUR)[:2]
    assert_holds(probability, ordinary[0] + q * mean, 1e-7)
    assert_holds(overshoot, ordinary[1] - x * ordinary[0] + q * (mean * (size - x) + others), 1e-7)


def test_a_rare_catastrophe_added_to_each_step():
    law = {"type": "sum", "terms": [{"type": "normal"}, {"type": "bernoulli", "p": 1e-28}], "weights": [1, 5000]}
    assert_holds(row("tail", law, 16, event={"above": 44}, **CONTOUR), normal_tail(11) + mp.mpf(16e-28), 1e-8)


@pytest.mark.parametrize("limit", [1e4, 1e12])
def test_a_remote_limit(limit):
    law = {"type": "clipped", "high": limit, "of": {"type": "scipy", "name": "pareto", "b": 3}}
    x = mp.mpf(300)
    truth = (x - 1) ** -3 + mp.quad(lambda y: 3 * y**-4 * (x - y) ** -3, [1, 3, 30, 270, 297, 299])
    assert_holds(row("tail", law, 2, event={"above": 300}, **CONTOUR), truth, 1e-6)


def test_a_quantile_just_past_one_huge_claim():
    cents = np.append(np.random.default_rng(4).integers(1, 10**5, 199), 10**9)
    # The huge claim comes once with this chance, and twice is enough on its own.
    once, more = 0.0005 * math.exp(-0.0005), -math.expm1(-0.0005) - 0.0005 * math.exp(-0.0005)
    masses = masses_by_fft(cents[:-1], 0.0995, 2**20)
    k = int(np.argmax(once * (1 - np.cumsum(masses)) + more <= 2e-5))
    assert_holds(quantile(claims(0.1, table(cents / 100)), 2e-5)[0], mp.mpf(10**9 + k) / 100, 1e-8, 1e-15)
