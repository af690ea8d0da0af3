"""Where blocks run: the interface, and its form for one machine."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

from raresim_cli.engine.outcome import Outcome

_LEAST_WORK = 2e5
"""In normal draws. Less is done sooner than a thread can be woken."""
_PROBED_ROWS = 8


class Pending(Protocol):
    def result(self) -> Any: ...

    def cancel(self) -> Any: ...


class Executor(ABC):
    capacity: int
    """How many calls run at once."""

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
        if self.capacity == 1 or len(recent) < _PROBED_ROWS or remaining < 4 * self.capacity:
            return False
        probed = recent[-_PROBED_ROWS:]
        seconds = sum(outcome.seconds for outcome in probed)
        mostly_sampling = sum(outcome.sampling_seconds for outcome in probed) > 0.75 * seconds
        return mostly_sampling and 0.002 < seconds / _PROBED_ROWS < 0.25

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
