"""The most likely crossings of a problem, as result columns and as paths to draw."""

from typing import Any

import numpy as np

from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.theory.paths.certainty import can_reach, certainty, line_of
from raresim_cli.theory.paths.profile import Profile, working_profile
from raresim_cli.theory.paths.ruin import ruins


def heavy_side(problem: BoundaryProblem) -> str | None:
    """The name of a side in reach toward which the steps cannot be twisted. For a problem with one branch."""
    heavy = (side for side in problem.sides if problem.limit.twist_limit(np.array([float(side.sign)])) == 0)
    return next((side.name for side in heavy if can_reach(side)), None)


def profile_columns(profile: Profile) -> dict[str, Any]:
    twists = [twist if np.isfinite(twist) else None for twist in profile.twists]
    return {
        "most_likely_points": [crossing.time for crossing in profile.most_likely],
        "twist": twists[0] if len(twists) == 1 else twists,
        "rate": profile.rate,
    }


def likely_columns(problem: BoundaryProblem) -> dict[str, Any]:
    """Times t, twists and the rate per step; without end, the step, Siegmund's twist and the whole rate."""
    branch = leading_branch(problem)
    if branch is None:
        return {}
    if not problem.endless:
        return profile_columns(working_profile(branch))
    ruin = ruins(branch)[0]
    return {
        "most_likely_points": [ruin.time],
        "twist": ruin.twist,
        "rate": max(ruin.rate, 0.0),
        "lundberg_exponent": abs(ruin.twist),
    }


def most_likely_paths(problem: BoundaryProblem) -> list[tuple[Array, Array]]:
    """The ends of each straight most likely path: steps k, and values in units of the statistic."""
    branch = leading_branch(problem)
    if branch is None:
        return []
    if problem.endless:
        ruin = ruins(branch)[0]
        intercept, slope = line_of(ruin.side)
        ends = [(ruin.time, ruin.side.sign * (intercept + slope * ruin.time))]
    else:
        ends = [(end.time * problem.n, end.value * problem.n) for end in working_profile(branch).most_likely]
    return [(np.array([0.0, step]), np.array([0.0, value / problem.scale])) for step, value in ends]


def leading_branch(problem: BoundaryProblem) -> BoundaryProblem | None:
    """The branch of least rate; None where no large deviation describes the crossing."""
    branches = [branch for _, branch in problem.branches if certainty(branch) is None]
    if problem.floor is not None or not problem.process.has_transform or any(map(heavy_side, branches)):
        return None
    try:
        branches = [branch for branch in branches if not problem.endless or ruins(branch)]
        rates = [ruins(branch)[0].rate if problem.endless else working_profile(branch).rate for branch in branches]
    except NumericalFailure:
        return None
    return branches[int(np.argmin(rates))] if np.min(rates, initial=np.inf) < np.inf else None
