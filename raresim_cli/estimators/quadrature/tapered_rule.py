"""A smoothly tapered sum, for densities with kinks or jumps, whose transforms die away slowly."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import erfc

from raresim_cli.estimators.quadrature.enclosure import UNKNOWN, ZERO, Enclosure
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


def first_length(width: float, resolution: float, step: float) -> float:
    """So many nodes reach above every frequency at which the transform could rise again."""
    # Derived: the floor keeps a resolution of 0 from dividing by 0.
    return max(_FIRST_WIDTHS * width, _FIRST_RESOLUTIONS / max(resolution, 1e-300)) / step


def tapered_sums(terms: Terms, first: float, limit: int) -> Iterator[tuple[float, float, int, bool]]:
    """For N = first, 2 first, ...: the sum of w(k / N) term_k with w(u) = erfc(12 (u - 1/2)) / 2, where it converges.

    With it come the estimate 4 max(|S_N - S_N/2|, |S_N/2 - S_N/4|) of its error, N, and whether only rounding is left.
    """
    if first > limit:
        return
    nodes, values, rounding = 4 * math.ceil(first / 4), np.empty(0), 0.0
    while nodes <= limit:
        fresh, error = terms(len(values), nodes)
        values, rounding = np.append(values, fresh), rounding + error
        whole, half, quarter = (
            float(values[:count] @ (0.5 * erfc(_STEEPNESS * (np.arange(count) / count - 0.5))))
            for count in (nodes, nodes // 2, nodes // 4)
        )
        latest, earlier = abs(whole - half), abs(half - quarter)
        if latest <= max(_SHRINKING * earlier, rounding):
            yield whole, _REMAINDER * max(latest, earlier) + rounding, nodes, earlier <= rounding
        nodes *= 2


def vouched_density(found: Enclosure) -> Enclosure:
    return found if found.relative_error <= DENSITY_TOLERANCE else UNKNOWN


def tapered_rule(line: Line, goal: Goal, atoms: Callable[[], KnownPart] | None = None) -> Enclosure:
    """The trapezoid rule on the vertical line, for the law without its atoms, by `tapered_sums`.

    Tapering at the frequency W blurs the law over a length of about 1 / W, with a kernel whose moments vanish. That
    changes nothing unless a kink is so near the vertex: Boyd, "The erfc-log filter and the asymptotics of the Euler
    and Vandeven sequence accelerations", 1996. The bound is an estimate by refinement, plus aliasing and rounding.
    """
    grid, aliasing = Grid.of(line)
    resolution = line.remembered("resolution", lambda: line.law.resolution(line.theta))
    first, limit = first_length(line.axes[0, 0], resolution, grid.step), goal.nodes(line.law.cost)
    if first > limit:
        return UNKNOWN
    known = atoms() if atoms else None

    def terms(start: int, stop: int) -> tuple[Array, float]:
        return grid.terms(line, start, stop, np.exp(line.log_kernel_ratio(grid.offsets(start, stop))), known)[1:]

    best = UNKNOWN
    for total, error, nodes, converged in tapered_sums(terms, first, limit):
        best = line.enclose(total, error + aliasing, nodes) + (known.share if known else ZERO)
        if converged or goal.is_met(best, _GOOD_BOUND if nodes * line.law.cost >= _CHEAP_WORK else 0.0):
            break
    return best
