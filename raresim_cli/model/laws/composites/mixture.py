"""Mixtures, drawn afresh at each step or once for the whole path."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self

import numpy as np

from raresim_cli.model.errors import ModelError
from raresim_cli.model.laws.composites.choice import (
    Choice,
    pooled,
    require_independent_steps,
    require_one_dimension,
    weighted,
)
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.laws.law import Distribution
from raresim_cli.model.numerics.arrays import EPS, Array, inf_for_nan, piecewise, quiet
from raresim_cli.model.numerics.convolution import merged
from raresim_cli.model.numerics.draws import choose, multinomial
from raresim_cli.model.numerics.logs import ALMOST_CERTAIN, log1p_of_sum, log_total, shares


class _Weighted(Choice):
    """Laws with weights. One step has the same law whether the choice lasts for a step or for the path."""

    def __init__(self, components: Sequence[Distribution], weights: Array | None = None) -> None:
        if not components:
            raise ModelError("components must hold at least one law", "components")
        require_one_dimension(components, "components")
        weights = np.ones(len(components)) if weights is None else np.asarray(weights, float)
        if weights.shape != (len(components),):
            message = f"there are {len(components)} components but {weights.size} weights; give one for each"
            raise ModelError(message, "weights")
        if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
            raise ModelError("weights must be finite numbers, 0 or more, and not all 0", "weights")
        self._fill(
            [law for law, weight in zip(components, weights, strict=True) if weight], np.log(weights[weights > 0])
        )

    @classmethod
    def from_logs(cls, laws: Sequence[Distribution], log_weights: Array) -> Self:
        law = object.__new__(cls)
        law._fill(laws, log_weights)
        return law

    def _fill(self, laws: Sequence[Distribution], log_weights: Array) -> None:
        super().__init__(laws)
        log_weights = log_weights - log_weights.max()
        self.log_weights = log_weights - log_total(log_weights)
        self.weights = np.exp(self.log_weights)

    def twisted(self, theta: Array) -> Distribution:
        return self.from_logs([law.twisted(theta) for law in self.laws], self.log_weights + self._cgfs(theta))

    def _mapped(self, change: Callable[[Distribution], Distribution]) -> Self:
        return self.from_logs([change(law) for law in self.laws], self.log_weights)

    def absorb(self, matrix: Array, shift: Array) -> Distribution:
        return self._mapped(lambda law: law.linear(matrix, shift))

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return self._draw_each(rng, rng.choice(len(self.laws), size, p=self.weights))

    def atoms(self) -> tuple[float, Distribution] | None:
        return self._atoms

    @cached_property
    def _atoms(self) -> tuple[float, Distribution] | None:
        found = {index: atoms for index, law in enumerate(self.laws) if (atoms := law.atoms())}
        if not found:
            return None
        log_masses = np.array([found[index][0] if index in found else -np.inf for index in range(len(self.laws))])
        if not log_masses.any():
            return 0.0, self
        given = self.from_logs([law for _, law in found.values()], (self.log_weights + log_masses)[list(found)])
        return min(float(self._log_average(log_masses)), ALMOST_CERTAIN), given

    @quiet
    def _log_average(self, exponents: Array) -> Array:
        """log of the weighted mean of exp(exponents), with relative accuracy near 0."""
        return piecewise(
            (np.abs(exponents.real) <= 1).all(axis=-1),
            lambda: log1p_of_sum((np.expm1(exponents) * self.weights).sum(axis=-1)),
            lambda: log_total(self.log_weights + exponents),
        )

    def _expanded(
        self, split: Callable[[Distribution], list[tuple[float, Distribution]]]
    ) -> list[tuple[float, Distribution]]:
        pairs = zip(self.log_weights, self.laws, strict=True)
        return [(float(outer + inner), part) for outer, law in pairs for inner, part in split(law)]


class Mixture(_Weighted):
    """Each step draws its own component. The weights are scaled to add to 1."""

    def __init__(self, components: Sequence[Distribution], weights: Array | None = None) -> None:
        for law in components:
            require_independent_steps(law, "a component of a mixture with per: step", "components")
        super().__init__(components, weights)

    def cgf(self, z: Array) -> Array:
        return inf_for_nan(self._log_average(self._cgfs(z)))

    def _shares(self, theta: Array) -> Array:
        return shares(self.log_weights + self._cgfs(theta))

    @quiet
    def gradient(self, theta: Array) -> Array:
        return weighted(self._shares(theta), self._gradients(theta)).sum(axis=-2)

    @quiet
    def hessian(self, theta: Array) -> Array:
        return pooled(self._shares(theta), self._gradients(theta), self._hessians(theta))[1]

    def envelope(self, z: Array) -> Array:
        return self._log_average(self._envelopes(z))

    @quiet
    def cgf_error(self, z: Array) -> float:
        exponents, weights = self._cgfs(z), self._shares(z.real)
        sizes = np.minimum(np.abs(exponents), np.abs(self._cgfs(z.real)) + np.abs(exponents.imag) + 1)
        if (np.abs(exponents.real) > 1).any():
            sizes = sizes - self.log_weights + 1 - weights.max()
        return float(weighted(weights, np.array([law.cgf_error(z) for law in self.laws]) + 4 * EPS * sizes).sum())

    def sum_of(self, n: int) -> Distribution:
        if len(self.laws) == 1:
            return self.laws[0].sum_of(n)
        tables = [(log_weight, law) for log_weight, law in self.components() if isinstance(law, Discrete)]
        if len(tables) < len(self.components()):
            return super().sum_of(n)
        values = np.vstack([law.values for _, law in tables])
        log_probabilities = np.concatenate([log_weight + law.log_probabilities for log_weight, law in tables])
        return Discrete.from_logs(*merged(values, log_probabilities)).sum_of(n)

    def sample_sums(self, rng: np.random.Generator, counts: Array) -> Array:
        return self._add_counts(rng, multinomial(rng, counts, self.weights))

    def sums_cost(self, count: float) -> float:
        return sum(
            4 + law.sums_cost(count * float(weight)) for law, weight in zip(self.laws, self.weights, strict=True)
        )

    def sample_twisted(self, rng: np.random.Generator, thetas: Array) -> Array:
        return self._draw_each(rng, choose(rng, self._shares(thetas)), thetas)

    @property
    def has_density(self) -> bool:
        return all(law.has_density for law in self.laws)

    def log_density(self, x: Array) -> Array:
        return log_total(self.log_weights + np.stack([law.log_density(x) for law in self.laws], axis=-1))

    def log_mass(self, x: Array) -> Array:
        return log_total(self.log_weights + np.stack([law.log_mass(x) for law in self.laws], axis=-1))

    def components(self) -> list[tuple[float, Distribution]]:
        return self._expanded(lambda law: law.components())


class PathMixture(_Weighted):
    """One component serves for all the steps. In the limit the greatest of their cgfs takes over."""

    iid = False

    def cgf(self, z: Array) -> Array:
        return self._leading(z.real, self._cgfs(z))

    def _leading(self, theta: Array, values: Array) -> Array:
        """The values for the component whose cgf is greatest; the mean over those that tie, as all do at 0."""
        cgfs = self._cgfs(theta)
        leads = np.where(cgfs == cgfs.max(axis=-1, keepdims=True), self.log_weights, -np.inf)
        return weighted(shares(leads), values).sum(axis=theta.ndim - 1)

    def gradient(self, theta: Array) -> Array:
        return self._leading(theta, self._gradients(theta))

    def hessian(self, theta: Array) -> Array:
        return self._leading(theta, self._hessians(theta))

    def envelope(self, z: Array) -> Array:
        return self._envelopes(z).max(axis=-1)

    def sum_of(self, n: int) -> Distribution:
        return Mixture.from_logs([law.sum_of(n) for law in self.laws], self.log_weights)

    def with_steps(self, change: Callable[[Distribution], Distribution]) -> Distribution:
        return self._mapped(change)

    def branches(self) -> list[tuple[float, Distribution]]:
        return self._expanded(lambda law: law.branches())
