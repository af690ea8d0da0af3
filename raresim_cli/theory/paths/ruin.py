"""Walks without end: the Lundberg exponent, and the time after which ruin no longer matters."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.boundaries.sides import Side
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.transform import Cgf
from raresim_cli.model.numerics.arrays import EPS, Array, quiet
from raresim_cli.model.numerics.roots import Probe, find_root
from raresim_cli.theory.paths.certainty import can_reach, gain_on, largest_step, line_of, wanders
from raresim_cli.theory.paths.costs import cgf, drift, straight_cost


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
        """A step N after which a first crossing has probability below exp(-rate).

        For 0 < s < gamma, exp(s S_k - k cgf(s)) is a martingale, so P(N < T < inf) <= exp(-s intercept - N d) with
        d = s slope - cgf(s). Tuning: the best of 64 values of s is taken.
        """
        intercept, slope = line_of(self.side)
        # Tuning: any twist below the root gives a true bound, and the best of these is taken.
        theta = self.twist * np.linspace(0.02, 0.999, 64)
        decay = np.abs(theta) * slope - cgf(self.side.limit, theta)
        steps = (rate - np.abs(theta) * intercept)[decay > 0] / decay[decay > 0]
        return max(float(np.ceil(np.min(steps, initial=np.inf))), 1.0)


@lru_cache(maxsize=16)
def ruins(problem: BoundaryProblem) -> tuple[Ruin, ...]:
    """One for each side that is in reach and against the drift, the most likely first."""
    sides = (side for side in problem.sides if can_reach(side) and gain_on(side) < 0)
    return tuple(sorted(map(_ruin, sides), key=lambda ruin: ruin.rate))


def _ruin(side: Side) -> Ruin:
    intercept, slope = line_of(side)
    if largest_step(side) <= slope or not wanders(side.limit):
        raise NumericalFailure(f"the walk can gain only so much on the {side.name} boundary", "give a finite n")
    twist = lundberg_twist(side.limit, side.sign, slope)
    return Ruin(side, twist, abs(twist) * intercept, side.sign * float(drift(side.limit, twist)) - slope)


@lru_cache(maxsize=16)
@quiet
def lundberg_twist(law: Cgf, sign: int, slope: float) -> float:
    """sign * gamma, for the root gamma > 0 of cgf(sign * gamma) = gamma * slope. The drift must be under the slope."""
    # The difference of the two sides is convex, and least at the twist whose drift is the slope.
    least = abs(float(straight_cost(law, sign, np.ones(1), np.array([slope]))[0][0]))

    def probe(s: Array, rows: Array) -> Probe:
        return Probe(cgf(law, sign * s) - s * slope, sign * drift(law, sign * s) - slope)

    if 0 < least < math.inf:
        limit = law.twist_limit(np.array([float(sign)]))
        start = np.array([min(2 * least, (least + limit) / 2)])
        root = find_root(probe, np.array([least]), np.array([limit]), start, 4 * EPS).x
        # Margin: at the end of a domain, where the search may stop too, the difference is far from 0.
        if abs(probe(root, root).miss[0]) <= 1e-6 * root[0] * probe(root, root).slope[0] < math.inf:  # type: ignore[index]
            return sign * float(root[0])
    raise NumericalFailure(
        f"the {'upper' if sign > 0 else 'lower'} boundary has no Lundberg exponent: no twist turns the drift around "
        "while the moment generating function is finite",
        "give a finite n",
    )
