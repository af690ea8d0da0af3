"""The cells of the wanted columns, from every row of data."""

import re
from collections import deque
from dataclasses import dataclass
from itertools import dropwhile

from raresim_cli.spec.data.sheet import Layout, Row, Table, is_comment, trimmed
from raresim_cli.spec.errors import Fault

_SUMMARY = re.compile(r"((grand|sub) ?)?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)


@dataclass
class Cells:
    """The chosen columns' cells, a list a column."""

    columns: list[list[str]]
    lines: list[int]
    blank_rows: int = 0
    summary_lines: tuple[int, ...] = ()


def read_cells(table: Table, layout: Layout) -> Cells:
    found = Cells([[] for _ in layout.chosen], [])
    pairs = list(zip(layout.chosen, found.columns, strict=True))
    last: deque[Row] = deque(maxlen=5)
    for row in dropwhile(lambda row: row[0] < layout.first_line, table.rows()):
        line, cells = row
        if len(cells) != layout.width or not cells[0] or cells[0][0] in "# ":
            if not "".join(cells).strip():
                found.blank_rows += 1
                continue
            if is_comment(cells) and (len(cells) != layout.width or 0 in table.numeric):
                continue
            cells = _fitted(table, line, cells, layout)
        for index, column in pairs:
            column.append(cells[index].strip())
        found.lines.append(line)
        last.append(row)
    _drop_summaries(table, found, last)
    return found


def _fitted(table: Table, line: int, cells: list[str], layout: Layout) -> list[str]:
    count = len(trimmed(cells))
    slipped = count > layout.width or (table.delimiter == " " and count < layout.width)
    if slipped and table.delimiter is not None:
        remedy = "Fill empty cells with NA" if count < layout.width else "Quote cells that hold the delimiter"
        raise Fault(
            f"This row has {count} cells, but the {'header has' if layout.header else 'others have'} "
            f"{layout.width}. {remedy}, or correct the row.",
            line=line,
        )
    return cells + [""] * (layout.width - len(cells))


def _drop_summaries(table: Table, found: Cells, last: deque[Row]) -> None:
    """A closing row of totals is no observation, unless its label also marks rows of the data."""
    while last and len(found.lines) > 1:
        line, cells = last.pop()
        labels = {cell.strip() for cell in cells if _SUMMARY.fullmatch(cell.strip())}
        others = (row for at, row in table.sample[1:] if at < line)
        if not labels or any(labels.intersection(row) for row in others):
            return
        found.summary_lines += (found.lines.pop(),)
        for column in found.columns:
            column.pop()
