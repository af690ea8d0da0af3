"""How large each block is and when sampling ends: functions of the sampler, the budget and the moments alone."""

import math
from dataclasses import dataclass
from functools import cached_property

from raresim_cli.engine.diagnostics import Column, allowance, columns_of
from raresim_cli.engine.intervals import SIGNED
from raresim_cli.engine.moments import Moments
from raresim_cli.estimators.contract import Budget, Estimate, Sampler

DEFAULT_PRECISION = 0.01
DEFAULT_SAMPLES_CAP = 10**8
DEFAULT_WORK_CAP = 8e8
"""In normal draws: about ten seconds of one core."""
STATED_PRECISION_FACTOR = 100
"""A `precision` that the spec states may take this many times the default caps, if that is enough to reach it."""
MINIMUM_SAMPLES = 2048
MINIMUM_ROWS = 32
_ROW_OVERHEAD = 2.0
_BLOCK_WORK = 2.0**22
_NEAR_ZERO = 3.0


@dataclass(frozen=True)
class StoppingRule:
    sampler: Sampler
    budget: Budget

    @property
    def precision(self) -> float | None:
        """None for a fixed count."""
        return self.budget.precision or (None if self.budget.samples else DEFAULT_PRECISION)

    @property
    def row_work(self) -> float:
        return self.sampler.cost + _ROW_OVERHEAD

    @cached_property
    def cap(self) -> int:
        """The most rows."""
        if self.budget.samples:
            return max(2, self.budget.samples // self.sampler.evaluations_per_row)
        return self._default_cap * (STATED_PRECISION_FACTOR if self.budget.precision else 1)

    @cached_property
    def _default_cap(self) -> int:
        rows = min(DEFAULT_SAMPLES_CAP / self.sampler.evaluations_per_row, DEFAULT_WORK_CAP / self.row_work)
        return max(MINIMUM_ROWS, int(rows))

    @cached_property
    def _minimum(self) -> int:
        return min(self.cap, max(MINIMUM_ROWS, MINIMUM_SAMPLES // self.sampler.evaluations_per_row))

    def block_rows(self, done: int) -> int:
        """The size of the block that follows `done` rows. In a long run, a block is several draws."""
        draw = self.sampler.block_size
        if self.precision is None:
            draws = self.cap // (32 * draw)
        else:
            draws, draw = done // (16 * draw), min(draw, max(done, self._minimum))
        return min(self.cap - done, draw * max(1, min(draws, int(_BLOCK_WORK / (draw * self.row_work)))))

    def wanted(self, moments: Moments | None) -> int:
        """A forecast of the rows needed in all. Sampling ends when it does not exceed the rows drawn."""
        if self.precision is None:
            return self.cap
        if moments is None or moments.count < self._minimum:
            return self._minimum
        columns = columns_of(moments, self.sampler)
        shortfall = self.worst_error(moments, columns) / self.precision
        if shortfall <= 1:
            settled = all(column.settled for column in columns if column.hits)
            forecast = moments.count if settled else 2.0 * moments.count
        else:
            forecast = moments.count * shortfall * shortfall + 1
        within_reach = shortfall > 1 and forecast <= self.cap
        return int(min(forecast, self.cap if self.budget.samples or within_reach else self._default_cap))

    def worst_error(self, moments: Moments, columns: list[Column]) -> float:
        """The largest relative error among the estimates that are defined."""
        estimates = self.sampler.conclude(moments.summary(allowance(moments, columns)))
        errors = [_error(estimate, columns) for estimate in estimates if not math.isnan(estimate.log_value)]
        return max(errors, default=math.inf) if columns[0].hits else math.inf


def _error(estimate: Estimate, columns: list[Column]) -> float:
    if estimate.quantity in SIGNED:
        # Near 0 it has no relative error to speak of, so the means that it comes from stand in.
        return min(estimate.relative_error, _NEAR_ZERO * max(column.relative_error for column in columns))
    usable = estimate.sign > 0 and estimate.log_value > -math.inf and not math.isnan(estimate.log_error)
    return estimate.relative_error if usable else math.inf
