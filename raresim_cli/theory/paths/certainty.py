"""Crossings that are impossible or certain, which need no computing."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.boundaries.sides import Side
from raresim_cli.model.laws.ties import possible_atoms
from raresim_cli.model.laws.transform import Cgf
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.processes.process import process_of
from raresim_cli.theory.paths.costs import variance


@dataclass(frozen=True)
class Certainty:
    crosses: bool
    reason: str


@lru_cache(maxsize=16)
def certainty(problem: BoundaryProblem) -> Certainty | None:
    """For a problem with one branch."""
    for side in problem.sides:
        if side.polygonal and side.start < 0:
            return Certainty(True, f"The walk starts beyond the {side.name} boundary, so it crosses at once.")
    if (step := _forced_step(problem)) is not None:
        return Certainty(True, f"Crossing is certain: no path stays inside the boundary past step {step}.")
    if problem.endless and problem.process.has_transform and (reason := _certain_ruin(problem)):
        return Certainty(True, reason)
    if not any(map(can_reach, problem.sides)):
        return Certainty(False, "The walk cannot reach the boundary, even with its largest steps.")
    return None


def largest_step(side: Side) -> float:
    return side.sign * side.process.step.support[side.sign > 0]


def line_of(side: Side) -> tuple[float, float]:
    """The intercept and slope of the level, in a problem without end."""
    intercept, slope = side.boundary.line or (math.nan, math.nan)
    return side.sign * intercept, side.sign * slope


def in_reach(side: Side, time: Array, level: Array) -> Array:
    """Whether the largest steps get to each level. Levels lie clear of the atoms, so a tie has no chance."""
    margin = 0.0 if possible_atoms(side.process.step) else 4 * EPS
    with np.errstate(invalid="ignore"):
        return (level < np.inf) & (level * (1 + margin * np.sign(level)) < time * largest_step(side))


def can_reach(side: Side) -> bool:
    if math.isinf(side.n):
        intercept, slope = line_of(side)
        return intercept < math.inf and (largest_step(side) > slope or in_reach(side, np.ones(1), side.levels(0, 1))[0])
    steps, levels = np.arange(1, int(side.n) + 1), side.levels(0, int(side.n))
    reached = in_reach(side, steps, levels)
    if reached.any() and (side.process.independent or _chain_can_reach(side, steps[reached], levels[reached])):
        return True
    return side.dips is not None and bool(
        in_reach(side, side.dips.step - 1 + side.dips.fraction, side.dips.level).any()
    )


def _chain_can_reach(side: Side, steps: Array, levels: Array) -> bool:
    """A chain may be unable to repeat its largest step. Among very many looks, one is taken to be in reach."""
    outward = np.array([float(side.sign)])
    easiest = np.argsort(levels / steps)
    return len(steps) > 1000 or any(side.process.sum_of(int(steps[i])).extent(outward) > levels[i] for i in easiest)


def _forced_step(problem: BoundaryProblem) -> int | None:
    """The first step at which the least favourable path has crossed, or the two sides leave no room."""
    count = 1 if problem.endless else int(problem.n)
    levels = [side.levels(0, count) for side in problem.sides]
    forced = np.zeros(count, bool)
    for side, level in zip(problem.sides, levels, strict=True):
        forced |= level <= np.arange(1, count + 1) * side.sign * problem.process.step.support[side.sign < 0]
    if len(levels) == 2:
        forced |= (levels[0] <= -levels[1]) & (levels[0] < np.inf) & (levels[1] < np.inf)
    return int(np.argmax(forced)) + 1 if forced.any() else None


def _certain_ruin(problem: BoundaryProblem) -> str | None:
    law = problem.limit
    mean, spread = float(law.mean[0]), math.sqrt(max(float(variance(law, 0.0)), 0.0))
    if math.isinf(mean) and law.domain == (0, 0):
        return None  # either tail may win
    for side in problem.sides:
        intercept, slope = line_of(side)
        gain = side.sign * mean - slope
        rounding = 16 * EPS * (abs(slope) + max(spread if spread < math.inf else 0.0, _step_size(law)))
        if intercept < math.inf and gain > rounding:
            return f"Ruin is certain: the walk drifts toward the {side.name} boundary, by {gain:g} a step."
        if intercept < math.inf and gain >= -rounding and wanders(law):
            return f"Ruin is certain: the walk has no drift away from the {side.name} boundary, so it gets there."
    return None


def wanders(law: Cgf) -> bool:
    """Whether the walk strays ever farther from its mean path. A chain's steps can undo each other."""
    return bool(variance(law, 0.0) > 1e-13 * _step_size(law) ** 2)


def _step_size(law: Cgf) -> float:
    """For a chain, whose long-run variance can be 0, the size of its largest finite step."""
    process = process_of(law)
    return (
        0.0
        if process.independent
        else max((abs(end) for end in process.step.support if math.isfinite(end)), default=0.0)
    )
