"""The sheets of an xlsx workbook."""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from raresim_cli.model.numerics.muting import muted
from raresim_cli.spec import limits
from raresim_cli.spec.data.cell_formulas import Formula, aggregate_lines, uncalculated
from raresim_cli.spec.data.numerals import UNCALCULATED
from raresim_cli.spec.data.sheet import Row, Table, chunked, fold
from raresim_cli.spec.errors import Fault, shown, suggestion

_FORMULA_TAG = re.compile(rb"[<:]f[ >/]")
_CALCULATION = re.compile(rb"<(?:\w+:)?calcPr\b[^>]*>")
_ON_LOAD = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")


@contextmanager
def _reading() -> Iterator[None]:
    try:
        with muted():  # warnings about styles and extensions, which hold no numbers
            yield
    except Fault:
        raise
    except Exception as error:  # a damaged workbook fails in any of zipfile, the XML parser and openpyxl
        raise Fault("The file is damaged, or is not an xlsx workbook. Save it again as xlsx or CSV.") from error


def _open(content: bytes, values: bool) -> Any:
    import openpyxl

    return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values, keep_links=False)


class Workbook:
    def __init__(self, content: bytes) -> None:
        with _reading(), zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > limits.DATA_BYTES:
                raise Fault(f"The workbook unpacks past the limit of {limits.DATA_BYTES // 2**20} MiB. Save it as CSV.")
            self._sheets = {sheet.title: sheet for sheet in _open(content, values=True).worksheets}
            parts = [name for name in archive.namelist() if name.endswith(".xml")]
            has_formulas = any(_FORMULA_TAG.search(archive.read(name)) for name in parts if "sheet" in name.lower())
            settings = _CALCULATION.search(b"".join(archive.read(name) for name in parts if "workbook" in name))
        self._content = content if has_formulas else None
        self._was_calculated = settings is not None and not _ON_LOAD.search(settings[0])
        """A library that writes formulas and cannot evaluate them asks for that to be done on loading."""
        self.table = cache(self._table)

    def _table(self, title: str) -> Table:
        sheet, formulas = self._sheets[title], list[Formula]()
        with _reading():
            rows: list[Row] = [
                (line, ["" if cell is None else _text(cell) for cell in cells])
                for line, cells in enumerate(_cells(sheet, values_only=True), 1)
            ]
            if self._content is not None:
                formulas = _formulas(_open(self._content, values=False)[title], rows)
            if not all(formula.stored for formula in formulas):
                empty_texts = _empty_texts(sheet)
                formulas = [formula for formula in formulas if (formula.line, formula.column) not in empty_texts]
        for formula in uncalculated(formulas, self._was_calculated):
            rows[formula.line - 1][1][formula.column] = UNCALCULATED
        return Table(lambda: chunked(iter(rows)), None, aggregates=aggregate_lines(formulas, rows))

    def choose_sheet(self, name: str | None, wanted: list[str] | None) -> str:
        """The sheet of that name or position, or else the only visible one that has the columns."""
        if name is not None:
            return self._named(name)
        visible = [title for title, sheet in self._sheets.items() if sheet.sheet_state == "visible"]
        filled = visible if len(visible) == 1 else [title for title in visible if self.table(title).numeric]
        fitting = filled if len(filled) == 1 or not wanted else [title for title in filled if self._has(title, wanted)]
        if len(fitting) != 1:
            raise Fault(
                f"No single sheet holds the data. Add `sheet`, with one of: {', '.join(self._sheets)}.", "sheet"
            )
        return fitting[0]

    def _named(self, name: str) -> str:
        matches = [title for title in self._sheets if title == name]
        matches += [title for title in self._sheets if fold(title) == fold(name)]
        matches += [title for position, title in enumerate(self._sheets, 1) if str(position) == name]
        if not matches:
            raise Fault(f"There is no sheet {shown(name)}. {suggestion(name, self._sheets)}", "sheet")
        return matches[0]

    def _has(self, title: str, wanted: list[str]) -> bool:
        try:
            self.table(title).layout(wanted)
        except Fault:
            return False
        return True


def _cells(sheet: Any, values_only: bool = False) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some writers declare a wrong size, which would cut the data short
    count = 0
    for row in sheet.iter_rows(values_only=values_only):
        count += len(row) + 1
        if count > limits.WORKBOOK_CELLS:
            raise Fault(f"The sheet has more than the limit of {limits.WORKBOOK_CELLS:,} cells. Save it as CSV.")
        yield row


def _formulas(sheet: Any, rows: list[Row]) -> list[Formula]:
    return [
        Formula(line, j, str(getattr(cell.value, "text", cell.value)), stored[j])
        for (line, stored), cells in zip(rows, _cells(sheet), strict=True)
        for j, cell in enumerate(cells)
        if cell.data_type == "f"
    ]


def _empty_texts(sheet: Any) -> set[tuple[int, int]]:
    """The formulas that were calculated and gave "". Only their type tells them from those that never were."""
    lines = enumerate(_cells(sheet), 1)
    return {(line, j) for line, cells in lines for j, cell in enumerate(cells) if cell.data_type == "str"}


def _text(cell: Any) -> str:
    """Stored numbers get a spelling that no decimal mark makes ambiguous."""
    return f"{cell!r}0" if isinstance(cell, float) and repr(cell)[-4:-3] == "." else str(cell)
