"""A table of cases as arrays, from a file, a list of mappings, a mapping of columns or a DataFrame."""

import math
import re
from array import array
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from raresim_cli.model.numerics.arrays import Array, all_finite
from raresim_cli.spec import limits
from raresim_cli.spec.arithmetic import Value, typed
from raresim_cli.spec.data.numerals import MISSING
from raresim_cli.spec.document import Document
from raresim_cli.spec.errors import Fault, shown
from raresim_cli.spec.fields import Column, Scope
from raresim_cli.spec.formula import names_in
from raresim_cli.spec.scalars import canonical
from raresim_cli.spec.yaml_reader import TEXT_KEYS, line_of

Numbers = Callable[[list[Any]], tuple[Array, dict[int, str]]]
"""From a column's cells to its numbers, with NaN for an empty or a bad one, and what is wrong with each bad one."""
_WORDS = {*TEXT_KEYS, "type", "command", "statistic", "side", "monitoring", "quantities", "quantity", "known", "cases"}
"""Keys under which no word is the name of a number."""
_NAMING = {"let", "for", "given"}
_LOCATED_ROWS = 2_000
"""Tuning: in a longer list, a bad case is named by its position alone, since each search for a line reads the spec."""
_AS_WRITTEN = re.compile(r"\n[-+]?(0\d|\d{16}|\d+[eE]\d)")
"""A code such as 007 or 2310009E13, or a whole number too long for a double."""

_AMBIGUOUS = re.compile(r"\[(?!.*\d\s+[-+\d])[^.;]*\d,\d[^.;]*\]")
"""A list with a comma between digits, and no point, semicolon or bare blank to show whether that parts two entries."""


class Lists(NamedTuple):
    """Row i holds entries[starts[i] : starts[i + 1]]."""

    entries: Array
    starts: Array

    def lengths(self, rows: Array) -> Array:
        return self.starts[rows + 1] - self.starts[rows]

    def stacked(self, rows: Array) -> Array:
        """For rows of one length."""
        return self.entries[self.starts[rows, None] + np.arange(self.lengths(rows[:1])[0])]


@dataclass
class CaseTable:
    count: int
    place: Callable[[int], str]
    """Where a row stands, for a message."""
    headings: list[str]
    shown: dict[str, Array] = field(default_factory=dict)
    """The result's columns."""
    numbers: dict[str, Array] = field(default_factory=dict)
    lists: dict[str, Lists] = field(default_factory=dict)
    """These and `numbers` are the columns that the spec uses."""
    faults: dict[int, str] = field(default_factory=dict)
    stored: Any = None
    """What a result keeps of a table that is in the spec itself. A matrix stays an array."""

    @property
    def names(self) -> set[str]:
        return {*self.numbers, *self.lists}

    def values_at(self, row: int) -> dict[str, Value]:
        lists = {name: each.entries[each.starts[row] : each.starts[row + 1]] for name, each in self.lists.items()}
        return {name: typed(float(each[row])) for name, each in self.numbers.items()} | lists

    def cells_at(self, row: int) -> dict[str, Any]:
        cells = {name: column.item(row) for name, column in self.shown.items()}
        return {name: cell if cell == cell else None for name, cell in cells.items()}

    def add(self, name: str, cells: list[Any], is_used: bool, numbers: Numbers, decimal_commas: bool = False) -> None:
        """A column that no formula uses may hold anything."""
        if is_used and not set(map(type, cells)) <= {int, float} and any(map(_is_list, cells)):
            self.lists[name], faults = _as_lists(cells, decimal_commas)
        elif is_used:
            values, faults = numbers(cells)
            self.numbers[name] = values
            self.shown[f"case.{name}"] = _as_shown(values, {row: cells[row] for row in faults})
            faults = dict.fromkeys(np.flatnonzero(np.isnan(values)).tolist(), "the cell is empty. Fill it.") | faults
        else:
            faults = {}
            if 2 * sum(map(_is_list, first := cells[: limits.HEADER_ROWS])) <= len(first):
                self.shown[f"case.{name}"] = np.fromiter(cells, object, len(cells))
        self.faults = {row: f"column {name}: {fault}" for row, fault in faults.items()} | self.faults


def is_file(node: Any) -> bool:
    return isinstance(node, Mapping) and isinstance(node.get("file"), str)


def texts_in(node: Any, has_own_keys: bool = False) -> Iterator[str]:
    """Every text of a spec that may be a formula. Under `let`, `for` and `given`, the keys are the user's own names."""
    if isinstance(node, str):
        yield node
    elif isinstance(node, dict):
        for key, value in node.items():
            *parents, last = str(key).split(".")
            if has_own_keys or last not in _WORDS or _NAMING.intersection(parents[-1:]):
                yield from texts_in(value, last in _NAMING and not has_own_keys)
    elif isinstance(node, list):
        yield from chain.from_iterable(texts_in(item) for item in node if isinstance(item, str | list | dict))


