"""What every method for boundaries does around its own estimator."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from raresim_cli.estimators.contract import Answer, Budget, Estimate, Method, Need, Sampler
from raresim_cli.estimators.refusals import unmet_need
from raresim_cli.estimators.walks.branches import added, branching, joint_verdict
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.caveats import as_caveat
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.theory.paths.certainty import certainty
from raresim_cli.theory.paths.likely import heavy_side, likely_columns
from raresim_cli.theory.paths.looks import looks_of
from raresim_cli.theory.paths.ruin import ruins
from raresim_cli.theory.verdict import Verdict


class WalkMethod(Method[BoundaryProblem, BoundaryProblem]):
    """Settles what is certain, takes a per-path mixture branch by branch, and adds the most likely crossing."""

    commands = ("boundary",)

    def own_refusal(self, branch: BoundaryProblem) -> str | None:
        """The method's own reason to refuse."""
        return None

    @abstractmethod
    def build(self, branch: BoundaryProblem, budget: Budget) -> Answer | Sampler:
        """The method's own set-up, for one branch whose crossing is neither certain nor impossible."""

    def verdict(self, branch: BoundaryProblem, nu: float) -> Verdict:
        """The method's own verdict, for such a branch with a light tail."""
        return super().judge(branch, [nu])[0]

    def log_guess(self, branch: BoundaryProblem) -> float:
        """Roughly the log of a branch's probability, which sets its share of the paths."""
        if (settled := certainty(branch)) is not None:
            return 0.0 if settled.crosses else -np.inf
        return -looks_of(branch).least_rate

    def refusal(self, problem: BoundaryProblem) -> str | None:
        if not problem.is_plain:
            return "it takes no looks, floor or quantities"
        if reason := unmet_need(self.needs, problem.process):
            return reason
        for branch in _open_branches(problem):
            if Need.TWIST in self.needs and (side := heavy_side(branch)):
                limit = "high" if side == "upper" else "low"
                return (
                    f"the steps have a heavy tail toward the {side} boundary: their moment generating function is "
                    "infinite there, so no exponential twist exists. Add a limit, as in "
                    f"{{type: clipped, {limit}: LIMIT, of: {{...}}}}, or use naive with a finite n if crossing is "
                    "not too rare"
                )
            if reason := self.own_refusal(branch):
                return reason
            if branch.endless:
                try:
                    ruins(branch)
                except NumericalFailure as failure:
                    return str(failure)
        return None

    def prepare(self, problem: BoundaryProblem, budget: Budget) -> Answer | Sampler:
        parts = [_settled(branch) or self.build(branch, budget) for _, branch in problem.branches]
        prepared = parts[0] if len(parts) == 1 else self._joined(problem, parts)
        prepared.details = likely_columns(problem) | prepared.details
        if Need.TWIST in self.needs and (twists := np.ravel(prepared.details.get("twist", []))).size:
            prepared.notes += problem.process.cautions(twists[-1:])
        return prepared

    def _joined(self, problem: BoundaryProblem, parts: list[Answer | Sampler]) -> Answer | Sampler:
        log_weights = np.array([weight for weight, _ in problem.branches])
        answers = [part for part in parts if isinstance(part, Answer)]
        joined: Answer | Sampler
        if len(answers) == len(parts):
            joined = added(self.name, answers, log_weights)
        else:
            guesses = np.array([self.log_guess(branch) for _, branch in problem.branches])
            joined = branching(self.name, parts, log_weights, guesses)
        for number, part in enumerate(parts, 1):
            joined.warnings += [as_caveat(each).about(f"Component {number} of the mixture") for each in part.warnings]
            joined.notes += [f"Component {number} of the mixture: {text}" for text in part.notes]
        return joined

    def judge(self, problem: BoundaryProblem, orders: Sequence[float]) -> list[Verdict]:
        branches = _open_branches(problem)
        if not branches:
            reason = " ".join(["No sampling is needed.", *self.prepare(problem, Budget()).notes])
            return [Verdict(nu, "undetermined", reason) for nu in orders]
        if any(map(heavy_side, branches)):
            reason = "The steps have a heavy tail toward the boundary, so the probability has no exponential rate."
            return [Verdict(nu, "undetermined", reason) for nu in orders]
        return [joint_verdict([self.verdict(branch, nu) for branch in branches]) for nu in orders]


def _open_branches(problem: BoundaryProblem) -> list[BoundaryProblem]:
    return [branch for _, branch in problem.branches if certainty(branch) is None]


def _settled(branch: BoundaryProblem) -> Answer | None:
    settled = certainty(branch)
    if settled is None:
        return None
    estimate = Estimate.plain("probability", float(settled.crosses), 0.0, "exact")
    return Answer(algorithm="exact", estimates=[estimate], notes=[settled.reason])
