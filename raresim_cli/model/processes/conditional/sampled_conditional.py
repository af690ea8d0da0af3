"""The sum of steps that share one draw of the factors, as a law that can be sampled."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from raresim_cli.model.laws.composites.linear import affine
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.laws.law import Law
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.decimals import times
from raresim_cli.model.numerics.lattice import Lattice, common_span, lattice_of_union
from raresim_cli.model.processes.conditional.conditioning import BUILDING_COST, Conditioning

_PLATEAU = 1 / 8
"""Tuning: an end of the support that this share of the probes attain, and none passes, is not set by the factors."""
_TERM_COST = 5.0
"""Tuning: in normal draws, that of a term's formulas."""


class SampledConditional(Law):
    """matrix @ (the sum of n steps). Its support and lattice are read from the laws at the conditioning's probes."""

    def __init__(self, conditioning: Conditioning, n: int = 1, matrix: Array | None = None) -> None:
        self.conditioning, self.n = conditioning, n
        self.matrix = np.eye(conditioning.dim) if matrix is None else matrix
        self.dim = len(self.matrix)

    @cached_property
    def draw_cost(self) -> float:  # type: ignore[override]
        given, example = self.conditioning, self.conditioning.template.example
        total = example.sums_cost(self.n) if isinstance(example, Law) else example.sum_of(self.n).draw_cost
        return sum(law.draw_cost for law in given.factors.laws) + total + (_TERM_COST * given.terms or BUILDING_COST)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        points = self.conditioning.factors.sample(rng, size)
        return self.conditioning.sample_sums(rng, points, np.full(size, self.n)) @ self.matrix.T

    def absorb(self, matrix: Array, shift: Array) -> Law | None:
        if self.dim == 1 or shift.any():
            return None
        return SampledConditional(self.conditioning, self.n, matrix @ self.matrix)

    @cached_property
    def _steps(self) -> list[Law]:
        return [affine(step, self.matrix) for step in self.conditioning.probed_steps]

    def extent(self, direction: Array) -> float:
        if self.conditioning.terms:
            along = float((direction @ self.matrix)[0])
            rows = self.conditioning.probed_rows
            ends = (rows.greatest if along > 0 else rows.least) * along if along else np.zeros(1)
        else:
            ends = np.array([step.extent(direction) for step in self._steps])
        top = float(ends.max())
        is_fixed = np.mean(ends == top) >= _PLATEAU
        short = float(f"{top:.14g}")  # a sum of decimal weights, without its rounding
        return times(self.n, short if math.isclose(short, top, rel_tol=2e-15) else top) if is_fixed else math.inf

    @cached_property
    def lattice(self) -> Lattice | None:
        if self.dim > 1:
            return None
        if not self.conditioning.terms:
            step = lattice_of_union([step.lattice for step in self._steps])
            return step and step.summed(self.n)
        rows = self.conditioning.probed_rows
        span = common_span(np.unique(rows.weights)) if rows.family.counts else None
        return None if span is None else Lattice(0.0, span).scaled(float(self.matrix[0, 0]))

    def atoms(self) -> tuple[float, Law] | None:
        return (0.0, self) if self._is_discrete else None

    @cached_property
    def _is_discrete(self) -> bool:
        if self.conditioning.terms and not self.conditioning.probed_rows.family.counts:
            return False
        if self.lattice is not None:
            return True
        return all(step.is_discrete for step in self._steps) and (
            all(law.is_discrete for law in self.conditioning.factors.laws) or self.has_fixed_atoms
        )

    @cached_property
    def has_fixed_atoms(self) -> bool:
        """Whether the atoms, if there are any, stay where they are as the factors change."""
        given = self.conditioning
        if given.terms:
            rows = given.probed_rows
            return not rows.family.counts or self.lattice is not None or bool((rows.weights == rows.weights[0]).all())
        atoms = [found[1] for step in self._steps if (found := step.atoms())]
        return not atoms or all(_share_places([affine(law, row[None]) for law in atoms]) for row in np.eye(self.dim))


def _share_places(laws: Sequence[Law]) -> bool:
    if all(isinstance(law, Discrete) for law in laws):
        places = [law.values.ravel() for law in laws if isinstance(law, Discrete)]
        if len(np.unique(np.concatenate(places))) == max(map(len, places)):
            return True
    return lattice_of_union([law.lattice for law in laws]) is not None
