"""A spec as a plain tree, from a file or a mapping, and where each of its keys came from."""

import json
import math
import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from raresim_cli.spec import limits
from raresim_cli.spec.errors import Fault, Key, SpecError, Under, join_key, shown
from raresim_cli.spec.frozen import frozen_law
from raresim_cli.spec.scalars import canonical
from raresim_cli.spec.sizes import ListGauge, RepeatGauge, check_keys
from raresim_cli.spec.text import decode, piped, read_bytes
from raresim_cli.spec.yaml_reader import line_of, read_yaml

_DIGITS_ALIKE = str.maketrans("123456789E+", "000000000e-")
_LARGEST_WHOLE = 10**308
"""Derived: a double holds no larger power of ten."""
STANDARD_INPUT = Path("-")
NO_FILE = Path(os.devnull)
"""An empty spec, for options to fill."""


@dataclass
class Document:
    path: Path | None
    text: str = ""
    root: Key = ()
    """Where the spec stands in the file: under `spec`, in a result."""
    flags: dict[Key, str] = field(default_factory=dict)
    """The command-line option that set each key."""
    moved: dict[Key, Key] = field(default_factory=dict)
    """Where in the file an entry stands that the options or a sweep have put elsewhere."""
    notes: list[str] = field(default_factory=list)
    origin: str = "spec"
    """What messages call a spec that has no path."""

    def read(self, source: Path | Mapping[str, Any]) -> dict[str, Any]:
        if self.path in (STANDARD_INPUT, NO_FILE):
            self.origin, self.path = "standard input" if self.path == STANDARD_INPUT else "spec", None
        tree = source if isinstance(source, Mapping) else {} if source == NO_FILE else self._parse(source)
        if not isinstance(tree, Mapping):
            found = "is empty" if tree is None else f"holds {shown(tree)}"
            raise Fault(f"A spec is a mapping of 'key: value' lines, but this {found}. See `raresim init tail`.")
        if "format_version" in tree and isinstance(tree.get("spec"), Mapping):
            tree, self.root = tree["spec"], ("spec",)
        table = tree.get("cases")
        if table is None or (isinstance(table, Mapping) and isinstance(table.get("file"), os.PathLike | str)):
            return plain(tree)
        return plain({**tree, "cases": None}) | {"cases": table}  # it may be large, and has a reader of its own

    def _parse(self, path: Path) -> Any:
        is_json = path.suffix.lower() == ".json"
        limit = limits.RESULT_BYTES if is_json else limits.SPEC_BYTES
        self.text, note = decode(piped(sys.stdin, limit) if path == STANDARD_INPUT else read_bytes(path, limit))
        if note:
            self.notes.append(f"{path.name if self.path else self.origin} {note}.")
        if is_json:
            # Only an exponent of three digits, or a hundred digits in a row, can pass the range of a double.
            digits = self.text.translate(_DIGITS_ALIKE)
            read_float = _float_or_text if any(run in digits for run in ("e000", "e-000", "0" * 100)) else float
            try:
                return json.loads(self.text, object_pairs_hook=_unique, parse_float=read_float)
            except (ValueError, RecursionError):
                pass  # the YAML reader forgives more, and names the line of what it does not
        return read_yaml(self.text, self.notes)

    def flag_for(self, key: Key) -> str | None:
        return next((flag for start, flag in reversed(self.flags.items()) if key[: len(start)] == start), None)

    def error(self, fault: Fault) -> SpecError:
        """With a line for each fault, in the order of the file."""
        told = sorted(dict.fromkeys(map(self._told, fault.all)), key=lambda pair: pair[0])
        return SpecError("\n".join(message for _, message in told))

    def _told(self, fault: Fault) -> tuple[int, str]:
        place, key, line = str(self.path or self.origin), fault.key, None
        for start, origin in reversed(self.moved.items()):
            if key[: len(start)] == start:
                key = origin + key[len(start) :]
                break
        if flag := self.flag_for(key):
            place += f", option {flag}"
        elif self.text:
            line = fault.line or line_of(self.text, self.root + key)
            place += f", line {line}" if line else ""
        message = ": ".join(filter(None, [place, join_key(key), str(fault)]))
        return line or 0, "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in message)


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entries = dict(pairs)
    if len(entries) < len(pairs):
        raise ValueError("duplicate key")
    return entries


