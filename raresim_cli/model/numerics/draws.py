"""Draws from tables of probabilities, and sums of many draws."""

from collections.abc import Callable

import numpy as np

from raresim_cli.model.numerics.arrays import CHUNK, Array
from raresim_cli.model.numerics.clock import checkpoint


def choose(rng: np.random.Generator, weights: Array) -> Array:
    """One index for each row of weights."""
    cumulative = np.cumsum(weights, axis=-1)
    return np.sum(cumulative[:, :-1] <= rng.random((len(weights), 1)) * cumulative[:, -1:], axis=1)


def multinomial(rng: np.random.Generator, counts: Array, probabilities: Array) -> Array:
    """A row of outcome counts for each count. The likeliest outcome goes last, to take what rounding leaves over."""
    order = np.argsort(probabilities)
    return rng.multinomial(counts.astype(np.int64), probabilities[order])[:, np.argsort(order)]


def add_draws(draw: Callable[[Array, Array], Array], counts: Array, dim: int) -> Array:
    """For each count, the sum of that many draws, a chunk at a time.

    draw(owners, sizes) gives sizes[i] rows for entry owners[i] of the counts, in that order.
    """
    totals = np.zeros((len(counts), dim))
    owners = np.flatnonzero(counts)
    ends = np.cumsum(counts[owners].astype(np.int64))
    total, step = int(ends[-1]) if len(ends) else 0, max(1, CHUNK // dim)
    for start in range(0, total, step):
        checkpoint()
        size = min(step, total - start)
        first, last = np.searchsorted(ends, [start, start + size - 1], side="right")
        served, cuts = owners[first : last + 1], np.append(0, ends[first:last] - start)
        totals[served] += np.add.reduceat(draw(served, np.diff(cuts, append=size)), cuts)
    return totals
