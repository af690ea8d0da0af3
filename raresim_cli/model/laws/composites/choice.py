"""What mixtures and Markov chains share: each draw follows one of several laws."""

from collections.abc import Sequence

import numpy as np

from raresim_cli.model.errors import ModelError
from raresim_cli.model.laws.composites.linear import Sized
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.transform import Cgf, TransformLaw
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.lattice import least_gap


def require_one_dimension(laws: Sequence[Sized], key: str) -> None:
    if len(dims := sorted({law.dim for law in laws})) > 1:
        raise ModelError(f"{key} must all have the same dimension, but there are {dims[0]} and {dims[1]}", key)


def checked_log_weights(components: Sequence[Sized], weights: Array | None) -> tuple[list[Sized], Array]:
    """The components of a mixture that can be drawn, and the logs of their weights."""
    if not components:
        raise ModelError("components must hold at least one law", "components")
    require_one_dimension(components, "components")
    weights = np.ones(len(components)) if weights is None else np.asarray(weights, float)
    if weights.shape != (len(components),):
        message = f"there are {len(components)} components but {weights.size} weights; give one for each"
        raise ModelError(message, "weights")
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
        raise ModelError("weights must be finite numbers, 0 or more, and not all 0", "weights")
    return [law for law, weight in zip(components, weights, strict=True) if weight], np.log(weights[weights > 0])


def draw_each(laws: Sequence[Law], rng: np.random.Generator, which: Array) -> Array:
    """One draw from the law that each entry names."""
    samples = np.empty((len(which), laws[0].dim))
    for index, law in enumerate(laws):
        if len(rows := np.flatnonzero(which == index)):
            samples[rows] = law.sample(rng, len(rows))
    return samples


def add_counts(laws: Sequence[Law], rng: np.random.Generator, counts: Array) -> Array:
    """The sums of counts[:, k] draws from law k."""
    return sum((law.sample_sums(rng, column) for law, column in zip(laws, counts.T, strict=True)), np.zeros(()))


def choice_draw_cost(laws: Sequence[Law]) -> float:
    return 3 + max(law.draw_cost for law in laws)  # Tuning: choosing costs about three normal draws


class Choice(Cgf):
    """A cgf that is built from several others, whose values it stacks on a new axis."""

    laws: Sequence[Cgf]

    def _cgfs(self, z: Array) -> Array:
        checkpoint()
        return np.stack([law.cgf(z) for law in self.laws], axis=-1)

    def _gradients(self, theta: Array) -> Array:
        return np.stack([law.gradient(theta) for law in self.laws], axis=-2)

    def _hessians(self, theta: Array) -> Array:
        return np.stack([law.hessian(theta) for law in self.laws], axis=-3)

    def twist_limit(self, direction: Array) -> float:
        return min(law.twist_limit(direction) for law in self.laws)

    def resolution(self, theta: Array) -> float:
        finest = min(law.resolution(theta) for law in self.laws)
        return min(finest, least_gap(np.ravel([law.support for law in self.laws]))) if self.dim == 1 else finest


class TransformChoice(Choice, TransformLaw):
    laws: Sequence[TransformLaw]

    def _envelopes(self, z: Array) -> Array:
        return np.stack([law.envelope(z) for law in self.laws], axis=-1)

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
