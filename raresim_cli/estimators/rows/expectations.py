"""Tails, excesses and densities of many rows: Dey, Juneja and Agarwal's equation (22), with the row as an array axis.

A row's digits do not depend on the other rows. One that no rule here can serve has an infinite error, and one whose
`relative_error` is too wide for its caller belongs on the general path too.
"""

import math

import numpy as np

from raresim_cli.estimators.rows.circle_rule import on_circles
from raresim_cli.estimators.rows.hyperbola_rule import on_hyperbolas
from raresim_cli.estimators.rows.saddles import POINT, Saddles, find_saddles
from raresim_cli.model.laws.families.rows import Rows
from raresim_cli.model.numerics.arrays import EPS, Array, quiet
from raresim_cli.model.numerics.bounded import Bounded

POWERS = (0, 1, 2)
"""Those whose whole moment follows from the mean and the variance."""
_ENTRIES_AT_ONCE, _ROWS_AT_ONCE = 2**17, 2**12
"""Tuning: rows times terms, and rows. They bound the memory."""
_LOG_DENSITY_MARGIN = 30.0
"""Margin: over the log of a twisted density at its mean, times its standard deviation, which is -0.9 for a normal."""
_MOST_ROUNDING = 0.01
"""Margin: errors in the exponent are added to first order, so a row with more gets Chernoff's bound alone."""


def serves(rows: Rows) -> bool:
    """Whether there is a rule for this family. The uniform has none."""
    return rows.family.counts or rows.family.location() is not None


def row_tails(
    rows: Rows,
    x: Array | float,
    tolerance: float,
    power: int = 0,
    with_ties: bool = False,
    log_floor: Array | float = -math.inf,
) -> Bounded:
    """E[(Y - x)^power; Y > x], or with ties Y >= x, for a finite x and one of the POWERS.

    It aims at a relative error of `tolerance`. A row that is certainly under exp(log_floor) only gets that bound.
    """
    return _in_batches(rows, x, tolerance, power, with_ties and not power, log_floor)


def row_densities(rows: Rows, x: Array | float, tolerance: float, log_floor: Array | float = -math.inf) -> Bounded:
    """The density at x, or for counts the point mass."""
    return _in_batches(rows, x, tolerance, POINT, True, log_floor)


@quiet
def _in_batches(
    rows: Rows, x: Array | float, tolerance: float, power: int, with_ties: bool, log_floor: Array | float
) -> Bounded:
    found = Bounded.at_most(np.full(len(rows), np.inf))
    points, floors = (np.broadcast_to(np.asarray(each, float), len(rows)) for each in (x, log_floor))
    step = max(1, min(_ROWS_AT_ONCE, _ENTRIES_AT_ONCE // rows.terms))
    for start in range(0, len(rows) if serves(rows) else 0, step):
        cut = slice(start, start + step)
        part, at, log_unit = rows.take(cut), points[cut], np.zeros(1)
        if rows.family.counts:
            log_unit = max(power, 0) * np.log(part.span)
            part, at = _in_spans(part, at)
        found.put(cut, _either_side(part, at, tolerance, power, with_ties, floors[cut] - log_unit).times_exp(log_unit))
    lost = np.isnan(found.value + found.error + found.log_scale) | (found.error == np.inf)
    found.put(lost, Bounded.at_most(np.array(np.inf)))
    return found


def _in_spans(rows: Rows, x: Array) -> tuple[Rows, Array]:
    """With whole weights, and with each x that is on the lattice but for rounding exactly so."""
    position = x / rows.span
    is_tie = np.abs(position - np.rint(position)) <= 8 * EPS * np.abs(position)
    whole = Rows(rows.family, np.rint(rows.weights / rows.span[:, None]), rows.copies)
    return whole, np.where(is_tie, np.rint(position), position)


def _either_side(rows: Rows, x: Array, tolerance: float, power: int, with_ties: bool, log_floor: Array) -> Bounded:
    """Below the mean, E[g; Y > x] = E[g] - E[g; Y <= x], and the second is an upper tail of -Y."""
    gap = rows.mean - x
    below = _first_point(rows, x, with_ties) <= rows.mean
    signs = np.where(below, -1.0, 1.0)
    if power == POINT:
        return _upper(rows.scaled(signs), signs * x, tolerance, power, np.True_, log_floor)
    zeros = np.zeros(len(x))
    whole, error = gap**power, zeros
    if power:
        drift = rows.added(lambda family, weights, at: np.abs(weights * family.mean_at(at)), zeros) + np.abs(x)
        whole = whole + (rows.variance_at(zeros) if power == 2 else 0.0)
        error = 8 * EPS * (whole + power * gap ** (power - 1) * drift)
    log_floor = np.where(below, np.fmax(log_floor, np.log(tolerance / 8 * whole)), log_floor)
    found = _upper(rows.scaled(signs), signs * x, tolerance, power, (below != with_ties) & (not power), log_floor)
    other = found.take(below)
    found.put(below, Bounded(whole, error, zeros).take(below).plus(other if power == 1 else other.negated()))
    if not (power or with_ties or rows.family.counts):
        found.put((gap == 0) & (rows.greatest == x), Bounded.zeros(()))  # a constant that ties
    return found


def _first_point(rows: Rows, x: Array, with_ties: Array | np.bool_ | bool) -> Array:
    return np.where(with_ties, np.ceil(x), np.floor(x) + 1) if rows.family.counts else x


def _upper(rows: Rows, x: Array, tolerance: float, power: int, with_ties: Array | np.bool_, floor: Array) -> Bounded:
    found, counts = Bounded.zeros(len(x)), rows.family.counts
    first = _first_point(rows, x, with_ties)
    if power == POINT:
        is_empty = (first != x) | (x > rows.greatest)
    else:
        is_empty = first > rows.greatest if counts else x >= rows.greatest
    is_open = ~is_empty & np.isfinite(x + rows.mean) & (counts | (x < rows.greatest))
    found.error[~is_empty & ~is_open] = np.inf
    if len(which := np.flatnonzero(is_open)):
        saddles = find_saddles(rows.take(which), first[which], (first - x)[which], power)
        log_bounds = _log_chernoff(saddles)
        found.put(which, Bounded.at_most(log_bounds))
        if (wanted := (log_bounds > floor[which]) & (saddles.rounding < _MOST_ROUNDING)).any():
            rule = on_circles if counts else on_hyperbolas
            summed = rule(saddles if wanted.all() else saddles.take(wanted), tolerance)
            is_tighter = summed.log_error < log_bounds[wanted]
            found.put(which[wanted][is_tighter], summed.take(is_tighter))
    return found


def _log_chernoff(saddles: Saddles) -> Array:
    """The payoff at x + u is at most exp(theta u) times G(theta) on a lattice, and times theta G(theta) off one."""
    log_bounds = saddles.log_peak + saddles.rounding
    if saddles.rows.family.counts:
        return log_bounds
    if saddles.power == POINT:
        return log_bounds - 0.5 * np.log(saddles.curvature) + _LOG_DENSITY_MARGIN
    return log_bounds + np.log(saddles.theta)
