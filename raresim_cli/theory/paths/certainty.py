"""Crossings that are impossible or certain, and the rows that therefore need no computing."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.boundaries.quantities import BY_LOOK, SIGNS, Asked
from raresim_cli.model.boundaries.sides import Side
from raresim_cli.model.laws.ties import possible_atoms
from raresim_cli.model.laws.transform import Cgf, TransformLaw
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.processes.markov import MarkovAdditive, is_reducible
from raresim_cli.model.processes.process import process_of
from raresim_cli.theory.paths.costs import variance
from raresim_cli.theory.paths.possible import OUTCOME_OF, SURVIVAL, possible_outcomes

_AS_GOOD_AS_CERTAIN = 1e-9
"""Tuning: a drift within its own rounding counts as none if it could lower the chance of ruin by no more than this."""


@dataclass(frozen=True)
class Certainty:
    crosses: bool
    reason: str


@lru_cache(maxsize=16)
def certainty(problem: BoundaryProblem) -> Certainty | None:
    """For a problem with one branch."""
    if side := _passed_at_start(problem):
        return Certainty(True, f"The walk starts beyond the {side.name} boundary, so it crosses at once.")
    if (time := _forced_time(problem)) is not None:
        return Certainty(True, f"Crossing is certain: no path stays inside the boundary past step {time:g}.")
    if problem.endless and problem.process.has_transform and (reason := _certain_ruin(problem)):
        return Certainty(True, reason)
    if not any(_can_cross(problem, side) for side in problem.sides):
        return Certainty(False, "The walk cannot reach the boundary, even with its largest steps.")
    return None


@lru_cache(maxsize=16)
def trivial_values(problem: BoundaryProblem) -> dict[int, float]:
    """The values that are known exactly, by the row's index. For a problem with one branch."""
    known = certainty(problem)
    if problem.is_plain:
        return {} if known is None else {0: float(known.crosses)}
    passed = _passed_at_start(problem)
    crossed = [passed.sign] if passed else [side.sign for side in problem.sides if _can_cross(problem, side)]
    is_certain = known is not None and known.crosses

    def value(row: Asked) -> float | None:
        if row.quantity in BY_LOOK:
            sign = BY_LOOK[row.quantity]
            if passed:
                return float(sign == passed.sign and row.index == 0)
            return None if sign in crossed and possible_outcomes(problem)[OUTCOME_OF[sign], row.index] else 0.0
        if row.quantity in SIGNS:
            counted = [sign in SIGNS[row.quantity] for sign in crossed]
            return 1.0 if is_certain and all(counted) else None if any(counted) else 0.0
        if row.quantity == "survival":
            return None if known is None else float(not known.crosses)
        return 1.0 if passed else _trivial_time(problem, known)

    return {index: found for index, row in enumerate(problem.rows) if (found := value(row)) is not None}


def _trivial_time(problem: BoundaryProblem, known: Certainty | None) -> float | None:
    if known is not None and not known.crosses:
        return problem.n
    if not problem.endless:
        possible = possible_outcomes(problem)
        first = int(np.argmax(np.append(possible[:SURVIVAL, :-1].any(axis=0), True)))
        ends_there = first == possible.shape[1] - 1 or not possible[SURVIVAL, first]
        return float(problem.schedule.times[first]) if ends_there else None
    if _forced_time(problem) is not None:
        return 1.0
    if not problem.process.has_transform or is_reducible(problem.process) or not wanders(problem.limit):
        return None
    lines = [line_of(side) for side in problem.sides if line_of(side)[0] < math.inf]
    is_confined = len(lines) == 2 and lines[0][1] == -lines[1][1]
    if is_confined or (problem.floor is not None and problem.upper is not None):
        return None
    # A walk that may escape takes for ever on average, and so, by Wald's identity, does one with no drift.
    return math.inf if all(gain_on(side) <= _gain_rounding(side) for side in problem.sides) else None


def largest_step(side: Side) -> float:
    return side.sign * side.process.step.support[side.sign > 0]


def line_of(side: Side) -> tuple[float, float]:
    """The intercept and slope of the level, in a problem without end."""
    intercept, slope = side.boundary.line or (math.nan, math.nan)
    return side.sign * intercept, side.sign * slope


def _slopes(problem: BoundaryProblem) -> set[float]:
    return {side.sign * line_of(side)[1] for side in problem.sides if line_of(side)[0] < math.inf}


def lines_are_parallel(problem: BoundaryProblem) -> bool:
    return len(_slopes(problem)) == 1


def common_slope(problem: BoundaryProblem) -> float:
    (slope,) = _slopes(problem)
    return slope


def gain_on(side: Side) -> float:
    """How fast the mean path closes on a straight side."""
    intercept, slope = line_of(side)
    return side.sign * float(side.limit.mean[0]) - slope if intercept < math.inf else -math.inf


def in_reach(side: Side, time: Array, level: Array) -> Array:
    """Whether the largest steps get to each level. Levels lie clear of the atoms, so a tie has no chance."""
    margin = 0.0 if possible_atoms(side.process.step) else 4 * EPS  # Margin: over the rounding of time * step
    with np.errstate(invalid="ignore"):
        return (level < np.inf) & (level * (1 + margin * np.sign(level)) < time * largest_step(side))


