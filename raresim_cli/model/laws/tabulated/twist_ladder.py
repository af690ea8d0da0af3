"""A ladder of twists that carries a law's bulk through its range, for Fourier inversion with relative accuracy."""

from dataclasses import dataclass

import numpy as np

from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.clock import checkpoint

ALIASING = 40.0
"""Margin: exp(-40) is under the rounding of a transform, so a period may leave that much of a twisted law outside."""
_DEEPEST = 3000.0
"""Tuning: the ladder ends at a Chernoff bound of exp(-3000). The rungs needed grow as the root of this."""
_PAST_LIMIT = 60.0
"""Margin: beyond a limit only the total mass counts, and this much deeper in logarithms the rest is under rounding."""
_MOST_RUNGS = 90
"""Margin: over the sqrt(2 _DEEPEST) / _RUNG_SD = 39 rungs of a normal law."""
_RUNG_SD, _LONGEST_RUNG_SD = 2.0, 3.0
"""Tuning: a rung aims to move the mean by so many sd, and may by so many. Between rungs exp(-sd^2 / 8) is lost."""
_LEAST_FREQUENCY = 12.0
"""Margin: in units of 1 / sd, under the highest frequency of any window."""
_MOST_HALVINGS = 40
"""Margin: enough to shorten a rung for a rare value 1e12 sd away."""
_MOST_NOISE, _NOISE_GROWTH = 1e-9, 1e3
"""Tuning: the ladder ends where the transform's error passes the first, and has grown by the second."""


@dataclass(frozen=True)
class Rung:
    """The cumulants at one twist of the part to be recovered, and the rounding in its transform."""

    theta: float
    cgf: float
    mean: float
    sd: float
    noise: float

    @property
    def depth(self) -> float:
        """Minus the log of Chernoff's bound at the mean."""
        return self.theta * self.mean - self.cgf


