"""Importance sampling from the user's own step law."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from raresim_cli.estimators.contract import Budget, Need, Sampler
from raresim_cli.estimators.payoff import WeightedSampler, block_size_for
from raresim_cli.estimators.sums.method import SumMethod
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.problems import SetProblem
from raresim_cli.model.processes.markov import MarkovAdditive
from raresim_cli.model.processes.process import Distribution, Process, as_process
from raresim_cli.theory.sets.proposals import log_ratio
from raresim_cli.theory.verdict import Verdict

_DRAWS_AT_ONCE = 2**16
"""Tuning: enough to amortise the calls, and few enough for the cache."""
_PROBES = 4096
"""Tuning: steps of the true law on which the proposal must have a density. A gap of mass 1e-3 escapes 1 time in 60."""
_SAME_END = 1e-12
"""Margin: over the rounding of an end of the support."""


@dataclass(frozen=True)
class Proposal(SumMethod):
    """Sadowsky and Bucklew, equations (2), (4) and (12), and Section 4 for a chain: steps from `distribution`."""

    name = "proposal"
    commands = ("tail", "overshoot")
    needs = (Need.TRANSFORM,)
    distribution: Distribution

    def own_refusal(self, problem: SetProblem) -> str | None:
        own, other = problem.process, as_process(self.distribution)
        if other.dim != own.dim:
            return f"its distribution has dimension {other.dim}, but the steps have dimension {own.dim}"
        if isinstance(own, MarkovAdditive):
            return _chain_refusal(own, other)
        if not own.independent:
            return "it needs independent steps, or a markov law"
        if not other.independent:
            return "its distribution must have independent steps, as the law has"
        return _step_refusal(own.step, other.step)

    def build(self, problem: SetProblem, budget: Budget) -> Sampler:
        from raresim_cli.theory.sets.verdicts import guard_proposal, guard_short_run

        other = as_process(self.distribution)
        # Tuning: the likelihood ratio of a step, or of a move, in normal draws.
        cost = problem.n * (other.step.draw_cost + (4 if other.independent else 12) * problem.dim)
        return (_Sampler if other.independent else _ChainSampler)(
            algorithm=self.name, problem=problem, proposal=other, cost=cost, block_size=block_size_for(cost),
            warnings=[*(guard_proposal(problem.limit, other.limit, problem.mean_event) or guard_short_run(problem))],
            fitted=not other.independent,
        )  # fmt: skip

    def verdicts(self, problem: SetProblem, orders: Sequence[float]) -> list[Verdict]:
        from raresim_cli.theory.sets.verdicts import judge_proposal

        return judge_proposal(problem.limit, as_process(self.distribution).limit, problem.mean_event, orders)


def _step_refusal(law: Law, proposal: Law) -> str | None:
    if not (law.has_density and isinstance(proposal, TransformLaw) and proposal.has_density):
        return "the likelihood ratio needs both laws' densities in closed form"
    axes = np.concatenate([np.eye(law.dim), -np.eye(law.dim)])
    ends = [(proposal.extent(axis), law.extent(axis)) for axis in axes]
    narrower = any(other < own - _SAME_END * abs(other) for other, own in ends)
    steps = law.sample(np.random.Generator(np.random.SFC64(0)), _PROBES)
    if narrower or (log_ratio(proposal, law, steps) == -np.inf).any():
        return (
            "its distribution must be able to produce every value that a step can, atoms included, or the "
            "estimate is biased; widen it"
        )
    return None


def _chain_refusal(own: MarkovAdditive, other: Process) -> str | None:
    if not isinstance(other, MarkovAdditive) or other.which.shape != own.which.shape:
        return f"for a markov law, its distribution must be a markov law with the same {len(own.which)} states"
    possible = own.log_transition > -np.inf
    if len(lost := np.argwhere(possible & (other.log_transition == -np.inf))):
        return f"its chain never moves from state {lost[0, 0] + 1} to {lost[0, 1] + 1}, as the law does; allow that"
    if len(starts := np.flatnonzero((own.log_initial > -np.inf) & (other.log_initial == -np.inf))):
        return f"its chain never starts in state {starts[0] + 1}, as the law does; change its initial"
    pairs = sorted(set(zip(own.which[possible], other.which[possible], strict=True)))
    return next(filter(None, (_step_refusal(own.laws[i], other.laws[j]) for i, j in pairs)), None)


@dataclass(kw_only=True, eq=False)
class _Sampler(WeightedSampler):
    proposal: Process

    def weighted(self, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        law, n = self.problem.process.step, self.problem.n
        sums, log_weights = np.zeros((size, law.dim)), np.zeros(size)
        depth = max(1, _DRAWS_AT_ONCE // size)
        for done in range(0, n, depth):
            checkpoint()
            steps = self.proposal.step.sample(rng, size * min(depth, n - done))
            sums += steps.reshape(-1, size, law.dim).sum(axis=0)
            log_weights += log_ratio(law, self.proposal.step, steps).reshape(-1, size).sum(axis=0)
        return sums, log_weights


@dataclass(kw_only=True, eq=False)
class _ChainSampler(_Sampler):
    def weighted(self, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        own, other = self.problem.process, self.proposal
        assert isinstance(own, MarkovAdditive) and isinstance(other, MarkovAdditive)
        states = rng.choice(len(other.which), size, p=np.exp(other.log_initial))
        sums, log_weights = np.zeros((size, own.dim)), own.log_initial[states] - other.log_initial[states]
        kinds = own.which * len(other.laws) + other.which
        for _ in range(self.problem.n):
            checkpoint()
            following, steps = other.advance(rng, states)
            moves, states = (states, following), following
            sums += steps
            log_weights += own.log_transition[moves] - other.log_transition[moves]
            drawn = kinds[moves]
            for kind in np.unique(kinds):
                i, j = divmod(kind, len(other.laws))
                log_weights[drawn == kind] += log_ratio(own.laws[i], other.laws[j], steps[drawn == kind])
        return sums, np.where(np.isnan(log_weights), -np.inf, log_weights)
