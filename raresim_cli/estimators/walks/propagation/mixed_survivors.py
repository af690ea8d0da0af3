"""Survivors whose steps have both atoms and a density, as compound claims do.

A cut leaves a jump in the density, and a step that is an atom carries the jump along unsmoothed. Cutting it again at
the same place would square the ringing of the edge's weights. So the density that has taken only the heaviest atom
since it was last smoothed is kept uncut, in layers, each with the interval to which its looks have narrowed it.
"""

import math
from typing import NamedTuple

import numpy as np

from raresim_cli.estimators.walks.propagation.mass_grid import Edge
from raresim_cli.estimators.walks.propagation.moves import Grid, Move
from raresim_cli.estimators.walks.propagation.survivors import ByState, ChainSurvivors, Chance, Survivors
from raresim_cli.estimators.walks.propagation.work import LOOK_WORK
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.processes.markov import MarkovAdditive
from raresim_cli.model.processes.process import Process


class Layer(NamedTuple):
    """An end is `final` once no later level can cut inside it. It is then applied to the masses, and infinite here."""

    low: float = -math.inf
    high: float = math.inf
    low_is_final: bool = False
    high_is_final: bool = False


class MixedSurvivors(Survivors):
    """Row 0 of `masses` holds the paths that are made of atoms alone, exactly, and each further row a layer."""

    def __init__(self, grid: Grid, twist: float, floor: float = -math.inf) -> None:
        super().__init__(grid, twist, floor)
        self.masses = self.masses[None]
        self.layers: list[Layer] = []
        self._tightest: list[tuple[float, float]] = []

    def foresee(self, moves: list[Move], low: Array, high: Array) -> None:
        """For each look, the nearest that any later level comes to a path that takes only the heaviest atom."""
        shifts = np.cumsum([move.atoms.heaviest.first for move in moves if move.atoms])
        lows = np.maximum.accumulate((np.maximum(low, self.floor) - shifts)[::-1])[::-1]
        highs = np.minimum.accumulate((high - shifts)[::-1])[::-1]
        ends = np.append(lows[1:], -np.inf) + shifts, np.append(highs[1:], np.inf) + shifts
        self._tightest = list(zip(ends[0].tolist(), ends[1].tolist(), strict=True))[::-1]

    def _density(self) -> Array:
        size = self.masses.shape[1]
        pairs = zip(self.masses[1:], self.layers, strict=True)
        cut = (row * self._plain.between(self.first, size, layer.low, layer.high) for row, layer in pairs)
        return sum(cut, np.zeros(size))

    def _spread(self, move: Move, factor: float) -> float:
        assert move.atoms is not None
        (others,), (discrete, continuous, heaviest) = move.kernels, move.atoms
        atoms, (rows, nodes) = self.masses[0] * factor, self.masses.shape
        sources = [(0, discrete, atoms), (rows, continuous, atoms), (rows, others, self._density() * factor)]
        first = min(kernel.first for kernel in (others, *move.atoms))
        size = max(kernel.first + len(kernel.masses) for kernel in (others, *move.atoms)) - first + nodes - 1
        moved, start = np.zeros((rows + 1, size)), heaviest.first - first
        moved[1:rows, start : start + nodes] = self.masses[1:] * (heaviest.masses[0] * factor)
        work = rows * (LOOK_WORK + 10.0 * size)  # Tuning: roughly in nanoseconds
        for row, kernel, masses in sources:
            if len(filled := np.flatnonzero(masses)):
                spread, start = kernel.spread(masses[filled[0] : filled[-1] + 1]), kernel.first - first + filled[0]
                moved[row, start : start + len(spread)] += spread
                work += kernel.work(filled[-1] - filled[0] + 1)
        shift = heaviest.first
        self.layers = [layer._replace(low=layer.low + shift, high=layer.high + shift) for layer in self.layers]
        self.layers.append(Layer())
        self.masses, self.first = moved, self.first + first
        return work

    def _by_state(self, place: float, sign: int, outward: bool) -> ByState:
        def past(row: Array, start: float) -> float:
            """Discounted from `place`."""
            discount = math.exp(-self._discounted.decay * sign * (start - place)) if math.isfinite(start) else 0.0
            return discount and discount * float(self._discounted.beyond(row, self.first, start, sign))

        sharp = Edge.sharp(self._discounted.decay)
        total = float(sharp.beyond(self.masses[0], self.first, place, sign))
        for row, layer in zip(self.masses[1:], self.layers, strict=True):
            near, far = (layer.low, layer.high)[::sign]
            near_is_final, far_is_final = (layer.low_is_final, layer.high_is_final)[::sign]
            start = sign * max(sign * place, sign * near)
            if (outward and far_is_final) or sign * start >= sign * far:
                continue
            if near_is_final and not outward:  # all of it counts, with the ringing of its own edge
                start = place - sign * (self._plain.half_width + 1)
                whole = float(sharp.beyond(row, self.first, start, sign))
                total += whole * math.exp(sharp.decay * (self._plain.half_width + 1)) - past(row, far)
            else:
                total += past(row, start) - past(row, far)
        return total

    def inside(self) -> Chance:
        return Chance(float(self.masses[0].sum() + self._density().sum()), self.lost, self.log_scale)

    def _keep_between(self) -> None:
        size, merged = self.masses.shape[1], dict[Layer, Array]()
        next_low, next_high = self._tightest.pop() if self._tightest else (math.inf, -math.inf)
        for row, layer in zip(self.masses[1:], self.layers, strict=True):
            low = -math.inf if layer.low_is_final else max(layer.low, self.low)
            high = math.inf if layer.high_is_final else min(layer.high, self.high)
            if max(low, self.low) >= min(high, self.high) and not (layer.low_is_final or layer.high_is_final):
                continue
            if (mass := self._sizes(row)) < EPS**2:  # Margin: far under one look's rounding
                self._lose(mass)
                continue
            finals = layer.low_is_final or low >= next_low, layer.high_is_final or high <= next_high
            applied = low if finals[0] else -math.inf, high if finals[1] else math.inf
            key = Layer(-math.inf if finals[0] else low, math.inf if finals[1] else high, *finals)
            merged[key] = merged.get(key, 0.0) + row * self._plain.between(self.first, size, *applied)
        atoms = self.masses[0] * Edge.sharp(0.0).between(self.first, size, self.low, self.high)
        self.masses, self.layers = np.array([atoms, *merged.values()]), list(merged)

    def _deposit(self, held: ByState) -> None:
        super()._deposit(np.append(held, np.zeros(len(self.layers))))

    def _flood(self, amounts: ByState) -> None:
        """Into the row of atoms, which is cut sharply."""
        first, weights = self._corridor(Edge.sharp(0.0))
        self._add(first, np.outer(np.append(amounts, np.zeros(len(self.layers))), weights))


def survivors_on(grid: Grid, process: Process, twist: float, floor: float) -> Survivors:
    if isinstance(process, MarkovAdditive):
        return ChainSurvivors(process, grid, twist, floor)
    return (MixedSurvivors if grid.holds_atoms else Survivors)(grid, twist, floor)
