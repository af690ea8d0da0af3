"""Masses on an even grid, and quadrature weights that cut the grid anywhere.

Both come from transforms, through a filter that is 1 at low frequencies and falls smoothly to 0. Such a filter keeps
every moment and acts only locally, so sums over the grid converge spectrally wherever the integrand is smooth.
Frequencies are in radians a node, and a `place` is a position counted in nodes, which need not be whole.
"""

import math
from dataclasses import dataclass, field
from functools import cache, lru_cache

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy.special import erfc

from raresim_cli.model.numerics.arrays import Array

KERNEL_FILTER = 2.0, 0.16
"""Derived: the middle and width of a filter that is within 1e-12 of 0 at pi, and within 1e-4 of 1 up to 1.4."""
RINGING = 48
"""Derived: the nodes over which a filtered jump dies away, since exp(-(0.16 * 48)^2 / 2) < 1e-12."""
TRIMMED = 2e-15
"""Margin: the mass cut from a kernel's ends, over the rounding that an FFT leaves there."""
_EDGE_FILTER = math.pi, 0.2
"""Derived: it passes a product of two filtered functions whose aliases lie beyond 2 pi - 1.4 - 1.4."""
_EDGE_NODES = 40
"""Derived: an edge's weights are 0 or 1 past so many nodes, since exp(-(0.2 * 40)^2 / 2) < 2e-14."""
_DEGREE = 19
"""Derived: a Chebyshev series in the cut's place errs by about (5 / 4)^20 / 20! for frequencies up to 5."""
_DIRECT_TAPS = 256
"""Tuning: a shorter kernel is applied directly, and a longer one by FFT."""


def low_pass(frequency: Array, middle: float, width: float) -> Array:
    return erfc((frequency - middle) / (width * math.sqrt(2))) / 2


def fast_size(length: int) -> int:
    """The least of 4, 5, 6 or 8 times a power of two that is at least `length`."""
    unit = 1 << max(int(length - 1).bit_length() - 3, 0)
    # Tuning: these transform quickly, and pad by a third at most.
    return next(size * unit for size in (4, 5, 6, 8) if size * unit >= length)


