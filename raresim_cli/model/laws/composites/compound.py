"""The sum of a random number of independent claims."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import cast

import numpy as np

from raresim_cli.model.errors import ModelError
from raresim_cli.model.laws.composites.choice import outer, weighted
from raresim_cli.model.laws.composites.repeated import sum_of
from raresim_cli.model.laws.families.discrete import constant
from raresim_cli.model.laws.families.family import twist_limit_within
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.ties import possible_atoms
from raresim_cli.model.laws.transform import AnyLaw, TransformLaw, have_transforms
from raresim_cli.model.numerics.arrays import EPS, Array, inf_for_nan, quiet
from raresim_cli.model.numerics.decimals import times
from raresim_cli.model.numerics.draws import add_draws
from raresim_cli.model.numerics.lattice import Lattice, common_span, least_gap
from raresim_cli.model.numerics.logs import ALMOST_CERTAIN
from raresim_cli.model.numerics.roots import Probe, find_root

_MOST_COMPONENTS = 9
"""Tuning: a compound is taken apart by its count if that gives no more integrals than this."""
_NOTHING = -1e30
"""Margin: stands for the log of 0, far under any log probability. The count's cgf there is log P(count = 0)."""
_JUST_INSIDE = 1 - 16 * EPS
"""Margin: over the tolerance to which the end of a domain is found."""


def compound(count: AnyLaw, severity: AnyLaw) -> AnyLaw:
    kind = TransformCompound if have_transforms(count, severity) else Compound
    return cast(AnyLaw, kind(cast(TransformLaw, count), cast(TransformLaw, severity)))


def _check_count(count: Law) -> None:
    lattice = count.lattice if count.dim == 1 else None
    is_whole = lattice is not None and lattice.offset % 1 == lattice.span % 1 == 0
    if not is_whole or count.support[0] < 0:
        raise ModelError("count must be a law on 0, 1, 2, ..., such as poisson, negative_binomial or binomial", "count")


class Compound(Law):
    def __init__(self, count: Law, severity: Law) -> None:
        _check_count(count)
        if count.support[1] == 0:
            severity = constant(np.zeros(severity.dim))
        self.count, self.severity, self.dim = count, severity, severity.dim
        self.draw_cost = self.sums_cost(1)

    @cached_property
    def _mean_count(self) -> float:
        """For costs alone, so that of a small, fixed sample will do."""
        # Tuning: 256 draws give the order of magnitude.
        return float(self.count.sample(np.random.Generator(np.random.SFC64(0)), 256).mean())

    def closed_sum(self, n: int) -> Law:
        return compound(sum_of(self.count, n), self.severity)

    def with_summands(self, change: Callable[[Law], Law]) -> Law:
        return compound(self.count, change(self.severity))

    def atoms(self) -> tuple[float, Law] | None:
        return (0.0, self) if self.severity.is_discrete else None

    def extent(self, direction: Array) -> float:
        each = self.severity.extent(direction)
        number = self.count.support[bool(each > 0)]
        return times(each, number) if each and number else 0.0

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return self.severity.sample_sums(rng, self.count.sample(rng, size)[:, 0])

    def sample_sums(self, rng: np.random.Generator, counts: Array) -> Array:
        return self.severity.sample_sums(rng, self.count.sample_sums(rng, counts)[:, 0])

    def sums_cost(self, count: float) -> float:
        return self.count.sums_cost(count) + self.severity.sums_cost(count * self._mean_count)

    @cached_property
    def lattice(self) -> Lattice | None:
        claims, counts = self.severity.lattice, self.count.lattice
        if claims is None or counts is None:
            return None
        span = common_span(np.array([claims.span, times(claims.offset, counts.span)]))
        return None if span is None else Lattice(times(claims.offset, counts.offset), span)

    @cached_property
    def cancellation(self) -> float:
        """For a typical number of claims."""
        return (1 + self._mean_count) * self.severity.cancellation if possible_atoms(self.severity) else 0.0

    def components(self) -> Sequence[tuple[float, Law]]:
        """By the number of claims, if it has few values."""
        least, most = self.count.support
        if not 0 < most - least < _MOST_COMPONENTS or not self.count.has_density:
            return super().components()
        numbers = np.arange(round(least), round(most) + 1)
        return [
            (float(log_mass), sum_of(self.severity, int(number)) if number else constant(np.zeros(self.dim)))
            for number, log_mass in zip(numbers, self.count.log_mass(numbers[:, None].astype(float)), strict=True)
            if log_mass > -math.inf
        ]


