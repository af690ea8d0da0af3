"""One BLAS thread: the workers are the parallelism, and BLAS's own threads would fight them and move last digits."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import scipy.special  # noqa: F401  (loads SciPy's BLAS beside NumPy's, so that both are found)
from threadpoolctl import ThreadpoolController

_lock, _restore = threading.Lock(), ExitStack()
_users = 0


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The setting belongs to the whole process, so the first to enter makes it and the last to leave undoes it."""
    global _users
    with _lock:
        if not _users:
            _restore.enter_context(_libraries().limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _restore.close()
