"""Parsed formulas, evaluated on arrays."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from raresim_cli.model.numerics.arrays import EPS, Array


def _tied(left: Array, right: Array) -> Array:
    """Equal but for rounding, so that 0.1 + 0.2 <= 0.3 holds on a lattice."""
    return (left == right) | (np.abs(left - right) <= 4 * EPS * np.minimum(np.abs(left), np.abs(right)))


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


@dataclass(frozen=True)
class Expression:
    """A tree whose `operation` is a key of OPERATIONS, "number" (with `value`) or "name" (with `name`)."""

    operation: str
    operands: tuple["Expression", ...] = ()
    value: float = 0.0
    name: str = ""

    @property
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

        A sum or a difference that close to 0 is 0, and the sides of a comparison that close together are equal.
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
            value = np.asarray(operation(*values), float)
            if self.operation in COMPARISONS + LOGICAL:
                return value, np.zeros(())
            error = EPS * np.abs(value)
            for j, slack in enumerate(errors):
                moved = np.abs(operation(*values[:j], values[j] + slack, *values[j + 1 :]) - value)
                error = error + np.where(np.isfinite(moved), moved, 0.0)
            error = np.where(np.isfinite(error), error, 0.0)
            return np.where(np.abs(value) <= error, 0.0, value) if self.operation in ("+", "-") else value, error
