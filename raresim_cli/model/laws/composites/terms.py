"""A weighted sum of many independent terms from one family, each with its own parameters."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from raresim_cli.model.errors import ModelError
from raresim_cli.model.laws.families.continuous import Normal
from raresim_cli.model.laws.families.family import Family, extent_within, twist_limit_within
from raresim_cli.model.laws.parameters import Parameter, checked, is_listed, term_count
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import CHUNK, EPS, Array, in_chunks, inf_for_nan, quiet
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.decimals import dot
from raresim_cli.model.numerics.exponential_sum import EXPONENTIAL_SUM_ERROR, exponential_sum
from raresim_cli.model.numerics.lattice import Lattice, common_span

_BLOCK = CHUNK // 4
"""Tuning: so many terms keep a formula's working arrays in the processor's cache."""
_RUN_COST, _LONG_RUN = 25.0, 2048
"""Tuning: the cost a point of counts' power series along a line, and the points from which that pays."""
_SLOWEST_RATIO = 0.9
"""Tuning: a series this slow has 350 orders, and a slower term is quicker evaluated directly."""


def _series_size(family: Family, _: Array, theta: Array) -> Array:
    """A bound on the sum of the moduli of each term's coefficients: -log(1 - r) / r <= 1 + 2 r up to r = 0.9."""
    series = family.twisted_at(theta).power_series()
    return series.first * (1 + 2 * np.abs(series.ratio))


@quiet
def _along_line(family: Family, weights: Array, theta: Array, t: Array) -> Array:
    """The log characteristic function of weighted counts under a twist, as one sum of exponentials."""
    twisted = family.twisted_at(theta * weights)
    first, ratio, sign, shift = (np.broadcast_to(column, len(weights)) for column in twisted.power_series())
    slow = np.abs(ratio) > _SLOWEST_RATIO
    # Derived: after L orders, at most |ratio|^L / ((L + 1) (1 - |ratio|)) <= EPS / 8 of the first is left.
    lengths = np.where(slow, 0, np.ceil(math.log(EPS / 8) / np.log(np.abs(ratio))).clip(1)).astype(int)
    term = np.repeat(np.arange(len(weights)), lengths)
    order = np.arange(len(term)) - np.repeat(np.cumsum(lengths) - lengths, lengths) + 1
    coefficients = first[term] * ratio[term] ** (order - 1) / order
    result = exponential_sum(order * (sign * weights)[term], coefficients, t) - coefficients.sum()
    result += 1j * t * (shift[~slow] @ weights[~slow])
    if slow.any():
        direct = twisted.indexed(slow)
        result += in_chunks(lambda at: direct.cgf_at(1j * at * weights[slow]).sum(axis=1), t[:, None], int(slow.sum()))
    return result


