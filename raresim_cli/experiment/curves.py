"""The curve through a single case: its spec run again at nearby values of one key."""

import math
import time
from typing import Any, NamedTuple

import numpy as np

from raresim_cli.experiment.execute import run
from raresim_cli.experiment.question import one_bound, total_words
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.problems import DensityProblem
from raresim_cli.report.plots.curve import Curve
from raresim_cli.report.rows import Cells
from raresim_cli.report.words import column_words, quantity_words
from raresim_cli.spec.errors import SpecError
from raresim_cli.spec.load import load_plan
from raresim_cli.spec.plan import Case
from raresim_cli.spec.top import QUESTIONS

_POINTS, _STRIDES = 25, (8, 4, 2, 1)
_PRECISION = 0.05
_SPARE_SECONDS, _TIMES_THE_ANSWER = 2.0, 3
"""Tuning: a curve's points, taken coarse to fine, and what they may cost. They trade time for smoothness."""
_BEYOND = 0.25
"""Tuning: how far a curve runs on past the answer, as a share of the way to it."""
_OF_THE_RUN = ("methods", "baseline", "samples", "known", "solve")
Tree = dict[str, Any]


class _Knob(NamedTuple):
    """A spec in which the swept `column` takes `values`."""

    spec: Tree
    column: str
    values: Array
    answer: tuple[float, Cells]
    quantity: str
    x_words: str
    y_words: str = ""


def curve_through(spec: Tree, case: Case, answers: list[Cells]) -> Curve | None:
    """`answers` are one method's rows for the spec's only case. None where no curve can be had."""
    seconds = max(row["seconds"] for row in answers if row["quantity"] != "solution")
    end = time.process_time() + _SPARE_SECONDS + _TIMES_THE_ANSWER * seconds
    sweep = {key: values for key, values in (spec.get("sweep") or {}).items() if not key.startswith(_OF_THE_RUN)}
    plain = {key: node for key, node in spec.items() if key not in _OF_THE_RUN}
    plain |= {"sweep": sweep, "precision": _PRECISION, "max_seconds": _SPARE_SECONDS + seconds, "seed": case.seed}
    try:
        if case.goal:
            knob = _by_unknown(plain, case, answers)
        elif spec["command"] == "boundary":
            knob = _by_boundary(plain, answers[0])
        else:
            knob = _by_threshold(plain, case, answers[0]) or _by_steps(plain, case, answers[0])
        if knob is None:
            return None
        rows = _rows_until(knob, end)
    except SpecError:  # the spec does not hold at those values
        return None
    found = [row for row in rows if row["quantity"] == knob.quantity and row["status"] == "ok"]
    points = [(float(row[knob.column]), row) for row in found if row["estimate"] not in ("inf", "-inf")]
    if sum(row["estimate"] != 0 for _, row in points) < 2 or knob.answer[1]["estimate"] in (0, "inf", "-inf"):
        return None
    return Curve(knob.x_words, knob.y_words or quantity_words(knob.quantity), points, knob.answer)


def _rows_until(knob: _Knob, end: float) -> list[Cells]:
    """In order along the curve. Its points are doubled for as long as that should be over by the CPU time `end`."""
    rows: list[Cells] = []
    done: set[float] = set()
    each = 0.0
    for stride in _STRIDES:
        values = sorted({*knob.values[::stride].tolist(), knob.answer[0]} - done)
        began = time.process_time()
        if done and began + each * len(values) > end:
            break
        if values:
            rows += run(knob.spec | {"sweep": knob.spec["sweep"] | {knob.column: values}}).cells
            each = (time.process_time() - began) / len(values)
            done.update(values)
    return sorted(rows, key=lambda row: row[knob.column])


def _by_unknown(spec: Tree, case: Case, answers: list[Cells]) -> _Knob | None:
    assert case.goal
    goal, solution = case.goal, answers[0]["estimate"]
    row = next((row for row in answers if row["quantity"] == goal.quantity), None)
    if row is None or answers[0]["quantity"] != "solution" or solution is None:
        return None
    half = min(solution - goal.low, goal.high - solution, abs(solution) / 2) or (goal.high - goal.low) / 2
    values = np.linspace(max(goal.low, solution - half), min(goal.high, solution + half), _POINTS)
    asked = {"quantities": goal.quantity} if spec["command"] == "boundary" else {}
    column, values = goal.columns[0], values.round() if goal.whole else values
    return _Knob(spec | asked, column, values, (solution, row), goal.quantity, column_words(column))


