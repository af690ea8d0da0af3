"""The least cost, in rate, at which a walk reaches a level."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from raresim_cli.model.laws.families.continuous import Normal
from raresim_cli.model.laws.transform import Cgf
from raresim_cli.model.numerics.arrays import Array, in_chunks, quiet
from raresim_cli.model.numerics.roots import Probe, find_root
from raresim_cli.model.processes.process import Limit
from raresim_cli.theory.paths.sketch import COSTLY, sketch_of
from raresim_cli.theory.saddle import conjugate_twist, unit_twist

TAIL = 38.0
"""Margin: grids and strides leave out tails of twisted mass exp(-TAIL), which is under the rounding of 1."""
_STRONGEST = 200.0
"""Margin: over a law's resolution, a twist that leaves all but its largest step a share under exp(-200)."""
_FEW = 8
"""Tuning: so few points are solved directly, without a table or a bound."""
_NEAR_LEAST = 1e-3
"""Margin: over the tolerance within which two costs tie."""


def cgf(law: Cgf, theta: Array | float) -> Array:
    return law.cgf(np.asarray(theta, float)[..., None])


def drift(law: Cgf, theta: Array | float) -> Array:
    return law.gradient(np.asarray(theta, float)[..., None])[..., 0]


def variance(law: Cgf, theta: Array | float) -> Array:
    return law.hessian(np.asarray(theta, float)[..., None])[..., 0, 0]


def farthest(law: Cgf, theta: float, sign: int, steps: Array, tail: Array | float = TAIL) -> Array:
    """For each k of `steps`, a level that sign * S_k passes with a chance under exp(-tail) when twisted by theta.

    It is Chernoff's (k (cgf(theta + s) - cgf(theta)) + tail) / s at the best of some s, and inf on a heavy side.
    """
    spread, growth = math.sqrt(variance(law, theta)), float(cgf(law, theta))
    end, room = sign * law.support[sign > 0] * steps, sign * (law.domain[sign > 0] - theta)
    if 0 < spread < math.inf and room > 0:
        # Tuning: a normal law's best s is 9 / (spread sqrt(k)), and a rare large step's may be far smaller.
        shifts = (
            2.0 ** np.arange(-math.log2(steps.max()) / 2 - 12, 6 - math.log2(min(steps.min(), 1)) / 2, 0.5) / spread
        )
        # Tuning: two more near the end of the domain, where an exponential tail has its best.
        shifts = np.append(shifts[shifts < room], room * np.array([0.8, 0.95]) if room < math.inf else [])
        with np.errstate(all="ignore"):
            rises, tails = cgf(law, theta + sign * shifts) - growth, np.broadcast_to(tail, steps.shape)
            bounds = in_chunks(
                lambda rows: np.fmin.reduce((rows[:, :1] * rises + rows[:, 1:]) / shifts, axis=1, initial=np.inf),
                np.column_stack([steps, tails]),
                len(shifts) + 1,
            )
        end = np.fmin(end, bounds)
    return end


def straight_cost(law: Cgf, sign: int, time: Array, level: Array) -> tuple[Array, Array]:
    """The twist and the cost of a straight path to sign * S >= level; both are 0 where the mean path gets there."""
    slope = level / time
    twist, cost = np.zeros(len(slope)), np.where(slope == np.inf, np.inf, 0.0)
    rare = (slope > sign * law.mean[0]) & (slope < np.inf)
    if isinstance(law, Normal) and law.sd > 0:  # the law of most designs, whose searches call this in a loop
        twist[rare] = (sign * slope[rare] - law.centre) / law.sd**2
        with np.errstate(over="ignore"):
            cost[rare] = time[rare] * (twist[rare] * law.sd) ** 2 / 2
        return twist, cost
    if isinstance(law, Limit) or (len(slope) > _FEW and sketch_of(law) is not None):
        inside = rare & ((slope < sign * law.support[sign > 0]) | (isinstance(law, Limit)))
        twist[inside], cost[inside] = bent_cost(law, sign, [Leg(time[inside])], level[inside])
        rare &= ~inside
    if rare.any():
        twist[rare], rate = conjugate_twist(law, sign * slope[rare])
        cost[rare] = time[rare] * rate
    return twist, cost


