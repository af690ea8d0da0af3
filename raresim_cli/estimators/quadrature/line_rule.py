"""The trapezoid rule on the vertical line, for a scalar law whose transform dies away quickly."""

import math

import numpy as np

from raresim_cli.estimators.quadrature.enclosure import Enclosures
from raresim_cli.estimators.quadrature.grid import DEPTH, Grid
from raresim_cli.estimators.quadrature.integrand import Line
from raresim_cli.model.numerics.arrays import Array

_NEAR = np.array([7.0, 9, 11, 14, 18, 24, 32])
_FAR = _NEAR[-1] * 1.5 ** np.arange(1, 72)
"""Tuning: the cutoffs that are tried, in widths of the peak. A normal peak needs 9, and the last is 1e14."""
_NOTHING_BEYOND = 4 * DEPTH
"""Derived: an envelope this far down leaves under exp(-DEPTH) even if it stays level for 1e49 widths."""
_LAST_CELL = 40.0
"""Margin: a bound that falls like v^-a leaves v / (a - 1) times its value beyond v; this covers a > 1.025."""


def line_nodes(line: Line) -> float:
    """How many nodes `line_rule` takes; inf if the law's envelope never becomes negligible.

    The envelope B falls with v, so the terms beyond a cutoff add to less than the upper Riemann sum of B from there.
    """
    cutoffs, log_bound = _NEAR, _log_bound(line, _NEAR)
    if log_bound[-1] > -_NOTHING_BEYOND:
        cutoffs, log_bound = np.append(_NEAR, _FAR), np.append(log_bound, _log_bound(line, _FAR))
    with np.errstate(under="ignore"):
        cells = np.exp(log_bound) * np.append(np.diff(cutoffs), _LAST_CELL * cutoffs[-1])
    enough = np.cumsum(cells[::-1])[::-1] < math.exp(-DEPTH)
    return float(cutoffs[np.argmax(enough)] * line.axes[0, 0] / Grid.of(line)[0].step) if enough.any() else math.inf


def _log_bound(line: Line, v: Array) -> Array:
    t = v[:, None] * line.axes[0]
    envelope = line.remembered(("envelope", t.tobytes()), lambda: line.log_envelope(t))
    return envelope + line.kernel.log_bound(line.theta + 1j * t) - line.log_kernel


def line_rule(line: Line, nodes: float) -> Enclosures:
    """(h / 2 pi) times the sum of f(theta + i k h) over |k| <= `line_nodes`, for the integrand f.

    The bound is proved. It adds aliasing (see `grid`), the terms beyond the cutoff on both sides, and rounding.
    """
    (grid, aliasing), stop = Grid.of(line), math.ceil(nodes) + 1
    _, terms, rounding = grid.terms(line, 0, stop, np.exp(line.log_kernel_ratio(grid.offsets(0, stop))))
    totals, further = line.summed(terms, grid.step)
    return line.enclose_each(totals, aliasing + 2 * math.exp(-DEPTH) + rounding + further, stop)
