"""The command `expectation`, against closed forms, and privacy accounting against oracles of its own."""

import math
from pathlib import Path

import mpmath as mp
import pytest

import raresim_cli
from tests import privacy_oracle
from tests.kem_oracle import log10_failure
from tests.truth import EXPONENTIAL, assert_holds, binomial_mass, equicorrelated, normal_tail, poisson_mass, row

NORMAL, UNIFORM, POISSON = {"type": "normal"}, {"type": "uniform", "low": 0, "high": 1}, {"type": "poisson", "mean": 3}
PARETO, PAIR = {"type": "pareto", "shape": 1.5}, equicorrelated(0.5)
CLAIMS = {"type": "compound", "count": {"type": "poisson", "mean": 2}, "severity": EXPONENTIAL}
NEEDLE = {"type": "mixture", "components": [NORMAL, NORMAL | {"mean": 37.3, "sd": 1e-3}], "weights": [0.99, 0.01]}
NEEDLE_WAVE = 0.99 * mp.exp(-0.5) + 0.01 * mp.exp(37.3j - 0.5e-6)
SPIKE_MEAN = mp.npdf(1.2345, 0, mp.sqrt(1 + 5e-9)) * mp.sqrt(mp.pi / 1e8)
REMOTE_MEAN = 1 + mp.quad(lambda u: mp.npdf(12 + u / 1e3) * mp.expm1(100 * mp.exp(-u * u)), [-6, -1, 0, 1, 6]) / 1e3
WINDOW = "normal_cdf(2000 * (x - 1.305)) - normal_cdf(2000 * (x - 1.306))"
WINDOW_MEAN = mp.ncdf(1.306, 0, mp.sqrt(1 + 2.5e-7)) - mp.ncdf(1.305, 0, mp.sqrt(1 + 2.5e-7))


def function(formula, of=NORMAL):
    return {"type": "function", "of": of, "formula": formula}


def expectation(law, n, payoff, event=None, **keys):
    return row("expectation", law, n, **{"statistic": "sum", "payoff": payoff, "event": event} | keys)


def over_poisson(payoff, first=0):
    return mp.fsum(payoff(k) * poisson_mass(3, k) for k in range(first, 150))


def stop_loss(level):
    return mp.npdf(level) - level * normal_tail(level)


