"""The rows of a CSV, TSV or plain text file."""

import importlib.util
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import accumulate, chain, islice
from typing import Any

from raresim_cli.spec import limits
from raresim_cli.spec.data.numerals import MISSING, is_number
from raresim_cli.spec.data.sheet import CHUNK_ROWS, SAMPLE_ROWS, Chunk, Table, chunked, fold, is_hash_id
from raresim_cli.spec.errors import Fault

_DECLARED = re.compile(r'"?sep=(.)"?[^\n\w]*\n', re.IGNORECASE)
_WORD = re.compile(r'"([^"]*)"|([^ \t\n]+)')
_FIRST_CELL = re.compile(r"[^,;|\t ]*")
_QUOTED_CELL = re.compile(r"""(?<![^,;|\t \n])"(?:[^"]|"")*+"(?![^,;|\t \n])""")
_OPEN_CELL = re.compile(r"""(?:^|[,;|\t]) *"(?:[^"]|"")*+$""")
_BLOCK_CHARACTERS = 2**16
"""Tuning: memory against calls."""
_SAMPLE_CHARACTERS, _SAMPLE_LINES = 2**22, 10 * SAMPLE_ROWS
"""Tuning: how much text shows the delimiter. It holds SAMPLE_ROWS rows unless they are very long."""


def _private_csv() -> Any:
    """An instance of the csv module's core with its own limit on a cell's size: the shared one is the caller's."""
    spec = importlib.util.find_spec("_csv")
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.field_size_limit(limits.DATA_BYTES)
    return module


_csv = _private_csv()


def text_table(text: str, delimiter: str | None, wanted: Sequence[str] = ()) -> Table:
    """`delimiter` is " " for runs of blanks, "" for a single column, and None to find out."""
    if declared := _DECLARED.match(text):
        text, delimiter = text[declared.end() - 1 :], declared[1] if delimiter is None else delimiter
    if text.lstrip()[:1] in ("{", "[", "<") and text.rstrip()[-1] in ("}", "]", ">"):
        raise Fault("The file looks like JSON, XML or HTML. Save it as CSV or xlsx.")
    ambiguity = None
    lines = _sample_lines(text)
    if delimiter is None:
        delimiter, ambiguity = _find_delimiter(lines, wanted)
    # A program quotes a lone 1,234 only if commas are its delimiter.
    implied = "," if not delimiter and any(line[0] == '"' and "," in line for line in lines[1:]) else delimiter
    return Table(lambda: _chunks(text, delimiter), implied, ambiguity)


def _sample_lines(text: str) -> list[str]:
    """The first records but for comments, each on one line. Quoted text is blanked: its delimiters do not count."""
    text = "".join(islice(_without_quotes_in_comments(text[:_SAMPLE_CHARACTERS]), _SAMPLE_LINES))
    text = _QUOTED_CELL.sub(lambda cell: cell[0] if _is_value(cell[0]) else '"text"', text)
    lines = [line for line in io.StringIO(text) if line.strip()]
    rows = [line for line in lines if not _is_comment(line)]
    return (rows if len(rows) > 1 or re.search(r"\d", "".join(rows)) else lines)[:SAMPLE_ROWS]


def _is_value(quoted: str) -> bool:
    return quoted[1:-1].strip() in MISSING or ("\n" not in quoted and is_number(quoted[1:-1]))


def _is_comment(line: str) -> bool:
    return line[0] == "#" and not is_hash_id(_FIRST_CELL.findall(line[: limits.NAME_BYTES])[:-1])


def _without_quotes_in_comments(text: str) -> Iterator[str]:
    """The lines, where a comment's stray quote opens no cell. A line inside a quoted cell is no comment."""
    lines = chain.from_iterable(map(io.StringIO, _blocks(text)))
    return lines if "#" not in text or '"' not in text else _cleaned(lines)


