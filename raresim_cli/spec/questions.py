"""From a spec and one n to the problems that it asks about."""

import math
from typing import Any

import numpy as np

from raresim_cli.model.errors import ModelError
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.problems import DensityProblem, OvershootProblem, Problem, QuantileProblem, TailProblem
from raresim_cli.model.processes.process import Distribution
from raresim_cli.spec.errors import Fault, Under, split_key
from raresim_cli.spec.events import build_event
from raresim_cli.spec.fields import Scope, check_dimension, thresholds
from raresim_cli.spec.ranges import series
from raresim_cli.spec.top import Spec

NOMINAL_N = 1000
Asked = list[tuple[Problem, dict[str, Any]]]
"""Problems, each with the columns that tell it from the others."""


def ask(kind: str, spec: Spec, law: Distribution, n: int | float | None, scope: Scope) -> Asked:
    """With no n, which only `check-efficiency` allows, the problem holds a nominal one."""
    if kind == "boundary":
        return [(_boundary(spec, law, n, scope), {})]
    if n == math.inf:
        raise Fault("inf is ruin at any time, which only the `boundary` command answers. Give a whole number.", "n")
    steps = int(n or NOMINAL_N)
    scope.n, scope.used_n = steps, False
    if kind == "quantile":
        return _quantiles(spec, law, steps)
    if kind == "density":
        return _densities(spec, law, steps, scope)
    if kind == "overshoot":
        return _overshoots(spec, law, steps, scope)
    with Under("event"):
        event = build_event(spec.event, law.dim, scope)
    if n is None:
        _check_nominal(spec, scope.used_n, "event", scope)
    problem = scope.once(lambda: TailProblem(law, steps, spec.statistic, event), event, law, steps, spec.statistic)
    return [(problem, {})]


def _check_nominal(spec: Spec, reads_n: bool, what: str, scope: Scope) -> None:
    if reads_n:
        scope.data.note(f"The {what} depends on n, and the spec gives none: it is judged at n = {NOMINAL_N}.")
    elif spec.statistic == "sum":
        raise Fault(
            f"With statistic: sum, how rare the {what} is depends on n, and the spec gives none. "
            "Add n, write the level as a formula such as 1.5 * n, or use statistic: mean.",
            "statistic",
        )


def _quantiles(spec: Spec, law: Distribution, n: int) -> Asked:
    if law.dim != 1:
        remedy = "Reduce it to one coordinate with an `affine` law."
        raise Fault(f"A quantile needs a scalar law, but this has dimension {law.dim}. {remedy}", "distribution")
    return [(QuantileProblem(law, n, spec.statistic, p, spec.side), {"probability": p}) for p in spec.probability or ()]


def _points(node: Any, dim: int, scope: Scope) -> list[Array]:
    """For a scalar law a list is several points. For a vector law it is one, and a list of lists is several."""

    def point(value: Any) -> list[float]:
        vector = thresholds(value, scope)
        check_dimension(len(vector), dim)
        return vector.tolist()

    several = dim == 1 or (isinstance(node, list) and any(isinstance(item, list) for item in node))
    if not several and isinstance(node, dict) and "file" not in node:
        raise Fault(f"A range gives numbers, but the distribution has dimension {dim}. Give a list of vectors.")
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
    from raresim_cli.model.boundaries.crossing import BoundaryProblem
    from raresim_cli.spec.boundaries import read_boundaries

    with Under("boundary"):
        given = read_boundaries(spec.boundary, scope)
    steps = n or next((side.steps for side in given.sides if side.steps), None)
    if steps is None:
        _check_nominal(spec, any(side.counts_steps for side in given.sides), "boundary", scope)
    upper, lower = (side.boundary if side else None for side in (given.upper, given.lower))
    fields = law, steps or NOMINAL_N, spec.statistic, upper, lower, spec.monitoring
    try:
        return scope.once(lambda: BoundaryProblem(*fields), given, *fields[:3], spec.monitoring)
    except ModelError as error:
        key = split_key(error.key)
        raise Fault(str(error), *["boundary"] * (key[:1] in (("upper",), ("lower",))), *key) from None
