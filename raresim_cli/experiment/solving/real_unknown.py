"""The search for an unknown that may take any value in its range."""

import math

from scipy.special import ndtri

from raresim_cli.experiment.solving.bracket import SLOPE_ROOM, enclose, look_closer, narrow
from raresim_cli.experiment.solving.evaluations import Curve, Point, Solution, Unsolved
from raresim_cli.experiment.solving.interpolation import slope_near
from raresim_cli.experiment.solving.remarks import no_crossing, several_crossings, stated
from raresim_cli.model.caveats import Caveat
from raresim_cli.spec.plan import Goal

_FLANK = 10.0
"""Tuning: the flanks lie so many standard errors from the target. Further gives a surer slope, but a less local one."""
_NOISIEST = 0.05
"""Tuning: above this standard error, the flanks are so far apart that the curve is no line between them."""
_STRAY = 4.0
"""Margin: standard errors by which the estimate at the solution may miss the target before the line is distrusted."""
_JUMP = 100.0
"""Tuning: an enclosure so many times steeper than a chord 100 times that again in length holds a jump."""
_STEEPER = 1.25
"""Tuning: a curve so many times steeper at a crossing than along chords on both sides may be on a saw tooth."""
_AROUND = [0.5 / 1.3**j for j in range(24)]
"""Tuning: where other teeth are sought, as shares of the solution. One shows if it spans 30% of its distance."""


def first_crossing(curve: Curve, goal: Goal, confidence: float) -> Solution:
    was_monotone = curve.is_monotone()
    solution = _solved(curve, goal, confidence)
    if was_monotone and not curve.is_monotone():  # the steps have shown a turn that the survey missed
        look_closer(curve, goal)
        if len(curve.crossings()) > 1:
            solution = _solved(curve, goal, confidence)
    if goal.jagged and _may_have_teeth(curve, curve.known[solution.x]):
        places = (solution.x * (1 + sign * share) for share in _AROUND for sign in (-1, 1))
        curve.measure(x for x in places if goal.low < x < goal.high)
        if len(curve.crossings()) > 1:
            solution = _solved(curve, goal, confidence)
    if len(curve.crossings()) > 1:
        solution.warnings.append(several_crossings(curve, goal, "the first that was seen"))
    return solution


def _may_have_teeth(curve: Curve, centre: Point) -> bool:
    """A tooth runs against the trend and jumps with it, or runs faster than the trend and jumps back."""
    if not curve.is_monotone():
        return True
    chords = [
        (point.x > centre.x, abs((point.miss - centre.miss) / (point.x - centre.x)))
        for point in curve.points
        if point.is_sharp and point.side and point is not centre
    ]
    slope = abs(slope_near(centre, curve.points))
    return not centre.standard_error and len({side for side, chord in chords if _STEEPER * chord < slope}) == 2


def _solved(curve: Curve, goal: Goal, confidence: float) -> Solution:
    if crossings := curve.crossings():
        left, right = crossings[0]
        centre, rising = narrow(curve, goal, left, right), right.side
    else:
        centre, rising = _at_an_end(curve, goal)
    if (
        crossings
        and centre.standard_error
        and not goal.jagged
        and (line := _on_a_line(curve, goal, centre, confidence))
    ):
        return line
    left, right = enclose(curve, goal, centre, rising)
    solution = Solution(centre.x, left.x, right.x, evidence=[left.x, right.x])
    if (left.side, right.side) != (-rising, rising):
        _beyond_the_end(solution, curve, goal, centre, left if left.side != -rising else right)
    elif _holds_a_jump(curve, left, right):
        _at_a_jump(solution, curve, goal, left, right)
    return solution


def _at_an_end(curve: Curve, goal: Goal) -> tuple[Point, int]:
    """With no sure crossing, an end of the range may still meet the target within its error."""
    first, last = curve.points[0], curve.points[-1]
    if first.side == 0 and first.is_sharp and last.side:
        return first, last.side
    if last.side == 0 and last.is_sharp and first.side:
        return last, -first.side
    raise Unsolved(no_crossing(curve, goal))


