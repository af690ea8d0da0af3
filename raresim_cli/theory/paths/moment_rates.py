"""How fast the moments of a twisted estimator decay, and the crossing that decides it.

Dieker and Mandjes, "Efficient simulation of random walks exceeding a nonlinear boundary", for any order nu.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.processes.process import process_of
from raresim_cli.theory.paths.costs import Leg, bent_cost, cgf, drift, straight_cost
from raresim_cli.theory.paths.profile import Cost, Crossing, Profile
from raresim_cli.theory.paths.taut import taut_slopes

Counts = Callable[[int, Array], Array]
"""Which crossings of the side with this sign, at these times, belong to a piece."""
_GRAZING = 1e-7
"""Margin: over the error with which a crossing is located, so that a line may touch the boundary before it."""
_MOST_DETOURS = 128
"""Tuning: the crossing times on each side, beside its jumps, for which a taut string may be drawn."""


@dataclass(frozen=True)
class Moment:
    """The decay rate, -inf for an infinite moment, and the corners (t, S / n) of the path that attains it."""

    rate: float
    crossing: Crossing
    path: list[list[float]]


def _straight(crossing: Crossing) -> Moment:
    return Moment(crossing.cost, crossing, [[0.0, 0.0], [crossing.time, crossing.value]])


@lru_cache(maxsize=64)
def step_twist_moment(profile: Profile, nu: float, alpha: float) -> Moment:
    """The left side of (14) and (15), with the likelihood ratio to the power nu - 1."""
    moments = [stopped_moment(profile, nu, alpha), *map(_straight, _overshoots(profile, nu, alpha))]
    return min(moments, key=lambda moment: moment.rate)


def stopped_moment(profile: Profile, nu: float, alpha: float, counts: Counts | None = None) -> Moment:
    """The least of path cost + (nu - 1) (alpha S - t cgf(alpha)) over the first crossings that count."""
    law = profile.law
    growth, against = float(cgf(law, alpha)), -(nu - 1) * alpha

    def cost(sign: int, time: Array, height: Array) -> Array:
        costs = straight_cost(law, sign, time, height)[1] + (nu - 1) * (alpha * sign * height - time * growth)
        if sign * alpha < 0 and cgf(law, against) == np.inf:  # one long step through the far side
            costs = np.full(len(time), -np.inf)
        return costs if counts is None else np.where(counts(sign, time), costs, np.inf)

    worst = profile.minima(cost)[0]
    if worst.cost == -math.inf or not _detour(profile, worst)[0]:
        return _straight(worst)
    return _worst_with_detours(profile, cost)


def _detour(profile: Profile, crossing: Crossing) -> tuple[float, list[list[float]]]:
    """What the taut string to a crossing costs beyond the straight line, which may cross earlier, and its corners."""
    times, low, high = profile.corridor(crossing.time)
    line = crossing.value * times / crossing.time
    slack = _GRAZING * abs(crossing.value)
    if np.all((line >= low - slack) & (line <= high + slack)):
        return 0.0, _straight(crossing).path
    times, low, high = np.append(times, crossing.time), np.append(low, crossing.value), np.append(high, crossing.value)
    slopes, strides = taut_slopes(times, np.minimum(low, high), high, 0.0), np.diff(times, prepend=0.0)
    both = np.append(slopes, crossing.value / crossing.time)
    distinct, which = np.unique(both, return_inverse=True)
    rates = sum(straight_cost(profile.law, sign, np.ones(len(distinct)), sign * distinct)[1] for sign in (1, -1))
    extra = float(np.asarray(rates)[which] @ np.append(strides, -crossing.time))
    corners = np.column_stack([times, np.cumsum(slopes * strides)])[np.append(np.diff(slopes) != 0, True)]
    return max(extra, 0.0), [[0.0, 0.0], *corners.tolist()]


def _worst_with_detours(profile: Profile, cost: Cost) -> Moment:
    """A straight line's cost is a lower bound, so the crossings are tried in its order until none can be worse."""
    candidates = [found for curve in profile.curves for found in curve.sampled(cost, _MOST_DETOURS)]
    worst: Moment | None = None
    for crossing in sorted(candidates + profile.minima(cost), key=lambda found: found.cost):
        if worst is not None and crossing.cost >= worst.rate:
            break
        extra, path = _detour(profile, crossing)
        if worst is None or crossing.cost + extra < worst.rate:
            worst = Moment(crossing.cost + extra, crossing, path)
    assert worst is not None
    return worst


