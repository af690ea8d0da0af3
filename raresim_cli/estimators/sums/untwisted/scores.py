"""A law as a function of one standard normal variable, its score: x = Q(Phi(z)), accurate in both tails."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtri_exp

from raresim_cli.estimators.sums.value_table import listing
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.law import Law
from raresim_cli.model.numerics.arrays import Array, quiet
from raresim_cli.model.numerics.logs import log_sum_exp

FARTHEST = 37.0
"""Derived: Phi(-37) = 6e-300 is the last tail with all its digits in a double."""
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_BODY = np.arange(0, 12, 1 / 256)
_OFFSETS = np.sinh(np.concatenate([_BODY, np.arange(12, 690, 1 / 16)]))
"""Tuning: cell edges, in spreads from the median. Over a cell a light tail falls by under e^6, and a power by e^0.5."""
_NEAR_END = np.exp(-np.concatenate([_BODY, np.arange(12, 690, 1 / 16)]))
"""Tuning: cell edges toward an end of the support, as shares of its distance from the median."""
_SCORES = np.linspace(-FARTHEST, FARTHEST, 74 * 1024 + 1)
"""Derived: a straight line between neighbours misplaces a score z by z / 8e6 at most, even under a power tail."""
_MOST_LOST = 1e-5
"""Margin: under any standard error within reach. The cells must hold all of the mass but this."""


@dataclass(frozen=True, eq=False)
class SmoothScores:
    values: Array
    """At `_SCORES`."""
    log_lost: float
    """Roughly the mass beyond the last point at which the density could be evaluated."""

    def value(self, z: Array) -> Array:
        position = (z + FARTHEST) / (_SCORES[1] - _SCORES[0])
        cell = np.clip(position.astype(np.intp), 0, len(_SCORES) - 2)
        below = self.values[cell]
        return (below + (position - cell) * (self.values[cell + 1] - below))[:, None]

    def score(self, x: Array) -> Array:
        """The z with P(X > x) = Phi(-z)."""
        return np.interp(x, self.values, _SCORES)


@dataclass(frozen=True, eq=False)
class StepScores:
    values: Array
    """Shape (count, dim). A scalar's are in order."""
    cuts: Array
    """The scores at which one value gives way to the next."""
    log_lost: float = -math.inf

    @classmethod
    def of(cls, values: Array, log_masses: Array, log_lost: float = -math.inf) -> "StepScores":
        return cls(values, _cuts(log_masses), log_lost)

    def value(self, z: Array) -> Array:
        return self.values[np.searchsorted(self.cuts, z)]

    def score(self, x: Array) -> Array:
        return np.concatenate([[-np.inf], self.cuts, [np.inf]])[np.searchsorted(self.values[:, 0], x, "right")]


Scores = SmoothScores | StepScores


@quiet
def _cuts(log_masses: Array) -> Array:
    """The score between each mass and the next, from the nearer end."""
    logs = log_masses - log_sum_exp(log_masses)
    below, above = np.logaddexp.accumulate(logs)[:-1], np.logaddexp.accumulate(logs[::-1])[::-1][1:]
    return np.where(below < above, ndtri_exp(below), -ndtri_exp(above))


@lru_cache(maxsize=256)
def scores_of(law: Law) -> Scores:
    """For a discrete law that can be listed, or a scalar one with a density."""
    if table := listing(law):
        order = np.argsort(table.values[:, 0] if law.dim == 1 else -table.log_masses, kind="stable")
        return StepScores.of(table.values[order], table.log_masses[order], table.log_left_out)
    if law.dim > 1 or law.atoms() is not None or not law.has_density:
        raise NumericalFailure("a part of the law has neither a density in closed form nor a short list of values")
    return _smooth(law)


@quiet
def _smooth(law: Law) -> SmoothScores:
    """Gauss's rule on each cell, added up from either end, and a monotone cubic through the cells' edges."""
    from scipy.interpolate import PchipInterpolator

    # Tuning: the quartiles only place the cells, so a small sample serves.
    lower, median, upper = np.quantile(law.sample(np.random.Generator(np.random.SFC64(0)), 1024), [0.25, 0.5, 0.75])
    sides = [
        median + sign * (upper - lower) * _OFFSETS if math.isinf(end) else _toward(end, median, upper - lower)
        for sign, end in zip((-1, 1), law.support, strict=True)
    ]
    edges = np.unique(np.concatenate(sides))
    edges = edges[np.isfinite(edges)]
    half = np.diff(edges)[:, None] / 2
    logs = law.log_density((edges[:-1, None] + half * (1 + _NODES))[..., None]) + np.log(half * _WEIGHTS)
    log_masses = log_sum_exp(np.where(logs < np.inf, logs, -np.inf))
    if not abs(log_sum_exp(log_masses)) < _MOST_LOST:
        raise NumericalFailure("a density is too rough, or too heavy in its tail, to be tabulated")
    z, x = _cuts(log_masses), edges[1:-1]
    kept = np.flatnonzero(np.abs(z) < FARTHEST + 1)
    kept = kept[np.diff(np.maximum.accumulate(z[kept]), prepend=-np.inf) > 0]
    z, x = z[kept], x[kept]
    open_ends = [-(score**2) / 2 for score, end in zip(z[[0, -1]], law.support, strict=True) if math.isinf(end)]
    values = PchipInterpolator(z, x)(np.clip(_SCORES, z[0], z[-1]))
    return SmoothScores(np.maximum.accumulate(values), max(open_ends, default=-math.inf))


def _toward(end: float, median: float, spread: float) -> Array:
    offsets = spread * _OFFSETS[spread * _OFFSETS < abs(end - median) / 2]
    return np.concatenate([median + np.sign(end - median) * offsets, end + (median - end) * _NEAR_END, [end]])
