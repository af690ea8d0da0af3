"""The evenly spaced points on which a law may live."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.decimals import tidied, times, total, whole_numbers

_MOST_POINTS = 10**7
"""Margin: below 1 / sqrt(EPS), where a fraction that fine lies within rounding of any ratio by chance."""


@dataclass(frozen=True)
class Lattice:
    """The points offset + k span, k an integer. A constant has span 0."""

    offset: float
    span: float

    def scaled(self, factor: float) -> "Lattice":
        return Lattice(times(self.offset, factor), times(self.span, abs(factor)))

    def summed(self, n: int) -> "Lattice":
        """That of the sum of n values on this one."""
        return Lattice(times(n, self.offset), self.span)

    def points(self, index: Array) -> Array:
        """offset + index span, as the doubles that those decimals are read as."""
        if (decimals := whole_numbers(np.array([self.offset, self.span]))) is None:
            return tidied(self.offset + index * self.span, abs(self.offset) + np.abs(index) * self.span)
        (offset, span), denominator = decimals[0].tolist(), int(decimals[1])
        common = math.gcd(offset, span, denominator)
        return (offset // common + np.asarray(index, float) * (span // common)) / float(denominator // common)


def common_span(lengths: Array, magnitude: float = 0.0) -> float | None:
    """The greatest length that divides all these but for rounding in numbers of that magnitude; None if too fine."""
    lengths = np.abs(lengths[lengths != 0])
    if not len(lengths):
        return 0.0
    longest = float(lengths.max())
    ratios, tolerance = lengths / longest, 4 * EPS * max(1.0, magnitude / longest)
    if (decimals := whole_numbers(lengths)) is not None:
        span = int(np.gcd.reduce(decimals[0])) / decimals[1]
        if longest <= span * _MOST_POINTS:
            return span
    # Numbers that were computed, such as thirds: refine the lattice until no length lies astray of it.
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
    if (decimals := whole_numbers(np.append(points, offset))) is not None:
        span = common_span(np.append((decimals[0][:-1] - decimals[0][-1]) / decimals[1], spans))
    else:
        span = common_span(np.append(points - offset, spans), float(np.abs(points).max()))
    return None if span is None else Lattice(offset, span)


def lattice_of_sum(lattices: Sequence[Lattice | None]) -> Lattice | None:
    known = [lattice for lattice in lattices if lattice is not None]
    span = common_span(np.array([lattice.span for lattice in known])) if len(known) == len(lattices) else None
    return None if span is None else Lattice(total([lattice.offset for lattice in known]), span)


def lattice_of_union(lattices: Sequence[Lattice | None]) -> Lattice | None:
    known = [lattice for lattice in lattices if lattice is not None]
    if len(known) < len(lattices):
        return None
    return lattice_through(np.array([lattice.offset for lattice in known]), [lattice.span for lattice in known])


def least_gap(points: Array) -> float:
    """Between the finite points that differ by more than rounding; inf if there are not two."""
    points = np.sort(points[np.isfinite(points)])
    gaps = np.diff(points)
    # Margin: over the few roundings by which two computations of one point differ.
    return float(np.min(gaps[gaps > 8 * EPS * np.abs(points[1:])], initial=np.inf))
