"""The columns of a result, in their order."""

from typing import Any, Literal, TypedDict

Status = Literal["ok", "warning", "failed"]
BY_LOOK = ("look", "time", "level")
"""The columns of a walk's rows by look. A result has them, after `n`, only if it has such rows."""


class Row(TypedDict, total=False):
    """A row of an estimating command. Swept keys, a method's details and known values add further columns."""

    quantity: str
    n: int | Literal["inf"]
    seed: int
    method: str
    algorithm: str | None
    estimate: float | Literal["inf", "-inf"] | None
    log10_estimate: float | None
    std_error: float | None
    relative_error: float | None
    ci_low: float | Literal["inf", "-inf"] | None
    ci_high: float | Literal["inf", "-inf"] | None
    log10_ci_low: float | None
    log10_ci_high: float | None
    interval: Literal["statistical", "numerical", "exact"] | None
    samples: int | None
    seconds: float
    cov: float | None
    samples_for_10pct: int | None
    vr_vs_naive: float | None
    log10_vr_vs_naive: float | None
    vr_vs_baseline: float | None
    speedup_vs_baseline: float | None
    asymptotic: float | None
    status: Status
    warnings: list[str]
    notes: list[str]
    baseline: str | None
    log10_std_error: float | None
    log10_asymptotic: float | None
    log10_vr_vs_baseline: float | None
    log10_speedup_vs_baseline: float | None
    cov_error: float | None
    vr_vs_naive_error: float | None
    vr_vs_baseline_error: float | None


class EfficiencyRow(TypedDict, total=False):
    """A row of `check-efficiency`."""

    method: str
    nu: float
    n: int | Literal["inf"] | None
    verdict: Literal["efficient", "inefficient", "undetermined"]
    rate: float | None
    moment_rate: float | None
    sample_growth: float | None
    twist: Any
    most_likely_points: list[Any] | None
    has_dominating_point: bool | None
    sadowsky: Literal["holds", "fails", "not applicable"]
    witness: Any
    reason: str
    recommendation: str | None
    measured_growth: float | None
    measured_growth_low: float | None
    measured_growth_high: float | None
    seconds: float
    status: Status
    warnings: list[str]
    notes: list[str]


Cells = dict[str, Any]
"""A row of either kind, for code that goes by column names."""
