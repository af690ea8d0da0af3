"""Walks without end: the Lundberg exponent, and the time after which ruin no longer matters."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.boundaries.sides import Side
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import EPS
from raresim_cli.theory.paths.certainty import can_reach, largest_step, line_of, wanders
from raresim_cli.theory.paths.costs import cgf, drift, straight_cost
from raresim_cli.theory.saddle import unit_twist


@dataclass(frozen=True)
class Ruin:
    """Ruin at one straight side, by Siegmund's twist: the root of cgf(theta) = |theta| slope."""

    side: Side
    twist: float
    rate: float
    """Lundberg's inequality: the probability is at most exp(-rate)."""
    speed: float
    """How fast the twisted walk closes on the boundary."""

    @property
    def time(self) -> float:
        """The most likely step."""
        return max(line_of(self.side)[0] / self.speed, 1.0)

    def horizon(self, rate: float) -> float:
        """A step after which a first crossing has probability below exp(-rate), by the supermartingale bound."""
        intercept, slope = line_of(self.side)
        theta = self.twist * np.linspace(0.02, 0.999, 64)
        decay = np.abs(theta) * slope - cgf(self.side.limit, theta)
        steps = (rate - np.abs(theta) * intercept)[decay > 0] / decay[decay > 0]
        return max(float(np.ceil(np.min(steps, initial=np.inf))), 1.0)


@lru_cache(maxsize=16)
def ruins(problem: BoundaryProblem) -> tuple[Ruin, ...]:
    """One for each side in reach, the most likely first. Ruin must be neither certain nor impossible."""
    return tuple(sorted((_ruin(side) for side in problem.sides if can_reach(side)), key=lambda ruin: ruin.rate))


def _ruin(side: Side) -> Ruin:
    law, sign = side.limit, side.sign
    intercept, slope = line_of(side)
    if largest_step(side) <= slope or not wanders(law):
        raise NumericalFailure(f"the walk can gain only so much on the {side.name} boundary: give a finite n")
    # The function below is convex, and least at the twist whose drift is the boundary's slope.
    low = abs(float(straight_cost(law, sign, np.ones(1), np.array([slope]))[0][0]))
    reach = law.twist_limit(np.array([float(sign)]))

    def excess(s: float) -> float:
        return float(cgf(law, sign * s)) - s * slope

    s = low or unit_twist(law, np.array([float(sign)]))
    for _ in range(200):
        if low == 0 or excess(s := min(2 * s, (s + reach) / 2)) > 0:
            break
    if low == 0 or not 0 < excess(s) < math.inf:
        raise NumericalFailure(
            f"the {side.name} boundary has no Lundberg exponent: no twist turns the drift around while the moment "
            "generating function is finite; give a finite n"
        )
    for _ in range(200):  # Newton's method falls steadily from the right of a convex function's root
        speed = sign * float(drift(law, sign * s)) - slope
        change = excess(s) / speed
        s -= change
        if change <= 4 * EPS * s:
            break
    return Ruin(side, sign * s, s * intercept, speed)
