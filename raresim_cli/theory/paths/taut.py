"""The most likely way through a corridor, which is the taut string, and the twists that make it typical."""

import numpy as np

from raresim_cli.model.laws.transform import Cgf
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.theory.paths.costs import straight_cost


def taut_slopes(times: Array, low: Array, high: Array, free_slope: float) -> Array:
    """The slope, in each stride, of the shortest path from the origin with low <= S <= high at these times.

    By Jensen's inequality it has the least sum of stride * I(slope) for every convex I at once. After its last
    contact it takes `free_slope`, the mean. From each bend it goes straight until the looks ahead leave no common
    slope, and bends again at the look that bound it.

    >>> taut_slopes(np.array([1.0, 2, 3]), np.array([-9.0, -9, 5]), np.array([-1.0, 9, 9]), 0.0).tolist()
    [-1.0, 3.0, 3.0]
    """
    slopes, start, time, position = np.full(len(times), free_slope), 0, 0.0, 0.0
    while start < len(times):
        checkpoint()
        least, most = (
            np.append((ends[start:] - position) / (times[start:] - time), free_slope) for ends in (low, high)
        )
        conflicts = np.maximum.accumulate(least) > np.minimum.accumulate(most)
        if not conflicts.any():
            break
        conflict = int(np.argmax(conflicts))
        must_rise = least[conflict] > most[:conflict].min()
        binding = (most if must_rise else -least)[:conflict]
        contact = conflict - 1 - int(np.argmin(binding[::-1]))
        slopes[start : start + contact + 1] = (most if must_rise else least)[contact]
        start += contact + 1
        time, position = times[start - 1], (high if must_rise else low)[start - 1]
    return slopes


def twists_with_drift(law: Cgf, slopes: Array) -> Array:
    """The twist under which the walk has each slope as its drift; infinite past the end of the support."""
    distinct, which = np.unique(slopes, return_inverse=True)
    ones = np.ones(len(distinct))
    return sum(straight_cost(law, sign, ones, sign * distinct)[0] for sign in (1, -1))[which]  # type: ignore[index]
