"""Plain Monte Carlo for boundaries."""

from dataclasses import dataclass

import numpy as np

from raresim_cli.estimators.contract import Budget, Sampler
from raresim_cli.estimators.walks.method import WalkMethod
from raresim_cli.estimators.walks.sampling.factor_walks import factor_walks
from raresim_cli.estimators.walks.sampling.route_choice import twisted_route, typical_length
from raresim_cli.estimators.walks.sampling.routes import route_walks
from raresim_cli.estimators.walks.sampling.twisted_walks import one_twist
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.processes.common_factors import has_factors
from raresim_cli.theory.paths.certainty import certainty
from raresim_cli.theory.paths.profile import limit_profile
from raresim_cli.theory.paths.verdicts import judge_naive
from raresim_cli.theory.verdict import Verdict


@dataclass(frozen=True)
class BoundaryNaive(WalkMethod):
    """The share of untwisted walks that cross."""

    name = "naive"
    needs = ()

    def own_refusal(self, branch: BoundaryProblem) -> str | None:
        if branch.endless and certainty(branch) is None:
            return "with n: inf, a walk that escapes ruin would never end: give a finite n"
        return None

    def build(self, branch: BoundaryProblem, budget: Budget) -> Sampler:
        if has_factors(branch.process):
            return factor_walks(self.name, branch)
        if branch.is_plain:
            return one_twist(self.name, branch, 0.0)
        sampler = route_walks(self.name, branch, [twisted_route(branch, 0.0)], np.ones(1), typical_length(branch))
        sampler.binomial = branch.quantities[0] != "stopping_time"
        return sampler

    def log_guess(self, branch: BoundaryProblem) -> float:
        return 0.0

    def verdict(self, branch: BoundaryProblem, nu: float) -> Verdict:
        return judge_naive(limit_profile(branch), nu)
