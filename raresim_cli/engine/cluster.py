"""The executor for a Dask cluster."""

import contextlib
import logging
import pickle
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from raresim_cli.engine.errors import CannotStart, RunError, describe
from raresim_cli.engine.executors import Executor, Pending
from raresim_cli.engine.outcome import Outcome
from raresim_cli.engine.provenance import source_digest
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.clock import OutOfTime
from raresim_cli.model.numerics.muting import muted

CONNECT_SECONDS = 5
WORKER_SECONDS = 30
"""How long a cluster may be without a worker."""
SILENCE_SECONDS = 120
_POLL_SECONDS = 1.0
_ENDED = ("finished", "error", "cancelled")
_KEPT_SUBJECTS = 8

# On a worker. A subject is no Dask dependency, which would draw every task to the worker that holds it.
_subjects: dict[str, Any] = {}
_subjects_lock = threading.Lock()


def _keep(token: str, payload: bytes) -> Any:
    subject = pickle.loads(payload)
    with _subjects_lock:
        _subjects[token] = subject
        if len(_subjects) > _KEPT_SUBJECTS:
            del _subjects[next(iter(_subjects))]
    return subject


def _receive(token: str, payload: bytes) -> None:
    _keep(token, payload)


def _call(token: str, payload: bytes | None, call: bytes) -> tuple[str, Any]:
    subject = _subjects.get(token)
    if subject is None and payload is None:
        return "missing", None
    try:
        function, arguments = pickle.loads(call)
        return "done", function(_keep(token, payload or b"") if subject is None else subject, *arguments)
    except OutOfTime:
        return "late", None
    except Exception as error:
        return "failed", describe(error)


@dataclass(frozen=True)
class _Shared:
    token: str
    payload: bytes


@dataclass(eq=False)
class _Call:
    cluster: "Cluster"
    shared: _Shared
    call: bytes
    future: Any = None
    reply: tuple[str, Any] | None = None

    def result(self) -> Any:
        while self.reply is None:
            self.cluster.collect(self)
        status, value = self.reply
        if status == "late":
            raise OutOfTime
        if status == "failed":
            raise NumericalFailure(value.cause, *value.remedies)
        return value

    def cancel(self) -> None:
        self.cluster.forget(self)


def _within(seconds: float, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Dask's own time limits miss a peer that takes the connection and then says nothing."""
    reply: Future[Any] = Future()

    def work() -> None:
        try:
            reply.set_result(function(*arguments, **options))
        except BaseException as error:
            reply.set_exception(error if isinstance(error, Exception) else ConnectionError("the call was cancelled"))

    threading.Thread(target=work, daemon=True).start()
    return reply.result(seconds)


class Cluster(Executor):
    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise CannotStart(
                '--scheduler needs Dask. In the checkout of raresim, run: pip install ".[cluster]"'
            ) from None
        logging.getLogger("distributed").setLevel(logging.CRITICAL)  # its faults are reported here, without tracebacks
        self._address, self._wait = address, distributed.wait
        self._open: set[_Call] = set()
        self._counted = self._last_manned = time.monotonic()
        try:
            options = {"timeout": CONNECT_SECONDS, "set_as_default": False}
            self._client = _within(CONNECT_SECONDS, distributed.Client, address, **options)
        except Exception as error:
            cause = f"within {CONNECT_SECONDS} s" if isinstance(error, OSError) else f"({error})"
            raise CannotStart(
                f"No Dask scheduler answered at {address} {cause}. Check the address, or start one with "
                "`dask scheduler`."
            ) from None
        try:
            self._check_workers()
        except RunError as error:
            self.close()
            raise CannotStart(str(error)) from None

    def _check_workers(self) -> None:
        while not self._count_workers():
            time.sleep(0.1)
        digests = self._ask(self._client.run, source_digest, on_error="return")
        if strangers := [worker for worker, digest in digests.items() if digest != source_digest()]:
            raise RunError(
                f"The worker {strangers[0]} has no raresim, or another version. Install this one on every machine."
            )

    def _count_workers(self) -> int:
        threads: int = sum(self._ask(self._client.nthreads).values())
        self.capacity, self._counted = max(1, threads), time.monotonic()
        if threads:
            self._last_manned = self._counted
        elif self._counted - self._last_manned > WORKER_SECONDS:
            raise RunError(
                f"The scheduler had no worker for {WORKER_SECONDS} s. Start one with `dask worker {self._address}`."
            )
        return threads

    def _ask(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        try:
            return _within(SILENCE_SECONDS, function, *arguments, **options)
        except Exception as error:
            raise self._lost(error) from None

    def _lost(self, error: Exception) -> RunError:
        cause = f"no answer for {SILENCE_SECONDS} s" if isinstance(error, TimeoutError) else type(error).__name__
        return RunError(f"Lost the cluster at {self._address} ({cause}). Its logs may say why.")

    def share(self, subject: Any) -> _Shared:
        shared = _Shared(uuid.uuid4().hex, pickle.dumps(subject, pickle.HIGHEST_PROTOCOL))
        self._ask(self._client.run, _receive, shared.token, shared.payload, on_error="ignore")
        return shared

    def submit(self, function: Callable[..., Any], handle: _Shared, *arguments: Any) -> Pending:
        call = _Call(self, handle, pickle.dumps((function, arguments)))
        self._send(call, None)
        return call

    def _send(self, call: _Call, payload: bytes | None) -> None:
        try:
            with muted():  # about a large graph
                key = f"raresim-{uuid.uuid4().hex}"
                call.future = self._client.submit(_call, call.shared.token, payload, call.call, key=key, pure=False)
        except Exception as error:
            raise self._lost(error) from None
        self._open.add(call)

    def collect(self, awaited: _Call) -> None:
        if time.monotonic() - self._counted > _POLL_SECONDS:
            self._count_workers()
        for call, reply in self._ask(self._replies, awaited):
            self.forget(call)
            if reply[0] == "missing":  # a worker that joined later
                self._send(call, call.shared.payload)
            else:
                call.reply = reply

    def _replies(self, awaited: _Call) -> list[tuple[_Call, Any]]:
        """Waits a while for one call, and fetches the replies of all that are done in a single round trip."""
        if awaited.future.status not in _ENDED:
            with contextlib.suppress(TimeoutError), self._client.as_current():
                self._wait([awaited.future], timeout=_POLL_SECONDS)
        done = [call for call in self._open if call.future.status in _ENDED]
        return list(zip(done, self._client.gather([call.future for call in done]), strict=True))

    def forget(self, call: _Call) -> None:
        """Dask drops a task once nothing refers to its future."""
        self._open.discard(call)
        call.future = None

    def takes_blocks(self, work: float, single: bool) -> bool:
        return True

    def takes_rows(self, recent: Sequence[Outcome], remaining: int) -> bool:
        return remaining > max(2, self.capacity // 2)

    def close(self) -> None:
        with contextlib.suppress(Exception):
            _within(CONNECT_SECONDS, self._client.close)
