"""Minimising smooth convex functions that are inf outside their domain."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import EPS, Array, all_finite
from raresim_cli.model.numerics.clock import checkpoint

_MOST_STEPS = 250
"""Margin: steps that grow by `_GROWTH` cross 100 orders of magnitude in half as many."""
_MOST_PLAIN_STEPS = 30
"""Tuning: a tame function takes under ten."""
_GROWTH = 8.0
"""Tuning: a step is at most this many times the way come so far. Where the function is linear Newton's is unbounded."""
_ARMIJO = 0.05
"""Tuning: the share of the predicted gain that a step must make. Under 1/2, so that a full step passes at the end."""
_MOST_BACKTRACKS = 70
"""Derived: attempt k shortens the step k + 2 times, so these shorten it by 71! > 1e100."""
_UNSEEN_GAIN = 64 * EPS
"""Margin: over the relative rounding of a function's values."""
_SMALL_GAIN, _SMALL_ABSOLUTE_GAIN, _SMALL_RISE = 1e-6, 1e-12, 1e-9
"""Margin: over a noisy function's rounding. A stall with no more to gain has converged; a last step may so rise."""
_RIDGE = 1e-13
"""Margin: over the rounding in a correlation matrix of 200 coordinates, so that it can be solved."""


class Minimum(NamedTuple):
    point: Array
    value: float
    hessian: Array
    converged: bool


def minimise(
    function: Callable[[Array], float],
    derivatives: Callable[[Array], tuple[Array, Array]],
    start: Array,
    *,
    tolerance: float = 0.0,
    non_negative: bool = False,
) -> Minimum:
    """Damped Newton steps, free of the coordinates' units, until a step would gain less than `tolerance` or rounding.

    `derivatives` gives the gradient and the Hessian. `non_negative` keeps every coordinate at or above 0.
    """
    if len(start) == 1:
        function = _within_known_ends(function, float(start[0]))
    with np.errstate(all="ignore"):
        point, value = start, function(start)
        if not math.isfinite(value):
            raise NumericalFailure("the transform is not finite where the search for the saddle point starts")
        gradient, hessian = derivatives(point)
        units, origin = np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1.0)), np.abs(start)
        least_sizes = 1e-100 * units  # Derived: their squares cannot underflow
        limit = _GROWTH * _largest(origin * units) or np.inf
        for _ in range(_MOST_STEPS):
            checkpoint()
            if not (all_finite(gradient) and all_finite(hessian)):
                break
            step = _newton_step(gradient, hessian, least_sizes, -point if non_negative else None)
            gain = -float(gradient @ step)
            if gain <= tolerance:
                return Minimum(point, value, hessian, True)
            shrink = min(1.0, limit / _largest(np.abs(step) * units))
            moved = _backtrack(function, point, value, shrink * step, shrink * gain)
            if moved is None or gain <= _UNSEEN_GAIN * abs(value):
                # The values no longer tell points apart, but a last full step still squares the error.
                converged = gain <= _SMALL_GAIN * abs(value) + _SMALL_ABSOLUTE_GAIN
                if (
                    converged
                    and np.isfinite(last := function(point + step))
                    and last <= value + _SMALL_RISE * abs(value)
                ):
                    point, value = point + step, last
                return Minimum(point, value, hessian, converged)
            point, value = moved
            limit = _GROWTH * _largest((np.abs(point) + origin) * units)
            gradient, hessian = derivatives(point)
        return Minimum(point, value, hessian, False)


def minimise_plainly(
    function: Callable[[Array], float],
    derivatives: Callable[[Array], tuple[Array, Array]],
    start: Array,
    tolerance: float,
) -> Minimum:
    """The same at half the cost, in two or three coordinates, for a caller with another way if it fails."""
    point, value = start, function(start)
    if not value < math.inf:
        return Minimum(point, value, np.empty((0, 0)), False)
    for _ in range(_MOST_PLAIN_STEPS):
        gradient, hessian = derivatives(point)
        step = -solved(hessian, gradient)[0]
        if abs(gain := -float(gradient @ step)) <= tolerance:
            return Minimum(point, value, hessian, math.isfinite(value))
        # So near the minimum, rounding may hide the gain, and a full step is safe.
        moved = (
            _backtrack(function, point, value, step, gain)
            if gain > _SMALL_GAIN
            else (point + step, function(point + step))
        )
        if moved is None:
            break
        point, value = moved
    return Minimum(point, value, hessian, False)


