"""The rate of a set, its most likely points, and whether one of them dominates."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np

from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.composites.linear import affine
from raresim_cli.model.laws.transform import Cgf
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.sets.events import Event
from raresim_cli.theory.saddle import DominatingPoint
from raresim_cli.theory.sets.minima import Minima, layout, minima
from raresim_cli.theory.verdict import TOLERANCE

CERTIFIED_SHARE = 0.02
"""Margin: twice the gap that branch and bound proves. A search is conclusive if no point can lie this share lower."""
_STEEP = 200.0
"""Tuning: in twists. Under so steep a penalty the lowest point is the one furthest back; more would overflow."""
_ON_FACE = 1e-12
"""Margin: over the search's error at an end of the support, as a share of that end's distance from the mean."""
_NEAR_ZERO = 1e-7
"""Margin: over the root of rounding, the error of a minimiser, as a share of the point's distance from the mean."""
_SAME = 10 * TOLERANCE
"""Margin: over the tolerance of a rate, for two rates, or a level and a rate, that come from separate searches."""


def lowest(law: Cgf, event: Event, penalty: Array | None = None) -> Minima:
    """The minima of I(x) + penalty.x on the set, where I is the least of the branches' rate functions."""
    found = [minima(branch, event, penalty) for _, branch in law.branches()]
    points = sorted((point for part in found for point in part.points), key=lambda point: point.rate)
    return Minima(points, min(part.floor for part in found))


def _on_face(law: Cgf, normal: Array, x: Array) -> bool:
    """Whether x is as far along `normal` as a law with atoms goes."""
    top = law.extent(normal)
    if not (math.isfinite(top) and np.isfinite(x).all() and np.isfinite(law.mean).all()):
        return False
    near = abs(top - normal @ x) < _ON_FACE * (top - normal @ law.mean)
    return bool(near) and affine(law, normal[None, :]).atoms() is not None


@dataclass(frozen=True, eq=False)
class Landscape:
    law: Cgf
    event: Event
    minima: Minima

    @property
    def rate(self) -> float:
        """I(A): 0 if the set is not rare, and inf if the law cannot reach it."""
        return max(self.minima.value, 0.0)

    @property
    def conclusive(self) -> bool:
        return self.minima.floor >= (1 - CERTIFIED_SHARE) * self.minima.value or self.rate == 0

    @cached_property
    def points(self) -> list[DominatingPoint]:
        """The points of least rate; of a continuum, a selection."""
        kept: list[DominatingPoint] = []
        for point in self.minima.points:
            tied = point.rate <= self.rate * (1 + TOLERANCE)
            if tied and not any(self._same(point, other) for other in kept):
                kept.append(point)
        return kept

    def tidy(self, x: Array) -> Array:
        """A point for display: an entry that is 0, or an atom at the support's end, but for the search's error."""
        for axis in np.concatenate([np.eye(len(x)), -np.eye(len(x))]):
            if _on_face(self.law, axis, x):
                x = np.where(axis == 0, x, self.law.extent(axis) * axis + 0.0)
        with np.errstate(invalid="ignore"):
            spread = np.sqrt(np.diag(self.law.branches()[0][1].hessian(np.zeros(self.law.dim))) * self.rate)
            near_edge = np.array([0 in (self.law.extent(axis), self.law.extent(-axis)) for axis in np.eye(len(x))])
            return np.where((np.abs(x) < _NEAR_ZERO * spread) & np.isfinite(spread) & ~near_edge, 0.0, x)

    @cached_property
    def face(self) -> Callable[[Array], bool] | None:
        """If only an infinite twist has the most likely point as its mean: the test for the edge that it lies on."""
        best, axes = self.points[0], np.eye(self.law.dim)
        for _, law in self.law.branches():
            for normal in (best.twist, *(axes * best.twist)):
                if _on_face(law, normal, best.point):
                    return partial(_on_face, law, normal)
        return None

    def _same(self, a: DominatingPoint, b: DominatingPoint) -> bool:
        return abs(float((a.twist - b.twist) @ (a.point - b.point))) <= _SAME * self.rate

    @cached_property
    def has_dominating_point(self) -> bool:
        """Whether the set lies in the half-space that touches the level set of the rate at the most likely point."""
        if len(self.points) != 1:
            return False
        best, branches = self.points[0], self.law.branches()
        if self.rate == 0:
            return True
        pieces = layout(branches[0][1], self.event)
        one_convex_piece = len(pieces.pieces) == len(pieces.convex) == 1
        if one_convex_piece and len(branches) == 1:
            return True
        level = float(best.twist @ best.point) - _SAME * self.rate
        if level - self.law.cgf(best.twist) < self.rate * (1 - 2 * _SAME):
            return False
        if any(best.twist @ point.point < level for point in self.minima.points):
            return False
        try:
            back = lowest(self.law, self.event, _STEEP * best.twist)
        except NumericalFailure:
            return False
        return back.value > -math.inf and all(best.twist @ point.point >= level for point in back.points)


@lru_cache(maxsize=32)
def landscape(law: Cgf, event: Event) -> Landscape:
    """For a step law and a set in units of S_n / n."""
    return Landscape(law, event, lowest(law, event))


def listed(vector: Array) -> float | list[float] | None:
    """A point or a twist as a result column."""
    if not np.isfinite(vector).all():
        return None
    return float(vector[0]) if len(vector) == 1 else [float(entry) for entry in vector]
