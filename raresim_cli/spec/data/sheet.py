"""Finding the header and the wanted columns among a file's rows."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

from raresim_cli.spec import limits
from raresim_cli.spec.data.numerals import MISSING, is_number, sole_mark
from raresim_cli.spec.errors import Fault, shown, suggestion

Row = tuple[int, list[str]]
"""A line number and its cells."""
SAMPLE_ROWS = 4 * limits.HEADER_ROWS
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A")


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
    """`delimiter` is None for a workbook. `doubt` is raised unless the spec's column shows there to be several."""

    def __init__(self, rows: Callable[[], Iterator[Row]], delimiter: str | None, doubt: str | None = None) -> None:
        self.rows, self.delimiter, self.doubt = rows, delimiter, doubt
        stripped = ((line, trimmed(cells)) for line, cells in rows())
        self.sample = list(islice((row for row in stripped if row[1]), SAMPLE_ROWS))
        self.numeric = _numeric_columns([cells for _, cells in self.sample if not is_comment(cells)])

    def decimal_mark(self) -> str | None:
        return sole_mark([cell for _, cells in self.sample[1:] for j, cell in enumerate(cells) if j in self.numeric])

    def layout(self, wanted: list[str] | None) -> Layout:
        if not self.sample:
            raise Fault("There is no data in it. Check that the right file was saved.")
        at = self._named_header(wanted or [])
        if self.doubt and at is None and (wanted is None or wanted == ["1"] or not wanted[0].isdecimal()):
            raise Fault(self.doubt, "delimiter")
        at = self._guessed_header() if at is None else at
        body = self.sample if at is None else self.sample[at + 1 :]
        widths = Counter(len(cells) for _, cells in body if not is_comment(cells))
        if not widths:
            raise Fault("There are no rows of numbers in it. Check that the right file was saved.")
        width = widths.most_common(1)[0][0]
        header = [] if at is None else self._aligned(self.sample[at][1], body, width)
        width = len(header) or width
        if self.delimiter is None:  # a sheet's cells cannot slip, so a remark beside the table does no harm
            width = max(width, *widths)
            header += [""] * (width - len(header)) if header else []
        chosen = (
            [self._column(name, header, width) for name in wanted] if wanted else [self._only_numeric(header, width)]
        )
        return Layout(header, body[0][0] if at is None else self.sample[at][0] + 1, width, chosen, at or 0)

    def _aligned(self, header: list[str], body: list[Row], width: int) -> list[str]:
        if is_comment(header) and (header[0] != "#" or self.delimiter == " "):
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
        names = {fold(name) for name in wanted if not (name.isdecimal() and len(name) < 9 and int(name) <= widest)}
        found = []
        for index, (_, cells) in enumerate(self.sample[: limits.HEADER_ROWS]):
            if names & {fold(cell.lstrip("#")) for cell in cells}:
                found.append(index)
            if self._is_data(cells):
                break
        return max(found, key=lambda index: (len(self.sample[index][1]), index), default=None)

    def _is_data(self, cells: list[str]) -> bool:
        if is_comment(cells) or max(self.numeric, default=0) >= len(cells):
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
        return best if not is_comment(rows[best]) or 0 <= len(rows[first]) - names <= 1 else None

    def _may_be_data(self, index: int) -> bool:
        """Whether a row of text may be data just under the header. It is then reported, not taken for the header."""
        (line_above, above), (line, cells) = self.sample[index - 1 : index + 1]
        if line > line_above + 1 or is_comment(above) or sum(map(bool, above)) < sum(map(bool, cells)):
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
        if name.isdecimal() and len(name) < 9 and 1 <= int(name) <= width:
            return int(name) - 1
        if header and not name.isdecimal():
            raise Fault(f"There is no column {shown(name)}. {suggestion(name, filter(None, header))}", "column")
        lack = "" if header else ", and no header"
        raise Fault(f"There is no column {shown(name)}{lack}. Give a position from 1 to {width}.", "column")

    def _only_numeric(self, header: list[str], width: int) -> int:
        def is_index(j: int) -> bool:
            return j == min(self.numeric) and j < len(header) and fold(header[j]) in ("", "unnamed:0")

        candidates = sorted(j for j in self.numeric if not is_index(j) or self.numeric == {j} == {len(header) - 1})
        candidates = [j for j in candidates if j < width]  # a row that is too long is reported with its line
        if len(candidates) == 1:
            return candidates[0]
        if not candidates:
            raise Fault("No column is numeric. Name one with `column` to see what stands in the way.", "column")
        names = ", ".join(header[j] if j < len(header) and header[j] else str(j + 1) for j in candidates[:30])
        raise Fault(f"Several columns are numeric: {names}. Name one with `column`, or a list for a vector.", "column")


def trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _at(cells: list[str], columns: set[int]) -> list[str]:
    """A header may stand one cell to the left of its data."""
    return [cell for j, cell in enumerate(cells) if j in columns or (j + 1 in columns and j + 1 == len(cells))]


def is_comment(cells: list[str]) -> bool:
    """Not a spreadsheet's #N/A or #DIV/0!, which is a cell."""
    return cells[0][:1] == "#" and not _SPREADSHEET_ERROR.fullmatch(cells[0].strip())


def _starts_as_number(cell: str) -> bool:
    """A number, or a mistyped one such as 12x, which must be reported and not taken for a heading."""
    return is_number(cell) or bool(re.fullmatch(r"[-+<>~]?\d[\d.,]*\D{0,2}", cell) or _SPREADSHEET_ERROR.match(cell))


def _is_word(cell: str) -> bool:
    return cell not in MISSING and not _starts_as_number(cell)


def _numeric_columns(rows: list[list[str]]) -> set[int]:
    """Those in which, from the first number on, most cells that hold anything hold numbers."""
    numbers: Counter[int] = Counter()
    words: Counter[int] = Counter()
    for cells in rows[len(rows) // 4 if len(rows) > 8 else 0 :]:
        for j, cell in enumerate(cells):
            if is_number(cell):
                numbers[j] += 1
            elif cell not in MISSING and numbers[j]:
                words[j] += 1
    return {j for j, count in numbers.items() if count >= words[j] and count > 0}
