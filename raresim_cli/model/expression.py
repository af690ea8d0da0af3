"""Parsed formulas, evaluated on arrays."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from raresim_cli.model.numerics.arrays import EPS, Array


def _tied(left: Array, right: Array) -> Array:
    """Equal but for rounding, so that 0.1 + 0.2 <= 0.3 holds on a lattice."""
    return (left == right) | (np.abs(left - right) <= 4 * EPS * np.minimum(np.abs(left), np.abs(right)))


def _onto_multiple(x: Array, unit: Array | float, slack: Array | float = 0.0) -> Array:
    """The nearest multiple of the unit, where x ties with it or lies within the slack of it."""
    multiple = np.rint(x / unit) * unit
    return np.where(_tied(x, multiple) | (np.abs(x - multiple) <= slack), multiple, x)


def _floor(x: Array) -> Array:
    """Ties count as in a comparison: floor(x) >= k just where x >= k, so floor(0.29 * 100) is 29."""
    return np.floor(_onto_multiple(x, 1.0)) + 0.0


def _round(x: Array) -> Array:
    size = _onto_multiple(np.abs(x), 0.5)
    return np.copysign(np.floor(size) + (size % 1 >= 0.5), x) + 0.0


def _mod(x: Array, divisor: Array) -> Array:
    return np.where(np.isfinite(x) & _tied(x, np.rint(x / divisor) * divisor), 0.0, np.mod(x, divisor))


def _t_quantile(p: Array, df: Array) -> Array:
    tail = np.minimum(p, 1 - p)
    # SciPy's releases differ on the ends, and on whether the median is exactly 0.
    size = np.where(tail == 0, np.inf, np.where(tail == 0.5, 0.0, np.abs(stdtrit(df, tail))))
    return np.where((tail >= 0) & (df > 0), np.copysign(size, p - 0.5), np.nan)


OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "negate": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "expm1": np.expm1,
    "log1p": np.log1p,
    "floor": _floor,
    "ceil": lambda x: 0.0 - _floor(-x),
    "round": _round,
    "mod": _mod,
    "normal_cdf": ndtr,
    "normal_quantile": ndtri,
    "t_quantile": _t_quantile,
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
    ">=": lambda left, right: (left > right) | _tied(left, right),
    ">": lambda left, right: (left > right) & ~_tied(left, right),
    "<=": lambda left, right: (left < right) | _tied(left, right),
    "<": lambda left, right: (left < right) & ~_tied(left, right),
    "==": _tied,
    "!=": lambda left, right: ~_tied(left, right),
    "and": lambda *values: reduce(np.logical_and, values),
    "or": lambda *values: reduce(np.logical_or, values),
    "not": np.logical_not,
}
COMPARISONS = (">=", ">", "<=", "<", "==", "!=")
LOGICAL = ("and", "or", "not")
ROUNDINGS = {"floor": 1.0, "ceil": 1.0, "round": 0.5}
"""The operations with whole values, each with the unit at whose multiples it may jump."""


@dataclass(frozen=True)
class Expression:
    """A tree whose `operation` is a key of OPERATIONS, "number" (with `value`) or "name" (with `name`)."""

    operation: str
    operands: tuple["Expression", ...] = ()
    value: float = 0.0
    name: str = ""
    exact: Fraction | None = field(default=None, compare=False, repr=False)
    """The rational number that `value` rounds, where that is known."""

    @cached_property
    def size(self) -> int:
        """The number of nodes that an evaluation visits."""
        return 1 + sum(operand.size for operand in self.operands)

    @cached_property
    def names(self) -> frozenset[str]:
        if self.operation == "name":
            return frozenset({self.name})
        return frozenset().union(*(operand.names for operand in self.operands))

    def evaluate(self, variables: Mapping[str, Array | float]) -> Array:
        """Floats, with 1 and 0 for true and false. Overflow gives inf and an undefined value NaN, silently."""
        if self.operation == "number":
            return np.asarray(self.value, float)
        if self.operation == "name":
            return np.asarray(variables[self.name], float)
        operands = [operand.evaluate(variables) for operand in self.operands]
        with np.errstate(all="ignore"):
            return np.asarray(OPERATIONS[self.operation](*operands), float)

    def evaluate_with_ties(self, variables: Mapping[str, Array], slacks: Mapping[str, Array]) -> tuple[Array, Array]:
        """The value, and how far the variables' slacks and rounding can move it.

        A sum or a difference that close to 0 is 0, the sides of a comparison that close together are equal, and an
        argument that close to a jump of its function is at the jump.
        """
        if not self.operands:
            value = self.evaluate(variables)
            slack = slacks[self.name] if self.operation == "name" else EPS * np.abs(np.nan_to_num(value, posinf=0))
            return value, slack
        values, errors = zip(*(part.evaluate_with_ties(variables, slacks) for part in self.operands), strict=True)
        operation = OPERATIONS[self.operation]
        with np.errstate(all="ignore"):
            if self.operation in COMPARISONS:
                values = np.where(np.abs(values[0] - values[1]) <= sum(errors), values[1], values[0]), values[1]
            elif self.operation in ROUNDINGS:
                values = (_onto_multiple(values[0], ROUNDINGS[self.operation], errors[0]),)
            elif self.operation == "mod":
                error = errors[0] + np.nan_to_num(np.abs(values[0] / values[1]) * errors[1], posinf=0)
                return _mod(_onto_multiple(values[0], values[1], error), values[1]), error
            value = np.asarray(operation(*values), float)
            if self.operation in (*COMPARISONS, *LOGICAL, *ROUNDINGS):
                return value, np.zeros(())
            error = EPS * np.abs(value)
            for j, slack in enumerate(errors):
                moved = np.abs(operation(*values[:j], values[j] + slack, *values[j + 1 :]) - value)
                error = error + np.where(np.isfinite(moved), moved, 0.0)
            error = np.where(np.isfinite(error), error, 0.0)
            return np.where(np.abs(value) <= error, 0.0, value) if self.operation in ("+", "-") else value, error


def balanced_sum(terms: Sequence[Expression]) -> Expression:
    """The sum as a tree of logarithmic depth, which a recursive reader can take at any length."""
    if len(terms) == 1:
        return terms[0]
    half = (len(terms) + 1) // 2
    return Expression("+", (balanced_sum(terms[:half]), balanced_sum(terms[half:])))
