"""For each row, the saddle of exp(K(z) - z x) G(z), where G is the Laplace transform of the payoff."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from raresim_cli.model.laws.families.law_rows import Changes, RowLaws, Rows
from raresim_cli.model.numerics.arrays import EPS, TINY, Array
from raresim_cli.model.numerics.roots import Probe, find_root

Index = Array | slice | tuple
POINT = -1
"""The power that stands for a density or a point mass: its kernel, Gamma(power + 1) / z^(power + 1), has no pole."""
_NEAR_ENOUGH = 0.05
"""Tuning: in widths of the peak. Any twist gives the same integral, and one this near raises the peak by 0.1%."""
_COARSEST, _MOST_RISE = 0.5, 0.1
"""Tuning: the spacing of shared twists, in widths of the peak, and what that may add to the peak's log.

A normal peak gains at most 0.5^2 / 8. Coarser twists are shared by more rows, and lose more to cancellation.
"""


@dataclass(frozen=True, eq=False)
class Saddles:
    """The payoff is (y - x)^power above x. On the whole numbers it is (y - x + offset)^power from the point x on."""

    rows: RowLaws
    x: Array
    offset: Array
    power: int
    theta: Array

    def take(self, which: Array) -> "Saddles":
        return Saddles(self.rows.take(which), self.x[which], self.offset[which], self.power, self.theta[which])

    @property
    def is_costly(self) -> bool:
        """Whether the transform costs enough beside the rest of the integrand for rows to share it."""
        return not isinstance(self.rows, Rows)

    def rounded(self) -> "Saddles":
        """With each twist on a grid of powers of 2 that its own row chooses, where nearby thresholds meet."""
        if not self.is_costly:
            return self
        width = np.minimum(self.curvature**-0.5, self.rows.twist_limit - self.theta)
        spacing = np.exp2(np.floor(np.log2(_COARSEST * width)))
        theta = spacing * np.rint(self.theta / spacing)
        is_near = self.log_height(theta) <= self.log_peak + _MOST_RISE
        return replace(self, theta=np.where(is_near & (theta > 0), theta, self.theta))

    def contours(self, shape: Array) -> Array | None:
        """A number for each row, the same where the law, the twist and the contour's `shape` are. None if none are."""
        if not self.is_costly or len(self.x) == 1:
            return None
        arrays = (
            each for leaf in self.rows.leaves for each in (leaf.weights, leaf.copies, *leaf.family.parameters.values())
        )
        facts = np.column_stack([self.theta, shape, *(each for each in arrays if np.ndim(each))])
        numbers: dict[bytes, int] = {}
        found = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in facts])
        return found if len(numbers) < len(found) else None

    def kernel(self, z: Array, which: Index = slice(None), copies: Index = slice(None)) -> Array:
        """G at z[copies], for the rows `which`."""
        return payoff_transform(z, self.power, self.offset[which] if self.rows.counts else None, copies)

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
        return self.rows.moments_at(self.theta)[1] + _pole(self.rows, self.power, self.theta)[1]

    @cached_property
    def _drift(self) -> Array:
        """What z multiplies in the exponent, before anything cancels."""
        return self.rows.drift(self.theta) + np.abs(self.x)

    @cached_property
    def rounding(self) -> Array:
        """Of the exponent at the saddle."""
        return self.rows.cgf_error(self.theta) + 4 * EPS * (4 + np.abs(self.theta * self.x))

    @cached_property
    def _over_kernel(self) -> Array:
        return 1 / self.kernel(self.theta)

    @cached_property
    def _changes(self) -> Changes:
        return self.rows.changes_from(self.theta, self.cgf)

    def ratios(self, which: Array, steps: Array, keys: Array | None) -> tuple[Array, Array, Array]:
        """The integrand at theta + steps over its peak, the rounding error of each, and an envelope of the moduli.

        The steps have the shape (rows, nodes), for the rows `which`. Entries with equal `keys` have the same law, twist
        and steps, so the transform is evaluated for the first of them alone.
        """
        own = which, None
        first: Index = slice(None)
        copies: Index = slice(None)
        if keys is not None:
            _, first, copies = np.unique(keys, return_index=True, return_inverse=True)
        change, excess = self._changes(steps[first], which[first])
        ratios = np.exp(change[copies] - steps * self.x[own])
        if self.power != POINT:
            ratios *= self.kernel(self.theta[which[first], None] + steps[first], own, copies) * self._over_kernel[own]
        moduli = np.abs(ratios)
        sizes = np.abs(change)[copies] + np.abs(steps[first])[copies] * self._drift[own]
        errors = moduli * (2 * self.rounding[own] + 8 * EPS * sizes)  # Margin: twice the roundings of an exponent
        return ratios, errors, moduli if excess is None else np.exp(np.log(np.maximum(moduli, TINY)) + excess[copies])


def payoff_transform(z: Array, power: int, offset: Array | None, copies: Index = slice(None)) -> Array:
    """G(z[copies]): the integral of u^power exp(-z u), or the sum of (u + offset)^power exp(-z u) over u = 0, 1, ..."""
    if power == POINT:
        return np.ones(z.shape)[copies]
    if offset is None:
        return (1 / z if power == 0 else math.factorial(power) / z ** (power + 1))[copies]
    total = -1 / np.expm1(-z)
    if power == 0:
        return total[copies]
    mean, total = (np.exp(-z) * total)[copies], total[copies]
    return total * (offset + mean if power == 1 else (offset + mean) ** 2 + mean * total)


def _pole(rows: RowLaws, power: int, theta: Array) -> tuple[Array | float, Array | float]:
    """-(log G)' and (log G)''; on the whole numbers, those of a kernel with the same pole."""
    if power == POINT:
        return 0.0, 0.0
    pull = 1 / np.expm1(theta) if rows.counts else 1 / theta
    return (power + 1) * pull, (power + 1) * pull * (pull + rows.counts)


def find_saddles(rows: RowLaws, x: Array, offset: Array, power: int, near_enough: float = _NEAR_ENOUGH) -> Saddles:
    """For points x that are not below the mean, so that no twist is negative."""
    gap, variance, limits = np.maximum(x - rows.mean, 0.0), rows.moments[1], rows.twist_limit
    start = np.fmin((gap + np.sqrt(gap**2 + 4 * (power + 1) * variance)) / (2 * variance), 1e300)  # a normal law's
    rounding = 4 * EPS * np.abs(x)

    def probe(theta: Array, which: Array) -> Probe:
        pull, bend = _pole(rows, power, theta)
        mean, spread = rows.moments_at(theta, None if len(which) == len(x) else which)
        miss, curvature = mean - x[which] - pull, spread + bend
        noise = near_enough * np.sqrt(curvature) + rounding[which]
        # With this slope, a step finds the root of A + B / (limit - theta), as the mean of one gamma law is.
        slope = np.fmax(curvature - miss / (limits[which] - theta), curvature / 4)
        return Probe(miss, slope, np.where(noise < np.inf, noise, 0.0))

    return Saddles(rows, x, offset, power, find_root(probe, np.zeros(len(x)), limits, first_twists(rows, start), EPS).x)


def first_twists(rows: RowLaws, normal: Array) -> Array:
    """Where to start a search, from the twists that normal laws would have."""
    if rows.counts:  # their means grow exponentially
        largest = np.abs(rows.leaves[-1].weights).max(axis=1)
        normal = np.log1p(normal * largest) / largest
    return normal / (1 + 1.125 * normal / rows.twist_limit)  # Tuning: at most 8/9 of the way to the limit
