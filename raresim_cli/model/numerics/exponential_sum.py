"""Sums of weights_j exp(i t points_j) at many t, in far less than one operation a pair."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.special import i0e

from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.clock import checkpoint

EXPONENTIAL_SUM_ERROR = 2e-14
"""Margin: tenfold over the error seen, relative to the sum of |weights|.

The phases add a few EPS |t| max|points|, with the greatest |t| of an evenly spaced run that crosses 0.
"""

_PAIRS_AT_ONCE = 2**17
"""Tuning: working memory against Python calls."""
_FEW_POINTS, _FEW_FREQUENCIES, _FEW_PAIRS = 24, 12, 2**14
"""Tuning: up to any of these, the plain sum is quicker than a fast one."""
_LARGEST_PHASE = 2.0**53
"""Derived: past this, neighbouring doubles are over a radian apart, and a phase has no digit left."""
_LOPSIDED = 4.0
"""Margin: a run is centred on its middle only while that is within this factor of its least |t|."""
_HALF_WIDTH = 9
"""Derived: on a grid twice as fine as needed, a window of half-width m errs by about 4 pi m exp(-sqrt(2) pi m)."""
_SHARPNESS = 1.5 * math.pi
"""Derived: the window's transform turns from growth to oscillation at this frequency, where the first alias starts."""
_STENCIL = np.arange(-7, 9)
_LAGRANGE = np.array([1 / math.prod(float(j - k) for k in _STENCIL if k != j) for j in _STENCIL])
_PHASE_STEP = 0.2
"""Derived: with h radians between grid points, the stencil misses exp(i t x) by under 0.2 (h / 2)^16 < EPS."""
_LARGEST_GRID = 2**20
"""Tuning: memory against the frequencies that are left to the plain sum."""
_LEAST_SAVING = 32
"""Tuning: the evaluations that a grid must save to pay for setting it up."""


def exponential_sum(points: Array, weights: Array, t: Array) -> Array:
    """The sum over j of weights_j exp(i t points_j), for each t; 0 where t is so large that the phases mean nothing."""
    with np.errstate(all="ignore"):
        meaningful = np.abs(t) * np.abs(points).max(initial=0.0) < _LARGEST_PHASE
    if not meaningful.all():
        result = np.zeros(len(t), complex)
        result[meaningful] = exponential_sum(points, weights, t[meaningful])
        return result
    if len(points) <= _FEW_POINTS or len(t) <= _FEW_FREQUENCIES or len(points) * len(t) <= _FEW_PAIRS:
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
        grid_cost=_FEW_POINTS / len(points),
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
    if saved.max() <= _LEAST_SAVING:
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
    fraction = np.clip(fraction, 1e-100, 1 - EPS / 2)  # the barycentric form divides by the distance to a point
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
        checkpoint()
        phase = t[start : start + rows, None] * points
        result[start : start + rows] = (np.cos(phase) * weights).sum(1) + 1j * (np.sin(phase) * weights).sum(1)
    return result


def _evenly_spaced(points: Array, weights: Array, first: float, step: float, count: int) -> Array:
    """At t = first + step k, by gridding: spread each weight with a window, take one FFT, and divide the window out.

    The window is Kaiser and Bessel's, sinh(b r) / (pi r) with r = sqrt(m^2 - u^2), whose transform at the frequency w
    is I0(m sqrt(b^2 - w^2)). Both are taken over exp(b m), in forms that do not cancel.
    """
    m, b = _HALF_WIDTH, _SHARPNESS
    # Every value inherits the rounding of the phases at the centre. So a run that comes near t = 0 is centred there.
    nearest = min(max(round(-first / step), 0), count - 1) if step else 0
    is_lopsided = _LOPSIDED * abs(first + step * nearest) < abs(first + step * (count // 2))
    centre = nearest if is_lopsided else count // 2
    reach = 2 * max(centre, count - centre) if is_lopsided else count
    size = 1 << (2 * reach - 1).bit_length()
    position = points * (step * size / (2 * math.pi))
    rounded = np.rint(position)
    bins = np.mod(rounded, size).astype(np.intp)
    # Sorted bins allow pairwise sums, whose rounding does not grow with the number of points in a bin.
    order = np.argsort(bins, kind="stable")
    bins, move = bins[order], (position - rounded)[order]
    starts = np.flatnonzero(np.diff(bins, prepend=-1))
    terms = (weights * np.exp(1j * (first + step * centre) * points))[order]
    grid, filled = np.zeros(size, complex), bins[starts]
    for tap in range(-m, m + 1):
        checkpoint()
        square = (tap - move) ** 2
        r = np.sqrt(np.maximum(m * m - square, 1.0))  # the rim of the window is below rounding
        grid[(filled + tap) % size] += np.add.reduceat(terms * (np.exp(-b * square / (m + r)) / r), starts)
    return np.fft.ifft(grid, norm="forward")[np.arange(count) - centre] / _window_transform(count, centre, size)


@lru_cache(maxsize=2)
def _window_transform(count: int, centre: int, size: int) -> Array:
    square = ((np.arange(count) - centre) * (2 * math.pi / size)) ** 2
    root = np.sqrt(_SHARPNESS**2 - square)
    return 2 * math.pi * i0e(_HALF_WIDTH * root) * np.exp(-_HALF_WIDTH * square / (_SHARPNESS + root))
