"""Twisting until the crossing."""

from dataclasses import dataclass, replace

import numpy as np

from raresim_cli.estimators.contract import Budget, Sampler
from raresim_cli.estimators.walks.one_twist import OneTwist
from raresim_cli.estimators.walks.sampling.route_choice import twisted_route, typical_length
from raresim_cli.estimators.walks.sampling.routes import route_walks
from raresim_cli.estimators.walks.sampling.twisted_walks import one_twist, siegmund_walks
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.theory.paths.certainty import line_of
from raresim_cli.theory.paths.costs import drift
from raresim_cli.theory.paths.profile import limit_profile, working_profile
from raresim_cli.theory.paths.proposed_steps import judge_endless_twist
from raresim_cli.theory.paths.ruin import Ruin, ruins
from raresim_cli.theory.paths.verdicts import judge_siegmund, judge_twist
from raresim_cli.theory.verdict import Verdict


@dataclass(frozen=True)
class StepTwist(OneTwist):
    """Sadowsky, "On Monte Carlo estimation of large deviations probabilities", (16); without end, Siegmund's twist."""

    name = "step-twist"

    def own_refusal(self, branch: BoundaryProblem) -> str | None:
        if reason := super().own_refusal(branch):
            return reason
        if branch.endless and self.twist is not None and not any(self._closes_on(branch)):
            return (
                f"under the twist {self.twist:g} the walk does not drift toward the boundary, so with n: inf a path "
                "might never end: give a stronger twist, or a finite n"
            )
        return None

    def _closes_on(self, branch: BoundaryProblem) -> list[bool]:
        mean = float(drift(branch.limit, self.twist or 0.0))
        return [side.sign * mean > line_of(side)[1] for side in branch.sides]

    def _ruin(self, branch: BoundaryProblem) -> Ruin:
        """Siegmund's twist, or the user's in its place."""
        if self.twist is None:
            return ruins(branch)[0]
        side = branch.sides[self._closes_on(branch).index(True)]
        speed = side.sign * float(drift(branch.limit, self.twist)) - line_of(side)[1]
        return replace(ruins(branch)[0], side=side, twist=self.twist, speed=speed)

    def build(self, branch: BoundaryProblem, budget: Budget) -> Sampler:
        sampler: Sampler
        if branch.endless:
            theta = self._ruin(branch).twist
        else:
            theta = working_profile(branch).aim[1] if self.twist is None else self.twist
        if not branch.is_plain:
            sampler = route_walks(self.name, branch, [twisted_route(branch, theta)], np.ones(1), typical_length(branch))
        elif branch.endless:
            sampler = siegmund_walks(self.name, branch, (self._ruin(branch),))
        else:
            sampler = one_twist(self.name, branch, theta)
        return self.guarded(sampler, branch, theta)

    def verdict(self, branch: BoundaryProblem, nu: float) -> Verdict:
        if not branch.endless:
            return judge_twist(limit_profile(branch), "step-twist", nu, self.twist)
        verdict = judge_siegmund(ruins(branch), nu, every_side=False)
        return verdict if self.twist is None else judge_endless_twist(verdict, ruins(branch)[0], self.twist)
