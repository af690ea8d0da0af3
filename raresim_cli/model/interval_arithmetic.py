"""Interval arithmetic: the values that a formula can take on a box."""

from collections.abc import Callable
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from raresim_cli.model.expression import COMPARISONS, LOGICAL, OPERATIONS, Expression
from raresim_cli.model.numerics.arrays import EPS, Array

Ends = tuple[Array, Array]


class Range(NamedTuple):
    """Bounds on the defined values; a condition ranges over 0 and 1. Rounding is not directed."""

    low: Array
    high: Array
    holed: Array
    """The formula may be undefined somewhere on the box."""
    void: Array
    """It is undefined all over the box."""


def formula_range(formula: Expression, low: Array, high: Array) -> Range:
    """For boxes with corners of shape (count, dim), in the variables x1, x2, ..."""
    with np.errstate(all="ignore"):
        return _range(formula, low, high)


def _range(formula: Expression, low: Array, high: Array) -> Range:
    never = np.zeros(len(low), bool)
    if not formula.names:
        value = np.full(len(low), formula.evaluate({}))
        return Range(value, value, np.isnan(value), np.isnan(value))
    if formula.operation == "name":
        j = int(formula.name[1:]) - 1
        return Range(low[:, j], high[:, j], never, never)
    parts = [_range(operand, low, high) for operand in formula.operands]
    holed, void = np.any([part.holed for part in parts], axis=0), np.any([part.void for part in parts], axis=0)
    if formula.operation in COMPARISONS + LOGICAL:
        must, may = _truth(formula.operation, parts, holed, void)
        return Range(must.astype(float), may.astype(float), never, never)
    if formula.operation not in _ARITHMETIC:  # an operation with no rule may take any value, or none
        return Range(np.full(len(low), -np.inf), np.full(len(low), np.inf), ~never, never)
    for part, (first, last) in zip(parts, _DOMAINS.get(formula.operation, ()), strict=False):
        holed |= (part.low < first) | (part.high > last)
        void |= (part.high < first) | (part.low > last)
    if formula.operation == "^":
        fractional = parts[1].low != np.rint(parts[1].high)
        holed |= fractional & (parts[0].low < 0)
        void |= fractional & (parts[0].high < 0) & (parts[1].low == parts[1].high)
    if formula.operation == "mod":
        holed |= (parts[1].low <= 0) & (parts[1].high >= 0)
    least, most = _ARITHMETIC[formula.operation](*(part[:2] for part in parts))
    return Range(np.where(np.isnan(least), -np.inf, least), np.where(np.isnan(most), np.inf, most), holed, void)


def _truth(operation: str, parts: list[Range], holed: Array, void: Array) -> Ends:
    """Whether a condition must hold, and whether it may."""
    if operation in LOGICAL:
        must = [(part.low > 0) | (part.high < 0) for part in parts]
        may = [(part.low != 0) | (part.high != 0) | part.holed for part in parts]
        if operation == "not":
            return ~may[0], ~must[0]
        return OPERATIONS[operation](*must), OPERATIONS[operation](*may)
    left, right = parts[::-1] if operation in ("<", "<=") else parts
    if operation in ("==", "!="):
        meet = OPERATIONS[">="](left.high, right.low) & OPERATIONS[">="](right.high, left.low) & ~void
        same = (left.low == right.high) & (left.high == right.low) & ~holed
        return (same, meet) if operation == "==" else (~meet, ~same)
    exceeds = OPERATIONS[operation.replace("<", ">")]
    return exceeds(left.low, right.high) & ~holed, exceeds(left.high, right.low) & ~void


def _product(a: Ends, b: Ends) -> Ends:
    corners = np.array([x * y for x in a for y in b])
    corners[np.isnan(corners)] = 0.0
    return corners.min(axis=0), corners.max(axis=0)


def _reciprocal(a: Ends) -> Ends:
    pole = (a[0] < 0) & (a[1] > 0)
    return np.where(pole | (a[1] == 0), -np.inf, 1 / a[1]), np.where(pole | (a[0] == 0), np.inf, 1 / a[0])


