"""A Fourier series at many points, each with the digits that it would have alone."""

import math

import numpy as np

from raresim_cli.model.numerics.arrays import CHUNK, EPS, Array
from raresim_cli.model.numerics.clock import checkpoint

_SPARSE_BLOCK = 64
"""Tuning: where frequencies are left out, those that are kept come in runs of about this length."""


def fourier_series(coefficients: Array, phases: Array, numbers: Array | None = None) -> tuple[Array, float]:
    """For each phase u, the real part of the sum of c_k exp(-i k u), and a bound on the rounding of that sum.

    The k are the ascending `numbers`, or 0, 1, 2, ... With k = a B + b, a point takes about 2 sqrt(N) exponentials.
    """
    block = math.isqrt(len(coefficients)) + 1
    if numbers is None or numbers[-1] < len(numbers):
        blocks = np.arange(-(-len(coefficients) // block))
        table = np.zeros((len(blocks), block), complex)
        table.ravel()[: len(coefficients)] = coefficients
    else:
        block = min(block, _SPARSE_BLOCK)
        blocks, places = np.unique(numbers // block, return_inverse=True)
        table = np.zeros((len(blocks), block), complex)
        table[places, numbers % block] = coefficients
    totals, at_once = np.empty(len(phases)), 1 + CHUNK // max(table.shape)
    for start in range(0, len(phases), at_once):
        checkpoint()
        turns = -1j * phases[start : start + at_once, None]
        # A product for each point: one for all would round in an order that depends on their number.
        inner = (table @ np.exp(turns * np.arange(block))[:, :, None])[:, :, 0]
        totals[start : start + at_once] = (inner * np.exp(turns * (blocks * block))).real.sum(axis=1)
    return totals, EPS * (block + len(blocks).bit_length()) * float(np.abs(coefficients).sum())
