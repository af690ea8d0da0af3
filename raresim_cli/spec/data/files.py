"""The data files of one spec: each is read once, and what was read is recorded."""

import hashlib
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from raresim_cli.model.numerics.arrays import Array
from raresim_cli.spec import limits
from raresim_cli.spec.errors import Fault
from raresim_cli.spec.text import decode, read_bytes

if TYPE_CHECKING:
    from raresim_cli.spec.data.workbook import Workbook


class Request(NamedTuple):
    file: str
    sheet: str | None
    columns: tuple[str, ...]
    decimal: str | None
    delimiter: str | None
    gaps: bool
    """Whether an empty cell gives NaN and inf is allowed. Otherwise its row is skipped."""
    totals: str | tuple[int, ...] | None = None
    """`keep`, `drop` or the lines that hold totals; None to find out."""
    dash: str | None = None
    """`zero` or `missing`; None to find out."""
    weights: str | None = None
    """A further column, which comes last in the values."""


class Reading(NamedTuple):
    values: Array
    """Shape (rows, columns)."""
    lines: Array
    names: list[str]
    sheet: str | None
    skipped: int
    remarks: list[str]


class DataFiles:
    def __init__(self, notes: list[str]) -> None:
        self.hashes: dict[str, str] = {}
        self.records: dict[tuple[Any, ...], dict[str, Any]] = {}
        self._notes = notes
        self._sources: dict[str, str | Workbook] = {}
        self._readings: dict[Request, Reading] = {}
        self._paired: dict[tuple[str, str | None, int], Reading] = {}

    def note(self, text: str) -> None:
        self._notes.append(text)

    def read(self, request: Request, paired: bool) -> Array:
        """Columns that may be `paired` by position must not slip against each other by skipping different rows."""
        from raresim_cli.spec.data.columns import read_columns

        try:
            if request not in self._readings:
                self._readings[request] = read_columns(self._source(request.file), request)
                self._record(request.file, self._readings[request])
            reading = self._readings[request]
            if paired:
                _check_aligned(
                    reading, self._paired.setdefault((request.file, reading.sheet, len(reading.lines)), reading)
                )
        except Fault as fault:
            unit = "line" if isinstance(self._sources.get(request.file), str) else "row"
            place = f"{request.file}, {unit} {fault.line}" if fault.line else request.file
            raise Fault(f"{place}: {fault}", *(fault.key or ["file"])) from None
        return reading.values

    def _source(self, file: str) -> "str | Workbook":
        if file not in self._sources:
            content = read_bytes(Path(file), limits.DATA_BYTES)
            self.hashes[file] = hashlib.sha256(content).hexdigest()
            if content.startswith(b"PK\x03\x04"):
                from raresim_cli.spec.data.workbook import Workbook

                self._sources[file] = Workbook(content)
            else:
                self._sources[file], note = decode(content)
                if note:
                    self.note(f"{file} {note}.")
        return self._sources[file]

    def _record(self, file: str, reading: Reading) -> None:
        read, skipped = len(reading.values), reading.skipped
        for name in reading.names:
            record = {"file": file, "column": name, "sha256": self.hashes[file]}
            self.records[file, reading.sheet, name, read] = record | {"rows_read": read, "rows_skipped": skipped}
        place = f"{file}, sheet {reading.sheet}" if reading.sheet else file
        counts = f"{place}, column {', '.join(reading.names)}: {read:,} rows read, {skipped:,} skipped."
        self.note(" ".join([counts, *reading.remarks]))


def _check_aligned(one: Reading, other: Reading) -> None:
    if not np.array_equal(one.lines, other.lines):
        raise Fault(
            f"Only one of the columns {other.names[0]} and {one.names[0]} is empty here. "
            "Their entries would pair up wrongly. Fill the cell or remove the row.",
            "column",
            line=int(np.setxor1d(one.lines, other.lines)[0]),
        )
