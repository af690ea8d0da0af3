"""The `boundary` of a spec."""

from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import WithJsonSchema

from raresim_cli.spec.errors import Fault
from raresim_cli.spec.fields import (
    COLUMN,
    FORMULA,
    NULL,
    NUMBER,
    RANGE,
    Column,
    Model,
    Numbers,
    Scope,
    about,
    either,
    is_range,
    list_of,
    reader,
    ref,
    thresholds,
)
from raresim_cli.spec.formula import is_condition
from raresim_cli.spec.scalars import is_numeral


class BoundaryTable(Model):
    """Points joined by straight lines."""

    times: Numbers = about("Times t = k / n, in order; a repeated time is a jump.")
    values: Numbers = about("The boundary at each time.")


@dataclass(frozen=True)
class Side:
    """A boundary, and what its spelling says about the number of steps."""

    boundary: Any
    steps: int | None = None
    """The length of a list."""
    counts_steps: bool = False
    """Whether a formula reads k or n."""


def _side(node: Any, scope: Scope) -> Side:
    return scope.once(lambda: _read_side(node, scope), node, "side")


def _read_side(node: Any, scope: Scope) -> Side:
    from raresim_cli.model.boundaries.crossing import Boundary

    node = scope.listed(node)
    if isinstance(node, list) or is_range(node):
        levels = thresholds(node, scope)
        return Side(Boundary.per_step(levels), len(levels))
    if isinstance(node, dict) and "file" not in node:
        table = BoundaryTable.read(node, scope)
        return Side(Boundary.table(table.times, table.values))
    if isinstance(node, dict):
        levels = Column.read(node, scope).values(scope, gaps=True)
        if levels.ndim > 1:
            raise Fault("A boundary has dimension 1. Name one column.", "column")
        return Side(Boundary.per_step(levels), len(levels))
    if not isinstance(node, str) or is_numeral(node):
        return Side(Boundary.constant(float(scope.number(node))))
    formula = scope.formula(node, ["t", "k", "n"])
    if is_condition(formula):
        raise Fault("This formula is a condition, not a level. Give the level alone, as in 1 + abs(t - 0.5).")
    if formula.operation == "number":
        return Side(Boundary.constant(formula.value))
    return Side(Boundary.formula(formula), counts_steps=bool(formula.names & {"k", "n"}))


_SIDE = either(FORMULA, list_of(either(NUMBER, NULL)), ref("BoundaryTable"), COLUMN, RANGE)
SideField = Annotated[Side, reader(_side), WithJsonSchema(_SIDE)]


class Boundaries(Model):
    """Each is a number, a formula in t, k and n, a list with a value a step, or {times, values}."""

    upper: SideField | None = about("The walk crosses when it is at or above this.", None)
    lower: SideField | None = about("The walk crosses when it is at or below this.", None)

    @property
    def sides(self) -> list[Side]:
        return [side for side in (self.upper, self.lower) if side]


def read_boundaries(node: Any, scope: Scope) -> Boundaries:
    boundaries: Boundaries = scope.once(lambda: Boundaries.read(node, scope), node, "boundaries")
    if not boundaries.sides:
        raise Fault("There is no boundary. Give upper, lower or both.")
    return boundaries
