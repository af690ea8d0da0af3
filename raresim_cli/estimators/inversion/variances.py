"""The variances that plain and twisted sampling have on a scalar overshoot, by quadrature."""

import contextlib
import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from raresim_cli.estimators.inversion import scalar
from raresim_cli.estimators.inversion.representation import windows
from raresim_cli.estimators.payoff import log_units, powers
from raresim_cli.estimators.quadrature.enclosure import Enclosure
from raresim_cli.estimators.refusals import has_twist
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.problems import OvershootProblem, SetProblem


@lru_cache(maxsize=8)
def log_naive_variances(problem: OvershootProblem) -> dict[str, float]:
    """Of one sample, by quantity; the ratios' come from the delta method."""
    window, power = windows(problem)[0], float(problem.power[0])

    @lru_cache
    def moment(order: float) -> Enclosure:
        found = scalar.expectation(window.law, replace(window.sides[0], power=order), 1e-6)
        return found.times_exp(-order * math.log(problem.scale))

    def of_ratio(order: float) -> Enclosure:
        hit = moment(0.0)
        return (moment(2 * order) - moment(order) * moment(order) / hit) / (hit * hit)

    if moment(0.0).value <= 0:
        return {}
    variances = {
        "overshoot": moment(2 * power) - moment(power) * moment(power),
        "conditional_overshoot": of_ratio(power),
        "tail_mean": of_ratio(1.0),
    }
    return {
        name: found.log_value for name, found in variances.items() if found.value > 0 and found.relative_error < 0.01
    }


def log_excess_variances(problem: SetProblem, theta: Array, least_ratio: float = 0.0) -> list[float]:
    """Of one sample under the twist theta, for each column that holds an excess; -inf where it is not known.

    An excess has no upper bound, so an outcome too rare for a sample to show may carry most of its mean. A column is
    left out unless its relative second moment is `least_ratio` times that of the probability.
    """
    variances = [-math.inf] * len(powers(problem))
    if not isinstance(problem, OvershootProblem) or problem.dim > 1 or not has_twist(problem):
        return variances
    window = windows(problem)[0]
    if problem.power[0] <= 1 and _has_no_far_mass(window.law, theta):
        return variances
    if not np.isfinite(log_factor := float(window.law.cgf(theta) + window.law.cgf(-theta))):
        return variances
    squared = window.law.twisted(-theta) if theta.any() else window.law

    def moments(power: float) -> tuple[Enclosure, Enclosure]:
        """The square of a sample's mean, and the mean of its square."""
        mean = scalar.expectation(window.law, replace(window.sides[0], power=power), 1e-3)
        second = scalar.expectation(squared, replace(window.sides[0], power=2 * power), 1e-3)
        return mean * mean, second.times_exp(log_factor)

    with contextlib.suppress(NumericalFailure):
        log_least = -math.inf
        if least_ratio:
            square, second = moments(0.0)
            log_least = math.log(least_ratio) + second.log_value - square.log_value
        for j, ((power,), unit) in list(enumerate(zip(powers(problem), log_units(problem), strict=True)))[1:]:
            square, second = moments(power)
            found = second - square
            if found.value > 0 and found.relative_error < 0.1 and second.log_value - square.log_value > log_least:
                variances[j] = found.log_value + 2 * float(unit)
    return variances


def _has_no_far_mass(law: TransformLaw, theta: Array) -> bool:
    """Whether the twisted law's upper tail is about as light as an exponential's, which spares the integrals."""
    with np.errstate(all="ignore"):
        step = 0.5 / np.sqrt(law.hessian(theta)[0])
        return bool(
            np.isfinite(step).all() and law.cgf(theta + step) - law.cgf(theta) - step @ law.gradient(theta) < 0.5
        )
