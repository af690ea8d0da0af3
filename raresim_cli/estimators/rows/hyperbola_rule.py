"""The trapezoid rule on a hyperbola, for rows with a density whose transform lets a contour bend.

Along z = theta + scale (i sinh s + bend (cosh s - 1)) the integrand falls doubly exponentially, and the rule's error
squares when its step is halved. The bound is the whole change at the last halving, which is an estimate, plus the
geometric continuation of the last nodes, plus rounding. That continuation is of the envelope: a compound's transform
can fall and rise again. The more alike its claims are, the less its contour may bend, and the step shrinks in
proportion. That keeps the rate of convergence.
"""

import math

import numpy as np

from raresim_cli.estimators.rows.saddles import Saddles
from raresim_cli.model.numerics.arrays import CHUNK, Array
from raresim_cli.model.numerics.bounded_arrays import Bounded

_SCALE, _BEND = 2.0, 0.5
"""Tuning: in widths of the peak; and the slope, half of that at which a normal transform would stop falling."""
_WIDEST_STEP, _DEPTH_BY_STEP = 0.1, 1.3
"""Tuning: with a step h, the rule of step 2 h errs by about exp(-1.3 / h), so most rows need no further halving."""
_FIRST_END, _EXTENSION, _LAST_END = 2.8, 0.6, 40.0
"""Tuning: in s. The first is enough for a nearly normal law, and the last is 1e17 widths out."""
_RISES = 10.0
"""Margin: a compound's contour may have to go on straight up, where its envelope falls in about 1 / steepest widths."""
_LEAST_STEEPEST = 0.25
"""Margin: over the 0.09 at which a halving was seen to miss a ripple. Claims more alike go to the general rules."""
_MOST_HALVINGS = 4
"""Tuning: a row that needs more is better served by the general rules."""


def on_hyperbolas(saddles: Saddles, tolerance: float) -> tuple[Bounded, Array]:
    """The integrals, and the nodes that each took."""
    count, rows = len(saddles.x), saddles.rows
    room = np.minimum(rows.twist_limit - saddles.theta, rows.mirrored.twist_limit + saddles.theta)
    scale = _SCALE * np.minimum(saddles.curvature**-0.5, room)
    steepest = rows.steepest(saddles.theta)
    bend = np.where(saddles.x >= rows.location, _BEND, -_BEND) * steepest
    step = _DEPTH_BY_STEP / max(-math.log(tolerance), _DEPTH_BY_STEP / _WIDEST_STEP)
    total, even, rounding = np.full(count, 0.5), np.full(count, 0.5), saddles.rounding.copy()
    ends, contours = np.zeros((count, 2)), saddles.contours(bend)

    def add(active: Array, s: Array) -> None:
        """Adds these nodes to each row's sums, and keeps the envelope at the last two."""
        sinh, cosh = np.sinh(s), np.cosh(s)
        slopes, at_once = np.hypot(cosh, _BEND * sinh), max(1, CHUNK // 4 // len(s))
        for start in range(0, len(active), at_once):
            which = active[start : start + at_once]
            own_scale, own_bend = scale[which, None], bend[which, None]
            steps = np.empty((len(which), len(s)), complex)
            steps.real, steps.imag = own_scale * own_bend * (cosh - 1), own_scale * sinh
            ratios, errors, envelope = saddles.ratios(which, steps, None if contours is None else contours[which])
            values = ratios.real * cosh + ratios.imag * (own_bend * sinh)
            total[which] += values.sum(axis=1)
            even[which] += values[:, 1::2].sum(axis=1)
            rounding[which] += (errors * slopes).sum(axis=1) + np.where(np.isnan(envelope.max(axis=1)), np.nan, 0.0)
            ends[which] = envelope[:, -2:] * slopes[-2:]

    nodes, beyond = np.zeros(count, int), np.full(count, np.inf)
    active = np.flatnonzero(steepest >= _LEAST_STEEPEST)
    done, more = 0, 2 * math.ceil(_FIRST_END / step / 2)
    while len(active) and done * step < _LAST_END:
        add(active, step * np.arange(done + 1, done + more + 1))
        before, last = ends[active].T
        beyond[active] = np.where(last < before, last / (1 - last / before), np.where(last == 0, 0.0, np.inf))
        beyond[active] += last * np.where(steepest[active] < 1, _RISES / (step * steepest[active]), 0.0)
        done += more
        nodes[active], more = done, 2 * math.ceil(max(_EXTENSION / step, done / 4) / 2)
        active = active[beyond[active] > tolerance / 4 * np.abs(total[active])]

    parts, change = np.ones(count, int), np.abs(total - 2 * even)
    for halving in range(_MOST_HALVINGS):
        is_open = (change * parts > tolerance / 2 * np.abs(total) + rounding) | (parts * steepest < 1)
        if not len(active := np.flatnonzero(is_open & (beyond + rounding < np.inf))):
            break
        coarse = total[active] / 2**halving
        for length in np.unique(nodes[active]):
            add(active[nodes[active] == length], step / 2**halving * (np.arange(length * 2**halving) + 0.5))
        parts[active] *= 2
        change[active] = np.abs(total[active] / parts[active] - coarse)
    unit = scale * step / np.pi
    return Bounded(unit * total / parts, unit * (change + beyond + rounding / parts), saddles.log_peak), nodes * parts
