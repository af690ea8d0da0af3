"""What a finished task has to say, in plain values that a journal can hold."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from scipy.special import ndtri, stdtrit

from raresim_cli.engine import diagnostics
from raresim_cli.engine.diagnostics import Column
from raresim_cli.engine.intervals import (
    Interval,
    Number,
    below_ceiling,
    clopper_pearson,
    estimate_columns,
    is_positive,
)
from raresim_cli.engine.moments import Moments
from raresim_cli.engine.stopping import StoppingRule, row_error
from raresim_cli.estimators.checks import checked
from raresim_cli.estimators.contract import SIGNED, Answer, Budget, Estimate, Prepared, Summary
from raresim_cli.model.caveats import USE_DEFAULT_METHOD, Caveat, Kind, Remedy
from raresim_cli.model.numerics.arrays import EPS

_LOOSEST_BOUND = 0.1
"""Tuning: the relative bound that passes without a warning where the spec asks for no `precision`."""
_ROUNDINGS = 4
"""Margin: over the one rounding of a logarithm x, which moves its number by a relative eps |x|, and the one of exp."""
_LARGEST_COV = 1e100
"""Margin: under sqrt(the largest double) / 10 = 1e153, so that `samples_for_10pct` is finite."""


@dataclass
class Finding:
    """One result row, as far as its own task can tell."""

    columns: dict[str, Any]
    warnings: list[Caveat]
    notes: list[str]
    log_variance: float | None = None
    """Of one sample; None for a deterministic method, and where the samples show no spread."""
    log_naive_variance: float | None = None


@dataclass
class Outcome:
    findings: list[Finding] = field(default_factory=list)
    algorithm: str | None = None
    details: dict[str, Any] = field(default_factory=dict)
    samples: int | None = None
    seconds: float = 0.0
    sampling_seconds: float = 0.0
    moment_ratios: list[tuple[float, float, float]] = field(default_factory=list)
    """The first column's `Column.moment_ratios`."""
    failure: Caveat | None = None


def _finding(prepared: Prepared, estimate: Estimate, columns: dict[str, Any], warnings: list[Caveat]) -> Finding:
    name, notes = estimate.quantity, list(prepared.notes)
    if math.isnan(estimate.log_value) and estimate.interval == "exact":
        notes.append(f"{name} is undefined, since the event has probability 0.")
    elif math.isnan(estimate.log_value):
        warnings = warnings or [_not_precise(f"{name} could not be estimated", USE_DEFAULT_METHOD, "use more samples")]
    elif not estimate.log_error < math.inf:
        warnings = warnings or [_not_precise(f"the error of {name} is unknown", "try another method")]
    elif name not in SIGNED and estimate.interval != "exact" and not is_positive(estimate):
        cause = "the estimate is not above 0, so only the interval's upper end tells"
        warnings = [*warnings, Caveat(cause, kind=Kind.NOT_POSITIVE)]
    columns |= Number.from_log(prepared.log_asymptotic.get(name, math.nan)).columns("asymptotic")
    warnings = [*prepared.warnings, *warnings]
    return Finding(columns, warnings, notes, None, prepared.log_naive_variance.get(name))


def from_answer(answer: Answer, budget: Budget) -> Outcome:
    findings, target = [], budget.precision or _LOOSEST_BOUND
    for estimate in answer.estimates:
        error, warnings = estimate.relative_error, []
        may_be_zero = estimate.quantity in SIGNED and error >= 1  # and then no relative error could be small
        if error > target and not may_be_zero:
            warnings.append(_not_precise(f"the error bound is above {target:.3g}", "a sampling method may do better"))
        columns = estimate_columns(estimate, float(ndtri((1 + budget.confidence) / 2)))
        findings.append(_finding(answer, estimate, columns, warnings))
    return Outcome(findings, answer.algorithm, answer.details, int(answer.evaluations))