CASES = {
    "on a set": (NORMAL, 1, "x^2", {"at_least": 3}, 3 * mp.npdf(3) + normal_tail(3)),
    "moment": (NORMAL, 10, "x^4", None, 300),
    "call": (NORMAL, 1, "max(exp(x) - exp(8), 0)", None, mp.exp(0.5) * normal_tail(7) - mp.exp(8) * normal_tail(8)),
    "put": (NORMAL, 1, "max(exp(-8) - exp(x), 0)", None, mp.exp(-8) * normal_tail(8) - mp.exp(0.5) * normal_tail(9)),
    "layer": (NORMAL, 1, "min(max(x - 90, 0), 0.01)", None, stop_loss(90) - stop_loss(mp.mpf("90.01"))),
    "beyond a double": (NORMAL, 1, "exp(100 * x)", None, mp.exp(5000)),
    "no twist": (EXPONENTIAL, 1, "exp(2 * x)", {"at_most": 5}, mp.exp(5) - 1),
    "wave": (NORMAL, 4, "cos(x)", None, mp.exp(-2)),
    "logarithm": (EXPONENTIAL, 5, "log(x)", None, mp.digamma(5)),
    "spike": (NORMAL, 1, "exp(-1e8 * (x - 1)^2)", None, mp.npdf(1, 0, mp.sqrt(1 + 5e-9)) * mp.sqrt(mp.pi / 1e8)),
    "pole": (NORMAL, 1, "abs(x - 1)^-0.5", None, mp.quad(lambda u: 2 * mp.npdf(1 + u * abs(u)), [-5, -1, 0, 1, 5])),
    "inverted density": (UNIFORM, 2, "sqrt(x)", None, (16 * mp.sqrt(2) - 8) / 15),
    "endless jumps": (EXPONENTIAL, 1, "floor(x)", None, 1 / (mp.e - 1)),
    "narrow component": (NEEDLE, 1, "cos(x)", None, NEEDLE_WAVE.real),
    "narrow components": (NEEDLE, 2, "cos(x)", None, (NEEDLE_WAVE**2).real),
    "rounded nodes": (NORMAL, 1, "exp(-1e8 * (x - 1.2345)^2)", None, SPIKE_MEAN),
    "Laplace mechanism": (
        function("abs(x - 1) - abs(x)", {"type": "laplace"}),
        1,
        "max(0, 1 - exp(0.3 - x))",
        None,
        1 - mp.exp(-0.35),
    ),
    "pole of the density": ({"type": "gamma", "shape": 0.01, "rate": 1}, 1, "cos(x)", None, ((1 - 1j) ** -0.01).real),
    "spike of a function": (function("exp(-1e6 * x^2)"), 1, "x", None, 1 / mp.sqrt(2e6 + 1)),
    "remote spike": (function(["x", "exp(-1e6 * (x - 12)^2)"]), 1, "exp(100 * x2)", None, REMOTE_MEAN),
    "two close steps": (function(["x", f"x^2 + {WINDOW}"]), 1, "x2", None, 1 + WINDOW_MEAN),
    "heavy": (PARETO, 10, "x", None, 30),
    "factorial moment": (POISSON, 1, "x * (x - 1) * (x - 2)", None, 27),
    "parity": (POISSON, 1, "mod(x, 2)", None, (1 - mp.exp(-6)) / 2),
    "one atom": (POISSON, 1, "x == 40", None, poisson_mass(3, 40)),
    "closed end": (POISSON, 1, "x", {"at_least": 10}, over_poisson(lambda k: k, 10)),
    "open end": (POISSON, 1, "x", {"above": 10}, over_poisson(lambda k: k, 11)),
    "undefined outside": (POISSON, 1, "log(x)", "x > 0", over_poisson(mp.log, 1)),
    "atom and density": (CLAIMS, 1, "exp(-x) + (x <= 0)", None, mp.exp(-1) + mp.exp(-2)),
    "covariance": (PAIR, 1, "x1 * x2", None, 0.5),
    "one combination": (PAIR, 1, "max(x1 + x2 - 20, 0)", None, mp.sqrt(3) * stop_loss(20 / mp.sqrt(3))),
    "orthant": (equicorrelated(0), 1, "x1 * x2", {"at_least": [5, 6]}, mp.npdf(5) * mp.npdf(6)),
}


@pytest.mark.parametrize("name", CASES)
def test_bounds_hold(name):
    *question, truth = CASES[name]
    found = expectation(*question)
    assert found["interval"] == "numerical"
    assert_holds(found, truth, 1e-6)


def test_ties_of_a_mean():
    found = expectation({"type": "bernoulli", "p": 0.3}, 10, "(x >= 0.7) * x", statistic="mean")
    assert_holds(found, sum(binomial_mass(10, 0.3, k) * k / 10 for k in range(7, 11)), 1e-9)


def test_signs_and_zeros():
    found = expectation(NORMAL, 1, "x", {"at_most": -30})
    assert found["ci_low"] <= -mp.npdf(30) <= found["ci_high"] < 0
    found = expectation(NORMAL, 1, "x^3")
    assert found["status"] == "ok"
    assert -1e-12 < found["ci_low"] <= 0 <= found["ci_high"] < 1e-12
    found = expectation(UNIFORM, 2, "max(x - 3, 0)")
    assert (found["estimate"], found["interval"]) == (0, "exact")


@pytest.mark.parametrize("method", ["auto", "naive"])
@pytest.mark.parametrize(
    ("law", "n", "payoff"),
    [
        (EXPONENTIAL, 1, "1 / x"),
        (EXPONENTIAL, 3, "exp(x)"),
        (NORMAL, 1, "exp(x^2 / 2)"),
        (UNIFORM, 3, "1 / (x - 1)"),
        (PARETO, 5, "x^2"),
        ({"type": "student_t", "df": 1}, 1, "x"),
    ],
)
def test_one_that_does_not_exist_fails(law, n, payoff, method):
    found = expectation(law, n, payoff, methods=[method])
    assert found["status"] == "failed"
    assert "does not exist" in found["warnings"][0]


