"""Linear combinations of independent laws: affine maps, vectors and weighted sums."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from raresim_cli.model.errors import ModelError
from raresim_cli.model.laws.families.discrete import constant
from raresim_cli.model.laws.families.gaussian import multivariate_normal
from raresim_cli.model.laws.law import Distribution
from raresim_cli.model.numerics.arrays import EPS, Array, inf_for_nan, quiet
from raresim_cli.model.numerics.decimals import product
from raresim_cli.model.numerics.graphs import linked_groups
from raresim_cli.model.numerics.lattice import Lattice, lattice_of_sum

__all__ = ["Linear", "combine", "independent", "multivariate_normal", "weighted_sum"]

Part = tuple[Distribution, Array]
Weighted = list[tuple[float, Distribution]]
_MOST_COMPONENTS, _MOST_BRANCHES = 32, 1024
_BATCH = 8


def combine(laws: Sequence[Distribution], matrices: Sequence[Array], shift: Array | None = None) -> Distribution:
    """The law of the sum of matrices[i] @ X_i, plus the shift, for independent X_i, in its simplest form."""
    given, shift = _checked(laws, matrices, shift)
    flat, shift = _flattened(given, shift)
    parts, shift = _flattened([_projected(law, matrix) for law, matrix in flat], shift)
    if not parts:
        return constant(shift)
    if len(parts) == 1 and _is_identity(parts[0][1]) and not shift.any():
        return parts[0][0]
    dependent = [index for index, (law, _) in enumerate(parts) if not law.iid]
    if len(dependent) == 1:
        law, matrix = parts.pop(dependent[0])
        others, maps = [other for other, _ in parts], [other for _, other in parts]
        return law.with_steps(lambda step: combine([step, *others], [matrix, *maps], shift))
    if len(parts) == 1 and (absorbed := parts[0][0].absorb(parts[0][1], shift)):
        return absorbed
    return Linear(parts, shift)


def independent(laws: Sequence[Distribution]) -> Distribution:
    """The vector whose coordinates are those of the laws, in order."""
    if not laws:
        raise ModelError("components must hold at least one law", "components")
    ends = np.cumsum([law.dim for law in laws])
    return combine(laws, np.split(np.eye(ends[-1]), ends[:-1], axis=1))


def weighted_sum(laws: Sequence[Distribution], weights: Array | None = None) -> Distribution:
    if not laws or len({law.dim for law in laws}) > 1:
        raise ModelError("terms must hold one or more laws of the same dimension", "terms")
    weights = np.asarray(1.0 if weights is None else weights, float)
    if weights.shape not in ((), (len(laws),)) or not np.isfinite(weights).all():
        raise ModelError(f"weights must be {len(laws)} finite numbers, one for each term", "weights")
    return combine(laws, [weight * np.eye(laws[0].dim) for weight in np.broadcast_to(weights, len(laws))])


def _checked(laws: Sequence[Distribution], matrices: Sequence[Array], shift: Array | None) -> tuple[list[Part], Array]:
    parts = [(law, np.asarray(matrix, float)) for law, matrix in zip(laws, matrices, strict=True)]
    rows = len(np.atleast_2d(parts[0][1]))
    for law, matrix in parts:
        if matrix.shape != (rows, law.dim) or not np.isfinite(matrix).all():
            message = f"each row of matrix needs one finite number for each coordinate, and the law has {law.dim}"
            raise ModelError(message, "matrix")
    shift = np.asarray(0.0 if shift is None else shift, float)
    if shift.shape not in ((), (rows,)) or not np.isfinite(shift).all():
        raise ModelError(f"shift needs one finite number for each coordinate, and the result has {rows}", "shift")
    return parts, shift + np.zeros(rows)


def _is_identity(matrix: Array) -> bool:
    return np.array_equal(matrix, np.eye(len(matrix)))


def _flattened(parts: list[Part], shift: Array) -> tuple[list[Part], Array]:
    flat: list[Part] = []
    for law, matrix in parts:
        if isinstance(law, Linear):
            flat += [(inner, product(matrix, inner_matrix)) for inner, inner_matrix in law.parts]
            shift = product(np.column_stack([matrix, shift]), np.append(law.shift, 1.0))
        else:
            flat.append((law, matrix))
    return [(law, matrix) for law, matrix in flat if matrix.any()], shift


def _projected(law: Distribution, matrix: Array) -> Part:
    """A vector law takes its map inside, so that it forgets the coordinates that the map ignores."""
    rows = matrix.any(axis=1)
    if law.dim == 1 or rows.sum() > law.dim or _is_identity(matrix[rows]):
        return law, matrix
    absorbed = law.absorb(matrix[rows], np.zeros(rows.sum()))
    return (absorbed, np.eye(len(matrix))[:, rows]) if absorbed else (law, matrix)


class Linear(Distribution):
    """The sum of matrix @ X over independent parts, plus a shift. `combine` builds it."""

    def __init__(self, parts: list[Part], shift: Array) -> None:
        self.parts, self.shift, self.dim = parts, shift, len(shift)
        self.iid = all(law.iid for law, _ in parts)
        self.cost = sum(law.cost for law, _ in parts)
        self.draw_cost = sum(law.draw_cost for law, _ in parts)

    def _with_laws(self, laws: Sequence[Distribution], copies: int = 1) -> Distribution:
        return combine(laws, [matrix for _, matrix in self.parts], float(copies) * self.shift)

    @quiet
    def cgf(self, z: Array) -> Array:
        return inf_for_nan(sum((law.cgf(z @ matrix) for law, matrix in self.parts), z @ self.shift))

    @quiet
    def gradient(self, theta: Array) -> Array:
        return sum((_times(law.gradient(theta @ matrix), matrix.T) for law, matrix in self.parts), self.shift)

    @quiet
    def hessian(self, theta: Array) -> Array:
        terms = (_times(_times(law.hessian(theta @ A), A.T).swapaxes(-1, -2), A.T) for law, A in self.parts)
        return sum(terms, np.zeros(()))

    @quiet
    def envelope(self, z: Array) -> Array:
        return sum((law.envelope(z @ matrix) for law, matrix in self.parts), z.real @ self.shift)

    def cgf_error(self, z: Array) -> float:
        error = 2 * EPS * float(np.abs(z) @ np.abs(self.shift))
        for law, matrix in self.parts:
            inner = z @ matrix
            error += law.cgf_error(inner)
            if (cancelled := np.abs(z) @ np.abs(matrix) - np.abs(inner)).max() > 0:
                error += EPS * float(np.abs(cancelled) @ np.abs(law.gradient(inner.real)))
        return error

    def _along(self, direction: Array) -> list[Part]:
        """The parts that vary along a direction, with that direction in their own coordinates."""
        return [(law, inner) for law, matrix in self.parts if (inner := product(direction, matrix)).any()]

    def reach(self, direction: Array) -> float:
        return min((law.reach(inner) for law, inner in self._along(direction)), default=math.inf)

    def extent(self, direction: Array) -> float:
        return math.fsum([float(direction @ self.shift), *(law.extent(inner) for law, inner in self._along(direction))])

    def resolution(self, theta: Array) -> float:
        return min(law.resolution(theta @ matrix) * float(np.abs(matrix).max()) for law, matrix in self.parts)

    def linear(self, matrix: Array, shift: Array | None = None) -> Distribution:
        """The identity gives this very object, for which saddle points are remembered."""
        unchanged = shift is None and len(matrix) == self.dim and _is_identity(matrix)
        return self if unchanged else super().linear(matrix, shift)

    def twisted(self, theta: Array) -> Distribution:
        return Linear([(law.twisted(theta @ matrix), matrix) for law, matrix in self.parts], self.shift)

    def sum_of(self, n: int) -> Distribution:
        return self if n == 1 and self.iid else self._with_laws([law.sum_of(n) for law, _ in self.parts], n)

    def _added(self, draw: Callable[[Distribution, Array], Array], shift: Array) -> Array:
        """One product for a batch of parts, with each coordinate contiguous, is far quicker than one for each."""
        total = np.zeros(())
        for first in range(0, len(self.parts), _BATCH):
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

    def sample_twisted(self, rng: np.random.Generator, thetas: Array) -> Array:
        return self._added(lambda law, matrix: law.sample_twisted(rng, thetas @ matrix), self.shift)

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
        atoms = [law.atoms() for law, _ in self.parts]
        pure = len(atoms) == 1 or not any(atoms) or all(found and found[0] == 0 for found in atoms)
        return pure and self._inverse is not None and all(law.has_density for law, _ in self.parts)

    def _sources(self, x: Array) -> list[Part]:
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

    def atoms(self) -> tuple[float, Distribution] | None:
        return self._atoms

    @cached_property
    def _atoms(self) -> tuple[float, Distribution] | None:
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
    def analytic_shift(self) -> Array | None:
        shifts = [matrix @ shift for law, matrix in self.parts if (shift := law.analytic_shift) is not None]
        return sum(shifts, self.shift) if len(shifts) == len(self.parts) else None

    def _distributed(self, choices: list[Weighted]) -> Weighted:
        if all(len(choice) == 1 for choice in choices):
            return [(0.0, self)]
        return [
            (sum(log_weight for log_weight, _ in picks), self._with_laws([law for _, law in picks]))
            for picks in itertools.product(*choices)
        ]

    def components(self) -> Weighted:
        choices = [law.components() for law, _ in self.parts]
        return self._distributed(choices) if math.prod(map(len, choices)) <= _MOST_COMPONENTS else [(0.0, self)]

    def branches(self) -> Weighted:
        choices = [law.branches() for law, _ in self.parts]
        if math.prod(map(len, choices)) > _MOST_BRANCHES:
            raise ModelError(f"the per-path mixtures combine in over {_MOST_BRANCHES} ways; use fewer", "distribution")
        return self._distributed(choices)

    def factors(self) -> list[tuple[Array, Distribution]]:
        pieces = [(factor, matrix[:, group]) for law, matrix in self.parts for group, factor in law.factors()]
        touched = np.array([matrix.any(axis=1) for _, matrix in pieces])
        groups = linked_groups(touched.T @ touched)
        if len(groups) == 1:
            return super().factors()
        laws = [law for law, _ in pieces]
        return [(group, combine(laws, [matrix[group] for _, matrix in pieces], self.shift[group])) for group in groups]

    def cautions(self, theta: Array) -> list[str]:
        return list(dict.fromkeys(text for law, matrix in self.parts for text in law.cautions(theta @ matrix)))


def _times(moments: Array, matrix: Array) -> Array:
    """moments @ matrix, where an infinite moment does not spoil the coordinates that ignore it."""
    if np.isfinite(moments).all():
        return moments @ matrix
    return np.where(matrix == 0, 0.0, moments[..., None] * matrix).sum(axis=-2)
