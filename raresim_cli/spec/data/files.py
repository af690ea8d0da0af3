"""The data files of one spec: each is read once, and what was read is recorded."""

import hashlib
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from raresim_cli.model.arrays import Array
from raresim_cli.spec import limits
from raresim_cli.spec.data.cells import Cells, read_cells
from raresim_cli.spec.data.delimited import text_table
from raresim_cli.spec.data.numerals import MISSING, CellError, is_number, to_numbers
from raresim_cli.spec.data.table import Layout, Table, fold
from raresim_cli.spec.errors import Fault, shown, suggestion
from raresim_cli.spec.text import decode, read_bytes


@dataclass(frozen=True)
class _Request:
    file: str
    sheet: str | None
    columns: tuple[str, ...]
    decimal: str | None
    delimiter: str | None
    gaps: bool


class DataFiles:
    def __init__(self, notes: list[str]) -> None:
        self.hashes: dict[str, str] = {}
        self.records: dict[tuple[Any, ...], dict[str, Any]] = {}
        self._notes = notes
        self._sources: dict[str, Any] = {}
        self._read: dict[_Request, tuple[Array, Array, str]] = {}
        self._paired: dict[tuple[str, str | None, int], tuple[Array, str]] = {}

    def note(self, text: str) -> None:
        self._notes.append(text)

    def read(
        self,
        file: str,
        sheet: str | None,
        columns: list[str] | None,
        decimal: str | None,
        delimiter: str | None,
        *,
        gaps: bool,
        paired: bool,
    ) -> Array:
        """Shape (rows, columns). Rows with an empty cell are skipped; with `gaps` they hold NaN, and inf is allowed.

        Columns that are `paired` by position must not slip against each other by skipping different rows.
        """
        request = _Request(file, sheet, tuple(columns or ()), decimal, delimiter, gaps)
        try:
            if request not in self._read:
                self._read[request] = self._columns(request)
            values, lines, names = self._read[request]
            if paired:
                _check_aligned(lines, names, *self._paired.setdefault((file, sheet, len(lines)), (lines, names)))
        except Fault as fault:
            line = (
                f", {'row' if isinstance(self._sources.get(file), tuple) else 'line'} {fault.line}"
                if fault.line
                else ""
            )
            raise Fault(f"{file}{line}: {fault}", *(fault.key or ["file"])) from None
        return values

    def _source(self, file: str) -> Any:
        """A file's text, or a workbook's sheets."""
        if file not in self._sources:
            content = read_bytes(Path(file), limits.DATA_BYTES)
            self.hashes[file] = hashlib.sha256(content).hexdigest()
            if content.startswith(b"PK\x03\x04"):
                from raresim_cli.spec.data.workbook import sheets

                self._sources[file] = sheets(content)
            else:
                self._sources[file], note = decode(content)
                if note:
                    self.note(f"{file} {note}.")
        return self._sources[file]

    def _columns(self, request: _Request) -> tuple[Array, Array, str]:
        source, wanted, place = self._source(request.file), list(request.columns) or None, request.file
        if not isinstance(source, str):
            sheet = _sheet(request.sheet, wanted, *source)
            table, place = source[0][sheet](), f"{place}, sheet {sheet}"
        elif request.sheet is None:
            table = text_table(source, request.delimiter)
        else:
            raise Fault("This is a text file, which has no sheets. Remove `sheet`.", "sheet")
        layout = table.layout(wanted)
        cells = read_cells(table, layout)
        names = [layout.name(index) for index in layout.chosen]
        converted = [_numbers(table, cells, j, name, request) for j, name in enumerate(names)]
        values = np.column_stack([column for column, _ in converted])
        kept = np.full(len(values), True) if request.gaps else ~np.isnan(values).any(axis=1)
        if not kept.any():
            raise Fault(f"No row has a number in column {', '.join(names)}. Check the column.", "column")
        read, skipped = int(kept.sum()), int((~kept).sum()) + cells.blank_rows
        for name in names:
            counts = {"rows_read": read, "rows_skipped": skipped + len(cells.summary_lines)}
            record = {"file": request.file, "column": name, "sha256": self.hashes[request.file], **counts}
            self.records[place, name, read] = record
        summary = f"{place}, column {', '.join(names)}: {read:,} rows read, {skipped:,} skipped as blank or missing."
        self.note(" ".join([summary, *_remarks(layout, cells, {how for _, how in converted if how})]))
        return values[kept], np.array(cells.lines)[kept], ", ".join(names)


def _remarks(layout: Layout, cells: Cells, manners: set[str]) -> list[str]:
    remarks = [f"Read with {manner}." for manner in sorted(manners)]
    if not layout.header:
        remarks.append("It has no header.")
    elif layout.title_lines:
        remarks.append(f"The header is line {layout.first_line - 1}; what stands above it was taken for a title.")
    return remarks + [f"Line {line} holds totals, and was left out." for line in cells.summary_lines]


def _numbers(table: Table, cells: Cells, position: int, name: str, request: _Request) -> tuple[Array, str]:
    """One column, with NaN where a cell is missing."""
    column = cells.columns[position]
    present = [cell not in MISSING for cell in column]
    values, how = np.full(len(column), np.nan), ""
    rows = np.flatnonzero(present)
    try:
        if len(rows):
            given = list(compress(column, present))
            values[rows], how = to_numbers(given, request.decimal, table.delimiter, table.decimal_mark)
        if not request.gaps and np.isinf(values).any():
            raise CellError(int(np.isinf(values[rows]).argmax()), "is not finite. Correct it, or empty the cell.")
    except CellError as error:
        row = int(rows[error.index])
        hint = " If it is a heading, give it as `column`." * (row == 0 and not is_number(column[row]))
        raise Fault(f"{shown(column[row])} in column {name} {error}{hint}", error.key, line=cells.lines[row]) from None
    return values, how


def _check_aligned(lines: Array, names: str, other_lines: Array, other_names: str) -> None:
    if not np.array_equal(lines, other_lines):
        line = int(np.setxor1d(lines, other_lines)[0])
        remedy = "Their entries would pair up wrongly. Fill the cell or remove the row."
        raise Fault(f"Only one of the columns {other_names} and {names} is empty here. {remedy}", "column", line=line)


def _sheet(name: str | None, wanted: list[str] | None, readers: dict[str, Any], visible: list[str]) -> str:
    """The sheet of that name or position, or else the only one that has the columns."""
    titles = list(readers)
    if name is not None:
        matches = [title for title in titles if title == name] or [
            title for title in titles if fold(title) == fold(name)
        ]
        matches = matches or [title for position, title in enumerate(titles, 1) if str(position) == name]
        if not matches:
            raise Fault(f"There is no sheet {shown(name)}. {suggestion(name, titles)}", "sheet")
        return matches[0]
    filled = visible if len(visible) == 1 else [title for title in visible if readers[title]().numeric]
    fitting = filled if len(filled) == 1 else [title for title in filled if _has_columns(readers[title](), wanted)]
    if len(fitting) != 1:
        raise Fault(f"No single sheet holds the data. Add `sheet`, with one of: {', '.join(titles)}.", "sheet")
    return fitting[0]


def _has_columns(table: Table, wanted: list[str] | None) -> bool:
    try:
        table.layout(wanted)
    except Fault:
        return wanted is None
    return True
