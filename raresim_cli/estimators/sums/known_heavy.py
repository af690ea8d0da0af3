"""What is cheap to know of a sum with no twist: which moments exist, and a scalar's answer by convolution."""

import contextlib
import math
from functools import lru_cache

import numpy as np

from raresim_cli.estimators.contract import Bound, Sampler
from raresim_cli.estimators.convolution.readings import Reading
from raresim_cli.estimators.convolution.scalar_sum import ScalarSum
from raresim_cli.estimators.convolution.translation import blueprint_of
from raresim_cli.estimators.payoff import SumSampler, log_units, powers
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.composites.linear import affine
from raresim_cli.model.laws.law import Law
from raresim_cli.model.problems import OvershootProblem, QuantileProblem, SetProblem
from raresim_cli.model.sets.events import Polyhedron

_LOOSEST = 0.1
"""Tuning: a reading with a wider bound tells too little."""


@lru_cache(maxsize=8)
def _along(total: Law, direction: tuple[float, ...]) -> ScalarSum:
    law = affine(total, np.array([direction]))
    lattice = law.lattice if law.lattice and law.lattice.span else None
    return ScalarSum(lambda sign: blueprint_of(law, sign), lattice)


def supply_heavy_checks(problem: SetProblem, sampler: SumSampler) -> None:
    """For a half-space. A count of hits needs none, since its interval is exact."""
    overshoot = isinstance(problem, OvershootProblem)
    if not isinstance(problem.target, Polyhedron) or (sampler.binomial and not overshoot):
        return
    normals, levels = problem.target.half_spaces()
    if len(levels) != 1:
        return
    with contextlib.suppress(NumericalFailure):
        total, low = _along(problem.total, tuple(normals[0])), float(levels[0])
        origin = float(problem.threshold.max()) * problem.scale if isinstance(problem, OvershootProblem) else low
        orders = [float(power.sum()) for power in powers(problem)]
        growth = max(p for order in orders for p in (0.0, order, 2 * order) if total.has_moment(p))

        def moment(order: float) -> Reading:
            return total.excess(low, order, origin, growth) if order else total.probability(low, growth=growth)

        variances = [-math.inf] * len(orders)
        for column, (order, unit) in enumerate(zip(orders, log_units(problem), strict=True)):
            if order > growth or not (mean := moment(order)).relative_error < _LOOSEST:
                continue
            ends = (mean.log_value + unit + math.log1p(sign * mean.relative_error) for sign in (-1, 1))
            sampler.bounds += [Bound("convolution", next(ends), next(ends), column)] if column < 2 else []
            if sampler.binomial and 0 < 2 * order <= growth and (second := moment(2 * order)).relative_error < _LOOSEST:
                share = -math.expm1(2 * mean.log_value - second.log_value)
                variances[column] = second.log_value + 2 * unit + math.log(share) if share > _LOOSEST else -math.inf
        sampler.log_variances = variances if max(variances) > -math.inf else []


def supply_missing_moments(problem: SetProblem | QuantileProblem, sampler: Sampler) -> None:
    """A sample has a mean and a variance whether or not the law has."""
    sign = -1.0 if isinstance(problem, QuantileProblem) and problem.side == "lower" else 1.0
    if isinstance(problem, QuantileProblem):
        needed = {"tail_mean": np.ones(1)}
    elif isinstance(problem, OvershootProblem):
        needed = dict.fromkeys(("overshoot", "conditional_overshoot"), problem.power)
        needed |= {"tail_mean": np.ones(1)} if problem.dim == 1 else {}
    else:
        return
    with contextlib.suppress(NumericalFailure):
        for quantity, power in needed.items():
            # By Hoelder's inequality, a product has a moment if each factor has it to the sum of the powers.
            marginals = [_along(problem.total, tuple(sign * axis)) for axis in np.eye(problem.dim)[power > 0]]
            if problem.dim == 1 and not all(each.has_moment(power.sum()) for each in marginals):
                sampler.infinite[quantity] = sign
            elif not all(each.has_moment(2 * power.sum()) for each in marginals):
                sampler.without_variance.add(quantity)
