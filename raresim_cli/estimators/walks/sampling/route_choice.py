"""Which routes make each row of an answer typical."""

import contextlib
import math
from functools import cache

import numpy as np

from raresim_cli.estimators.walks.sampling.routes import Route
from raresim_cli.estimators.walks.sampling.stride_laws import StrideLaw, TwistedMove, TwistedStride
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.boundaries.quantities import BY_LOOK, SIGNS
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.transform import with_transform
from raresim_cli.model.numerics.arrays import Array, quiet
from raresim_cli.model.processes.division import over_time
from raresim_cli.model.processes.markov import MarkovAdditive
from raresim_cli.theory.paths.aims import is_like
from raresim_cli.theory.paths.certainty import can_reach, gain_on, line_of
from raresim_cli.theory.paths.costs import cgf, variance
from raresim_cli.theory.paths.looks import fewest_groups, looks_of
from raresim_cli.theory.paths.possible import OUTCOME_OF, possible_outcomes
from raresim_cli.theory.paths.ruin import lundberg_twist, ruins
from raresim_cli.theory.paths.taut import taut_slopes, twists_with_drift

_MOST_TWISTS = 16
"""Tuning: for the crossings of one side. Each costs a likelihood ratio in every stride of every path."""
_LONGEST_PATH = 1e5
"""Tuning: routes take about 50 microseconds a step, and the longest of a block's paths is many times the mean."""


def twisted_laws(chain: MarkovAdditive, twist: float) -> list[Law]:
    return [with_transform(law).twisted(np.array([twist])) if twist else law for law in chain.laws]


def stride_law(problem: BoundaryProblem, twist: float, stride: float = 1.0) -> StrideLaw:
    """A chain is twisted through its Perron-Frobenius eigenvector."""
    process = problem.process
    if not isinstance(process, MarkovAdditive):
        return TwistedStride.of(over_time(process.step, stride), twist)
    log_weights = process.log_transition
    if twist:
        growths = np.array([float(cgf(with_transform(law), twist)) for law in process.laws])
        log_weights = log_weights + growths[process.which] + process.limit.perron(np.array([twist]))[1]
    return TwistedMove.of(process, log_weights, twist, twisted_laws(process, twist))


def twisted_route(problem: BoundaryProblem, twists: Array | float) -> Route:
    """With a twist for each of the first strides, of which the last goes on."""
    own = np.atleast_1d(twists)
    strides = np.ones(len(own)) if problem.schedule.every_step else problem.schedule.strides
    own = np.append(own, np.full(len(strides) - len(own), own[-1]))
    law_of = cache(lambda twist, stride: stride_law(problem, twist, stride))
    return Route([law_of(*pair) for pair in zip(own.tolist(), strides.tolist(), strict=True)])


def covering_twists(problem: BoundaryProblem, most: int = _MOST_TWISTS) -> list[float]:
    """Empty where the boundary is out of reach."""
    try:
        return [group.twist for group in fewest_groups(problem.limit, looks_of(problem), most)]
    except NumericalFailure:
        return []


def signs_asked(problem: BoundaryProblem) -> list[int]:
    """The sides whose whole chance is asked for."""
    asked = {sign for quantity in problem.quantities for sign in SIGNS.get(quantity, ())}
    return [side.sign for side in problem.sides if side.sign in asked]


def routes_to_rows(problem: BoundaryProblem) -> list[Route]:
    """For a finite horizon. A side's crossings are covered by straight lines, and each rare cell by its taut string."""
    schedule, law, aims = problem.schedule, problem.limit, list[Array]()
    times, (low, high) = schedule.times, problem.corridor(0, schedule.count)

    def add(twists: Array) -> None:
        is_usable = np.isfinite(twists).all() and np.isfinite(cgf(law, np.unique(twists))).all()
        if is_usable and not any(is_like(law, schedule.strides, twists, old) for old in [0 * times, *aims]):
            aims.append(np.append(twists, np.full(len(times) - len(twists), twists[-1])))

    def add_string(count: int, last_low: float, last_high: float) -> None:
        ends = np.append(low[: count - 1], last_low), np.append(high[: count - 1], last_high)
        if ends[0].max() < np.inf and ends[1].min() > -np.inf:
            add(twists_with_drift(law, taut_slopes(times[:count], *ends, float(law.mean[0]))))

    def add_crossing(sign: int, index: int) -> None:
        if possible_outcomes(problem)[OUTCOME_OF[sign], index]:
            add_string(index + 1, *((high[index], np.inf) if sign > 0 else (-np.inf, low[index])))

    for sign in signs_asked(problem):
        alone = problem.one_side(sign)
        for twist in covering_twists(alone):
            add(np.full(len(times), twist))
        with contextlib.suppress(NumericalFailure):  # the other side may stand in the way of the straight line
            looks = looks_of(alone)
            add_crossing(sign, int(np.searchsorted(times, looks.time[np.argmin(looks.rate)])))
    for row in problem.rows:
        if row.index is not None:
            add_crossing(BY_LOOK[row.quantity], row.index)
    if "survival" in problem.quantities:
        add_string(len(times), low[-1], high[-1])
    routes = [twisted_route(problem, twists if np.ptp(twists) else twists[0]) for twists in aims]
    return routes + _routes_from_floor(problem, aims)


def _routes_from_floor(problem: BoundaryProblem, aims: list[Array]) -> list[Route]:
    """A walk can wait on its floor and start to climb at any step, so the twist begins at a random one."""
    if problem.floor is None or problem.upper is None:
        return []
    twists = {float(aim[0]) for aim in aims if aim[0] > 0}
    if problem.limit.mean[0] < 0:
        with contextlib.suppress(NumericalFailure):
            best = lundberg_twist(problem.limit, 1, 0.0)
            twists = {best, *(twist for twist in twists if twist > best)}
    plain = [stride_law(problem, 0.0)]
    return [Route(plain, stride_law(problem, twist), persists=True) for twist in sorted(twists)[:_MOST_TWISTS]]


def routes_without_end(problem: BoundaryProblem, is_certain: bool) -> list[Route]:
    """Siegmund's twist for each side against the drift. Untwisted paths end only if crossing is certain."""
    twists = [] if problem.floor is not None else [ruin.twist for ruin in ruins(problem)]
    return [twisted_route(problem, twist) for twist in [*twists, *[0.0] * is_certain]]


@quiet
def typical_length(problem: BoundaryProblem) -> float:
    """Roughly the strides in a path, for costs alone. It fails where a path would take minutes."""
    if not problem.endless:
        return problem.schedule.count
    if not problem.process.has_transform:
        return 100.0  # Tuning: a guess, which only sizes the blocks
    spread = float(variance(problem.limit, 0.0))
    lengths = []
    for side in filter(can_reach, problem.sides):
        level, speed = abs(line_of(side)[0]), np.abs(gain_on(side))
        # Derived: a normal chart sounds once in about exp(2 speed level / spread) cycles. The cap avoids overflow.
        waits = math.exp(min(2 * speed * level / spread, 100)) if problem.floor is not None and gain_on(side) < 0 else 1
        is_held = len(problem.sides) == 2 or problem.floor is not None  # else only the drift ends the longest paths
        lengths.append(waits * np.fmin(level / speed, np.divide(level**2, spread) if is_held else np.inf))
    length = 1 + float(np.nan_to_num(max(lengths, default=0.0), posinf=_LONGEST_PATH))
    if length > _LONGEST_PATH:
        raise NumericalFailure(f"a sampled path would take over {_LONGEST_PATH:.0e} steps to cross", "give a finite n")
    return length
