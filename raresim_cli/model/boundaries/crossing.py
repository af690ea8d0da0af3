"""The question whether a walk ever crosses a boundary."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from raresim_cli.model.boundaries.shapes import Boundary, PerStep
from raresim_cli.model.boundaries.sides import Side
from raresim_cli.model.errors import ModelError
from raresim_cli.model.numerics.arrays import EPS
from raresim_cli.model.problems import Problem, Statistic
from raresim_cli.model.processes.markov import MarkovAdditive
from raresim_cli.model.processes.process import Distribution, Independent

__all__ = ["Boundary", "BoundaryProblem"]

MOST_STEPS = 10**7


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

    def __post_init__(self) -> None:
        if self.dim != 1:
            raise ModelError(
                f"a boundary needs scalar steps, and these have {self.dim} coordinates: project them with `affine`",
                "distribution",
            )
        if any(not isinstance(branch, Independent | MarkovAdditive) for _, branch in self.process.branches()):
            raise ModelError(
                "a boundary takes one markov law at a time: write the chains as one, with a state for each pair",
                "distribution",
            )
        if self.monitoring not in ("steps", "polygonal"):
            raise ModelError("monitoring must be `steps` or `polygonal`", "monitoring")
        if not self.sides:
            raise ModelError("give an `upper` boundary, a `lower` one, or both", "upper")
        if self.endless:
            self._check_lines()
        else:
            self._check_steps()

    @property
    def endless(self) -> bool:
        return self.n == math.inf

    @property
    def scale(self) -> float:
        return float(self.n) if self.statistic == "mean" else 1.0

    @cached_property
    def sides(self) -> tuple[Side, ...]:
        given = (("upper", 1, self.upper), ("lower", -1, self.lower))
        return tuple(
            Side(name, sign, self._on_sum(boundary), self.process, self.n, self.scale, self.monitoring == "polygonal")
            for name, sign, boundary in given
            if boundary is not None
        )

    def _on_sum(self, boundary: Boundary) -> Boundary:
        return boundary.times_root_k() if self.statistic == "z" else boundary

    @cached_property
    def branches(self) -> "tuple[tuple[float, BoundaryProblem], ...]":
        """The log weight and the problem of each walk in a mixture that is drawn once a path."""
        branches = self.process.branches()
        if len(branches) == 1 and branches[0][1] is self.process:
            return ((0.0, self),)
        return tuple((weight, replace(self, distribution=branch)) for weight, branch in branches if weight > -math.inf)

    def _check_steps(self) -> None:
        if not 1 <= self.n <= MOST_STEPS:
            raise ModelError(f"n must be from 1 to {MOST_STEPS:,} for a boundary, or inf for ruin at any time", "n")
        times = [np.arange(1.0, self.n + 1)]
        for side in self.sides:
            if isinstance(side.boundary, PerStep) and side.boundary.values.shape != (self.n,):
                count = side.boundary.values.size
                raise ModelError(
                    f"the list has {count} values and n is {self.n}: give one a step, with null for no look", side.name
                )
            if side.dips is not None:
                times.append(side.dips.step - 1 + side.dips.fraction)
        k = np.concatenate(times)
        levels = [side.stated(k) for side in self.sides]
        if len(levels) == 2:
            upper, lower = levels[0], -levels[1]
            with np.errstate(invalid="ignore"):
                wrong = lower - upper > 64 * EPS * np.minimum(np.abs(upper), np.abs(lower))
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