def _by_threshold(spec: Tree, case: Case, row: Cells) -> _Knob | None:
    """The tail or the density of a scalar, from its bulk to beyond the answer."""
    command, statistic, side = spec["command"], getattr(case.problem, "statistic", "mean"), "above"
    if case.problem.dim != 1 or command == "expectation" or (command == "tail" and not one_bound(spec["event"])):
        return None
    asked = {key for keys in QUESTIONS.values() for key in keys}
    bare = {key: node for key, node in spec.items() if key not in asked}
    bare["sweep"] = {key: values for key, values in spec["sweep"].items() if key.partition(".")[0] not in asked}
    if command == "tail":
        named, side, bound = one_bound(spec["event"]) or ("", "", "")
        statistic = statistic if named == "x" else named
        x = load_plan(bare | {"command": "overshoot", "threshold": bound}, None).cases[0].swept["threshold"]
    elif command == "quantile":
        x, side = row["estimate"], "above" if getattr(case.problem, "side", "") == "upper" else "below"
        row = {"estimate": row["probability"]}
    else:
        x = case.swept["at" if command == "density" else "threshold"]
    if not isinstance(x, float | int):
        return None
    bare["statistic"] = statistic
    bulk = run(bare | {"command": "quantile", "probability": [0.9, 0.1]}).cells
    ends = [x, *(each["estimate"] for each in bulk if each["quantity"] == "quantile" and each["estimate"] is not None)]
    margin = _BEYOND * (np.ptp(ends) or max(abs(x), 1.0))
    ends += [x - margin, x + margin] if ends[1:] else [x - margin / _BEYOND, x + margin]
    values = np.linspace(min(ends), max(ends), _POINTS)
    words = total_words(bare)
    if isinstance(case.problem, DensityProblem):
        if case.problem.discrete:  # whole steps of the sum from x
            values = x + np.round((values - x) * case.problem.scale) / case.problem.scale
        y_words = "probability" if case.problem.discrete else "density"
        return _Knob(bare, "at", values, (x, row), "density", words, y_words)
    y_words = "probability of a greater value" if side in ("above", "at_least") else "probability of a smaller value"
    y_words = {"at_least": "probability of at least this", "at_most": "probability of at most this"}.get(side, y_words)
    return _Knob(bare | {"command": "tail"}, f"event.{side}", values, (x, row), "probability", words, y_words)


def _by_steps(spec: Tree, case: Case, row: Cells) -> _Knob:
    n = int(case.n or 1)
    values = np.linspace(max(1, n // 4), max(math.ceil(n * (1 + _BEYOND)), 4), _POINTS).round()
    return _Knob(spec, "n", values, (n, row), row["quantity"], "number of steps")


def _by_boundary(spec: Tree, row: Cells) -> _Knob | None:
    """A constant boundary moves; any other is multiplied."""
    sides = {side: level for side, level in (spec.get("boundary") or {}).items() if level is not None}
    has_no_levels = any(isinstance(side, dict) and not isinstance(side.get("values"), list) for side in sides.values())
    if not sides or has_no_levels or any(key.startswith("boundary") for key in spec["sweep"]):
        return None
    factors = np.linspace(_BEYOND, 1 + _BEYOND, _POINTS)
    spec = spec | {"quantities": row["quantity"]}
    [(side, level), *others] = sides.items()
    if not others and isinstance(level, int | float):
        column = f"boundary.{side}"
        return _Knob(spec, column, level * factors, (level, row), row["quantity"], column_words(column))

    def scaled(node: Any) -> Any:
        if isinstance(node, dict):
            return node | {"values": scaled(node["values"])}
        if isinstance(node, list):
            return list(map(scaled, node))
        return None if node is None else f"boundary_factor * ({node})"

    spec["boundary"] = {side: scaled(level) for side, level in sides.items()}
    return _Knob(spec, "let.boundary_factor", factors, (1, row), row["quantity"], "multiple of the boundary")
