"""Numbers as text, also beyond the range of a double."""

import math
from typing import Any

from raresim_cli.report.rows import Cells


def from_log10(log10: float, digits: int) -> str:
    """Such as 2.29e-217151, with no more digits than the logarithm holds."""
    digits = max(1, min(digits, 15 - len(str(int(abs(log10))))))
    exponent = math.floor(log10)
    mantissa, _, carry = f"{10 ** (log10 - exponent):.{digits - 1}e}".partition("e")
    return f"{mantissa}e{exponent + int(carry):+03d}"


def column_text(row: Cells, column: str, digits: int) -> str:
    """A column's number to this many significant digits, from its logarithm if need be; empty if there is none."""
    value, log10 = row.get(column), row.get(f"log10_{column}")
    if value is None:
        return "" if log10 is None else from_log10(log10, digits)
    return value if isinstance(value, str) else significant(value, digits)


def significant(value: float, digits: int) -> str:
    if value == 0 or math.isinf(value):
        return f"{value + 0.0:g}"
    scientific = f"{value:.{digits - 1}e}"
    exponent = int(scientific.partition("e")[2])
    is_plain = -3 <= exponent < max(5, digits)
    return f"{float(scientific):.{max(0, digits - 1 - exponent)}f}" if is_plain else scientific


def in_full(value: float) -> str:
    """Every digit of a decimal that a double holds, so that 1 - 1e-13 is not 1; of any other number, 12."""
    text = f"{value:.15g}"
    return text if float(text) == value else f"{value:.12g}"


def brief(value: Any) -> str:
    """Any cell, with numbers to six digits."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, list):
        return f"[{', '.join(map(brief, value))}]"
    if isinstance(value, dict):
        return ", ".join(f"{key.replace('_', ' ')} {brief(item)}" for key, item in value.items())
    return "" if value is None else str(value)
