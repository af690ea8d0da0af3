"""The least cost, in rate, at which a walk reaches a level."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from raresim_cli.model.arrays import Array
from raresim_cli.model.distributions.base import Distribution
from raresim_cli.theory.saddle import conjugate_twist, unit_twist

_STRONGEST = 200.0


def cgf(law: Distribution, theta: Array | float) -> Array:
    return law.cgf(np.asarray(theta, float)[..., None])


def drift(law: Distribution, theta: Array | float) -> Array:
    return law.gradient(np.asarray(theta, float)[..., None])[..., 0]


def variance(law: Distribution, theta: Array | float) -> Array:
    return law.hessian(np.asarray(theta, float)[..., None])[..., 0, 0]


def straight_cost(law: Distribution, sign: int, time: Array, level: Array) -> tuple[Array, Array]:
    """The twist and the cost of a straight path to sign * S >= level; both are 0 where the mean path gets there."""
    slope = level / time
    twist, rate = np.zeros(len(slope)), np.where(slope == np.inf, np.inf, 0.0)
    rare = (slope > sign * law.mean[0]) & (slope < np.inf)
    if not law.iid and law.support[sign > 0] * sign < np.inf:
        # A chain may be unable to repeat its largest step, and then no twist has a drift near the end of the support.
        strongest = sign * _STRONGEST / law.resolution(np.zeros(1))
        steep = rare & (slope >= sign * drift(law, strongest))
        twist[steep], rate[steep] = strongest, np.maximum(abs(strongest) * slope[steep] - cgf(law, strongest), 0)
        rare &= ~steep
    if rare.any():
        twist[rare], rate[rare] = conjugate_twist(law, sign * slope[rare])
    return twist, time * rate


@dataclass(frozen=True)
class Leg:
    """`length` steps, each twisted by scale * theta + shift."""

    length: Array
    scale: Array | float = 1.0
    shift: float = 0.0


def bent_cost(law: Distribution, sign: int, legs: Sequence[Leg], level: Array) -> tuple[Array, Array]:
    """The theta, of the given sign, that maximises |theta| level - sum of length * cgf(scale * theta + shift).

    Also the maximum. Any theta gives a lower bound, so a search that stops early errs on the side of caution.
    """

    def twists(s: Array) -> list[Array]:
        return [np.where(leg.length > 0, sign * leg.scale * s + leg.shift, 0.0) for leg in legs]

    def total(parts: list[Array]) -> Array:
        return np.sum([np.where(leg.length > 0, leg.length * x, 0.0) for leg, x in zip(legs, parts, strict=True)], 0)

    def miss(s: Array) -> Array:
        return total([sign * leg.scale * drift(law, x) for leg, x in zip(legs, twists(s), strict=True)]) - level

    direction = np.array([float(sign)])
    room = [np.where(leg.length > 0, (law.reach(direction) - sign * leg.shift) / leg.scale, np.inf) for leg in legs]
    low, high = np.zeros(len(level)), np.min(room, axis=0)
    if not law.iid:
        high = np.minimum(high, 8 * _STRONGEST / law.resolution(np.zeros(1)))
    with np.errstate(all="ignore"):
        settled = miss(low) >= 0
        s = np.where(settled, 0.0, np.minimum(unit_twist(law, direction), high / 2))
        for _ in range(60):
            error = miss(s)
            bend = total([leg.scale**2 * variance(law, x) for leg, x in zip(legs, twists(s), strict=True)])
            low, high = np.where(error < 0, s, low), np.where(error < 0, high, s)
            newton = s - error / bend
            settled |= (np.abs(newton - s) <= 1e-8 * s) | (high - low <= 1e-8 * low)
            if settled.all():
                break
            inside = (newton > low) & (newton < np.minimum(high, 8 * s))
            s = np.where(settled, s, np.where(inside, newton, np.minimum((low + high) / 2, 8 * s)))
        return sign * s, s * level - total([cgf(law, x) for x in twists(s)])
