"""A law for the factors' normal scores s: a mixture of shifts to the modes of guide(s) - |s|^2 / 2.

At a mode s is the gradient of the guide (Glasserman and Li, 2005). The modes are sought along many rays, of which the
best are turned toward that gradient. A wide component bounds the weights near any mode that the search missed.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from raresim_cli.estimators.sums.untwisted.scores import FARTHEST
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import Array, quiet
from raresim_cli.model.numerics.logs import log_sum_exp, shares

Guide = Callable[[Array], Array]
"""About the log of the answer given the scores: (points, factors) to (points)."""

_RADII = np.array([0.0, 1, 2, 3, 4.5, 6.5, 9, 13, 18, 25, FARTHEST - 4])
"""Tuning: the first look along a ray. The last leaves room for a sample inside the tables of scores."""
_ZOOMS, _ZOOM = 2, np.array([-0.66, -0.33, 0.33, 0.66])
"""Tuning: each narrows the peak's place three times, to a ninth of the gap between radii."""
_RANDOM_RAYS, _MOST_MODES, _TURNS = 24, 12, 4
"""Tuning: beside the axes; the rays that are turned, and how often."""
_SLOPE_STEP = 0.25
"""Tuning: in scores. It is long enough to feel the steps of a discrete factor."""
_SAME_RAY, _SAME_MODE, _LOG_MINOR = 0.9, 1.0, 14.0
"""Tuning: the cosine and the distance within which two are one, and how far under the best one is dropped."""
_WIDE_SHARE, _EVEN_SHARE = 0.1, 0.1
"""Tuning: of the samples, for the wide component, and spread evenly over the modes. They cost 25% in variance."""
_PILOT, _PASSES = 512, 2
"""Tuning: the samples that move each shift from its mode to the mean around it, and set the shares."""


