"""Tails, excesses and densities of many rows: Dey, Juneja and Agarwal's equation (22), with the row as an array axis.

A row's digits do not depend on the other rows. One that no rule here can serve has an infinite error, and one whose
`relative_error` is too wide for its caller belongs on the general path too.
"""

import math
from typing import NamedTuple

import numpy as np

from raresim_cli.estimators.rows.circle_rule import on_circles
from raresim_cli.estimators.rows.hyperbola_rule import on_hyperbolas
from raresim_cli.estimators.rows.saddles import POINT, Saddles, find_saddles
from raresim_cli.model.laws.families.law_rows import RowLaws
from raresim_cli.model.laws.ties import lattice_positions
from raresim_cli.model.numerics.arrays import EPS, Array, quiet
from raresim_cli.model.numerics.bounded_arrays import Bounded

POWERS = (0, 1, 2)
"""Derived: those whose whole moment follows from the mean and the variance."""
_ENTRIES_AT_ONCE, _ROWS_AT_ONCE = 2**17, 2**12
"""Tuning: rows times terms, and rows. They bound the memory."""
_LOG_DENSITY_MARGIN = 30.0
"""Margin: over the log of a twisted density at its mean, times its standard deviation, which is -0.9 for a normal."""
_MOST_ROUNDING = 0.01
"""Margin: errors in the exponent are added to first order, so a row with more gets Chernoff's bound alone."""


class Request(NamedTuple):
    """What is wanted of each row, and how closely."""

    tolerance: float
    power: int
    with_ties: bool


def serves(rows: RowLaws) -> bool:
    """Whether there is a rule for this family. The uniform has none."""
    return rows.counts or rows.bends


def row_tails(
    rows: RowLaws,
    x: Array | float,
    tolerance: float,
    power: int = 0,
    with_ties: bool = False,
    log_floor: Array | float = -math.inf,
) -> Bounded:
    """E[(Y - x)^power; Y > x], or with ties Y >= x, for a finite x and one of the POWERS.

    It aims at a relative error of `tolerance`. A row that is certainly under exp(log_floor) only gets that bound.
    """
    return row_integrals(rows, x, Request(tolerance, power, with_ties and not power), log_floor)[0]


def row_densities(rows: RowLaws, x: Array | float, tolerance: float, log_floor: Array | float = -math.inf) -> Bounded:
    """The density at x, or for counts the point mass."""
    return row_integrals(rows, x, Request(tolerance, POINT, True), log_floor)[0]