def names_used(node: Any) -> set[str]:
    """Every word of a spec that may stand for a number."""
    return set().union(*map(names_in, texts_in(node)))


def read_table(node: Any, used: Collection[str], scope: Scope, document: Document) -> CaseTable:
    """`used` holds the words of the spec."""
    table = _from_file(node, used, scope) if is_file(node) else _from_spec(node, used, scope, document)
    if not table.names:
        scope.data.note("No formula uses a column of the table, so its cases are all alike.")
    return table


def _check_size(count: int) -> None:
    if not count:
        raise Fault("The table has no rows. Give at least one case.")
    if count > limits.CASES:
        raise Fault(f"The table has {count:,} rows, past the limit of {limits.CASES:,} cases. Split it.")


def _distinct(headings: Sequence[Any]) -> list[str]:
    names = [canonical(str(heading)) for heading in headings]
    if len(names) > limits.KEYS:
        raise Fault(f"The table has more than the limit of {limits.KEYS:,} columns. Put a case's numbers in a list.")
    if twice := [name for index, name in enumerate(names) if name in names[:index]]:
        raise Fault(f"Two columns are both called {shown(twice[0])}. Names ignore case. Rename one.")
    return names


def _from_file(node: Any, used: Collection[str], scope: Scope) -> CaseTable:
    from raresim_cli.spec.data.case_file import CaseFile

    if "column" in node:
        raise Fault("Every column of the table is read, under its heading. Remove this key.", "column")
    request = Column.read(node, scope).request()
    with scope.data.placed(request.file):
        file = CaseFile(scope.data.source(request.file), request, used)
        scope.data.forget(request.file)
        _check_size(len(lines := file.lines))
        table = CaseTable(len(lines), lambda row: scope.data.place(request.file, lines[row]), _distinct(file.headings))
        for name in table.headings:
            cells = file.columns.pop(0)
            if name in used or not _may_be_numbers(cells) or (values := file.all_numbers(cells)) is None:
                table.add(name, cells, name in used, partial(file.numbers, name), file.has_decimal_commas)
            else:
                table.shown[f"case.{name}"] = _as_shown(values, {})
    scope.data.record(request.file, file.reading())
    return table


def _may_be_numbers(cells: list[str]) -> bool:
    return not _is_list(cells[0]) and not _AS_WRITTEN.search("\n".join(["", *cells]))


def _from_spec(node: Any, used: Collection[str], scope: Scope, document: Document) -> CaseTable:
    is_listed = isinstance(node, list | tuple)
    headings, given = _columns_of_list(node) if is_listed else _columns_of(node)
    lengths = {len(column) for column in given}
    if len(lengths) > 1:
        sizes = ", ".join(f"{heading} has {len(column):,}" for heading, column in zip(headings, given, strict=True))
        raise Fault(f"Each column needs an entry for every case, but {sizes}.")
    _check_size(count := max(lengths, default=0))
    names = _distinct(headings)
    columns = {
        name: column.copy() if name in used and _is_matrix(column) else _plain_column(column)
        for name, column in zip(names, given, strict=True)
    }

    def place(row: int) -> str:
        is_located = is_listed and document.text and count <= _LOCATED_ROWS and not document.flag_for(("cases",))
        line = line_of(document.text, (*document.root, "cases", row)) if is_located else None
        return f"{document.path or 'spec'}, line {line}" if line else f"cases, line {row + 1} of the table"

    table = CaseTable(count, place, list(columns), stored=columns)
    if is_listed:
        table.stored = [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]
    for name, cells in columns.items():
        if isinstance(cells, np.ndarray):
            table.lists[name] = Lists(np.asarray(cells, float).ravel(), np.arange(count + 1) * cells.shape[1])
        else:
            table.add(name, cells, name in used, partial(_as_numbers, scope))
    return table


def _is_matrix(column: Any) -> bool:
    """Whether it is a column of lists of finite numbers that needs no reading."""
    is_numeric = type(column) is np.ndarray and column.dtype.kind in "fiu"
    return is_numeric and column.ndim == 2 and column.size > 0 and all_finite(column)


