"""The uniform law and its twists, the truncated exponential laws."""

import math
from typing import Self

import numpy as np
from scipy.special import zeta

from raresim_cli.model.errors import ModelError
from raresim_cli.model.laws.families.family import Family
from raresim_cli.model.laws.parameters import Parameter, checked
from raresim_cli.model.numerics.arrays import Array, piecewise

_ORDERS = np.arange(24, 0, -2)
"""Derived: the terms fall as (u / 2 pi)^k, which for |u| < 1 is under EPS / 1000 at k = 24."""
_BERNOULLI = -2 * (-1.0) ** (_ORDERS // 2) * zeta(_ORDERS) / (2 * math.pi) ** _ORDERS
"""B_k / k! for even k. With them log(sinh(u/2) / (u/2)) is the sum of B_k u^k / (k k!)."""
_SERIES = [(_BERNOULLI * factor).tolist() for factor in (1 / _ORDERS, 1, _ORDERS - 1)]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
"""Derived: the mean is analytic within 8 half-lengths of the range integrated, so 8 nodes err by about 16^-16."""


def _even_series(derivative: int, u: Array) -> Array:
    """A derivative of log(sinh(u/2) / (u/2)) for |u| < 1, over its leading power of u."""
    square = u.item() ** 2 if u.size == 1 and abs(u.item()) < 1 else u * u
    total = 0.0
    for coefficient in _SERIES[derivative]:
        total = total * square + coefficient
    return total + np.zeros(u.shape)


class Uniform(Family):
    """The density in proportion to exp(twist x) between the ends. The twist is 0 as a spec gives the law."""

    low: Parameter
    high: Parameter
    twist: Parameter
    cost = 3.0

    def __init__(self, low: Parameter, high: Parameter) -> None:
        super().__init__(low=checked(low, "low"), high=checked(high, "high"), twist=np.float64(0))
        if np.any(self.low > self.high):
            raise ModelError("high must not be less than low", "high")

    def _toward_edge(self, z: Array) -> tuple[Array, Array, Array]:
        """The end that the twist favours, the signed width that leads to it, and the twist in units of that width."""
        up = z.real > 0
        width = np.where(up, self.high - self.low, self.low - self.high)
        edge: Parameter = np.where(up, self.high, self.low)
        return edge, width, z * width

    def _flat_cgf(self, z: Array) -> Array:
        u = z * (self.high - self.low)

        def far() -> Array:
            edge, _, s = self._toward_edge(z)
            return edge * z + np.log(-np.expm1(-s) / s)

        return piecewise(np.abs(u) < 1, lambda: (self.low + self.high) / 2 * z + u * u * _even_series(0, u), far)

    def cgf_at(self, z: Array) -> Array:
        if not self.twist.any():
            return self._flat_cgf(z)
        width = self.high - self.low
        # Near 0 the difference would cancel, so the mean is integrated instead.
        return piecewise(
            4 * np.abs(z) * width < np.maximum(1, np.abs(self.twist) * width),
            lambda: z / 2 * sum(w * self.mean_at(z * (1 + x) / 2) for x, w in zip(_NODES, _WEIGHTS, strict=True)),
            lambda: self._flat_cgf(z + self.twist) - self._flat_cgf(np.asarray(self.twist)),
        )

    def mean_at(self, theta: Array) -> Array:
        edge, width, s = self._toward_edge(theta + self.twist)
        return piecewise(
            np.abs(s) < 1,
            lambda: (self.low + self.high) / 2 + width * s * _even_series(1, s),
            lambda: edge - width * (1 / s + np.exp(-s) / np.expm1(-s)),
        )

    def variance_at(self, theta: Array) -> Array:
        width = self.high - self.low
        s = np.abs(theta + self.twist) * width
        return piecewise(
            s < 1,
            lambda: width**2 * _even_series(2, s),
            lambda: (width / s) ** 2 - (width / (2 * np.sinh(s / 2))) ** 2,
        )

    def envelope_at(self, z: Array) -> Array:
        """The exact modulus, with 4 sin^2(b/2) replaced by a concave function of b^2 that lies above it."""
        width = self.high - self.low
        # Derived: the floor on a keeps a / sinh(a / 2) from 0 / 0.
        a, b = np.maximum(np.abs(z.real + self.twist) * width, 1e-100), z.imag * width
        # Derived: 1 / (4 sin^2(b / 2)) >= 1 / b^2 + 1 / 12 for b^2 <= 6, and 4 sin^2(b / 2) <= 4 everywhere.
        ripple = (a / (2 * np.sinh(a / 2))) ** 2 * np.minimum(1 / (1 / (b * b) + 1 / 12), 4.0)
        return self.cgf_at(z.real) + np.log(np.hypot(a, np.sqrt(ripple)) / np.hypot(a, b))

    def twisted_at(self, theta: Parameter) -> Self:
        return self.replaced(twist=self.twist + theta)

    def support_ends(self) -> tuple[Parameter, Parameter]:
        return self.low, self.high

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        edge, width, s = self._toward_edge(self.twist)
        share = rng.random(shape)  # by inversion, which for a vanishing twist is the identity
        return edge - width * piecewise(s < 1e-100, lambda: share, lambda: np.log1p(share * np.expm1(-s)) / -s)

    def log_pdf(self, x: Array) -> Array:
        edge, width, s = self._toward_edge(self.twist)
        return self.twist * (x - edge) - np.log(np.abs(width) * (-np.expm1(-s) / s if s else 1.0))
