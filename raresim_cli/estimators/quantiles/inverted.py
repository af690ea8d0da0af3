"""A quantile and its tail mean, by root finding on the contour integral."""

import math

import numpy as np

from raresim_cli.estimators.contract import Answer, Estimate
from raresim_cli.estimators.inversion.scalar import ScalarInversion
from raresim_cli.estimators.quantiles.search import FULL_GOAL, Quantile, Search
from raresim_cli.model.caveats import Caveat
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import EPS
from raresim_cli.model.problems import QuantileProblem
from raresim_cli.theory.saddle import conjugate_twist

_WORST_BOUND = 0.05
"""Tuning: a mean excess with a looser bound is no answer."""
_FLAT_STRETCH = Caveat(
    "the tail probability cannot be told from the level over the whole interval, so the quantile is anywhere in it",
    "move the probability a little to either side",
)


def tidy(x: float) -> float:
    """A lattice point without the rounding of offset + k span: 0.3, not 0.30000000000000004."""
    short = float(f"{x:.13g}")
    return short if abs(short - x) <= 3 * EPS * abs(x) else float(x)


def inverted_quantile(problem: QuantileProblem, precision: float | None = None) -> Answer:
    upright = problem.typical_overshoot()
    inversion, log_p = ScalarInversion(upright.transform), math.log(problem.probability)
    found = (search := Search(inversion, log_p)).run()
    if precision and found.error > precision * abs(found.x):
        found = (search := Search(inversion, log_p, FULL_GOAL.patient())).run()
    mean, mean_error = enclosed_tail_mean(search, found)
    notes = []
    if found.x >= upright.transform.support[1]:
        notes.append("The quantile is the edge of the support, so the tail mean is that edge too.")
    twist = conjugate_twist(upright.limit, np.array(found.x / problem.n))[0]
    if np.isfinite(twist):
        notes += upright.process.cautions(twist.reshape(1))
    unit = (1.0 if problem.side == "upper" else -1.0) / problem.scale
    value = found.x * unit + 0.0
    estimates = [
        Estimate.plain("quantile", value, found.error * abs(unit) + 2 * EPS * abs(value), "numerical")
        if found.error
        else Estimate.plain("quantile", tidy(value), 0.0, "exact"),
        Estimate.plain("tail_mean", mean * unit + 0.0, mean_error * abs(unit), "numerical" if mean_error else "exact"),
    ]
    warnings = [_FLAT_STRETCH] if found.on_flat_stretch else []
    return Answer(
        algorithm="contour", estimates=estimates, evaluations=search.evaluations, notes=notes, warnings=warnings
    )


def enclosed_tail_mean(search: Search, found: Quantile) -> tuple[float, float]:
    """With its error. E[Y | Y > x] rises with x, so its values at the ends of the bracket enclose it."""
    low, low_error = _tail_mean(search, found.low)
    if found.low == found.high:
        return low, low_error + found.error
    least, most = low - low_error, sum(_tail_mean(search, found.high))
    return least / 2 + most / 2, most / 2 - least / 2


def _tail_mean(search: Search, x: float) -> tuple[float, float]:
    """E[Y | Y > x] = x + E(Y - x)+ / P(Y > x), and its error; x itself if nothing lies beyond."""
    if x >= search.law.support[1] or (tail := search.tail(x, search.goal)).is_zero:
        return x, 0.0
    excess = search.tail(x, search.goal, power=1.0) / tail if tail.value > 0 else tail
    if not (excess.value > 0 and excess.relative_error <= _WORST_BOUND):
        raise NumericalFailure("the quadrature did not converge near the quantile")
    size = math.exp(excess.log_value)
    # Margin: over the roundings of the ratio's logarithm, and of the sum.
    return x + size, size * (excess.relative_error + 8 * EPS * (1 + abs(excess.log_value))) + 4 * EPS * abs(x + size)
