"""A column of text as numbers. Its decimal mark is settled once, from all of its cells."""

import re
from collections.abc import Callable
from itertools import product

import numpy as np

from raresim_cli.model.numerics.arrays import Array

_MISSING_WORDS = ("na", "n/a", "nan", "null", "none", "#n/a", "<na>", "n.a.", "\\n")
MISSING = frozenset(
    {"", "-", "--", ".", "?", "\u2013", "\u2014"}
    | {"".join(letters) for word in _MISSING_WORDS for letters in product(*zip(word, word.upper(), strict=True))}
)
_UNIT = re.compile(r"[$\u20ac\u00a3\u00a5\u20b9%]")
_BLANKS = " \u00a0\u202f\u2009'\u2019"
_ASCII = {0x2212: "-", **{0xFEE0 + ord(c): c for c in "0123456789.,+-"}}  # a true minus; full-width forms
_OTHER_MARK = {".": ",", ",": "."}


def _pattern(decimal: str) -> re.Pattern[str]:
    mark, group = re.escape(decimal), f"[{_OTHER_MARK[decimal]}{_BLANKS}]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}})"
    return re.compile(rf"[-+]?(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?|[-+]?(?i:inf|infinity)", re.ASCII)


_FITS = {mark: _pattern(mark).fullmatch for mark in ".,"}


class CellError(ValueError):
    """A cell that is no number, or an ambiguous one. `index` counts the cells given."""

    def __init__(self, index: int, message: str, key: str = "column") -> None:
        super().__init__(message)
        self.index, self.key = index, key


def _bare(cell: str) -> str:
    """Without its unit, and with an accountant's (5) or 5- as -5."""
    cell = _UNIT.sub("", cell if cell.isascii() else cell.translate(_ASCII)).strip()
    if cell[:1] == "(" and cell[-1] == ")":
        return "-" + cell[1:-1].strip()
    return "-" + cell[:-1] if cell[-1:] == "-" else cell


def is_number(cell: str) -> bool:
    cell = _bare(cell)
    return bool(_FITS["."](cell) or _FITS[","](cell))


def sole_mark(cells: list[str]) -> str | None:
    """The decimal mark that some of these cells need and none rules out."""
    needed = {mark for cell in cells for mark in ".," if _FITS[mark](cell) and not _FITS[_OTHER_MARK[mark]](cell)}
    return needed.pop() if len(needed) == 1 else None


def to_numbers(
    cells: list[str], decimal: str | None, delimiter: str | None, elsewhere: Callable[[], str | None]
) -> tuple[Array, str]:
    """The values of cells, none of them missing, and how they were read if not plainly.

    `delimiter` is None for a workbook. `elsewhere` gives the decimal mark of the file's other columns.
    """
    text, remarks = "\n".join(cells), []
    units = set() if text.isascii() and "$" not in text and "%" not in text else set(_UNIT.findall(text))
    if units or not text.isascii() or "(" in text or "-\n" in text + "\n":
        _check_units(cells, units)
        cells = [_bare(cell) for cell in cells]
        text = "\n".join(cells)
    plain = _plain(cells, text)
    mark = decimal or _decimal_mark(cells, text, plain, delimiter, elsewhere)
    if plain is None or mark != ".":
        _check_fit(cells, mark)
        separators = _OTHER_MARK[mark] + _BLANKS
        remarks += ["decimal commas"] * (mark == "," and "," in text)
        remarks += ["thousands separators"] * any(separator in text for separator in separators)
        for separator in separators:
            text = text.replace(separator, "")
        plain = np.array(text.replace(",", ".").split("\n"), float)
    if "%" in units:
        plain, remarks = plain / 100, [*remarks, "percentages, divided by 100"]
    for index in np.flatnonzero(plain == 0) if re.search(r"[eE]-\d{3}", text) else ():
        if re.match(r"[-+0.,]*[1-9]", cells[index]):
            raise CellError(int(index), "is below the range of a double. Rescale the column.")
    return plain, " and ".join(remarks)


def _plain(cells: list[str], text: str) -> Array | None:
    """The quick way, for numbers as programs write them."""
    if "_" in text or not text.isascii():
        return None
    try:
        return np.fromiter(map(float, cells), float, len(cells))
    except ValueError:
        return None


def _check_units(cells: list[str], units: set[str]) -> None:
    """One currency may be marked on some cells; a percent sign must be on all."""
    first = next((match[0] for cell in cells if (match := _UNIT.search(cell))), "")
    if len(units) > 1 or first == "%":
        for index, cell in enumerate(cells):
            if set(_UNIT.findall(cell)) - {first} or (first == "%" and "%" not in cell):
                raise CellError(index, f"is not in the unit of the column's other cells, {first}. Use one unit.")


def _check_fit(cells: list[str], mark: str) -> None:
    if all(map(_FITS[mark], cells)):
        return
    index = next(index for index, cell in enumerate(cells) if not _FITS[mark](cell))
    if is_number(cells[index]):
        raise CellError(index, f"does not fit the column's decimal mark, '{mark}'. Write all its numbers one way.")
    raise CellError(index, "is not a number. Correct it, or empty the cell to skip the row.")


def _decimal_mark(
    cells: list[str], text: str, plain: Array | None, delimiter: str | None, elsewhere: Callable[[], str | None]
) -> str:
    if ("." not in text and "," not in text) or (plain is not None and delimiter in (",", None)):
        return "."
    for cell in cells:
        if bool(_FITS["."](cell)) != bool(_FITS[","](cell)):
            return "." if _FITS["."](cell) else ","
    # Every mark now has three digits after it, as in 1,234: it may be decimal, or stand between thousands.
    _check_fit(cells, ".")
    marked = next((index for index, cell in enumerate(cells) if "." in cell or "," in cell))
    if known := elsewhere():
        return known
    mark = "." if "." in cells[marked] else ","
    hundreds = any(len(cell.lstrip("+-")) == 3 and cell.lstrip("+-").isdigit() for cell in cells)
    if mark == "." and delimiter != ";" and not hundreds:
        return "."
    if mark == "," and delimiter == "," and hundreds:
        return "."
    if mark == "," and delimiter == ";" and not hundreds:
        return ","
    remedy = "Beside `file`, add decimal: point or decimal: comma."
    raise CellError(marked, f"is ambiguous: the '{mark}' may mark decimals or thousands. {remedy}", "decimal")
