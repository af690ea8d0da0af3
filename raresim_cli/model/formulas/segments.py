"""A formula in one variable, cut at its kinks, jumps, poles and turning points.

Each operation that can branch has a switch, such as u - v for max(u, v). The zeros of the switch are isolated by
interval arithmetic, and between them the operation is replaced by the branch that it takes.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.expression import COMPARISONS, LOGICAL, ROUNDINGS, Expression
from raresim_cli.model.formulas.algebra import (
    apply,
    constant_of,
    derivative,
    is_number,
    number,
    parts_of,
    slope_and_intercept,
    solved,
    times,
    variable,
)
from raresim_cli.model.interval_arithmetic import formula_range
from raresim_cli.model.numerics.arrays import EPS, Array, quiet
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.roots import Probe, find_root

X = variable("x1")
"""The variable of every formula here."""
UNDEFINED = number(math.nan)
_MOST_SEGMENTS, _MOST_SEARCHES, _MOST_ZEROS = 4096, 200, 128
"""Tuning: the limits of the work, each a few tenths of a second. A search is a numerical one, for a switch's zeros."""
_MOST_OPEN, _ROUNDS, _PARTS = 512, 12, 8
"""Tuning: cells that may hide two zeros are cut in so many parts, the nearest first, down to 8^-12 of their width."""
_OUTWARD = np.concatenate([np.arange(64) / 8, 8 * 1.125 ** np.arange(64), 2e4 * 4.0 ** np.arange(490)])
_INWARD = np.concatenate([0.5 ** np.arange(1, 54), 2.0**-56 * 16.0 ** -np.arange(235)])
"""Tuning: distances from the centre in units of the scale, and from an end as shares, that span the doubles."""
_DOMAINS = {"sqrt": (0,), "log": (0,), "log1p": (-1,), "normal_quantile": (0, 1), "t_quantile": (0, 1)}
"""The ends of the interval on which an operation's first argument must lie."""
_DIVERGING = 0.5
"""Margin: under 1, the ratio of a logarithm's increments as an end is neared by equal factors."""


class TooManySegments(NumericalFailure):
    pass


class Segment(NamedTuple):
    """Strictly between the ends, the formula has no branch or pole. It is NaN where the whole is undefined."""

    low: float
    high: float
    formula: Expression

    @property
    def is_undefined(self) -> bool:
        return is_number(self.formula) and not math.isfinite(self.formula.value)


def value_at(formula: Expression, x: Array) -> Array:
    return np.broadcast_to(formula.evaluate({X.name: x}), x.shape)


@quiet
def ladder(low: float, high: float, centre: float, scale: float) -> Array:
    """Points strictly between the ends, dense about the centre and geometric toward each end."""
    centre = min(max(centre, low), high)
    points = [centre - scale * _OUTWARD, centre + scale * _OUTWARD, np.zeros(1)]
    width = min(high - low, scale + abs(centre - low if math.isfinite(low) else 0.0))
    if math.isfinite(low):
        points.append(low + width * _INWARD)
    if math.isfinite(high):
        points.append(high - min(high - low, scale + high - centre) * _INWARD)
    if math.isfinite(high - low):
        # Tuning: an even grid, for turns that are near neither the centre nor an end.
        points.append(np.linspace(low, high, 33))
    found = np.unique(np.concatenate(points))
    # Margin: under the largest double, so that two points can be added.
    return found[(found > low) & (found < high) & (np.abs(found) < 1e300)]


