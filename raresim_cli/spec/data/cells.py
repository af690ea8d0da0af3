"""The cells of the wanted columns, from every row of data."""

import re
from dataclasses import dataclass, field
from itertools import compress

from raresim_cli.spec.data.marks import Mark, Marker
from raresim_cli.spec.data.numerals import MISSING, is_number
from raresim_cli.spec.data.sheet import Layout, Row, Table, is_hash_id, starts_with_hash, trimmed
from raresim_cli.spec.errors import Fault

_IRREGULAR_START = re.compile("\0[\0# ]")
"""Among first cells joined by NUL: one that may start a blank row or a comment."""


@dataclass
class Cells:
    columns: list[list[str]]
    """The chosen columns' cells with their blanks, a list a column."""
    lines: list[int] = field(default_factory=list)
    marks: dict[int, Mark] = field(default_factory=dict)
    """By position in `lines`, in order."""
    ids: list[str] = field(default_factory=list)
    """Empty where no column holds ids."""
    units: dict[int, set[str]] = field(default_factory=dict)
    """The entries of the other columns that name a currency or a unit."""
    blank_rows: int = 0
    commented_lines: list[int] = field(default_factory=list)
    """Comments that look like rows of data."""
    hash_lines: list[int] = field(default_factory=list)
    """Rows of data that start with `#`."""


def read_cells(table: Table, layout: Layout, kept: list[int] | None = None) -> Cells:
    """Those of the `kept` columns, which by default are the chosen ones."""
    kept = layout.chosen if kept is None else kept
    marker = Marker(table, layout)
    found = Cells([[] for _ in kept], units=marker.units)
    for lines, rows in table.chunks():
        columns = list(zip(*rows, strict=False))
        is_regular = lines[0] >= layout.first_line and set(map(len, rows)) == {layout.width}
        if not is_regular or _IRREGULAR_START.search("\0".join(["", *columns[0], ""])):
            is_data = [_admit(table, layout, row, found) for row in zip(lines, rows, strict=True)]
            lines, columns = list(compress(lines, is_data)), list(zip(*compress(rows, is_data), strict=False))
        if not lines:
            continue
        found.marks |= {len(found.lines) + row: mark for row, mark in marker.marks(columns).items()}
        found.lines += lines
        for index, column in zip(kept, found.columns, strict=True):
            column += columns[index]
        if marker.id_column is not None:
            found.ids += columns[marker.id_column]
    return found


def _admit(table: Table, layout: Layout, row: Row, found: Cells) -> bool:
    """Whether a row is data. If so it is padded to the table's width; if not it is counted."""
    line, cells = row
    if line < layout.first_line:
        return False
    if len(cells) == layout.width and cells[0][:1] not in "# ":
        return True
    if not "".join(cells).strip():
        found.blank_rows += 1
        return False
    if starts_with_hash(cells):
        looks_like_data = _looks_like_data(layout, cells)
        is_id = is_hash_id(cells) or cells[0][1:2].isalpha() or 0 not in table.numeric
        commented_out = 0 in layout.chosen or not is_id
        if commented_out or not looks_like_data:
            found.commented_lines += [line] * looks_like_data
            return False
        found.hash_lines.append(line)
    _check_width(table, layout, row)
    cells += [""] * (layout.width - len(cells))
    return True


def _looks_like_data(layout: Layout, cells: list[str]) -> bool:
    """Of a row that starts with `#`. One with an id is data whatever else it holds, so that its faults are reported."""
    if is_hash_id(cells) and 0 not in layout.chosen and len(cells) >= layout.width:
        return True
    if len(trimmed(cells)) > layout.width or max(layout.chosen) >= len(cells):
        return False
    chosen = [cell for index in layout.chosen if (cell := cells[index].lstrip("#").strip()) not in MISSING]
    is_whole = len(cells) >= layout.width or is_hash_id(cells)
    return is_whole and bool(chosen) and all(map(is_number, chosen))


def _check_width(table: Table, layout: Layout, row: Row) -> None:
    count = len(trimmed(row[1]))
    if count == layout.width < len(row[1]) and layout.width in table.open_widths:
        count = len(row[1])  # an unquoted delimiter has pushed the cells into the last column, which was empty
    slipped = count > layout.width or (table.delimiter == " " and count < layout.width)
    if slipped and table.delimiter is not None:
        remedy = "Fill empty cells with NA" if count < layout.width else "Quote cells that hold the delimiter"
        raise Fault(
            f"This row has {count} cells, but the {'header has' if layout.header else 'others have'} "
            f"{layout.width}. {remedy}, or correct the row.",
            line=row[0],
        )
