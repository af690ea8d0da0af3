"""Central moments up to the fourth that add up, on a log scale for each column."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from raresim_cli.estimators.contract import Block, Summary
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import Array

_SAFE = 2.0**64
"""Margin: values within this factor of 1 have fourth powers within 2^256, and squares of those that a double holds."""


@dataclass(frozen=True)
class Moments:
    """Column j is in units of exp(log_scale[j]), which is -inf while the column holds only zeros."""

    count: int
    log_scale: Array
    mean: Array
    products: Array
    """Sums of products of deviations from the mean, for each pair of columns."""
    cubes: Array
    fourths: Array
    hits: Array
    largest: Array
    """The greatest absolute value."""

    @classmethod
    def of(cls, block: Block) -> "Moments":
        values = np.ascontiguousarray(block.values.reshape(len(block.values), -1).T, float)
        log_scale = np.array(block.log_scale, float, ndmin=1)
        largest = np.maximum(values.max(axis=1), -values.min(axis=1))
        for j, (top, scale) in enumerate(zip(largest.tolist(), log_scale.tolist(), strict=True)):
            if not (top < math.inf and scale < math.inf):
                raise NumericalFailure(
                    "a sample's weight was NaN or infinite, so no estimate holds", "try another method"
                )
            if top == 0:
                log_scale[j] = -math.inf
            elif not 1 / _SAFE < top < _SAFE:
                values = values.copy()
                values[j] /= top
                log_scale[j], largest[j] = scale + math.log(top), 1.0
        count = values.shape[1]
        mean = values.sum(axis=1) / count
        deviations = values - mean[:, None]
        squares = deviations * deviations
        # einsum keeps clear of BLAS, whose own threads would fight the workers and reorder the sums.
        return cls(
            count=count,
            log_scale=log_scale,
            mean=mean,
            products=np.einsum("in,jn->ij", deviations, deviations),
            cubes=np.einsum("in,in->i", squares, deviations),
            fourths=np.einsum("in,in->i", squares, squares),
            hits=np.array([np.count_nonzero(column) for column in values != 0]),
            largest=largest,
        )

    def __add__(self, other: "Moments") -> "Moments":
        """Pébay, Formulas for robust, one-pass parallel computation of covariances and arbitrary-order moments."""
        log_scale = np.maximum(self.log_scale, other.log_scale)
        a, b = self._rescaled(log_scale), other._rescaled(log_scale)
        count = a.count + b.count
        u, v = a.count / count, b.count / count
        shift, weight = b.mean - a.mean, count * u * v
        a2, b2 = a.products.diagonal(), b.products.diagonal()
        cubes = shift * (3 * (u * b2 - v * a2) + weight * (u - v) * shift * shift)
        inner = 6 * (u * u * b2 + v * v * a2) + weight * (u * u - u * v + v * v) * shift * shift
        return Moments(
            count=count,
            log_scale=log_scale,
            mean=a.mean + v * shift,
            products=a.products + b.products + weight * shift[:, None] * shift,
            cubes=a.cubes + b.cubes + cubes,
            fourths=a.fourths + b.fourths + shift * (4 * (u * b.cubes - v * a.cubes) + shift * inner),
            hits=a.hits + b.hits,
            largest=np.maximum(a.largest, b.largest),
        )

    def _rescaled(self, log_scale: Array) -> "Moments":
        old, new = self.log_scale.tolist(), log_scale.tolist()
        if old == new:
            return self
        factor = np.array([1.0 if x == y else math.exp(x - y) for x, y in zip(old, new, strict=True)])
        return Moments(
            self.count, log_scale, self.mean * factor, self.products * factor[:, None] * factor,
            self.cubes * factor**3, self.fourths * factor**4, self.hits, self.largest * factor,
        )  # fmt: skip

    def summary(self, allowance: Array | None = None) -> Summary:
        """The means and their covariance, with `allowance` added to each standard error in quadrature."""
        covariance = self.products / (float(self.count) * max(self.count - 1, 1))
        if allowance is not None:
            covariance = covariance + np.diag(allowance**2)
        return Summary(self.count, self.mean, covariance, self.log_scale)

    def to_plain(self) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Moments":
        return cls(plain["count"], **{name: np.array(value) for name, value in plain.items() if name != "count"})
