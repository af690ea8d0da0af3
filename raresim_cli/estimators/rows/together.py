"""`contour` on a batch of questions, with every quantity and c_n as arrays."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from raresim_cli.estimators.contract import Answer, Budget, Estimate, Method
from raresim_cli.estimators.quadrature.goal import TIGHT
from raresim_cli.estimators.rows.array_problems import Questions
from raresim_cli.estimators.rows.expectations import Request, first_point, in_spans, row_integrals
from raresim_cli.estimators.rows.saddles import POINT, Saddles, find_saddles
from raresim_cli.model.laws.families.law_rows import RowLaws, Rows
from raresim_cli.model.numerics.arrays import EPS, Array, quiet

METHODS, ALGORITHM = ("auto", "contour"), "contour"
"""The methods whose first choice this is, and what their rows then say."""
_LOOSEST_TOLERANCE = 2.5e-9
"""Margin: a ratio's bound then stays under 1e-8, below which `verify` lets a stored row's bound grow."""
_ROUNDING_ALLOWED = 1e-9
"""Tuning: a bound this tight is kept though it misses the tolerance. Rounding is the cause, and binds any rule."""
_EXACT_SADDLE, _ZERO_TWIST = 1e-7, 1e-6
"""Margin: in 1 / sd. A last Newton step squares the first, and a twist under the second is taken for 0."""
_CLEAR_OF_ATOM = 1e-9
"""Margin: over the rounding of a point, relative to the law's size. Nearer to an atom or an end, ties need care."""


@dataclass(frozen=True)
class Together(Method[Questions, Questions]):
    """Its answer has only details: arrays with an entry a row, which `answer_at` reads.

    They are `accepted`, `evaluations`, and for each quantity its `values`, `errors` and `asymptotics`, as logarithms.
    A tail mean's value and error are plain. A row that is not accepted belongs on the general path.
    """

    name = ALGORITHM
    commands = ()

    @quiet
    def prepare(self, problem: Questions, budget: Budget) -> Answer:
        kind, scale = problem.kind, problem.scale
        laws = problem.steps.summed(problem.n)
        laws, x = laws if kind.sign > 0 else laws.mirrored, kind.sign * problem.x * scale
        tolerance = min(budget.precision / 2, _LOOSEST_TOLERANCE) if budget.precision else TIGHT
        powers = {"density": [POINT], "tail": [0], "overshoot": [0, kind.power, 1]}[kind.command]
        accepted, evaluations, found = _is_inside(laws, x, kind.command), np.zeros(len(x), int), {}
        for power in dict.fromkeys(powers):
            bounded, nodes = row_integrals(laws, x, Request(tolerance, power, kind.with_ties))
            log_value = bounded.log_value + _log_unit(laws, power, scale)
            found[power] = log_value, bounded.relative_error + 2 * EPS * (1 + np.abs(log_value))
            accepted &= bounded.value > 0
            evaluations += nodes
        values, errors = map(list, zip(*(found[power] for power in powers[:2]), strict=True))
        asymptotics = _log_asymptotics(laws, x, powers[:2], kind.with_ties, scale)
        if kind.command == "overshoot":
            for power in (kind.power, 1):
                log_ratio, error = _ratio(found[power], found[0])
                values, errors = [*values, log_ratio], [*errors, error]
            asymptotics += [asymptotics[1] - asymptotics[0], np.full(len(x), np.nan)]
        loosest = min(max(4 * tolerance, _ROUNDING_ALLOWED), budget.precision or 1.0)
        accepted &= np.max(errors, axis=0) <= loosest
        errors = [value + np.log(error) for value, error in zip(values, errors, strict=True)]
        if kind.command != "density":
            values[0] = np.minimum(values[0], 0.0)
        if kind.command == "overshoot":
            values[3] = problem.x + np.exp(values[3])
            errors[3] = np.exp(errors[3]) + 2 * EPS * (np.abs(values[3]) + np.abs(problem.x))
            accepted &= errors[3] <= (budget.precision or _ROUNDING_ALLOWED**0.5) * np.abs(values[3])
        arrays = {"values": values, "errors": errors, "asymptotics": asymptotics, "evaluations": evaluations}
        details = {name: np.array(each) for name, each in arrays.items()} | {"accepted": accepted}
        return Answer(algorithm=self.name, estimates=[], details=details)


