"""The search for a whole unknown: the least value from which on the target is met, up to the end of the range.

On a lattice, a tail is saw-toothed in n: the threshold moves smoothly and the atoms do not. So the first n that meets a
target is often followed by some that miss it, and a bisection may end on any of them.
"""

import math
from itertools import pairwise

from raresim_cli.experiment.solving.bracket import enclose, narrow
from raresim_cli.experiment.solving.evaluations import Curve, Point, Solution, Unsolved
from raresim_cli.experiment.solving.remarks import relation, stated
from raresim_cli.model.caveats import Caveat, Kind
from raresim_cli.spec.plan import Goal

_MOST_POINTS, _MOST_SAMPLED_POINTS = 3000, 120
"""Tuning: some ten seconds of evaluations. Teeth that need more leave an interval in place of one number."""
_TEETH = 3.0
"""Margin: a jump moves one of the two points beside it a third of its height, or more, off its neighbours' chord."""
_SPREAD = 0.5
"""Tuning: no gap is left longer than this share of its distance from the solution, so teeth of any period show."""
_CLEAR_STEP = 1e-6
"""Margin: a thousand times the widest bound that counts as a tie."""
_SMOOTH = 0.1
"""Margin: over the share of a step by which a smooth curve leaves a line, from one whole value to the next."""
_STRAIGHT = 0.02
"""Margin: under the share of the teeth's height by which a jump takes a gap off the line of its neighbour."""
_CUT = 0.43
"""Tuning: where a gap is split. Off centre, so that the points do not keep one phase of a period."""


def last_crossing(curve: Curve, goal: Goal) -> Solution:
    side = _side_that_meets(curve, goal)

    def misses(point: Point) -> bool:
        return side * point.miss < 0 and not point.is_tie

    def last_miss() -> float:
        return max((point.x for point in curve.points if misses(point)), default=curve.points[0].x - 1)

    if misses(curve.points[-1]):
        ends = ", and ".join(stated(goal, point) for point in (curve.points[0], curve.points[-1]))
        cause = f"there is no crossing after which the {goal.quantity} stays {relation(goal, side)}: {ends}"
        raise Unsolved(Caveat(cause, "widen `between`"))
    if last_miss() in curve.known:
        centre = narrow(curve, goal, curve.known[last_miss()], _after(curve, last_miss()))
        if centre.side == 0:
            enclose(curve, goal, centre, side)
    most = _MOST_SAMPLED_POINTS if any(point.standard_error for point in curve.points) else _MOST_POINTS
    gaps = _open_gaps(curve, side, last_miss()) if goal.jagged or _is_rough(curve, last_miss()) else []
    while gaps and (room := most - len(curve.known)) > 0:
        places = [min(max(round(low + _CUT * (high - low)), low + 1), high - 1) for low, high in gaps[-room:]]
        curve.measure(places)
        for x in places:
            curve.at(x)  # a gap with a failure in it can never be closed
        gaps = _open_gaps(curve, side, last_miss())
    return _concluded(curve, goal, side, _after(curve, last_miss()), gaps)


def _side_that_meets(curve: Curve, goal: Goal) -> int:
    """The one that the quantity moves to over the range; the usual one where its ends do not tell."""
    first, last = curve.points[0].side, curve.points[-1].side
    return goal.usual_side if first == last else last or -first


def _after(curve: Curve, x: float) -> Point:
    return next(point for point in curve.points if point.x > x)


def _is_rough(curve: Curve, last_miss: float) -> bool:
    """Whether the step across the target is out of line with the chords on both sides, as near a lattice."""
    points = [point for point in curve.points if point.is_sharp]
    j = next((j for j, point in enumerate(points[:-1]) if point.x == last_miss), None)
    if j is None or points[j + 1].x != last_miss + 1:
        return False
    left, right = points[j : j + 2]
    chords = [_slope(*pair) for pair in (points[max(j - 1, 0) : j + 1], points[j + 1 : j + 3]) if len(pair) == 2]
    room = _SMOOTH * abs(step := _slope(left, right)) + 2 * (left.margin + right.margin)
    return len(chords) == 2 and not min(chords) - room <= step <= max(chords) + room


