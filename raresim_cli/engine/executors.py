"""Where blocks run: the interface, and its form for one machine."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

from raresim_cli.engine.outcome import Outcome

_LEAST_WORK = 2e5
"""Tuning: in normal draws. Less is done sooner than a thread can be woken."""
_PROBED_ROWS = 8
"""Tuning: the rows that are timed before a sweep is spread. It trades a late start against a wrong choice."""
_ROWS_A_THREAD = 4
"""Tuning: with fewer left, threads would stand idle at the end for longer than spreading saves."""
_SAMPLING_SHARE = 0.75
"""Tuning: the part of a row's time that must be free of the GIL for threads to gain."""
_ROW_SECONDS = (0.002, 0.25)
"""Tuning: a shorter row costs more to hand over than to run, and a longer one is better spread by its blocks."""


class Pending(Protocol):
    def result(self) -> Any: ...

    def cancel(self) -> Any: ...


class Executor(ABC):
    capacity: int
    """How many calls run at once."""

    @property
    def window(self) -> int:
        """The most calls in flight: one running and one waiting on each thread, and one whose reply is being read."""
        return 2 * self.capacity + 1

    @abstractmethod
    def share(self, subject: Any) -> Any:
        """Sends what many calls need to the workers, once, and returns its handle."""

    @abstractmethod
    def submit(self, function: Callable[..., Any], handle: Any, *arguments: Any) -> Pending:
        """Starts function(subject, *arguments)."""

    @abstractmethod
    def takes_blocks(self, work: float, single: bool) -> bool:
        """Whether to hand over this much work, in one block or several, or else to do it on the spot."""

    @abstractmethod
    def takes_rows(self, recent: Sequence[Outcome], remaining: int) -> bool:
        """Whether to hand over the rest of a sweep as whole rows."""

    @abstractmethod
    def close(self) -> None: ...


class Threads(Executor):
    def __init__(self, workers: int | None = None) -> None:
        self.capacity = workers or usable_cores()
        self._pool = ThreadPoolExecutor(self.capacity)

    def share(self, subject: Any) -> Any:
        return subject

    def submit(self, function: Callable[..., Any], handle: Any, *arguments: Any) -> Pending:
        return self._pool.submit(function, handle, *arguments)

    def takes_blocks(self, work: float, single: bool) -> bool:
        return self.capacity > 1 and not single and work > _LEAST_WORK

    def takes_rows(self, recent: Sequence[Outcome], remaining: int) -> bool:
        """Set-up holds the GIL, so only rows that are short and mostly sampling gain."""
        too_few_rows = len(recent) < _PROBED_ROWS or remaining < _ROWS_A_THREAD * self.capacity
        if self.capacity == 1 or too_few_rows:
            return False
        probed = recent[-_PROBED_ROWS:]
        seconds = sum(outcome.seconds for outcome in probed)
        mostly_sampling = sum(outcome.sampling_seconds for outcome in probed) > _SAMPLING_SHARE * seconds
        return mostly_sampling and _ROW_SECONDS[0] < seconds / _PROBED_ROWS < _ROW_SECONDS[1]

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
