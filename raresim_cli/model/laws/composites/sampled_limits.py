"""Limits on a scalar law that can only be sampled, or whose limited form has no transform that can be computed."""

import numpy as np

from raresim_cli.model.errors import ModelError
from raresim_cli.model.laws.families.family import extent_within
from raresim_cli.model.laws.law import Law
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.clock import checkpoint

_PILOT = 2**14
"""Tuning: the draws that measure the share kept, 16 of them at the least share allowed."""
_LEAST_SHARE = 1e-3
"""Tuning: rejection sampling stops paying where less than this share of the pilot is kept."""


class _Limited(Law):
    def __init__(self, law: Law, low: float, high: float) -> None:
        self.law, self.low, self.high, self.draw_cost = law, low, high, law.draw_cost

    def extent(self, direction: Array) -> float:
        least, greatest = np.clip(self.law.support, self.low, self.high).tolist()
        return extent_within((least, greatest), direction)


class SampledClipped(_Limited):
    def __init__(self, law: Law, low: float, high: float) -> None:
        super().__init__(law, low, high)
        self.before_limits = law, low, high

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return np.clip(self.law.sample(rng, size), self.low, self.high)


class SampledTruncated(_Limited):
    """By rejection."""

    def __init__(self, law: Law, low: float, high: float) -> None:
        super().__init__(law, low, high)
        share = len(self._kept(np.random.Generator(np.random.SFC64(0)), _PILOT)) / _PILOT
        if share < _LEAST_SHARE:
            message = f"this law can only be sampled, and too few of its samples lie from {low:g} to {high:g}"
            raise ModelError(f"{message}; move low or high toward its bulk", "of")
        self.draw_cost = law.draw_cost / share

    def _kept(self, rng: np.random.Generator, size: int) -> Array:
        draws = self.law.sample(rng, size)[:, 0]
        return draws[(draws >= self.low) & (draws <= self.high)]

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        kept = np.empty(0)
        while len(kept) < size:
            checkpoint()
            kept = np.append(kept, self._kept(rng, max(size, _PILOT)))
        return kept[:size, None]
