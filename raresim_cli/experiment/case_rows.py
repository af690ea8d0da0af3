"""What estimating commands and `check-efficiency` share: a case's tasks, and the columns that say what a row is."""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from raresim_cli.engine.outcome import Outcome
from raresim_cli.engine.task import Streams, Task
from raresim_cli.estimators.contract import Method
from raresim_cli.model.numerics.clock import Listener
from raresim_cli.report.numbers import brief
from raresim_cli.report.result import strict
from raresim_cli.report.rows import BY_LOOK, Cells, EfficiencyRow, Row, Status
from raresim_cli.report.stored_rows import Page, Table
from raresim_cli.spec.plan import BadCase, Case, Known, Plan

RunBatch = Callable[[dict[int, Task], Listener | None], Iterator[Outcome]]
"""Runs tasks, each under the number by which the journal knows it. The outcomes come in order, as they are ready."""
_SAME_VALUE = 1e-12
"""Margin: over the rounding in a swept value that a range has worked out."""


class Part(NamedTuple):
    """What one method found for a case: it gives one row, or one for each quantity."""

    case: Case
    label: str
    method: Method
    outcome: Outcome


def case_task(case: Case, m: int) -> Task:
    """That of its m-th method."""
    label, method = case.methods[m]
    streams = Streams(case.seed, identity([label, strict(case.n), strict(case.swept)]))
    return Task(case.problem, method, case.budget, streams, case.max_seconds)


def within(watch: Listener | None, start: float, width: float) -> Listener | None:
    """For a part of the work."""
    return watch and (lambda share: watch(start + width * share))


def first_quantity(plan: Plan) -> str:
    """What a row is called that failed before it had any."""
    if plan.resolved.get("solve") is not None:
        return "solution"
    if plan.examples:
        return plan.examples[0].problem.quantities[0]
    return "probability" if plan.command in ("tail", "boundary") else plan.command


def failed_rows(plan: Plan, case: BadCase) -> list[Cells]:
    asked = {"verdict": "undetermined", "reason": case.message}
    cells = case.cells | (asked if plan.command == "check-efficiency" else {"quantity": first_quantity(plan)})
    return [
        cells | {"method": label, "seconds": 0.0, "status": "failed", "warnings": [case.message], "notes": []}
        for label in case.labels
    ]


def identity(values: Any) -> str:
    return json.dumps(values, sort_keys=True)


def swept_columns(plan: Plan) -> list[str]:
    return list(dict.fromkeys([*plan.table_columns, *(key for case in plan.examples for key in case.swept)]))


def solved_columns(plan: Plan) -> list[str]:
    return list(dict.fromkeys(column for case in plan.examples if case.goal for column in case.goal.columns))


def status_of(warnings: Sequence[str], failed: bool) -> Status:
    return "failed" if failed else "warning" if warnings else "ok"


def finished(rows: list[Cells], plan: Plan) -> list[Cells]:
    """With their known values, and as strict JSON."""
    for row in rows:
        for known in plan.known:
            if _matches(row, known):
                _add_known(row, known)
    return [{column: strict(value) for column, value in row.items()} for row in rows]


def table_of(pages: Sequence[Page], plan: Plan) -> Table:
    """With the standard columns first, then those that tell the cases apart, then any others as they come."""
    met = dict.fromkeys(
        name for page in pages for rows in page.blocks if isinstance(rows, list) for row in rows for name in row
    )
    standard = list((EfficiencyRow if plan.command == "check-efficiency" else Row).__annotations__)
    if "look" in met:
        after_n = standard.index("n") + 1
        standard[after_n:after_n] = BY_LOOK
    return Table(list(dict.fromkeys([*standard, *swept_columns(plan), *solved_columns(plan), *met])), pages)


def unused_truths(plan: Plan, rows: Iterable[Cells]) -> list[str]:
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