class TwistLadder:
    """Of a discrete law, or of the continuous part of another. Detail is wanted only from `low` to `high`.

    Rung k serves edges[k] to edges[k + 1], where it has the least Chernoff bound. Rung `middle` has no twist.
    """

    def __init__(self, law: TransformLaw, low: float, high: float) -> None:
        if 0 in law.domain:
            raise NumericalFailure("it has a heavy tail and no formula for its density")
        self.law, self.atoms = law, None if law.is_discrete else law.atoms()
        start = self._rung(0.0)
        if not start.sd > 0:
            raise NumericalFailure("its continuous part is too small to be told from its atoms")
        law.cgf(np.array([_LEAST_FREQUENCY * 1j / start.sd]))  # if it cannot be had there, that shows before the climb
        below = self._climb(start, -1, low)
        self.rungs, self.middle = [*reversed(below), start, *self._climb(start, 1, high)], len(below)
        self.thetas, self.cgfs = np.array([(rung.theta, rung.cgf) for rung in self.rungs]).T
        crossings = np.diff(self.cgfs) / np.diff(self.thetas)
        self.edges = np.concatenate([[self.rungs[0].mean], crossings, [self.rungs[-1].mean]])

    def _rung(self, theta: float) -> Rung:
        checkpoint()
        at = np.array([theta])
        cgf, mean, variance = float(self.law.cgf(at)), self.law.gradient(at)[0], self.law.hessian(at)[0, 0]
        noise = self.law.cgf_error(at + 1j / np.sqrt(variance)) + 4 * EPS * (1 + abs(theta * mean))
        if self.atoms is not None:  # the moments of a mixture, solved for those of its other component
            log_mass, atoms = self.atoms
            share = np.exp(log_mass + atoms.cgf(at) - cgf)
            apart = (mean - atoms.gradient(at)[0]) / (1 - share)
            variance = (variance - share * atoms.hessian(at)[0, 0]) / (1 - share) - share * apart**2
            cgf, mean, noise = cgf + float(np.log1p(-share)), mean + share * apart, noise / (1 - share)
        return Rung(theta, cgf, float(mean), float(np.sqrt(variance)), float(noise))

    def _climb(self, start: Rung, sign: int, limit: float) -> list[Rung]:
        rungs, end, deepest = [start], self.law.support[sign > 0], _DEEPEST
        most_noise = max(_MOST_NOISE, _NOISE_GROWTH * start.noise)
        # Within a tenth of a span of the end, nine tenths of the mass lie on it. A density is followed to rounding.
        nearest = 0.1 * self.law.lattice.span if self.law.lattice else 1e-13 * start.sd
        while len(rungs) < _MOST_RUNGS and abs(end - (last := rungs[-1]).mean) > nearest:
            step = min(_RUNG_SD / last.sd, abs(self.law.domain[sign > 0] - last.theta) / 2)
            trials = (self._rung(last.theta + sign * step / 2**halvings) for halvings in range(_MOST_HALVINGS))
            following = next(
                (rung for rung in trials if abs(rung.mean - last.mean) <= _LONGEST_RUNG_SD * last.sd), None
            )
            if following is None or not (following.noise < most_noise and following.sd > 0):
                break
            rungs.append(following)
            if last.depth > deepest:
                break
            if sign * (last.mean - limit) > 0:
                deepest = min(deepest, last.depth + _PAST_LIMIT)
        return rungs[1:]

    def outward(self) -> tuple[range, range]:
        """The rungs' numbers, from the middle up and from below it down."""
        return range(self.middle, len(self.rungs)), range(self.middle - 1, -1, -1)

    def period(self, k: int) -> float:
        """One that keeps images off rung k's range: P(|X - mean| > d) <= exp(cgf(s) - s mean - s d) for each s."""
        rung, distances = self.rungs[k], []
        for sign in (-1, 1):
            room = abs(self.law.domain[sign > 0] - rung.theta)
            steps = np.minimum(2.0 ** np.arange(-6, 5) / rung.sd, 0.9 * room)  # the best is 9 / sd for a normal law
            if sign * self.thetas[-(sign > 0)] > sign * rung.theta:  # a rare, remote value allows only a slight one
                steps = np.append(steps, abs(self.thetas[k + sign] - rung.theta))
            rise = self.law.cgf(rung.theta + sign * steps[:, None]) - rung.cgf - sign * steps * rung.mean
            distances.append(np.nanmin((ALIASING + rise) / steps))
        return float(max(distances)) + 2 * (self.edges[k + 1] - self.edges[k])

    def characteristic(self, rung: Rung, t: Array, origin: float) -> Array:
        """Of X - origin under the rung's twist."""
        checkpoint()
        z, shift = rung.theta + 1j * t[:, None], rung.cgf + 1j * t * origin
        whole = np.exp(self.law.cgf(z) - shift)
        return whole if self.atoms is None else whole - np.exp(self.atoms[0] + self.atoms[1].cgf(z) - shift)

    def envelope(self, sign: int) -> "Envelope":
        side = sign * self.thetas > 0
        if not side.any():
            raise NumericalFailure("its transform has too few digits to follow its tail")
        span = self.law.lattice.span if self.law.lattice else 0.0
        return Envelope(self.thetas[side], self.cgfs[side], span)


@dataclass(frozen=True, eq=False)
class Envelope:
    """Stands in for a tail that was not recovered: its mass beyond x is Chernoff's bound, min exp(cgf - theta x).

    So the true tail is smaller, and the stand-in is given a relative error of 1.
    """

    thetas: Array
    cgfs: Array
    span: float

    def log_density(self, x: Array) -> Array:
        bounds = self.cgfs - x[..., None] * self.thetas
        return bounds.min(axis=-1) + np.log(np.abs(self.thetas))[bounds.argmin(axis=-1)]

    def log_mass(self, x: Array) -> Array:
        bounds = self.cgfs - x[..., None] * self.thetas
        return bounds.min(axis=-1) + np.log(-np.expm1(-np.abs(self.thetas) * self.span))[bounds.argmin(axis=-1)]
