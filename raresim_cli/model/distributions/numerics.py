"""Arithmetic that the laws share, arranged so that nothing cancels, overflows or fills the memory."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import gammaln

from raresim_cli.model.arrays import EPS, Array, log1p
from raresim_cli.model.errors import ModelError

quiet = np.errstate(all="ignore")
"""A decorator for formulas in which inf and NaN are expected."""
CHUNK = 2**15
"""The number of elements in a working array."""
ALMOST_CERTAIN = -1e-300
"""The greatest log probability of an event that is not certain."""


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
        result = np.concatenate([function(rows[start : start + step]) for start in range(0, len(rows), step)])
    return result.reshape(points.shape[:-1] + result.shape[1:])


def inf_for_nan(value: Array) -> Array:
    """Outside its domain a formula for a real cgf gives NaN, where the contract wants inf."""
    return value if value.dtype.kind == "c" else np.fmin(value, np.inf)


def log1p_of_sum(w: Array) -> Array:
    """log(1 + w), kept finite where a complex sum has cancelled below rounding, since -inf times n would be NaN."""
    result = log1p(w)
    if result.dtype.kind == "c":
        np.maximum(result.real, -40.0, out=result.real)
    return result


@quiet
def log_total(terms: Array) -> Array:
    """log of the sum of exp(terms) over the last axis, with relative accuracy where the largest term is near 0."""
    rows = terms.reshape(-1, terms.shape[-1])
    largest = np.arange(len(rows)), rows.real.argmax(axis=1)
    top = rows[largest]
    others = np.exp(rows - np.where(np.isfinite(top), top, 0.0)[:, None])
    others[largest] = 0
    return (top + log1p_of_sum(others.sum(axis=1))).reshape(terms.shape[:-1])


@quiet
def shares(log_weights: Array, axis: int = -1) -> Array:
    """Weights in proportion to exp(log_weights) that add to 1, or are all 0."""
    weights = np.exp(log_weights - np.maximum(log_weights.max(axis=axis, keepdims=True), -1e308))
    return weights / np.maximum(weights.sum(axis=axis, keepdims=True), 1.0)


def choose(rng: np.random.Generator, weights: Array) -> Array:
    """One index for each row of weights."""
    cumulative = np.cumsum(weights, axis=-1)
    return np.sum(cumulative[:, :-1] <= rng.random((len(weights), 1)) * cumulative[:, -1:], axis=1)


def multinomial(rng: np.random.Generator, counts: Array, probabilities: Array) -> Array:
    """A row of outcome counts for each count. The likeliest outcome goes last, to take what rounding leaves over."""
    order = np.argsort(probabilities)
    return rng.multinomial(counts.astype(np.int64), probabilities[order])[:, np.argsort(order)]


def product(left: Array, right: Array) -> Array:
    """left @ right, `tidied`."""
    result = left @ right
    if left.shape[-1] == 1:
        return result
    return tidied(result, np.abs(left) @ np.abs(right))


@quiet
def tidied(x: Array | float, magnitude: Array | float) -> Array:
    """What is left when numbers of this magnitude cancel: 0 or a short decimal, if it is one but for rounding.

    Otherwise 1000.1 - 1000 would miss 0.1 by far more than a tie with a threshold forgives.
    """
    cancelled = 4 * np.abs(x) < magnitude
    if not cancelled.any():
        return np.asarray(x)
    scale = 10.0 ** (12 - np.floor(np.log10(magnitude)))
    decimal = np.rint(x * scale) / scale + 0.0
    return np.where(cancelled & (np.abs(decimal - x) <= 4 * EPS * magnitude), decimal, x)


def linked_groups(links: Array) -> list[Array]:
    """The connected components of a symmetric boolean matrix."""
    reached = reachable(links)
    return [np.flatnonzero(reached[first]) for first in np.unique(reached.argmax(axis=1))]


def reachable(links: Array) -> Array:
    """Whether a path, perhaps of no steps, leads from i to j."""
    reached = links | np.eye(len(links), dtype=bool)
    for _ in range(len(links).bit_length()):
        reached = reached.astype(float) @ reached > 0
    return reached


def checked_probabilities(values: Array, key: str, subject: str) -> Array:
    """Probabilities that add to 1 but for the rounding of a typed table, rescaled to do so exactly."""
    values = np.asarray(values, float)
    if not (values >= 0).all():
        raise ModelError(f"{subject} must be numbers from 0 to 1, but one is {values[~(values >= 0)][0]:g}", key)
    if not abs(values.sum() - 1) <= 2e-6:
        raise ModelError(f"{subject} must add to 1, but they add to {values.sum():.9g}", key)
    return values / values.sum()


@quiet
def log_poisson(k: Array, mean: Array, log_mean: Array | None = None) -> Array:
    """log(mean^k exp(-mean) / k!) for real k >= 0, in Loader's form, which does not cancel when k is huge.

    `log_mean` stands in for a mean that may have underflowed.
    """
    k = np.asarray(k, float)
    log_mean = np.log(mean) if log_mean is None else log_mean
    excess, square = (mean - k) / k, 1 / (k * k)
    log_ratio = np.where(
        excess > -0.5, np.log1p(excess), np.where(mean > 1e-290, np.log(mean / k), log_mean - np.log(k))
    )
    stirling = np.polyval([-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12], square) / k
    large = k * (log_ratio - excess) - stirling - 0.5 * np.log(2 * math.pi * k)
    return np.where(k > 15, large, np.where(k == 0, 0.0, k * log_mean) - mean - gammaln(k + 1))