@quiet
def row_integrals(
    rows: RowLaws, x: Array | float, request: Request, log_floor: Array | float = -math.inf
) -> tuple[Bounded, Array]:
    """Either of those, and the nodes that each row took."""
    found, nodes = Bounded.zeros(len(rows)), np.zeros(len(rows), int)
    found.error[:] = np.inf
    points, floors = x + np.zeros(len(rows)), log_floor + np.zeros(len(rows))
    step = max(1, min(_ROWS_AT_ONCE, _ENTRIES_AT_ONCE // rows.terms))
    for start in range(0, len(rows) if serves(rows) else 0, step):
        cut = slice(start, start + step)
        part, at, log_unit = rows if len(rows) <= step else rows.take(cut), points[cut], np.zeros(1)
        if rows.counts:
            log_unit = max(request.power, 0) * np.log(part.span)
            part, at = in_spans(part, at)
        values, nodes[cut] = _either_side(part, at, request, floors[cut] - log_unit)
        found.put(cut, values.times_exp(log_unit))
    if np.count_nonzero(lost := np.isnan(found.value + found.error + found.log_scale) | (found.error == np.inf)):
        found.put(lost, Bounded.at_most(np.array(np.inf)))
    return found, nodes


def in_spans(rows: RowLaws, x: Array) -> tuple[RowLaws, Array]:
    """With whole weights, and with each x that is on the lattice but for rounding exactly so."""
    whole = rows.reweighted(lambda weights: np.rint(weights / rows.span[:, None]))
    return whole, lattice_positions(0.0, rows.span, x)


def _either_side(rows: RowLaws, x: Array, request: Request, log_floor: Array) -> tuple[Bounded, Array]:
    """Below the mean, E[g; Y > x] = E[g] - E[g; Y <= x], and the second is an upper tail of -Y."""
    tolerance, power, with_ties = request
    gap = rows.mean - x
    below = first_point(rows, x, with_ties) <= rows.mean
    if not below.any():
        return _upper(rows, x, tolerance, power, np.bool_(with_ties), log_floor)
    signs = np.where(below, -1.0, 1.0)
    if power == POINT:
        return _upper(rows.scaled(signs), signs * x, tolerance, power, np.True_, log_floor)
    whole = whole_moment(gap, rows.moments[1], power, power and rows.drift(np.zeros(len(x))) + np.abs(x))
    # Tuning: a part under an eighth of the tolerance is bounded, not integrated.
    log_floor = np.where(below, np.fmax(log_floor, np.log(tolerance / 8 * whole.value)), log_floor)
    ties = (below != with_ties) & (not power)
    found, nodes = _upper(rows.scaled(signs), signs * x, tolerance, power, ties, log_floor)
    other = found.take(below)
    found.put(below, whole.take(below).plus(other if power == 1 else other.negated()))
    if not (power or with_ties or rows.counts):
        found.put((gap == 0) & (rows.greatest == x), Bounded.zeros(()))  # a constant that ties
    return found, nodes


def whole_moment(gap: Array | float, variance: Array | float, power: int, size: Array | float) -> Bounded:
    """E[(Y - x)^power], where gap = E[Y] - x is what is left of terms of this `size`."""
    gap = np.asarray(gap)
    value = gap**power + (variance if power == 2 else 0.0)
    # Margin: over the few roundings in the moment and in the gap.
    error = 8 * EPS * (value + power * gap ** (power - 1) * size) if power else np.zeros(np.shape(gap))
    return Bounded(value, error, np.zeros(np.shape(gap)))


def first_point(rows: RowLaws, x: Array, with_ties: Array | np.bool_ | bool) -> Array:
    return np.where(with_ties, np.ceil(x), np.floor(x) + 1) if rows.counts else x


def _upper(
    rows: RowLaws, x: Array, tolerance: float, power: int, with_ties: Array | np.bool_, floor: Array
) -> tuple[Bounded, Array]:
    found, nodes, counts = Bounded.zeros(len(x)), np.zeros(len(x), int), rows.counts
    first = first_point(rows, x, with_ties)
    if power == POINT:
        is_empty = (first != x) | (x > rows.greatest)
    else:
        is_empty = first > rows.greatest if counts else x >= rows.greatest
    is_open = ~is_empty & np.isfinite(x + rows.mean) & (counts | (x < rows.greatest))
    found.error[~is_empty & ~is_open] = np.inf
    if len(which := np.flatnonzero(is_open)):
        saddles = find_saddles(rows if is_open.all() else rows.take(which), first[which], (first - x)[which], power)
        log_bounds = _log_chernoff(saddles := saddles.rounded())
        found.put(which, Bounded.at_most(log_bounds))
        if (wanted := (log_bounds > floor[which]) & (saddles.rounding < _MOST_ROUNDING)).any():
            rule = on_circles if counts else on_hyperbolas
            summed, nodes[which[wanted]] = rule(saddles if wanted.all() else saddles.take(wanted), tolerance)
            is_tighter = summed.log_error < log_bounds[wanted]
            found.put(which[wanted][is_tighter], summed.take(is_tighter))
    return found, nodes


def _log_chernoff(saddles: Saddles) -> Array:
    """The payoff at x + u is at most exp(theta u) times G(theta) on a lattice, and times theta G(theta) off one."""
    log_bounds = saddles.log_peak + saddles.rounding
    if saddles.rows.counts:
        return log_bounds
    if saddles.power == POINT:
        return log_bounds - 0.5 * np.log(saddles.curvature) + _LOG_DENSITY_MARGIN
    return log_bounds + np.log(saddles.theta)
