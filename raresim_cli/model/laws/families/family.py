"""Turns a named family's elementwise formulas into a scalar law."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from raresim_cli.model.laws.parameters import Parameter, is_listed, term_count
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import EPS, Array, inf_for_nan, quiet
from raresim_cli.model.numerics.decimals import times
from raresim_cli.model.numerics.lattice import Lattice

SAME_VALUE, _SAME_COUNT = 1e-9, 1e-6
"""Margin: over the rounding that a sample gathers. `log_mass` forgives so much, of a value or of a unit count."""


def twist_limit_within(domain: tuple[float, float], direction: Array) -> float:
    along = float(direction[0])
    return domain[along > 0] / along if along else math.inf


def extent_within(support: tuple[float, float], direction: Array) -> float:
    along = float(direction[0])
    return times(support[along > 0], along) if along else 0.0


class PowerSeries(NamedTuple):
    """A count's log characteristic function: i t shift + the sum over m >= 1 of first ratio^(m-1) (u^m - 1) / m.

    Here u = exp(i t sign), and |ratio| <= 1.
    """

    first: Parameter
    ratio: Parameter = 0.0
    sign: Parameter = 1.0
    shift: Parameter = 0.0


class Family(TransformLaw):
    """A subclass gives the formulas in the first group, which broadcast over the parameters and may ignore warnings."""

    counts = False
    """Whether the values are whole numbers."""

    @abstractmethod
    def cgf_at(self, z: Array) -> Array:
        """The cgf; NaN or inf for real z outside the domain."""

    @abstractmethod
    def mean_at(self, theta: Array) -> Array: ...

    @abstractmethod
    def variance_at(self, theta: Array) -> Array: ...

    @abstractmethod
    def twisted_at(self, theta: Parameter) -> Self: ...

    @abstractmethod
    def support_ends(self) -> tuple[Parameter, Parameter]:
        """The least and greatest values."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array: ...

    @abstractmethod
    def log_pdf(self, x: Array) -> Array:
        """The log density, or for counts the log mass, at points of the support."""

    def domain_ends(self) -> tuple[Parameter, Parameter]:
        """The ends of the cgf's domain."""
        return -math.inf, math.inf

    def closed_sum(self, n: Parameter) -> Self | None:
        """The sum of n >= 1 copies, if it is in the family."""
        return None

    def location(self) -> Parameter | None:
        """The `analytic_shift`."""
        return None

    def power_series(self) -> "PowerSeries":
        """For counts."""
        raise NotImplementedError

    def envelope_at(self, z: Array) -> Array:
        """The `envelope`. This default holds for counts, and for a modulus that falls along vertical lines."""
        return self.cgf_at(z.real) if self.counts else self.cgf_at(z).real

    def log_modulus_at(self, t: Array) -> Array:
        """Of the characteristic function, as is `phase_at`."""
        return self.cgf_at(1j * t).real

    def phase_at(self, t: Array) -> Array:
        return self.cgf_at(1j * t).imag

    def __init__(self, **parameters: Parameter) -> None:
        term_count(**parameters)
        self.parameters = parameters
        self.__dict__.update(parameters)

    def replaced(self, **changes: Parameter) -> Self:
        """With other parameters, which are not checked."""
        law = object.__new__(type(self))
        law.parameters = self.parameters | changes
        law.__dict__.update(law.parameters)
        return law

    def indexed(self, which: Array | slice | tuple | None) -> Self:
        """With that index applied to each parameter that is a list."""
        return self.replaced(**{name: value[which] for name, value in self.parameters.items() if is_listed(value)})

    def cgf_error_at(self, z: Array) -> Array:
        """The `cgf_error`: four roundings of the value, of the argument, and of the terms that can cancel inside."""
        location = self.location()
        spread = np.abs(z) * np.sqrt(self.variance_at(z.real))
        drift = np.abs(self.mean_at(z.real)) + (0.0 if location is None else np.abs(location))
        return 4 * EPS * (np.abs(self.cgf_at(z)) + np.abs(z) * drift + 4 * spread * np.minimum(spread, 1.0))

    def resolution_at(self, theta: Array) -> Array:
        """The `resolution`."""
        low, high = self.support_ends()
        return np.where(low == high, np.inf, 1.0 if self.counts else np.sqrt(self.variance_at(theta)))

    @quiet
    def cgf(self, z: Array) -> Array:
        return inf_for_nan(self.cgf_at(z))[..., 0]

    @quiet
    def gradient(self, theta: Array) -> Array:
        return self.mean_at(theta)

    @quiet
    def hessian(self, theta: Array) -> Array:
        return self.variance_at(theta)[..., None]

    @quiet
    def envelope(self, z: Array) -> Array:
        return self.envelope_at(z)[..., 0]

    @quiet
    def cgf_error(self, z: Array) -> float:
        return float(self.cgf_error_at(z)[0])

    @quiet
    def resolution(self, theta: Array) -> float:
        return float(self.resolution_at(theta).min())

    @cached_property
    @quiet
    def domain(self) -> tuple[float, float]:
        low, high = self.domain_ends()
        return float(low), float(high)

    @cached_property
    def support(self) -> tuple[float, float]:
        low, high = self.support_ends()
        return float(low), float(high)

    def twist_limit(self, direction: Array) -> float:
        return twist_limit_within(self.domain, direction)

    def extent(self, direction: Array) -> float:
        return extent_within(self.support, direction)

    @quiet
    def twisted(self, theta: Array) -> TransformLaw:
        return self.twisted_at(theta[0])

    def sums_cost(self, count: float) -> float:
        # A draw with its own parameters costs about three with fixed ones.
        return 3 * self.draw_cost if self.closed_sum(1.0) else super().sums_cost(count)

    @quiet
    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return self.draw(rng, (size, 1))

    @quiet
    def sample_sums(self, rng: np.random.Generator, counts: Array) -> Array:
        sums = self.closed_sum(np.maximum(counts, 1.0)[:, None])
        if sums is None:
            return super().sample_sums(rng, counts)
        return np.where(counts[:, None] > 0, sums.draw(rng, (len(counts), 1)), 0.0)

    @quiet
    def sample_twisted(self, rng: np.random.Generator, thetas: Array) -> Array:
        return self.twisted_at(thetas).draw(rng, thetas.shape)

    @property
    def has_density(self) -> bool:
        return True

    @quiet
    def log_density(self, x: Array) -> Array:
        if self.lattice is not None:
            return np.full(x.shape[:-1], -np.inf)
        return self._on_support(x)

    @quiet
    def log_mass(self, x: Array) -> Array:
        if self.lattice is None:
            return super().log_mass(x)
        if self.lattice.span == 0:
            return np.where(
                np.abs(x[..., 0] - self.lattice.offset) <= SAME_VALUE * abs(self.lattice.offset), 0.0, -np.inf
            )
        whole = np.rint(x)
        # Margin: 8 roundings of a large count.
        return np.where((np.abs(x - whole) <= _SAME_COUNT + 8 * EPS * whole)[..., 0], self._on_support(whole), -np.inf)

    def _on_support(self, x: Array) -> Array:
        low, high = self.support
        return np.where((x >= low) & (x <= high), self.log_pdf(x), -np.inf)[..., 0]

    def atoms(self) -> tuple[float, TransformLaw] | None:
        return None if self.lattice is None else (0.0, self)

    @cached_property
    def lattice(self) -> Lattice | None:
        low, high = self.support
        if low == high:
            return Lattice(low, 0.0)
        return Lattice(0.0, 1.0) if self.counts else None

    @property
    def analytic_shift(self) -> Array | None:
        location = self.location()
        return None if location is None else np.array([float(location)])
