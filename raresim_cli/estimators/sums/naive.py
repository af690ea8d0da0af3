"""Plain Monte Carlo."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from raresim_cli.estimators.contract import Budget, Sampler
from raresim_cli.estimators.payoff import WeightedSampler, block_size_for
from raresim_cli.estimators.sums.method import SumMethod
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.problems import SetProblem
from raresim_cli.theory.verdict import Verdict


@dataclass(frozen=True)
class Naive(SumMethod):
    """The share of samples that hit: Sadowsky and Bucklew, equation (2), with every weight 1."""

    name = "naive"
    takes_every_tail = True
    commands = ("tail", "overshoot", "quantile")
    needs = ()

    def build(self, problem: SetProblem, budget: Budget) -> Sampler:
        cost = problem.total.draw_cost
        return _Sampler(
            algorithm=self.name, problem=problem, binomial=True, cost=cost, block_size=block_size_for(cost),
            twist=np.zeros(problem.dim),
        )  # fmt: skip

    def verdicts(self, problem: SetProblem, orders: Sequence[float]) -> list[Verdict]:
        from raresim_cli.theory.sets.verdicts import judge_twist

        return judge_twist(problem.limit, problem.mean_event, (0.0,) * problem.dim, orders)


@dataclass(kw_only=True, eq=False)
class _Sampler(WeightedSampler):
    def weighted(self, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        return self.problem.total.sample(rng, size), np.zeros(size)