def from_moments(moments: Moments, rule: StoppingRule, timed_out: bool) -> Outcome:
    sampler, confidence = rule.sampler, rule.budget.confidence
    columns, summary = diagnostics.columns_of(moments, sampler), moments.summary()
    multiple = float(stdtrit(max(moments.count - 1, 1), (1 + confidence) / 2))
    widened = sampler.conclude(moments.summary(diagnostics.allowance(moments, columns)))
    findings = []
    for index, (observed, estimate) in enumerate(zip(sampler.conclude(summary), widened, strict=True)):
        if estimate.interval == "exact":  # known without sampling, such as at a look that cannot be crossed
            findings.append(_finding(sampler, estimate, estimate_columns(estimate, multiple), []))
            continue
        is_mean = _is_column_mean(observed, summary, index)
        shortfall = _shortfall(
            row_error(estimate, columns), bool(columns[index if is_mean else 0].hits), rule, timed_out
        )
        sources = [columns[index]] if is_mean else columns
        estimate = _with_rounding(estimate) if sources[0].hits else replace(estimate, log_error=math.nan)
        estimate, broken = checked(sampler, index, observed, estimate)
        cells = estimate_columns(estimate, multiple, _exact_interval(columns[0], rule) if index == 0 else None)
        finding = _finding(sampler, estimate, cells, (broken or diagnostics.sample_warnings(sources)) + shortfall)
        if math.isfinite(observed.log_value):
            _add_spread(finding, observed, sources, is_mean)
        findings.append(finding)
    ratios = columns[0].moment_ratios() if sampler.evaluations_per_row == 1 else []
    return Outcome(findings, sampler.algorithm, sampler.details, columns[0].samples, moment_ratios=ratios)


def _is_column_mean(estimate: Estimate, summary: Summary, index: int) -> bool:
    return index < len(summary.mean) and summary.estimate(estimate.quantity, index) == estimate


def _with_rounding(estimate: Estimate) -> Estimate:
    if not math.isfinite(estimate.log_value):
        return estimate
    log_rounding = estimate.log_value + math.log(_ROUNDINGS * EPS * (1 + abs(estimate.log_value)))
    return replace(estimate, log_error=max(estimate.log_error, log_rounding))


def _exact_interval(first: Column, rule: StoppingRule) -> Interval | None:
    if rule.sampler.binomial:
        return clopper_pearson(first.hits, first.rows, rule.budget.confidence)
    return None if first.hits else below_ceiling(first.rows, rule.sampler.log_ceiling, rule.budget.confidence)


def _add_spread(finding: Finding, observed: Estimate, sources: list[Column], is_mean: bool) -> None:
    """The figures for one sample, from the spread as it was seen."""
    if observed.log_error == -math.inf or all(column.flat for column in sources):
        finding.columns |= {"cov": 0.0, "samples_for_10pct": 1}
        return
    samples = sources[0].samples
    cov = observed.relative_error * math.sqrt(samples)
    if not cov < _LARGEST_COV:
        return
    error = max(column.cov_error for column in sources)
    # The kurtosis of a function of several means is not kept, so its columns' stands in, with a margin.
    finding.columns["cov_error"] = error if is_mean else 2 * error + observed.relative_error
    finding.columns |= {"cov": cov, "samples_for_10pct": math.ceil(100 * cov * cov)}  # cov / sqrt(N) = 0.1
    finding.log_variance = 2 * observed.log_error + math.log(samples)


def _shortfall(error: float, has_hits: bool, rule: StoppingRule, timed_out: bool) -> list[Caveat]:
    if rule.precision is None:
        return [_not_precise("max_seconds ran out before all the samples were drawn")] if timed_out else []
    if not has_hits or error <= rule.precision:
        return []
    if timed_out:
        limit, remedy = "max_seconds", "raise it"
    elif rule.budget.samples:
        limit, remedy = "the samples allowed", "raise samples"
    else:
        limit, remedy = "the default cap on work", "set samples to lift it"
    return [
        _not_precise(f"the relative error was still above {rule.precision:.3g} at {limit}", remedy, USE_DEFAULT_METHOD)
    ]


def _not_precise(cause: str, *remedies: Remedy) -> Caveat:
    return Caveat(cause, *remedies, kind=Kind.NOT_PRECISE)
