"""For a walk without end, the step after which nothing that is asked about matters."""

import math
from functools import lru_cache

import numpy as np

from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.boundaries.quantities import SIGNS
from raresim_cli.model.boundaries.sides import Side
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import quiet
from raresim_cli.theory.paths.certainty import certainty, gain_on, line_of
from raresim_cli.theory.paths.costs import cgf, straight_cost
from raresim_cli.theory.paths.ruin import Ruin, ruins
from raresim_cli.theory.saddle import unit_twist

NEGLIGIBLE = 45.0
"""Margin: a look whose rate exceeds the least by this much adds under 3e-20 of Chernoff's bound on the answer."""
LONGEST_HORIZON = 200_000
"""Tuning: no more steps of an endless walk are listed one by one."""


def _rate_at_likely_step(ruin: Ruin) -> float:
    step, side = min(math.ceil(ruin.time), 2**50), ruin.side  # Derived: a double holds such a step exactly
    return float(straight_cost(side.limit, side.sign, np.array([step]), side.levels(step - 1, step))[1][0])


@lru_cache(maxsize=4)
def horizon(problem: BoundaryProblem) -> float:
    """The step after which ruin is NEGLIGIBLE beside the most likely look."""
    rate = min(map(_rate_at_likely_step, ruins(problem))) + NEGLIGIBLE
    return max(ruin.horizon(rate) for ruin in ruins(problem))


def truncation(problem: BoundaryProblem, depth: float = NEGLIGIBLE) -> tuple[float, list[float]]:
    """A horizon, and for each row the log of a bound on what it gains later: `depth` under the likeliest look's."""
    steps, late = 1.0, dict.fromkeys((1, -1), -math.inf)
    for ruin in ruins(problem):
        late[ruin.side.sign] = -_rate_at_likely_step(ruin) - depth
        steps = max(steps, ruin.horizon(-late[ruin.side.sign]))
    known = certainty(problem)
    if known is not None and known.crosses:
        toward = max(problem.sides, key=gain_on)
        steps, late[toward.sign] = max(steps, _crossed_by(toward, depth)), -depth
    either = float(np.logaddexp(late[1], late[-1]))
    return steps, [
        late[SIGNS[row.quantity][0]] if row.quantity in ("upper", "lower") else either for row in problem.rows
    ]


@quiet
def _crossed_by(side: Side, depth: float) -> float:
    """A step N at which the sum over k >= N of P(T > k) is under exp(-depth), for a side that the drift meets.

    P(T > k) <= P(sign S_k < intercept + slope k) <= exp(s intercept - k d), with d = -s slope - cgf(-sign s).
    Tuning: the best of 200 values of s is taken.
    """
    intercept, slope = line_of(side)
    sizes = unit_twist(side.limit, np.array([-float(side.sign)])) * np.geomspace(1e-6, 16, 200)
    decay = -sizes * slope - cgf(side.limit, -side.sign * sizes)
    steps = ((depth + sizes * intercept - np.log(-np.expm1(-decay))) / decay)[decay > 0]
    if not len(steps):
        raise NumericalFailure("the crossing time has no exponential bound, so no horizon holds it")
    return max(float(np.ceil(steps.min())), 1.0)
