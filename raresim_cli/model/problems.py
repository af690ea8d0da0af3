"""A law, a number of steps and a question about their sum."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np

from raresim_cli.model.laws.composites.linear import affine
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.ties import snap
from raresim_cli.model.laws.transform import Cgf, TransformLaw, with_transform
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.processes.joint import combined
from raresim_cli.model.processes.process import Distribution, Process, as_process
from raresim_cli.model.sets.events import Event, Polyhedron
from raresim_cli.model.sets.tied_faces import untie

Statistic = Literal["mean", "sum", "z"]
CHANCES = ("probability", "survival", "upper", "lower")
"""The quantities that are probabilities."""


class Problem:
    """What a method is given. Problems are immutable and hash by identity."""

    command: ClassVar[str]
    distribution: Distribution

    @cached_property
    def process(self) -> Process:
        return as_process(self.distribution)

    @property
    def dim(self) -> int:
        return self.distribution.dim

    @property
    def quantities(self) -> tuple[str, ...]:
        """The `quantity` of each result row, in order."""
        return ("probability",)

    @property
    def limit(self) -> Cgf:
        """The limiting cgf of a step, for a method that needs a transform."""
        return self.process.limit


@dataclass(frozen=True, eq=False)
class SumProblem(Problem):
    """A question about T = S_n / scale. Fields are in units of T, as the spec gives them."""

    distribution: Distribution
    n: int
    statistic: Statistic

    @property
    def scale(self) -> float:
        return {"mean": float(self.n), "sum": 1.0, "z": math.sqrt(self.n)}[self.statistic]

    @cached_property
    def total(self) -> Law:
        """The law of S_n."""
        return self.process.sum_of(self.n)

    @property
    def transform(self) -> TransformLaw:
        """The same law, for a method that needs a transform."""
        return with_transform(self.total)


@dataclass(frozen=True, eq=False)
class SetProblem(SumProblem):
    """A question whose answer is an expectation over a set."""

    @property
    def stated_event(self) -> Event:
        """The set, in units of T."""
        raise NotImplementedError

    @cached_property
    def target(self) -> Event:
        """The set, in units of S_n, with ties decided."""
        return untie(self.stated_event.scaled(self.scale), self.total)

    @cached_property
    def mean_event(self) -> Event:
        """The set, in units of S_n / n, where the large-deviation theory lives."""
        return self.stated_event if self.statistic == "mean" else self.stated_event.scaled(self.scale / self.n)

    @cached_property
    def _lattices(self) -> list:
        if isinstance(self.target, Polyhedron):
            return []
        lattices = (affine(self.total, row[None, :]).lattice for row in np.eye(self.dim))
        return [(j, lattice) for j, lattice in enumerate(lattices) if lattice is not None]

    def hits(self, sums: Array) -> Array:
        """Which samples of S_n, shape (size, dim), lie in the set."""
        if self._lattices:
            sums = sums.copy()
            for j, lattice in self._lattices:
                sums[:, j] = snap(lattice, sums[:, j])
        return self.target.contains(sums)


@dataclass(frozen=True, eq=False)
class TailProblem(SetProblem):
    """P(T in event)."""

    command = "tail"
    event: Event

    @property
    def stated_event(self) -> Event:
        return self.event


@dataclass(frozen=True, eq=False)
class OvershootProblem(SetProblem):
    """E[product of (T_j - threshold_j)^power_j; T > threshold]. A threshold of -inf, with power 0, is no bound."""

    command = "overshoot"
    threshold: Array
    power: Array

    @property
    def quantities(self) -> tuple[str, ...]:
        return "probability", "overshoot", "conditional_overshoot", *["tail_mean"] * (self.dim == 1)

    @cached_property
    def stated_event(self) -> Polyhedron:
        every = np.ones(self.dim, bool)
        return Polyhedron(np.eye(self.dim), self.threshold, np.full(self.dim, np.inf), every, ~every)


@dataclass(frozen=True, eq=False)
class DensityProblem(SetProblem):
    """The density of T at a point; the point mass, where the law is discrete."""

    command = "density"
    at: Array

    @property
    def quantities(self) -> tuple[str, ...]:
        return ("density",)

    @cached_property
    def stated_event(self) -> Polyhedron:
        return Polyhedron.closed(np.eye(self.dim), self.at, self.at)

    @cached_property
    def discrete(self) -> bool:
        return self.total.is_discrete


@dataclass(frozen=True, eq=False)
class QuantileProblem(SumProblem):
    """The least x with P(T > x) <= probability; on the lower side, the greatest x with P(T < x) <= probability."""

    command = "quantile"
    probability: float
    side: Literal["upper", "lower"]

    @property
    def quantities(self) -> tuple[str, ...]:
        return "quantile", "tail_mean"

    def overshoot(self, threshold: float) -> OvershootProblem:
        """The excess of T, or on the lower side of -T, over a threshold for that same variable."""
        return OvershootProblem(self._upright, self.n, self.statistic, np.array([threshold]), np.ones(1))

    def typical_overshoot(self) -> OvershootProblem:
        """One that a method applies to just if it applies to the quantile."""
        mean = float(as_process(self._upright).limit.mean[0]) if self.process.has_transform else 0.0
        return self.overshoot(mean * self.n / self.scale if np.isfinite(mean) else 0.0)

    @cached_property
    def _upright(self) -> Distribution:
        return self.distribution if self.side == "upper" else combined([self.distribution], [-np.ones((1, 1))])
