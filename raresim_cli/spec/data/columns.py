"""From a file's text, workbook or Parquet table to the numbers in the wanted columns."""

from collections.abc import Iterable
from itertools import compress

import numpy as np

from raresim_cli.model.numerics.arrays import Array
from raresim_cli.spec.data.cells import Cells, read_cells
from raresim_cli.spec.data.dashes import dash_is_zero
from raresim_cli.spec.data.delimited import text_table
from raresim_cli.spec.data.numerals import DASHES, MISSING, UNCALCULATED, CellError, is_number, to_numbers
from raresim_cli.spec.data.parquet import Parquet
from raresim_cli.spec.data.request import Reading, Request
from raresim_cli.spec.data.sheet import Layout, Table
from raresim_cli.spec.data.totals import Verdict, judge_rows, labelled_totals
from raresim_cli.spec.data.workbook import Workbook
from raresim_cli.spec.errors import Fault, shown

Source = str | Workbook | Parquet
_LISTED = 6
"""Tuning: how many lines or units a remark names."""


def read_columns(source: Source, request: Request) -> Reading:
    table, sheet = table_in(source, request)
    layout = table.layout(list(request.columns) or None, request.weights)
    cells = read_cells(table, layout)
    names = [layout.name(index) for index in layout.chosen]
    totals = evident_totals(table, layout, cells, request)
    converted = [_numbers(table, cells, position, name, request, totals) for position, name in enumerate(names)]
    values = np.column_stack([column for column, _ in converted])
    accidents = []
    if request.totals in (None, "drop"):
        verdicts = judge_rows(values, cells, totals)
        if request.totals is None:
            _refuse_ambiguous([cells.lines[row] for row, verdict in verdicts.items() if verdict == Verdict.AMBIGUOUS])
        totals |= {row for row, verdict in verdicts.items() if verdict != Verdict.DATA}
        accidents = [cells.lines[row] for row in verdicts.keys() - totals]
    is_data = np.ones(len(values), bool)
    is_data[list(totals)] = False
    complete = is_data & ~np.isnan(values).any(axis=1)
    if not complete.any():
        raise Fault(f"No row has a number in column {', '.join(names)}. Check the column.", "column")
    kept = is_data if request.gaps else complete
    lines = np.fromiter(cells.lines, int, len(cells.lines))
    if request.weights is not None:
        _check_weights(values, lines, kept, names[-1])
    skipped = int((~kept).sum()) + cells.blank_rows + len(cells.commented_lines)
    manners = dict.fromkeys(" and ".join(manners) for _, manners in converted if manners)
    remarks = [f"Read with {manner}." for manner in manners]
    remarks += remarks_on(layout, cells, [cells.lines[row] for row in totals], accidents)
    return Reading(values[kept], lines[kept], names, sheet, skipped, remarks)


def table_in(source: Source, request: Request) -> tuple[Table, str | None]:
    wanted = list(request.columns)
    if isinstance(source, Workbook):
        sheet = source.choose_sheet(request.sheet, wanted or None)
        return source.table(sheet), sheet
    if request.sheet is not None:
        raise Fault("This is not a workbook, so it has no sheets. Remove `sheet`.", "sheet")
    if isinstance(source, Parquet):
        return source.table([*wanted, request.weights] if wanted and request.weights else wanted), None
    return text_table(source, request.delimiter, wanted), None


def evident_totals(table: Table, layout: Layout, cells: Cells, request: Request) -> set[int]:
    """The positions of the rows that the spec, their labels or their formulas show to be totals."""
    if request.totals == "keep":
        return set()
    if isinstance(request.totals, tuple):
        if absent := set(request.totals).difference(cells.lines):
            raise Fault("This is not a row of the data. Correct the list.", "totals", line=min(absent))
        lines, labelled = set(request.totals), set()
    else:
        lines, labelled = {line for j in layout.chosen for line in table.aggregates.get(j, ())}, labelled_totals(cells)
    return labelled.union(row for row, line in enumerate(cells.lines if lines else ()) if line in lines)


