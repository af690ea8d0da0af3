"""The states of a run's tasks, appended to a file every second, so that a broken run can go on."""

import json
import os
import threading
import zlib
from collections.abc import Callable
from io import FileIO
from typing import Any

from raresim_cli.engine.blocks import Progress
from raresim_cli.engine.moments import Moments
from raresim_cli.engine.outcome import Finding, Outcome
from raresim_cli.engine.sweep import State
from raresim_cli.model.caveats import Caveat, Kind, Use

FLUSH_SECONDS = 1.0
"""Tuning: the work that a power cut loses, against the cost of writing to the disk."""


class Journal:
    """A header line, then a line a state. Each bears its checksum, and reading ends at the first that is torn."""

    def __init__(self, file: FileIO) -> None:
        self._file = file
        self._records, self._length = _read(file.readall())
        self._header: Callable[[], dict[str, Any]] | None = None
        self._unsaved: dict[int, State] = {}
        self._lock, self._stopped = threading.Lock(), threading.Event()
        self._writer = threading.Thread(target=self._keep_flushing, daemon=True)
        self._error: OSError | None = None

    @property
    def header(self) -> dict[str, Any] | None:
        """That of the earlier run, if there was one."""
        return self._records[0] if self._records else None

    @property
    def is_empty(self) -> bool:
        return self._length == 0

    def resume(self) -> dict[int, State]:
        self._start()
        return {record["task"]: _state(record) for record in self._records[1:]}

    def restart(self, header: Callable[[], dict[str, Any]]) -> None:
        """The header is worked out at the first write, which a short run never reaches."""
        self._header, self._length = header, 0
        self._start()

    def _start(self) -> None:
        self._file.truncate(self._length)
        self._writer.start()

    def record(self, index: int, state: State) -> None:
        """Raises the OSError of an earlier write. A failure is not kept, since its cause may pass."""
        if self._error is not None:
            raise self._error
        if isinstance(state, Progress) or state.failure is None:
            with self._lock:
                self._unsaved[index] = state

    def stop(self, save: bool) -> None:
        self._stopped.set()
        if self._writer.is_alive():
            self._writer.join()
        if save:
            self._flush()

    def _keep_flushing(self) -> None:
        while not self._stopped.wait(FLUSH_SECONDS):
            self._flush()

    def _flush(self) -> None:
        with self._lock:
            states, self._unsaved = self._unsaved, {}
        if not states or self._error is not None:
            return
        records = [self._header()] if self._header and self.is_empty else []
        data = b"".join(map(_line, records + [_record(index, state) for index, state in states.items()]))
        try:
            self._file.seek(self._length)
            written = 0
            while written < len(data):
                written += self._file.write(data[written:])
            os.fsync(self._file.fileno())
            self._length += written
        except OSError as error:
            self._error = error


def _line(record: dict[str, Any]) -> bytes:
    text = json.dumps(record, default=lambda value: value.tolist()).encode()
    return b"%08x %s\n" % (zlib.crc32(text), text)


def _read(data: bytes) -> tuple[list[dict[str, Any]], int]:
    """The whole records, and their length in bytes."""
    records, length = [], 0
    for line in data.split(b"\n")[:-1]:
        # A line is eight hexadecimal digits of checksum, a space, and the record.
        if len(line) < 10 or line[:9] != b"%08x " % zlib.crc32(line[9:]):
            break
        records.append(json.loads(line[9:]))
        length += len(line) + 1
    return records, length


def _record(index: int, state: State) -> dict[str, Any]:
    if isinstance(state, Outcome):
        findings = [vars(each) | {"warnings": list(map(_plain, each.warnings))} for each in state.findings]
        return {"task": index, "outcome": vars(state) | {"findings": findings}}
    return {"task": index, "progress": vars(state) | {"moments": state.moments.to_plain()}}


def _state(record: dict[str, Any]) -> State:
    if outcome := record.get("outcome"):
        findings = [
            Finding(**each | {"warnings": list(map(_caveat, each["warnings"]))}) for each in outcome["findings"]
        ]
        return Outcome(**outcome | {"findings": findings})
    return Progress(**record["progress"] | {"moments": Moments.from_plain(record["progress"]["moments"])})


def _plain(caveat: Caveat) -> list[Any]:
    remedies = [remedy if isinstance(remedy, str) else [remedy.wording, *remedy.methods] for remedy in caveat.remedies]
    return [caveat.kind.value, caveat.cause, *remedies]


def _caveat(plain: list[Any]) -> Caveat:
    kind, cause, *stored = plain
    remedies = [remedy if isinstance(remedy, str) else Use(*remedy[1:], wording=remedy[0]) for remedy in stored]
    return Caveat(cause, *remedies, kind=Kind(kind))
