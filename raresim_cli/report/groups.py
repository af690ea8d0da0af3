"""Rows gathered by their columns."""

import json
from collections.abc import Callable, Iterable
from typing import Any

from raresim_cli.report.rows import Cells


def cells_key(row: Cells, columns: Iterable[str]) -> str:
    return json.dumps([row.get(column) for column in columns])


def grouped(rows: Iterable[Cells], key: Callable[[Cells], Any]) -> list[list[Cells]]:
    groups: dict[Any, list[Cells]] = {}
    for row in rows:
        groups.setdefault(key(row), []).append(row)
    return list(groups.values())
