"""Finding the header and the wanted columns among a file's rows."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, pairwise

from raresim_cli.spec import limits
from raresim_cli.spec.data.numerals import MISSING, UNCALCULATED, is_number, sole_mark
from raresim_cli.spec.data.units import parse_amount
from raresim_cli.spec.errors import Fault, shown, suggestion

Row = tuple[int, list[str]]
"""A line number and its cells."""
Chunk = tuple[Sequence[int], Sequence[list[str]]]
"""The line numbers and the cells of some rows. A column of them is examined at once, which is quicker."""
CHUNK_ROWS = 256
"""Tuning: more save calls, but outlive the garbage collector's youngest generation."""
SAMPLE_ROWS = 4 * limits.HEADER_ROWS
"""Margin: the rows that show a table's layout, over the most that may stand above its header."""
_SHORT_TABLE = 8
"""Tuning: a table of no more rows has none to spare for a title."""
_NAMES_LISTED = 30
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A")
_HASH_ID = re.compile(r"#[^\s\d#=:]*\d[\w/-]*")
_ID_HEADING = re.compile(r"(?i:(?<![a-z])(id|no|nr|num|number|ref|index|row|key|year)(?![a-z]))|[a-z]I[dD]\b|^#$")
_DRESSED_NUMBER = re.compile(r"([^\W\d]+\.? |[^\w#]{0,3})\d")
_DATE = re.compile(r"\d{1,4}[-/. ]\w{1,9}[-/. ]\d|\d{4}-?[QW]?\d\d?$|\d\d:\d\d|(?i:[a-z]{3,9}\.? )(\d\d?, )?\d{4}$")


