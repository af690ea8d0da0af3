import math

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.newton import minimise, solved


def barrier(level):
    """-log(1 - x) - level x, least at 1 - 1 / level."""
    return (
        lambda x: -math.log1p(-x[0]) - level * x[0] if x[0] < 1 else math.inf,
        lambda x: (1 / (1 - x) - level, 1 / (1 - x[:, None]) ** 2),
    )


@pytest.mark.parametrize("level", [1e-30, 0.5, 3, 1e6])
def test_a_minimum_far_away_or_against_the_end_of_the_domain(level):
    found = minimise(*barrier(level), np.zeros(1))
    # It stops where a gain, the square of the relative miss, is lost in the value's rounding, then squares the miss.
    assert found.converged and abs((1 - found.point[0]) * level - 1) < 1e-13 * (1 + abs(found.value))


@pytest.mark.parametrize("seed", range(5))
def test_bounds_and_units(seed):
    rng = np.random.default_rng(seed)
    matrix, target, units = rng.normal(size=(9, 6)), rng.normal(size=9), 10.0 ** rng.integers(-20, 20, 6)
    scaled = matrix / units
    found = minimise(
        lambda x: float(np.sum((scaled @ x - target) ** 2) / 2),
        lambda x: (scaled.T @ (scaled @ x - target), scaled.T @ scaled),
        np.zeros(6),
        non_negative=True,
    )
    assert found.converged
    assert found.point / units == pytest.approx(lsq_linear(matrix, target, (0, np.inf), "bvls").x, abs=1e-10)


def test_failure_is_never_called_convergence():
    assert not minimise(*barrier(-1.0), np.zeros(1)).converged
    with pytest.raises(NumericalFailure):
        minimise(*barrier(2.0), np.ones(1))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_small_system_in_any_units(dim):
    rng = np.random.default_rng(dim)
    units, root, vector = 10.0 ** rng.uniform(-60, 60, dim), rng.normal(size=(dim, dim + 1)), rng.normal(size=dim)
    x, log_determinant = solved(root @ root.T * units * units[:, None], vector * units)
    assert x * units == pytest.approx(np.linalg.solve(root @ root.T, vector), rel=1e-10)
    assert log_determinant == pytest.approx(np.linalg.slogdet(root @ root.T)[1] + 2 * np.log(units).sum())
    with pytest.raises(NumericalFailure):
        solved(np.ones((dim, dim)), vector)
