"""The trapezoid rule on a hyperbola, for rows with a density whose transform lets a contour bend.

Along z = theta + scale (i sinh s + bend (cosh s - 1)) the integrand falls doubly exponentially, and the rule's error
squares when its step is halved. The bound is the whole change at the last halving, which is an estimate, plus the
geometric continuation of the last nodes, plus rounding.
"""

import numpy as np

from raresim_cli.estimators.rows.saddles import Saddles, numbered
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.bounded import Bounded

_SCALE, _BEND = 1.6, 0.5
"""Tuning: in widths of the peak; and the slope, half of that at which a normal transform would stop falling."""
_STEP, _FIRST_NODES, _MORE_NODES = 0.2, 16, 4
"""Tuning: the first rule reaches s = 3.2, which is enough for a nearly normal law, and grows by so many nodes."""
_MOST_NODES, _MOST_HALVINGS = 200, 4
"""Tuning: s = 40 is 1e17 widths out. A row that needs more of either is better served by the general rules."""


def on_hyperbolas(saddles: Saddles, tolerance: float) -> Bounded:
    count, rows = len(saddles.x), saddles.rows
    room = np.minimum(rows.twist_limit - saddles.theta, rows.scaled(-1.0).twist_limit + saddles.theta)
    scale = _SCALE * np.minimum(saddles.curvature**-0.5, room)
    shift = rows.added(lambda family, weights, _: weights * family.location(), saddles.theta)
    bend = np.where(saddles.x >= shift, _BEND, -_BEND)
    total, rounding = np.full(count, 0.5), saddles.rounding.copy()

    def add(which: Array, s: Array) -> Array:
        """Adds these nodes to their rows' sums, and gives their moduli."""
        sinh, cosh = np.sinh(s), np.cosh(s)
        ratios, errors = saddles.ratios(which, scale[which] * (1j * sinh + bend[which] * (cosh - 1)))
        slopes = np.hypot(cosh, _BEND * sinh)
        total[:] += np.bincount(which, ratios.real * cosh + ratios.imag * bend[which] * sinh, count)
        rounding[:] += np.bincount(which, errors * slopes, count)
        return np.abs(ratios) * slopes

    nodes, beyond, active, more = np.zeros(count, int), np.full(count, np.inf), np.arange(count), _FIRST_NODES
    while len(active) and nodes[active[0]] < _MOST_NODES:
        s = _STEP * (nodes[active[0]] + 1 + np.arange(more))
        before, last = add(np.repeat(active, more), np.tile(s, len(active))).reshape(-1, more)[:, -2:].T
        beyond[active] = np.where(last < before, last * before / (before - last), np.where(last == 0, 0.0, np.inf))
        nodes[active] += more
        active, more = active[beyond[active] > tolerance / 4 * np.abs(total[active])], _MORE_NODES

    parts, change, active = np.ones(count), np.full(count, np.inf), np.flatnonzero(beyond < np.inf)
    for halving in range(_MOST_HALVINGS):
        coarse = total[active] / 2**halving
        for which, numbers in numbered(active, nodes[active] * 2**halving):
            add(which, _STEP / 2**halving * (numbers + 0.5))
        parts[active] *= 2
        change[active] = np.abs(total[active] / parts[active] - coarse)
        if not len(active := active[(change * parts > tolerance / 2 * np.abs(total) + rounding)[active]]):
            break
    unit = scale * _STEP / np.pi
    return Bounded(unit * total / parts, unit * (change + beyond + rounding / parts), saddles.log_peak)
