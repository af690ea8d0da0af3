"""The question whether, when and on which side a walk crosses a boundary."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from raresim_cli.model.boundaries.quantities import BY_LOOK, DEFAULT_QUANTITIES, Asked
from raresim_cli.model.boundaries.schedule import Schedule
from raresim_cli.model.boundaries.shapes import Boundary
from raresim_cli.model.boundaries.sides import Side
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.lattice import Lattice, lattice_through
from raresim_cli.model.problems import Problem, Statistic
from raresim_cli.model.processes.process import Distribution

__all__ = ["Boundary", "BoundaryProblem"]

MOST_STEPS = 10**7
"""Tuning: a few arrays with a number for each step must fit the memory."""


@dataclass(frozen=True, eq=False)
class BoundaryProblem(Problem):
    """P(S_k / scale >= upper or S_k / scale <= lower at some time looked at), with n = inf for ruin.

    With the statistic z the boundaries are on S_k / sqrt(k), and the sides hold them as boundaries on S_k.
    What a user states goes through `validation.validated` first.
    """

    command = "boundary"
    distribution: Distribution
    n: int | float
    statistic: Statistic
    upper: Boundary | None
    lower: Boundary | None
    monitoring: Literal["steps", "polygonal"] = "steps"
    looks: Array | None = None
    """The times looked at, of which n is the last; None for 1, 2, ..., n."""
    floor: float | None = None
    """In units of S_k / scale. After each step a walk that lies below it is put back on it."""
    quantities: tuple[str, ...] = DEFAULT_QUANTITIES
    every_step: bool = False
    """Whether a method wants the whole times between looks followed too."""

    @property
    def endless(self) -> bool:
        return self.n == math.inf

    @property
    def scale(self) -> float:
        return float(self.n) if self.statistic == "mean" else 1.0

    @cached_property
    def schedule(self) -> Schedule:
        return Schedule(self.n, self.looks, self.looks is None or self.every_step or self._needs_every_step)

    @property
    def _needs_every_step(self) -> bool:
        return self.floor is not None or not all(branch.independent for _, branch in self.process.branches())

    @property
    def floor_level(self) -> float:
        """The floor in units of S; -inf for none."""
        return -math.inf if self.floor is None else self.floor * self.scale

    @property
    def is_plain(self) -> bool:
        """Whether it asks only if a free walk, looked at after each step, ever crosses: the papers' question."""
        return self.looks is None and self.floor is None and self.quantities == DEFAULT_QUANTITIES

    @cached_property
    def lattice(self) -> Lattice | None:
        """After time k the walk is at k offset plus a multiple of the span. A floor makes it forget k."""
        lattice = self.process.step.lattice
        if lattice is None or self.floor is None:
            return lattice
        return lattice_through(np.array([0.0, lattice.offset, self.floor_level]), [lattice.span])

    @cached_property
    def sides(self) -> tuple[Side, ...]:
        given, polygonal = (("upper", 1, self.upper), ("lower", -1, self.lower)), self.monitoring == "polygonal"
        return tuple(
            Side(name, sign, self._on_sum(boundary), self.process, self.schedule, self.scale, polygonal, self.lattice)
            for name, sign, boundary in given
            if boundary is not None
        )

    def corridor(self, start: int, stop: int) -> tuple[Array, Array]:
        """At these indices the walk goes on only if low < S < high. Where the sides overlap, the upper takes it."""
        levels = {side.sign: side.sign * side.levels(start, stop) for side in self.sides}
        high = levels.get(1, np.full(stop - start, np.inf))
        return np.minimum(levels.get(-1, -np.inf), high), high

    @cached_property
    def rows(self) -> tuple[Asked, ...]:
        """The rows of the answer, in order."""
        rows: list[Asked] = []
        for quantity in self.quantities:
            rows += self._rows_by_look(quantity) if quantity in BY_LOOK else [Asked(quantity)]
        return tuple(rows)

    def _rows_by_look(self, quantity: str) -> list[Asked]:
        sign, indices = BY_LOOK[quantity], self.schedule.look_indices
        times, boundary = self.schedule.times[indices], self.upper if sign > 0 else self.lower
        assert boundary is not None
        levels = (sign * boundary.at(times, self.n, sign) + 0.0).tolist()  # never -0.0
        rows = []
        for look, (index, time, level) in enumerate(zip(indices.tolist(), times.tolist(), levels, strict=True), 1):
            shown = {"time": int(time) if time.is_integer() else time, "level": level if math.isfinite(level) else None}
            rows.append(Asked(quantity, index, {"look": look} | shown))
        return rows

    def _on_sum(self, boundary: Boundary) -> Boundary:
        return boundary.times_root_k() if self.statistic == "z" else boundary

    @cached_property
    def branches(self) -> "tuple[tuple[float, BoundaryProblem], ...]":
        """The log weight and the problem of each walk in a mixture that is drawn once a path.

        With n: inf a lower side lies on or above the floor, and stops the walk before it is held. So that floor goes.
        """
        if self.endless and self.floor is not None and self.lower and self.corridor(0, 1)[0][0] > -math.inf:
            return replace(self, floor=None).branches
        branches = self.process.branches()
        if len(branches) == 1 and branches[0][1] is self.process:
            return ((0.0, self),)
        return tuple((weight, replace(self, distribution=branch)) for weight, branch in branches if weight > -math.inf)

    def one_side(self, sign: int) -> "BoundaryProblem":
        """The free walk's chance of crossing that side alone."""
        upper, lower = (self.upper, None) if sign > 0 else (None, self.lower)
        return replace(self, upper=upper, lower=lower, floor=None, quantities=DEFAULT_QUANTITIES)

    def cycles(self) -> "list[BoundaryProblem]":
        """For a run length: the walk from the floor until it is back or sounds the alarm, and the same from 0."""
        (level,), floor = self.sides[0].stated(np.ones(1)), self.floor_level

        def cycle(start: float, side: str) -> "BoundaryProblem":
            upper, lower = Boundary.constant(level - start), Boundary.constant(floor - start)
            return replace(self, upper=upper, lower=lower, floor=None, quantities=("stopping_time", side))

        return [cycle(floor, "upper"), cycle(0.0, "lower")] if floor else [cycle(floor, "upper")]
