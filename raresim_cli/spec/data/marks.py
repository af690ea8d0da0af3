"""What sets a row apart from the ordinary rows: a label such as `Total`, or the lack of cells that others have."""

import re
import string
from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple

from raresim_cli.spec.data.numerals import MISSING, is_number
from raresim_cli.spec.data.sheet import Layout, Table
from raresim_cli.spec.data.units import CURRENCY_CODES

_PLAIN = """
total totals subtotal subtotals grandtotal sum count mean average avg median stdev stddev
summe gesamt gesamtsumme zwischensumme insgesamt gesamtergebnis mittelwert durchschnitt totaux somme moyenne totale
totales suma soma totaal subtotaal summa totalt razem celkem toplam \u0438\u0442\u043e\u0433\u043e
\u0432\u0441\u0435\u0433\u043e \u5408\u8a08 \u5408\u8ba1 \u5c0f\u8a08 \u5c0f\u8ba1 \u7dcf\u8a08 \u603b\u8ba1
\ud569\uacc4
"""
_LOOSE = """
counts n number rows records observations anzahl all overall ergebnis
min minimum max maximum std sd deviation variance
"""
_PLAIN_WORDS = frozenset(_PLAIN.split())
"""Words that, alone in a cell, seldom mean anything but a total."""
_WORDS = _PLAIN_WORDS | frozenset(_LOOSE.split())
_QUALIFIERS = frozenset({"grand", "sub", "sous", "general", "g\u00e9n\u00e9ral"})
_LONGEST_LABEL = 60
"""Tuning: characters. A longer cell is a remark that happens to hold the word."""
_FALLING_SHARE = 0.1
"""Tuning: ids may start again with each group, while amounts in no order fall at every other row."""
_FEWEST_CODES = 20
"""Tuning: fewer amounts too often have one length by chance."""
_ONLY_LETTERS = str.maketrans(dict.fromkeys(string.digits + string.punctuation + "\uff1a", " "))
_NOT_DIGITS = bytes(set(range(1, 256)) - set(string.digits.encode()))
_DIGIT = re.compile(r"[0-9]")
_UNIT_HEADING = re.compile(r"(?i)currency(.?code)?|ccy|curr?|units?|uom|w\u00e4hrung|devise")


class Label(NamedTuple):
    column: int
    word: str
    is_plain: bool
    """Whether the cell holds just `Total` or its like, perhaps with the name of one of the column's groups."""
    is_explicit: bool = False
    """Whether it says more, as `Subtotal`, `Grand total` and `North total` do: `Total` alone may be a kind of loss."""


class Mark(NamedTuple):
    label: Label | None
    lacks: tuple[int, ...]
    """The columns that most rows fill and this one does not, or fills with no digit where they have one."""
    has_id: bool


