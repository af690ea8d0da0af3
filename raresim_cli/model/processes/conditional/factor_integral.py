"""E[f(Z)] over independent factors Z: sums over their atoms, and iterated integrals along their axes.

The bound adds the errors of f, those of the rule, and the mass that the range leaves out times a ceiling on f.
Where doubles can follow a factor no farther, f at that rim takes the ceiling's place.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import Array, quiet
from raresim_cli.model.numerics.bounded_arrays import Bounded
from raresim_cli.model.numerics.panel_rule import panel_integrals
from raresim_cli.model.processes.conditional.conditioning import Cover, Span
from raresim_cli.model.processes.conditional.factor_parts import Atoms

MOST_AXES = 2
"""Tuning: each continuous factor multiplies the work by some hundreds."""
_FIRST_DEPTH, _DEEPENING = 64.0, 4.0
"""Tuning: the first range serves answers down to 1e-12, and each later one goes at most this many times as deep."""
_LOG_OUTSIDE, _LOG_FLOOR, _LOG_NEGLIGIBLE = -36.0, -40.0, -29.0
"""Margin: beside the highest node, whose peak is seldom under 1e-6 wide: the mass out of range, a node, a panel."""
_LOG_UNSEEN = math.log(100.0)
"""Margin: the mean of an unbounded f beyond the range, over its largest within. It covers a tail index of 1.01."""
_EDGES = np.array([1.75, 4.0, 8.0, 16.0, 32.0, 64.0, 128.0])
"""Tuning: the first panels' edges, on either side of 0. A normal factor's first is 2.8 standard deviations out."""
_SCAN = 13
"""Tuning: the nodes along an axis of the first look, which only sets the range and the floors."""
_FEWEST_NODES = 150
"""Tuning: about the least that an integral along an axis takes, by which hopeless work is refused at once."""
_POINTS_AT_ONCE = 2**16
"""Tuning: bounds the memory."""

Conditional = Callable[[Array, Array, Array], Bounded]
"""f at points, for the numbers of their integrals: shape (points, columns). Under its log floors a bound will do."""


class FactorIntegral:
    """`count` integrals, each with a column for every ceiling. One is inf where none on f is known."""

    def __init__(
        self,
        covers: Callable[[float], Sequence[Cover]],
        conditional: Conditional,
        log_ceilings: Array,
        tolerance: float,
        most_points: float,
        count: int = 1,
    ) -> None:
        self._covers, self._conditional, self._log_ceilings = covers, conditional, log_ceilings
        self._tolerance, self._most_points, self._count = tolerance, most_points, count
        self._log_peaks, self._log_largest = np.full((2, count, len(log_ceilings)), -np.inf)
        self.points = 0
        """At which f was asked for."""

    @quiet
    def run(self, depth: float | None = None) -> Bounded:
        """Shape (count, columns). Without a depth, the range grows until what it leaves out is negligible."""
        covers = self._deep_enough() if depth is None else self._checked(self._covers(depth))
        total = self._over(covers, self._along)
        total = total._replace(error=total.error + sum(cover.error for cover in covers) * np.abs(total.value))
        return total.plus(Bounded.at_most(self._log_outside(covers)))

    def _checked(self, covers: Sequence[Cover]) -> Sequence[Cover]:
        axes = sum(any(isinstance(part, Span) for _, part in cover.parts) for cover in covers)
        if axes > MOST_AXES:
            raise NumericalFailure(f"it integrates over at most {MOST_AXES} continuous factors, and there are {axes}")
        sizes = (
            sum(_FEWEST_NODES if isinstance(p, Span) else len(p.values) for _, p in cover.parts) for cover in covers
        )
        if math.prod(sizes) * self._count > self._most_points:
            raise NumericalFailure(f"the factors combine in more than {self._most_points:,.0f} ways")
        return covers

    def _log_outside(self, covers: Sequence[Cover]) -> Array:
        left_out = np.logaddexp.reduce([-np.inf, *(cover.log_left_out for cover in covers)])
        return left_out + np.where(self._log_ceilings < np.inf, self._log_ceilings, self._log_largest + _LOG_UNSEEN)

    def _deep_enough(self) -> Sequence[Cover]:
        depth, left_out = _FIRST_DEPTH, None
        while True:
            covers = self._checked(self._covers(depth))
            before, left_out = left_out, [cover.log_left_out for cover in covers]
            if left_out == before or max(left_out, default=-math.inf) == -math.inf:
                return covers
            self._over(covers, self._scanned)
            lacking = np.nan_to_num(self._log_outside(covers) - self._log_peaks - _LOG_OUTSIDE, nan=np.inf).max()
            if lacking <= 0:
                return covers
            depth = -max(left_out)
            # Tuning: depths are multiples of the first, so that covers are shared; the quarter saves another look.
            depth = _FIRST_DEPTH * math.ceil(min(depth + lacking + 1, _DEEPENING * depth) / _FIRST_DEPTH + 0.25)

    def _over(self, covers: Sequence[Cover], rule: "Rule") -> Bounded:
        """The atoms come first, so that each integral is along a smooth line."""
        order = sorted(range(len(covers)), key=lambda j: any(isinstance(part, Span) for _, part in covers[j].parts))
        widths = [max(1 if isinstance(p, Span) else p.values.shape[1] for _, p in cover.parts) for cover in covers]
        starts = np.cumsum([0, *widths])

        def inner(level: int, points: Array, owners: Array, log_weights: Array) -> Bounded:
            """The weights times the expectation over the factors from this level on."""
            if level == len(order):
                return self._weighted(points, owners, log_weights)

            def at(which: Array, values: Array, weights: Bounded) -> Bounded:
                moved, j = points[which], order[level]
                moved[:, starts[j] : starts[j + 1]] = values.reshape(len(which), -1)
                found = inner(level + 1, moved, owners[which], log_weights[which] + weights.log_scale)
                return found._replace(error=found.error + weights.error[:, None] * (np.abs(found.value) + found.error))

            total = Bounded.zeros((len(points), len(self._log_ceilings)))
            for log_weight, part in covers[order[level]].parts:
                summed = _over_atoms if isinstance(part, Atoms) else rule
                total = total.plus(summed(part, log_weight, at, owners))  # type: ignore[arg-type]
            return total

        return inner(0, np.zeros((self._count, starts[-1])), np.arange(self._count), np.zeros(self._count))

    def _weighted(self, points: Array, owners: Array, log_weights: Array) -> Bounded:
        """Even a negligible point is asked for: the ceiling in its place would hide the slope that leads to a peak."""
        weights, found = log_weights[:, None], Bounded.zeros((len(points), len(self._log_ceilings)))
        floors = self._log_peaks[owners] + _LOG_FLOOR
        if len(wanted := np.flatnonzero(log_weights > -np.inf)):
            self.points += len(wanted)
            if self.points > self._most_points:
                raise NumericalFailure("the integral over the factors needs too many nodes")
            given = self._conditional(points[wanted], owners[wanted], (floors - weights)[wanted])
            is_known = given.log_error < self._log_ceilings
            given = Bounded(*np.where(is_known, given, Bounded.at_most(self._log_ceilings[None, :])))
            found.put(wanted, given.times_exp(weights[wanted]))
            least = np.log(np.maximum(np.abs(given.value) - given.error, 0.0)) + given.log_scale
            np.maximum.at(self._log_peaks, owners[wanted], least + weights[wanted])
            np.maximum.at(self._log_largest, owners[wanted], given.log_size)
        return found

    def _along(self, span: Span, log_weight: float, at: "At", owners: Array) -> Bounded:
        def integrand(u: Array, which: Array) -> Bounded:
            values, densities = span.axis.at(u)
            return at(which, values, densities.times_exp(log_weight))

        inside = np.unique(np.concatenate([-_EDGES, [0.0], _EDGES, span.landmarks]))
        edges = np.concatenate([[span.low], inside[(inside > span.low) & (inside < span.high)], [span.high]])
        total = panel_integrals(
            integrand, edges, len(owners), self._tolerance, lambda: self._log_peaks[owners] + _LOG_NEGLIGIBLE
        )
        for u, log_length in span.rims:
            at_rim = integrand(np.full(len(owners), u), np.arange(len(owners))).log_size + log_length
            total = total.plus(Bounded.at_most(at_rim + np.where(self._log_ceilings < np.inf, 1.0, _LOG_UNSEEN)))
        return total

    def _scanned(self, span: Span, log_weight: float, at: "At", owners: Array) -> Bounded:
        """Only the nodes matter, and not their sum."""
        values, densities = span.axis.at(np.linspace(span.low, span.high, _SCAN))
        return _over_atoms(Atoms(values[:, None], densities), log_weight, at, owners)


At = Callable[[Array, Array, Bounded], Bounded]
"""The weighted integrand, for the numbers of some lines, the factor's value on each, and its density or mass."""
Rule = Callable[[Span, float, At, Array], Bounded]


def _over_atoms(atoms: Atoms, log_weight: float, at: At, owners: Array) -> Bounded:
    """The likeliest first, so that the floors spare the rest."""
    order, count = np.argsort(-atoms.masses.log_scale, kind="stable"), len(owners)
    sums, start, step = [], 0, 2 * _SCAN
    while start < len(order):
        chosen = np.repeat(order[start : start + step], count)
        which = np.arange(len(chosen)) % count
        sums.append(at(which, atoms.values[chosen], atoms.masses.take(chosen).times_exp(log_weight)))
        sums[-1] = sums[-1].added_by(which, count)
        sums = [sums[0].plus(sums[1])] if len(sums) > 1 else sums
        start, step = start + step, max(1, min(4 * step, _POINTS_AT_ONCE // count))
    return sums[0]