def _blocks(text: str) -> Iterator[str]:
    """Runs of whole lines. A StringIO of all the text would take four bytes a character."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK_CHARACTERS) + 1 or len(text)
        yield text[start:end]
        start = end


def _cleaned(lines: Iterator[str]) -> Iterator[str]:
    inside = False
    for line in lines:
        if '"' in line:
            rest = _QUOTED_CELL.sub("", '"' * inside + line)
            if not inside and '"' in rest and _is_comment(line):
                line = line.replace('"', "")
            else:
                inside = bool(_OPEN_CELL.search(rest))
        yield line


def _chunks(text: str, delimiter: str) -> Iterator[Chunk]:
    lines = _without_quotes_in_comments(text)
    if delimiter == " ":
        yield from chunked(enumerate(map(_words, lines), 1))
        return
    reader = _csv.reader(lines, delimiter=delimiter or "\0", skipinitialspace=True, strict=True)
    while True:
        first, rows = reader.line_num + 1, list[list[str]]()
        try:
            rows.extend(islice(reader, CHUNK_ROWS))
        except _csv.Error:
            remedy = "Close the quote just before the next delimiter, or remove it."
            line = _line_numbers(first, rows)[-1]
            raise Fault(f"A quote is left open, or text follows a closing quote. {remedy}", line=line) from None
        if not rows:
            return
        one_line_each = range(first, reader.line_num + 1)
        yield one_line_each if len(one_line_each) == len(rows) else _line_numbers(first, rows)[:-1], rows


def _line_numbers(first: int, rows: list[list[str]]) -> list[int]:
    """Where each row starts, and where the next would."""
    return list(accumulate((1 + "".join(cells).count("\n") for cells in rows), initial=first))


def _words(line: str) -> list[str]:
    return [quoted or bare for quoted, bare in _WORD.findall(line)] if '"' in line else line.split()


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    """Leniently: this only tries a delimiter out."""
    if delimiter == " ":
        return list(map(_words, lines))
    try:
        return list(_csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except _csv.Error:
        return []


def _widths(lines: list[str], delimiter: str) -> Counter[int]:
    return Counter(map(len, _split(lines, delimiter)))


def _find_delimiter(lines: list[str], wanted: Sequence[str]) -> tuple[str, str | None]:
    """The delimiter, and the ambiguity that remains if the file could also be one column with commas in its numbers."""
    body = lines[len(lines) // 2 :]  # clear of any title
    lone = [is_number(cell := line.strip().strip('"')) or cell in MISSING for line in body]
    if 2 * sum(lone) > len(body):
        return _one_column_or_more(lines, wanted)
    splitting: list[str] = []
    for delimiter in "\t;|, ":
        rows = _split(lines, delimiter)
        rows = rows[len(rows) // 2 :]
        if 2 * sum(len(cells) > 1 for cells in rows) >= max(len(rows), 1):
            if any(is_number(cell) for cells in rows for cell in cells) and not (splitting and delimiter == " "):
                return delimiter, None
            splitting.append(delimiter)
    return next(iter(splitting), ""), None


def _one_column_or_more(lines: list[str], wanted: Sequence[str]) -> tuple[str, str | None]:
    """Lines such as `1,5` or `1 234` are one number, or two. A header tells which."""
    first = next((index for index, line in enumerate(lines) if is_number(line.strip().strip('"'))), 0)
    numeric = [line.strip() for line in lines[first:] if is_number(line.strip().strip('"'))]
    header = [line.strip() for line in lines[:first] if line.strip() not in MISSING][-1:]
    for delimiter in ", ":
        widths = _widths(numeric, delimiter)
        width = max(widths, default=1)
        if width == 1:
            continue
        if delimiter == " " and not all(map(is_number, " ".join(numeric).replace('"', "").split())):
            # A unit, as in `120 ms`, is a column of its own only if the spec treats it so.
            names = {"2"}.union(*(map(fold, line.split()) for line in header if " " in line))
            return " " * (not names.isdisjoint(map(fold, wanted))), None
        if width in _widths(header, delimiter) and (len(widths) == 1 or delimiter == ","):
            return delimiter, None if delimiter == "," and len(widths) == 1 else _ambiguity(numeric, delimiter)
        if not header and len(widths) == 1:
            return delimiter, _ambiguity(numeric, delimiter)
    return "", None


def _ambiguity(lines: list[str], delimiter: str) -> str:
    example, name = max(lines, key=lambda line: delimiter in line), "comma" if delimiter == "," else "space"
    remedy = f"Beside `file`, add delimiter: none or delimiter: {name}."
    return f"A line such as '{example}' may be one number or several. {remedy}"