def quantities_of(command: str) -> tuple[str, ...]:
    if command == "overshoot":
        return "probability", "overshoot", "conditional_overshoot", "tail_mean"
    return ("density" if command == "density" else "probability",)


def answer_at(command: str, details: dict[str, Any], row: int) -> Answer:
    """One accepted row, as the general path would give it."""
    names = quantities_of(command)
    values, errors, asymptotics = (details[key][:, row].tolist() for key in ("values", "errors", "asymptotics"))
    return Answer(
        algorithm=ALGORITHM,
        estimates=[
            (Estimate.plain if name == "tail_mean" else Estimate)(name, value, error, "numerical")
            for name, value, error in zip(names, values, errors, strict=True)
        ],
        log_asymptotic=dict(zip(names, asymptotics, strict=True)),
        evaluations=int(details["evaluations"][row]),
    )


def _is_inside(laws: RowLaws, x: Array, command: str) -> Array:
    """Not where the answer is trivial, nor where an atom of a law with a density needs a word."""
    margin = _CLEAR_OF_ATOM * np.abs(x)
    inside = (laws.least + margin < x) & (x < laws.greatest - margin)
    if laws.counts or isinstance(laws, Rows):
        return inside
    may_have_atoms = any(leaf.counts for leaf in laws.leaves)
    if may_have_atoms and command == "density":
        return np.zeros(len(x), bool)
    return inside & (np.abs(x - laws.location) > may_have_atoms * (margin + _CLEAR_OF_ATOM * np.abs(laws.location)))


def _log_unit(laws: RowLaws, power: int, scale: Array) -> Array:
    """From units of the sum to those of the statistic."""
    return (0 if laws.counts and power == POINT else -power) * np.log(scale)


def _ratio(top: tuple[Array, Array], bottom: tuple[Array, Array]) -> tuple[Array, Array]:
    """Of two numbers, each a logarithm and a relative error."""
    return top[0] - bottom[0], (top[1] + bottom[1]) / np.maximum(1 - bottom[1], 0.0)


def _log_asymptotics(laws: RowLaws, x: Array, powers: list[int], with_ties: bool, scale: Array) -> list[Array]:
    """Dey, Juneja and Agarwal's c_n, equations (1) and (24); NaN where a tail's twist is not positive."""
    log_span = np.log(laws.span) if laws.counts else np.zeros(len(x))
    units = [_log_unit(laws, power, scale) + max(power, 0) * log_span for power in powers]
    if laws.counts:
        laws, x = in_spans(laws, x)
    if powers == [POINT] and (x < laws.mean).any():
        signs = np.where(x < laws.mean, -1.0, 1.0)
        laws, x = laws.scaled(signs), signs * x
    first, logs = first_point(laws, x, with_ties), np.full((len(powers), len(x)), np.nan)
    has_saddle = (first >= laws.mean) & (first < laws.greatest)
    if len(which := np.flatnonzero(has_saddle)):
        laws, first, offset = laws if has_saddle.all() else laws.take(which), first[which], (first - x)[which]
        saddles = find_saddles(laws, first, offset, POINT, _EXACT_SADDLE)
        log_laplace = saddles.log_peak - 0.5 * np.log(2 * math.pi * saddles.curvature)
        is_positive = (saddles.theta * np.sqrt(saddles.curvature) > _ZERO_TWIST) | (powers == [POINT])
        for log, power in zip(logs, powers, strict=True):
            kernel = Saddles(laws, first, offset, power, saddles.theta).kernel(saddles.theta)
            log[which] = np.where(is_positive, log_laplace + np.log(kernel), np.nan)
    return list(logs + units)
