"""The multivariate normal law."""

import math
from collections.abc import Sequence
from decimal import Decimal, localcontext
from functools import cached_property, lru_cache, reduce
from typing import NamedTuple

import numpy as np

from raresim_cli.model.errors import ModelError
from raresim_cli.model.laws.families.continuous import Normal
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import EPS, Array, inf_for_nan, quiet
from raresim_cli.model.numerics.decimals import as_decimals
from raresim_cli.model.numerics.graphs import linked_groups

_ASYMMETRY, _INDEFINITE = 1e-9, 1e-12
"""Margin: over the rounding in a computed correlation matrix, for its asymmetry and for a negative eigenvalue."""
_ROUNDING = 64 * EPS
"""Margin: over the rounding of an eigenvector, for each coordinate."""
_COV_ROUNDING = 4 * EPS
"""Margin: over half the error of a correlation, from its decimal, its eigenvectors and their product."""
_HARMLESS_SPREAD = 2.0
"""Margin: up to this many sd, a normal law's own allowance for rounding covers that of the covariance."""
_DIGITS = 80
"""Margin: over the 32 digits of spread^2 that a variance can lose, and the 17 that it must keep."""
_KEPT_FACES = 128
"""Tuning: a search of a set asks for each face many times. The keys take 40 MB at the greatest dimension."""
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
    return _normal(mean, sd[:, None] * root, _Stated(cov))


class _Stated(NamedTuple):
    """The covariance as a spec gave it, the maps that have been applied since, and the copies that were added up."""

    cov: Array
    maps: tuple[Array, ...] = ()
    copies: int = 1

    def mapped(self, matrix: Array) -> "_Stated":
        return self._replace(maps=(*self.maps, matrix))

    def spread(self) -> Array:
        """The standard deviations, were nothing to cancel. The covariance errs by their products' rounding."""
        sd = np.sqrt(float(self.copies) * np.abs(self.cov.diagonal()))
        return reduce(lambda spread, matrix: np.abs(matrix) @ spread, self.maps, sd)

    def variance(self) -> float:
        """Of a scalar, from the decimals of the spec and rounded once."""
        with localcontext(prec=_DIGITS):
            row = as_decimals(self.maps[-1][0])
            for matrix in reversed(self.maps[:-1]):
                (used,) = row.nonzero()
                row = row[used] @ as_decimals(matrix[used])
            (used,) = row.nonzero()
            return float(self.copies * _quadratic_form(self.cov[np.ix_(used, used)].tobytes(), tuple(row[used])))


@lru_cache(maxsize=_KEPT_FACES)
def _quadratic_form(cov: bytes, row: tuple[Decimal, ...]) -> Decimal:
    weights = np.array(row, object)
    return weights @ as_decimals(np.frombuffer(cov).reshape(len(row), len(row))) @ weights


def _normal(centre: Array, root: Array, stated: _Stated) -> TransformLaw:
    if len(centre) > 1:
        return Gaussian(centre, root[:, root.any(axis=0)], stated)
    sd = np.linalg.norm(root)
    has_cancelled = stated.spread()[0] > _HARMLESS_SPREAD * sd > 0
    variance = stated.variance() if has_cancelled else 0.0
    return Normal(centre[0], math.sqrt(variance) if variance > 0 else sd)


class Gaussian(TransformLaw):
    """centre + root @ Z, for independent standard normal Z."""

    def __init__(self, centre: Array, root: Array, stated: _Stated) -> None:
        self.centre, self.root, self.cov, self._stated = centre, root, root @ root.T, stated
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

    @cached_property
    def _spread(self) -> Array:
        return self._stated.spread() * (self._sd > 0)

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
        return Gaussian(self.gradient(theta), self.root, self._stated)

    def closed_sum(self, n: int) -> TransformLaw:
        stated = self._stated._replace(copies=int(n) * self._stated.copies)
        return Gaussian(float(n) * self.centre, math.sqrt(n) * self.root, stated)

    def absorb(self, matrix: Array, shift: Array) -> TransformLaw:
        return _normal(matrix @ self.centre + shift, self._mapped_root(matrix), self._stated.mapped(matrix))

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
        axes = np.eye(self.dim)
        return [(own, _normal(self.centre[own], self.root[own], self._stated.mapped(axes[own]))) for own in groups]