def _slope(left: Point, right: Point) -> float:
    return (right.miss - left.miss) / (right.x - left.x)


def _open_gaps(curve: Curve, side: int, last_miss: float) -> list[tuple[float, float]]:
    """The gaps after the last miss that may hide another.

    A gap is closed once the points at its ends clear the target by more than the teeth seen so far are high, or once
    it is seen to lie within one tooth: it continues the line of a single step beside it, or of another such gap.
    """
    points = [point for point in curve.points if point.x >= last_miss]
    sharp = [point for point in points if point.is_sharp]
    heights = {
        left.x: _TEETH * _off_chord(left, *others) for left, *others in zip(sharp, sharp[1:], sharp[2:], strict=False)
    }
    pairs, leeways, is_open, teeth = list(pairwise(points)), [], [], 0.0
    for left, right in pairs:
        teeth = max(teeth, heights.get(left.x, 0.0))
        # An estimate of 0, as at every other n for a point mass, says nothing of its neighbours.
        clearance = min((side * point.miss for point in (left, right) if point.is_sharp), default=math.inf)
        is_long = right.x - left.x > _SPREAD * (left.x - last_miss)
        is_open.append(right.x - left.x > 1 and (is_long or clearance <= teeth))
        leeways.append(min(clearance, _STRAIGHT * teeth) - left.margin - right.margin if not is_long else 0.0)
    is_straight = [right.x - left.x == 1 for left, right in pairs]
    for known, j in (*pairwise(range(len(pairs))), *pairwise(reversed(range(len(pairs))))):
        left, right = pairs[j]
        if is_straight[known] and abs(_slope(left, right) - _slope(*pairs[known])) * (right.x - left.x) < leeways[j]:
            is_straight[j] = True
    return [(left.x, right.x) for j, (left, right) in enumerate(pairs) if is_open[j] and not is_straight[j]]


def _off_chord(left: Point, middle: Point, right: Point) -> float:
    """How far the middle point lies from the chord of the others, beyond their errors."""
    chord = left.miss + (right.miss - left.miss) * (middle.x - left.x) / (right.x - left.x)
    return abs(middle.miss - chord) - middle.margin - max(left.margin, right.margin)


def _concluded(curve: Curve, goal: Goal, side: int, first: Point, gaps: list[tuple[float, float]]) -> Solution:
    points = curve.points
    sure_miss = max((point.x for point in points if point.side == -side), default=None)
    low = points[0].x if sure_miss is None else sure_miss + 1
    # On a curve so gentle that a step hardly moves it, a tie is no sign of equality.
    ties_meet = sure_miss is None or (low == first.x and abs(curve.known[sure_miss].miss) > _CLEAR_STEP)
    unsure = [point.x for point in points if point.side != side and not (point.is_tie and ties_meet)]
    last_unsure = max([*unsure, *(start for start, _ in gaps)], default=-math.inf)
    high = next((point.x for point in points if point.x > last_unsure), last_unsure)
    solution = Solution(first.x, low, high, evidence=[high, *([] if sure_miss is None else [sure_miss])])
    claim = f"the {goal.quantity} is {relation(goal, side)}"
    if sure_miss is None:
        cause = f"there is no crossing: {claim} throughout, and {stated(goal, points[0])} already"
        solution.warnings.append(Caveat(cause, "lower the start of `between`"))
    elif points[-1].x in unsure:
        cause = f"{stated(goal, points[-1])}, which is the target within its error"
        solution.warnings.append(Caveat(cause, "raise the end of `between`"))
    elif low == high:
        solution.notes.append(f"From {goal.name} = {first.x:.0f} on, {claim}; {stated(goal, curve.known[sure_miss])}.")
    if earlier := [point.x for point in points if point.side == side and point.x < low]:
        solution.notes.append(
            f"The target is also met at {goal.name} = {max(earlier):.0f}, but not at all that follow."
        )
    if gaps:
        cause = f"the {goal.quantity} is saw-toothed, and {len(points):,} values left some up to {high:.0f} untried"
        solution.warnings.append(Caveat(cause, "take the upper end of the interval", kind=Kind.NOT_PRECISE))
    return solution
