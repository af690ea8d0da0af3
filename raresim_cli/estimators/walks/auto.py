"""The choice that `auto` makes for a boundary."""

from dataclasses import dataclass, replace

from raresim_cli.estimators.contract import Answer, Budget, Sampler
from raresim_cli.estimators.walks.mixture import BoundaryMixture
from raresim_cli.estimators.walks.recursion import Recursion
from raresim_cli.estimators.walks.sampling.walker import SHORTEST_LEAP, leaps_pay
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.theory.verdict import Verdict

_DEFAULT_PRECISION = 0.01
_SAMPLING_WORK = 4e9
"""Roughly in nanoseconds: a long walk that can take strides is sampled to the default precision within this."""


@dataclass(frozen=True)
class _ThriftyRecursion(Recursion):
    """Gives up where sampling would be quicker."""

    def most_work(self, branch: BoundaryProblem, budget: Budget) -> float:
        most = super().most_work(branch, budget)
        if not leaps_pay(branch.process, SHORTEST_LEAP):
            return most
        precision = min(max(budget.precision or _DEFAULT_PRECISION, 1e-4), _DEFAULT_PRECISION)
        return min(most, _SAMPLING_WORK * (_DEFAULT_PRECISION / precision) ** 2)


@dataclass(frozen=True)
class BoundaryAuto(BoundaryMixture):
    """`recursion` where it earns the precision asked for, and otherwise `mixture`."""

    name = "auto"
    twists = False

    def prepare(self, problem: BoundaryProblem, budget: Budget) -> Answer | Sampler:
        answer, reason = None, Recursion().refusal(problem)
        if reason is None:
            try:
                answer = _ThriftyRecursion().prepare(problem, budget)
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
