"""The `event` of a spec."""

import math
from contextlib import suppress
from typing import Annotated, Any

import numpy as np
from pydantic import WithJsonSchema

from raresim_cli.model.expression import Expression
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.problems import Statistic
from raresim_cli.model.sets import events
from raresim_cli.spec.arithmetic import is_condition, literal
from raresim_cli.spec.errors import Fault, Under
from raresim_cli.spec.fields import (
    RAW,
    TEXT,
    Matrix,
    Model,
    Numbers,
    Scope,
    Text,
    Thresholds,
    about,
    check_dimension,
    each,
    either,
    list_of,
    reader,
    ref,
)
from raresim_cli.spec.formula import substitute

SIGNS = {">=": "at_least", ">": "above", "<=": "at_most", "<": "below"}
_BOUNDS = tuple(SIGNS.values())
_MIRRORED = str.maketrans("<>", "><")
EVENT = either(ref("Event"), TEXT)


def _point(vertex: Array, dim: int) -> Array:
    check_dimension(len(vertex), dim, "vertex")
    if not np.isfinite(vertex).all():
        raise Fault("The vertex has an empty or infinite coordinate. Give a number for each.", "vertex")
    return vertex


class Cone(Model):
    """vertex + non-negative combinations of the generators + any combination of the free vectors."""

    vertex: Thresholds = about("The apex.")
    generators: Matrix = about("A list of vectors: the cone's edges.")
    free: Matrix | None = about("Vectors along which it extends both ways.", None)

    def build(self, dim: int) -> events.Event:
        from raresim_cli.model.sets.cones import cone

        free = np.empty((0, dim)) if self.free is None else self.free
        for key, vectors in (("generators", self.generators), ("free", free)):
            check_dimension(vectors.shape[1], dim, key, 0)
            for index in np.flatnonzero(~vectors.any(axis=1)):
                raise Fault("This vector is zero, so it has no direction. Remove it.", key, int(index))
        return cone(_point(self.vertex, dim), self.generators, free)


class Paraboloid(Model):
    """x1 >= v1 + the sum over j >= 2 of curvature_j (xj - vj)^2."""

    vertex: Thresholds = about("The point v.")
    curvature: Numbers = about("One for each coordinate after the first, or one for all.")

    def build(self, dim: int) -> events.Event:
        if dim == 1:
            raise Fault("A paraboloid needs a distribution of dimension 2 or more. Use at_least.")
        if len(self.curvature) > 1:
            check_dimension(len(self.curvature), dim - 1, "curvature", holder="x2, x3, ...")
        return events.Paraboloid(_point(self.vertex, dim), self.curvature * np.ones(dim - 1))


class Event(Model):
    """A set: bounds, with or without a matrix, or one of cone, paraboloid, where and any_of."""

    at_least: Thresholds | None = about("x >= this. In a vector, null leaves a coordinate free.", None)
    above: Thresholds | None = about("x > this.", None)
    at_most: Thresholds | None = about("x <= this.", None)
    below: Thresholds | None = about("x < this.", None)
    matrix: Matrix | None = about("The bounds then apply to matrix @ x.", None)
    cone: Annotated[Cone, reader(Cone.read), WithJsonSchema(ref("Cone"))] | None = about("A cone.", None)
    paraboloid: Annotated[Paraboloid, reader(Paraboloid.read), WithJsonSchema(ref("Paraboloid"))] | None = about(
        "The inside of a paraboloid.", None
    )
    where: Text | None = about("A condition in x1, x2, ..., or for a scalar in x, mean or sum.", None)
    any_of: Annotated[Any, RAW, WithJsonSchema(list_of(EVENT))] = about("A union; parts may overlap.", None)

    def build(self, dim: int, statistic: Statistic, scope: Scope) -> events.Event:
        given = [key for key, value in self if value is not None]
        if given in ([], ["matrix"]):
            raise Fault(f"The event has no bound. Give one of: {', '.join(_BOUNDS)}, cone, paraboloid, where, any_of.")
        if given[-1] in (*_BOUNDS, "matrix"):
            return self._polyhedron(dim)
        if len(given) > 1:
            remedy = "For a union use any_of; for an intersection, `where` with 'and'."
            raise Fault(f"{given[0]} and {given[-1]} cannot stand together. {remedy}", given[-1])
        with Under(given[0]):
            if shape := self.cone or self.paraboloid:
                return shape.build(dim)
            if self.where is not None:
                return _region(self.where, dim, statistic, scope)
            return events.AnyOf(tuple(each(lambda node: build_event(node, dim, statistic, scope), self.any_of)))

    def _polyhedron(self, dim: int) -> events.Polyhedron:
        matrix = np.eye(dim) if self.matrix is None else self.matrix
        if self.matrix is not None:
            check_dimension(matrix.shape[1], dim, "matrix", 0)
            for index in np.flatnonzero(~matrix.any(axis=1)):
                raise Fault("This row is zero, so it bounds nothing. Remove it.", "matrix", int(index))
        low, open_low = self._side("at_least", "above", -np.inf, len(matrix))
        high, open_high = self._side("at_most", "below", np.inf, len(matrix))
        ends = list(zip(low.tolist(), high.tolist(), strict=True))
        for row, ((least, most), is_open) in enumerate(zip(ends, open_low | open_high, strict=True)):
            if least > most or (least == most and (is_open or math.isinf(least))):
                place = f" in coordinate {row + 1}" * (len(matrix) > 1)
                raise Fault(
                    f"The set is empty: nothing lies between {least:g} and {most:g}{place}. "
                    "Put the lower bound below the upper one; for the two tails outside them, use any_of."
                )
        if all(math.isinf(least) and math.isinf(most) for least, most in ends):
            raise Fault("Every coordinate is free, so the set holds every point. Give at least one finite bound.")
        return events.Polyhedron(matrix, low, high, open_low, open_high)

    def _side(self, closed_key: str, open_key: str, absent: float, rows: int) -> tuple[Array, Array]:
        """The bounds on one side, and which of them exclude ties."""
        levels, is_open = [absent] * rows, [False] * rows
        for key in (closed_key, open_key):
            if (bounds := getattr(self, key)) is None:
                continue
            check_dimension(len(bounds), rows, key, holder="the distribution" if self.matrix is None else "matrix @ x")
            for row, level in enumerate(bounds.tolist()):
                if math.isnan(level) or level == absent:
                    continue
                if levels[row] != absent:
                    raise Fault(f"{closed_key} and {open_key} bound the same coordinate. Keep one.", key)
                levels[row], is_open[row] = level, key == open_key
        return np.array(levels), np.array(is_open)