class Cutter:
    """Cuts formulas whose variable has its bulk within a few `scale` of `centre`, with one limit on the work."""

    def __init__(self, centre: float, scale: float) -> None:
        self.centre, self.scale = centre, scale
        self._searches = 0
        self.joints: set[float] = set()
        """Points between two equal flat segments, which were made one. The formula may differ at the point itself."""

    def smooth(self, formula: Expression, low: float, high: float) -> list[Segment]:
        if not formula.operands:
            return [Segment(low, high, formula)]
        stages: list[tuple[float, float, tuple[Expression, ...]]] = [(low, high, ())]
        for operand in formula.operands:
            stages = [
                (*part[:2], (*done, part.formula)) for a, b, done in stages for part in self.smooth(operand, a, b)
            ]
            self._check(len(stages))
        found: list[Segment] = []
        for a, b, operands in stages:
            for segment in self._resolved(formula.operation, operands, a, b):
                if found and is_number(segment.formula) and segment.formula == found[-1].formula:
                    self.joints.add(segment.low)
                    segment = segment._replace(low=found.pop().low)
                found.append(segment)
            self._check(len(found))
        return found

    def monotone(self, segment: Segment) -> list[Segment]:
        """Cut further where the slope is 0."""
        if is_number(segment.formula):
            return [segment]
        return list(self._between(self.zeros(derivative(segment.formula), *segment[:2]), segment))

    @staticmethod
    def _between(cuts: list[float], segment: Segment) -> Iterator[Segment]:
        return (Segment(a, b, segment.formula) for a, b in pairwise([segment.low, *sorted(set(cuts)), segment.high]))

    @staticmethod
    def _check(count: int) -> None:
        checkpoint()
        if count > _MOST_SEGMENTS:
            raise TooManySegments(f"the formula has more than {_MOST_SEGMENTS:,} kinks and jumps")

    def _resolved(self, operation: str, operands: tuple[Expression, ...], low: float, high: float) -> list[Segment]:
        u, v = operands[0], operands[-1]
        if any(is_number(operand) and math.isnan(operand.value) for operand in operands):
            return [Segment(low, high, number(0) if operation in COMPARISONS else UNDEFINED)]
        if all(map(is_number, operands)):
            return [Segment(low, high, apply(operation, *operands))]
        if operation in ("min", "max") and len(operands) > 2:
            pairs = self._resolved(operation, operands[:2], low, high)
            return [part for a, b, best in pairs for part in self._resolved(operation, (best, *operands[2:]), a, b)]
        if operation in ROUNDINGS:
            return self._steps(operation, u, low, high)
        if operation == "mod":
            quotients = [
                part
                for a, b, ratio in self._resolved("/", operands, low, high)
                for part in self._steps("floor", ratio, a, b)
            ]
            return [Segment(a, b, apply("-", u, times(quotient, v))) for a, b, quotient in quotients]
        if operation in LOGICAL:  # a smooth operand that is not constant is hardly ever 0
            return [Segment(low, high, apply(operation, *(each if is_number(each) else 1.0 for each in operands)))]
        if (operation == "/" and is_number(v, 0)) or (
            operation in ("+", "-", "*") and any(map(_is_infinite, operands))
        ):
            return [Segment(low, high, UNDEFINED)]
        whole = Segment(low, high, times(u, v) if operation == "*" else apply(operation, *operands))
        switches = _switches(operation, operands)
        parts = self._between([cut for switch in switches for cut in self.zeros(switch, low, high)], whole)
        return [
            part._replace(formula=_branch(operation, operands, [self.sign(each, *part[:2]) for each in switches]))
            if switches
            else part
            for part in parts
        ]

    def _steps(self, operation: str, argument: Expression, low: float, high: float) -> list[Segment]:
        if is_number(argument):
            return [Segment(low, high, apply(operation, argument))]
        found: list[Segment] = []
        offset = 0.5 if operation == "round" else 0.0
        for part in self.monotone(Segment(low, high, argument)):
            inverse = Inverse(part, self.centre, self.scale)
            least, greatest = inverse.image
            self._check(len(found) + math.ceil(min(greatest - least, 2 * _MOST_SEGMENTS)))
            levels = np.arange(math.floor(least - offset), math.ceil(greatest - offset) + 1) + offset
            values = Expression(operation, (X,)).evaluate({X.name: levels[:-1] + 0.5})[:: inverse.sign].tolist()
            cuts = [part.low, *_shortened(inverse(levels[1:-1]))[:: inverse.sign], part.high]
            if any(map(math.isnan, cuts)) or not values:
                raise NumericalFailure("the jumps of the formula could not be placed")
            found += [Segment(a, b, number(y)) for (a, b), y in zip(pairwise(cuts), values, strict=True) if a < b]
        return found

    def sign(self, formula: Expression, low: float, high: float) -> float:
        """On an interval that holds no zero of it. It is read where the formula neither underflows nor overflows."""
        if is_number(formula):
            return float(np.sign(formula.value))
        room = min(self.scale, (high - low) / 4)
        # Margin: over the rounding of a far end.
        room = max(room, *(abs(end) * 1e-3 for end in (low, high) if high - low == math.inf and math.isfinite(end)), 0)
        inner = min(max(self.centre, low + room), high - room)
        if (value := float(value_at(formula, np.array(inner)))) and not math.isnan(value):
            return math.copysign(1.0, value)
        return float(np.sign(np.nansum(np.sign(value_at(formula, ladder(low, high, self.centre, self.scale))))))

    def zeros(self, formula: Expression, low: float, high: float) -> list[float]:
        """Strictly between the ends, of a smooth formula. A zero with no change of sign is found only in a factor."""
        operation, operands = formula.operation, formula.operands
        if is_number(formula) or operation in ("exp", "normal_cdf"):
            return []
        if operation in ("*", "/", "^", "negate", "sqrt", "expm1", "log1p"):
            factors = operands if operation == "*" else operands[:1]
            return [zero for factor in factors for zero in self.zeros(factor, low, high)]
        if (line := slope_and_intercept(formula)) is not None and not line[0]:
            return []
        has_one_zero = all(part.operation != "^" for part in parts_of(formula))
        if has_one_zero and (zero := solved(formula, number(0), {})) is not None:
            return [at + 0.0 for at in _shortened(np.array([zero.value])) if low < at < high]
        bounds = formula_range(formula, np.array([[low]]), np.array([[high]]))
        return [] if bounds.low[0] >= 0 or bounds.high[0] <= 0 else self._searched(formula, low, high)

    @quiet
    def _searched(self, formula: Expression, low: float, high: float) -> list[float]:
        self._searches += 1
        if self._searches > _MOST_SEARCHES:
            raise TooManySegments("the formula has too many kinks, jumps and turns")
        x = self._isolating(formula, ladder(low, high, self.centre, self.scale))
        values = formula.evaluate_with_ties({X.name: x}, {X.name: np.zeros(())})[0]
        clear = np.flatnonzero(np.abs(values) > 0)
        changes = np.flatnonzero(np.diff(np.sign(values[clear])))
        if len(changes) > _MOST_ZEROS:
            raise TooManySegments(f"the formula turns or switches more than {_MOST_ZEROS} times")
        left, right = x[clear[changes]], x[clear[changes + 1]]
        rising = np.sign(values[clear[changes + 1]])
        start = np.where((left < 0) & (right > 0), 0.0, left / 2 + right / 2)
        # By halving alone: beside an overflow or a flat tail, a secant step can seem to have converged.
        roots = find_root(
            lambda at, rows: Probe(rising[rows] * value_at(formula, at), at * np.nan), left, right, start, 0.0
        ).x
        return [zero for zero in _shortened(roots) if low < zero < high]

    def _isolating(self, formula: Expression, x: Array) -> Array:
        """More points, until between neighbours the formula keeps its sign or its slope does."""
        slope, found = derivative(formula), [x]
        left, right = x[:-1], x[1:]
        for _ in range(_ROUNDS):
            for each in (formula, slope):
                bounds = formula_range(each, left[:, None], right[:, None])
                is_open = (bounds.low < 0) & (bounds.high > 0)
                left, right = left[is_open], right[is_open]
            if not len(left):
                break
            nearest = np.argsort(np.abs(left - self.centre))[:_MOST_OPEN]
            cuts = np.linspace(left[nearest], right[nearest], _PARTS + 1)
            left, right = cuts[:-1].ravel(), cuts[1:].ravel()
            found.append(left)
        return np.unique(np.concatenate(found))


