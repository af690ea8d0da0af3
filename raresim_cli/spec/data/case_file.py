"""Every column of a file with a case on each row. A bad cell spoils its own row alone."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from itertools import compress

import numpy as np

from raresim_cli.model.numerics.arrays import Array
from raresim_cli.spec import limits
from raresim_cli.spec.data.cells import read_cells
from raresim_cli.spec.data.columns import Source, evident_totals, remarks_on, table_in
from raresim_cli.spec.data.numerals import DASHES, MISSING, CellError, is_number, to_numbers
from raresim_cli.spec.data.request import Reading, Request
from raresim_cli.spec.errors import Fault, shown
from raresim_cli.spec.scalars import canonical

_MOST_MISFITS = 20
"""Tuning: numbers that do not fit their column, each found by a pass over it. More show a fault of the whole file."""


class CaseFile:
    def __init__(self, source: Source, request: Request, used: Collection[str]) -> None:
        """The header is the row that holds some of the `used` names."""
        table, self._sheet = table_in(source, request)
        top = (cell.lstrip("# ") for _, cells in table.sample[: limits.HEADER_ROWS] for cell in cells)
        wanted = list({canonical(cell): cell for cell in top if canonical(cell) in used}.values())
        if table.sample and not wanted:
            found = ", ".join(map(shown, table.sample[0][1][:12]))
            raise Fault(f"The spec uses none of its columns; it starts with {found}. Write a heading for a number.")
        header = table.layout(wanted[:1]).header
        layout = table.layout([cell for cell in header if canonical(cell) in used])
        kept = [j for j, heading in enumerate(layout.header) if heading]
        cells = read_cells(table, layout, kept)
        numeric = [
            column for j, column in zip(kept, cells.columns, strict=True) if j in table.numeric & {*layout.chosen}
        ]
        # A row that is left out is lost without a trace, so a label alone must say "total".
        marks = {row: mark for row, mark in cells.marks.items() if mark.label and "total" in mark.label.word}
        totals = evident_totals(table, layout, replace(cells, columns=numeric, marks=marks), request)
        is_case = [row not in totals for row in range(len(cells.lines))]
        self.headings = [layout.name(j) for j in kept]
        self.columns = [list(map(str.strip, compress(column, is_case))) for column in cells.columns]
        self.lines = np.array(cells.lines, int)[is_case]
        self._remarks = remarks_on(layout, replace(cells, units={}), [cells.lines[row] for row in totals], [])
        self._skipped = len(totals) + cells.blank_rows + len(cells.commented_lines)
        self._request, self._delimiter, self._mark = request, table.delimiter, table.decimal_mark()
        self.has_decimal_commas = (request.decimal or self._mark) == ","

    def reading(self) -> Reading:
        return Reading(self.lines, self.lines, self.headings, self._sheet, self._skipped, self._remarks)

    def _converted(self, cells: list[str]) -> tuple[Array, list[str]]:
        return to_numbers(cells, self._request.decimal, self._delimiter, lambda: self._mark)

    def all_numbers(self, cells: list[str]) -> Array | None:
        """For a column that is only shown: None unless it holds plain numbers and gaps alone."""
        present = np.array([cell not in MISSING for cell in cells])
        with suppress(CellError):
            if present.any() and is_number(cells[int(present.argmax())]):
                values = np.full(len(cells), np.nan)
                values[present], manners = self._converted(list(compress(cells, present.tolist())))
                return values if set(manners) <= {"decimal commas"} and not np.isinf(values).any() else None
        return None

    def numbers(self, name: str, cells: list[str]) -> tuple[Array, dict[int, str]]:
        """With NaN for an empty or a bad cell, and what is wrong with each bad one."""
        values, faults = np.full(len(cells), np.nan), dict[int, str]()
        if self._request.dash == "zero":
            values[[cell in DASHES for cell in cells]] = 0.0
        rows = [row for row, cell in enumerate(cells) if cell not in MISSING]
        for attempt in range(_MOST_MISFITS + 1):
            try:
                if rows:
                    values[rows], manners = self._converted([cells[row] for row in rows])
                    self._remarks += [f"Column {name} was read with {' and '.join(manners)}."] * bool(manners)
                break
            except CellError as error:
                row = rows[error.index]
                if error.key != "column" or attempt == _MOST_MISFITS:
                    message = f"{shown(cells[row])} in column {name} {error}"
                    raise Fault(message, error.key.replace("column", "file"), line=int(self.lines[row])) from None
                faults[row] = f"{shown(cells[row])} {error}"
                for row in () if attempt else rows:
                    if not is_number(cells[row]):
                        faults[row] = f"{shown(cells[row])} is not a number. Correct it."
                rows = [row for row in rows if row not in faults]
        return values, faults
