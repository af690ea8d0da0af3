"""What mixtures and Markov chains share: each step follows one of several laws."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from raresim_cli.model.errors import ModelError
from raresim_cli.model.laws.law import Distribution
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.lattice import Lattice, lattice_of_union, least_gap


def require_independent_steps(law: Distribution, role: str, key: str) -> None:
    if not law.iid:
        raise ModelError(
            f"a markov law or a mixture with per: path cannot be {role}: it describes a whole path, not one draw. "
            "Make it the outer law instead",
            key,
        )


def require_one_dimension(laws: Sequence[Distribution], key: str) -> None:
    if len(dims := sorted({law.dim for law in laws})) > 1:
        raise ModelError(f"{key} must all have the same dimension, but there are {dims[0]} and {dims[1]}", key)


class Choice(Distribution):
    def __init__(self, laws: Sequence[Distribution]) -> None:
        self.laws, self.dim = list(laws), laws[0].dim
        self.cost = sum(law.cost + 1 for law in laws)
        self.draw_cost = 3 + max(law.draw_cost for law in laws)

    def _cgfs(self, z: Array) -> Array:
        return np.stack([law.cgf(z) for law in self.laws], axis=-1)

    def _envelopes(self, z: Array) -> Array:
        return np.stack([law.envelope(z) for law in self.laws], axis=-1)

    def _gradients(self, theta: Array) -> Array:
        return np.stack([law.gradient(theta) for law in self.laws], axis=-2)

    def _hessians(self, theta: Array) -> Array:
        return np.stack([law.hessian(theta) for law in self.laws], axis=-3)

    def _draw_each(self, rng: np.random.Generator, which: Array, thetas: Array | None = None) -> Array:
        """One draw from the law that each entry names, under that row of `thetas` if there are any."""
        samples = np.empty((len(which), self.dim))
        for index, law in enumerate(self.laws):
            if len(rows := np.flatnonzero(which == index)):
                samples[rows] = law.sample(rng, len(rows)) if thetas is None else law.sample_twisted(rng, thetas[rows])
        return samples

    def _add_counts(self, rng: np.random.Generator, counts: Array) -> Array:
        """The sums of counts[:, k] draws from law k."""
        sums = (law.sample_sums(rng, column) for law, column in zip(self.laws, counts.T, strict=True))
        return sum(sums, np.zeros(()))

    def reach(self, direction: Array) -> float:
        return min(law.reach(direction) for law in self.laws)

    def extent(self, direction: Array) -> float:
        return max(law.extent(direction) for law in self.laws)

    def resolution(self, theta: Array) -> float:
        finest = min(law.resolution(theta) for law in self.laws)
        return min(finest, least_gap(np.ravel([law.support for law in self.laws]))) if self.dim == 1 else finest

    @cached_property
    def lattice(self) -> Lattice | None:
        return lattice_of_union([law.lattice for law in self.laws])

    def cautions(self, theta: Array) -> list[str]:
        return list(dict.fromkeys(text for law in self.laws for text in law.cautions(theta)))


def weighted(weights: Array, values: Array) -> Array:
    """weights * values over the weights' axes, where a weight of 0 silences even an infinite value."""
    weights = weights.reshape(weights.shape + (1,) * (values.ndim - weights.ndim))
    return weights * np.where(weights > 0, values, 0.0)


def outer(vectors: Array) -> Array:
    return vectors[..., :, None] * vectors[..., None, :]


def pooled(weights: Array, means: Array, covariances: Array) -> tuple[Array, Array]:
    """The mean and covariance of a mixture over the weights' last axis."""
    mean = weighted(weights, means).sum(axis=-2)
    covariance = weighted(weights, covariances + outer(means - mean[..., None, :])).sum(axis=-3)
    return mean, np.where(np.isnan(covariance), np.inf, covariance)
