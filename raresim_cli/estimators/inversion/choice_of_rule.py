"""Which rule sums a scalar integral: the first that is affordable, from the most exact to the most general."""

from collections.abc import Callable

import numpy as np

from raresim_cli.estimators.quadrature.bent_rule import bent_rule
from raresim_cli.estimators.quadrature.enclosure import UNKNOWN, Enclosures
from raresim_cli.estimators.quadrature.goal import Goal
from raresim_cli.estimators.quadrature.grid import KnownPart
from raresim_cli.estimators.quadrature.integrand import Line
from raresim_cli.estimators.quadrature.kernels import Excess, Factor, Point
from raresim_cli.estimators.quadrature.line_rule import line_nodes, line_rule
from raresim_cli.estimators.quadrature.sandwich_rule import sandwich_rule
from raresim_cli.estimators.quadrature.tapered_rule import tapered_rule, vouched_densities

_QUICK_NODES = 600
"""Tuning: about what the bent rule takes, so the line rule is preferred up to here."""
_SLOW_NODES = 30 * _QUICK_NODES
"""Tuning: about what the tapered rule takes away from a kink, so the line rule is preferred up to here."""
_BENT_NOISE = 100.0
"""Margin: a bent rule within this many roundings of one evaluation has done what any rule can."""
_GOOD_TAPER = 1e-8
"""Tuning: a tapered sum this tight is not worth a longer line rule."""
_BEYOND_SANDWICH = 1e-4
"""Tuning: the sandwich rule's gap is seldom much smaller than this."""


def continuous_integral(
    line: Line,
    factor: Factor,
    goal: Goal,
    atoms: Callable[[], KnownPart] | None,
    heavy_atoms: Callable[[], KnownPart | None],
) -> Enclosures:
    """Along the whole line. The two callables give all the law's atoms, or the heaviest, if a rule asks for them."""
    nodes, best = line_nodes(line), Enclosures.of(UNKNOWN, len(line.shifts))
    is_open = np.ones(len(line.shifts), bool)
    if nodes > _QUICK_NODES and not line.reach and (shift := line.law.analytic_shift) is not None:
        best = Enclosures.of(bent := bent_rule(line, float(shift[0])))
        if goal.is_met(bent, or_within=_BENT_NOISE * line.noise):
            return best
    if nodes > _SLOW_NODES and not line.law.is_discrete:
        found = tapered_rule(line, goal, atoms)
        best = best.tightened(vouched_densities(found) if isinstance(factor, Point) else found)
        if not (is_open := ~goal.are_met(best, or_within=_GOOD_TAPER)).any():
            return best
    if nodes <= goal.nodes(line.law.cost):
        return best.tightened(line_rule(line, nodes), is_open)
    if not isinstance(factor, Excess) or goal.must_be_tight:
        return best
    if (is_open := ~goal.are_met(best, or_within=_BEYOND_SANDWICH)).any():
        best = best.tightened(sandwich_rule(line, factor.power, goal, heavy_atoms()), is_open)
    return best
