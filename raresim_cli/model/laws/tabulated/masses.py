"""Masses on a lattice, known by their logarithm and too many to list."""

import math
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from raresim_cli.model.laws.tabulated.measure import MOST_LOST, TABLE_DEPTH, UNDERFLOW, Measure, Table
from raresim_cli.model.laws.tabulated.table_samplers import GuideTable
from raresim_cli.model.laws.tabulated.tails import LogFunction, evaluate, follow_tail, heavy_moments
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.exponential_sum import EXPONENTIAL_SUM_ERROR, exponential_sum
from raresim_cli.model.numerics.lattice import Lattice
from raresim_cli.model.numerics.lobatto import SHARES, WEIGHTS

_MOST_POINTS = 2**20
"""Tuning: the masses summed under one twist, at 8 MB an array."""
_HEAD = 2**15
"""Tuning: a slowly falling right tail is summed for this many points, and integrated from there on."""
_INTEGRAL_ERROR = 1e-7
"""Derived: the midpoint rule errs by slope^2 / 24, and past the head the slope is under TABLE_DEPTH / _HEAD."""
_MOST_FACTORED = 2048
"""Tuning: with more frequencies a fast sum beats the matrix product."""
_ZOOM_POINTS, _NARROW, _LEAST_SHRINKING = 129, 512, 0.7
"""Tuning: a zoom probes so many steps, and ends on a window this narrow or one that kept this share of its width."""
_LOST_POINTS = 1000
"""Margin: the masses, each as large as the last one known, that are taken to lie past it."""


class Masses(Measure):
    """exp(log_function) at the lattice points from `low` to `high`. A step is a place counted from the centre."""

    lattice: Lattice

    def __init__(self, log_function: LogFunction, lattice: Lattice, low: float, high: float, centre: float) -> None:
        self.log_function, self.lattice, self.low, self.high = log_function, lattice, low, high
        self.scale = lattice.span
        self._centre_index = round((min(max(centre, low), high) - lattice.offset) / lattice.span)
        self.centre = lattice.offset + lattice.span * self._centre_index
        self.tails, self._tails_in_steps, ends = {}, {}, []
        for sign, end in ((-1, low), (1, high)):
            if math.isinf(end):
                tail = self._tails_in_steps[sign] = follow_tail(self._log_at, 0.0, sign, whole=True)
                self.tails[sign] = replace(tail, twist_limit=tail.twist_limit / lattice.span)
            ends.append(sign * tail.horizon if math.isinf(end) else float(round((end - self.centre) / lattice.span)))
        self._first, self._last = ends
        ladder = np.floor(2 ** np.arange(0, math.log2(self._last - self._first + 2), 0.5)) - 1
        probes = np.concatenate([ladder, -ladder, self._first + ladder, self._last - ladder])
        self._probes = np.unique(np.clip(probes, self._first, self._last))
        self._probe_logs = self._log_at(self._probes)

    def points(self, steps: Array) -> Array:
        return self.lattice.offset + self.lattice.span * (self._centre_index + steps)

    def _log_at(self, steps: Array) -> Array:
        return evaluate(self.log_function, self.points(steps))

    def _window(self, slope: float) -> tuple[float, float]:
        """The first and last steps that matter under a twist of `slope` a step, found by zooming in."""
        probes, logs = self._probes, self._probe_logs
        while True:
            heights = logs + slope * probes
            spread = np.log1p(np.abs(probes - probes[np.argmax(heights)]))
            matter = np.flatnonzero(heights + spread >= heights.max() - TABLE_DEPTH)
            first, last = probes[max(matter[0] - 1, 0)], probes[min(matter[-1] + 1, len(probes) - 1)]
            has_stalled = probes is not self._probes and last - first > _LEAST_SHRINKING * np.ptp(probes)
            if last - first < _NARROW or has_stalled:
                return float(first), float(last)
            probes = np.unique(np.rint(np.linspace(first, last, _ZOOM_POINTS)))
            logs = self._log_at(probes)

    def _blocks(self, first: float, last: float) -> tuple[Array, Array, Array]:
        """Blocks of steps that widen geometrically: their edges, nodes in them, and the log mass a step there."""
        count = math.ceil(3 * math.log2((last - first) / _HEAD + 1))  # three to a doubling
        edges = first - _HEAD + np.floor(np.geomspace(_HEAD, last - first + 1 + _HEAD, count + 1))
        nodes = edges[:-1, None] - 0.5 + np.diff(edges)[:, None] * SHARES
        whole = np.minimum(np.floor(nodes), last - 1)
        below, above = self._log_at(whole), self._log_at(whole + 1)
        return edges, nodes, np.where(np.isfinite(above - below), below + (nodes - whole) * (above - below), -np.inf)

    def _nodes(self, first: float, last: float) -> tuple[Array, Array, Array]:
        """Steps, their log weights, and the edges of the blocks for which the last of them stand in."""
        if last - first < _MOST_POINTS:
            steps = first + np.arange(last - first + 1)
            return steps, self._log_at(steps), np.zeros(0)
        head = first + np.arange(_HEAD)
        edges, nodes, logs = self._blocks(first + _HEAD, last)
        logs += np.log(np.diff(edges)[:, None] * WEIGHTS)
        return np.append(head, nodes), np.append(self._log_at(head), logs), edges

    @lru_cache(maxsize=16)  # noqa: B019  (these tables can be large)
    def tabulate(self, theta: float) -> Table | None:
        slope = theta * self.lattice.span
        if not np.isfinite(np.max(self._probe_logs + slope * self._probes)):
            return None
        first, last = self._window(slope)
        if max(abs(first), abs(self._centre_index)) > 2**52:  # neighbouring steps would be one double
            return None
        steps, logs, edges = self._nodes(first, last)
        peak = np.argmax((logs + slope * (steps - first))[: _HEAD if len(edges) else None])
        exponent = logs + slope * (steps - steps[peak])
        weights = np.exp(exponent - exponent.max())
        log_mass = float(exponent.max() + np.log(weights.sum()))
        weights /= weights.sum()
        open_ends = [-1 in self.tails and first == self._first, 1 in self.tails and last == self._last]
        underflow = np.isneginf(logs[1:]) & (logs[:-1] < UNDERFLOW)
        lost = float(weights[[0, -1]] @ open_ends + weights[:-1] @ underflow) * min(len(steps), _LOST_POINTS)
        if not math.isfinite(log_mass) or (lost > MOST_LOST and theta != 0):
            return None
        if len(edges) and logs[_HEAD - 1] + slope > logs[_HEAD - 2]:  # blocks suit only a tail that is falling
            return None
        sizes = np.abs(np.where(weights > 0, logs, 0.0)) + np.abs(slope * (steps - steps[peak]))
        # Formulas for masses subtract log factorials, whose rounding stays in the result.
        counts = np.minimum(np.abs(steps + self._centre_index), 2**52)
        sizes += np.where(np.arange(len(steps)) < _HEAD + _MOST_POINTS * (not len(edges)), counts * np.log1p(counts), 0)
        # Margin: 8 roundings of the sum, and 4 of each mass's logarithm.
        error = EPS * (8 + 4 * float(weights @ sizes)) + lost
        return MassTable(self, slope, steps, int(peak), weights, edges, log_mass, error)

    @cached_property
    def heavy_moments(self) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            steps, logs, _ = self._nodes(self._window(0.0)[0], self._last)
        shift, variance = heavy_moments(steps, logs, self._tails_in_steps)
        return self.centre + self.lattice.span * shift, self.lattice.span**2 * variance