def _beyond_the_end(solution: Solution, curve: Curve, goal: Goal, centre: Point, end: Point) -> None:
    """The end is not sure of its side, so the crossing may lie outside the range, as far as the slope says."""
    distance = SLOPE_ROOM * (end.margin + abs(end.miss)) / abs(slope_near(end, curve.points))
    if math.isfinite(distance):
        solution.low, solution.high = min(solution.low, end.x - distance), max(solution.high, end.x + distance)
    if not (end.is_tie and math.isfinite(distance)):
        cause = f"{stated(goal, end)}, which is the target within its error, so the solution may lie outside the range"
        solution.warnings.append(Caveat(cause, "widen `between`"))


def _on_a_line(curve: Curve, goal: Goal, near: Point, confidence: float) -> Solution | None:
    """The root of a line through fresh estimates, with the delta method's error; None where the curve is no line.

    The root is x0 - miss(x0) / slope. Flanks on both sides give the slope, so that curvature cancels. None of the
    three took part in choosing where to look, so choosing has not biased them.
    """
    slope = slope_near(near, curve.points)
    x, distance = near.x - near.miss / slope, _FLANK * near.standard_error / abs(slope)
    if not (near.standard_error <= _NOISIEST and goal.low < x < goal.high):
        return None
    places = max(x - distance, goal.low), x, min(x + distance, goal.high)
    curve.measure(places)
    left, centre, right = map(curve.at, places)
    rise, rise_error = right.miss - left.miss, math.hypot(left.standard_error, right.standard_error)
    if not (all(point.is_sharp for point in (left, centre, right)) and abs(rise) > _FLANK / 2 * rise_error):
        return None
    slope, slope_error = rise / (right.x - left.x), rise_error / abs(rise)
    root = centre.x - centre.miss / slope
    if not left.x < root < right.x:
        return None
    check, z = curve.at(root), float(ndtri((1 + confidence) / 2))
    if not abs(check.miss) <= _STRAY * math.hypot(check.standard_error, centre.standard_error):
        return None
    # Fieller's theorem divides the variance of a ratio by 1 - g, for g = (z times the slope's relative error)^2.
    g = (z * slope_error) ** 2
    if g >= 1 / 2:
        return None
    error = math.hypot(centre.standard_error, centre.miss * slope_error) / abs(slope) / math.sqrt(1 - g)
    return Solution(root, root - z * error, root + z * error, error, list(places))


def _holds_a_jump(curve: Curve, left: Point, right: Point) -> bool:
    width = right.x - left.x
    wider = [point for point in curve.points if abs(point.x - left.x) > _JUMP**2 * width]
    other = min(wider, key=lambda point: abs(point.x - left.x), default=None)
    if other is None or not (left.is_sharp and right.is_sharp):
        return other is not None
    return abs(right.miss - left.miss) / width > _JUMP * abs((other.miss - left.miss) / (other.x - left.x))


def _at_a_jump(solution: Solution, curve: Curve, goal: Goal, left: Point, right: Point) -> None:
    """Gives the shortest decimal at the jump if the target is met there, and otherwise the nearest value that does."""
    width = right.x - left.x
    # Derived: 17 digits tell any two doubles apart.
    decimals = (0.0, *(float(f"{left.x + width / 2:.{digits}g}") for digits in range(1, 18)))
    short = curve.at(next(x for x in decimals if left.x - width <= x <= right.x + width))
    met = left if left.side == goal.usual_side else right
    solution.low, solution.high = min(left.x, short.x), max(right.x, short.x)
    jump = (
        f"the {goal.quantity} jumps past its target at {goal.name} = {short.x:.10g}, from {left.text} to {right.text}"
    )
    if short.side == met.side:
        solution.x = short.x
        solution.notes.append(f"No value gives the target exactly: {jump}.")
    else:
        solution.x, beside = met.x, "below" if met is left else "above"
        cause = f"{jump}. It is {met.text} just {beside} that value, where the other rows are taken, but not at it"
        solution.warnings.append(Caveat(cause, "add `whole: true` to `solve` for a whole number that meets the target"))
