"""From a spec file or mapping to a `Plan`."""

import os
import re
import secrets
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from raresim_cli.spec.case_table import is_file, names_used, read_table
from raresim_cli.spec.cases import expand, fixed_scope, with_table
from raresim_cli.spec.data.files import DataFiles
from raresim_cli.spec.data.paths import settle_paths
from raresim_cli.spec.document import Document, strict_json
from raresim_cli.spec.edits import Overrides, apply_overrides
from raresim_cli.spec.errors import Fault, Under, meaning, split_key, suggestion, together
from raresim_cli.spec.fields import Scope, each
from raresim_cli.spec.formula import names_in
from raresim_cli.spec.known import read_known
from raresim_cli.spec.plan import Case, Plan
from raresim_cli.spec.scalars import as_whole, canonical, choose
from raresim_cli.spec.top import COMMANDS, QUESTIONS, WHOLE_RUN_KEYS, Spec, file_name

__all__ = ["Overrides", "load_plan"]
_NO_OVERRIDES = Overrides()
_KEYS = frozenset(Spec.model_fields)
_NAMING_KEYS = {None, "command", "let", "sweep", "solve", "cases"}
"""Without one of these, or after a fault of the whole spec, the rest would show faults that it does not have."""
_FOLLOWERS = (
    ({"statistic", "looks", "floor", "level", "side", "power", "monitoring", "quantities", "event"}, "n"),
    ({"level"}, "probability"),
    ({"methods"}, "baseline"),
)
"""Keys, and one that cannot be judged without them. With no n, the parts of a question are read one by one."""


def load_plan(source: Path | Mapping[str, Any], command: str | None, overrides: Overrides = _NO_OVERRIDES) -> Plan:
    """Reads and checks everything before any work; raises SpecError. With no `command`, the spec's is taken."""
    source = Path(source) if isinstance(source, str | os.PathLike) else source
    document = Document(source if isinstance(source, Path) else None)
    try:
        tree = apply_overrides(document.read(source), overrides, document)
        data = DataFiles(document.notes)

        def plan(tree: dict[str, Any]) -> Plan:
            return _plan(tree, command, overrides.default_seed, document, data)

        try:
            return plan(tree)
        except Fault as fault:
            raise _with_further(fault, tree, plan) from None
    except Fault as fault:
        raise document.error(fault) from None


def _with_further(found: Fault, tree: dict[str, Any], plan: Callable[[dict[str, Any]], Plan]) -> Fault:
    """Leaves out the keys at fault and reads the rest again, for as long as that shows something new."""
    blamed: set[str | int | None] = set()
    new = found.all
    while new and not found.ends_reading:
        keys = {fault.key[0] if fault.key else None for fault in new}
        blamed |= keys | {meaning(str(key), Spec.keys()) for key in keys if key in tree}.difference([None], tree)
        if blamed & _NAMING_KEYS:
            break
        blamed |= {key for keys, key in _FOLLOWERS if blamed & keys}
        try:
            plan({key: node for key, node in tree.items() if key not in blamed})
            break
        except Fault as fault:
            ignored = {*blamed, "sweep", "solve", "cases"}  # these refer to the keys that were left out
            new = [each for each in fault.all if each.key and each.key[0] not in ignored]
            found = together([found, *new])
    return found


