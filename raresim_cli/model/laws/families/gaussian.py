"""The multivariate normal law."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Self, cast

import numpy as np

from raresim_cli.model.errors import ModelError
from raresim_cli.model.laws.families.continuous import Normal
from raresim_cli.model.laws.families.family import Family
from raresim_cli.model.laws.parameters import Parameter
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import EPS, Array, inf_for_nan, quiet
from raresim_cli.model.numerics.graphs import linked_groups

_ASYMMETRY, _INDEFINITE = 1e-9, 1e-12
"""Margin: over the rounding in a computed correlation matrix, for its asymmetry and for a negative eigenvalue."""
_ROUNDING = 64 * EPS
"""Margin: over the rounding of an eigenvector, for each coordinate."""
_COV_ROUNDING = 4 * EPS
"""Margin: over half the error of a correlation, from its decimal, its eigenvectors and their product."""
_HARMLESS_SPREAD = 2.0
"""Margin: up to this many sd, a normal law's own allowance for rounding covers that of the covariance."""
_SINGULAR = 1e-8
"""Derived: sqrt(EPS). A smaller standard deviation comes from a variance that is all rounding."""


def multivariate_normal(mean: Array, cov: Array) -> TransformLaw:
    """The covariance may be singular. It is judged as a correlation matrix, so the coordinates' units do not matter."""
    mean, cov = np.asarray(mean, float), np.asarray(cov, float)
    if mean.ndim != 1 or not mean.size or not np.isfinite(mean).all():
        raise ModelError("mean must be a list of finite numbers", "mean")
    if cov.shape != (len(mean),) * 2 or not np.isfinite(cov).all():
        raise ModelError(f"cov must be a {len(mean)} by {len(mean)} matrix of finite numbers, to match mean", "cov")
    sd = np.sqrt(np.abs(np.diag(cov)))
    if (np.abs(cov - cov.T) > _ASYMMETRY * np.outer(sd, sd)).any():
        i, j = np.argwhere(np.abs(cov - cov.T) > _ASYMMETRY * np.outer(sd, sd))[0] + 1
        message = f"cov must be symmetric and positive semi-definite, but entries ({i}, {j}) and ({j}, {i}) differ"
        raise ModelError(message, "cov")
    unit = np.where(sd > 0, sd, 1.0)
    correlation = (cov + cov.T) / 2 / unit / unit[:, None]
    root = np.zeros(cov.shape)
    for group in linked_groups(correlation != 0):
        values, vectors = np.linalg.eigh(correlation[np.ix_(group, group)])
        if values[0] < -_INDEFINITE * len(group) or cov[group][sd[group] == 0].any():
            where = ", ".join(str(j + 1) for j in group[:10])
            message = (
                f"cov must be positive semi-definite, but it gives a combination of coordinates {where} a negative"
            )
            raise ModelError(f"{message} variance; check the signs, and that no correlation exceeds 1", "cov")
        root[np.ix_(group, group)] = vectors * np.sqrt(np.where(values > 4 * EPS * len(group), values, 0.0))
    return _normal(mean, sd[:, None] * root, sd)


def _normal(centre: Array, root: Array, spread: Array) -> TransformLaw:
    if len(centre) > 1:
        return Gaussian(centre, root[:, root.any(axis=0)], spread)
    law = Normal(centre[0], np.linalg.norm(root))
    return Contrast(law, spread[0]) if spread[0] > _HARMLESS_SPREAD * law.sd else law


class Contrast(Normal):
    """A difference of coordinates that nearly cancels. Its variance is known to the rounding of spread^2 alone."""

    spread: Parameter

    def __init__(self, law: Normal, spread: float) -> None:
        Family.__init__(self, **law.parameters, spread=spread)

    def cgf_error_at(self, z: Array) -> Array:
        return super().cgf_error_at(z) + _COV_ROUNDING * (np.abs(z) * self.spread) ** 2

    def closed_sum(self, n: Parameter) -> Self:
        return super().closed_sum(n).replaced(spread=np.sqrt(n) * self.spread)

    def absorb(self, matrix: Array, shift: Array) -> TransformLaw | None:
        law = cast(Normal | None, super().absorb(matrix, shift))
        return law and law.replaced(spread=abs(matrix[0, 0]) * self.spread)


