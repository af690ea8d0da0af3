"""Arithmetic on logarithms, arranged so that nothing cancels or overflows."""

import math

import numpy as np
from scipy.special import gammaln

from raresim_cli.model.numerics.arrays import TINY, Array, quiet

ALMOST_CERTAIN = -1e-300
"""Margin: the greatest log probability of an event that is not certain, clear of the subnormal numbers."""
_STIRLING = [-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12]
_STIRLING_FROM = 15
"""Derived: the first term left out of Stirling's series, 1 / (156 k^13), is then under EPS / 50."""
_LOG_ROUNDING = -40.0
"""Margin: under log(EPS) = -36."""


def log1p(z: Array) -> Array:
    """log(1 + z), with relative accuracy near 0 for complex z too, which NumPy's lacks."""
    if not np.iscomplexobj(z):
        return np.log1p(z)
    x, y = z.real, z.imag
    result = np.empty(np.shape(z), complex)
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        excess = x * (2 + x) + y * y  # |1 + z|^2 - 1
        result.real = 0.5 * np.log1p(excess)
        awkward = ~((excess > -0.5) & (excess < 1e300))  # it cancels, or overflows
        if awkward.any():
            result.real[awkward] = np.log(np.hypot(1 + x[awkward], y[awkward]))
    result.imag = np.arctan2(y, 1 + x)
    return result


def log_sum_exp(terms: Array, axis: int = -1) -> Array:
    """log of the sum of exp(terms), real or complex; several times quicker than SciPy's on small arrays."""
    top = np.max(terms.real, axis=axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    with np.errstate(divide="ignore", over="ignore"):
        return np.log(np.sum(np.exp(terms - top), axis=axis)) + np.squeeze(top, axis)


def log1p_of_sum(w: Array) -> Array:
    """log(1 + w), kept finite where a complex sum has cancelled below rounding, since -inf times n would be NaN."""
    result = log1p(w)
    if result.dtype.kind == "c":
        np.maximum(result.real, _LOG_ROUNDING, out=result.real)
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
    # Derived: a finite floor, so that a row of -inf gives 0 and not NaN.
    weights = np.exp(log_weights - np.maximum(log_weights.max(axis=axis, keepdims=True), -1e308))
    return weights / np.maximum(weights.sum(axis=axis, keepdims=True), 1.0)


@quiet
def log_poisson(k: Array, mean: Array, log_mean: Array | None = None) -> Array:
    """log(mean^k exp(-mean) / k!) for real k >= 0, in Loader's form, which does not cancel when k is huge.

    `log_mean` stands in for a mean that may have underflowed.
    """
    k = np.asarray(k, float)
    log_mean = np.log(mean) if log_mean is None else log_mean
    excess, square = (mean - k) / k, 1 / (k * k)
    log_ratio = np.where(excess > -0.5, np.log1p(excess), np.where(mean > TINY, np.log(mean / k), log_mean - np.log(k)))
    stirling = np.polyval(_STIRLING, square) / k
    # Near the mean, log1p(e) - e = 2 (v^3 / 3 + v^5 / 5 + ...) - e v with v = e / (2 + e), which does not cancel.
    # For |v| < 0.01, four terms leave under EPS.
    v = excess / (2 + excess)
    deviance = np.where(
        # Derived: below 0.01, the terms after v^9 are under rounding.
        np.abs(v) < 0.01,
        v**3 * np.polyval(2 / np.arange(9, 2, -2), v * v) - excess * v,
        log_ratio - excess,
    )
    large = k * deviance - stirling - 0.5 * np.log(2 * math.pi * k)
    return np.where(k > _STIRLING_FROM, large, np.where(k == 0, 0.0, k * log_mean) - mean - gammaln(k + 1))


def log_binomial(wins: Array, losses: Array, p: Array | float, q: Array | float) -> Array:
    """The binomial log mass: that of two Poisson counts, given their sum."""
    trials = wins + losses
    return log_poisson(wins, trials * p) + log_poisson(losses, trials * q) - log_poisson(trials, trials)


def log_negative_binomial(failures: Array, r: Array | float, odds: Array | float) -> Array:
    """The log mass of so many failures before the r-th success, at these odds of a failure."""
    p = 1 / (1 + odds)
    return log_binomial(np.asarray(r), failures, p, odds * p) - np.log1p(failures / r)


def log_shares(log_weights: Array) -> Array:
    """The logs of weights in proportion to exp(log_weights) that add to 1."""
    log_weights = log_weights - log_weights.max()
    return log_weights - log_total(log_weights)
