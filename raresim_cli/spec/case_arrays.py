"""Many cases read at once: the spec is read a single time, with columns for the names that vary."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from raresim_cli.estimators.rows.array_problems import (
    MOST_PARTS,
    MOST_TERMS,
    Questions,
    claim_rows,
    compound_rows,
    sum_rows,
)
from raresim_cli.estimators.rows.kinds import Kind
from raresim_cli.estimators.rows.row_quantiles import MOST_PROBABILITY
from raresim_cli.model.laws.families.law_rows import RowLaws, Rows
from raresim_cli.model.numerics.arrays import EPS, Array, quiet
from raresim_cli.spec import limits
from raresim_cli.spec.arithmetic import Value, bound, rounded
from raresim_cli.spec.case_table import names_used, texts_in
from raresim_cli.spec.errors import Fault, Under
from raresim_cli.spec.events import SIGNS
from raresim_cli.spec.fields import Scope, any_array
from raresim_cli.spec.formula import names_in, parse_formula
from raresim_cli.spec.laws.building import build_law, law_model, law_types
from raresim_cli.spec.laws.sums import Sum
from raresim_cli.spec.laws.template import stack_of
from raresim_cli.spec.names import define

POINT_KEYS = {"density": "at", "overshoot": "threshold", "quantile": "probability"}
ARRAY_KEYS = {"let", "distribution", "n", "event", *POINT_KEYS.values()}
"""The keys under which a name may have many values at once."""
_MOST_ROUNDING = 256 * EPS
"""Tuning: in a formula over columns. Less would send cases whose digits are sound to be read one by one."""
_SHORT_PLACES, _SHORT_ROUNDING = 9, 1e-11
"""Margin: a value with so few places, and a hundredth of the last for its error, is no such decimal by chance."""


@quiet
def questions_at(
    tree: dict[str, Any], example: Questions, outer: Scope, columns: Mapping[str, Array], has_one_law: bool
) -> Questions | None:
    """Each column has the shape (cases, 1), or (cases, length) for lists.

    None unless every case is valid, and of the example's kind. They must then be read one by one, which names any
    fault. So must a case with a point that is not finite.
    """
    if not columns:
        return None
    count, kind = len(next(iter(columns.values()))), example.kind
    try:
        with Under():
            batch = outer.scratch().bind({}).changed(batch=frozenset({*columns, "n"}))
            given: dict[str, Value] = dict(columns)
            if "n" not in given:
                given["n"] = define(batch, tree.get("let"), given).value(tree["n"])
            scope = define(batch, tree.get("let"), given)
            points = _point_nodes(tree, example)
            n, x = _counts(given["n"], count), np.column_stack([_column(scope.value(node), count) for node in points])
            if any(np.ndim(value) > 2 for value in scope.names.values()) or not _are_valid(kind, x):  # type: ignore[arg-type]
                return None
            if has_one_law:
                questions = replace(example.take(np.zeros(count, int)), n=n, x=x)
            elif steps := _laws(tree["distribution"], scope, count):
                questions = Questions(kind, n, x, steps)
            else:
                return None
            for is_lost in _lost_digits([points, {"let": tree.get("let")}, tree["distribution"]], scope, count):
                x[is_lost] = np.nan
    except ValueError:  # a Fault, or lists whose lengths NumPy cannot match
        return None
    return questions


def _are_valid(kind: Kind, x: Array) -> bool:
    if kind.command == "quantile":  # a greater probability gets a note
        return bool(((x >= limits.SMALLEST_PROBABILITY) & (x <= MOST_PROBABILITY)).all())
    return len(kind.ties) == 1 or bool((x[:, 0] < x[:, 1]).all())


def _lost_digits(node: Any, scope: Scope, count: int) -> Iterator[Array]:
    """For each formula, the cases in which doubles lose digits, as in 1 - 1e-12. One case alone has fractions."""
    for text in texts_in(node):
        values = {name: scope.names.get(name) for name in names_in(text)}
        columns = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
        if text.strip() in columns or not any(value.shape[:-1] == (count,) for value in columns.values()):
            continue
        if not values.keys() <= scope.names.keys():  # it runs over the terms of a sum, and so always has doubles
            continue
        numbers = {name: value for name, value in values.items() if name not in columns}
        formula = bound(parse_formula(text, values), numbers)  # type: ignore[arg-type]
        errors = formula.evaluate_with_ties(columns, {name: EPS * np.abs(each) for name, each in columns.items()})[1]
        found = np.asarray(scope.value(text))
        is_short = (found != 0) & (found == np.round(found, _SHORT_PLACES)) & (errors < _SHORT_ROUNDING)
        yield ((errors > _MOST_ROUNDING * np.abs(found)) & ~is_short).reshape(count, -1).any(axis=1)


def _point_nodes(tree: dict[str, Any], example: Questions) -> list[Any]:
    if example.kind.command == "tail":
        return _levels(tree["event"], example.kind)
    if tree.get("level") is not None:  # no name in it varies
        return [float(example.x[0, 0])]
    return [tree[POINT_KEYS[example.kind.command]]]


def _levels(event: Any, kind: Kind) -> list[Any]:
    """The lower and then the upper, of {at_least: a, below: b} and its like, `x >= a`, `abs(x) > c`, or any_of two."""
    if isinstance(event, dict) and "any_of" in event:
        parts = sorted(event["any_of"], key=lambda part: not _is_lower_tail(part))
        return [level for part in parts for level in _levels(part, kind)]
    if isinstance(event, dict) and "where" not in event:
        if not event.keys() <= set(SIGNS.values()):
            raise Fault("Expected bounds alone.")
        return [event[key] for key in SIGNS.values() if event.get(key) is not None]
    text, name = str(event["where"] if isinstance(event, dict) else event), f"(?:x|{kind.statistic})"
    if found := re.fullmatch(rf"(?i)\s*{name}\s*[<>]=?(.+)", text):
        return [found[1]]
    if found := re.fullmatch(rf"(?i)\s*abs\s*\(\s*{name}\s*\)\s*>=?(.+)", text):
        return [f"-({found[1]})", found[1]]
    raise Fault("Expected one bound.")


def _is_lower_tail(event: Any) -> bool:
    if isinstance(event, dict) and "where" not in event:
        return event.get("at_most", event.get("below")) is not None
    return "<" in str(event)


def _column(value: Value, count: int) -> Array:
    if not isinstance(value, np.ndarray):
        return np.full(count, rounded(value))
    if value.shape not in ((), (count, 1)):
        raise Fault("Expected one number for each case.")
    return value.ravel() + np.zeros(count)


def _counts(value: Value, count: int) -> Array:
    counts = _column(value, count)
    if not ((counts >= 1) & (counts <= limits.STEPS) & (counts == np.rint(counts))).all():
        raise Fault("Expected whole numbers from 1.")
    return counts


def _laws(node: Any, scope: Scope, count: int) -> RowLaws | None:
    model, keys = law_model(node, scope)
    if model is law_types("compound")["compound"]:
        severity = _laws(keys["severity"], scope, count) or _shared_claim(keys["severity"], scope, count)
        return compound_rows(_laws(keys["count"], scope, count), severity)
    if model is not Sum:
        return rows if (rows := _family(node, scope, count)) and rows.terms == 1 else None
    total = Sum.read(keys, scope)
    weights = 1 if total.weights is None else total.weights
    if total.terms is not None:
        if len(total.terms) > MOST_PARTS:
            return None
        factors = weights if isinstance(weights, list) else [weights] * len(total.terms)
        parts = zip((_laws(term, scope, count) for term in total.terms), factors, strict=True)
        return sum_rows([part and part.scaled(_column(any_array(by, scope), count)) for part, by in parts])
    if total.copies is not None:
        if isinstance(weights, list):
            return None
        laws = _laws(total.of, scope, count)
        copies = _counts(scope.value(total.copies), count)
        return laws and laws.summed(copies).scaled(_column(any_array(weights, scope), count))
    lengths = set()
    for name, entries in (total.over or {}).items():
        scope = scope.bind({name: (listed := any_array(entries, scope))})
        lengths.add(listed.shape[-1] if 0 < listed.ndim < 3 else 0)
    rows = _family({key: value for key, value in node.items() if key != "for"}, scope, count)
    return rows if rows and lengths <= {rows.terms} else None


def _shared_claim(node: Any, scope: Scope, count: int) -> RowLaws | None:
    if any(isinstance(scope.names.get(name), np.ndarray) for name in names_used(node)):
        return None
    claim = claim_rows(build_law(node, scope))
    return claim and claim.take(np.zeros(count, int))


def _family(node: Any, scope: Scope, count: int) -> Rows | None:
    stack = stack_of(node, scope, count)
    return Rows.of(*stack) if stack and stack.weights.shape[1] <= MOST_TERMS else None
