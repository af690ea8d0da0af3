"""Values near 1, carried as their offset from 1, so that 1 - (1 - p)^k and 1 - exp(-x) keep their digits."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from raresim_cli.model.expression import OPERATIONS, Expression
from raresim_cli.model.numerics.arrays import Array, quiet

NEAR = 2.0**-10
"""Tuning: the offset within which it is carried. Beyond it, subtracting 1 costs at most three digits."""
_NEAR_ONE_AT: dict[str, Callable[[Array], Array]] = {
    "exp": np.expm1,
    "normal_cdf": lambda u: -ndtr(-u),
    "cos": lambda u: -2 * np.sin(u / 2) ** 2,
}
"""The functions that come near 1 by themselves, less 1."""
_VANISHING_AT_ONE: dict[str, Callable[[Array], Array]] = {"log": np.log1p, "normal_quantile": lambda a: -ndtri(-a)}
"""The functions that depend on every digit of an offset, in terms of it."""


def _difference(a: Array, b: Array) -> Array:
    return np.where(OPERATIONS["=="](a, b), 0.0, a - b)


@quiet
def offset_of(operation: str, values: Sequence[Array], offsets: Sequence[Array]) -> Array:
    """The result less 1, from the operands and their offsets; NaN where the operands are too far from 1 to tell."""
    u, v = values[0], values[-1]
    a, b = (np.where(np.abs(offset) < NEAR, offset, np.nan) for offset in (offsets[0], offsets[-1]))
    match operation:
        case "+":
            return np.where(np.isnan(a), u + b, a + v)
        case "-":
            return a - v
        case "*":
            return a + b + a * b
        case "/":
            return _difference(a, b) / v
        case "^" | "sqrt":
            power = v if operation == "^" else 0.5
            return np.expm1(power * np.where(np.isnan(a), np.log(u), np.log1p(a)))
        case "min" | "max":
            return np.asarray(OPERATIONS[operation](*offsets))
    return np.asarray(_NEAR_ONE_AT[operation](u) if operation in _NEAR_ONE_AT else np.nan)


def _has_offset(formula: Expression) -> bool:
    """Whether it is built around a 1, so that it may be known better than a double near 1 holds."""
    if formula.operation == "number":
        return abs(formula.value - 1) < NEAR
    parts = list(map(_has_offset, formula.operands))
    if formula.operation in ("+", "min", "max"):
        return any(parts)
    if formula.operation in ("*", "/"):
        return all(parts)
    if formula.operation == "^":
        return parts[0] or bool(formula.operands[1].names)
    return parts[0] if formula.operation in ("-", "sqrt") else formula.operation in _NEAR_ONE_AT


def cancels(formula: Expression) -> bool:
    """Whether some part takes the 1 away again, or magnifies its rounding by a power."""
    if formula.operation == "^" and formula.operands[0].operands and _has_offset(formula.operands[0]):
        return True
    takes_one = formula.operation == "-" or formula.operation in _VANISHING_AT_ONE
    return (takes_one and all(map(_has_offset, formula.operands))) or any(map(cancels, formula.operands))


@quiet
def with_offset(formula: Expression, lists: Mapping[str, Array]) -> tuple[Array, Array]:
    """The value, and the value less 1."""
    operation = formula.operation
    if not formula.operands:
        value = formula.evaluate(lists)
        return value, value - 1 if formula.exact is None or abs(value) > 2 else np.array(float(formula.exact - 1))
    values, offsets = zip(*(with_offset(operand, lists) for operand in formula.operands), strict=True)
    value, are_near = np.asarray(OPERATIONS[operation](*values), float), [np.abs(each) < NEAR for each in offsets]
    if operation == "-":
        value = np.where(are_near[0] & are_near[1], _difference(*offsets), value)
    elif operation in _VANISHING_AT_ONE:
        value = np.where(are_near[0], _VANISHING_AT_ONE[operation](offsets[0]), value)
    elif operation == "^":
        value = np.where(are_near[0], np.exp(values[1] * np.log1p(offsets[0])), value)
    offset = offset_of(operation, values, offsets)
    return value, np.where(np.abs(offset) < NEAR, offset, value - 1)
