"""What a sample's own moments say about how far its error bar can be trusted."""

import math
from dataclasses import dataclass

import numpy as np

from raresim_cli.engine.moments import Moments
from raresim_cli.estimators.contract import Sampler
from raresim_cli.model.caveats import USE_DEFAULT_METHOD, Caveat, Kind
from raresim_cli.model.numerics.arrays import Array

_FEWEST_EFFECTIVE = 40
"""Tuning: a relative error of 1 / sqrt(40) = 16%. It trades needless warnings against an error bar that misleads."""
_FEWEST_REPLICATES = 16
"""Tuning: the same for replicates, of which 16 give the standard error to 1 / sqrt(2 * 15) = 18% if they are normal."""
_UNSTABLE_CARRIERS = 8
"""Tuning: with fewer, the variance errs by over 1 / sqrt(8) = 35%, and the row is warned of whatever its mean shows."""
_STABLE_CARRIERS = 30
"""Tuning: sampling goes on until the variance is known to 1 / sqrt(30) = 18%. It trades time against coverage."""
_OUTLIER = 4
"""Tuning: in means. With no value beyond this a column has no tail, and the rule of three covers what is unseen."""
_FLAT = 1e-13
"""Margin: over the spread that rounding gives to equal values, some 500 times eps."""
_REPLICATE_KURTOSIS = 16
"""Margin: over the normal's 3. A few dozen means of scrambled point sets are far from normal, and understate it."""
_UNSTABLE_REPLICATE_KURTOSIS = 8
"""Margin: over the normal's 3. Replicates have a heavy tail only beyond this, however few they are."""
_STABLE_REPLICATE_KURTOSIS = 12
"""Tuning: up to this kurtosis no more replicates are drawn for the variance's sake. It trades time against coverage."""
_RULE_OF_THREE = 3.0
"""Derived: N samples all miss an outcome of probability 3 / N with a chance (1 - 3 / N)^N < exp(-3) = 5%."""
_UNDERSTATED = 2
"""Margin: over the error of a stable sample variance. One this far below the theory's has missed something."""
_LARGEST_LOG = 300.0
"""Margin: under log(the largest double) / 2 = 354, so that a product of two such numbers is finite."""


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
    def is_replicated(self) -> bool:
        """Whether each row is the mean of several dependent samples."""
        return self.evaluations_per_row > 1

    @property
    def relative_error(self) -> float:
        return math.sqrt(self.second / self.rows) / abs(self.mean) if self.mean else math.inf

    @property
    def effective(self) -> float:
        """Kish's effective sample size, (sum of Z)^2 / (sum of Z^2) = N / (1 + CoV^2)."""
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
        if self.is_replicated:
            least = min(_UNSTABLE_CARRIERS, self.rows / _UNSTABLE_REPLICATE_KURTOSIS)
        else:
            least = min(_STABLE_CARRIERS, max(_UNSTABLE_CARRIERS, self.effective / _STABLE_CARRIERS))
        return self.carriers < least and not self.bounded

    @property
    def needs_allowance(self) -> bool:
        """Whether the spread rests on outcomes so rare that others like them may not have been seen."""
        if self.is_replicated:
            return self.flat
        return self.flat or (self.bounded and self.carriers < _STABLE_CARRIERS)

    @property
    def unseen_variance(self) -> float:
        """What theory says that the sample has missed, if that is more than it has seen."""
        return self.true_second - self.second if self.true_second > _UNDERSTATED * self.second else 0.0

    @property
    def has_stable_variance(self) -> bool:
        """Sadowsky (1996), section 1: stop only once the fourth moment shows the variance to be well estimated."""
        enough: float = _STABLE_CARRIERS
        if self.is_replicated:
            enough = min(enough, self.rows / _STABLE_REPLICATE_KURTOSIS)
        return self.effective >= _FEWEST_EFFECTIVE and (self.carriers >= enough or self.needs_allowance)

    @property
    def cov_error(self) -> float:
        """The relative standard error of the coefficient of variation, by the delta method.

        N Var(log CoV) = (kurtosis - 1) / 4 - skewness * CoV + CoV^2.
        """
        if self.flat or not self.mean:
            return 0.0
        kurtosis = self.fourth / self.second**2
        if self.is_replicated:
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
            log_unit = moments.log_scale[j] + math.log(unit)
            true_second = math.exp(min(sampler.log_variances[j] - 2 * log_unit, _LARGEST_LOG))
        columns.append(Column(count, sampler.evaluations_per_row, hits, mean, second, third, fourth, true_second))
    return columns


def allowance(moments: Moments, columns: list[Column]) -> Array:
    """The rule of three: an outcome that N samples did not show may still have a probability of 3 / N.

    Half of that is allowed for even beside a spread that is well measured, since that spread may be far smaller.
    """
    unseen = [_RULE_OF_THREE * _allowed_share(column) for column in columns]
    by_count = np.abs(moments.mean) * unseen / [column.samples for column in columns]
    return np.hypot(by_count, moments.largest * [math.sqrt(column.unseen_variance / column.rows) for column in columns])


def _allowed_share(column: Column) -> float:
    if column.needs_allowance:
        return 1.0
    return 0.0 if column.is_replicated else 0.5


def sample_warnings(columns: list[Column]) -> list[Caveat]:
    """The gravest warning, if any, about an estimate that rests on these columns."""
    first, live = columns[0], [column for column in columns if column.hits]
    remedies = USE_DEFAULT_METHOD, "use more samples"
    if not first.hits:
        return [Caveat(f"none of {first.samples:,} samples hit the set", *remedies, kind=Kind.NO_HITS)]
    if first.is_replicated and first.rows < _FEWEST_REPLICATES:
        cause = f"the error rests on fewer than {_FEWEST_REPLICATES} replicates"
        return [Caveat(cause, "take more samples", kind=Kind.FEW_SAMPLES)]
    if min(column.effective for column in live) < _FEWEST_EFFECTIVE:
        cause = f"fewer than {_FEWEST_EFFECTIVE} samples carry the estimate, so its standard error is unreliable"
        return [Caveat(cause, *remedies, kind=Kind.FEW_SAMPLES)]
    if any(column.heavy_tailed for column in live):
        cause = "a few large weights carry the variance, so it is unstable and the interval may be too narrow"
        return [Caveat(cause, *remedies, kind=Kind.HEAVY_WEIGHTS)]
    return []
