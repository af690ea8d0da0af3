"""Rows that are computed together: first those with closed forms, and then those that have one law in common."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from raresim_cli.engine.blocks import GRACE_SECONDS
from raresim_cli.engine.intervals import bounded_columns
from raresim_cli.engine.outcome import Outcome, from_answer
from raresim_cli.engine.task import Streams, Task
from raresim_cli.estimators.contract import Budget
from raresim_cli.estimators.rows.array_problems import Questions, questions_of
from raresim_cli.estimators.rows.together import ALGORITHM, METHODS, Found, Together, answer_at, quantities_of
from raresim_cli.experiment.case_rows import RunBatch
from raresim_cli.experiment.estimate_rows import SECONDS_DIGITS
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.clock import Listener
from raresim_cli.report.result import strict
from raresim_cli.report.rows import Cells
from raresim_cli.report.stored_rows import Block, Columns
from raresim_cli.spec.plan import Case, Group

Place = tuple[int, int, int]
"""A slot, a case in the slot, and a method in the case."""
_ROWS_A_TASK, _TERMS_A_TASK = 2048, 2**16
"""Tuning: rows, and rows times terms. They trade the cost of a call against progress, resuming and idle workers."""


class Batch(NamedTuple):
    """Some cases under one method, each with its `Place`."""

    places: Array
    questions: Questions
    cells: Cells
    budget: Budget
    max_seconds: float | None

    def take(self, which: Array | slice) -> "Batch":
        return self._replace(
            places=self.places[which], questions=self.questions.take(which), cells=self.cells_at(which)
        )

    def cells_at(self, which: Array | slice) -> Cells:
        return {name: cell[which] if isinstance(cell, np.ndarray) else cell for name, cell in self.cells.items()}


def batches_of(groups: Iterable[Group], cases: Iterable[tuple[Place, Case]]) -> list[Batch]:
    batches = []
    for group in groups:
        for m, (label, _) in enumerate(group.methods):
            places = np.column_stack([group.slots, np.zeros_like(group.slots), np.full_like(group.slots, m)])
            cells = group.cells | {"method": label}
            batches.append(Batch(places, group.questions, cells, group.budget, group.max_seconds))
    alike: dict[tuple[str, float | None, float | None], list[tuple[Place, Case]]] = {}
    for place, case in cases:
        label, method = case.methods[place[2]]
        if method.name in METHODS:
            alike.setdefault((label, case.budget.precision, case.max_seconds), []).append((place, case))
    for (label, precision, max_seconds), entries in alike.items():
        for which, questions in questions_of({index: case.problem for index, (_, case) in enumerate(entries)}):
            keys, own = zip(*map(entries.__getitem__, which.tolist()), strict=True)
            cells = _cells([case.swept | {"n": case.n, "seed": case.seed} for case in own]) | {"method": label}
            batches.append(Batch(np.array(keys), questions, cells, Budget(precision=precision), max_seconds))
    return batches


def _cells(rows: Sequence[Cells]) -> Cells:
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: np.fromiter((strict(row.get(name)) for row in rows), object, len(rows)) for name in names}


def closed_tasks(questions: Questions, budget: Budget, _: float | None) -> Iterator[tuple[Array, Task]]:
    """Each with its rows. They take microseconds a row, so they have no time limit, and need no laws sent along."""
    count, size = len(questions), min(_ROWS_A_TASK, 1 + _TERMS_A_TASK // questions.terms)
    for start in range(0, count if questions.steps else 0, size):
        own = replace(questions if count <= size else questions.take(slice(start, start + size)), laws=None)
        yield np.arange(start, start + len(own)), Task(own, Together(), budget, Streams(0, ""))


def one_law_tasks(questions: Questions, budget: Budget, max_seconds: float | None) -> Iterator[tuple[Array, Task]]:
    """Each with its rows, whose time limits it pools."""
    from raresim_cli.estimators.sums.one_law import OneLaw

    assert questions.laws is not None
    by_law: dict[tuple[int, float], list[int]] = {}
    for row, key in enumerate(zip(map(id, questions.laws), questions.n.tolist(), strict=True)):
        by_law.setdefault(key, []).append(row)
    for rows in by_law.values():
        for start in range(0, len(rows), _ROWS_A_TASK):
            which = np.array(rows[start : start + _ROWS_A_TASK])
            own = replace(questions, steps=None).take(which)
            pooled = max_seconds and (max_seconds + GRACE_SECONDS) * len(which) - GRACE_SECONDS
            yield which, Task(own, OneLaw(), budget, Streams(0, ""), pooled)


def blocks_of(batch: Batch, found: Found, seconds: Array) -> Iterator[tuple[Array, Block]]:
    """The accepted rows with their places: a block for each quantity, and by row where there are notes."""
    notes: dict[int, list[str]] = {}
    for row, text in found.notes:
        notes.setdefault(row, []).append(text)
    has_notes = np.zeros(len(seconds), bool)
    has_notes[list(notes)] = True
    seconds = np.maximum(seconds.round(SECONDS_DIGITS), 10.0**-SECONDS_DIGITS)
    for is_noted in (False, True) if notes else (False,):
        if not len(rows := np.flatnonzero(found.accepted & (has_notes == is_noted))):
            continue
        shared = batch.cells_at(rows) | {
            "algorithm": ALGORITHM, "samples": found.evaluations[rows], "seconds": seconds[rows], "status": "ok",
            "warnings": [], "notes": [],
        }  # fmt: skip
        for j, quantity in enumerate(quantities_of(batch.questions.kind.command)):
            numbers = bounded_columns(
                quantity, found.values[j, rows], found.errors[j, rows], found.asymptotics[j, rows]
            )
            block = Columns(len(rows), shared | numbers)
            if is_noted:
                texts = (list(dict.fromkeys(notes[row])) for row in rows.tolist())
                yield (
                    batch.places[rows],
                    [row | {"notes": own} for row, own in zip(block.rows(block.cells), texts, strict=True)],
                )
            else:
                yield batch.places[rows], block


def together_first(run: RunBatch) -> RunBatch:
    """For `solve`. Closed forms are done on the spot, and are too quick to be worth a journal."""

    def run_all(tasks: dict[int, Task], watch: Listener | None) -> Iterator[Outcome]:
        found: dict[int, Outcome] = {}
        for budget in {task.budget for task in tasks.values()}:
            served = {key: t.problem for key, t in tasks.items() if t.budget == budget and t.method.name in METHODS}
            for keys, questions in questions_of(served):
                if questions.steps:
                    found |= _on_the_spot(keys, questions, budget)
        others = {key: task for key, task in tasks.items() if key not in found}
        found.update(zip(others, run(others, watch), strict=True))
        return map(found.__getitem__, tasks)

    return run_all


def _on_the_spot(keys: Array, questions: Questions, budget: Budget) -> Mapping[int, Outcome]:
    began, found = time.perf_counter(), Together().found(questions, budget.precision)
    seconds = (time.perf_counter() - began) / len(keys)
    return {
        int(keys[row]): replace(from_answer(answer_at(questions.kind.command, found, row), budget), seconds=seconds)
        for row in np.flatnonzero(found.accepted).tolist()
    }
