"""The product of a spec's lists, ranges and sweep."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import Any

from raresim_cli.estimators.contract import Budget
from raresim_cli.model.problems import Problem
from raresim_cli.spec import limits
from raresim_cli.spec.arithmetic import typed
from raresim_cli.spec.document import Document, strict_json
from raresim_cli.spec.edits import Editor, parse_key
from raresim_cli.spec.errors import Fault, Key, Under, join_key, shown, split_key
from raresim_cli.spec.fields import Scope
from raresim_cli.spec.laws.building import build_law
from raresim_cli.spec.methods import Labelled, build_methods, twisting_methods
from raresim_cli.spec.names import define
from raresim_cli.spec.plan import Case
from raresim_cli.spec.questions import NOMINAL_N, ask
from raresim_cli.spec.scalars import canonical, is_plain_number
from raresim_cli.spec.series import is_series, series
from raresim_cli.spec.top import WHOLE_RUN_KEYS, Spec
from raresim_cli.spec.yaml_reader import TEXT_KEYS

_OWN_COLUMNS = {"n", "seed", "samples", "at", "threshold", "probability", "level"}
_WHOLE_KEYS = {"n", "seed", "samples", "trials"}


@dataclass(frozen=True)
class _Axis:
    dotted: str
    key: Key
    values: list[Any]


def fixed_scope(tree: dict[str, Any], scope: Scope) -> Scope:
    """With the names of `let` that are the same in every case."""
    swept = [split_key(canonical(dotted)) for dotted in tree["sweep"]] if isinstance(tree.get("sweep"), dict) else []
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
    _check_count(combinations)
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
        for case in _cases(varied, command, settings, scope, combinations):
            cases.append(case)
            _check_count(len(cases))
            if (rows := rows + len(case.methods)) > limits.ROWS:
                raise Fault(f"The cases times the methods pass the limit of {limits.ROWS:,}. Split the spec.")
    return cases


def _setting(axis: _Axis, value: Any, scope: Scope) -> Any:
    """A swept value as its column shows it: a formula as its number, where that is the same in every case."""
    # Stored results hold a set's formulas, and a law's fractions, as text; `verify` finds their rows by it.
    as_typed = axis.key[0] in ("event", "boundary") or axis.key[-1] in TEXT_KEYS
    if isinstance(value, str) and (axis.key[0] == "let" or not (as_typed or is_plain_number(value))):
        with suppress(Fault):  # it is other text, or the case itself will report the fault
            return strict_json(scope.afresh().number(value))
    return strict_json(value)


def _check_count(count: int) -> None:
    if count > limits.CASES:
        raise Fault(
            f"The lists, ranges and sweep multiply to {count:,} cases or more, past the limit of {limits.CASES:,}. "
            "Shorten them, or split the spec."
        )


def _axes(node: Any, scope: Scope) -> list[_Axis]:
    if not isinstance(node, dict | None):
        raise Fault(f"Expected a mapping such as {{distribution.rate: [1, 2]}}, but found {shown(node)}.")
    axes: list[_Axis] = []
    for dotted, values in (node or {}).items():
        with Under(dotted):
            key = parse_key(dotted)
            if key[0] in WHOLE_RUN_KEYS:
                raise Fault(
                    f"`{key[0]}` holds for the whole run, so it cannot be swept. Write one spec for each value."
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


def _cases(
    tree: dict[str, Any], command: str, settings: dict[str, Any], outer: Scope, combinations: int
) -> Iterator[Case]:
    """The cases of one combination of the sweep."""
    spec = Spec.read(tree, define(outer, tree.get("let"), {}))
    kind = spec.question(command)
    if spec.seed is None:
        raise Fault("A swept seed cannot be empty. Give whole numbers.", "seed")
    budgets = [Budget(samples, spec.precision, spec.confidence) for samples in spec.samples or [None]]  # type: ignore[list-item]
    steps = spec.n or [None]
    repeats = combinations * len(steps) * len(budgets) * len(spec.seed)
    _check_count(repeats)
    swept = {dotted: value for dotted, value in settings.items() if dotted not in _OWN_COLUMNS}
    samples_vary = "samples" in settings or is_series(tree.get("samples")) or len(budgets) > 1
    for n in steps:
        try:
            scope = define(outer.afresh(), spec.let, {"n": typed(n or NOMINAL_N)})
            with Under("distribution"):
                law = build_law(spec.distribution, scope)
            asked = ask(kind, spec, law, n, scope)
            _check_count(repeats * len(asked))
            for problem, columns in asked:
                methods = _methods(spec, command, problem, scope)
                for budget, seed in product(budgets, spec.seed):
                    requested = {"samples_requested": budget.samples} if samples_vary else {}
                    yield Case(problem, methods, n, seed, budget, spec.max_seconds, swept | columns | requested)
            outer.tally.names |= scope.tally.names
        except Fault as fault:
            raise _in_case(fault, ({"n": n} if len(steps) > 1 else {}) | settings) from None


def _methods(spec: Spec, command: str, problem: Problem, scope: Scope) -> Labelled:
    if spec.methods is None and command == "check-efficiency":
        return twisting_methods(problem)
    scope.tally.laws = 0  # a proposal is no part of the distribution
    with Under("methods"):
        return build_methods("auto" if spec.methods is None else spec.methods, problem, scope)


def _in_case(fault: Fault, settings: dict[str, Any]) -> Fault:
    """Says which case a fault concerns, unless its place is that of a swept value."""
    if fault.key[:1] not in (("methods",), ("boundary",), ("event",)):
        settings = {key: value for key, value in settings.items() if key.startswith("let.")}
    if not settings:
        return fault
    case = ", ".join(f"{key} = {shown(value)}" for key, value in settings.items())
    return Fault(f"With {case}: {fault}", *fault.key)
