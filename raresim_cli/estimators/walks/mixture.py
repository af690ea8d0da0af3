"""Twists mixed over crossing times."""

import contextlib
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from raresim_cli.estimators.contract import Budget, Need, Sampler
from raresim_cli.estimators.walks.method import WalkMethod, endless_refusal, no_twist
from raresim_cli.estimators.walks.sampling.guard import MIXED, shunned_states
from raresim_cli.estimators.walks.sampling.large_parts import routes_by_large_parts
from raresim_cli.estimators.walks.sampling.marginals import has_several_causes, rows_have_gaps
from raresim_cli.estimators.walks.sampling.rare_moves import routes_by_rare_moves
from raresim_cli.estimators.walks.sampling.route_choice import (
    routes_to_rows,
    routes_without_end,
    twisted_route,
    typical_length,
)
from raresim_cli.estimators.walks.sampling.routes import route_walks
from raresim_cli.estimators.walks.sampling.run_length import RunLength
from raresim_cli.estimators.walks.sampling.twisted_walks import Twist, TwistedWalks, siegmund_walks, twisted_walks
from raresim_cli.estimators.walks.sampling.walker import Steps
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.caveats import Caveat, Use
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.transform import Cgf
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.logs import log_sum_exp
from raresim_cli.model.processes.markov import is_reducible
from raresim_cli.model.processes.process import Process
from raresim_cli.theory.paths.certainty import certainty
from raresim_cli.theory.paths.horizons import LONGEST_HORIZON, horizon
from raresim_cli.theory.paths.likely import heavy_side
from raresim_cli.theory.paths.looks import Group, cover, looks_of, steps_looked_at, steps_of
from raresim_cli.theory.paths.profile import limit_profile, working_profile
from raresim_cli.theory.paths.ruin import ruins
from raresim_cli.theory.paths.verdicts import failed_assumption, judge_cover, judge_siegmund
from raresim_cli.theory.saddle import unit_twist
from raresim_cli.theory.verdict import Verdict

_FEW_TWISTS, _MOST_TWISTS = 256, 2048
"""Tuning: each twist costs a likelihood ratio for every path, and saves variance by lowering the slack."""
LONGEST_WALK = 20_000
"""Tuning: routes by cause take every step in turn, so a longer walk would be too slow."""
_LADDER_SHARE = 0.25
"""Tuning: the paths given to a chain's spare twists."""
_SPARE_SHARE = 0.04
"""Tuning: the paths shared evenly among the groups, in case a rough tail is far too low."""


