"""Long walks, taken step by step only near the boundary."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from raresim_cli.estimators.walks.sampling.walker import SHORTEST_STRIDE, Paths, Steps, strides_pay, walk, workload
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.boundaries.sides import Side
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.processes.process import Process
from raresim_cli.theory.paths.costs import TAIL, drift, farthest

_LONG = 1000
"""Tuning: over fewer looks in a row, testing for room costs more than the steps that it saves."""
_BRANCHING = 8
"""Tuning: a stride that comes too near the boundary is cut into so many."""
_LONGEST = 2**17
"""Tuning: a stride's levels are searched at once, and should fit the processor's cache."""


@dataclass(frozen=True, eq=False)
class Strides:
    """A path takes a whole stride in one draw if Doob's inequality gives it under exp(-TAIL) to cross on the way.

    The other paths try shorter strides, and at last single steps.
    """

    sizes: list[int]
    drift: float
    margins: list[Array]
    """For each side and size: how far the walk can get ahead of its mean path."""

    @classmethod
    def of(cls, problem: BoundaryProblem, steps: Steps, length: float) -> "Strides | None":
        """For about `length` looks in a row; None where strides would not pay."""
        if length < _LONG or not problem.process.has_transform or any(side.dips is not None for side in problem.sides):
            return None
        # Tuning: the shortest stride balances the overhead of each against the single steps that it leaves.
        sizes = [max(SHORTEST_STRIDE, int(math.sqrt(length) / 4))]
        if not strides_pay(steps.process, sizes[0]):
            return None
        while sizes[-1] * _BRANCHING <= min(length, _LONGEST):
            sizes.append(sizes[-1] * _BRANCHING)
        counts, mean = np.array(sizes), float(drift(problem.limit, steps.theta))
        if not math.isfinite(mean):
            return None
        ends = [farthest(problem.limit, steps.theta, side.sign, counts) for side in problem.sides]
        margins = [end - side.sign * mean * counts for end, side in zip(ends, problem.sides, strict=True)]
        return cls(sizes, mean, margins) if np.isfinite(margins).all() else None

    def walk(
        self, rng: np.random.Generator, steps: Steps, sides: tuple[Side, ...], paths: Paths, span: range, rank: int = -1
    ) -> None:
        """As the walker's `walk`, in strides of sizes[rank]."""
        rank %= len(self.sizes)
        for start in range(span.start, span.stop, self.sizes[rank]):
            checkpoint()
            stride = range(start, min(start + self.sizes[rank], span.stop))
            if not len(alive := np.flatnonzero(paths.crossed_at == 0)):
                return
            clear = self._clear(sides, stride, rank, paths.position[alive])
            if len(far := alive[clear]):
                paths.position[far] += steps.process.step.sample_sums(rng, np.full(len(far), len(stride)))[:, 0]
            if len(near := alive[~clear]):
                closer = paths[near]
                if rank:
                    self.walk(rng, steps, sides, closer, stride, rank - 1)
                else:
                    walk(rng, steps, sides, closer, stride)
                paths[near] = closer

    def _clear(self, sides: tuple[Side, ...], stride: range, rank: int, position: Array) -> Array:
        mean_path, clear = self.drift * np.arange(1, len(stride) + 1), np.ones(len(position), bool)
        for side, margins in zip(sides, self.margins, strict=True):
            room = np.min(side.levels(stride.start, stride.stop) - side.sign * mean_path)
            clear &= side.sign * position + margins[rank] < room
        return clear

    def workload(self, process: Process, length: float) -> dict[str, Any]:
        """A path with no drift spends about TAIL shortest strides within their margin of a level, and others fewer."""
        shortest = self.sizes[0]
        cost = workload(process, min(length, TAIL * shortest + length / shortest))["cost"]
        # Tuning: blocks of a few hundred milliseconds.
        return {"cost": cost, "block_size": int(np.clip(1e8 / cost, 256, 16384))}