def fold(name: str) -> str:
    """A column's name without its case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", name).casefold())


@dataclass(frozen=True)
class Layout:
    """Where the data stands."""

    header: list[str]
    """Empty where there is none."""
    first_line: int
    width: int
    chosen: list[int]
    title_lines: int

    def name(self, index: int) -> str:
        return " ".join(self.header[index].split()) if self.header and self.header[index] else str(index + 1)


class Table:
    """`delimiter` is None where cells cannot slip, as in a workbook.

    `ambiguity` is raised unless the spec's column shows there to be several. `aggregates` gives, by column, the lines
    whose formulas total other rows.
    """

    def __init__(
        self,
        chunks: Callable[[], Iterator[Chunk]],
        delimiter: str | None,
        ambiguity: str | None = None,
        aggregates: dict[int, list[int]] | None = None,
        has_header: bool = False,
    ) -> None:
        self.chunks, self.delimiter, self.ambiguity, self.has_header = chunks, delimiter, ambiguity, has_header
        self.aggregates = aggregates or {}
        stripped = ((line, trimmed(cells)) for line, cells in self.rows())
        self.sample = list(islice((row for row in stripped if row[1]), SAMPLE_ROWS))
        with_numbers = [cells for _, cells in self.sample if any(map(is_number, cells))]
        self._all_hashed = all(map(starts_with_hash, with_numbers)) and len(with_numbers) > 1
        self._body = [cells for _, cells in self.sample[has_header:] if not self.is_comment(cells)]
        self.numeric = _numeric_columns(self._body, _is_numeric)

    def rows(self) -> Iterator[Row]:
        for lines, rows in self.chunks():
            yield from zip(lines, rows, strict=True)

    def is_comment(self, cells: list[str]) -> bool:
        """Not a row whose id starts with #. Where every row of numbers starts so, none is a comment."""
        if not starts_with_hash(cells):
            return False
        return not ((self._all_hashed or is_hash_id(cells)) and any(map(is_number, cells[1:])))

    @cached_property
    def open_widths(self) -> set[int]:
        """The widths of the first rows whose last cell is empty."""
        rows = (cells for _, cells in islice(self.rows(), SAMPLE_ROWS) if any(map(is_number, cells)))
        return {len(cells) for cells in rows if not cells[-1].strip() and not self.is_comment(cells)}

    def decimal_mark(self) -> str | None:
        return sole_mark([cell for _, cells in self.sample[1:] for j, cell in enumerate(cells) if j in self.numeric])

    def layout(self, wanted: list[str] | None, weights: str | None = None) -> Layout:
        """The column of `weights`, if any, is chosen last."""
        if not self.sample:
            raise Fault("There is no data in it. Check that the right file was saved.")
        names = (wanted or []) + ([] if weights is None else [weights])
        at = 0 if self.has_header else self._named_header(names)
        if self.ambiguity and at is None and (names in ([], ["1"]) or not names[0].isdecimal()):
            raise Fault(self.ambiguity, "delimiter")
        at = self._guessed_header() if at is None else at
        body = self.sample if at is None else self.sample[at + 1 :]
        widths = Counter(len(cells) for _, cells in body if not self.is_comment(cells))
        if not widths:
            raise Fault("There are no rows of numbers in it. Check that the right file was saved.")
        width = widths.most_common(1)[0][0]
        header = [] if at is None else self._aligned(self.sample[at][1], body, width)
        width = len(header) or width
        if self.delimiter is None:  # a sheet's cells cannot slip, so a remark beside the table does no harm
            width = max(width, *widths)
            header += [""] * (width - len(header)) if header else []
        last = [] if weights is None else [self._weights_column(weights, header, width)]
        chosen = [self._column(name, header, width) for name in wanted or ()] or [
            self._only_numeric(header, width, last)
        ]
        if set(chosen) & set(last):
            raise Fault("The values and their weights are the same column. Name another.", "weights")
        chosen += last
        return Layout(header, body[0][0] if at is None else self.sample[at][0] + 1, width, chosen, at or 0)

    def _aligned(self, header: list[str], body: list[Row], width: int) -> list[str]:
        if self.has_header:
            return list(header)
        if self.is_comment(header) and (header[0] != "#" or self.delimiter == " "):
            header = header[1:] if header[0] == "#" else [header[0].lstrip("# "), *header[1:]]
        labels = [cells[0] for _, cells in body]
        counts_rows = labels[:3] in (["0", "1", "2"], ["1", "2", "3"])
        names_rows = self.delimiter != " " and 0 not in self.numeric and len(set(labels)) == len(labels)
        # With commas, one cell too many is as likely to be the rest of a number.
        if width == len(header) + 1 and self.delimiter != "," and (counts_rows or names_rows):
            return ["", *header]  # R and pandas leave row names without a heading
        return list(header)

    def _named_header(self, wanted: list[str]) -> int | None:
        """The row that holds a wanted name. A title may hold it too, so the widest and last such row is taken."""
        widest = max(len(cells) for _, cells in self.sample)
        names = {fold(name) for name in wanted if not (_is_position(name, widest))}
        found = []
        for index, (_, cells) in enumerate(self.sample[: limits.HEADER_ROWS]):
            if names & {fold(cell.lstrip("#")) for cell in cells}:
                found.append(index)
            if self._is_data(cells):
                break
        return max(found, key=lambda index: (len(self.sample[index][1]), index), default=None)

    def _is_data(self, cells: list[str]) -> bool:
        if self.is_comment(cells) or max(self.numeric, default=0) >= len(cells):
            return False
        entries = [cells[j] for j in self.numeric if cells[j] not in MISSING]
        return bool(entries) and all(map(_starts_as_number, entries))

    def _guessed_header(self) -> int | None:
        rows = [cells for _, cells in self.sample[: limits.HEADER_ROWS]]
        first = next((index for index, cells in enumerate(rows) if self._is_data(cells)), None)
        if first is None:
            return 0
        if rows[0] == ["", *map(str, range(len(rows[0]) - 1))]:
            return 0  # pandas, on unnamed columns
        above = [index for index in range(first) if any(map(_is_word, _at(rows[index], self.numeric)))]
        if not above:
            return None
        best = max(above, key=lambda index: (sum(map(bool, rows[index])), index))
        while best - 1 in above and self._may_be_data(best):
            best -= 1
        names = len(rows[best]) - (rows[best][0] == "#")
        return best if not self.is_comment(rows[best]) or 0 <= len(rows[first]) - names <= 1 else None

    def _may_be_data(self, index: int) -> bool:
        """Whether a row of text may be data just under the header. It is then reported, not taken for the header."""
        (line_above, above), (line, cells) = self.sample[index - 1 : index + 1]
        if line > line_above + 1 or self.is_comment(above) or sum(map(bool, above)) < sum(map(bool, cells)):
            return False
        return len(cells) > 1 or " " not in above[0] or bool(re.search(r"\b\d", cells[0]))

    def _column(self, name: str, header: list[str], width: int) -> int:
        matches = [j for j, cell in enumerate(header) if cell == name.strip()]
        matches = matches or [j for j, cell in enumerate(header) if cell and fold(cell) == fold(name)]
        if len(matches) > 1:
            positions = " and ".join(str(j + 1) for j in matches)
            raise Fault(f"Columns {positions} are both called {shown(name)}. Give a position instead.", "column")
        if matches:
            return matches[0]
        if _is_position(name, width):
            return int(name) - 1
        if header and not name.isdecimal():
            raise Fault(f"There is no column {shown(name)}. {suggestion(name, filter(None, header))}", "column")
        lack = "" if header else ", and no header"
        raise Fault(f"There is no column {shown(name)}{lack}. Give a position from 1 to {width}.", "column")

    def _weights_column(self, name: str, header: list[str], width: int) -> int:
        try:
            return self._column(name, header, width)
        except Fault as fault:
            raise Fault(str(fault), "weights") from None

    def _only_numeric(self, header: list[str], width: int, taken: list[int]) -> int:
        def is_index(j: int) -> bool:
            may_be_index = j == min(self.numeric) or self.has_header  # Parquet has it last
            return may_be_index and j < len(header) and fold(header[j]) in ("", "unnamed:0")

        candidates = sorted(j for j in self.numeric if not is_index(j) or self.numeric == {j} == {len(header) - 1})
        # A row that is too long is reported with its line.
        candidates = [j for j in candidates if j < width and j not in taken]
        rivals = _numeric_columns(self._body, _may_be_amount) - {*self.numeric, *taken}
        if not candidates and len(rivals) == 1 and max(rivals) < width:
            return max(rivals)
        if len(candidates) == 1:
            may_be_id = self._numbers_the_rows(candidates[0], header)
            candidates = sorted(candidates + [j for j in rivals if may_be_id or self._has_one_unit(j)])
        if len(candidates) == 1:
            return candidates[0]
        if not candidates:
            raise Fault("No column is numeric. Name one with `column` to see what stands in the way.", "column")
        names = ", ".join(
            header[j] if j < len(header) and header[j] else str(j + 1) for j in candidates[:_NAMES_LISTED]
        )
        raise Fault(f"Several columns are numeric: {names}. Name one with `column`, or a list for a vector.", "column")

    def _has_one_unit(self, j: int) -> bool:
        units = [amount.unit for row in self._body if j < len(row) and (amount := parse_amount(row[j]))]
        return 2 * len(units) > len(self._body) and len(set(units)) == 1

    def _numbers_the_rows(self, j: int, header: list[str]) -> bool:
        """By its heading, or by whole numbers that rise."""
        cells = [row[j] for row in self._body if j < len(row) and is_number(row[j])]
        ranks = [(len(cell), cell) for cell in cells]
        rises = all(map(str.isdecimal, cells)) and all(earlier < later for earlier, later in pairwise(ranks))
        return rises or (j < len(header) and bool(_ID_HEADING.search(header[j])))


