"""Upper quantiles of many rows, by secant steps on all their tails at once, and a bracket that is then proved."""

from typing import NamedTuple

import numpy as np

from raresim_cli.estimators.rows.row_sums import RowSums
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.roots import Probe, find_root

MOST_PROBABILITY = 0.5
"""Derived: Esscher's approximation gives this at the mean, below which the search does not go."""
_MOST_PASSES = 14
"""Tuning: a smooth tail takes five. A row that needs more has met an atom or a flat stretch."""
_LOOSEST_TAIL = 1e-8
"""Tuning: with a looser bound on a tail, the general search does better."""
_FIRST_STEP = 3.0
"""Tuning: in the distances over which the tail falls by a factor of e."""
_LAST_MISSES = 1e-14
"""Tuning: a secant step leaves about the product of the last two misses, which is then under a tail's rounding."""
_WIDTH = 3.0
"""Margin: the bracket over the predicted error, for a tail's own error on either side and the error of the slope."""


class Quantiles(NamedTuple):
    """Each with a bound on its error, which is inf for a row that belongs on the general path."""

    x: Array
    error: Array
    tail_mean: Array
    tail_mean_error: Array
    evaluations: Array


def row_quantiles(sums: RowSums, log_p: Array) -> Quantiles:
    """The least x with P(Y > x) <= p lies in (low, high] if P(Y > low) > p > P(Y > high).

    E[Y | Y > x] rises with x, so its values at the two ends enclose the tail mean. On a lattice the ends are
    neighbours, and the quantile is `high` itself.
    """
    low, high, evaluations = _brackets(sums, log_p)
    columns = np.full((4, len(log_p)), np.inf)
    found = Quantiles._make([*columns, evaluations])
    if not len(which := np.flatnonzero(np.isfinite(low + high) & sums.is_inside(high))):
        return found
    ends = np.concatenate([low[which], high[which]])
    tails, excesses = sums.take(np.tile(which, 2)).excesses(ends, (0, 1), False, None)
    evaluations[which] += (tails.evaluations + excesses.evaluations).reshape(2, -1).sum(axis=0)
    tail, excess = tails.found.reshaped(2, -1), excesses.found.reshaped(2, -1)
    rounding = 4 * EPS * np.abs(log_p[which])
    is_proved = (tail.log_least[0] > log_p[which] + rounding) & (tail.log_size[1] < log_p[which] - rounding)
    slack = tail.relative_error + excess.relative_error
    is_proved &= (excess.value > 0).all(axis=0) & (slack <= 2 * _LOOSEST_TAIL).all(axis=0)
    ends, sizes = ends.reshape(2, -1), np.exp(excess.log_value - tail.log_value)
    # Margin: over the ratio's second-order error, the roundings of its two logarithms, and that of the sum.
    errors = sizes * (1.01 * slack + 8 * EPS * (1 + np.abs(excess.log_value) + np.abs(tail.log_value)))
    means, errors = ends + sizes, errors + 4 * EPS * (np.abs(ends) + sizes)
    first = 0 if sums.span is None else 1
    least, most = means[first] - errors[first], means[1] + errors[1]
    middles = ends[first] / 2 + ends[1] / 2, ends[1] / 2 - ends[first] / 2, least / 2 + most / 2, most / 2 - least / 2
    columns[:, which[is_proved]] = np.array(middles)[:, is_proved]
    return found


def _brackets(sums: RowSums, log_p: Array) -> tuple[Array, Array, Array]:
    """Two points a row between which the quantile should lie, NaN where the search gave up, and the nodes taken."""
    count, guess = len(log_p), sums.with_tail(log_p)
    # The search runs in u, where x = origin + unit u.
    origin, unit = (guess.mean, 1 / guess.hazard) if sums.span is None else (sums.offset, sums.span)
    origin, unit = origin + np.zeros(count), unit + np.zeros(count)
    start, floor = (guess.mean - origin) / unit, (sums.mean - origin) / unit
    slopes, (last, last_miss, errors) = guess.hazard * unit, np.full((3, count), np.nan)
    is_lost, evaluations, passes = ~np.isfinite(start + slopes), np.zeros(count, int), 0

    def probe(u: Array, which: Array) -> Probe:
        nonlocal passes
        x = np.where(is_lost[which], np.nan, origin[which] + unit[which] * u)
        ((tail, nodes),) = sums.take(which).excesses(x, (0,), False, None)
        miss, errors[which], passes = log_p[which] - tail.log_value, tail.relative_error, passes + 1
        evaluations[which] += nodes
        secants = (miss - last_miss[which]) / (u - last[which])
        slopes[which] = np.where((secants > 0) & (secants < np.inf), secants, slopes[which])
        is_lost[which] |= ~(errors[which] <= _LOOSEST_TAIL) | (passes > _MOST_PASSES)
        noise = np.fmax(errors[which], _LAST_MISSES / np.abs(last_miss[which])) if sums.span is None else 0.0
        last[which], last_miss[which] = u, miss
        return Probe(np.fmin(miss, np.inf), slopes[which], np.where(is_lost[which], np.inf, noise))

    if sums.span is None:
        u = find_root(probe, floor, np.full(count, np.inf), start, 0.0, first_step=_FIRST_STEP).x
        x = origin + unit * u
        width = _WIDTH * (errors + 4 * EPS * np.abs(log_p)) * unit / slopes + 4 * EPS * np.abs(x)
        low, high = x - width, x + width
    else:
        u = find_root(probe, np.floor(floor) - 1, np.full(count, np.inf), np.rint(start), 0.0, span=1.0).high
        low, high = origin + unit * (u - 1), origin + unit * u
    return np.where(is_lost, np.nan, low), high, evaluations
