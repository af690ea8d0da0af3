"""The array type and the log-scale arithmetic that every layer shares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
EPS = float(np.finfo(float).eps)


def log1p(z: Array) -> Array:
    """log(1 + z), with relative accuracy near 0 for complex z too, which NumPy's lacks."""
    if not np.iscomplexobj(z):
        return np.log1p(z)
    x, y = z.real, z.imag
    result = np.empty(np.shape(z), complex)
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        excess = x * (2 + x) + y * y  # |1 + z|^2 - 1
        result.real = 0.5 * np.log1p(excess)
        awkward = ~((excess > -0.5) & (excess < 1e300))
        if awkward.any():
            result.real[awkward] = np.log(np.hypot(1 + x[awkward], y[awkward]))
    result.imag = np.arctan2(y, 1 + x)
    return result


def log_sum_exp(terms: Array, axis: int = -1) -> Array:
    """log of the sum of exp(terms), real or complex; several times quicker than SciPy's on small arrays."""
    top = np.max(terms.real, axis=axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    with np.errstate(divide="ignore", over="ignore"):
        return np.log(np.sum(np.exp(terms - top), axis=axis)) + np.squeeze(top, axis)
