"""Rows that all have one law, which may be any that has a transform."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from raresim_cli.estimators.quadrature.enclosure import UNKNOWN, Enclosures
from raresim_cli.estimators.quadrature.goal import GOOD_BOUND, POOR_BOUND, Goal
from raresim_cli.estimators.rows.expectations import whole_moment
from raresim_cli.estimators.rows.row_sums import Cumulants, RowSums, tolerance_for
from raresim_cli.estimators.rows.saddles import POINT
from raresim_cli.estimators.rows.shared.one_contour import Asked, OneContour
from raresim_cli.estimators.rows.shared.twist_cells import Cell, Twist
from raresim_cli.model.laws.composites.linear import affine
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.bounded_arrays import Bounded
from raresim_cli.theory.saddle import unit_twist

_CLEAR_OF_END = 1e-9
"""Margin: over the rounding of a point, relative to its size and the law's spread. Nearer to an end, ties need care."""
_NEGLIGIBLE_SHARE = 0.01
"""Tuning: of the tolerance. A part of a whole moment that is smaller is bounded, not integrated."""
_LIKELY, _SLIGHT = 8.0, 0.3
"""Tuning: thresholds up to so many sd below the mean take a twist of this over sd, at a loss of exp(8 * 0.3) = 11."""
_LIKELY_BOUND = 1e-9
"""Tuning: a threshold that gets no such bound there is asked of the mirror image."""
_FINEST_QUANTILES = 2000.0
"""Tuning: lattice points to a standard deviation. With more, a search must not count on every tail being tight."""


