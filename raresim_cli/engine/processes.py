"""Worker processes for whole rows, whose set-up holds the GIL.

Each is a fresh interpreter that runs this module. It never imports the caller's script, which therefore needs no
`__main__` guard, and it inherits no lock or thread as a fork would. It ends when its pipe closes.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from queue import SimpleQueue
from typing import IO, Any

from raresim_cli.engine.blas import single_threaded_blas
from raresim_cli.engine.provenance import source_digest
from raresim_cli.engine.workers import Workers

_START = "import sys; sys.path[:] = sys.argv[1:]; from raresim_cli.engine.processes import serve; serve()"
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")


@dataclass(eq=False)
class Shared:
    subject: Any
    payload: bytes | None
    """None where the subject cannot be pickled, and so stays in this process."""


Call = tuple[Future[Any], Callable[..., Any], Shared, tuple[Any, ...]]


class Processes(Workers):
    """This process is one of the workers. The others take calls once they are ready, so no work waits for a start."""

    def __init__(self) -> None:
        self.capacity = 1
        self._calls: SimpleQueue[Call | None] = SimpleQueue()
        self._children: list[subprocess.Popen[bytes]] = []
        threading.Thread(target=self._work, args=(None,), daemon=True).start()

    def grow(self, count: int) -> None:
        is_python = bool(sys.executable) and not getattr(sys, "frozen", False)
        with suppress(OSError):  # the work goes on with those that could start
            while is_python and self.capacity < count:
                child = subprocess.Popen(
                    [sys.executable, "-c", _START, *map(str, sys.path)],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    env=os.environ | _ONE_THREAD,
                    start_new_session=True,  # Ctrl-C is for the parent
                )
                self._children.append(child)
                self.capacity += 1
                threading.Thread(target=self._feed, args=(child,), daemon=True).start()

    def share(self, subject: Any) -> Shared:
        try:
            return Shared(subject, pickle.dumps(subject, pickle.HIGHEST_PROTOCOL))
        except (pickle.PicklingError, AttributeError, TypeError):
            return Shared(subject, None)

    def submit(self, function: Callable[..., Any], handle: Shared, *arguments: Any) -> Future[Any]:
        future: Future[Any] = Future()
        self._calls.put((future, function, handle, arguments))
        return future

    def _feed(self, child: "subprocess.Popen[bytes]") -> None:
        with suppress(Exception), child:
            assert child.stdout is not None
            if pickle.load(child.stdout) == source_digest():
                self._work(child)

    def _work(self, child: "subprocess.Popen[bytes] | None") -> None:
        """Whatever goes wrong with a child, its calls are made here instead, where a true fault will show again."""
        sent = None
        while call := self._calls.get():
            future, function, shared, arguments = call
            if not future.set_running_or_notify_cancel():
                continue
            if child and child.stdin and child.stdout and shared.payload:
                try:
                    _send(child.stdin, (None if shared is sent else shared.payload, function, arguments))
                    sent = shared
                    future.set_result(pickle.load(child.stdout))
                    continue
                except Exception:
                    child = None
            if not self.capacity:  # closed
                return
            try:
                future.set_result(function(shared.subject, *arguments))
            except BaseException as error:
                future.set_exception(error)

    def close(self) -> None:
        count, self.capacity = self.capacity, 0
        for _ in range(count):
            self._calls.put(None)
        for child in self._children:
            child.kill()
            child.wait()


def _send(pipe: IO[bytes], message: Any) -> None:
    pipe.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
    pipe.flush()


def serve() -> None:
    """A child's whole life."""
    replies, sys.stdout = sys.stdout.buffer, sys.stderr
    with single_threaded_blas(), suppress(EOFError, BrokenPipeError):
        for module in ("engine.sweep", "estimators.sums.method"):  # before it says that it is ready
            __import__(f"raresim_cli.{module}")
        _send(replies, source_digest())
        while True:
            payload, function, arguments = pickle.load(sys.stdin.buffer)
            if payload is not None:
                subject = pickle.loads(payload)
            _send(replies, function(subject, *arguments))
