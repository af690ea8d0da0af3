"""A quantile and its tail mean, by root finding on the contour integral."""

import math

import numpy as np

from raresim_cli.estimators.contract import Answer, Estimate
from raresim_cli.estimators.quantiles.bracketing import Search
from raresim_cli.model.numerics.arrays import EPS
from raresim_cli.model.problems import QuantileProblem
from raresim_cli.theory.saddle import conjugate_twist


def tidy(x: float) -> float:
    """A lattice point without the rounding of offset + k span: 0.3, not 0.30000000000000004."""
    short = float(f"{x:.13g}")
    return short if abs(short - x) <= 3 * EPS * abs(x) else float(x)


def inverted_quantile(problem: QuantileProblem) -> Answer:
    upright = problem.typical_overshoot()
    search = Search(upright.transform, math.log(problem.probability))
    x, error = search.run()
    notes = []
    if x >= upright.transform.support[1] or (tail := search.tail(x)).is_zero:
        mean, mean_error = x, error
        notes.append("The quantile is the edge of the support, so the tail mean is that edge too.")
    else:
        excess = search.tail(x, 1.0) / tail
        mean = x + math.exp(excess.log_value)
        mean_error = math.exp(excess.log_value) * (excess.relative_error + 8 * EPS * (1 + abs(excess.log_value)))
        # Moving the threshold moves the tail mean by the mean excess times the change in log P.
        shift = abs(search.misses.get(x, 0.0)) + tail.relative_error if error and search.low < x < search.high else 0.0
        mean_error += error + math.exp(excess.log_value) * shift + 4 * EPS * abs(mean)
    twist = conjugate_twist(upright.limit, np.array(x / problem.n))[0]
    if np.isfinite(twist):
        notes += upright.process.cautions(twist.reshape(1))
    unit = (1.0 if problem.side == "upper" else -1.0) / problem.scale
    value = x * unit + 0.0
    estimates = [
        Estimate.plain("quantile", value, error * abs(unit) + 2 * EPS * abs(value), "numerical")
        if error
        else Estimate.plain("quantile", tidy(value), 0.0, "exact"),
        Estimate.plain("tail_mean", mean * unit + 0.0, mean_error * abs(unit), "numerical" if mean_error else "exact"),
    ]
    return Answer(algorithm="contour", estimates=estimates, evaluations=search.evaluations, notes=notes)
