"""Twists, one for each stride, under which a given outcome of a given look is typical."""

import math
from collections.abc import Iterator

import numpy as np

from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.transform import Cgf
from raresim_cli.model.numerics.arrays import Array, quiet
from raresim_cli.theory.paths.costs import cgf, variance
from raresim_cli.theory.paths.possible import SURVIVAL, UPPER
from raresim_cli.theory.paths.ruin import lundberg_twist
from raresim_cli.theory.paths.taut import taut_slopes, twists_with_drift

_ALIKE = 1.0
"""Tuning: twists whose likelihood ratio has a log variance under this serve the same outcomes."""
_CHAIN_FACTORS = (0.5, 2.0, 0.25, 4.0, 0.0)
"""Tuning: a chain's limiting rate can mislead over few steps, so these multiples of its twist are tried too."""


def aims_at(
    problem: BoundaryProblem, times: Array, low: Array, high: Array, outcome: int, look: int
) -> Iterator[Array]:
    """The simplest first: Chernoff's twist, then the straight line to the level, then the taut string."""
    law, count = problem.limit, look + 1
    times, low, high = times[:count], low[:count].copy(), high[:count].copy()

    def candidates() -> Iterator[Array | float]:
        straight, mean = 0.0, float(law.mean[0])
        if outcome == SURVIVAL:
            yield 0.0
        else:
            sign, level = (1, high[-1]) if outcome == UPPER else (-1, low[-1])
            if math.isinf(level):
                yield from aims_at(problem, times, low, high, SURVIVAL, look - 1) if look else [0.0]
                return
            rise = level - (max(problem.floor_level, 0.0) if sign > 0 else 0.0)
            straight = float(twists_with_drift(law, np.array([rise / times[-1]]))[0])
            if sign > 0 and problem.floor is not None:
                straight = _from_floor(law, straight)
            yield straight if sign * straight > 0 else 0.0
            yield straight
            low[-1] = high[-1] = level
        if np.all(low < np.inf) and np.all(high > -np.inf):
            yield twists_with_drift(law, taut_slopes(times, low, high, mean))
        if outcome != SURVIVAL and look:  # where nearly all survivors cross, it is they that are rare
            yield from aims_at(problem, times, low, high, SURVIVAL, look - 1)
        if not problem.process.independent:
            yield from (factor * straight for factor in _CHAIN_FACTORS)

    for candidate in candidates():
        given = np.atleast_1d(candidate)
        turns_upward = problem.floor is not None and given.min() <= 0 < given.max()  # the floor's mass is then unknown
        if not turns_upward and np.isfinite(given).all() and np.isfinite(cgf(law, np.unique(given))).all():
            yield np.append(given, np.full(count - len(given), given[-1]))


def _from_floor(law: Cgf, straight: float) -> float:
    """A walk can wait on its floor, and then climb at the best pace, which is that of Lundberg's twist."""
    try:
        return max(straight, lundberg_twist(law, 1, 0.0)) if law.mean[0] < 0 else straight
    except NumericalFailure:
        return straight


@quiet
def is_like(law: Cgf, strides: Array, twists: Array, others: Array) -> bool:
    """Whether the other twists go as far, and serve what these do."""
    if len(others) < len(twists) or np.sign(others[len(twists) - 1]) not in (0, np.sign(twists[-1])):
        return False
    if np.array_equal(twists, others[: len(twists)]):
        return True
    pairs, which = np.unique(twists + 1j * others[: len(twists)], return_inverse=True)
    spreads = np.maximum(variance(law, pairs.real), variance(law, pairs.imag)) * (pairs.real - pairs.imag) ** 2
    return bool(spreads[which] @ strides[: len(twists)] < _ALIKE)
