"""Twists mixed over crossing times."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from raresim_cli.estimators.contract import Budget
from raresim_cli.estimators.walks.method import WalkMethod
from raresim_cli.estimators.walks.sampling.guard import MIXED, chain_doubts
from raresim_cli.estimators.walks.sampling.twisted_walks import Twist, TwistedWalks, siegmund_walks, twisted_walks
from raresim_cli.estimators.walks.sampling.walker import Steps
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.laws.transform import Cgf
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.logs import log_sum_exp
from raresim_cli.model.processes.process import Process
from raresim_cli.theory.paths.looks import LONGEST_HORIZON, Group, cover, horizon, looks_of, steps_looked_at, steps_of
from raresim_cli.theory.paths.profile import limit_profile, working_profile
from raresim_cli.theory.paths.ruin import ruins
from raresim_cli.theory.paths.verdicts import failed_assumption, judge_cover, judge_siegmund
from raresim_cli.theory.saddle import unit_twist
from raresim_cli.theory.verdict import Verdict

_FEW_TWISTS, _MOST_TWISTS = 256, 2048


@dataclass(frozen=True)
class BoundaryMixture(WalkMethod):
    """The convex combination of Sadowsky and Bucklew, "Large deviations theory techniques in Monte Carlo simulation".

    Twists are added, most likely look first, until every crossing that matters has a bounded likelihood ratio.
    """

    name = "mixture"
    twists = True

    def build(self, branch: BoundaryProblem, budget: Budget) -> TwistedWalks:
        if _siegmund_suffices(branch):
            sampler = siegmund_walks(self.name, branch, ruins(branch))
            sampler.warnings += chain_doubts(branch.process, self.name, ruins(branch)[0].twist)
            return sampler
        groups, _ = _covering(branch)
        if any(side.dips is not None for side in branch.sides):
            looked = steps_looked_at(branch)
        else:
            looked = steps_of(groups) if branch.process.independent else looks_of(branch).step.max(keepdims=True)
        twists = [_twist(branch.process, group, int(looked[-1])) for group in groups]
        shares = _shares(branch.limit, groups)
        if ladder := [Twist(Steps.of(branch.process, theta), int(looked[-1])) for theta in _ladder(branch)]:
            twists, shares = twists + ladder, np.append(0.75 * shares, np.full(len(ladder), 0.25 / len(ladder)))
        sampler = twisted_walks(self.name, branch, twists, shares, looked)
        if not ladder:
            sampler.warnings += chain_doubts(branch.process, self.name, groups[0].twist)
        if branch.process.independent and not branch.endless and (reason := failed_assumption(working_profile(branch))):
            sampler.warnings.append(f"mixture cannot be vouched for on this boundary. {reason}")
        return sampler

    def verdict(self, branch: BoundaryProblem, nu: float) -> Verdict:
        if branch.endless:
            return judge_siegmund(ruins(branch), nu, every_side=True)
        groups, slack = _covering(branch)
        return judge_cover(limit_profile(branch), [group.twist for group in groups], slack, nu)


def _siegmund_suffices(problem: BoundaryProblem) -> bool:
    """It does unless ruin comes by a few steps that overshoot, which makes Lundberg's bound loose."""
    if not problem.endless:
        return False
    return horizon(problem) > LONGEST_HORIZON or looks_of(problem).least_rate <= ruins(problem)[0].rate + 1


@lru_cache(maxsize=4)
def _covering(problem: BoundaryProblem) -> tuple[list[Group], float]:
    """The groups of looks, and the least slack with which few enough of them cover the boundary."""
    slack, most = 1.0, _FEW_TWISTS
    while (groups := cover(problem.limit, looks_of(problem), slack, most, by_own_rate=True)) is None:
        slack *= 2
        # More slack than this costs more in variance than more twists do in time, unless each is a pass over a chain.
        most = _MOST_TWISTS if slack >= 4 and problem.process.independent else _FEW_TWISTS
    return groups, slack


def _twist(process: Process, group: Group, last: int) -> Twist:
    steps, fraction = Steps.of(process, group.twist), float(group.looks.fraction[0])
    if fraction == 1 or group.twist == 0 or not process.independent:
        return Twist(steps, last)
    return Twist(steps, int(group.looks.step[0]), Steps.of(process, fraction * group.twist))


def _ladder(problem: BoundaryProblem) -> list[float]:
    """Spare twists for a chain, whose first and last states can matter more than its limiting rate says.

    They halve from the strongest that an early look asks for, down to none. Each costs a pass over the steps.
    """
    if problem.process.independent:
        return []
    looks, rungs = looks_of(problem), [0.0]
    if looks.step[np.argmin(looks.rate)] > MIXED or not looks.twist.any():
        return []
    for side in problem.sides:
        theta = float(np.max(side.sign * looks.twist[looks.step <= MIXED], initial=0))
        unit = min(unit_twist(problem.limit, np.array([float(side.sign)])), 1 / problem.limit.resolution(np.zeros(1)))
        weakest = max(unit / 8, theta / 4096)
        while theta > weakest:
            rungs.append(side.sign * theta)
            theta /= 2
    return rungs


def _shares(law: Cgf, groups: list[Group]) -> Array:
    """A group's chance of a first crossing lies between the largest of its marginal tails and their sum."""
    tails = [group.log_tails(law) for group in groups]
    bounds = np.array([[tail.max() for tail in tails], [log_sum_exp(tail) for tail in tails]])
    shares = np.exp(bounds - log_sum_exp(bounds)[:, None]).sum(axis=0) + 0.04 / len(groups)
    return shares / shares.sum()
