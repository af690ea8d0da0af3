"""Rewriting formulas: substitution, sums of terms and derivatives. Decimal constants stay exact."""

import math
import operator
from collections.abc import Iterable, Iterator, Mapping
from fractions import Fraction

import numpy as np

from raresim_cli.model.expression import COMPARISONS, LOGICAL, ROUNDINGS, Expression
from raresim_cli.model.interval_arithmetic import Range, formula_range
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.decimals import as_typed

Constant = Fraction | float
BRANCHING = frozenset({*COMPARISONS, *LOGICAL, *ROUNDINGS, "mod", "abs", "min", "max"})
"""The operations that make kinks and jumps."""
_RATIONAL = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "negate": operator.neg}
_UNDOES = {"log": "exp", "log1p": "expm1", "normal_quantile": "normal_cdf", "negate": "negate"}
_INVERSES = _UNDOES | {inner: outer for outer, inner in _UNDOES.items()}
_OPPOSITES = {"+": "-", "-": "+", "*": "/", "/": "*"}
_LARGEST = 10**300
"""Margin: under the largest double, so that a fraction can be rounded."""


def number(value: Constant) -> Expression:
    """A double that prints as a short decimal stands for that decimal."""
    if not isinstance(value, Fraction):
        return Expression("number", value=float(value), exact=as_typed(float(value)))
    rounded = float(value) if abs(value) < _LARGEST else math.inf if value > 0 else -math.inf
    return Expression("number", value=rounded, exact=value if math.isfinite(rounded) else None)


def variable(name: str) -> Expression:
    return Expression("name", name=name)


def constant_of(formula: Expression) -> Constant:
    return formula.value if formula.exact is None else formula.exact


def is_number(formula: Expression, value: float | None = None) -> bool:
    return formula.operation == "number" and (value is None or formula.value == value)


def apply(operation: str, *arguments: Expression | Constant) -> Expression:
    """The operation on these operands, with constants worked out and neutral ones dropped."""
    operands = tuple(each if isinstance(each, Expression) else number(each) for each in arguments)
    first, last = operands[0], operands[-1]
    if all(map(is_number, operands)):
        is_exact = all(operand.exact is not None for operand in operands)
        if is_exact and operation in _RATIONAL and not (operation == "/" and not last.exact):
            return number(_RATIONAL[operation](*(operand.exact for operand in operands)))  # type: ignore[operator]
        return number(float(Expression(operation, operands).evaluate({})))
    if (operation in ("+", "-") and is_number(last, 0)) or (operation in ("*", "/", "^") and is_number(last, 1)):
        return first
    if (operation == "+" and is_number(first, 0)) or (operation == "*" and is_number(first, 1)):
        return last
    if first.operation == _UNDOES.get(operation):
        return first.operands[0]
    return (operation == "log" and _log_of_blend(first)) or Expression(operation, operands)


def _log_of_blend(argument: Expression) -> Expression | None:
    """log(1 - q + q exp(u)) as log1p(q expm1(u)), which keeps its digits for small q."""
    constant, terms = terms_of(argument)
    if len(terms) != 1:
        return None
    ((term, weight),) = terms.items()
    if term.operation != "exp" or constant + weight != 1 or not 0 < weight <= 0.5:
        return None
    return apply("log1p", apply("*", weight, apply("expm1", *term.operands)))


def times(left: Expression | Constant, right: Expression) -> Expression:
    """A product in which 0 annuls the other factor, which must be known to be finite."""
    left = left if isinstance(left, Expression) else number(left)
    return number(0) if is_number(left, 0) or is_number(right, 0) else apply("*", left, right)


def replaced(formula: Expression, replacements: Mapping[Expression, Expression]) -> Expression:
    """With these parts exchanged, and simplified."""
    if (found := replacements.get(formula)) is not None:
        return found
    if not formula.operands:
        return formula
    return apply(formula.operation, *(replaced(operand, replacements) for operand in formula.operands))


def substituted(formula: Expression, values: Mapping[str, Expression]) -> Expression:
    if not formula.operands:
        return values.get(formula.name, formula)
    return apply(formula.operation, *(substituted(operand, values) for operand in formula.operands))


def parts_of(formula: Expression) -> Iterator[Expression]:
    """The formula and all within it, each before its operands."""
    yield formula
    for operand in formula.operands:
        yield from parts_of(operand)


def has_branches(formula: Expression) -> bool:
    return any(part.operation in BRANCHING for part in parts_of(formula))


def terms_of(formula: Expression) -> tuple[Constant, dict[Expression, Constant]]:
    """As a constant plus multiples of terms that are neither sums nor multiples."""
    operation, operands = formula.operation, formula.operands
    if is_number(formula):
        return constant_of(formula), {}
    scaled: list[tuple[Constant, Expression]]
    if operation in ("+", "-"):
        scaled = [(Fraction(1), operands[0]), (Fraction(1 if operation == "+" else -1), operands[1])]
    elif operation == "negate":
        scaled = [(Fraction(-1), operands[0])]
    elif operation == "*" and any(map(is_number, operands)):
        factor, other = operands if is_number(operands[0]) else operands[::-1]
        scaled = [(constant_of(factor), other)]
    elif operation == "/" and is_number(operands[1]) and operands[1].value:
        scaled = [(1 / constant_of(operands[1]), operands[0])]
    else:
        return Fraction(0), {formula: Fraction(1)}
    constant: Constant = Fraction(0)
    terms: dict[Expression, Constant] = {}
    for multiple, part in scaled:
        inner_constant, inner = terms_of(part)
        constant += multiple * inner_constant
        for term, weight in inner.items():
            terms[term] = terms.get(term, 0) + multiple * weight
    return constant, {term: weight for term, weight in terms.items() if weight}


