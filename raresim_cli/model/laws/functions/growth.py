"""Which twists a function of random inputs has, from how fast it grows while their probability falls."""

import math

import numpy as np

from raresim_cli.model.numerics.arrays import Array, quiet

_STEADY = 1.05
"""Margin: over the drift that constants and powers give the ratio of an exponential tail, between the two shells."""
_FAR, _NEAR = 0.5, (1 / 32, 1 / 12)
"""Tuning: the shells, as shares of the greatest depth. The near one is still well out of the bulk."""


@quiet
def twist_limit_from(depths: Array, gains: Array, remoteness: Array) -> float:
    """The supremum of the s for which exp(s gain - depth) dies away: the limit of the least depth / gain.

    `remoteness` is 0 in the bulk and 1 as far out as the points go. The ratio is taken on two shells. If it is still
    rising there is no limit, and if it is still falling the tail is heavy.
    """
    ratios = np.where(gains > 0, depths / gains, np.inf)
    far = float(np.nanmin(ratios[remoteness > _FAR], initial=np.inf))
    near = float(np.nanmin(ratios[(remoteness > _NEAR[0]) & (remoteness < _NEAR[1])], initial=np.inf))
    if far > _STEADY * near or far == math.inf:
        return math.inf
    return 0.0 if far * _STEADY < near < math.inf else max(far, 0.0)
