"""What a workbook's formulas tell of their cells: which total other rows, and which were never calculated."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from raresim_cli.spec.data.sheet import Row

_AGGREGATE = re.compile(
    r"\b(SUM|SUBTOTAL|AGGREGATE|AVERAGE|COUNT|MEDIAN|MIN|MAX|STDEV|VAR|PERCENTILE|QUARTILE)[A-Z.]*\(", re.IGNORECASE
)
_ELSEWHERE = re.compile(r"""!\$?[A-Z]*\$?\d*(:\$?[A-Z]*\$?\d*)?|"[^"]*"|'[^']*'""")
"""References to other sheets, and text."""
_CELL = r"\$?([A-Z]{1,3})\$?(\d+)"
_REFERENCE = re.compile(rf"(?<![\w.]){_CELL}(?::{_CELL})?(?![\w(])")
_ADDITION = re.compile(rf"=\+?{_CELL}(\+{_CELL})+")
_TABLE_COLUMN = re.compile(r"=SUBTOTAL\(\d+,\s*\w*\[[^@#\]]+\]\)", re.IGNORECASE)
"""As in the total row of a named table."""
_SEED_CELLS = 2
"""Derived: a column of running totals has a heading and a first value that are not such formulas."""


class Formula(NamedTuple):
    line: int
    column: int
    text: str
    stored: str
    """Its value in the file; empty if there is none."""


def uncalculated(formulas: list[Formula], was_calculated: bool) -> list[Formula]:
    """Those with no value, and those with the 0 that a library writes in place of each value that it does not know."""
    known = {formula.column for formula in formulas if formula.stored not in ("", "0", "0.0")}
    return [formula for formula in formulas if not formula.stored or not (was_calculated or formula.column in known)]


def aggregate_lines(formulas: list[Formula], rows: list[Row]) -> dict[int, list[int]]:
    """By column, the lines whose formula totals other rows. Where a whole column does so, those are its data."""
    found: dict[int, list[int]] = {}
    for formula in filter(_totals_other_rows, formulas):
        found.setdefault(formula.column, []).append(formula.line)
    filled = {j: sum(j < len(cells) and bool(cells[j]) for _, cells in rows) for j in found}
    return {j: lines for j, lines in found.items() if filled[j] - len(lines) > _SEED_CELLS}


def _totals_other_rows(formula: Formula) -> bool:
    """By a function or an addition of several cells of its own column, and of nothing in its own row."""
    text = _ELSEWHERE.sub("", formula.text).replace(" ", "")
    if _TABLE_COLUMN.fullmatch(formula.text):
        return True
    if not _AGGREGATE.search(text) and not _ADDITION.fullmatch(text):
        return False
    ranges = list(_ranges(text))
    own = sum(len(lines) for columns, lines in ranges if formula.column in columns)
    counts_rows = "COUNT" in text.upper() and any(len(lines) > 1 for _, lines in ranges)
    uses_own_row = any(formula.line in lines for _, lines in ranges) and not re.search(r"IFS?\(", text)
    return (own > 1 or (counts_rows and "IF" not in text) or (own == 1 and ":" in text)) and not uses_own_row


def _ranges(text: str) -> Iterator[tuple[range, range]]:
    """The columns and the lines of each reference."""
    for left, top, right, bottom in _REFERENCE.findall(text):
        yield range(_index(left), _index(right or left) + 1), range(int(top), int(bottom or top) + 1)


def _index(letters: str) -> int:
    from openpyxl.utils import column_index_from_string

    return column_index_from_string(letters) - 1
