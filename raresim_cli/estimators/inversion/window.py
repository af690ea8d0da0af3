"""A question about a polyhedron, restated as one about a box."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from raresim_cli.estimators.quadrature.enclosure import ZERO, Enclosure
from raresim_cli.estimators.quadrature.integrand import Integrand
from raresim_cli.estimators.quadrature.kernels import Band, Excess, Factor, LatticeExcess, ProductKernel
from raresim_cli.model.laws.composites.linear import affine
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.logs import log_sum_exp
from raresim_cli.model.sets.events import Polyhedron
from raresim_cli.theory.saddle import DominatingPoint, dominating_point

_REMOTE = 70.0
"""Margin: an end is dropped when crossing it costs this much more than the set's rate; exp(-36) is rounding."""
_WORTH_TESTING = 3.0
"""Tuning: an end nearer than this many standard deviations cannot be remote."""
_PARALLEL = 1e-13
"""Margin: a few hundred roundings, within which two rows are one direction."""


@dataclass(frozen=True)
class Side:
    """One coordinate: (y - origin)^power on low < y < high. No atom lies on an end."""

    low: float
    high: float = math.inf
    power: float = 0.0
    origin: float = 0.0

    @property
    def free(self) -> bool:
        return self.low == -math.inf and self.high == math.inf

    def mirrored(self) -> "Side":
        return Side(-self.high, -self.low, self.power, -self.origin)

    def factor(self, law: TransformLaw) -> tuple[float, Factor]:
        """The vertex and the kernel, for a scalar law and a finite `low`."""
        lattice = law.lattice
        if lattice is None or lattice.span == 0:
            return self.low, Excess(self.power) if self.high == math.inf else Band(self.high - self.low)
        span = lattice.span
        first = lattice.offset + span * (math.floor((self.low - lattice.offset) / span) + 1)
        count = math.ceil((self.high - first) / span) if self.high < math.inf else math.inf
        return first, LatticeExcess(span, self.power, first - self.origin if self.power else 0.0, count)


def direct_sum(law: Discrete, sides: list[Side]) -> Enclosure:
    """The expectation over a table, row by row.

    The bound is the rows' own error, and with a margin the rounding of the sum, the logs and each y - origin.
    """
    lows = [max(side.low, side.origin) if side.power else side.low for side in sides]
    inside = np.all((law.values > lows) & (law.values < [side.high for side in sides]), axis=1)
    if not inside.any():
        return ZERO
    terms, cancellation = law.log_probabilities[inside], np.zeros(int(inside.sum()))
    for y, side in zip(law.values[inside].T, sides, strict=True):
        if side.power:
            terms = terms + side.power * np.log(y - side.origin)
            cancellation += side.power * np.abs(y) / (y - side.origin)
    total = float(log_sum_exp(terms))
    # Margin: over the roundings of the table's log masses, of their sum, and of each overshoot's difference.
    error = EPS * (256 + 64 * abs(total) + 8 * float(np.exp(terms - total) @ cancellation)) + law.error_of(inside)
    return Enclosure(1.0, error, total, len(terms))


@lru_cache(maxsize=16)
def _marginal(law: TransformLaw, j: int) -> TransformLaw:
    return affine(law, np.eye(law.dim)[[j]])


