"""A smoothly tapered sum, for densities with kinks or jumps, whose transforms die away slowly."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.special import erfc

from raresim_cli.estimators.quadrature.enclosure import UNKNOWN, Enclosures
from raresim_cli.estimators.quadrature.goal import Goal
from raresim_cli.estimators.quadrature.grid import Grid, KnownPart
from raresim_cli.estimators.quadrature.integrand import Line
from raresim_cli.model.numerics.arrays import Array

_STEEPNESS = 12.0
"""Derived: erfc(12 / 2) / 2 < EPS, so the taper is 1 at its start and 0 at its end."""
_FIRST_WIDTHS, _FIRST_RESOLUTIONS = 64.0, 40.0
"""Margin: the shortest of the three sums tapers at 8 widths of the peak, and at the frequency 5 / resolution."""
_SHRINKING = 0.8
"""Tuning: a change counts as convergence if it is at most this share of the one before. A kink gives a half."""
_REMAINDER = 4.0
"""Derived: changes that keep shrinking by 0.8 add up to 0.8 / (1 - 0.8) times the last."""
_CHEAP_WORK, _GOOD_BOUND = 2e5, 1e-8
"""Tuning: past this work, a bound this tight is not improved."""
DENSITY_TOLERANCE = 1e-6
"""Margin: beside a jump, a density can seem to converge to the mean of its two sides, but only slowly."""

Terms = Callable[[int, int], tuple[Array, float]]
"""Gives the terms numbered from `first` up to `stop`, and the rounding of their sum."""
Summed = Callable[[Array], tuple[Array, float]]
"""Gives the sum of such terms at each threshold, and its further rounding."""


def first_length(width: float, resolution: float, step: float) -> float:
    """So many nodes reach above every frequency at which the transform could rise again."""
    # Derived: the floor keeps a resolution of 0 from dividing by 0.
    return max(_FIRST_WIDTHS * width, _FIRST_RESOLUTIONS / max(resolution, 1e-300)) / step


def tapered_sums(terms: Terms, summed: Summed, first: float, limit: int) -> Iterator[tuple[Array, Array, int, Array]]:
    """For N = first, 2 first, ...: at each threshold, the sum of w(k / N) term_k with w(u) = erfc(12 (u - 1/2)) / 2.

    With it come the estimate 4 max(|S_N - S_N/2|, |S_N/2 - S_N/4|) of its error, which is inf where the sums do not
    converge, N, and whether only rounding is left.
    """
    if first > limit:
        return
    nodes, values, rounding = 4 * math.ceil(first / 4), np.empty(0), 0.0
    sums: list[Array] = []
    while nodes <= limit:
        fresh, error = terms(len(values), nodes)
        values, rounding = np.append(values, fresh), rounding + error
        for count in (nodes,) if sums else (nodes // 4, nodes // 2, nodes):
            totals, further = summed(values[:count] * (0.5 * erfc(_STEEPNESS * (np.arange(count) / count - 0.5))))
            sums.append(totals)
        latest, earlier, noise = np.abs(sums[-1] - sums[-2]), np.abs(sums[-2] - sums[-3]), rounding + further
        converges = latest <= np.maximum(_SHRINKING * earlier, noise)
        errors = np.where(converges, _REMAINDER * np.maximum(latest, earlier) + noise, np.inf)
        yield sums[-1], errors, nodes, converges & (earlier <= noise)
        nodes *= 2


def vouched_densities(each: Enclosures) -> Enclosures:
    return each.replaced(~(each.found.relative_error <= DENSITY_TOLERANCE), Enclosures.of(UNKNOWN))


def tapered_rule(line: Line, goal: Goal, atoms: Callable[[], KnownPart] | None = None) -> Enclosures:
    """The trapezoid rule on the vertical line, for the law without its atoms, by `tapered_sums`.

    Tapering at the frequency W blurs the law over a length of about 1 / W, with a kernel whose moments vanish. That
    changes nothing unless a kink is so near the vertex: Boyd, "The erfc-log filter and the asymptotics of the Euler
    and Vandeven sequence accelerations", 1996. The bound is an estimate by refinement, plus aliasing and rounding.
    """
    grid, aliasing = Grid.of(line)
    resolution = line.remembered("resolution", lambda: line.law.resolution(line.theta))
    first, limit = first_length(line.axes[0, 0], resolution, grid.step), goal.nodes(line.law.cost)
    best, is_open = Enclosures.of(UNKNOWN, len(line.shifts)), np.ones(len(line.shifts), bool)
    if first > limit:
        return best
    known = atoms() if atoms else None

    def terms(start: int, stop: int) -> tuple[Array, float]:
        return grid.terms(line, start, stop, np.exp(line.log_kernel_ratio(grid.offsets(start, stop))), known)[1:]

    for totals, errors, nodes, converged in tapered_sums(terms, partial(line.summed, step=grid.step), first, limit):
        found = line.enclose_each(totals, errors + aliasing, nodes).plus(known.share if known else None)
        best = best.replaced(is_open & (errors < np.inf), found)
        is_open &= ~(converged | goal.are_met(found, _GOOD_BOUND if nodes * line.law.cost >= _CHEAP_WORK else 0.0))
        if not is_open.any():
            break
    return best
