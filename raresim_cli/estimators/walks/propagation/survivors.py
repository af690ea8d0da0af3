"""The twisted law of the paths that have not crossed, on one grid, with a bound on the mass that it has misplaced.

The true mass at node i is masses[i] exp(log_scale - twist * i * spacing). Under a twist that makes an outcome
typical, errors that are small beside the whole mass are small beside that outcome.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from raresim_cli.estimators.walks.propagation.mass_grid import Edge, Kernel, overlaid
from raresim_cli.estimators.walks.propagation.moves import Grid, Move, Texture
from raresim_cli.estimators.walks.propagation.work import LOOK_WORK, MOST_NODES, TOO_LONG
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.processes.markov import MarkovAdditive

_NOISE = 4 * EPS
"""Margin: over what an FFT leaves at an empty node, as a share of the largest mass. Ends under it are dropped."""
_GROWTH = 1.2
"""Tuning: the ends are searched only when the grid has grown by this factor."""
_UNDERFLOW = 1e-300
"""Margin: over the mass that a state far behind the others loses to underflow."""
_MOST_LOST = 1e100
"""Derived: it keeps a bound that has long been useless from overflowing."""
ByState = Any
"""A float for independent steps, where arrays would double the time of a look, and an array for a chain."""


class Chance(NamedTuple):
    """A true mass of (value +- lost) exp(log_unit)."""

    value: float
    lost: float
    log_unit: float


class Survivors:
    """For independent steps with a density, or on a lattice. Levels are given as places on the grid."""

    def __init__(self, grid: Grid, twist: float, floor: float = -math.inf, start: ByState = 1.0) -> None:
        self.grid, self.floor, self.has_floor = grid, floor / grid.spacing, floor > -math.inf
        self.masses, self.first = np.multiply.outer(start, np.ones(1)), 0
        self.lost: ByState = 0.0 * start
        self.log_scale, self.rounding, self._carry = 0.0, 0.0, 0.0
        self.low, self.high, self._trimmed_size = 0.0, 0.0, 0
        self._plain = self._edge(0.0)
        self._set_twist(twist)
        if self.has_floor:
            self._on_floor = Kernel.impulse(self.floor)
            # Margin: over the rounding in a place, so that a node on the floor is under this for every kind of sum.
            self._above_floor = self.floor + 1e-13 * max(abs(self.floor), 1)
            # The true mass, and the true mass lost, in units of a mass that lies on the floor.
            self._whole, self._lost_whole = start * math.exp(min(self._decay * self.floor, 700)), 0.0 * start

    def _edge(self, decay: float) -> Edge:
        return Edge.sharp(decay) if self.grid.texture is Texture.LATTICE else Edge.smooth(decay)

    def _set_twist(self, twist: float) -> None:
        self.twist, self._decay = twist, twist * self.grid.spacing
        self._discounted = self._edge(abs(self._decay))

    def _add_to_scale(self, term: float) -> None:
        """By Kahan's summation, so that the rounding does not grow with the number of looks."""
        term -= self._carry
        total = self.log_scale + term
        self.log_scale, self._carry = total, (total - self.log_scale) - term

    def _total(self, amounts: ByState) -> float:
        return float(amounts)

    def _carried(self, amounts: ByState, move: Move | None) -> ByState:
        """Amounts one stride later, under that move's twist or under none."""
        return min(amounts, _MOST_LOST) if move else amounts

    def _sizes(self, masses: Array) -> ByState:
        return float(np.abs(masses).sum())

    def move(self, move: Move) -> float:
        """Takes one stride, and returns the work done."""
        if move.twist != self.twist:
            self._retwist(move.twist)
        if self.masses.size > MOST_NODES:
            raise NumericalFailure(TOO_LONG)
        sizes = self._sizes(self.masses)
        unit = total if (total := self._total(sizes)) > 1 / _MOST_LOST else 1.0
        work, fresh = LOOK_WORK + self._spread(move, 1 / unit), sizes * (move.lost / unit) + _UNDERFLOW
        self.lost = self._carried(self.lost / unit + fresh, move)
        if self.has_floor:
            shrinking = math.exp(min(-move.log_growth, 200)) / unit  # Margin: under overflow
            self._whole = self._carried(self._whole, None) * shrinking
            lost_before = np.minimum(self._carried(self._lost_whole, None) * shrinking, _MOST_LOST)
            self._lost_whole = lost_before + self._carried(fresh, move)
        self._add_to_scale(move.log_growth + math.log(unit))
        self.rounding += move.rounding
        return work

    def _spread(self, move: Move, factor: float) -> float:
        kernel, nodes = move.kernels[0], len(self.masses)
        self.masses, self.first = kernel.spread(self.masses * factor), self.first + kernel.first
        return kernel.work(nodes)

    def _retwist(self, twist: float) -> None:
        """The factor is 1 at the last level on the side where it grows, so the mass lost, wherever it is, shrinks."""
        change = (twist - self.twist) * self.grid.spacing
        pivot = self.high if change > 0 else self.low
        if math.isinf(pivot):
            raise NumericalFailure("the twist can change only where the walk is held back by a level")
        self.masses = self.masses * np.exp(change * (np.arange(self.masses.shape[-1]) + (self.first - pivot)))
        if self.has_floor:
            factor = math.exp(change * (self.floor - pivot))
            self._whole, self._lost_whole = self._whole * factor, self._lost_whole * factor
        self._add_to_scale(change * pivot)
        self._set_twist(twist)

    def sees(self, sign: int) -> bool:
        """Whether the mass on that side of a level is known. On the other, undoing the twist would magnify errors."""
        return self.twist * sign >= 0

    def beyond(self, place: float, sign: int, outward: bool = True) -> Chance:
        """The true mass on the side `sign` of a level, which is `outward` if the level bounds that side."""
        if math.isinf(place):
            is_all = place * sign < 0
            return self.inside() if is_all and not self.twist else Chance(0.0, math.inf if is_all else 0.0, 0.0)
        value = self._total(self._by_state(place, sign, outward))
        return Chance(value, self._total(self.lost), self.log_scale - self._decay * place)

    def _by_state(self, place: float, sign: int, outward: bool) -> ByState:
        return self._discounted.beyond(self.masses, self.first, place, sign)

    def inside(self) -> Chance:
        """All the mass, when there is no twist."""
        return Chance(float(self.masses.sum()), self._total(self.lost), self.log_scale)

    def cut(self, low: float, high: float) -> None:
        """Keeps the mass between the levels, and puts that under the floor on it."""
        held = self._held(low, high) if self.has_floor else None
        self.low, self.high = max(low, self._above_floor) if self.has_floor else low, high
        margin, size = self._plain.half_width + 1, self.masses.shape[-1]
        start = int(min(max(self.low - margin - self.first, 0), size - 1))
        self._narrow(start, int(max(min(self.high + margin + 1 - self.first, size), start + 1)))
        self._keep_between()
        if self.masses.shape[-1] > _GROWTH * self._trimmed_size:
            self._drop_empty_ends()
        if held is not None:
            self._deposit(held)
            self.lost = self.lost + self._lost_whole

    def _keep_between(self) -> None:
        self.masses = self.masses * self._plain.between(self.first, self.masses.shape[-1], self.low, self.high)

    def _narrow(self, start: int, stop: int) -> None:
        self.masses, self.first = self.masses[..., start:stop], self.first + start

    def _drop_empty_ends(self) -> None:
        sizes = np.abs(np.atleast_2d(self.masses))
        filled = np.flatnonzero((sizes > _NOISE * sizes.max(axis=1, keepdims=True)).any(axis=0))
        if len(filled):
            start, stop = int(filled[0]), int(filled[-1]) + 1
            self._lose(self._sizes(self.masses[..., :start]) + self._sizes(self.masses[..., stop:]))
            self._narrow(start, stop)
        self._trimmed_size = self.masses.shape[-1]

    def _lose(self, amounts: ByState) -> None:
        self.lost = self.lost + amounts
        if self.has_floor:
            self._lost_whole = self._lost_whole + amounts

    def _held(self, low: float, high: float) -> ByState | None:
        """The mass that the floor takes. Under a positive twist it is the whole less the mass above the floor."""
        if self.sees(-1):
            return None if low > -math.inf else self._by_state(self._above_floor, -1, True)

        def above(place: float, outward: bool) -> ByState:
            discount = math.exp(-self._decay * (place - self.floor))
            return discount and discount * self._by_state(place, 1, outward)

        held = None if low > -math.inf else self._whole - above(self._above_floor, False)
        self._whole = (above(low, False) if held is None else self._whole) - above(high, True)
        return held

    def _deposit(self, held: ByState) -> None:
        self._add(self._on_floor.first, np.multiply.outer(held, self._on_floor.masses))

    def _add(self, first: int, masses: Array) -> None:
        start = first - self.first
        if 0 <= start <= self.masses.shape[-1] - masses.shape[-1]:
            self.masses[..., start : start + masses.shape[-1]] += masses
        else:
            self.first, self.masses = overlaid([(self.first, self.masses), (first, masses)])

    def exaggerate(self, factor: float) -> None:
        """Between two levels, turns the mass lost into `factor` times as much mass at every node.

        The true recursion is positive, so from then on this mass outweighs what was lost, wherever that is, and it
        decays as the survivors do. Its effect on a result, over the factor, bounds the error.
        """
        if not self.high - self.low < MOST_NODES:
            return
        self._flood(factor * self.lost)
        if self.has_floor:
            # Margin: twice the flood's true mass, which is a geometric series under a positive twist.
            nodes = min(self.high - self.low + 2, 1 / -math.expm1(-self._decay) if self._decay > 0 else math.inf)
            self._whole, self._lost_whole = self._whole + 2 * nodes * factor * self.lost, 0.0 * self.lost
        self.lost = 0.0 * self.lost

    def _corridor(self, edge: Edge) -> tuple[int, Array]:
        """Its first node and its weights, with a node that lies on a floor."""
        first = math.floor(self.low) - edge.half_width - 1
        return first, edge.between(first, math.ceil(self.high) + edge.half_width + 1 - first, self.low - 1, self.high)

    def _flood(self, amounts: ByState) -> None:
        first, weights = self._corridor(self._plain)
        self._add(first, np.multiply.outer(amounts, weights))


