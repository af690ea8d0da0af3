"""The twisted law of the paths that have not crossed, carried step by step on one grid."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from raresim_cli.estimators.walks.grid import RINGING, TAIL, Edge, Kernel, convolution_cost, likely_range
from raresim_cli.model.arrays import EPS, Array
from raresim_cli.model.boundary import BoundaryProblem
from raresim_cli.model.boundary_sides import Side
from raresim_cli.theory.paths.legendre import cgf, drift, variance
from raresim_cli.theory.paths.looks import Group

_STEP_OVERHEAD = 15_000.0
_FAR = 2.0**60


@dataclass(frozen=True, eq=False)
class Survivors:
    """Counts the first crossings at one group's looks, in units of exp(-rate), under that group's twist.

    In that measure they are not rare, so errors that are small beside 1 are small beside the answer.
    """

    problem: BoundaryProblem
    group: Group
    rate: float

    @cached_property
    def steps(self) -> Array:
        return np.arange(1.0, self.group.looks.step.max() + 1)

    @cached_property
    def ranges(self) -> tuple[Array, Array]:
        return likely_range(self.problem.law, self.group.twist, self.steps)

    @cached_property
    def spread(self) -> float:
        return math.sqrt(variance(self.problem.law, self.group.twist))

    @cached_property
    def weights(self) -> Array:
        """The likelihood ratio at each of the group's looks."""
        return np.exp(self.rate - self.group.looks.exponent(self.problem.law, self.group.twist))

    @cached_property
    def _widths(self) -> Array:
        """How far apart the survivors of each step can lie."""
        ends = {-1: -self.ranges[0], 1: self.ranges[1]}
        for side in self.problem.sides:
            ends[side.sign] = np.minimum(ends[side.sign], side.levels(0, len(self.steps)))
        return np.maximum(ends[1] + ends[-1], 0)

    def nodes(self, spacing: float) -> Array:
        return self._widths / spacing + 2 * RINGING

    def work(self, spacing: float) -> float:
        """Roughly in nanoseconds."""
        taps = (self.ranges[1][0] - self.ranges[0][0]) / spacing + RINGING
        if not max(taps, self.nodes(spacing).max()) < 4e6:
            return math.inf
        convolutions = convolution_cost(self.nodes(spacing), int(taps)).sum()
        return float(convolutions + _STEP_OVERHEAD * len(self.steps) + 50 * taps * self.problem.law.cost)

    def count(self, spacing: float) -> tuple[float, float]:
        """The crossings, and a bound on all that refinement cannot show: rounding and the tails left out."""
        law, theta, (low, high) = self.problem.law, self.group.twist, self.ranges
        kernel = Kernel.of(law, theta, low[0], high[0], spacing)
        decay, origins = abs(theta) * spacing, kernel.origin * self.steps
        edge = Edge.smooth(decay) if law.lattice is None else Edge.sharp()
        margin = RINGING if law.lattice is None else 1
        firsts = (np.floor((low - origins) / spacing).astype(np.int64) - margin).tolist()
        lasts = (np.ceil((high - origins) / spacing).astype(np.int64) + margin).tolist()
        discounts = np.exp(-decay * np.arange(int(self.nodes(spacing).max()) + 2 * len(kernel.masses) + 4 * RINGING))
        cuts = [self._cut(side, origins, spacing, edge, discounts) for side in self.problem.sides]
        masses, first, crossings = np.ones(1), 0, []
        for step in range(len(self.steps)):
            masses = kernel.spread(masses)
            kept = [0, len(masses)]
            removals = [cut.apply(step, masses, first, crossings, kept) for cut in cuts]
            for band, removed in removals:
                band -= removed
            start, stop = max(kept[0], firsts[step] - first), min(kept[1], lasts[step] + 1 - first)
            if start >= stop:
                break
            masses, first = masses[start:stop], first + start
            if len(masses) + len(kernel.masses) > len(discounts):
                discounts = np.exp(-decay * np.arange(2 * (len(masses) + len(kernel.masses))))
                for cut in cuts:
                    cut.discounts = discounts
        total = math.fsum(crossings)
        return total, self._unseen_error(kernel, total)

    def _cut(self, side: Side, origins: Array, spacing: float, edge: Edge, discounts: Array) -> "_Cut":
        with np.errstate(over="ignore"):
            places = np.clip((side.levels(0, len(origins)) - side.sign * origins) / spacing, -_FAR, _FAR)
        cells, own = np.floor(places), self.group.looks.sign == side.sign
        weights = np.zeros(len(origins))
        weights[self.group.looks.step[own] - 1] = self.weights[own]
        decay = abs(self.group.twist) * spacing
        return _Cut(side.sign, edge, decay, cells.astype(np.int64), places - cells, weights, discounts)

    def _unseen_error(self, kernel: Kernel, total: float) -> float:
        law, theta = self.problem.law, self.group.twist
        transform = law.cgf_error(np.array([theta + 1j / self.spread]))
        a_step = 4 * transform + 16 * EPS + kernel.lost + 4 * math.exp(-TAIL)
        # Rounding in a level shifts it against the grid, and rounding in an exponent scales its weight.
        size = abs(float(drift(law, theta))) + self.spread
        exponents = 8 * EPS * ((abs(theta) + 1 / self.spread) * size + abs(float(cgf(law, theta))))
        return len(self.steps) * (a_step * float(self.weights.max()) + exponents * abs(total))


@dataclass(eq=False)
class _Cut:
    """One side's levels on the grid. At step i + 1 the level lies fractions[i] past node cells[i], counted outward."""

    sign: int
    edge: Edge
    decay: float
    cells: Array
    fractions: Array
    weights: Array
    discounts: Array

    def __post_init__(self) -> None:
        self.basis = self.edge.basis(self.fractions)

    def apply(
        self, step: int, masses: Array, first: int, crossings: list[float], kept: list[int]
    ) -> tuple[Array, Array]:
        """Adds this step's crossings and narrows `kept`. Returns the nodes near the level, and what they must lose."""
        reach, size = self.edge.reach, len(masses)
        outward, innermost = (masses, first) if self.sign > 0 else (masses[::-1], 1 - first - size)
        near = int(self.cells[step]) + 1 - reach - innermost
        if near >= size:
            return masses[:0], masses[:0]
        start, stop = max(near, 0), min(max(near + 2 * reach, 0), size)
        band = outward[start:stop]
        plain, discounted = (self.basis[step] @ self.edge.coefficients).reshape(2, reach * 2)[
            :, start - near : stop - near
        ]
        if weight := self.weights[step]:
            beyond = outward[stop:] @ self.discounts[: size - stop]
            gap = stop - near - reach + 1 - self.fractions[step]
            crossings.append(weight * (band @ discounted + (stop < size and math.exp(-self.decay * gap) * beyond)))
        kept[self.sign > 0] = stop if self.sign > 0 else size - stop
        return band, band * plain
