"""For each row, the saddle of exp(K(z) - z x) G(z), where G is the Laplace transform of the payoff."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from raresim_cli.model.laws.families.rows import Rows
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.roots import Probe, find_root

POINT = -1
"""The power that stands for a density or a point mass: its kernel, Gamma(power + 1) / z^(power + 1), has no pole."""
_NEAR_ENOUGH = 0.05
"""Tuning: in widths of the peak. Any twist gives the same integral, and one this near raises the peak by 0.1%."""
_NODES_AT_ONCE = 2**17
"""Tuning: bounds the memory."""


@dataclass(frozen=True, eq=False)
class Saddles:
    """The payoff is (y - x)^power above x. On the whole numbers it is (y - x + offset)^power from the point x on."""

    rows: Rows
    x: Array
    offset: Array
    power: int
    theta: Array

    def take(self, which: Array) -> "Saddles":
        return Saddles(self.rows.take(which), self.x[which], self.offset[which], self.power, self.theta[which])

    def kernel(self, z: Array, which: Array | slice = slice(None)) -> Array:
        """G(z): the integral of u^power exp(-z u), or the sum of (u + offset)^power exp(-z u) over u = 0, 1, ..."""
        if self.power == POINT:
            return np.ones(z.shape)
        if not self.rows.family.counts:
            return math.factorial(self.power) / z ** (self.power + 1)
        total = -1 / np.expm1(-z)
        if self.power == 0:
            return total
        mean, offset = np.exp(-z) * total, self.offset[which]
        return total * (offset + mean if self.power == 1 else (offset + mean) ** 2 + mean * total)

    def log_height(self, theta: Array) -> Array:
        """The log of the integrand on the real axis."""
        return self.rows.cgf(theta) - theta * self.x + np.log(self.kernel(theta))

    @cached_property
    def cgf(self) -> Array:
        return self.rows.cgf(self.theta)

    @cached_property
    def log_peak(self) -> Array:
        return self.cgf - self.theta * self.x + np.log(self.kernel(self.theta))

    @cached_property
    def curvature(self) -> Array:
        return self.rows.variance_at(self.theta) + _pole(self.rows, self.power, self.theta)[1]

    @cached_property
    def _drift(self) -> Array:
        """What z multiplies in the exponent, before anything cancels."""
        sizes = self.rows.added(lambda family, weights, at: np.abs(weights * family.mean_at(at)), self.theta)
        return sizes + np.abs(self.x)

    @cached_property
    def rounding(self) -> Array:
        """Of the exponent at the saddle."""
        own = self.rows.added(lambda family, _, at: family.cgf_error_at(at), self.theta)
        return own + 4 * EPS * (4 + np.abs(self.theta * self.x))

    def ratios(self, which: Array, steps: Array) -> tuple[Array, Array]:
        """The integrand at theta + steps over its peak, for the rows `which`, and the rounding error of each."""
        theta = self.theta[which]
        z = theta + steps
        change = self.rows.cgf(z, which) - self.cgf[which]
        ratios = np.exp(change - steps * self.x[which]) * self.kernel(z, which) / self.kernel(self.theta)[which]
        relative = 2 * self.rounding[which] + 8 * EPS * (np.abs(change) + np.abs(steps) * self._drift[which])
        return ratios, np.abs(ratios) * relative


def _pole(rows: Rows, power: int, theta: Array) -> tuple[Array, Array]:
    """-(log G)' and (log G)''; on the whole numbers, those of a kernel with the same pole."""
    if power == POINT:
        return np.zeros(theta.shape), np.zeros(theta.shape)
    pull = 1 / np.expm1(theta) if rows.family.counts else 1 / theta
    return (power + 1) * pull, (power + 1) * pull * (pull + rows.family.counts)


def find_saddles(rows: Rows, x: Array, offset: Array, power: int) -> Saddles:
    """For points x that are not below the mean, so that no twist is negative."""
    gap, variance = np.maximum(x - rows.mean, 0.0), rows.variance_at(np.zeros(len(x)))
    start = np.fmin((gap + np.sqrt(gap**2 + 4 * (power + 1) * variance)) / (2 * variance), 1e300)  # a normal law's
    if rows.family.counts:  # their means grow exponentially
        largest = np.abs(rows.weights).max(axis=1)
        start = np.log1p(start * largest) / largest

    def probe(theta: Array, which: Array) -> Probe:
        pull, bend = _pole(rows, power, theta)
        curvature = rows.variance_at(theta, which) + bend
        miss = rows.mean_at(theta, which) - x[which] - pull
        noise = _NEAR_ENOUGH * np.sqrt(curvature) + 4 * EPS * np.abs(x[which])
        return Probe(miss, curvature, np.where(noise < np.inf, noise, 0.0))

    start = start / (1 + 1.125 * start / rows.twist_limit)  # Tuning: at most 8/9 of the way to the limit
    return Saddles(rows, x, offset, power, find_root(probe, np.zeros(len(x)), rows.twist_limit, start, EPS).x)


def numbered(which: Array, counts: Array) -> Iterator[tuple[Array, Array]]:
    """The row and the number, from 0, of counts[i] nodes of each row which[i], a few whole rows at a time."""
    batches = np.cumsum(counts) // _NODES_AT_ONCE
    for batch in np.split(np.arange(len(which)), np.flatnonzero(np.diff(batches)) + 1):
        own = counts[batch]
        yield np.repeat(which[batch], own), np.arange(own.sum()) - np.repeat(np.cumsum(own) - own, own)
