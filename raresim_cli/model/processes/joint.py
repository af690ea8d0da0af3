"""Linear combinations of laws and processes that are independent of each other."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from raresim_cli.model.errors import ModelError
from raresim_cli.model.laws.composites.linear import affine, checked_map, combine, is_identity
from raresim_cli.model.laws.composites.linear_cgf import LinearCgf, linear_extent
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.transform import Cgf
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.decimals import product
from raresim_cli.model.numerics.graphs import linked_groups
from raresim_cli.model.processes.process import Distribution, Independent, Limit, Process, as_process, process_of

_MOST_BRANCHES = 1024
"""Tuning: the theory searches each branch on its own."""


def stacked(laws: Sequence[Distribution]) -> Distribution:
    """The vector whose coordinates are those of the laws, in order."""
    if not laws:
        raise ModelError("components must hold at least one law", "components")
    ends = list(itertools.accumulate((law.dim for law in laws), initial=0))
    axes = np.eye(ends[-1])
    return combined(laws, [axes[:, start:stop] for start, stop in itertools.pairwise(ends)])


def weighted_sum(laws: Sequence[Distribution], weights: Array | None = None) -> Distribution:
    if not laws or len({law.dim for law in laws}) > 1:
        raise ModelError("terms must hold one or more laws of the same dimension", "terms")
    weights = np.asarray(1.0 if weights is None else weights, float)
    if weights.shape not in ((), (len(laws),)) or not np.isfinite(weights).all():
        raise ModelError(f"weights must be {len(laws)} finite numbers, one for each term", "weights")
    return combined(laws, [weight * np.eye(laws[0].dim) for weight in np.broadcast_to(weights, len(laws))])


def combined(sources: Sequence[Distribution], matrices: Sequence[Array], shift: Array | None = None) -> Distribution:
    """Each step is the shift plus the sum of matrices[i] @ a step of sources[i]. Laws alone give a law."""
    if len(laws := [source for source in sources if isinstance(source, Law)]) == len(sources):
        return combine(laws, matrices, shift)
    given, shift = checked_map(sources, matrices, shift)
    parts: list[tuple[Process, Array]] = []
    for source, matrix in given:
        if isinstance(source, Joint):
            parts += [(inner, product(matrix, inner_matrix)) for inner, inner_matrix in source.parts]
            shift = product(np.column_stack([matrix, shift]), np.append(source.shift, 1.0))
        else:
            parts.append((as_process(source), matrix))
    dependent = [
        (process, matrix) for process, matrix in parts if matrix.any() and not isinstance(process, Independent)
    ]
    if not dependent:
        return combine([process.step for process, _ in parts], [matrix for _, matrix in parts], shift)
    parts = [(process, matrix) for process, matrix in parts if matrix.any()]
    if len(dependent) > 1:
        return Joint(parts, shift)
    (process, matrix), terms = dependent[0], [(each.law, A) for each, A in parts if isinstance(each, Independent)]
    unchanged = not terms and is_identity(matrix) and not shift.any()
    return process if unchanged else process.mapped(matrix, terms, shift)


class Joint(Process):
    """The sum of matrix @ X over processes of which several have dependent steps, plus a shift."""

    def __init__(self, parts: list[tuple[Process, Array]], shift: Array) -> None:
        self.parts, self.shift, self.dim = parts, shift, len(shift)
        self.matrices = [matrix for _, matrix in parts]

    def with_parts(self, processes: Sequence[Process]) -> Process:
        return as_process(combined(processes, self.matrices, self.shift))

    def sum_of(self, n: int) -> Law:
        return combine([process.sum_of(n) for process, _ in self.parts], self.matrices, float(n) * self.shift)

    @cached_property
    def limit(self) -> Cgf:
        return _Added(self)

    @cached_property
    def step(self) -> Law:
        return combine([process.step for process, _ in self.parts], self.matrices, self.shift)

    def mapped(self, matrix: Array, terms: Sequence[tuple[Law, Array]], shift: Array) -> Process:
        sources: list[Distribution] = [self, *(law for law, _ in terms)]
        return as_process(combined(sources, [matrix, *(each for _, each in terms)], shift))

    def branches(self) -> Sequence[tuple[float, Process]]:
        return self._branches

    @cached_property
    def _branches(self) -> Sequence[tuple[float, Process]]:
        choices = [process.branches() for process, _ in self.parts]
        if math.prod(map(len, choices)) > _MOST_BRANCHES:
            raise ModelError(f"the per-path mixtures combine in over {_MOST_BRANCHES} ways; use fewer", "distribution")
        if all(len(choice) == 1 for choice in choices):
            return [(0.0, self)]
        return [
            (sum(log_weight for log_weight, _ in picks), self.with_parts([branch for _, branch in picks]))
            for picks in itertools.product(*choices)
        ]


class _Added(Limit, LinearCgf):
    """The limits add, as the cgfs of independent laws do."""

    process: Joint

    def __init__(self, process: Joint) -> None:
        super().__init__(process)
        self.parts, self.shift = [(each.limit, matrix) for each, matrix in process.parts], process.shift
        self.cost = sum(law.cost for law, _ in self.parts)

    def twisted(self, theta: Array) -> Cgf:
        return self.process.with_parts([process_of(law.twisted(theta @ A)) for law, A in self.parts]).limit

    def extent(self, direction: Array) -> float:
        return linear_extent(self.parts, self.shift, direction)

    def atoms(self) -> tuple[float, Cgf] | None:
        atoms = [found for law, _ in self.parts if (found := law.atoms())]
        if len(atoms) < len(self.parts):
            return None
        given = self.process.with_parts([process_of(law) for _, law in atoms])
        return sum(log_mass for log_mass, _ in atoms), given.limit

    def factors(self) -> Sequence[tuple[Array, Cgf]]:
        touched = np.array([matrix.any(axis=1) for _, matrix in self.parts])
        groups = linked_groups(touched.T @ touched)
        return (
            [(group, affine(self, np.eye(self.dim)[group])) for group in groups]
            if len(groups) > 1
            else [(groups[0], self)]
        )
