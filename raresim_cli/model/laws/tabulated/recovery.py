"""The density of a law that has only a transform, by Fourier inversion under a ladder of twists.

Under each twist f(x) exp(theta x - cgf(theta)) is the trapezoid sum of phi(t) exp(-i t x) / 2 pi, with a smooth taper.
Its error is estimated by halving the frequencies. A discrete law whose values are too dense to list is given the
density of its smoothed form, and what smoothing changes is part of the error.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import erfc

from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.tabulated.pieces import Source
from raresim_cli.model.laws.tabulated.twist_ladder import Envelope, Rung, TwistLadder
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.exponential_sum import interpolate

_FEWEST_FREQUENCIES, _MOST_FREQUENCIES = 2**8, 2**14
"""Tuning: a normal law needs about 100. More follow sharper kinks, at a cost in proportion."""
_TARGET_ERROR, _NEARLY_CONVERGED, _MOST_ERROR = 1e-12, 1e-7, 1e-4
"""Tuning: a window stops at the first, takes smaller steps under the second, and is dropped above the third."""
_MOST_ROUGHNESS = 2e-3
"""Tuning: where smoothing a discrete law changes its tails by more than this, sampling it does better."""
_NOISE_GAIN = 30.0
"""Margin: over what the sum of a window's terms makes of the rounding in each."""
_TAPER = 12.0
"""Derived: erfc(12 (s - 1/2)) / 2 is within 1e-17 of 1 at s = 0, and of 0 at s = 1."""
_OVERSAMPLING = 32
"""Derived: 2 pi / 32 radians between grid points is under the 0.2 at which `interpolate` is exact to rounding."""
_STENCIL_ROOM = 10
"""Margin: grid points kept on each side of a window, over the 8 of the interpolation's stencil."""
_ROUND_AMOUNTS = np.array([1.0, 2.0, 2.5, 5.0])
"""Tuning: amounts in data gather on multiples of these, times a power of ten."""


@dataclass(frozen=True)
class _Window:
    """The twisted density on a grid, its mean relative error, and the rounding in each value."""

    rung: Rung
    start: float
    step: float
    values: Array
    error: float
    floor: float


class _PowerLaw(NamedTuple):
    """exp(level) ((x - end) / distance)^power, from a window's edge to an end of the support close by."""

    end: float
    distance: float
    level: float
    power: float
    error: float


