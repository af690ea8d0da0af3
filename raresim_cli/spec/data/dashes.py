"""What a lone dash in a column of numbers stands for: an accountant's zero, or a missing value."""

import re

from raresim_cli.spec.data.numerals import DASHES, MISSING, CellError
from raresim_cli.spec.data.units import is_currency, parse_amount

_CELLS_EXAMINED = 1000
"""Tuning: a column's format shows in its first cells, and each is parsed in Python."""
_GROUPED = re.compile(r"\d[ ,'\u00a0\u202f]\d{3}[.,]\d|\d\.\d{3},\d|[1-9]\d*,\d{3}(?!\d)")


def dash_is_zero(cells: list[str]) -> bool:
    """`cells` keep their blanks, and one is a dash. Raises CellError where both readings are likely.

    The accounting format writes 0 as a dash, pads it to the decimal mark, and pads each number by one blank.
    """
    index = next(index for index, cell in enumerate(cells) if cell.strip() in DASHES)
    numbers = [cell for cell in cells[:_CELLS_EXAMINED] if cell.strip() not in MISSING]
    if not numbers or any(not re.search("[1-9]", cell) and "0" in cell for cell in numbers):
        return False  # zero has another spelling
    padding = _padding(cells[index]) if max(map(_padding, numbers)) <= 1 else 0
    is_money = any(map(_is_money, numbers))
    if padding > 1 or (padding and is_money):
        return True
    if padding or is_money:
        remedy = "Beside `file`, add dash: zero or dash: missing."
        raise CellError(index, f"is ambiguous: it may be an accountant's zero, or a missing value. {remedy}", "dash")
    return False


def _padding(cell: str) -> int:
    return len(cell) - len(cell.rstrip())


def _is_money(cell: str) -> bool:
    """By a currency, brackets for a minus, or a mark between thousands."""
    amount = parse_amount(cell.strip())
    return amount is not None and bool(is_currency(amount.unit) or "(" in cell or _GROUPED.search(cell))
