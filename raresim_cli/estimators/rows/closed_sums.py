"""Rows whose laws are made of closed-form families, and may all differ."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from raresim_cli.estimators.quadrature.enclosure import Enclosures
from raresim_cli.estimators.rows.expectations import Request, row_integrals
from raresim_cli.estimators.rows.row_sums import Cumulants, RowSums, tolerance_for
from raresim_cli.estimators.rows.saddles import POINT, find_saddles, first_twists
from raresim_cli.model.laws.families.law_rows import RowLaws, Rows
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.roots import Probe, find_root

_ROUNDING_ALLOWED = 1e-9
"""Tuning: a bound this tight is kept though it misses the tolerance. Rounding is the cause, and binds any rule."""
_EXACT_SADDLE = 1e-7
"""Margin: in 1 / sd. A last Newton step squares it."""
_CLEAR_OF_ATOM = 1e-9
"""Margin: over the rounding of a point, relative to the law's size. Nearer to an atom or an end, ties need care."""
_NEAR_TAIL = 0.05
"""Tuning: in log p. The approximation of a skewed law's tail is off by as much."""


class ClosedSums(RowSums):
    def __init__(self, laws: RowLaws) -> None:
        self.laws, self.mean, self.span = laws, laws.mean, laws.span if laws.counts else None

    @cached_property
    def mirrored(self) -> "ClosedSums":
        return ClosedSums(self.laws.mirrored)

    def take(self, which: Array) -> "ClosedSums":
        is_all = len(which) == len(self.laws) and (which == np.arange(len(which))).all()
        return self if is_all else ClosedSums(self.laws.take(which))

    def is_inside(self, x: Array, is_density: bool = False) -> Array:
        laws, margin = self.laws, _CLEAR_OF_ATOM * np.abs(x)
        inside = x < laws.greatest - margin
        if not (is_clear := x > self.mean + margin).all():
            inside &= is_clear | (laws.least + margin < x)
        if laws.counts or isinstance(laws, Rows):
            return inside
        may_have_atoms = any(leaf.counts for leaf in laws.leaves)
        if may_have_atoms and is_density:
            return np.zeros(len(x), bool)
        near = may_have_atoms * (margin + _CLEAR_OF_ATOM * np.abs(laws.location))
        return inside & (np.abs(x - laws.location) > near)

    def excesses(self, x: Array, powers: Sequence[int], with_ties: bool, precision: float | None) -> list[Enclosures]:
        requests = (Request(tolerance_for(precision), power, with_ties) for power in powers)
        return [Enclosures(*row_integrals(self.laws, x, request)) for request in requests]

    def loosest(self, precision: float | None) -> float:
        return min(max(4 * tolerance_for(precision), _ROUNDING_ALLOWED), precision or 1.0)

    def with_mean(self, x: Array) -> Cumulants:
        theta = find_saddles(self.laws, x, np.zeros(len(x)), POINT, _EXACT_SADDLE).theta
        return Cumulants(theta, self.laws.cgf(theta) - theta * x, x, self.laws.moments_at(theta)[1])

    def with_tail(self, log_p: Array) -> Cumulants:
        laws = self.laws

        def under(theta: Array, which: Array | None = None) -> Cumulants:
            mean, variance = laws.moments_at(theta, which)
            return Cumulants(theta, laws.cgf(theta, which) - theta * mean, mean, variance)

        def probe(theta: Array, which: Array) -> Probe:
            found = under(theta, which)
            # In logarithms, the depth is nearer to linear in the twist where large steps are rare.
            miss = np.log(found.log_tail / log_p[which])
            return Probe(miss, found.hazard * found.variance / -found.log_tail, _NEAR_TAIL / -log_p[which])

        start = first_twists(laws, np.sqrt(-2 * (log_p + math.log(2)) / laws.moments[1]))
        return under(find_root(probe, np.zeros(len(laws)), laws.twist_limit, start, EPS).x)