def _overshoots(profile: Profile, nu: float, alpha: float) -> list[Crossing]:
    """The path that weighs most of all runs against the twist. It counts where it is found well past a far side."""
    law = profile.law
    against = -(nu - 1) * alpha
    gain = float(cgf(law, against) + (nu - 1) * cgf(law, alpha))
    found = []
    for curve in profile.curves:
        if curve.sign * alpha < 0 and gain < math.inf:
            heights = curve.sign * float(drift(law, against)) * curve.times
            for first in np.flatnonzero(heights >= curve.heights)[:1]:
                # Margin: a tenth, over what a continuous side can fall in one cell.
                is_after_a_jump = first and curve.heights[first - 1] > 1.1 * heights[first]
                if curve.height is None or is_after_a_jump:
                    time = float(curve.times[first])
                    found.append(Crossing(curve.sign, time, float(heights[first]), -time * gain))
    return found


@lru_cache(maxsize=64)
def path_twist_moment(profile: Profile, nu: float, alpha: float) -> Moment:
    """The right side of (11), by duality in the twist, for a walk twisted up to the most likely time."""
    law, (aim, _) = profile.law, profile.aim
    against = -(nu - 1) * alpha
    fall, price = float(cgf(law, against)), (nu - 1) * aim.time * float(cgf(law, alpha))

    def solve(sign: int, time: Array, height: Array) -> tuple[Array, Array]:
        legs = [Leg(np.minimum(time, aim.time), shift=against), Leg(np.maximum(time - aim.time, 0))]
        return bent_cost(law, sign, legs, height)

    def cost(sign: int, time: Array, height: Array) -> Array:
        values = np.full(len(time), np.inf)
        # Margin: over the rounding of a boundary that the largest steps just meet.
        reached = height - 16 * EPS * np.abs(height) <= time * sign * process_of(law).step.support[sign > 0]
        time, height = time[reached], height[reached]
        if fall < math.inf:
            values[reached] = solve(sign, time, height)[1] - np.maximum(aim.time - time, 0) * fall - price
        else:  # a path may cross, then fall so far by the end of the twist that its weight has no mean
            bounded = (np.abs(time - aim.time) <= 1e-6) & (sign == aim.sign)
            values[reached] = np.where(bounded, profile.rate + (nu - 1) * alpha * aim.value - price, -np.inf)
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
def saddle_shortfall(profile: Profile, alpha: float) -> float:
    """How far alpha e(t) - t cgf(alpha) falls below the rate. Sadowsky's (1996) condition (18) is: not at all."""
    growth = float(cgf(profile.law, alpha))

    def exponent(sign: int, time: Array, height: Array) -> Array:
        return alpha * sign * height - time * growth

    return profile.rate - profile.minima(exponent)[0].cost


def has_dominating_point(profile: Profile) -> bool:
    """Whether every path that crosses is past the likeliest crossing's level at its time, as with a single look.

    Only then does the set of crossing paths lie in the half-space that supports it at the most likely path.
    """
    aim, _ = profile.aim
    least, greatest = (aim.sign * end for end in process_of(profile.law).step.support[:: aim.sign])
    for curve in profile.curves:
        farthest = curve.times * curve.sign * process_of(profile.law).step.support[curve.sign > 0]
        can_cross = (curve.heights <= farthest) & (curve.heights < np.inf) & (np.abs(curve.times - aim.time) > _GRAZING)
        if curve.sign != aim.sign and (curve.heights < farthest).any():
            return False
        wait = aim.time - curve.times[can_cross]
        if (curve.heights[can_cross] + wait * np.where(wait > 0, least, greatest) < aim.height * (1 - _GRAZING)).any():
            return False
    return True
