"""The evenly spaced points on which a law may live."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.decimals import tidied

_MOST_POINTS = 10**7


@dataclass(frozen=True)
class Lattice:
    """The points offset + k span, k an integer. A constant has span 0."""

    offset: float
    span: float

    def scaled(self, factor: float) -> "Lattice":
        return Lattice(self.offset * factor, self.span * abs(factor))


def common_span(lengths: Array, magnitude: float = 0.0) -> float | None:
    """The greatest length that divides all these but for rounding in numbers of that magnitude; None if too fine."""
    lengths = np.abs(lengths[lengths != 0])
    if not len(lengths):
        return 0.0
    longest = float(lengths.max())
    ratios, tolerance = lengths / longest, 4 * EPS * max(1.0, magnitude / longest)
    if longest < 2**53 and (lengths == np.rint(lengths)).all():
        span = float(np.gcd.reduce(lengths.astype(np.int64)))
        if longest <= span * _MOST_POINTS:
            return span
    points = 1
    while points <= _MOST_POINTS:
        positions = ratios * points
        astray = np.abs(positions - np.rint(positions)) > tolerance * points
        if not astray.any():
            return float(tidied(longest, magnitude)) / points if positions.min() > 0.5 else None
        points *= max(2, _denominator(float(positions[astray.argmax()]), tolerance * points))
    return None


def _denominator(x: float, tolerance: float) -> int:
    """That of the first convergent of x's continued fraction to lie within the tolerance."""
    top, bottom = x.as_integer_ratio()
    previous, current = 0, 1
    top, bottom = bottom, top % bottom
    while bottom and current <= _MOST_POINTS and abs(x * current - round(x * current)) > tolerance * current:
        previous, current = current, top // bottom * current + previous
        top, bottom = bottom, top % bottom
    return current


def lattice_through(points: Array, spans: Sequence[float] = ()) -> Lattice | None:
    """The coarsest lattice that holds these points, and steps of these spans from them."""
    offset = float(points[np.abs(points).argmin()])
    span = common_span(np.append(points - offset, spans), float(np.abs(points).max()))
    return None if span is None else Lattice(offset, span)


def lattice_of_sum(lattices: Sequence[Lattice | None]) -> Lattice | None:
    known = [lattice for lattice in lattices if lattice is not None]
    span = common_span(np.array([lattice.span for lattice in known])) if len(known) == len(lattices) else None
    offsets = [lattice.offset for lattice in known]
    return None if span is None else Lattice(float(tidied(math.fsum(offsets), sum(map(abs, offsets)))), span)


def lattice_of_union(lattices: Sequence[Lattice | None]) -> Lattice | None:
    known = [lattice for lattice in lattices if lattice is not None]
    if len(known) < len(lattices):
        return None
    return lattice_through(np.array([lattice.offset for lattice in known]), [lattice.span for lattice in known])


def least_gap(points: Array) -> float:
    """Between the finite points that differ by more than rounding; inf if there are not two."""
    points = np.sort(points[np.isfinite(points)])
    gaps = np.diff(points)
    return float(np.min(gaps[gaps > 8 * EPS * np.abs(points[1:])], initial=np.inf))
