"""The lowest points of I(x) + tilt.x on a set, for one law with a convex rate."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.composites.linear import affine
from raresim_cli.model.laws.ties import tie_tolerance
from raresim_cli.model.laws.transform import Cgf
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.sets.events import Event, Polyhedron, Region
from raresim_cli.model.sets.tied_faces import onto_edges, untie
from raresim_cli.theory.saddle import DominatingPoint, conjugate_twist, dominating_point, unit_twist
from raresim_cli.theory.sets.certificate import may_meet, rate_floor
from raresim_cli.theory.sets.on_the_line import scalar_intervals
from raresim_cli.theory.sets.reduction import intersection, simplify
from raresim_cli.theory.sets.search import local_minima, refine
from raresim_cli.theory.sets.shape import is_convex, is_plain

_GAPS, _WIDEST_GAP = (1e-3, 1e-2), 2.0
"""Branch and bound tries to prove that no rate lies this share below the least found: in a plane, and beyond."""
_DEEPEST = 1e4
"""Where no point was found, it looks for one up to this rate."""


@dataclass(frozen=True)
class Layout:
    """A set as the union of convex and curved pieces, and perhaps of some part of the unresolved half-lines."""

    convex: list[Event]
    curved: list[Region]
    unresolved: list[Polyhedron]

    @property
    def pieces(self) -> tuple[Event, ...]:
        return (*self.convex, *self.curved, *self.unresolved)


@dataclass(frozen=True)
class Minima:
    points: list[DominatingPoint]
    """Lowest first: one for each convex piece that the law reaches, and the local minima of the curved ones."""
    floor: float
    """No point of the set lies lower."""

    @property
    def value(self) -> float:
        return self.points[0].rate if self.points else math.inf

    def lowered(self, amount: float) -> "Minima":
        return Minima([replace(point, rate=point.rate - amount) for point in self.points], self.floor - amount)


@lru_cache(maxsize=64)
def layout(law: Cgf, event: Event) -> Layout:
    """Without the pieces to which the support of the law plainly gives no probability."""
    pieces: list[Event] = []
    for piece in simplify(event, law.dim).pieces():
        tidy = intersection([piece], law.dim) if isinstance(piece, Polyhedron) else piece
        pieces += [tidy] if tidy is not None else []
    unresolved: list[Polyhedron] = []
    if law.dim == 1:
        spread = 1 / (max(unit_twist(law, np.array([sign])) for sign in (1.0, -1.0)) or 1.0)
        centre = float(np.nan_to_num(law.mean[0], posinf=0, neginf=0))
        atoms = law.atoms()
        intervals, unresolved = scalar_intervals(pieces, centre, spread, atoms[1].lattice if atoms else None)
        pieces = list(intervals)
    pieces = [onto_edges(piece, law) for piece in pieces]
    pieces = [piece for piece in pieces if not _is_null(law, piece)]
    convex = [piece for piece in pieces if not isinstance(piece, Region)]
    curved = [piece for piece in pieces if isinstance(piece, Region)]
    return Layout(convex, curved, [piece for piece in unresolved if not _is_null(law, piece)])


def _reach(law: Cgf, direction: Array) -> float:
    """The edge of the support, and as far beyond as an atom there may tie."""
    top = law.extent(direction)
    return top + tie_tolerance(affine(law, direction[None, :]), top) if math.isfinite(top) else top


def _is_null(law: Cgf, piece: Event) -> bool:
    if isinstance(piece, Region):
        low, high = ([[sign * _reach(law, sign * axis) for axis in np.eye(law.dim)]] for sign in (-1, 1))
        return not may_meet(piece, np.array(low), np.array(high))[0]
    if not isinstance(piece, Polyhedron):
        return False
    for j, row in enumerate(piece.matrix):
        top, bottom, low, high = law.extent(row), -law.extent(-row), piece.low[j], piece.high[j]
        if low > min(high, top) or high < bottom:
            return True
        if (low == top and piece.open_low[j]) or (high == bottom and piece.open_high[j]):
            return True
        if (low in (high, top) or high == bottom) and affine(law, row[None, :]).atoms() is None:
            return True
    return False


def untied(total: Cgf, piece: Event) -> Event | None:
    """A convex piece with its faces moved clear of the sum's atoms; None if it has no probability."""
    moved = untie(piece, total)
    empty = isinstance(moved, Polyhedron) and (moved.low >= moved.high).any()
    return None if empty or _is_null(total, moved) else moved


def is_empty(total: Cgf, target: Event) -> bool:
    """Whether the set surely has no probability, for the law of the sum and a set in its units."""
    return all(untied(total, piece) is None for piece in layout(total, target).pieces)


