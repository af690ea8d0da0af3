"""Quantiles and tail means: the error is on the threshold itself."""

import itertools

import mpmath as mp
import numpy as np
import pytest

from raresim_cli.estimators.sums.oet import TwistedSampler
from tests.truth import EXPONENTIAL, assert_holds, binomial_mass, gamma_tail, normal_tail, poisson_mass, rows


def quantile(law, n, probability, **keys):
    return rows("quantile", law, n, probability=probability, **{"statistic": "sum"} | keys)


@pytest.mark.parametrize("n", [1, 100])
@pytest.mark.parametrize("p", [0.9, 0.01, 1e-17, 1e-300])
@pytest.mark.parametrize("side", ["upper", "lower"])
def test_gamma(n, p, side):
    def tail(shape, x):
        return gamma_tail(shape, x) if side == "upper" else mp.gammainc(shape, 0, x, regularized=True)

    found, mean = quantile(EXPONENTIAL, n, p, side=side)
    start = mp.log(found["estimate"])
    x = mp.exp(mp.findroot(lambda u: mp.log(tail(n, mp.exp(u)) / p), (start, start + 1e-6)))
    assert_holds(found, x, 1e-8)
    assert_holds(mean, n * tail(n + 1, x) / p, 1e-8)


def test_a_negative_quantile_of_a_mean():
    found, mean = quantile({"type": "normal"}, 4, float(normal_tail(10)), side="lower", statistic="mean")
    assert abs(found["estimate"] + 5) <= found["std_error"] < 1e-9
    assert abs(mean["estimate"] + mp.npdf(10) / normal_tail(10) / 2) <= mean["std_error"] < 1e-8


@pytest.mark.parametrize("p", [0.99, 0.5, 1e-3, 1e-40, 1e-300])
def test_a_lattice_quantile_is_exact(p):
    masses = [poisson_mass(6, k) for k in range(400)]
    k = next(k for k in range(400) if mp.fsum(masses[k + 1 :]) <= p)
    found, mean = quantile({"type": "poisson", "mean": 2}, 3, p)
    assert (found["estimate"], found["std_error"]) == (k, 0)
    assert_holds(mean, mp.fsum(j * masses[j] for j in range(k + 1, 400)) / mp.fsum(masses[k + 1 :]), 1e-9)


def test_a_level_that_equals_a_tail_probability():
    assert quantile({"type": "bernoulli", "p": 0.5}, 2, 0.25)[0]["estimate"] == 1


def test_quantiles_on_the_edges_of_the_support():
    assert quantile({"type": "bernoulli", "p": 0.5}, 10, 1e-9)[0]["estimate"] == 10
    claims = {"type": "compound", "count": {"type": "poisson", "mean": 0.01}, "severity": EXPONENTIAL}
    found, mean = quantile(claims, 1, 0.05)
    assert found["estimate"] == 0
    assert_holds(mean, 0.01 / -mp.expm1(-0.01), 1e-7)
    assert quantile({"type": "uniform", "low": 0, "high": 1}, 3, 1e-300)[0]["estimate"] == pytest.approx(3, rel=1e-12)


@pytest.mark.parametrize(("method", "x"), [("oet", 60), ("sp-is", 60), ("sp-qmc", 60), ("bgl", 60), ("naive", 30)])
def test_by_sampling(method, x):
    found, mean = quantile(EXPONENTIAL, 20, float(gamma_tail(20, x)), methods=[method], samples=16384)
    assert_holds(found, x, 0.01)
    assert_holds(mean, 20 * gamma_tail(21, x) / gamma_tail(20, x), 0.01)


def test_a_lattice_quantile_by_sampling():
    p = float(2 * mp.fsum(binomial_mass(100, 0.1, k) for k in range(41, 101)))
    assert quantile({"type": "bernoulli", "p": 0.1}, 100, p, methods=["oet"], samples=16384)[0]["estimate"] == 40


