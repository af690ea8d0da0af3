"""Checks on the parameters of a law."""

import math
from typing import Any

import numpy as np

from raresim_cli.model.errors import ModelError
from raresim_cli.model.numerics.arrays import Array

Parameter = Any
"""A number, or an array with an entry for each term of a sum or for each sample."""
_TYPED_ROUNDING = 2e-6
"""Margin: over the 1e-6 by which three thirds typed to six places miss 1."""


def checked(value: Parameter, key: str, rule: str = "finite") -> Parameter:
    """The parameter as floats, if every entry keeps the rule."""
    if isinstance(value, int | float) and math.isfinite(value) and _RULES[rule](value):
        return np.float64(value)
    array = np.asarray(value, float)
    if array.ndim > 1 or not array.size:
        raise ModelError(f"{key} must be a number, or in a sum a list with a number for each term", key)
    valid = np.isfinite(array) & _RULES[rule](array)
    if not valid.all():
        entry = f" (entry {int(valid.argmin()) + 1})" if array.ndim else ""
        raise ModelError(f"{key} must be {rule}, not {array[~valid][0]:g}{entry}", key)
    return array[()]


_RULES = {
    "finite": lambda x: True,
    "positive": lambda x: x > 0,
    "0 or more": lambda x: x >= 0,
    "from 0 to 1": lambda x: (x >= 0) & (x <= 1),
    "above 0 and at most 1": lambda x: (x > 0) & (x <= 1),
    "a whole number, 0 or more": lambda x: (x >= 0) & (x == np.floor(x)),
}


def is_listed(value: Parameter) -> bool:
    return isinstance(value, np.ndarray) and value.ndim > 0


def term_count(**parameters: Parameter) -> int:
    """The length that the lists among the parameters share; 1 if there are none."""
    lengths = {key: len(value) for key, value in parameters.items() if is_listed(value)}
    if len(set(lengths.values())) > 1:
        found = " and ".join(f"{key} has {length}" for key, length in lengths.items())
        raise ModelError(f"each list needs one entry for each term, but {found}", list(lengths)[-1])
    return max(lengths.values(), default=1)


def checked_probabilities(values: Array, key: str, subject: str) -> Array:
    """Probabilities that add to 1 but for the rounding of a typed table, rescaled to do so exactly."""
    values = np.asarray(values, float)
    if not (values >= 0).all():
        raise ModelError(f"{subject} must be numbers from 0 to 1, but one is {values[~(values >= 0)][0]:g}", key)
    if not abs(values.sum() - 1) <= _TYPED_ROUNDING:
        raise ModelError(f"{subject} must add to 1, but they add to {values.sum():.9g}", key)
    return values / values.sum()