class Terms(TransformLaw):
    def __init__(self, family: Family, weights: Parameter = None) -> None:
        weights = checked(1.0 if weights is None else weights, "weights")
        lengths = [len(value) for value in family.parameters.values() if is_listed(value)]
        if lengths and np.ndim(weights) and len(weights) != lengths[0]:
            raise ModelError(f"there are {lengths[0]} terms but {len(weights)} weights; give one for each", "weights")
        weights = np.broadcast_to(weights, term_count(weights=weights, **family.parameters))
        if not weights.any():
            family, weights = Normal(0.0, 0.0), np.ones(1)
        elif not weights.all():
            family, weights = family.indexed(weights != 0), weights[weights != 0]
        self.family, self.weights = family, weights
        self.cost, self.draw_cost = len(weights) * family.cost, len(weights) * family.draw_cost
        # With one weight for all, a formula takes the exponential of z once.
        alike = (weights == weights[0]).all()
        cuts = [slice(start, start + _BLOCK) for start in range(0, len(weights), _BLOCK)]
        self._has_series = family.counts and not alike and self.cost > 2 * _RUN_COST
        self.run_cost = _RUN_COST * len(cuts) if self._has_series else self.cost
        self._blocks = [
            (family.indexed(cut), weights[:1] if alike else weights[cut], len(weights[cut])) for cut in cuts
        ]

    @quiet
    def _total(self, formula: Callable[[Family, Array, Array], Array], z: Array) -> Array:
        """The sum over the terms of formula(family, weights, weights * z)."""

        def add(rows: Array) -> Array:
            sums = []
            for family, weights, size in self._blocks:
                checkpoint()
                sums.append(np.broadcast_to(formula(family, weights, rows * weights), (len(rows), size)).sum(axis=1))
            return np.sum(sums, axis=0)

        return in_chunks(add, z, 4 * len(self.weights))

    def cgf(self, z: Array) -> Array:
        if self._has_series and z.dtype.kind == "c" and z.size >= _LONG_RUN and (z.real == z.real.flat[0]).all():
            theta, t = z.real.ravel()[:1], z.imag.ravel()
            if np.isfinite(level := self.cgf(theta)):
                blocks = (
                    _along_line(family, np.broadcast_to(weights, size), theta, t)
                    for family, weights, size in self._blocks
                )
                return sum(blocks, level).reshape(z.shape[:-1])
        return inf_for_nan(self._total(lambda family, _, at: family.cgf_at(at), z))

    def gradient(self, theta: Array) -> Array:
        return self._total(lambda family, weights, at: weights * family.mean_at(at), theta)[..., None]

    def hessian(self, theta: Array) -> Array:
        return self._total(lambda family, weights, at: weights**2 * family.variance_at(at), theta)[..., None, None]

    def envelope(self, z: Array) -> Array:
        if self.family.counts:
            thetas, which = np.unique(z.real, return_inverse=True)
            return self.cgf(thetas[:, None])[which.reshape(z.shape[:-1])]
        return self._total(lambda family, _, at: family.envelope_at(at), z)

    def cgf_error(self, z: Array) -> float:
        error = float(self._total(lambda family, _, at: family.cgf_error_at(at), z))
        if self._has_series and z.imag.any():
            error += EXPONENTIAL_SUM_ERROR * float(self._total(_series_size, z.real))
        return error

    @cached_property
    @quiet
    def domain(self) -> tuple[float, float]:
        first, second = (limit / self.weights for limit in self.family.domain_ends())
        return float(np.minimum(first, second).max()), float(np.maximum(first, second).min())

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        """The values of each term's variable at which the term is least and greatest."""
        low, high = self.family.support_ends()
        least: Parameter = np.where(self.weights > 0, low, high)
        greatest: Parameter = np.where(self.weights > 0, high, low)
        return least, greatest

    @cached_property
    def support(self) -> tuple[float, float]:
        return dot(self._ends[0], self.weights), dot(self._ends[1], self.weights)

    @cached_property
    def cancellation(self) -> float:
        least, greatest = (ends * self.weights for ends in self._ends)
        return float(min(np.maximum(-least, 0).sum(), np.maximum(greatest, 0).sum()))

    def twist_limit(self, direction: Array) -> float:
        return twist_limit_within(self.domain, direction)

    def extent(self, direction: Array) -> float:
        return extent_within(self.support, direction)

    @quiet
    def resolution(self, theta: Array) -> float:
        return float(np.min(np.abs(self.weights) * self.family.resolution_at(theta * self.weights)))

    @quiet
    def twisted(self, theta: Array) -> TransformLaw:
        return Terms(self.family.twisted_at(theta * self.weights), self.weights)

    def closed_sum(self, n: int) -> TransformLaw | None:
        summed = self.family.closed_sum(n)
        return Terms(summed, self.weights) if summed else None

    @quiet
    def _drawn(
        self, rng: np.random.Generator, law: Callable[[Family, Array, Array], Family | None], rows: Array
    ) -> Array:
        """For each row, a weighted sum of draws from law(family, row, weights * row)."""

        def add(some: Array) -> Array:
            total = np.zeros(len(some))
            for family, weights, size in self._blocks:
                checkpoint()
                source = law(family, some, some * weights) or family
                total += source.draw(rng, (len(some), size)) @ np.broadcast_to(weights, size).copy()
            return total

        return in_chunks(add, rows, min(len(self.weights), _BLOCK))[:, None]

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return self._drawn(rng, lambda family, *_: family, np.zeros((size, 1)))

    def sample_twisted(self, rng: np.random.Generator, thetas: Array) -> Array:
        return self._drawn(rng, lambda family, _, at: family.twisted_at(at), thetas)

    def sample_sums(self, rng: np.random.Generator, counts: Array) -> Array:
        if not self.family.closed_sum(1.0):
            return super().sample_sums(rng, counts)
        sums = self._drawn(rng, lambda family, copies, _: family.closed_sum(copies), np.maximum(counts, 1.0)[:, None])
        return np.where(counts[:, None] > 0, sums, 0.0)

    def sums_cost(self, count: float) -> float:
        return len(self.weights) * self.family.sums_cost(count)

    def atoms(self) -> tuple[float, TransformLaw] | None:
        return (0.0, self) if self.family.counts or self.lattice else None

    @cached_property
    def lattice(self) -> Lattice | None:
        low, high = self._ends
        varying = low != high
        span = common_span(self.weights[varying]) if self.family.counts or not varying.any() else None
        return None if span is None else Lattice(dot(low[~varying], self.weights[~varying]), span)

    @cached_property
    def analytic_shift(self) -> Array | None:
        location = self.family.location()
        return None if location is None else np.array([np.sum(location * self.weights)])
