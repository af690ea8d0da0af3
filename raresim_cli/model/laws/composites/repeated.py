"""The sum of independent copies of a law, where no closed form is known."""

from functools import cached_property

import numpy as np

from raresim_cli.model.laws.composites.linear import combine
from raresim_cli.model.laws.law import Distribution
from raresim_cli.model.numerics.arrays import CHUNK, Array, quiet
from raresim_cli.model.numerics.convolution import composition_count, multinomial_terms
from raresim_cli.model.numerics.lattice import Lattice

_MOST_COMPONENTS = 9


def add_copies(law: Distribution, rng: np.random.Generator, counts: Array, thetas: Array | None = None) -> Array:
    """For each count, the sum of that many draws, under that row of `thetas` if there are any."""
    totals = np.zeros((len(counts), law.dim))
    owners = np.flatnonzero(counts)
    ends = np.cumsum(counts[owners].astype(np.int64))
    total, step = int(ends[-1]) if len(ends) else 0, max(1, CHUNK // law.dim)
    for start in range(0, total, step):
        size = min(step, total - start)
        first, last = np.searchsorted(ends, [start, start + size - 1], side="right")
        served, cuts = owners[first : last + 1], np.append(0, ends[first:last] - start)
        if thetas is None:
            draws = law.sample(rng, size)
        else:
            draws = law.sample_twisted(rng, np.repeat(thetas[served], np.diff(cuts, append=size), axis=0))
        totals[served] += np.add.reduceat(draws, cuts)
    return totals


class Repeated(Distribution):
    def __init__(self, law: Distribution, n: int) -> None:
        self.law, self.n = law, int(n)
        self.dim, self.cost, self.draw_cost = law.dim, law.cost, law.sums_cost(n)

    @quiet
    def cgf(self, z: Array) -> Array:
        value = self.law.cgf(z)
        if value.dtype.kind == "c":  # a complex product would turn -inf into NaN
            return self.n * value.real + 1j * (self.n * value.imag)
        return float(self.n) * value

    @quiet
    def gradient(self, theta: Array) -> Array:
        return float(self.n) * self.law.gradient(theta)

    @quiet
    def hessian(self, theta: Array) -> Array:
        return float(self.n) * self.law.hessian(theta)

    @quiet
    def envelope(self, z: Array) -> Array:
        return float(self.n) * self.law.envelope(z)

    def cgf_error(self, z: Array) -> float:
        return self.n * self.law.cgf_error(z)

    def reach(self, direction: Array) -> float:
        return self.law.reach(direction)

    def extent(self, direction: Array) -> float:
        return self.n * self.law.extent(direction)

    def resolution(self, theta: Array) -> float:
        return self.law.resolution(theta)

    def twisted(self, theta: Array) -> Distribution:
        return Repeated(self.law.twisted(theta), self.n)

    def sum_of(self, n: int) -> Distribution:
        return self if n == 1 else Repeated(self.law, self.n * n)

    def absorb(self, matrix: Array, shift: Array) -> Distribution | None:
        return None if self.dim == 1 or shift.any() else self.law.linear(matrix).sum_of(self.n)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return self.law.sample_sums(rng, np.full(size, self.n))

    def sample_sums(self, rng: np.random.Generator, counts: Array) -> Array:
        return self.law.sample_sums(rng, counts * self.n)

    def sums_cost(self, count: float) -> float:
        return self.law.sums_cost(count * self.n)

    def atoms(self) -> tuple[float, Distribution] | None:
        return self._atoms

    @cached_property
    def _atoms(self) -> tuple[float, Distribution] | None:
        atoms = self.law.atoms()
        if atoms is None:
            return None
        return (0.0, self) if atoms[0] == 0 else (self.n * atoms[0], atoms[1].sum_of(self.n))

    @cached_property
    def lattice(self) -> Lattice | None:
        step = self.law.lattice
        return step and Lattice(self.n * step.offset, step.span)

    @property
    def analytic_shift(self) -> Array | None:
        shift = self.law.analytic_shift
        return None if shift is None else float(self.n) * shift

    def components(self) -> list[tuple[float, Distribution]]:
        return self._components

    @cached_property
    def _components(self) -> list[tuple[float, Distribution]]:
        """By how often each of the step's components is drawn, if there are few ways."""
        log_weights, laws = zip(*self.law.components(), strict=True)
        if not 1 < composition_count(self.n, len(laws)) <= _MOST_COMPONENTS:
            return [(0.0, self)]
        ways, log_chances = multinomial_terms(self.n, np.array(log_weights))
        sums = [[law.sum_of(int(k)) for law, k in zip(laws, way, strict=True) if k] for way in ways]
        return [
            (float(log_chance), combine(parts, [np.eye(self.dim)] * len(parts)))
            for log_chance, parts in zip(log_chances, sums, strict=True)
        ]

    def factors(self) -> list[tuple[Array, Distribution]]:
        factors = self.law.factors()
        return [(group, law.sum_of(self.n)) for group, law in factors] if len(factors) > 1 else super().factors()

    def cautions(self, theta: Array) -> list[str]:
        return self.law.cautions(theta)
