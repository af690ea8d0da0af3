"""What the looks' own tails say, without sampling, about a crossing and about the twists that aim at it."""

import contextlib
import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from raresim_cli.estimators.contract import Bound
from raresim_cli.estimators.inversion.scalar import ScalarInversion
from raresim_cli.estimators.inversion.window import Side as Interval
from raresim_cli.estimators.quadrature.goal import Goal
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.boundaries.quantities import BY_LOOK
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.composites.linear import affine
from raresim_cli.model.laws.transform import with_transform
from raresim_cli.model.numerics.arrays import quiet
from raresim_cli.model.numerics.logs import log_sum_exp
from raresim_cli.model.processes.division import over_time
from raresim_cli.model.processes.markov import MarkovAdditive
from raresim_cli.theory.paths.certainty import certainty
from raresim_cli.theory.paths.costs import variance
from raresim_cli.theory.paths.likely import heavy_side
from raresim_cli.theory.paths.looks import looks_of
from raresim_cli.theory.saddle import conjugate_twist

_TOLERANCE = 1e-3
"""Tuning: the relative error asked of a tail, which is to be compared with a sampled estimate."""
_LOG_LOOSE = 2.0
"""Margin: the saddle-point approximation to a tail with one cause is within a factor of 2 or so, and this is 7."""
_CHAIN_DIVISORS = (4, 16)
"""Tuning: a chain's tail is also taken at these fractions of its looks."""
_LOG_RARE_MOVE = math.log(1e-3)
"""Tuning: a move whose chance, times the number of steps, is under this may be a cause of its own."""
_MOST_TAILS = 8
"""Tuning: the looks of each side whose own tails are examined, at an inversion each."""
_SHORT_PATH = 10
"""Tuning: with no horizon, the number of steps that is assumed for that."""
_PILOT = 4096
"""Tuning: the steps, from a fixed stream, that show what a sample sees."""
_UNSEEN_VARIANCE = 2.0
"""Margin: over the chance error in their variance, which is 0.1 for a kurtosis of 40."""
_LOG_MATTERS = -10.0
"""Tuning: a look whose tail is this far under the largest hides nothing that a sampled estimate could show."""


@dataclass(frozen=True)
class Marginal:
    """P(sign * S_t >= level) at one look, by inversion."""

    time: float
    log_low: float
    """With its error taken off."""
    log_shortfall: float
    """The log of the saddle-point approximation over the tail. It is large if the twisted law has a gap there."""