class Gaussian(TransformLaw):
    """centre + root @ Z, for independent standard normal Z.

    `spread` holds the standard deviations, were nothing in the maps that led here to cancel. Entry (i, j) of the
    covariance is known to the rounding of spread[i] spread[j].
    """

    def __init__(self, centre: Array, root: Array, spread: Array) -> None:
        self.centre, self.root, self.cov, self._spread = centre, root, root @ root.T, spread
        self.dim, self._sd = len(centre), np.sqrt(np.diag(self.cov))
        # Tuning: the measured cost of a scalar normal law, for each coordinate.
        self.cost, self.draw_cost = 0.3 * self.dim, float(self.dim)

    @quiet
    def cgf(self, z: Array) -> Array:
        white = z @ self.root
        return inf_for_nan(z @ self.centre + 0.5 * np.einsum("...i,...i", white, white))

    @quiet
    def gradient(self, theta: Array) -> Array:
        return self.centre + theta @ self.cov

    def hessian(self, theta: Array) -> Array:
        return np.zeros((*theta.shape, 1)) + self.cov

    def envelope(self, z: Array) -> Array:
        return self.cgf(z).real

    def cgf_error(self, z: Array) -> float:
        products = np.abs(z) @ np.abs(self.centre) + 2 * np.linalg.norm(z @ self.root) * (np.abs(z) @ self._sd)
        return float(4 * EPS * products + _COV_ROUNDING * (np.abs(z) @ self._spread) ** 2)

    def twist_limit(self, direction: Array) -> float:
        return math.inf

    def _mapped_root(self, matrix: Array) -> Array:
        """With an exact 0 for a row along which the law does not vary."""
        root = matrix @ self.root
        return root * (np.linalg.norm(root, axis=1) > _ROUNDING * self.dim * (np.abs(matrix) @ self._sd))[:, None]

    def extent(self, direction: Array) -> float:
        return math.inf if self._mapped_root(direction[None]).any() else float(direction @ self.centre)

    def resolution(self, theta: Array) -> float:
        return float(np.min(self._sd[self._sd > 0], initial=np.inf))

    def twisted(self, theta: Array) -> TransformLaw:
        return Gaussian(self.gradient(theta), self.root, self._spread)

    def closed_sum(self, n: int) -> TransformLaw:
        return Gaussian(float(n) * self.centre, math.sqrt(n) * self.root, math.sqrt(n) * self._spread)

    def absorb(self, matrix: Array, shift: Array) -> TransformLaw:
        root = self._mapped_root(matrix)
        return _normal(matrix @ self.centre + shift, root, (np.abs(matrix) @ self._spread) * root.any(axis=1))

    def _noise(self, rng: np.random.Generator, size: int) -> Array:
        return rng.standard_normal((size, self.root.shape[1])) @ self.root.T

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return self.centre + self._noise(rng, size)

    def sample_sums(self, rng: np.random.Generator, counts: Array) -> Array:
        return counts[:, None] * self.centre + np.sqrt(counts)[:, None] * self._noise(rng, len(counts))

    def sums_cost(self, count: float) -> float:
        return self.draw_cost

    def sample_twisted(self, rng: np.random.Generator, thetas: Array) -> Array:
        return self.gradient(thetas) + self._noise(rng, len(thetas))

    @cached_property
    def _whitener(self) -> Array | None:
        """The matrix that takes x - centre to independent standard normals, unless the law is singular."""
        if not self._sd.all():
            return None
        vectors, sizes, _ = np.linalg.svd(self.root / self._sd[:, None], full_matrices=False)
        return vectors / sizes / self._sd[:, None] if len(sizes) == self.dim and sizes[-1] > _SINGULAR else None

    @property
    def has_density(self) -> bool:
        return self._whitener is not None

    def log_density(self, x: Array) -> Array:
        assert self._whitener is not None
        log_scale = np.linalg.slogdet(self._whitener * self._sd[:, None])[1] - np.log(self._sd).sum()
        squares = np.sum(((x - self.centre) @ self._whitener) ** 2, axis=-1)
        return log_scale - 0.5 * (squares + self.dim * math.log(2 * math.pi))

    def atoms(self) -> tuple[float, TransformLaw] | None:
        return None if self._sd.any() else (0.0, self)

    @property
    def analytic_shift(self) -> Array:
        return self.centre

    def factors(self) -> Sequence[tuple[Array, TransformLaw]]:
        groups = linked_groups(np.abs(self.cov) > 4 * EPS * np.outer(self._sd, self._sd))
        if len(groups) == 1:
            return super().factors()
        return [(group, _normal(self.centre[group], self.root[group], self._spread[group])) for group in groups]
