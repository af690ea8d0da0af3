"""The variance that plain sampling has on a scalar overshoot, by quadrature."""

import math
from dataclasses import replace
from functools import lru_cache

from raresim_cli.estimators.inversion.representation import windows
from raresim_cli.estimators.inversion.scalar import ScalarInversion
from raresim_cli.estimators.quadrature.enclosure import Enclosure
from raresim_cli.estimators.quadrature.goal import Goal
from raresim_cli.model.problems import OvershootProblem

_GOAL = Goal.rough(1e-6)
"""Tuning: the variance only describes a row, so it gets its digits where they are cheap and little work elsewhere."""
_LOOSEST = 0.01
"""Tuning: a variance with a looser bound is left out, as the two digits shown could be wrong."""


@lru_cache(maxsize=8)
def log_naive_variances(problem: OvershootProblem) -> dict[str, float]:
    """Of one sample, by quantity; the ratios' come from the delta method."""
    window, power = windows(problem)[0], float(problem.power[0])
    inversion = ScalarInversion(window.law)

    @lru_cache
    def moment(order: float) -> Enclosure:
        found = inversion.expectation(replace(window.sides[0], power=order), _GOAL)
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
        name: found.log_value
        for name, found in variances.items()
        if found.value > 0 and found.relative_error < _LOOSEST
    }
