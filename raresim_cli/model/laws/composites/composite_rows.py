"""Compounds, mixed claims, and sums over several families, for many laws at once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from raresim_cli.model.laws.families.law_rows import RowLaws, Rows
from raresim_cli.model.numerics.arrays import EPS, Array, inf_for_nan, quiet
from raresim_cli.model.numerics.logs import log_sum_exp, shares
from raresim_cli.model.numerics.roots import Probe, find_root

_JUST_INSIDE = 1 - 16 * EPS
"""Margin: over the tolerance to which the end of a domain is found."""
_CLEAR_OF_POLES = 1.5 * np.pi
"""Margin: under 2 pi, the phase of the severity's transform at which a count's can have its first pole off the axis."""


@dataclass(frozen=True, eq=False)
class CompoundRows(RowLaws):
    """Each row is the sum of a random number of claims: K(z) = K_count(K_severity(z))."""

    count: Rows
    severity: RowLaws

    def __len__(self) -> int:
        return len(self.count)

    @property
    def leaves(self) -> list[Rows]:
        return [self.count, *self.severity.leaves]

    def mapped(self, change: Callable[[Rows], Rows]) -> "CompoundRows":
        return CompoundRows(change(self.count), self.severity.mapped(change))

    def reweighted(self, change: Callable[[Array], Array]) -> "CompoundRows":
        return CompoundRows(self.count, self.severity.reweighted(change))

    def summed(self, counts: Array | float) -> "CompoundRows":
        return CompoundRows(self.count.summed(counts), self.severity)

    @property
    def counts(self) -> bool:
        return self.severity.counts

    @property
    def bends(self) -> bool:
        return self.severity.bends

    def cgf(self, z: Array, which: Array | None = None) -> Array:
        return self.count.cgf(self.severity.cgf(z, which), which)

    def moments_at(self, theta: Array, which: Array | None = None) -> tuple[Array, Array]:
        number, spread = self.count.moments_at(self.severity.cgf(theta, which), which)
        mean, variance = self.severity.moments_at(theta, which)
        return number * mean, spread * mean**2 + number * variance

    def _number(self, theta: Array) -> Array:
        return self.count.moments_at(self.severity.cgf(theta))[0]

    def drift(self, theta: Array) -> Array:
        return self._number(theta) * self.severity.drift(theta)

    def cgf_error(self, theta: Array) -> Array:
        return self.count.cgf_error(self.severity.cgf(theta)) + self._number(theta) * self.severity.cgf_error(theta)

    def cgf_with_envelope(self, z: Array, which: Array) -> tuple[Array, Array]:
        inner, inner_envelope = self.severity.cgf_with_envelope(z, which)
        envelope = self.count.cgf(inner_envelope, which)
        may_pass_a_pole = np.isnan(inner_envelope) | ((envelope == np.inf) & (np.abs(inner.imag) > _CLEAR_OF_POLES))
        return self.count.cgf(inner, which), np.where(may_pass_a_pole, np.nan, envelope)

    def steepest(self, theta: Array) -> Array:
        """To second order, a Poisson count's envelope falls where the slope's square is under Var X / E X^2."""
        mean, variance = self.severity.moments_at(theta)
        return np.sqrt(variance / (variance + mean**2)) * self.severity.steepest(theta)

    @property
    def location(self) -> Array:
        return np.zeros(len(self))

    @cached_property
    @quiet
    def greatest(self) -> Array:
        each = self.severity.greatest
        number = np.where(each > 0, self.count.greatest, self.count.least)
        return np.where((each == 0) | (number == 0), 0.0, each * number)

    @cached_property
    @quiet
    def twist_limit(self) -> Array:
        """Where the severity's cgf, which is convex and starts at 0, leaves the count's domain."""
        most, limits = self.count.twist_limit, self.severity.twist_limit.copy()
        if not len(rows := np.flatnonzero((most < np.inf) & (self.severity.greatest > 0))):
            return limits

        def probe(theta: Array, which: Array) -> Probe:
            miss = inf_for_nan(self.severity.cgf(theta, rows[which])) - most[rows[which]]
            return Probe(miss, self.severity.moments_at(theta, rows[which])[0])

        mean, variance = self.severity.moments_at(np.zeros(len(rows)), rows)
        start = np.fmin(limits[rows] / 2, np.minimum(most[rows], 1.0) / np.sqrt(variance + mean**2))
        limits[rows] = _JUST_INSIDE * find_root(probe, np.zeros(len(rows)), limits[rows], start, 4 * EPS).x
        return limits

    @property
    def span(self) -> Array:
        return self.severity.span


@dataclass(frozen=True, eq=False)
class ChoiceRows(RowLaws):
    """A claim that is one of the terms of `options`. Their probabilities are the weights of `chances`.

    Among counts, an option is the constant that its weight gives.
    """

    options: Rows
    chances: Rows

    def __len__(self) -> int:
        return len(self.options)

    @property
    def leaves(self) -> list[Rows]:
        return [self.chances, self.options]

    def mapped(self, change: Callable[[Rows], Rows]) -> "ChoiceRows":
        return ChoiceRows(chances=change(self.chances), options=change(self.options))

    def reweighted(self, change: Callable[[Array], Array]) -> "ChoiceRows":
        return ChoiceRows(self.options.reweighted(change), self.chances)

    def summed(self, counts: Array | float) -> "ChoiceRows":
        raise NotImplementedError("only a compound adds these up")

    @property
    def counts(self) -> bool:
        return self.options.counts

    @property
    def bends(self) -> bool:
        return self.options.bends

    @quiet
    def _exponents(self, z: Array, which: Array | None) -> tuple[Rows, Array, Array]:
        """The options, z in their units, and for each the log of its probability times its transform."""
        rows = slice(None) if which is None else which
        own = self.take((rows, None) if z.ndim > 1 else rows)
        options, at = own.options, own.options.weights * z[..., None]
        cgfs = at if self.counts else inf_for_nan(options.family.cgf_at(at))
        return options, at, np.log(own.chances.weights) + cgfs

    def cgf(self, z: Array, which: Array | None = None) -> Array:
        return log_sum_exp(self._exponents(z, which)[2])

    def cgf_with_envelope(self, z: Array, which: Array) -> tuple[Array, Array]:
        exponents = self._exponents(z, which)[2]
        return log_sum_exp(exponents), log_sum_exp(exponents.real)

    def _twisted(self, theta: Array, which: Array | None = None) -> tuple[Array, Array, Array]:
        """Each option's probability, mean and variance."""
        options, at, exponents = self._exponents(theta, which)
        if self.counts:
            return shares(exponents), options.weights, np.zeros(at.shape)
        family, weights = options.family, options.weights
        return shares(exponents), weights * family.mean_at(at), weights**2 * family.variance_at(at)

    def moments_at(self, theta: Array, which: Array | None = None) -> tuple[Array, Array]:
        chances, means, variances = self._twisted(theta, which)
        mean = (chances * means).sum(axis=1)
        return mean, (chances * (variances + (means - mean[:, None]) ** 2)).sum(axis=1)

    def drift(self, theta: Array) -> Array:
        chances, means, _ = self._twisted(theta)
        return (chances * np.abs(means)).sum(axis=1)

    @quiet
    def cgf_error(self, theta: Array) -> Array:
        options, at, exponents = self._exponents(theta, None)
        errors = 4 * EPS * (2 + np.abs(at) + np.abs(exponents)) + (
            0 if self.counts else options.family.cgf_error_at(at)
        )
        return np.nansum(shares(exponents) * errors, axis=1)

    @quiet
    def steepest(self, theta: Array) -> Array:
        """So that a compound bends as it would for the option that is nearest to a constant."""
        (_, means, variances), (mean, variance) = self._twisted(theta), self.moments_at(theta)
        return np.sqrt(np.nanmin(variances / (variances + means**2), axis=1) * (1 + mean**2 / variance))

    @property
    def location(self) -> Array:
        return np.zeros(len(self))

    @cached_property
    @quiet
    def greatest(self) -> Array:
        weights, (low, high) = self.options.weights, self.options.family.support_ends()
        ends = weights * (1.0 if self.counts else np.where(weights > 0, high, low))
        return np.where(self.chances.weights > 0, ends, -np.inf).max(axis=1)

    @property
    def twist_limit(self) -> Array:
        return self.options.twist_limit

    @property
    def span(self) -> Array:
        return self.options.span


