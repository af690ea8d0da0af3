"""From a file's text or workbook to the numbers in the wanted columns."""

from itertools import compress

import numpy as np

from raresim_cli.model.numerics.arrays import Array
from raresim_cli.spec.data.cells import Cells, read_cells
from raresim_cli.spec.data.delimited import text_table
from raresim_cli.spec.data.files import Reading, Request
from raresim_cli.spec.data.numerals import MISSING, CellError, is_number, to_numbers
from raresim_cli.spec.data.sheet import Layout, Table
from raresim_cli.spec.data.workbook import Workbook
from raresim_cli.spec.errors import Fault, shown


def read_columns(source: str | Workbook, request: Request) -> Reading:
    wanted, sheet = list(request.columns) or None, None
    if isinstance(source, Workbook):
        sheet = source.choose_sheet(request.sheet, wanted)
        table = source.table(sheet)
    elif request.sheet is None:
        table = text_table(source, request.delimiter)
    else:
        raise Fault("This is a text file, which has no sheets. Remove `sheet`.", "sheet")
    layout = table.layout(wanted)
    cells = read_cells(table, layout)
    names = [layout.name(index) for index in layout.chosen]
    converted = [_numbers(table, cells, position, name, request) for position, name in enumerate(names)]
    values = np.column_stack([column for column, _ in converted])
    complete = ~np.isnan(values).any(axis=1)
    if not complete.any():
        raise Fault(f"No row has a number in column {', '.join(names)}. Check the column.", "column")
    kept = complete | request.gaps
    skipped = int((~kept).sum()) + cells.blank_rows + len(cells.summary_lines)
    remarks = _remarks(layout, cells, {manner for _, manner in converted if manner})
    return Reading(values[kept], np.array(cells.lines)[kept], names, sheet, skipped, remarks)


def _remarks(layout: Layout, cells: Cells, manners: set[str]) -> list[str]:
    remarks = [f"Read with {manner}." for manner in sorted(manners)]
    if not layout.header:
        remarks.append("It has no header.")
    elif layout.title_lines:
        remarks.append(f"The header is line {layout.first_line - 1}; what stands above it was taken for a title.")
    return remarks + [f"Line {line} holds totals, and was left out." for line in cells.summary_lines]


def _numbers(table: Table, cells: Cells, position: int, name: str, request: Request) -> tuple[Array, str]:
    """One column, with NaN where a cell is missing, and the manner in which its numbers are written."""
    column = cells.columns[position]
    present = [cell not in MISSING for cell in column]
    values, manner = np.full(len(column), np.nan), ""
    rows = np.flatnonzero(present)
    try:
        if len(rows):
            given = list(compress(column, present))
            values[rows], manner = to_numbers(given, request.decimal, table.delimiter, table.decimal_mark)
        if not request.gaps and np.isinf(values).any():
            raise CellError(int(np.isinf(values[rows]).argmax()), "is not finite. Correct it, or empty the cell.")
    except CellError as error:
        row = int(rows[error.index])
        hint = " If it is a heading, give it as `column`." * (row == 0 and not is_number(column[row]))
        message = f"{shown(column[row])} in column {name} {error}{hint}"
        raise Fault(message, error.key, line=cells.lines[row]) from None
    return values, manner
