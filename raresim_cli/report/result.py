"""A run's result, and its form as JSON."""

import json
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, fields
from functools import partial
from pathlib import Path
from typing import Any, Generic, TypeVar, cast

from raresim_cli.report.rows import Cells, EfficiencyRow, Row
from raresim_cli.report.stored_rows import Block, Columns, Numerals, Table

FORMAT_VERSION = 1
Part = TypeVar("Part")


class ResultError(ValueError):
    """A stored result that cannot be read. The text is the whole message."""


class _Rows:
    """A list that may be given as a Table, and is then made when it is first read."""

    def __get__(self, result: "Result | None", owner: type | None = None) -> list[Row] | list[EfficiencyRow]:
        if result is None:
            raise AttributeError("rows")  # which tells the dataclass that there is no default
        if isinstance(rows := result.__dict__["rows"], Table):
            rows = result.__dict__["rows"] = list(rows)
        return cast(list[Row], rows)

    def __set__(self, result: "Result", rows: list[Row] | list[EfficiencyRow] | Table) -> None:
        result.__dict__["rows"] = rows


class _Deferred(Generic[Part]):
    """A part that may be given as a `partial`, which is called when the part is first read."""

    def __init__(self, *default: Part) -> None:
        self._default = default

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: "Result | None", owner: type | None = None) -> Part:
        if result is None and not self._default:
            raise AttributeError(self._name)
        if result is None:
            return self._default[0]
        if isinstance(part := result.__dict__[self._name], partial):
            part = result.__dict__[self._name] = part()
        return cast(Part, part)

    def __set__(self, result: "Result", part: "Part | partial[Part]") -> None:
        result.__dict__[self._name] = part


@dataclass(frozen=True, kw_only=True)
class Result:
    name: str
    command: str
    question: _Deferred[str] = _Deferred("")
    """In words. Empty in a result that an earlier version stored."""
    spec: _Deferred[dict[str, Any]] = _Deferred()
    """Resolved, seed included: running it again reproduces the rows."""
    versions: dict[str, str]
    data_files: list[dict[str, Any]] = field(default_factory=list)
    swept: list[str] = field(default_factory=list)
    """The columns, besides n and seed, that tell the cases apart."""
    solved: list[str] = field(default_factory=list)
    """With `solve`, the columns that follow from the solution and so tell no cases apart. n may be one."""
    notes: list[str] = field(default_factory=list)
    rows: _Rows = _Rows()

    @property
    def table(self) -> Table:
        """The same rows, for code that must cope with a million."""
        rows = self.__dict__["rows"]
        return rows if isinstance(rows, Table) else Table.of(rows)

    @property
    def cells(self) -> list[Cells]:
        """The same rows, typed for access by any column name."""
        return cast(list[Cells], self.rows)

    @property
    def case_columns(self) -> list[str]:
        """The columns, besides seed, that tell the cases apart."""
        return [column for column in ("n", *self.swept) if column not in self.solved]

    def title_of(self, quantity: str) -> str:
        """A solution's title names its unknown."""
        if quantity == "solution" and self.solved:
            return f"solution: {self.solved[0].removeprefix('let.')}"
        return quantity

    @property
    def interval_name(self) -> str:
        """Such as "95% interval", with no level unless the spec plainly gives one for all rows."""
        level = self.spec.get("confidence", 0.95)
        plain = isinstance(level, float) and "confidence" not in self.swept
        return f"{100 * level:.10g}% interval" if plain else "confidence interval"

    def count(self, status: str) -> int:
        return self.table.counts("status")[status]

    def _repr_html_(self) -> str:
        from raresim_cli.report.notebook import to_html

        return to_html(self)

    def to_json(self) -> str:
        """Strict JSON with a line a row, so that stored results differ line by line."""
        return "".join(self.json_parts())

    def json_parts(self, numerals: Numerals | None = None) -> Iterator[str]:
        """The same, a page at a time."""
        table = self.table
        keys = [json.dumps(name) for name in table.names]

        def joined(texts: list[str]) -> str:
            return "{" + ", ".join(f"{key}: {text}" for key, text in zip(keys, texts, strict=True)) + "}"

        def lines(block: Block) -> Iterable[str]:
            if isinstance(block, Columns):
                return block.lines(table.names, lambda cells, name: _encode(cells.get(name)), _texts, joined, numerals)
            return map(_encode, table.rows_in(block))

        head = {"format_version": FORMAT_VERSION} | {key: getattr(self, key) for key in vars(self) if key != "rows"}
        if not self.solved:
            del head["solved"]
        yield "\n".join(["{", *(f' "{key}": {_encode(value)},' for key, value in head.items()), ' "rows": ['])
        for number, page in enumerate(table.pages):
            yield "," * bool(number) + "\n  " + ",\n  ".join(page.each(lines))
        yield "\n ]\n}\n"


_encode = json.JSONEncoder(allow_nan=False).encode


def _texts(block: Columns, name: str) -> Iterable[str]:
    if block.cells[name].dtype.kind == "f":
        return ("null" if value is None else repr(value) for value in block.values(name))
    return map(_encode, block.values(name))


def strict(value: Any) -> Any:
    """As JSON can hold it: lists for arrays, text for an infinity and None for NaN."""
    if value is None or type(value) in (str, int) or (type(value) is float and math.isfinite(value)):
        return value
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if isinstance(value, dict):
        return {str(key): strict(item) for key, item in value.items()}
    return value


def stored_command(path: Path) -> str | None:
    """Which command wrote this file, from its first lines alone; None if it is no result."""
    try:
        with path.open("rb") as file:
            found = re.search(rb'"format_version".*?"command": "([a-z-]+)"', file.read(4096), re.DOTALL)
    except OSError:
        return None
    return found[1].decode() if found else None


def read_result(path: str | Path) -> Result:
    try:
        stored = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise ResultError(f"{path}: cannot be read ({error.strerror}).") from None
    except (ValueError, RecursionError) as error:
        raise ResultError(f"{path}: is not JSON ({error}). Run its spec again.") from None
    if not isinstance(stored, dict) or "format_version" not in stored:
        raise ResultError(f"{path}: is not a raresim result, since it has no format_version.")
    if stored["format_version"] != FORMAT_VERSION:
        raise ResultError(
            f"{path}: has format_version {stored['format_version']!r}, and this raresim reads {FORMAT_VERSION}. "
            "Run its spec again, or upgrade raresim."
        )
    rows = stored.get("rows")
    whole = isinstance(rows, list) and all(isinstance(row, dict) and {"method", "status"} <= set(row) for row in rows)
    if not whole or any(key not in stored for key in ("name", "command", "spec", "versions")):
        raise ResultError(f"{path}: parts of the result are missing. Run its spec again.")
    return Result(**{item.name: stored[item.name] for item in fields(Result) if item.name in stored})