def _is_infinite(formula: Expression) -> bool:
    return is_number(formula) and math.isinf(formula.value)


def _switches(operation: str, operands: tuple[Expression, ...]) -> list[Expression]:
    u, v = operands[0], operands[-1]
    if operation in (*COMPARISONS, "min", "max"):
        infinite = [sign * each.value for sign, each in ((1, u), (-1, v)) if _is_infinite(each)]
        return [number(infinite[0]) if infinite else apply("-", u, v)]
    if operation in _DOMAINS:
        return [apply("-", u, end) for end in _DOMAINS[operation]]
    is_natural_power = is_number(v) and v.value >= 0 and v.value % 1 == 0
    if operation == "abs" or (operation == "^" and not is_natural_power):
        return [u]
    return [v] if operation == "/" else []


def _branch(operation: str, operands: tuple[Expression, ...], signs: list[float]) -> Expression:
    """The operation where its switches have these signs."""
    u, v, sign = operands[0], operands[-1], signs[0]
    if operation in COMPARISONS:
        return apply(operation, sign, 0.0)
    if operation in ("min", "max"):
        return u if (sign > 0) == (operation == "max") else v
    if operation == "abs":
        return u if sign >= 0 else apply("negate", u)
    is_outside = operation in _DOMAINS and (sign < 0 or (len(signs) > 1 and signs[1] > 0))
    is_imaginary = operation == "^" and sign < 0 and not (is_number(v) and constant_of(v) % 1 == 0)
    if is_outside or is_imaginary or (operation == "/" and not sign):
        return UNDEFINED
    return number(0) if operation == "/" and is_number(u, 0) else apply(operation, *operands)


def _shortened(x: Array) -> list[float]:
    """A point within rounding of a short decimal is that decimal, so that it can tie with an atom."""
    # Margin: a short decimal has 12 digits, and a root is found to a few roundings.
    return [short if abs((short := float(f"{at:.12g}")) - at) <= 8 * EPS * abs(at) else at for at in x.tolist()]


