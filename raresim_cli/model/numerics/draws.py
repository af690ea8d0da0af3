"""Draws of gamma variables, of counts of any size and from tables of probabilities, and sums of many draws."""

import math
from collections.abc import Callable

import numpy as np

from raresim_cli.model.numerics.arrays import CHUNK, Array, piecewise
from raresim_cli.model.numerics.clock import checkpoint

HUGE_MEAN = 1e9
"""Margin: NumPy's acceptance tests take differences of terms of size m log m, whose rounding is 5e-6 at this mean."""
_SHORT_SD = 12.0
"""Margin: a count falls this many sd short of its mean with a probability under 1e-32."""
_LARGE_ORDER = 11.0
"""Derived: the bound 1.5 d e^4 follows from 1 + t >= 1/2, and from this order on it is over 1 wherever e <= -1/2."""
_MANY_DRAWS = 2**15
"""Tuning: for fewer, the calls are so short that threads spend what they save on handing over the GIL."""
_RARE = 1e-9
"""Tuning: below this p, rounding in 1 - p errs by more than the Poisson law does."""


def standard_gamma(rng: np.random.Generator, order: Array, shape: tuple[int, ...]) -> Array:
    """For a large order, Marsaglia and Tsang's method on whole arrays, which is a third quicker than NumPy's loop.

    With d = order - 1/3 and e = Z / sqrt(9 d), it keeps d (1 + e)^3 with the chance exp(h), where h is -3 d times the
    integral of t^3 / (1 + t) from 0 to e. So 1 - exp(h) <= 1.5 d e^4, and few draws need h itself.
    """
    if np.ndim(order) or order < _LARGE_ORDER or math.prod(shape) < _MANY_DRAWS:
        return (
            rng.standard_exponential(shape) if np.ndim(order) == 0 and order == 1 else rng.standard_gamma(order, shape)
        )
    d, e, share = order - 1 / 3, rng.standard_normal(math.prod(shape)), rng.random(math.prod(shape))
    e *= 1 / math.sqrt(9 * d)
    work = e * e
    work *= work
    work *= 1.5 * d
    doubtful = np.flatnonzero(share < work)
    own = np.maximum(e[doubtful], -1.0)
    with np.errstate(divide="ignore"):
        refused = doubtful[share[doubtful] < -np.expm1(3 * d * (np.log1p(own) - own * (1 - own * (1 / 2 - own / 3))))]
    e += 1
    np.multiply(e, e, out=work)
    work *= e
    work *= d
    work[refused] = rng.standard_gamma(order, len(refused))
    return work.reshape(shape)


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
