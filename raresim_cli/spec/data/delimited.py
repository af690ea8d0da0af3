"""The rows of a CSV, TSV or plain text file."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from raresim_cli.spec.data.numerals import MISSING, is_number
from raresim_cli.spec.data.sheet import SAMPLE_ROWS, Row, Table
from raresim_cli.spec.errors import Fault

_DECLARED = re.compile(r'"?sep=(.)"?[^\n\w]*\n', re.IGNORECASE)
_WORD = re.compile(r'"([^"]*)"|([^ \t\n]+)')


def text_table(text: str, delimiter: str | None) -> Table:
    """`delimiter` is " " for runs of blanks, "" for a single column, and None to find out."""
    if declared := _DECLARED.match(text):
        text, delimiter = text[declared.end() - 1 :], declared[1] if delimiter is None else delimiter
    if text.lstrip()[:1] in ("{", "[", "<") and text.rstrip()[-1] in ("}", "]", ">"):
        raise Fault("The file looks like JSON, XML or HTML. Save it as CSV or xlsx.")
    doubt = None
    lines = list(islice((line for line in io.StringIO(text[: 2**22]) if line.strip() and line[0] != "#"), SAMPLE_ROWS))
    if delimiter is None:
        delimiter, doubt = _find_delimiter(lines)
    # A program quotes a lone 1,234 only if commas are its delimiter.
    implied = "," if not delimiter and any(line[0] == '"' and "," in line for line in lines[1:]) else delimiter
    return Table(lambda: _rows(text, delimiter), implied, doubt)


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    lines = io.StringIO(text)
    if delimiter == " ":
        for number, line in enumerate(lines, 1):
            yield number, [quoted or bare for quoted, bare in _WORD.findall(line)] if '"' in line else line.split()
        return
    reader = csv.reader(lines, delimiter=delimiter or "\0", skipinitialspace=True, strict=True)
    line_number = 0
    try:
        for cells in reader:
            yield line_number + 1, cells
            line_number = reader.line_num
    except csv.Error:
        remedy = "Close the quote just before the next delimiter, or remove it."
        raise Fault(f"A quote is left open, or a cell is endless. {remedy}", line=line_number + 1) from None


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    """Leniently: this only tries a delimiter out."""
    if delimiter == " ":
        return [cells for _, cells in _rows("\n".join(line.strip() for line in lines), delimiter)]
    try:
        return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []


def _widths(lines: list[str], delimiter: str) -> Counter[int]:
    return Counter(map(len, _split(lines, delimiter)))


def _find_delimiter(lines: list[str]) -> tuple[str, str | None]:
    """The delimiter, and the doubt that remains if the file could also be one column with commas in its numbers."""
    body = lines[len(lines) // 2 :]  # clear of any title
    lone = [is_number(cell := line.strip().strip('"')) or cell in MISSING for line in body]
    if 2 * sum(lone) > len(body):
        return _one_column_or_more(lines)
    splitting: list[str] = []
    for delimiter in "\t;|, ":
        rows = _split(lines, delimiter)
        rows = rows[len(rows) // 2 :]
        if 2 * sum(len(cells) > 1 for cells in rows) >= max(len(rows), 1):
            if any(is_number(cell) for cells in rows for cell in cells) and not (splitting and delimiter == " "):
                return delimiter, None
            splitting.append(delimiter)
    return next(iter(splitting), ""), None


def _one_column_or_more(lines: list[str]) -> tuple[str, str | None]:
    """Lines such as `1,5` or `1 234` are one number, or two. A header tells which."""
    first = next((index for index, line in enumerate(lines) if is_number(line.strip().strip('"'))), 0)
    numeric = [line.strip() for line in lines[first:] if is_number(line.strip().strip('"'))]
    header = [line.strip() for line in lines[:first] if line.strip() not in MISSING][-1:]
    for delimiter in ", ":
        widths = _widths(numeric, delimiter)
        width = max(widths, default=1)
        if width == 1:
            continue
        if width in _widths(header, delimiter) and (len(widths) == 1 or delimiter == ","):
            return delimiter, None if delimiter == "," and len(widths) == 1 else _doubt(numeric, delimiter)
        if not header and len(widths) == 1:
            return delimiter, _doubt(numeric, delimiter)
    return "", None


def _doubt(lines: list[str], delimiter: str) -> str:
    example, name = max(lines, key=lambda line: delimiter in line), "comma" if delimiter == "," else "space"
    remedy = f"Beside `file`, add delimiter: none or delimiter: {name}."
    return f"A line such as '{example}' may be one number or several. {remedy}"
