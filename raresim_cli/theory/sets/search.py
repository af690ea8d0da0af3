"""Searching a curved piece for the points at which I(x) + tilt.x is least.

The search runs over twists, whose means fill the support of the law and whose rates are explicit.
"""

import warnings
from functools import lru_cache

import numpy as np

from raresim_cli.model.arrays import Array
from raresim_cli.model.distributions.base import Distribution
from raresim_cli.model.events import Region
from raresim_cli.theory.saddle import DominatingPoint
from raresim_cli.theory.sets.shape import margins
from raresim_cli.theory.sets.structure import whitening

_RAYS = 512
_STARTS = 12
_PATIENCE = 6
_RAYS_A_MINIMUM = 8
"""With fewer rays than this for each minimum, some minimum is likely to have been met by none."""


def twisted_means(law: Distribution, twists: Array) -> tuple[Array, Array]:
    """The mean under each twist and its rate; NaN and inf outside the domain."""
    with np.errstate(all="ignore"):
        cgf = law.cgf(twists)
        inside = np.isfinite(cgf)
        points = np.full(twists.shape, np.nan)
        if inside.any():
            points[inside] = law.gradient(twists[inside])
        return points, np.where(inside, np.sum(twists * points, axis=-1) - cgf, np.inf)


def _directions(law: Distribution) -> Array:
    """The axes, the principal axes and a fixed spread of others, each of unit length."""
    basis = whitening(law)
    spread = np.random.Generator(np.random.SFC64(0)).standard_normal((_RAYS, len(basis)))
    if len(basis) == 2:
        angles = np.pi * (3 - np.sqrt(5)) * np.arange(1, _RAYS + 1)
        spread = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    rays = np.concatenate([np.eye(law.dim), -np.eye(law.dim), basis, -basis, spread @ basis])
    variances = np.einsum("ij,jk,ik->i", rays, law.hessian(np.zeros(law.dim)), rays)
    return rays[variances > 0] / np.sqrt(variances[variances > 0])[:, None]


@lru_cache(maxsize=32)
def entry_twists(law: Distribution, region: Region) -> Array:
    """Along each of many rays from 0, the first twist whose mean lies in the region."""
    rays = _directions(law)
    outside, inside, wall = np.zeros(len(rays)), np.full(len(rays), np.inf), np.full(len(rays), np.inf)
    steps = np.zeros(len(rays), int)
    while len(active := np.flatnonzero((steps < 64) & (outside < inside * (1 - 1e-6)) | (steps == 0))):
        low, high = outside[active], inside[active]
        trial = np.minimum(
            np.maximum(low * np.where(low > 100, 4, 1.4), 0.02), (low + np.minimum(wall[active], high)) / 2
        )
        points, rates = twisted_means(law, trial[:, None] * rays[active])
        hit = region.contains(points) & np.isfinite(rates)
        wall[active] = np.where(np.isfinite(rates), wall[active], trial)
        inside[active], outside[active] = np.where(hit, trial, high), np.where(hit | ~np.isfinite(rates), low, trial)
        steps[active] += 1
        steps[(outside > 1e12) | (outside > wall * (1 - 1e-12))] = 64
    found = np.isfinite(inside)
    return inside[found, None] * rays[found]


def local_minima(law: Distribution, region: Region, tilt: Array, more_starts: Array) -> list[DominatingPoint]:
    """Refines the best entry points that lie apart from each other. They stay in the list as they are, too."""
    twists = entry_twists(law, region)
    points, rates = twisted_means(law, twists)
    values = rates + points @ tilt
    chosen = _apart(twists, points - law.mean, values)
    found = [DominatingPoint(twists[k], points[k], float(values[k])) for k in chosen]
    # A piece too small for any ray to meet is reached from outside.
    seeds = 0.1 * _directions(law)[-max(2, 6 - len(chosen)) :]
    refined = [refine(law, region, tilt, start) for start in (*twists[chosen], *more_starts, *seeds)]
    return [point for point in refined if point is not None] + found


