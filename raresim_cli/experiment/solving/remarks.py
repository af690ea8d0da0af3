"""What a search says when it has no single crossing to give."""

from raresim_cli.experiment.solving.evaluations import Curve, Point
from raresim_cli.model.caveats import Caveat
from raresim_cli.spec.plan import Goal

_MOST_LISTED = 5


def _target(goal: Goal) -> str:
    return f"{float(goal.target) or goal.target:.6g}"


def place(goal: Goal, x: float) -> str:
    return f"{goal.name} = {x:.0f}" if goal.whole else f"{goal.name} = {x:.6g}"


def stated(goal: Goal, point: Point) -> str:
    return f"at {place(goal, point.x)} the {goal.quantity} is {point.text}"


def relation(goal: Goal, side: int) -> str:
    return f"{'at least' if side > 0 else 'at most'} {_target(goal)}"


def no_crossing(curve: Curve, goal: Goal) -> Caveat:
    points = curve.points
    nearest = min(points, key=lambda point: abs(point.miss))
    seen = ", and ".join(stated(goal, point) for point in {p.x: p for p in (points[0], nearest, points[-1])}.values())
    if all(point.side for point in points):
        return Caveat(f"there is no crossing of the target {_target(goal)}: {seen}", "widen `between`")
    cause = f"the estimates show no crossing of the target {_target(goal)} beyond their errors: {seen}"
    return Caveat(cause, "widen `between`", "ask for more precision")


def several_crossings(curve: Curve, goal: Goal, chosen: str) -> Caveat:
    crossings = curve.crossings()
    places = ", ".join(f"{(left.x + right.x) / 2:.3g}" for left, right in crossings[:_MOST_LISTED])
    more = ", ..." if len(crossings) > _MOST_LISTED else ""
    cause = f"there are several crossings of the target, near {goal.name} = {places}{more}, and this is {chosen}"
    return Caveat(cause, "narrow `between` to the one that you want")
