"""What a numerical law is made of: a measure on the line, and a table of nodes for each twist of it."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from raresim_cli.model.laws.tabulated.tails import LogFunction, Tail
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.lattice import Lattice
from raresim_cli.model.numerics.lobatto import ORDER, SHARES, TO_COEFFICIENTS
from raresim_cli.model.numerics.logs import log1p

TABLE_DEPTH = 50.0
"""Margin: a table leaves out what lies this far under its largest part in logarithms. That is 1e-6 of rounding."""
UNDERFLOW = -600.0
"""Margin: over -708. A log density that drops from below this to -inf has underflowed, not ended."""
MOST_LOST = 1e-13
"""Tuning: the share of a twisted law that may lie where it cannot be computed. It joins the error; more is refused."""
_TAYLOR_TERMS = 19
"""Derived: 1 / 19! < EPS / 20, for a series used where |t| radius <= 1."""
_BINS = 64
"""Derived: a twist of 10 / radius changes the exponent by 1/3 across a bin, which a polynomial follows to rounding."""
_LONG_TABLE = 2**15
"""Tuning: condensing a table costs about as much as twenty twists of it."""


class Table(ABC):
    """A twisted law as `weights`, which add to 1, at the points origin + `offsets`.

    `log_mass` is that of the measure times exp(theta (x - origin)), and `error` bounds the error of the transform.
    """

    def __init__(self, origin: float, offsets: Array, weights: Array, log_mass: float, error: float) -> None:
        self.origin, self.offsets, self.weights, self.log_mass, self.error = origin, offsets, weights, log_mass, error
        self.shift = float(weights @ offsets)
        self.mean = origin + self.shift
        self.deviations = offsets - self.shift
        self.radius = float(np.abs(self.deviations).max())
        self.sd = self.radius * math.sqrt(weights @ (self.deviations / (self.radius or 1.0)) ** 2)

    @abstractmethod
    def characteristic(self, t: Array) -> Array:
        """E exp(i t (X - origin))."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, size: int) -> Array: ...

    @abstractmethod
    def envelope(self, t: Array) -> Array:
        """A bound on the modulus of the characteristic function at t and beyond."""

    @property
    @abstractmethod
    def resolution(self) -> float: ...

    def error_at(self, t: float) -> float:
        return self.error

    def log_characteristic(self, t: Array) -> Array:
        """log E exp(i t X). Near 0 it comes from the moments, for relative accuracy."""
        result = np.empty(len(t), complex)
        near = np.abs(t) * self.radius <= 1
        if near.any():
            series = np.polyval(self._taylor_coefficients, 1j * self.radius * t[near])
            result[near] = log1p(series) + 1j * self.mean * t[near]
        if not near.all():
            far = t[~near]
            result[~near] = np.log(self.characteristic(far) + 1e-300) + 1j * self.origin * far  # never log 0
        return result

    @cached_property
    def _taylor_coefficients(self) -> Array:
        moments = self.weights @ np.vander(self.deviations / (self.radius or 1.0), _TAYLOR_TERMS)
        moments[-2:] = 0.0
        return moments / [float(math.factorial(power)) for power in reversed(range(_TAYLOR_TERMS))]

    @cached_property
    def _condensed(self) -> tuple[Array, Array]:
        """Fewer deviations and weights, with the same integral of any function that is a polynomial on each bin."""
        if len(self.weights) <= _LONG_TABLE:
            return self.deviations, self.weights
        least, width = self.deviations.min(), np.ptp(self.deviations) / _BINS
        position = (self.deviations - least) / width
        bins = np.minimum(position.astype(np.intp), _BINS - 1)
        starts = np.flatnonzero(np.diff(bins, prepend=-1))
        u, moments = 2 * (position - bins) - 1, []
        previous, current = np.zeros(len(u)), self.weights
        for degree in range(ORDER):  # Legendre's recurrence
            moments.append(np.add.reduceat(current, starts))
            previous, current = current, ((2 * degree + 1) * u * current - degree * previous) / (degree + 1)
        return (least + width * (bins[starts, None] + SHARES)).ravel(), (TO_COEFFICIENTS @ moments).T.ravel()

    def nearby(self, steps: Array) -> Array:
        """The change in the cgf, the mean and the variance, as rows, after further twists of a few / radius."""
        deviations, weights = self._condensed
        growth = np.expm1(steps[:, None] * deviations)
        excess = growth @ weights
        first = weights * deviations
        move = growth @ first / (1 + excess)
        square = (self.sd * self.sd + growth @ (first * deviations)) / (1 + excess)
        return np.array([steps * self.mean + np.log1p(excess), self.mean + move, square - move**2])


class Measure(ABC):
    """exp(log_function) on [low, high], not normalised: a density, or masses if there is a `lattice`."""

    log_function: LogFunction
    low: float
    high: float
    centre: float
    scale: float
    tails: dict[int, Tail]
    """By the sign of each unbounded side."""
    lattice: Lattice | None = None
    formula_error: LogFunction | None = None
    """The relative error of the measure at each point, if it is more than rounding."""

    @abstractmethod
    def tabulate(self, theta: float) -> Table | None:
        """None if the twisted law lies out of the range in which the measure can be computed."""

    @property
    @abstractmethod
    def heavy_moments(self) -> tuple[float, float]:
        """The untwisted mean and variance, to which a heavy tail gives more than a table holds."""

    def twist_limit(self, sign: int) -> float:
        return self.tails[sign].twist_limit if sign in self.tails else math.inf

    def table(self, theta: float) -> Table | None:
        """Depends on theta alone, never on earlier calls, so that threads cannot change a digit."""
        if not (math.isfinite(theta) and -self.twist_limit(-1) <= theta <= self.twist_limit(1)):
            return None
        with np.errstate(all="ignore"):
            return self.tabulate(theta)
