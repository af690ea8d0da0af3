"""Worker processes for whole rows, whose set-up holds the GIL.

Each is a fresh interpreter that runs this module. It never imports the caller's script, which therefore needs no
`__main__` guard, and it inherits no lock or thread as a fork would. It ends when its pipe closes.
"""

import os
import pickle
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, Any

from raresim_cli.engine.blas import single_threaded_blas
from raresim_cli.engine.provenance import source_digest
from raresim_cli.engine.workers import Pending, Workers

_START = "import sys; sys.path[:] = sys.argv[1:]; from raresim_cli.engine.processes import serve; serve()"
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")
_CALLS_AHEAD = 3
"""Margin: over the two calls that a child can finish while this process makes one, and cannot feed it."""
_PAUSE = 3e-4
"""Tuning: seconds between this process's own calls. NumPy lets go of the GIL so often and so briefly that a waiting
thread never forces its turn, so the threads that feed the children get theirs here."""
_LONGEST_WAIT = 0.5
"""Tuning: seconds. On Windows, Ctrl-C is seen only between waits."""


@dataclass(eq=False)
class Shared:
    subject: Any
    payload: bytes | None
    """None where the subject cannot be pickled, and so stays in this process."""


@dataclass(eq=False)
class _Call:
    workers: "Processes"
    function: Callable[..., Any]
    shared: Shared
    arguments: tuple[Any, ...]
    is_done: bool = False
    reply: Any = None

    def result(self) -> Any:
        self.workers.work_until(self)
        return self.reply

    def cancel(self) -> None:
        self.workers.forget(self)


class Processes(Workers):
    """Whoever waits for a result is one of the workers. The others join when ready, so no work waits for a start."""

    def __init__(self) -> None:
        self.capacity = 1
        self._waiting: deque[_Call] = deque()
        self._changed = threading.Condition()
        self._children: list[subprocess.Popen[bytes]] = []

    @property
    def window(self) -> int:
        """Results are read in order, so for each call that a child holds, another may be done and unread."""
        return 2 * _CALLS_AHEAD * self.capacity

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
                # A thread that read the source would wait for the GIL after every file.
                threading.Thread(target=self._feed, args=(child, source_digest()), daemon=True).start()

    def share(self, subject: Any) -> Shared:
        try:
            return Shared(subject, pickle.dumps(subject, pickle.HIGHEST_PROTOCOL))
        except (pickle.PicklingError, AttributeError, TypeError):
            return Shared(subject, None)

    def submit(self, function: Callable[..., Any], handle: Shared, *arguments: Any) -> Pending:
        with self._changed:
            self._waiting.append(call := _Call(self, function, handle, arguments))
            self._changed.notify_all()
        return call

    def forget(self, call: _Call) -> None:
        with self._changed, suppress(ValueError):  # a child has it already
            self._waiting.remove(call)

    def work_until(self, awaited: _Call) -> None:
        while not awaited.is_done:
            time.sleep(_PAUSE)
            with self._changed:
                self._changed.wait_for(lambda: awaited.is_done or self._waiting, _LONGEST_WAIT)
                if awaited.is_done or not self._waiting:
                    continue
                call = self._waiting.popleft()
            call.reply, call.is_done = call.function(call.shared.subject, *call.arguments), True

    def _feed(self, child: "subprocess.Popen[bytes]", digest: str) -> None:
        """Whatever goes wrong with a child, its calls go back to the others, where a true fault will show again."""
        held: deque[_Call] = deque()
        with suppress(Exception), child:
            assert child.stdin is not None and child.stdout is not None
            is_sound, sent = pickle.load(child.stdout) == digest, None
            while is_sound and self.capacity:
                for call in self._take(held):
                    payload, sent = None if call.shared is sent else call.shared.payload, call.shared
                    _send(child.stdin, (payload, call.function, call.arguments))
                if held:
                    held[0].reply = pickle.load(child.stdout)
                    with self._changed:
                        held.popleft().is_done = True
                        self._changed.notify_all()
        with self._changed:
            self._waiting.extendleft(reversed(held))
            self._changed.notify_all()

    def _take(self, held: deque[_Call]) -> list[_Call]:
        """Further calls for a child. It holds no more than it leaves, so that all workers end together."""

        def has_work() -> bool:
            return len(held) < min(len(self._waiting), _CALLS_AHEAD) and self._waiting[0].shared.payload is not None

        with self._changed:
            self._changed.wait_for(lambda: held or has_work() or not self.capacity)
            before = len(held)
            while has_work():
                held.append(self._waiting.popleft())
        return list(held)[before:]

    def close(self) -> None:
        with self._changed:
            self.capacity = 0
            self._changed.notify_all()
        for child in self._children:
            child.kill()
            child.wait()


def _send(pipe: IO[bytes], message: Any) -> None:
    _write(pipe, pickle.dumps(message, pickle.HIGHEST_PROTOCOL))


def _write(pipe: IO[bytes], data: bytes) -> None:
    pipe.write(data)
    pipe.flush()


def serve() -> None:
    """A child's whole life. A thread writes its replies, so that it need not wait for a busy parent to read them."""
    replies, sys.stdout = sys.stdout.buffer, sys.stderr
    with single_threaded_blas(), suppress(EOFError, BrokenPipeError), ThreadPoolExecutor(1) as writer:
        for module in ("engine.sweep", "estimators.sums.method"):  # before it says that it is ready
            __import__(f"raresim_cli.{module}")
        _send(replies, source_digest())
        while True:
            payload, function, arguments = pickle.load(sys.stdin.buffer)
            if payload is not None:
                subject = pickle.loads(payload)
            writer.submit(_write, replies, pickle.dumps(function(subject, *arguments), pickle.HIGHEST_PROTOCOL))
            time.sleep(_PAUSE)