@dataclass(frozen=True, eq=False)
class Inverse:
    """The x at which a monotone segment's formula takes each value y; NaN beyond the values that a double can show."""

    segment: Segment
    centre: float
    scale: float

    @cached_property
    def slope(self) -> Expression:
        return derivative(self.segment.formula)

    @cached_property
    def sign(self) -> int:
        y = self._ladder[1]
        return 1 if y[-1] >= y[0] else -1

    @cached_property
    def _ladder(self) -> tuple[Array, Array]:
        low, high, formula = self.segment
        x = np.concatenate([[low], ladder(low, high, self.centre, self.scale), [high]])
        y = value_at(formula, x)
        usable = np.isfinite(x) & np.isfinite(y)
        for end, inner in ((0, 1), (-1, -2)):  # on a pole, rounding decides the sign
            usable[end] &= len(x) > 2 and abs(y[end] - y[inner]) <= abs(y[inner]) + abs(y[len(y) // 2])
        # Past an overflow inside the formula, its values mean nothing even if they are finite.
        slopes = value_at(self.slope, x)
        usable[1:-1] &= ~np.isnan(slopes[1:-1])
        if usable.sum() < 2:
            raise NumericalFailure("the formula overflows all along a part of its input's range")
        return x[usable], y[usable]

    @cached_property
    def table(self) -> tuple[Array, Array]:
        """Points x in order, and sign * y, which rises strictly. Where y stands still, the x nearest the bulk stays."""
        x, y = self._ladder[0], self.sign * self._ladder[1]
        middle = min(int(np.searchsorted(x, self.centre)), len(x) - 1)
        y = np.concatenate([np.minimum.accumulate(y[middle::-1])[:0:-1], np.maximum.accumulate(y[middle:])])
        kept = np.concatenate([y[:middle] < y[1 : middle + 1], [True], y[middle + 1 :] > y[middle:-1]])
        return x[kept], y[kept]

    @cached_property
    def image(self) -> tuple[float, float]:
        """The least and the greatest limit of the formula."""
        ends = self.limit(0), self.limit(1)
        return ends if self.sign > 0 else ends[::-1]

    @quiet
    def limit(self, side: int) -> float:
        """At the lower end of the segment for side 0, and at the upper for 1."""
        end, formula, inward = (self.segment.low, self.segment.high)[side], self.segment.formula, 1 - 2 * side
        infinite = -inward * self.sign * math.inf
        at_end, (x, y) = float(value_at(formula, np.array(end))), self._ladder
        if math.isinf(at_end):
            return infinite
        last, y_last = float(x[-side]), float(y[-side])
        if math.isinf(end):
            # Margin: over the rounding of two values.
            if not math.isnan(at_end) and inward * self.sign * (at_end - y_last) <= 8 * EPS * abs(y_last):
                return at_end + 0.0
            # Tuning: three points by equal factors, whose increments show whether the values converge.
            near = self.centre + (last - self.centre) / np.array([1.0, 4.0, 16.0])
        else:
            width = min(self.segment.high - self.segment.low, max(self.scale, abs(end)))
            # Tuning: likewise toward a finite end, and clear of its rounding.
            near = end + inward * np.minimum(max(abs(end), 1e-30 * width) * np.array([1e-13, 1e-10, 1e-7]), width / 2)
        values = value_at(formula, near)
        first, second = np.abs(np.diff(values)).tolist()
        # Margin: an increment under 1e-9 of the value may be rounding.
        if first > _DIVERGING * second and first > 1e-9 * abs(values[0]):
            return infinite
        return (at_end if math.isfinite(end) and not math.isnan(at_end) else y_last) + 0.0

    @cached_property
    def closed_form(self) -> Expression | None:
        """As a formula, where the variable occurs once."""
        x = self.table[0]
        return solved(self.segment.formula, X, {X.name: x[len(x) // 2]})

    @quiet
    def __call__(self, y: Array) -> Array:
        if self.closed_form is not None:
            return value_at(self.closed_form, y).copy()
        (x, levels), target = self.table, self.sign * y
        found = np.full(len(y), np.nan)
        inside = (target >= levels[0]) & (target <= levels[-1]) & (len(x) > 1)
        target = target[inside]
        cell = np.clip(np.searchsorted(levels, target), 1, len(x) - 1)
        left, right = x[cell - 1], x[cell]
        start = left + (right - left) * ((target - levels[cell - 1]) / (levels[cell] - levels[cell - 1]))

        def probe(at: Array, rows: Array) -> Probe:
            miss = self.sign * value_at(self.segment.formula, at) - target[rows]
            return Probe(miss, self.sign * value_at(self.slope, at), EPS * np.abs(target[rows]))

        found[inside] = find_root(probe, left, right, start, 4 * EPS).x
        return found
