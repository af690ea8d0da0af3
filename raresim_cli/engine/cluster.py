"""The executor for a Dask cluster."""

import asyncio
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

from raresim_cli.engine import cluster_worker
from raresim_cli.engine.errors import CannotStart, RunError
from raresim_cli.engine.executors import Executor
from raresim_cli.engine.outcome import Outcome
from raresim_cli.engine.provenance import source_digest
from raresim_cli.engine.workers import Pending
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.clock import OutOfTime
from raresim_cli.model.numerics.muting import muted

CONNECT_SECONDS = 5
"""Tuning: a prompt word on a wrong address, against a slow network."""
WORKER_SECONDS = 30
"""Tuning: how long a cluster may be without a worker, which covers one that restarts."""
SILENCE_SECONDS = 120
"""Margin: over the longest that a busy scheduler, or a large subject on its way, keeps a reply waiting."""
_POLL_SECONDS = 1.0
"""Tuning: how soon a change of workers is seen, against load on the scheduler."""
_ENDED = ("finished", "error", "cancelled")
_OTHER_CODE = "has no raresim, or another version. Install this one on every machine."


@dataclass(frozen=True)
class _Shared:
    token: str
    payload: bytes


class _Request:
    """Unpickling it is the call. A worker with no raresim then fails the task, and does not hang up."""

    def __init__(self, *arguments: Any) -> None:
        self._arguments = arguments

    def __reduce__(self) -> tuple[Callable[..., cluster_worker.Reply], tuple[Any, ...]]:
        return cluster_worker.serve, self._arguments


@dataclass(eq=False)
class _Call:
    cluster: "Cluster"
    shared: _Shared
    call: bytes
    future: Any = None
    reply: cluster_worker.Reply | None = None

    def result(self) -> Any:
        while self.reply is None:
            self.cluster.collect(self)
        status, value = self.reply
        if status == "out of time":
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


def _scheduler_versions(address: str) -> dict[str, Any]:
    """Asked without a client, which needs more of the protocol to be the same at both ends. Empty with no answer."""
    from distributed import rpc

    async def ask() -> Any:
        async with rpc(address) as scheduler:
            return await scheduler.versions()

    try:
        return dict(_within(CONNECT_SECONDS, asyncio.run, ask()))
    except Exception:
        return {}


def _dask_mismatch(versions: dict[str, dict[str, Any]]) -> str:
    """Sentences on the first of these machines whose Dask is not this one's; empty if there is none."""
    from distributed import __version__ as own

    for machine, report in versions.items():
        if (theirs := report.get("packages", {}).get("distributed", own)) != own:
            return f"{machine} runs Dask {theirs} and this machine runs {own}. Install one version on every machine."
    return ""


class Cluster(Executor):
    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise CannotStart(
                '--scheduler needs Dask. In the checkout of raresim, run: pip install ".[cluster]"'
            ) from None
        for name in ("distributed", "distributed.client"):  # their faults are reported here, without tracebacks
            logging.getLogger(name).setLevel(logging.CRITICAL)
        self._address, self._wait = address, distributed.wait
        self._open: set[_Call] = set()
        self._checked: set[str] = set()
        self._mismatch = ""
        self._counted = self._last_manned = time.monotonic()
        try:
            options = {"timeout": CONNECT_SECONDS, "set_as_default": False}
            self._client = _within(CONNECT_SECONDS, distributed.Client, address, **options)
        except Exception as error:
            raise CannotStart(self._connection_fault(error)) from None
        try:
            self._check_cluster()
        except RunError as error:
            self.close()
            raise CannotStart(str(error)) from None

    def _connection_fault(self, error: Exception) -> str:
        address, advice = self._address, "Check the address, or start one with `dask scheduler`."
        if isinstance(error, OSError):
            return f"No Dask scheduler answered at {address} within {CONNECT_SECONDS} s. {advice}"
        if mismatch := _dask_mismatch({f"The scheduler at {address}": _scheduler_versions(address)}):
            return mismatch
        if isinstance(error, ValueError):
            return f"No Dask scheduler answered at {address} ({error}). {advice}"
        return (
            f"Could not talk to the scheduler at {address} ({type(error).__name__}: {error}). It may run another "
            "version of Dask: install one version on every machine."
        )

    def _check_cluster(self) -> None:
        """Neighbouring versions of Dask often work together, so a mismatch is refused only if a trial call fails."""
        versions = self._ask(self._client.get_versions)
        workers = {f"The worker {address}": report for address, report in versions["workers"].items()}
        self._mismatch = _dask_mismatch({"The scheduler": versions["scheduler"]} | workers)
        while not self._count_workers():
            time.sleep(_POLL_SECONDS / 10)  # Tuning: a quicker start against more calls to the scheduler
        if self._mismatch:
            self.submit(abs, self.share(0)).result()

    def _check_code(self, workers: set[str]) -> None:
        """Names a worker with other code. It is `cluster_worker.serve` that keeps its numbers out of the result."""
        digests = self._ask(self._client.run, source_digest, workers=sorted(workers), on_error="return")
        for address, digest in digests.items():
            has_left = isinstance(digest, OSError)
            if digest != source_digest() and not has_left:
                raise RunError(f"The worker {address} {_OTHER_CODE}")
        self._checked |= workers

    def _count_workers(self) -> int:
        """Also checks those that are new."""
        workers: dict[str, int] = self._ask(self._client.nthreads)
        if joined := workers.keys() - self._checked:
            self._check_code(joined)
        threads = sum(workers.values())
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
        return RunError(f"Lost the cluster at {self._address} ({cause}). {self._mismatch or 'Its logs may say why.'}")

    def share(self, subject: Any) -> _Shared:
        shared = _Shared(uuid.uuid4().hex, pickle.dumps(subject, pickle.HIGHEST_PROTOCOL))
        self._ask(self._client.run, cluster_worker.receive, shared.token, shared.payload, on_error="ignore")
        return shared

    def submit(self, function: Callable[..., Any], handle: _Shared, *arguments: Any) -> Pending:
        call = _Call(self, handle, pickle.dumps((function, arguments)))
        self._send(call, None)
        return call

    def _send(self, call: _Call, payload: bytes | None) -> None:
        request = pickle.dumps(_Request(source_digest(), call.shared.token, payload, call.call))
        try:
            with muted():  # about a large graph
                call.future = self._client.submit(pickle.loads, request, key=f"raresim-{uuid.uuid4().hex}", pure=False)
        except Exception as error:
            raise self._lost(error) from None
        self._open.add(call)

    def collect(self, awaited: _Call) -> None:
        if time.monotonic() - self._counted > _POLL_SECONDS:
            self._count_workers()
        try:
            replies = self._ask(self._replies, awaited)
        except RunError:
            if any(call.future.status == "error" for call in self._open):  # as on a worker that lacks `serve`
                self._count_workers()
            raise
        for call, reply in replies:
            self.forget(call)
            if reply[0] == "other code":
                self._count_workers()
                raise RunError(f"A worker that joined during the run {_OTHER_CODE}")
            if reply[0] == "no subject":  # a worker that joined later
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

    def for_rows(self, recent: Sequence[Outcome], remaining: int) -> "Cluster | None":
        return self if remaining > max(2, self.capacity // 2) else None

    def close(self) -> None:
        with contextlib.suppress(Exception):
            _within(CONNECT_SECONDS, self._client.close)
