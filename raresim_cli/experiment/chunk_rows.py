"""The rows of a chunk of cases: computed together where they can be, and otherwise task by task."""

import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from itertools import groupby

import numpy as np

from raresim_cli.engine.errors import no_answer_in_time
from raresim_cli.engine.outcome import Outcome
from raresim_cli.engine.task import Task
from raresim_cli.estimators.contract import Budget
from raresim_cli.estimators.rows.array_problems import Questions
from raresim_cli.estimators.rows.together import Found
from raresim_cli.experiment.batches import Batch, Place, batches_of, blocks_of, closed_tasks, one_law_tasks
from raresim_cli.experiment.case_rows import Part, RunBatch, case_task, failed_rows, finished, within
from raresim_cli.experiment.estimate_rows import rows_of_case
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.clock import Listener
from raresim_cli.report.rows import Cells
from raresim_cli.report.stored_rows import Block, Columns, Page
from raresim_cli.spec.plan import BadCase, Case, Chunk, Plan

_PLACE_BITS = 24
"""Margin: over the limits on slots, on the cases of one, and on methods, so that no two places share a number."""
_TASKS_AT_ONCE = 4096
"""Tuning: of the general path. Each worker is sent them all, and waits for the others at their end."""
_BATCHED_SHARE = 1 / 3
"""Tuning: of the progress bar, for each of the two rounds of batches. Nobody knows how many rows they will leave."""

Cut = Callable[[Questions, Budget, float | None], Iterator[tuple[Array, Task]]]
"""From a batch's questions, budget and time limit to tasks, each with its rows."""


def chunk_page(plan: Plan, chunk: Chunk, number: int, run: RunBatch, watch: Listener | None) -> Page:
    work = _Work(plan, chunk, number, run)
    built = [
        ((*key, m), case)
        for key, case in work.cases.items()
        if isinstance(case, Case)
        for m in range(len(case.methods))
    ]
    batches = batches_of(chunk.groups, built)
    share = _BATCHED_SHARE * (len(built) <= sum(len(batch.places) for batch in batches))
    waiting = {place for place, _ in built}.difference(_places(batches) if built else ())
    if left := work.round(0, batches, closed_tasks, within(watch, 0.0, share)):
        batches = [each for batch in left for each in work.with_laws(batch)]
        waiting |= set(_places(left)).difference(_places(batches))
        waiting.update(_places(work.round(1, batches, one_law_tasks, within(watch, share, share))))
    return work.page(sorted(waiting), within(watch, 2 * share, 1 - 2 * share))


def _places(batches: Sequence[Batch]) -> Iterator[Place]:
    return (tuple(place) for batch in batches for place in batch.places.tolist())


def _task_number(*place: int) -> int:
    """For the journal. It follows from the place alone, as a resumed run may leave other rows to the general path."""
    return sum(part << (_PLACE_BITS * digit) for digit, part in enumerate(reversed(place)))


class _Work:
    """What has been built and found for one chunk."""

    def __init__(self, plan: Plan, chunk: Chunk, number: int, run: RunBatch) -> None:
        self._plan, self._build, self._number, self._run = plan, chunk.build, number, run
        self.cases = {(slot, j): case for slot, built in chunk.built.items() for j, case in enumerate(built)}
        self._blocks: list[tuple[Array, Block]] = []
        self._late: dict[Place, Outcome] = {}
        """The rows whose time ran out in a batch, and which get no more."""

    def _valid(self, places: Iterable[Place]) -> list[tuple[Place, Case]]:
        """With their cases, which are built now if they were read as arrays."""
        found = []
        for place in places:
            if place[:2] not in self.cases:
                self.cases[place[:2]] = self._build(place[0])[place[1]]
            if isinstance(case := self.cases[place[:2]], Case):
                found.append((place, case))
        return found

    def with_laws(self, batch: Batch) -> list[Batch]:
        return [batch] if batch.questions.laws is not None else batches_of([], self._valid(_places([batch])))

    def round(self, stage: int, batches: Sequence[Batch], cut: Cut, watch: Listener | None) -> list[Batch]:
        """Keeps the rows that these batches earn, and gives the others. A row's `seconds` is its share of a task's."""
        parts = [list(cut(batch.questions, batch.budget, batch.max_seconds)) for batch in batches]
        tasks = {
            ~_task_number(self._number, stage, len(rows), *batch.places[rows[0]].tolist()): task
            for batch, own in zip(batches, parts, strict=True)
            for rows, task in own
        }
        outcomes, left = self._run(tasks, watch), []
        for batch, own in zip(batches, parts, strict=True):
            count = len(batch.places)
            found, seconds = Found.nothing(batch.questions.kind.command, count), np.zeros(count)
            for rows, task in own:
                outcome = next(outcomes)
                seconds[rows] = share = outcome.seconds / len(rows)
                if outcome.failure is None:
                    found.put(rows, Found.read(outcome.details))
                elif batch.max_seconds and outcome.seconds > (task.max_seconds or math.inf):
                    late = Outcome(failure=no_answer_in_time(batch.max_seconds), seconds=share)
                    self._late |= dict.fromkeys(_places([batch.take(rows)]), late)
            self._blocks += blocks_of(batch, found, seconds)
            left += [] if found.accepted.all() else [batch.take(~found.accepted)]
        return left

    def page(self, waiting: Sequence[Place], watch: Listener | None) -> Page:
        """With the waiting rows done on the general path."""
        plan, blocks = self._plan, self._blocks
        if plan.known:
            as_rows = (block.rows(block.cells) if isinstance(block, Columns) else block for _, block in blocks)
            blocks = [(places, finished(rows, plan)) for (places, _), rows in zip(blocks, as_rows, strict=True)]
        listed = list(self._general_rows(self._valid(waiting), watch))
        for key, case in self.cases.items():
            if isinstance(case, BadCase):
                listed += [((*key, 0), row) for row in finished(failed_rows(plan, case), plan)]
        if listed:
            listed.sort(key=lambda entry: entry[0])
            blocks = [*blocks, (np.array([place for place, _ in listed]), [row for _, row in listed])]
        return Page([block for _, block in blocks], np.lexsort(np.concatenate([each for each, _ in blocks]).T[::-1]))

    def _general_rows(self, waiting: list[tuple[Place, Case]], watch: Listener | None) -> Iterator[tuple[Place, Cells]]:
        tasks = [(place, case) for place, case in waiting if place not in self._late]

        def outcomes() -> Generator[Outcome, None, None]:
            for start in range(0, len(tasks), _TASKS_AT_ONCE):
                some = tasks[start : start + _TASKS_AT_ONCE]
                numbered = {_task_number(self._number, *place): case_task(case, place[2]) for place, case in some}
                yield from self._run(numbered, within(watch, start / len(tasks), len(some) / len(tasks)))

        with closing(outcomes()) as stream:
            for _, own in groupby(waiting, lambda entry: entry[0][:2]):
                places, parts = {}, []
                for place, case in own:
                    label, method = case.methods[place[2]]
                    places[label] = place
                    parts.append(Part(case, label, method, self._late.get(place) or next(stream)))
                yield from (
                    (places[row["method"]], row) for row in finished(rows_of_case(self._plan, parts), self._plan)
                )