def _refuse_ambiguous(lines: list[int]) -> None:
    if lines:
        first, *others = sorted(lines)
        likewise = f", and so may {_lines(others).lower()}" if others else ""
        raise Fault(
            f"This row may hold a total of other rows, not an observation{likewise}. "
            "Beside `file`, add totals: drop to leave such rows out, or totals: keep to read every row.",
            "totals",
            line=first,
        )


def _check_weights(values: Array, lines: Array, kept: Array, name: str) -> None:
    weights = values[:, -1]
    unweighted = np.isnan(weights) & ~np.isnan(values[:, :-1]).any(axis=1)
    if unweighted.any():
        message = f"This row has a value but nothing in column {name}. Give it a weight; 0 leaves it out."
        raise Fault(message, "weights", line=int(lines[unweighted.argmax()]))
    if (negative := kept & (weights < 0)).any():
        message = f"{weights[negative][0]:g} in column {name} is negative. A count or a weight must be 0 or more."
        raise Fault(message, "weights", line=int(lines[negative.argmax()]))
    if not weights[kept].any():
        raise Fault(f"Every weight in column {name} is 0. Check the column.", "weights")


def _listed(entries: Iterable[object]) -> str:
    texts = list(map(str, entries))
    more = f" and {len(texts) - _LISTED:,} more" if len(texts) > _LISTED else ""
    return ", ".join(texts[:_LISTED]) + more


def _lines(lines: list[int]) -> str:
    return f"Line{'s' * (len(lines) > 1)} {_listed(sorted(lines))}"


def remarks_on(layout: Layout, cells: Cells, totals: list[int], accidents: list[int]) -> list[str]:
    remarks = []
    if not layout.header:
        remarks.append("It has no header.")
    elif layout.title_lines:
        remarks.append(f"The header is line {layout.first_line - 1}; what stands above it was taken for a title.")
    stray_hashes = cells.hash_lines if len(cells.hash_lines) + len(totals) < len(cells.lines) else []
    for lines, what in (
        (totals, "left out as totals; totals: keep would read every row"),
        (accidents, "read as data, though it looks like a total; `totals` can list lines to leave out"),
        (stray_hashes, "read as data, with the # as part of an id"),
        (cells.commented_lines, "left out as commented with #"),
    ):
        remarks += [f"{_lines(lines)}: {what}."] if lines else []
    for index, entries in cells.units.items():
        if len(units := sorted({entry.casefold(): entry for entry in sorted(entries - MISSING)}.values())) > 1:
            found = f"Column {layout.name(index)} holds {_listed(map(shown, units))}"
            remarks.append(f"{found}, but the numbers were read as they stand: check that they are in one unit.")
    return remarks


def _numbers(
    table: Table, cells: Cells, position: int, name: str, request: Request, totals: set[int]
) -> tuple[Array, list[str]]:
    """One column, with NaN where a cell is missing or a total, and the manners in which its numbers are written."""
    padded = cells.columns[position].copy()
    for row in totals:
        padded[row] = ""
    column = list(map(str.strip, padded))
    present = ~np.fromiter(map(MISSING.__contains__, column), bool, len(column))
    values, manners = np.full(len(column), np.nan), list[str]()
    rows = np.flatnonzero(present)
    try:
        if len(rows):
            given = column if present.all() else list(compress(column, present.tolist()))
            values[rows], manners = to_numbers(given, request.decimal, table.delimiter, table.decimal_mark)
        if not request.gaps and np.isinf(values).any():
            raise CellError(int(np.isinf(values[rows]).argmax()), "is not finite. Correct it, or empty the cell.")
        rows = np.arange(len(column))
        if dashes := [row for row in np.flatnonzero(np.isnan(values)).tolist() if column[row] in DASHES]:
            is_zero = dash_is_zero(padded) if request.dash is None else request.dash == "zero"
            values[dashes] = 0.0 if is_zero else np.nan
            manners.append(f"a dash for {'0' if is_zero else 'a missing value'}")
    except CellError as error:
        row = int(rows[error.index])
        may_be_heading = row == 0 and error.key == "column" and column[0] != UNCALCULATED and not is_number(column[0])
        hint = " If it is a heading, give it as `column`." * may_be_heading
        raise Fault(f"{shown(column[row])} in column {name} {error}{hint}", error.key, line=cells.lines[row]) from None
    return values, manners