class MassTable(Table):
    def __init__(
        self,
        masses: Masses,
        slope: float,
        steps: Array,
        peak: int,
        weights: Array,
        edges: Array,
        log_mass: float,
        error: float,
    ) -> None:
        self.masses, self.slope, self.first, self.peak, self.edges = masses, slope, steps[0], steps[peak], edges
        self.listed = _HEAD if len(edges) else len(steps)
        self.integrated = float(weights[self.listed :].sum())
        origin, offsets = float(masses.points(steps[peak])), masses.lattice.span * (steps - steps[peak])
        super().__init__(origin, offsets, weights, log_mass, error + _INTEGRAL_ERROR * self.integrated)

    def characteristic(self, t: Array) -> Array:
        """On a lattice the phases factor into coarse and fine ones, which turns the sum into a matrix product."""
        offsets, weights = self.offsets[: self.listed], self.weights[: self.listed]
        if len(t) > _MOST_FACTORED:
            return exponential_sum(offsets, weights, t)
        side = math.isqrt(self.listed - 1) + 1
        square = np.pad(weights, (0, -self.listed % side)).reshape(-1, side)
        fine = t[:, None] * (self.resolution * np.arange(side))
        rows = np.cos(fine) @ square.T + 1j * (np.sin(fine) @ square.T)
        return (rows * np.exp(1j * t[:, None] * offsets[::side])).sum(axis=1)

    def error_at(self, t: float) -> float:
        return self.error + (EXPONENTIAL_SUM_ERROR + self.integrated) * (t != 0)

    def envelope(self, t: Array) -> Array:
        return np.ones(len(t))

    @property
    def resolution(self) -> float:
        return self.masses.lattice.span

    def _chance(self, steps: Array) -> Array:
        logs = evaluate(self.masses.log_function, self.masses.points(steps))
        return np.exp(logs + self.slope * (steps - self.peak) - self.log_mass)

    @cached_property
    def _boxes(self) -> GuideTable:
        return GuideTable(np.append(self.weights[: self.listed], self._chance(self.edges[:-1]) * np.diff(self.edges)))

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        """Within a block, by rejection from its first and largest mass."""
        box = self._boxes.sample(rng, size)
        steps = self.first + box
        if len(far := np.flatnonzero(box >= self.listed)):
            start, stop = (self.edges[box[far] - self.listed + end] for end in (0, 1))
            steps[far] = start + np.floor((stop - start) * rng.random(len(far)))
            rejected = far[rng.random(len(far)) * self._chance(start) >= self._chance(steps[far])]
            points = self.masses.points(steps)
            points[rejected] = self.sample(rng, len(rejected))
            return points
        return self.masses.points(steps)
