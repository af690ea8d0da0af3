"""The trapezoid rule on a hyperbola, for scalar laws whose transform is analytic off the real axis."""

import math

import numpy as np

from raresim_cli.estimators.quadrature.enclosure import Enclosure
from raresim_cli.estimators.quadrature.grid import DEPTH
from raresim_cli.estimators.quadrature.integrand import Line
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.clock import checkpoint

_ANGLE = math.pi / 8
"""Derived: half of the 45 degrees within which a normal transform decays, which gives the widest analytic strip."""
_FIRST_STEP = 1 / 16
"""Derived: the error is about exp(-2 pi _ANGLE / step), which is then under exp(-DEPTH)."""
_ENDS = (3, 8, 24, 64, 256)
"""Tuning: the ranges of y that are tried in turn. The contour reaches exp(y) widths."""
_QUIET_NODES, _QUIET_DEPTH = 8, DEPTH + 6
"""Margin: the sum ends at the first run of so many nodes this far down; exp(6) covers the sum of those beyond."""
_HALVINGS = 3
"""Tuning: each squares the error, so a rule that needs more has met a singularity."""
_CONVERGED = 1e-13
"""Margin: a few hundred roundings, below which a halving gains nothing."""


def bent_rule(line: Line, shift: float) -> Enclosure:
    """The integral along z(y) = theta + c (+-sin(a) (cosh y - 1) + i cos(a) sinh y), with evenly spaced y.

    It bends toward the side where exp(-z (vertex - shift)) decays, so that a slowly decaying transform does no harm:
    Weideman and Trefethen, "Parabolic and hyperbolic contours for computing the Bromwich integral", 2007. The error
    falls like exp(-2 pi a / step). The bound is an estimate: the change from the rule with twice the step, whose error
    is about the square root of this one's.
    """
    width, theta = line.axes[0, 0], line.theta[0]
    room = min(line.law.domain[1] - theta, theta - line.law.domain[0], theta if line.kernel.poles[0] else math.inf)
    size = min(2 * width, room)
    lean = math.sin(_ANGLE) * float(np.sign(line.vertex[0] - shift))

    def terms(y: Array) -> tuple[Array, Array, Array]:
        checkpoint()
        offset = size * (lean * (np.cosh(y) - 1) + 1j * math.cos(_ANGLE) * np.sinh(y))[:, None]
        speed = size / width * (math.cos(_ANGLE) * np.cosh(y) - 1j * lean * np.sinh(y))
        return offset, line.log_characteristic(offset), line.log_kernel_ratio(offset) + np.log(speed)

    step = _FIRST_STEP
    with np.errstate(all="ignore"):
        for end in _ENDS:
            parts = terms(np.arange(0, end, step))
            log_terms = parts[1] + parts[2]
            quiet = np.convolve(log_terms.real < -_QUIET_DEPTH, np.ones(_QUIET_NODES), "valid") == _QUIET_NODES
            if quiet.any():
                break
        else:
            return line.enclose(0.0, math.inf, len(log_terms))
        kept = int(np.argmax(quiet)) + 1
        values = np.exp(log_terms[:kept]).real
        values[0] /= 2
        total, coarse = 2 * step * values.sum(), 4 * step * values[::2].sum()
        rounding = 2 * step * line.rounding(*(part[:kept] for part in parts)) + math.exp(-DEPTH)
        for _ in range(_HALVINGS):
            if not abs(total - coarse) > max(rounding, _CONVERGED * abs(total)):
                break
            _, log_characteristic, log_weight = terms(step * (np.arange(kept) + 0.5))
            coarse, total = total, total / 2 + step * np.exp(log_characteristic + log_weight).real.sum()
            step, kept = step / 2, 2 * kept
    return line.enclose(float(total), float(abs(total - coarse) + rounding), kept)