def _columns_of_list(rows: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    for index, row in enumerate(rows):
        if not isinstance(row, dict | Mapping):
            raise Fault(f"Expected a case such as {{rate: 2, size: 10}}, but found {shown(row)}.", index)
    headings = list(dict.fromkeys(chain.from_iterable(rows)))
    return headings, [[row.get(heading) for row in rows] for heading in headings]


def _columns_of(node: Any) -> tuple[list[Any], list[Any]]:
    """Of a mapping, a data frame or a structured array."""
    if any(getattr(getattr(node, "index", None), "names", ())):  # pandas' labelled rows
        node = node.reset_index()
    choices = getattr(node, "column_names", None), getattr(getattr(node, "dtype", None), "names", None)
    headings = node if isinstance(node, Mapping) else choices[0] or choices[1] or getattr(node, "columns", None)
    if headings is None:
        remedy = "Give {file: cases.csv}, a list of mappings with one for each case, or a mapping of columns."
        raise Fault(f"Expected a table, but found {shown(node)}. {remedy}")
    _distinct(headings := list(headings))
    for heading in headings:
        if isinstance(node[heading], str | Mapping) or not hasattr(node[heading], "__len__"):
            remedy = "Give a list with an entry a case, or name a file as {file: cases.csv}."
            raise Fault(f"Expected a column, but found {shown(node[heading])}. {remedy}", str(heading))
    return headings, [node[heading] for heading in headings]


def _plain_column(column: Any) -> list[Any]:
    """As strict JSON can hold it."""
    if hasattr(column, "__array__"):
        column = np.asarray(column)
        if column.dtype.kind in "iubU" or (column.dtype.kind == "f" and np.isfinite(column).all()):
            return column.tolist()
        column = column.astype(str) if column.dtype.kind in "mM" else column
    return list(map(_plain, column))


def _plain(cell: Any) -> Any:
    if hasattr(cell, "tolist"):
        cell = cell.tolist()
    if isinstance(cell, float):
        return cell if math.isfinite(cell) else None if math.isnan(cell) else str(cell)
    if not isinstance(cell, list | tuple | range):
        return cell if cell is None or isinstance(cell, str | int) else str(cell)
    if set(map(type, cell)) == {float} and math.isfinite(sum(cell)):
        return list(cell)
    return [str(item) if isinstance(item, list | tuple) else _plain(item) for item in cell]


def _as_numbers(scope: Scope, cells: list[Any]) -> tuple[Array, dict[int, str]]:
    if set(map(type, cells)) <= {int, float}:
        with suppress(OverflowError):
            return np.array(cells, float), {}
    values, faults = np.full(len(cells), np.nan), {}
    for row, cell in enumerate(cells):
        try:
            if cell is not None and not (isinstance(cell, str) and cell.strip() in MISSING):
                values[row] = scope.number(cell)
        except (Fault, OverflowError):
            faults[row] = f"{shown(cell)} is not a number. Correct it."
    return values, faults


def _as_shown(values: Array, bad: Mapping[int, Any]) -> Array:
    """Whole numbers as such, and a bad cell as it was written."""
    is_whole = (values == np.rint(values)) & (np.abs(values) < 2**53)
    if is_whole.all():
        return values.astype(np.int64)
    are_counts, is_infinite = (is_whole | np.isnan(values)).all(), np.isinf(values)
    if not (bad or are_counts or is_infinite.any()):
        return values
    cells = np.where(np.isnan(values), None, values)  # type: ignore[call-overload]
    if are_counts:
        cells[is_whole] = values[is_whole].astype(np.int64).tolist()
    for row, cell in ({row: str(values[row]) for row in np.flatnonzero(is_infinite)} | dict(bad)).items():
        cells[row] = cell
    return cells


def _is_list(cell: Any) -> bool:
    return cell[:1] == "[" if isinstance(cell, str) else isinstance(cell, list)


def _as_lists(cells: list[Any], decimal_commas: bool) -> tuple[Lists, dict[int, str]]:
    entries, starts, faults = array("d"), array("q", [0]), {}
    for cell in cells:
        with suppress(ValueError, TypeError, OverflowError):  # it then adds nothing
            entries.fromlist([] if decimal_commas and _AMBIGUOUS.fullmatch(cell) else _entries(cell))
        starts.append(len(entries))
    lists = Lists(np.frombuffer(entries), np.frombuffer(starts, np.int64))
    not_finite = np.searchsorted(lists.starts, np.flatnonzero(~np.isfinite(lists.entries)), "right") - 1
    for row in np.union1d(not_finite, np.flatnonzero(np.diff(lists.starts) == 0)).tolist():
        found = shown(str(cells[row])) if cells[row] not in (None, "") else "an empty cell"
        faults[row] = f"Expected a list of finite numbers, such as [2, 0.5], but found {found}."
        if decimal_commas and _AMBIGUOUS.fullmatch(cells[row]):
            faults[row] = f"With decimal commas, {found} can be read in two ways. Write [2,5; 1] or [2.5, 1]."
    return lists, faults


def _entries(cell: Any) -> list[float]:
    """A number is a list of one. Beside commas, blanks or semicolons may part the entries, as programs write them."""
    if isinstance(cell, list):
        return list(map(float, cell))
    if not isinstance(cell, str) or cell[:1] != "[" or cell[-1] != "]":
        return [float(cell)]
    if ";" in cell:
        return list(map(float, cell[1:-1].replace(",", ".").split(";")))
    try:
        return list(map(float, cell[1:-1].split(",")))
    except ValueError:
        return [float(re.sub(r"(?<=\d),(?=\d)", ".", entry)) for entry in cell[1:-1].split()]