def _plan(
    tree: dict[str, Any], invoked: str | None, default_seed: int | None, document: Document, data: DataFiles
) -> Plan:
    tree = {key: value for key, value in tree.items() if value is not None or key not in _KEYS}
    inline = None if is_file(tree.get("cases")) else tree.pop("cases", None)
    tree, scope, table = settle_paths(tree, document), Scope(data), None
    _refuse_misplaced(tree)
    if inline is not None or "cases" in tree:
        used = names_used(tree) | (set() if "n" in tree else {"n"})
        with Under("cases"):
            table = read_table(tree.get("cases", inline), used, scope, document)
        tree = with_table(tree, table)
    scope = fixed_scope(tree, scope, table.names if table else ())
    # The other keys are read case by case, with the names that vary.
    spec = Spec.read({key: tree[key] for key in tree if key in WHOLE_RUN_KEYS or key not in _KEYS}, scope)
    command = _command(spec, tree, invoked)
    if command != (spec.command or command):
        tree.pop("known", None)  # those values are probabilities, and these rows are verdicts
    seed_drawn = "seed" not in tree and not (isinstance(spec.sweep, dict) and "seed" in spec.sweep)
    if seed_drawn:
        tree["seed"] = secrets.randbelow(2**31) if default_seed is None else as_whole(default_seed)
    sources = expand(tree, command, scope, document, table)
    with Under("known"):
        known = each(lambda node: read_known(node, scope), tree["known"]) if tree.get("known") else []
    _check_used(tree, scope)
    heading = {"command": command, "name": spec.name or _default_name(document.path, command)}
    resolved = heading | strict_json(tree) | heading
    if table and table.stored:
        resolved["cases"] = table.stored
    if isinstance(confidence := resolved.get("confidence"), str) and not names_in(confidence):
        resolved["confidence"] = scope.number(confidence)  # a result's headings show it
    if data.hashes:
        resolved["data_files"] = [{"file": file, "sha256": digest} for file, digest in data.hashes.items()]
    return Plan(
        command=command,
        name=heading["name"],
        sources=tuple(sources),
        table_columns=tuple(table.shown if table else ()),
        resolved=resolved,
        seed_drawn=seed_drawn,
        path=document.path,
        description=spec.description or "",
        baseline=_baseline(spec.baseline, [case for source in sources for case in source.examples]),
        orders=tuple(spec.nu or Plan.orders),
        known=tuple(known),
        data_files=tuple(data.records.values()),
        notes=tuple(dict.fromkeys(document.notes)),
    )


def _refuse_misplaced(tree: dict[str, Any]) -> None:
    """Names the full key where only its last part is given, as in `--set rate=2`."""
    swept = tree["sweep"] if isinstance(tree.get("sweep"), dict) else {}
    for key in [(name,) for name in tree] + [("sweep", name) for name in swept]:
        if key[-1] in _KEYS:
            continue
        for parent in ("let", "distribution", "event", "boundary"):
            if isinstance(tree.get(parent), dict) and key[-1] in tree[parent]:
                raise Fault(f"Unknown key. Did you mean '{parent}.{key[-1]}'?", *key)


def _check_used(tree: dict[str, Any], scope: Scope) -> None:
    """A name that nothing reads is most likely a slip, and sweeping one would give equal rows."""
    stated = tree.get("let") or {}
    for dotted in tree.get("sweep") or ():
        key = split_key(canonical(dotted))
        if key[0] == "let" and len(key) > 1 and key[1] not in stated and key[1] not in scope.tally.names:
            remedy = suggestion(str(key[1]), stated) if stated else "Use it in a formula."
            raise Fault(f"No formula uses the name '{key[1]}'. {remedy}", "sweep", dotted)
    if unused := [name for name in stated if name not in scope.tally.names]:
        scope.data.note(f"No formula uses these names of `let`: {', '.join(unused)}.")


def _command(spec: Spec, tree: dict[str, Any], invoked: str | None) -> str:
    if invoked is None and spec.command is None:
        fitting = [command for command, keys in QUESTIONS.items() if not tree.keys().isdisjoint(keys)]
        remedy = f"Add 'command: {fitting[0]}'." if fitting else f"Add it, with one of: {', '.join(COMMANDS)}."
        raise Fault(f"This key is missing, so nothing says what to compute. {remedy}", "command")
    command = choose(invoked or spec.command, COMMANDS, "command")
    if spec.command in (None, command) or (command == "check-efficiency" and spec.command in ("tail", "boundary")):
        return command
    raise Fault(
        f"This is a {spec.command} spec, but the command is `{command}`. "
        f"Use `raresim {spec.command}` or `raresim run`, or change this key.",
        "command",
    )


def _default_name(path: Path | None, command: str) -> str:
    """The file's stem, made fit for any system; failing that, the command."""
    try:
        return file_name(re.sub(r'[\\:*?"<>|]', "-", path.stem) if path else command)
    except Fault:
        return command


def _baseline(name: str | None, cases: list[Case]) -> str | None:
    if name is None or not cases:
        return None
    with Under("baseline"):
        labels = dict.fromkeys(label for case in cases for label, _ in case.methods)
        return choose(name, labels, "baseline", "It must be one of the spec's methods, by its label if it has one.")