class Marker:
    """Learns a table's ordinary row from its first rows, and then marks those that differ."""

    def __init__(self, table: Table, layout: Layout) -> None:
        rows = [row[1] for row in table.sample if row[0] >= layout.first_line and not table.is_comment(row[1])]
        columns = [[cells[j] if j < len(cells) else "" for cells in rows] for j in range(layout.width)]
        filled = [[cell for cell in column if cell not in MISSING] for column in columns]
        others = [j for j in range(layout.width) if j not in layout.chosen]
        self._usual = [j for j in others if 2 * len(filled[j]) > len(rows)]
        self._with_digits = {j for j in self._usual if 2 * sum(map(has_digit, filled[j])) > len(rows)}
        self._groups = [{tuple(_words(cell)) for cell in column if len(cell) <= _LONGEST_LABEL} for column in filled]
        self._labelled = range(layout.width) if layout.width > 1 else range(0)
        self._mark = cache(Mark)  # many rows share one
        keys = sorted(self._with_digits.union(layout.chosen if len(layout.chosen) > 1 else ()))
        self.id_column = next((j for j in keys if _holds_ids(filled[j])), None)
        self.units: dict[int, set[str]] = {j: set() for j in others if _holds_units(layout.name(j), filled[j])}
        """The entries seen so far in each column that names a currency or a unit."""

    def marks(self, columns: Sequence[Sequence[str]]) -> dict[int, Mark]:
        """By position among these rows. Each column is first searched as a whole, since few hold a mark."""
        labels: dict[int, Label] = {}
        lacks: dict[int, tuple[int, ...]] = {}
        for j in self._labelled:
            if not _WORDS.isdisjoint(_words(" ".join(columns[j]))):
                found = {cell: label for cell in set(columns[j]) if (label := self._label(j, cell))}
                for row, cell in enumerate(columns[j] if found else ()):
                    if cell in found and not (row in labels and labels[row].is_plain):
                        labels[row] = found[cell]
        for j in self._usual:
            for row in self._lacking(j, columns[j]):
                lacks[row] = (*lacks.get(row, ()), j)
        for j, seen in self.units.items():
            seen.update(cell.strip() for cell in set(columns[j]))
        ids = None if self.id_column is None else columns[self.id_column]
        return {
            row: self._mark(labels.get(row), lacks.get(row, ()), ids is not None and is_id(ids[row]))
            for row in sorted(labels.keys() | lacks.keys())
        }

    def _lacking(self, j: int, column: Sequence[str]) -> list[int]:
        if j in self._with_digits:
            digits = "\0".join(["", *column, ""]).encode(errors="replace").translate(None, _NOT_DIGITS)
            return [row for row, cell in enumerate(column) if not has_digit(cell)] if b"\0\0" in digits else []
        empty = {cell for cell in set(column) if cell.strip() in MISSING}
        return [row for row, cell in enumerate(column) if cell in empty] if empty else []

    def _label(self, j: int, cell: str) -> Label | None:
        words = [word for word in _words(cell) if word not in _QUALIFIERS] if len(cell) <= _LONGEST_LABEL else []
        plain = next((word for word in words if word in _PLAIN_WORDS), None)
        if plain is None:
            is_count = words == ["n"] and ("y",) not in self._groups[j]  # beside Y it means no
            return next((Label(j, word, False) for word in words if word in _WORDS and (word != "n" or is_count)), None)
        rest = tuple(word for word in words if word != plain)
        is_plain = not rest or rest in self._groups[j]
        return Label(j, plain, is_plain, is_plain and "total" in plain and _words(cell) != ["total"])


def _words(text: str) -> list[str]:
    return text.lower().translate(_ONLY_LETTERS).split()


def has_digit(cell: str) -> bool:
    return bool(_DIGIT.search(cell))


def is_id(cell: str) -> bool:
    """A whole number, or a code or a date that is no label."""
    return cell.strip().isdecimal() or (
        has_digit(cell) and not is_number(cell) and _PLAIN_WORDS.isdisjoint(_words(cell))
    )


def _holds_ids(cells: list[str]) -> bool:
    """Mostly distinct codes or dates, or whole numbers that mostly rise or are distinct and of one length."""
    ids = list(filter(has_digit, cells))
    numbers = [int(cell) for cell in ids if cell.isdecimal() and len(cell) < _LONGEST_LABEL]
    if 2 * len(numbers) > len(ids):
        falls = sum(later <= earlier for earlier, later in pairwise(numbers))
        are_codes = len(set(numbers)) == len(numbers) > _FEWEST_CODES and len(set(map(len, ids))) == 1
        return are_codes or falls < _FALLING_SHARE * len(numbers)
    return 2 * len(set(ids)) > len(ids) > 2 * sum(map(is_number, ids))


def _holds_units(heading: str, cells: list[str]) -> bool:
    is_text = not any(map(has_digit, cells))
    return bool(cells) and is_text and bool(_UNIT_HEADING.fullmatch(heading) or CURRENCY_CODES.issuperset(cells))
