"""Fresh results against stored ones, with one false-alarm rate for the whole run."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count

from raresim_cli.experiment.agreement import (
    Comparison,
    Note,
    is_uncompared,
    is_unjudged,
    same_algorithm,
    with_stored,
    with_truth,
)
from raresim_cli.report.junit import Check
from raresim_cli.report.numbers import brief
from raresim_cli.report.result import Result
from raresim_cli.report.rows import Cells
from raresim_cli.spec.plan import Plan

FALSE_ALARM_RATE = 1e-3
"""Tuning: for a whole run. It trades a needless failure in CI against the least bias that is caught."""


@dataclass(frozen=True)
class Evidence:
    """The comparisons made for one row."""

    spec: str
    row: str
    findings: Sequence[Comparison | Note] = ()
    uncompared: bool = False

    @property
    def comparisons(self) -> list[Comparison]:
        return [found for found in self.findings if isinstance(found, Comparison)]


def reseeded(plan: Plan, seed: int) -> Plan:
    """A list of seeds becomes as many consecutive ones, so that the rows still pair up with the stored rows."""
    seeds: dict[int, int] = defaultdict(count(seed).__next__)
    return replace(plan, sources=tuple(source.reseeded(seeds) for source in plan.sources))


def gather(fresh: Result, stored: Result | None) -> list[Evidence]:
    """With no stored result, rows are still held to their true values."""
    rows, earlier = _by_name(fresh, fresh.case_columns), _by_name(stored, fresh.case_columns) if stored else {}
    if stored and stored.versions.get("raresim") == "0.1.0" and "boundary" in stored.spec:
        # That version filled this column with Sadowsky's condition, which is still compared under its own name.
        earlier = {name: {**row, "has_dominating_point": None} for name, row in earlier.items()}

    def task(row: Cells, method: str | None) -> str:
        return _name({**row, "method": method, "quantity": None, "look": None}, fresh.case_columns)

    pairs = [(row, earlier[name]) for name, row in rows.items() if name in earlier]
    changed = {task(row, row["method"]) for row, old in pairs if not same_algorithm(row, old)}
    failed = {task(old, old["method"]): old for old in earlier.values() if old["status"] == "failed"}
    evidence = []
    for name, row in rows.items():
        old = earlier.get(name) or failed.get(task(row, row["method"]))  # a failed task has one row for all quantities
        findings: list[Comparison | Note]
        if row["status"] == "failed":
            findings = [Comparison(f"the row failed: {row['warnings'][0]}")]
        elif old is not None and _is_at_another_solution(row, old, fresh.solved):
            findings = [Note(f"it is taken at another {fresh.solved[0]}, so only the solutions are compared")]
        elif old is not None:
            baseline = row.get("baseline")
            same_baseline = baseline == old.get("baseline") and task(row, baseline) not in changed
            findings = [*with_stored(row, old, same_baseline), *with_truth(row)]
        else:
            findings = [Comparison("extra row: the stored result does not have it")] if stored else []
            findings += with_truth(row)
        evidence.append(Evidence(fresh.name, name, findings, is_uncompared(row, old) if old else is_unjudged(row)))
    retried = failed.keys() & {task(row, row["method"]) for row in rows.values()}
    lost = [name for name, old in earlier.items() if name not in rows and task(old, old["method"]) not in retried]
    missing = [Comparison("missing row: it is stored, but the spec no longer gives it")]
    return evidence + [Evidence(fresh.name, name, missing) for name in lost]


def _is_at_another_solution(fresh: Cells, stored: Cells, solved: Sequence[str]) -> bool:
    """Solutions that agree within their errors still differ, and the other rows' errors do not allow for that."""
    moved = any(fresh.get(column) != stored.get(column) for column in solved)
    return moved and fresh["quantity"] != "solution" and stored["status"] != "failed"


def _name(row: Cells, columns: Sequence[str]) -> str:
    keys = [key for key in ("method", "quantity", "nu", *columns, "look") if row.get(key) is not None]
    return ", ".join(f"{k} = {f'{row[k]:.12g}' if isinstance(row[k], float) else brief(row[k])}" for k in keys)


def _by_name(result: Result, columns: Sequence[str]) -> dict[str, Cells]:
    """Rows that differ only in their seed are numbered in turn."""
    rows, seen = {}, Counter[str]()
    for row in result.cells:
        name = _name(row, columns)
        seen[name] += 1
        rows[name if seen[name] == 1 else f"{name}, repeat {seen[name]}"] = row
    return rows


def count_tests(evidence: Sequence[Evidence]) -> int:
    return sum(comparison.chance is not None for item in evidence for comparison in item.comparisons)


def judge(evidence: Sequence[Evidence]) -> list[Check]:
    """Bonferroni's bound shares the false-alarm rate among the statistical tests, however they depend on each other."""
    level = FALSE_ALARM_RATE / max(1, count_tests(evidence))
    return [
        Check(
            item.spec,
            item.row,
            [found.text for found in item.comparisons if found.chance is None or not found.chance >= level],
            "a warning disowns its error bar, so its numbers were not compared" if item.uncompared else None,
            [found.text for found in item.findings if isinstance(found, Note)],
        )
        for item in evidence
    ]