class ChainSurvivors(Survivors):
    """`masses` has a row for each state. Each row's errors are relative to its own mass, however rare its state."""

    def __init__(self, chain: MarkovAdditive, grid: Grid, twist: float, floor: float) -> None:
        super().__init__(grid, twist, floor, chain.initial)
        self.transition = chain.transition

    def _total(self, amounts: ByState) -> float:
        return float(amounts.sum())

    def _carried(self, amounts: ByState, move: Move | None) -> ByState:
        return np.minimum(move.flows.sum(axis=0) @ amounts, _MOST_LOST) if move else amounts @ self.transition

    def _sizes(self, masses: Array) -> ByState:
        return np.abs(masses).sum(axis=1)

    def _spread(self, move: Move, factor: float) -> float:
        (rows, nodes), parts, work = self.masses.shape, [], LOOK_WORK
        for kernel, flow in zip(move.kernels, move.flows, strict=True):
            moved = np.zeros((rows, nodes + len(kernel.masses) - 1))
            for state in np.flatnonzero(flow.any(axis=1)):
                moved[state] = kernel.spread(factor * flow[state] @ self.masses)
                work += kernel.work(nodes) + LOOK_WORK / 2
            parts.append((self.first + kernel.first, moved))
        self.first, self.masses = overlaid(parts)
        return work
