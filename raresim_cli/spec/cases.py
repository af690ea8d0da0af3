"""The product of a spec's lists, ranges and sweep."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

from raresim_cli.estimators.contract import Budget
from raresim_cli.spec import limits
from raresim_cli.spec.document import Document, strict_json
from raresim_cli.spec.edits import Editor, parse_key
from raresim_cli.spec.errors import Fault, Key, Under, join_key, shown
from raresim_cli.spec.fields import Scope
from raresim_cli.spec.laws.building import build_law
from raresim_cli.spec.methods import build_methods, twisting_methods
from raresim_cli.spec.plan import Case
from raresim_cli.spec.questions import ask
from raresim_cli.spec.ranges import is_series, series
from raresim_cli.spec.top import WHOLE_RUN_KEYS, Spec

_OWN_COLUMNS = {"n", "seed", "samples", "at", "threshold", "probability"}
_WHOLE_KEYS = {"n", "seed", "samples", "trials"}


@dataclass(frozen=True)
class _Axis:
    dotted: str
    key: Key
    values: list[Any]


def expand(tree: dict[str, Any], command: str, scope: Scope, document: Document) -> list[Case]:
    """Every case, with the sweep's first key varying slowest, then n, the point, samples and seed."""
    with Under("sweep"):
        axes = _axes(tree.get("sweep"), scope)
    combinations = math.prod(len(axis.values) for axis in axes)
    _check_count(combinations)
    editor = Editor()
    cases: list[Case] = []
    document.moved |= {axis.key: ("sweep", axis.dotted) for axis in axes}
    for values in product(*(axis.values for axis in axes)):
        varied = tree
        for axis, value in zip(axes, values, strict=True):
            with Under("sweep", axis.dotted):
                varied = editor.assign(varied, axis.key, value)
        settings = {axis.dotted: strict_json(value) for axis, value in zip(axes, values, strict=True)}
        for case in _cases(varied, command, settings, scope, combinations):
            cases.append(case)
            _check_count(len(cases))
    return cases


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
    tree: dict[str, Any], command: str, settings: dict[str, Any], scope: Scope, combinations: int
) -> Iterator[Case]:
    """The cases of one combination of the sweep."""
    spec = Spec.read(tree, scope)
    kind = spec.question(command)
    if spec.seed is None:
        raise Fault("A swept seed cannot be empty. Give whole numbers.", "seed")
    budgets = [Budget(samples, spec.precision, spec.confidence) for samples in spec.samples or [None]]  # type: ignore[list-item]
    steps = spec.n or [None]
    repeats = combinations * len(steps) * len(budgets) * len(spec.seed)
    _check_count(repeats)
    scope.laws_built = 0
    with Under("distribution"):
        law = build_law(spec.distribution, scope)
    swept = {dotted: value for dotted, value in settings.items() if dotted not in _OWN_COLUMNS}
    samples_vary = "samples" in settings or is_series(tree.get("samples"))
    for n in steps:
        try:
            asked = ask(kind, spec, law, n, scope)
            _check_count(repeats * len(asked))
            for problem, columns in asked:
                if spec.methods is None and command == "check-efficiency":
                    methods = twisting_methods(problem)
                else:
                    with Under("methods"):
                        methods = build_methods("auto" if spec.methods is None else spec.methods, problem, scope)
                for budget, seed in product(budgets, spec.seed):
                    requested = {"samples_requested": budget.samples} if samples_vary else {}
                    yield Case(problem, methods, n, seed, budget, spec.max_seconds, swept | columns | requested)
        except Fault as fault:
            raise _in_case(fault, ({"n": n} if len(steps) > 1 else {}) | settings) from None


def _in_case(fault: Fault, settings: dict[str, Any]) -> Fault:
    """Says which case a refusal or a misfit concerns."""
    if not settings or fault.key[:1] not in (("methods",), ("boundary",), ("event",)):
        return fault
    case = ", ".join(f"{key} = {shown(value)}" for key, value in settings.items())
    return Fault(f"With {case}: {fault}", *fault.key)
