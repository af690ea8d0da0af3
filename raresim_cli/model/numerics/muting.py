"""Silences a library's warnings on one thread.

`warnings.catch_warnings` swaps the filters of the whole process: it hides the warnings of a caller's other threads,
and two threads that overlap in it leave the wrong filters behind for good.
"""

import contextlib
import re
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any


class _PerThreadPattern(threading.local):
    """Stands where a filter has its regular expression, and matches only on a thread that is muted."""

    match: Callable[[str], object] = re.compile("(?!)").match


_pattern = _PerThreadPattern()
_FILTER: Any = ("ignore", _pattern, Warning, None, 0)


@contextlib.contextmanager
def muted() -> Iterator[list[str]]:
    """Yields a list, which gathers the text of each warning that this thread would have issued."""
    heard: list[str] = []

    def hear(text: str) -> bool:
        heard.append(text)
        return True

    outer, _pattern.match = _pattern.match, hear
    filters: Any = warnings.filters
    filters.insert(0, _FILTER)  # one entry for each use, so that threads need no lock
    try:
        yield heard
    finally:
        _pattern.match = outer
        with contextlib.suppress(ValueError):  # the caller has reset the filters
            filters.remove(_FILTER)
