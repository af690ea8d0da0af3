"""Finding the header, the columns and their cells among a file's rows."""

import re
import unicodedata
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import dropwhile, islice

from raresim_cli.spec import limits
from raresim_cli.spec.data.numerals import MISSING, is_number, sole_mark
from raresim_cli.spec.errors import Fault, shown, suggestion

Row = tuple[int, list[str]]
"""A line number and its cells."""
SAMPLE_ROWS = 4 * limits.HEADER_ROWS
_SUMMARY = re.compile(r"((grand|sub) ?)?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)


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


@dataclass
class Cells:
    """The chosen columns' cells, a list a column."""

    columns: list[list[str]]
    lines: list[int]
    blank_rows: int = 0
    summary_lines: tuple[int, ...] = ()


class Table:
    """`delimiter` is None for a workbook. `doubt` is raised unless the spec's column shows there to be several."""

    def __init__(self, rows: Callable[[], Iterator[Row]], delimiter: str | None, doubt: str | None = None) -> None:
        self.rows, self.delimiter, self.doubt = rows, delimiter, doubt
        stripped = ((line, _trimmed(cells)) for line, cells in rows())
        self.sample = list(islice((row for row in stripped if row[1]), SAMPLE_ROWS))
        self.numeric = _numeric_columns([cells for _, cells in self.sample if not _is_comment(cells)])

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
        widths = Counter(len(cells) for _, cells in body if not _is_comment(cells))
        if not widths:
            raise Fault("There are no rows of numbers in it. Check that the right file was saved.")
        width = widths.most_common(1)[0][0]
        header = [] if at is None else self._aligned(self.sample[at][1], body, width)
        width = len(header) or width
        if self.delimiter is None:  # a sheet's cells cannot slip, so a remark beside the table does no harm
            width = max(width, *widths)
            header += [""] * (width - len(header)) if header else []
        chosen = [self._column(name, header, width) for name in wanted] if wanted else [self._only_numeric(header)]
        return Layout(header, body[0][0] if at is None else self.sample[at][0] + 1, width, chosen, at or 0)

    def _aligned(self, header: list[str], body: list[Row], width: int) -> list[str]:
        if _is_comment(header) and (header[0] != "#" or self.delimiter == " "):
            header = header[1:] if header[0] == "#" else [header[0].lstrip("# "), *header[1:]]
        labels = [cells[0] for _, cells in body]
        counts_rows = labels[:3] in (["0", "1", "2"], ["1", "2", "3"]) and self.delimiter != ","
        if width == len(header) + 1 and len(set(labels)) == len(labels) and (counts_rows or 0 not in self.numeric):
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
        if _is_comment(cells) or max(self.numeric, default=0) >= len(cells):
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
        filled = {index: sum(map(bool, rows[index])) for index in above}
        best = max(above, key=lambda index: (filled[index], index))
        # Of two full rows that touch, the second may be data with stray text: it is then reported, not dropped.
        while filled[best] > 1 and filled.get(best - 1) == filled[best] and self._touch(best):
            best -= 1
        fits = not _is_comment(rows[best]) or len(rows[best]) - (rows[best][0] == "#") in (
            len(rows[first]),
            len(rows[first]) - 1,
        )
        return best if fits else None

    def _touch(self, index: int) -> bool:
        return self.sample[index][0] == self.sample[index - 1][0] + 1 and not _is_comment(self.sample[index - 1][1])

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

    def _only_numeric(self, header: list[str]) -> int:
        def is_index(j: int) -> bool:
            return j == min(self.numeric) and j < len(header) and fold(header[j]) in ("", "unnamed:0")

        candidates = sorted(j for j in self.numeric if not is_index(j) or self.numeric == {j} == {len(header) - 1})
        if len(candidates) == 1:
            return candidates[0]
        if not candidates:
            raise Fault("No column is numeric. Name one with `column` to see what stands in the way.", "column")
        names = ", ".join(header[j] if j < len(header) and header[j] else str(j + 1) for j in candidates[:30])
        raise Fault(f"Several columns are numeric: {names}. Name one with `column`, or a list for a vector.", "column")

    def cells(self, layout: Layout) -> Cells:
        found = Cells([[] for _ in layout.chosen], [])
        pairs = list(zip(layout.chosen, found.columns, strict=True))
        last: deque[Row] = deque(maxlen=5)
        for row in dropwhile(lambda row: row[0] < layout.first_line, self.rows()):
            line, cells = row
            if len(cells) != layout.width or not cells[0] or cells[0][0] in "# ":
                if not "".join(cells).strip():
                    found.blank_rows += 1
                    continue
                if _is_comment(cells) and (len(cells) != layout.width or 0 in self.numeric):
                    continue
                cells = self._fitted(line, cells, layout)
            for index, column in pairs:
                column.append(cells[index].strip())
            found.lines.append(line)
            last.append(row)
        self._drop_summaries(found, last)
        return found

    def _fitted(self, line: int, cells: list[str], layout: Layout) -> list[str]:
        count = len(_trimmed(cells))
        slipped = count > layout.width or (self.delimiter == " " and count < layout.width)
        if slipped and self.delimiter is not None:
            remedy = "Fill empty cells with NA" if count < layout.width else "Quote cells that hold the delimiter"
            raise Fault(
                f"This row has {count} cells, but the {'header has' if layout.header else 'others have'} "
                f"{layout.width}. {remedy}, or correct the row.",
                line=line,
            )
        return cells + [""] * (layout.width - len(cells))

    def _drop_summaries(self, found: Cells, last: "deque[Row]") -> None:
        """A closing row of totals is no observation, unless its label also marks rows of the data."""
        while last and len(found.lines) > 1:
            line, cells = last.pop()
            labels = {cell.strip() for cell in cells if _SUMMARY.fullmatch(cell.strip())}
            others = (row for at, row in self.sample[1:] if at < line)
            if not labels or any(labels.intersection(row) for row in others):
                return
            found.summary_lines += (found.lines.pop(),)
            for column in found.columns:
                column.pop()


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _at(cells: list[str], columns: set[int]) -> list[str]:
    """A header may stand one cell to the left of its data."""
    return [cell for j, cell in enumerate(cells) if j in columns or (j + 1 in columns and j + 1 == len(cells))]


def _is_comment(cells: list[str]) -> bool:
    """Not a spreadsheet's #N/A or #DIV/0!, which is a cell."""
    return cells[0][:1] == "#" and not re.fullmatch(r"#[A-Z/0]+[!?]?|#+#", cells[0].strip())


def _starts_as_number(cell: str) -> bool:
    """A number, or a mistyped one such as 12x, which must be reported and not taken for a heading."""
    return is_number(cell) or bool(re.fullmatch(r"[-+(<>~]?\d[\d.,]*\D{0,2}\d*", cell))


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
