"""Changing a spec by dotted key, as sweeps and command-line options do."""

from dataclasses import dataclass
from typing import Any

from raresim_cli.spec import limits
from raresim_cli.spec.document import Document, plain
from raresim_cli.spec.errors import Fault, Key, SpecError, Under, join_key, shown, split_key
from raresim_cli.spec.fields import each
from raresim_cli.spec.methods import entries, name_and_label
from raresim_cli.spec.scalars import canonical
from raresim_cli.spec.yaml_reader import read_yaml

_APART_FROM_THE_QUESTION = (
    "name", "description", "methods", "baseline", "samples", "precision", "confidence", "max_seconds", "seed", "known",
)  # fmt: skip


@dataclass(frozen=True)
class Overrides:
    """The command line's options, as typed or as numbers."""

    methods: tuple[str, ...] = ()
    samples: str | float | None = None
    precision: str | float | None = None
    seed: str | int | None = None
    assignments: tuple[str, ...] = ()
    """Each is `dotted.key=VALUE`, with the value in YAML."""
    default_seed: int | None = None
    """Used in place of drawing a seed, when the spec has none."""


def parse_key(dotted: str) -> Key:
    key = split_key(canonical(dotted))
    if not key or len(key) > limits.NESTING:
        raise Fault(f"{shown(dotted)} is not a key. Write one such as distribution.rate.")
    return key


class Editor:
    """Makes changed copies of a tree. Equal edits of the same branch give the same object, so its law is built once."""

    def __init__(self) -> None:
        self._made: dict[tuple[int, Key, int], tuple[Any, ...]] = {}

    def assign(self, node: Any, key: Key, value: Any, depth: int = 0) -> Any:
        if depth == len(key):
            return value
        edit = id(node), key, id(value)
        if edit not in self._made:
            self._made[edit] = self._copy(node, key, value, depth), node, value
        return self._made[edit][0]

    def _copy(self, node: Any, key: Key, value: Any, depth: int) -> Any:
        part, parent = key[depth], join_key(key[:depth])
        if key[0] == "methods" and depth == 1:
            node = entries(node or "auto")
        elif key[0] == "methods" and depth == 2 and isinstance(node, str):
            node = {"name": node}
        if isinstance(node, list):
            index = _index(node, part, parent)
            return [*node[:index], self.assign(node[index], key, value, depth + 1), *node[index + 1 :]]
        if isinstance(part, int) or not isinstance(node, dict | None):
            raise Fault(f"{parent or 'The spec'} is {shown(node)}, so it has no part '{part}'. Set it as a whole.")
        node = node or {}
        part = part.upper() if part not in node and part.upper() in node else part
        if value is None and depth == len(key) - 1 and part in node:
            return {name: entry for name, entry in node.items() if name != part}
        return {**node, part: self.assign(node.get(part), key, value, depth + 1)}


def _index(items: list[Any], part: str | int, parent: str) -> int:
    """A position from 0, or among methods also a label."""
    if isinstance(part, int) and part < len(items):
        return part
    if parent == "methods" and part in (labels := [canonical(name_and_label(item)[1]) for item in items]):
        return labels.index(part)
    raise Fault(f"{parent} is a list with no entry '{part}'. Give a position from 0 to {len(items) - 1}.")


def apply_overrides(tree: dict[str, Any], overrides: Overrides, document: Document) -> dict[str, Any]:
    original = tree
    for assignment in overrides.assignments:
        dotted, equals, text = assignment.partition("=")
        if not equals:
            raise SpecError(f"--set {shown(assignment)}: Write dotted.key=VALUE, such as distribution.rate=2.")
        tree = _override(tree, dotted, text, f"--set {dotted}", document)
    tree = _without_stale_values(tree, original, document)
    for name in ("samples", "precision", "seed"):
        if (value := getattr(overrides, name)) is not None:
            tree = _override(tree, name, value, f"--{name}", document)
    if overrides.methods:
        tree = _select_methods(tree, overrides.methods, document)
    return tree


