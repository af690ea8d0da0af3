"""The product of a spec's sweep, table, lists and ranges."""

import math
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import product
from typing import Any

from raresim_cli.model.expression import LOGICAL
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.spec import limits
from raresim_cli.spec.case_arrays import ARRAY_KEYS, POINT_KEYS
from raresim_cli.spec.case_grid import Axis, Grid, cases_of
from raresim_cli.spec.case_table import CaseTable, names_used, texts_in
from raresim_cli.spec.combination import Combination, check_case_count
from raresim_cli.spec.document import Document, strict_json
from raresim_cli.spec.edits import Editor, parse_key
from raresim_cli.spec.errors import Fault, Under, join_key, shown, split_key
from raresim_cli.spec.fields import Scope
from raresim_cli.spec.formula import RESERVED
from raresim_cli.spec.names import define
from raresim_cli.spec.plan import Case, Cases, Listed
from raresim_cli.spec.scalars import canonical, is_plain_number
from raresim_cli.spec.series import is_series, series
from raresim_cli.spec.solve import solved_key
from raresim_cli.spec.top import WHOLE_RUN_KEYS, Spec
from raresim_cli.spec.yaml_reader import TEXT_KEYS

_WHOLE_KEYS = {"n", "seed", "samples", "trials"}
_MOST_LISTED = 200
"""Tuning: up to here, building each case is as quick as reading them as arrays."""
_LONG_SWEEP = 50
"""Tuning: from so many combinations on, the reading says how far it has come, which lets workers start meanwhile."""


def fixed_scope(tree: dict[str, Any], scope: Scope, columns: Collection[str] = ()) -> Scope:
    """With the names of `let` that are the same in every case."""
    swept = [split_key(canonical(dotted)) for dotted in tree["sweep"]] if isinstance(tree.get("sweep"), dict) else []
    swept.append(solved_key(tree) or ())
    if ("let",) in swept:
        return scope
    return define(scope, tree.get("let"), {}, {*columns, *(str(key[1]) for key in swept if key[:1] == ("let",))})


def with_table(tree: dict[str, Any], table: CaseTable) -> dict[str, Any]:
    """A column called n gives n. No other name may have two meanings."""
    swept = [split_key(canonical(dotted)) for dotted in tree["sweep"]] if isinstance(tree.get("sweep"), dict) else []
    stated = [("let", name) for name in tree["let"]] if isinstance(tree.get("let"), dict) else []
    for key in (*stated, *swept, solved_key(tree) or ()):
        if key[:1] == ("let",) and key[1:] and key[1] in table.names:
            raise Fault(f"The table of cases has a column '{key[1]}' too. Rename one of them.", *key[:2])
    for name in RESERVED.intersection(table.headings).difference(LOGICAL):
        if any(re.search(rf"(?i)(?<![\w.]){name}\b(?!\s*\()", text) for text in texts_in(tree)):
            cause = f"The spec writes '{name}', which is both a column and a word of the formula language"
            raise Fault(f"{cause}. Rename the column.", "cases")
    if "n" not in table.names:
        return tree
    if canonical(str(tree.get("n", "n"))) != "n" or "n" in table.lists or ("n",) in (*swept, solved_key(tree)):
        remedy = "Write n: n to take it from there, one number a case, or rename the column."
        raise Fault(f"The table of cases has a column n, which would shadow the number of steps. {remedy}", "n")
    return tree | {"n": "n"}


def expand(
    tree: dict[str, Any], command: str, scope: Scope, document: Document, table: CaseTable | None
) -> list[Cases]:
    """Every case, with the sweep's first key varying slowest, then the table's row, n, the point, samples and seed.

    The names that any of them reads are added to the scope's tally.
    """
    with Under("sweep"):
        axes = _axes(tree.get("sweep"), scope)
    combinations = math.prod(len(axis.values) for axis in axes)
    check_case_count(combinations)
    document.moved |= {axis.key: ("sweep", axis.dotted) for axis in axes}
    whole = Combination(tree, command, {}, scope)
    if table:
        return [_of_table(each, table, combinations) for each in _combinations(whole, axes)]
    if grid := _of_numbers(whole, axes):
        return [grid]
    cases: list[Case] = []
    rows = 0
    for number, combination in enumerate(_combinations(whole, axes)):
        if number >= _LONG_SWEEP:
            checkpoint(number / combinations)
        for case in cases_of(combination, combinations):
            cases.append(case)
            _check_counts(len(cases), rows := rows + len(case.methods))
    return [Listed(cases)]


def _check_counts(cases: int, rows: int) -> None:
    check_case_count(cases)
    if rows > limits.ROWS:
        raise Fault(f"The cases times the methods pass the limit of {limits.ROWS:,}. Split the spec.")


