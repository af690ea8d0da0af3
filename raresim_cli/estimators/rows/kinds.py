"""The questions that many rows can ask together, and the points by which those rows differ."""

import math
from dataclasses import dataclass

from raresim_cli.estimators.rows.expectations import POWERS
from raresim_cli.model.expression import Expression
from raresim_cli.model.problems import DensityProblem, OvershootProblem, QuantileProblem, SumProblem, TailProblem
from raresim_cli.model.sets.events import AnyOf, Event, Polyhedron, Region

End = tuple[float, bool]
"""A point, and whether the set holds it."""
_BELOW_ALL, _ABOVE_ALL = (-math.inf, False), (math.inf, False)


@dataclass(frozen=True)
class Kind:
    """What the rows of a batch have in common, besides the shape of their laws."""

    command: str
    statistic: str
    sign: float = 1.0
    """-1 for a lower tail or quantile."""
    ties: tuple[bool, ...] = (False,)
    """For each of a row's points, whether the set holds it. Two are the lower and the upper end of an interval."""
    is_union: bool = False
    """Whether the set lies outside those two."""
    power: int = 0


def kind_and_points(problem: SumProblem) -> tuple[Kind, tuple[float, ...]] | None:
    """For a scalar: a density, an overshoot, a quantile, a tail, an interval, or the two tails outside one."""
    statistic = problem.statistic
    if problem.dim > 1:
        return None
    if type(problem) is DensityProblem:
        return Kind("density", statistic), (float(problem.at[0]),)
    if type(problem) is OvershootProblem and (power := float(problem.power[0])) in POWERS:
        return Kind("overshoot", statistic, power=int(power)), (float(problem.threshold[0]),)
    if type(problem) is QuantileProblem:
        return Kind("quantile", statistic, 1.0 if problem.side == "upper" else -1.0), (problem.probability,)
    if type(problem) is not TailProblem or not (intervals := _intervals(problem.event)):
        return None
    ends = [end for interval in sorted(intervals) for end in interval]
    points, ties = zip(*((point, holds) for point, holds in ends if math.isfinite(point)), strict=True)
    if len(intervals) == 1:
        return Kind("tail", statistic, -1.0 if ends[0][0] == -math.inf else 1.0, ties), points
    is_two_tails = len(points) == 2 and ends[0][0] == -math.inf and ends[-1][0] == math.inf and len(intervals) == 2
    return (Kind("tail", statistic, 1.0, ties, is_union=True), points) if is_two_tails else None


def _intervals(event: Event) -> list[tuple[End, End]]:
    """Those whose union the set is, if it is plainly written as such. Each has a finite end."""
    if isinstance(event, AnyOf):
        parts = list(map(_intervals, event.parts))
        return [interval for part in parts for interval in part] if all(parts) and len(parts) > 1 else []
    if isinstance(event, Region):
        intervals = _tails_of(event.condition) if event.unit == 1 else []
        return intervals if len(intervals) > 1 else []
    if not isinstance(event, Polyhedron) or event.matrix.tolist() != [[1.0]]:
        return []
    low, high = (float(event.low[0]), not event.open_low[0]), (float(event.high[0]), not event.open_high[0])
    return [(low, high)] if math.isfinite(low[0]) or math.isfinite(high[0]) else []


def _tails_of(condition: Expression) -> list[tuple[End, End]]:
    """Of `x > b`, `x < a` and `abs(x) > c`, with or without ties, and of two of them joined by `or`."""
    if condition.operation == "or":
        parts = list(map(_tails_of, condition.operands))
        return [interval for part in parts for interval in part] if all(parts) else []
    if condition.operation not in (">", ">=", "<", "<=") or condition.operands[1].operation != "number":
        return []
    (subject, bound), is_upper, holds = condition.operands, ">" in condition.operation, "=" in condition.operation
    if not math.isfinite(level := float(bound.value)):
        return []
    if subject.operation == "name":
        return [((level, holds), _ABOVE_ALL) if is_upper else (_BELOW_ALL, (level, holds))]
    is_size = subject.operation == "abs" and subject.operands[0].operation == "name"
    return [(_BELOW_ALL, (-level, holds)), ((level, holds), _ABOVE_ALL)] if is_size and is_upper else []
