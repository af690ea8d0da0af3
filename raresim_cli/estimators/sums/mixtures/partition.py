"""Disjoint parts of the set, each twisted on its own."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from raresim_cli.estimators.contract import Budget, Sampler
from raresim_cli.estimators.sums.method import SumMethod
from raresim_cli.estimators.sums.mixtures.mixture_sampler import MixtureSampler
from raresim_cli.estimators.sums.mixtures.sampling_laws import BranchProposal
from raresim_cli.estimators.sums.mixtures.shares import fitted
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.problems import SetProblem
from raresim_cli.theory.sets.covering import judge_cover
from raresim_cli.theory.verdict import Verdict

_TIE_BREAK = 1e-6
"""Margin: over the rounding of a log likelihood ratio, so that a tie always goes to the earlier twist."""


@dataclass(frozen=True)
class Partition(SumMethod):
    """Dieker and Mandjes, On asymptotically efficient simulation of large deviation probabilities, Section 5.

    A point belongs to the twist under which it is likeliest, which cuts any set, overlapping pieces included.
    """

    name = "partition"
    commands = ("tail",)
    is_twisting = True

    def build(self, problem: SetProblem, budget: Budget) -> Sampler:
        return fitted(_PartitionSampler, self.name, problem, all_round=False)

    def verdicts(self, problem: SetProblem, orders: Sequence[float]) -> list[Verdict]:
        return judge_cover(problem.limit, problem.mean_event, orders, all_round=False)


@dataclass(kw_only=True, eq=False)
class _PartitionSampler(MixtureSampler):
    """Each row draws a part by its share, so rows stay independent, and counts only if it lands in that part."""

    def log_densities(self, branch: BranchProposal, log_shares: Array, sums: Array) -> Array:
        ratios = branch.log_ratios(sums)
        # Lattice points may lie exactly on a cut, where rounding must not decide.
        owners = np.argmax(ratios - _TIE_BREAK * np.arange(len(ratios))[:, None], axis=0)
        owned = owners == np.arange(len(ratios))[:, None]
        return np.where(owned, ratios + (log_shares - branch.log_weight)[:, None], -np.inf)

    def log_weights(self, log_densities: Array, parts: Array) -> Array:
        own = log_densities[parts, np.arange(len(parts))]
        return np.where(own > -np.inf, -own, -np.inf)