def further_minima(
    law: Distribution, region: Region, known: list[DominatingPoint]
) -> tuple[list[DominatingPoint], list[DominatingPoint]]:
    """Refines the entry point that lies furthest outside the known minima's half-spaces, while that finds new ones.

    If they do not run out, the last few come back apart, as a sample of those that remain.
    """
    twists = entry_twists(law, region)
    points, rates = twisted_means(law, twists)
    best = min(point.rate for point in known)
    slack = min(1.0, best / 100)
    planes = np.array([point.twist for point in known if point.rate < 2 * best + slack])
    found: list[DominatingPoint] = []
    most = max(2 * _PATIENCE, len(twists) // _RAYS_A_MINIMUM)
    unused, idle = np.ones(len(twists), bool), 0
    while unused.any() and idle < _PATIENCE and len(found) < most:
        cgfs = law.cgf(planes)
        cover = np.where(unused, (points @ planes.T - cgfs).max(axis=1), np.inf)
        if cover[k := int(np.argmin(cover))] >= best - slack:
            break
        unused[k], idle = False, idle + 1
        point = refine(law, region, np.zeros(law.dim), twists[k])
        # An entry point that is as good as its minimum already stands for it.
        if point is not None and (planes @ point.point - cgfs).max() + slack < point.rate < rates[k] - slack:
            found.append(point)
            planes, idle = np.vstack([planes, point.twist]), 0
    return (found, []) if len(found) < most else (found[:-_PATIENCE], found[-_PATIENCE:])


def _apart(twists: Array, offsets: Array, values: Array) -> list[int]:
    chosen: list[int] = []
    free = np.ones(len(values), bool)
    lengths = np.sum(twists * offsets, axis=1)
    while free.any() and len(chosen) < max(_STARTS, 2 * twists.shape[1]):
        chosen.append(best := int(np.argmin(np.where(free, values, np.inf))))
        free &= offsets @ twists[best] < 0.9 * np.sqrt(np.abs(lengths * lengths[best]))
        free[best] = False
    return chosen


class _Programme:
    """The objective and the margins, with their gradients, in coordinates whose unit is about the start's size."""

    def __init__(self, law: Distribution, region: Region, tilt: Array, start: Array) -> None:
        self.law, self.region, self.tilt, self.start = law, region, tilt, start
        self.size = max(float(twisted_means(law, start[None])[1][0]), 1e-12)
        self.basis = whitening(law.twisted(start)) * np.sqrt(self.size)
        self.origin = float(tilt @ law.gradient(start))
        self.lengths = np.ones(len(region.condition.operands))
        self._key = b""
        lengths = np.linalg.norm(self.at(np.zeros(len(self.basis)))[3], axis=1)
        self.lengths, self._key = np.where(lengths > 0, lengths, 1.0), b""

    def at(self, z: Array) -> tuple[float, Array, Array, Array]:
        if z.tobytes() != self._key:
            self._key, self._found = z.tobytes(), self._evaluate(self.start + z @ self.basis)
        return self._found

    def _evaluate(self, twist: Array) -> tuple[float, Array, Array, Array]:
        (point,), (rate,) = twisted_means(self.law, twist[None])
        count, conditions = len(self.basis), len(self.lengths)
        if not np.isfinite(rate):
            return 1e6, np.zeros(count), np.full(conditions, -1e3), np.zeros((conditions, count))
        moves = self.basis @ self.law.hessian(twist)
        around = margins(self.region, point + 1e-5 * np.concatenate([np.zeros((1, len(point))), moves, -moves]))
        around = np.nan_to_num(around / self.lengths, nan=-1e3, posinf=1e150, neginf=-1e150)
        slopes = (around[1 : count + 1] - around[count + 1 :]).T / 2e-5
        value = (rate + self.tilt @ point - self.origin) / self.size
        return float(value), moves @ (twist + self.tilt) / self.size, around[0], slopes


def refine(law: Distribution, region: Region, tilt: Array, start: Array) -> DominatingPoint | None:
    """A local minimum by sequential quadratic programming; None if the search ends outside the region."""
    from scipy.optimize import minimize

    if not np.isfinite(law.cgf(start)):
        return None
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        programme = _Programme(law, region, tilt, start)
        if not len(programme.basis):
            return None
        constraints = {"type": "ineq", "fun": lambda z: programme.at(z)[2], "jac": lambda z: programme.at(z)[3]}
        z = minimize(
            lambda z: programme.at(z)[:2], np.zeros(len(programme.basis)), jac=True, method="SLSQP",
            constraints=constraints, options={"ftol": 1e-12, "maxiter": 60},
        ).x  # fmt: skip
        _, _, margin, slopes = programme.at(z)
        twist = start + z @ programme.basis
        (point,), (rate,) = twisted_means(law, twist[None])
        if not np.isfinite(rate) or not (margin >= -1e-9 * np.linalg.norm(slopes, axis=1)).all():
            return None
    return DominatingPoint(twist, point, float(rate + tilt @ point))
