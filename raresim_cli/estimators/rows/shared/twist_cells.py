"""A scalar law's twists from 0 up, cut into cells that each one contour can serve.

The cells are halves of halves, cut by the law alone. So a threshold falls into the same one whatever else is asked.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebint

from raresim_cli.estimators.rows.row_sums import Cumulants
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import Array, quiet
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.roots import Probe, find_root
from raresim_cli.theory.saddle import unit_twist

_FIRST_TWISTS = 3.0
"""Tuning: the first cell's length in 1 / sd. A normal law then loses exp(1.5^2 / 2) at its ends."""
_MOST_LOSS = 2.0
"""Tuning: the log of the factor by which a cell's contour may raise a peak, and so a bound. More gives fewer cells."""
_MOST_LEVELS = 40
"""Margin: over the 17 doublings and 17 halvings that reach a rate of 1e11."""
_LEAST_ROOM = 0.01
"""Tuning: in 1 / sd, to the end of the domain. With less, a contour needs a period of thousands of sd."""
_ORDERS = np.arange(26)
_ANGLES = math.pi * (np.arange(len(_ORDERS) - 2) + 0.5) / (len(_ORDERS) - 2)
_COSINES = np.cos(_ORDERS[:-2, None] * _ANGLES) * np.where(_ORDERS[:-2, None], 2, 1) / len(_ANGLES)
_SERIES_ERROR = 1e-8
"""Tuning: relative, of the variance over a cell by 24 of Chebyshev's polynomials. It is that of c_n."""


class Twist(NamedTuple):
    """Beyond the twists at which the law can be had, the mean is inf."""

    theta: float
    cgf: float = math.inf
    mean: float = math.inf
    variance: float = math.inf

    @property
    def cumulants(self) -> Cumulants:
        return Cumulants(*map(np.float64, (self.theta, self.cgf - self.theta * self.mean, self.mean, self.variance)))  # type: ignore[arg-type]

    def loss_at(self, other: "Twist") -> float:
        """How far, in logarithms, this twist's peak lies over the other's own, at the other's mean."""
        return self.cgf - other.cgf - (self.theta - other.theta) * other.mean


@quiet
def _twist(law: TransformLaw, theta: float) -> Twist:
    checkpoint()
    at = np.array([theta])
    with suppress(NumericalFailure):
        if math.isfinite(cgf := float(law.cgf(at))):
            found = Twist(theta, cgf, float(law.gradient(at)[0]), float(law.hessian(at)[0, 0]))
            if math.isfinite(found.mean) and 0 < found.variance < math.inf:
                return found
    return Twist(theta)


class Cell:
    """The twists from `low` to `high`, and the thresholds between their means."""

    def __init__(self, law: TransformLaw, low: Twist, high: Twist, level: int = 0) -> None:
        self.law, self.low, self.high, self._level = law, low, high, level

    @classmethod
    def whole(cls, law: TransformLaw) -> "Cell":
        return cls(law, _twist(law, 0.0), Twist(law.domain[1]))

    @cached_property
    def middle(self) -> Twist:
        theta = self.low.theta / 2 + self.high.theta / 2
        if self.high.mean == math.inf:
            theta = min(theta, 2 * self.low.theta or _FIRST_TWISTS * unit_twist(self.law, np.ones(1)))
        return _twist(self.law, theta)

    @cached_property
    def _halves(self) -> "list[Cell]":
        """Empty where no contour would be of use."""
        has_room = (self.law.domain[1] - self.low.theta) * math.sqrt(self.low.variance) > _LEAST_ROOM
        if self._level >= _MOST_LEVELS or self.low.mean == math.inf or not has_room:
            return []
        ends = (self.low, self.middle), (self.middle, self.high)
        return [Cell(self.law, low, high, self._level + 1) for low, high in ends]

    @property
    def is_narrow(self) -> bool:
        """Whether the contour through its middle serves all its thresholds."""
        return self.high.mean < math.inf and all(
            self.middle.loss_at(end) <= _MOST_LOSS for end in (self.low, self.high)
        )

    @property
    def is_smooth(self) -> bool:
        """Whether `with_mean` can be used."""
        return self.is_narrow and self._series is not None

    def cells(
        self,
        rows: Array,
        is_past: Callable[[Twist, Array], Array],
        is_leaf: "Callable[[Cell], bool]" = lambda cell: cell.is_narrow,
        is_wanted: Callable[[Twist, Array], Array] | None = None,
    ) -> "Iterator[tuple[Cell, Array]]":
        """The leaves into which these rows fall, each with its rows. A row that falls into none is left out.

        The two callables are given a twist and some rows: whether they lie past it, and whether they still matter.
        """
        if not len(rows := rows[is_wanted(self.low, rows)] if is_wanted else rows):
            return
        if is_leaf(self):
            yield self, rows
        elif self._halves:
            is_upper = is_past(self.middle, rows)
            for half, own in zip(self._halves, (rows[~is_upper], rows[is_upper]), strict=True):
                yield from half.cells(own, is_past, is_leaf, is_wanted)

    @cached_property
    @quiet
    def _series(self) -> Array | None:
        """Chebyshev's coefficients of the variance, and of its two integrals from `low`, if they converge."""
        radius = (self.high.theta - self.low.theta) / 2
        variances = self.law.hessian(self.low.theta + radius * (1 + np.cos(_ANGLES))[:, None])[:, 0, 0]
        coefficients = _COSINES @ variances
        if not np.abs(coefficients[-3:]).max() <= _SERIES_ERROR * variances.min():
            return None
        return np.array(
            [np.pad(chebint(coefficients, times, lbnd=-1, scl=radius), (0, 2 - times)) for times in range(3)]
        )

    def with_mean(self, x: Array) -> Cumulants:
        """By interpolation, so that a thousand twists cost the law no more than one does."""
        low, high, series = self.low, self.high, self._series
        assert series is not None
        length = high.theta - low.theta

        def integrals(share: Array) -> Array:
            return (np.cos(np.arccos(2 * share - 1)[:, None] * _ORDERS) * series[:, None]).sum(axis=2)

        def probe(share: Array, rows: Array) -> Probe:
            variance, moved, _ = integrals(share)
            return Probe(moved - (x[rows] - low.mean), variance * length, _SERIES_ERROR * (high.mean - low.mean))

        share = find_root(probe, np.zeros(1), np.ones(1), (x - low.mean) / (high.mean - low.mean), 0.0).x
        variance, _, rise = integrals(share)
        theta = low.theta + share * length
        return Cumulants(theta, low.cumulants.log_chernoff + rise - theta * (x - low.mean), x, variance)
