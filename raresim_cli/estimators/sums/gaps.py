"""A quick test for laws on which one twist may fail."""

import math

import numpy as np

from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import Array

_FREQUENCY, _LOG_FAINT = 4.0, math.log(0.1)
"""Tuning: in 1 / sd, and the modulus beyond it. A gamma law passes from shape 3 on, and no law with a wide gap does."""


def has_gaps(law: TransformLaw, theta: Array, directions: Array) -> bool:
    """Whether the twisted law, seen along some direction, is other than one smooth hump.

    A rare large step makes several humps, and the edge of the set may lie between them, where no sample falls. The
    characteristic function then stays large, or comes back, far beyond the frequency 1 / sd.
    """
    with np.errstate(all="ignore"):
        sds = np.sqrt(np.einsum("ij,jk,ik->i", directions, law.hessian(theta), directions))
        varying = (sds > 0) & (sds < math.inf)
        if not varying.any():
            return False
        moduli = law.envelope(theta + 1j * _FREQUENCY * directions[varying] / sds[varying, None]) - law.cgf(theta)
        return not (moduli < _LOG_FAINT).all()
