"""Points on the edge of a curved piece, found along rays of twists.

The means under the twists fill the support of the law, whatever its units, and their rates are explicit.
"""

from functools import lru_cache

import numpy as np

from raresim_cli.model.laws.transform import Cgf
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.sets.events import Region
from raresim_cli.theory.sets.shape import margins
from raresim_cli.theory.sets.structure import whitening

_RAYS = 512
"""Tuning: in a plane they lie under a degree apart. The time of a search is in proportion."""
_REMOTE, _LEAST_RATE = 1e4, 0.1
"""Tuning: a ray is given up at this many times the least rate at which one entered, or times the second."""
_SWAMPED, _CANCELLED = 1e10, 1e6
"""Derived: a rate theta.x - cgf keeps an error under 2e-6, or 2e-10 of itself, while its terms are under these."""
_MOST_TRIALS = 64
"""Margin: over the 44 trials that take a ray from its first length to `_LONGEST`, or 25 and the 20 that close in."""
_FIRST_LENGTH, _GROWTH, _LONG, _LONG_GROWTH, _LONGEST = 0.02, 1.4, 100, 4, 1e12
"""Tuning: a ray's lengths, in 1 / sd. Faster growth would jump over thin pieces."""
_ON_EDGE, _AT_WALL = 1e-6, 1e-12
"""Tuning: how near a ray comes to the set's edge, and to the end of the cgf's domain, where the mean moves fastest."""
_SLIDES, _FIRST_TURN, _LEAST_TURN, _LEAST_GAIN = 16, 0.3, 0.02, 1e-5
"""Tuning: a ray turns toward the normal so often, until its turn or its relative gain is this small."""
DIFFERENCE = 1e-5
"""Derived: about the cube root of rounding, at which a central difference errs least."""


def twisted_means(law: Cgf, twists: Array) -> tuple[Array, Array]:
    """The mean under each twist and its rate; NaN and inf outside the domain, and where rounding swamps the rate."""
    with np.errstate(all="ignore"):
        cgf = law.cgf(twists)
        inside = np.isfinite(cgf)
        points = np.full(twists.shape, np.nan)
        if inside.any():
            points[inside] = law.gradient(twists[inside])
        terms = twists * points
        rates = terms.sum(axis=-1) - cgf
        # Once a twist has squeezed the law onto an atom, nothing else stops a search from letting it grow.
        inside &= ~(np.abs(terms).sum(axis=-1) > np.maximum(_SWAMPED, _CANCELLED * rates))
        return np.where(inside[..., None], points, np.nan), np.where(inside, rates, np.inf)


def directions(law: Cgf) -> Array:
    """The axes, the principal axes and a fixed spread of others, each of unit length."""
    basis = whitening(law)
    spread = np.random.Generator(np.random.SFC64(0)).standard_normal((_RAYS, len(basis)))
    if len(basis) == 2:
        # Derived: the golden angle, which spreads any number of rays evenly.
        angles = np.pi * (3 - np.sqrt(5)) * np.arange(1, _RAYS + 1)
        spread = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    rays = np.concatenate([np.eye(law.dim), -np.eye(law.dim), basis, -basis, spread @ basis])
    units = _unit(law, rays)
    return units[np.isfinite(units).all(axis=1)]


def _unit(law: Cgf, rays: Array) -> Array:
    with np.errstate(all="ignore"):
        return rays / np.sqrt(np.einsum("ij,jk,ik->i", rays, law.hessian(np.zeros(law.dim)), rays))[:, None]


@lru_cache(maxsize=32)
def entry_twists(law: Cgf, region: Region) -> Array:
    """Along each of many rays from 0, the first twist whose mean lies in the region.

    Beyond a plane the rays are sparse, so a copy of each, slid downhill along the edge, follows it in the list.
    """
    twists = _shoot(law, region, directions(law))
    twists = twists[np.isfinite(twists).all(axis=1)]
    if law.dim < 3 or not len(twists):
        return twists
    return np.stack([twists, _slide(law, region, twists)], axis=1).reshape(-1, law.dim)


def _shoot(law: Cgf, region: Region, rays: Array) -> Array:
    """Grows each ray, then halves its last growth or the way to the edge of the domain. NaN for a ray that misses."""
    outside, inside, wall = np.zeros(len(rays)), np.full(len(rays), np.inf), np.full(len(rays), np.inf)
    active = np.flatnonzero(np.isfinite(rays).all(axis=1))
    least = np.inf
    for _ in range(_MOST_TRIALS):
        checkpoint()
        if not len(active):
            break
        low, high = outside[active], inside[active]
        further = np.maximum(low * np.where(low > _LONG, _LONG_GROWTH, _GROWTH), _FIRST_LENGTH)
        trial = np.minimum(further, (low + np.minimum(wall[active], high)) / 2)
        points, rates = twisted_means(law, trial[:, None] * rays[active])
        valid = np.isfinite(rates)
        hit = region.contains(points) & valid
        wall[active] = np.where(valid, wall[active], trial)
        inside[active], outside[active] = np.where(hit, trial, high), np.where(hit | ~valid, low, trial)
        ends = np.minimum(np.minimum(inside * (1 - _ON_EDGE), wall * (1 - _AT_WALL)), _LONGEST)
        least = np.min(rates[hit], initial=least)
        remote = valid & (inside[active] == np.inf) & (rates > _REMOTE * (least + _LEAST_RATE))
        active = active[(outside[active] < ends[active]) & ~remote]
    return np.where(inside < np.inf, inside, np.nan)[:, None] * rays


def _slide(law: Cgf, region: Region, twists: Array) -> Array:
    """At a minimum the twist is normal to the edge, so each ray turns toward the normal while its rate falls."""
    points, rates = twisted_means(law, twists)
    spreads = np.sqrt(np.diag(law.hessian(np.zeros(law.dim))))
    # Margin: the floor keeps a step where the rate is 0.
    steps = DIFFERENCE * np.where(spreads > 0, spreads, 1.0) * np.sqrt(max(rates.min(), 1e-12))
    turns = np.full((len(twists), 1), _FIRST_TURN)
    for _ in range(_SLIDES):
        around = np.concatenate([points + sign * np.diag(steps)[:, None] for sign in (1, -1)]).reshape(-1, law.dim)
        with np.errstate(all="ignore"):
            ahead, behind = margins(region, around).min(axis=1).reshape(2, law.dim, -1)
            rays = (1 - turns) * _unit(law, twists) + turns * _unit(law, (ahead - behind).T / steps)
        trials = _shoot(law, region, _unit(law, rays))
        met = np.isfinite(trials).all(axis=1, keepdims=True)
        lower = met & (twisted_means(law, np.where(met, trials, twists))[1] < rates)[:, None]
        # Tuning: a turn grows slowly while it gains, and shrinks fast when it does not.
        twists, turns = np.where(lower, trials, twists), np.where(lower, np.minimum(1.3 * turns, 1), turns / 3)
        previous, (points, rates) = rates, twisted_means(law, twists)
        if np.all(np.where(lower[:, 0], previous - rates < _LEAST_GAIN * rates, turns[:, 0] < _LEAST_TURN)):
            break
    return twists
