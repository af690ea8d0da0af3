"""What the cgf of a vector law shows of its structure, however the law was stated."""

import numpy as np

from raresim_cli.model.laws.transform import Cgf
from raresim_cli.model.numerics.arrays import Array

_DEGENERATE = 1e-12
"""Margin: over the rounding of a correlation matrix's eigenvalues."""
_SAME_COVARIANCE, _ADDITIVE = 1e-10, 1e-9
"""Margin: over the relative error of a closed-form Hessian, and of a cgf along axes that were found numerically."""


def whitening(law: Cgf) -> Array:
    """Rows: twists that move the mean by one standard deviation, in uncorrelated directions."""
    covariance = law.hessian(np.zeros(law.dim))
    size = np.sqrt(np.diag(covariance))
    size = np.where(size > 0, size, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(size, size))
    kept = values > _DEGENERATE
    return (vectors[:, kept] / np.sqrt(values[kept])).T / size


def is_normal(law: Cgf) -> bool:
    """A normal law alone keeps its covariance under every twist."""
    covariance = law.hessian(np.zeros(law.dim))
    if not (np.isfinite(covariance).all() and (np.diag(covariance) > 0).all()):
        return False
    size = np.sqrt(np.diag(covariance))
    twists = 3 * np.random.Generator(np.random.SFC64(0)).standard_normal((4, law.dim)) / size
    if not np.isfinite(law.cgf(twists)).all():
        return False
    return bool(np.abs((law.hessian(twists) - covariance) / np.outer(size, size)).max() < _SAME_COVARIANCE)


def independent_axes(law: Cgf) -> Array | None:
    """Rows b for which the b.X are independent, if there is such a basis.

    It makes the covariance diagonal under every twist, so two twists fix it, and the cgf at others confirms it.
    """
    if all(factor.dim == 1 for _, factor in law.factors()):
        return np.eye(law.dim)
    basis = whitening(law)
    if len(basis) < law.dim:
        return None
    trials = np.random.Generator(np.random.SFC64(0)).standard_normal((4, law.dim))
    # Tuning: the largest twists inside the domain show dependence best, so 16 / sd is tried first.
    for size in 0.25 ** np.arange(-2, 6):
        if np.isfinite(law.cgf(2 * size * trials @ basis)).all():
            axes = np.linalg.eigh(basis @ law.hessian(size * trials[0] @ basis) @ basis.T)[1].T @ basis
            parts = size * trials[:, :, None] * axes
            together, apart = law.cgf(parts.sum(axis=1)), law.cgf(parts)
            error = np.abs(together - apart.sum(axis=1))
            if np.isfinite(error).all():
                return axes if (error <= _ADDITIVE * (size**2 + np.abs(apart).sum(axis=1))).all() else None
    return None
