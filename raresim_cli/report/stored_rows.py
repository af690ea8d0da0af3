"""A result's rows as they are kept: by column where they were computed together, and made into mappings on demand."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, repeat
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from raresim_cli.report.rows import Cells

Item = TypeVar("Item")


@dataclass(frozen=True)
class Columns:
    """Rows of one kind. An array has an entry a row, with NaN for an empty cell; any other value holds for all."""

    count: int
    cells: Cells

    def __len__(self) -> int:
        return self.count

    def varies(self, name: str) -> bool:
        return isinstance(self.cells.get(name), np.ndarray)

    def values(self, name: str) -> Iterable[Any]:
        value = self.cells.get(name)
        if not isinstance(value, np.ndarray):
            return repeat(value, self.count)
        if value.dtype.kind == "f" and np.count_nonzero(empty := np.isnan(value)):
            value = np.where(empty, None, value)  # type: ignore[call-overload]
        return value.tolist()

    def _is_full_of_numbers(self, name: str) -> bool:
        return self.cells[name].dtype.kind in "fi" and not np.isnan(self.cells[name]).any()

    def lines(
        self,
        names: Sequence[str],
        shared_text: Callable[[Cells, str], str],
        own_texts: "Callable[[Columns, str], Iterable[str]]",
        joined: Callable[[list[str]], str],
        numerals: "Numerals | None" = None,
    ) -> Iterator[str]:
        """The rows as text, with what they share written once. `own_texts` is for a column with gaps or words."""
        slots = ["\0" if self.varies(name) else shared_text(self.cells, name) for name in names]
        template = joined(slots).replace("%", "%%").replace("\0", "%s")
        texts = [
            (numerals or Numerals()).of(self, name) if self._is_full_of_numbers(name) else own_texts(self, name)
            for name in names
            if self.varies(name)
        ]
        return map(template.__mod__, zip(*texts, strict=True))

    def rows(self, names: Iterable[str]) -> list[Cells]:
        shared = {name: self.cells.get(name) for name in names}
        own = {name: self.values(name) for name in shared if isinstance(shared[name], np.ndarray)}
        own |= {name: map(list, repeat(cell, self.count)) for name, cell in shared.items() if isinstance(cell, list)}
        rows = [shared.copy() for _ in range(self.count)]
        for name, values in own.items():
            for row, value in zip(rows, values, strict=True):
                row[name] = value
        return rows


Block = Columns | list[Cells]


class Numerals:
    """Columns that are full of numbers, as text. That is most of the work of writing, so two files can share it."""

    def __init__(self) -> None:
        self._read_once: dict[tuple[int, str], list[str]] = {}

    def of(self, block: Columns, name: str) -> list[str]:
        """They are kept from the first call to the second."""
        key = id(block), name
        return self._read_once.pop(key, None) or self._read_once.setdefault(key, list(map(repr, block.values(name))))


@dataclass(frozen=True)
class Page:
    """Consecutive rows. `order` lists them by their places in the blocks, laid end to end; None is that very order."""

    blocks: Sequence[Block]
    order: NDArray[Any] | None = None

    def each(self, items_of: Callable[[Block], Iterable[Item]]) -> list[Item]:
        items = list(chain.from_iterable(map(items_of, self.blocks)))
        return items if self.order is None else list(map(items.__getitem__, self.order.tolist()))


@dataclass(frozen=True)
class Table:
    """Unlike `Result.rows`, nothing here takes memory in proportion to the rows times the columns."""

    names: Sequence[str]
    pages: Sequence[Page]
    fills_rows: bool = True
    """Whether a row that lacks a column is given it, empty."""

    @classmethod
    def of(cls, rows: list[Cells]) -> "Table":
        return cls(list(dict.fromkeys(chain.from_iterable(rows))), [Page([rows])], fills_rows=False)

    def __len__(self) -> int:
        return sum(len(block) for page in self.pages for block in page.blocks)

    def __iter__(self) -> Iterator[Cells]:
        return chain.from_iterable(page.each(self.rows_in) for page in self.pages)

    def rows_in(self, block: Block) -> list[Cells]:
        if isinstance(block, Columns):
            return block.rows(self.names)
        return [dict.fromkeys(self.names) | row for row in block] if self.fills_rows else block

    def head(self, count: int) -> list[Cells]:
        return list(islice(self, count))

    def values(self, name: str) -> Iterator[Any]:
        """One column, in order."""

        def cells(block: Block) -> Iterable[Any]:
            return block.values(name) if isinstance(block, Columns) else (row.get(name) for row in block)

        return chain.from_iterable(page.each(cells) for page in self.pages)

    def counts(self, name: str) -> Counter[Any]:
        return Counter(self.values(name))

    def remarked(self) -> list[Cells]:
        """The rows with a warning or a note. Those that were computed together have none."""
        blocks = (block for page in self.pages for block in page.blocks if not isinstance(block, Columns))
        return [row for block in blocks for row in block if row.get("warnings") or row.get("notes")]