def _combinations(whole: Combination, axes: list[Axis]) -> Iterator[Combination]:
    editor = Editor()
    for values in product(*(axis.values for axis in axes)):
        varied = whole.tree
        for axis, value in zip(axes, values, strict=True):
            with Under("sweep", axis.dotted):
                varied = editor.assign(varied, axis.key, value)
        settings = {axis.dotted: _setting(axis, value, whole.outer) for axis, value in zip(axes, values, strict=True)}
        yield Combination(varied, whole.command, settings, whole.outer)


def _of_table(combination: Combination, table: CaseTable, combinations: int) -> Grid:
    grid = Grid(combination, table, _listed_axes(combination))
    check_case_count(slots := combinations * len(grid))
    grid.probe()
    _check_counts(slots * len(grid.examples), slots * sum(len(case.methods) for case in grid.examples))
    return grid


def _of_numbers(whole: Combination, swept: list[Axis]) -> Grid | None:
    """Where only plain numbers vary, no formula reads them, and every case proves valid when read as arrays.

    A case then has the very digits that it would have if it were built on its own.
    """
    tree = whole.tree
    if not all(axis.key[0] in ARRAY_KEYS - {"let"} and _are_numbers(axis.values) for axis in swept):
        return None
    keys = [axis.key[0] for axis in swept]
    axes = swept + [axis for axis in _listed_axes(whole) if axis.key[0] not in keys]
    if math.prod(len(axis.values) for axis in axes) <= _MOST_LISTED:
        return None
    reads_n = any(axis.key == ("n",) for axis in axes) and "n" in names_used(tree)
    if reads_n or any(f"'{key}'" in repr(tree.get("distribution")) for key in ("copies", "terms")):
        return None
    check_case_count(len(grid := Grid(whole, None, axes)))
    with suppress(Fault):
        grid.probe()
    if not grid.is_read_as_arrays():
        return None
    _check_counts(len(grid), len(grid) * len(grid.examples[0].methods))
    return grid


def _are_numbers(values: list[Any]) -> bool:
    return set(map(type, values)) <= {int, float} and all(abs(value) < math.inf for value in values)


def _listed_axes(combination: Combination) -> list[Axis]:
    """n, and then the points, as far as they are lists of numbers that are the same in every case."""
    tree, scope = combination.tree, combination.outer
    axes: list[Axis] = []
    for key in ("n", POINT_KEYS.get(combination.command)) if tree.get("solve") is None else ():
        if key and is_series(node := tree.get(key)):
            try:
                values = Spec.read({key: node}, scope).n if key == "n" else series(node, scope, scope.number)
            except Fault:  # each case will report it, if it is one
                break
            if not values or not _are_numbers(values):
                break
            axes.append(Axis(key, (key,), values))
    return axes


def _setting(axis: Axis, value: Any, scope: Scope) -> Any:
    """A swept value as its column shows it: a formula as its number, where that is the same in every case."""
    # Stored results hold a set's formulas, and a law's fractions, as text; `verify` finds their rows by it.
    as_typed = axis.key[0] in ("event", "boundary") or axis.key[-1] in TEXT_KEYS
    if isinstance(value, str) and (axis.key[0] in ("let", "solve") or not (as_typed or is_plain_number(value))):
        with suppress(Fault):  # it is other text, or the case itself will report the fault
            return strict_json(scope.afresh().number(value))
    return strict_json(value)


def _axes(node: Any, scope: Scope) -> list[Axis]:
    if not isinstance(node, dict | None):
        raise Fault(f"Expected a mapping such as {{distribution.rate: [1, 2]}}, but found {shown(node)}.")
    axes: list[Axis] = []
    for dotted, values in (node or {}).items():
        with Under(dotted):
            key = parse_key(dotted)
            if key[0] in WHOLE_RUN_KEYS or key in (("solve",), ("solve", "for")):
                raise Fault(
                    f"`{join_key(key)}` holds for the whole run, so it cannot be swept. Write one spec for each value."
                )
            for earlier in axes:
                if earlier.key[: len(key)] == key:
                    raise Fault(f"This would overwrite {join_key(earlier.key)}. Sweep it first, or keep only one.")
            if isinstance(values, dict) and not values.keys() & {"from", "to", "file"}:
                raise Fault(
                    f"Expected a list or a range. Join nested keys with dots: {dotted}.{next(iter(values), 'key')}."
                )
            axes.append(Axis(dotted, key, series(values, scope, lambda value: value, key[-1] in _WHOLE_KEYS)))
    return axes
