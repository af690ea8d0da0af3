"""The joint density of one amount and one or two counts that depend on each other."""

import itertools
import math
from functools import partial

import numpy as np

from raresim_cli.estimators.quadrature.enclosure import UNKNOWN, Enclosure, Enclosures
from raresim_cli.estimators.quadrature.goal import Goal
from raresim_cli.estimators.quadrature.grid import Aliasing
from raresim_cli.estimators.quadrature.integrand import Line
from raresim_cli.estimators.quadrature.tapered_rule import first_length, tapered_sums, vouched_densities
from raresim_cli.model.laws.composites.linear import affine
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.clock import checkpoint


def mixed_rule(line: Line, goal: Goal) -> Enclosure:
    """The trapezoid rule over a whole period of each lattice coordinate, and `tapered_sums` along the other.

    The inner sums leave the transform of the amount's density at the given counts, which may have kinks. The bound is
    the tapered sum's estimate, plus aliasing along every axis and rounding.
    """
    spans, dim = line.kernel.spans, line.law.dim
    (amount,) = np.flatnonzero(spans == 0)
    aliasings = [Aliasing(line, axis) for axis in range(dim)]
    sizes = [
        math.ceil(aliasing.period() / span) if span else 1 for aliasing, span in zip(aliasings, spans, strict=True)
    ]
    periods = np.where(spans > 0, sizes * spans, aliasings[amount].period())
    steps = 2 * math.pi / periods
    log_cell = float(np.log(steps).sum()) - line.log_volume

    def terms(first: int, stop: int) -> tuple[Array, float]:
        numbers, total, rounding = np.arange(first, stop), np.zeros(stop - first), 0.0
        log_weight = log_cell + np.log(np.where(numbers == 0, 1.0, 2.0))
        for corner in itertools.product(*(range(-(size // 2), size - size // 2) for size in sizes)):
            checkpoint()
            offset = 1j * steps * (corner + numbers[:, None] * np.eye(dim)[amount])
            with np.errstate(divide="ignore"):
                log_characteristic = line.log_characteristic(offset)
            total += np.exp(log_characteristic + log_weight).real
            rounding += line.rounding(offset, log_characteristic, log_weight)
        return total, rounding

    resolution = affine(line.law.twisted(line.theta), np.eye(dim)[[amount]]).resolution(np.zeros(1))
    first = first_length(1 / math.sqrt(line.hessian[amount, amount]), resolution, steps[amount])
    aliasing = sum(each.error(period) for each, period in zip(aliasings, periods, strict=True))
    best, limit = Enclosures.of(UNKNOWN), int(goal.patient().work / (line.law.cost * math.prod(sizes)))
    for totals, errors, nodes, converged in tapered_sums(terms, partial(line.summed, step=steps[amount]), first, limit):
        best = best.replaced(errors < np.inf, line.enclose_each(totals, errors + aliasing, nodes * math.prod(sizes)))
        if converged[0] or goal.is_met(best.only):
            break
    return vouched_densities(best).only
