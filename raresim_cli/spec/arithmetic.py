"""The value of a formula once its names are known, with whole numbers and short decimals kept exact.

A threshold that misses an atom by one rounding can change a probability by a whole term, so 1 - 0.9 has to be 0.1.
"""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction

import numpy as np

from raresim_cli.model.errors import ModelError
from raresim_cli.model.expression import COMPARISONS, LOGICAL, OPERATIONS, ROUNDINGS, Expression
from raresim_cli.model.formulas.near_one import NEAR, cancels, offset_of, with_offset
from raresim_cli.model.numerics.arrays import EPS, Array, quiet

Scalar = Fraction | float
"""A fraction is exact. A float has been rounded, or is infinite."""
Value = Scalar | Array

_MOST_BITS = 8192
"""Tuning: in an exact numerator or denominator. It holds 1e-2000, and one operation stays under a millisecond."""
_SHORT_DIGITS = 12
"""Tuning: the digits of a short decimal. Any number lies within rounding of a decimal with 16."""
_HALF = Fraction(1, 2)
_RATIONAL: dict[str, Callable[..., Fraction | int]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "mod": operator.mod,
    "negate": operator.neg,
    "abs": abs,
    "min": min,
    "max": max,
    "floor": math.floor,
    "ceil": math.ceil,
    "round": lambda x: math.floor(abs(x) + _HALF) * (1 if x > 0 else -1),
}
_WHOLE = (*ROUNDINGS, *COMPARISONS, *LOGICAL)


def typed(number: int | float) -> Scalar:
    """The decimal that was typed to give this number."""
    if isinstance(number, int):
        return Fraction(number)
    return Fraction(repr(float(number))) if math.isfinite(number) else float(number)


def rounded(value: Scalar) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def literal(value: Scalar) -> Expression:
    return Expression("number", value=rounded(value), exact=value if isinstance(value, Fraction) else None)


def is_condition(expression: Expression) -> bool:
    return expression.operation in COMPARISONS + LOGICAL


def value_of(formula: Expression, values: Mapping[str, Value]) -> Value:
    """Lists are taken entry by entry. Raises ModelError where any part of the formula is undefined."""
    if formula.operation == "name":
        return values[formula.name]
    if formula.operation == "number":
        return formula.value if formula.exact is None else formula.exact
    lists = {name: value for name in formula.names if isinstance(value := values[name], np.ndarray)}
    if lists:
        scalars = {name: value for name in formula.names if not isinstance(value := values[name], np.ndarray)}
        return _entry_by_entry(bound(formula, scalars), lists)
    result = _apply(formula.operation, [value_of(operand, values) for operand in formula.operands])  # type: ignore[misc]
    if result != result:
        raise ModelError("The formula gives NaN")
    return result


def bound(formula: Expression, values: Mapping[str, Scalar]) -> Expression:
    """The formula in its other names, with the parts that these values fix worked out."""
    if formula.names <= values.keys() and not is_condition(formula):
        return literal(value_of(formula, values))  # type: ignore[arg-type]
    if formula.names.isdisjoint(values):
        return formula
    return Expression(formula.operation, tuple(bound(operand, values) for operand in formula.operands))


def _apply(operation: str, operands: Sequence[Scalar]) -> Scalar:
    fractions = [operand for operand in operands if isinstance(operand, Fraction)]
    exact = _exactly(operation, *fractions) if len(fractions) == len(operands) else None
    if exact is not None:
        return exact if _bits(exact) <= _MOST_BITS else _with_offset(rounded(exact), rounded(exact - 1))
    if isinstance(first := operands[0], Fraction) and _HALF < first < 1 + NEAR:
        # A double loses the digits of 1 - 1e-12 that these functions depend on.
        if operation in ("normal_quantile", "t_quantile"):
            return -_in_doubles(operation, 1 - first, *operands[1:])
        if operation == "log":
            return _in_doubles("log1p", first - 1)
    value = _in_doubles(operation, *operands)
    if operation in _WHOLE:
        return Fraction(value) if math.isfinite(value) else value
    is_fine = [isinstance(each, Fraction) and abs(each - 1) < NEAR for each in operands]
    if operation == "^" and is_fine[0]:
        value = _in_doubles("exp", rounded(operands[1]) * math.log1p(operands[0] - 1))
    if operation in ("*", "/") or (operation in _RATIONAL and not any(is_fine)):  # a double near 1 has no more digits
        return value
    values, offsets = ([np.array(rounded(each - unit)) for each in operands] for unit in (0, 1))
    return _with_offset(value, float(offset_of(operation, values, offsets)))


