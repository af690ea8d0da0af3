"""Branch and bound: proving that a search of a curved piece missed no point with a lower rate."""

import numpy as np

from raresim_cli.model.interval_arithmetic import formula_range
from raresim_cli.model.laws.transform import Cgf
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.sets.events import Region
from raresim_cli.theory.sets.rays import twisted_means

_MOST_BOXES, _MOST_WORK = 6000, 150_000
"""Tuning: the boxes kept at once, and in all: about a second. More would prove a little more in five dimensions."""
_HALVINGS = 40
"""Tuning: of each side. A box is then 1e-12 of the first, where rounding takes over."""
_COARSE = 3
"""Tuning: until each side is halved so often, a box's centre is too rough a start for a local search."""
_CHERNOFF_TWISTS = 1.5 ** np.arange(-40, 20)
"""Tuning: in units of a normal law's best twist. Any twist gives a true bound; this grid's best is within 2%."""
_RIDGE = 1e-9
"""Margin: over the rounding of a correlation matrix, so that a singular one can be solved."""
_DAMPINGS = 4.0 ** -np.arange(8)
"""Tuning: the shares of a Newton step that are tried. A step that fails only leaves a weaker plane."""


def may_meet(region: Region, low: Array, high: Array) -> Array:
    """False for the boxes that surely hold no point of the region."""
    return formula_range(region.condition, low / region.unit, high / region.unit).high > 0


def rate_floor(law: Cgf, region: Region, level: float) -> tuple[float, Array]:
    """A proven lower bound, at most `level`, on the rate in the region; and twists near which it may be lower.

    Every twist gives a plane theta.x - cgf(theta) that lies below the rate, so each box carries one of its own.
    """
    low, high = _level_box(law, level)
    twists, work = np.zeros((1, law.dim)), 0
    widths = np.where(high > low, high - low, 1.0)[0]
    floor, suspects = level, np.zeros((0, law.dim))
    bounds = np.zeros(1)
    for depth in range(_HALVINGS * law.dim):
        checkpoint()
        axis = int(np.argmax(((high - low) / widths).max(axis=0)))
        middle = np.where(np.arange(law.dim) == axis, (low + high) / 2, np.nan)
        low, high = np.concatenate([low, np.fmax(low, middle)]), np.concatenate([np.fmin(high, middle), high])
        kept = may_meet(region, low, high)
        low, high, twists, bounds = low[kept], high[kept], np.tile(twists, (2, 1))[kept], np.tile(bounds, 2)[kept]
        if not len(low):
            return floor, suspects
        centres = (low + high) / 2
        twists, planes = _toward(law, twists, centres)
        bounds = np.maximum(bounds, planes - np.sum(np.abs(twists) * (high - low), axis=1) / 2)
        inside = np.flatnonzero((planes < level) & region.contains(centres))
        if len(inside) and depth > _COARSE * law.dim:
            suspects = twists[inside[[np.argmin(planes[inside])]]]
        order = np.argsort(bounds)
        order = order[bounds[order] < floor]
        if len(order) > _MOST_BOXES:
            floor, order = float(bounds[order[_MOST_BOXES]]), order[:_MOST_BOXES]
        low, high, twists, bounds = low[order], high[order], twists[order], bounds[order]
        work += len(order)
        if not len(order):
            return floor, suspects
        if work > _MOST_WORK:
            break
    return float(bounds[0]), np.concatenate([suspects, twists[:1]])


def _level_box(law: Cgf, level: float) -> tuple[Array, Array]:
    """A box that holds every point whose rate is below the level, by Chernoff's bound on each coordinate."""
    spread = np.sqrt(np.diag(law.hessian(np.zeros(law.dim))))
    ends = []
    for axis, size in zip(np.concatenate([-np.eye(law.dim), np.eye(law.dim)]), np.tile(spread, 2), strict=True):
        sizes = np.sqrt(level) * _CHERNOFF_TWISTS / (size or 1.0)
        with np.errstate(all="ignore"):
            ends.append(min(float(np.min((level + law.cgf(sizes[:, None] * axis)) / sizes)), law.extent(axis)))
    return -np.array([ends[: law.dim]]), np.array([ends[law.dim :]])


def _toward(law: Cgf, twists: Array, centres: Array) -> tuple[Array, Array]:
    """One damped Newton step toward the twist whose mean is each centre, and the height of its plane there."""
    with np.errstate(all="ignore"):
        planes = np.sum(twists * centres, axis=1) - law.cgf(twists)
        hessians = law.hessian(twists)
        sizes = np.sqrt(np.einsum("ijj->ij", hessians))
        sizes = np.where(sizes > 0, sizes, np.inf)
        scaled = np.nan_to_num(hessians / sizes[:, :, None] / sizes[:, None, :]) + _RIDGE * np.eye(law.dim)
        misses = (centres - twisted_means(law, twists)[0]) / sizes
        steps = np.linalg.solve(scaled, misses[..., None])[..., 0] / sizes
        waiting = np.arange(len(twists))
        for share in _DAMPINGS:
            trials = twists[waiting] + share * steps[waiting]
            heights = np.sum(trials * centres[waiting], axis=1) - law.cgf(trials)
            better = np.isfinite(heights) & (heights >= planes[waiting])
            twists[waiting[better]], planes[waiting[better]] = trials[better], heights[better]
            if not len(waiting := waiting[~better]):
                break
    return twists, planes
