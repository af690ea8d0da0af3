"""The trapezoid rule over one period, for a scalar law on a lattice."""

import math
from typing import NamedTuple

import numpy as np

from raresim_cli.estimators.quadrature.enclosure import Enclosures
from raresim_cli.estimators.quadrature.goal import Goal
from raresim_cli.estimators.quadrature.grid import DEPTH, Aliasing, cgf_along
from raresim_cli.estimators.quadrature.integrand import Line
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import Array

_ALL_NODES_WORK = 2000
"""Tuning: below this work, evaluating every node is quicker than searching for the peaks."""
_LIPSCHITZ = 1.5
"""Margin: over the slope of sqrt(-2 log |characteristic function|) in t sd, which is 1 for a normal or Poisson law."""
_SURVEY = 64
"""Tuning: so many nodes show whether peaks are everywhere. It is also a table's step of refinement."""
_ONCE = 0.5
"""Tuning: the share of its cost at which a node is charged if it will be summed for one threshold only."""
_TOO_FINE = "the lattice is too fine to sum over"


class LatticeNodes(NamedTuple):
    """The nodes t = step * index, of half a period, that matter; a whole period has `points`."""

    points: int
    step: float
    numbers: Array
    cgf: Array


def lattice_rule(line: Line, goal: Goal) -> Enclosures:
    """(h / 2 pi) times the sum of f(theta + i k h) over one period 2 pi / span of the integrand f.

    The bound adds aliasing (see `grid`), rounding, and the nodes that `lattice_nodes` leaves out, each of which is
    under exp(-DEPTH) over their number. It is proved where none is left out.
    """
    aliasing, span = Aliasing(line), line.kernel.spans[0]
    # By the work allowed, with None where that was too little.
    tried: dict[float, LatticeNodes | None] = line.remembered("lattice", dict)
    usable = [nodes for nodes in tried.values() if nodes and aliasing.allows(nodes.points * span)]
    if not usable and goal.work in tried and tried[goal.work] is None:
        raise NumericalFailure(_TOO_FINE)
    if not usable:
        tried[goal.work] = None
        tried[goal.work] = nodes = lattice_nodes(line, goal)
        usable = [nodes]
    points, step, numbers, cgf = usable[0]
    offset = 1j * step * numbers[:, None]
    has_mirror_image = (numbers > 0) & (2 * numbers < points)
    log_weight = line.log_kernel_ratio(offset) + np.log(np.where(has_mirror_image, 2.0, 1.0) * step / line.axes[0, 0])
    log_characteristic = line.centred(offset, cgf)
    totals, further = line.summed(np.exp(log_characteristic + log_weight), step, numbers)
    error = aliasing.error(points * span) + 2 * math.exp(-DEPTH) + line.rounding(offset, log_characteristic, log_weight)
    return line.enclose_each(totals, error + further, len(numbers))


def most_points(law: TransformLaw, goal: Goal) -> int:
    """The longest period of which every node is afforded."""
    return 2 * goal.nodes(law.cost if goal.is_repeated else _ONCE * law.cost)


def lattice_nodes(line: Line, goal: Goal) -> LatticeNodes:
    """A lattice law can have peaks far from t = 0, and this finds them all without visiting every node.

    The depth d(t) = sqrt(-2 log |characteristic function|) changes by at most _LIPSCHITZ per 1 / sd. So a node that is
    deeper than needed clears its neighbours, and only the cells between nodes that do not are divided further.
    """
    law, span = line.law, line.kernel.spans[0]
    points = math.ceil(Aliasing(line).period() / span)
    step, last = 2 * math.pi / (points * span), points // 2
    allowance = goal.patient().nodes(law.cost) * law.cost

    def every_node() -> LatticeNodes:
        if 2 * last > most_points(law, goal):
            raise NumericalFailure(_TOO_FINE)
        return LatticeNodes(points, step, np.arange(last + 1), cgf_along(law, line.theta, step * np.arange(last + 1)))

    if last * law.cost <= _ALL_NODES_WORK or last <= 1:
        return every_node()
    if last >= 2**62:  # Derived: the sum of two nodes' numbers must fit in 63 bits
        raise NumericalFailure(_TOO_FINE)
    # Margin: 1e-300 here and 1e300 below only keep quotients finite.
    slope = _LIPSCHITZ * step * math.sqrt(law.hessian(line.theta)[0, 0]) + 1e-300
    needed = math.sqrt(2 * (DEPTH + math.log1p(last * step / line.axes[0, 0])))
    cell = 1 << (last - 1).bit_length()
    numbers = np.array([0, cell])
    cgf = cgf_along(law, line.theta, step * numbers)
    while True:
        depth = np.sqrt(np.clip(2 * (line.cgf - cgf.real), 0, 1e300))
        # An exact zero says nothing of its neighbours.
        cleared = np.where(np.isfinite(cgf.real), np.maximum(depth - needed, 0) / slope, 0.0)
        radius = np.minimum(cleared[:-1], cleared[1:])
        is_open = (np.diff(numbers) == cell) & (2 * radius < cell) & (numbers[:-1] < last)
        if cell == 1 or not is_open.any():
            kept = (numbers <= last) & (depth <= needed)
            return LatticeNodes(points, step, numbers[kept], cgf[kept])
        peaks_everywhere = last >= cell * _SURVEY / 2 and 2 * cell * np.count_nonzero(radius[is_open] == 0) > last
        if peaks_everywhere:
            return every_node()
        finer = _finer_cell(line, cell, float(np.median(radius[is_open])))
        if np.count_nonzero(is_open) * (cell // finer - 1) * law.cost > allowance:
            raise NumericalFailure(_TOO_FINE)
        fresh = (numbers[:-1][is_open, None] + np.arange(finer, cell, finer)).ravel()
        values, work = _evaluate(line, step, fresh, finer, allowance)
        order = np.argsort(np.append(numbers, fresh), kind="stable")
        numbers, cgf = np.append(numbers, fresh)[order], np.append(cgf, values)[order]
        cell, allowance = finer, allowance - work


def _finer_cell(line: Line, cell: int, radius: float) -> int:
    """Half as long. A table pays for each round, so it goes at once to a length that its nodes are seen to clear."""
    if line.law.lone_cost <= _SURVEY * line.law.cost:
        return cell // 2
    return max(1, cell // _SURVEY) if radius < 1 else min(cell // 2, 1 << int(math.log2(2 * radius)))


def _evaluate(line: Line, step: float, numbers: Array, spacing: int, allowance: float) -> tuple[Array, float]:
    """The cgf and its work: at these nodes alone, or along the evenly spaced run that holds them if that is less."""
    alone = len(numbers) * line.law.lone_cost
    as_run = ((numbers[-1] - numbers[0]) // spacing + 1) * line.law.cost
    if min(alone, as_run) > allowance:
        raise NumericalFailure(_TOO_FINE)
    if alone <= as_run:
        return cgf_along(line.law, line.theta, step * numbers), alone
    run = cgf_along(line.law, line.theta, step * np.arange(numbers[0], numbers[-1] + 1, spacing))
    return run[(numbers - numbers[0]) // spacing], as_run
