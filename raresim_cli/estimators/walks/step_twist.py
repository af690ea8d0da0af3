"""Twisting until the crossing."""

from dataclasses import dataclass, replace

from raresim_cli.estimators.contract import Budget, Sampler
from raresim_cli.estimators.walks.method import WalkMethod
from raresim_cli.estimators.walks.sampling.guard import guard
from raresim_cli.estimators.walks.sampling.twisted_walks import one_twist, siegmund_walks
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.theory.paths.profile import limit_profile, working_profile
from raresim_cli.theory.paths.ruin import ruins
from raresim_cli.theory.paths.verdicts import judge_siegmund, judge_twist
from raresim_cli.theory.verdict import Verdict


@dataclass(frozen=True)
class StepTwist(WalkMethod):
    """Sadowsky, "On Monte Carlo estimation of large deviations probabilities", (16); without end, Siegmund's twist."""

    name = "step-twist"
    twists = True

    def build(self, branch: BoundaryProblem, budget: Budget) -> Sampler:
        sampler: Sampler
        if branch.endless:
            theta = ruins(branch)[0].twist
            sampler = siegmund_walks(self.name, branch, ruins(branch)[:1])
        else:
            _, theta = working_profile(branch).aim
            sampler = one_twist(self.name, branch, theta)
        warnings = guard(branch, self.name, theta, self.verdict(branch, 2))
        return replace(sampler, warnings=warnings, details={"twist": theta})

    def verdict(self, branch: BoundaryProblem, nu: float) -> Verdict:
        if branch.endless:
            return judge_siegmund(ruins(branch), nu, every_side=False)
        return judge_twist(limit_profile(branch), "step-twist", nu)
