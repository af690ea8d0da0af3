"""Questions about one scalar sum, put to the engine that suits it. What is made for one question serves the next."""

import contextlib
import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from raresim_cli.estimators.convolution import blueprint
from raresim_cli.estimators.convolution.blueprint import Blueprint
from raresim_cli.estimators.convolution.doubling import size_of, tabulate
from raresim_cli.estimators.convolution.log_table import LogTable
from raresim_cli.estimators.convolution.readings import (
    Depth,
    Quantile,
    Reading,
    start_of_gap,
    table_density,
    table_expectation,
    table_quantile,
)
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import EPS, quiet
from raresim_cli.model.numerics.lattice import Lattice

if TYPE_CHECKING:  # most questions need only a table
    from raresim_cli.estimators.convolution.bands import Bands
    from raresim_cli.estimators.convolution.limit_hits import LimitHits

DEPTHS = (40.0, 250.0, 1500.0, 10000.0)
"""Tuning: tables are made for these depths in turn, so that a row's digits depend on no other row."""
_GOOD_LOSS = 1e-9
"""Tuning: a deeper table is made while what was cut off may weigh more than this."""
_GOOD_BOUND = 1e-6
"""Tuning: the other engine is tried too while the bound is wider than this."""
_FAIR_BOUND = 1e-4
"""Tuning: a table that takes long is made only while the bound is wider than this."""


class Effort(NamedTuple):
    """What tables may cost: additions, besides one for each term; and panels, in a sum of one addition or of many."""

    additions: int
    panels_for_one: int
    panels_for_many: int


_QUICK, _PATIENT = Effort(130, 280, 64), Effort(2000, 1000, 250)
"""Tuning: up to a few seconds, before the transform is tried; up to minutes, where that has failed."""


Found = TypeVar("Found", bound=Reading | Quantile)