def _size(a: Ends) -> Ends:
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


def _power(base: Ends, exponent: Ends) -> Ends:
    fixed, power = exponent[0] == exponent[1], np.abs(exponent[0])
    clipped = np.maximum(base[0], 0.0), np.maximum(base[1], 0.0)
    low, high = np.where(power % 2 == 0, _size(base), np.where(power % 2 == 1, base, clipped)) ** power
    ends = np.where(exponent[0] < 0, _reciprocal((low, high)), (low, high))
    varying = np.where(base[0] < 0, np.nan, np.exp(_product(exponent, (np.log(clipped[0]), np.log(clipped[1])))))
    low, high = np.where(fixed, ends, varying)
    return low, high


def _wave(function: Callable[[Array], Array], crest: float) -> Callable[[Ends], Ends]:
    def ends(a: Ends) -> Ends:
        slack = 4 * EPS * _size(a)[1]

        def passes(phase: float) -> Array:
            return ~(np.floor((a[1] + slack - phase) / (2 * np.pi)) < np.ceil((a[0] - slack - phase) / (2 * np.pi)))

        values = function(np.array(a))
        return np.where(passes(crest + np.pi), -1.0, values.min(axis=0)), np.where(passes(crest), 1.0, values.max(0))

    return ends


def _monotone(operation: str) -> Callable[..., Ends]:
    """For a function that is monotone in each argument while the others are held: its extremes are at corners."""

    def ends(*arguments: Ends) -> Ends:
        domains = _DOMAINS.get(operation, [(-np.inf, np.inf)])
        inside = [np.clip(argument, *domain) for argument, domain in zip(arguments, domains, strict=True)]
        corners = np.array([OPERATIONS[operation](*corner) for corner in product(*inside)])
        return corners.min(axis=0), corners.max(axis=0)

    return ends


def _remainder(a: Ends, divisor: Ends) -> Ends:
    """x - q divisor is linear while the quotient q stays the same. Across a jump it lies between 0 and the divisor."""
    corners = list(product(a, divisor))
    quotients = np.array([OPERATIONS["floor"](x / y) for x, y in corners])
    remainders = np.array([OPERATIONS["mod"](x, y) for x, y in corners])
    linear = (quotients == quotients[0]).all(axis=0) & np.isfinite(quotients[0]) & (divisor[0] * divisor[1] > 0)
    low, high = np.minimum(divisor[0], 0.0), np.maximum(divisor[1], 0.0)
    return np.where(linear, remainders.min(axis=0), low), np.where(linear, remainders.max(axis=0), high)


_DOMAINS: dict[str, list[tuple[float, float]]] = {
    "sqrt": [(0.0, np.inf)],
    "log": [(0.0, np.inf)],
    "log1p": [(-1.0, np.inf)],
    "normal_quantile": [(0.0, 1.0)],
    "t_quantile": [(0.0, 1.0), (5e-324, np.inf)],
}
"""For each argument, the closed interval outside which the function is undefined."""
_MONOTONE = (*_DOMAINS, "exp", "expm1", "floor", "ceil", "round", "normal_cdf")

_ARITHMETIC: dict[str, Callable[..., Ends]] = {
    "+": lambda a, b: (a[0] + b[0], a[1] + b[1]),
    "-": lambda a, b: (a[0] - b[1], a[1] - b[0]),
    "*": _product,
    "/": lambda a, b: _product(a, _reciprocal(b)),
    "^": _power,
    "negate": lambda a: (-a[1], -a[0]),
    "abs": _size,
    "mod": _remainder,
    **{operation: _monotone(operation) for operation in _MONOTONE},
    "sin": _wave(np.sin, np.pi / 2),
    "cos": _wave(np.cos, 0.0),
    "min": lambda *a: (reduce(np.minimum, (x[0] for x in a)), reduce(np.minimum, (x[1] for x in a))),
    "max": lambda *a: (reduce(np.maximum, (x[0] for x in a)), reduce(np.maximum, (x[1] for x in a))),
}
