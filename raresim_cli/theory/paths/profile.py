"""The boundary with time and space both scaled by n, and a global search over its crossing times."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np

from raresim_cli.model.boundaries.crossing import Boundary, BoundaryProblem
from raresim_cli.model.boundaries.shapes import PerStep
from raresim_cli.model.laws.transform import Cgf
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.theory.paths.costs import least_costs, straight_cost
from raresim_cli.theory.paths.looks import looks_of
from raresim_cli.theory.paths.sketch import COSTLY
from raresim_cli.theory.verdict import TOLERANCE

Cost = Callable[[int, Array, Array], Array]
"""A function of the side's sign, the times and the finite heights there."""

_ZOOMS, _ZOOM_POINTS = 5, 33
"""Derived: each zoom narrows a cell 16 times, so five place a minimum to 1e-9 of the horizon."""
_BASINS = 6
"""Tuning: the local minima of each side that are refined."""


@dataclass(frozen=True)
class Crossing:
    """A place where sign * S_k / n reaches `height` at time t = k / n, and the cost found there."""

    sign: int
    time: float
    height: float
    cost: float

    @property
    def value(self) -> float:
        return self.sign * self.height


@dataclass(frozen=True, eq=False)
class Curve:
    """One side's heights at a grid of times; `height` gives them in between, unless the grid is all there is."""

    sign: int
    times: Array
    heights: Array
    height: Callable[[Array], Array] | None = None

    def minima(self, cost: Cost) -> list[Crossing]:
        """The lowest local minima. An interval over which the cost is least and flat gives its two ends."""
        values = self._costs(cost, self.times, self.heights)
        if not np.min(values, initial=np.inf) < np.inf:
            return []
        padded = np.concatenate([[np.inf], values, [np.inf]])
        # Margin: over the error of a cost. Tuning: ties over a fiftieth of the horizon make a flat interval.
        tied = values <= values.min() + 1e-10 * np.nan_to_num(abs(values.min()))
        local = np.flatnonzero((values <= padded[:-2]) & (values < padded[2:]) & ~tied)
        chosen = local[np.argsort(values[local])[:_BASINS]].tolist()
        flat = []
        for run in np.split(np.flatnonzero(tied), np.flatnonzero(np.diff(np.flatnonzero(tied)) > 1) + 1)[:_BASINS]:
            # Tuning: a shorter run of ties is one basin.
            if self.times[run[-1]] - self.times[run[0]] > 0.02:
                flat += [run[0]] if values[run[0]] == 0 else [run[0], run[-1]]
            else:
                chosen.append(run[np.argmin(values[run])])
        found = [(self.times[i], self.heights[i], values[i]) for i in flat]
        found += zip(*self._zoom(cost, np.array(chosen, int), values), strict=True)
        return [Crossing(self.sign, *map(float, place)) for place in found]

    def sampled(self, cost: Cost, count: int) -> list[Crossing]:
        """At about so many even times, and on both sides of the greatest jumps."""
        with np.errstate(invalid="ignore"):
            jumps = np.argsort(-np.nan_to_num(np.abs(np.diff(self.heights))))[:_BASINS]
        evenly = np.linspace(0, len(self.times) - 1, min(count, len(self.times))).astype(int)
        chosen = np.unique(np.concatenate([evenly, jumps, jumps + 1]))
        places = self.times[chosen], self.heights[chosen], self._costs(cost, self.times[chosen], self.heights[chosen])
        return [Crossing(self.sign, *map(float, place)) for place in zip(*places, strict=True) if place[2] < np.inf]

    def _costs(self, cost: Cost, times: Array, heights: Array) -> Array:
        values, looked = np.full(times.shape, np.inf), heights < np.inf
        if looked.any():
            values[looked] = cost(self.sign, times[looked], heights[looked])
        return np.where(np.isnan(values), np.inf, values)

    def _zoom(self, cost: Cost, chosen: Array, values: Array) -> tuple[Array, Array, Array]:
        best = np.stack([self.times[chosen], self.heights[chosen], values[chosen]])
        low, high = self.times[np.maximum(chosen - 1, 0)], self.times[np.minimum(chosen + 1, len(values) - 1)]
        for _ in range(_ZOOMS):
            if self.height is None or not len(chosen):
                break
            times = np.linspace(low, high, _ZOOM_POINTS, axis=1)
            heights = self.height(times)
            costs = self._costs(cost, times, heights)
            found = np.stack([times, heights, costs])[:, np.arange(len(chosen)), np.argmin(costs, axis=1)]
            with np.errstate(invalid="ignore"):
                # Margin: over rounding, so that a tie keeps the point of the grid.
                best = np.where(found[2] < best[2] - 1e-14 * np.abs(best[2]), found, best)
            gap = (high - low) / (_ZOOM_POINTS - 1)
            low, high = np.maximum(best[0] - gap, low), np.minimum(best[0] + gap, high)
        return best[0], best[1], best[2]


