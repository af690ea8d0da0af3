"""Fresh results against stored ones, with one false-alarm rate for the whole run."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from raresim_cli.experiment.agreement import Comparison, is_unjudged, with_stored, with_truth
from raresim_cli.report.junit import Check
from raresim_cli.report.numbers import brief
from raresim_cli.report.result import Result
from raresim_cli.report.rows import Cells
from raresim_cli.spec.plan import Plan

FALSE_ALARM_RATE = 1e-3


@dataclass(frozen=True)
class Evidence:
    """The comparisons made for one row."""

    spec: str
    row: str
    comparisons: list[Comparison] = field(default_factory=list)
    unjudged: bool = False


def reseeded(plan: Plan, seed: int) -> Plan:
    """A list of seeds becomes as many consecutive ones, so that the rows still pair up with the stored rows."""
    seeds = {old: seed + place for place, old in enumerate(dict.fromkeys(case.seed for case in plan.cases))}
    return replace(plan, cases=tuple(replace(case, seed=seeds[case.seed]) for case in plan.cases))


def gather(fresh: Result, stored: Result | None) -> list[Evidence]:
    """With no stored result, rows are still held to their true values."""
    earlier = _by_name(stored, fresh.swept) if stored else {}
    evidence = []
    for name, row in _by_name(fresh, fresh.swept).items():
        old = earlier.pop(name, None)
        if row["status"] == "failed":
            comparisons = [Comparison(f"the row failed: {row['warnings'][0]}")]
        elif old is not None:
            comparisons = [*with_stored(row, old), *with_truth(row)]
        else:
            comparisons = [Comparison("extra row: the stored result does not have it")] if stored else []
            comparisons += with_truth(row)
        evidence.append(Evidence(fresh.name, name, comparisons, is_unjudged(row) and is_unjudged(old or row)))
    missing = [Comparison("missing row: it is stored, but the spec no longer gives it")]
    return evidence + [Evidence(fresh.name, name, missing) for name in earlier]


def _by_name(result: Result, swept: Sequence[str]) -> dict[str, Cells]:
    """Rows that differ only in their seed are numbered in turn."""
    rows, seen = {}, Counter[str]()
    for row in result.cells:
        keys = [key for key in ("method", "quantity", "nu", "n", *swept) if row.get(key) is not None]
        name = ", ".join(f"{k} = {f'{row[k]:.12g}' if isinstance(row[k], float) else brief(row[k])}" for k in keys)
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
            "a warning disowns its error bar, so its numbers were not compared" if item.unjudged else None,
        )
        for item in evidence
    ]
