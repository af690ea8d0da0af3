"""The trapezoid rule on a hyperbola, for scalar laws whose transform is analytic off the real axis."""

import math

import numpy as np

from raresim_cli.estimators.quadrature.enclosure import Enclosure
from raresim_cli.estimators.quadrature.integrand import Line
from raresim_cli.estimators.quadrature.line_rule import NEGLIGIBLE
from raresim_cli.model.numerics.arrays import Array

_ANGLE = math.pi / 8
"""Half of the 45 degrees within which a normal transform still decays."""


def bent_rule(line: Line, shift: float) -> Enclosure:
    """Bends toward the side where exp(-z (vertex - shift)) decays, so that a slowly decaying transform does no harm.

    The error bound is the change from the rule with twice the step, whose error is about the square root of this one's.
    """
    width, theta = line.axes[0, 0], line.theta[0]
    room = min(line.law.domain[1] - theta, theta - line.law.domain[0], theta if line.kernel.poles[0] else math.inf)
    size = min(2 * width, room)
    lean = math.sin(_ANGLE) * float(np.sign(line.vertex[0] - shift))

    def terms(y: Array) -> tuple[Array, Array, Array]:
        offset = size * (lean * (np.cosh(y) - 1) + 1j * math.cos(_ANGLE) * np.sinh(y))[:, None]
        speed = size / width * (math.cos(_ANGLE) * np.cosh(y) - 1j * lean * np.sinh(y))
        return offset, line.log_characteristic(offset), line.log_kernel_ratio(offset) + np.log(speed)

    step = 1 / 16
    with np.errstate(all="ignore"):
        for end in (3, 8, 24, 64, 256):
            parts = terms(np.arange(0, end, step))
            log_terms = parts[1] + parts[2]
            quiet = np.convolve(log_terms.real < -NEGLIGIBLE - 6, np.ones(8), "valid") == 8
            if quiet.any():
                break
        else:
            return line.enclose(0.0, math.inf, len(log_terms))
        kept = int(np.argmax(quiet)) + 1
        values = np.exp(log_terms[:kept]).real
        values[0] /= 2
        total, coarse = 2 * step * values.sum(), 4 * step * values[::2].sum()
        rounding = 2 * step * line.rounding(*(part[:kept] for part in parts)) + math.exp(-NEGLIGIBLE)
        for _ in range(3):
            if not abs(total - coarse) > max(rounding, 1e-13 * abs(total)):
                break
            _, log_characteristic, log_weight = terms(step * (np.arange(kept) + 0.5))
            coarse, total = total, total / 2 + step * np.exp(log_characteristic + log_weight).real.sum()
            step, kept = step / 2, 2 * kept
    return line.enclose(float(total), float(abs(total - coarse) + rounding), kept)
