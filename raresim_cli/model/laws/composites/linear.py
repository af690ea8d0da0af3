"""Linear combinations of independent laws: affine maps, vectors and weighted sums."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Protocol, TypeVar, cast

import numpy as np

from raresim_cli.model.errors import ModelError
from raresim_cli.model.laws.composites.linear_cgf import LinearCgf, linear_extent
from raresim_cli.model.laws.composites.repeated import sum_of
from raresim_cli.model.laws.families.discrete import constant
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.ties import possible_atoms
from raresim_cli.model.laws.transform import AnyLaw, TransformLaw, have_transforms, with_transform
from raresim_cli.model.laws.variable import Variable
from raresim_cli.model.numerics.arrays import EPS, Array, all_finite, quiet
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.decimals import dot, product
from raresim_cli.model.numerics.graphs import linked_groups
from raresim_cli.model.numerics.lattice import Lattice, lattice_of_sum

V = TypeVar("V", bound=Variable)
Part = tuple[Law, Array]


class _HasDimension(Protocol):
    dim: int


Sized = TypeVar("Sized", bound=_HasDimension)

_MOST_COMPONENTS = 32
"""Tuning: a sum of mixtures is taken apart if that gives no more integrals than this."""
_BATCH = 8
"""Tuning: the terms drawn before they are added up, which trades memory for speed."""


def affine(law: V, matrix: Array, shift: Array | None = None) -> V:
    """matrix @ X + shift, without the parts that the matrix ignores."""
    changes_nothing = shift is None and len(matrix) == law.dim and is_identity(matrix)
    if isinstance(law, Linear) and changes_nothing:
        return law  # this very object, for which saddle points are remembered
    if isinstance(law, Law):
        return cast(V, combine([law], [matrix], shift))
    return cast(V, law.absorb(matrix, np.zeros(len(matrix)) if shift is None else shift))


def combine(laws: Sequence[AnyLaw], matrices: Sequence[Array], shift: Array | None = None) -> AnyLaw:
    """The law of the sum of matrices[i] @ X_i, plus the shift, for independent X_i, in its simplest form."""
    return cast(AnyLaw, _simplest(*checked_map(list[Law](laws), matrices, shift)))


def _simplest(given: list[Part], shift: Array) -> Law:
    checkpoint()
    flat, shift = _flattened(given, shift)
    parts = flat
    if any(law.dim > 1 for law, _ in flat):
        parts, shift = _flattened([_projected(law, matrix) for law, matrix in flat], shift)
    if len(shift) == 1:
        parts, shift = _without_constants(parts, shift)
    if not parts:
        return constant(shift)
    if len(parts) == 1:
        law, matrix = parts[0]
        if is_identity(matrix) and not shift.any():
            return law
        if absorbed := _absorbed(law, matrix, shift):
            return absorbed
    return (TransformLinear if have_transforms(*(law for law, _ in parts)) else Linear)(cast(list, parts), shift)


def _without_constants(parts: list[Part], shift: Array) -> tuple[list[Part], Array]:
    """The constant terms of a scalar sum join its shift, where they cancel exactly and once."""
    varying, weights, values = [], [1.0], [float(shift[0])]
    for law, matrix in parts:
        if law.dim == 1 and law.support[0] == law.support[1]:
            weights.append(float(matrix[0, 0]))
            values.append(law.support[0])
        else:
            varying.append((law, matrix))
    return varying, np.array([dot(weights, values)])


def _absorbed(law: Law, matrix: Array, shift: Array) -> Law | None:
    """A linear map passes inside a sum of vectors; any other map passes only into a law that offers to take it."""
    if law.dim > 1 and not shift.any() and (mapped := law.with_summands(lambda summand: affine(summand, matrix))):
        return mapped
    return law.absorb(matrix, shift)


def checked_map(
    laws: Sequence[Sized], matrices: Sequence[Array], shift: Array | None
) -> tuple[list[tuple[Sized, Array]], Array]:
    parts = [(law, np.asarray(matrix, float)) for law, matrix in zip(laws, matrices, strict=True)]
    rows = len(parts[0][1]) if parts[0][1].ndim > 1 else 1
    for law, matrix in parts:
        if matrix.shape != (rows, law.dim) or not all_finite(matrix):
            message = f"each row of matrix needs one finite number for each coordinate, and the law has {law.dim}"
            raise ModelError(message, "matrix")
    shift = np.asarray(0.0 if shift is None else shift, float)
    if shift.shape not in ((), (rows,)) or not all_finite(shift):
        raise ModelError(f"shift needs one finite number for each coordinate, and the result has {rows}", "shift")
    return parts, shift + np.zeros(rows)


def is_identity(matrix: Array) -> bool:
    is_square = matrix.shape == (len(matrix), len(matrix))
    return is_square and np.count_nonzero(matrix) == len(matrix) == matrix.diagonal().tolist().count(1)


def _flattened(parts: list[Part], shift: Array) -> tuple[list[Part], Array]:
    flat: list[Part] = []
    for law, matrix in parts:
        if isinstance(law, Linear):
            flat += [(inner, product(matrix, inner_matrix)) for inner, inner_matrix in law.parts]
            if np.count_nonzero(law.shift):
                shift = product(np.column_stack([matrix, shift]), np.append(law.shift, 1.0))
        else:
            flat.append((law, matrix))
    return [(law, matrix) for law, matrix in flat if np.count_nonzero(matrix)], shift


def _projected(law: Law, matrix: Array) -> Part:
    """A vector law takes its map inside, so that it forgets the coordinates that the map ignores."""
    rows = matrix.any(axis=1)
    if law.dim == 1 or rows.sum() > law.dim or is_identity(matrix[rows]):
        return law, matrix
    absorbed = _absorbed(law, matrix[rows], np.zeros(rows.sum()))
    return (absorbed, np.eye(len(matrix))[:, rows]) if absorbed else (law, matrix)


class Linear(Law):
    """The sum of matrix @ X over independent parts, plus a shift. `combine` builds it."""

    def __init__(self, parts: Sequence[tuple[Law, Array]], shift: Array) -> None:
        self.parts: Sequence[tuple[Law, Array]] = parts
        self.shift, self.dim = shift, len(shift)
        self.draw_cost = sum(law.draw_cost for law, _ in parts)

    def _with_laws(self, laws: Sequence[Law], copies: int = 1) -> Law:
        return combine(laws, [matrix for _, matrix in self.parts], product(np.array([float(copies)]), self.shift[None]))

    def extent(self, direction: Array) -> float:
        if self.dim == 1 and abs(sign := direction[0]) == 1:  # asked often, and exact decimals are slow
            return self._unit_extents[bool(sign > 0)]
        return linear_extent(self.parts, self.shift, direction)

    @cached_property
    def _unit_extents(self) -> list[float]:
        return [linear_extent(self.parts, self.shift, np.array([sign])) for sign in (-1.0, 1.0)]

    def _added(self, draw: Callable[[Law, Array], Array], shift: Array) -> Array:
        """One product for a batch of parts, with each coordinate contiguous, is far quicker than one for each."""
        total = np.zeros(())
        for first in range(0, len(self.parts), _BATCH):
            checkpoint()
            batch = self.parts[first : first + _BATCH]
            draws = np.concatenate([draw(law, matrix).T for law, matrix in batch])
            added = np.dot(np.hstack([matrix for _, matrix in batch]), draws).T
            total = total + added if first else added
        return total + shift if shift.any() else total

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return self._added(lambda law, _: law.sample(rng, size), self.shift)

    def sample_sums(self, rng: np.random.Generator, counts: Array) -> Array:
        return self._added(lambda law, _: law.sample_sums(rng, counts), counts[:, None] * self.shift)

    def sums_cost(self, count: float) -> float:
        return sum(law.sums_cost(count) for law, _ in self.parts)

    @cached_property
    def _inverse(self) -> tuple[Array, float] | None:
        """The inverse of the whole map and the log of its determinant, found in balanced units."""
        whole = np.hstack([matrix for _, matrix in self.parts])
        rows = np.abs(whole).max(axis=1, keepdims=True)
        if whole.shape[1] != self.dim or not rows.all():
            return None
        columns = np.abs(whole / rows).max(axis=0)
        if not columns.all() or np.linalg.matrix_rank(balanced := whole / rows / columns) < self.dim:
            return None
        log_determinant = np.linalg.slogdet(balanced)[1] + np.log(rows).sum() + np.log(columns).sum()
        return np.linalg.inv(balanced) / columns[:, None] / rows.T, -float(log_determinant)

    @property
    def has_density(self) -> bool:
        """Not where an atom in one part can meet a density in another, which leaves mass on a thin set."""
        laws = [law for law, _ in self.parts]
        all_continuous, all_discrete = not any(law.atoms() for law in laws), all(law.is_discrete for law in laws)
        if len(laws) > 1 and not (all_continuous or all_discrete):
            return False
        return self._inverse is not None and all(law.has_density for law in laws)

    def _sources(self, x: Array) -> list[tuple[Law, Array]]:
        """Each part with the value that it must have taken."""
        assert self._inverse is not None
        laws = [law for law, _ in self.parts]
        values = np.split(
            (x - self.shift) @ self._inverse[0].T, np.cumsum([law.dim for law in laws[:-1]], dtype=int), -1
        )
        return list(zip(laws, values, strict=True))

    def log_density(self, x: Array) -> Array:
        assert self._inverse is not None
        return sum((law.log_density(value) for law, value in self._sources(x)), np.array(self._inverse[1]))

    def log_mass(self, x: Array) -> Array:
        if self.atoms() is None:
            return super().log_mass(x)
        return sum((law.log_mass(value) for law, value in self._sources(x)), np.zeros(()))

    def atoms(self) -> tuple[float, Law] | None:
        return self._atoms

    @cached_property
    def _atoms(self) -> tuple[float, Law] | None:
        atoms = [found for law, _ in self.parts if (found := law.atoms())]
        if len(atoms) < len(self.parts):
            return None
        log_mass = sum(log_mass for log_mass, _ in atoms)
        return (log_mass, self._with_laws([law for _, law in atoms])) if log_mass else (0.0, self)

    @cached_property
    def lattice(self) -> Lattice | None:
        if self.dim > 1:
            return None
        lattices = [law.lattice and law.lattice.scaled(float(matrix[0, 0])) for law, matrix in self.parts]
        return lattice_of_sum([*lattices, Lattice(float(self.shift[0]), 0.0)])

    @cached_property
    def cancellation(self) -> float:
        shift = float(self.shift[0])
        below, above, inside = max(-shift, 0.0), max(shift, 0.0), 0.0
        for law, matrix in self.parts:
            atoms = possible_atoms(law) or law
            below, above = below + max(atoms.extent(-matrix[0]), 0.0), above + max(atoms.extent(matrix[0]), 0.0)
            inside += abs(float(matrix[0, 0])) * law.cancellation if law.dim == 1 else 0.0
        return inside + min(below, above)

    def factors(self) -> Sequence[tuple[Array, Law]]:
        factors = [(factor, matrix[:, group]) for law, matrix in self.parts for group, factor in law.factors()]
        touched = np.array([matrix.any(axis=1) for _, matrix in factors])
        groups = linked_groups(touched.T @ touched)
        if len(groups) == 1:
            return super().factors()
        laws = [law for law, _ in factors]
        return [(group, combine(laws, [matrix[group] for _, matrix in factors], self.shift[group])) for group in groups]

    def closed_sum(self, n: int) -> Law:
        return self._with_laws([sum_of(law, n) for law, _ in self.parts], n)

    def components(self) -> Sequence[tuple[float, Law]]:
        choices = [law.components() for law, _ in self.parts]
        if not 1 < math.prod(map(len, choices)) <= _MOST_COMPONENTS:
            return [(0.0, self)]
        return [
            (sum(log_weight for log_weight, _ in picks), self._with_laws([law for _, law in picks]))
            for picks in itertools.product(*choices)
        ]


class TransformLinear(Linear, LinearCgf, TransformLaw):  # type: ignore[misc]
    parts: Sequence[tuple[TransformLaw, Array]]

    def __init__(self, parts: Sequence[tuple[TransformLaw, Array]], shift: Array) -> None:
        super().__init__(parts, shift)
        self.cost = sum(law.cost for law, _ in parts)

    @quiet
    def envelope(self, z: Array) -> Array:
        return sum((law.envelope(z @ matrix) for law, matrix in self.parts), z.real @ self.shift)

    def cgf_error(self, z: Array) -> float:
        """The terms' own errors, and the rounding of z.shift and of each argument z @ matrix where it cancels."""
        error = 2 * EPS * float(np.abs(z) @ np.abs(self.shift))
        for law, matrix in self.parts:
            inner = z @ matrix
            error += law.cgf_error(inner)
            if (cancelled := np.abs(z) @ np.abs(matrix) - np.abs(inner)).max() > 0:
                error += EPS * float(np.abs(cancelled) @ np.abs(law.gradient(inner.real)))
        return error

    def twisted(self, theta: Array) -> TransformLaw:
        return TransformLinear([(law.twisted(theta @ matrix), matrix) for law, matrix in self.parts], self.shift)

    def sample_twisted(self, rng: np.random.Generator, thetas: Array) -> Array:
        return self._added(lambda law, matrix: with_transform(law).sample_twisted(rng, thetas @ matrix), self.shift)

    @cached_property
    def analytic_shift(self) -> Array | None:
        shifts = [matrix @ shift for law, matrix in self.parts if (shift := law.analytic_shift) is not None]
        return sum(shifts, self.shift) if len(shifts) == len(self.parts) else None

    def cautions(self, theta: Array) -> list[str]:
        return list(dict.fromkeys(text for law, matrix in self.parts for text in law.cautions(theta @ matrix)))
