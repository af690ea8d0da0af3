"""A value, a list or a range, as a list of values."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Annotated, Any

import numpy as np
from pydantic import WithJsonSchema

from raresim_cli.spec import limits
from raresim_cli.spec.errors import Fault
from raresim_cli.spec.fields import (
    COLUMN,
    FORMULA,
    NUMBER,
    Model,
    Schema,
    Scope,
    about,
    each,
    either,
    list_of,
    numbers,
    one_of,
    reader,
    ref,
    simple,
    threshold,
)
from raresim_cli.spec.scalars import as_whole


def _exact(value: Any, scope: Scope) -> Fraction:
    """The decimal as it was typed, so that steps of 0.1 gather no rounding."""
    number = value if type(value) is int else threshold(value, scope)
    if not math.isfinite(number):
        raise Fault("A range needs finite numbers. Put inf in a list instead.")
    return Fraction(repr(number))


Exact = Annotated[Fraction, reader(_exact), WithJsonSchema(FORMULA)]


class Range(Model):
    """Evenly spaced values, both ends included."""

    start: Exact = about("The first value.", alias="from")
    to: Exact = about("The last value.")
    step: Exact | None = about("The distance between values. 1 by default.", None)
    points: Annotated[int, simple(lambda value: as_whole(value, 2, limits.CASES)), WithJsonSchema(NUMBER)] | None = (
        about("The number of values, in place of a step.", None)
    )
    spacing: Annotated[str, *one_of("spacing", "linear", "log")] = about("How the points are spaced.", "linear")

    def values(self, whole: bool) -> list[int | float]:
        """With `whole`, points are rounded, and those that then coincide count once."""
        if self.points is None:
            return [_number(value) for value in self._steps()]
        if self.step is not None:
            raise Fault("Give either step or points, not both.", "step")
        values = self._linear(self.points) if self.spacing == "linear" else self._logarithmic(self.points)
        return list(dict.fromkeys(round(value) if whole else _number(value) for value in values))

    def _steps(self) -> list[Fraction] | range:
        if self.spacing == "log":
            raise Fault("Log spacing needs `points`, the number of values, and no step.", "spacing")
        distance = self.to - self.start
        if self.step is None and distance.denominator != 1:
            raise Fault("Steps of 1 do not lead from one end to the other. Give step, or points.")
        step = Fraction(1) if self.step is None else self.step
        if step == 0 or step < 0 < distance:
            raise Fault("This step never leads to the last value. Give a positive one.", "step")
        count = abs(distance) // abs(step) + 1
        if count > limits.CASES:
            raise Fault(f"The range has more than the limit of {limits.CASES:,} values. Give step, or points.")
        step = abs(step) if distance > 0 else -abs(step)
        if self.start.denominator == step.denominator == 1:
            return range(int(self.start), int(self.start + count * step), int(step))
        return [self.start + index * step for index in range(count)]

    def _linear(self, points: int) -> list[Fraction]:
        return [self.start + (self.to - self.start) * index / (points - 1) for index in range(points)]

    def _logarithmic(self, points: int) -> list[Fraction]:
        if not (min(self.start, self.to) > 0 or max(self.start, self.to) < 0):
            raise Fault("Log spacing needs two ends of the same sign, neither 0. Move an end.", "spacing")
        inner = np.geomspace(float(self.start), float(self.to), points)[1:-1]
        return [self.start, *(Fraction(f"{value:.12g}") for value in inner), self.to]


def _number(value: Fraction | int) -> int | float:
    return int(value) if value.denominator == 1 and abs(value.numerator) < 2**63 else float(value)


def is_series(node: Any) -> bool:
    return isinstance(node, list | dict)


def series(node: Any, scope: Scope, read: Callable[[Any], Any], whole: bool = False) -> list[Any]:
    """The values that a node stands for, each passed through `read`."""
    if not is_series(node):
        return [read(node)]
    if isinstance(node, dict):
        given = (
            dict.fromkeys(numbers(node, scope).tolist()) if "file" in node else Range.read(node, scope).values(whole)
        )
        return [read(value) for value in given]
    values = each(read, node)
    seen: set[str] = set()
    for index, text in enumerate(map(repr, values)):
        if text in seen:
            raise Fault("A value is listed twice, which would give two equal rows. Remove one.", index)
        seen.add(text)
    return values


def series_schema(value: Schema) -> WithJsonSchema:
    return WithJsonSchema(either(value, list_of(value), ref("Range"), COLUMN))
