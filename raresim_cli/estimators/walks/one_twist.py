"""What the two methods with one twist have in common."""

import math
from dataclasses import dataclass, field, replace

from raresim_cli.estimators.contract import Sampler
from raresim_cli.estimators.walks.method import WalkMethod
from raresim_cli.estimators.walks.sampling.guard import guard
from raresim_cli.estimators.walks.sampling.marginals import has_several_causes
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.theory.paths.certainty import certainty
from raresim_cli.theory.paths.costs import cgf

FREE_WALK_ONLY = "it aims at the crossing of a free walk, and takes no floor"


@dataclass(frozen=True)
class OneTwist(WalkMethod):
    is_twisting = True
    twist: float | None = field(
        default=None, metadata={"description": "The twist of each step. That of the most likely crossing by default."}
    )

    def own_refusal(self, branch: BoundaryProblem) -> str | None:
        if branch.floor is not None:
            return FREE_WALK_ONLY
        if branch.endless and certainty(branch) is not None:
            return "crossing is certain, so there is no rare crossing for one twist to aim at"
        if self.twist is not None and not math.isfinite(cgf(branch.limit, self.twist)):
            low, high = branch.limit.domain
            return (
                f"the moment generating function is infinite at {self.twist:g}: give a twist from {low:g} to {high:g}"
            )
        return None

    def guarded(self, sampler: Sampler, branch: BoundaryProblem, theta: float) -> Sampler:
        warnings = guard(branch, self.name, theta, self.verdict(branch, 2), has_several_causes(branch))
        return replace(sampler, warnings=warnings, details={"twist": theta})