@dataclass(frozen=True, eq=False)
class Shifts:
    """A mixture of normal laws with independent coordinates."""

    means: Array
    sds: Array
    shares: Array

    def _log_ratios(self, scores: Array) -> Array:
        """Each component's density times its share, over the standard normal's: shape (points, components)."""
        squares = (scores**2).sum(axis=1, keepdims=True)
        distances = squares - 2 * scores @ self.means.T + (self.means**2).sum(axis=1)
        return np.log(self.shares) - scores.shape[1] * np.log(self.sds) + (squares - distances / self.sds**2) / 2

    def draw(self, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        """Scores, and their log likelihood ratios."""
        which = rng.choice(len(self.shares), size, p=self.shares)
        scores = self.means[which] + self.sds[which, None] * rng.standard_normal((size, self.means.shape[1]))
        return scores, -log_sum_exp(self._log_ratios(scores))

    @classmethod
    def around(cls, modes: Array, masses: Array) -> "Shifts":
        count, width = modes.shape
        wide = math.sqrt(1 + float((modes**2).sum(axis=1).min()) / width)
        own = (1 - _WIDE_SHARE - _EVEN_SHARE) * masses / masses.sum() + _EVEN_SHARE / count
        return cls(np.vstack([modes, np.zeros(width)]), np.append(np.ones(count), wide), np.append(own, _WIDE_SHARE))

    def refitted(self, guide: Guide, rng: np.random.Generator) -> "Shifts":
        """One step of expectation maximisation. A mean moves the less, the fewer effective samples it has."""
        scores, log_weights = self.draw(rng, _PILOT)
        weights = shares(log_weights + guide(scores))[:, None] * shares(self._log_ratios(scores)[:, :-1])
        masses, modes = weights.sum(axis=0), self.means[:-1]
        if not masses.any():
            return self
        effective = np.nan_to_num(masses**2 / (weights**2).sum(axis=0))
        pull = np.nan_to_num(weights.T @ scores / masses[:, None] - modes)
        return Shifts.around(modes + (effective / (effective + 4 * modes.shape[1]))[:, None] * pull, masses)


@quiet
def fitted_shifts(guide: Guide, width: int) -> Shifts:
    if not width:
        return Shifts(np.zeros((1, 0)), np.ones(1), np.ones(1))
    rng = np.random.Generator(np.random.SFC64(0))
    rays = _unit(np.vstack([np.eye(width), np.ones(width), rng.standard_normal((_RANDOM_RAYS // 2, width))]))
    rays = np.unique(np.vstack([rays, -rays]), axis=0)
    radii, heights = _peaks(guide, rays)
    if not np.isfinite(heights.max()):
        raise NumericalFailure("the set has no probability at any value of the factors that was tried")
    for _ in range(_TURNS if width > 1 else 0):
        kept = _distinct(heights, rays @ rays.T > _SAME_RAY)
        rays, radii, heights = rays[kept], radii[kept], heights[kept]
        slopes = _unit(_slopes(guide, rays * np.maximum(radii - _SLOPE_STEP, 0.0)[:, None]))
        turned = np.vstack([slopes, _unit(slopes + rays)])
        turned = np.where(np.isfinite(turned), turned, np.vstack([rays, rays]))
        trials = zip((rays, radii, heights), (turned, *_peaks(guide, turned)), strict=True)
        rays, radii, heights = (np.concatenate(pair) for pair in trials)
        best = heights.reshape(3, -1).argmax(axis=0) * len(kept) + np.arange(len(kept))
        rays, radii, heights = rays[best], radii[best], heights[best]
    if radii[heights.argmax()] >= _RADII[-1]:
        raise NumericalFailure("the set lies beyond the depth to which the factors can be shifted")
    modes = rays * radii[:, None]
    kept = _distinct(heights, np.linalg.norm(modes[:, None] - modes, axis=2) < _SAME_MODE)
    kept = kept[heights[kept] > heights.max() - _LOG_MINOR]
    shifts = Shifts.around(modes[kept], shares(heights[kept]))
    for _ in range(_PASSES):
        shifts = shifts.refitted(guide, rng)
    return shifts


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _peaks(guide: Guide, rays: Array) -> tuple[Array, Array]:
    """Along each ray, the radius at which guide - radius^2 / 2 is greatest, and that height."""

    def best(radii: Array, heights: Array) -> tuple[Array, Array]:
        place = np.arange(len(rays)), heights.argmax(axis=1)
        return radii[place], heights[place]

    def heights_at(radii: Array) -> Array:
        return guide((radii[..., None] * rays[:, None]).reshape(-1, rays.shape[1])).reshape(radii.shape) - radii**2 / 2

    radius, height = best(radii := np.tile(_RADII, (len(rays), 1)), heights_at(radii))
    gap = np.interp(radius, _RADII, np.gradient(_RADII))
    for _ in range(_ZOOMS):
        radii = np.clip(radius[:, None] + gap[:, None] * _ZOOM, 0.0, _RADII[-1])
        radius, height = best(np.column_stack([radius, radii]), np.column_stack([height, heights_at(radii)]))
        gap = gap / 3
    return radius, height


def _slopes(guide: Guide, points: Array) -> Array:
    steps = _SLOPE_STEP * np.eye(points.shape[1])
    values = guide((points[:, None] + np.vstack([steps, -steps])).reshape(-1, points.shape[1]))
    # Tuning: an infinite slope outweighs any finite one, and still has a direction.
    return np.nan_to_num(np.subtract(*np.split(values.reshape(len(points), -1), 2, axis=1)), posinf=1e6, neginf=-1e6)


def _distinct(heights: Array, are_alike: Array) -> Array:
    """The highest few, of which no two are alike."""
    kept: list[int] = []
    for index in np.argsort(-heights, kind="stable").tolist():
        if len(kept) < _MOST_MODES and heights[index] > -np.inf and not are_alike[index, kept].any():
            kept.append(index)
    return np.array(kept)
