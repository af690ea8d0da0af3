"""How large each block is and when sampling ends: functions of the sampler, the budget and the moments alone."""

import math
from dataclasses import dataclass
from functools import cached_property

from raresim_cli.engine.diagnostics import Column, allowance, columns_of
from raresim_cli.engine.intervals import is_positive
from raresim_cli.engine.moments import Moments
from raresim_cli.estimators.contract import DEFAULT_PRECISION, SIGNED, Budget, Estimate, Sampler

DEFAULT_SAMPLES_CAP = 10**8
"""Tuning: enough for 1% at a CoV of 100. Like the next, it trades the wait against the digits."""
DEFAULT_WORK_CAP = 8e8
"""Tuning: in normal draws, about ten seconds of one core."""
STATED_PRECISION_FACTOR = 100
"""Tuning: a `precision` that the spec states may take this many times the default caps, if that is enough for it."""
MINIMUM_SAMPLES = 2048
"""Tuning: the least work, against stopping before an outcome as rare as 3 / 2048 has shown itself."""
MINIMUM_ROWS = 32
"""Margin: twice the fewest replicates that pass without a warning."""
_ROW_OVERHEAD = 2.0
"""Tuning: what the moments cost a row, in normal draws. It steers the caps and the size of blocks."""
_BLOCK_WORK = 2.0**22
"""Tuning: in normal draws, some 50 ms. It trades the cost of a task against the work that a break loses."""
_BLOCKS_OF_A_COUNT = 32
"""Tuning: draws are joined into a block only while a fixed count leaves this many blocks to share among workers."""
_BLOCKS_SO_FAR = 16
"""Tuning: a block of several draws adds at most 1 / 16 to the rows drawn, which limits the waste past a precision."""
_NEAR_ZERO = 3.0
"""Tuning: a signed quantity is done once its means have a third of the precision. It trades time against its error."""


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
            draws = self.cap // (_BLOCKS_OF_A_COUNT * draw)
        else:
            draws, draw = done // (_BLOCKS_SO_FAR * draw), min(draw, max(done, self._minimum))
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
            stable = all(column.has_stable_variance for column in columns if column.hits)
            forecast = moments.count if stable else 2.0 * moments.count
        else:
            forecast = moments.count * shortfall * shortfall + 1  # the error falls like 1 / sqrt(rows)
        attainable = shortfall > 1 and forecast <= self.cap
        return int(min(forecast, self.cap if self.budget.samples or attainable else self._default_cap))

    def worst_error(self, moments: Moments, columns: list[Column]) -> float:
        """The largest relative error among the sampled estimates that are defined."""
        estimates = self.sampler.conclude(moments.summary(allowance(moments, columns)))
        if not columns[0].hits and estimates[0].interval != "exact":
            return math.inf
        defined = [estimate for estimate in estimates if not math.isnan(estimate.log_value)]
        return max((row_error(estimate, columns) for estimate in defined), default=math.inf)


def row_error(estimate: Estimate, columns: list[Column]) -> float:
    """What is held to the precision."""
    if estimate.interval == "exact":
        return 0.0
    if estimate.quantity in SIGNED:
        # Near 0 it has no relative error to speak of, so the means that it comes from stand in.
        return min(estimate.relative_error, _NEAR_ZERO * max(column.relative_error for column in columns))
    return estimate.relative_error if is_positive(estimate) and not math.isnan(estimate.log_error) else math.inf
