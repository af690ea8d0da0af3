"""The `boundary` of a spec, and the keys that go with it: `looks`, `floor` and `quantities`."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any, Protocol

import numpy as np
from pydantic import WithJsonSchema

from raresim_cli.model.boundaries.quantities import DEFAULT_QUANTITIES, QUANTITIES
from raresim_cli.model.boundaries.shapes import Boundary, PerStep
from raresim_cli.model.errors import ModelError, NumericalFailure
from raresim_cli.model.expression import Expression
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.problems import Statistic
from raresim_cli.model.processes.process import Distribution
from raresim_cli.spec.errors import Fault, Under, split_key
from raresim_cli.spec.fields import (
    COLUMN,
    FORMULA,
    NULL,
    NUMBER,
    RANGE,
    RAW,
    Column,
    Model,
    Numbers,
    Scope,
    about,
    either,
    is_range,
    list_of,
    numbers,
    reader,
    ref,
    thresholds,
)
from raresim_cli.spec.formula import is_condition
from raresim_cli.spec.scalars import choose, is_numeral

if TYPE_CHECKING:
    from raresim_cli.model.boundaries.crossing import BoundaryProblem


class BoundaryTable(Model):
    """Points joined by straight lines."""

    times: Numbers = about("Times t = k / n, in order; a repeated time is a jump.")
    values: Numbers = about("The boundary at each time.")


class Spending(Model):
    """Levels that are found look by look."""

    spend: Annotated[Any, RAW, WithJsonSchema(FORMULA)] = about(
        "A formula in t, k and n: the chance of having left by this side by then."
    )


@dataclass(frozen=True)
class StatedSide:
    """A boundary, and what its spelling says about the number of steps."""

    boundary: Any
    """An expression is a spending function."""
    steps: int | None = None
    """The length of a list."""
    counts_steps: bool = False
    """Whether a formula reads k or n."""


def _side(node: Any, scope: Scope) -> StatedSide:
    return scope.once(lambda: _read_side(node, scope), node, "side")


def _read_side(node: Any, scope: Scope) -> StatedSide:
    node = scope.listed(node)
    if isinstance(node, list) or is_range(node):
        levels = thresholds(node, scope)
        return StatedSide(Boundary.per_step(levels), len(levels))
    if isinstance(node, dict) and "spend" in node:
        spend = Spending.read(node, scope).spend
        with Under("spend"):
            return StatedSide(_spending_function(spend, scope), counts_steps=True)
    if isinstance(node, dict) and "file" not in node:
        table = BoundaryTable.read(node, scope)
        return StatedSide(Boundary.table(table.times, table.values))
    if isinstance(node, dict):
        levels = Column.read(node, scope).values(scope, gaps=True)
        if levels.ndim > 1:
            raise Fault("A boundary has dimension 1. Name one column.", "column")
        return StatedSide(Boundary.per_step(levels), len(levels))
    if not isinstance(node, str) or is_numeral(node):
        return StatedSide(Boundary.constant(float(scope.number(node))))
    formula = scope.formula(node, ["t", "k", "n"])
    if is_condition(formula):
        raise Fault("This formula is a condition, not a level. Give the level alone, as in 1 + abs(t - 0.5).")
    if formula.operation == "number":
        return StatedSide(Boundary.constant(formula.value))
    return StatedSide(Boundary.formula(formula), counts_steps=bool(formula.names & {"k", "n"}))


def _spending_function(node: Any, scope: Scope) -> Expression:
    if not isinstance(node, str) or is_numeral(node):
        return Expression("number", value=float(scope.number(node)))
    formula = scope.formula(node, ["t", "k", "n"])
    if is_condition(formula):
        raise Fault("This formula is a condition, not a chance. Give the chance spent by time t, as in 0.025 * t^2.")
    return _by_upper_tails(formula)


def _by_upper_tails(formula: Expression) -> Expression:
    """With c - c normal_cdf(x) as c normal_cdf(-x). The books state O'Brien and Fleming's type in the first form,
    which has no digit left at an early look."""
    operands = tuple(map(_by_upper_tails, formula.operands))
    if formula.operation == "-":
        whole, part = operands
        factors = part.operands if part.operation == "*" else (Expression("number", value=1.0), part)
        for factor, tail in (factors, factors[::-1]):
            if factor == whole and tail.operation == "normal_cdf":
                return Expression("*", (whole, Expression("normal_cdf", (Expression("negate", tail.operands),))))
    return replace(formula, operands=operands)


_SPENDING = {"type": "object", "properties": {"spend": FORMULA}, "required": ["spend"], "additionalProperties": False}
_SIDE = either(FORMULA, list_of(either(NUMBER, NULL)), ref("BoundaryTable"), _SPENDING, COLUMN, RANGE)
SideField = Annotated[StatedSide, reader(_side), WithJsonSchema(_SIDE)]


class Boundaries(Model):
    """Each is a number, a formula in t, k and n, a list with a value a look, {times, values} or {spend}."""

    upper: SideField | None = about("The walk crosses when it is at or above this.", None)
    lower: SideField | None = about("The walk crosses when it is at or below this.", None)

    @property
    def sides(self) -> list[StatedSide]:
        return [side for side in (self.upper, self.lower) if side]


def read_boundaries(node: Any, scope: Scope) -> Boundaries:
    boundaries: Boundaries = scope.once(lambda: Boundaries.read(node, scope), node, "boundaries")
    if not boundaries.sides:
        raise Fault("There is no boundary. Give upper, lower or both.")
    return boundaries


class WalkKeys(Protocol):
    """The keys of a spec that a boundary problem reads, beside `boundary`."""

    n: Any
    statistic: Statistic
    monitoring: Any
    looks: Any
    floor: Any
    quantities: Any


def _looks(node: Any, scope: Scope) -> Array:
    with Under("looks"):
        looks = scope.once(lambda: np.atleast_1d(numbers(node, scope)), node, "looks")
        if looks.ndim != 1 or not len(looks) or not np.isfinite(looks).all():
            raise Fault("Give a list of finite times, such as [0.25, 0.5, 1].")
    return looks


def last_look(node: Any, scope: Scope) -> int | float:
    """It stands for n."""
    last = float(_looks(node, scope)[-1])
    return int(last) if last.is_integer() else last


def _quantities(node: Any) -> tuple[str, ...]:
    if node is None:
        return DEFAULT_QUANTITIES
    with Under("quantities"):
        if node == []:
            raise Fault("The list is empty. Name a quantity, or leave the key out for the probability.")
        names = node if isinstance(node, list) else [node]
        return tuple(dict.fromkeys(choose(name, QUANTITIES, "quantity") for name in names))


def walk_problem(spec: WalkKeys, given: Boundaries, law: Distribution, n: float, scope: Scope) -> "BoundaryProblem":
    looks = None if spec.looks is None else _looks(spec.looks, scope)
    if looks is not None and spec.n is not None:
        raise Fault("The looks stand in place of n, which is the last of them. Remove one of the two keys.", "looks")
    with Under("floor"):
        floor = None if spec.floor is None else float(scope.number(spec.floor))
    quantities = _quantities(spec.quantities)
    if given.lower and isinstance(listed := given.lower.boundary, PerStep) and (listed.values == np.inf).any():
        scope.data.note("In the lower boundary's list, inf is read as no look, as null is.")

    def build() -> "BoundaryProblem":
        from raresim_cli.model.boundaries.crossing import BoundaryProblem
        from raresim_cli.model.boundaries.validation import validated

        upper, lower = (_at_looks(side, looks, n) for side in (given.upper, given.lower))
        problem = BoundaryProblem(law, n, spec.statistic, upper, lower, spec.monitoring, looks, floor, quantities)
        validated(problem)
        sides = ((1, given.upper), (-1, given.lower))
        if functions := {sign: side.boundary for sign, side in sides if side and isinstance(side.boundary, Expression)}:
            from raresim_cli.estimators.walks.propagation.spending import with_spending

            return validated(with_spending(problem, functions))
        return problem

    times = None if looks is None else looks.tobytes()
    try:
        return scope.once(build, given, law, n, spec.statistic, spec.monitoring, times, floor, quantities)
    except ModelError as error:
        key = split_key(error.key)
        raise Fault(str(error), *["boundary"] * (key[:1] in (("upper",), ("lower",))), *key) from None
    except NumericalFailure as failure:
        raise Fault(f"The levels that spend these chances could not be found: {failure}.", "boundary") from None


def _at_looks(side: StatedSide | None, looks: Array | None, n: float) -> Boundary | None:
    """A list is tied to the looks' times. A side that spends has no look until its levels are found."""
    if side is None:
        return None
    if isinstance(side.boundary, Expression):
        if n == np.inf:
            raise Fault("A spending function needs looks to spend at. Give looks, or a finite n.", "n")
        return Boundary.table(np.array([0.0, 1.0]), np.full(2, np.inf))
    if isinstance(side.boundary, PerStep) and looks is not None:
        return Boundary.per_step(side.boundary.values, looks)
    return side.boundary
