"""Laplace transforms of payoffs: the factor by which a density, a tail, a box and an overshoot differ.

A kernel is the integral of g(u) exp(-z.u), with u measured from the set's vertex.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from raresim_cli.model.arrays import Array
from raresim_cli.model.distributions.continuous import Uniform
from raresim_cli.theory.saddle import paraboloid_penalty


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
    power: int = 0
    gap: float = 0.0
    count: float = math.inf
    pole = 1

    def log(self, z: Array) -> Array:
        # Newton's forward differences turn the sum into a polynomial in q / (1 - q), with q = exp(-z span).
        complement = -np.expm1(-z * self.span)
        odds = np.exp(-z * self.span) / complement
        values = (self.gap / self.span + np.arange(self.power + 1)) ** self.power
        differences = [np.diff(values, order)[0] for order in range(self.power + 1)]
        series = np.polyval(differences[::-1], odds) / complement
        if self.count < math.inf:
            series = series * -np.expm1(-z * self.span * self.count)
        with np.errstate(divide="ignore"):
            return (self.power + 1) * math.log(self.span) + np.log(series)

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
