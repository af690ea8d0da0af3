"""Sets as conditions in x1, x2, ..., and the set outside which a payoff is 0."""

import numpy as np

from raresim_cli.model.expectation import ExpectationProblem
from raresim_cli.model.expression import COMPARISONS, LOGICAL, Expression
from raresim_cli.model.formulas.algebra import apply, is_number, number, sum_of_terms, variable
from raresim_cli.model.sets.events import AnyOf, Event, Paraboloid, Polyhedron, Region


def coordinates(dim: int) -> list[Expression]:
    return [variable(f"x{j + 1}") for j in range(dim)]


def _all_of(conditions: list[Expression]) -> Expression:
    return Expression("and", tuple(conditions)) if len(conditions) > 1 else (conditions or [number(1)])[0]


def condition_of(event: Event, dim: int) -> Expression:
    """Of a set as a spec states it."""
    x = coordinates(dim)
    if isinstance(event, AnyOf):
        return Expression("or", tuple(condition_of(part, dim) for part in event.parts))
    if isinstance(event, Paraboloid):
        offsets = [apply("-", *pair) for pair in zip(x, event.vertex.tolist(), strict=True)]
        squares = zip((apply("^", offset, 2) for offset in offsets[1:]), event.curvature.tolist(), strict=True)
        return apply(">=", offsets[0], sum_of_terms(squares))
    if isinstance(event, Region):
        return event.condition
    assert isinstance(event, Polyhedron)
    faces = []
    for j, row in enumerate(event.matrix.tolist()):
        side = sum_of_terms(zip(x, row, strict=True))
        if np.isfinite(event.low[j]):
            faces.append(apply(">" if event.open_low[j] else ">=", side, event.low[j]))
        if np.isfinite(event.high[j]):
            faces.append(apply("<" if event.open_high[j] else "<=", side, event.high[j]))
    return _all_of(faces)


def _nonzero(formula: Expression) -> list[Expression]:
    """Conditions that hold wherever the formula is not 0."""
    operation, operands = formula.operation, formula.operands
    if operation in COMPARISONS + LOGICAL:
        return [formula]
    if operation == "*":
        return [condition for factor in operands for condition in _nonzero(factor)]
    is_positive_power = operation == "^" and is_number(operands[1]) and operands[1].value > 0
    if operation in ("/", "negate", "abs", "sqrt", "expm1", "log1p") or is_positive_power:
        return _nonzero(operands[0])
    if operation not in ("min", "max"):
        return []
    sign, varying = 1 if operation == "max" else -1, [each for each in operands if not is_number(each)]
    floor = max((sign * each.value for each in operands if is_number(each)), default=np.nan)
    if floor == 0:
        ways = [apply(">" if sign > 0 else "<", each, 0) for each in varying]
        return [Expression("or", tuple(ways))] if len(ways) > 1 else ways
    return _nonzero(varying[0]) if floor < 0 and len(varying) == 1 else []


def paying_set(problem: ExpectationProblem) -> Event | None:
    """A set, in units of T, that holds all of the expectation; None for the whole space."""
    if not (conditions := _nonzero(problem.payoff)):
        return problem.event
    return Region(_all_of(conditions + ([condition_of(problem.event, problem.dim)] if problem.event else [])))
