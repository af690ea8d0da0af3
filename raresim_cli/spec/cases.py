"""The product of a spec's lists, ranges and sweep."""

import math
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import Any

from raresim_cli.spec import limits
from raresim_cli.spec.combination import Combination, check_case_count
from raresim_cli.spec.document import Document, strict_json
from raresim_cli.spec.edits import Editor, parse_key
from raresim_cli.spec.errors import Fault, Key, Under, join_key, shown, split_key
from raresim_cli.spec.fields import Scope
from raresim_cli.spec.goals import goal_cases
from raresim_cli.spec.names import define
from raresim_cli.spec.plan import Case
from raresim_cli.spec.scalars import canonical, is_plain_number
from raresim_cli.spec.series import series
from raresim_cli.spec.solve import solved_key
from raresim_cli.spec.top import WHOLE_RUN_KEYS
from raresim_cli.spec.yaml_reader import TEXT_KEYS

_WHOLE_KEYS = {"n", "seed", "samples", "trials"}


@dataclass(frozen=True)
class _Axis:
    dotted: str
    key: Key
    values: list[Any]


def fixed_scope(tree: dict[str, Any], scope: Scope) -> Scope:
    """With the names of `let` that are the same in every case."""
    swept = [split_key(canonical(dotted)) for dotted in tree["sweep"]] if isinstance(tree.get("sweep"), dict) else []
    swept.append(solved_key(tree) or ())
    if ("let",) in swept:
        return scope
    return define(scope, tree.get("let"), {}, {str(key[1]) for key in swept if key[:1] == ("let",)})


def expand(tree: dict[str, Any], command: str, scope: Scope, document: Document) -> list[Case]:
    """Every case, with the sweep's first key varying slowest, then n, the point, samples and seed.

    The names that any of them reads are added to the scope's tally.
    """
    with Under("sweep"):
        axes = _axes(tree.get("sweep"), scope)
    combinations = math.prod(len(axis.values) for axis in axes)
    check_case_count(combinations)
    editor = Editor()
    cases: list[Case] = []
    rows = 0
    document.moved |= {axis.key: ("sweep", axis.dotted) for axis in axes}
    for values in product(*(axis.values for axis in axes)):
        varied = tree
        for axis, value in zip(axes, values, strict=True):
            with Under("sweep", axis.dotted):
                varied = editor.assign(varied, axis.key, value)
        settings = {axis.dotted: _setting(axis, value, scope) for axis, value in zip(axes, values, strict=True)}
        combination = Combination(varied, command, settings, scope)
        for case in (
            combination.cases(combinations) if varied.get("solve") is None else goal_cases(combination, combinations)
        ):
            cases.append(case)
            check_case_count(len(cases))
            if (rows := rows + len(case.methods)) > limits.ROWS:
                raise Fault(f"The cases times the methods pass the limit of {limits.ROWS:,}. Split the spec.")
    return cases


def _setting(axis: _Axis, value: Any, scope: Scope) -> Any:
    """A swept value as its column shows it: a formula as its number, where that is the same in every case."""
    # Stored results hold a set's formulas, and a law's fractions, as text; `verify` finds their rows by it.
    as_typed = axis.key[0] in ("event", "boundary") or axis.key[-1] in TEXT_KEYS
    if isinstance(value, str) and (axis.key[0] in ("let", "solve") or not (as_typed or is_plain_number(value))):
        with suppress(Fault):  # it is other text, or the case itself will report the fault
            return strict_json(scope.afresh().number(value))
    return strict_json(value)


def _axes(node: Any, scope: Scope) -> list[_Axis]:
    if not isinstance(node, dict | None):
        raise Fault(f"Expected a mapping such as {{distribution.rate: [1, 2]}}, but found {shown(node)}.")
    axes: list[_Axis] = []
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
            axes.append(_Axis(dotted, key, series(values, scope, lambda value: value, key[-1] in _WHOLE_KEYS)))
    return axes