def chunked(rows: Iterator[Row]) -> Iterator[Chunk]:
    while chunk := list(islice(rows, CHUNK_ROWS)):
        yield [line for line, _ in chunk], [cells for _, cells in chunk]


def trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_position(name: str, width: int) -> bool:
    return name.isdecimal() and len(name.lstrip("0")) <= len(str(width)) and 1 <= int(name) <= width


def _at(cells: list[str], columns: set[int]) -> list[str]:
    """A header may stand one cell to the left of its data."""
    return [cell for j, cell in enumerate(cells) if j in columns or (j + 1 in columns and j + 1 == len(cells))]


def starts_with_hash(cells: list[str]) -> bool:
    """Not a spreadsheet's #N/A or #DIV/0!, which is a value."""
    return cells[0][:1] == "#" and not _SPREADSHEET_ERROR.fullmatch(cells[0].strip())


def is_hash_id(cells: list[str]) -> bool:
    """Whether the row starts with an id such as #102 or #A-17."""
    return len(cells) > 1 and bool(_HASH_ID.fullmatch(cells[0].rstrip()))


def _is_numeric(cell: str) -> bool:
    return cell == UNCALCULATED or is_number(cell)


def _may_be_amount(cell: str) -> bool:
    """A number in a dress that is not known, such as `3 widgets`, `~120` or `1h 20m`. Not a date or a code."""
    return is_number(cell) or bool(_DRESSED_NUMBER.match(cell) and not _DATE.match(cell))


def _starts_as_number(cell: str) -> bool:
    """A number, or a mistyped one such as 12x, which must be reported and not taken for a heading."""
    return _is_numeric(cell) or bool(re.fullmatch(r"[-+<>~]?\d[\d.,]*\D{0,2}", cell) or _SPREADSHEET_ERROR.match(cell))


def _is_word(cell: str) -> bool:
    return cell not in MISSING and not _starts_as_number(cell)


def _numeric_columns(rows: list[list[str]], counts: Callable[[str], bool]) -> set[int]:
    """Those in which, from the first number on, most cells that hold anything hold numbers."""
    numbers: Counter[int] = Counter()
    words: Counter[int] = Counter()
    for cells in rows[len(rows) // 4 if len(rows) > _SHORT_TABLE else 0 :]:  # clear of any title
        for j, cell in enumerate(cells):
            if counts(cell):
                numbers[j] += 1
            elif cell not in MISSING and numbers[j]:
                words[j] += 1
    return {j for j, count in numbers.items() if count >= words[j] and count > 0}
