"""The cgf and the support of a linear combination of independent variables."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np

from raresim_cli.model.laws.transform import Cgf
from raresim_cli.model.laws.variable import Variable
from raresim_cli.model.numerics.arrays import Array, inf_for_nan, quiet
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.decimals import product, total

V = TypeVar("V", bound=Variable)


def _along(parts: Sequence[tuple[V, Array]], direction: Array) -> list[tuple[V, Array]]:
    """The parts that vary along a direction, with that direction in their own coordinates."""
    return [(law, inner) for law, matrix in parts if (inner := product(direction, matrix)).any()]


def linear_extent(parts: Sequence[tuple[Variable, Array]], shift: Array, direction: Array) -> float:
    return total([float(product(direction, shift)), *(law.extent(inner) for law, inner in _along(parts, direction))])


class LinearCgf(Cgf):
    """z.shift plus the sum over the parts of cgf(z @ matrix)."""

    parts: Sequence[tuple[Cgf, Array]]
    shift: Array

    @cached_property
    def lone_cost(self) -> float:
        return sum(law.lone_cost for law, _ in self.parts)

    @cached_property
    def run_cost(self) -> float:
        return sum(law.run_cost for law, _ in self.parts)

    @quiet
    def cgf(self, z: Array) -> Array:
        checkpoint()
        return inf_for_nan(sum((law.cgf(z @ matrix) for law, matrix in self.parts), z @ self.shift))

    @quiet
    def gradient(self, theta: Array) -> Array:
        return sum((_times(law.gradient(theta @ matrix), matrix.T) for law, matrix in self.parts), self.shift)

    @quiet
    def hessian(self, theta: Array) -> Array:
        terms = (_times(_times(law.hessian(theta @ A), A.T).swapaxes(-1, -2), A.T) for law, A in self.parts)
        return sum(terms, np.zeros(()))

    def twist_limit(self, direction: Array) -> float:
        return min((law.twist_limit(inner) for law, inner in _along(self.parts, direction)), default=math.inf)

    def resolution(self, theta: Array) -> float:
        return min(law.resolution(theta @ matrix) * float(np.abs(matrix).max()) for law, matrix in self.parts)


def _times(moments: Array, matrix: Array) -> Array:
    """moments @ matrix, where an infinite moment does not spoil the coordinates that ignore it."""
    if np.isfinite(moments).all():
        return moments @ matrix
    return np.where(matrix == 0, 0.0, moments[..., None] * matrix).sum(axis=-2)
