"""Sampling laws for the scores: mixtures of products, in which each input has a histogram of its own.

Within a bin a score keeps its normal law, so the likelihood ratio of a draw is the ratio of its bin's two masses.
Far out that law would crowd against the bin's inner edge, so there the score is uniform within its bin.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from raresim_cli.estimators.sums.untwisted.inputs import Recipe
from raresim_cli.estimators.sums.untwisted.scores import FARTHEST
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.logs import log_sum_exp

WIDTH = 0.25
"""Derived: a staircase of this step in place of a shift by m adds (m / 14)^2 to the relative variance."""
CENTRES = np.arange(-FARTHEST + WIDTH / 2, FARTHEST, WIDTH)
_OUTER_TAIL = ndtr(-np.abs(CENTRES) - WIDTH / 2)
MASSES = ndtr(-np.abs(CENTRES) + WIDTH / 2) - _OUTER_TAIL
"""Derived: of the bins, under the law itself. Differences of outer tails do not cancel far out."""
_FAR = 4.0
"""Tuning: from this score on, the normal density falls by more than a factor of e across a bin."""


class Drawn(NamedTuple):
    sums: Array
    log_densities: Array
    """What each product adds to the sampling density, over the law's: shape (products, size)."""
    bins: list[tuple[Array, Array]]
    """For each input: the row and the bin of each of its draws."""

    @property
    def log_weights(self) -> Array:
        return -log_sum_exp(self.log_densities, axis=0)


@dataclass(frozen=True, eq=False)
class Products:
    shares: Array
    masses: Array
    """Shape (products, inputs, bins). Each is positive, and they add to 1 over the bins."""

    @cached_property
    def _tables(self) -> tuple[Array, Array]:
        """By input: the products' distribution functions laid end to end, and their log ratios to the law."""
        masses = self.masses.swapaxes(0, 1)
        return np.cumsum(masses.reshape(len(masses), -1), axis=1), np.log(masses) - np.log(MASSES)

    def log_ratios(self, drawn: Drawn) -> Array:
        """The log of this mixture's density over the law's, bin by bin, at rows that another one drew."""
        totals = np.tile(np.log(self.shares)[:, None], len(drawn.sums))
        for (rows, bins), by_product in zip(drawn.bins, self._tables[1], strict=True):
            totals += [np.bincount(rows, ratios[bins], len(drawn.sums)) for ratios in by_product]
        return log_sum_exp(totals, axis=0)

    def draw(self, recipe: Recipe, rng: np.random.Generator, size: int) -> Drawn:
        cumulative, log_ratios = self._tables
        which = np.repeat(np.arange(len(self.shares)), rng.multinomial(size, self.shares))
        log_densities = np.tile(np.log(self.shares)[:, None], size)
        drawn: list[tuple[Array, Array]] = [(np.zeros(0, np.intp),) * 2] * len(cumulative)

        def source(number: int, rows: Array) -> Array:
            own = which[rows]
            bins = np.searchsorted(cumulative[number], own + rng.random(len(rows))) - own * len(CENTRES)
            bins = np.clip(bins, 0, len(CENTRES) - 1)
            centres, uniforms = CENTRES[bins], rng.random(len(rows))
            scores = -np.sign(centres) * ndtri(_OUTER_TAIL[bins] + uniforms * MASSES[bins])
            far = np.flatnonzero(np.abs(centres) > _FAR)
            scores[far] = centres[far] + WIDTH * (uniforms[far] - 0.5)
            flattened = np.log(MASSES[bins[far]] * math.sqrt(2 * math.pi) / WIDTH) + scores[far] ** 2 / 2
            within = np.bincount(rows[far], flattened, size)
            for total, ratios in zip(log_densities, log_ratios[number], strict=True):
                total += np.bincount(rows, ratios[bins], size) + within
            drawn[number] = rows, bins
            return scores

        return Drawn(recipe(source, np.arange(size)), log_densities, drawn)
