"""The twisted law of the paths that have not crossed, on one grid, with a bound on the mass that it has misplaced.

The true mass at node i is masses[i] exp(log_scale - twist * i * spacing). Under a twist that makes an outcome
typical, errors that are small beside the whole mass are small beside that outcome.
"""

import math
from typing import NamedTuple

import numpy as np

from raresim_cli.estimators.walks.propagation.grid import Edge, Kernel, overlaid
from raresim_cli.estimators.walks.propagation.moves import Grid, Move, Texture
from raresim_cli.estimators.walks.propagation.work import LOOK_WORK, MOST_NODES, TOO_LONG
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.processes.markov import MarkovAdditive
from raresim_cli.model.processes.process import Process

_NOISE = 4 * EPS
"""Margin: over what an FFT leaves at an empty node, as a share of the largest mass. Ends under it are dropped."""
_GROWTH = 1.2
"""Tuning: the ends are searched only when the grid has grown by this factor."""
_UNDERFLOW = 1e-300
"""Margin: over the mass that a state far behind the others loses to underflow."""
_MOST_LOST = 1e200
"""Derived: it keeps a bound that has long been useless from overflowing."""


class Chance(NamedTuple):
    """A true mass of (value +- lost) exp(log_unit)."""

    value: float
    lost: float
    log_unit: float


