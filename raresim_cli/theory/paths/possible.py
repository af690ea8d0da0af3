"""Which outcomes of each look the ends of the steps' support rule out."""

from functools import lru_cache

import numpy as np

from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.laws.ties import possible_atoms
from raresim_cli.model.numerics.arrays import EPS, Array, quiet

UPPER, LOWER, SURVIVAL = OUTCOMES = range(3)
"""The outcomes of a look: a first crossing on either side, or no crossing yet."""
OUTCOME_OF = {1: UPPER, -1: LOWER}


@lru_cache(maxsize=4)
@quiet
def possible_outcomes(problem: BoundaryProblem) -> Array:
    """Shape (outcomes, indices of the schedule), for one branch and a finite n. Only False is a proof."""
    times, (least, greatest) = problem.schedule.times, problem.process.step.support
    low, high = problem.corridor(0, len(times))
    inset = problem.lattice.span / 2 if problem.lattice else 0.0  # from a level to the last point inside it
    floor = problem.floor_level
    top = np.maximum(_farthest(times, greatest, high - inset, max(floor, 0.0)), floor)
    bottom = -_farthest(times, -least, -low - inset, 0.0)
    # A law with no atom does not attain the end of its support. Margin: over the rounding of time * step.
    margin = 0.0 if possible_atoms(problem.process.step) else 4 * EPS
    passes_upper = top > high + margin * np.nan_to_num(np.abs(high), posinf=0)
    passes_lower = bottom < low - margin * np.nan_to_num(np.abs(low), posinf=0)
    goes_on = np.logical_and.accumulate((low < high) & (bottom < high) & (top > low))
    arrives = np.append(True, goes_on[:-1])
    possible = np.array([arrives & passes_upper, arrives & passes_lower, goes_on])
    for side in problem.sides:
        if side.dips is not None:
            possible[OUTCOME_OF[side.sign], side.dips.step - 1] = True
    return possible


def _farthest(times: Array, largest_step: float, caps: Array, start: float) -> Array:
    """x_k = min(x_(k-1), cap_(k-1)) + stride * largest_step, unrolled into a running minimum."""
    if largest_step == np.inf:
        return np.full(len(times), np.inf)
    gained = times * largest_step
    return gained + np.minimum.accumulate(np.append(start, (caps - gained)[:-1]))
