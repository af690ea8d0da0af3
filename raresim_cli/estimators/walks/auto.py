"""The choice that `auto` makes for a boundary."""

from dataclasses import dataclass, replace

from raresim_cli.estimators.base import Answer, Budget, Sampler
from raresim_cli.estimators.walks.mixture import BoundaryMixture
from raresim_cli.estimators.walks.recursion import Recursion
from raresim_cli.model.boundary import BoundaryProblem
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.theory.verdict import Verdict

_DEFAULT_PRECISION = 0.01


@dataclass(frozen=True)
class BoundaryAuto(BoundaryMixture):
    """`recursion` where it earns the precision asked for, and otherwise `mixture`."""

    name = "auto"
    twists = False

    def prepare(self, problem: BoundaryProblem, budget: Budget) -> Answer | Sampler:
        answer, reason = None, Recursion().refusal(problem)
        if reason is None:
            try:
                answer = Recursion().prepare(problem, budget)
            except NumericalFailure as failure:
                reason = str(failure)
        if isinstance(answer, Answer):
            error = answer.estimates[0].relative_error
            # Below 1e-4 sampling could do no better in any time that a user would wait.
            if error <= max(budget.precision or _DEFAULT_PRECISION, 1e-4):
                return answer
            reason = f"its error bound stayed at {error:.1g}"
        sampler = BoundaryMixture().prepare(problem, budget)
        sampler.notes.append(f"auto samples here, and does not use recursion: {reason}.")
        return sampler

    def verdict(self, branch: BoundaryProblem, nu: float) -> Verdict:
        verdict = super().verdict(branch, nu)
        choice = "auto uses the recursion, which is deterministic, where it can, and otherwise samples with mixture."
        return replace(verdict, reason=f"{choice} {verdict.reason}")
