import math
from fractions import Fraction

import mpmath as mp
import numpy as np
import pytest

from raresim_cli.model.laws.families.continuous import Gamma, Normal
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.laws.tabulated.clipping import clipped
from raresim_cli.model.laws.ties import tie_width, tie_widths
from raresim_cli.model.numerics.decimals import dot, product, times, total
from raresim_cli.model.numerics.lattice import Lattice
from tests.model.building import mapped
from tests.truth import EXPONENTIAL, assert_holds, row

CLAIMS = {"type": "compound", "count": {"type": "poisson", "mean": 1}, "severity": EXPONENTIAL}
EXCESS = {"type": "clipped", "of": EXPONENTIAL, "low": 3}


def test_sums_of_products_of_decimals_are_rounded_once():
    rng = np.random.default_rng(0)
    for _ in range(200):
        left, right = ([f"{rng.integers(-9999, 9999)}e{rng.integers(-6, 7)}" for _ in range(3)] for _ in range(2))
        exact = sum(Fraction(x) * Fraction(y) for x, y in zip(left, right, strict=True))
        assert dot([*map(float, left)], [*map(float, right)]) == float(exact)


def test_cancellation_leaves_no_rounding_behind():
    assert [total([100.1, -100]), total([1e12, 0.001, -1e12]), times(3, 0.1)] == [0.1, 0.001, 0.3]
    assert total([1 / 3, 1 / 3, 1 / 3, -1]) == 0 and dot([0.0, 1.0], [math.inf, -math.inf]) == -math.inf
    cents = np.column_stack([(100_000 + np.arange(500)) / 100, np.ones(500)])
    assert (product(cents, np.array([1.0, -1000.0])) == np.arange(500) / 100).all()
    assert Lattice(-100.0, 0.1).points(np.array([1000, 1001, 1003])).tolist() == [0, 0.1, 0.3]


def test_a_remote_limit_does_not_widen_a_tie():
    step = mapped(clipped(Gamma(1, 1), -math.inf, 1e12), np.eye(1), np.array([-1.1]))
    assert 0 < tie_widths(step, np.array([850.0]), np.array([1000.0]))[0] < 1e-9
    assert 0 < tie_width(clipped(Normal(0, 1), -1e12, 1e12), 0.0) < 1e-7
    assert 0 < tie_width(Discrete([-1e12, 0.5, 0.51, 1e12]), 0.509) < 1e-9


@pytest.mark.parametrize("method", ["auto", "naive"])
@pytest.mark.parametrize(
    ("terms", "weights", "n", "event", "truth"),
    [
        ([100.1, 100, CLAIMS], [1, -1, -1], 1, {"at_least": 0.1}, mp.exp(-1)),
        ([1e12, 0.01, 1e12, CLAIMS], [1, 1, -1, -1], 3, {"at_least": 0.03}, mp.exp(-3)),
        ([EXCESS, 0.3], [0.1, -1], 1, {"above": 0}, mp.exp(-3)),
        ([EXCESS, 2.1], [0.7, -1], 7, {"at_most": 0}, (1 - mp.exp(-3)) ** 7),
        (
            [EXCESS, {"type": "clipped", "of": EXPONENTIAL, "high": 0.3}],
            [0.1, -1],
            1,
            {"at_most": 0},
            (1 - mp.exp(-3)) * mp.exp(-0.3),
        ),
    ],
)
def test_an_atom_survives_decimal_rounding(terms, weights, n, event, truth, method):
    law = {"type": "sum", "terms": terms, "weights": weights}
    found = row("tail", law, n, statistic="sum", event=event, methods=[method])
    assert_holds(found, truth, 1e-7 if method == "auto" else 0.03)


@pytest.mark.parametrize(("scale", "high", "end"), [(0.1, 3, 0.3), (0.7, 0.1, 0.07), (1.1, 1.1, 1.21)])
def test_nothing_lies_above_the_end_of_the_support(scale, high, end):
    law = {"type": "affine", "scale": scale, "of": {"type": "uniform", "low": 0, "high": high}}
    for n in (1, 3, 7):
        assert row("tail", law, n, statistic="mean", event={"above": end})["estimate"] == 0