def sum_of_terms(terms: Iterable[tuple[Expression, Constant]]) -> Expression:
    total = number(0)
    for term, weight in terms:
        total = apply("+", total, times(weight, term))
    return total


def gathered(formula: Expression) -> Expression:
    """With the constants of each sum added up exactly, so that 1 - (1 - x) is x."""
    constant, terms = terms_of(formula)
    inner = [
        (apply(term.operation, *map(gathered, term.operands)) if term.operands else term, weight)
        for term, weight in terms.items()
    ]
    return apply("+", sum_of_terms(inner), constant)


def is_linear(formula: Expression) -> bool:
    return all(term.operation == "name" for term in terms_of(formula)[1])


def slope_and_intercept(formula: Expression) -> tuple[Constant, Constant] | None:
    """Of a formula in one variable, if it is linear."""
    constant, terms = terms_of(formula)
    return (sum(terms.values(), Fraction(0)), constant) if all(term.operation == "name" for term in terms) else None


def solved(formula: Expression, value: Expression, example: Mapping[str, float]) -> Expression | None:
    """The x at which the formula has this value, where x occurs once. An even root takes the sign of the example."""
    if formula.operation == "name":
        return value
    if (line := slope_and_intercept(formula)) is not None and line[0]:
        return apply("/", apply("-", value, line[1]), line[0])
    operation, (u, v) = formula.operation, (formula.operands[0], formula.operands[-1])
    if operation in _INVERSES:
        return solved(u, apply(_INVERSES[operation], value), example)
    if operation == "sqrt":
        return solved(u, apply("^", value, 2), example)
    if is_number(v) and operation in _OPPOSITES:
        return solved(u, apply(_OPPOSITES[operation], value, v), example)
    if is_number(u) and operation in _OPPOSITES:
        inner = apply(operation, u, value) if operation in ("-", "/") else apply(_OPPOSITES[operation], value, u)
        return solved(v, inner, example)
    if operation == "^" and is_number(v) and v.value and (sign := float(np.sign(u.evaluate(example)))):
        return solved(u, apply("*", sign, apply("^", apply("abs", value), 1 / constant_of(v))), example)
    return None


def range_on(formula: Expression, ends: Mapping[str, tuple[Array | float, Array | float]]) -> Range:
    """Bounds on the formula over boxes, given the least and greatest values of each name."""
    numbered = substituted(formula, {name: variable(f"x{j + 1}") for j, name in enumerate(ends)})
    columns = np.broadcast_arrays(*(np.atleast_1d(np.asarray(end, float)) for pair in ends.values() for end in pair))
    return formula_range(numbered, np.stack(columns[::2], axis=-1), np.stack(columns[1::2], axis=-1))


def derivative(formula: Expression) -> Expression:
    """Of a formula in one variable that has no branches. A t quantile has none here, and gives NaN."""
    operation, operands = formula.operation, formula.operands
    if not operands:
        return number(float(operation == "name"))
    u, v = operands[0], operands[-1]
    slopes = [derivative(operand) for operand in operands]
    du, dv = slopes[0], slopes[-1]
    if operation in ("+", "-", "negate"):
        return apply(operation, *slopes)
    if operation == "*":
        return apply("+", times(du, v), times(u, dv))
    if operation == "/":
        if is_number(v):
            return apply("/", du, v)
        return apply("/", apply("/", apply("-", times(du, v), times(u, dv)), v), v)
    if operation == "^":
        if is_number(v):
            return times(times(v, apply("^", u, apply("-", v, 1))), du)
        through_base = number(0) if is_number(u) else times(v, apply("/", du, u))
        return times(formula, apply("+", times(dv, apply("log", u)), through_base))
    return times(_outer_slope(formula), du)


def _outer_slope(formula: Expression) -> Expression:
    u = formula.operands[0]

    def normal_density(z: Expression) -> Expression:
        return apply("/", apply("exp", apply("*", -0.5, apply("^", z, 2))), math.sqrt(2 * math.pi))

    match formula.operation:
        case "sqrt":
            return apply("/", 0.5, formula)
        case "exp" | "expm1":
            return apply("exp", u)
        case "log":
            return apply("/", 1, u)
        case "log1p":
            return apply("/", 1, apply("+", 1, u))
        case "sin":
            return apply("cos", u)
        case "cos":
            return apply("negate", apply("sin", u))
        case "normal_cdf":
            return normal_density(u)
        case "normal_quantile":
            return apply("/", 1, normal_density(formula))
        case "t_quantile" if is_number(df := formula.operands[1]) and 0 < df.value < math.inf:
            half = df.value / 2
            peak = math.exp(math.lgamma(half + 0.5) - math.lgamma(half)) / math.sqrt(df.value * math.pi)
            return apply("/", apply("^", apply("+", 1, apply("/", apply("^", formula, 2), df)), half + 0.5), peak)
    return number(math.nan)
