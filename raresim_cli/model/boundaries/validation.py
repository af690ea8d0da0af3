"""The boundary problems that make no sense, each refused with its remedy."""

import math

import numpy as np

from raresim_cli.model.boundaries.crossing import MOST_STEPS, BoundaryProblem
from raresim_cli.model.boundaries.quantities import BY_LOOK
from raresim_cli.model.boundaries.shapes import PerStep
from raresim_cli.model.errors import ModelError
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.processes.common_factors import is_independent_given_factors
from raresim_cli.model.processes.division import divides
from raresim_cli.model.processes.markov import MarkovAdditive
from raresim_cli.model.processes.process import Independent

MOST_ROWS_BY_LOOK = 100_000
"""Tuning: a result is held in memory, at about a kilobyte a row."""


def validated(problem: BoundaryProblem) -> BoundaryProblem:
    """The problem itself, or a ModelError with the key to blame."""
    if problem.dim != 1:
        raise ModelError(
            f"a boundary needs scalar steps, and these have {problem.dim} coordinates: project them with `affine`",
            "distribution",
        )
    plain = (branch for _, branch in problem.process.branches() if not is_independent_given_factors(branch))
    if any(not isinstance(branch, Independent | MarkovAdditive) for branch in plain):
        raise ModelError(
            "a boundary takes one markov law at a time, with no common factors: "
            "write the chains as one, with a state for each pair",
            "distribution",
        )
    if problem.monitoring not in ("steps", "polygonal"):
        raise ModelError("monitoring must be `steps` or `polygonal`", "monitoring")
    if problem.upper is None and problem.lower is None:
        raise ModelError("give an `upper` boundary, a `lower` one, or both", "upper")
    if problem.looks is not None:
        _check_looks(problem, problem.looks)
    if problem.floor is not None and not math.isfinite(problem.floor):
        raise ModelError("a floor must be a finite number; leave it out for none", "floor")
    if problem.endless:
        _check_lines(problem)
    else:
        _check_steps(problem)
    if problem.floor is not None:
        _check_floor(problem, problem.floor * problem.scale)
    _check_quantities(problem)
    return problem


def _check_looks(problem: BoundaryProblem, looks: Array) -> None:
    if looks.ndim != 1 or not 1 <= len(looks) <= MOST_STEPS or not np.isfinite(looks).all():
        raise ModelError(f"looks must be a list of 1 to {MOST_STEPS:,} finite times", "looks")
    if (falls := np.diff(looks, prepend=0.0) <= 0).any():
        at = int(np.argmax(falls))
        before = f"look {at} is at {looks[at - 1]:g}" if at else "the walk starts at 0"
        raise ModelError(
            f"the looks must increase, but look {at + 1} is at {looks[at]:g} and {before}: "
            "give positive times in increasing order, each once",
            "looks",
        )
    if problem.monitoring == "polygonal":
        raise ModelError("with looks nothing is watched in between: remove `monitoring`, or give n", "monitoring")
    if (fractional := looks != np.rint(looks)).any():
        time = f"time {looks[fractional][0]:g} is fractional"
        if problem.floor is not None:
            raise ModelError(f"{time}, and a floor acts after each whole step: give whole times", "looks")
        if not all(branch.independent and divides(branch.step) for _, branch in problem.process.branches()):
            raise ModelError(
                f"{time}, and this law does not divide into parts of a step: give whole times, or a law that "
                "divides, such as normal, poisson, gamma or a compound with a poisson count",
                "looks",
            )


