"""The checks that need no sampling. The engine holds every sampled row to them, whatever the method.

`SumMethod` and `WalkMethod` supply `Sampler.bounds` and `Sampler.log_variances`, so a new sampler cannot forget them.
"""

import math
from dataclasses import replace

from raresim_cli.estimators.contract import SIGNED, Bound, Estimate, Range, Sampler
from raresim_cli.model.caveats import USE_DEFAULT_METHOD, Caveat, Kind

_MOST_ERRORS = 4.0
"""Tuning: an honest estimate strays so many standard errors past a sharp bound in 1 row of 16,000."""
_UNSEEN = 3.0
"""Margin: over the factor by which a sample that carries its estimate can understate its own standard error."""
_UNRELIABLE = 40**-0.5
"""Derived: the relative error of a mean that 40 samples carry, the fewest whose spread the engine trusts."""
_LAW_SHARE, _LEAST_LAW_ERROR = 1 / 3, 1e-6
"""Derived: a bias of a third of a standard error takes 95% coverage to 94%. Under the second it is only rounding."""


def checked(sampler: Sampler, row: int, seen: Estimate, widened: Estimate) -> tuple[Estimate, list[Caveat]]:
    """The estimate to report, and its warnings. `widened` has the true variance where `seen` has the sample's."""
    for known in sampler.ranges:
        if known.row == row and (found := _outside_range(known, widened)):
            return found
    for bound in sampler.bounds:
        if bound.row == row and (found := _outside(bound, widened)):
            return found
    if not math.isfinite(widened.log_value) or (widened.sign < 0 and widened.quantity not in SIGNED):
        return widened, []
    if widened.quantity in sampler.without_variance:
        cause = "the tail is so heavy that the samples have no variance, so the interval may be far too narrow"
        return widened, [Caveat(cause, USE_DEFAULT_METHOD, kind=Kind.DOUBTFUL_SAMPLER)]
    if sampler.law_error > _LAW_SHARE * widened.relative_error and sampler.law_error > _LEAST_LAW_ERROR:
        cause = f"where this answer lies, the law itself is known only to a relative error of {sampler.law_error:.1g}"
        return widened, [Caveat(cause, kind=Kind.NOT_PRECISE)]
    if sampler.log_variances and widened.relative_error > max(_UNRELIABLE, _UNSEEN * seen.relative_error):
        cause = "outcomes too rare to have been drawn carry the variance, so the estimate may be far too low"
        return widened, [Caveat(cause, USE_DEFAULT_METHOD, kind=Kind.HEAVY_WEIGHTS)]
    return widened, []


def _outside(bound: Bound, estimate: Estimate) -> tuple[Estimate, list[Caveat]] | None:
    """An estimate that breaks a bound gets its distance from the bound as its error."""
    if not math.isfinite(estimate.log_value) or estimate.sign < 0:
        return None
    nearest = min(max(estimate.log_value, bound.log_low), bound.log_high)
    gap = abs(nearest - estimate.log_value)
    if not gap > _MOST_ERRORS * estimate.relative_error:
        return None
    log_distance = max(nearest, estimate.log_value) + math.log(-math.expm1(-gap))
    return replace(estimate, log_error=log_distance), _broken(
        bound.source, nearest > estimate.log_value, _text(nearest)
    )


def _outside_range(known: Range, estimate: Estimate) -> tuple[Estimate, list[Caveat]] | None:
    if (value := estimate.value) is None:
        return None
    nearest = min(max(value, known.low), known.high)
    if not abs(nearest - value) > _MOST_ERRORS * math.exp(estimate.log_error):
        return None
    log_distance = math.log(abs(nearest - value))
    return replace(estimate, log_error=log_distance), _broken(known.source, nearest > value, f"{nearest:.6g}")


def _broken(source: str, is_too_low: bool, limit: str) -> list[Caveat]:
    side = "at least" if is_too_low else "at most"
    cause = f"by {source} the true value is {side} {limit}, so the samples missed a part that matters"
    return [Caveat(cause, USE_DEFAULT_METHOD, kind=Kind.BROKEN_BOUND)]


def _text(log_value: float) -> str:
    """Three digits, at any magnitude."""
    exponent, fraction = divmod(log_value / math.log(10), 1)
    return f"{10**fraction:.2f}e{int(exponent)}"
