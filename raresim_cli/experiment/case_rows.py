"""What estimating commands and `check-efficiency` share: a case's tasks, and the columns that say what a row is."""

import json
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from raresim_cli.engine.outcome import Outcome
from raresim_cli.engine.task import Streams, Task
from raresim_cli.estimators.contract import Method
from raresim_cli.report.numbers import brief
from raresim_cli.report.result import strict
from raresim_cli.report.rows import Cells, Status
from raresim_cli.spec.plan import Case, Known, Plan

_SAME_VALUE = 1e-12
"""Margin: over the rounding in a swept value that a range has worked out."""


class Part(NamedTuple):
    """What one method found for a case: it gives one row, or one for each quantity."""

    case: Case
    label: str
    method: Method
    outcome: Outcome


def case_tasks(case: Case) -> list[Task]:
    about = [strict(case.n), strict(case.swept)]
    return [
        Task(case.problem, method, case.budget, Streams(case.seed, identity([label, *about])), case.max_seconds)
        for label, method in case.methods
    ]


def identity(values: Any) -> str:
    return json.dumps(values, sort_keys=True)


def swept_columns(plan: Plan) -> list[str]:
    return list(dict.fromkeys(key for case in plan.cases for key in case.swept))


def solved_columns(plan: Plan) -> list[str]:
    return list(dict.fromkeys(column for case in plan.cases if case.goal for column in case.goal.columns))


def status_of(warnings: Sequence[str], failed: bool) -> Status:
    return "failed" if failed else "warning" if warnings else "ok"


def complete(rows: list[Cells], standard: Iterable[str], plan: Plan) -> list[Any]:
    """The rows with their known values, as strict JSON, all with the same columns in the same order."""
    for row in rows:
        for known in plan.known:
            if _matches(row, known):
                _add_known(row, known)
    columns = dict.fromkeys(
        [*standard, *swept_columns(plan), *solved_columns(plan), *(column for row in rows for column in row)]
    )
    return [{column: strict(row.get(column)) for column in columns} for row in rows]


def unused_truths(plan: Plan, rows: Sequence[Cells]) -> list[str]:
    """A sentence for each true value that no row is held to, as after a slip in its `where`."""
    return [
        f"The true value in known.{index} is not used: no row has {brief(known.where)}."
        for index, known in enumerate(plan.known)
        if known.has_truth and not any(_matches(row, known) for row in rows)
    ]


def _matches(row: Cells, known: Known) -> bool:
    return all(_same(row.get(column), value) for column, value in known.where.items())


def _same(found: Any, wanted: Any) -> bool:
    if isinstance(found, float) and isinstance(wanted, int | float):
        return math.isclose(found, wanted, rel_tol=_SAME_VALUE)
    return bool(strict(found) == strict(wanted))


def _add_known(row: Cells, known: Known) -> None:
    if known.has_truth:
        row |= {"truth": known.truth, "log10_truth": known.log10_truth, "truth_error": known.uncertainty}
    row |= {f"printed_{column}": value for column, value in known.printed.items()}
    if known.note:
        row["notes"] = [*row["notes"], known.note]
