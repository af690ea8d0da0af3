"""Importance sampling of a walk from the user's own steps."""

from dataclasses import dataclass

import numpy as np

from raresim_cli.estimators.contract import Budget, Sampler
from raresim_cli.estimators.walks.method import WalkMethod
from raresim_cli.estimators.walks.sampling.guard import too_low, verdict_warnings
from raresim_cli.estimators.walks.sampling.marginals import has_several_causes
from raresim_cli.estimators.walks.sampling.routes import Route, route_walks
from raresim_cli.estimators.walks.sampling.stride_laws import ProposedMove, ProposedStride, log_density_ratio
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.law import Law
from raresim_cli.model.processes.division import divides, over_time
from raresim_cli.model.processes.markov import MarkovAdditive
from raresim_cli.model.processes.process import Distribution, as_process
from raresim_cli.theory.paths.certainty import line_of
from raresim_cli.theory.paths.likely import heavy_side
from raresim_cli.theory.paths.proposed_steps import judge_proposal
from raresim_cli.theory.verdict import Verdict

_PILOT = 4096
"""Tuning: the true steps that are drawn, from a fixed stream, to see that the proposal can give them."""
_NARROW = (
    "its distribution must be able to produce every value that a step can, atoms included, or the estimate is biased; "
    "widen it"
)


@dataclass(frozen=True)
class BoundaryProposal(WalkMethod):
    """Steps from `distribution` until the walk stops, weighed by the product of their likelihood ratios.

    Dieker and Mandjes, "Efficient simulation of random walks exceeding a nonlinear boundary", Lemma 1.
    """

    name = "proposal"
    needs = ()
    distribution: Distribution

    def own_refusal(self, branch: BoundaryProblem) -> str | None:
        true, proposal = branch.process, as_process(self.distribution)
        if proposal.dim != 1:
            return f"its distribution has dimension {proposal.dim}, but the steps have dimension 1"
        if isinstance(true, MarkovAdditive) and isinstance(proposal, MarkovAdditive):
            if true.which.shape != proposal.which.shape:
                return "its markov law must have the same states as the steps', and reach them all"
            moves = true.log_transition > -np.inf
            if (proposal.transition[moves] == 0).any() or (proposal.initial[true.initial > 0] == 0).any():
                return "its markov law must be able to make every start and every move that the steps' can; widen it"
            pairs = [
                (true.laws[i], proposal.laws[j])
                for i, j in set(zip(true.which[moves], proposal.which[moves], strict=True))
            ]
        elif true.independent and proposal.independent:
            strides = [1.0] if branch.schedule.every_step else np.unique(branch.schedule.strides).tolist()
            if any(stride % 1 for stride in strides) and not divides(proposal.step):
                return "with fractional looks its distribution must divide, as the steps' does"
            # Tuning: a few strides show whether the two laws fit together.
            pairs = [(over_time(true.step, stride), over_time(proposal.step, stride)) for stride in strides[:8]]
        else:
            return "its distribution must be a markov law just if the steps' is, and no mixture drawn once a path"
        if branch.endless and not self._ends(branch):
            return "its walk does not drift toward the boundary, so with n: inf a path might never end: give a finite n"
        return next(filter(None, (_pair_refusal(*pair) for pair in pairs)), None)

    def _ends(self, branch: BoundaryProblem) -> bool:
        proposal = as_process(self.distribution)
        return proposal.has_transform and any(
            side.sign * proposal.limit.mean[0] > line_of(side)[1] for side in branch.sides
        )

    def build(self, branch: BoundaryProblem, budget: Budget) -> Sampler:
        true, proposal = branch.process, as_process(self.distribution)
        if isinstance(true, MarkovAdditive) and isinstance(proposal, MarkovAdditive):
            route = Route([ProposedMove(true, proposal)], log_initial=proposal.log_initial)
        else:
            strides = [1.0] if branch.schedule.every_step else branch.schedule.strides.tolist()
            laws = {
                own: ProposedStride(over_time(true.step, own), over_time(proposal.step, own)) for own in set(strides)
            }
            route = Route([laws[stride] for stride in strides])
        length = self._length(branch) if branch.endless else branch.schedule.count
        sampler = route_walks(self.name, branch, [route], np.ones(1), 4 * length)  # Tuning: densities cost 3 draws
        try:
            verdict = self.judge(branch, [2])[0]
        except NumericalFailure as failure:
            verdict = Verdict(2, "undetermined", f"{str(failure).capitalize()}.")
        sampler.warnings = verdict_warnings(branch, self.name, verdict)
        if not sampler.warnings and not heavy_side(branch) and has_several_causes(branch):
            sampler.warnings = too_low("A rare large step or a rare state gives ways to cross that it may never draw.")
        return sampler

    def _length(self, branch: BoundaryProblem) -> float:
        mean = float(as_process(self.distribution).limit.mean[0])
        speeds = [(line_of(side)[0], side.sign * mean - line_of(side)[1]) for side in branch.sides]
        return 1 + min(abs(level) / speed for level, speed in speeds if speed > 0)

    def verdict(self, branch: BoundaryProblem, nu: float) -> Verdict:
        return judge_proposal(branch, as_process(self.distribution), nu)


def _pair_refusal(true: Law, proposal: Law) -> str | None:
    if not (true.has_density and proposal.has_density):
        return "the likelihood ratio needs both laws' densities in closed form, over each time between looks"
    slack = 1e-12 * np.nan_to_num(np.abs(proposal.support), posinf=0.0)  # Margin: over the rounding of an end
    if proposal.support[0] > true.support[0] + slack[0] or proposal.support[1] < true.support[1] - slack[1]:
        return _NARROW
    steps = true.sample(np.random.Generator(np.random.SFC64(0)), _PILOT)[:, 0]
    return _NARROW if (log_density_ratio(proposal, true, steps) == -np.inf).any() else None