def _override(tree: dict[str, Any], dotted: str, value: Any, flag: str, document: Document) -> dict[str, Any]:
    try:
        key = parse_key(dotted)
        if key[0] == "sweep" and len(key) > 1:
            key = "sweep", join_key(key[1:])
        value = plain(read_yaml(value, document.notes, str(key[-1])) if isinstance(value, str) else value)
        tree = Editor().assign(tree, key, value)
    except Fault as fault:
        raise SpecError(f"{document.path or document.origin}, option {flag}: {fault}") from None
    document.flags[key] = flag
    return tree if key[0] == "sweep" else _without_sweeps(tree, key)


def _without_sweeps(tree: dict[str, Any], key: Key) -> dict[str, Any]:
    """An option fixes its key, which the spec then no longer sweeps."""
    if not isinstance(tree.get("sweep"), dict):
        return tree
    return tree | {
        "sweep": {name: axis for name, axis in tree["sweep"].items() if split_key(canonical(name))[: len(key)] != key}
    }


def _without_stale_values(tree: dict[str, Any], original: dict[str, Any], document: Document) -> dict[str, Any]:
    """Known values answer the spec's own question, and outlive a change to it only if their `where` fixes the key."""
    known = tree.get("known")
    if known is not original.get("known") or not isinstance(known, list):
        return tree
    keys = [split_key(str(key[1])) if key[0] == "sweep" and len(key) > 1 else key for key in document.flags]
    changed = {join_key(key) for key in keys if key[0] not in _APART_FROM_THE_QUESTION}

    def holds(entry: Any) -> bool:
        where = entry.get("where", {}) if isinstance(entry, dict) else None
        return not isinstance(where, dict) or changed <= set(where)

    kept = [entry for entry in known if holds(entry)]
    if len(kept) < len(known):
        document.notes.append(f"Known values are left out, since --set changes {', '.join(sorted(changed))}.")
    return tree | {"known": kept or None}


def _select_methods(tree: dict[str, Any], names: tuple[str, ...], document: Document) -> dict[str, Any]:
    """The spec's entries with these labels or names, options and all; other names stand as they are."""
    with Under("methods"):
        listed = entries(tree.get("methods") or "auto")
        known = each(name_and_label, listed)
    chosen: dict[int | str, Any] = {}
    for name in names:
        labelled = [index for index, (_, label) in enumerate(known) if canonical(label) == canonical(name)]
        named = [index for index, (method, _) in enumerate(known) if canonical(method) == canonical(name)]
        for index in labelled or named:
            chosen[index] = listed[index]
        if not labelled and not named:
            chosen[name] = name
    for position, origin in enumerate(chosen):
        document.moved["methods", position] = "methods", origin
        if isinstance(origin, str):
            document.flags["methods", origin] = "--method"
    tree = tree | {"methods": list(chosen.values())}
    if isinstance(tree.get("sweep"), dict):
        tree["sweep"] = _moved_sweeps(tree["sweep"], listed, list(chosen))
    with Under("methods"):
        labels = [canonical(label) for _, label in each(name_and_label, tree["methods"])]
    if canonical(str(tree.get("baseline"))) not in labels:
        tree.pop("baseline", None)
    return tree


def _moved_sweeps(sweep: dict[str, Any], listed: list[Any], kept: list[int | str]) -> dict[str, Any]:
    """Sweeps of a method's options follow it to its new position, or go with it."""
    moved = {}
    for dotted, axis in sweep.items():
        key = split_key(canonical(dotted))
        if key[:1] != ("methods",):
            moved[dotted] = axis
        elif len(key) > 1:
            with Under("sweep", dotted):
                index = _index(listed, key[1], "methods")
            if index in kept:
                moved[join_key(("methods", kept.index(index), *key[2:])) if isinstance(key[1], int) else dotted] = axis
    return moved