@pytest.mark.parametrize(
    ("law", "payoff", "method", "words"),
    [
        (PARETO, "x", "naive", "variance is infinite"),
        (PAIR, "x1 / x2", "auto", "not known to exist"),
        (NORMAL, "1e-12 * exp(8 * x) + 1", "naive", "hardly ever goes"),
    ],
)
def test_doubtful_samples_are_warned_of(law, payoff, method, words):
    found = expectation(law, 1, payoff, methods=[method], samples=2000)
    assert found["status"] == "warning"
    assert words in " ".join(found["warnings"])


@pytest.mark.parametrize(
    ("law", "payoff", "event", "method", "truth"),
    [
        (equicorrelated(0), "x1^2 + x2^2", "x1^2 + x2^2 >= 50", "auto", 52 * mp.exp(-25)),
        (equicorrelated(0), "exp(5 * x1) * abs(x2)", None, "auto", mp.exp(12.5) * mp.sqrt(2 / mp.pi)),
        (NORMAL, "exp(8 * x) + exp(-8 * x)", None, "mixture", 2 * mp.exp(32)),
        (NORMAL, "max(x - 30, 0)", None, "oet", stop_loss(30)),
    ],
)
def test_samplers(law, payoff, event, method, truth):
    assert_holds(expectation(law, 1, payoff, event, methods=[method]), truth, 0.011)


@pytest.mark.parametrize(("law", "payoff", "place"), [(NORMAL, "sqrt(x)", "-inf to 0"), (POISSON, "1 / x", "x = 0")])
def test_nan_is_refused_with_its_place(law, payoff, place):
    with pytest.raises(raresim_cli.SpecError, match=f"payoff.*NaN.*{place}"):
        expectation(law, 1, payoff)


def _privacy_truth(q, sigma, n, eps):
    """Its log, and that logarithm's uncertainty."""
    if q == 1 or n == 1:
        return mp.log(privacy_oracle.one_step(mp.mpf(q), sigma / mp.sqrt(n), mp.mpf(eps))), 0.0
    if n == 2:
        return privacy_oracle.log_two_steps(q, sigma, eps), 1e-10
    if n * q < 1:
        log_delta, error = privacy_oracle.log_by_largest_step(q, sigma, n, eps)
        return log_delta, 5 * error
    return privacy_oracle.log_by_one_line(q, sigma, n, eps)


@pytest.mark.parametrize(
    "setting",
    [
        (1, 10, 100, 20),
        (1e-4, 20, 1, 0.001),
        (0.01, 0.5, 2, 15),
        (1e-4, 0.5, 30, 2.4),
        (0.01, 20, 1000, 0.2),
        (0.004, 1.1, 15_000, 2),
        (0.5, 0.5, 10**6, 674_800),
    ],
)
def test_privacy(setting):
    log_delta, uncertainty = _privacy_truth(*setting)
    assert uncertainty < 1e-3
    assert_holds(raresim_cli.run(privacy_oracle.privacy_spec(*setting)).rows[0], mp.exp(log_delta), 1e-7, uncertainty)


def test_privacy_with_two_peaks():
    (found,) = raresim_cli.run(privacy_oracle.privacy_spec(0.001, 2, 10_000, 1)).rows
    assert_holds(found, mp.exp(-47.15499952556332 * math.log(10)), 1e-6, 1e-10)


def test_ml_kem():
    rows = raresim_cli.run(Path(__file__).parents[2] / "configs" / "ml-kem-failure.yaml").rows
    assert len(rows) == 3
    for found in rows:
        truth = log10_failure(found["let.k"])
        assert_holds(found, mp.mpf(10) ** truth, 1e-9, 1e-12)