class Survivors:
    """`masses` has a row for each state of a chain, or one row. Levels are given as places on the grid."""

    def __init__(self, process: Process, grid: Grid, twist: float, floor: float = -math.inf) -> None:
        self.grid, self.floor = grid, floor / grid.spacing
        chain = process if isinstance(process, MarkovAdditive) else None
        self.transition = chain.transition if chain else np.ones((1, 1))
        start = chain.initial if chain else np.ones(1)
        self.masses, self.first, self.lost = start[:, None].copy(), 0, np.zeros(len(start))
        self.total, self.log_scale, self.rounding, self._carry = 1.0, 0.0, 0.0, 0.0
        self.low, self.high, self._trimmed_size = 0.0, 0.0, 0
        self._plain = self._edge(0.0)
        self._set_twist(twist)
        if self.has_floor:
            self._on_floor = Kernel.impulse(self.floor)
            # Each state's true mass and the true mass lost, in units of a mass that lies on the floor.
            self._whole, self._lost_whole = start * math.exp(min(self._decay * self.floor, 700)), np.zeros(len(start))

    @property
    def has_floor(self) -> bool:
        return self.floor > -math.inf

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

    def move(self, move: Move) -> float:
        """Takes one stride, and returns the work done."""
        if move.twist != self.twist:
            self._retwist(move.twist)
        sizes = self._sizes()
        self.total = float(sizes.sum())
        unit = self.total if self.total > _UNDERFLOW else 1.0
        if self.masses.size > MOST_NODES:
            raise NumericalFailure(TOO_LONG)
        work = LOOK_WORK + self._spread(move, 1 / unit)
        flow, fresh = move.flows.sum(axis=0), sizes * (move.lost / unit) + _UNDERFLOW
        self.lost = np.minimum(flow @ (self.lost / unit + fresh), _MOST_LOST)
        if self.has_floor:
            shrinking = math.exp(min(-move.log_growth, 400)) / unit
            self._whole = self._whole @ self.transition * shrinking
            self._lost_whole = np.minimum(self._lost_whole @ self.transition * shrinking + flow @ fresh, _MOST_LOST)
        self._add_to_scale(move.log_growth + math.log(unit))
        self.rounding += move.rounding
        return work

    def _sizes(self) -> Array:
        return np.abs(self.masses).sum(axis=1)

    def _spread(self, move: Move, factor: float) -> float:
        rows, nodes = self.masses.shape
        if rows == 1:
            self.masses = move.kernels[0].spread(self.masses[0] * factor)[None]
            self.first += move.kernels[0].first
            return move.kernels[0].work(nodes)
        parts, work = [], 0.0
        for kernel, flow in zip(move.kernels, move.flows, strict=True):
            moved = np.zeros((rows, nodes + len(kernel.masses) - 1))
            for state in np.flatnonzero(flow.any(axis=1)):
                moved[state] = kernel.spread(factor * flow[state] @ self.masses)
                work += kernel.work(nodes) + LOOK_WORK / 2
            parts.append((self.first + kernel.first, moved))
        self.first, self.masses = overlaid(parts)
        return work

    def _retwist(self, twist: float) -> None:
        """The factor is 1 at the last level on the side where it grows, so the mass lost, wherever it is, shrinks."""
        change = (twist - self.twist) * self.grid.spacing
        pivot = self.high if change > 0 else self.low
        if math.isinf(pivot):
            raise NumericalFailure("the twist can change only where the walk is held back by a level")
        self.masses = self.masses * np.exp(change * (np.arange(self.masses.shape[1]) + (self.first - pivot)))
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
        value = float(self._by_state(place, sign, outward).sum())
        return Chance(value, float(self.lost.sum()), self.log_scale - self._decay * place)

    def _by_state(self, place: float, sign: int, outward: bool) -> Array:
        return self._discounted.beyond(self.masses, self.first, place, sign)

    def inside(self) -> Chance:
        """All the mass, when there is no twist."""
        return Chance(float(self.masses.sum()), float(self.lost.sum()), self.log_scale)

    def cut(self, low: float, high: float) -> None:
        """Keeps the mass between the levels, and puts that under the floor on it."""
        held = self._held(low, high) if self.has_floor else None
        # Margin: over the rounding in a place, so that a node on the floor is under it for both kinds of sum.
        self.low, self.high = max(low, self.floor + 1e-13 * max(abs(self.floor), 1) if self.has_floor else low), high
        self._keep_between()
        margin, size = self._plain.half_width + 1, self.masses.shape[1]
        start = int(min(max(self.low - margin - self.first, 0), size - 1))
        self._narrow(start, int(max(min(self.high + margin + 1 - self.first, size), start + 1)))
        if self.masses.shape[1] > _GROWTH * self._trimmed_size:
            self._drop_empty_ends()
        if held is not None:
            self._deposit(held)
            self.lost = self.lost + self._lost_whole

    def _keep_between(self) -> None:
        self.masses = self.masses * self._plain.between(self.first, self.masses.shape[1], self.low, self.high)

    def _narrow(self, start: int, stop: int) -> None:
        self.masses, self.first = self.masses[:, start:stop], self.first + start

    def _drop_empty_ends(self) -> None:
        sizes = np.abs(self.masses)
        filled = np.flatnonzero((sizes > _NOISE * sizes.max(axis=1, keepdims=True)).any(axis=0))
        if len(filled):
            start, stop = int(filled[0]), int(filled[-1]) + 1
            self._lose(sizes[:, :start].sum(axis=1) + sizes[:, stop:].sum(axis=1))
            self._narrow(start, stop)
        self._trimmed_size = self.masses.shape[1]

    def _lose(self, by_row: Array) -> None:
        self.lost = self.lost + by_row
        if self.has_floor:
            self._lost_whole = self._lost_whole + by_row

    def _held(self, low: float, high: float) -> Array | None:
        """The mass that the floor takes. Under a positive twist it is the whole less the mass above the floor."""
        edge = self.floor + 1e-13 * max(abs(self.floor), 1)
        if self.sees(-1):
            return None if low > -math.inf else self._by_state(edge, -1, True)

        def above(place: float, outward: bool) -> Array | float:
            discount = math.exp(-self._decay * (place - self.floor))
            return discount and discount * self._by_state(place, 1, outward)

        held = None if low > -math.inf else self._whole - above(edge, False)
        self._whole = np.asarray(above(low, False) if held is None else self._whole) - above(high, True)
        return held

    def _deposit(self, held: Array) -> None:
        impulse = self._on_floor
        self.first, self.masses = overlaid([(self.first, self.masses), (impulse.first, held[:, None] * impulse.masses)])

    def exaggerate(self, factor: float) -> None:
        """Between two levels, turns the mass lost into `factor` times as much mass at every node.

        The true recursion is positive, so from then on this mass outweighs what was lost, wherever that is, and it
        decays as the survivors do. Its effect on a result, over the factor, bounds the error.
        """
        if not self.high - self.low < MOST_NODES:
            return
        margin = self._plain.half_width
        first = math.floor(self.low) - margin
        size = math.ceil(self.high) + margin + 1 - first
        weights = self._plain.between(first, size, self.low - 1, self.high)
        self._inject(first, factor * self.lost[:, None] * weights)
        if self.has_floor:
            nodes = math.ceil(self.high - self.low) + 1
            self._whole = self._whole + factor * self.lost * np.exp(-abs(self._decay) * np.arange(nodes)).sum() * 2
            self._lost_whole = np.zeros(len(self.lost))
        self.lost = np.zeros(len(self.lost))

    def _inject(self, first: int, masses: Array) -> None:
        self.first, self.masses = overlaid([(self.first, self.masses), (first, masses)])
