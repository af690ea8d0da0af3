"""The lowest points of I(x) + penalty.x on a set, for one law with a convex rate."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.composites.linear import affine
from raresim_cli.model.laws.ties import tie_width
from raresim_cli.model.laws.transform import Cgf
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.sets.events import Event, Polyhedron, Region
from raresim_cli.model.sets.tied_faces import onto_edges, untie
from raresim_cli.theory.saddle import DominatingPoint, conjugate_twist, dominating_point, unit_twist
from raresim_cli.theory.sets.certificate import may_meet, rate_floor
from raresim_cli.theory.sets.local_minima import local_minima, refine
from raresim_cli.theory.sets.on_the_line import scalar_intervals
from raresim_cli.theory.sets.reduction import intersection, simplify
from raresim_cli.theory.sets.shape import is_convex, is_plain

_GAPS, _WIDEST_GAP = (1e-3, 1e-2), 2.0
"""Tuning: the proof seeks a floor this share below the least rate, in a plane and beyond, and at most this far."""
_DEEPEST = 1e4
"""Tuning: where no point was found, the proof looks for one up to this rate, a probability of 1e-4343."""
_MOST_PROOFS = 4
"""Tuning: so often the proof starts again from a lower point that it met."""
_PARALLEL = 1e-9
"""Margin: over the error of a twist, for telling that a penalty is a multiple of it."""
_COINCIDENT = 1e-2
"""Tuning: minima closer than this share of a rate, in the divergence between their twisted laws, are one."""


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


def _support_edge(law: Cgf, direction: Array) -> float:
    """The edge of the support, and as far beyond as an atom there may tie."""
    top = law.extent(direction)
    return top + tie_width(affine(law, direction[None, :]), top) if math.isfinite(top) else top


@lru_cache(maxsize=16)
def _support_box(law: Cgf) -> tuple[Array, Array]:
    low, high = ([[sign * _support_edge(law, sign * axis) for axis in np.eye(law.dim)]] for sign in (-1, 1))
    return np.array(low), np.array(high)


def _is_null(law: Cgf, piece: Event) -> bool:
    if isinstance(piece, Region):
        return not may_meet(piece, *_support_box(law))[0]
    if not isinstance(piece, Polyhedron):
        return False
    for j, row in enumerate(piece.matrix):
        top, bottom, low, high = law.extent(row), -law.extent(-row), piece.low[j], piece.high[j]
        outside = low > min(high, top) or high < bottom
        excludes_edge = (low == top and piece.open_low[j]) or (high == bottom and piece.open_high[j])
        one_value = low in (high, top) or high == bottom
        if outside or excludes_edge or (one_value and affine(law, row[None, :]).atoms() is None):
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


def minima(law: Cgf, event: Event, penalty: Array | None = None) -> Minima:
    penalty = np.zeros(law.dim) if penalty is None else penalty
    pieces = layout(law, event)
    points = [_convex_minimum(law, piece, penalty) for piece in pieces.convex]
    floors = [point.rate for point in points]
    floors += [_convex_minimum(law, piece, penalty).rate for piece in pieces.unresolved]
    for region in pieces.curved:
        found = curved_minima(law, region, tuple(penalty))
        points += found.points
        floors.append(found.floor)
    reached = sorted((point for point in points if point.rate < math.inf), key=lambda point: point.rate)
    return Minima(reached, min(floors, default=math.inf))


def _convex_minimum(law: Cgf, piece: Event, penalty: Array) -> DominatingPoint:
    """Takes the cases with a closed form first: a search that starts outside the cgf's domain is the least sure."""
    checkpoint()
    own = dominating_point(law, piece)
    if own.rate == math.inf or not penalty.any():
        return own
    multiple = float(penalty @ own.twist / (own.twist @ own.twist)) if own.twist.any() else 0.0
    if multiple > 0 and np.allclose(penalty, multiple * own.twist, rtol=_PARALLEL, atol=0):
        return replace(own, rate=own.rate + float(penalty @ own.point))
    if law.dim > 1 or not isinstance(piece, Polyhedron):
        # A penalty that squeezes the law onto an atom leaves the search no curvature to go by.
        known = replace(own, rate=own.rate + float(penalty @ own.point))
        return min(dominating_point(law, piece, penalty), known, key=lambda point: point.rate)
    if np.isfinite(law.cgf(-penalty)):
        nearest, likeliest = (np.clip(x, piece.low, piece.high) for x in (law.gradient(-penalty), law.mean))
        if own.twist.any() and nearest == likeliest:
            return DominatingPoint(own.twist, nearest, own.rate + float(penalty @ nearest))
        return dominating_point(law, piece, penalty)
    # No slope of the rate function is as steep as the penalty, so the far end is the lowest.
    end = piece.high if penalty[0] < 0 else piece.low
    if np.isinf(end[0]):
        return DominatingPoint(np.zeros(1), np.full(1, np.nan), -math.inf)
    twist, rate = conjugate_twist(law, end)
    return DominatingPoint(twist, end, float(rate[0] + penalty @ end))


@lru_cache(maxsize=64)
def curved_minima(law: Cgf, region: Region, slope: tuple[float, ...]) -> Minima:
    """I(x) + penalty.x is the rate function of the law twisted by -penalty, less cgf(-penalty)."""
    penalty = np.array(slope)
    if not np.isfinite(law.hessian(np.zeros(law.dim))).all():
        raise NumericalFailure("a curved set can be searched only under a law with a finite variance")
    shift = float(law.cgf(-penalty))
    if math.isfinite(shift) and region.contains(centre := law.gradient(-penalty)):
        return Minima([DominatingPoint(0.0 - penalty, centre, 0.0 - shift)], -shift)
    known = curved_minima(law, region, (0.0,) * law.dim).points if penalty.any() else []
    points = local_minima(law, region, penalty, np.array([point.twist for point in known[:2]]))
    if points and (is_plain(region) if math.isfinite(shift) else is_convex(region)):
        return Minima(_distinct(points), min(point.rate for point in points))
    floor = _prove(law, region, penalty, points) if math.isfinite(shift) else -math.inf
    return Minima(_distinct(points), floor)


def _prove(law: Cgf, region: Region, penalty: Array, points: list[DominatingPoint]) -> float:
    """The floor that branch and bound gives. The lower points that it meets are added to the list."""
    twisted, shift = law.twisted(-penalty), float(law.cgf(-penalty))
    for _ in range(_MOST_PROOFS):
        best = min((point.rate for point in points), default=_DEEPEST - shift)
        level = best + shift - min((best + shift) * _GAPS[law.dim > 2], _WIDEST_GAP)
        floor, suspects = rate_floor(twisted, region, level) if level > 0 else (level, np.zeros(0))
        found = [point for start in suspects if (point := refine(law, region, penalty, start - penalty)) is not None]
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
    return abs(float((a.twist - b.twist) @ (a.point - b.point))) <= _COINCIDENT * abs(b.rate)
