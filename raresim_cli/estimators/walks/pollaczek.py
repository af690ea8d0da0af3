"""Ruin at any time in the classical risk model, for claims of any tail."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from raresim_cli.estimators.contract import Answer, Budget, Estimate
from raresim_cli.estimators.convolution.blueprint import (
    Blueprint,
    IntegratedTail,
    PascalCount,
    RandomSum,
    Sum,
)
from raresim_cli.estimators.convolution.readings import Reading
from raresim_cli.estimators.convolution.scalar_sum import ScalarSum
from raresim_cli.estimators.convolution.translation import blueprint_of
from raresim_cli.estimators.walks.method import WalkMethod
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.composites.compound import Compound
from raresim_cli.model.laws.composites.linear import Linear, affine, combine
from raresim_cli.model.laws.families.continuous import Gamma
from raresim_cli.model.laws.families.counts import Poisson
from raresim_cli.model.laws.law import Law
from raresim_cli.model.numerics.arrays import EPS
from raresim_cli.model.numerics.decimals import tidied

_WORST_BOUND = 0.05
"""Tuning: a wider bound is no answer."""
_PER_CLAIM = (
    "state one step a claim, as the claim less the premium since the last: {type: sum, terms: [CLAIM, {type: "
    "exponential, mean: PREMIUM_RATE / CLAIM_RATE}], weights: [1, -1]}, against a constant boundary"
)
_NOT_CLASSICAL = (
    "it needs steps that are a claim less an exponential premium, or compound Poisson claims less a constant"
)


@dataclass(frozen=True)
class _Model:
    """Claims of at least 0, with an exponential premium between two of them."""

    claim: Law
    mean_premium: float
    premium_per_step: float = 0.0
    """Where a step is a unit of time, and not a claim, the premium in it."""


@dataclass(frozen=True)
class Pollaczek(WalkMethod):
    """Pollaczek and Khinchine's formula: the greatest loss is a geometric sum of draws from the integrated tail.

    The count tops k with probability rho^(k + 1), where rho is the mean claim over the mean premium.
    """

    name = "convolution"
    needs = ()
    only_samples = False

    def refusal(self, problem: BoundaryProblem) -> str | None:
        """Unlike the other methods for walks without end, it needs no Lundberg exponent."""
        try:
            for _, branch in problem.branches:
                _classical(branch)
        except NumericalFailure as failure:
            return str(failure)
        return None

    def build(self, branch: BoundaryProblem, budget: Budget) -> Answer:
        model, capital = _classical(branch)
        notes = []
        if model.premium_per_step:
            # A path that passes u + c between two steps is still past u at the next, having earned at most c.
            most, least = (_ruin(model, u) for u in (capital, capital + model.premium_per_step))
            high, low = 1 + most.relative_error, math.exp(least.log_value - most.log_value) * (1 - least.relative_error)
            found = Reading(most.log_value + math.log((high + low) / 2), (high - low) / (high + low))
            notes.append(
                "The walk is looked at at whole times only. Its ruin lies between that at any time with this capital, "
                f"and with one step's premium more. For ruin at any time, {_PER_CLAIM}."
            )
            if found.relative_error > _WORST_BOUND:
                cause = f"ruin at whole times can be bounded only to {found.relative_error:.0%} at so small a capital"
                raise NumericalFailure(cause, f"for ruin at any time, {_PER_CLAIM}", "give a finite n")
        elif not (found := _ruin(model, capital)).relative_error <= _WORST_BOUND:
            raise NumericalFailure(f"its error bound stayed at {found.relative_error:.1g}")
        log_value = min(found.log_value, 0.0)
        estimate = Estimate("probability", log_value, log_value + math.log(found.relative_error), "numerical")
        return Answer(algorithm=self.name, estimates=[estimate], notes=notes)


def _classical(problem: BoundaryProblem) -> tuple[_Model, float]:
    """The model, turned so that ruin lies upward and the boundary is level, and the capital."""
    if not (problem.endless and problem.is_plain and len(problem.sides) == 1 and problem.process.independent):
        raise NumericalFailure(
            "for a boundary it needs n: inf, one side, independent steps, and no floor or quantities"
        )
    (side,) = problem.sides
    intercept, slope = side.boundary.line or (math.nan, math.nan)
    model = _model(problem.process.step, side.sign, side.sign * slope)
    if model.premium_per_step and side.sign * intercept <= 0:
        raise NumericalFailure(
            "it needs a capital above 0 for ruin at whole times", f"for ruin at any time, {_PER_CLAIM}"
        )
    return model, side.sign * intercept


@lru_cache(maxsize=8)
def _model(step: Law, sign: int, slope: float) -> _Model:
    loss = affine(step, np.array([[float(sign)]]))
    parts, shift = (loss.parts, float(loss.shift[0])) if isinstance(loss, Linear) else ([(loss, np.ones((1, 1)))], 0.0)
    shift = float(tidied(shift - slope, abs(shift) + abs(slope)))
    for k, (law, matrix) in enumerate(parts):
        others = [*parts[:k], *parts[k + 1 :]]
        if others and matrix[0, 0] < 0 and isinstance(law, Gamma) and law.parameters["shape"] == 1:
            claim = combine([part for part, _ in others], [factor for _, factor in others], np.array([shift]))
            if claim.support[0] >= 0:
                return _Model(claim, float(-matrix[0, 0] * law.mean[0]))
    (law, matrix), *others = parts
    if not others and shift < 0 and isinstance(law, Compound) and isinstance(law.count, Poisson):
        claim = affine(law.severity, matrix)
        if claim.support[0] >= 0:
            return _Model(claim, -shift / float(law.count.mean[0]), -shift)
    raise NumericalFailure(_NOT_CLASSICAL, _PER_CLAIM, "give a finite n")


def _ruin(model: _Model, capital: float) -> Reading:
    sums = _greatest_loss(model)
    if sums is None:
        return Reading(0.0, 4 * EPS)
    # Time 0 does not count, so with no capital the first step comes before the greatest loss of the rest.
    return sums[0].probability(capital) if capital >= 0 else sums[1].probability(capital)


@lru_cache(maxsize=8)
def _greatest_loss(model: _Model) -> tuple[ScalarSum, ScalarSum] | None:
    """From time 0 on, and from the first claim on; None if the premium does not cover the claims."""
    claims = ScalarSum(lambda sign: blueprint_of(model.claim, sign))
    if not claims.has_moment(1.0):
        return None
    mean = claims.positive_mean()
    log_rho = mean.log_value - math.log(model.mean_premium)
    if log_rho > mean.relative_error:
        return None
    # Margin: the answer errs by the error of rho over 1 - rho, which is held under 1%.
    if log_rho > -100 * mean.relative_error:
        raise NumericalFailure("the premium cannot be told from the mean claim, where ruin becomes certain")
    greatest = RandomSum(PascalCount(1.0, log_rho, mean.relative_error), IntegratedTail(claims.node))
    premium = blueprint_of(Gamma(1.0, 1 / model.mean_premium), -1.0)
    later: Blueprint = Sum(((greatest, 1), (claims.node, 1), (premium, 1)))
    return ScalarSum(lambda _: greatest), ScalarSum(lambda _: later)
