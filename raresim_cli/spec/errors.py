"""Faults in the input, and the messages that name their place and remedy."""

from collections.abc import Iterable
from difflib import get_close_matches
from types import TracebackType
from typing import Any

from raresim_cli.model.errors import ModelError, NumericalFailure

Key = tuple[str | int, ...]


class SpecError(ValueError):
    """A bad spec, option or data file. Its text is the whole message: file, line, key, cause and remedy."""


class Fault(ValueError):
    """A fault on its way up to `load_plan`, which adds the file and the line."""

    def __init__(self, message: str, *key: str | int, line: int | None = None) -> None:
        super().__init__(message)
        self.key: Key = key
        self.line = line


class Under:
    """A context that files the faults raised in it, and the model's errors, under a key."""

    def __init__(self, *key: str | int) -> None:
        self.key = key

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        if isinstance(error, Fault):
            error.key = self.key + error.key
        elif isinstance(error, ModelError):
            raise Fault(str(error), *self.key, *split_key(error.key)) from None
        elif isinstance(error, NumericalFailure):
            raise Fault(str(error), *self.key) from None


def split_key(dotted: str) -> Key:
    """`a.0.b` or `a[0].b` as its parts."""
    parts = dotted.replace("[", ".").replace("]", "").split(".")
    return tuple(int(part) if part.isdecimal() and len(part) < 10 else part for part in parts if part)


def join_key(key: Key) -> str:
    return ".".join(map(str, key))


def shown(value: Any) -> str:
    """A value as a message quotes it."""
    if isinstance(value, dict | list):
        return "a mapping" if isinstance(value, dict) else "a list"
    if value is None or isinstance(value, bool):
        return "an empty value" if value is None else str(value).lower()
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The nearest choice, or else all of them."""
    by_case = {choice.casefold(): choice for choice in choices}
    word = word.casefold()[:100]
    near = get_close_matches(word, by_case, n=1, cutoff=0.7)
    near = near or [choice for choice in by_case if min(len(word), len(choice)) > 2 and choice.startswith(word)]
    if len(near) == 1:
        return f"Did you mean '{by_case[near[0]]}'?"
    names = list(by_case.values())
    return f"Choose from: {', '.join(names[:30])}{', ...' if len(names) > 30 else ''}."
