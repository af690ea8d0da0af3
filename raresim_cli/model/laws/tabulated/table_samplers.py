"""Exact samplers for tabulated laws."""

import numpy as np
from numpy.polynomial import legendre

from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.lobatto import DERIVATIVES, ORDER

_CELLS = 64
"""Tuning: the steps of the staircase over a panel. With more, fewer draws need the polynomial."""
_AT_CELL_EDGES = legendre.legvander(np.linspace(-1, 1, _CELLS + 1), ORDER - 1).T
_GUIDES = 2**13
"""Tuning: with more guides fewer draws need a search, until the table leaves the cache."""


class GuideTable:
    """Draws an index in proportion to `weights`, by Chen and Asau's indexed search."""

    def __init__(self, weights: Array) -> None:
        self.cumulative = np.cumsum(weights)
        self.cumulative *= _GUIDES / self.cumulative[-1]
        self.cumulative[-1] = np.inf
        self.guide = np.searchsorted(self.cumulative, np.arange(_GUIDES), "right").astype(np.int32)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        level = rng.random(size)
        level *= _GUIDES
        index = self.guide.take(level.astype(np.intp)).astype(np.intp)
        short = np.flatnonzero(self.cumulative.take(index) <= level)
        index[short] = np.searchsorted(self.cumulative, level[short], "right")
        return index


class PolynomialSampler:
    """Rejection from a staircase above a piecewise polynomial. Points under a second one below it need no test."""

    def __init__(self, anchors: Array, starts: Array, widths: Array, coefficients: Array) -> None:
        self.coefficients = coefficients
        edges = coefficients @ _AT_CELL_EDGES
        # A curve lies within h^2 max|p''| / 8 of its chord, with h = 2 / _CELLS, and |P_k''| is greatest at 1.
        bulge = (np.abs(coefficients) @ DERIVATIVES[:, 2] / (2 * _CELLS**2))[:, None]
        self.floors = np.maximum(np.minimum(edges[:, :-1], edges[:, 1:]) - bulge, 0.0).ravel()
        self.caps = np.maximum((np.maximum(edges[:, :-1], edges[:, 1:]) + bulge).ravel() - self.floors, 0.0)
        self.widths = np.repeat(widths / _CELLS, _CELLS)
        self.starts = (anchors[:, None] + (starts[:, None] + widths[:, None] * (np.arange(_CELLS) / _CELLS))).ravel()
        self.boxes = GuideTable(np.concatenate([self.floors * self.widths, self.caps * self.widths]))

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        # Slightly more than needed, so that one round nearly always does.
        cell = self.boxes.sample(rng, size + size // 25 + 8)
        share = rng.random(len(cell))
        to_test = np.flatnonzero(cell >= len(self.floors))
        cell[to_test] -= len(self.floors)
        accepted = np.ones(len(cell), bool)
        accepted[to_test] = self._is_under(cell[to_test], share[to_test], rng.random(len(to_test)))
        share *= self.widths.take(cell)
        share += self.starts.take(cell)
        found = share[accepted][:size]
        return found if len(found) == size else np.append(found, self.sample(rng, size - len(found)))

    def _is_under(self, cell: Array, share: Array, height: Array) -> Array:
        panel, within = np.divmod(cell, _CELLS)
        density = legendre.legval(2 * (within + share) / _CELLS - 1, self.coefficients[panel].T, tensor=False)
        return self.floors[cell] + height * self.caps[cell] < density
