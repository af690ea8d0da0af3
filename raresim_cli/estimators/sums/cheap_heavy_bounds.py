"""What is cheap to know of a sum with no twist: which moments exist, and a scalar's answer by convolution."""

import contextlib
import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import product

import numpy as np

from raresim_cli.estimators.contract import Bound, Sampler
from raresim_cli.estimators.convolution.readings import Reading
from raresim_cli.estimators.convolution.scalar_sum import ScalarSum
from raresim_cli.estimators.convolution.translation import blueprint_of
from raresim_cli.estimators.payoff import SumSampler, log_units, powers
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.composites.linear import Linear, affine
from raresim_cli.model.laws.law import Law
from raresim_cli.model.numerics.arrays import Array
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
            signed = sign * np.eye(problem.dim)
            if _has_no_mean(problem, signed, power):
                sampler.infinite[quantity] = sign
            elif not _has_moment(affine(problem.total, signed), 2 * power):
                sampler.without_variance.add(quantity)


def _parts(law: Law) -> Sequence[tuple[Law, Array]]:
    return law.parts if isinstance(law, Linear) else [(law, np.eye(law.dim))]


def _has_moment(law: Law, power: Array) -> bool:
    """A sufficient condition for a product of excesses, each to its power, to have a mean.

    Expanded over the independent parts, each term is a product of their own means. By Hoelder's inequality, a part's
    is finite if each coordinate that it can raise has the moment whose order is the sum of their powers.
    """
    for part, matrix in _parts(law):
        rows = [j for j in np.flatnonzero(power) if matrix[j].any()]
        if not all(_along(part, tuple(matrix[j])).has_moment(power[rows].sum()) for j in rows):
            return False
    return True


def _has_no_mean(problem: SetProblem | QuantileProblem, signed: Array, power: Array) -> bool:
    """A sufficient condition for the opposite: one scalar part goes far out, and the others need only meet the rest."""
    if problem.dim == 1:
        return not _along(problem.total, tuple(signed[0])).has_moment(power.sum())
    assert isinstance(problem, OvershootProblem)
    parts, bounded = _parts(problem.total), np.isfinite(problem.threshold)
    for (j, (part, matrix)), sign in product(enumerate(parts), (1.0, -1.0)):
        if part.dim > 1 or ((ray := sign * matrix[:, 0])[bounded] < 0).any():
            continue
        rest = [(other.dim, its[bounded & (ray == 0)]) for k, (other, its) in enumerate(parts) if k != j]
        # Each of the rest can pass its threshold, or the answer were trivial. Then all can, if no part opposes two.
        can_meet = all(not its.any() or (dim == 1 and its.min() * its.max() >= 0) for dim, its in rest)
        if can_meet and not _along(part, (sign,)).has_moment(power[ray > 0].sum()):
            return True
    return False


def convolved_quantiles(problem: QuantileProblem, levels: Array) -> Array:
    """The values of the upright sum with these tail probabilities."""
    total = _along(problem.total, (1.0 if problem.side == "upper" else -1.0,))
    return np.array([total.quantile(math.log(level), 0.0)[0] for level in levels])
