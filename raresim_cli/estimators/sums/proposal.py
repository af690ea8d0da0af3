"""Importance sampling from the user's own step law."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from raresim_cli.estimators.contract import Budget, Sampler
from raresim_cli.estimators.payoff import WeightedSampler, block_size_for
from raresim_cli.estimators.refusals import needs_independent_steps
from raresim_cli.estimators.sums.method import SumMethod
from raresim_cli.model.laws.law import Distribution
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.problems import SetProblem
from raresim_cli.theory.verdict import Verdict

_SLAB = 2**16


@dataclass(frozen=True)
class Proposal(SumMethod):
    """Sadowsky and Bucklew, equations (2), (4) and (12): independent steps from `distribution`."""

    name = "proposal"
    commands = ("tail", "overshoot")
    needs_light_tail = False
    distribution: Distribution

    def objection(self, problem: SetProblem) -> str | None:
        law, proposal = problem.law, self.distribution
        if proposal.dim != law.dim:
            return f"its distribution has dimension {proposal.dim}, but the steps have dimension {law.dim}"
        if not (law.has_density and proposal.has_density and proposal.iid):
            return needs_independent_steps(problem) or "the likelihood ratio needs both laws' densities in closed form"
        axes = np.concatenate([np.eye(law.dim), -np.eye(law.dim)])
        steps = law.sample(np.random.Generator(np.random.SFC64(0)), 4096)
        narrower = any(proposal.extent(axis) < law.extent(axis) - 1e-12 * abs(proposal.extent(axis)) for axis in axes)
        if narrower or (_log_ratio(proposal, law, steps) == -np.inf).any():
            return (
                "its distribution must be able to produce every value that a step can, atoms included, or the "
                "estimate is biased; widen it"
            )
        return None

    def build(self, problem: SetProblem, budget: Budget) -> Sampler:
        from raresim_cli.theory.sets.verdicts import guard_proposal

        cost = problem.n * (self.distribution.draw_cost + 4 * problem.law.dim)
        return _Sampler(
            algorithm=self.name, problem=problem, proposal=self.distribution, cost=cost,
            block_size=block_size_for(cost),
            warnings=list(guard_proposal(problem.law, self.distribution, problem.mean_event)),
        )  # fmt: skip

    def judge(self, problem: SetProblem, orders: Sequence[float]) -> list[Verdict]:
        from raresim_cli.theory.sets.verdicts import judge_proposal

        return judge_proposal(problem.law, self.distribution, problem.mean_event, orders)


def _log_ratio(law: Distribution, source: Distribution, x: Array) -> Array:
    """log d law / d source at samples of `source`: a ratio of masses on atoms, and of densities elsewhere."""
    with np.errstate(invalid="ignore"):
        ratio = law.log_density(x) - source.log_density(x)
        if source.atoms() is None:
            return ratio
        mass = source.log_mass(x)
        return np.where(mass > -np.inf, law.log_mass(x) - mass, ratio)


@dataclass(kw_only=True, eq=False)
class _Sampler(WeightedSampler):
    proposal: Distribution

    def weighted(self, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        law, n = self.problem.law, self.problem.n
        sums, log_weights = np.zeros((size, law.dim)), np.zeros(size)
        depth = max(1, _SLAB // size)
        for done in range(0, n, depth):
            steps = self.proposal.sample(rng, size * min(depth, n - done))
            sums += steps.reshape(-1, size, law.dim).sum(axis=0)
            log_weights += _log_ratio(law, self.proposal, steps).reshape(-1, size).sum(axis=0)
        return sums, log_weights
