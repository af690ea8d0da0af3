"""Plain walks whose steps share common factors, which each path draws first."""

from dataclasses import dataclass

import numpy as np

from raresim_cli.estimators.contract import Block
from raresim_cli.estimators.walks.sampling.routes import Route, RouteWalks, RowSampler, _Walkers
from raresim_cli.estimators.walks.sampling.stride_laws import StrideLaw
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.laws.families.law_rows import Rows
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.processes.common_factors import FactorBranch
from raresim_cli.model.processes.conditional.conditioning import BUILDING_COST

_ENTRIES_AT_ONCE, _BLOCK_WORK = 2**20, 2e7
"""Tuning: paths times their terms, or times their strides, in one block; and its work in normal draws."""


class _OwnStride(StrideLaw):
    """The state is the path's number."""

    def log_ratio(self, state: Array, following: Array, increments: Array) -> float:
        return 0.0


@dataclass(frozen=True, eq=False)
class _StackedStride(_OwnStride):
    rows: Rows
    shift: float
    steps: float

    def draw(self, rng: np.random.Generator, state: Array) -> tuple[Array, Array]:
        return state, self.rows.take(state).summed(self.steps).sample(rng) + self.steps * self.shift


@dataclass(frozen=True, eq=False)
class _DrawnStride(_OwnStride):
    increments: Array

    def draw(self, rng: np.random.Generator, state: Array) -> tuple[Array, Array]:
        return state, self.increments[state]


@dataclass(kw_only=True, eq=False)
class _NumberedWalks(RouteWalks):
    def _start(self, rng: np.random.Generator, size: int) -> _Walkers:
        walkers = super()._start(rng, size)
        walkers.state = np.arange(size)
        return walkers


@dataclass(kw_only=True, eq=False)
class _FactorWalks(RowSampler):
    problem: BoundaryProblem
    branch: FactorBranch

    def draw(self, rng: np.random.Generator, size: int) -> Block:
        schedule, points = self.problem.schedule, self.branch.sample(rng, size)
        laws: list[StrideLaw]
        if self.branch.terms:
            rows, strides = self.branch.rows(points, 1), [1.0] if schedule.every_step else schedule.strides.tolist()
            laws = [_StackedStride(rows, self.branch.shift, steps) for steps in strides]
        else:
            counts = np.ones(schedule.count, int) if schedule.every_step else np.rint(schedule.strides).astype(int)
            paths = [self.branch.given(point).step.sample_sums(rng, counts)[:, 0] for point in points]
            laws = [_DrawnStride(column) for column in np.array(paths).T]
        walks = _NumberedWalks(
            algorithm=self.algorithm, problem=self.problem, rows=self.rows, routes=[Route(laws)], shares=np.ones(1)
        )
        return walks.draw(rng, size)


def factor_walks(algorithm: str, problem: BoundaryProblem) -> RowSampler:
    """For one branch with a finite horizon."""
    branch, count = FactorBranch(problem.process), problem.schedule.count
    cost = count * (2 + 4 * max(branch.terms, 1)) + (0.0 if branch.terms else BUILDING_COST)
    # Tuning: from 16 paths, which pay for a call, to 16,384, which fit the cache.
    size = int(np.clip(min(_BLOCK_WORK / cost, _ENTRIES_AT_ONCE / (branch.terms or count)), 16, 2**14))
    return _FactorWalks(
        algorithm=algorithm, problem=problem, branch=branch, rows=problem.rows, cost=cost, block_size=size,
        binomial=problem.quantities[0] != "stopping_time",
    )  # fmt: skip
