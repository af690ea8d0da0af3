"""Polynomials on [-1, 1] through the Gauss-Lobatto nodes, and their exact Fourier integrals."""

import math

import numpy as np
from numpy.polynomial import legendre

from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.clock import checkpoint

ORDER = 20
"""Tuning: nodes to a panel. More allow wider panels, and lose digits in integration by parts."""
_POWERS = 30
"""Derived: _SLOW^30 / 30! < EPS / 100."""
_SLOW = 3.0
"""Tuning: up to this many radians across half a panel Taylor's series is stable, and beyond it integration by parts."""
_PAIRS_AT_ONCE = 2**14
"""Tuning: working memory against Python calls."""


def _lobatto_rule() -> tuple[Array, Array, Array]:
    """Nodes, weights and the matrix from values to Legendre coefficients. Nodes on the ends leave a kink no cover."""
    degree = ORDER - 1
    nodes = -np.cos(np.arange(ORDER, dtype=np.longdouble) * math.pi / degree)
    for _ in range(12):  # Newton's steps from Chebyshev's nodes; six give extended precision
        basis = legendre.legvander(nodes, degree)
        nodes -= (nodes * basis[:, -1] - basis[:, -2]) / (ORDER * basis[:, -1])
    weights = 2 / (degree * ORDER * basis[:, -1] ** 2)
    norms = np.append(np.arange(degree) + 0.5, degree / 2)
    return (
        ((1 + nodes) / 2).astype(float),
        (weights / 2).astype(float),
        (weights[:, None] * basis * norms).astype(float),
    )


SHARES, WEIGHTS, TO_COEFFICIENTS = _lobatto_rule()
"""The nodes as shares of a panel's width, and weights that add to 1."""
TO_SLOPES = 2 * legendre.legval(2 * SHARES - 1, legendre.legder(np.eye(ORDER)))
"""Derived: from coefficients to the derivative at the nodes, on a panel of width 1."""


def _mean_with_power(degree: int, power: int) -> float:
    """The mean of P_degree(u) u^power / power! over [-1, 1]."""
    if power < degree or (power - degree) % 2:
        return 0.0
    return 1 / (math.prod(range(power - degree, 0, -2)) * math.prod(range(power + degree + 1, 0, -2)))


_TAYLOR = np.array([[_mean_with_power(k, m) * 1j**m for m in range(_POWERS)] for k in range(ORDER)])
DERIVATIVES = np.array(
    [[math.perm(k + m, 2 * m) / math.prod(range(2, 2 * m + 1, 2)) for m in range(ORDER)] for k in range(ORDER)]
)
"""Derived: row k holds the derivatives of P_k at 1. The m-th is (k + m)! / ((k - m)! 2^m m!)."""
_BY_PARTS = -DERIVATIVES * np.array([1j ** (m + 1) for m in range(ORDER)])
_EVEN = np.add.outer(np.arange(ORDER), np.arange(ORDER)) % 2 == 0


class FilonRule:
    """The Fourier transform of a piecewise polynomial, at the same cost and accuracy for any frequency.

    A panel of width w around c adds w exp(i t c) times the mean of p(u) exp(i a u) over [-1, 1], with a = t w / 2.
    That mean is Taylor's series in a, or the finite series in 1 / a that integration by parts gives. Both are exact
    but for rounding, so the only error in a density's transform is the integral of |density - polynomial|.
    """

    def __init__(self, centres: Array, widths: Array, coefficients: Array) -> None:
        self.centres, self.halves = centres, widths / 2
        scaled = coefficients * widths[:, None]
        self.taylor = (scaled @ _TAYLOR).T
        self.cosine, self.sine = (scaled @ (_BY_PARTS * ~_EVEN)).T, (scaled @ (1j * _BY_PARTS * _EVEN)).T

    def __call__(self, t: Array) -> Array:
        order = np.argsort(np.abs(t))
        # Frequencies are kept from 0 and from overflow, and taken in bands of 2^16, whose 30th powers fit a double.
        sizes = np.clip(np.abs(t[order]), 1e-30 / np.max(np.abs(self.centres) + self.halves), 1e290)
        result = np.empty(len(t), complex)
        # Tuning: 16 frequencies pay for a call.
        start, rows = 0, max(16, _PAIRS_AT_ONCE // len(self.centres))
        while start < len(t):
            checkpoint()
            # Tuning: frequencies within this factor share their choice of series.
            stop = min(start + rows, int(np.searchsorted(sizes, sizes[start] * 2.0**16, "right")))
            result[order[start:stop]] = self._in_band(sizes[start:stop])
            start = stop
        return np.where(t < 0, result.conj(), result)

    def _in_band(self, t: Array) -> Array:
        """For ascending t, close enough for their powers to factor out into a matrix product."""
        angle = t[:, None] * self.halves
        panels = _series(t / t[0], np.minimum(angle[0], _SLOW), self.taylor)
        if (fast := angle[-1] > _SLOW).any():
            angle = angle[:, fast]
            cosine, sine = (_series(t[-1] / t, 1 / angle[-1], part[:, fast]) for part in (self.cosine, self.sine))
            by_parts = (cosine * np.cos(angle) + sine * np.sin(angle)) / angle
            panels[:, fast] = np.where(angle > _SLOW, by_parts, panels[:, fast])
        phase = t[:, None] * self.centres
        return (panels * np.cos(phase)).sum(axis=1) + 1j * (panels * np.sin(phase)).sum(axis=1)


def _series(rows: Array, columns: Array, coefficients: Array) -> Array:
    """The sum over m of coefficients[m, j] (rows[i] columns[j])^m."""
    powers = np.vander(columns, len(coefficients), increasing=True).T
    powers[powers < 1e-200] = 0.0  # subnormal numbers are slow
    terms = np.ascontiguousarray(coefficients * powers)
    return (np.vander(rows, len(coefficients), increasing=True) @ terms.view(float)).view(complex)
