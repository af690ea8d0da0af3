"""Laws on the whole numbers, as arrays of long doubles, whose range reaches far below 1e-1000."""

import math
from functools import cached_property

import mpmath as mp
import numpy as np

LONG = np.longdouble
LONG_EPS = float(np.finfo(LONG).eps)
HAS_RANGE = np.finfo(LONG).minexp < -16000
NEGLIGIBLE = LONG(10) ** -1250


def to_mp(value):
    fraction, exponent = np.frexp(LONG(value))
    return mp.ldexp(mp.mpf(float(fraction)) + float(fraction - float(fraction)), int(exponent))


def to_long(value):
    return LONG(float(value)) + float(mp.mpf(value) - float(value))


class Table:
    """The masses of first, first + 1, ... It has the interface of `totals.Total`."""

    atoms, powers = "all", (1, 1, 2, 0.5)

    def __init__(self, first, masses, ends=None):
        masses = np.asarray(masses, LONG)
        self.low, self.high = ends or (first, first + len(masses) - 1)
        kept = np.flatnonzero(masses > NEGLIGIBLE)
        self.first, self.masses = first + int(kept[0]), masses[kept[0] : kept[-1] + 1]
        self.last = self.first + len(self.masses) - 1
        self.error = 4 * LONG_EPS * (len(self.masses) + 1000)

    @cached_property
    def centre(self):
        return self.first + float(self.masses @ np.arange(len(self.masses)))

    @cached_property
    def spread(self):
        return math.sqrt(self.masses @ (np.arange(self.first, self.last + 1) - self.centre) ** 2)

    def part(self, x, power, side):
        nearest = max(int(mp.floor(x)) + 1, self.first) if side > 0 else min(int(mp.ceil(x)) - 1, self.last)
        if not self.first <= nearest <= self.last:
            return mp.mpf(0)
        masses = self.masses[nearest - self.first :: side]
        return to_mp(masses @ (to_long(abs(nearest - x)) + np.arange(len(masses))) ** power if power else masses.sum())

    def mass(self, x):
        return to_mp(self.masses[int(x) - self.first]) if x == int(x) and self.first <= x <= self.last else mp.mpf(0)

    def density(self, x):
        return mp.mpf(0)

    def over(self, first, last):
        """The masses of first..last, a range that holds the table's own."""
        return np.pad(self.masses, (self.first - first, last - self.last))

    def shifted(self, by):
        return Table(self.first + by, self.masses, (self.low + by, self.high + by))

    def plus(self, other):
        ends = self.low + other.low, self.high + other.high
        return Table(self.first + other.first, np.convolve(self.masses, other.masses), ends)

    def times(self, n):
        """The sum of n copies."""
        if n == 1:
            return self
        half = self.times(n // 2)
        return half.plus(half).plus(self) if n % 2 else half.plus(half)


def _from_ratios(ratio, mode, high=math.inf):
    """From ratio(k) = mass(k + 1) / mass(k), outward from the mode."""
    mode, size = int(min(mode, high)), 256
    while True:
        above = np.cumprod(ratio(np.arange(mode, min(mode + size, high), dtype=LONG)))
        below = np.cumprod(1 / ratio(np.arange(mode - 1, max(mode - size, 0) - 1, -1, dtype=LONG)))
        if all(len(side) < size or side[-1] < NEGLIGIBLE for side in (above, below)):
            masses = np.concatenate([below[::-1], [LONG(1)], above])
            return Table(mode - len(below), masses / masses.sum(), (0, high))
        size *= 2


def poisson(mean):
    mean = to_long(mean)
    return _from_ratios(lambda k: mean / (k + 1), mean)


def binomial(trials, p):
    odds = to_long(mp.mpf(p) / (1 - mp.mpf(p)))
    return _from_ratios(lambda k: odds * (trials - k) / (k + 1), (trials + 1) * p, trials)


def negative_binomial(r, p):
    r, q = to_long(r), to_long(1 - mp.mpf(p))
    return _from_ratios(lambda k: q * (k + r) / (k + 1), max(r - 1, 0) * q / (1 - q))


def advance(masses, kernel):
    """One step of a chain. masses[i] is a law over positions, and kernel[i, j] one over the steps from i to j."""
    states = range(len(kernel))
    return np.array([sum(np.convolve(masses[i], kernel[i, j]) for i in states) for j in states])


def chain_total(initial, kernel, lowest, n):
    masses = initial[:, None]
    for _ in range(n):
        masses = advance(masses, kernel)
    masses = masses.sum(axis=0)
    return Table(n * lowest, masses)
