"""Bounds that hold for any scalar law at all, from its transform at the lowest frequencies."""

import math

import numpy as np

from raresim_cli.estimators.quadrature.enclosure import Enclosures
from raresim_cli.estimators.quadrature.goal import Goal
from raresim_cli.estimators.quadrature.grid import DEPTH, Grid, KnownPart
from raresim_cli.estimators.quadrature.integrand import Line
from raresim_cli.model.numerics.arrays import TINY, Array

_SHALLOW = 22.0
"""Tuning: the gap grows with the period, so aliasing is held only to 30 exp(-22) = 1e-8 of the peak."""
_MOST_ALIASING = 1e-5
"""Tuning: if that is more than this share of the answer, the sum cancels, and the full DEPTH is taken."""
_FIRST_NODES = 4096
"""Tuning: they give about three digits, and tell how many the goal needs."""
_OWN_COST = 10.0
"""Tuning: the rule's own work at one node, in the units of a law's `cost`."""


def sandwich_rule(line: Line, power: float, goal: Goal, known: KnownPart | None = None) -> Enclosures:
    """A tail or an overshoot, with as many nodes N as the goal needs and allows. The gap falls like 1 / N.

    The bound is proved, and needs neither a density nor a lattice. It is about the mass within 1 / N of a period of
    the vertex, so heavy atoms are best passed as `known`; what is left must be a positive measure.
    """
    limit = goal.nodes(line.law.run_cost + (known.law.run_cost if known else 0.0) + _OWN_COST)
    nodes = np.full(len(line.shifts), min(_FIRST_NODES, limit // 4))
    best, log_aliasing = _sandwich(line, power, _SHALLOW, int(nodes[0]), known)
    depths = np.where(log_aliasing > math.log(_MOST_ALIASING) + best.found.log_least, DEPTH, _SHALLOW)
    while (is_open := (nodes < limit) & ~goal.are_met(best)).any():
        shortfall = np.fmin(best.found.relative_error[is_open] / goal.tolerance, limit)
        nodes[is_open] = np.minimum(limit, nodes[is_open] << np.ceil(np.log2(2 * shortfall)).astype(int))
        for depth, count in sorted(set(zip(depths[is_open].tolist(), nodes[is_open].tolist(), strict=True))):
            found = _sandwich(line, power, depth, count, known)[0]
            best = best.tightened(found, is_open & (depths == depth) & (nodes == count))
    return best


def _sandwich(line: Line, power: float, depth: float, nodes: int, known: KnownPart | None) -> tuple[Enclosures, Array]:
    """The answers, and the logs of their aliasing errors alone."""
    (grid, aliasing), theta = Grid.of(line, depth), line.theta[0]
    if power > 0:
        # The transform is at most the mass, and |kernel| <= (theta / t)^(power + 1), integrated beyond the last node.
        kernel = line.remembered(
            ("kernel", power, grid, nodes), lambda: np.exp(line.log_kernel_ratio(grid.offsets(0, nodes)))
        )
        bare, terms, rounding = grid.terms(line, 0, nodes, kernel, known)
        gap = 2 * np.abs(bare[0].real) / grid.step * theta * (theta / (grid.step * (nodes - 1))) ** power / power
    else:
        kernel, half_gap = line.remembered(
            ("extremal", grid, nodes), lambda: _extremal_kernels(theta, grid.step, nodes)
        )
        bare, terms, rounding = grid.terms(line, 0, nodes, kernel, known)
        gap = np.abs(line.summed(bare * half_gap, grid.step)[0])
    totals, further = line.summed(terms, grid.step)
    each = line.enclose_each(totals, gap + aliasing + rounding + further, nodes)
    return each.plus(known.share if known else None), each.found.log_scale + math.log(max(aliasing, TINY))


def _extremal_kernels(theta: float, step: float, nodes: int) -> tuple[Array, Array]:
    """Theta times the transforms of (M + L) / 2 and (M - L) / 2, for L(u) <= exp(-theta u) [u > 0] <= M(u).

    L and M have no frequency above W = nodes * step, and interpolate the payoff and its slope at the multiples of
    2 pi / W. They differ by Fejer's kernel, (sin(W u / 2) / (W u / 2))^2: Graham and Vaaler, "A class of extremal
    functions for the Fourier transform", 1981.
    """
    share, decay = np.arange(nodes) / nodes, 2 * math.pi * theta / (step * nodes)
    exponent = -decay - 2j * math.pi * share
    series = np.exp(exponent) / -np.expm1(exponent)  # the sum of exp(k exponent) over k >= 1
    half_gap = decay * (1 - share) / 2
    return decay * ((1 - share) * series + decay * (series[0] - series) / (2j * math.pi)) + half_gap, half_gap
