"""Twisting up to a fixed time."""

import math
from dataclasses import dataclass

import numpy as np

from raresim_cli.estimators.contract import Block, Budget, Sampler
from raresim_cli.estimators.walks.one_twist import OneTwist
from raresim_cli.estimators.walks.sampling.walker import Paths, Steps, walk, workload
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.theory.paths.looks import steps_looked_at
from raresim_cli.theory.paths.profile import limit_profile, working_profile
from raresim_cli.theory.paths.verdicts import judge_twist
from raresim_cli.theory.verdict import Verdict


@dataclass(kw_only=True, eq=False)
class _Legs(Sampler):
    """The likelihood ratio is that of the whole twisted leg, even for a path that crosses within it."""

    problem: BoundaryProblem
    legs: list[tuple[Steps, range]]

    def draw(self, rng: np.random.Generator, size: int) -> Block:
        first = self.legs[0][0]
        paths = Paths.start(first.start(rng, size))
        log_ratio = np.zeros(size) + first.log_start_ratio(paths.state)
        for steps, span in self.legs:
            position, state = paths.position.copy(), paths.state.copy()
            walk(rng, steps, self.problem.sides, paths, span, stop=steps.theta == 0)
            if steps.theta:
                log_ratio += steps.log_ratio(len(span), paths.position - position, state, paths.state)
        return Block.from_logs(np.where(paths.crossed_at > 0, -log_ratio, -np.inf))


@dataclass(frozen=True)
class PathTwist(OneTwist):
    """Dieker and Mandjes, "Efficient simulation of random walks exceeding a nonlinear boundary", Section 3.

    Steps up to n tau have the twist alpha, step floor(n tau) + 1 a fraction of it, and the rest none.
    """

    name = "path-twist"

    def own_refusal(self, branch: BoundaryProblem) -> str | None:
        if branch.endless:
            return "with n: inf there is no fixed time at which to end the twist"
        if branch.floor is None and not branch.is_plain:
            return "it gives only the probability, for a walk of n steps: it takes no looks and no other quantities"
        return super().own_refusal(branch)

    def build(self, branch: BoundaryProblem, budget: Budget) -> Sampler:
        aim, theta = working_profile(branch).aim
        theta = theta if self.twist is None else self.twist
        fraction, whole = math.modf(round(aim.time * branch.n, 9))  # Margin: a time is located to 1e-9
        turn, end = int(whole), int(whole) + (fraction > 0)
        last = int(steps_looked_at(branch)[-1])
        twists = [(theta, range(turn)), (fraction * theta, range(turn, end)), (0.0, range(end, last))]
        sampler = _Legs(
            algorithm=self.name,
            problem=branch,
            legs=[(Steps.of(branch.process, twist), span) for twist, span in twists if span],
            binomial=theta == 0,
            **workload(branch.process, last),
        )
        return self.guarded(sampler, branch, theta)

    def verdict(self, branch: BoundaryProblem, nu: float) -> Verdict:
        return judge_twist(limit_profile(branch), "path-twist", nu, self.twist)
