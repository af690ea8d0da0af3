"""The steps that every search takes: survey the range, narrow a crossing, and enclose it beyond the errors."""

import math
from itertools import pairwise

import numpy as np

from raresim_cli.experiment.solving.evaluations import Curve, Point
from raresim_cli.experiment.solving.interpolation import predicted_root, slope_near
from raresim_cli.experiment.solving.scale import depth
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.roots import Probe, find_root
from raresim_cli.spec.plan import Goal

TOLERANCE = 1e-8
"""Tuning: the relative error of a solution, where the estimates allow it. Each further factor of 1000 costs a step."""
_CLOSE_MISS = 1e-9
"""Tuning: the search goes past TOLERANCE until the quantity is this near to its target."""
_NEAR_NOISE = 10.0
"""Tuning: sampled points within so many standard errors of the target are near enough for a straight line."""
_FIRST_LOOKS = (0.13, 0.48)
"""Tuning: the inner points of the first survey, as shares of the range. Ranges are mostly too generous above."""
_HALVINGS, _PEAK_HALVINGS = 3, 8
"""Tuning: a closer survey has 25 points, and then closes in on the one nearest to the target."""
_WIDE = 50.0
"""Tuning: a positive range whose ends differ by this factor is surveyed in logarithms."""
_PATIENCE = 3
"""Tuning: after so many steps that did not halve the least miss, the bracket is halved instead."""
SLOPE_ROOM = 1.5
"""Margin: half as far again as a slope says, for the slope's own error."""
_WIDENING = 3.0
"""Tuning: an enclosure that is not yet sure grows by this factor, and may be so much wider than it need be."""


def _inner(goal: Goal, low: float, high: float, share: float) -> float:
    is_wide = goal.low > 0 and goal.high > _WIDE * goal.low
    x = low ** (1 - share) * high**share if is_wide else low + share * (high - low)
    return float(round(x)) if goal.whole else x


def survey(curve: Curve, goal: Goal) -> None:
    """Four points; and many more unless they show one crossing of a curve that only rises or only falls."""
    curve.measure([goal.low, *(_inner(goal, goal.low, goal.high, share) for share in _FIRST_LOOKS), goal.high])
    if not curve.known or (curve.is_monotone() and len(curve.crossings()) == 1):
        return
    look_closer(curve, goal)


def look_closer(curve: Curve, goal: Goal) -> None:
    places = [goal.low, *(_inner(goal, goal.low, goal.high, share) for share in _FIRST_LOOKS), goal.high]
    for _ in range(_HALVINGS):
        places = sorted({*places, *(_inner(goal, *gap, 0.5) for gap in pairwise(places))})
    curve.measure(places)
    for _ in range(_PEAK_HALVINGS):  # a narrow peak may pass the target between two points
        points = curve.points
        j = min(range(len(points)), key=lambda j: abs(points[j].miss))
        if curve.crossings() or j in (0, len(points) - 1):
            break
        curve.measure(_inner(goal, left.x, right.x, 0.5) for left, right in pairwise(points[j - 1 : j + 2]))


def resolution(goal: Goal, x: float) -> float:
    """How closely the search locates a value near x. A relative error has no end at 0."""
    return (
        1.0
        if goal.whole
        else max(TOLERANCE * abs(x), TOLERANCE**2 * (goal.high - goal.low) * (goal.low <= 0 <= goal.high))
    )


def narrow(curve: Curve, goal: Goal, left: Point, right: Point) -> Point:
    """Closes in on a change of sign between the points, and returns the one evaluated that is nearest to it."""
    sign = 1.0 if right.miss > left.miss else -1.0
    best, stalls = min(left, right, key=lambda point: abs(point.miss)), 0

    def probe(x: Array, _: Array) -> Probe:
        nonlocal left, right, best, stalls
        point = curve.at(float(x[0]))
        left, right = (point, right) if sign * point.miss < 0 else (left, point)
        stalls = 0 if abs(point.miss) < abs(best.miss) / 2 else stalls + 1
        best = min(point, left, right, key=lambda point: abs(point.miss))
        following = predicted_root(curve.points, left, right, depth(goal)) if stalls < _PATIENCE else math.nan
        # The solver steps by miss / slope, so this slope takes it to the predicted root.
        slope = sign * point.miss / (point.x - following)
        done = _is_near_enough(goal, best, following, right.x - left.x)
        return Probe(np.array([sign * point.miss]), np.array([slope]), math.inf if done else 0.0)

    if right.x - left.x > resolution(goal, left.x) and not _is_near_enough(goal, best, math.nan, math.inf):
        start = predicted_root(curve.points, left, right, depth(goal))
        start = _inner(goal, left.x, right.x, 0.5) if math.isnan(start) else start
        start = min(max(round(start), left.x + 1), right.x - 1) if goal.whole else start
        find_root(probe, np.array([left.x]), np.array([right.x]), np.array([start]), 2 * EPS, span=float(goal.whole))
    return best


def _is_near_enough(goal: Goal, best: Point, following: float, bracket: float) -> bool:
    if goal.whole:
        return best.side == 0 and not best.is_tie
    if best.side == 0 or abs(best.miss) <= _NEAR_NOISE * best.standard_error:
        return True
    wanted = resolution(goal, best.x)
    if math.isnan(following):  # a jump, which only the bracket locates
        return bracket <= wanted
    return abs(following - best.x) <= wanted and abs(best.miss) <= _CLOSE_MISS


def enclose(curve: Curve, goal: Goal, centre: Point, rising: int) -> tuple[Point, Point]:
    """Near points to the left and right that are sure to lie on either side of the target, or else the range's ends.

    The crossing lies between them whatever the curve does there, be it steep, flat or broken.
    """
    slope = abs(slope_near(centre, curve.points))

    def edge(direction: int, end: float) -> Point:
        wanted, finest = direction * rising, resolution(goal, centre.x)
        distance = SLOPE_ROOM * (centre.margin - wanted * centre.miss) / slope
        # Margin: the first step is far under the resolution, so that a steep curve gets a tight interval.
        distance = max(distance if math.isfinite(distance) else 0.0, finest if goal.whole else finest / 1000)
        while True:
            beyond = [point for point in curve.points[::direction] if direction * (point.x - centre.x) >= 0]
            nearest = next((point for point in beyond if point.side == wanted or point.x == end), None)
            if nearest and abs(nearest.x - centre.x) <= max(SLOPE_ROOM * distance, finest):
                return nearest
            x = centre.x + direction * (math.ceil(distance) if goal.whole else distance)
            curve.at(min(max(x, goal.low), goal.high))
            distance *= _WIDENING

    return edge(-1, goal.low), edge(1, goal.high)