@lru_cache(maxsize=8)
def likeliest_marginals(problem: BoundaryProblem) -> tuple[Marginal, ...]:
    """For each side, at the look whose Chernoff bound is largest; none where that cannot be had."""
    if problem.floor is not None or not problem.process.has_transform or heavy_side(problem):
        return ()
    if problem.endless and certainty(problem) is not None:
        return ()
    found = []
    with contextlib.suppress(NumericalFailure):
        looks = looks_of(problem)
        for sign in (1, -1):
            own = looks[(looks.sign == sign) & (looks.fraction == 1)]
            if len(own.rate):
                chosen = {int(np.argmin(own.rate))}
                if not problem.process.independent:  # a chain's limiting rate may point to the wrong look
                    chosen |= {len(own.rate) // divisor for divisor in _CHAIN_DIVISORS}
                found += [_marginal(problem, sign, float(own.time[i]), float(own.level[i])) for i in sorted(chosen)]
    return tuple(found)


@quiet
def _marginal(problem: BoundaryProblem, sign: int, time: float, level: float) -> Marginal:
    process = problem.process
    total = over_time(process.step, time) if process.independent else process.sum_of(round(time))
    law = affine(with_transform(total), np.array([[float(sign)]]))
    tail = ScalarInversion(law).expectation(Interval(level), Goal.rough(_TOLERANCE))
    log_low, log_high = tail.log_ends
    log_shortfall = 0.0
    if level > law.mean[0] and log_high > -math.inf:
        nearest = level + (problem.lattice.span / 2 if problem.lattice else 0.0)
        (twist,), (rate,) = conjugate_twist(law, np.array([min(nearest, law.support[1])]))
        if math.isfinite(twist):
            width = twist * math.sqrt(2 * math.pi * variance(law, twist))
            # The twisted sum puts no more than all its mass near the level, however narrow it is.
            log_shortfall = -rate - math.log(2 + width) - log_high
    return Marginal(time, log_low, log_shortfall)


def has_several_causes(problem: BoundaryProblem) -> bool:
    """Whether Chernoff's twist puts almost no paths just past the likeliest level, so that it may miss a way there."""
    if _has_rare_move(problem):
        return True
    if problem.is_plain:
        return _has_gap(problem)
    # Each row is to be accurate, however rare its side. A floor, or the other side, takes no cause away.
    return any(_has_gap(problem.one_side(side.sign)) for side in problem.sides)


def _has_rare_move(problem: BoundaryProblem) -> bool:
    chain = problem.process
    if not isinstance(chain, MarkovAdditive) or (problem.endless and problem.is_plain):  # the latter's tails show it
        return False
    steps = _SHORT_PATH if problem.endless else problem.n
    rarest = chain.log_transition[chain.log_transition > -np.inf].min() + math.log(steps)
    return bool(min(rarest, chain.log_initial[chain.log_initial > -np.inf].min()) < _LOG_RARE_MOVE)


def may_hide_long_paths(problem: BoundaryProblem) -> bool:
    """Whether a rare move, or a step so rare that a sample misses most of the variance, may delay a crossing."""
    step = problem.process.step
    if _has_rare_move(problem) or not problem.process.has_transform:
        return problem.process.has_transform
    seen = step.sample(np.random.Generator(np.random.SFC64(0)), _PILOT).var()
    return bool(_UNSEEN_VARIANCE * seen < variance(with_transform(step), 0.0))


def rows_have_gaps(problem: BoundaryProblem, by_look: bool) -> bool:
    """The same for the tails that survival needs, and for those of the rows by look. For a finite n."""
    if not problem.process.has_transform:
        return False
    times, tails = problem.schedule.times, []
    for side in problem.sides:
        levels = side.levels(0, len(times))
        rows = [row.index for row in problem.rows if by_look and BY_LOOK.get(row.quantity) == side.sign]
        tails += [(side.sign, times[index], levels[index]) for index in rows[:: 1 + len(rows) // _MOST_TAILS]]
        if "survival" in problem.quantities:
            tails.append((-side.sign, times[-1], -levels[-1]))
    for sign, time, level in tails:
        if math.isfinite(level) and problem.limit.twist_limit(np.array([float(sign)])) > 0:
            with contextlib.suppress(NumericalFailure):
                if _marginal(problem, sign, float(time), float(level)).log_shortfall > _LOG_LOOSE:
                    return True
    return False


def _has_gap(problem: BoundaryProblem) -> bool:
    marginals = likeliest_marginals(problem)
    log_largest = max((marginal.log_low for marginal in marginals), default=0.0)
    return any(each.log_shortfall > _LOG_LOOSE and each.log_low >= log_largest + _LOG_MATTERS for each in marginals)


def _heavy_marginal(problem: BoundaryProblem) -> float:
    """The log of a lower bound on the tail at the last look of a heavy side, by convolution."""
    from raresim_cli.estimators.convolution.scalar_sum import ScalarSum
    from raresim_cli.estimators.convolution.translation import blueprint_of

    side = next(side for side in problem.sides if side.name == heavy_side(problem))
    levels = side.levels(0, problem.schedule.count)
    last = int(np.flatnonzero(levels < np.inf)[-1])
    total = over_time(problem.process.step, float(problem.schedule.times[last]))
    try:
        tail = ScalarSum(lambda sign: blueprint_of(total, sign * side.sign)).probability(float(levels[last]))
    except NumericalFailure:
        return -math.inf
    return tail.log_value + math.log1p(-tail.relative_error) if tail.relative_error < 1 else -math.inf


def crossing_bounds(problem: BoundaryProblem) -> tuple[float, float]:
    """The logs of the largest of the looks' tails that was computed, and of the sum of Chernoff's bounds on all."""
    is_free = problem.floor is None and problem.process.independent and not problem.endless
    if is_free and problem.process.has_transform and heavy_side(problem):
        return _heavy_marginal(problem), 0.0
    marginals, log_high = likeliest_marginals(problem), 0.0
    lists_every_look = not problem.endless and all(side.dips is None for side in problem.sides)
    if marginals and lists_every_look and problem.process.independent:
        log_high = min(float(log_sum_exp(-looks_of(problem).rate)) + _TOLERANCE, 0.0)
    return max((marginal.log_low for marginal in marginals), default=-math.inf), log_high


def bounds_on_rows(problem: BoundaryProblem, branch_bounds: list[tuple[float, float]]) -> list[Bound]:
    """From each branch's bounds on the chance of crossing. No side's chance, and no look's, can exceed that."""
    log_weights = np.array([[weight] for weight, _ in problem.branches])
    log_low, log_high = log_sum_exp(log_weights + branch_bounds, axis=0).tolist()
    whole = ("probability", problem.sides[0].name) if len(problem.sides) == 1 else ("probability",)
    return [
        Bound("the looks' own tails", log_low if row.quantity in whole else -math.inf, log_high, index)
        for index, row in enumerate(problem.rows)
        if row.quantity not in ("survival", "stopping_time")
    ]
