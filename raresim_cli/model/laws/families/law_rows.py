"""Many scalar laws at once, with the law as an array axis."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from raresim_cli.model.laws.families.continuous import ChiSquared, Gamma
from raresim_cli.model.laws.families.family import Family
from raresim_cli.model.laws.families.gamma_product import log_product
from raresim_cli.model.numerics.arrays import CHUNK, EPS, Array, inf_for_nan, quiet
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.lattice import common_span

_MOST_EXPONENTS = 1000.0
"""Tuning: a product's rounding grows with the sum of its factors' exponents. Up to here it is under 2e-12."""


class RowLaws(ABC):
    """A scalar law for each row. What is computed for a row depends on that row alone.

    Twists have the shape (rows,) or (rows, nodes). With `which`, entry k of them belongs to row which[k].
    """

    @abstractmethod
    def __len__(self) -> int: ...

    @property
    @abstractmethod
    def leaves(self) -> "list[Rows]":
        """The families of which the laws are made."""

    @abstractmethod
    def mapped(self, change: "Callable[[Rows], Rows]") -> Self:
        """With each leaf changed, in the order of `leaves`."""

    @abstractmethod
    def reweighted(self, change: Callable[[Array], Array]) -> Self:
        """With other weights, (rows, terms), on all that is added up."""

    @abstractmethod
    def summed(self, counts: Array | float) -> Self:
        """The sum of so many copies of each row."""

    @property
    @abstractmethod
    def counts(self) -> bool:
        """Whether only counts are added up."""

    @property
    @abstractmethod
    def bends(self) -> bool:
        """Whether the transform lets a contour bend."""

    @abstractmethod
    def cgf(self, z: Array, which: Array | None = None) -> Array: ...

    @abstractmethod
    def moments_at(self, theta: Array, which: Array | None = None) -> tuple[Array, Array]:
        """The twisted mean and variance."""

    @abstractmethod
    def drift(self, theta: Array) -> Array:
        """The twisted mean, were nothing in it to cancel."""

    @abstractmethod
    def cgf_error(self, theta: Array) -> Array: ...

    @property
    @abstractmethod
    def location(self) -> Array:
        """What z multiplies in the cgf, far up a contour that bends."""

    @property
    @abstractmethod
    def greatest(self) -> Array:
        """The upper end of each support."""

    @property
    @abstractmethod
    def twist_limit(self) -> Array:
        """The upper end of each cgf's domain."""

    @property
    @abstractmethod
    def span(self) -> Array:
        """For counts, that of each row's lattice through 0; NaN where the weights have no common unit."""

    def cgf_with_envelope(self, z: Array, which: Array) -> tuple[Array, Array]:
        """And a bound on its real part that falls along vertical lines; NaN where a contour may have passed a pole."""
        cgf = self.cgf(z, which)
        return cgf, cgf.real

    def steepest(self, theta: Array) -> Array:
        """The slope of a contour along which the envelope would stop falling, over that of a normal law."""
        return np.ones(len(self))

    def changes_from(self, theta: Array, cgf: Array) -> "Changes":
        """For a contour through theta, where the cgf is `cgf`."""

        def changes(steps: Array, which: Array) -> tuple[Array, Array | None]:
            z, step = theta[which, None] + steps, max(1, CHUNK // (self.terms * steps.shape[1]))
            cuts = [slice(start, start + step) for start in range(0, max(len(z), 1), step)]
            parts = (self.cgf_with_envelope(z[cut], which[cut]) for cut in cuts)
            values, envelope = map(np.concatenate, zip(*parts, strict=True))
            return values - cgf[which, None], envelope - values.real

        return changes

    @property
    def terms(self) -> int:
        return sum(leaf.weights.shape[1] for leaf in self.leaves)

    def take(self, which: Array | slice | tuple) -> Self:
        return self.mapped(lambda leaf: Rows(leaf.family.indexed(which), leaf.weights[which], leaf.copies[which]))

    def scaled(self, factors: Array | float) -> Self:
        return self.reweighted(lambda weights: weights * np.asarray(factors)[..., None])

    @cached_property
    def mirrored(self) -> Self:
        return self.scaled(-1.0)

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        return self.moments_at(np.zeros(len(self)))

    @property
    def mean(self) -> Array:
        return self.moments[0]

    @property
    def least(self) -> Array:
        return -self.mirrored.greatest


Changes = Callable[[Array, Array], tuple[Array, Array | None]]
"""From steps (rows, nodes) and their rows to K(theta + steps) - K(theta), and the envelope's excess over it, if any."""


@dataclass(frozen=True, eq=False)
class Rows(RowLaws):
    """Row i is the sum over j of weights[i, j] times the sum of copies[i, j] independent draws from family[i, j].

    The family's parameters are numbers or, like the other two, have the shape (rows, terms).
    """

    family: Family
    weights: Array
    copies: Array

    @classmethod
    def of(cls, family: Family, weights: Array, copies: Array | float = 1.0) -> "Rows":
        """`weights` has the full shape, to which the rest is broadcast."""
        arrays = {name: value for name, value in family.parameters.items() if np.ndim(value)}
        family = family.replaced(**{name: np.broadcast_to(value, weights.shape) for name, value in arrays.items()})
        return cls(family, np.asarray(weights, float), np.broadcast_to(np.asarray(copies, float), weights.shape))

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def leaves(self) -> "list[Rows]":
        return [self]

    def mapped(self, change: "Callable[[Rows], Rows]") -> "Rows":
        return change(self)

    def reweighted(self, change: Callable[[Array], Array]) -> "Rows":
        return Rows(self.family, change(self.weights), self.copies)

    def summed(self, counts: Array | float) -> "Rows":
        return Rows(self.family, self.weights, self.copies * np.asarray(counts)[..., None])

    @property
    def counts(self) -> bool:
        return self.family.counts

    @property
    def bends(self) -> bool:
        return self.family.location() is not None

    def merged(self) -> "Rows":
        """With the terms that are equal in every row as copies of one. Only here do the other rows move a digit."""
        if self.terms == 1:
            return self
        columns = np.vstack([self.weights, *(value for value in self.family.parameters.values() if np.ndim(value))])
        firsts: dict[bytes, int] = {}
        first_of = [firsts.setdefault(column.tobytes(), j) for j, column in enumerate(columns.T)]
        kept, groups = np.unique(first_of, return_inverse=True)
        copies = np.zeros((len(kept), len(self)))
        np.add.at(copies, groups, self.copies.T)
        return replace(self.take((slice(None), kept)), copies=copies.T.copy())

    @quiet
    def added(self, formula: Callable[[Family, Array, Array], Array], z: Array, which: Array | None = None) -> Array:
        """The sum over all draws of formula(family, weight, weight z). It may stack several on a first axis."""
        if which is None and z.ndim == 1 and self.weights.size <= CHUNK:
            return self._added(formula, z)
        step, sums = max(1, CHUNK // (self.weights.shape[1] * (z.shape[1] if z.ndim > 1 else 1))), []
        for start in range(0, max(len(z), 1), step):
            checkpoint()
            cut = slice(start, start + step)
            rows = cut if which is None else which[cut]
            sums.append(self.take((rows, None) if z.ndim > 1 else rows)._added(formula, z[cut]))
        return sums[0] if len(sums) == 1 else np.concatenate(sums, axis=-z.ndim)

    def _added(self, formula: Callable[[Family, Array, Array], Array], z: Array) -> Array:
        terms = self.copies * formula(self.family, self.weights, self.weights * z[..., None])
        return terms[..., 0] if terms.shape[-1] == 1 else np.add.reduce(np.ascontiguousarray(terms), -1)

    def cgf(self, z: Array, which: Array | None = None) -> Array:
        return inf_for_nan(self.added(lambda family, _, at: family.cgf_at(at), z, which))

    def moments_at(self, theta: Array, which: Array | None = None) -> tuple[Array, Array]:
        def both(family: Family, weights: Array, at: Array) -> Array:
            return np.array([weights * family.mean_at(at), weights**2 * family.variance_at(at)])

        mean, variance = self.added(both, theta, which)
        return mean, variance

    def drift(self, theta: Array) -> Array:
        return self.added(lambda family, weights, at: np.abs(weights * family.mean_at(at)), theta)

    def cgf_error(self, theta: Array) -> Array:
        own = self.added(lambda family, _, at: family.cgf_error_at(at), theta)
        return own + 4 * EPS * self.terms * self._exponents

    @cached_property
    def _exponents(self) -> Array:
        """Where a row's transform is one power of a product of factors 1 - a z, that power; elsewhere 0."""
        family = self.family
        if self.terms == 1 or not isinstance(family, Gamma | ChiSquared):
            return np.zeros(len(self))
        shapes = family.shape if isinstance(family, Gamma) else np.where(family.noncentrality, np.inf, family.df / 2)
        shapes = shapes * self.copies
        is_product = ((shapes == shapes[:, :1]) | (self.weights == 0)).all(axis=1)
        return np.where(is_product & (shapes[:, 0] * self.terms <= _MOST_EXPONENTS), shapes[:, 0], 0.0)

    def changes_from(self, theta: Array, cgf: Array) -> Changes:
        exponents = self._exponents
        if exponents.any():
            slopes = self.weights / (self.family.parameters["rate"] - self.weights * theta[:, None])

        def changes(steps: Array, which: Array) -> tuple[Array, None]:
            values = np.empty(steps.shape, complex)
            if (is_product := exponents[which] > 0).any():
                rows = which[is_product]
                values[is_product] = -exponents[rows, None] * log_product(slopes[rows], steps[is_product])
            if len(rows := which[~is_product]):
                values[~is_product] = self.cgf(theta[rows, None] + steps[~is_product], rows) - cgf[rows, None]
            return values, None

        return changes

    @cached_property
    def location(self) -> Array:
        return self.added(lambda family, weights, _: weights * family.location(), np.zeros(len(self)))

    @cached_property
    def greatest(self) -> Array:
        def end(family: Family, weights: Array, _: Array) -> Array:
            low, high = family.support_ends()
            return weights * np.where(weights > 0, high, np.where(weights < 0, low, 0.0))

        return self.added(end, np.zeros(len(self)))

    @cached_property
    @quiet
    def twist_limit(self) -> Array:
        low, high = self.family.domain_ends()
        return np.abs(np.where(self.weights > 0, high, low) / self.weights).min(axis=1)

    @cached_property
    def span(self) -> Array:
        if self.terms == 1:
            return np.where(self.weights[:, 0] == 0, 1.0, np.abs(self.weights[:, 0]))
        spans: dict[bytes, float] = {}
        for weights in (sizes := np.abs(self.weights)):
            if (key := weights.tobytes()) not in spans:
                spans[key] = np.nan if (span := common_span(weights)) is None else span or 1.0
        return np.array([spans[weights.tobytes()] for weights in sizes])

    @quiet
    def sample(self, rng: np.random.Generator, theta: Array | None = None) -> Array:
        """One draw from each row, under its own twist."""
        family = self.family if theta is None else self.family.twisted_at(self.weights * theta[:, None])
        if (self.copies == 1).all():
            draws = family.draw(rng, self.weights.shape)
        elif (sums := family.closed_sum(np.maximum(self.copies, 1.0))) is not None:
            draws = np.where(self.copies > 0, sums.draw(rng, self.weights.shape), 0.0)
        else:
            draws, most, step = np.zeros(self.weights.shape), int(self.copies.max()), 1 + CHUNK // self.weights.size
            for start in range(0, most, step):
                checkpoint()
                numbers = np.arange(start, min(start + step, most))[:, None, None]
                draws += (family.draw(rng, (len(numbers), *draws.shape)) * (numbers < self.copies)).sum(axis=0)
        return (self.weights * draws).sum(axis=1)
