"""A value, a list or a range, as the values of a key that makes a case of each."""

from collections.abc import Callable
from typing import Any

from pydantic import WithJsonSchema

from raresim_cli.spec.errors import Fault
from raresim_cli.spec.fields import COLUMN, RANGE, Range, Schema, each, either, list_of, numbers
from raresim_cli.spec.scope import Scope


def is_series(node: Any) -> bool:
    return isinstance(node, list | dict)


def series(node: Any, scope: Scope, read: Callable[[Any], Any], whole: bool = False) -> list[Any]:
    """The values that a node stands for, each passed through `read`."""
    node = scope.listed(node)
    if not is_series(node):
        return [read(node)]
    if isinstance(node, dict):
        given = (
            dict.fromkeys(numbers(node, scope).tolist()) if "file" in node else Range.read(node, scope).distinct(whole)
        )
        return [read(value) for value in given]
    values = each(read, node)
    seen: set[str] = set()
    for index, text in enumerate(map(repr, values)):
        if text in seen:
            raise Fault("A value is listed twice, which would give two equal rows. Remove one.", index)
        seen.add(text)
    return values


def series_schema(value: Schema) -> WithJsonSchema:
    return WithJsonSchema(either(value, list_of(value), RANGE, COLUMN))
