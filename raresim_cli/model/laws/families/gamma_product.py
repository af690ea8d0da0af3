"""The log of a product of factors 1 - a z, from one logarithm for many factors.

With k = floor(arg / pi), the k of a product is the sum of its two factors' k, plus a carry of 0 or 1. The parity of k
is the sign of the imaginary part, so three signs give the carry, and the carries tell the logarithm's branch.
"""

import numpy as np

from raresim_cli.model.numerics.arrays import CHUNK, Array

_FOLDS = 5
"""Tuning: 32 factors share a logarithm. Their product overflows only where each is above 4e9, and is then NaN."""


def log_product(slopes: Array, z: Array) -> Array:
    """The sum over j of the principal log(1 - slopes[i, j] z[i, k]), with the shape of z."""
    result = np.empty(z.shape, complex)
    step = max(1, CHUNK // (slopes.shape[1] * z.shape[1]))
    for start in range(0, len(z), step):
        cut = slice(start, start + step)
        factors = np.multiply(-slopes[cut].T[:, :, None], np.ascontiguousarray(z[cut]).view(float), order="C")
        result.real[cut], result.imag[cut] = _folded(factors.view(complex))
    return result


def _folded(factors: Array) -> tuple[Array, Array]:
    factors += 1.0
    odd = np.signbit(factors.imag).view(np.int8)
    turns, count = -odd, len(factors)
    for _ in range(_FOLDS):
        if not (half := count // 2):
            break
        low, high = slice(half), slice(count - half, count)
        factors[low] *= factors[high]
        parity = np.signbit(factors[low].imag).view(np.int8)
        turns[low] += turns[high] + (parity ^ odd[low] ^ odd[high])
        odd[low] = parity
        count -= half
    log_moduli = np.log(np.abs(factors[:count]))
    angles = np.arctan2(factors[:count].imag, factors[:count].real) + np.pi * (turns[:count] + odd[:count])
    return sum(log_moduli[1:], log_moduli[0]), sum(angles[1:], angles[0])
