"""The array type, and ways to evaluate a formula on arrays without warnings, wasted work or much memory."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from raresim_cli.model.numerics.clock import checkpoint

Array = NDArray[Any]
EPS = float(np.finfo(float).eps)
TINY = 1e-290
"""Margin: over the subnormal numbers, which have lost digits, with room for a factor of EPS."""

quiet = np.errstate(all="ignore")
"""A decorator for formulas in which inf and NaN are expected."""


CHUNK = 2**15
"""Tuning: the elements in a working array, which then stays in the processor's cache."""


def all_finite(x: Array) -> bool:
    """On a small array, counting is several times quicker than `all`."""
    return bool(np.count_nonzero(np.isfinite(x)) == x.size)


def piecewise(condition: Array, where_true: Callable[[], Array], where_false: Callable[[], Array]) -> Array:
    """np.where, without the work of a branch that no element takes."""
    count = np.count_nonzero(condition)
    if count == np.size(condition):
        return where_true()
    return np.where(condition, where_true(), where_false()) if count else where_false()


def in_chunks(function: Callable[[Array], Array], points: Array, width: float) -> Array:
    """A function of the last axis of `points`, which needs `width` working elements for each, a few at a time."""
    rows, step = points.reshape(-1, points.shape[-1]), max(1, int(CHUNK // width))
    if len(rows) <= step:
        result = function(rows)
    else:
        chunks = []
        for start in range(0, len(rows), step):
            checkpoint()
            chunks.append(function(rows[start : start + step]))
        result = np.concatenate(chunks)
    return result.reshape(points.shape[:-1] + result.shape[1:])


def inf_for_nan(value: Array) -> Array:
    """Outside its domain a formula for a real cgf gives NaN, where the contract wants inf."""
    return value if value.dtype.kind == "c" else np.fmin(value, np.inf)
