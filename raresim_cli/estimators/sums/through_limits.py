"""The quantile and the overshoot of one draw of a clipped law, from those of the law that it clips.

For Y = min(max(X, low), high) and low <= t < high, P(Y > t) = P(X > t) and E(Y - t)+ = E(X - t)+ - E(X - high)+.
A quantile of Y is that of X, clipped. So a limit that leaves no transform, or a blurred one, costs no accuracy.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from raresim_cli.estimators.contract import Answer, Estimate
from raresim_cli.estimators.quadrature.enclosure import Enclosure
from raresim_cli.estimators.sums.trivial import trivial_answer
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.law import Law
from raresim_cli.model.numerics.arrays import EPS
from raresim_cli.model.problems import OvershootProblem, QuantileProblem, SetProblem

Solver = Callable[[SetProblem | QuantileProblem], Answer]
"""Answers with a bound, or raises NumericalFailure."""


def looks_through_limits(problem: SetProblem | QuantileProblem) -> bool:
    if not (problem.n == 1 and isinstance(problem.distribution, Law) and problem.distribution.before_limits):
        return False
    if isinstance(problem, QuantileProblem):
        return problem.side == "upper"
    return isinstance(problem, OvershootProblem) and problem.power.tolist() == [1.0]


def through_limits(problem: SetProblem | QuantileProblem, solve: Solver) -> Answer:
    """For a problem that `looks_through_limits`."""
    assert isinstance(problem.distribution, Law) and problem.distribution.before_limits
    layer = _Layer(*problem.distribution.before_limits, solve)
    if isinstance(problem, QuantileProblem):
        estimates = layer.quantile(problem)
    else:
        assert isinstance(problem, OvershootProblem)
        estimates = layer.overshoot(problem)
    answers = layer.answers.values()
    return Answer(
        algorithm=next((answer.algorithm for answer in answers), "exact"),
        estimates=estimates,
        evaluations=sum(answer.evaluations for answer in answers),
        warnings=list(dict.fromkeys(warning for answer in answers for warning in answer.warnings)),
    )


class _Layer:
    def __init__(self, law: Law, low: float, high: float, solve: Solver) -> None:
        self.law, self.low, self.high, self._solve = law, low, high, solve
        self.answers: dict[float | None, Answer] = {}
        """About the law without its limits: by threshold, and its quantile under None."""

    def _unlimited(self, x: float) -> list[Enclosure]:
        """P(X > x) and E(X - x)+."""
        if x not in self.answers:
            problem = OvershootProblem(self.law, 1, "sum", np.array([x]), np.ones(1))
            self.answers[x] = trivial_answer(problem) or self._solve(problem)
        found = self.answers[x].estimates[:2]
        if any(each.log_value == math.inf for each in found):
            raise NumericalFailure("the law has no mean without its limit")
        return [
            Enclosure(1.0, each.relative_error, each.log_value) if each.log_value > -math.inf else Enclosure(0.0)
            for each in found
        ]

    def _beyond(self, x: float) -> tuple[Enclosure, Enclosure]:
        """P(Y > x) and E(Y - x)+, for x below the upper limit."""
        chance, excess = self._unlimited(max(x, self.low))
        if self.high < math.inf:
            excess -= self._unlimited(self.high)[1]
        if x < self.low:
            chance, excess = Enclosure(1.0), excess + Enclosure(self.low - x, EPS * (abs(self.low) + abs(x)))
        if not (chance.value > 0 and excess.value > 0):
            raise NumericalFailure("the threshold lies too near the limit")
        return chance, excess

    def _tail_mean(self, x: float) -> tuple[float, float]:
        """The least and the greatest that E[Y | Y > x] can be."""
        if x >= self.high:
            return x, x
        chance, excess = self._beyond(x)
        least, most = (x + math.exp(end) for end in (excess / chance).log_ends)
        return least, min(most, self.high)

    def overshoot(self, problem: OvershootProblem) -> list[Estimate]:
        chance, excess = self._beyond(x := float(problem.threshold[0]))
        found = map(Enclosure.estimate, (chance, excess, excess / chance), problem.quantities)
        return [*found, _between("tail_mean", *self._tail_mean(x))]

    def quantile(self, problem: QuantileProblem) -> list[Estimate]:
        self.answers[None] = self._solve(replace(problem, distribution=self.law))
        found = self.answers[None].estimates[0]
        value = found.sign * math.exp(found.log_value) if found.value is None else found.value
        ends = found.bounds or (value - math.exp(found.log_error), value + math.exp(found.log_error))
        low, high = np.clip(ends, self.low, self.high).tolist()
        # E[Y | Y > x] rises with x.
        return [
            _between("quantile", low, high),
            _between("tail_mean", self._tail_mean(low)[0], self._tail_mean(high)[1]),
        ]


def _between(quantity: str, least: float, most: float) -> Estimate:
    if least == most:
        return Estimate.plain(quantity, least, 0.0, "exact")
    rounding = 4 * EPS * (abs(least) + abs(most))
    return Estimate.plain(quantity, least / 2 + most / 2, most / 2 - least / 2 + rounding, "numerical")
