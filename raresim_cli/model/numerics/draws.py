"""Draws from tables of probabilities."""

import numpy as np

from raresim_cli.model.numerics.arrays import Array


def choose(rng: np.random.Generator, weights: Array) -> Array:
    """One index for each row of weights."""
    cumulative = np.cumsum(weights, axis=-1)
    return np.sum(cumulative[:, :-1] <= rng.random((len(weights), 1)) * cumulative[:, -1:], axis=1)


def multinomial(rng: np.random.Generator, counts: Array, probabilities: Array) -> Array:
    """A row of outcome counts for each count. The likeliest outcome goes last, to take what rounding leaves over."""
    order = np.argsort(probabilities)
    return rng.multinomial(counts.astype(np.int64), probabilities[order])[:, np.argsort(order)]