@dataclass(frozen=True, eq=False)
class Profile:
    """What the theorems are about. Profiles hash by identity, and a sweep over n shares one where it can."""

    law: Cgf
    curves: tuple[Curve, ...]
    starts_at_zero: bool
    steps: float | None = None
    """n, where the profile holds the looks of one n and not a curve."""

    def minima(self, cost: Cost) -> list[Crossing]:
        return sorted((found for curve in self.curves for found in curve.minima(cost)), key=lambda found: found.cost)

    def corridor(self, before: float) -> tuple[Array, Array, Array]:
        """The grid's times before this one, and the least and greatest S / n at which a path goes on there."""
        times = np.unique(np.concatenate([curve.times[curve.times < before] for curve in self.curves]))
        ends = {1: np.full(len(times), np.inf), -1: np.full(len(times), np.inf)}
        for curve in self.curves:
            earlier = curve.times < before
            ends[curve.sign][np.searchsorted(times, curve.times[earlier])] = curve.heights[earlier]
        return times, -ends[-1], ends[1]

    @cached_property
    def most_likely(self) -> list[Crossing]:
        """Every crossing of least rate, in time order: (4) of Dieker and Mandjes. Empty if none is in reach."""
        minima = self.minima(partial(least_costs, self.law))
        tied = [found for found in minima if found.cost <= minima[0].cost * (1 + TOLERANCE)]
        distinct = {(round(found.time, 4), found.sign): found for found in reversed(tied)}
        return sorted(distinct.values(), key=lambda found: (found.time, -found.sign))

    @cached_property
    def twists(self) -> list[float]:
        return [
            float(straight_cost(self.law, found.sign, np.array([found.time]), np.array([found.height]))[0][0])
            for found in self.most_likely
        ]

    @property
    def rate(self) -> float:
        return min((found.cost for found in self.most_likely), default=np.inf)

    @property
    def aim(self) -> tuple[Crossing, float]:
        """The crossing and twist that a method with one twist goes for: the latest of the most likely."""
        return self.most_likely[-1], self.twists[-1]


def limit_profile(problem: BoundaryProblem) -> Profile:
    """The curve that the boundary tends to, or its looks where it is only a list. For one branch and a finite n."""
    boundaries = [side.boundary for side in problem.sides]
    if problem.looks is not None or any(isinstance(boundary, PerStep) for boundary in boundaries):
        return _profile_of_looks(problem)
    fixed = problem.statistic == "mean" and not any(boundary.depends_on_n for boundary in boundaries)
    n = 1.0 if fixed else float(problem.n)
    by_sign = {side.sign: side.boundary for side in problem.sides}
    profile = _profile_of_curves(problem.limit, by_sign.get(1), by_sign.get(-1), n, problem.scale / problem.n)
    # Near a start at 0 the twists have no bound, and following them there is dear.
    return _profile_of_looks(problem, True) if profile.starts_at_zero and problem.limit.cost >= COSTLY else profile


def working_profile(problem: BoundaryProblem) -> Profile:
    """The limit, unless its most likely crossing is not one that this n can make."""
    if problem.statistic == "z":  # its curve starts at 0, where the theorems do not hold
        return _profile_of_looks(problem)
    profile = limit_profile(problem)
    if profile.most_likely and np.isfinite(profile.twists).all():
        # Margin: a time is located to 1e-9.
        is_before_first_step = profile.most_likely[0].time * problem.n < 1 - 1e-9 and profile.rate > 0
        # Tuning: the limit stands for this n if its Chernoff bound is within a factor of 20 of the looks'.
        if not is_before_first_step and abs(problem.n * profile.rate - looks_of(problem).least_rate) <= 3:
            return profile
    return _profile_of_looks(problem)


@lru_cache(maxsize=32)
def _profile_of_curves(law: Cgf, upper: Boundary | None, lower: Boundary | None, n: float, unit: float) -> Profile:
    sides = [(sign, boundary) for sign, boundary in ((1, upper), (-1, lower)) if boundary is not None]
    # Tuning: the cells in which minima are sought, before they are refined.
    curves = tuple(_curve(sign, boundary, n, unit, 2048 if law.cost < COSTLY else 256) for sign, boundary in sides)
    return Profile(law, curves, any(boundary.at(np.zeros(1), n, sign)[0] <= 0 for sign, boundary in sides))


def _curve(sign: int, boundary: Boundary, n: float, unit: float, cells: int) -> Curve:
    def height(times: Array) -> Array:
        levels = boundary.at(times * n, n, sign)
        return np.where(np.isnan(levels), np.inf, levels) * unit

    kinks = boundary.kinks(n) / n
    early = np.geomspace(1e-9, 1 / cells, 48)[:-1]  # Tuning: a few points a decade in the first cell
    times = np.unique(np.concatenate([np.arange(1, cells + 1) / cells, early, kinks[kinks > 1e-9]]))
    return Curve(sign, times, height(times), height)


@lru_cache(maxsize=4)
def _profile_of_looks(problem: BoundaryProblem, starts_at_zero: bool = False) -> Profile:
    looks, curves = looks_of(problem), []
    for side in problem.sides:
        own = looks[looks.sign == side.sign]
        own = own[np.argsort(own.time)]
        # Tuning: the 1024 likeliest looks, and as many more spread over the horizon.
        evenly = np.arange(0, len(own.rate), 1 + len(own.rate) // 1024)
        own = own[np.union1d(np.argsort(own.rate, kind="stable")[:1024], evenly)]
        curves.append(Curve(side.sign, own.time / problem.n, own.level / problem.n))
    return Profile(problem.limit, tuple(curves), starts_at_zero, problem.n)
