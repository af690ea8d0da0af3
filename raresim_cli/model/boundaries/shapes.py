"""The four ways to state a boundary, each a function of the time k, which may lie between steps."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from raresim_cli.model.errors import ModelError
from raresim_cli.model.expression import COMPARISONS, ROUNDINGS, Expression
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.clock import checkpoint

_KINK_CELLS = 4096
"""Tuning: a formula is searched for kinks in at least so many cells. One that switches twice in a cell is missed."""
_MOST_CELLS = 2**18
"""Tuning: up to this, polygonal monitoring searches four cells a step, at a cost in proportion."""
_SLOPE_STEP = 2.0**-24
"""Tuning: as a share of n, half the distance over which a slope's sign is taken. Less is lost in rounding."""
Label = Callable[[Array], Array]
"""A function of k that says which case of a formula holds."""


class Boundary(ABC):
    """A boundary in units of the statistic. Boundaries are immutable and hash by identity."""

    @abstractmethod
    def at(self, k: Array, n: float, sign: int) -> Array:
        """sign * boundary at the times k of n, with inf for no look. `sign` is 1 for an upper and -1 for a lower."""

    def kinks(self, n: float) -> Array:
        """The times k at which the boundary has a corner or a jump."""
        return np.zeros(0)

    def landmarks(self, n: float) -> Array:
        """The times between steps at which a polygon must look: the kinks, and the tips of any dips and peaks."""
        return self.kinks(n)

    @property
    def curved(self) -> bool:
        """Whether it may bend between its kinks."""
        return False

    @property
    def depends_on_n(self) -> bool:
        """Whether it is more than a function of t = k / n."""
        return False

    @property
    def line(self) -> tuple[float, float] | None:
        """The intercept and slope, where it is a straight line in k whatever n is."""
        return None

    def times_root_k(self) -> "Boundary":
        """The boundary on S_k that this one is on S_k / sqrt(k)."""
        return TimesRootK(self)

    @staticmethod
    def constant(value: float) -> "Boundary":
        if math.isnan(value):
            raise ModelError("a boundary cannot be NaN: give a number")
        return Formula(Expression("number", value=float(value)))

    @staticmethod
    def formula(expression: Expression) -> "Boundary":
        return Formula(expression)

    @staticmethod
    def per_step(values: Array, times: Array | None = None) -> "Boundary":
        return PerStep(np.array(values, float), times)

    @staticmethod
    def table(times: Array, values: Array) -> "Boundary":
        return Table(np.array(times, float), np.array(values, float))


