"""A result as CSV, and both of its files written whole or not at all."""

import csv
import io
import json
import re
from collections.abc import Sequence
from pathlib import Path

from raresim_cli.report.numbers import column_text
from raresim_cli.report.result import Result
from raresim_cli.report.rows import Cells
from raresim_cli.report.whole import write_pair

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_LINE_BREAK = re.compile(r"\r\n|[\t\n\r\x85\u2028\u2029]")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
"""What a terminal obeys, and the marks that reverse the direction of text."""
_NUMBER = re.compile(r"[+-]?(inf|(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?)")


def to_csv(rows: Sequence[Cells]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    columns = dict.fromkeys(column for row in rows for column in row)
    writer.writerow(map(_inert, columns))
    writer.writerows([_cell(row, column) for column in columns] for row in rows)
    return text.getvalue()


def _cell(row: Cells, column: str) -> str:
    value = row.get(column)
    if value is None:
        return column_text(row, column, 15)
    if column in ("warnings", "notes"):
        value = " | ".join(value)
    if isinstance(value, str):
        return _inert(value)
    return repr(value) if type(value) is float else json.dumps(value)


def _inert(text: str) -> str:
    """On one line, with control characters spelt out, and the apostrophe that keeps a spreadsheet from running it."""
    guarded = f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], _LINE_BREAK.sub(" ", guarded))


def result_paths(folder: Path, name: str) -> tuple[Path, Path]:
    return folder / f"{name}.csv", folder / f"{name}.json"


def write_result(result: Result, folder: Path) -> None:
    """Replaces both files or neither. The caller holds the lock on this name."""
    table, document = (text.encode(errors="backslashreplace") for text in (to_csv(result.cells), result.to_json()))
    write_pair(result_paths(folder, result.name), (table, document))
