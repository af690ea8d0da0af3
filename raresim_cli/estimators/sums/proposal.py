"""Importance sampling from the user's own step law."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from raresim_cli.estimators.contract import Budget, Need, Sampler
from raresim_cli.estimators.payoff import WeightedSampler, block_size_for
from raresim_cli.estimators.sums.method import SumMethod
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.transform import TransformLaw, with_transform
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.problems import SetProblem
from raresim_cli.model.processes.process import Distribution, as_process
from raresim_cli.theory.verdict import Verdict

_DRAWS_AT_ONCE = 2**16
"""Tuning: enough to amortise the calls, and few enough for the cache."""
_PROBES = 4096
"""Tuning: steps of the true law on which the proposal must have a density. A gap of mass 1e-3 escapes 1 time in 60."""
_SAME_END = 1e-12
"""Margin: over the rounding of an end of the support."""


@dataclass(frozen=True)
class Proposal(SumMethod):
    """Sadowsky and Bucklew, equations (2), (4) and (12): independent steps from `distribution`."""

    name = "proposal"
    commands = ("tail", "overshoot")
    needs = (Need.TRANSFORM, Need.INDEPENDENCE, Need.DENSITY)
    distribution: Distribution

    def own_refusal(self, problem: SetProblem) -> str | None:
        law, proposal = problem.process.step, self.distribution
        if proposal.dim != law.dim:
            return f"its distribution has dimension {proposal.dim}, but the steps have dimension {law.dim}"
        if not (isinstance(proposal, TransformLaw) and proposal.has_density):
            return "the likelihood ratio needs both laws' densities in closed form"
        axes = np.concatenate([np.eye(law.dim), -np.eye(law.dim)])
        steps = law.sample(np.random.Generator(np.random.SFC64(0)), _PROBES)
        narrower = any(
            proposal.extent(axis) < law.extent(axis) - _SAME_END * abs(proposal.extent(axis)) for axis in axes
        )
        if narrower or (_log_ratio(proposal, law, steps) == -np.inf).any():
            return (
                "its distribution must be able to produce every value that a step can, atoms included, or the "
                "estimate is biased; widen it"
            )
        return None

    def build(self, problem: SetProblem, budget: Budget) -> Sampler:
        from raresim_cli.theory.sets.verdicts import guard_proposal

        law, proposal = self._laws(problem)
        cost = problem.n * (proposal.draw_cost + 4 * problem.dim)
        return _Sampler(
            algorithm=self.name, problem=problem, proposal=proposal, cost=cost,
            block_size=block_size_for(cost),
            warnings=list(guard_proposal(law, proposal, problem.mean_event)),
        )  # fmt: skip

    def _laws(self, problem: SetProblem) -> tuple[TransformLaw, TransformLaw]:
        return with_transform(problem.process.step), with_transform(as_process(self.distribution).step)

    def verdicts(self, problem: SetProblem, orders: Sequence[float]) -> list[Verdict]:
        from raresim_cli.theory.sets.verdicts import judge_proposal

        return judge_proposal(*self._laws(problem), problem.mean_event, orders)


def _log_ratio(law: Law, source: Law, x: Array) -> Array:
    """log d law / d source at samples of `source`: a ratio of masses on atoms, and of densities elsewhere."""
    with np.errstate(invalid="ignore"):
        ratio = law.log_density(x) - source.log_density(x)
        if source.atoms() is None:
            return ratio
        mass = source.log_mass(x)
        return np.where(mass > -np.inf, law.log_mass(x) - mass, ratio)


@dataclass(kw_only=True, eq=False)
class _Sampler(WeightedSampler):
    proposal: TransformLaw

    def weighted(self, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        law, n = self.problem.process.step, self.problem.n
        sums, log_weights = np.zeros((size, law.dim)), np.zeros(size)
        depth = max(1, _DRAWS_AT_ONCE // size)
        for done in range(0, n, depth):
            checkpoint()
            steps = self.proposal.sample(rng, size * min(depth, n - done))
            sums += steps.reshape(-1, size, law.dim).sum(axis=0)
            log_weights += _log_ratio(law, self.proposal, steps).reshape(-1, size).sum(axis=0)
        return sums, log_weights