@dataclass(frozen=True, eq=False)
class Formula(Boundary):
    """An expression in t, k and n."""

    expression: Expression

    def at(self, k: Array, n: float, sign: int) -> Array:
        return sign * _evaluate(self.expression, k, n)

    def kinks(self, n: float) -> Array:
        """Both neighbours, in floating point, of each time at which a part of the formula changes its branch."""
        return _changes(_switches(self.expression, n), n, _KINK_CELLS)

    def landmarks(self, n: float) -> Array:
        """A kink may be spelt with no switch, as sqrt((t - 0.3)^2) is. It then lies where an operand turns."""
        labels = [*_switches(self.expression, n), *_turns(self.expression, n)]
        return _changes(labels, n, _KINK_CELLS * int(np.clip(4 * n // _KINK_CELLS + 1, 1, _MOST_CELLS // _KINK_CELLS)))

    @property
    def curved(self) -> bool:
        return _degree(self.expression) > 1

    @property
    def depends_on_n(self) -> bool:
        return bool(self.expression.names - {"t"})

    @property
    def line(self) -> tuple[float, float] | None:
        if self.expression.names - {"k"} or self.curved:
            return None
        far = 2.0**200  # where the intercept is lost in rounding, so that the slope is exact
        intercept, end = _evaluate(self.expression, np.array([0.0, far]), math.inf).tolist()
        return intercept, (end - intercept) / far if math.isfinite(intercept) else 0.0


@dataclass(frozen=True, eq=False)
class PerStep(Boundary):
    """One value a look, at the steps 1, 2, ... unless `times` are given. Nothing is looked at in between."""

    values: Array
    times: Array | None = None

    @property
    def look_times(self) -> Array:
        return np.arange(1.0, len(self.values) + 1) if self.times is None else self.times

    def at(self, k: Array, n: float, sign: int) -> Array:
        times = self.look_times
        index = np.minimum(np.searchsorted(times, k), len(times) - 1)
        return np.where(times[index] == k, _signed(self.values, sign)[index], np.inf)

    @property
    def depends_on_n(self) -> bool:
        return True

    def times_root_k(self) -> Boundary:
        return PerStep(self.values * np.sqrt(self.look_times), self.times)


@dataclass(frozen=True, eq=False)
class TimesRootK(Boundary):
    factor: Boundary

    def at(self, k: Array, n: float, sign: int) -> Array:
        with np.errstate(invalid="ignore"):  # at time 0 an infinite factor has no value
            return self.factor.at(k, n, sign) * np.sqrt(k)

    def kinks(self, n: float) -> Array:
        return self.factor.kinks(n)

    def landmarks(self, n: float) -> Array:
        return self.factor.landmarks(n)

    @property
    def curved(self) -> bool:
        return True

    @property
    def depends_on_n(self) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class Table(Boundary):
    """Values at times t, joined by straight lines. A repeated time is a jump, where the nearer value counts."""

    times: Array
    values: Array

    def __post_init__(self) -> None:
        if self.times.ndim != 1 or self.times.shape != self.values.shape:
            raise ModelError(
                f"there are {self.times.size} times and {self.values.size} values: give one each", "values"
            )
        if not np.all(np.diff(self.times) >= 0):
            raise ModelError("the times must be numbers in increasing order; repeat a time to make a jump", "times")
        if len(self.times) < 2 or self.times[0] != 0 or self.times[-1] != 1:
            raise ModelError("the times are values of t = k / n, and must start at 0 and end at 1", "times")

    def at(self, k: Array, n: float, sign: int) -> Array:
        values = _signed(self.values, sign)
        t = k / n
        first = np.searchsorted(self.times, t * (1 - 4 * EPS), "left")
        last = np.searchsorted(self.times, t * (1 + 4 * EPS), "right") - 1
        with np.errstate(all="ignore"):
            share = (t - self.times[last]) / (self.times[first] - self.times[last])
            joined = values[last] + share * (values[first] - values[last])
        at_corner = np.minimum(np.minimum(values[first], values[last]), values[(first + last) // 2])
        ends = values[first], values[last]
        # A line to an infinite value is infinite all along, and inf, which is no look, outweighs -inf.
        joined = np.select([np.maximum(*ends) == np.inf, np.minimum(*ends) == -np.inf], [np.inf, -np.inf], joined)
        return np.where(first <= last, at_corner, joined)

    def kinks(self, n: float) -> Array:
        return np.unique(self.times) * n


def _signed(values: Array, sign: int) -> Array:
    """In a list or a table, null and inf mean no look on either side. Every walk is above an upper level of -inf."""
    return np.where(values < np.inf, sign * values, np.inf)


def _changes(labels: Iterable[Label], n: float, cells: int) -> Array:
    """Both neighbours, in floating point, of the first change of each label in each cell."""
    grid, found = np.linspace(0, n, cells + 1), [np.zeros(0)]
    for label in labels:
        cases = label(grid)
        changed = np.flatnonzero(cases[1:] != cases[:-1])
        low, high = grid[changed], grid[changed + 1]
        # Derived: either way a cell shrinks by 2^56, past the last digit. Few cells take it in fewer calls.
        parts, rounds = (128, 8) if len(changed) < 256 else (2, 56)
        for _ in range(rounds if len(changed) else 0):
            checkpoint()
            points = np.linspace(low, high, parts + 1, axis=1)
            first = np.maximum(np.argmax(label(points) != cases[changed, None], axis=1), 1)
            low, high = (points[np.arange(len(changed)), first + shift] for shift in (-1, 0))
        found += [low, high]
    return np.unique(np.concatenate(found))


def _turns(expression: Expression, n: float) -> Iterator[Label]:
    """For each curved operand of a function that is not linear in it, whether that operand rises."""
    half = _SLOPE_STEP * n

    def rises(operand: Expression) -> Label:
        return lambda k: _evaluate(operand, k + half, n) > _evaluate(operand, np.maximum(k - half, 0), n)

    for operand in expression.operands:
        if expression.operation not in ("+", "-", "*", "negate") and _degree(operand) > 1:
            yield rises(operand)
        yield from _turns(operand, n)


def _evaluate(expression: Expression, k: Array, n: float) -> Array:
    return np.broadcast_to(expression.evaluate({"k": k, "n": n, "t": k / n}), k.shape)


def _switches(expression: Expression, n: float) -> Iterator[Label]:
    """For each part of the formula that has branches, a function of k that says which one holds."""
    operation, operands = expression.operation, expression.operands
    if operation == "abs":
        yield lambda k: _evaluate(operands[0], k, n) > 0
    if operation in ("min", "max"):
        choose = np.argmin if operation == "min" else np.argmax
        yield lambda k: choose([_evaluate(operand, k, n) for operand in operands], axis=0)
    if operation in ROUNDINGS:
        yield lambda k: np.nan_to_num(_evaluate(expression, k, n))
    if operation == "mod":
        quotient = Expression("floor", (Expression("/", operands),))
        yield lambda k: np.nan_to_num(_evaluate(quotient, k, n))
    if operation in COMPARISONS:
        yield lambda k: _evaluate(expression, k, n) > 0
        yield lambda k: _evaluate(operands[0], k, n) > _evaluate(operands[1], k, n)
    for operand in operands:
        yield from _switches(operand, n)


def _degree(expression: Expression) -> int:
    """0 for a constant in time, 1 for a straight line, and more for anything else."""
    if expression.operation == "name":
        return int(expression.name != "n")
    degrees = [_degree(operand) for operand in expression.operands]
    if not any(degrees):
        return 0
    if expression.operation in ("+", "-", "negate") or (expression.operation == "/" and degrees[1] == 0):
        return max(degrees)
    return sum(degrees) if expression.operation == "*" else 2