def can_reach(side: Side) -> bool:
    """For a walk with no floor, and no other side in its way."""
    if math.isinf(side.n):
        intercept, slope = line_of(side)
        return intercept < math.inf and (largest_step(side) > slope or in_reach(side, np.ones(1), side.levels(0, 1))[0])
    times, levels = side.schedule.times, side.levels(0, side.schedule.count)
    reached = in_reach(side, times, levels)
    if reached.any() and (side.process.independent or _chain_can_reach(side, times[reached], levels[reached])):
        return True
    return side.dips is not None and bool(
        in_reach(side, side.dips.step - 1 + side.dips.fraction, side.dips.level).any()
    )


def _can_cross(problem: BoundaryProblem, side: Side) -> bool:
    if problem.is_plain or problem.endless:
        return can_reach(side)
    is_possible = bool(possible_outcomes(problem)[OUTCOME_OF[side.sign]].any())
    return is_possible and (problem.floor is not None or can_reach(side))


def _chain_can_reach(side: Side, steps: Array, levels: Array) -> bool:
    """A chain may be unable to repeat its largest step. Tuning: among over 1000 looks, one is taken to be in reach."""
    outward = np.array([float(side.sign)])
    easiest = np.argsort(levels / steps)
    # Tuning: each look costs a matrix power.
    return len(steps) > 1000 or any(side.process.sum_of(int(steps[i])).extent(outward) > levels[i] for i in easiest)


def _passed_at_start(problem: BoundaryProblem) -> Side | None:
    return next((side for side in problem.sides if side.polygonal and side.start < 0), None)


def _forced_time(problem: BoundaryProblem) -> float | None:
    """The first time at which the least favourable path has crossed, or the two sides leave no room."""
    times = np.ones(1) if problem.endless else problem.schedule.times
    (low, high), (least, greatest) = problem.corridor(0, len(times)), problem.process.step.support
    highest = times * greatest if problem.floor is None else np.inf
    forced = (high <= times * least) | (low >= highest) | (low >= high)
    return float(times[np.argmax(forced)]) if forced.any() else None


def _once_absorbed(problem: BoundaryProblem) -> list[BoundaryProblem]:
    assert isinstance(problem.process, MarkovAdditive)
    return [replace(problem, distribution=chain) for chain in problem.process.absorbed()]


def _certain_ruin(problem: BoundaryProblem) -> str | None:
    law = problem.limit
    if is_reducible(problem.process):
        # No reason below depends on the start. A class that takes for ever on average must not pass for a finite mean.
        is_certain = all(_certain_ruin(own) and _trivial_time(own, None) != math.inf for own in _once_absorbed(problem))
        return "Crossing is certain, whichever class of states absorbs the chain." if is_certain else None
    if math.isinf(law.mean[0]) and law.domain == (0, 0):
        return None  # the end depends on which tail wins
    for side in problem.sides:
        gain, rounding = gain_on(side), _gain_rounding(side)
        if gain > rounding:
            return f"Ruin is certain: the walk drifts toward the {side.name} boundary, by {gain:g} a step."
        if problem.floor is not None and side.sign > 0 and law.support[1] > 0 and gain > -math.inf:
            return "Crossing is certain: the floor lets the walk try again and again."
        # Against a slight drift the chance is about exp(2 gain intercept / variance).
        spread = float(variance(law, 0.0))
        is_slight = gain >= 0 or -2 * gain * line_of(side)[0] <= _AS_GOOD_AS_CERTAIN * spread
        if gain >= -rounding and is_slight and wanders(law):
            return f"Ruin is certain: the walk has no drift away from the {side.name} boundary, so it gets there."
    return None


def _gain_rounding(side: Side) -> float:
    """Margin: 16 roundings of the slope and of the terms of the mean. A normal law's mean has none that cancel."""
    law, spread = side.limit, math.sqrt(max(float(variance(side.limit, 0.0)), 0.0))
    # Margin: over the rounding of a mean whose terms cancel.
    rounding = 16 * EPS * max(spread if spread < math.inf else 0.0, _step_size(law))
    if isinstance(law, TransformLaw) and 0 < spread < math.inf and 0 not in law.domain:
        twist = 1e-30 / spread  # so small that the cgf is the twist times the mean
        rounding = min(rounding, 4 * law.cgf_error(np.array([twist + 0j])) / twist)
    return rounding + 16 * EPS * abs(line_of(side)[1])


def wanders(law: Cgf) -> bool:
    """Whether the walk strays ever farther from its mean path. A chain's steps can undo each other."""
    return bool(variance(law, 0.0) > 1e-13 * _step_size(law) ** 2)  # Margin: over the rounding of a variance


def _step_size(law: Cgf) -> float:
    """For a chain, whose long-run variance can be 0, the size of its largest finite step."""
    process = process_of(law)
    ends = [] if process.independent else [abs(end) for end in process.step.support if math.isfinite(end)]
    return max(ends, default=0.0)
