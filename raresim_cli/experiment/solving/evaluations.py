"""What a search knows of a quantity as a function of the unknown: a few points, each with its error."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from raresim_cli.model.caveats import Caveat

_TIE = 1e-9
"""Tuning: a bound this tight that still holds the target means equality, as in P = 2^-40 for 40 fair coins."""


class Unsolved(Exception):
    """The search has no value to give. Its argument is the Caveat that says why."""


@dataclass(frozen=True)
class Point:
    """An estimate at x, as its miss of the target on a scale where the curve is nearly straight."""

    x: float
    miss: float
    low: float
    high: float
    """The true miss lies between these two, by an error bound or beyond reasonable chance."""
    standard_error: float = 0.0
    """0 unless the estimate was sampled."""
    text: str = ""
    """The estimate itself, for messages."""

    @property
    def side(self) -> int:
        """1 if surely above the target, -1 if surely below, and otherwise 0."""
        return (self.low > 0) - (self.high < 0)

    @property
    def margin(self) -> float:
        return (self.high - self.low) / 2

    @property
    def is_sharp(self) -> bool:
        """Whether it has a finite miss and error, as interpolation needs."""
        return math.isfinite(self.margin)

    @property
    def is_tie(self) -> bool:
        return self.side == 0 and self.margin <= _TIE


Evaluate = Callable[[Sequence[float]], list[Point | Caveat]]
"""The point at each value, or why the method failed there."""


@dataclass
class Curve:
    evaluate: Evaluate
    known: dict[float, Point] = field(default_factory=dict)
    failures: dict[float, Caveat] = field(default_factory=dict)

    @property
    def points(self) -> list[Point]:
        return [self.known[x] for x in sorted(self.known)]

    def measure(self, values: Iterable[float]) -> None:
        """Evaluates those that are new, all in one batch."""
        new = [x for x in dict.fromkeys(map(float, values)) if x not in self.known and x not in self.failures]
        for x, found in zip(new, self.evaluate(new) if new else (), strict=True):
            if isinstance(found, Point):
                self.known[x] = found
            else:
                self.failures[x] = found

    def at(self, x: float) -> Point:
        """A point that the search cannot do without."""
        self.measure([x])
        if x in self.failures:
            raise Unsolved(self.failures[x])
        return self.known[x]

    def crossings(self) -> list[tuple[Point, Point]]:
        """The neighbours, among the points that are sure of their side, that lie on opposite sides."""
        sure = [point for point in self.points if point.side]
        return [(left, right) for left, right in pairwise(sure) if left.side != right.side]

    def is_monotone(self) -> bool:
        """Whether it may be, given the errors."""
        pairs = list(pairwise(self.points))
        return not (any(a.high < b.low for a, b in pairs) and any(a.low > b.high for a, b in pairs))


@dataclass
class Solution:
    x: float
    """A value that has been evaluated."""
    low: float
    high: float
    standard_error: float | None = None
    """Where the interval comes from one. Otherwise its ends are points that are sure of their sides."""
    evidence: list[float] = field(default_factory=list)
    """The other evaluated values that the interval rests on, whose warnings are its own."""
    warnings: list[Caveat] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
