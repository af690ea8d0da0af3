"""Arrays of numbers with error bounds, at any magnitude."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from raresim_cli.model.numerics.arrays import EPS, Array, quiet

LOG_NOTHING = -1e300
"""Margin: stands for the logarithm of 0 where a difference of two must not be NaN."""


class Bounded(NamedTuple):
    """(value +- error) * exp(log_scale), entry by entry. An infinite error says that nothing is known."""

    value: Array
    error: Array
    log_scale: Array

    @classmethod
    def zeros(cls, shape: int | tuple[int, ...]) -> "Bounded":
        return cls(np.zeros(shape), np.zeros(shape), np.zeros(shape))

    @classmethod
    def at_most(cls, log_bounds: Array) -> "Bounded":
        """Numbers of which only a bound on the size is known."""
        known = log_bounds < np.inf
        return cls(np.zeros(log_bounds.shape), np.where(known, 1.0, np.inf), np.where(known, log_bounds, 0.0))

    @classmethod
    def stacked(cls, parts: Sequence["Bounded"], axis: int = 0) -> "Bounded":
        return cls(*(np.stack(arrays, axis) for arrays in zip(*parts, strict=True)))

    @classmethod
    def joined(cls, parts: Sequence["Bounded"]) -> "Bounded":
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def take(self, which: Array | slice | int | tuple) -> "Bounded":
        return Bounded(*(array[which] for array in self))

    def put(self, which: Array | slice | int | tuple, other: "Bounded") -> None:
        for array, entries in zip(self, other, strict=True):
            array[which] = entries

    def reshaped(self, *shape: int) -> "Bounded":
        return Bounded(*(array.reshape(shape) for array in self))

    @property
    @quiet
    def log_value(self) -> Array:
        return np.log(np.abs(self.value)) + self.log_scale

    @property
    @quiet
    def log_error(self) -> Array:
        return np.log(self.error) + self.log_scale

    @property
    @quiet
    def log_size(self) -> Array:
        """The log of the greatest modulus."""
        return np.log(np.abs(self.value) + self.error) + self.log_scale

    @property
    @quiet
    def log_least(self) -> Array:
        """The log of the least value, for a number that cannot be negative."""
        return np.log(np.fmax(self.value - self.error, 0.0)) + self.log_scale

    @property
    @quiet
    def relative_error(self) -> Array:
        return np.where(self.error == 0, 0.0, self.error / np.abs(self.value))

    def times_exp(self, log_factors: Array | float) -> "Bounded":
        return Bounded(self.value, self.error, self.log_scale + log_factors)

    def negated(self) -> "Bounded":
        return Bounded(-self.value, self.error, self.log_scale)

    @quiet
    def in_units(self, log_unit: Array) -> tuple[Array, Array]:
        """The values and errors over exp(log_unit), with the rounding of the exponents."""
        sizes = np.exp(self.log_value - log_unit)
        rounding = np.where(sizes > 0, 2 * EPS * sizes * (2 + np.abs(self.log_scale) + np.abs(self.log_value)), 0.0)
        return np.copysign(sizes, self.value), np.where(
            self.error < np.inf, np.exp(self.log_error - log_unit) + rounding, np.inf
        )

    @property
    def log_unit(self) -> Array:
        """A finite scale in which each entry is at most 1."""
        log_size = self.log_size
        return np.where(np.isfinite(log_size), log_size, LOG_NOTHING)

    def plus(self, other: "Bounded") -> "Bounded":
        unit = np.maximum(self.log_unit, other.log_unit)
        (first, first_error), (second, second_error) = self.in_units(unit), other.in_units(unit)
        return Bounded(first + second, first_error + second_error, unit)

    def added_by(self, groups: Array, count: int) -> "Bounded":
        """For each of `count` groups, the sum of the entries along the first axis that `groups` gives to it."""
        total = Bounded.zeros((count, *self.value.shape[1:]))
        total.log_scale[...] = LOG_NOTHING
        np.maximum.at(total.log_scale, groups, self.log_unit)
        for sums, terms in zip(total, self.in_units(total.log_scale[groups]), strict=False):
            np.add.at(sums, groups, terms)
        return total
