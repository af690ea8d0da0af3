"""The bracketing solver: where increasing functions cross 0, many at once."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from raresim_cli.model.numerics.arrays import EPS, Array, all_finite
from raresim_cli.model.numerics.clock import checkpoint

_MOST_STEPS = 300
"""Margin: over the 170 widenings that span the doubles, and the 60 halvings that then close a bracket."""
_WIDENING = 64.0
"""Tuning: toward an open end, a step multiplies |x| by at most this. More overshoots into overflow."""
_LOPSIDED = 16.0
"""Tuning: a positive bracket whose ends differ by this factor is halved in logarithms, but by no more than this."""
_PATIENCE = 3
"""Tuning: after so many secant steps that did not halve |miss|, the bracket is halved instead."""


class Probe(NamedTuple):
    """A function's values at some points."""

    miss: Array
    """NaN counts as positive, as beyond the end of a domain."""
    slope: Array | None = None
    """None asks for secant steps, and NaN for a halving."""
    noise: Array | float = 0.0
    """A point whose |miss| is no larger is a root."""


class Root(NamedTuple):
    x: Array
    low: Array
    """The last point with a negative miss, or the end that was given; `high` likewise."""
    high: Array


def find_root(
    probe: Callable[[Array, Array], Probe],
    low: Array,
    high: Array,
    start: Array,
    tolerance: float,
    span: float = 0.0,
    first_step: float = math.inf,
) -> Root:
    """Newton's or secant steps that stay inside a bracket, which is halved where they leave it or stall.

    probe(x, rows) evaluates the functions numbered `rows` at x. An end may be infinite, and is never probed. A row
    stops when its step is under tolerance * |x|, when |miss| <= noise, or when its bracket has closed, so its digits
    do not depend on the other rows. With a `span`, only the points start + k span are probed, and the search ends on
    two neighbours. With a `first_step`, for a start that is near the root and far from 0, no step is longer than that,
    doubled each turn.
    """
    x = np.array(start, float)
    low, high = (np.full(x.shape, end, float) for end in (low, high))
    best, best_miss, stalls = np.array([[np.nan], [np.inf], [0.0]]).repeat(len(x), axis=1)
    rows = np.arange(len(x))
    for turn in range(_MOST_STEPS):
        if not len(rows):
            break
        checkpoint()
        now = x[rows]
        miss, slope, noise = probe(now, rows)
        with np.errstate(all="ignore"):
            is_short = miss < 0
            below, above = np.where(is_short, now, low[rows]), np.where(is_short, high[rows], now)
            if slope is None:
                stalls[rows] = np.where(np.abs(miss) < np.abs(best_miss[rows]) / 2, 0, stalls[rows] + 1)
                secant = (miss - best_miss[rows]) / (now - best[rows])
                slope = np.where((stalls[rows] < _PATIENCE) & np.isfinite(secant), secant, np.nan)
                better = np.abs(miss) < np.abs(best_miss[rows])
                best[rows[better]], best_miss[rows[better]] = now[better], miss[better]
            following, by_halving, done = _step(
                now, now - miss / slope, below, above, tolerance, span, first_step * 2.0**turn
            )
        done |= np.abs(miss) <= noise
        x[rows] = np.where(done & by_halving, now, following)
        low[rows], high[rows] = below, above
        rows = rows[~done]
    return Root(x, low, high)


def _step(
    now: Array, proposed: Array, low: Array, high: Array, tolerance: float, span: float, longest: float
) -> tuple[Array, Array, Array]:
    """The next point, whether it is a halving because the proposed one is unsafe, and whether the search is over."""
    floor, ceiling = low, high
    if longest < math.inf:
        floor, ceiling = np.maximum(low, now - longest), np.minimum(high, now + longest)
    elif not (all_finite(low) and all_finite(high)):
        size = np.where(now == 0, max(span, 1.0), np.abs(now))
        floor = np.where(np.isfinite(low), low, np.minimum(_WIDENING * now, -size))
        ceiling = np.where(np.isfinite(high), high, np.maximum(_WIDENING * now, size))
    following, safe = proposed, (proposed > floor) & (proposed < ceiling)
    if np.count_nonzero(safe) < len(safe):
        lopsided = (low >= 0) & (high > _LOPSIDED * low)
        middle = np.where(lopsided, np.fmax(np.sqrt(low * high), high / _LOPSIDED), (low + high) / 2)
        following = np.where(safe, proposed, np.clip(middle, floor, ceiling))
    if span:
        least, most = np.floor((low - now) / span + 0.5) + 1, np.ceil((high - now) / span - 0.5) - 1
        following, done = now + span * np.clip(np.rint((following - now) / span), least, most), least > most
        safe &= ~done
    else:
        closed = high - low <= 4 * EPS * np.minimum(np.abs(low), np.abs(high))
        done = closed | (np.abs(proposed - now) <= tolerance * np.abs(now))
    return following, ~safe, done