class SharedSums(RowSums):
    mean: float

    def __init__(
        self,
        law: TransformLaw,
        cautions_at: Callable[[Array], list[str]],
        contours: dict[Cell, OneContour] | None = None,
    ) -> None:
        """With a dictionary for them, the contours are kept, and each gets only a little work."""
        self.law, self._cautions_at, self._contours, self._cells = law, cautions_at, contours, Cell.whole(law)
        self.mean, self._variance = self._cells.low.mean, self._cells.low.variance
        self.offset, self.span = (law.lattice.offset, law.lattice.span) if law.lattice else (0.0, None)

    @cached_property
    def mirrored(self) -> "SharedSums":
        mirror = SharedSums(affine(self.law, -np.ones((1, 1))), lambda theta: self._cautions_at(-theta))
        mirror.mirrored = self
        return mirror

    def take(self, which: Array) -> "SharedSums":
        return self

    @property
    def for_quantiles(self) -> "SharedSums | None":
        is_too_fine = self.law.is_discrete and not math.sqrt(self._variance) < _FINEST_QUANTILES * (self.span or 0.0)
        return None if is_too_fine else SharedSums(self.law, self._cautions_at, {})

    def is_inside(self, x: Array, is_density: bool = False) -> Array:
        (least, greatest), margin = self.law.support, _CLEAR_OF_END * (np.abs(x) + math.sqrt(self._variance))
        needs_a_word = is_density and self.law.atoms() is not None and self.span is None
        return (least + margin < x) & (x < greatest - margin) & (not needs_a_word)

    def loosest(self, precision: float | None) -> float:
        return precision or GOOD_BOUND

    @cached_property
    def _mass_error(self) -> float:
        """The relative error of a numerical law's masses and moments."""
        return self.law.cgf_error(np.zeros(1, complex))

    def excesses(self, x: Array, powers: Sequence[int], with_ties: bool, precision: float | None) -> list[Enclosures]:
        first, found = self.first_point(x, with_ties), [Enclosures.of(UNKNOWN, len(x)) for _ in powers]
        above, asked = np.flatnonzero(self.is_inside(first) & (first >= self.mean)), self._asked(powers, precision)
        for cell, rows in self._cells.cells(above, _means_past(first)):
            _put(found, rows, self._contour(cell).vouched(x[rows], asked, with_ties, self._poor(precision)))
        if len(below := np.flatnonzero(first < self.mean)) and POINT not in powers:
            _put(found, below, self._below_the_mean(x[below], powers, with_ties, precision))
        for (value, error, _), _ in found:
            error += self._mass_error * np.abs(value)
        return found

    def _asked(self, powers: Sequence[int], precision: float | None) -> Asked:
        tolerance = tolerance_for(precision)
        return [
            (power, Goal(tolerance) if self._contours is None else _tight_or_nothing(tolerance)) for power in powers
        ]

    def _poor(self, precision: float | None) -> float | None:
        """The bound that is worth a more patient pass, if any is."""
        if self._contours is not None:
            return None
        return precision / 2 if precision else POOR_BOUND

    def _contour(self, cell: Cell) -> OneContour:
        reach = max(cell.middle.mean - cell.low.mean, cell.high.mean - cell.middle.mean)
        contour = OneContour(self.law, cell.middle.theta, cell.middle.mean, reach)
        return contour if self._contours is None else self._contours.setdefault(cell, contour)

    def _below_the_mean(
        self, x: Array, powers: Sequence[int], with_ties: bool, precision: float | None
    ) -> list[Enclosures]:
        """One slight twist serves the thresholds for which the mirror image would take several."""
        found, tolerance = [Enclosures.of(UNKNOWN, len(x)) for _ in powers], tolerance_for(precision)
        reach, can_twist = _LIKELY * math.sqrt(self._variance) / 2, self.law.domain[1] > 0
        if len(rows := np.flatnonzero(x > self.mean - 2 * reach)) and can_twist and not self.law.is_discrete:
            contour = OneContour(self.law, _SLIGHT * unit_twist(self.law, np.ones(1)), self.mean - reach, reach)
            asked = [(power, _tight_or_nothing(tolerance)) for power in powers]
            _put(found, rows, contour.vouched(x[rows], asked, with_ties, None))
        is_tight = np.all([each.found.relative_error <= max(_LIKELY_BOUND, tolerance) for each in found], axis=0)
        if len(rows := np.flatnonzero(~is_tight)):
            _put(found, rows, self._by_complement(x[rows], powers, with_ties, precision))
        return found

    def _by_complement(
        self, x: Array, powers: Sequence[int], with_ties: bool, precision: float | None
    ) -> list[Enclosures]:
        """E[g; Y > x] = E[g] - E[g; Y <= x]. The second is an upper tail of -Y, of which only so much shows."""
        mirror, asked = self.mirrored, self._asked(powers, precision)
        others, first = [Enclosures.of(UNKNOWN, len(x)) for _ in powers], mirror.first_point(-x, not with_ties)

        def log_floor(power: int, goal: Goal, gap: Array | float) -> Array:
            return np.log(_NEGLIGIBLE_SHARE * goal.tolerance * whole_moment(gap, self._variance, power, 0.0).value)

        def is_wanted(twist: Twist, rows: Array) -> Array:
            """Chernoff's bound, with u^p <= p! exp(theta u) / theta^p, stands for those that are not."""
            log_chance = twist.cgf + twist.theta * x[rows] + 1.0  # Margin: over the errors of the cgf and of a tie
            logs = [log_chance + math.lgamma(power + 1) - np.log(twist.theta**power) for power in powers]
            floors = [log_floor(*wanted, self.mean - x[rows]) for wanted in asked]
            is_small = np.max(np.subtract(logs, floors), axis=0) < 0
            for each, log in zip(others, logs, strict=True):
                each.found.put(rows[is_small], Bounded.at_most(log[is_small]))
            return ~is_small

        inside = np.flatnonzero(mirror.is_inside(first))
        for cell, rows in mirror._cells.cells(inside, _means_past(first), is_wanted=is_wanted):
            gap = max(cell.low.mean + self.mean - (self.span or 0.0), 0.0)
            enough = [(power, replace(goal, log_floor=float(log_floor(power, goal, gap)))) for power, goal in asked]
            _put(others, rows, mirror._contour(cell).vouched(-x[rows], enough, not with_ties, self._poor(precision)))
        # The mean's own error is relative to the mean size of Y.
        size = (abs(self.mean) + math.sqrt(self._variance)) * (1 + self._mass_error / EPS) + np.abs(x)
        wholes = (whole_moment(self.mean - x, self._variance, power, size) for power in powers)
        return [
            Enclosures(whole.plus(other if power == 1 else other.negated()), nodes)
            for whole, power, (other, nodes) in zip(wholes, powers, others, strict=True)
        ]

    def with_mean(self, x: Array) -> Cumulants:
        found = np.full((len(Cumulants._fields), len(x)), np.nan)
        for cell, own in self._cells.cells(np.flatnonzero(x >= self.mean), _means_past(x), lambda cell: cell.is_smooth):
            found[:, own] = cell.with_mean(x[own])
        return Cumulants(*found)

    def with_tail(self, log_p: Array) -> Cumulants:
        """By lines between the ends and the middle of the cell, in the root of the depth, as for a normal law."""

        def is_past(twist: Twist, rows: Array) -> Array:
            return log_p[rows] <= twist.cumulants.log_tail

        found = np.full((len(Cumulants._fields), len(log_p)), np.nan)
        for cell, own in self._cells.cells(np.arange(len(log_p)), is_past):
            known = Cumulants(*np.transpose([twist.cumulants for twist in (cell.low, cell.middle, cell.high)]))
            found[:, own] = [np.interp(np.sqrt(-log_p[own]), np.sqrt(-known.log_tail), each) for each in known]
        return Cumulants(*found)

    def cautions(self, x: Array) -> dict[int, list[str]]:
        """They grow with the twist, so a cell with none in its upper half has none at all."""
        found: dict[int, list[str]] = {}
        for cell, own in self._cells.cells(np.flatnonzero(x > self.mean), _means_past(x)):
            if any(self._cautions_at(np.array([twist.theta])) for twist in (cell.high, cell.middle)):
                twists = self.with_mean(x[own]).theta
                twists = np.where(np.isnan(twists), cell.high.theta, twists)
                found.update(zip(own.tolist(), map(self._cautions_at, twists[:, None]), strict=True))
        return found


def _tight_or_nothing(tolerance: float) -> Goal:
    return replace(Goal.rough(tolerance), must_be_tight=True)


def _put(found: list[Enclosures], rows: Array, integrals: list[Enclosures]) -> None:
    for each, integral in zip(found, integrals, strict=True):
        each.put(rows, integral)


def _means_past(x: Array) -> Callable[[Twist, Array], Array]:
    return lambda twist, rows: x[rows] >= twist.mean
