"""Draws of counts of any size and from tables of probabilities, and sums of many draws."""

from collections.abc import Callable

import numpy as np

from raresim_cli.model.numerics.arrays import CHUNK, Array, piecewise
from raresim_cli.model.numerics.clock import checkpoint

HUGE_MEAN = 1e9
"""Margin: NumPy's acceptance tests take differences of terms of size m log m, whose rounding is 5e-6 at this mean."""
_SHORT_SD = 12.0
"""Margin: a count falls this many sd short of its mean with a probability under 1e-32."""
_RARE = 1e-9
"""Tuning: below this p, rounding in 1 - p errs by more than the Poisson law does."""


def poisson(rng: np.random.Generator, mean: Array, shape: tuple[int, ...]) -> Array:
    """A huge mean is cut down by drawing the time of an arrival that is surely short of it (Ahrens and Dieter)."""
    if np.max(mean, initial=0) <= HUGE_MEAN:
        return rng.poisson(mean, shape).astype(float)
    early = np.where(mean > HUGE_MEAN, np.floor(mean - _SHORT_SD * np.sqrt(mean)), 0.0)
    return early + poisson(rng, np.fmax(mean - rng.standard_gamma(early, shape), 0.0), shape)


def binomial(rng: np.random.Generator, trials: Array, p: Array, shape: tuple[int, ...]) -> Array:
    """For p <= 1/2. A huge mean is cut down by drawing an order statistic of the trials' uniform variables."""
    mean = trials * p
    if np.max(mean, initial=0) > HUGE_MEAN:
        early = np.where(mean > HUGE_MEAN, np.floor(mean - _SHORT_SD * np.sqrt(mean)), 0.0)
        before = rng.standard_gamma(early, shape)
        cut = before / (before + rng.standard_gamma(trials - early + 1, shape))
        return early + binomial(rng, trials - early, np.maximum(p - cut, 0.0) / (1 - cut), shape)
    # Where 1 - p rounds badly, the Poisson law is closer than NumPy's binomial: within p in total variation.
    rare = p < _RARE
    return piecewise(
        rare,
        lambda: np.minimum(poisson(rng, mean, shape), trials),
        lambda: rng.binomial(np.where(rare, 0, trials).astype(np.int64), p, shape).astype(float),
    )


def choose(rng: np.random.Generator, weights: Array) -> Array:
    """One index for each row of weights."""
    cumulative = np.cumsum(weights, axis=-1)
    return np.sum(cumulative[:, :-1] <= rng.random((len(weights), 1)) * cumulative[:, -1:], axis=1)


def multinomial(rng: np.random.Generator, counts: Array, probabilities: Array) -> Array:
    """A row of outcome counts for each count. The likeliest outcome goes last, to take what rounding leaves over."""
    order = np.argsort(probabilities)
    if counts.max(initial=0) <= HUGE_MEAN:
        return rng.multinomial(counts.astype(np.int64), probabilities[order])[:, np.argsort(order)]
    drawn, left = np.empty((len(counts), len(order))), counts.astype(float)
    for outcome, rest in zip(order[:-1], np.cumsum(probabilities[order][::-1])[::-1], strict=False):
        drawn[:, outcome] = binomial(rng, left, probabilities[outcome] / rest, left.shape)
        left = left - drawn[:, outcome]
    drawn[:, order[-1]] = left
    return drawn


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
