"""A convex combination of twists that covers the set."""

from collections.abc import Sequence
from dataclasses import dataclass

from raresim_cli.estimators.contract import Budget, Sampler
from raresim_cli.estimators.sums.method import SumMethod
from raresim_cli.estimators.sums.mixtures.mixture_sampler import MixtureSampler
from raresim_cli.estimators.sums.mixtures.shares import fitted
from raresim_cli.model.problems import Problem, SetProblem
from raresim_cli.theory.sets.covering import judge_cover
from raresim_cli.theory.verdict import Verdict


@dataclass(frozen=True)
class TwistMixture(SumMethod):
    """Sadowsky and Bucklew, Large deviations theory techniques in Monte Carlo simulation: convex combinations."""

    name = "mixture"
    commands = ("tail", "overshoot")
    is_twisting = True

    def build(self, problem: SetProblem, budget: Budget) -> Sampler:
        return fitted(MixtureSampler, self.name, problem, all_round=True)

    def verdicts(self, problem: Problem, orders: Sequence[float]) -> list[Verdict]:
        assert isinstance(problem, SetProblem)
        return judge_cover(problem.limit, problem.mean_event, orders, all_round=True)
