"""One task, from its set-up through its blocks to its outcome."""

import time
from collections import deque
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, replace
from importlib import import_module

import numpy as np

from raresim_cli.engine.errors import RunError, describe
from raresim_cli.engine.executors import Executor, Pending
from raresim_cli.engine.moments import Moments
from raresim_cli.engine.outcome import Outcome, from_answer, from_moments
from raresim_cli.engine.stopping import StoppingRule
from raresim_cli.engine.task import Streams, Task
from raresim_cli.estimators.contract import Answer, Sampler

# Once glibc has freed an array this large, it keeps the pages of smaller ones between blocks instead of handing them
# back to the kernel. Faulting them in again would cost up to a quarter of the time of sampling.
np.empty(2**20)


@dataclass(frozen=True)
class Progress:
    """All that is needed to go on with a task."""

    blocks: int
    moments: Moments
    seconds: float = 0.0
    share: float = 0.0
    """A forecast of the part that is done."""


def draw_block(sampler: Sampler, streams: Streams, index: int, rows: int) -> Moments:
    rng, size = streams.generator(index), sampler.block_size
    with np.errstate(all="ignore"):  # a NaN that matters reaches the moments, and fails the row
        moments = Moments.of(sampler.draw(rng, min(rows, size)))
        for done in range(size, rows, size):
            moments += Moments.of(sampler.draw(rng, min(rows - done, size)))
    return moments


def _blocks(
    rule: StoppingRule, streams: Streams, start: Progress | None, executor: Executor
) -> Generator[Progress, None, None]:
    """Merges blocks in order, and asks the rule after each, so that running ahead never changes the result."""
    index, moments = (start.blocks, start.moments) if start else (0, None)
    done = planned = moments.count if moments else 0
    wanted, handle = rule.wanted(moments), None
    flight: deque[Pending] = deque()
    try:
        while wanted > done:
            rows = rule.block_rows(done)
            if flight or executor.takes_blocks((wanted - done) * rule.row_work, single=wanted - done <= rows):
                handle = executor.share(rule.sampler) if handle is None else handle
                planned = max(planned, done)
                while planned < wanted and len(flight) < 2 * executor.capacity + 1:
                    rows = rule.block_rows(planned)
                    flight.append(executor.submit(draw_block, handle, streams, index + len(flight), rows))
                    planned += rows
                block = flight.popleft().result()
            else:
                block = draw_block(rule.sampler, streams, index, rows)
            with np.errstate(all="ignore"):
                moments = moments + block if moments else block
                index, done, wanted = index + 1, moments.count, rule.wanted(moments)
            yield Progress(index, moments, share=min(1.0, done / wanted))
    finally:
        for pending in flight:
            pending.cancel()


def run_task(task: Task, start: Progress | None, executor: Executor) -> Generator[Progress | Outcome, None, None]:
    """Progress after each block, then the outcome. Whatever goes wrong within the task is a failed outcome."""
    for module in task.method.slow_imports:
        import_module(module)
    began = time.perf_counter() - (start.seconds if start else 0.0)
    try:
        with np.errstate(all="ignore"):
            prepared = task.method.prepare(task.problem, task.budget)
        if isinstance(prepared, Answer):
            outcome = from_answer(prepared, task.budget)
        else:
            outcome = yield from _sample(task, StoppingRule(prepared, task.budget), start, executor, began)
    except RunError:
        raise
    except Exception as error:
        outcome = Outcome(failure=describe(error))
    yield replace(outcome, seconds=time.perf_counter() - began)


def _sample(
    task: Task, rule: StoppingRule, progress: Progress | None, executor: Executor, began: float
) -> Generator[Progress, None, Outcome]:
    set_up, timed_out = time.perf_counter(), False
    with closing(_blocks(rule, task.streams, progress, executor)) as blocks:
        for progress in blocks:
            seconds = time.perf_counter() - began
            yield replace(progress, seconds=seconds)
            if task.max_seconds and seconds > task.max_seconds and progress.share < 1 and progress.moments.count > 1:
                timed_out = True
                break
    assert progress is not None
    sampling_seconds = time.perf_counter() - set_up
    with np.errstate(all="ignore"):
        return replace(from_moments(progress.moments, rule, timed_out), sampling_seconds=sampling_seconds)