def solved(matrix: Array, vector: Array) -> tuple[Array, float]:
    """The x with matrix @ x = vector, and the log determinant, for a positive definite matrix of two or three rows.

    It is L D L' written out, which takes a tenth of the time of a call to LAPACK. Two rows get a third of their own.
    """
    rows = matrix.tolist()
    u, v, w = [*vector.tolist(), 0.0][:3]
    (a, b, c), (_, d, e), (_, _, f) = rows if len(rows) == 3 else ([*rows[0], 0.0], [*rows[1], 0.0], [0.0, 0.0, 1.0])
    if not (0 < a < math.inf and 0 < (d := d - b * (b / a)) < math.inf):
        raise NumericalFailure("the Hessian is singular")
    e, v = e - c * (b / a), v - u * (b / a)
    if not 0 < (f := f - c * (c / a) - e * (e / d)) < math.inf:
        raise NumericalFailure("the Hessian is singular")
    z = (w - u * (c / a) - v * (e / d)) / f
    y = (v - e * z) / d
    return np.array([(u - b * y - c * z) / a, y, z][: len(rows)]), math.log(a) + math.log(d) + math.log(f)


def _largest(entries: Array) -> float:
    """For the few entries of a point, this is several times quicker than NumPy's."""
    return float(max(entries.tolist()))


def _within_known_ends(function: Callable[[Array], float], start: float) -> Callable[[Array], float]:
    """The domain is an interval, so a search that creeps toward an end need not ask again beyond a point outside."""
    ends = [-np.inf, np.inf]

    def asked(point: Array) -> float:
        if point[0] <= ends[0] or point[0] >= ends[1]:
            return np.inf
        if (value := function(point)) == np.inf:
            ends[bool(point[0] > start)] = point[0]
        return value

    return asked


def _backtrack(
    function: Callable[[Array], float], point: Array, value: float, step: Array, gain: float
) -> tuple[Array, float] | None:
    """Armijo's rule: the first share s of the step with f(point + s step) < f(point) - _ARMIJO s gain."""
    share = 1.0
    for attempt in range(_MOST_BACKTRACKS):
        trial = point + share * step
        found = function(trial)
        if found < value - _ARMIJO * share * gain:
            return trial, found
        if share * gain <= EPS * abs(value):
            break
        share /= 2 + attempt
    return None


def _newton_step(gradient: Array, hessian: Array, least_sizes: Array, floor: Array | None) -> Array:
    """The minimiser of the quadratic model, at or above `floor`; a slight ridge copes with a singular Hessian."""
    size = np.maximum(np.sqrt(np.abs(hessian.diagonal())), least_sizes)
    if len(gradient) == 1:
        step = -gradient / size**2
        return step if floor is None else np.maximum(step, floor)
    matrix = hessian / (size * size[:, None])
    matrix.flat[:: len(size) + 1] = 1 + _RIDGE
    if floor is None:
        return -np.linalg.solve(matrix, gradient / size) / size
    return np.maximum(_bounded_step(gradient / size, matrix, floor * size) / size, floor)


def _bounded_step(gradient: Array, matrix: Array, floor: Array) -> Array:
    """The primal active-set method for a quadratic with lower bounds."""
    step = np.zeros(len(gradient))
    free = floor < 0
    for _ in range(10 + 4 * len(gradient)):  # a guard against cycling: a bound seldom changes twice
        slope = gradient + matrix @ step
        move = np.zeros(len(gradient))
        move[free] = -np.linalg.solve(matrix[np.ix_(free, free)], slope[free])
        room = np.where(move < 0, (floor - step) / move, np.inf)
        blocker = int(np.argmin(room))
        if room[blocker] < 1:
            step += room[blocker] * move
            step[blocker], free[blocker] = floor[blocker], False
            continue
        step += move
        pull = np.where(free, 0.0, gradient + matrix @ step)
        if pull.min() >= -_UNSEEN_GAIN * np.abs(gradient).max():
            break
        free[np.argmin(pull)] = True
    return step
