"""Where a spec's data files are."""

import hashlib
import os
from functools import cached_property
from pathlib import Path
from typing import Any

from raresim_cli.spec import limits
from raresim_cli.spec.document import Document
from raresim_cli.spec.errors import Fault, Key, suggestion
from raresim_cli.spec.scalars import is_one_line
from raresim_cli.spec.text import read_bytes

_STANDARD_INPUT = Path("/dev/stdin")


def settle_paths(tree: dict[str, Any], document: Document) -> dict[str, Any]:
    """The tree with each data path relative to the working folder if it lies below it, and otherwise absolute.

    A stored spec thus holds no machine's paths. It lists its files' hashes under `data_files`, and by those they are
    found again: beside it, from the working folder, or from any folder above either.
    """
    finder = _Finder(document, tree.get("data_files"))
    return finder.visit({key: value for key, value in tree.items() if key != "data_files"}, ())


class _Finder:
    def __init__(self, document: Document, listed: Any) -> None:
        self.document = document
        if not isinstance(listed, list | None) or not all(isinstance(entry, dict) for entry in listed or ()):
            raise Fault("A run writes this key, as a list of {file, sha256}. Remove it.", "data_files")
        self.hashes = {str(entry.get("file")): entry.get("sha256") for entry in listed or ()}
        self.resolved: dict[str, str] = {}

    @cached_property
    def here(self) -> Path:
        return Path.cwd()

    @cached_property
    def beside(self) -> Path:
        return self.document.path.absolute().parent if self.document.path else self.here

    def visit(self, node: Any, key: Key) -> Any:
        if key[:1] == ("known",):
            return node
        if isinstance(node, dict):
            return {name: self.visit(value, (*key, name)) for name, value in node.items()}
        is_path = key[-1] == "file" or (key[0] == "sweep" and len(key) in (2, 3) and str(key[1]).endswith(".file"))
        if isinstance(node, list) and (is_path or not {dict, list}.isdisjoint(map(type, node))):
            return [self.visit(item, (*key, index)) for index, item in enumerate(node)]
        if is_path and isinstance(node, str):
            if node not in self.resolved:
                found = self.find(node, key)
                # A pipe's links lead to a name that cannot be opened, such as pipe:[1234].
                path = found.resolve() if found.resolve().exists() else Path(os.path.abspath(found))
                self.resolved[node] = (
                    path.relative_to(self.here) if path.is_relative_to(self.here) else path
                ).as_posix()
            return self.resolved[node]
        return node

    def find(self, name: str, key: Key) -> Path:
        if not is_one_line(name):
            raise Fault(f"{name!r} is not a path. Write a Windows path with / or in single quotes.", *key)
        if name == "-" and os.path.exists(_STANDARD_INPUT):
            return _STANDARD_INPUT
        folders = [self.beside]
        if name in self.hashes:
            folders += [self.here, *self.beside.parents, *self.here.parents]
        elif self.document.flag_for(key):
            folders.append(self.here)
        spellings = dict.fromkeys([os.path.expanduser(name), name.replace("\\", "/")])
        found = [folder / spelling for folder in folders for spelling in spellings if os.path.exists(folder / spelling)]
        if not found:
            raise self.missing(name, key)
        if name not in self.hashes or not found[0].is_file():  # to hash a pipe would empty it
            return found[0]
        same = next((path for path in found if _has_hash(path, self.hashes[name])), None)
        if same is None:
            self.document.notes.append(f"{name} has changed since this spec was stored.")
        return same or found[0]

    def missing(self, name: str, key: Key) -> Fault:
        path = self.beside / name
        try:
            near = suggestion(path.name, os.listdir(path.parent))
        except (OSError, ValueError):
            near = ""
        remedy = near if near.startswith("Did") else "Check the name."
        origin = "the spec" if self.document.path else "the working folder"
        return Fault(f"There is no file {name}. Paths are relative to {origin}, so it would be {path}. {remedy}", *key)


def _has_hash(path: Path, digest: Any) -> bool:
    try:
        return path.is_file() and hashlib.sha256(read_bytes(path, limits.DATA_BYTES)).hexdigest() == digest
    except Fault:
        return False
