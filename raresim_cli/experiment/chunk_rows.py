"""The rows of a chunk of cases: computed together where they can be, and otherwise task by task."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from raresim_cli.engine.intervals import bounded_columns
from raresim_cli.engine.outcome import Outcome, from_answer
from raresim_cli.engine.task import Streams, Task
from raresim_cli.estimators.contract import Budget
from raresim_cli.estimators.rows.array_problems import Questions, questions_of
from raresim_cli.estimators.rows.together import ALGORITHM, METHODS, Together, answer_at, quantities_of
from raresim_cli.experiment.case_rows import Part, RunBatch, case_tasks, failed_rows, finished, within
from raresim_cli.experiment.estimate_rows import SECONDS_DIGITS, rows_of_case
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.clock import Listener
from raresim_cli.report.result import strict
from raresim_cli.report.rows import Cells
from raresim_cli.report.stored_rows import Block, Columns, Page
from raresim_cli.spec.plan import BadCase, Case, Chunk, Plan

_ROWS_A_TASK, _TERMS_A_TASK = 2048, 2**16
"""Tuning: rows, and rows times terms. They trade the cost of a call against progress, resuming and idle workers."""
_PLACE_BITS = 24
"""Margin: over the limits on slots, on the cases of one, and on methods, so that no two places share a number."""
_TASKS_AT_ONCE = 4096
"""Tuning: of the general path. Each worker is sent them all, and waits for the others at their end."""


class _Batch(NamedTuple):
    """Some cases under one method. Their places are rows of (slot, case in the slot, method in the case)."""

    places: Array
    questions: Questions
    cells: Cells
    budget: Budget

    def take(self, which: Array | slice) -> "_Batch":
        return _Batch(self.places[which], self.questions.take(which), _taken(self.cells, which), self.budget)

    def cut(self) -> "list[_Batch]":
        count, size = len(self.places), min(_ROWS_A_TASK, 1 + _TERMS_A_TASK // self.questions.steps.terms)
        return [self] if count <= size else [self.take(slice(start, start + size)) for start in range(0, count, size)]


def _taken(cells: Cells, which: Array | slice) -> Cells:
    return {name: cell[which] if isinstance(cell, np.ndarray) else cell for name, cell in cells.items()}


def chunk_page(plan: Plan, chunk: Chunk, number: int, run: RunBatch, watch: Listener | None) -> Page:
    cases = {(slot, j): case for slot, built in chunk.built.items() for j, case in enumerate(built)}
    waiting = {
        (*key, m) for key, case in cases.items() if isinstance(case, Case) for m in range(len(case.methods))
    }  # fmt: skip
    batches = [part for batch in _batches(chunk, cases) for part in batch.cut()]
    tasks = {
        ~_task_number(number, index): Task(batch.questions, Together(), batch.budget, Streams(0, ""))
        for index, batch in enumerate(batches)
    }
    share = 1.0 if len(waiting) <= sum(len(batch.places) for batch in batches) else 0.0
    blocks: list[tuple[Array, Block]] = []
    for batch, outcome in zip(batches, run(tasks, within(watch, 0.0, share / 2)), strict=True):
        accepted = np.asarray(outcome.details.get("accepted", np.zeros(len(batch.places))), bool)
        waiting.difference_update(map(tuple, batch.places[accepted].tolist()) if waiting else ())
        waiting.update(map(tuple, batch.places[~accepted].tolist()))
        if accepted.any():
            for columns in _columns(batch, outcome, accepted):
                block = finished(columns.rows(columns.cells), plan) if plan.known else columns
                blocks.append((batch.places[accepted], block))
    cases |= {(slot, 0): chunk.build(slot)[0] for slot in {place[0] for place in waiting} - chunk.built.keys()}
    listed = list(_general_rows(plan, cases, sorted(waiting), number, run, within(watch, share / 2, 1 - share / 2)))
    for key, case in cases.items():
        if isinstance(case, BadCase):
            listed += [((*key, 0), row) for row in finished(failed_rows(plan, case), plan)]
    if listed:
        listed.sort(key=lambda entry: entry[0])
        blocks.append((np.array([place for place, _ in listed]), [row for _, row in listed]))
    return Page([block for _, block in blocks], np.lexsort(np.concatenate([each for each, _ in blocks]).T[::-1]))


def _task_number(*place: int) -> int:
    """For the journal. It follows from the place alone, as a resumed run may leave other rows to the general path."""
    return sum(part << (_PLACE_BITS * digit) for digit, part in enumerate(reversed(place)))


def _batches(chunk: Chunk, cases: Mapping[tuple[int, int], Case | BadCase]) -> Iterator[_Batch]:
    for group in chunk.groups:
        for m, (label, _) in enumerate(group.methods):
            places = np.column_stack([group.slots, np.zeros_like(group.slots), np.full_like(group.slots, m)])
            yield _Batch(places, group.questions, group.cells | {"method": label}, group.budget)
    alike: dict[tuple[str, Budget], list[tuple[tuple[int, int, int], Case]]] = {}
    for key, case in cases.items():
        for m, (label, method) in enumerate(case.methods if isinstance(case, Case) else ()):
            if method.name in METHODS and isinstance(case, Case):
                alike.setdefault((label, Budget(precision=case.budget.precision)), []).append(((*key, m), case))
    for (label, budget), entries in alike.items():
        for which, questions in questions_of({index: case.problem for index, (_, case) in enumerate(entries)}):
            keys, own = zip(*map(entries.__getitem__, which.tolist()), strict=True)
            rows = [case.swept | {"n": case.n, "seed": case.seed} for case in own]
            names = dict.fromkeys(name for row in rows for name in row)
            cells = {name: np.fromiter((strict(row.get(name)) for row in rows), object, len(rows)) for name in names}
            yield _Batch(np.array(keys), questions, cells | {"method": label}, budget)


def _columns(batch: _Batch, outcome: Outcome, accepted: Array) -> Iterator[Columns]:
    """A block for each quantity. A row's `seconds` is its share of the batch's."""
    found = {name: np.asarray(each)[..., accepted] for name, each in outcome.details.items()}
    shared = _taken(batch.cells, accepted) | {
        "algorithm": ALGORITHM, "samples": found["evaluations"], "status": "ok", "warnings": [], "notes": [],
        "seconds": max(round(outcome.seconds / len(accepted), SECONDS_DIGITS), 10.0**-SECONDS_DIGITS),
    }  # fmt: skip
    for j, quantity in enumerate(quantities_of(batch.questions.kind.command)):
        numbers = bounded_columns(quantity, found["values"][j], found["errors"][j], found["asymptotics"][j])
        yield Columns(len(found["evaluations"]), shared | numbers)


def _general_rows(
    plan: Plan,
    cases: Mapping[tuple[int, int], Case | BadCase],
    places: Sequence[tuple[int, int, int]],
    number: int,
    run: RunBatch,
    watch: Listener | None,
) -> Iterator[tuple[tuple[int, int, int], Cells]]:
    methods: dict[tuple[int, int], list[int]] = {}
    for slot, j, m in places:
        methods.setdefault((slot, j), []).append(m)
    own = {
        key: replace(case, methods=tuple(case.methods[m] for m in chosen))
        for key, chosen in methods.items()
        if isinstance(case := cases[key], Case)
    }
    tasks = [task for case in own.values() for task in case_tasks(case)]
    numbers = (_task_number(number, *place) for place in places)
    outcomes = (
        outcome
        for start in range(0, len(tasks), _TASKS_AT_ONCE)
        for outcome in run(
            {next(numbers): task for task in tasks[start : start + _TASKS_AT_ONCE]},
            within(watch, start / len(tasks), min(_TASKS_AT_ONCE, len(tasks) - start) / len(tasks)),
        )
    )
    for key, case in own.items():
        position = {label: m for (label, _), m in zip(case.methods, methods[key], strict=True)}
        parts = [Part(case, label, method, next(outcomes)) for label, method in case.methods]
        for row in finished(rows_of_case(plan, parts), plan):
            yield (*key, position[row["method"]]), row


def together_first(run: RunBatch) -> RunBatch:
    """For `solve`: the tasks that arrays can serve are done on the spot, and are too quick to be worth a journal."""

    def run_all(tasks: dict[int, Task], watch: Listener | None) -> Iterator[Outcome]:
        found: dict[int, Outcome] = {}
        for budget in {task.budget for task in tasks.values()}:
            served = {key: t.problem for key, t in tasks.items() if t.budget == budget and t.method.name in METHODS}
            for keys, questions in questions_of(served):
                began, details = time.perf_counter(), Together().prepare(questions, budget).details
                seconds = (time.perf_counter() - began) / len(keys)
                for row in np.flatnonzero(details["accepted"]).tolist():
                    outcome = from_answer(answer_at(questions.kind.command, details, row), budget)
                    found[int(keys[row])] = replace(outcome, seconds=seconds)
        others = {key: task for key, task in tasks.items() if key not in found}
        found.update(zip(others, run(others, watch), strict=True))
        return map(found.__getitem__, tasks)

    return run_all
