"""Where blocks run: the interface, and its form for one machine."""

import os
import time
from abc import abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from raresim_cli.engine.outcome import Outcome
from raresim_cli.engine.processes import Processes
from raresim_cli.engine.workers import Pending, Workers
from raresim_cli.model.numerics.clock import Listener

_LEAST_WORK = 2e5
"""Tuning: in normal draws. Less is done sooner than a thread can be woken."""
_PROBED_ROWS = 8
"""Tuning: the rows that are timed before a sweep is spread. It trades a late start against a wrong choice."""
_ROWS_A_WORKER = 2
"""Tuning: with fewer left, workers would stand idle at the end for longer than spreading saves."""
_SECONDS_A_WORKER = 0.7
"""Tuning: the work for which a further process is started. Its start takes about half of that."""
_WORK_BY_READING = 10.0
"""Tuning: the smallest rows take about this many times as long to compute as their cases take to read."""
_LONGEST_SAMPLING = 0.25
"""Tuning: seconds. A row that samples for longer is better spread by its blocks."""


class Executor(Workers):
    later_sweeps = 0.0
    """How many sweeps like the present one are known to follow it."""

    @abstractmethod
    def takes_blocks(self, work: float, single: bool) -> bool:
        """Whether to hand over this much work, in one block or several, or else to do it on the spot."""

    @abstractmethod
    def for_rows(self, recent: Sequence[Outcome], remaining: int) -> Workers | None:
        """Those who should take the rest of a sweep as whole rows, if any."""

    @abstractmethod
    def close(self) -> None: ...


class Threads(Executor):
    """Blocks go to threads, and the rows of a long sweep to processes."""

    def __init__(self, workers: int | None = None) -> None:
        self.capacity = workers or usable_cores()
        self._pool: ThreadPoolExecutor | None = None
        self._processes: Processes | None = None
        self._row_seconds, self._is_spreading = 0.0, False

    def share(self, subject: Any) -> Any:
        return subject

    def submit(self, function: Callable[..., Any], handle: Any, *arguments: Any) -> Pending:
        self._pool = self._pool or ThreadPoolExecutor(self.capacity)
        return self._pool.submit(function, handle, *arguments)

    def takes_blocks(self, work: float, single: bool) -> bool:
        return self.capacity > 1 and not single and work > _LEAST_WORK

    def for_rows(self, recent: Sequence[Outcome], remaining: int) -> Workers | None:
        if self.capacity == 1:
            return None
        if not recent:  # the next of a run of like sweeps needs no trial
            return self._processes if self._is_spreading and remaining >= _ROWS_A_WORKER * 2 else None
        self._is_spreading = False
        self._row_seconds += recent[-1].seconds  # a run that comes in short sweeps is likely to go on as long again
        probed = recent[-_PROBED_ROWS:]
        if min(outcome.sampling_seconds for outcome in probed) > _LONGEST_SAMPLING:
            return None
        rows = remaining + self.later_sweeps * (len(recent) + remaining)
        ahead = rows * min(outcome.seconds for outcome in probed)
        wanted = min(self.capacity, remaining // _ROWS_A_WORKER, int((ahead + self._row_seconds) / _SECONDS_A_WORKER))
        # The first row pays for imports and tables, so its time says little.
        if wanted < 2 or (len(recent) < 2 and self._processes is None):
            return None
        self._is_spreading = self.later_sweeps > 0
        return self._grown(wanted)

    def start_ahead(self) -> Listener:
        """For the reading of a sweep. It starts the processes that its rows will want, on cores that are still idle."""
        began = time.perf_counter()

        def listen(_: float) -> None:
            work = _WORK_BY_READING * (time.perf_counter() - began)
            self._grown(min(self.capacity, int(work / _SECONDS_A_WORKER)))

        return listen

    def _grown(self, count: int) -> Processes | None:
        if count > 1:
            self._processes = self._processes or Processes()
            self._processes.grow(count)
        return self._processes

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(wait=False, cancel_futures=True)
        if self._processes:
            self._processes.close()


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
