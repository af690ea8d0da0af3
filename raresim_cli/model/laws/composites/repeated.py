"""The sum of independent copies of a law, where no closed form is known."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import cast

import numpy as np

from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.transform import AnyLaw, TransformLaw, have_transforms
from raresim_cli.model.numerics.arrays import Array, quiet
from raresim_cli.model.numerics.decimals import times
from raresim_cli.model.numerics.lattice import Lattice


def sum_of(law: AnyLaw, n: int) -> AnyLaw:
    """The law of the sum of n independent copies, in closed form where there is one."""
    if n == 1:
        return law
    kind = TransformRepeated if have_transforms(law) else Repeated
    return cast(AnyLaw, law.closed_sum(n) or kind(cast(TransformLaw, law), n))


class Repeated(Law):
    def __init__(self, law: Law, n: int) -> None:
        self.law, self.n = law, int(n)
        self.dim, self.draw_cost = law.dim, law.sums_cost(n)

    def closed_sum(self, n: int) -> Law:
        return type(self)(self.law, self.n * n)

    def with_summands(self, change: Callable[[Law], Law]) -> Law:
        return sum_of(change(self.law), self.n)

    def extent(self, direction: Array) -> float:
        return times(self.n, self.law.extent(direction))

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return self.law.sample_sums(rng, np.full(size, self.n))

    def sample_sums(self, rng: np.random.Generator, counts: Array) -> Array:
        return self.law.sample_sums(rng, counts * self.n)

    def sums_cost(self, count: float) -> float:
        return self.law.sums_cost(count * self.n)

    def atoms(self) -> tuple[float, Law] | None:
        return self._atoms

    @cached_property
    def _atoms(self) -> tuple[float, Law] | None:
        atoms = self.law.atoms()
        if atoms is None:
            return None
        return (0.0, self) if self.law.is_discrete else (self.n * atoms[0], sum_of(atoms[1], self.n))

    @cached_property
    def lattice(self) -> Lattice | None:
        step = self.law.lattice
        return step and step.summed(self.n)

    @cached_property
    def cancellation(self) -> float:
        return self.n * self.law.cancellation

    def factors(self) -> Sequence[tuple[Array, Law]]:
        factors = self.law.factors()
        return [(group, sum_of(law, self.n)) for group, law in factors] if len(factors) > 1 else super().factors()


class TransformRepeated(Repeated, TransformLaw):  # type: ignore[misc]
    law: TransformLaw

    def __init__(self, law: TransformLaw, n: int) -> None:
        super().__init__(law, n)
        self.cost, self.lone_cost, self.run_cost = law.cost, law.lone_cost, law.run_cost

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

    def twist_limit(self, direction: Array) -> float:
        return self.law.twist_limit(direction)

    def resolution(self, theta: Array) -> float:
        return self.law.resolution(theta)

    def twisted(self, theta: Array) -> TransformLaw:
        return type(self)(self.law.twisted(theta), self.n)

    @property
    def analytic_shift(self) -> Array | None:
        shift = self.law.analytic_shift
        return None if shift is None else float(self.n) * shift

    def cautions(self, theta: Array) -> list[str]:
        return self.law.cautions(theta)
