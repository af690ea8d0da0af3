"""Optimal exponential twisting."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from raresim_cli.estimators.contract import Budget, Sampler
from raresim_cli.estimators.payoff import WeightedSampler, block_size_for
from raresim_cli.estimators.sums.method import SumMethod
from raresim_cli.estimators.sums.trivial import likeliest
from raresim_cli.model.caveats import Use
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.problems import DensityProblem, SetProblem
from raresim_cli.theory.verdict import Verdict

_QUICK_DRAW, _QUICK_DRAWS_AT_ONCE = 16.0, 4
"""Tuning: at up to this cost, one draw's calls are too short for threads to gain much, and four still fit the cache."""


@dataclass(frozen=True)
class Oet(SumMethod):
    """Sadowsky and Bucklew, equations (23) and (24): every step is twisted toward the set's most likely point."""

    name = "oet"
    takes_every_tail = True
    commands = ("density", "tail", "overshoot", "quantile")
    is_twisting = True
    twist: tuple[float, ...] | None = None

    def own_refusal(self, problem: SetProblem) -> str | None:
        if isinstance(problem, DensityProblem) and not problem.discrete:
            return "it counts hits, and no sample of a continuous law hits a single point"
        if self.twist is not None and len(self.twist) != problem.dim:
            return f"twist has {len(self.twist)} entries but the law has dimension {problem.dim}; make them match"
        if self.twist is not None and not np.isfinite(problem.transform.cgf(np.array(self.twist))):
            return "the moment generating function is infinite at this twist; take a smaller one, or leave twist out"
        return None

    def build(self, problem: SetProblem, budget: Budget) -> Sampler:
        # A convex set has a dominating point under a convex rate, and then the optimal twist needs no guard.
        dominated = self.twist is None and problem.target.convex and len(problem.process.branches()) == 1
        theta = likeliest(problem).twist if dominated else self._other_twist(problem)
        twisted, cgf = problem.transform.twisted(theta), float(problem.transform.cgf(theta))
        sampler = TwistedSampler(
            algorithm=self.name, problem=problem, twist=theta, twisted=twisted, cgf=cgf,
            cost=twisted.draw_cost, block_size=block_size_for(twisted.draw_cost),
            draws_at_once=_QUICK_DRAWS_AT_ONCE if twisted.draw_cost <= _QUICK_DRAW else 1,
        )  # fmt: skip
        sampler.details["twist"] = theta.tolist() if len(theta) > 1 else float(theta[0])
        if dominated:
            sampler.log_ceiling = -likeliest(problem).rate
        else:
            from raresim_cli.theory.sets.verdicts import guard_short_run, guard_twist

            sampler.warnings += guard_twist(problem.limit, problem.mean_event, self.twist) or guard_short_run(problem)
        return sampler

    def _other_twist(self, problem: SetProblem) -> Array:
        if self.twist is not None:
            return np.array(self.twist, float)
        from raresim_cli.theory.sets.landscape import landscape

        found = landscape(problem.limit, problem.mean_event)
        if not (found.points or problem.process.independent):  # a few steps may reach what the long run cannot
            found = landscape(problem.transform, problem.target)
        if not found.points or found.rate == math.inf:
            raise NumericalFailure("no point of the set was found that the law can reach")
        if not np.isfinite(problem.transform.cgf(found.points[0].twist)):
            raise NumericalFailure("one component's optimal twist is too large for another component", Use("mixture"))
        return np.asarray(found.points[0].twist, float)

    def verdicts(self, problem: SetProblem, orders: Sequence[float]) -> list[Verdict]:
        from raresim_cli.theory.sets.verdicts import judge_twist

        return judge_twist(problem.limit, problem.mean_event, self.twist, orders)


@dataclass(kw_only=True, eq=False)
class TwistedSampler(WeightedSampler):
    twist: Array
    twisted: TransformLaw
    cgf: float

    def weighted(self, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        sums = self.twisted.sample(rng, size)
        return sums, self.cgf - np.einsum("ij,j->i", sums, self.twist)
