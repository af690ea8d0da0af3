"""The density or masses of a law that has only a transform, by Fourier inversion under a ladder of twists."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import erfc

from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.tabulated.pieces import Source
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.exponential_sum import interpolate

_MOST_RUNGS = 90
_DEEPEST = 3000.0
_MOST_NOISE = 1e-9
_MOST_DOUBT = 1e-4
_MOST_FREQUENCIES, _MOST_POINTS = 2**14, 2**20
_OVERSAMPLING = 32
_MARGIN = 10
"""Grid points kept on each side of a window, for the interpolation's stencil."""


@dataclass(frozen=True)
class _Twist:
    """The cumulants of the part to be recovered, and the rounding in its transform."""

    theta: float
    cgf: float
    mean: float
    sd: float
    noise: float


@dataclass(frozen=True)
class _Window:
    """The twisted density on a grid, and its mean relative error."""

    twist: _Twist
    start: float
    step: float
    values: Array
    doubt: float


class _Inversion:
    """Of a lattice law, or of the continuous part of another."""

    def __init__(self, law: TransformLaw) -> None:
        self.law, self.atoms = law, None if law.lattice else law.atoms()

    def twist(self, theta: float) -> _Twist:
        at = np.array([theta])
        cgf, mean, variance = float(self.law.cgf(at)), self.law.gradient(at)[0], self.law.hessian(at)[0, 0]
        noise = self.law.cgf_error(at + 1j / np.sqrt(variance)) + 4 * EPS * (1 + abs(theta * mean))
        if self.atoms is not None:
            log_mass, atoms = self.atoms
            share = np.exp(log_mass + atoms.cgf(at) - cgf)
            apart = (mean - atoms.gradient(at)[0]) / (1 - share)
            variance = (variance - share * atoms.hessian(at)[0, 0]) / (1 - share) - share * apart**2
            cgf, mean, noise = cgf + float(np.log1p(-share)), mean + share * apart, noise / (1 - share)
        return _Twist(theta, cgf, float(mean), float(np.sqrt(variance)), float(noise))

    def ladder(self, start: _Twist, sign: int) -> list[_Twist]:
        """Twists about two standard deviations apart, as far out as the transform keeps its digits."""
        twists, edge = [start], self.law.support[sign > 0]
        nearest = 0.1 * self.law.lattice.span if self.law.lattice else 1e-13 * start.sd
        while len(twists) < _MOST_RUNGS and abs(edge - twists[-1].mean) > nearest:
            last = twists[-1]
            step = min(2 / last.sd, abs(self.law.domain[sign > 0] - last.theta) / 2)
            trials = (self.twist(last.theta + sign * step / 2**halvings) for halvings in range(12))
            following = next((twist for twist in trials if abs(twist.mean - last.mean) <= 3 * last.sd), None)
            if following is None or not (following.noise < _MOST_NOISE and following.sd > 0):
                break
            twists.append(following)
            if last.theta * last.mean - last.cgf > _DEEPEST:
                break
        return twists[1:]

    def _period(self, twist: _Twist) -> float:
        """A distance from the mean past which Chernoff's bound leaves nothing."""
        distances = []
        for sign in (-1, 1):
            room = abs(self.law.domain[sign > 0] - twist.theta)
            steps = np.minimum(2.0 ** np.arange(-6, 5) / twist.sd, 0.9 * room)
            rise = self.law.cgf(twist.theta + sign * steps[:, None]) - twist.cgf - sign * steps * twist.mean
            distances.append(np.nanmin((40 + rise) / steps))
        return float(max(distances))

    def _transform(self, twist: _Twist, t: Array, start: float) -> Array:
        z, shift = twist.theta + 1j * t[:, None], twist.cgf + 1j * t * start
        whole = np.exp(self.law.cgf(z) - shift)
        return whole if self.atoms is None else whole - np.exp(self.atoms[0] + self.atoms[1].cgf(z) - shift)

    def window(self, twist: _Twist, low: float, high: float) -> _Window | None:
        period = self._period(twist) + 2 * (high - low)
        if not math.isfinite(period):
            return None
        if (lattice := self.law.lattice) is None:
            return self._smooth_window(twist, low, high, period)
        if (size := 2 * math.ceil(period / lattice.span / 2 + 2)) > _MOST_POINTS:
            return None
        start = lattice.offset + lattice.span * math.floor((low - lattice.offset) / lattice.span)
        t = 2 * math.pi / (size * lattice.span) * np.arange(size // 2 + 1)
        masses = np.fft.irfft(self._transform(twist, t, start).conj())[: math.ceil((high - start) / lattice.span) + 1]
        masses[masses < twist.noise * masses.max()] = 0.0
        return _Window(twist, start, lattice.span, masses, 30 * twist.noise)

    def _smooth_window(self, twist: _Twist, low: float, high: float, period: float) -> _Window | None:
        """A smooth taper converges fast away from kinks. The doubt is the change on doubling the frequencies."""
        transform, count = np.zeros(0, complex), 256
        while True:
            t = 2 * math.pi / period * np.arange(len(transform), count)
            transform = np.append(transform, self._transform(twist, t, low).conj())
            size = _OVERSAMPLING * count
            index = np.arange(-_MARGIN, math.ceil((high - low) / period * size) + _MARGIN)
            fine, coarse = (
                np.fft.irfft(transform[:kept] * erfc(12 * (np.arange(kept) / kept - 0.5)), size)[index]
                * size
                / period
                / 2
                for kept in (count, count // 2)
            )
            doubt = 2 * np.abs(fine - coarse).sum() / np.abs(fine).sum() + 30 * twist.noise
            if doubt < max(1e-12, 100 * twist.noise) or count >= _MOST_FREQUENCIES:
                step = period / size
                return _Window(twist, low - _MARGIN * step, step, fine, doubt) if doubt < _MOST_DOUBT else None
            count *= 2 if doubt < 1e-7 else min(4, _MOST_FREQUENCIES // count)


class _Recovered:
    """Window k serves edges[k] to edges[k + 1]. From there to an end of the support a power law carries on."""

    def __init__(self, windows: list[_Window], edges: Array, support: tuple[float, float], on_lattice: bool) -> None:
        self.windows, self.edges, self.on_lattice = windows, edges, on_lattice
        self.ends: list[tuple[float, float, float, float, float]] = []
        for end, edge, window in zip(support, edges[[0, -1]], (windows[0], windows[-1]), strict=True):
            if not on_lattice and 0 < 100 * abs(edge - end) < np.ptp(edges):
                logs = self.log_function(np.clip(end + (edge - end) * np.array([1.0, 2, 4]), edges[0], edges[-1]))
                near, far = np.diff(logs) / math.log(2)
                self.ends.append((end, edge - end, logs[0], near, 4 * abs(near - far) + 4 * window.doubt))

    def _which(self, x: Array) -> Array:
        return np.clip(np.searchsorted(self.edges, x) - 1, 0, len(self.windows) - 1)

    def log_function(self, x: Array) -> Array:
        logs, which = np.full(x.shape, -np.inf), self._which(x)
        covered = (x >= self.edges[0]) & (x <= self.edges[-1])
        for index in np.unique(which[covered]):
            window, chosen = self.windows[index], covered & (which == index)
            position = (x[chosen] - window.start) / window.step
            if self.on_lattice:
                values = window.values[np.rint(position).astype(np.intp)]
            else:
                values = interpolate(window.values, position.astype(np.intp), position % 1).real
            logs[chosen] = np.log(np.maximum(values, 0.0)) + window.twist.cgf - window.twist.theta * x[chosen]
        for end, distance, level, power, _ in self.ends:
            beyond = (share := (x - end) / distance) < 1
            logs[beyond] = level + power * np.log(share[beyond])
        return logs

    def doubt(self, x: Array) -> Array:
        doubts = np.array([window.doubt for window in self.windows])[self._which(x)]
        for end, distance, _, _, doubt in self.ends:
            beyond = (share := (x - end) / distance) < 1
            doubts[beyond] = doubt * (1 - np.log(np.maximum(share[beyond], 1e-30)))
        return doubts


def recovered_source(law: TransformLaw) -> Source:
    """The masses of a lattice law, or the density of the continuous part of another."""
    if 0 in law.domain:
        raise NumericalFailure("it has a heavy tail and no formula for its density")
    with np.errstate(all="ignore"):
        inversion = _Inversion(law)
        middle = inversion.twist(0.0)
        if not middle.sd > 0:
            raise NumericalFailure("its continuous part is too small to be told from its atoms")
        below = inversion.ladder(middle, -1)
        twists = [*reversed(below), middle, *inversion.ladder(middle, 1)]
        # Each twist serves the points at which it has the least Chernoff bound.
        crossings = np.diff([twist.cgf for twist in twists]) / np.diff([twist.theta for twist in twists])
        edges = np.concatenate([[twists[0].mean], crossings, [twists[-1].mean]])
        if law.lattice:
            edges[[0, -1]] += np.array([-0.5, 0.5]) * law.lattice.span
        windows: dict[int, _Window] = {}
        for outward in (range(len(below), len(twists)), reversed(range(len(below)))):
            for k in outward:
                if not edges[k] < edges[k + 1] or (window := inversion.window(twists[k], *edges[k : k + 2])) is None:
                    break
                windows[k] = window
        if len(below) not in windows:
            raise NumericalFailure("its density has jumps or peaks too sharp to be recovered from its transform")
        first, last = min(windows), max(windows)
        found = _Recovered(
            [windows[k] for k in sorted(windows)], edges[first : last + 2], law.support, bool(law.lattice)
        )
    return Source(found.log_function, *law.support, middle.mean, middle.sd, law.lattice, law.domain, found.doubt)
