"""From a spec and one n to the problems that it asks about."""

import math
from typing import Any

import numpy as np

from raresim_cli.model.laws.law import Law
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.problems import (
    DensityProblem,
    OvershootProblem,
    Problem,
    QuantileProblem,
    Statistic,
    TailProblem,
)
from raresim_cli.model.processes.process import Distribution
from raresim_cli.model.sets.events import Event
from raresim_cli.model.sets.unclipping import unclipped
from raresim_cli.spec.arithmetic import rounded
from raresim_cli.spec.errors import Fault, Under
from raresim_cli.spec.events import build_event
from raresim_cli.spec.fields import Scope, check_dimension, thresholds
from raresim_cli.spec.series import is_series, series
from raresim_cli.spec.top import Spec, as_probability

NOMINAL_N = 1000
_LOWEST_LEVEL = 1e-6
"""Derived: rounding 1 - level moves the level by a share of 1.1e-16 / level, which is 1e-10 here."""
Asked = list[tuple[Problem, dict[str, Any]]]
"""Problems, each with the columns that tell it from the others."""


def ask(kind: str, spec: Spec, law: Distribution, n: int | float | None, scope: Scope) -> Asked:
    """With no n, which only `check-efficiency` allows, the problem holds a nominal one."""
    if kind == "boundary":
        return [(_boundary(spec, law, n, scope), {})]
    if n == math.inf:
        raise Fault("inf is ruin at any time, which only the `boundary` command answers. Give a whole number.", "n")
    steps = int(n or NOMINAL_N)
    if kind == "quantile":
        return _quantiles(spec, law, steps, scope)
    if kind == "density":
        return _densities(spec, law, steps, scope)
    if kind == "overshoot":
        return _overshoots(spec, law, steps, scope)
    if kind == "expectation":
        from raresim_cli.spec.payoffs import expectation_problem

        return [(expectation_problem(law, steps, spec.statistic, spec.payoff, spec.event, scope), {})]
    with Under("event"):
        event = build_event(spec.event, law.dim, spec.statistic, scope)
    if n is None:
        _check_nominal(spec, False, "event", scope)
    return [(scope.once(lambda: _tail(law, steps, spec.statistic, event), event, law, steps, spec.statistic), {})]


def _tail(law: Distribution, n: int, statistic: Statistic, event: Event) -> TailProblem:
    if n == 1 and isinstance(law, Law):
        law, event = unclipped(law, event)
    return TailProblem(law, n, statistic, event)


def _check_nominal(spec: Spec, reads_n: bool, what: str, scope: Scope) -> None:
    if reads_n or "n" in scope.tally.names:
        scope.data.note(f"The {what} depends on n, and the spec gives none: it is judged at n = {NOMINAL_N}.")
    elif spec.statistic != "mean":
        raise Fault(
            f"With statistic: {spec.statistic}, how rare the {what} is depends on n, and the spec gives none. "
            "Add n, write the level as a formula such as 1.5 * n, or use statistic: mean.",
            "statistic",
        )


def _quantiles(spec: Spec, law: Distribution, n: int, scope: Scope) -> Asked:
    if law.dim != 1:
        remedy = "Reduce it to one coordinate with an `affine` law."
        raise Fault(f"A quantile needs a scalar law, but this has dimension {law.dim}. {remedy}", "distribution")
    if spec.level is None:
        with Under("probability"):
            points = read_probabilities(spec.probability, scope)
        if spec.side == "upper" and (largest := max(point["probability"] for point in points)) > 0.5:
            scope.data.note(
                f"probability is the chance of exceeding the quantile, so {largest:g} gives a value below the median. "
                f"For the value that is not exceeded with this chance, write level: {largest:g}."
            )
    else:
        with Under("level"):
            if spec.probability is not None:
                raise Fault("Give either level or probability, which is 1 - level, not both.")
            if spec.side == "lower":
                raise Fault("A level is the chance below an upper quantile. With side: lower, give probability.")
            points = read_levels(spec.level, scope)
    return [(QuantileProblem(law, n, spec.statistic, point["probability"], spec.side), point) for point in points]


def read_probabilities(node: Any, scope: Scope) -> list[dict[str, float]]:
    return series(node, scope, lambda p: {"probability": as_probability(scope.number(p))})


def read_levels(node: Any, scope: Scope) -> list[dict[str, float]]:
    return series(node, scope, lambda level: _level(level, scope))


def _level(node: Any, scope: Scope) -> dict[str, float]:
    level = scope.scalar(node)
    if not 0 < level < 1:
        raise Fault(f"{rounded(level):g} is out of range. Give a level above 0 and below 1, such as 0.995 or 99.5%.")
    if level < _LOWEST_LEVEL:
        raise Fault(f"1 - {rounded(level):g} would lose its digits. Give this as probability, with side: lower.")
    return {"probability": as_probability(rounded(1 - level)), "level": rounded(level)}


def _points(node: Any, dim: int, scope: Scope) -> list[Array]:
    """For a scalar law a list is several points. For a vector law it is one, and a list of lists is several."""

    def point(value: Any) -> list[float]:
        vector = thresholds(value, scope)
        check_dimension(len(vector), dim)
        return vector.tolist()

    node = scope.listed(node)
    several = dim == 1 or (isinstance(node, list) and any(is_series(scope.listed(item)) for item in node))
    return [np.array(vector) for vector in (series(node, scope, point) if several else [point(node)])]


def _column(point: Array) -> Any:
    values = [value if math.isfinite(value) else None for value in point.tolist()]
    return values if len(values) > 1 else values[0]


def _densities(spec: Spec, law: Distribution, n: int, scope: Scope) -> Asked:
    with Under("at"):
        points = _points(spec.at, law.dim, scope)
        if not np.isfinite(points).all():
            raise Fault("A density needs a finite number for every coordinate. For a marginal, use an `affine` law.")
    return [(DensityProblem(law, n, spec.statistic, point), {"at": _column(point)}) for point in points]


def _overshoots(spec: Spec, law: Distribution, n: int, scope: Scope) -> Asked:
    with Under("threshold"):
        points = _points(spec.threshold, law.dim, scope)
    power = np.ones(1) if spec.power is None else spec.power
    if len(power) > 1:
        check_dimension(len(power), law.dim, "power")
    if (power < 0).any():
        raise Fault("A power cannot be negative. Give 0 or more.", "power")
    asked: Asked = []
    for point in points:
        free = ~(point > -np.inf)
        if free.all() or (point == np.inf).any():
            raise Fault("There is no finite level to overshoot. Give one; null only frees a coordinate.", "threshold")
        if len(power) > 1 and power[free].any():
            raise Fault("A coordinate with no threshold has no excess. Give it power 0.", "power")
        levels, powers = np.where(free, -np.inf, point), np.where(free, 0.0, power)
        asked.append((OvershootProblem(law, n, spec.statistic, levels, powers), {"threshold": _column(point)}))
    return asked


def _boundary(spec: Spec, law: Distribution, n: int | float | None, scope: Scope) -> Problem:
    from raresim_cli.spec.boundaries import read_boundaries, walk_problem

    with Under("boundary"):
        given = read_boundaries(spec.boundary, scope)
    steps = n or next((side.steps for side in given.sides if side.steps), None)
    if steps is None:
        _check_nominal(spec, any(side.counts_steps for side in given.sides), "boundary", scope)
    return walk_problem(spec, given, law, steps or NOMINAL_N, scope)