def frequencies(nodes: range) -> Array:
    """Those at which `inverted` needs a transform."""
    size = fast_size(len(nodes))
    return 2 * np.pi * np.arange(size // 2 + 1) / size


def inverted(transform: Array, nodes: range) -> Array:
    """The masses m_j on these nodes whose sum of m_j exp(-i j frequency) is the transform."""
    size = fast_size(len(nodes))
    return np.fft.irfft(transform, size).take(np.arange(len(nodes)) + nodes.start % size, mode="wrap")


@dataclass(eq=False)
class Kernel:
    """A move by first + i nodes has the mass masses[i]."""

    first: int
    masses: Array
    _spectra: dict[int, Array] = field(default_factory=dict)

    @classmethod
    def trimmed(cls, first: int, masses: Array) -> "Kernel":
        head, tail = (int(np.searchsorted(np.cumsum(np.abs(ends)), TRIMMED / 2)) for ends in (masses, masses[::-1]))
        return (
            cls(first + head, masses[head : len(masses) - tail]) if head + tail < len(masses) else cls(0, np.zeros(1))
        )

    @classmethod
    def impulse(cls, place: float) -> "Kernel":
        """A unit mass at a place, as a smooth function on the grid sees it."""
        node = round(place)
        if abs(place - node) <= 1e-12 * max(abs(node), 1):  # Margin: over the rounding in a place
            return cls(node, np.ones(1))
        nodes = range(-RINGING, RINGING + 1)
        frequency = frequencies(nodes)
        transform = np.exp(-1j * frequency * (place - node)) * low_pass(frequency, *KERNEL_FILTER)
        return cls(node + nodes.start, inverted(transform, nodes))

    def spread(self, masses: Array) -> Array:
        """The convolution, whose first node is that of the masses plus `first`."""
        if min(len(masses), len(self.masses)) <= _DIRECT_TAPS:
            return np.convolve(masses, self.masses)
        length = len(masses) + len(self.masses) - 1
        size = fast_size(length)
        if (spectrum := self._spectra.get(size)) is None:
            self._spectra = {size: (spectrum := np.fft.rfft(self.masses, size))}
        return np.fft.irfft(np.fft.rfft(masses, size) * spectrum, size)[:length]

    def work(self, nodes: int) -> float:
        """Tuning: of one `spread`, roughly in nanoseconds."""
        taps = min(nodes, len(self.masses))
        # Tuning: measured nanoseconds.
        return (nodes + len(self.masses)) * (8 + taps / 6 if taps <= _DIRECT_TAPS else 30.0)


def overlaid(parts: list[tuple[int, Array]]) -> tuple[int, Array]:
    """The sum of arrays whose last axes start at different nodes, and its first node."""
    first = min(start for start, _ in parts)
    stop = max(start + masses.shape[-1] for start, masses in parts)
    total = np.zeros((*parts[0][1].shape[:-1], stop - first))
    for start, masses in parts:
        total[..., start - first : start - first + masses.shape[-1]] += masses
    return first, total


@dataclass(frozen=True, eq=False)
class Edge:
    """The rule for the integral of f(x) exp(-decay d) over x past a cut, where d is the distance past it in nodes.

    Its weights are the filtered values of that discounted step. If f has no frequency that the filter touches, the
    sum over the nodes equals the integral, by Poisson's summation formula. They differ from the plain step's only
    within `half_width` nodes of the cut, where they are polynomials in the cut's place in its cell.
    """

    half_width: int
    decay: float
    coefficients: Array

    @classmethod
    def sharp(cls, decay: float) -> "Edge":
        """On a lattice a node is simply past the cut or not."""
        return cls(0, decay, np.zeros((_DEGREE + 1, 0)))

    @staticmethod
    @lru_cache(maxsize=8)
    def smooth(decay: float) -> "Edge":
        """From the Fourier series of exp(-decay d) on half a period."""
        frequency, shifts, waves = _fourier_basis()
        half = 2 * _EDGE_NODES
        mean = -math.expm1(-decay * half) / decay if decay else half
        series = -np.expm1(-(decay + 1j * frequency) * half) / (decay + 1j * frequency)
        coefficients = 2 * ((shifts * series) @ waves).real
        coefficients[0] += mean
        return Edge(_EDGE_NODES, decay, coefficients / (2 * half))

    def _band(self, place: float, first: int, size: int) -> tuple[int, int, Array]:
        """Of `size` nodes from `first`: where those near the cut start and stop, and their weights."""
        cell = math.floor(place)
        near = cell + 1 - self.half_width - first
        start, stop = min(max(near, 0), size), min(max(near + 2 * self.half_width, 0), size)
        if start == stop:
            return start, stop, _NO_WEIGHTS
        return start, stop, _near_weights(self, place - cell)[start - near : stop - near]

    def beyond(self, masses: Array, first: int, place: float, sign: int) -> Array:
        """The integral over the side `sign` of the cut, for each row of masses."""
        size = masses.shape[-1]
        if sign < 0:
            masses, first, place = masses[..., ::-1], 1 - first - size, -place
        place = min(max(place, -_FARTHEST), _FARTHEST)
        start, stop, weights = self._band(place, first, size)
        total = masses[..., start:stop] @ weights
        if stop == size:
            return total
        discounts = _discounts(self.decay, 1 << (size - stop).bit_length())[: size - stop]
        return total + masses[..., stop:] @ discounts * math.exp(-self.decay * (first + stop - place))

    def between(self, first: int, size: int, low: float, high: float) -> Array:
        """The weights of the integral from low to high, for an edge with no decay."""
        weights = np.ones(size)
        for outward, innermost, place in ((weights, first, high), (weights[::-1], 1 - first - size, -low)):
            if place < innermost + size + self.half_width:
                start, stop, band = self._band(max(place, -_FARTHEST), innermost, size)
                outward[start:stop] -= band
                if stop < size:
                    outward[stop:] -= 1
        return weights


_ORDERS, _NO_WEIGHTS = np.arange(_DEGREE + 1), np.zeros(0)
_FARTHEST = 2.0**62
"""Derived: it stands for an infinite place, and is past every node that a 64-bit integer can number."""


@lru_cache(maxsize=8)
def _near_weights(edge: Edge, fraction: float) -> Array:
    """Remembered, since a level that stands still asks for the same at every look."""
    return np.cos(_ORDERS * math.acos(2 * fraction - 1)) @ edge.coefficients


@lru_cache(maxsize=4)
def _discounts(decay: float, count: int) -> Array:
    return np.exp(-decay * np.arange(count))


@cache
def _fourier_basis() -> tuple[Array, Array, Array]:
    """The frequencies, each one's filtered shift by the cut's place as a Chebyshev series, and its wave."""
    period, places = 4 * _EDGE_NODES, chebpts1(_DEGREE + 1)
    frequency = 2 * np.pi * np.arange(1, period) / period
    shifts = np.exp(-1j * np.outer((places + 1) / 2, frequency)) * low_pass(frequency, *_EDGE_FILTER)
    waves = np.exp(1j * np.outer(frequency, np.arange(1 - _EDGE_NODES, _EDGE_NODES + 1)))
    return frequency, np.linalg.solve(chebvander(places, _DEGREE), shifts), waves