def _float_or_text(text: str) -> float | str:
    """Text for what a double cannot hold, such as a true value of 2.29e-217151."""
    value = float(text)
    return text if math.isinf(value) or (value == 0 and Decimal(text) != 0) else value


def plain(tree: Any) -> Any:
    """A copy made of dicts, lists, numbers, text and None, with keys in their canonical spelling."""
    return _Copier().copy(tree, ())


class _Copier:
    def __init__(self) -> None:
        self.values = 0
        self.repeats = RepeatGauge()

    def copy(self, node: Any, path: Key) -> Any:
        if node is None or type(node) in (float, str, bool):
            return node
        if isinstance(node, int):
            return int(node) if abs(node) < _LARGEST_WHOLE else str(Decimal(node).normalize())
        if type(node) in (dict, list):
            return self.container(node, path)
        if isinstance(node, os.PathLike | str):
            return str(os.fspath(node))
        if hasattr(node, "__array__"):
            return self.copy(np.asarray(node).tolist(), path)
        if isinstance(node, Real | Decimal):
            return float(node)
        if any(kind.__module__.startswith("scipy.stats") for kind in type(node).__mro__):
            return self.copy(frozen_law(node), path)
        if not isinstance(node, Mapping | list | tuple | range):
            raise Fault(f"A spec cannot hold a {type(node).__name__}. Use numbers, text, lists and mappings.")
        return self.container(node, path)

    def container(self, node: Any, path: Key) -> Any:
        self.values += len(node)
        if len(path) >= limits.NESTING:
            raise Fault(f"The nesting is deeper than the limit of {limits.NESTING}. Flatten it.")
        if self.values > limits.VALUES:
            raise Fault(f"The spec passes the limit of {limits.VALUES:,} values. Use {{file, column}}.")
        self.repeats.see(node, path)
        if isinstance(node, Mapping):
            return self.mapping(node, path)
        kinds = set(map(type, node))
        ListGauge(str(path[-1] if path else ""), str(path[0] if path else "")).check(node, kinds <= {int, float, str})
        if kinds == {float} or (kinds <= {int, float} and max(map(abs, node), default=0) < 1e308):
            return list(node)
        return [self.entry(index, item, path) for index, item in enumerate(node)]

    def entry(self, key: str | int, node: Any, path: Key) -> Any:
        try:
            return self.copy(node, (*path, key))
        except Fault:
            with Under(key):
                raise

    def mapping(self, node: Mapping[Any, Any], path: Key) -> dict[str, Any]:
        check_keys(len(node))
        keys = {written: _spelling(str(written)) for written in node}
        if "scipy" in [str(node[written]).lower() for written, key in keys.items() if key == "type"]:
            # SciPy tells M from m, and N from n.
            keys |= {written: written for written in node if len(str(written)) == 1 and isinstance(written, str)}
        entries: dict[str, Any] = {}
        for written, key in keys.items():
            if key in entries:
                raise Fault("Duplicate key: it is given twice, in different spellings. Keep one.", key)
            entries[key] = self.entry(key, node[written], path)
        return entries


def _spelling(key: str) -> str:
    """A dotted key becomes a result column, so it keeps the hyphens of a method's name."""
    return key.strip().lower() if "." in key else canonical(key)


def strict_json(node: Any) -> Any:
    """A copy in which infinities are text, and NaN is None."""
    if isinstance(node, dict):
        return {key: strict_json(value) for key, value in node.items()}
    if isinstance(node, list):
        is_plain = set(map(type, node)) <= {int, float} and math.isfinite(sum(map(float, node)))
        return node.copy() if is_plain else [strict_json(item) for item in node]
    if isinstance(node, float) and not math.isfinite(node):
        return None if math.isnan(node) else str(node)
    return node
