"""Sums of weights_j exp(i t points_j) at many t, in far less than one operation a pair."""

import math
from collections.abc import Callable

import numpy as np

from raresim_cli.model.numerics.arrays import Array

EXPONENTIAL_SUM_ERROR = 2e-14
"""Relative to the sum of |weights|, apart from the rounding of the phases, a few eps times max|t| max|points|."""

_PAIRS_AT_ONCE = 2**17
_TAYLOR_TERMS = 17
_STENCIL = np.arange(-7, 9)
_LAGRANGE = np.array([1 / math.prod(float(j - k) for k in _STENCIL if k != j) for j in _STENCIL])
_PHASE_STEP = 0.2
"""With this many radians between grid points, the stencil interpolates exp(i t x) to rounding."""
_LARGEST_GRID = 2**20


def exponential_sum(points: Array, weights: Array, t: Array) -> Array:
    """The sum over j of weights_j exp(i t points_j), for each t."""
    if min(len(points), len(t)) <= 48 or len(points) * len(t) <= 2**15:
        return _term_by_term(points, weights, t)
    step = (t[-1] - t[0]) / (len(t) - 1)
    if np.max(np.abs(t[0] + step * np.arange(len(t)) - t)) <= 2 * np.spacing(np.abs(t).max()):
        return _evenly_spaced(points, weights, t[0], step, len(t))
    centre = points.min() / 2 + points.max() / 2
    centred = points - centre
    return np.exp(1j * centre * t) * band_limited(
        lambda at: _term_by_term(centred, weights, at),
        lambda first, gap, count: _evenly_spaced(centred, weights, first, gap, count),
        float(np.abs(centred).max()),
        t,
        grid_cost=24 / len(points),
    )


def band_limited(
    function: Callable[[Array], Array],
    on_grid: Callable[[float, float, int], Array],
    radius: float,
    t: Array,
    grid_cost: float = 1.0,
) -> Array:
    """The Fourier transform of a measure on [-radius, radius]: interpolated where the t are dense, direct elsewhere.

    `on_grid(first, step, count)` gives evenly spaced values, each at `grid_cost` times the cost of `function`.
    """
    if radius == 0:
        return function(t)
    step = 2.0 ** math.floor(math.log2(_PHASE_STEP / radius))
    position = t / step
    sizes = np.sort(np.abs(position))
    saved = np.where(sizes < _LARGEST_GRID / 2, np.arange(len(t)) - grid_cost * (2 * sizes + len(_STENCIL)), 0)
    if saved.max() <= 32:
        return function(t)
    near = np.abs(position) <= sizes[np.argmax(saved)]
    cell = np.floor(position[near])
    first = int(cell.min() + _STENCIL[0])
    grid = on_grid(first * step, step, int(cell.max() + _STENCIL[-1]) - first + 1)
    result = np.empty(len(t), complex)
    result[near] = interpolate(grid, cell.astype(np.intp) - first, position[near] - cell)
    result[~near] = function(t[~near])
    return result


def interpolate(grid: Array, cell: Array, fraction: Array) -> Array:
    """The grid's values at cell + fraction, by Lagrange's formula on the 16 nearest points."""
    fraction = np.clip(fraction, 1e-100, 1 - 2**-53)
    total, norm = np.zeros(len(cell), complex), np.zeros(len(cell))
    for offset, coefficient in zip(_STENCIL, _LAGRANGE, strict=True):
        weight = coefficient / (fraction - offset)
        total += weight * grid[cell + offset]
        norm += weight
    return total / norm


def _term_by_term(points: Array, weights: Array, t: Array) -> Array:
    result = np.empty(len(t), complex)
    rows = max(1, _PAIRS_AT_ONCE // max(len(points), 1))
    for start in range(0, len(t), rows):
        phase = t[start : start + rows, None] * points
        result[start : start + rows] = (np.cos(phase) * weights).sum(1) + 1j * (np.sin(phase) * weights).sum(1)
    return result


def _evenly_spaced(points: Array, weights: Array, first: float, step: float, count: int) -> Array:
    """Anderson and Dahleh's method: move each point to a grid, and expand the move in a Taylor series of FFTs."""
    size = 1 << (2 * count - 1).bit_length()
    index = np.arange(count) - count // 2
    position = points * (step * size / (2 * math.pi))
    nearest = np.rint(position)
    bins = np.mod(nearest, size).astype(np.intp)
    # Sorted bins allow pairwise sums, whose rounding does not grow with the number of points in a bin.
    order = np.argsort(bins, kind="stable")
    bins, move = bins[order], (position - nearest)[order]
    starts = np.flatnonzero(np.diff(bins, prepend=-1))
    term = (weights * np.exp(1j * (first + step * (count // 2)) * points))[order]
    total, factor, binned = np.zeros(count, complex), np.ones(count, complex), np.zeros(size, complex)
    for power in range(1, _TAYLOR_TERMS + 1):
        binned[bins[starts]] = np.add.reduceat(term, starts)
        total += factor * np.fft.ifft(binned, norm="forward")[index]
        factor *= index * (2j * math.pi / size / power)
        term *= move
    return total
