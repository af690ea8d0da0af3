"""What a spec asks of a data file, and what it gets."""

from typing import NamedTuple

from raresim_cli.model.numerics.arrays import Array


class Request(NamedTuple):
    file: str
    sheet: str | None
    columns: tuple[str, ...]
    decimal: str | None
    delimiter: str | None
    gaps: bool
    """Whether an empty cell gives NaN and inf is allowed. Otherwise its row is skipped."""
    totals: str | tuple[int, ...] | None = None
    """`keep`, `drop` or the lines that hold totals; None to find out."""
    dash: str | None = None
    """`zero` or `missing`; None to find out."""
    weights: str | None = None
    """A further column, which comes last in the values."""


class Reading(NamedTuple):
    values: Array
    """Shape (rows, columns)."""
    lines: Array
    names: list[str]
    sheet: str | None
    skipped: int
    remarks: list[str]
