"""The twisted law of the paths that have not crossed, carried step by step on one grid."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from raresim_cli.estimators.walks.propagation.grid import (
    RINGING,
    TRIMMED,
    Edge,
    Grid,
    Kernel,
    convolution_cost,
    likely_range,
)
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.boundaries.sides import Side
from raresim_cli.model.laws.transform import TransformLaw, with_transform
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.theory.paths.costs import TAIL, cgf, drift, variance
from raresim_cli.theory.paths.looks import Group

STEP_WORK = 15_000.0
_MOST_NODES = 3e6


@dataclass(frozen=True, eq=False)
class Survivors:
    """Counts the first crossings at one group's looks, in units of exp(-rate), under that group's twist.

    In that measure they are not rare, so errors that are small beside 1 are small beside the answer.
    """

    problem: BoundaryProblem
    group: Group
    rate: float
    steps: Array
    """The steps at which to look, up to the group's last. The walk leaps over the rest."""

    @property
    def law(self) -> TransformLaw:
        return with_transform(self.problem.process.step)

    @cached_property
    def spread(self) -> float:
        return math.sqrt(variance(self.law, self.group.twist))

    @cached_property
    def _ranges(self) -> tuple[Array, Array]:
        return likely_range(self.law, self.group.twist, self.steps)

    @cached_property
    def _leaps(self) -> tuple[Array, Array, tuple[Array, Array]]:
        """The distinct gaps between looks, which of them precedes each look, and the range of each gap's sum."""
        gaps, which = np.unique(np.diff(self.steps, prepend=0), return_inverse=True)
        return gaps, which, likely_range(self.law, self.group.twist, gaps)

    @cached_property
    def _weights(self) -> Array:
        """The likelihood ratio at each of the group's looks."""
        return np.exp(self.rate - self.group.looks.exponent(self.law, self.group.twist))

    def _levels(self, side: Side) -> Array:
        return side.levels(0, int(self.steps[-1]))[self.steps - 1]

    def nodes(self, spacing: float) -> Array:
        """How many nodes the survivors of each look can fill."""
        ends = {-1: -self._ranges[0], 1: self._ranges[1]}
        for side in self.problem.sides:
            ends[side.sign] = np.minimum(ends[side.sign], self._levels(side))
        return np.maximum(ends[1] + ends[-1], 0) / spacing + 2 * RINGING + 4

    def work(self, spacing: float) -> float:
        """Roughly in nanoseconds; inf for a grid that would fill the memory."""
        _, which, (low, high) = self._leaps
        nodes, taps = self.nodes(spacing), (high - low) / spacing + RINGING
        if not nodes.max() + taps.sum() < _MOST_NODES:
            return math.inf
        convolutions = convolution_cost(nodes, taps[which]).sum()
        return float(convolutions + STEP_WORK * len(self.steps) + 50 * taps.sum() * self.law.cost)

    def count(self, spacing: float) -> tuple[float, float]:
        """The crossings, and a bound on all that refinement cannot show: rounding and the tails left out."""
        law, theta, (gaps, which, gap_ranges) = self.law, self.group.twist, self._leaps
        if law.lattice is None:
            grid, edge = Grid(float(drift(law, theta)), spacing, RINGING), Edge.smooth(abs(theta) * spacing)
        else:
            grid, edge = Grid(law.lattice.offset, spacing, 1), Edge.sharp()
        kernels = [
            Kernel.of(law, theta, gap, grid, nodes)
            for gap, nodes in zip(gaps.tolist(), grid.nodes(gaps, *gap_ranges), strict=True)
        ]
        longest = int(self.nodes(spacing).max()) + max(len(kernel.masses) for kernel in kernels)
        cuts = [self._cut(side, grid, edge, longest) for side in self.problem.sides]
        masses, first, total = np.ones(1), 0, 0.0
        for look, window in enumerate(grid.nodes(self.steps, *self._ranges)):
            kernel = kernels[which[look]]
            masses, first = kernel.spread(masses), first + kernel.first
            inside = [0, len(masses)]
            for band, removed, crossings in [cut.apply(look, masses, first, inside) for cut in cuts]:
                band -= removed  # only now, since the two sides' bands may overlap
                total += crossings
            start, stop = max(inside[0], window.start - first), min(inside[1], window.stop - first)
            if start >= stop:
                break
            masses, first = masses[start:stop], first + start
        return float(total), self._unseen_error(total)

    def _cut(self, side: Side, grid: Grid, edge: Edge, longest: int) -> "_Cut":
        places = side.sign * grid.place(self.steps, side.sign * self._levels(side))
        cells, own = np.floor(places), self.group.looks.sign == side.sign
        weights = np.zeros(len(self.steps))
        weights[np.searchsorted(self.steps, self.group.looks.step[own])] = self._weights[own]
        decay = abs(self.group.twist) * grid.spacing
        discounts = np.exp(-decay * np.arange(longest))
        return _Cut(side.sign, edge, decay, cells.astype(np.int64), places - cells, weights, discounts)

    def _unseen_error(self, total: float) -> float:
        law, theta, steps = self.law, self.group.twist, float(self.steps[-1])
        transforms = 4 * steps * law.cgf_error(np.array([theta + 1j / self.spread]))
        mass = transforms + len(self.steps) * (16 * EPS + TRIMMED + 4 * math.exp(-TAIL))
        # Rounding in a level shifts it against the grid, and rounding in an exponent scales its weight.
        size = abs(float(drift(law, theta))) + self.spread
        exponents = 8 * EPS * steps * ((abs(theta) + 1 / self.spread) * size + abs(float(cgf(law, theta))))
        return float(mass * self._weights.max() + exponents * abs(total))


@dataclass(eq=False)
class _Cut:
    """One side's levels on the grid. At look i the level lies fractions[i] past node cells[i], counted outward."""

    sign: int
    edge: Edge
    decay: float
    cells: Array
    fractions: Array
    weights: Array
    discounts: Array

    def __post_init__(self) -> None:
        self.basis = self.edge.basis(self.fractions)

    def apply(self, look: int, masses: Array, first: int, inside: list[int]) -> tuple[Array, Array, float]:
        """The nodes near the level, what they must lose, and the weighted crossings. Narrows the ends in `inside`."""
        reach, size = self.edge.reach, len(masses)
        outward, innermost = (masses, first) if self.sign > 0 else (masses[::-1], 1 - first - size)
        near = int(self.cells[look]) + 1 - reach - innermost
        if near >= size:
            return masses[:0], masses[:0], 0.0
        start, stop = max(near, 0), min(max(near + 2 * reach, 0), size)
        band, weights = outward[start:stop], (self.basis[look] @ self.edge.coefficients).reshape(2, 2 * reach)
        plain, discounted = weights[:, start - near : stop - near]
        crossings = 0.0
        if self.weights[look]:
            gap = max(stop - near - reach + 1 - self.fractions[look], 0)
            crossings = band @ discounted + math.exp(-self.decay * gap) * (
                outward[stop:] @ self.discounts[: size - stop]
            )
        inside[self.sign > 0] = stop if self.sign > 0 else size - stop
        return band, band * plain, self.weights[look] * crossings