@dataclass(frozen=True, eq=False)
class Window:
    """The expectation, under `law`, of the product of its coordinates' sides."""

    law: TransformLaw
    sides: tuple[Side, ...]

    @classmethod
    def of(cls, law: TransformLaw, event: Polyhedron) -> "Window":
        """Without free rows, and with parallel rows merged, since those would make the Hessian singular."""
        rows: list[Array] = []
        sides: list[Side] = []
        for row, low, high in zip(event.matrix, event.low, event.high, strict=True):
            side = Side(float(low), float(high))
            if side.free:
                continue
            pivot = np.argmax(np.abs(row))
            for j, other in enumerate(rows):
                if row[pivot] and np.allclose(
                    row * (ratio := other[pivot] / row[pivot]), other, rtol=_PARALLEL, atol=0
                ):
                    side = side if ratio > 0 else side.mirrored()
                    sides[j] = Side(
                        max(sides[j].low, side.low * abs(ratio)), min(sides[j].high, side.high * abs(ratio))
                    )
                    break
            else:
                rows.append(row)
                sides.append(side)
        return cls(affine(law, np.array(rows)), tuple(sides)) if rows else cls(law, (Side(-math.inf),) * law.dim)

    def marginal(self, j: int) -> TransformLaw:
        return self.law if self.law.dim == 1 else _marginal(self.law, j)

    def with_side(self, j: int, side: Side) -> "Window":
        return Window(self.law, (*self.sides[:j], side, *self.sides[j + 1 :]))

    def bounded(self) -> "Window | None":
        """Without the free coordinates; None if all are free."""
        kept = [j for j, side in enumerate(self.sides) if not side.free]
        if len(kept) == len(self.sides):
            return self
        return (
            Window(affine(self.law, np.eye(self.law.dim)[kept]), tuple(self.sides[j] for j in kept)) if kept else None
        )

    @cached_property
    def likeliest(self) -> DominatingPoint:
        low, high = np.array([(side.low, side.high) for side in self.sides]).T
        return dominating_point(self.law, Polyhedron.closed(np.eye(self.law.dim), low, high))

    def slack_ends(self, least: float) -> "list[tuple[Window, Window]]":
        """For each end over `least` sd from the most likely point: the window without it, and the part that adds.

        The window is their difference, as in Dey, Juneja and Agarwal's Example 5. The farthest end comes first.
        """
        point, found = self.likeliest.point, []
        sd = np.sqrt(np.diag(self.law.hessian(self.likeliest.twist)))
        for j, side in enumerate(self.sides):
            ends = [
                (point[j] - side.low, replace(side, low=-math.inf), Side(-math.inf, side.low)),
                (side.high - point[j], replace(side, high=math.inf), Side(side.high)),
            ]
            # Against a steep twist, an end is already remote a short way off.
            unit = sd[j] / max(1.0, abs(self.likeliest.twist[j]) * sd[j] / 2)
            for distance, without, added in ends:
                if side.power == 0 and least * unit < distance < math.inf:
                    # Margin: 1e-300 only keeps the unit from 0.
                    found.append((distance / max(unit, 1e-300), self.with_side(j, without), self.with_side(j, added)))
        return [(without, added) for _, without, added in sorted(found, key=lambda end: -end[0])]

    def trimmed(self) -> "Window | None":
        """Without the ends that matter less than rounding does; None if nothing is left."""
        window = self.bounded()
        if window is None or not math.isfinite(window.likeliest.rate):
            return window
        for without, added in window.slack_ends(_WORTH_TESTING):
            if added.likeliest.rate > window.likeliest.rate + _REMOTE:
                return without.trimmed()
        return window

    @cached_property
    def signs(self) -> Array:
        """-1 for the coordinates to mirror, so that the likelier end of each is its lower one."""
        two_ended = any(side.low > -math.inf and side.high < math.inf for side in self.sides)
        twist = self.likeliest.twist if two_ended else np.zeros(len(self.sides))
        mirror = [
            side.low == -math.inf or (side.high < math.inf and at < 0)
            for side, at in zip(self.sides, twist, strict=True)
        ]
        return np.array([-1.0 if mirrored else 1.0 for mirrored in mirror])

    def integrand(self) -> Integrand:
        law = affine(self.law, np.diag(self.signs)) if (self.signs < 0).any() else self.law
        sides = tuple(side if sign > 0 else side.mirrored() for side, sign in zip(self.sides, self.signs, strict=True))
        upright = Window(law, sides)
        vertex, factors = zip(*(side.factor(upright.marginal(j)) for j, side in enumerate(sides)), strict=True)
        return Integrand(law, np.array(vertex), ProductKernel(factors))
