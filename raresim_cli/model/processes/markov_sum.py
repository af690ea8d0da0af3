"""The exact law of the sum of n Markov-additive steps, by repeated squaring."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeVar, cast

import numpy as np

from raresim_cli.model.laws.composites.choice import TransformChoice, add_counts, pooled
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.transform import AnyLaw, TransformLaw, have_transforms, with_transform
from raresim_cli.model.numerics.arrays import EPS, Array, in_chunks, inf_for_nan, quiet
from raresim_cli.model.numerics.draws import choose, multinomial
from raresim_cli.model.numerics.lattice import Lattice, lattice_of_union
from raresim_cli.model.numerics.logs import ALMOST_CERTAIN, log_sum_exp, shares

Stride = TypeVar("Stride")
"""Something known about a stride of steps, for each first and last state."""


def _pairs(first: Array, second: Array) -> tuple[Array, Array]:
    """Two stacks of matrices, shape (points, i, j, ...), lined up on the axes (points, first, last, middle, ...)."""
    return first[:, :, None], second.swapaxes(1, 2)[:, None]


def _log_product(first: Array, second: Array) -> Array:
    return log_sum_exp(np.add(*_pairs(first, second)))


def _bridge(first: Array, second: Array) -> tuple[Array, Array]:
    """The log of a matrix product, and the law of the middle state given the first and the last."""
    terms = np.add(*_pairs(first, second))
    return log_sum_exp(terms), shares(terms)


def markov_sum(log_moves: Array, log_initial: Array, laws: Sequence[AnyLaw], which: Array, n: int) -> AnyLaw:
    kind = TransformMarkovSum if have_transforms(*laws) else MarkovSum
    return cast(AnyLaw, kind(log_moves, log_initial, cast(list, laws), which, n))


class MarkovSum(Law):
    """A path has a probability in proportion to its initial weight times the weights of its moves.

    The weights need not be stochastic. A twist then only changes them, and the correction for the finite horizon
    (Doob's h-transform) is implicit.
    """

    def __init__(self, log_moves: Array, log_initial: Array, laws: Sequence[Law], which: Array, n: int) -> None:
        self.laws: Sequence[Law] = list(laws)
        self.dim = laws[0].dim
        self.log_moves, self.log_initial, self.which, self.n = log_moves, log_initial, which, n
        squarings = len(which) ** 3 * n.bit_length()
        self.draw_cost = 3 * min(squarings, n * len(which)) + max(law.sums_cost(n) for law in laws)

    def _whole(self, start: Stride, step: Stride, end: Stride, join: Callable[[Stride, Stride], Stride]) -> Stride:
        """start, then n steps, then end."""
        for level in range(self.n.bit_length()):
            if level:
                step = join(step, step)
            if self.n >> level & 1:
                start = join(start, step)
        return join(start, end)

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        """The log weights of the start and the end, as a row and a column."""
        return self.log_initial[None, None], np.zeros((1, len(self.which), 1))

    def _log_kernel(self, exponents: Array) -> Array:
        return np.where(self.log_moves > -np.inf, self.log_moves + exponents[:, self.which], -np.inf)

    def _log_weight(self, exponents: Array) -> Array:
        """The log of the total weight of the paths, when each law is weighted by exp(its exponent)."""
        return self._whole(self._ends[0], self._log_kernel(exponents), self._ends[1], _log_product)[:, 0, 0]

    @cached_property
    def log_norm(self) -> float:
        return float(self._log_weight(np.zeros((1, len(self.laws))))[0])

    @quiet
    def _log_mean(self, exponents: Array) -> Array:
        return inf_for_nan(in_chunks(self._log_weight, exponents, len(self.which) ** 3) - self.log_norm)

    def extent(self, direction: Array) -> float:
        return self._greatest(np.array([law.extent(direction) for law in self.laws]))

    @quiet
    def _greatest(self, gains: Array) -> float:
        """The greatest total of the laws' gains along a possible path."""

        def join(first: Array, second: Array) -> Array:
            return np.fmax.reduce(np.add(*_pairs(first, second)), axis=-1, initial=-np.inf)

        start = np.where(self._ends[0] > -np.inf, 0.0, -np.inf)
        step = np.where(self.log_moves > -np.inf, gains[self.which], -np.inf)[None]
        return float(self._whole(start, step, self._ends[1], join)[0, 0, 0])

    @cached_property
    def lattice(self) -> Lattice | None:
        """It can be coarser than the steps', as for a periodic chain. Positions are counted in the steps' span."""
        lattices = [law.lattice for law in self.laws]
        base = lattice_of_union(lattices)
        if base is None or base.span == 0:
            return base and Lattice(self.n * base.offset, 0.0)
        table = np.rint(np.array([(each.offset - base.offset, each.span) for each in lattices if each]) / base.span)
        # Derived: the positions must fit 64-bit integers.
        if self.n * np.abs(table).max() > 2**60:
            return Lattice(self.n * base.offset, base.span)

        def join(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, ...]:
            possible, offsets, spans = (
                operation(*_pairs(left, right))
                for operation, left, right in zip((np.logical_and, np.add, np.gcd), first, second, strict=True)
            )
            offset = np.take_along_axis(offsets, possible.argmax(axis=-1)[..., None], axis=-1)
            return possible.max(axis=-1), offset[..., 0], np.gcd.reduce(np.gcd(offsets - offset, spans) * possible, -1)

        start, end = ((weight > -np.inf, *np.zeros((2, *weight.shape), np.int64)) for weight in self._ends)
        step = (self.log_moves[None] > -np.inf, *table.T.astype(np.int64)[:, None, self.which])
        _, offset, span = (int(part[0, 0, 0]) for part in self._whole(start, step, end, join))
        return Lattice(self.n * base.offset + (offset % span if span else offset) * base.span, span * base.span)

    def _reweighted(self, laws: Sequence[Law], exponents: Array) -> Law:
        return markov_sum(self._log_kernel(exponents[None])[0], self.log_initial, laws, self.which, self.n)

    def with_summands(self, change: Callable[[Law], Law]) -> Law:
        return markov_sum(self.log_moves, self.log_initial, [change(law) for law in self.laws], self.which, self.n)

    def atoms(self) -> tuple[float, Law] | None:
        return self._atoms

    @cached_property
    def _atoms(self) -> tuple[float, Law] | None:
        found = [law.atoms() for law in self.laws]
        log_masses = np.array([atoms[0] if atoms else -np.inf for atoms in found])
        log_mass = float(self._log_mean(log_masses))
        if log_mass == -np.inf:
            return None
        if self._greatest(-log_masses) == 0:
            return 0.0, self
        # A law without atoms is never drawn from, so any other may stand in for it.
        spare = next(atoms[1] for atoms in found if atoms)
        given = self._reweighted([atoms[1] if atoms else spare for atoms in found], log_masses)
        return min(log_mass, ALMOST_CERTAIN), given

    @cached_property
    def _bridges(self) -> list[tuple[bool, Array]]:
        """The law of the middle state in each join, from the last to the first, and whether the join was a squaring."""
        found: list[tuple[bool, Array]] = []

        def join(first: Array, second: Array) -> Array:
            log_weight, middle = _bridge(first, second)
            found.append((first is second, middle[0]))
            return log_weight

        self._whole(self._ends[0], self.log_moves[None], self._ends[1], join)
        return found[::-1]

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        # Tuning: chunks 16 times the usual, since each pays for a loop over the joins.
        return in_chunks(lambda rows: self._draw(rng, len(rows)), np.empty((size, 1)), self.which.size / 16)

    def _draw(self, rng: np.random.Generator, size: int) -> Array:
        """Undoes the joins, counting the strides from each state to each other, until all are single moves."""
        states = len(self.which)
        counts, rows = np.zeros((size, states, states), np.int64), np.arange(size)
        (_, final), *bridges = self._bridges
        last = choose(rng, np.broadcast_to(final[0, 0], (size, states)))
        for squaring, middle in bridges:
            if squaring:
                counts = _halved(rng, counts, middle)
            else:
                previous = choose(rng, middle[0, last])
                counts[rows, previous, last] += 1
                last = previous
        return add_counts(
            self.laws, rng, counts.reshape(size, -1) @ (self.which.reshape(-1, 1) == np.arange(len(self.laws)))
        )


class TransformMarkovSum(MarkovSum, TransformChoice):  # type: ignore[misc]
    laws: Sequence[TransformLaw]

    def __init__(
        self, log_moves: Array, log_initial: Array, laws: Sequence[TransformLaw], which: Array, n: int
    ) -> None:
        super().__init__(log_moves, log_initial, laws, which, n)
        self._last: tuple[bytes | None, tuple[Array, ...]] = None, ()
        # Tuning: eight terms of a matrix product cost about one cgf.
        self.cost = sum(law.cost + 1 for law in laws) + len(which) ** 3 * n.bit_length() / 8

    @quiet
    def cgf(self, z: Array) -> Array:
        if z.dtype.kind != "c":
            return self._log_mean(self._cgfs(z))
        return in_chunks(self._complex_cgf, z, len(self.which) ** 2)

    def _complex_cgf(self, z: Array) -> Array:
        """Carries the real weights in logs, and beside them characteristic functions, which cannot overflow."""
        real = self._cgfs(z.real[:1] if (z.real == z.real[0]).all() else z.real)

        def join(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
            log_weight, middle = _bridge(first[0], second[0])
            left, right = first[1], second[1]
            terms = (middle[..., k] * left[:, :, k, None] * right[:, None, k] for k in range(middle.shape[-1]))
            return log_weight, sum(terms, np.zeros(()))

        start, end = ((log_weight, np.ones(log_weight.shape)) for log_weight in self._ends)
        step = self._log_kernel(real), np.exp(self._cgfs(z) - real)[:, self.which]
        log_weight, characteristic = (part[:, 0, 0] for part in self._whole(start, step, end, join))
        # Derived: the least positive doubles stand for 0, whose logarithm would give NaN.
        return log_weight - self.log_norm + np.log(np.where(characteristic == 0, 1e-320, characteristic))

    def envelope(self, z: Array) -> Array:
        return self._log_mean(self._envelopes(z))

    def _moments(self, theta: Array) -> tuple[Array, Array]:
        """Remembers the last, since Newton's method asks for the mean and the covariance in turn."""
        key, moments = self._last
        if key != theta.tobytes():
            moments = self._fresh_moments(theta)
            self._last = theta.tobytes(), moments
        return moments[0].copy(), moments[1].copy()

    def _fresh_moments(self, theta: Array) -> tuple[Array, Array]:
        def join(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, ...]:
            log_weight, middle = _bridge(first[0], second[0])
            return log_weight, *pooled(
                middle, np.add(*_pairs(first[1], second[1])), np.add(*_pairs(first[2], second[2]))
            )

        start, end = (
            (weight, np.zeros((*weight.shape, self.dim)), np.zeros((*weight.shape, self.dim, self.dim)))
            for weight in self._ends
        )
        means, covariances = self._gradients(theta)[:, self.which], self._hessians(theta)[:, self.which]
        step: tuple[Array, ...] = self._log_kernel(self._cgfs(theta)), means, covariances
        _, mean, covariance = self._whole(start, step, end, join)
        return mean[:, 0, 0], covariance[:, 0, 0]

    @quiet
    def gradient(self, theta: Array) -> Array:
        return in_chunks(lambda rows: self._moments(rows)[0], theta, len(self.which) ** 3 * self.dim**2)

    @quiet
    def hessian(self, theta: Array) -> Array:
        return in_chunks(lambda rows: self._moments(rows)[1], theta, len(self.which) ** 3 * self.dim**2)

    def cgf_error(self, z: Array) -> float:
        """Each squaring doubles the error that went before it."""
        # Margin: a move this unlikely has underflowed, and adds no rounding.
        cgfs = np.abs(self._cgfs(z.real)).max() + np.abs(self.log_moves.max(axis=1).clip(-1e3)).max()
        each = max(law.cgf_error(z) for law in self.laws) + 4 * EPS * (2 + cgfs)
        # Margin: the last term is over the rounding of the final sum and of the normalisation.
        return float(self.n * each + 4 * EPS * (8 + abs(self.log_norm)))

    def twisted(self, theta: Array) -> TransformLaw:
        return with_transform(self._reweighted([law.twisted(theta) for law in self.laws], self._cgfs(theta)))


def _halved(rng: np.random.Generator, counts: Array, middle: Array) -> Array:
    """Cuts each stride in two at a random middle state."""
    halves = np.zeros_like(counts)
    for i, j in np.argwhere(counts.any(axis=0)):
        through = multinomial(rng, counts[:, i, j], middle[i, j])
        halves[:, i, :] += through
        halves[:, :, j] += through
    return halves
