"""Plain text for a terminal. Nothing in it is markup, and nothing is cut short."""

import textwrap
from dataclasses import dataclass

from rich.cells import cell_len

_GAP = "  "
_NAMES = ("quantity", "method")
"""Columns whose cells need no title to be understood."""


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

    def padded(self, text: str) -> str:
        padding = " " * (self.width - cell_len(text))
        return text + padding if self.left else padding + text


def _width(columns: list[TextColumn]) -> int:
    return sum(column.width + len(_GAP) for column in columns) - len(_GAP)


def one_table(keys: list[TextColumn], values: list[TextColumn], width: int) -> str:
    """Leading keys that leave no room become headings, each above the rows that share it."""
    moved = next((j for j in range(len(keys)) if _width(keys[j:] + values) <= width), len(keys))
    columns, heading = keys[moved:] + values, ""
    titles = _line(columns, [column.title for column in columns])
    lines = [titles, _line(columns, ["-" * column.width if column.title else "" for column in columns])]
    for index in range(len(values[0].cells)):
        if any(column.cells[index] for column in values):
            cells = ((key.title, key.cells[index]) for key in keys[:moved] if key.cells[index])
            above, heading = (
                heading,
                ", ".join(cell if title in _NAMES else f"{title} = {cell}" for title, cell in cells),
            )
            lines += [paragraph(f"{heading}:", width)] * (heading != above)
            lines.append(_line(columns, [column.cells[index] for column in columns]))
    return "\n".join(lines)


def _line(columns: list[TextColumn], cells: list[str]) -> str:
    return _GAP.join(map(TextColumn.padded, columns, cells)).rstrip()


def tables(keys: list[TextColumn], groups: list[list[TextColumn]], width: int) -> list[str]:
    """As few tables as fit the width, each led by the keys. Empty columns go, and a group stays together if it can."""
    pages: list[list[TextColumn]] = [[]]
    room = max(width - _width(keys) - len(_GAP), width // 2)
    for group in groups:
        filled = [column for column in group if any(column.cells)]
        for part in [filled] if _width(filled) <= room else [[column] for column in filled]:
            if pages[-1] and _width(pages[-1] + part) > room:
                pages.append([])
            pages[-1] += part
    return [one_table(keys, page, width) for page in pages if page]
