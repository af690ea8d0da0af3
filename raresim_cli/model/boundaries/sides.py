"""One side of a boundary as the walk meets it: a level for each step, and the dips between steps."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from raresim_cli.model.boundaries.schedule import Schedule
from raresim_cli.model.boundaries.shapes import Boundary
from raresim_cli.model.errors import ModelError
from raresim_cli.model.laws.ties import possible_atoms, tie_widths
from raresim_cli.model.laws.transform import Cgf
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.lattice import Lattice
from raresim_cli.model.processes.process import Process

_CURVE_POINTS = 2048
"""Tuning: a polygon looks at a curve about so often in all. The error falls as the square of the spacing."""
_FIRST_INSTANT = 2.0**-20
"""Tuning: the earliest time at which a polygon looks at a curve, which matters for one that starts at 0."""


@dataclass(frozen=True, eq=False)
class Dips:
    """Looks between steps, in time order: crossed if (1 - fraction) S_(step - 1) + fraction S_step >= level.

    Only points under the chord between two steps' levels are kept, since no other can be crossed first.
    """

    step: Array
    fraction: Array
    level: Array
    first: Array
    """The dips of step k are those from first[k] up to first[k + 1]."""
    floor: Array
    """Row k holds the two ends of a straight line that lies under every dip of step k."""

    def crossed(self, step: Array, before: Array, after: Array) -> Array:
        """Whether each straight move from `before` to `after`, in a step that has dips, meets one."""
        first, last = self.first[step], self.first[step + 1] - 1
        crossed = np.zeros(len(step), bool)
        for rank in range(int(np.max(last - first, initial=-1)) + 1):
            dip = np.minimum(first + rank, last)
            crossed |= before + self.fraction[dip] * (after - before) >= self.level[dip]
        return crossed


@dataclass(frozen=True, eq=False)
class Side:
    """The walk crosses when sign * S >= level. Levels are in units of S, and lie clear of the atoms."""

    name: str
    sign: int
    boundary: Boundary
    process: Process
    schedule: Schedule
    scale: float
    polygonal: bool
    lattice: Lattice | None
    """After time k the walk is at k offset plus a multiple of the span."""

    @property
    def n(self) -> float:
        return self.schedule.n

    @property
    def limit(self) -> Cgf:
        return self.process.limit

    def stated(self, k: Array) -> Array:
        """The levels at any times k, with ties undecided."""
        levels = self.boundary.at(k, self.n, self.sign)
        if (undefined := np.isnan(levels) & (k > 0)).any():
            where = float(k[undefined][0])
            place = f"k = {where:g}, t = {where / self.n:g}"
            raise ModelError(f"the formula gives NaN at {place}: make it a number at every time looked at", self.name)
        with np.errstate(over="ignore"):
            return np.where(np.isnan(levels), np.inf, levels) * self.scale

    def levels(self, start: int, stop: int) -> Array:
        """The levels at the schedule's indices from `start` up to `stop`, with inf where there is no look."""
        if math.isfinite(self.n):
            return self._untied[start:stop]
        k = np.arange(start + 1.0, stop + 1)
        return self._untie(k, self.stated(k))

    @cached_property
    def start(self) -> float:
        """The level at time 0, or just after where the formula has no value there."""
        return float(self.stated(np.array([0.0, 1e-200])).min())  # Margin: 0 in effect, with a normal square root

    @cached_property
    def _kinks(self) -> Array:
        return self.boundary.landmarks(self.n) if self.polygonal else np.zeros(0)

    @cached_property
    def _at_steps(self) -> Array:
        """Stated levels from k = 0.

        A polygon meets a jump at a step from both sides, and in its first step it is a ray from the origin.
        """
        levels = np.concatenate([[self.start], self.stated(np.arange(1.0, self.n + 1))])
        step = np.rint(self._kinks).astype(int)
        on_step = _is_whole(self._kinks) & (step > 0)
        np.minimum.at(levels, step[on_step], self.stated(self._kinks[on_step]))
        early = self._between[self._between < 1]
        with np.errstate(over="ignore"):
            levels[1] = np.min(self.stated(early) / early, initial=levels[1])
        return levels

    @cached_property
    def _between(self) -> Array:
        """The times between steps that a polygon looks at: every kink, and a curve at evenly spaced points."""
        times = self._kinks
        if self.polygonal and self.boundary.curved:
            parts = min(max(_CURVE_POINTS // int(self.n), 2), 256)  # Tuning: from 2 to 256 times a step
            times = np.concatenate([times, np.arange(self.n * parts) / parts, [_FIRST_INSTANT]])
        times = np.sort(times[~_is_whole(times)])
        return times[np.diff(times, prepend=0) > 0]

    @cached_property
    def _untied(self) -> Array:
        times = self.schedule.times
        if self.schedule.looks is None:
            return self._untie(times, self._at_steps[1:] if self.polygonal else self.stated(times))
        levels = np.full(len(times), np.inf)
        levels[self.schedule.look_indices] = self.stated(self.schedule.looks)
        return self._untie(times, levels)

    def _untie(self, k: Array, levels: Array) -> Array:
        """Midway between lattice points, so that rounding in a long sum cannot decide a tie."""
        lattice = self.lattice
        if lattice is None or lattice.span == 0:
            return levels - self._tie_tolerance(k, levels)
        origin = self.sign * lattice.offset * k
        return origin + (first_point(levels, origin, lattice.span, k) - 0.5) * lattice.span

    def _tie_tolerance(self, k: Array, levels: Array) -> Array:
        """How far rounding can move a sum of k atoms. Derived: `tie_widths` allows 256 roundings, and k come on top."""
        if possible_atoms(self.process.step) is None:
            return np.zeros(len(k))
        return (1 + k / 256) * tie_widths(self.process.step, levels, k)

    @cached_property
    def dips(self) -> Dips | None:
        """None where the steps' levels alone decide."""
        if not self.polygonal or math.isinf(self.n):
            return None
        n, times = int(self.n), self._between[self._between > 1]
        step = np.ceil(times).astype(int)
        fraction, level = times - (step - 1), self.stated(times)
        ends = np.stack([self._at_steps[step - 1], self._at_steps[step]], axis=1)
        with np.errstate(invalid="ignore"):
            chord = (1 - fraction) * ends[:, 0] + fraction * ends[:, 1]
            # Margin: 16 roundings of the chord.
            kept = (level < chord - 16 * EPS * np.abs(ends).sum(axis=1)) | ((chord == np.inf) & (level < np.inf))
        if not kept.any():
            return None
        step, fraction, ends, chord = step[kept], fraction[kept], ends[kept], chord[kept]
        level = level[kept] - self._tie_tolerance(times[kept], level[kept])
        with np.errstate(invalid="ignore"):
            lowered = np.where(np.isfinite(chord)[:, None], ends - (chord - level)[:, None], level[:, None])
        floor = np.full((n + 1, 2), np.inf)
        np.minimum.at(floor, step, lowered)
        return Dips(step, fraction, level, np.searchsorted(step, np.arange(n + 2)), floor)


def first_point(levels: Array, origin: Array | float, span: float, k: Array | float = 1.0) -> Array:
    """The least whole j with origin + j span >= level, where a tie but for rounding counts."""
    with np.errstate(over="ignore"):
        # Margin: 64 roundings of the level, of the origin, and of the span in each of k steps.
        slack = np.minimum(64 * EPS * ((np.abs(levels) + np.abs(origin)) / span + k), 0.25)
        return np.ceil((levels - origin) / span - slack)


def _is_whole(k: Array) -> Array:
    """Margin: 450 roundings, over what is left by locating a kink, or by a time given as a share of n."""
    return np.abs(k - np.rint(k)) <= 1e-13 * np.maximum(k, 1)