def _window(ladder: TwistLadder, k: int, clumping: float) -> _Window | None:
    rung, (low, high), period = ladder.rungs[k], ladder.edges[k : k + 2], ladder.period(k)
    if not (low < high and math.isfinite(period)):
        return None
    transform, count = np.zeros(0, complex), _FEWEST_FREQUENCIES
    while True:
        t = 2 * math.pi / period * np.arange(len(transform), count)
        transform = np.append(transform, ladder.characteristic(rung, t, low).conj())
        size = _OVERSAMPLING * count
        index = np.arange(-_STENCIL_ROOM, math.ceil((high - low) / period * size) + _STENCIL_ROOM)
        fine, coarse = (_tapered(transform[:kept], size)[index] / period for kept in (count, count // 2))
        error = 2 * np.abs(fine - coarse).sum() / np.abs(fine).sum() + _NOISE_GAIN * rung.noise
        moved, lumps = _roughness(ladder, rung, float(t[-1]), clumping) if ladder.law.is_discrete else (0.0, 0.0)
        if error + lumps < max(_TARGET_ERROR, 3 * _NOISE_GAIN * rung.noise, moved) or count >= _MOST_FREQUENCIES:
            break
        count *= 2 if error < _NEARLY_CONVERGED else min(4, _MOST_FREQUENCIES // count)
    if not (error < _MOST_ERROR and moved + lumps < _MOST_ROUGHNESS):
        return None
    step = period / size
    floor = 2 * rung.noise * float(np.abs(transform).sum()) / period
    return _Window(rung, low - _STENCIL_ROOM * step, step, fine, error + moved + lumps, floor)


def _tapered(transform: Array, size: int) -> Array:
    taper = erfc(_TAPER * (np.arange(len(transform)) / len(transform) - 0.5)) / 2
    return np.fft.irfft(transform * taper, size) * size


def _clumping(ladder: TwistLadder) -> float:
    """How far smoothing moves a discrete law's mass: each spacing s, weighted by |phi(2 pi / s)|."""
    rung, lattice = ladder.rungs[ladder.middle], ladder.law.lattice
    # Tuning: six decades under the sd. A finer spacing adds under 1e-6 sd.
    spacings = np.outer(10.0 ** (math.floor(math.log10(rung.sd)) - np.arange(1, 7)), _ROUND_AMOUNTS).ravel()
    span = lattice.span if lattice else 0.0
    spacings = spacings[spacings > span]
    return span + float(spacings @ np.abs(ladder.characteristic(rung, 2 * math.pi / spacings, rung.mean)))


def _roughness(ladder: TwistLadder, rung: Rung, highest: float, clumping: float) -> tuple[float, float]:
    """Estimates of the relative change that smoothing makes in a tail: by moving mass, and by spreading lumps."""
    steepness = abs(rung.theta) + 1 / rung.sd
    t = highest * (1 + np.arange(_FEWEST_FREQUENCIES) / math.e)  # an irrational step meets no lattice's peaks
    lumps = float(np.abs(ladder.characteristic(rung, t, rung.mean)).max())
    return steepness * clumping, steepness * lumps * rung.sd


class _Recovered:
    """Window k serves edges[k] to edges[k + 1]. Beyond them a power law or an envelope carries on."""

    def __init__(self, ladder: TwistLadder, windows: list[_Window], edges: Array) -> None:
        self.windows, self.edges = windows, edges
        self.power_laws: list[_PowerLaw] = []
        self.envelopes: list[tuple[int, float, Envelope]] = []
        for sign, edge, window in ((-1, edges[0], windows[0]), (1, edges[-1], windows[-1])):
            end = ladder.law.support[sign > 0]
            if 0 < 100 * abs(edge - end) < np.ptp(edges) and not ladder.law.is_discrete:  # the end is within 1%
                logs = self.log_function(np.clip(end + (edge - end) * np.array([1.0, 2, 4]), edges[0], edges[-1]))
                # The power at two distances; four times their difference is its error.
                near, far = np.diff(logs) / math.log(2)
                if math.isfinite(error := 4 * (abs(near - far) + window.error)):
                    self.power_laws.append(_PowerLaw(end, edge - end, logs[0], near, error))
                    continue
            if edge != end:
                self.envelopes.append((sign, edge, ladder.envelope(sign)))

    def _within_windows(self, x: Array) -> tuple[Array, Array]:
        """The log density and its relative error. A value under the rounding, as in a gap, is raised to it."""
        logs, errors = np.full(x.shape, -np.inf), np.zeros(x.shape)
        which = np.clip(np.searchsorted(self.edges, x) - 1, 0, len(self.windows) - 1)
        covered = (x >= self.edges[0]) & (x <= self.edges[-1])
        for index in np.unique(which[covered]):
            window, chosen = self.windows[index], covered & (which == index)
            position = (x[chosen] - window.start) / window.step
            values = np.maximum(interpolate(window.values, position.astype(np.intp), position % 1).real, window.floor)
            logs[chosen] = np.log(values) + window.rung.cgf - window.rung.theta * x[chosen]
            errors[chosen] = np.maximum(window.error, window.floor / values)
        return logs, errors

    def log_function(self, x: Array) -> Array:
        logs = self._within_windows(x)[0]
        for law in self.power_laws:
            beyond = (share := (x - law.end) / law.distance) < 1
            logs[beyond] = law.level + law.power * np.log(share[beyond])
        for sign, edge, envelope in self.envelopes:
            beyond = sign * (x - edge) > 0
            logs[beyond] = envelope.log_density(x[beyond])
        return logs

    def error(self, x: Array) -> Array:
        errors = self._within_windows(x)[1]
        for law in self.power_laws:  # an error in the power grows with the log of the distance
            beyond = (share := (x - law.end) / law.distance) < 1
            # Tuning: the floor keeps the error finite at the end itself, at 70 times the power's.
            errors[beyond] = law.error * (1 - np.log(np.maximum(share[beyond], 1e-30)))
        for sign, edge, _ in self.envelopes:
            errors[sign * (x - edge) > 0] = 1.0
        return errors


def recovered_density(ladder: TwistLadder) -> Source:
    law, middle = ladder.law, ladder.rungs[ladder.middle]
    clumping = _clumping(ladder) if law.is_discrete else 0.0
    windows: dict[int, _Window] = {}
    for side in ladder.outward():
        for k in side:
            if (window := _window(ladder, k, clumping)) is None:
                break
            windows[k] = window
        if ladder.middle not in windows:
            raise NumericalFailure("its density has jumps or peaks too sharp to be recovered from its transform")
    found = _Recovered(ladder, [windows[k] for k in sorted(windows)], ladder.edges[min(windows) : max(windows) + 2])
    return Source(found.log_function, *law.support, middle.mean, middle.sd, None, law.domain, found.error)
