"""A convex combination of twists that covers the set."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from raresim_cli.estimators.contract import Budget, Sampler
from raresim_cli.estimators.payoff import block_size_for
from raresim_cli.estimators.sums.method import SumMethod
from raresim_cli.estimators.sums.mixtures.mixture_sampler import MixtureSampler
from raresim_cli.estimators.sums.mixtures.sampling_laws import PART_COST, BranchProposal
from raresim_cli.estimators.sums.mixtures.shares import fitted
from raresim_cli.model.errors import ModelError
from raresim_cli.model.numerics.logs import log_shares
from raresim_cli.model.problems import SetProblem
from raresim_cli.theory.sets.covering import judge_cover
from raresim_cli.theory.sets.verdicts import guard_short_run, guard_twists, judge_twists
from raresim_cli.theory.verdict import Verdict

_MOST_TWISTS = 64
"""Tuning: the verdict searches a cell for each twist, with a face for each of the others."""


@dataclass(frozen=True)
class TwistMixture(SumMethod):
    """Sadowsky and Bucklew, Large deviations theory techniques in Monte Carlo simulation: convex combinations."""

    name = "mixture"
    takes_every_tail = True
    commands = ("tail", "overshoot")
    is_twisting = True
    twists: tuple[tuple[float, ...], ...] | None = None
    weights: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        if self.twists is not None and not 0 < len(self.twists) <= _MOST_TWISTS:
            raise ModelError(f"twists must list 1 to {_MOST_TWISTS} twists; leave it out to have them chosen", "twists")
        if self.weights is not None and len(self.weights) != len(self.twists or ()):
            raise ModelError("weights go with twists: give one for each, or leave weights out", "weights")
        if not all(0 < weight < math.inf for weight in self.weights or ()):
            raise ModelError("weights must be positive and finite; to drop a twist, remove it", "weights")

    def own_refusal(self, problem: SetProblem) -> str | None:
        for number, twist in enumerate(self.twists or (), 1):
            if len(twist) != problem.dim:
                return f"twist {number} has {len(twist)} entries but the law has dimension {problem.dim}"
            if not np.isfinite(twist).all() or not np.isfinite(problem.transform.cgf(np.array(twist))):
                return f"the moment generating function is infinite at twist {number}; take a smaller one"
        return None

    def build(self, problem: SetProblem, budget: Budget) -> Sampler:
        if self.twists is None:
            return fitted(MixtureSampler, self.name, problem, all_round=True)
        branch = BranchProposal(0.0, problem.transform, np.array(self.twists))
        warnings = guard_twists(problem.limit, problem.mean_event, self.twists) or guard_short_run(problem)
        return MixtureSampler(
            algorithm=self.name, problem=problem, branches=[branch], takes_every_way=False, warnings=list(warnings),
            log_shares=log_shares(np.log(self.weights or np.ones(len(branch)))), details={"twists": len(branch)},
            cost=branch.cost, block_size=block_size_for(branch.cost + PART_COST * len(branch)),
        )  # fmt: skip

    def verdicts(self, problem: SetProblem, orders: Sequence[float]) -> list[Verdict]:
        if self.twists is not None:
            return judge_twists(problem.limit, problem.mean_event, self.twists, orders)
        return judge_cover(problem.limit, problem.mean_event, orders, all_round=True)
