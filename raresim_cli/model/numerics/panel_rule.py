"""Many integrals at once, of functions whose values have bounds of their own: Clenshaw and Curtis's rule on panels.

The rule has nodes on the panel's ends, so a jump cannot hide between two panels. Its error is the integral of the
interpolation error, which is estimated by the last Chebyshev coefficients, with no credit for their further decay.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from raresim_cli.model.numerics.arrays import EPS, Array, quiet
from raresim_cli.model.numerics.bounded_arrays import Bounded
from raresim_cli.model.numerics.clock import checkpoint

ORDER = 25
"""Tuning: the nodes on a panel. More pay on smooth integrands, and are wasted near a sharp edge."""
SHARES = (1 - np.cos(np.linspace(0, np.pi, ORDER))) / 2
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(2 * SHARES - 1, ORDER - 1))
_WEIGHTS = np.array([0.0 if k % 2 else 1 / (1 - k * k) for k in range(ORDER)]) @ _TO_COEFFICIENTS
LAST = 4
"""Margin: the sum of so many last coefficients is over the error at a jump or a kink, where they fall slowest."""
_NOISE = 2.0 * LAST
"""Derived: errors in the values move each coefficient by at most twice their mean, and halving cannot lessen that."""
_LOG_HIDDEN = 1.0
"""Tuning: a panel may hide a peak if its log values, continued from both sides of a gap, rise by more than this."""
_MOST_ROUNDS = 48
"""Derived: so many halvings bring a panel to a few roundings of its place."""
_PANELS_AT_ONCE = 2**11
"""Tuning: bounds the memory."""

Integrand = Callable[[Array, Array], Bounded]
"""From points, and the number of the integral that each belongs to, to values of shape (points, columns)."""


@quiet
def panel_integrals(
    integrand: Integrand, edges: Array, count: int, tolerance: float, log_negligible: Callable[[], Array]
) -> Bounded:
    """`count` integrals over the same range, shape (count, columns).

    A panel is halved until its error is under `tolerance` times the integral of the modulus, or negligible.
    """
    owners = np.repeat(np.arange(count), len(edges) - 1)
    starts, lengths = np.tile(edges[:-1], count), np.tile(np.diff(edges), count)
    sums, log_errors = _panels(integrand, owners, starts, lengths)
    for _ in range(_MOST_ROUNDS):
        log_totals = sums._replace(value=np.abs(sums.value)).added_by(owners, count).log_value
        log_allowed = np.maximum(log_totals + np.log(tolerance), log_negligible())[owners]
        rough = (log_errors > np.maximum(log_allowed, sums.log_error + np.log(_NOISE))).any(axis=1)
        if not rough.any():
            break
        half = lengths[rough] / 2
        new = np.tile(owners[rough], 2), np.append(starts[rough], starts[rough] + half), np.tile(half, 2)
        new_sums, new_errors = _panels(integrand, *new)
        sums, log_errors = Bounded.joined([sums.take(~rough), new_sums]), np.vstack([log_errors[~rough], new_errors])
        owners, starts, lengths = (np.append(a[~rough], b) for a, b in zip((owners, starts, lengths), new, strict=True))
    return sums.plus(Bounded.at_most(log_errors)).added_by(owners, count)


def _panels(integrand: Integrand, owners: Array, starts: Array, lengths: Array) -> tuple[Bounded, Array]:
    """Each panel's sum with the error of its values, and the log of the rule's own error."""
    sums, log_errors = [], []
    for first in range(0, len(owners), _PANELS_AT_ONCE):
        checkpoint()
        cut = slice(first, first + _PANELS_AT_ONCE)
        start, length = starts[cut, None], lengths[cut, None]
        found = integrand((start + length * SHARES[:, None, None]).ravel(), np.tile(owners[cut], ORDER))
        found = found.reshaped(ORDER, len(start), -1)
        unit = found.log_unit.max(axis=0)
        values, errors = found.in_units(unit)
        # Rounding moves a node by a few EPS, which changes the integral by that times the variation.
        moved = 4 * EPS * (1 + np.abs(start)) / length * np.abs(np.diff(values, axis=0)).sum(axis=0)
        error = np.tensordot(_WEIGHTS, errors, 1) + moved
        sums.append(Bounded(np.tensordot(_WEIGHTS, values, 1), error, unit + np.log(length)))
        last = np.abs(np.tensordot(_TO_COEFFICIENTS[-LAST:], values, 1)).sum(axis=0)
        log_errors.append(np.maximum(np.log(last) + unit, _log_hidden_peak(found.log_size)) + np.log(length))
    return Bounded.joined(sums), np.vstack(log_errors)


def _log_hidden_peak(logs: Array) -> Array:
    """How high a log-concave peak between two nodes could be: it lies under the secants on either side, continued."""
    gaps = np.diff(SHARES)[:, None, None]
    slopes = np.diff(logs, axis=0) / gaps
    slopes[~np.isfinite(slopes)] = np.nan
    from_left, from_right = np.full((2, *slopes.shape), np.nan)
    from_left[1:] = logs[1:-1] + slopes[:-1] * gaps[1:]
    from_right[:-1] = logs[1:-1] - slopes[1:] * gaps[:-1]
    # Where the values are not concave a secant says nothing.
    from_left[from_left < logs[1:]] = from_right[from_right < logs[:-1]] = np.nan
    height = np.fmax.reduce(np.where(np.isnan(slopes), np.nan, np.fmin(from_left, from_right)), axis=0)
    return np.where(height > logs.max(axis=0) + _LOG_HIDDEN, height, -np.inf)
