"""A twisted step law as masses on an even grid, and quadrature weights that cut the grid anywhere.

Both come from transforms, through a filter that is 1 at low frequencies and falls smoothly to 0. Such a filter keeps
every moment and acts only locally, so sums over the grid converge spectrally wherever the integrand is smooth.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy.special import erfc

from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.theory.paths.costs import cgf, farthest

RINGING = 48
"""The nodes over which a filtered jump dies away."""
TRIMMED = 2e-15
"""The mass cut from a kernel's ends, where only rounding is left."""
_EDGE = 40
_DEGREE = 19
_DIRECT_TAPS = 256


def _low_pass(frequency: Array, middle: float, width: float) -> Array:
    return erfc((frequency - middle) / (width * math.sqrt(2))) / 2


def likely_range(law: TransformLaw, theta: float, steps: Array) -> tuple[Array, Array]:
    """Chernoff's bounds on S_k under the twist theta, for each k of `steps`, with tails of exp(-TAIL)."""
    low, high = (sign * farthest(law, theta, sign, steps) for sign in (-1, 1))
    if not np.isfinite([low, high]).all():
        raise NumericalFailure("the steps have a heavy tail, which no grid can hold")
    return low, high


def fast_size(length: int) -> int:
    """The least of 4, 5, 6 or 8 times a power of two that is at least `length`."""
    unit = 1 << max(int(length - 1).bit_length() - 3, 0)
    return next(size * unit for size in (4, 5, 6, 8) if size * unit >= length)


def convolution_cost(length: Array, taps: Array) -> Array:
    """Roughly in nanoseconds."""
    return np.where(taps <= _DIRECT_TAPS, length * (8 + taps / 6), 25.0 * (length + taps))


@dataclass(frozen=True)
class Grid:
    """After k steps, node i lies at k * offset + i * spacing."""

    offset: float
    spacing: float
    margin: int
    """The nodes kept beyond a range."""

    def place(self, steps: Array, x: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.clip((x - steps * self.offset) / self.spacing, -(2.0**60), 2.0**60)

    def nodes(self, steps: Array, low: Array, high: Array) -> list[range]:
        firsts = np.floor(self.place(steps, low)).astype(np.int64) - self.margin
        stops = np.ceil(self.place(steps, high)).astype(np.int64) + self.margin + 1
        return list(map(range, firsts.tolist(), stops.tolist()))


@dataclass(eq=False)
class Kernel:
    """A twisted sum of steps moves first + i nodes with probability masses[i]."""

    first: int
    masses: Array
    _spectra: dict[int, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, law: TransformLaw, theta: float, steps: int, grid: Grid, nodes: range) -> "Kernel":
        """By Fourier inversion over nodes that hold the sum, which is exact on a lattice."""
        size = fast_size(len(nodes))
        frequency = 2 * np.pi * np.arange(size // 2 + 1) / size
        z = theta + 1j * frequency / grid.spacing
        with np.errstate(all="ignore"):
            centred = law.cgf(z[:, None]) - float(cgf(law, theta)) - 1j * z.imag * grid.offset
            transform = np.exp(steps * centred.real) * np.exp(-1j * steps * centred.imag)
        if law.lattice is None:
            transform *= _low_pass(frequency, 2.0, 0.16)
        masses = np.roll(np.fft.irfft(transform, size), -nodes.start % size)[: len(nodes)]
        if not np.isfinite(masses).all():
            raise NumericalFailure("the transform of the steps could not be evaluated")
        head, tail = (int(np.searchsorted(np.cumsum(np.abs(ends)), TRIMMED / 2)) for ends in (masses, masses[::-1]))
        return cls(nodes.start + head, masses[head : len(nodes) - tail])

    def spread(self, masses: Array) -> Array:
        """The masses one step later."""
        if min(len(masses), len(self.masses)) <= _DIRECT_TAPS:
            return np.convolve(masses, self.masses)
        length = len(masses) + len(self.masses) - 1
        size = fast_size(length)
        if size not in self._spectra:
            self._spectra[size] = np.fft.rfft(self.masses, size)
        return np.fft.irfft(np.fft.rfft(masses, size) * self._spectra[size], size)[:length]


@dataclass(frozen=True, eq=False)
class Edge:
    """Weights at the `reach` nodes on either side of a cut, for the mass past it and for that mass discounted.

    The discount is exp(-decay d) at d nodes past the cut. The weights are polynomials in the cut's place in its cell.
    """

    reach: int
    coefficients: Array

    @classmethod
    def sharp(cls) -> "Edge":
        """On a lattice a node is simply past the cut or not."""
        return cls(0, np.zeros((_DEGREE + 1, 0)))

    @classmethod
    def smooth(cls, decay: float) -> "Edge":
        period, places = 4 * _EDGE, chebpts1(_DEGREE + 1)
        frequency = 2 * np.pi * np.arange(1, period) / period
        waves = np.exp(1j * np.outer(frequency, np.arange(1 - _EDGE, _EDGE + 1)))
        shifts = np.exp(-1j * np.outer((places + 1) / 2, frequency)) * _low_pass(frequency, np.pi, 0.2)
        weights = []
        for rate in (0.0, decay):  # the Fourier series of exp(-rate d) on half a period
            mean = -math.expm1(-rate * period / 2) / rate if rate else period / 2
            series = -np.expm1(-(rate + 1j * frequency) * period / 2) / (rate + 1j * frequency)
            weights.append((mean + 2 * ((shifts * series) @ waves).real) / period)
        return cls(_EDGE, np.linalg.solve(chebvander(places, _DEGREE), np.concatenate(weights, axis=1)))

    def basis(self, fractions: Array) -> Array:
        """A row for each cut; times `coefficients` it gives the weights of the mass, then of the discounted mass."""
        return np.ascontiguousarray(chebvander(2 * fractions - 1, _DEGREE))
