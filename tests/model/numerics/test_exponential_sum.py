import numpy as np
import pytest

from raresim_cli.model.numerics.exponential_sum import EXPONENTIAL_SUM_ERROR, exponential_sum

FREQUENCIES = {
    "few": lambda rng: rng.normal(size=5),
    "even": lambda rng: 0.01 * np.arange(3000),
    "even, descending": lambda rng: 7 - 0.03 * np.arange(501),
    "equal": lambda rng: np.full(100, 0.3),
    "scattered": lambda rng: rng.normal(size=3000),
    "heavy-tailed": lambda rng: np.append(rng.standard_cauchy(3000), [0.0, 1e12]),
}


@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e20])
@pytest.mark.parametrize("kind", FREQUENCIES)
def test_agrees_with_the_sum_in_extended_precision(kind, scale):
    rng = np.random.default_rng(1)
    points, weights = scale * rng.exponential(size=2000), rng.random(2000) ** 20
    t = FREQUENCIES[kind](rng) / scale
    found = exponential_sum(points, weights, t)
    chosen = np.append(rng.integers(len(t), size=30), [0, len(t) - 2])
    phase = t[chosen, None].astype(np.longdouble) * points
    true = np.cos(phase) @ weights + 1j * (np.sin(phase) @ weights)
    rounding = 4e-16 * np.abs(t[chosen]) * points.max()
    assert (np.abs(found[chosen] - true) <= (EXPONENTIAL_SUM_ERROR + rounding) * weights.sum()).all()


def test_one_weight_is_gridded_to_rounding_wherever_it_lies():
    t, weights = np.arange(-512, 512) / 64, np.append(1.0, np.zeros(99))
    for x in np.linspace(0, 0.2, 40):
        assert (
            np.abs(exponential_sum(np.full(100, x), weights, t) - np.exp(1j * t * x)).max() < EXPONENTIAL_SUM_ERROR / 4
        )


def test_a_long_run_from_0_does_not_lend_its_far_rounding_to_its_first_values():
    points = np.array([60000 // i**0.7 for i in range(1, 201)])
    weights, t = np.full(200, 1 / 200), np.pi / 2**17 * np.arange(2**17)
    truth = np.exp(1j * t[:8, None].astype(np.longdouble) * points) @ weights
    assert np.abs(exponential_sum(points, weights, t)[:8] - truth).max() < EXPONENTIAL_SUM_ERROR
