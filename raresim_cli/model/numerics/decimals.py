"""Arithmetic on the decimals of a spec that does not let rounding move an atom."""

import numpy as np

from raresim_cli.model.numerics.arrays import EPS, Array, quiet


def product(left: Array, right: Array) -> Array:
    """left @ right, `tidied`."""
    result = left @ right
    if left.shape[-1] == 1:
        return result
    return tidied(result, np.abs(left) @ np.abs(right))


@quiet
def tidied(x: Array | float, magnitude: Array | float) -> Array:
    """What is left when numbers of this magnitude cancel: 0 or a short decimal, if it is one but for rounding.

    Otherwise 1000.1 - 1000 would miss 0.1 by far more than a tie with a threshold forgives.
    """
    cancelled = 4 * np.abs(x) < magnitude
    if not cancelled.any():
        return np.asarray(x)
    scale = 10.0 ** (12 - np.floor(np.log10(magnitude)))
    decimal = np.rint(x * scale) / scale + 0.0
    return np.where(cancelled & (np.abs(decimal - x) <= 4 * EPS * magnitude), decimal, x)
