"""The question whether, when and on which side a walk crosses a boundary."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from raresim_cli.model.boundaries.quantities import BY_LOOK, DEFAULT_QUANTITIES, Asked
from raresim_cli.model.boundaries.schedule import Schedule
from raresim_cli.model.boundaries.shapes import Boundary, PerStep
from raresim_cli.model.boundaries.sides import Side
from raresim_cli.model.errors import ModelError
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.lattice import Lattice, lattice_through
from raresim_cli.model.problems import Problem, Statistic
from raresim_cli.model.processes.common_factors import is_independent_given_factors
from raresim_cli.model.processes.division import divides
from raresim_cli.model.processes.markov import MarkovAdditive
from raresim_cli.model.processes.process import Distribution, Independent

__all__ = ["Boundary", "BoundaryProblem"]

MOST_STEPS = 10**7
"""Tuning: a few arrays with a number for each step must fit the memory."""
MOST_ROWS_BY_LOOK = 100_000
"""Tuning: a result is held in memory, at about a kilobyte a row."""


@dataclass(frozen=True, eq=False)
class BoundaryProblem(Problem):
    """P(S_k / scale >= upper or S_k / scale <= lower at some time looked at), with n = inf for ruin.

    With the statistic z the boundaries are on S_k / sqrt(k), and the sides hold them as boundaries on S_k.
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

    def __post_init__(self) -> None:
        if self.dim != 1:
            raise ModelError(
                f"a boundary needs scalar steps, and these have {self.dim} coordinates: project them with `affine`",
                "distribution",
            )
        plain = (branch for _, branch in self.process.branches() if not is_independent_given_factors(branch))
        if any(not isinstance(branch, Independent | MarkovAdditive) for branch in plain):
            raise ModelError(
                "a boundary takes one markov law at a time, with no common factors: "
                "write the chains as one, with a state for each pair",
                "distribution",
            )
        if self.monitoring not in ("steps", "polygonal"):
            raise ModelError("monitoring must be `steps` or `polygonal`", "monitoring")
        if self.upper is None and self.lower is None:
            raise ModelError("give an `upper` boundary, a `lower` one, or both", "upper")
        if self.looks is not None:
            self._check_looks(self.looks)
        if self.floor is not None and not math.isfinite(self.floor):
            raise ModelError("a floor must be a finite number; leave it out for none", "floor")
        if self.endless:
            self._check_lines()
        else:
            self._check_steps()
        if self.floor is not None:
            self._check_floor(self.floor * self.scale)
        self._check_quantities()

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
        levels = (sign * boundary.at(times, self.n, sign)).tolist()
        rows = []
        for look, (index, time, level) in enumerate(zip(indices.tolist(), times.tolist(), levels, strict=True), 1):
            shown = {"time": int(time) if time.is_integer() else time, "level": level if math.isfinite(level) else None}
            rows.append(Asked(quantity, index, {"look": look} | shown))
        return rows

    def _on_sum(self, boundary: Boundary) -> Boundary:
        return boundary.times_root_k() if self.statistic == "z" else boundary

    @cached_property
    def branches(self) -> "tuple[tuple[float, BoundaryProblem], ...]":
        """The log weight and the problem of each walk in a mixture that is drawn once a path."""
        branches = self.process.branches()
        if len(branches) == 1 and branches[0][1] is self.process:
            return ((0.0, self),)
        return tuple((weight, replace(self, distribution=branch)) for weight, branch in branches if weight > -math.inf)

    def cycles(self) -> "list[BoundaryProblem]":
        """For a run length: the walk from the floor until it is back or sounds the alarm, and the same from 0."""
        (level,), floor = self.sides[0].stated(np.ones(1)), self.floor_level

        def cycle(start: float, side: str) -> "BoundaryProblem":
            upper, lower = Boundary.constant(level - start), Boundary.constant(floor - start)
            return replace(self, upper=upper, lower=lower, floor=None, quantities=("stopping_time", side))

        return [cycle(floor, "upper"), cycle(0.0, "lower")] if floor else [cycle(floor, "upper")]

    def _check_looks(self, looks: Array) -> None:
        if looks.ndim != 1 or not 1 <= len(looks) <= MOST_STEPS or not np.isfinite(looks).all():
            raise ModelError(f"looks must be a list of 1 to {MOST_STEPS:,} finite times", "looks")
        if (falls := np.diff(looks, prepend=0.0) <= 0).any():
            at = int(np.argmax(falls))
            before = f"look {at} is at {looks[at - 1]:g}" if at else "the walk starts at 0"
            raise ModelError(
                f"the looks must increase, but look {at + 1} is at {looks[at]:g} and {before}: "
                "give positive times in increasing order, each once",
                "looks",
            )
        if self.monitoring == "polygonal":
            raise ModelError("with looks nothing is watched in between: remove `monitoring`, or give n", "monitoring")
        if (fractional := looks != np.rint(looks)).any():
            time = f"time {looks[fractional][0]:g} is fractional"
            if self.floor is not None:
                raise ModelError(f"{time}, and a floor acts after each whole step: give whole times", "looks")
            if not all(branch.independent and divides(branch.step) for _, branch in self.process.branches()):
                raise ModelError(
                    f"{time}, and this law does not divide into parts of a step: give whole times, or a law that "
                    "divides, such as normal, poisson, gamma or a compound with a poisson count",
                    "looks",
                )

    def _check_floor(self, floor: float) -> None:
        if self.statistic == "z":
            raise ModelError("a floor holds S_k itself, not S_k / sqrt(k): set `statistic: sum`", "floor")
        if self.monitoring == "polygonal":
            raise ModelError("a walk with a floor is watched at its steps only: remove `monitoring`", "monitoring")
        for side in self.sides:
            if self.endless and (side.boundary.line or (0, 1))[1]:
                raise ModelError("with a floor and n: inf a boundary must be a number; or give a finite n", side.name)
            times = np.ones(1) if self.endless else self.schedule.times[self.schedule.look_indices]
            levels = side.sign * side.stated(times)
            # A walk on the floor would cross the upper side at once, and could never get to the lower.
            wrong = np.isfinite(levels) & (levels <= floor if side.sign > 0 else levels < floor)
            if wrong.any():
                at = int(np.argmax(wrong))
                raise ModelError(
                    f"the floor ({self.floor:g}) is {'at or ' * (side.sign > 0)}above the {side.name} boundary "
                    f"({levels[at] / self.scale:g} at k = {times[at]:g}): lower the floor, or raise the boundary",
                    "floor",
                )

    def _check_quantities(self) -> None:
        for quantity in self.quantities:
            side = quantity.removesuffix("_by_look")
            if side in ("upper", "lower") and getattr(self, side) is None:
                raise ModelError(f"{quantity} needs the {side} boundary: add one, or remove {quantity}", "quantities")
            if quantity in BY_LOOK and (self.endless or len(self.schedule.look_indices) > MOST_ROWS_BY_LOOK):
                raise ModelError(
                    f"{quantity} has a row for each look: give a finite n or looks, at most {MOST_ROWS_BY_LOOK:,}",
                    "quantities",
                )

    def _check_steps(self) -> None:
        if self.looks is None and not 1 <= self.n <= MOST_STEPS:
            raise ModelError(f"n must be from 1 to {MOST_STEPS:,} for a boundary, or inf for ruin at any time", "n")
        if self.schedule.count > MOST_STEPS:
            raise ModelError(
                f"a floor or a markov law is followed step by step: put the last look at {MOST_STEPS:,} or before",
                "looks",
            )
        times = [self.schedule.times if self.looks is None else self.looks]
        for boundary, name in ((self.upper, "upper"), (self.lower, "lower")):
            if isinstance(boundary, PerStep) and boundary.values.shape != times[0].shape:
                wanted = f"n is {self.n}: give one a step" if self.looks is None else ""
                wanted = wanted or f"there are {len(times[0])} looks: give one a look"
                raise ModelError(
                    f"the list has {boundary.values.size} values and {wanted}, with null for no look", name
                )
        for side in self.sides:
            if side.dips is not None:
                times.append(side.dips.step - 1 + side.dips.fraction)
        k = np.concatenate(times)
        levels = [side.stated(k) for side in self.sides]
        if len(levels) == 2:
            upper, lower = levels[0], -levels[1]
            with np.errstate(invalid="ignore"):
                # Margin: 64 roundings, so that two formulas may meet. An upper level of -inf stops every walk.
                wrong = (lower - upper > 64 * EPS * np.minimum(np.abs(upper), np.abs(lower))) & (upper > -np.inf)
            if wrong.any():
                at = int(np.argmax(wrong))
                values = f"{lower[at] / self.scale:g} against {upper[at] / self.scale:g}"
                raise ModelError(f"the lower boundary is above the upper at k = {k[at]:g} ({values})", "lower")

    def _check_lines(self) -> None:
        if self.statistic != "sum":
            raise ModelError("with n: inf the boundary must be on S_k itself: set `statistic: sum`", "statistic")
        lines = []
        for side in self.sides:
            line = side.boundary.line
            if line is None:
                raise ModelError(
                    "with n: inf a boundary must be a number or a straight line in k, such as 10 + 0.5 * k; "
                    "give a finite n for any other",
                    side.name,
                )
            if math.isnan(sum(line)) or math.isinf(line[1]):
                raise ModelError("the formula gives NaN or overflows: make it a number at every step", side.name)
            lines.append(line)
        if len(lines) == 2 and (sum(lines[1]) > sum(lines[0]) or lines[1][1] > lines[0][1]):
            raise ModelError("the lower boundary is above the upper, at once or in the end", "lower")
