"""From a plan to its result."""

import itertools
import platform
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import scipy

from raresim_cli import __version__
from raresim_cli.engine.blas import single_threaded_blas
from raresim_cli.engine.executors import Executor, Threads
from raresim_cli.engine.outcome import Outcome
from raresim_cli.engine.sweep import State, run_tasks
from raresim_cli.engine.task import Task
from raresim_cli.experiment.batches import together_first
from raresim_cli.experiment.case_rows import (
    RunBatch,
    failed_rows,
    finished,
    solved_columns,
    swept_columns,
    table_of,
    within,
)
from raresim_cli.experiment.chunk_rows import chunk_page
from raresim_cli.experiment.efficiency import efficiency_rows, efficiency_tasks
from raresim_cli.experiment.estimate_rows import rows_of_case
from raresim_cli.experiment.question import question_of
from raresim_cli.model.numerics.clock import Deadline, Listener, limited
from raresim_cli.report.result import Result, strict
from raresim_cli.report.rows import Cells
from raresim_cli.report.stored_rows import Page
from raresim_cli.spec.document import strict_json
from raresim_cli.spec.load import Overrides, load_plan
from raresim_cli.spec.plan import BadCase, Chunk, Plan

Loaded = TypeVar("Loaded")


def versions() -> dict[str, str]:
    python = platform.python_version()
    return {"raresim": __version__, "python": python, "numpy": np.__version__, "scipy": scipy.__version__}


def open_executor(workers: int | None, scheduler: str | None) -> closing[Executor]:
    if scheduler is None:
        return closing(Threads(workers))
    from raresim_cli.engine.cluster import Cluster

    return closing(Cluster(scheduler))


@contextmanager
def loaded(load: Callable[[], Loaded], workers: int | None, scheduler: str | None) -> Iterator[tuple[Loaded, Executor]]:
    """What `load` reads, and an executor. Local workers start while a long sweep is read; a cluster is asked after."""
    if scheduler is not None:
        found = load()
        with open_executor(workers, scheduler) as executor:
            yield found, executor
        return
    with closing(Threads(workers)) as threads:
        with limited(Deadline(), threads.start_ahead()):
            found = load()
        yield found, threads


def execute(
    plan: Plan,
    executor: Executor,
    watch: Listener | None = None,
    saved: Mapping[int, State] | None = None,
    record: Callable[[int, State], None] | None = None,
) -> Result:
    """Goes on from the `saved` states of the plan's tasks, and passes each new one to `record`."""
    run_all = partial(_run_all, executor=executor, saved=saved or {}, record=record)
    if plan.command == "check-efficiency":
        rows = efficiency_rows(plan, list(run_all(dict(enumerate(efficiency_tasks(plan))), watch)))
        pages = [Page([finished(rows, plan)])]
    elif any(case.goal for case in plan.examples):
        pages = [Page([finished(_solved_rows(plan, run_all, watch), plan)])]
    else:
        pages = list(_pages(plan, run_all, executor, watch))
    return Result(
        name=plan.name,
        command=plan.command,
        question=partial(question_of, plan.resolved),
        spec=partial(_own_copy, plan.resolved),
        versions=versions(),
        data_files=strict(plan.data_files),
        swept=swept_columns(plan),
        solved=solved_columns(plan),
        notes=list(plan.notes),
        rows=table_of(pages, plan),
    )


def _own_copy(spec: dict[str, Any]) -> dict[str, Any]:
    """For a caller to keep or change, with lists for the arrays in its table of cases."""
    copied, cases = strict_json(spec | {"cases": None}), spec.get("cases")
    if isinstance(cases, dict):
        cases = {key: each.tolist() if isinstance(each, np.ndarray) else each for key, each in cases.items()}
    return {key: cases if key == "cases" else copied[key] for key in spec}


def _pages(plan: Plan, run_all: RunBatch, executor: Executor, watch: Listener | None) -> Iterator[Page]:
    done, slots = 0, sum(map(len, plan.sources))
    chunks, upcoming = (chunk for source in plan.sources for chunk in source.chunks()), list[Chunk | None]()

    def reading_ahead(tasks: dict[int, Task], watch: Listener | None) -> Iterator[Outcome]:
        """The next chunk is read a third of the way through, when the other workers have their hands full."""
        for index, outcome in enumerate(run_all(tasks, watch)):
            if index == len(tasks) // 3 and not upcoming:
                upcoming.append(next(chunks, None))
            yield outcome

    for number in itertools.count():
        if (chunk := upcoming.pop() if upcoming else next(chunks, None)) is None:
            return
        executor.later_sweeps = (slots - done) / chunk.size - 1
        yield chunk_page(plan, chunk, number, reading_ahead, within(watch, done / slots, chunk.size / slots))
        done += chunk.size


def _solved_rows(plan: Plan, run_all: RunBatch, watch: Listener | None) -> list[Cells]:
    from raresim_cli.experiment.solving.searches import solved_cases

    solved = solved_cases(plan, together_first(run_all), watch)
    by_case = (
        failed_rows(plan, case) if isinstance(case, BadCase) else rows_of_case(plan, next(solved))
        for case in plan.every_case
    )
    return [row for rows in by_case for row in rows]


def _run_all(
    tasks: Mapping[int, Task],
    watch: Listener | None,
    executor: Executor,
    saved: Mapping[int, State],
    record: Callable[[int, State], None] | None,
) -> Iterator[Outcome]:
    """The outcomes in the order of the tasks. The other workers go on while the caller deals with each."""
    numbers = list(tasks)
    begun = {index: saved[number] for index, number in enumerate(numbers) if number in saved}
    early: dict[int, Outcome] = {}
    given = 0

    def report(share_of_task: float) -> None:
        if watch:
            watch((given + len(early) + share_of_task) / len(tasks))

    with closing(run_tasks(list(tasks.values()), begun, executor, report)) as events:
        for index, state in events:
            if record and state is not begun.get(index):
                record(numbers[index], state)
            if isinstance(state, Outcome):
                early[index] = state
            report(0.0 if isinstance(state, Outcome) else state.share)
            while given in early:
                given += 1
                yield early.pop(given - 1)


def run(
    spec: str | PathLike[str] | Mapping[str, Any],
    *,
    command: str | None = None,
    methods: Sequence[str] | None = None,
    samples: float | None = None,
    precision: float | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Runs a spec, given as a path or a mapping, and writes nothing. A bad spec raises SpecError, a ValueError.

    The keywords are the command's options of the same names; `command` is for a spec that states none.
    """
    if not isinstance(spec, str | PathLike | Mapping):
        raise TypeError(f"spec must be a path or a mapping, not {type(spec).__name__}")
    if workers is not None and (workers < 1 or workers % 1):
        raise ValueError(f"workers must be a whole number from 1, not {workers}")
    names = (methods,) if isinstance(methods, str) else tuple(methods or ())
    if not all(isinstance(name, str) for name in names):
        raise TypeError("methods takes names only; a method with options goes under the spec's own `methods`")
    overrides = Overrides(methods=names, samples=samples, precision=precision, seed=seed)
    load = partial(load_plan, spec if isinstance(spec, Mapping) else Path(spec), command, overrides)
    with single_threaded_blas(), loaded(load, workers, scheduler) as (plan, executor):
        return execute(plan, executor)
