"""Plain text for a terminal. Nothing in it is markup, and nothing is cut short."""

import textwrap
from dataclasses import dataclass

from rich.cells import cell_len

_GAP = "  "


def printable(text: str) -> str:
    """With control characters spelt out, so that a user's text cannot steer the terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def paragraph(text: str, width: int, first: str = "", rest: str | None = None) -> str:
    return textwrap.fill(
        printable(text), width, initial_indent=first, subsequent_indent=" " * len(first) if rest is None else rest,
        break_long_words=False, break_on_hyphens=False,
    )  # fmt: skip


@dataclass
class TextColumn:
    title: str
    cells: list[str]
    left: bool = False

    def __post_init__(self) -> None:
        self.title, self.cells = printable(self.title), [printable(cell) for cell in self.cells]
        self.width = max(map(cell_len, [self.title, *self.cells]))

    def at(self, indices: list[int]) -> "TextColumn":
        return TextColumn(self.title, [self.cells[index] for index in indices], self.left)

    def padded(self, text: str) -> str:
        padding = " " * (self.width - cell_len(text))
        return text + padding if self.left else padding + text


def _width(columns: list[TextColumn]) -> int:
    return sum(column.width + len(_GAP) for column in columns) - len(_GAP)


def tables(keys: list[TextColumn], groups: list[list[TextColumn]], width: int) -> list[str]:
    """As few tables as fit the width, each led by the keys. Empty columns go, and a group stays together if it can."""
    pages: list[list[TextColumn]] = [[]]
    for group in groups:
        filled = [column for column in group if any(column.cells)]
        for part in [filled] if _width(keys + filled) <= width else [[column] for column in filled]:
            if pages[-1] and _width(keys + pages[-1] + part) > width:
                pages.append([])
            pages[-1] += part
    return [_table(keys, page) for page in pages if page]


def _table(keys: list[TextColumn], values: list[TextColumn]) -> str:
    columns = keys + values
    lines = [[column.title for column in columns], ["-" * column.width for column in columns]]
    for index in range(len(values[0].cells)):
        if any(column.cells[index] for column in values):
            lines.append([column.cells[index] for column in columns])
    return "\n".join(_GAP.join(map(TextColumn.padded, columns, line)).rstrip() for line in lines)
