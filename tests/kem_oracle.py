"""The chance that one coefficient of ML-KEM is decrypted wrongly, by direct convolution of positive numbers."""

import math
from collections import Counter
from fractions import Fraction

import numpy as np

MODULUS, HALF_WIDTH = 3329, 2000
"""Sums beyond the half-width are dropped. They have a probability under 1e-200."""
SCHEMES = {2: (3, 10, 4), 3: (2, 10, 4), 4: (2, 11, 5)}
"""By the rank k: the width of the secrets, and the bits kept of u and of v."""


def _centred_binomial(eta):
    return {k - eta: math.comb(2 * eta, k) / 4**eta for k in range(2 * eta + 1)}


def _compression_error(bits):
    def nearest(x):
        return math.floor(x + Fraction(1, 2))

    back = (nearest(Fraction(MODULUS * nearest(Fraction(x << bits, MODULUS)), 1 << bits)) - x for x in range(MODULUS))
    return {error: count / MODULUS for error, count in Counter(back).items()}


def _combined(operation, first, second):
    total = Counter()
    for a, p in first.items():
        for b, r in second.items():
            total[operation(a, b)] += p * r
    return total


def _sum_of(table, copies):
    step = np.zeros(2 * HALF_WIDTH + 1)
    step[[value + HALF_WIDTH for value in table]] = list(table.values())
    total = step
    for bit in f"{copies:b}"[1:]:
        total = _convolved(total, total)
        total = _convolved(total, step) if bit == "1" else total
    return total


def _convolved(first, second):
    return np.convolve(*(np.where(each > 1e-150, each, 0.0) for each in (first, second)), "same")


def log10_failure(k):
    eta1, du, dv = SCHEMES[k]
    secret, noise = _centred_binomial(eta1), _centred_binomial(2)
    u, v = (_combined(int.__add__, noise, _compression_error(bits)) for bits in (du, dv))
    products = [_sum_of(_combined(int.__mul__, secret, other), 256 * k) for other in (secret, u)]
    total = _convolved(_convolved(*products), _sum_of(v, 1))
    return math.log10(total[np.abs(np.arange(-HALF_WIDTH, HALF_WIDTH + 1)) >= 832].sum())
