"""One term's density or masses as a formula, carried to where a library's own fails."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from raresim_cli.model.laws.tabulated.tails import LogFunction, evaluate, follow_tail
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.log_quadrature import LogValues

_SHORTEST_RUN = 8
"""Tuning: a tail is a power law if it is straight, in logarithms, over so many doublings."""
_STRAIGHTNESS = (0.0, 1e-11, 1e-9, 1e-7, 1e-5)
"""Tuning: the bends that may pass for a formula's noise, tried in turn. A lognormal law bends by 0.48 / sigma^2."""
_REMOTE = 1000.0
"""Tuning: in units of the spread. At about this limit on lognormal claims, `contour` passes a second."""


class PowerTail(NamedTuple):
    """From `start` away from the centre, the log density is level - (alpha + 1) log(distance / start)."""

    start: float
    level: float
    alpha: float
    alpha_error: float


@dataclass(frozen=True, eq=False)
class Formula:
    """A log density on [low, high], or log masses at the whole numbers there. Its bulk is near `centre`."""

    log_function: LogFunction
    low: float
    high: float
    centre: float
    spread: float
    whole: bool = False
    relative_error: LogFunction | None = None
    """At each point, if it is more than rounding."""

    @cached_property
    def _horizons(self) -> dict[int, float]:
        """For each unbounded side, how far from the centre the formula is sound."""
        return {
            sign: follow_tail(self.log_function, self.centre, sign * self.spread, self.whole).horizon
            for sign, end in ((-1, self.low), (1, self.high))
            if math.isinf(end)
        }

    @cached_property
    def power_tails(self) -> dict[int, PowerTail]:
        """By the sign of each side that has one."""
        found = {sign: self._power_tail(sign, horizon) for sign, horizon in self._horizons.items()}
        return {sign: tail for sign, tail in found.items() if tail}

    def _power_tail(self, sign: int, horizon: float) -> PowerTail | None:
        """From the longest straight run, clear of both its ends: one has not yet converged, the other is failing."""
        if horizon < self.spread * 2**_SHORTEST_RUN:
            return None
        distances = np.ldexp(1.0, np.arange(math.ceil(math.log2(self.spread)), math.floor(math.log2(horizon))))
        logs = evaluate(self.log_function, self.centre + sign * distances)
        for noise in _STRAIGHTNESS:
            # Margin: over the rounding of a second difference, which weighs its three logs by 1, 2 and 1.
            straight = np.abs(np.diff(logs, 2)) <= noise + 64 * EPS * (1 + np.abs(logs[1:-1]))
            changes = np.flatnonzero(np.diff(straight, prepend=False, append=False)).reshape(-1, 2)
            first, last = max(changes.tolist(), key=lambda run: run[1] - run[0], default=(0, 0))
            if last - first < _SHORTEST_RUN:
                continue
            # Tuning: two halves of the run, whose slopes differ by about the error of either.
            a, b, c = (first + round(share * (last - first)) for share in (0.4, 0.65, 0.9))
            near, far, both = ((logs[i] - logs[k]) / ((k - i) * math.log(2)) for i, k in ((a, b), (b, c), (a, c)))
            # A density that was level, or fell as a power for a while, may yet be cut off by a faster decline.
            gives_way = logs[-1] < logs[c] - both * (len(logs) - 1 - c) * math.log(2) - 30
            if both > 1 and not gives_way:
                # Margin: the noise and 8 roundings of a log, spread over the run.
                error = abs(far - near) + (noise + 8 * EPS * abs(logs[c])) / (c - a)
                return PowerTail(float(distances[c]), float(logs[c]), float(both - 1), float(error))
        return None

    @cached_property
    def limits(self) -> tuple[float, float]:
        """Between these the formula or its power law can be evaluated."""
        low, high = (
            end if math.isfinite(end) or sign in self.power_tails else self.centre + sign * self._horizons[sign]
            for sign, end in ((-1, self.low), (1, self.high))
        )
        return low, high

    @cached_property
    def has_remote_end(self) -> bool:
        """Whether the support ends far from the bulk, and the density has fallen much less than exponentially."""
        if self.whole:  # on a lattice one contour needs only a period
            return False
        ends = np.array(
            [end for end in (self.low, self.high) if _REMOTE * self.spread < abs(end - self.centre) < np.inf]
        )
        distances = (ends - self.centre) / 2
        falls = -evaluate(self.log_function, self.centre + distances) - math.log(self.spread)
        # Margin: an exponential law falls by about 1 in each spread.
        return bool((falls < 0.2 * np.abs(distances) / self.spread).any())

    @cached_property
    def _end_powers(self) -> dict[float, float]:
        """The power of the distance that the density follows beside each end of the support, other than 0."""
        powers = {}
        for inward, end in ((1, self.low), (-1, self.high)):
            if end and math.isfinite(end) and not self.whole:
                # Margin: a few roundings from the end, and 16 times as far.
                near, far = evaluate(self.log_function, end + inward * math.ulp(end) * np.array([4.0, 64.0]))
                powers[end] = (far - near) / math.log(16) if abs(far - near) < 1e3 else 0.0  # or it is no power at all
        return powers

    def at(self, origin: Array | float, offset: Array) -> LogValues:
        """At origin + offset. Where the origin is an end of the support, an offset under its rounding still counts."""
        origin = np.broadcast_to(origin, offset.shape)
        x, correction = origin + offset, np.zeros(offset.shape)
        for end, power in self._end_powers.items():
            beside = (origin == end) & (offset != 0)
            x[beside & (np.abs(offset) < 4 * math.ulp(end))] = end + (4 if end == self.low else -4) * math.ulp(end)
            correction[beside] = power * np.log(np.abs(offset[beside] / (x[beside] - end)))
        logs, errors = np.full(x.shape, -np.inf), np.zeros(x.shape)
        direct = (x >= self.limits[0]) & (x <= self.limits[1])
        for sign, tail in self.power_tails.items():
            far = sign * (x - self.centre) > tail.start
            steps = np.log(np.abs(x[far] - self.centre) / tail.start)
            logs[far], errors[far] = tail.level - (tail.alpha + 1) * steps, tail.alpha_error * steps
            direct &= ~far
        logs[direct] = evaluate(self.log_function, x[direct]) + correction[direct]
        if self.relative_error is not None:
            errors[direct] = self.relative_error(x[direct])
        return LogValues(logs, logs + np.log(errors))
