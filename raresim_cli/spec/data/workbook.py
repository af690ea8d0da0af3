"""The sheets of an xlsx workbook."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from raresim_cli.spec import limits
from raresim_cli.spec.data.sheet import Row, Table, fold
from raresim_cli.spec.errors import Fault, shown, suggestion

UNCALCULATED = "a formula with no stored value"


@contextmanager
def _reading() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no numbers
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
        self.table = cache(lambda title: _table(content, self._sheets[title]))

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


def _cells(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some writers declare a wrong size, which would cut the data short
    count = 0
    for row in sheet.iter_rows(values_only=True):
        count += len(row) + 1
        if count > limits.WORKBOOK_CELLS:
            raise Fault(f"The sheet has more than the limit of {limits.WORKBOOK_CELLS:,} cells. Save it as CSV.")
        yield row


def _table(content: bytes, sheet: Any) -> Table:
    with _reading():
        rows: list[Row] = [
            (number, ["" if cell is None else _text(cell) for cell in cells])
            for number, cells in enumerate(_cells(sheet), 1)
        ]
        if any("" in cells for _, cells in rows):
            _mark_uncalculated(rows, _open(content, values=False)[sheet.title])
    return Table(lambda: iter(rows), None)


def _text(cell: Any) -> str:
    """Stored numbers get a spelling that no decimal mark makes ambiguous."""
    return f"{cell!r}0" if isinstance(cell, float) and repr(cell)[-4:-3] == "." else str(cell)


def _mark_uncalculated(rows: list[Row], formulas: Any) -> None:
    """A formula that was never calculated looks like an empty cell, and must not be skipped as one."""
    formulas.reset_dimensions()
    for (_, cells), stored in zip(rows, formulas.iter_rows(), strict=False):
        for index, cell in enumerate(stored[: len(cells)]):
            if cell.data_type == "f" and not cells[index] and '""' not in str(cell.value):
                cells[index] = UNCALCULATED
