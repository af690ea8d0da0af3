"""Ruin at any time by Pollaczek and Khinchine's formula, in each way that a spec can state it."""

import mpmath as mp
import pytest

from raresim_cli.spec.errors import SpecError
from tests.truth import assert_holds, row

LOMAX = {"type": "lomax", "shape": 2.5}
LOMAX_RUIN = mp.mpf(10) ** -5.299790098286564
"""With a mean premium of 0.8 and a capital of 1e4."""


def exponential(mean):
    return {"type": "exponential", "mean": mean}


def step(claim, premium, weights=(1, -1)):
    return {"type": "sum", "terms": [claim, premium], "weights": list(weights)}


def ruin(distribution, method="convolution", **boundary):
    return row("boundary", distribution, "inf", statistic="sum", boundary=boundary, methods=[method])


@pytest.mark.parametrize(
    ("distribution", "boundary"),
    [
        (step(LOMAX, exponential(0.8)), {"upper": 1e4}),
        (step(LOMAX, exponential(0.4), (-1, 2)), {"lower": -1e4}),
        (step({"type": "pareto", "shape": 2.5}, exponential(0.8)), {"upper": "10000 + k"}),
    ],
)
def test_heavy_claims(distribution, boundary):
    assert_holds(ruin(distribution, **boundary), LOMAX_RUIN, 1e-6, 1e-10)


@pytest.mark.parametrize(("capital", "truth"), [(100, 0.8 * mp.exp(-20)), (0, 0.8), (-2, 1 - 0.2 * mp.exp(-1.6))])
def test_exponential_claims(capital, truth):
    assert_holds(ruin(step(exponential(1), exponential(1.25)), upper=capital), truth, 1e-7)


def test_claims_of_one_size():
    """Erlang's formula for the waiting time in the M/D/1 queue."""
    safe = mp.fsum((mp.mpf(k - 7.5) / 2) ** k / mp.factorial(k) * mp.exp(mp.mpf(7.5 - k) / 2) for k in range(8)) / 2
    claim = {"type": "discrete", "values": [0, 1]}
    assert_holds(ruin(step(claim, exponential(1)), upper=7.5), 1 - safe, 1e-6)


def test_whole_times_are_bracketed_or_refused():
    claims = {"type": "compound", "count": {"type": "poisson", "mean": 1}, "severity": LOMAX}
    found = ruin(claims, upper="10000 + 0.8 * k")
    assert found["ci_high"] == pytest.approx(float(LOMAX_RUIN), rel=1e-7)
    assert found["ci_low"] == pytest.approx(float(LOMAX_RUIN) * (1e4 / 10000.8) ** 1.5, rel=1e-6)
    small = ruin(claims, upper="1 + 0.8 * k")
    assert small["status"] == "failed"
    assert "one step a claim" in small["warnings"][0]


def test_another_walk_is_refused_with_the_remedy():
    with pytest.raises(SpecError, match="one step a claim"):
        ruin(LOMAX, upper="100 + 2 * k")
