"""Searching a curved piece for the points at which I(x) + penalty.x is locally least."""

import numpy as np

from raresim_cli.model.laws.transform import Cgf
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.muting import muted
from raresim_cli.model.sets.events import Region
from raresim_cli.theory.saddle import DominatingPoint
from raresim_cli.theory.sets.rays import DIFFERENCE, directions, entry_twists, twisted_means
from raresim_cli.theory.sets.shape import margins
from raresim_cli.theory.sets.structure import whitening

_STARTS, _MOST_STARTS, _NEAR_TIE = 10, 32, 0.01
"""Tuning: local searches. More than the fewer are taken only while their starts are within this share of the best."""
_APART = 0.9
"""Tuning: starts whose directions have a larger cosine than this would end at one point."""
_OUTER_STARTS, _OUTER_LENGTH = 6, 0.1
"""Tuning: starts near the mean, in 1 / sd, for a piece that is too small for any ray to meet."""
_OUTSIDE_DOMAIN, _FAR_OUTSIDE, _HUGE = 1e6, -1e3, 1e150
"""Margin: finite stand-ins for an objective and for margins, far beyond true ones, which are scaled to about 1."""
_SOLVER = {"ftol": 1e-12, "maxiter": 60}
"""Margin: the square of the tolerance of a verdict, and several times the steps that a smooth edge takes."""
_FEASIBLE = 1e-9
"""Margin: over the distance by which the solver ends outside a set."""


def local_minima(law: Cgf, region: Region, penalty: Array, more_starts: Array) -> list[DominatingPoint]:
    """Refines the best entry points that lie apart from each other. They stay in the list as they are, too."""
    twists = entry_twists(law, region)
    points, rates = twisted_means(law, twists)
    values = rates + points @ penalty
    chosen = _apart(twists, points - law.mean, values)
    found = [DominatingPoint(twists[k], points[k], float(values[k])) for k in chosen]
    seeds = _OUTER_LENGTH * directions(law)[-max(2, _OUTER_STARTS - len(chosen)) :]
    refined = [refine(law, region, penalty, start) for start in (*twists[chosen], *more_starts, *seeds)]
    return [point for point in refined if point is not None] + found


def _apart(twists: Array, offsets: Array, values: Array) -> list[int]:
    chosen: list[int] = []
    free = np.ones(len(values), bool)
    lengths = np.sum(twists * offsets, axis=1)
    while free.any() and len(chosen) < _MOST_STARTS:
        if len(chosen) >= _STARTS and values[free].min() > values.min() + abs(values.min()) * _NEAR_TIE:
            break
        chosen.append(best := int(np.argmin(np.where(free, values, np.inf))))
        free &= offsets @ twists[best] < _APART * np.sqrt(np.abs(lengths * lengths[best]))
        free[best] = False
    return chosen


class _Programme:
    """The objective and the margins, with their gradients, in coordinates whose unit is about the start's size."""

    def __init__(self, law: Cgf, region: Region, penalty: Array, start: Array) -> None:
        self.law, self.region, self.penalty, self.start = law, region, penalty, start
        # Margin: the floor keeps a unit where the rate is 0.
        self.size = max(float(twisted_means(law, start[None])[1][0]), 1e-12)
        self.basis = whitening(law.twisted(start)) * np.sqrt(self.size)
        self.origin = float(penalty @ law.gradient(start))
        self.lengths = np.ones(len(region.condition.operands))
        self._key: bytes | None = None
        lengths = np.linalg.norm(self.at(np.zeros(len(self.basis)))[3], axis=1)
        self.lengths, self._key = np.where(lengths > 0, lengths, 1.0), None

    def at(self, z: Array) -> tuple[float, Array, Array, Array]:
        if z.tobytes() != self._key:
            self._key, self._found = z.tobytes(), self._evaluate(self.start + z @ self.basis)
        return self._found

    def _evaluate(self, twist: Array) -> tuple[float, Array, Array, Array]:
        checkpoint()
        (point,), (rate,) = twisted_means(self.law, twist[None])
        count, conditions = len(self.basis), len(self.lengths)
        if not np.isfinite(rate):
            return _OUTSIDE_DOMAIN, np.zeros(count), np.full(conditions, _FAR_OUTSIDE), np.zeros((conditions, count))
        moves = self.basis @ self.law.hessian(twist)
        around = margins(self.region, point + DIFFERENCE * np.concatenate([np.zeros((1, len(point))), moves, -moves]))
        around = np.nan_to_num(around / self.lengths, nan=_FAR_OUTSIDE, posinf=_HUGE, neginf=-_HUGE)
        slopes = (around[1 : count + 1] - around[count + 1 :]).T / (2 * DIFFERENCE)
        value = (rate + self.penalty @ point - self.origin) / self.size
        return float(value), moves @ (twist + self.penalty) / self.size, around[0], slopes


def refine(law: Cgf, region: Region, penalty: Array, start: Array) -> DominatingPoint | None:
    """A local minimum by sequential quadratic programming; None if the search ends outside the region."""
    from scipy.optimize import minimize

    if not np.isfinite(law.cgf(start)):
        return None
    with np.errstate(all="ignore"), muted():
        programme = _Programme(law, region, penalty, start)
        if not len(programme.basis):
            return None
        constraints = {"type": "ineq", "fun": lambda z: programme.at(z)[2], "jac": lambda z: programme.at(z)[3]}
        z = minimize(
            lambda z: programme.at(z)[:2], np.zeros(len(programme.basis)), jac=True, method="SLSQP",
            constraints=constraints, options=_SOLVER,
        ).x  # fmt: skip
        _, _, margin, slopes = programme.at(z)
        twist = start + z @ programme.basis
        (point,), (rate,) = twisted_means(law, twist[None])
        if not np.isfinite(rate) or not (margin >= -_FEASIBLE * np.linalg.norm(slopes, axis=1)).all():
            return None
    return DominatingPoint(twist, point, float(rate + penalty @ point))
