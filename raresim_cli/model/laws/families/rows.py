"""Many scalar laws at once, with the law as an array axis."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from raresim_cli.model.laws.families.family import Family
from raresim_cli.model.numerics.arrays import CHUNK, Array, inf_for_nan, quiet
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.lattice import common_span


def _family_at(family: Family, which: Array | slice | tuple) -> Family:
    return family.replaced(**{name: value[which] for name, value in family.parameters.items() if np.ndim(value)})


@dataclass(frozen=True, eq=False)
class Rows:
    """Row i is the sum over j of weights[i, j] times the sum of copies[i, j] independent draws from family[i, j].

    The family's parameters are numbers or, like the other two, have the shape (rows, terms). Twists have the rows on
    their last axis. What is computed for a row depends on that row alone.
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
    def terms(self) -> int:
        return self.weights.shape[1]

    def take(self, which: Array | slice | tuple) -> "Rows":
        return Rows(_family_at(self.family, which), self.weights[which], self.copies[which])

    def scaled(self, factors: Array | float) -> "Rows":
        return replace(self, weights=self.weights * np.asarray(factors)[..., None])

    def summed(self, counts: Array | float) -> "Rows":
        """The sum of so many copies of each row."""
        return replace(self, copies=self.copies * np.asarray(counts)[..., None])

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
        """The sum over all draws of formula(family, weight, weight z). Entry k of z belongs to row which[k]."""
        step, sums = max(1, CHUNK // self.terms), []
        for start in range(0, max(len(z), 1), step):
            checkpoint()
            cut = slice(start, start + step)
            part = self.take(cut if which is None else which[cut])
            terms = part.copies * formula(part.family, part.weights, part.weights * z[cut, None])
            sums.append(np.ascontiguousarray(terms).sum(axis=1))
        return np.concatenate(sums)

    def cgf(self, z: Array, which: Array | None = None) -> Array:
        return inf_for_nan(self.added(lambda family, _, at: family.cgf_at(at), z, which))

    def mean_at(self, theta: Array, which: Array | None = None) -> Array:
        return self.added(lambda family, weights, at: weights * family.mean_at(at), theta, which)

    def variance_at(self, theta: Array, which: Array | None = None) -> Array:
        return self.added(lambda family, weights, at: weights**2 * family.variance_at(at), theta, which)

    @cached_property
    def mean(self) -> Array:
        return self.mean_at(np.zeros(len(self)))

    @cached_property
    def greatest(self) -> Array:
        """The upper end of each support."""

        def end(family: Family, weights: Array, _: Array) -> Array:
            low, high = family.support_ends()
            return weights * np.where(weights > 0, high, np.where(weights < 0, low, 0.0))

        return self.added(end, np.zeros(len(self)))

    @cached_property
    def least(self) -> Array:
        return -self.scaled(-1.0).greatest

    @cached_property
    @quiet
    def twist_limit(self) -> Array:
        """The upper end of each cgf's domain."""
        low, high = self.family.domain_ends()
        return np.abs(np.where(self.weights > 0, high, low) / self.weights).min(axis=1)

    @cached_property
    def span(self) -> Array:
        """For counts, that of each row's lattice through 0; NaN where the weights have no common unit."""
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
