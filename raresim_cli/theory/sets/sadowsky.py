"""Theorems 2 and 3 of Sadowsky (1996), On Monte Carlo estimation of large deviations probabilities."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np

from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.theory.saddle import DominatingPoint
from raresim_cli.theory.sets.landscape import Landscape
from raresim_cli.theory.verdict import TOLERANCE, Verdict

_EQUAL = 4 * TOLERANCE
"""Margin: over the tolerance of a rate, for a difference of rates from separate searches."""


def _applies(found: Landscape) -> bool:
    """Both assume a convex rate, a finite cgf and a most likely point inside the support."""
    law, axes = found.law, np.eye(found.law.dim)
    finite_cgf = all(law.twist_limit(axis) == math.inf for axis in (*axes, *-axes))
    return finite_cgf and len(law.branches()) == 1 and _is_interior(found)


def _is_interior(found: Landscape) -> bool:
    best = found.points[0]
    on_edge = found.law.extent(best.twist) - best.twist @ best.point <= TOLERANCE * found.rate
    return found.rate > 0 and not (on_edge or found.face)


def theorem_3(found: Landscape, theta: Array, verdict: Verdict) -> Literal["holds", "fails", "not applicable"]:
    """Part (i). Its condition (c) holds under `_applies`, and given (a), its condition (b) is Varadhan's."""
    if not _applies(found) or verdict.verdict == "undetermined":
        return "not applicable"
    conjugate = max(theta @ point.point for point in found.points) - found.law.cgf(theta) >= found.rate * (1 - _EQUAL)
    return "holds" if conjugate and verdict.verdict == "efficient" else "fails"


def with_theorem_2(
    found: Landscape, verdicts: list[Verdict], log_ratio: Callable[[DominatingPoint], float]
) -> list[Verdict]:
    """Any efficient sampler Q has D(P twisted to x || Q) / n -> 0 at every most likely point x.

    That limit is I(x) less `log_ratio`, the mean of log(dQ / dP) / n under the twist to x.
    """
    divergence = None
    try:
        if found.points and len(found.law.branches()) == 1 and _is_interior(found):
            divergence = max(point.rate - log_ratio(point) for point in found.points)
            divergence = divergence if divergence > _EQUAL * found.rate else 0.0
    except NumericalFailure:
        pass
    finding = "not applicable" if divergence is None or not _applies(found) else "fails" if divergence else "holds"
    columns = {"sadowsky_necessary": finding, "divergence": divergence}
    return [replace(verdict, details=verdict.details | columns) for verdict in verdicts]


def mixture_log_ratio(found: Landscape, twists: Array) -> Callable[[DominatingPoint], float]:
    """In the long run a mixture's density is that of its likeliest twist."""
    return lambda point: float(np.max(twists @ point.point - found.law.cgf(twists)))
