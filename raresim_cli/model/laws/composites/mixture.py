"""Mixtures whose component is drawn afresh each time."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self, cast

import numpy as np

from raresim_cli.model.laws.composites.choice import (
    TransformChoice,
    add_counts,
    choice_draw_cost,
    draw_each,
    pooled,
    weighted,
)
from raresim_cli.model.laws.composites.linear import affine, combine
from raresim_cli.model.laws.composites.repeated import TransformRepeated, sum_of
from raresim_cli.model.laws.families.discrete import Discrete, pooled_tables
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.ties import possible_atoms
from raresim_cli.model.laws.transform import AnyLaw, TransformLaw, have_transforms
from raresim_cli.model.numerics.arrays import EPS, Array, inf_for_nan, piecewise, quiet
from raresim_cli.model.numerics.convolution import composition_count, multinomial_terms
from raresim_cli.model.numerics.draws import choose, multinomial
from raresim_cli.model.numerics.lattice import Lattice, lattice_of_union
from raresim_cli.model.numerics.logs import ALMOST_CERTAIN, log1p_of_sum, log_shares, log_total, shares

_MOST_COMPONENTS = 9
"""Tuning: a sum of copies of a mixture is taken apart if that gives no more integrals than this."""
_DEEPEST = 3
"""Tuning: mixtures nested deeper become one, since the work of a variance grows as the cube of the depth."""


def mixture(laws: Sequence[AnyLaw], log_weights: Array) -> AnyLaw:
    """The weights are scaled to add to 1."""
    if any(isinstance(law, Mixture) and law.depth >= _DEEPEST for law in laws):
        leaves = [
            (outer + inner, leaf) for outer, law in zip(log_weights, laws, strict=True) for inner, leaf in _leaves(law)
        ]
        laws, log_weights = [cast(AnyLaw, leaf) for _, leaf in leaves], np.array([weight for weight, _ in leaves])
    return cast(AnyLaw, (TransformMixture if have_transforms(*laws) else Mixture)(cast(list, laws), log_weights))


def _leaves(law: Law) -> list[tuple[float, Law]]:
    """The laws inside nested mixtures, with their log weights. A subclass knows more than those, and stays whole."""
    if not isinstance(law, Mixture) or type(law) not in (Mixture, TransformMixture):
        return [(0.0, law)]
    pairs = zip(law.log_weights, law.laws, strict=True)
    return [(outer + inner, leaf) for outer, each in pairs for inner, leaf in _leaves(each)]


class Mixture(Law):
    def __init__(self, laws: Sequence[Law], log_weights: Array) -> None:
        self.laws: Sequence[Law] = list(laws)
        self.dim, self.draw_cost = laws[0].dim, choice_draw_cost(laws)
        self.depth: int = 1 + max((law.depth for law in laws if isinstance(law, Mixture)), default=0)
        self.log_weights = log_shares(log_weights)
        self.weights = np.exp(self.log_weights)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return draw_each(self.laws, rng, rng.choice(len(self.laws), size, p=self.weights))

    def sample_sums(self, rng: np.random.Generator, counts: Array) -> Array:
        return add_counts(self.laws, rng, multinomial(rng, counts, self.weights))

    def sums_cost(self, count: float) -> float:
        # Each component's count costs a binomial draw.
        return sum(
            4 + law.sums_cost(count * float(weight)) for law, weight in zip(self.laws, self.weights, strict=True)
        )

    @property
    def has_density(self) -> bool:
        return all(law.has_density for law in self.laws)

    def log_density(self, x: Array) -> Array:
        return log_total(self.log_weights + np.stack([law.log_density(x) for law in self.laws], axis=-1))

    def log_mass(self, x: Array) -> Array:
        return log_total(self.log_weights + np.stack([law.log_mass(x) for law in self.laws], axis=-1))

    def extent(self, direction: Array) -> float:
        return max(law.extent(direction) for law in self.laws)

    @cached_property
    def lattice(self) -> Lattice | None:
        return lattice_of_union([law.lattice for law in self.laws])

    @cached_property
    def cancellation(self) -> float:
        inside = [law.cancellation for law in self.laws if possible_atoms(law)]
        least, greatest = (possible_atoms(self) or self).support
        return max([min(-least, greatest), 0.0, *inside])

    def _mapped(self, change: Callable[[Law], Law]) -> Self:
        return type(self)([change(law) for law in self.laws], self.log_weights)

    def absorb(self, matrix: Array, shift: Array) -> Law:
        return self._mapped(lambda law: affine(law, matrix, shift))

    def closed_sum(self, n: int) -> Law | None:
        if len(self.laws) == 1:
            return sum_of(self.laws[0], n)
        table = self.table()
        return table and sum_of(table, n)

    def table(self) -> Discrete | None:
        """The same law as one table, if every component is one."""
        tables = [(log_weight, law) for log_weight, law in self.components() if isinstance(law, Discrete)]
        return pooled_tables(tables) if len(tables) == len(self.components()) else None

    def components(self) -> Sequence[tuple[float, Law]]:
        pairs = zip(self.log_weights, self.laws, strict=True)
        return [(float(outer + inner), leaf) for outer, law in pairs for inner, leaf in law.components()]

    def atoms(self) -> tuple[float, Law] | None:
        return self._atoms

    @cached_property
    def _atoms(self) -> tuple[float, Law] | None:
        found = {index: atoms for index, law in enumerate(self.laws) if (atoms := law.atoms())}
        if not found:
            return None
        log_masses = np.array([found[index][0] if index in found else -np.inf for index in range(len(self.laws))])
        if not log_masses.any():
            return 0.0, self
        given = type(self)([law for _, law in found.values()], (self.log_weights + log_masses)[list(found)])
        return min(float(self._log_average(log_masses)), ALMOST_CERTAIN), given

    @quiet
    def _log_average(self, exponents: Array) -> Array:
        """log of the weighted mean of exp(exponents), with relative accuracy near 0."""
        return piecewise(
            (np.abs(exponents.real) <= 1).all(axis=-1),
            lambda: log1p_of_sum((np.expm1(exponents) * self.weights).sum(axis=-1)),
            lambda: log_total(self.log_weights + exponents),
        )


class TransformMixture(Mixture, TransformChoice):  # type: ignore[misc]
    laws: Sequence[TransformLaw]

    def __init__(self, laws: Sequence[TransformLaw], log_weights: Array) -> None:
        super().__init__(laws, log_weights)
        self.cost = sum(law.cost + 1 for law in laws)

    @cached_property
    def lone_cost(self) -> float:
        return sum(law.lone_cost + 1 for law in self.laws)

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
        """The components' errors and the rounding of their exponents, weighted by their twisted shares."""
        exponents, weights = self._cgfs(z), self._shares(z.real)
        sizes = np.minimum(np.abs(exponents), np.abs(self._cgfs(z.real)) + np.abs(exponents.imag) + 1)
        if (np.abs(exponents.real) > 1).any():
            sizes = sizes - self.log_weights + 1 - weights.max()
        return float(weighted(weights, np.array([law.cgf_error(z) for law in self.laws]) + 4 * EPS * sizes).sum())

    def twisted(self, theta: Array) -> TransformLaw:
        return type(self)([law.twisted(theta) for law in self.laws], self.log_weights + self._cgfs(theta))

    def sample_twisted(self, rng: np.random.Generator, thetas: Array) -> Array:
        which, samples = choose(rng, self._shares(thetas)), np.empty(thetas.shape)
        for index, law in enumerate(self.laws):
            if len(rows := np.flatnonzero(which == index)):
                samples[rows] = law.sample_twisted(rng, thetas[rows])
        return samples

    def closed_sum(self, n: int) -> Law:
        return super().closed_sum(n) or RepeatedMixture(self, n)


class RepeatedMixture(TransformRepeated):
    def components(self) -> Sequence[tuple[float, TransformLaw]]:
        return self._components

    @cached_property
    def _components(self) -> Sequence[tuple[float, TransformLaw]]:
        """By how often each of the step's components is drawn, if there are few ways."""
        log_weights, laws = zip(*self.law.components(), strict=True)
        if not 1 < composition_count(self.n, len(laws)) <= _MOST_COMPONENTS:
            return [(0.0, self)]
        ways, log_chances = multinomial_terms(self.n, np.array(log_weights))
        sums = [[sum_of(law, int(k)) for law, k in zip(laws, way, strict=True) if k] for way in ways]
        return [
            (float(log_chance), combine(terms, [np.eye(self.dim)] * len(terms)))
            for log_chance, terms in zip(log_chances, sums, strict=True)
        ]
