"""Many tasks: one at a time with their blocks spread, or spread as whole rows."""

import time
from collections import deque
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing

from raresim_cli.engine.blocks import Progress, run_task
from raresim_cli.engine.executors import Executor, Threads
from raresim_cli.engine.outcome import Outcome
from raresim_cli.engine.task import Task
from raresim_cli.engine.workers import Pending, Workers
from raresim_cli.model.numerics.clock import Listener

State = Progress | Outcome
Events = Generator[tuple[int, State], None, None]

_BATCH_SECONDS = 0.1
"""Tuning: the work in a batch of rows. It trades the cost of a call against idle workers at the end."""
_LARGEST_BATCH = 256
"""Tuning: it limits the size of a reply, and the harm if the rows turn slow."""
_LONGEST_CALL = 1.0
"""Tuning: after these seconds a worker hands back what it has, so that it is journalled and a long row is spread."""


def run_tasks(
    tasks: Sequence[Task], saved: Mapping[int, State], executor: Executor, listener: Listener | None = None
) -> Events:
    """Each task's index with its progress, and at last with its outcome, going on from the `saved` states."""
    for index, state in saved.items():
        if isinstance(state, Outcome):
            yield index, state
        else:
            yield from _run_one(tasks, index, state, executor, listener)
    waiting = deque(index for index in range(len(tasks)) if index not in saved)
    recent: list[Outcome] = []
    while waiting:
        if workers := executor.for_rows(recent, len(waiting)):
            yield from _spread_rows(tasks, waiting, workers, executor)
        else:
            recent.append((yield from _run_one(tasks, waiting.popleft(), None, executor, listener)))


def _run_one(
    tasks: Sequence[Task], index: int, start: Progress | None, executor: Executor, listener: Listener | None = None
) -> Generator[tuple[int, State], None, Outcome]:
    with closing(run_task(tasks[index], start, executor, listener)) as states:
        for state in states:
            yield index, state
    assert isinstance(state, Outcome)
    return state


def _spread_rows(tasks: Sequence[Task], waiting: deque[int], workers: Workers, executor: Executor) -> Events:
    handle, size = workers.share(tasks), 1
    flight: deque[tuple[list[int], Pending]] = deque()
    try:
        while waiting or flight:
            while waiting and len(flight) < workers.window:
                batch = [waiting.popleft() for _ in range(max(1, min(size, len(waiting) // workers.window)))]
                flight.append((batch, workers.submit(run_batch, handle, batch)))
            batch, pending = flight.popleft()
            states: list[State] = pending.result()
            waiting.extendleft(reversed(batch[len(states) :]))
            seconds = sum(state.seconds for state in states) / len(states)
            # Margin: a clock may read 0.
            size = int(min(2 * size, _LARGEST_BATCH, 1 + _BATCH_SECONDS / max(seconds, 1e-6)))
            yield from zip(batch, states, strict=False)
            if isinstance(states[-1], Progress):
                yield from _run_one(tasks, batch[len(states) - 1], states[-1], executor)
    finally:
        for _, pending in flight:
            pending.cancel()


def run_batch(tasks: Sequence[Task], batch: list[int]) -> list[State]:
    """The outcomes of the batch's first tasks, as many as there is time for; the last may be only progress."""
    deadline, alone = time.perf_counter() + _LONGEST_CALL, Threads(1)
    states: list[State] = []
    for index in batch:
        for state in run_task(tasks[index], None, alone):
            last_block = isinstance(state, Progress) and state.share >= 1  # its outcome follows at once
            if not last_block and time.perf_counter() > deadline:
                return [*states, state]
        states.append(state)
    return states