def test_naive_on_a_heavy_side():
    law = {"type": "scipy", "name": "lognorm", "s": 0.5}
    found, _ = quantile(law, 1, float(normal_tail(2)), methods=["naive"], samples=1e5)
    assert_holds(found, mp.e, 0.01)


@pytest.mark.parametrize("method", ["auto", "oet", "naive"])
def test_a_lower_quantile_on_the_atom_at_zero(method):
    claims = {"type": "compound", "count": {"type": "poisson", "mean": 1}, "severity": EXPONENTIAL}
    found = quantile(claims, 1, 0.25, side="lower", methods=[method])[0]
    assert (found["estimate"], found["status"]) == (0, "ok")


@pytest.mark.parametrize("method", ["oet", "bgl", "naive"])
def test_a_sampled_quantile_on_an_atom_of_no_lattice(method):
    # P(S > 1) = 0.0625 and P(S >= 1) = 0.375, so every level near 0.15 falls on the atom at 1.
    law = {"type": "discrete", "values": [0, 1, -0.7716422437034343], "probabilities": [0.625, 0.25, 0.125]}
    assert_holds(quantile(law, 2, 0.15, methods=[method], samples=8192)[0], 1, 1e-11)


@pytest.mark.parametrize("method", ["oet", "naive"])
def test_a_sampled_tail_mean_beside_a_gap_in_the_density(method):
    law = {"type": "mixture", "components": [{"type": "normal", "mean": m} for m in (0, 1000)], "weights": [3, 1]}
    p = float(0.25 * normal_tail(-3))
    for seed in range(5):
        mean = quantile(law | {"per": "path"}, 1, p, methods=[method], samples=4096, seed=seed)[1]
        assert abs(mean["estimate"] - (1000 + mp.npdf(3) / normal_tail(-3))) <= 5 * mean["std_error"]


@pytest.mark.parametrize("method", ["oet", "naive"])
@pytest.mark.parametrize("seed", range(4))
def test_a_sampled_tail_mean_where_the_tail_equals_the_level_across_a_gap(method, seed):
    """The samples put the quantile at 1 or at 5 by chance, and the tail mean at 14.5 or at 100."""
    law = {"type": "discrete", "values": [0, 1, 5, 100], "probabilities": [0.9, 0.09, 0.009, 0.001]}
    for found, true in zip(quantile(law, 1, 0.01, methods=[method], samples=1e5, seed=seed), (1, 14.5), strict=True):
        assert abs(found["estimate"] - true) <= 4 * found["relative_error"] * found["estimate"]


@pytest.mark.parametrize(("side", "sign"), [("upper", 1), ("lower", -1)])
def test_a_sampled_quantile_is_held_to_quadrature(monkeypatch, side, sign):
    honest = TwistedSampler.weighted

    def too_light(*arguments):
        sums, log_weights = honest(*arguments)
        return sums, log_weights - 0.2

    monkeypatch.setattr(TwistedSampler, "weighted", too_light)
    found, mean = quantile({"type": "normal"}, 1, float(normal_tail(4)), side=side, methods=["oet"], samples=1e5)
    assert all(each["warnings"][0].startswith("outside its bounds") for each in (found, mean))
    assert found["ci_low"] < 4 * sign < found["ci_high"]


def test_a_sampled_quantile_on_an_atom_that_quadrature_only_brackets():
    exposures = [1.234567, 2.71828, 3.14159, 0.57721, 10.101, 4.6692, 7.389, 1.41421]
    defaults = np.array(list(itertools.product([0, 1], repeat=8)))
    losses, masses = defaults @ exposures, np.where(defaults, 0.1, 0.9).prod(axis=1)
    x = min(loss for loss in losses if masses[losses > loss].sum() <= 0.001)
    law = {"type": "sum", "of": {"type": "bernoulli", "p": 0.1}, "weights": exposures}
    found, mean = quantile(law, 1, 0.001, methods=["oet"])
    assert_holds(found, x, 0.01)
    assert_holds(mean, np.average(losses[losses > x], weights=masses[losses > x]), 0.02)
