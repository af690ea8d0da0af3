"""How far a log density can be followed into an unbounded tail, and how fast it falls there."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.logs import log_sum_exp

LogFunction = Callable[[Array], Array]
_DEEPEST = 1e15
"""Derived: about 1 / EPS. A logarithm below minus this has no digit left after the point."""
_FIRST_DOUBLINGS, _MORE_DOUBLINGS, _MOST_DOUBLINGS = 16, 80, 1000
"""Tuning: the walk goes in three stages, since most formulas end early. The last stays clear of overflow."""
_WELL_DOWN = 25.0
"""Margin: over the dips between a law's peaks. So far under the top, a rise is a formula breaking down."""
_LONG_DECLINE, _SLOW_SHARE = 2**20, 0.08
"""Tuning: a tail this many scales long, whose last doubling made under this share of its fall, is a power law."""
_LEAST_LINEAR_SHARE = 0.02
"""Tuning: a tail is heavy if a linear term explains less than this share of its fall."""
_DEEP, _DEEP_TOLERANCE, _TOLERANCE = 1e9, 1e-6, 2e-3
"""Tuning: two fitted rates agree within the last, or after a fall of `_DEEP`, where corrections vanish, the second."""
_UNDERFLOW_DEPTH, _FLATTENING = 750.0, 0.98
"""Tuning: a tail that ends by this depth has underflowed, and is heavy only if its slope shrinks so in a doubling."""
_LEAST_EXCESS = 1e-3
"""Margin: over the error in a fitted power, by which it must exceed the one at which a moment diverges."""


def evaluate(log_function: LogFunction, x: Array) -> Array:
    """With -inf wherever the formula breaks down."""
    checkpoint()
    with np.errstate(all="ignore"):
        values = np.asarray(log_function(x.ravel()), float).reshape(x.shape)
    return np.where(values < np.inf, values, -np.inf)


@dataclass(frozen=True)
class Tail:
    """Out to `horizon` from the centre the log density is sound. There it is `level`, and falls as distance^-power."""

    horizon: float
    level: float
    power: float
    twist_limit: float


def follow_tail(log_function: LogFunction, centre: float, step: float, whole: bool = False) -> Tail:
    """Walks from the centre in doubling multiples of the signed `step`; `whole` keeps to whole numbers."""

    def at(distance: Array) -> Array:
        return evaluate(log_function, centre + math.copysign(1, step) * distance)

    # Margin: the ladder ends under 2^990, clear of overflow at 2^1024.
    ladder = np.ldexp(
        float(abs(step)), np.arange(min(_MOST_DOUBLINGS, math.floor(_MOST_DOUBLINGS - 10 - math.log2(abs(step)))))
    )
    levels = at(ladder[:_FIRST_DOUBLINGS])
    for stop in (_MORE_DOUBLINGS, len(ladder)):
        if _sound_length(levels) == len(levels):
            levels = np.append(levels, at(ladder[len(levels) : stop]))
    sound = _sound_length(levels)
    horizon = ladder[sound - 1] if sound else 0.0
    if sound < len(ladder):
        finer = np.linspace(horizon, ladder[sound], 33)  # Tuning: the horizon to within 3%
        finer = np.unique(np.floor(finer)) if whole else finer
        horizon = finer[max(_sound_length(at(finer), levels[:sound].max(initial=-np.inf)) - 1, 0)]
    level = float(at(np.array([horizon]))[0])
    # Cancellation spoils a formula well before it fails, so a long and slow decline is judged from halfway.
    is_long = horizon > _LONG_DECLINE * abs(step)
    slow = is_long and levels[sound - 3] - levels[sound - 2] < _SLOW_SHARE * (levels.max() - levels[sound - 1])
    # Margin: 0.9 stays clear of where the formula fails. Derived: five points make two windows of four.
    distances = (math.sqrt(horizon) * math.sqrt(abs(step)) if slow else 0.9 * horizon) / 2.0 ** np.arange(5)
    distances = np.ceil(distances) if whole else distances
    levels = at(distances)
    if not (np.isfinite(levels).all() and (np.diff(distances) < 0).all()):
        return Tail(float(horizon), level, math.inf, math.inf)
    power = (levels[1] - levels[0]) / math.log(distances[0] / distances[1])
    return Tail(float(horizon), level, float(power), 0.0 if slow else _twist_limit(distances, levels))


def _sound_length(levels: Array, top: float = -math.inf) -> int:
    """How many leading values are finite and, once well down the tail, still falling."""
    with np.errstate(invalid="ignore"):
        depth = np.maximum(np.maximum.accumulate(levels), top) - levels
        broken = ~(depth < _DEEPEST)
        broken[1:] |= (depth[:-1] > _WELL_DOWN) & (np.diff(levels) >= 0)
    return int(np.argmax(broken)) if broken.any() else len(levels)


def _twist_limit(distances: Array, levels: Array) -> float:
    """Fits a + b log x + c / x - rate x on two windows. The rate converges only for an exponential tail."""
    x = distances / distances[0]
    basis = np.column_stack([np.ones(5), np.log(x), 1 / x, -x])
    far, near = (np.linalg.solve(basis[window], levels[window])[3] for window in (slice(0, 4), slice(1, 5)))
    drop = levels[-1] - levels[0]
    tolerance = _DEEP_TOLERANCE if drop > _DEEP else _TOLERANCE
    if far < _LEAST_LINEAR_SHARE * drop or far < near * (1 - tolerance):
        # A formula that underflows may do so before its tail takes shape. It is heavy only if it is seen to flatten.
        outer, inner = np.diff(levels[:3]) / -np.diff(distances[:3])
        return math.inf if drop < _UNDERFLOW_DEPTH and outer > _FLATTENING * inner else 0.0
    return math.inf if far > near * (1 + tolerance) else float(far / distances[0])


def heavy_moments(offsets: Array, log_weights: Array, tails: dict[int, Tail]) -> tuple[float, float]:
    """The mean offset and the variance, from nodes out to the horizons and a power law beyond. Either may be inf."""
    with np.errstate(divide="ignore"):
        log_sizes = np.log(np.abs(offsets))
    log_mass = float(log_sum_exp(log_weights))

    def moment(order: int, sign: int) -> float:
        side = sign * offsets > 0
        logs = np.append(log_weights[side] + order * log_sizes[side], -np.inf)
        if (tail := tails.get(sign)) is not None and tail.twist_limit == 0:
            if (excess := tail.power - order - 1) < _LEAST_EXCESS:
                return math.inf
            logs[-1] = tail.level + (order + 1) * math.log(tail.horizon) - math.log(excess)
        with np.errstate(over="ignore"):
            return float(np.exp(log_sum_exp(logs) - log_mass))

    above, below, square = moment(1, 1), moment(1, -1), moment(2, 1) + moment(2, -1)
    mean = 0.0 if above == below else above - below  # with no mean on either side, the centre stands in
    return mean, square - mean * mean if square < math.inf else math.inf
