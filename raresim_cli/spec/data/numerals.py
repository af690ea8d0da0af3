"""A column of text as numbers. Its unit and its decimal mark are found once, from all of its cells."""

import re
from collections.abc import Callable
from itertools import product

import numpy as np

from raresim_cli.model.numerics.arrays import Array
from raresim_cli.spec.data.units import Amount, is_currency, is_known, is_multiple, parse_amount

_MISSING_WORDS = ("na", "n/a", "nan", "null", "none", "#n/a", "<na>", "n.a.", "\\n")
DASHES = frozenset("-\u2013\u2014")
MISSING = frozenset(
    {"", "--", ".", "?", *DASHES}
    | {"".join(letters) for word in _MISSING_WORDS for letters in product(*zip(word, word.upper(), strict=True))}
)
UNCALCULATED = "a formula with no stored value"
"""The text that stands for such a cell of a workbook."""
_BLANKS = " \u00a0\u202f\u2009'\u2019"
_ASCII = {0x2212: "-", **{0xFEE0 + ord(c): c for c in "0123456789.,+-"}}  # a true minus; full-width forms
_FORM = str.maketrans("23456789", "11111111")
_OTHER_MARK = {".": ",", ",": "."}
_NOT_A_NUMBER = "is not a number. Correct it, or empty the cell to skip the row."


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


def _amount(cell: str) -> Amount | None:
    """The parts of a number with any unit, or of an accountant's zero: a currency and a dash."""
    if (amount := parse_amount(cell)) is None:
        return None
    digits = cell[amount.digits]
    is_zero = digits in DASHES and is_currency(amount.unit)
    return amount if is_zero or _FITS["."](digits) or _FITS[","](digits) else None


def is_number(cell: str) -> bool:
    """Bare, or with a unit that is known."""
    if _FITS["."](cell):
        return True
    amount = _amount(cell.translate(_ASCII).strip())
    return amount is not None and is_known(amount.unit)


def sole_mark(cells: list[str]) -> str | None:
    """The decimal mark that some of these cells need and none rules out."""
    needed = {mark for cell in cells for mark in ".," if _FITS[mark](cell) and not _FITS[_OTHER_MARK[mark]](cell)}
    return needed.pop() if len(needed) == 1 else None


def to_numbers(
    cells: list[str], decimal: str | None, delimiter: str | None, elsewhere: Callable[[], str | None]
) -> tuple[Array, list[str]]:
    """The values of cells, none of them missing, and how they were read if not plainly.

    `delimiter` is None for a workbook. `elsewhere` gives the decimal mark of the file's other columns.
    """
    text, unit, manners = "\n".join(cells), "", []
    plain, forms = _plain(cells, text), list[str]()
    if plain is None:
        cells, forms, unit = _bare(cells, text)
        text = "\n".join(cells)
        plain = _plain(cells, text)
    is_money = bool(unit) and is_currency(unit)
    mark = decimal or _decimal_mark(cells, text, plain is not None, is_money, delimiter, elsewhere)
    if plain is None or mark != ".":
        if not forms or not all(map(_FITS[mark], forms)):
            _check_fit(cells, mark)
        separators = _OTHER_MARK[mark] + _BLANKS
        manners += ["decimal commas"] * (mark == "," and "," in text)
        manners += ["thousands separators"] * any(separator in text for separator in separators)
        for separator in separators:
            text = text.replace(separator, "")
        plain = np.array(text.replace(",", ".").split("\n"), float)
    if unit == "%":
        plain, manners = plain / 100, [*manners, "percentages, divided by 100"]
    elif unit:
        manners.append(f"amounts in {unit}")
    for index in np.flatnonzero(plain == 0) if "e-" in text or "E-" in text else ():
        if re.match(r"[-+0.,]*[1-9]", cells[index]):
            raise CellError(int(index), "is below the range of a double. Rescale the column.")
    return plain, manners


def _plain(cells: list[str], text: str) -> Array | None:
    """The quick way, for numbers as programs write them."""
    if "_" in text or not text.isascii():
        return None
    try:
        return np.fromiter(map(float, cells), float, len(cells))
    except ValueError:
        return None


def _bare(cells: list[str], text: str) -> tuple[list[str], list[str], str]:
    """The cells as signed digits, the distinct forms of those, and their unit.

    A cell's form has a 1 for each digit but 0. A million cells have few forms, and each is parsed once.
    """
    if text.count("\n") >= len(cells):
        raise CellError(next(index for index, cell in enumerate(cells) if "\n" in cell), _NOT_A_NUMBER)
    if not text.isascii() and any(chr(code) in text for code in _ASCII):
        text = text.translate(_ASCII)
        cells = text.split("\n")
    forms = text.translate(_FORM).split("\n")
    amounts: dict[str, Amount] = {}
    for form in dict.fromkeys(forms):
        if (amount := _amount(form)) is None:
            advice = "cannot be read. Open the workbook in a spreadsheet, recalculate it and save it."
            index = forms.index(form)
            raise CellError(index, advice if cells[index] == UNCALCULATED else _NOT_A_NUMBER)
        amounts[form] = amount
    unit = _shared_unit(amounts, forms)
    bare_forms = [_signed(form, amount) for form, amount in amounts.items()]
    if bare_forms != list(amounts):
        cells = list(map(_signed, cells, map(amounts.__getitem__, forms)))
    return cells, bare_forms, unit


def _signed(cell: str, amount: Amount) -> str:
    digits = cell[amount.digits]
    return "0" if digits in DASHES else "-" + digits if amount.negative else digits


def _shared_unit(amounts: dict[str, Amount], forms: list[str]) -> str:
    """One currency may be marked on some cells only. Any other unit must be on all but the zeros."""
    first, unit = next(((form, amount.unit) for form, amount in amounts.items() if amount.unit), ("", ""))
    if is_multiple(unit):
        raise CellError(forms.index(first), f"is a multiple, '{unit}'. Write the column's numbers in full.")
    for form, amount in amounts.items():
        may_be_bare = is_currency(unit) or "1" not in form
        if amount.unit != unit and (amount.unit or not may_be_bare):
            if not is_known(unit):
                raise CellError(forms.index(first), _NOT_A_NUMBER)
            raise CellError(forms.index(form), f"is not in the unit of the column's other cells, {unit}. Use one unit.")
    return unit


def _check_fit(cells: list[str], mark: str) -> None:
    if all(map(_FITS[mark], cells)):
        return
    index = next(index for index, cell in enumerate(cells) if not _FITS[mark](cell))
    if is_number(cells[index]):
        raise CellError(index, f"does not fit the column's decimal mark, '{mark}'. Write all its numbers one way.")
    raise CellError(index, _NOT_A_NUMBER)


def _decimal_mark(
    cells: list[str], text: str, plain: bool, is_money: bool, delimiter: str | None, elsewhere: Callable[[], str | None]
) -> str:
    if ("." not in text and "," not in text) or (plain and not is_money and delimiter in (",", None)):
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
    # Thousands are likely beside a cell such as 987, and in money, which seldom has three decimals.
    hundreds = is_money or any(len(cell.lstrip("+-")) == 3 and cell.lstrip("+-").isdigit() for cell in cells)
    if mark == "." and delimiter != ";" and not hundreds:
        return "."
    if mark == "," and delimiter == "," and hundreds:
        return "."
    if mark == "," and delimiter == ";" and not hundreds:
        return ","
    remedy = "Beside `file`, add decimal: point or decimal: comma."
    raise CellError(marked, f"is ambiguous: the '{mark}' may mark decimals or thousands. {remedy}", "decimal")
