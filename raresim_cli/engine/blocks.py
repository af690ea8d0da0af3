"""One task, from its set-up through its blocks to its outcome."""

import math
import time
from collections import deque
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, replace
from importlib import import_module

import numpy as np

from raresim_cli.engine.errors import RunError, describe, no_answer_in_time, out_of_time
from raresim_cli.engine.executors import Executor
from raresim_cli.engine.moments import Moments
from raresim_cli.engine.outcome import Outcome, from_answer, from_moments
from raresim_cli.engine.stopping import StoppingRule
from raresim_cli.engine.task import Streams, Task
from raresim_cli.engine.workers import Pending
from raresim_cli.estimators.contract import Answer, Sampler
from raresim_cli.model.caveats import TRY_DEFAULT_METHOD
from raresim_cli.model.numerics.clock import Deadline, Listener, OutOfTime, checkpoint, limited

GRACE_SECONDS = 0.5
"""Tuning: how long work that is under way may run past `max_seconds`. It trades punctuality for a first block."""

# Margin: over a block's arrays. Once glibc has freed an array this large, it keeps the pages of smaller ones between
# blocks instead of handing them back. Faulting them in again would cost up to a quarter of the time of sampling.
np.empty(2**20)


@dataclass(frozen=True)
class Progress:
    """All that is needed to go on with a task."""

    blocks: int
    moments: Moments
    seconds: float = 0.0
    share: float = 0.0
    """A forecast of the part that is done."""


def deadline_for(max_seconds: float | None, spent: float = 0.0) -> Deadline:
    return Deadline(max_seconds - spent + GRACE_SECONDS if max_seconds else math.inf)


def draw_block(work: tuple[Sampler, Deadline], streams: Streams, index: int, rows: int) -> Moments:
    sampler, deadline = work
    rng, size = streams.generator(index), sampler.block_size * sampler.draws_at_once
    with limited(deadline), np.errstate(all="ignore"):  # a NaN that matters reaches the moments, and fails the row
        moments = Moments.of(sampler.draw(rng, min(rows, size)))
        for done in range(size, rows, size):
            checkpoint()
            moments += Moments.of(sampler.draw(rng, min(rows - done, size)))
    return moments


def _blocks(
    rule: StoppingRule, streams: Streams, start: Progress | None, executor: Executor, deadline: Deadline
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
                handle = executor.share((rule.sampler, deadline)) if handle is None else handle
                planned = max(planned, done)
                while planned < wanted and len(flight) < executor.window:
                    rows = rule.block_rows(planned)
                    flight.append(executor.submit(draw_block, handle, streams, index + len(flight), rows))
                    planned += rows
                block = flight.popleft().result()
            else:
                block = draw_block((rule.sampler, deadline), streams, index, rows)
            with np.errstate(all="ignore"):
                moments = moments + block if moments else block
                index, done, wanted = index + 1, moments.count, rule.wanted(moments)
            yield Progress(index, moments, share=min(1.0, done / wanted))
    finally:
        for pending in flight:
            pending.cancel()
        deadline.expire()  # for the blocks that have begun, and are no longer wanted


def run_task(
    task: Task, start: Progress | None, executor: Executor, listener: Listener | None = None
) -> Generator[Progress | Outcome, None, None]:
    """Progress after each block, then the outcome. Whatever goes wrong within the task is a failed outcome.

    The listener hears how far the set-up has come.
    """
    for module in task.method.slow_imports:
        import_module(module)
    began = time.perf_counter() - (start.seconds if start else 0.0)
    try:
        # A resumed task has the whole limit for its set-up again, or it would lose the samples that it has.
        with limited(deadline_for(task.max_seconds), listener), np.errstate(all="ignore"):
            prepared = task.method.prepare(task.problem, task.budget)
        if isinstance(prepared, Answer):
            outcome = from_answer(prepared, task.budget)
        else:
            outcome = yield from _sample(task, StoppingRule(prepared, task.budget), start, executor, began)
    except OutOfTime:
        outcome = Outcome(failure=no_answer_in_time(task.max_seconds or 0))
    except RunError:
        raise
    except Exception as error:
        outcome = Outcome(failure=describe(error))
    yield replace(outcome, seconds=time.perf_counter() - began)


def _sample(
    task: Task, rule: StoppingRule, progress: Progress | None, executor: Executor, began: float
) -> Generator[Progress, None, Outcome]:
    set_up, timed_out = time.perf_counter(), False
    deadline = deadline_for(task.max_seconds, set_up - began)
    try:
        with closing(_blocks(rule, task.streams, progress, executor, deadline)) as blocks:
            for progress in blocks:
                seconds = time.perf_counter() - began
                yield replace(progress, seconds=seconds)
                timed_out = seconds > (task.max_seconds or math.inf) and progress.share < 1
                if timed_out and _has_spread(progress):
                    break
    except OutOfTime:
        timed_out = True
    if progress is None or not _has_spread(progress):
        unfinished = "the first block of samples was drawn"
        return Outcome(failure=out_of_time(task.max_seconds or 0, unfinished, TRY_DEFAULT_METHOD))
    sampling_seconds = time.perf_counter() - set_up
    with np.errstate(all="ignore"):
        return replace(from_moments(progress.moments, rule, timed_out), sampling_seconds=sampling_seconds)


def _has_spread(progress: Progress) -> bool:
    return progress.moments.count > 1
