"""Rate functions at many points at once, to the accuracy of a drawing."""

import numpy as np

from raresim_cli.model.laws.transform import Cgf
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.theory.saddle import conjugate_twist

_MOST_STEPS = 60
_MOST_HALVINGS = 30
_ACCURACY = 1e-7


def rate_function(law: Cgf, points: Array, ceiling: float = np.inf) -> Array:
    """I(x) for points of shape (count, dim). Above the ceiling it may be too low, and where unknown it is NaN."""
    rates = []
    for _, branch in law.branches():
        total = np.zeros(len(points))
        for coordinates, factor in branch.factors():
            distinct, which = np.unique(points[:, coordinates], axis=0, return_inverse=True)
            found = (
                conjugate_twist(factor, distinct[:, 0])[1] if factor.dim == 1 else _ascend(factor, distinct, ceiling)
            )
            total += found[which.ravel()]
        rates.append(total)
    return np.min(rates, axis=0)


def _ascend(law: Cgf, points: Array, ceiling: float) -> Array:
    """Maximises theta.x - cgf(theta) for every x by damped Newton steps."""
    twists, rates = np.zeros(points.shape), np.zeros(len(points))
    active = np.arange(len(points))
    variances = np.diag(law.hessian(np.zeros(law.dim)))
    ridge = 1e-9 * np.diag(np.where(variances > 0, variances, 1.0))
    for _ in range(_MOST_STEPS):
        slopes = points[active] - law.gradient(twists[active])
        steps = np.linalg.solve(law.hessian(twists[active]) + ridge, slopes[..., None])[..., 0]
        gains = np.sum(slopes * steps, axis=1)
        going = ~(gains <= _ACCURACY * rates[active])
        active, steps, gains = active[going], steps[going], gains[going]
        waiting = np.arange(len(active))
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            if not len(waiting):
                break
            chosen = active[waiting]
            trials = twists[chosen] + share * steps[waiting]
            values = np.sum(trials * points[chosen], axis=1) - law.cgf(trials)
            better = values > rates[chosen] + 0.1 * share * gains[waiting]
            twists[chosen[better]], rates[chosen[better]] = trials[better], values[better]
            waiting = waiting[~better]
        rates[active[waiting]] = np.nan
        active = active[rates[active] < ceiling]
        if not len(active):
            break
    rates[active] = np.nan
    return rates


def step_sizes(law: Cgf, landmarks: Array) -> Array:
    """A natural length in each coordinate: a step's standard deviation, or else the spread of the landmarks."""
    deviations = np.sqrt(np.diag(law.branches()[0][1].hessian(np.zeros(law.dim))))
    spreads = np.ptp(landmarks, axis=0)
    return np.where((deviations > 0) & (deviations < np.inf), deviations, np.where(spreads > 0, spreads, 1.0))
