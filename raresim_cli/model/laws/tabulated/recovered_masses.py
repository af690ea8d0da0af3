"""The masses of a lattice law that has only a transform, by one discrete Fourier transform for each twist.

With N points to a period, p(x) exp(theta x - cgf(theta)) is the mean of phi(t) exp(-i t x) over N frequencies, but for
images a period away. Each mass comes with its error. A gap cannot be told from a mass under the rounding, so it is
listed as a mass too small for its error.
"""

import math

import numpy as np

from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.laws.tabulated.pieces import Source
from raresim_cli.model.laws.tabulated.twist_ladder import ALIASING, TwistLadder
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.lattice import Lattice
from raresim_cli.model.numerics.logs import log_sum_exp

_NOISE_SD = 8.0
"""Margin: over the standard deviation of rounding errors that are independent between frequencies."""
_MOST_WORK = 2**23
"""Tuning: the points of all the transforms on one side. A tail that needs more is left to its envelope."""


def recovered_masses(ladder: TwistLadder, lattice: Lattice, most_points: int) -> tuple[float, Discrete, list[Source]]:
    """The log mass and the table of what was recovered, and an envelope for each tail beyond it."""
    first_of = np.ceil((ladder.edges - lattice.offset) / lattice.span)  # rung k serves first_of[k] up to the next
    least, greatest = np.rint((np.array(ladder.law.support) - lattice.offset) / lattice.span)
    first_of[0], first_of[-1] = max(first_of[0] - 1, least), min(first_of[-1], greatest) + 1
    found: dict[int, tuple[Array, Array, Array]] = {}
    for side in ladder.outward():
        work = 0.0
        for k in side:
            size = ladder.period(k) / lattice.span
            work += size
            if not (size <= most_points and work <= _MOST_WORK):
                break
            index = np.arange(first_of[k], first_of[k + 1])
            found[k] = (index, *_window(ladder, k, lattice, index, 2 * math.ceil(size / 2 + 2)))
        if ladder.middle not in found:
            raise NumericalFailure("its lattice is too fine to list")
    index, logs, errors = map(np.concatenate, zip(*(found[k] for k in sorted(found)), strict=True))
    envelopes = []
    for sign, start, end in ((-1, index[0] - 1, least), (1, index[-1] + 1, greatest)):
        if sign * (end - start) >= 0:
            envelope, near = ladder.envelope(sign), float(lattice.points(start))
            low, high = sorted((near, ladder.law.support[sign > 0]))
            envelopes.append(Source(envelope.log_mass, low, high, near, lattice.span, lattice))
    return float(log_sum_exp(logs)), Discrete.from_logs(lattice.points(index)[:, None], logs, errors), envelopes


def _window(ladder: TwistLadder, k: int, lattice: Lattice, index: Array, size: int) -> tuple[Array, Array]:
    """The log masses at these lattice points, and their relative errors."""
    if not len(index):
        return np.zeros(0), np.zeros(0)
    rung, points = ladder.rungs[k], lattice.points(index)
    t = 2 * math.pi / (size * lattice.span) * np.arange(size // 2 + 1)
    characteristic = ladder.characteristic(rung, t, float(points[0]))
    masses = np.fft.irfft(characteristic.conj())
    # Rounding grows with the phases, and in some transforms shrinks only as the root of the modulus.
    highest = ladder.law.cgf_error(np.array([rung.theta + 1j * t[-1]])) + 2 * EPS * t[-1] * abs(points[0])
    noise = (rung.noise + highest * t / t[-1]) * np.sqrt(np.abs(characteristic)) + EPS
    rms = math.sqrt(np.mean(noise**2))
    # By Parseval's identity the errors of all the masses have a root sum of squares of `rms`. Negative ones show it.
    floor = max(_NOISE_SD * rms / math.sqrt(size), -2 * masses.min()) + math.exp(-ALIASING)
    masses = np.maximum(masses[: len(index)], floor / _NOISE_SD)
    errors = floor / masses + rms + rung.noise
    return np.log(masses) + rung.cgf - rung.theta * points, errors