def _with_offset(value: float, offset: float) -> Scalar:
    """Near 1, a fraction that keeps the digits of the offset from 1. The last is left out, as rounding."""
    return 1 + Fraction(f"{offset:.15g}") if 0 < abs(offset) < NEAR else value


@quiet
def _in_doubles(operation: str, *operands: Scalar) -> float:
    return float(OPERATIONS[operation](*(np.float64(rounded(operand)) for operand in operands)))


def _bits(x: Fraction) -> int:
    return max(x.numerator.bit_length(), x.denominator.bit_length())


def _exactly(operation: str, x: Fraction, *others: Fraction) -> Fraction | None:
    """The result, where fractions give it better than doubles do."""
    if operation in _RATIONAL:
        by_zero = operation in ("/", "mod") and not others[0]
        return None if by_zero else Fraction(_RATIONAL[operation](x, *others))
    if operation in ("^", "sqrt"):
        return _power(x, others[0] if others else _HALF)
    if operation == "normal_cdf" and x > 0:  # so that 1 - normal_cdf(9) keeps its digits
        return 1 - Fraction(_in_doubles(operation, -x))
    return None


def _power(base: Fraction, exponent: Fraction) -> Fraction | None:
    """base^(p / q), where the q-th root is a short decimal."""
    if _bits(base) * abs(exponent.numerator) > 2 * _MOST_BITS or (not base and exponent < 0):
        return None
    if exponent.denominator == 1:
        return base**exponent.numerator
    root = _in_doubles("^", base, Fraction(1, exponent.denominator))
    if not math.isfinite(root) or exponent.denominator > _bits(base):
        return None
    short = Fraction(f"{root:.{_SHORT_DIGITS}g}")
    return short**exponent.numerator if short**exponent.denominator == base else None


def _entry_by_entry(formula: Expression, lists: Mapping[str, Array]) -> Array:
    values = with_offset(formula, lists)[0] if (is_delicate := cancels(formula)) else formula.evaluate(lists)
    if np.isnan(values).any():
        raise ModelError("The formula gives NaN")
    if not _is_rational(formula) or (values == np.rint(values)).all():
        return values
    slacks = {name: EPS * np.abs(np.nan_to_num(entries, posinf=0, neginf=0)) for name, entries in lists.items()}
    short = _shortened(*formula.evaluate_with_ties(lists, slacks))
    return np.where(np.abs(short - values) <= EPS / NEAR * np.abs(values), short, values) if is_delicate else short


def _is_rational(formula: Expression) -> bool:
    if not formula.operands or formula.operation in _WHOLE:
        return True
    return (formula.operation in _RATIONAL or formula.operation == "^") and all(map(_is_rational, formula.operands))


@quiet
def _shortened(values: Array, errors: Array) -> Array:
    """Each value as a short decimal, where it is one but for its rounding error."""
    places = _SHORT_DIGITS - np.ceil(np.log10(errors / EPS))
    scale = 10.0 ** np.clip(places, 0, 22)  # Derived: 10^22 is the greatest power of ten that a double holds exactly
    decimals = np.rint(values * scale) / scale + 0.0
    return np.where(np.abs(decimals - values) <= errors, decimals, values)
