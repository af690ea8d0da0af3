"""Plain Monte Carlo for boundaries."""

from dataclasses import dataclass

from raresim_cli.estimators.contract import Budget, Sampler
from raresim_cli.estimators.walks.method import WalkMethod
from raresim_cli.estimators.walks.sampling.twisted_walks import one_twist
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.theory.paths.profile import limit_profile
from raresim_cli.theory.paths.verdicts import judge_naive
from raresim_cli.theory.verdict import Verdict


@dataclass(frozen=True)
class BoundaryNaive(WalkMethod):
    """The share of untwisted walks that cross."""

    name = "naive"
    needs = ()

    def own_refusal(self, branch: BoundaryProblem) -> str | None:
        return "with n: inf, a walk that escapes ruin would never end: give a finite n" if branch.endless else None

    def build(self, branch: BoundaryProblem, budget: Budget) -> Sampler:
        return one_twist(self.name, branch, 0.0)

    def log_guess(self, branch: BoundaryProblem) -> float:
        return 0.0

    def verdict(self, branch: BoundaryProblem, nu: float) -> Verdict:
        return judge_naive(limit_profile(branch), nu)