@dataclass(frozen=True)
class BoundaryMixture(WalkMethod):
    """The convex combination of Sadowsky and Bucklew, "Large deviations theory techniques in Monte Carlo simulation".

    Twists are added, most likely look first, until every crossing that matters has a bounded likelihood ratio. Where
    no twist can serve, as with a heavy tail or a rare large step, paths are also told apart by their largest step.
    """

    name = "mixture"
    needs = (Need.TRANSFORM,)
    is_twisting = True

    def own_refusal(self, branch: BoundaryProblem) -> str | None:
        side = heavy_side(branch)
        if side and not (_can_tell_causes(branch) and branch.process.independent):
            return no_twist(side)
        return endless_refusal(branch, needs_ruins=True)

    def build(self, branch: BoundaryProblem, budget: Budget) -> Sampler:
        sampler: Sampler
        if branch.endless:
            sampler = self._without_end(branch)
            sampler.warnings += [_hidden_cause(branch)] if has_several_causes(branch) else []
            return sampler
        is_twistable = not (heavy_side(branch) or is_reducible(branch.process))
        has_causes, is_told = not is_twistable or has_several_causes(branch), False
        if branch.is_plain and not (has_causes and _can_tell_causes(branch)):
            sampler = self.covering_walks(branch)
        else:
            walk = _step_by_step(branch) if has_causes and _can_tell_causes(branch) else branch
            routes = [twisted_route(walk, 0.0), *(routes_to_rows(walk) if is_twistable else [])]
            if has_causes and _can_tell_causes(branch):
                with contextlib.suppress(NumericalFailure):
                    by_cause = routes_by_large_parts if branch.process.independent else routes_by_rare_moves
                    routes, is_told = by_cause(walk, routes), True
            sampler = route_walks(self.name, walk, routes, np.ones(len(routes)), typical_length(walk))
            sampler = sampler.tuned() if is_told else sampler
            if rows_have_gaps(branch, by_look=not is_told):  # the routes by cause aim at the likeliest crossing
                has_causes, is_told = True, False
            is_told |= len(routes) == 1  # plain sampling hides nothing from its own error bar
        if has_causes and not is_told:
            sampler.warnings.append(_hidden_cause(branch))
        return sampler

    def _without_end(self, branch: BoundaryProblem) -> Sampler:
        if branch.floor is not None and branch.process.independent:
            cycles = [self._without_end(cycle) for cycle in branch.cycles()]
            cost, size = sum(cycle.cost for cycle in cycles), min(cycle.block_size for cycle in cycles)
            return RunLength(algorithm=self.name, rows=branch.rows, cycles=cycles, cost=cost, block_size=size)
        sampler: Sampler
        if not branch.is_plain:
            routes = routes_without_end(branch, certainty(branch) is not None)
            sampler = route_walks(self.name, branch, routes, np.ones(len(routes)), typical_length(branch))
        elif _siegmund_suffices(branch):
            sampler = siegmund_walks(self.name, branch, ruins(branch))
            sampler.warnings += shunned_states(branch.process, self.name, ruins(branch)[0].twist)
        else:
            sampler = self.covering_walks(branch)
        return sampler

    def covering_walks(self, branch: BoundaryProblem) -> TwistedWalks:
        """For the plain question, with a light tail."""
        if _siegmund_suffices(branch):
            return siegmund_walks(self.name, branch, ruins(branch))
        groups, _ = _covering(branch)
        if any(side.dips is not None for side in branch.sides):
            looked = steps_looked_at(branch)
        else:
            looked = steps_of(groups) if branch.process.independent else looks_of(branch).step.max(keepdims=True)
        twists = [_twist(branch.process, group, int(looked[-1])) for group in groups]
        shares = group_shares(branch.limit, groups)
        if ladder := [Twist(Steps.of(branch.process, theta), int(looked[-1])) for theta in _ladder(branch)]:
            spare = np.full(len(ladder), _LADDER_SHARE / len(ladder))
            twists, shares = twists + ladder, np.append((1 - _LADDER_SHARE) * shares, spare)
        sampler = twisted_walks(self.name, branch, twists, shares, looked)
        if not ladder:
            sampler.warnings += shunned_states(branch.process, self.name, groups[0].twist)
        if branch.process.independent and not branch.endless and (reason := failed_assumption(working_profile(branch))):
            sampler.warnings.append(Caveat(f"mixture cannot be vouched for on this boundary. {reason}"))
        return sampler

    def verdict(self, branch: BoundaryProblem, nu: float) -> Verdict:
        if branch.endless:
            return judge_siegmund(ruins(branch), nu, every_side=True)
        groups, slack = _covering(branch)
        return judge_cover(limit_profile(branch), [group.twist for group in groups], slack, nu)


def _hidden_cause(problem: BoundaryProblem) -> Caveat:
    cause = "a rare large step or a rare state gives several ways to cross, and the samples may miss one of them"
    shorter = [] if _can_tell_causes(problem) else [f"give a whole n of at most {LONGEST_WALK:,}"]
    return Caveat(cause, Use("recursion"), *shorter)


def _can_tell_causes(problem: BoundaryProblem) -> bool:
    is_whole = problem.looks is None or not (problem.looks % 1).any()
    return is_whole and problem.n <= LONGEST_WALK


def _step_by_step(problem: BoundaryProblem) -> BoundaryProblem:
    return problem if problem.schedule.every_step else replace(problem, every_step=True)


def _siegmund_suffices(problem: BoundaryProblem) -> bool:
    """It does unless ruin comes by a few steps that overshoot, which makes Lundberg's bound loose by over e."""
    if not problem.endless:
        return False
    return horizon(problem) > LONGEST_HORIZON or looks_of(problem).least_rate <= ruins(problem)[0].rate + 1


@lru_cache(maxsize=4)
def _covering(problem: BoundaryProblem) -> tuple[list[Group], float]:
    """The groups of looks, and the least slack with which few enough of them cover the boundary."""
    slack, most = 1.0, _FEW_TWISTS
    while (groups := cover(problem.limit, looks_of(problem), slack, most)) is None:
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
        weakest = max(unit / 8, theta / 4096)  # Tuning: at most 12 rungs, down to a twist that hardly shows
        while theta > weakest:
            rungs.append(side.sign * theta)
            theta /= 2
    return rungs


def group_shares(law: Cgf, groups: list[Group]) -> Array:
    """A group's chance of a first crossing lies between the largest of its marginal tails and their sum."""
    tails = [group.log_tails(law) for group in groups]
    bounds = np.array([[tail.max() for tail in tails], [log_sum_exp(tail) for tail in tails]])
    shares = np.exp(bounds - log_sum_exp(bounds)[:, None]).sum(axis=0) + _SPARE_SHARE / len(groups)
    return shares / shares.sum()