class TransformCompound(Compound, TransformLaw):  # type: ignore[misc]
    count: TransformLaw
    severity: TransformLaw

    def __init__(self, count: TransformLaw, severity: TransformLaw) -> None:
        super().__init__(count, severity)
        self.cost = count.cost + self.severity.cost
        self.lone_cost = count.lone_cost + self.severity.lone_cost

    @cached_property
    def _mean_count(self) -> float:
        return float(self.count.mean[0])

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
        """The count's own error at the severity's cgf, and the severity's error times the twisted mean count."""
        twist = self._count_twist(z.real)
        exponent = self.severity.cgf(z)[None]
        at = twist + 1j * min(float(np.abs(exponent - twist)[0]), math.pi + abs(float(exponent.imag[0])))
        return self.count.cgf_error(at) + float(self.count.gradient(twist)[0]) * self.severity.cgf_error(z)

    def twist_limit(self, direction: Array) -> float:
        return twist_limit_within(self.domain, direction) if self.dim == 1 else self._twist_limit(direction)

    @cached_property
    def domain(self) -> tuple[float, float]:
        return -self._twist_limit(-np.ones(1)), self._twist_limit(np.ones(1))

    @quiet
    def _twist_limit(self, direction: Array) -> float:
        """Where the severity's cgf, which is convex and starts at 0, leaves the count's domain."""
        limit, most = self.count.domain[1], self.severity.twist_limit(direction)
        if limit == math.inf or most == 0 or self.severity.extent(direction) <= 0:
            return most
        if most < math.inf and self.severity.cgf(most * _JUST_INSIDE * direction) < limit:
            return most

        def probe(s: Array, _: Array) -> Probe:
            theta = s[:, None] * direction
            return Probe(self.severity.cgf(theta) - limit, self.severity.gradient(theta) @ direction)

        square = (
            direction @ self.severity.hessian(np.zeros(self.dim)) @ direction + (direction @ self.severity.mean) ** 2
        )
        start = min(most / 2, 1 / math.sqrt(square) if 0 < square < math.inf else 1.0)
        return _JUST_INSIDE * float(find_root(probe, np.zeros(1), np.array([most]), np.array([start]), 4 * EPS).x[0])

    def resolution(self, theta: Array) -> float:
        finest = self.severity.resolution(theta)
        return min(finest, least_gap(np.append(self.severity.support, 0.0))) if self.dim == 1 else finest

    def twisted(self, theta: Array) -> TransformLaw:
        return TransformCompound(self.count.twisted(self._count_twist(theta)), self.severity.twisted(theta))

    def sample_twisted(self, rng: np.random.Generator, thetas: Array) -> Array:
        def draw(owners: Array, sizes: Array) -> Array:
            return self.severity.sample_twisted(rng, np.repeat(thetas[owners], sizes, axis=0))

        return add_draws(draw, self.count.sample_twisted(rng, self._count_twist(thetas))[:, 0], self.dim)

    def cautions(self, theta: Array) -> list[str]:
        return list(dict.fromkeys(self.severity.cautions(theta) + self.count.cautions(self._count_twist(theta))))

    def atoms(self) -> tuple[float, TransformLaw] | None:
        return self._atoms

    @cached_property
    def _atoms(self) -> tuple[float, TransformLaw] | None:
        """The sum is an atom when every claim is one, as it is when there are none."""
        if self.severity.is_discrete:
            return 0.0, self
        atoms = self.severity.atoms()
        if atoms is None and self.count.support[0] > 0:
            return None
        log_mass = min(float(self._counted(np.array(atoms[0] if atoms else _NOTHING))), ALMOST_CERTAIN)
        if atoms is None:
            return log_mass, constant(np.zeros(self.dim))
        return log_mass, TransformCompound(self.count.twisted(np.array([atoms[0]])), atoms[1])
