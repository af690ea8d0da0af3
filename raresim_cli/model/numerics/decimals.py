"""Arithmetic on the decimals of a spec that does not let rounding move an atom or an end of a support.

A double that prints in 15 digits stands for that decimal. Sums and products of such numbers are taken in fractions and
rounded once, so 100.1 - 100 is the double that 0.1 is read as, and can be the operand of more such arithmetic.
"""

import math
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache

import numpy as np

from raresim_cli.model.numerics.arrays import EPS, Array, all_finite, quiet

_DIGITS = 15
"""Derived: 10^15 < 2^52, so distinct decimals of this many digits are distinct doubles."""
_MOST_PLACES = 22
"""Derived: 5^22 < 2^53, so 10^22 is the last power of ten that a double holds exactly."""
_MOST_FRACTIONS = 128
"""Tuning: a product of two fractions takes microseconds. Larger work is done in doubles, and `tidied`."""
_LARGEST = 1e305
"""Derived: `_MOST_FRACTIONS` terms of this size add up to less than the largest double."""
_TIDY_DIGITS = 13
"""Margin: two digits under `_DIGITS`, so that a decimal lies within rounding by chance only once in a hundred."""


@lru_cache(maxsize=4096)
def as_typed(x: float) -> Fraction | None:
    """The decimal that x stands for: 0.1 is a tenth. None for a number that was computed, such as 1 / 3."""
    text = f"{x:.{_DIGITS}g}"
    return Fraction(text) if math.isfinite(x) and float(text) == x else None


def as_decimals(x: Array) -> Array:
    """The decimal that each double stands for, or its own exact value. These multiply far faster than fractions."""
    return _decimals(np.asarray(x, float).tobytes()).reshape(x.shape)


@lru_cache(maxsize=4)  # each face of a set asks for the same covariance
def _decimals(doubles: bytes) -> Array:
    values, places = np.unique(np.frombuffer(doubles), return_inverse=True)
    exact = [Decimal(text if float(text := f"{x:.{_DIGITS}g}") == x else x) for x in values.tolist()]
    return np.array(exact, object)[places]


def times(x: float, y: float) -> float:
    """x y, rounded once: 3 times 0.1 is 0.3."""
    return float(x) * float(y) if abs(x) == 1 or abs(y) == 1 else dot([x], [y])


def total(terms: Sequence[float]) -> float:
    """The sum, rounded once."""
    return dot(terms, [1.0] * len(terms))


def dot(left: Sequence[float] | Array, right: Sequence[float] | Array) -> float:
    """The sum of left[i] right[i], rounded once if all are decimals. Infinite terms must be of one sign."""
    if len(left) > _MOST_FRACTIONS:
        return _rounded_sum(np.multiply(left, np.where(np.equal(left, 0), 0.0, right)).tolist())
    pairs = [(float(x), float(y)) for x, y in zip(left, right, strict=True) if x and y]
    if not pairs or (len(pairs) == 1 and 1.0 in map(abs, pairs[0])):  # nothing is rounded
        return math.prod(pairs[0]) if pairs else 0.0
    exact = Fraction()
    for x, y in pairs:
        if not abs(x * y) < _LARGEST or (first := as_typed(x)) is None or (second := as_typed(y)) is None:
            return _rounded_sum([x * y for x, y in pairs])
        exact += first * second
    return float(exact)


def _rounded_sum(terms: list[float]) -> float:
    magnitude = sum(map(abs, terms))
    if len(terms) == 1 or not math.isfinite(magnitude):
        return sum(terms)
    rounded = math.fsum(terms)
    return rounded if abs(rounded) == magnitude else float(tidied(rounded, magnitude))


def product(left: Array, right: Array) -> Array:
    """left @ right, with each entry a `dot` if there are few, and otherwise `tidied`."""
    result, inner = left @ right, left.shape[-1]
    if inner == 1 and ((np.abs(left) == 1).all() or (np.abs(right) == 1).all()):
        return result
    if (
        right.size == inner <= _MOST_FRACTIONS
        and [each for each in right.ravel().tolist() if each] == [1]
        and all_finite(left)
    ):
        return result + 0.0  # it picks a column
    if right.ndim > 2 or np.size(result) * inner > _MOST_FRACTIONS:
        return tidied(result, np.abs(left) @ np.abs(right))
    rows, columns = left.reshape(-1, inner).tolist(), right.reshape(inner, -1).T.tolist()
    return np.array([dot(row, column) for row in rows for column in columns]).reshape(np.shape(result))


def whole_numbers(x: Array) -> tuple[Array, float] | None:
    """Whole numbers under 10^15, and the power of ten that divides them to give exactly x; None if there are none."""
    largest = float(np.abs(x).max())
    if not 0 < largest < 10.0**_DIGITS:
        return None
    denominator = 10.0 ** min(_DIGITS - 1 - math.floor(math.log10(largest)), _MOST_PLACES)
    numerators = np.rint(x * denominator)
    return (numerators.astype(np.int64), denominator) if (numerators / denominator == x).all() else None


@quiet
def tidied(x: Array | float, magnitude: Array | float) -> Array:
    """What is left when doubles of this total magnitude cancel: 0 or a short decimal, if it is one but for rounding."""
    cancelled = 4 * np.abs(x) < magnitude  # with less than two bits lost, the error is still relative
    if not np.any(cancelled):
        return np.asarray(x)
    scale = 10.0 ** (_TIDY_DIGITS - 1 - np.floor(np.log10(magnitude)))
    decimal = np.rint(x * scale) / scale + 0.0
    return np.where(cancelled & (np.abs(decimal - x) <= 4 * EPS * magnitude), decimal, x)
