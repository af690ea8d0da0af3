"""A cooperative time limit, and a way for long work to say how far it has come.

A loop that can run for more than a few tenths of a second calls `checkpoint` once a turn:

    for step in range(steps):
        checkpoint(step / steps)  # only the outermost loop of a set-up tells its share; others call checkpoint()
        ...

A checkpoint returns nothing, so no digit can depend on the clock: the work either runs to its end or is abandoned.
Call it where abandoning leaves nothing half changed that another row shares, such as a law's cached table.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[float], None]
"""Is told what share of the work is done, from 0 to 1."""


class OutOfTime(BaseException):
    """The deadline has passed. Like an interrupt it is no `Exception`, so that no fallback swallows it."""


class Deadline:
    def __init__(self, seconds: float = math.inf) -> None:
        self.end = time.perf_counter() + seconds

    def expire(self) -> None:
        """Stops the work under this deadline, on every thread of this process, at its next checkpoint."""
        self.end = -math.inf

    def __reduce__(self) -> tuple[type["Deadline"], tuple[float]]:
        """It travels as the time that is left, since another machine has another clock."""
        return Deadline, (self.end - time.perf_counter(),)

    def has_passed(self) -> bool:
        """Asked once the clock is past `end`."""
        return True


_current: ContextVar[tuple[Deadline, Listener | None] | None] = ContextVar("deadline", default=None)


def checkpoint(share: float | None = None) -> None:
    """Raises OutOfTime once this thread's deadline has passed. It takes about 0.1 microseconds."""
    if (current := _current.get()) is None:
        return
    deadline, listener = current
    if time.perf_counter() > deadline.end and deadline.has_passed():
        raise OutOfTime
    if share is not None and listener is not None:
        listener(share)


@contextmanager
def limited(deadline: Deadline, listener: Listener | None = None) -> Iterator[None]:
    """Holds this thread's checkpoints to the deadline. The engine does so around each set-up and each block."""
    token = _current.set((deadline, listener))
    try:
        yield
    finally:
        _current.reset(token)