@quiet
def least_costs(law: Cgf, sign: int, time: Array, level: Array) -> Array:
    """`straight_cost` where it may be least, and elsewhere a lower bound from another point's twist.

    A tabulated law is slow near the end of its domain, which is where the hopeless early times would lead.
    """
    if law.cost < COSTLY or sketch_of(law) is not None:
        return straight_cost(law, sign, time, level)[1]
    costs, unsolved = np.zeros(len(time)), np.ones(len(time), bool)
    for probes_left in range(_FEW, -1, -1):
        least = np.min(costs[~unsolved], initial=np.inf)
        if not len(chosen := np.flatnonzero(unsolved & (costs <= least * (1 + _NEAR_LEAST)))):
            break
        if probes_left:  # the gentlest slope first, and then the middle one of those that are left
            by_slope = chosen[np.argsort((level / time)[chosen])]
            chosen = by_slope[[len(by_slope) // 2 if least < np.inf else 0]]
        twists, costs[chosen] = straight_cost(law, sign, time[chosen], level[chosen])
        unsolved[chosen] = False
        bounds = abs(twists[0]) * level - time * float(cgf(law, np.nan_to_num(twists[0])))
        costs[unsolved] = np.fmax(costs, bounds)[unsolved]
    return costs


@dataclass(frozen=True)
class Leg:
    """`length` steps, each twisted by scale * theta + shift."""

    length: Array
    scale: Array | float = 1.0
    shift: float = 0.0

    def __getitem__(self, chosen: Array) -> "Leg":
        return Leg(self.length[chosen], np.broadcast_to(self.scale, self.length.shape)[chosen], self.shift)


def bent_cost(law: Cgf, sign: int, legs: Sequence[Leg], level: Array) -> tuple[Array, Array]:
    """The theta, of the given sign, that maximises |theta| level - sum of length * cgf(scale * theta + shift).

    Also the maximum. Any theta gives a lower bound, which stands in where a costly search shows the cost to be high.
    """
    direction = np.array([float(sign)])
    unit, limit, sketch = unit_twist(law, direction), law.twist_limit(direction), sketch_of(law)
    if isinstance(law, Limit) and sign * law.support[sign > 0] < np.inf:
        # A few steps of a chain can be steeper than its best cycle, and then no twist has that drift.
        limit = _STRONGEST / law.resolution(np.zeros(1))
    size, cost, unsolved = np.zeros(len(level)), np.zeros(len(level)), np.ones(len(level), bool)
    if sketch and len(level) > _FEW and all(abs(leg.shift) < sketch.end(1 if leg.shift > 0 else -1) for leg in legs):
        size, cost, unsolved = _maximise(sketch.derivative, sign, legs, level, unit, sketch.end(sign), closed=True)
        least = np.min(cost[~unsolved], initial=np.inf)
        unsolved &= cost <= least + abs(least)
    if unsolved.any():
        size[unsolved], cost[unsolved], _ = _maximise(
            lambda theta, order: (cgf, drift, variance)[order](law, theta),
            sign,
            [leg[unsolved] for leg in legs],
            level[unsolved],
            unit,
            limit,
            closed=limit < law.twist_limit(direction),
        )
    return sign * size, cost


def _maximise(
    derivative: Callable[[Array, int], Array],
    sign: int,
    legs: Sequence[Leg],
    level: Array,
    unit: float,
    limit: float,
    closed: bool,
) -> tuple[Array, Array, Array]:
    """Newton steps inside a bracket: |theta|, the maximum, and whether a twist stopped at a `closed` end, `limit`."""

    def total(s: Array, order: int, legs: Sequence[Leg] = legs) -> Array:
        parts = []
        for leg in legs:
            twist = np.where(leg.length > 0, sign * leg.scale * s + leg.shift, 0.0)
            parts.append(
                np.where(leg.length > 0, leg.length * (sign * leg.scale) ** order * derivative(twist, order), 0)
            )
        return np.sum(parts, axis=0)

    def probe(s: Array, rows: Array) -> Probe:
        own = [leg[inside[rows]] for leg in legs]
        return Probe(total(s, 1, own) - level[inside[rows]], total(s, 2, own))

    high = np.min([np.where(leg.length > 0, (limit - sign * leg.shift) / leg.scale, np.inf) for leg in legs], axis=0)
    with np.errstate(all="ignore"):
        stopped = total(high, 1) <= level if closed else np.zeros(len(level), bool)
        inside = np.flatnonzero(~stopped & ~(total(np.zeros(len(level)), 1) >= level))
        s, start = np.where(stopped, high, 0.0), np.minimum(unit, high[inside] / 2)
        # Tuning: the cost is flat at its maximum, so it errs by the square of the tolerance.
        s[inside] = find_root(probe, np.zeros(1), high[inside], start, tolerance=1e-6).x
        return s, s * level - total(s, 0), stopped
