"""A table of a costly cumulant generating function, so that a search over many crossing times stays quick."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from raresim_cli.model.laws.transform import Cgf
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.processes.process import Limit
from raresim_cli.theory.saddle import unit_twist

COSTLY = 20.0
"""Tuning: from this `cost` on, building the table pays for itself in one search."""
_SPACING, _CHAIN_SPACING = 0.1, 0.015
"""Tuning: relative to the twist. A chain's cgf bends sharply where one cycle takes over from another."""
_ACCURACY = 3e-5
"""Tuning: of a table with every other node, relative to the rate. The whole table is 2^6 times as accurate."""


@dataclass(frozen=True, eq=False)
class Sketch:
    """The quintic through the cgf and its two derivatives at each pair of neighbouring twists."""

    twists: Array
    coefficients: Array

    @classmethod
    def through(cls, twists: Array, values: Array) -> "Sketch":
        width = np.diff(twists)
        value, slope, bend = values[0, :-1], values[1, :-1] * width, values[2, :-1] * width**2
        a = values[0, 1:] - value - slope - bend / 2
        b = values[1, 1:] * width - slope - bend
        c = values[2, 1:] * width**2 - bend
        # Derived: the coefficients of u^3, u^4 and u^5 that add a, b and c to the value, slope and bend at u = 1.
        higher = [10 * a - 4 * b + c / 2, -15 * a + 7 * b - c, 6 * a - 3 * b + c / 2]
        return cls(twists, np.array([value, slope, bend / 2, *higher]))

    def end(self, sign: int) -> float:
        return abs(float(self.twists[-1 if sign > 0 else 0]))

    def derivative(self, theta: Array, order: int) -> Array:
        cell = np.clip(np.searchsorted(self.twists, theta) - 1, 0, len(self.twists) - 2)
        width = self.twists[cell + 1] - self.twists[cell]
        place, total = (theta - self.twists[cell]) / width, np.zeros(theta.shape)
        for power in range(5, order - 1, -1):
            total = total * place + math.perm(power, order) * self.coefficients[power, cell]
        return total / width**order


@lru_cache(maxsize=16)
def sketch_of(law: Cgf) -> Sketch | None:
    """Over the moderate twists at which it proves accurate; None for a cheap law, or where there are none."""
    if law.cost < COSTLY or 0 in law.domain:
        return None
    (left, left_values), (right, right_values) = (_accurate_nodes(law, sign) for sign in (-1, 1))
    if min(len(left), len(right)) < 3:
        return None
    return Sketch.through(np.append(left[:0:-1], right), np.concatenate([left_values[:, :0:-1], right_values], axis=1))


def _accurate_nodes(law: Cgf, sign: int) -> tuple[Array, Array]:
    """Twists that spread out from 0, and crowd again toward a finite end of the domain."""
    direction = np.array([float(sign)])
    unit, limit, sizes = unit_twist(law, direction), law.twist_limit(direction), [0.0]
    spacing = _CHAIN_SPACING if isinstance(law, Limit) else _SPACING
    # Tuning: up to 12 moderate twists, and short of the end of the domain, where no polynomial fits.
    while sizes[-1] < min(12 * unit, 0.98 * limit) or len(sizes) % 2 == 0:
        sizes.append(sizes[-1] + spacing * min(max(sizes[-1], unit), limit - sizes[-1]))
    twists = sign * np.array(sizes)[:, None]
    with np.errstate(all="ignore"):
        values = np.array([law.cgf(twists), law.gradient(twists)[:, 0], law.hessian(twists)[:, 0, 0]])
        twists = twists[:, 0]
        coarse = Sketch.through(twists[::2][::sign], values[:, ::2][:, ::sign])
        error = np.abs(coarse.derivative(twists[1::2], 0) - values[0, 1::2])
        accurate = error <= _ACCURACY * (twists * values[1] - values[0])[1::2]
    count = 2 * int(np.argmin(np.append(accurate, False))) + 1
    return twists[:count], values[:, :count]
