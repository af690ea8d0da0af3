"""The trapezoid rule on a circle, for rows on the whole numbers. Its bound is proved.

With V(x) the expectation at the point x and h(s) = K(s) - s x + log G(s), the mean of the integrand over N points is
the sum over all j of V(x + j N) exp(theta j N). By Chernoff's bound the term j is at most
exp(h(s) - |s - theta| |j| N) for any s on its side of theta. A node t is left out where the modulus is negligible, by
|E exp(i t Y)| <= exp(-sum of D (1 - cos(w t))) over the terms, with weights w and the dampings D below.
"""

from collections.abc import Iterator

import numpy as np

from raresim_cli.estimators.rows.saddles import POINT, Saddles
from raresim_cli.model.laws.families.law_rows import Rows
from raresim_cli.model.numerics.arrays import Array, in_chunks
from raresim_cli.model.numerics.bounded_arrays import Bounded

_LADDER = (1.5, 7.0)
"""Tuning: the trial s, in widths of the peak. The second is best for a normal law, and the first for a skewed one."""
_WIDEST, _MOST_OF_ROOM = 3.0, 0.95
"""Tuning: the greatest width, past which a count's cgf soars; and the share of the way to a pole that s may go."""
_MOST_SCREENED, _MOST_WORK = 2**22, 2**21
"""Tuning: for one row, nodes times distinct weights, and evaluated nodes times terms. Each takes about 0.3 s."""
_MOST_NODES = 2**18
"""Tuning: for one row. It bounds the memory."""
_MOST_UNSCREENED = 2**9
"""Tuning: for one row of which no node can be left out. Beyond it the general rules are quicker."""
_PERIODS_AN_OCTAVE = 4
"""Tuning: where rows may share a circle. With fewer, more rows share one, and each has more nodes than it needs."""
_NODES_AT_ONCE = 2**15
"""Tuning: bounds the memory."""


def on_circles(saddles: Saddles, tolerance: float) -> tuple[Bounded, Array]:
    """The integrals, and the nodes that each took."""
    count, rows = len(saddles.x), saddles.rows
    allowed = tolerance / 8 / np.sqrt(1 + 2 * np.pi * saddles.curvature)  # over the peak, by the normal approximation
    half = np.maximum(*(_period(saddles, side, allowed) for side in (-1, 1))) / 2
    stride = np.exp2(np.maximum(np.floor(np.log2(half / _PERIODS_AN_OCTAVE)), 0)) if saddles.is_costly else 1
    period = 2 * stride * np.ceil(half / stride) + 1
    contours = saddles.contours(period)
    sizes, dampings = _dampings(saddles)
    depth = -np.log(allowed)
    # With no weight above 1 the bound falls all the way to t = pi.
    last = np.where(sizes.max(axis=1) == 1, np.arccos(np.fmax(1 - depth / dampings.sum(axis=1), -1.0)), np.pi)
    nodes = np.floor(last / (2 * np.pi) * period)
    distinct = 1 + np.count_nonzero(np.diff(np.sort(sizes, axis=1), axis=1), axis=1)
    feasible = (nodes <= (_MOST_NODES if isinstance(rows, Rows) else _MOST_UNSCREENED)) & (
        nodes * distinct <= _MOST_SCREENED
    )
    total, rounding, taken = np.ones(count), 2 * saddles.rounding, np.ones(count, int)
    for which, numbers in _numbered(np.flatnonzero(feasible), nodes[feasible].astype(int)):
        t = 2 * np.pi * (numbers + 1) / period[which]
        kept = _log_decay(sizes, dampings, which, t) < depth[which]
        feasible &= np.bincount(which[kept], minlength=count) * rows.terms <= _MOST_WORK
        kept &= feasible[which]
        keys = None if contours is None else (contours[which] * _MOST_NODES + numbers)[kept]
        ratios, errors, _ = saddles.ratios(which[kept], 1j * t[kept, None], keys)
        total += 2 * np.bincount(which[kept], ratios[:, 0].real, count)
        rounding += 2 * np.bincount(which[kept], errors[:, 0], count)
        taken += np.bincount(which[kept], minlength=count)
    # Each side's aliases add to at most twice their first, and the nodes that were left out to `allowed`.
    errors = np.where(feasible, rounding / period + 5 * allowed, np.inf)
    return Bounded(total / period, errors, saddles.log_peak), taken


def _numbered(which: Array, counts: Array) -> Iterator[tuple[Array, Array]]:
    """The row and the number, from 0, of counts[i] nodes of each row which[i], a few whole rows at a time."""
    batches = np.cumsum(counts) // _NODES_AT_ONCE
    for batch in np.split(np.arange(len(which)), np.flatnonzero(np.diff(batches)) + 1):
        own = counts[batch]
        yield np.repeat(which[batch], own), np.arange(own.sum()) - np.repeat(np.cumsum(own) - own, own)


def _period(saddles: Saddles, side: int, allowed: Array) -> Array:
    """The least N at which the first alias on one side is within `allowed` of the peak."""
    if side > 0:
        room = saddles.rows.twist_limit - saddles.theta
    else:
        room = saddles.theta + (saddles.rows.mirrored.twist_limit if saddles.power == POINT else 0.0)
    width, periods = np.fmin(saddles.curvature**-0.5, _WIDEST), []
    for rung in _LADDER:
        distance = np.minimum(rung * width, _MOST_OF_ROOM * room)
        rise = saddles.log_height(saddles.theta + side * distance) - saddles.log_peak
        periods.append((np.maximum(rise, 0.0) - np.log(allowed)) / distance)
    return np.fmin.reduce(periods)


def _dampings(saddles: Saddles) -> tuple[Array, Array]:
    """The weights' sizes, and for each the total D of its terms.

    In u = 1 - cos t, a count's log modulus is concave (binomial), linear (Poisson) or convex (negative binomial). So it
    lies under its tangent at 0, which is -u times the variance, or under its chord to t = pi.
    """
    rows = saddles.rows
    if not isinstance(rows, Rows):  # no node is left out
        return np.ones((len(rows), 1)), np.zeros((len(rows), 1))
    twisted = rows.family.twisted_at(rows.weights * saddles.theta[:, None])
    zeros = np.zeros(rows.weights.shape)
    dampings = rows.copies * np.fmin(twisted.variance_at(zeros), -twisted.cgf_at(zeros + 1j * np.pi).real / 2)
    sizes = np.abs(rows.weights)
    dampings = np.where(sizes > 0, np.maximum(dampings, 0.0), 0.0)
    order = np.lexsort(sizes)
    sizes = sizes[:, order]
    starts = np.flatnonzero(np.append(True, (sizes[:, 1:] != sizes[:, :-1]).any(axis=0)))
    return sizes[:, starts], np.add.reduceat(dampings[:, order], starts, axis=1)


def _log_decay(sizes: Array, dampings: Array, which: Array, t: Array) -> Array:
    def decay(nodes: Array) -> Array:
        own = which[nodes[:, 0]]
        return 2 * (dampings[own] * np.sin(sizes[own] * t[nodes] / 2) ** 2).sum(axis=1)

    return in_chunks(decay, np.arange(len(t))[:, None], sizes.shape[1])
