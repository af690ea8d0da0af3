"""The contract of a sequence of steps, and its simplest case."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar, cast

from raresim_cli.model.laws.composites.linear import combine
from raresim_cli.model.laws.composites.repeated import sum_of
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.transform import Cgf, TransformLaw, have_transforms, with_transform
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.lattice import Lattice


class Process(ABC):
    """Steps X_1, X_2, ... in `dim` dimensions. Like laws, processes are immutable and hash by identity."""

    dim: int
    independent: ClassVar[bool] = False

    @abstractmethod
    def sum_of(self, n: int) -> Law:
        """The exact law of S_n. Methods for sums see nothing else, so no process needs an estimator of its own."""

    @property
    @abstractmethod
    def limit(self) -> Cgf:
        """The limit of log E exp(theta.S_n) / n, for a process that `has_transform`."""

    @property
    @abstractmethod
    def step(self) -> Law:
        """The law of one step, in the long run. Its support holds every step."""

    @abstractmethod
    def mapped(self, matrix: Array, terms: Sequence[tuple[Law, Array]], shift: Array) -> "Process":
        """Each step X becomes matrix @ X + shift, plus a fresh draw from each of the `terms` times its own matrix."""

    @property
    def has_transform(self) -> bool:
        return have_transforms(self.step)

    def branches(self) -> "Sequence[tuple[float, Process]]":
        """The process as a mixture, drawn once a path, of processes with convex rate functions, with log weights."""
        return [(0.0, self)]

    def cautions(self, theta: Array) -> list[str]:
        return self.step.cautions(theta) if isinstance(self.step, TransformLaw) else []


Distribution = Law | Process
"""What a spec's `distribution` describes. A law stands for independent steps."""


def as_process(distribution: Distribution) -> Process:
    return Independent(distribution) if isinstance(distribution, Law) else distribution


class Independent(Process):
    """Independent steps with one law, whose cgf is its own limit."""

    independent = True

    def __init__(self, law: Law) -> None:
        self.law, self.dim = law, law.dim

    def sum_of(self, n: int) -> Law:
        return sum_of(self.law, n)

    @property
    def limit(self) -> TransformLaw:
        return with_transform(self.law)

    @property
    def step(self) -> Law:
        return self.law

    def mapped(self, matrix: Array, terms: Sequence[tuple[Law, Array]], shift: Array) -> "Independent":
        laws, matrices = zip((self.law, matrix), *terms, strict=True)
        return Independent(combine(laws, matrices, shift))


class Limit(Cgf):
    """The limiting cgf of dependent steps. Its support and atoms are those of S_n / n in the long run."""

    def __init__(self, process: Process) -> None:
        self.process, self.dim = process, process.dim

    def branches(self) -> list[tuple[float, Cgf]]:
        return [(log_weight, branch.limit) for log_weight, branch in self.process.branches()]

    def absorb(self, matrix: Array, shift: Array) -> Cgf:
        return self.process.mapped(matrix, [], shift).limit

    @cached_property
    def lattice(self) -> Lattice | None:
        return self.process.step.lattice


def process_of(limit: Cgf) -> Process:
    """The process that has this limit."""
    return limit.process if isinstance(limit, Limit) else Independent(cast(TransformLaw, limit))