@dataclass(frozen=True, eq=False)
class SumRows(RowLaws):
    """Each row is the sum of that row of each of the independent terms."""

    parts: tuple[RowLaws, ...]

    def __len__(self) -> int:
        return len(self.parts[0])

    @property
    def leaves(self) -> list[Rows]:
        return [leaf for part in self.parts for leaf in part.leaves]

    def mapped(self, change: Callable[[Rows], Rows]) -> "SumRows":
        return SumRows(tuple(part.mapped(change) for part in self.parts))

    def reweighted(self, change: Callable[[Array], Array]) -> "SumRows":
        return SumRows(tuple(part.reweighted(change) for part in self.parts))

    def summed(self, counts: Array | float) -> "SumRows":
        return SumRows(tuple(part.summed(counts) for part in self.parts))

    @property
    def counts(self) -> bool:
        return all(part.counts for part in self.parts)

    @property
    def bends(self) -> bool:
        return all(part.bends for part in self.parts)

    def _total(self, of: Callable[[RowLaws], Array]) -> Array:
        return reduce(np.add, map(of, self.parts))

    def _totals(self, of: Callable[[RowLaws], tuple[Array, Array]]) -> tuple[Array, Array]:
        firsts, seconds = zip(*map(of, self.parts), strict=True)
        return reduce(np.add, firsts), reduce(np.add, seconds)

    def cgf(self, z: Array, which: Array | None = None) -> Array:
        return self._total(lambda part: part.cgf(z, which))

    def moments_at(self, theta: Array, which: Array | None = None) -> tuple[Array, Array]:
        return self._totals(lambda part: part.moments_at(theta, which))

    def drift(self, theta: Array) -> Array:
        return self._total(lambda part: part.drift(theta))

    def cgf_error(self, theta: Array) -> Array:
        return self._total(lambda part: part.cgf_error(theta))

    def cgf_with_envelope(self, z: Array, which: Array) -> tuple[Array, Array]:
        return self._totals(lambda part: part.cgf_with_envelope(z, which))

    def steepest(self, theta: Array) -> Array:
        return reduce(np.minimum, (part.steepest(theta) for part in self.parts))

    @property
    def location(self) -> Array:
        return self._total(lambda part: part.location)

    @cached_property
    def greatest(self) -> Array:
        return self._total(lambda part: part.greatest)

    @cached_property
    def twist_limit(self) -> Array:
        return reduce(np.minimum, (part.twist_limit for part in self.parts))

    @cached_property
    def span(self) -> Array:
        """NaN unless each term's is a whole number."""
        spans = np.array([part.span for part in self.parts])
        # Derived: from 2^53 on, every double is a whole number.
        is_whole = ((spans % 1 == 0) & (spans < 2**53)).all(axis=0)
        return np.where(is_whole, np.gcd.reduce(np.where(is_whole, spans, 1).astype(int)), np.nan)
