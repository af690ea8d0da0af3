"""Many integrals of positive functions at once, each to a relative tolerance, in logarithms."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from raresim_cli.model.numerics.arrays import CHUNK, EPS, Array
from raresim_cli.model.numerics.clock import checkpoint

_ORDER = 20
"""Tuning: Gauss nodes on a segment. More pays on smooth integrands, and is wasted on negligible segments."""
_NODES, _WEIGHTS = legendre.leggauss(_ORDER)
_SHARES = (_NODES[:, None] + 1) / 2
_DEGREES = np.array([0, _ORDER // 2 - 1, _ORDER // 2, _ORDER - 2, _ORDER - 1])
_RULES = (legendre.legvander(_NODES, _ORDER - 1)[:, _DEGREES] * np.sqrt(2 * _DEGREES + 1)).T * _WEIGHTS / 2
"""Derived: a segment's mean, then two middle and the two last coefficients in orthonormal Legendre polynomials."""
_HIDDEN_SHARE = 0.02
"""Margin: the share of a log integrand's range by which it may top its nodes. A line gets 0.004, a parabola 0.006."""
_MOST_ROUNDS = 40
"""Margin: over the 30 halvings that bring a power law's end to rounding."""
_MOST_SEGMENTS = 400_000
"""Tuning: bounds the memory. Past it, or past the rounds, the error is reported as it stands."""


class LogValues(NamedTuple):
    """Positive numbers and their absolute errors, as logarithms."""

    logs: Array
    log_errors: Array


def log_sums(logs: Array, rows: Array, count: int) -> Array:
    """log of the sum of exp(logs) over the entries of each row."""
    # Derived: finite, so that an empty row gives -inf and not NaN.
    top = np.full(count, -1e300)
    np.maximum.at(top, rows, logs)
    return top + np.log(np.bincount(rows, np.exp(logs - top[rows]), count))


def log_integrals(
    log_integrand: Callable[[Array, Array], Array],
    rows: Array,
    starts: Array,
    lengths: Array,
    log_negligible: Array,
    tolerance: float,
) -> LogValues:
    """For each row, the integral of exp(log_integrand(u, segments)) over the segments that `rows` gives to it.

    A segment is halved until its error is under `tolerance` times its row's total, or under exp(log_negligible).
    """
    count = len(log_negligible)
    total, error = np.full(count, -np.inf), np.full(count, -np.inf)
    segments = np.arange(len(rows))
    for turn in range(_MOST_ROUNDS):
        if not len(segments):
            break
        checkpoint()
        step, row = CHUNK // _ORDER, rows[segments]
        cuts = [slice(first, first + step) for first in range(0, len(segments), step)]
        parts = [_gauss(log_integrand(starts[cut] + lengths[cut] * _SHARES, segments[cut])) for cut in cuts]
        logs, log_errors = np.concatenate(parts, axis=1) + np.log(lengths)
        estimate = np.logaddexp(total, log_sums(logs, row, count))
        rough = log_errors > np.maximum(estimate + np.log(tolerance), log_negligible)[row]
        if turn == _MOST_ROUNDS - 1 or 2 * rough.sum() > _MOST_SEGMENTS:
            rough[:] = False
        total = np.logaddexp(total, log_sums(logs[~rough], row[~rough], count)) if rough.any() else estimate
        error = np.logaddexp(error, log_sums(log_errors[~rough], row[~rough], count))
        half, starts, segments = lengths[rough] / 2, starts[rough], segments[rough]
        starts, lengths = np.concatenate([starts, starts + half]), np.concatenate([half, half])
        segments = np.concatenate([segments, segments])
    return LogValues(total, error)


def _gauss(logs: Array) -> Array:
    """The logs of each column's mean and of its error.

    Gauss's rule errs by the coefficient of degree 2 Q. If those of degrees Q / 2 and Q are m and c, steady decay gives
    c (c / m)^2, and the estimate is the larger c (c / m)^1.5. A function that is not resolved has c near m.
    """
    # Derived: the three floors keep a column of -inf from giving NaN, and exp from underflowing.
    top = np.maximum(logs.max(axis=0), -1e300)
    logs -= top
    extent = -np.maximum(logs.min(axis=0), -1e6)
    mean, *coefficients = np.abs(_RULES @ np.exp(np.maximum(logs, -700.0, out=logs), out=logs))
    middle, last = coefficients[0] + coefficients[1], coefficients[2] + coefficients[3]
    last = np.maximum(last - 2 * EPS * (1 + np.abs(top)) * mean, 0.0)  # halving cannot cure the rounding of the logs
    decay = np.fmin(last / middle, 1.0)
    # Tuning: a last coefficient above a thousandth of the mean marks a function that is not resolved.
    hidden = np.where(last > 1e-3 * mean, _HIDDEN_SHARE * extent, 0.0)
    return np.array([top + np.log(mean), top + np.log(last * decay * np.sqrt(decay)) + hidden])