class ScalarSum:
    """`growth` is the largest power of the payoffs that will be asked for, so that they share their tables."""

    def __init__(self, build: Callable[[float], Blueprint], lattice: Lattice | None = None, sign: float = 1.0) -> None:
        """`build` gives the blueprint of the sum times a sign."""
        self._build, self._sign, self.lattice = build, sign, lattice
        self.node = build(sign)
        self._tables: dict[tuple[Depth, Effort], LogTable | NumericalFailure] = {}
        self._bands: dict[float, Bands] = {}

    @cached_property
    def mirrored(self) -> "ScalarSum":
        other = ScalarSum(self._build, self.lattice and self.lattice.scaled(-1.0), -self._sign)
        other.mirrored = self
        return other

    @quiet
    def has_moment(self, power: float) -> bool:
        return not power or blueprint.has_moment(self.node, power)

    @quiet
    def probability(self, low: float, high: float = math.inf, growth: float = 0.0) -> Reading:
        """P(low < S < high), for ends that are clear of the atoms."""
        if low == -math.inf and high < math.inf:
            return self.mirrored.probability(-high)

        def read(table: LogTable, depth: Depth) -> Reading:
            return table_expectation(table, self.node, depth, low, high, 0.0, low)

        by_bands = [lambda: self._between(low, high)]
        by_bands += [lambda: self.mirrored._between(-high, -low)] if high < math.inf else []
        return self._best(partial(self._deepened, read, growth, high == math.inf), by_bands)

    def _transform_excess(self, low: float, power: float, origin: float) -> Reading:
        return self._by_transform(
            lambda hits: hits.excess(low, power), lambda: self.bands(power).excess(low, power, origin)
        )

    def _between(self, low: float, high: float) -> Reading:
        tail = self._transform_excess(low, 0.0, low)
        if high >= blueprint.support_of(self.node)[1]:
            return tail
        beyond = self._transform_excess(high, 0.0, high)
        share = math.exp(beyond.log_value - tail.log_value)
        if not share < 1:
            raise NumericalFailure("the interval is too narrow for the difference of two tails")
        error = (tail.relative_error + share * beyond.relative_error) / (1 - share)
        return Reading(tail.log_value + math.log1p(-share), error)

    @quiet
    def excess(self, low: float, power: float, origin: float, growth: float) -> Reading:
        """E[(S - origin)^power; S > low], which must be finite."""

        def read(table: LogTable, depth: Depth) -> Reading:
            return table_expectation(table, self.node, depth, low, math.inf, power, origin)

        by_bands = [lambda: self._transform_excess(low, power, origin)]
        return self._best(partial(self._deepened, read, growth, True), by_bands)

    @quiet
    def positive_mean(self) -> Reading:
        """E[S; S > 0], to near rounding."""
        depth = Depth(DEPTHS[0], 1.0, True, 0.0)
        return table_expectation(self.table(depth, _PATIENT), self.node, depth, 0.0, math.inf, 1.0, 0.0)

    @quiet
    def density(self, x: float) -> Reading:
        """Of the continuous part."""
        by_bands = [lambda: self.bands(0.0).density(x), lambda: self.mirrored.bands(0.0).density(-x)]
        return self._best(partial(self._deepened, lambda table, _: table_density(table, x), 0.0, False), by_bands)

    @quiet
    def has_atom(self, x: float, width: float) -> bool:
        """Whether one that matters lies within the width of x. Where no table is made, the bound covers atoms."""
        with contextlib.suppress(NumericalFailure):
            return bool((np.abs(self.table(Depth(DEPTHS[0], 0.0, False), _QUICK).atoms.values - x) <= width).any())
        return False

    @quiet
    def mass(self, x: float, width: float) -> Reading:
        """P(S = x), where no other atom lies within the width."""

        def read(table: LogTable, depth: Depth) -> Reading:
            return table_expectation(table, self.node, depth, x - width, x + width, 0.0, x)

        by_bands = [lambda: self.bands(0.0).density(x), lambda: self.mirrored.bands(0.0).density(-x)]
        return self._best(partial(self._deepened, read, 0.0, False), by_bands if self.lattice else [])

    @quiet
    def quantile(self, log_probability: float, growth: float) -> Quantile:
        """The least x with P(S > x) <= probability."""

        def by_table(effort: Effort) -> Quantile:
            table = self.table(Depth(next(depth for depth in DEPTHS if depth >= -log_probability), growth), effort)
            errors = table.errors
            # Margin: Hoelder's sigma sqrt(2 D) with D + 1 for D = -log p, and 16 roundings of p and of its logarithm.
            error = errors.divergence * math.sqrt(2 - 2 * log_probability) + 16 * EPS * (1 - log_probability)
            error += math.exp(errors.log_near) + math.exp(min(errors.log_far - log_probability, 0.0))
            if not error < 0.5:
                raise NumericalFailure("the quantile lies beyond the range of a double")
            if (start := start_of_gap(table, log_probability)) is not None:
                return Quantile(start, 0.0, error)
            x, is_atom = table_quantile(table, log_probability)
            # Derived: -1e-300 keeps the probability under 1.
            ends = [table_quantile(table, min(log_probability + math.log1p(e), -1e-300))[0] for e in (-error, error)]
            return Quantile(x, max(abs(end - x) for end in ends) + (0.0 if is_atom else 4 * EPS * abs(x)), error)

        def by_bands() -> Quantile:
            return self._by_transform(
                lambda hits: hits.quantile(log_probability), lambda: self.bands(0.0).quantile(log_probability)
            )

        return self._best(by_table, [by_bands])

    def table(self, depth: Depth, effort: Effort) -> LogTable:
        if (key := (depth, effort)) not in self._tables:
            try:
                additions = size_of(self.node, depth.depth).additions
                if additions > effort.additions + len(blueprint.leaves(self.node)):
                    raise NumericalFailure("the count or the lattice is too widely spread to tabulate")
                panels = max(effort.panels_for_one / math.sqrt(1 + additions), effort.panels_for_many)
                # Tuning: a deeper table may have a few more panels.
                self._tables[key] = tabulate(self.node, depth, round(panels * (depth.depth / DEPTHS[0]) ** 0.2))
            except NumericalFailure as failure:
                self._tables[key] = failure
        if isinstance(found := self._tables[key], NumericalFailure):
            raise NumericalFailure(*found.args)
        return found

    def bands(self, power: float) -> "Bands":
        from raresim_cli.estimators.convolution.bands import Bands

        if power not in self._bands:
            self._bands[power] = Bands(self.node, self.lattice, power)
        return self._bands[power]

    @cached_property
    def _hits(self) -> "LimitHits | None":
        from raresim_cli.estimators.convolution.limit_hits import LimitHits

        with contextlib.suppress(NumericalFailure):
            return None if self.lattice else LimitHits(self.node, self._build(-self._sign))
        return None

    def _by_transform(self, by_hits: "Callable[[LimitHits], Found]", by_bands: Callable[[], Found]) -> Found:
        with contextlib.suppress(NumericalFailure):
            if self._hits is not None:
                return by_hits(self._hits)
        return by_bands()

    def _deepened(
        self, read: Callable[[LogTable, Depth], Reading], growth: float, monotone: bool, effort: Effort
    ) -> Reading:
        best, log_far = None, math.inf
        for depth in (Depth(each, growth, monotone) for each in DEPTHS):
            try:
                table = self.table(depth, effort)
            except NumericalFailure:
                if best is None or not best.relative_error < 1:
                    raise
                break
            reading = read(table, depth)
            best = reading if best is None or not best.relative_error < reading.relative_error else best
            # Margin: a loss that falls by less than exp(10) comes from the formula, and no depth cures it.
            if reading.lost <= max(_GOOD_LOSS, reading.inexact) or not table.errors.log_far < log_far - 10:
                break
            log_far = table.errors.log_far
        if best is None or not best.relative_error < 1:
            raise NumericalFailure("the answer is 0, or smaller than what the terms' formulas can be followed to")
        return best

    def _best(self, by_table: Callable[[Effort], Found], by_bands: Sequence[Callable[[], Found]]) -> Found:
        """The first good answer, or else the best. Tables go first, since a sweep needs only one."""
        found: list[Found] = []
        causes: list[str] = []

        def attempt(engine: Callable[[], Found]) -> bool:
            try:
                found.append(engine())
            except NumericalFailure as failure:
                causes.append(failure.args[0])
                return False
            return True

        def best_error() -> float:
            return min((each.relative_error for each in found if each.relative_error >= 0), default=math.inf)

        is_tabulated = attempt(lambda: by_table(_QUICK))
        for engine in by_bands:
            if best_error() > _GOOD_BOUND:
                attempt(engine)
        if not is_tabulated and best_error() > _FAIR_BOUND:
            attempt(lambda: by_table(_PATIENT))
        if best_error() == math.inf:
            raise NumericalFailure(", and ".join(dict.fromkeys(causes)) or "no error bound could be earned")
        return next(each for each in found if each.relative_error == best_error())
