"""One BLAS thread: the workers are the parallelism, and BLAS's own threads would fight them and move last digits."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cache

import scipy.special  # noqa: F401  (loads SciPy's BLAS beside NumPy's, so that both are found)
from threadpoolctl import ThreadpoolController

_lock, _undo = threading.Lock(), ExitStack()
_users = 0


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Several threads may be inside at once. A BLAS has one setting for the process (OpenBLAS) or one a thread."""
    with _pinned_for_the_process(), _libraries().limit(limits=1) if _has_more_threads() else nullcontext():
        yield


def _has_more_threads() -> bool:
    return any(library.num_threads != 1 for library in _libraries().lib_controllers)


@contextmanager
def _pinned_for_the_process() -> Iterator[None]:
    """From when the first thread enters until the last leaves."""
    global _users
    with _lock:
        if not _users and _has_more_threads():
            # threadpoolctl lets only the thread that set a limit lift it, so the limit gets a thread of its own.
            keeper, limit = _undo.enter_context(ThreadPoolExecutor(1)), ExitStack()
            _undo.callback(lambda: keeper.submit(limit.close).result())
            keeper.submit(lambda: limit.enter_context(_libraries().limit(limits=1))).result()
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _undo.close()
