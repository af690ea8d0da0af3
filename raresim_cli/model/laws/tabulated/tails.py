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
"""A logarithm below minus this has no digit left after the point."""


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
    reach: float


def follow_tail(log_function: LogFunction, centre: float, step: float, whole: bool = False) -> Tail:
    """Walks from the centre in doubling multiples of the signed `step`; `whole` keeps to whole numbers."""

    def at(distance: Array) -> Array:
        return evaluate(log_function, centre + math.copysign(1, step) * distance)

    ladder = np.ldexp(float(abs(step)), np.arange(min(1000, math.floor(990 - math.log2(abs(step))))))
    levels = at(ladder[:16])
    for stop in (80, len(ladder)):
        if _sound_length(levels) == len(levels):
            levels = np.append(levels, at(ladder[len(levels) : stop]))
    sound = _sound_length(levels)
    horizon = ladder[sound - 1] if sound else 0.0
    if sound < len(ladder):
        finer = np.linspace(horizon, ladder[sound], 33)
        finer = np.unique(np.floor(finer)) if whole else finer
        horizon = finer[max(_sound_length(at(finer), levels[:sound].max(initial=-np.inf)) - 1, 0)]
    level = float(at(np.array([horizon]))[0])
    # Cancellation spoils a formula well before it fails, so a long and slow decline is judged from halfway.
    slow = horizon > 2**20 * abs(step) and levels[sound - 3] - levels[sound - 2] < 0.08 * (
        levels.max() - levels[sound - 1]
    )
    distances = (math.sqrt(horizon) * math.sqrt(abs(step)) if slow else 0.9 * horizon) / 2.0 ** np.arange(5)
    distances = np.ceil(distances) if whole else distances
    levels = at(distances)
    if not (np.isfinite(levels).all() and (np.diff(distances) < 0).all()):
        return Tail(float(horizon), level, math.inf, math.inf)
    power = (levels[1] - levels[0]) / math.log(distances[0] / distances[1])
    return Tail(float(horizon), level, float(power), 0.0 if slow else _reach(distances, levels))


def _sound_length(levels: Array, top: float = -math.inf) -> int:
    """How many leading values are finite and, once well down the tail, still falling."""
    with np.errstate(invalid="ignore"):
        depth = np.maximum(np.maximum.accumulate(levels), top) - levels
        broken = ~(depth < _DEEPEST)
        broken[1:] |= (depth[:-1] > 25) & (np.diff(levels) >= 0)
    return int(np.argmax(broken)) if broken.any() else len(levels)


def _reach(distances: Array, levels: Array) -> float:
    """Fits a + b log x + c / x - rate x on two windows. The rate settles only for an exponential tail."""
    x = distances / distances[0]
    basis = np.column_stack([np.ones(5), np.log(x), 1 / x, -x])
    far, near = (np.linalg.solve(basis[window], levels[window])[3] for window in (slice(0, 4), slice(1, 5)))
    drop = levels[-1] - levels[0]
    tolerance = 1e-6 if drop > 1e9 else 2e-3
    if far < 0.02 * drop or far < near * (1 - tolerance):
        # A formula that underflows may do so before its tail takes shape. It is heavy only if it is seen to flatten.
        outer, inner = np.diff(levels[:3]) / -np.diff(distances[:3])
        return math.inf if drop < 750 and outer > 0.98 * inner else 0.0
    return math.inf if far > near * (1 + tolerance) else float(far / distances[0])


def heavy_moments(offsets: Array, log_weights: Array, tails: dict[int, Tail]) -> tuple[float, float]:
    """The mean offset and the variance, from nodes out to the horizons and a power law beyond. Either may be inf."""
    with np.errstate(divide="ignore"):
        log_sizes = np.log(np.abs(offsets))
    log_mass = float(log_sum_exp(log_weights))

    def moment(order: int, sign: int) -> float:
        side = sign * offsets > 0
        logs = np.append(log_weights[side] + order * log_sizes[side], -np.inf)
        if (tail := tails.get(sign)) is not None and tail.reach == 0:
            if (excess := tail.power - order - 1) < 1e-3:
                return math.inf
            logs[-1] = tail.level + (order + 1) * math.log(tail.horizon) - math.log(excess)
        with np.errstate(over="ignore"):
            return float(np.exp(log_sum_exp(logs) - log_mass))

    above, below, square = moment(1, 1), moment(1, -1), moment(2, 1) + moment(2, -1)
    mean = 0.0 if above == below else above - below  # with no mean on either side, the centre stands in
    return mean, square - mean * mean if square < math.inf else math.inf
