"""An estimate's value, error and interval as result columns, at any magnitude."""

import math
import sys
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betainccinv, betaincinv

from raresim_cli.estimators.contract import SIGNED, Estimate
from raresim_cli.model.numerics.arrays import Array, quiet

PROBABILITIES = ("probability", "survival", "upper", "lower", "upper_by_look", "lower_by_look")
"""The quantities that lie in [0, 1], and are each the mean of an indicator."""
LN10 = math.log(10)
_LOG_RANGE = (math.log(sys.float_info.min), math.log(sys.float_info.max))


class Number(NamedTuple):
    value: float | None = None
    """None beyond the range in which a double has all its digits."""
    log10: float | None = None
    """None unless the number is positive."""

    @classmethod
    def from_log(cls, log: float, sign: float = 1.0) -> "Number":
        if log == -math.inf:
            return cls(0.0)
        if not log < math.inf:
            return cls()
        value = sign * math.exp(log) if _LOG_RANGE[0] < log < _LOG_RANGE[1] else None
        return cls(value, log / LN10 if sign > 0 else None)

    @classmethod
    def plain(cls, value: float) -> "Number":
        if not math.isfinite(value):
            return cls()
        subnormal = 0 < abs(value) < sys.float_info.min
        return cls(None if subnormal else float(value) + 0.0, math.log10(value) if value > 0 else None)

    def columns(self, name: str) -> dict[str, float | None]:
        return {name: self.value, f"log10_{name}": self.log10}


Interval = tuple[Number, Number]


def clopper_pearson(hits: int, count: int, confidence: float) -> Interval:
    """The p at which the binomial tail beyond `hits`, on either side, is (1 - confidence) / 2."""
    tail = (1 - confidence) / 2
    low = betaincinv(hits, count - hits + 1, tail) if hits else 0.0
    high = betainccinv(hits + 1, count - hits, tail) if hits < count else 1.0
    return Number.plain(float(low)), Number.plain(float(high))


def below_ceiling(count: int, log_ceiling: float, confidence: float) -> Interval:
    """For a mean of which no sample was above 0: the most that a hit's chance can be, times the most it can weigh.

    The chance p solves (1 - p)^count = (1 - confidence) / 2.
    """
    log_chance = math.log(-math.expm1(math.log((1 - confidence) / 2) / count))
    return Number(0.0), Number.from_log(log_ceiling + log_chance)


def is_positive(estimate: Estimate) -> bool:
    return estimate.sign > 0 and estimate.log_value > -math.inf


def is_infinite(estimate: Estimate) -> bool:
    """By the theory, as a mean can be; an overflow is never exact."""
    return estimate.interval == "exact" and estimate.log_value == math.inf


def _point(estimate: Estimate) -> Number:
    if estimate.value is not None:
        return Number.plain(estimate.value)
    return Number.from_log(estimate.log_value, estimate.sign)


def _around(estimate: Estimate, multiple: float) -> Interval:
    if estimate.bounds is not None:
        return Number.plain(estimate.bounds[0]), Number.plain(estimate.bounds[1])
    if estimate.log_error == -math.inf:
        return _point(estimate), _point(estimate)
    if not estimate.log_error < math.inf:
        return Number(), Number()
    skewed = estimate.interval == "statistical" and estimate.quantity not in SIGNED
    if skewed and estimate.sign > 0 and estimate.relative_error <= 1:
        # A mean of positive weights errs low with a small variance, which an interval even in logarithms allows for.
        half_width = multiple * estimate.relative_error
        return Number.from_log(estimate.log_value - half_width), Number.from_log(estimate.log_value + half_width)
    unit = max(estimate.log_value, estimate.log_error)
    centre = estimate.sign * math.exp(estimate.log_value - unit)
    half_width = multiple * math.exp(estimate.log_error - unit)
    low, high = (
        Number.from_log(unit + math.log(abs(end)), math.copysign(1.0, end))
        if end > 0 or (end < 0 and estimate.quantity in SIGNED)
        else Number(0.0)
        for end in (centre - half_width, centre + half_width)
    )
    return low, high


def estimate_columns(estimate: Estimate, multiple: float, interval: Interval | None = None) -> dict[str, Any]:
    """The interval extends `multiple` standard errors, or one error bound, to each side, unless it is given."""
    columns: dict[str, Any] = {"quantity": estimate.quantity, "interval": estimate.interval} | estimate.columns
    if math.isnan(estimate.log_value):
        return columns
    if is_infinite(estimate):
        ends = dict.fromkeys(("estimate", "ci_low", "ci_high"), estimate.sign * math.inf)
        return columns | ends | {"std_error": 0.0, "relative_error": 0.0}
    low, high = interval or _around(estimate, multiple if estimate.interval == "statistical" else 1.0)
    for name, number in (("estimate", _point(estimate)), ("ci_low", low), ("ci_high", high)):
        above_one = estimate.quantity in PROBABILITIES and (number.log10 or 0) > 0
        columns |= (Number(1.0, 0.0) if above_one else number).columns(name)
    columns |= Number.from_log(estimate.log_error).columns("std_error")
    is_exact, is_zero = estimate.log_error == -math.inf, estimate.log_value == -math.inf
    if is_exact or (estimate.log_error < math.inf and not is_zero):
        columns["relative_error"] = estimate.relative_error
    return columns


@quiet
def bounded_columns(quantity: str, values: Array, errors: Array, log_asymptotics: Array) -> dict[str, Any]:
    """The same for many rows with tight bounds, as arrays with NaN for None. Only a SIGNED quantity is not in logs."""
    if quantity in SIGNED:
        plain = {"estimate": values, "ci_low": values - errors, "ci_high": values + errors, "std_error": errors}
        relative, logs = errors / np.abs(values), {}
    else:
        relative, plain = np.exp(errors - values), {}
        high = np.minimum(values + np.log1p(relative), 0.0 if quantity in PROBABILITIES else np.inf)
        logs = {"estimate": values, "ci_low": values + np.log1p(-relative), "ci_high": high, "std_error": errors}
    is_exact = (errors == 0) & (quantity in SIGNED)
    interval = np.where(is_exact, "exact", "numerical").astype(object) if is_exact.any() else "numerical"
    columns = {"quantity": quantity, "interval": interval, "relative_error": np.where(is_exact, 0.0, relative)}
    for name, value in plain.items():
        columns |= {name: value, f"log10_{name}": np.log10(np.where(value > 0, value, np.nan))}
    for name, log in (logs | {"asymptotic": log_asymptotics}).items():
        in_range = (_LOG_RANGE[0] < log) & (log < _LOG_RANGE[1])
        columns |= {name: np.where(in_range, np.exp(log), np.nan), f"log10_{name}": log / LN10}
    return columns
