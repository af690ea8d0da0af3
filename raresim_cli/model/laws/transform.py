"""Cumulant generating functions, and the laws that have one."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np

from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.variable import Variable
from raresim_cli.model.numerics.arrays import EPS, Array


class Cgf(Variable, ABC):
    """All that the theory of large deviations asks of a law, or of the long run of a process."""

    cost: float = 1.0
    """The work of `cgf` at one point, in units of a gamma law's."""

    @cached_property
    def lone_cost(self) -> float:
        """The same, at a point that is not one of a long, evenly spaced run."""
        return self.cost

    @cached_property
    def run_cost(self) -> float:
        """The same, at a point that is."""
        return self.cost

    @abstractmethod
    def cgf(self, z: Array) -> Array:
        """Shape (..., dim) to (...), with relative accuracy near 0. Outside the domain it is inf, without a warning."""

    @abstractmethod
    def gradient(self, theta: Array) -> Array:
        """The mean under the twist theta: (..., dim) to (..., dim)."""

    @abstractmethod
    def hessian(self, theta: Array) -> Array:
        """The covariance under the twist theta: (..., dim) to (..., dim, dim)."""

    @abstractmethod
    def twist_limit(self, direction: Array) -> float:
        """The supremum of s >= 0 with cgf(s direction) finite: 0 on a heavy-tailed side, possibly inf."""

    @abstractmethod
    def resolution(self, theta: Array) -> float:
        """The finest length in the twisted scalar law: its narrowest smooth peak, or least gap between kinks or atoms.

        Well above the frequency 1 / resolution the transform holds no surprise.
        """

    @abstractmethod
    def twisted(self, theta: Array) -> "Cgf":
        """The exact law exp(theta.x - cgf(theta)) P(dx)."""

    @cached_property
    def mean(self) -> Array:
        return self.gradient(np.zeros(self.dim))

    @cached_property
    def domain(self) -> tuple[float, float]:
        """The ends of the interval on which a scalar law's cgf is finite."""
        return -self.twist_limit(-np.ones(1)), self.twist_limit(np.ones(1))

    def branches(self) -> "list[tuple[float, Cgf]]":
        """The branches, of which a path draws one, with their log weights. Each has a convex rate function."""
        return [(0.0, self)]

    def atoms(self) -> "tuple[float, Cgf] | None":
        return None

    def absorb(self, matrix: Array, shift: Array) -> "Cgf | None":
        return None

    def factors(self) -> "Sequence[tuple[Array, Cgf]]":
        """Mutually independent groups of coordinates: their indices and their laws."""
        return [(np.arange(self.dim), self)]


class TransformLaw(Law, Cgf):
    """A law whose `cgf` is log E exp(z.X), at complex z too, and whose twists can be sampled.

    Complex z has its real part in the domain (but see `analytic_shift`), and the result may lie on any branch of the
    logarithm. Whatever is made from such laws alone is one too, so a composite inherits `atoms`, `components` and
    `factors` from its plain form, which the type checker must be told to accept.
    """

    @abstractmethod
    def twisted(self, theta: Array) -> "TransformLaw": ...

    @abstractmethod
    def envelope(self, z: Array) -> Array:
        """An upper bound on Re cgf(theta + i s t) over s >= 1, at z = theta + i t. It bounds an integral's tail."""

    def cgf_error(self, z: Array) -> float:
        """A bound on the error of exp(cgf(z) - cgf(Re z)) at one point z: rounding, and quadrature if there is any.

        This default allows a formula four roundings, each of its value and of its argument.
        """
        return 4 * EPS * float(np.abs(self.cgf(z)) + np.abs(z) @ np.abs(self.gradient(z.real)))

    def sample_twisted(self, rng: np.random.Generator, thetas: Array) -> Array:
        """One sample under each row of `thetas`. This default suits few distinct rows; closed forms take any."""
        distinct, which = np.unique(thetas, axis=0, return_inverse=True)
        samples = np.empty(thetas.shape)
        for index, theta in enumerate(distinct):
            chosen = which.ravel() == index
            samples[chosen] = self.twisted(theta).sample(rng, int(chosen.sum()))
        return samples

    @property
    def analytic_shift(self) -> Array | None:
        """The c for which exp(cgf(z) - c.z) grows less than exponentially within 45 degrees of the imaginary axis.

        A law gives it only if `cgf` holds for all z off the real axis and the modulus falls steadily along vertical
        lines, as for normal and gamma laws and their sums. A contour may then bend.
        """
        return None

    def cautions(self, theta: Array) -> list[str]:
        """Notes on an answer that rests on this step law twisted by theta, such as thin data."""
        return []

    def atoms(self) -> "tuple[float, TransformLaw] | None":
        return None

    def absorb(self, matrix: Array, shift: Array) -> "TransformLaw | None":
        return None

    def factors(self) -> "Sequence[tuple[Array, TransformLaw]]":
        return [(np.arange(self.dim), self)]

    def components(self) -> "Sequence[tuple[float, TransformLaw]]":
        return [(0.0, self)]


AnyLaw = TypeVar("AnyLaw", Law, TransformLaw)
"""For an operation whose result has a transform if its operands do."""


def have_transforms(*laws: Law) -> bool:
    return all(isinstance(law, TransformLaw) for law in laws)


def with_transform(law: Law) -> TransformLaw:
    """The same law, for work that cannot go on without its transform."""
    if not isinstance(law, TransformLaw):
        raise NumericalFailure("the law has no known transform, and can only be sampled")
    return law
