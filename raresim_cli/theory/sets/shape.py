"""What the form of a curved piece tells about it."""

import math

import numpy as np

from raresim_cli.model.expression import COMPARISONS, Expression
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.sets.events import Region

_SMOOTH = ("+", "-", "*", "/", "^", "negate", "exp", "log", "sqrt", "expm1", "log1p", "name", "number")


def _margin(condition: Expression) -> Expression:
    """A function that is positive where the condition holds and negative where it fails."""
    operation, operands = condition.operation, condition.operands
    if operation in ("and", "or"):
        return Expression("min" if operation == "and" else "max", tuple(map(_margin, operands)))
    if operation == "not":
        return Expression("negate", (_margin(operands[0]),))
    if operation not in COMPARISONS:
        return condition
    difference = Expression("-", operands[::-1] if "<" in operation else operands)
    if operation in ("==", "!="):
        size = Expression("abs", (difference,))
        return size if operation == "!=" else Expression("negate", (size,))
    return difference


def margins(region: Region, x: Array) -> Array:
    """For a simplified region, one margin for each of its conditions: (count, dim) to (count, conditions)."""
    variables = region.variables(x)
    values = [_margin(condition).evaluate(variables) for condition in region.condition.operands]
    return np.stack([np.broadcast_to(value, len(x)) for value in values], axis=1)


def has_equality(region: Region) -> bool:
    """Whether a simplified region asks for an equality, which `simplify` may have written as two comparisons."""

    def within(formula: Expression) -> bool:
        return formula.operation in ("==", "!=") or any(map(within, formula.operands))

    sides = [condition.operands for condition in region.condition.operands if condition.operation in COMPARISONS]
    return within(region.condition) or len(set(sides)) < len(sides)


def is_convex(region: Region) -> bool:
    """True only where convexity is certain."""
    return all(_is_convex(_margin(condition), -1) for condition in region.condition.operands)


def is_smooth(region: Region) -> bool:
    """Whether a simplified region is one comparison of formulas that have no kink."""

    def smooth(formula: Expression) -> bool:
        return formula.operation in _SMOOTH and all(map(smooth, formula.operands))

    first, *others = region.condition.operands
    return not others and smooth(_margin(first))


def is_plain(region: Region) -> bool:
    """Whether it is convex, the outside of a convex set, a quadric or a bound on a product: none hides a small part."""
    first, *others = map(_margin, region.condition.operands)
    if is_convex(region) or others:
        return is_convex(region)
    product = first.operation == "-" and all(map(_is_monomial, first.operands))
    return product or _is_convex(first, 1) or _degree(first) <= 2


def _is_monomial(formula: Expression) -> bool:
    if not formula.names or formula.operation == "name":
        return True
    fixed_power = formula.operation == "^" and not formula.operands[1].names
    allowed = fixed_power or formula.operation in ("*", "/", "abs", "sqrt", "negate")
    return allowed and all(map(_is_monomial, formula.operands))


def _degree(formula: Expression) -> float:
    """The degree of a polynomial; inf for anything else."""
    operation, operands = formula.operation, formula.operands
    if not formula.names or operation == "name":
        return float(bool(formula.names))
    degrees = [_degree(operand) for operand in operands]
    if operation in ("+", "-", "negate") or (operation == "/" and not degrees[1]):
        return max(degrees)
    if operation == "*":
        return sum(degrees)
    if operation == "^" and not degrees[1] and (power := float(operands[1].evaluate({}))) > 0 and power % 1 == 0:
        return degrees[0] * power
    return math.inf


def _is_convex(formula: Expression, sign: float) -> bool:
    """Whether the rules of composition show that sign * formula is convex."""
    operation, operands = formula.operation, formula.operands
    if _degree(formula) <= 1:
        return True
    if operation in ("+", "-", "negate"):
        signs = {"+": (1, 1), "-": (1, -1), "negate": (-1,)}[operation]
        return all(_is_convex(operand, sign * own) for operand, own in zip(operands, signs, strict=True))
    if operation == "*" and not operands[0].names:
        operands = operands[::-1]
    if operation in ("*", "/") and not operands[1].names:
        return _is_convex(operands[0], math.copysign(1, sign * float(operands[1].evaluate({}))))
    if operation == "abs" or (operation == "^" and _degree(formula) % 2 == 0):
        return sign > 0 and _degree(operands[0]) <= 1
    if operation == "sqrt" and sign > 0:
        return _is_sum_of_squares(operands[0])
    rising = ("exp", "max") if sign > 0 else ("log", "sqrt", "min")
    return operation in rising and all(_is_convex(operand, sign) for operand in operands)


def _is_sum_of_squares(formula: Expression) -> bool:
    if formula.operation == "+":
        return all(map(_is_sum_of_squares, formula.operands))
    return formula.operation == "^" and _degree(formula) == 2 and _degree(formula.operands[0]) == 1
