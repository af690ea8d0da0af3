"""Laplace transforms of payoffs: the factor by which a density, a tail, a box and an overshoot differ.

A kernel is the integral of g(u) exp(-z.u), with u measured from the set's vertex.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.families.continuous import Uniform
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.exponential_sum import exponential_sum
from raresim_cli.theory.saddle import paraboloid_penalty

_MOST_TERMS = 10**6
"""Tuning: the longest series for a fractional power on a lattice. A finer lattice is treated as none."""
_SERIES_DEPTH, _SERIES_DEPTH_PER_POWER = 45.0, 5.0
"""Margin: past u = 45 + 5 m lies less than 1e-17 of the integral of u^m exp(-u)."""


class Factor(ABC):
    """The kernel of one coordinate."""

    pole: int = 0
    """The order of the pole at 0. With one, the contour must pass to its right."""
    span: float = 0.0
    """On a lattice, the kernel is a sum with period 2 pi / span."""

    @abstractmethod
    def log(self, z: Array) -> Array: ...

    def log_bound(self, z: Array) -> Array:
        """A bound on the log modulus that falls with |Im z|."""
        return self.log(z).real

    def slopes(self, theta: float) -> tuple[float, float]:
        """The first two derivatives of `log`, near enough to place a contour."""
        return 0.0, 0.0


@dataclass(frozen=True)
class Point(Factor):
    """A density, or with a span a point mass."""

    span: float = 0.0

    def log(self, z: Array) -> Array:
        return np.full(np.shape(z), math.log(self.span) if self.span else 0.0)


@dataclass(frozen=True)
class Excess(Factor):
    """u^power on u > 0: Dey, Juneja and Agarwal, Example 1 and Section 4.2."""

    power: float = 0.0
    pole = 1

    def log(self, z: Array) -> Array:
        modulus = np.log(np.abs(z))
        log_z = modulus + 1j * np.arctan2(z.imag, z.real) if np.iscomplexobj(z) else modulus
        return math.lgamma(self.power + 1) - (self.power + 1) * log_z

    def slopes(self, theta: float) -> tuple[float, float]:
        return -(self.power + 1) / theta, (self.power + 1) / theta / theta


@dataclass(frozen=True)
class Band(Factor):
    """The interval from 0 to `width`: Dey, Juneja and Agarwal, Example 4."""

    width: float

    @cached_property
    def _uniform(self) -> Uniform:
        return Uniform(-self.width, 0.0)

    def log(self, z: Array) -> Array:
        return math.log(self.width) + self._uniform.cgf(np.asarray(z)[..., None])

    def log_bound(self, z: Array) -> Array:
        return math.log(self.width) + self._uniform.envelope(z[..., None])

    def slopes(self, theta: float) -> tuple[float, float]:
        at = np.array([theta])
        return float(self._uniform.gradient(at)[0]), float(self._uniform.hessian(at)[0, 0])


@dataclass(frozen=True)
class LatticeExcess(Factor):
    """(gap + u)^power on the points u = 0, span, 2 span, ..., of which there may be only `count` if power is 0."""

    span: float
    power: float = 0.0
    gap: float = 0.0
    count: float = math.inf
    pole = 1

    def log(self, z: Array) -> Array:
        w = np.asarray(z) * self.span
        series = self._term_by_term(w) if self.power % 1 else self._in_closed_form(w)
        if self.count < math.inf:
            series = series * -np.expm1(-w * self.count)
        with np.errstate(divide="ignore"):
            return (self.power + 1) * math.log(self.span) + np.log(series)

    def _values(self, count: int) -> Array:
        return np.maximum(self.gap / self.span + np.arange(count), 0.0) ** self.power

    def _in_closed_form(self, w: Array) -> Array:
        """Newton's forward differences turn the sum into a polynomial in q / (1 - q), with q = exp(-w)."""
        values, complement = self._values(int(self.power) + 1), -np.expm1(-w)
        differences = [np.diff(values, order)[0] for order in range(len(values))]
        return np.polyval(differences[::-1], np.exp(-w) / complement) / complement

    def _term_by_term(self, w: Array) -> Array:
        series = np.empty(w.shape, complex)
        for decay in np.unique(w.real):
            count = 2 + math.ceil((_SERIES_DEPTH + _SERIES_DEPTH_PER_POWER * self.power) / decay)
            if count > _MOST_TERMS:
                raise NumericalFailure("the lattice is too fine for a fractional power")
            index, chosen = np.arange(count, dtype=float), w.real == decay
            series[chosen] = exponential_sum(index, self._values(count) * np.exp(-decay * index), -w[chosen].imag)
        return series if np.iscomplexobj(w) else series.real

    def slopes(self, theta: float) -> tuple[float, float]:
        odds = math.exp(-theta * self.span) / -math.expm1(-theta * self.span)
        return -(self.power + 1) * self.span * odds, (self.power + 1) * self.span**2 * odds * (1 + odds)


class Kernel(ABC):
    """A kernel in several coordinates; z has them on its last axis."""

    poles: Array
    """Which coordinates of the contour must have a positive real part."""
    spans: Array

    @abstractmethod
    def log(self, z: Array) -> Array: ...

    def log_bound(self, z: Array) -> Array:
        return self.log(z).real

    @abstractmethod
    def derivatives(self, theta: Array) -> tuple[Array, Array]: ...

    def leading_hessian(self, theta: Array) -> Array:
        """The part of the Hessian of `log` that grows with n. The asymptotic c_n counts no more."""
        return np.zeros((len(theta), len(theta)))


class ProductKernel(Kernel):
    def __init__(self, factors: Sequence[Factor]) -> None:
        self.factors = tuple(factors)
        self.poles = np.array([factor.pole > 0 for factor in factors])
        self.spans = np.array([factor.span for factor in factors])

    def log(self, z: Array) -> Array:
        return np.asarray(sum(factor.log(z[..., j]) for j, factor in enumerate(self.factors)))

    def log_bound(self, z: Array) -> Array:
        return np.asarray(sum(factor.log_bound(z[..., j]) for j, factor in enumerate(self.factors)))

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        slopes = np.array([factor.slopes(float(at)) for factor, at in zip(self.factors, theta, strict=True)])
        return slopes[:, 0], np.diag(slopes[:, 1])


class ParaboloidKernel(Kernel):
    """u_1 >= the sum of curvature_j u_j^2: Dey, Juneja and Agarwal, Example 6, in any dimension."""

    def __init__(self, curvature: Array) -> None:
        self.curvature = curvature
        self.poles = np.arange(len(curvature) + 1) == 0
        self.spans = np.zeros(len(curvature) + 1)
        self._order = 1 + len(curvature) / 2

    def log(self, z: Array) -> Array:
        constant = 0.5 * np.sum(np.log(np.pi / self.curvature))
        return constant - self._order * np.log(z[..., 0]) + z[..., 1:] ** 2 @ (0.25 / self.curvature) / z[..., 0]

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        _, gradient, hessian = paraboloid_penalty(self.curvature, theta)
        gradient[0] -= self._order / theta[0]
        hessian[0, 0] += self._order / theta[0] ** 2
        return gradient, hessian

    def leading_hessian(self, theta: Array) -> Array:
        return paraboloid_penalty(self.curvature, theta)[2]
