"""A result as CSV, and both of its files written whole or not at all."""

import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from raresim_cli.report.numbers import column_text
from raresim_cli.report.result import Result
from raresim_cli.report.rows import Cells
from raresim_cli.report.stored_rows import Block, Columns, Numerals, Table
from raresim_cli.report.whole import write_pair

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_LINE_BREAK = re.compile(r"\r\n|[\t\n\r\x85\u2028\u2029]")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
"""What a terminal obeys, and the marks that reverse the direction of text."""
_NUMBER = re.compile(r"[+-]?(inf|(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?)")


def to_csv(rows: list[Cells] | Table) -> str:
    return "".join(csv_parts(rows if isinstance(rows, Table) else Table.of(rows)))


def csv_parts(table: Table, numerals: Numerals | None = None) -> Iterator[str]:
    """The text, a page at a time."""

    def lines(block: Block) -> Iterable[str]:
        if isinstance(block, Columns):
            return block.lines(table.names, _cell, _texts, ",".join, numerals)
        return (",".join([_cell(row, name) for name in table.names]) for row in block)

    yield ",".join(map(_field, table.names)) + "\n"
    for page in table.pages:
        yield "\n".join([*page.each(lines), ""])


def _texts(block: Columns, name: str) -> Iterable[str]:
    log10 = f"log10_{name}"
    pairs = zip(block.values(name), block.values(log10), strict=True)
    return (repr(value) if type(value) is float else _cell({name: value, log10: log}, name) for value, log in pairs)


def _cell(row: Cells, column: str) -> str:
    value = row.get(column)
    if value is None:
        return column_text(row, column, 15)
    if column in ("warnings", "notes"):
        value = " | ".join(value)
    if isinstance(value, str):
        return _field(value)
    return repr(value) if type(value) in (float, int) else _quoted(json.dumps(value))


def _field(text: str) -> str:
    return text if text.isalnum() else _quoted(_inert(text))


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if "," in text or '"' in text else text


def _inert(text: str) -> str:
    """On one line, with control characters spelt out, and the apostrophe that keeps a spreadsheet from running it."""
    guarded = f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], _LINE_BREAK.sub(" ", guarded))


def result_paths(folder: Path, name: str) -> tuple[Path, Path]:
    return folder / f"{name}.csv", folder / f"{name}.json"


def write_result(result: Result, folder: Path) -> None:
    """Replaces both files or neither. The caller holds the lock on this name."""
    numerals = Numerals()
    contents = _encoded(csv_parts(result.table, numerals)), _encoded(result.json_parts(numerals))
    write_pair(result_paths(folder, result.name), contents)


def _encoded(parts: Iterable[str]) -> Iterator[bytes]:
    return (part.encode(errors="backslashreplace") for part in parts)
