"""The rows of the estimating commands, with the methods of each case compared."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from raresim_cli.engine.intervals import LN10, PROBABILITIES, Number
from raresim_cli.engine.outcome import Finding, Outcome
from raresim_cli.experiment.advice import sentence
from raresim_cli.experiment.case_rows import Part, first_quantity, status_of
from raresim_cli.model.caveats import POOR_SAMPLE, TRY_DEFAULT_METHOD, Caveat
from raresim_cli.model.problems import DensityProblem
from raresim_cli.report.rows import Cells, Row
from raresim_cli.spec.plan import Case, Plan

SECONDS_DIGITS = 6
"""Tuning: the decimals of `seconds` that are stored. Further ones are noise."""


@dataclass(frozen=True)
class _Entry:
    """A row and where it came from."""

    row: Cells
    finding: Finding
    is_naive: bool

    @property
    def variance_error(self) -> float:
        """A bound on the relative standard error of the variance; NaN where a warning disowns it."""
        is_poor = any(warning.kind in POOR_SAMPLE for warning in self.finding.warnings)
        if is_poor or self.row.get("cov_error") is None:
            return math.nan
        return float(2 * (self.row["cov_error"] + self.row["relative_error"]))


def rows_of_case(plan: Plan, parts: Iterable[Part]) -> list[Cells]:
    entries = []
    for case, label, method, outcome in parts:
        for finding in outcome.findings or [_failure(plan, outcome)]:
            warnings = [sentence(each, case.problem, method, outcome.algorithm) for each in finding.warnings]
            row = _row(case, label, outcome, finding, warnings)
            entries.append(_Entry(row, finding, method.name == "naive"))
    sampled = [entry for entry in entries if entry.row.get("interval") == "statistical"]
    baseline = plan.baseline or (sampled[0].row["method"] if sampled else None)
    by_question: dict[tuple[str, int | None], list[_Entry]] = {}
    for entry in sampled:
        by_question.setdefault(_question(entry.row), []).append(entry)
    for entry in sampled:
        peers = by_question[_question(entry.row)]
        _compare_with_naive(entry, peers, case)
        _compare_with_baseline(entry, [peer for peer in peers if peer.row["method"] == baseline])
    return [entry.row for entry in entries]


def _question(row: Cells) -> tuple[str, int | None]:
    return row["quantity"], row.get("look")


def _failure(plan: Plan, outcome: Outcome) -> Finding:
    failure = outcome.failure or Caveat("the method gave no estimate")
    warning = failure if failure.remedies else Caveat(failure.cause, TRY_DEFAULT_METHOD)
    return Finding({"quantity": first_quantity(plan)}, [warning], [])


def _row(case: Case, label: str, outcome: Outcome, finding: Finding, warnings: list[str]) -> Cells:
    details = {name: value for name, value in outcome.details.items() if name not in Row.__annotations__}
    return details | case.swept | finding.columns | {
        "n": case.n, "seed": case.seed, "method": label, "algorithm": outcome.algorithm, "samples": outcome.samples,
        "seconds": round(outcome.seconds, SECONDS_DIGITS), "status": status_of(warnings, not outcome.findings),
        "warnings": list(dict.fromkeys(warnings)), "notes": list(dict.fromkeys(finding.notes)),
    }  # fmt: skip


def _naive_variance(entry: _Entry, peers: list[_Entry], case: Case) -> tuple[float, float] | None:
    """The log of one plain sample's variance, and its relative standard error."""
    row = entry.row
    if row["quantity"] in PROBABILITIES or (isinstance(case.problem, DensityProblem) and case.problem.discrete):
        if not (row["log10_estimate"] or 0) < 0:
            return None
        log_p = row["log10_estimate"] * LN10
        rest = -math.expm1(log_p)
        return log_p + math.log(rest), row["relative_error"] / rest
    if entry.finding.log_naive_variance is not None:
        return entry.finding.log_naive_variance, 0.0
    for peer in peers:
        if peer.is_naive and peer.finding.log_variance is not None:
            return peer.finding.log_variance, peer.variance_error
    return None


def _compare_with_naive(entry: _Entry, peers: list[_Entry], case: Case) -> None:
    if entry.finding.log_variance is not None and (naive := _naive_variance(entry, peers, case)):
        entry.row.update(Number.from_log(naive[0] - entry.finding.log_variance).columns("vr_vs_naive"))
        entry.row["vr_vs_naive_error"] = math.hypot(entry.variance_error, naive[1])


def _compare_with_baseline(entry: _Entry, baselines: list[_Entry]) -> None:
    if not baselines:
        entry.row["notes"].append("The baseline drew no samples, so there are no ratios to it.")
    if not baselines or entry.finding.log_variance is None or baselines[0].finding.log_variance is None:
        return
    row, baseline = entry.row, baselines[0]
    log_ratio = baselines[0].finding.log_variance - entry.finding.log_variance
    own, other = (max(each["seconds"], 10.0**-SECONDS_DIGITS) / each["samples"] for each in (row, baseline.row))
    row |= Number.from_log(log_ratio).columns("vr_vs_baseline")
    row |= Number.from_log(log_ratio + math.log(other / own)).columns("speedup_vs_baseline")
    row["baseline"] = baseline.row["method"]
    if entry is not baseline:
        row["vr_vs_baseline_error"] = math.hypot(entry.variance_error, baseline.variance_error)
