"""A layer of two Pareto claims of shape 2, whose sum has a tail in closed form."""

import mpmath as mp
import pytest

from tests.truth import assert_holds, rows

TOTAL = {"type": "sum", "of": {"type": "pareto", "shape": 2}, "copies": 2}
LOW, HIGH = 10, 1000
LAYER = {"type": "clipped", "of": TOTAL, "low": LOW, "high": HIGH}


def tail(x):
    return 2 / (x * (x - 1)) * (1 + 3 / x - 6 / x**2) + 12 * mp.log(x - 1) / x**4


def stop_loss(x):
    return max(LOW - x, 0) + mp.quad(tail, [max(x, LOW), 300, HIGH])


def test_the_closed_form_is_the_convolution():
    assert tail(mp.mpf(7)) == pytest.approx(6**-2 + mp.quad(lambda y: 2 / y**3 / (7 - y) ** 2, [1, 6]), rel=1e-12)


@pytest.mark.parametrize("threshold", [4, LOW, 200])
def test_the_overshoot_of_a_layer(threshold):
    chance, excess = tail(mp.mpf(threshold)) if threshold >= LOW else 1, stop_loss(threshold)
    truths = chance, excess, excess / chance, threshold + excess / chance
    for found, true in zip(rows("overshoot", LAYER, 1, threshold=threshold), truths, strict=True):
        assert_holds(found, true, 1e-6, 1e-14)


@pytest.mark.parametrize(("unlimited", "quantile"), [(5, LOW), (200, 200), (5000, HIGH)])
def test_the_quantile_of_a_layer(unlimited, quantile):
    found, mean = rows("quantile", LAYER, 1, probability=float(tail(mp.mpf(unlimited))))
    assert_holds(found, quantile, 1e-6, 1e-14)
    assert_holds(mean, quantile + stop_loss(quantile) / tail(mp.mpf(quantile)), 1e-6, 1e-14)
