"""The times at which a walk is followed, and which of them are looks."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from raresim_cli.model.numerics.arrays import EPS, Array


@dataclass(frozen=True, eq=False)
class Schedule:
    """Times 1, 2, ..., n, or the `looks` alone. An index into a schedule counts these times from 0."""

    n: float
    looks: Array | None = None
    every_step: bool = True
    """Whether the whole times between looks are followed too, as a floor or a Markov chain needs."""

    @property
    def count(self) -> int:
        return int(self.n) if self.every_step or self.looks is None else len(self.looks)

    @property
    def times(self) -> Array:
        return np.arange(1.0, self.n + 1) if self.every_step or self.looks is None else self.looks

    @property
    def look_indices(self) -> Array:
        if self.looks is None or not self.every_step:
            return np.arange(self.count)
        return self.looks.astype(np.int64) - 1

    @cached_property
    def strides(self) -> Array:
        """The time from each index back to the one before. Those that differ only by rounding are made equal."""
        if self.every_step or self.looks is None:
            return np.ones(self.count)
        return equalised(np.diff(self.looks, prepend=0.0), self.n)

    @property
    def endless(self) -> bool:
        return self.n == math.inf


def equalised(strides: Array, last: float) -> Array:
    """Each stride replaced by the mean of those that agree with it but for rounding in times up to `last`."""
    resolution = min(8 * EPS * last, 1e-9 * float(strides.min()))  # Margin: over the rounding of two times
    _, which = np.unique(np.rint(strides / resolution), return_inverse=True)
    return (np.bincount(which, strides) / np.bincount(which))[which]
