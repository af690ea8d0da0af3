"""The trapezoid rule on the vertical line, for a scalar law, with bounds on aliasing and on truncation."""

import math

import numpy as np

from raresim_cli.estimators.quadrature.enclosure import Enclosure
from raresim_cli.estimators.quadrature.integrand import Line
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import Array

NEGLIGIBLE = 38.0
"""Parts of the integral below exp(-NEGLIGIBLE) of the peak are bounded, not summed."""
_MOST_NODES = 2**21
_MOST_WORK = 3e7


def node_limit(line: Line) -> int:
    return int(max(400, min(_MOST_NODES, _MOST_WORK / line.law.cost)))


def alias_period(line: Line, axis: int = 0) -> float:
    """A period T for which the step 2 pi / T is exact but for a negligible part.

    The rule adds images of the answer from thresholds T away, and Chernoff's bound at a nearby twist limits them.
    """
    unit = np.eye(line.law.dim)[axis]
    width, theta = 1 / math.sqrt(line.hessian[axis, axis]), line.theta[axis]
    period = 0.0
    for sign in (1.0, -1.0):
        shifts = width * np.array([0.02, 0.2, 0.7, 2, 4, 6, 9, 14, 40])
        if sign < 0 and line.kernel.poles[axis]:
            shifts = np.append(shifts[shifts < 0.9 * theta], 0.9 * theta)
        elif line.law.dim == 1 and (room := sign * (line.law.domain[sign > 0] - theta)) < shifts[-1]:
            shifts = np.append(shifts[shifts < 0.5 * room], room * np.array([0.5, 0.8, 0.97]))
        with np.errstate(all="ignore"):
            rise = line.log_ratio(sign * shifts[:, None] * unit) + np.log1p((abs(theta) + shifts) / width)
            needed = (NEGLIGIBLE + np.maximum(rise, 0.0)) / shifts
        period = max(period, float(np.min(np.where(np.isfinite(needed), needed, np.inf))))
    if not math.isfinite(period):
        raise NumericalFailure("the saddle point lies on the edge of the transform's domain, as on a heavy-tailed side")
    return period


def cutoff(line: Line) -> float:
    """The v beyond which the law's envelope makes the integrand negligible; inf if there is none."""
    near = np.array([7.0, 9, 11, 14, 18, 24, 32])
    log_bound = line.log_bound(near[:, None] * line.axes[0])
    if log_bound[-1] > -4 * NEGLIGIBLE:
        far = 32 * 1.5 ** np.arange(1, 72)
        near, log_bound = np.append(near, far), np.append(log_bound, line.log_bound(far[:, None] * line.axes[0]))
    with np.errstate(under="ignore"):
        beyond = np.cumsum((np.exp(log_bound) * np.append(np.diff(near), 40 * near[-1]))[::-1])[::-1]
    enough = beyond < math.exp(-NEGLIGIBLE)
    return float(near[np.argmax(enough)]) if enough.any() else math.inf


def _trapezoid(line: Line, step: float, index: Array, log_characteristic: Array, last: float) -> Enclosure:
    """Sums the nodes t = step * index and their mirror images, of which nodes 0 and `last` have none."""
    offset = 1j * step * index[:, None]
    weight = np.where((index == 0) | (index == last), 1.0, 2.0) * step / line.axes[0, 0]
    log_weight = line.log_kernel_ratio(offset) + np.log(weight)
    total = float(np.exp(log_characteristic + log_weight).real.sum())
    error = line.rounding(offset, log_characteristic, log_weight) + 30 * math.exp(-NEGLIGIBLE)
    return line.enclose(total, error, len(index))


def line_rule(line: Line, step: float, nodes: int) -> Enclosure:
    index = np.arange(nodes + 1)
    return _trapezoid(line, step, index, line.log_characteristic(1j * step * index[:, None]), math.inf)


def lattice_nodes(line: Line) -> tuple[float, Array, Array, float]:
    """The step, the nodes of half a period that matter, the log characteristic function there, and the half period.

    A lattice law can have peaks far from t = 0. Since sqrt(-2 log |characteristic function|) changes by at most about
    one per 1 / sd, a node where the function is tiny clears its neighbours, and bisection finds every peak.
    """
    points = math.ceil(alias_period(line) / line.kernel.spans[0])
    step, last = 2 * math.pi / (points * line.kernel.spans[0]), points // 2

    def evaluate(index: Array) -> Array:
        with np.errstate(divide="ignore"):
            return line.log_characteristic(1j * step * index[:, None])

    if last * line.law.cost <= 2000:
        index = np.arange(last + 1)
        return step, index, evaluate(index), points / 2
    sd_step = step * math.sqrt(line.law.hessian(line.theta)[0, 0])
    floor = math.sqrt(2 * (NEGLIGIBLE + math.log1p(last * step / line.axes[0, 0])))
    index = np.unique([0, last])
    values = evaluate(index)
    while True:
        cleared = np.maximum(np.sqrt(np.clip(-2 * values.real, 0, 1e300)) - floor, 0) / (1.5 * sd_step + 1e-300)
        cleared[~np.isfinite(values.real)] = 0  # an exact zero says nothing of its neighbours
        gaps = np.diff(index)
        unknown = (gaps > 1) & (2 * np.minimum(cleared[:-1], cleared[1:]) < gaps)
        if not unknown.any():
            return step, index, values, points / 2
        if unknown.sum() > max(2000, last / 64) and last <= node_limit(line):  # peaks everywhere
            index = np.arange(last + 1)
            return step, index, evaluate(index), points / 2
        if len(index) + unknown.sum() > node_limit(line) / 2:
            raise NumericalFailure("the lattice is too fine to sum over")
        where = np.flatnonzero(unknown) + 1
        middles = index[where] - gaps[unknown] // 2
        index, values = np.insert(index, where, middles), np.insert(values, where, evaluate(middles))


def lattice_rule(line: Line) -> Enclosure:
    return _trapezoid(line, *lattice_nodes(line))
