"""The choice that `auto` makes for a boundary."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from statistics import median_low

from raresim_cli.estimators.attempts import Attempt, accepted_error, first_accepted, loosest_error
from raresim_cli.estimators.contract import DEFAULT_PRECISION, Answer, Budget, Sampler
from raresim_cli.estimators.walks.method import WalkMethod
from raresim_cli.estimators.walks.mixture import BoundaryMixture
from raresim_cli.estimators.walks.naive import BoundaryNaive
from raresim_cli.estimators.walks.recursion import Recursion
from raresim_cli.estimators.walks.sampling.walker import SHORTEST_STRIDE, strides_pay
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.theory.paths.likely import heavy_side
from raresim_cli.theory.verdict import Verdict

_SAMPLING_WORK = 4e9
"""Tuning: in rough nanoseconds, what a long walk that can take strides costs to sample to the default precision."""


@dataclass(frozen=True)
class _ThriftyRecursion(Recursion):
    """Gives up where sampling would be quicker."""

    def most_work(self, branch: BoundaryProblem, budget: Budget) -> float:
        most = super().most_work(branch, budget)
        if not (branch.is_plain and strides_pay(branch.process, SHORTEST_STRIDE)):
            return most
        return min(most, _SAMPLING_WORK * max(DEFAULT_PRECISION / accepted_error(budget), 1.0) ** 2)


@dataclass(frozen=True)
class BoundaryAuto(BoundaryMixture):
    """A bound where one earns the precision asked for, and otherwise the best sampler that applies."""

    name = "auto"
    is_twisting = False

    def refusal(self, problem: BoundaryProblem) -> str | None:
        reasons = []
        for method in _methods(problem):
            if (reason := method.refusal(problem)) is None:
                return None
            reasons.append(reason)
        return ". And ".join(dict.fromkeys(reason.rstrip(".") for reason in reasons[:2]))

    def prepare(self, problem: BoundaryProblem, budget: Budget) -> Answer | Sampler:
        def attempt(method: WalkMethod) -> Attempt:
            def run() -> Answer | Sampler:
                if reason := method.refusal(problem):
                    raise NumericalFailure(reason)
                return method.prepare(problem, budget)

            return Attempt(method.name, run)

        return first_accepted(map(attempt, _methods(problem)), budget, _error_of)

    def verdict(self, branch: BoundaryProblem, nu: float) -> Verdict:
        verdict = super().verdict(branch, nu)
        choice = "auto uses the recursion, which is deterministic, where it can, and otherwise samples with mixture."
        return replace(verdict, reason=f"{choice} {verdict.reason}")


def _methods(problem: BoundaryProblem) -> Iterator[WalkMethod]:
    has_transform = problem.process.has_transform
    yield _ThriftyRecursion()
    if problem.endless and (not has_transform or any(heavy_side(branch) for _, branch in problem.branches)):
        from raresim_cli.estimators.walks.pollaczek import Pollaczek

        yield Pollaczek()
    if has_transform:
        yield BoundaryMixture()
    if not has_transform or BoundaryMixture().refusal(problem):
        yield BoundaryNaive()


def _error_of(answer: Answer) -> float:
    """A few loose rows among many looks are no reason to sample them all."""
    by_look = [estimate.relative_error for estimate in answer.estimates if estimate.columns]
    totals = replace(answer, estimates=[estimate for estimate in answer.estimates if not estimate.columns])
    return max(loosest_error(totals), median_low(by_look) if by_look else 0.0)