def _region(text: str, dim: int, statistic: Statistic, scope: Scope, may_be_box: bool = False) -> events.Event:
    names = [f"x{j + 1}" for j in range(dim)]
    if text.lstrip().startswith(("<", ">")):
        raise Fault(
            f"The condition has no left side. Write '{statistic if statistic != 'z' else 'x'} {text.strip()[:40]}'."
        )
    try:
        condition = scope.formula(text, names + ["x", "mean", "sum"] * (dim == 1))
    except Fault as fault:
        if not str(fault).startswith(("Unknown name 'x", "Unknown name 'mean'", "Unknown name 'sum'")):
            raise
        raise Fault(f"The distribution has dimension {dim}. {fault}") from None
    if not is_condition(condition):
        raise Fault("This formula is a number, not a condition. Compare it with something, as in x1 * x2 >= 1.")
    if not condition.names:
        raise Fault(f"The condition does not depend on the statistic. Use {'x' if dim == 1 else 'x1, x2, ...'} in it.")
    if may_be_box and (bounds := _as_bounds(condition, dim, statistic, scope)):
        with suppress(Fault):  # bounds that clash or leave nothing are still a condition
            return Event.read(bounds, scope).build(dim, statistic, scope)
    replacements = {name: _converted(statistic, name, scope) for name in condition.names.difference(names)}
    return events.Region(substitute(condition, replacements))


def _as_bounds(condition: Expression, dim: int, statistic: Statistic, scope: Scope) -> dict[str, list[Any]] | None:
    """The keys that say the same as `mean >= 1.5` or `x1 > 1 and x2 < 2`. More methods apply to a box."""
    bounds: dict[str, list[Any]] = {}
    clauses = [condition]
    while clauses:
        clause = clauses.pop()
        if clause.operation == "and":
            clauses += clause.operands
            continue
        sides = {operand.operation: operand for operand in clause.operands}
        if clause.operation not in SIGNS or sides.keys() != {"name", "number"}:
            return None
        sign = clause.operation if clause.operands[0] is sides["name"] else clause.operation.translate(_MIRRORED)
        name, level = sides["name"].name, sides["number"].value
        if name in ("mean", "sum") and name != statistic:
            factor = _converted(statistic, name, scope).operands[1].value
            level = level / factor if name == "sum" else level * factor
        levels, j = bounds.setdefault(SIGNS[sign], [None] * dim), int(name[1:]) - 1 if dim > 1 else 0
        if levels[j] is not None:
            return None
        levels[j] = level
    return bounds


def _converted(statistic: Statistic, name: str, scope: Scope) -> Expression:
    """A scalar's mean or sum, in terms of the statistic x1."""
    x = Expression("name", name="x1")
    if name in ("x", statistic):
        return x
    n = float(scope.number("n"))
    return Expression("*" if name == "sum" else "/", (x, literal(math.sqrt(n) if statistic == "z" else n)))


def build_event(node: Any, dim: int, statistic: Statistic, scope: Scope) -> events.Event:
    """The set, built again only where a name that it reads has changed. Text is a `where` formula."""

    def build() -> events.Event:
        if isinstance(node, str):
            return _region(node, dim, statistic, scope, may_be_box=True)
        return Event.read(node, scope).build(dim, statistic, scope)

    return scope.once(build, node, "event", dim, statistic)
