"""The sum of a random number of independent claims."""

import math
from functools import cached_property

import numpy as np

from raresim_cli.model.errors import ModelError
from raresim_cli.model.laws.composites.choice import outer, require_independent_steps, weighted
from raresim_cli.model.laws.composites.repeated import add_copies
from raresim_cli.model.laws.families.discrete import constant
from raresim_cli.model.laws.families.family import reach_within
from raresim_cli.model.laws.law import Distribution
from raresim_cli.model.numerics.arrays import EPS, Array, inf_for_nan, quiet
from raresim_cli.model.numerics.lattice import Lattice, common_span, least_gap
from raresim_cli.model.numerics.logs import ALMOST_CERTAIN

_MOST_COMPONENTS = 9
_NOTHING = -1e30
"""Stands for the log of 0 as an argument of the count's cgf, which then gives log P(count = 0)."""


def _check_count(count: Distribution) -> None:
    require_independent_steps(count, "the count of a compound law", "count")
    lattice = count.lattice if count.dim == 1 else None
    if lattice is None or lattice.offset % 1 or lattice.span % 1 or count.support[0] < 0:
        raise ModelError("count must be a law on 0, 1, 2, ..., such as poisson, negative_binomial or binomial", "count")


class Compound(Distribution):
    def __init__(self, count: Distribution, severity: Distribution) -> None:
        _check_count(count)
        require_independent_steps(severity, "the severity of a compound law", "severity")
        if count.support[1] == 0:
            severity = constant(np.zeros(severity.dim))
        self.count, self.severity, self.dim = count, severity, severity.dim
        self.cost = count.cost + severity.cost
        self.draw_cost = self.sums_cost(1)

    def _counted(self, exponent: Array) -> Array:
        """The count's cgf at a value of the severity's."""
        exponent = np.where(exponent.real < _NOTHING, _NOTHING, exponent)
        return inf_for_nan(self.count.cgf(exponent[..., None]))

    def _count_twist(self, theta: Array) -> Array:
        return self.severity.cgf(theta)[..., None]

    def cgf(self, z: Array) -> Array:
        return self._counted(self.severity.cgf(z))

    def envelope(self, z: Array) -> Array:
        return self._counted(self.severity.envelope(z))

    @quiet
    def gradient(self, theta: Array) -> Array:
        return self.count.gradient(self._count_twist(theta)) * self.severity.gradient(theta)

    @quiet
    def hessian(self, theta: Array) -> Array:
        twist = self._count_twist(theta)
        between = weighted(self.count.hessian(twist)[..., 0, 0], outer(self.severity.gradient(theta)))
        return between + self.count.gradient(twist)[..., None] * self.severity.hessian(theta)

    def cgf_error(self, z: Array) -> float:
        twist = self._count_twist(z.real)
        exponent = self.severity.cgf(z)[None]
        at = twist + 1j * min(float(np.abs(exponent - twist)[0]), math.pi + abs(float(exponent.imag[0])))
        return self.count.cgf_error(at) + float(self.count.gradient(twist)[0]) * self.severity.cgf_error(z)

    def reach(self, direction: Array) -> float:
        return reach_within(self.domain, direction) if self.dim == 1 else self._reach(direction)

    @cached_property
    def domain(self) -> tuple[float, float]:
        return -self._reach(-np.ones(1)), self._reach(np.ones(1))

    @quiet
    def _reach(self, direction: Array) -> float:
        """Where the severity's cgf, which is convex and starts at 0, leaves the count's domain."""
        limit, most = self.count.domain[1], self.severity.reach(direction)
        if limit == math.inf or most == 0 or self.severity.extent(direction) <= 0:
            return most
        square = (
            direction @ self.severity.hessian(np.zeros(self.dim)) @ direction + (direction @ self.severity.mean) ** 2
        )
        low, high = 0.0, min(most, 1 / math.sqrt(square) if 0 < square < math.inf else 1.0)
        while high < most and self.severity.cgf(high * direction) < limit:
            low, high = high, min(most, 4 * high)
        while high - low > 32 * EPS * high:
            grid = np.linspace(low, high, 17)
            inside = int(np.count_nonzero(self.severity.cgf(grid[1:-1, None] * direction) < limit))
            low, high = float(grid[inside]), float(grid[inside + 1])
        return most if high == most else low

    def extent(self, direction: Array) -> float:
        each = self.severity.extent(direction)
        number = self.count.support[bool(each > 0)]
        return each * number if each and number else 0.0

    def resolution(self, theta: Array) -> float:
        finest = self.severity.resolution(theta)
        return min(finest, least_gap(np.append(self.severity.support, 0.0))) if self.dim == 1 else finest

    def twisted(self, theta: Array) -> Distribution:
        return Compound(self.count.twisted(self._count_twist(theta)), self.severity.twisted(theta))

    def sum_of(self, n: int) -> Distribution:
        return self if n == 1 else Compound(self.count.sum_of(n), self.severity)

    def absorb(self, matrix: Array, shift: Array) -> Distribution | None:
        return None if self.dim == 1 or shift.any() else Compound(self.count, self.severity.linear(matrix))

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return self.severity.sample_sums(rng, self.count.sample(rng, size)[:, 0])

    def sample_sums(self, rng: np.random.Generator, counts: Array) -> Array:
        return self.severity.sample_sums(rng, self.count.sample_sums(rng, counts)[:, 0])

    def sums_cost(self, count: float) -> float:
        return self.count.sums_cost(count) + self.severity.sums_cost(count * float(self.count.mean[0]))

    def sample_twisted(self, rng: np.random.Generator, thetas: Array) -> Array:
        return add_copies(self.severity, rng, self.count.sample_twisted(rng, self._count_twist(thetas))[:, 0], thetas)

    def atoms(self) -> tuple[float, Distribution] | None:
        return self._atoms

    @cached_property
    def _atoms(self) -> tuple[float, Distribution] | None:
        """The sum is an atom when every claim is one, as it is when there are none."""
        atoms = self.severity.atoms()
        if atoms is not None and atoms[0] == 0:
            return 0.0, self
        if atoms is None and self.count.support[0] > 0:
            return None
        log_mass = min(float(self._counted(np.array(atoms[0] if atoms else _NOTHING))), ALMOST_CERTAIN)
        if atoms is None:
            return log_mass, constant(np.zeros(self.dim))
        return log_mass, Compound(self.count.twisted(np.array([atoms[0]])), atoms[1])

    @cached_property
    def lattice(self) -> Lattice | None:
        claims, counts = self.severity.lattice, self.count.lattice
        if claims is None or counts is None:
            return None
        span = common_span(np.array([claims.span, claims.offset * counts.span]))
        return None if span is None else Lattice(claims.offset * counts.offset, span)

    def components(self) -> list[tuple[float, Distribution]]:
        """By the number of claims, if it has few values."""
        least, most = self.count.support
        if not 0 < most - least < _MOST_COMPONENTS or not self.count.has_density:
            return super().components()
        numbers = np.arange(round(least), round(most) + 1)
        return [
            (float(log_mass), self.severity.sum_of(int(number)) if number else constant(np.zeros(self.dim)))
            for number, log_mass in zip(numbers, self.count.log_mass(numbers[:, None].astype(float)), strict=True)
            if log_mass > -math.inf
        ]

    def cautions(self, theta: Array) -> list[str]:
        return list(dict.fromkeys(self.severity.cautions(theta) + self.count.cautions(self._count_twist(theta))))
