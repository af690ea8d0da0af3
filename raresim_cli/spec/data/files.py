"""The data files of one spec: each is read once, and what was read is recorded."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from raresim_cli.model.numerics.arrays import Array
from raresim_cli.spec.data.request import Reading, Request
from raresim_cli.spec.data.sources import known_pipes, read_content, unpacked
from raresim_cli.spec.errors import Fault
from raresim_cli.spec.text import decode

if TYPE_CHECKING:
    from raresim_cli.spec.data.columns import Source

__all__ = ["DataFiles", "Request"]


class DataFiles:
    def __init__(self, notes: list[str]) -> None:
        self.hashes: dict[str, str] = {}
        self.records: dict[tuple[Any, ...], dict[str, Any]] = {}
        self._notes = notes
        self._sources: dict[str, Source] = {}
        self._texts: set[str] = set()
        self._pipes = known_pipes()
        self._readings: dict[Request, Reading] = {}
        self._paired: dict[tuple[str, str | None, int], Reading] = {}

    def __getstate__(self) -> dict[str, Any]:
        """A worker needs what was read, but not the files."""
        return self.__dict__ | {"_sources": {}, "_pipes": {}}

    def note(self, text: str) -> None:
        self._notes.append(text)

    def read(self, request: Request, paired: bool) -> Array:
        """Columns that may be `paired` by position must not slip against each other by skipping different rows."""
        from raresim_cli.spec.data.columns import read_columns

        if request not in self._readings:
            with self.placed(request.file):
                self._readings[request] = read_columns(self.source(request.file), request)
            self.record(request.file, self._readings[request])
        reading = self._readings[request]
        if paired:
            with self.placed(request.file):
                _check_aligned(
                    reading, self._paired.setdefault((request.file, reading.sheet, len(reading.lines)), reading)
                )
        return reading.values

    @contextmanager
    def placed(self, file: str) -> Iterator[None]:
        """Puts the file and the line into a fault's text."""
        try:
            yield
        except Fault as fault:
            place = self.place(file, fault.line) if fault.line else file
            raise Fault(f"{place}: {fault}", *(fault.key or ["file"])) from None

    def place(self, file: str, line: int) -> str:
        return f"{file}, {'line' if file in self._texts else 'row'} {line}"

    def forget(self, file: str) -> None:
        """Frees the memory of a file that is not likely to be read again."""
        del self._sources[file]

    def source(self, file: str) -> "Source":
        from raresim_cli.spec.data.parquet import Parquet
        from raresim_cli.spec.data.workbook import Workbook

        if file not in self._sources:
            content = read_content(Path(file), self._pipes)
            self.hashes[file] = hashlib.sha256(content).hexdigest()
            content = unpacked(content)
            if content.startswith(b"PK\x03\x04"):
                self._sources[file] = Workbook(content)
            elif content.startswith(b"PAR1") and b"\0" in content:
                self._sources[file] = Parquet(content)
            else:
                self._sources[file], note = decode(content)
                self._texts.add(file)
                if note:
                    self.note(f"{file} {note}.")
        return self._sources[file]

    def record(self, file: str, reading: Reading) -> None:
        read, skipped = len(reading.values), reading.skipped
        for name in reading.names:
            record = {"file": file, "column": name, "sha256": self.hashes[file]}
            self.records[file, reading.sheet, name, read] = record | {"rows_read": read, "rows_skipped": skipped}
        place = f"{file}, sheet {reading.sheet}" if reading.sheet else file
        noun = "column" if len(reading.names) == 1 else "columns"
        counts = f"{place}, {noun} {', '.join(reading.names)}: {read:,} rows read, {skipped:,} skipped."
        self.note(" ".join([counts, *reading.remarks]))


def _check_aligned(one: Reading, other: Reading) -> None:
    if not np.array_equal(one.lines, other.lines):
        raise Fault(
            f"Only one of the columns {other.names[0]} and {one.names[0]} is empty here. "
            "Their entries would pair up wrongly. Fill the cell or remove the row.",
            "column",
            line=int(np.setxor1d(one.lines, other.lines)[0]),
        )