def _check_floor(problem: BoundaryProblem, floor: float) -> None:
    if problem.statistic == "z":
        raise ModelError("a floor holds S_k itself, not S_k / sqrt(k): set `statistic: sum`", "floor")
    if problem.monitoring == "polygonal":
        raise ModelError("a walk with a floor is watched at its steps only: remove `monitoring`", "monitoring")
    for side in problem.sides:
        if problem.endless and (side.boundary.line or (0, 1))[1]:
            raise ModelError("with a floor and n: inf a boundary must be a number; or give a finite n", side.name)
        times = np.ones(1) if problem.endless else problem.schedule.times[problem.schedule.look_indices]
        levels = side.sign * side.stated(times)
        # A walk on the floor would cross the upper side at once, and could never get to the lower.
        wrong = np.isfinite(levels) & (levels <= floor if side.sign > 0 else levels < floor)
        if wrong.any():
            at = int(np.argmax(wrong))
            raise ModelError(
                f"the floor ({problem.floor:g}) is {'at or ' * (side.sign > 0)}above the {side.name} boundary "
                f"({levels[at] / problem.scale:g} at k = {times[at]:g}): lower the floor, or raise the boundary",
                "floor",
            )


def _check_quantities(problem: BoundaryProblem) -> None:
    for quantity in problem.quantities:
        side = quantity.removesuffix("_by_look")
        if side in ("upper", "lower") and getattr(problem, side) is None:
            raise ModelError(f"{quantity} needs the {side} boundary: add one, or remove {quantity}", "quantities")
        if quantity in BY_LOOK and (problem.endless or len(problem.schedule.look_indices) > MOST_ROWS_BY_LOOK):
            raise ModelError(
                f"{quantity} has a row for each look: give a finite n or looks, at most {MOST_ROWS_BY_LOOK:,}",
                "quantities",
            )


def _check_steps(problem: BoundaryProblem) -> None:
    if problem.looks is None and not 1 <= problem.n <= MOST_STEPS:
        raise ModelError(f"n must be from 1 to {MOST_STEPS:,} for a boundary, or inf for ruin at any time", "n")
    if problem.schedule.count > MOST_STEPS:
        raise ModelError(
            f"a floor or a markov law is followed step by step: put the last look at {MOST_STEPS:,} or before",
            "looks",
        )
    times = [problem.schedule.times if problem.looks is None else problem.looks]
    for boundary, name in ((problem.upper, "upper"), (problem.lower, "lower")):
        if isinstance(boundary, PerStep) and boundary.values.shape != times[0].shape:
            wanted = f"n is {problem.n}: give one a step" if problem.looks is None else ""
            wanted = wanted or f"there are {len(times[0])} looks: give one a look"
            raise ModelError(f"the list has {boundary.values.size} values and {wanted}, with null for no look", name)
    for side in problem.sides:
        if side.dips is not None:
            times.append(side.dips.step - 1 + side.dips.fraction)
    k = np.concatenate(times)
    levels = [side.stated(k) for side in problem.sides]
    if len(levels) == 2:
        upper, lower = levels[0], -levels[1]
        with np.errstate(invalid="ignore"):
            # Margin: 64 roundings, so that two formulas may meet. An upper level of -inf stops every walk.
            wrong = (lower - upper > 64 * EPS * np.minimum(np.abs(upper), np.abs(lower))) & (upper > -np.inf)
        if wrong.any():
            at = int(np.argmax(wrong))
            values = f"{lower[at] / problem.scale:g} against {upper[at] / problem.scale:g}"
            raise ModelError(f"the lower boundary is above the upper at k = {k[at]:g} ({values})", "lower")


def _check_lines(problem: BoundaryProblem) -> None:
    if problem.statistic != "sum":
        raise ModelError("with n: inf the boundary must be on S_k itself: set `statistic: sum`", "statistic")
    lines = []
    for side in problem.sides:
        line = side.boundary.line
        if line is None:
            raise ModelError(
                "with n: inf a boundary must be a number or a straight line in k, such as 10 + 0.5 * k; "
                "give a finite n for any other",
                side.name,
            )
        if math.isnan(sum(line)) or math.isinf(line[1]):
            raise ModelError("the formula gives NaN or overflows: make it a number at every step", side.name)
        lines.append(line)
    if len(lines) == 2 and (sum(lines[1]) > sum(lines[0]) or lines[1][1] > lines[0][1]):
        raise ModelError(
            "the lower boundary is above the upper, at once or in the end: move them apart, or for lines that meet "
            "give the last n before they pass each other",
            "lower",
        )
