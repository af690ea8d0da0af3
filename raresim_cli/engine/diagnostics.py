"""What a sample's own moments say about how far its error bar can be trusted."""

import math
from dataclasses import dataclass

import numpy as np

from raresim_cli.engine.moments import Moments
from raresim_cli.estimators.contract import Sampler
from raresim_cli.model.caveats import USE_DEFAULT_METHOD, Caveat, Kind
from raresim_cli.model.numerics.arrays import Array

_FEWEST_EFFECTIVE = 40
_FEWEST_REPLICATES = 16
_UNSTABLE_CARRIERS = 8
_SETTLED_CARRIERS = 30
_OUTLIER = 4
"""In means. A column with no value beyond this has no tail, and the rule of three covers what it has not shown."""
_FLAT = 1e-13
_REPLICATE_KURTOSIS = 16
"""The means of scrambled point sets are far from normal, and a few dozen of them understate their kurtosis."""


@dataclass(frozen=True)
class Column:
    """One column's sample, in units of its largest value."""

    rows: int
    evaluations_per_row: int
    hits: int
    mean: float
    second: float
    """This and the next two are central moments."""
    third: float
    fourth: float
    true_second: float = 0.0
    """The variance by theory, where the sampler knows it."""

    @property
    def samples(self) -> int:
        return self.rows * self.evaluations_per_row

    @property
    def relative_error(self) -> float:
        return math.sqrt(self.second / self.rows) / abs(self.mean) if self.mean else math.inf

    @property
    def effective(self) -> float:
        """Kish's effective sample size."""
        return 1 / (1 / self.samples + self.relative_error * self.relative_error)

    @property
    def flat(self) -> bool:
        """Whether every sample has the same value."""
        return self.second <= _FLAT**2

    @property
    def carriers(self) -> float:
        """How many rows carry the variance: their number over the kurtosis. Its estimate errs by 1 / sqrt of this."""
        return 0.0 if self.flat else self.rows * self.second**2 / self.fourth

    @property
    def bounded(self) -> bool:
        return _OUTLIER * abs(self.mean) >= 1

    @property
    def heavy_tailed(self) -> bool:
        """Whether very few rows carry the variance, or few and far fewer than carry the mean."""
        if self.evaluations_per_row > 1:
            least = min(_UNSTABLE_CARRIERS, self.rows / 8)
        else:
            least = min(_SETTLED_CARRIERS, max(_UNSTABLE_CARRIERS, self.effective / _SETTLED_CARRIERS))
        return self.carriers < least and not self.bounded

    @property
    def needs_allowance(self) -> bool:
        """Whether the spread rests on outcomes so rare that others like them may not have been seen."""
        return self.flat or (self.evaluations_per_row == 1 and self.bounded and self.carriers < _SETTLED_CARRIERS)

    @property
    def unseen_variance(self) -> float:
        """What theory says that the sample has missed, if that is more than it has seen."""
        return self.true_second - self.second if self.true_second > 2 * self.second else 0.0

    @property
    def settled(self) -> bool:
        """Sadowsky (1996), section 1: stop only once the fourth moment shows the variance to be well estimated."""
        enough = _SETTLED_CARRIERS if self.evaluations_per_row == 1 else min(_SETTLED_CARRIERS, self.rows / 12)
        return self.effective >= _FEWEST_EFFECTIVE and (self.carriers >= enough or self.needs_allowance)

    @property
    def cov_error(self) -> float:
        """The relative standard error of the coefficient of variation, by the delta method."""
        if self.flat or not self.mean:
            return 0.0
        kurtosis = self.fourth / self.second**2
        if self.evaluations_per_row > 1:
            kurtosis = max(kurtosis, _REPLICATE_KURTOSIS)
        spread = (kurtosis - 1) / 4 - self.third / (self.second * self.mean) + self.second / self.mean / self.mean
        return math.sqrt(max(spread, 1 / self.rows) / self.rows)

    def moment_ratios(self) -> list[tuple[float, float, float]]:
        """For nu = 2, 3 and 4: nu, log(E Z^nu / (E Z)^nu), and a bound on its standard error."""
        m = self.mean
        raw = {
            2: self.second + m**2,
            3: self.third + 3 * m * self.second + m**3,
            4: self.fourth + 4 * m * self.third + 6 * m**2 * self.second + m**4,
        }
        # No value exceeds 1, so the fourth moment bounds the sixth and the eighth.
        return [
            (nu, math.log(x) - nu * math.log(m), math.sqrt(raw[4] / self.rows) / x + nu * self.relative_error)
            for nu, x in raw.items()
            if m > 0 and x > 0
        ]


def columns_of(moments: Moments, sampler: Sampler) -> list[Column]:
    columns = []
    for j, largest in enumerate(moments.largest.tolist()):
        unit, count = largest or 1.0, moments.count
        sums = (moments.products[j, j], moments.cubes[j], moments.fourths[j])
        second, third, fourth = (float(total) / count / unit**order for order, total in enumerate(sums, 2))
        hits, mean = int(moments.hits[j]), float(moments.mean[j]) / unit
        true_second = 0.0
        if hits and sampler.log_variances:
            true_second = math.exp(min(sampler.log_variances[j] - 2 * (moments.log_scale[j] + math.log(unit)), 300.0))
        columns.append(Column(count, sampler.evaluations_per_row, hits, mean, second, third, fourth, true_second))
    return columns


def allowance(moments: Moments, columns: list[Column]) -> Array:
    """The rule of three: an outcome that N samples did not show may still have a probability of 3 / N.

    Half of that is allowed for even beside a spread that is well measured, since that spread may be far smaller.
    """
    unseen = [3.0 if column.needs_allowance else 1.5 * (column.evaluations_per_row == 1) for column in columns]
    by_count = np.abs(moments.mean) * unseen / [column.samples for column in columns]
    return np.hypot(by_count, moments.largest * [math.sqrt(column.unseen_variance / column.rows) for column in columns])


def sample_warnings(columns: list[Column]) -> list[Caveat]:
    """The gravest warning, if any, about an estimate that rests on these columns."""
    first, live = columns[0], [column for column in columns if column.hits]
    remedies = USE_DEFAULT_METHOD, "use more samples"
    if not first.hits:
        return [Caveat(f"none of {first.samples:,} samples hit the set", *remedies, kind=Kind.NO_HITS)]
    if first.evaluations_per_row > 1 and first.rows < _FEWEST_REPLICATES:
        cause = f"the error rests on fewer than {_FEWEST_REPLICATES} replicates"
        return [Caveat(cause, "take more samples", kind=Kind.FEW_SAMPLES)]
    if min(column.effective for column in live) < _FEWEST_EFFECTIVE:
        cause = f"fewer than {_FEWEST_EFFECTIVE} samples carry the estimate, so its standard error is unreliable"
        return [Caveat(cause, *remedies, kind=Kind.FEW_SAMPLES)]
    if any(column.heavy_tailed for column in live):
        cause = "a few large weights carry the variance, so it is unstable and the interval may be too narrow"
        return [Caveat(cause, *remedies, kind=Kind.HEAVY_WEIGHTS)]
    return []
