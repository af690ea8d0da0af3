"""How fast the moments of a twisted estimator decay, and the crossing that decides it.

Dieker and Mandjes, "Efficient simulation of random walks exceeding a nonlinear boundary", for any order nu.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.processes.process import process_of
from raresim_cli.theory.paths.costs import Leg, bent_cost, cgf, drift, straight_cost
from raresim_cli.theory.paths.profile import Crossing, Profile


@dataclass(frozen=True)
class Moment:
    """The decay rate, -inf for an infinite moment, and the corners (t, S / n) of the path that attains it."""

    rate: float
    crossing: Crossing
    path: list[list[float]]


def _straight(crossing: Crossing) -> Moment:
    return Moment(crossing.cost, crossing, [[0.0, 0.0], [crossing.time, crossing.value]])


@lru_cache(maxsize=64)
def step_twist_moment(profile: Profile, nu: float) -> Moment:
    """The left side of (14) and (15), with the likelihood ratio to the power nu - 1."""
    law, (_, alpha) = profile.law, profile.aim
    growth, against = float(cgf(law, alpha)), -(nu - 1) * alpha

    def cost(sign: int, time: Array, height: Array) -> Array:
        if sign * alpha < 0 and cgf(law, against) == np.inf:  # one long step through the far side
            return np.full(len(time), -np.inf)
        return straight_cost(law, sign, time, height)[1] + (nu - 1) * (alpha * sign * height - time * growth)

    worst = min([profile.minima(cost)[0], *_overshoots(profile, nu)], key=lambda crossing: crossing.cost)
    return _straight(worst)


def _overshoots(profile: Profile, nu: float) -> list[Crossing]:
    """The path that weighs most of all runs against the twist. It counts where it is found well past a far side."""
    law, (_, alpha) = profile.law, profile.aim
    against = -(nu - 1) * alpha
    gain = float(cgf(law, against) + (nu - 1) * cgf(law, alpha))
    found = []
    for curve in profile.curves:
        if curve.sign * alpha < 0 and gain < math.inf:
            heights = curve.sign * float(drift(law, against)) * curve.times
            for first in np.flatnonzero(heights >= curve.heights)[:1]:
                if curve.height is None or (first and curve.heights[first - 1] > 1.1 * heights[first]):
                    time = float(curve.times[first])
                    found.append(Crossing(curve.sign, time, float(heights[first]), -time * gain))
    return found


@lru_cache(maxsize=64)
def path_twist_moment(profile: Profile, nu: float) -> Moment:
    """The right side of (11), by duality in the twist, for a walk twisted up to the most likely time."""
    law, (aim, alpha) = profile.law, profile.aim
    against = -(nu - 1) * alpha
    fall, price = float(cgf(law, against)), (nu - 1) * aim.time * float(cgf(law, alpha))

    def solve(sign: int, time: Array, height: Array) -> tuple[Array, Array]:
        legs = [Leg(np.minimum(time, aim.time), shift=against), Leg(np.maximum(time - aim.time, 0))]
        return bent_cost(law, sign, legs, height)

    def cost(sign: int, time: Array, height: Array) -> Array:
        values = np.full(len(time), np.inf)
        reached = height <= time * sign * process_of(law).step.support[sign > 0]
        time, height = time[reached], height[reached]
        if fall < math.inf:
            values[reached] = solve(sign, time, height)[1] - np.maximum(aim.time - time, 0) * fall - price
        else:  # a path may cross, then fall so far by the end of the twist that its weight has no mean
            bounded = (np.abs(time - aim.time) <= 1e-6) & (sign == aim.sign)
            values[reached] = np.where(bounded, nu * profile.rate, -np.inf)
        return values

    worst = profile.minima(cost)[0]
    if worst.cost == -math.inf:
        return _straight(worst)
    corners = [[0.0, 0.0], [worst.time, worst.value]]
    if worst.time < aim.time:
        corners.append([aim.time, worst.value + (aim.time - worst.time) * float(drift(law, against))])
    elif worst.time > aim.time:
        theta = solve(worst.sign, np.array([worst.time]), np.array([worst.height]))[0][0]
        corners.insert(1, [aim.time, aim.time * float(drift(law, theta + against))])
    return Moment(worst.cost, worst, corners)


@lru_cache(maxsize=64)
def saddle_shortfall(profile: Profile) -> float:
    """How far alpha e(t) - t cgf(alpha) falls below the rate. Sadowsky's (1996) condition (18) is: not at all."""
    _, alpha = profile.aim
    growth = float(cgf(profile.law, alpha))

    def exponent(sign: int, time: Array, height: Array) -> Array:
        return alpha * sign * height - time * growth

    return profile.rate - profile.minima(exponent)[0].cost
