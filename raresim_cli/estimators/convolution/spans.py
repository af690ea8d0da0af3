"""Intervals of the line, each measured from an anchor, so that a point beside a jump or a pole keeps its digits."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from raresim_cli.model.numerics.arrays import EPS, Array

COINCIDENT = 32 * EPS
"""Margin: over the rounding that 60 additions leave in an anchor. Anchors this close, relatively, are one."""


class Places(NamedTuple):
    """The points anchor + offset."""

    anchor: Array
    offset: Array

    def take(self, which: Array | slice) -> "Places":
        return Places(self.anchor[which], self.offset[which])

    def beyond(self, anchor: Array, shift: Array | float = 0.0) -> Array:
        """How far each point lies beyond anchor + shift. Anchors that coincide but for rounding cancel exactly."""
        moved = self.anchor - shift
        back = moved - self.anchor
        rounding = (self.anchor - (moved - back)) - (shift + back)  # Knuth's two-sum
        gap = (moved - anchor) + rounding
        return np.where(np.abs(gap) <= COINCIDENT * (np.abs(anchor) + np.abs(shift)), 0.0, gap) + self.offset

    @property
    def slack(self) -> Array:
        """How far the point may be from its rounded value, or be moved by a cancellation of anchors."""
        return 4 * COINCIDENT * (np.abs(self.anchor) + np.abs(self.offset))


def joined_places(parts: list[Places]) -> Places:
    return Places(*(np.concatenate([part[k].ravel() for part in parts] or [np.zeros(0)]) for k in (0, 1)))


@dataclass(frozen=True)
class Spans:
    """The points anchor + sign r, for inner <= r <= outer, in the coordinate u = log((r + pad) / (inner + pad)).

    With no pad, a power of r is a straight line in u. With one, u is nearly linear in r out to the pad.
    """

    anchor: Array
    sign: Array
    inner: Array
    outer: Array
    pad: Array
    at_corner: Array
    """Whether the span touches an anchor at which the density may jump, kink, vanish or be infinite."""

    def __len__(self) -> int:
        return len(self.anchor)

    def take(self, which: Array) -> Self:
        return type(self)(*(getattr(self, field.name)[which] for field in fields(self)))

    @classmethod
    def joined(cls, parts: "list[Spans]") -> Self:
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    @cached_property
    def base(self) -> Array:
        return self.inner + self.pad

    @cached_property
    def length(self) -> Array:
        """In u."""
        return np.log1p((self.outer - self.inner) / self.base)

    def distances(self, shares: Array) -> Array:
        """r at these shares of each span's length, exactly so at its ends. The spans lie along the last axis."""
        return np.where(shares == 1, self.outer, self.inner + self.base * np.expm1(shares * self.length))

    def shares(self, which: Array, r: Array) -> Array:
        return np.clip(np.log1p((r - self.inner[which]) / self.base[which]) / self.length[which], 0.0, 1.0)

    def order(self) -> Array:
        """The indices from left to right."""
        return np.lexsort((self.sign * (self.inner + self.outer), self.anchor))

    # The members below are for spans in that order.

    @cached_property
    def ends(self) -> tuple[Places, Places]:
        """Left and right. Neighbours that touch share the very same numbers, so rounding leaves no crack."""
        near, far = self.sign * self.inner, self.sign * self.outer
        left, right = Places(self.anchor, np.minimum(near, far)), Places(self.anchor.copy(), np.maximum(near, far))
        meet = np.flatnonzero(self.touching)
        right.anchor[meet], right.offset[meet] = left.take(meet + 1)
        return left, right

    @cached_property
    def touching(self) -> Array:
        """Whether each span but the last ends where the next begins."""
        near, far = self.sign * self.inner, self.sign * self.outer
        apart = np.diff(self.anchor)
        return apart + np.minimum(near, far)[1:] - np.maximum(near, far)[:-1] <= 4 * EPS * apart

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The ends as plain numbers, rounded outward and in order."""
        left, right = self.ends
        low, high = left.anchor + left.offset - left.slack, right.anchor + right.offset + right.slack
        return np.minimum.accumulate(low[::-1])[::-1], np.maximum.accumulate(high)

    def meeting(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The pairs of an interval and a span that may overlap, as two arrays of indices."""
        first = np.searchsorted(self.bounds[1], low)
        counts = np.maximum(np.searchsorted(self.bounds[0], high, "right") - first, 0)
        interval = np.repeat(np.arange(len(low)), counts)
        return interval, np.arange(len(interval)) + (first - np.cumsum(counts) + counts)[interval]

    def locate(self, places: Places, shift: Array | None = None) -> tuple[Array, Array, Array]:
        """The places that lie in a span once `shift` is taken from them, that span, and their distance r in it."""
        shift = np.zeros(len(places.anchor)) if shift is None else shift
        point, slack = places.anchor + places.offset - shift, places.slack + 4 * COINCIDENT * np.abs(shift)
        place, span = self.meeting(point - slack, point + slack)
        found = places.take(place)
        r = self.sign[span] * found.beyond(self.anchor[span], shift[place])
        # Margin: over the rounding of r, so that a place on an edge is not lost between two spans.
        rounding = 8 * EPS * (np.abs(found.offset) + np.abs(r))
        inside = (r >= self.inner[span] - rounding) & (r <= self.outer[span] + rounding)
        return place[inside], span[inside], r[inside]
