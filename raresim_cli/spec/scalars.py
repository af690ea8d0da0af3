"""Numbers and names as people type them in a spec."""

import math
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from raresim_cli.spec.errors import Fault, shown, suggestion

_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_NUMBER = re.compile(rf"[-+]?(?:({_DIGITS})|(?:{_DIGITS}\.?[0-9_]*|\.{_DIGITS})(?:[eE][-+]?[0-9]+)?)")
_FRACTION = re.compile(r"([-+]?[0-9]{1,20}) */ *([0-9]{1,20})")
_INFINITY = re.compile(r"[-+]?\.?inf(?:inity)?", re.IGNORECASE)
_SEPARATED = re.compile(r"[-+]?[0-9][0-9.]*(?:[,'\s][0-9][0-9.]*)+(?:[eE][-+]?[0-9]+)?")
COMMA_REMEDY = "Write decimals with a point (1.5), numbers without separators (1000 or 1_000), and lists as [1, 5]."


def parse_number(text: str) -> int | float | None:
    """Always decimal: 010 is ten. None for other text, and for a number that a double cannot hold."""
    match = _NUMBER.fullmatch(text)
    if match is None:
        return float(text.replace(".", "")) if _INFINITY.fullmatch(text) else None
    if match[1] and len(text) < 40:
        return int(text)
    value = float(text.replace("_", ""))
    lost = math.isinf(value) or (value == 0 and re.match(r"[-+0._]*[1-9]", text))
    return None if lost else value


def is_numeral(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text) or _INFINITY.fullmatch(text))


def is_plain_number(text: str) -> bool:
    """Whether it is a numeral, or one whole number over another."""
    text = text.strip().replace("\u2212", "-")
    return is_numeral(text) or bool(_FRACTION.fullmatch(text))


def as_number(value: Any) -> int | float:
    """A number, possibly infinite, from a number or its text."""
    if isinstance(value, str):
        text = value.strip().replace("\u2212", "-")
        number = parse_number(text)
        if number is not None:
            return number
        if _NUMBER.fullmatch(text):
            raise Fault(f"{shown(value)} is outside the range of a double, 1e-308 to 1e308. Rescale the problem.")
        if (parts := _FRACTION.fullmatch(text)) and int(parts[2]):
            return int(parts[1]) / int(parts[2])
        refuse_separators(text)
    elif isinstance(value, int | float) and not isinstance(value, bool) and value == value:
        return value
    raise Fault(f"Expected a number, but found {shown(value)}. Write one such as 0.25 or 1e-6.")


def refuse_separators(text: str) -> None:
    if _SEPARATED.fullmatch(text):
        raise Fault(f"{shown(text)} is ambiguous: a comma or space in a number has several readings. {COMMA_REMEDY}")


def as_finite(value: Any) -> float:
    number = float(as_number(value))
    if math.isinf(number):
        raise Fault("Expected a finite number, but found inf.")
    return number


def as_whole(value: Any, least: float = -math.inf, most: float = math.inf) -> int:
    number = as_number(value)
    if math.isinf(number) or number != int(number):
        raise Fault(f"Expected a whole number, but found {shown(number)}.")
    if not least <= number <= most:
        raise Fault(f"{shown(number)} is out of range. Give a whole number from {least:g} to {most:.3g}.")
    return int(number)


def is_one_line(text: str) -> bool:
    """Whether text is more than blanks, and free of control characters."""
    return bool(text.strip()) and not re.search(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", text)


@lru_cache(maxsize=1024)
def canonical(name: str) -> str:
    """The spelling under which keys and names are compared."""
    return re.sub(r"[-\s_]+", "_", unicodedata.normalize("NFKC", name).strip().lower())


def choose(value: Any, choices: Iterable[str], what: str, hint: str = "") -> str:
    """The choice that the value names, whatever its case, hyphens or underscores."""
    choices = tuple(choices)
    if not isinstance(value, str):
        raise Fault(f"Expected the name of a {what}, but found {shown(value)}. {suggestion('', choices)}")
    if value in choices:
        return value
    for choice in choices:
        if canonical(choice).replace("_", "") == canonical(value).replace("_", ""):
            return choice
    raise Fault(f"Unknown {what} {shown(value)}. {suggestion(value, choices)} {hint}".strip())