def minima(law: Cgf, event: Event, tilt: Array | None = None) -> Minima:
    tilt = np.zeros(law.dim) if tilt is None else tilt
    pieces = layout(law, event)
    points = [_convex_minimum(law, piece, tilt) for piece in pieces.convex]
    floors = [point.rate for point in points]
    floors += [_convex_minimum(law, piece, tilt).rate for piece in pieces.unresolved]
    for region in pieces.curved:
        found = curved_minima(law, region, tuple(tilt))
        points += found.points
        floors.append(found.floor)
    reached = sorted((point for point in points if point.rate < math.inf), key=lambda point: point.rate)
    return Minima(reached, min(floors, default=math.inf))


def _convex_minimum(law: Cgf, piece: Event, tilt: Array) -> DominatingPoint:
    """Takes the cases with a closed form first: a search that starts outside the cgf's domain is the least sure."""
    own = dominating_point(law, piece)
    if own.rate == math.inf or not tilt.any():
        return own
    multiple = float(tilt @ own.twist / (own.twist @ own.twist)) if own.twist.any() else 0.0
    if multiple > 0 and np.allclose(tilt, multiple * own.twist, rtol=1e-9, atol=0):
        return replace(own, rate=own.rate + float(tilt @ own.point))
    if law.dim > 1 or not isinstance(piece, Polyhedron):
        # A tilt that squeezes the law onto an atom leaves the search no curvature to go by.
        known = replace(own, rate=own.rate + float(tilt @ own.point))
        return min(dominating_point(law, piece, tilt), known, key=lambda point: point.rate)
    if np.isfinite(law.cgf(-tilt)):
        nearest, likeliest = (np.clip(x, piece.low, piece.high) for x in (law.gradient(-tilt), law.mean))
        if own.twist.any() and nearest == likeliest:
            return DominatingPoint(own.twist, nearest, own.rate + float(tilt @ nearest))
        return dominating_point(law, piece, tilt)
    # No slope of the rate function is as steep as the tilt, so the far end is the lowest.
    end = piece.high if tilt[0] < 0 else piece.low
    if np.isinf(end[0]):
        return DominatingPoint(np.zeros(1), np.full(1, np.nan), -math.inf)
    twist, rate = conjugate_twist(law, end)
    return DominatingPoint(twist, end, float(rate[0] + tilt @ end))


@lru_cache(maxsize=64)
def curved_minima(law: Cgf, region: Region, slope: tuple[float, ...]) -> Minima:
    """I(x) + tilt.x is the rate function of the law twisted by -tilt, less cgf(-tilt)."""
    tilt = np.array(slope)
    if not np.isfinite(law.hessian(np.zeros(law.dim))).all():
        raise NumericalFailure("a curved set can be searched only under a law with a finite variance")
    shift = float(law.cgf(-tilt))
    if math.isfinite(shift) and region.contains(centre := law.gradient(-tilt)):
        return Minima([DominatingPoint(0.0 - tilt, centre, 0.0 - shift)], -shift)
    known = curved_minima(law, region, (0.0,) * law.dim).points if tilt.any() else []
    points = local_minima(law, region, tilt, np.array([point.twist for point in known[:2]]))
    if points and (is_plain(region) if math.isfinite(shift) else is_convex(region)):
        return Minima(_distinct(points), min(point.rate for point in points))
    floor = _prove(law, region, tilt, points) if math.isfinite(shift) else -math.inf
    return Minima(_distinct(points), floor)


def _prove(law: Cgf, region: Region, tilt: Array, points: list[DominatingPoint]) -> float:
    """The floor that branch and bound gives. The lower points that it meets are added to the list."""
    twisted, shift = law.twisted(-tilt), float(law.cgf(-tilt))
    for _ in range(4):
        best = min((point.rate for point in points), default=_DEEPEST - shift)
        level = best + shift - min((best + shift) * _GAPS[law.dim > 2], _WIDEST_GAP)
        floor, suspects = rate_floor(twisted, region, level) if level > 0 else (level, np.zeros(0))
        found = [point for start in suspects if (point := refine(law, region, tilt, start - tilt)) is not None]
        points += found
        if not any(point.rate + shift < level for point in found):
            return best if points and floor >= level else floor - shift
    return floor - shift


def _distinct(points: list[DominatingPoint]) -> list[DominatingPoint]:
    kept: list[DominatingPoint] = []
    for point in sorted(points, key=lambda point: point.rate):
        if not any(_coincide(point, other) for other in kept):
            kept.append(point)
    return kept


def _coincide(a: DominatingPoint, b: DominatingPoint) -> bool:
    """Whether two points are closer, in the divergence between their twisted laws, than 1% of a rate."""
    return abs(float((a.twist - b.twist) @ (a.point - b.point))) <= 1e-2 * abs(b.rate)
