"""The error of a grid's spacing, estimated by counting again on finer grids."""

from typing import Protocol

import numpy as np

from raresim_cli.estimators.walks.propagation.ledger import Count
from raresim_cli.estimators.walks.propagation.moves import SMOOTH_RATIO, Grid, Texture
from raresim_cli.estimators.walks.propagation.work import TOO_LONG, Meter
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import Array, quiet
from raresim_cli.model.numerics.clock import checkpoint

_CHEAP_WORK = 2e8
"""Tuning: with no `precision`, refinement aims at _FINE while it has cost less than this, and then at _GOOD."""
_FINE, _GOOD = 1e-9, 1e-4
"""Tuning: more digits than a user asks for, and more than sampling could give."""
_SMOOTH_MARGIN = 4.0
"""Margin: over the change between two smooth grids, which is itself far above the error of the finer."""
_ROUGH_MARGIN = 3.0
"""Margin: over the sum of the changes still to come, if they shrink geometrically."""


class Counter(Protocol):
    @property
    def grids(self) -> list[Grid]:
        """The coarsest, which are known after the first count."""

    def count(self, meter: Meter, finer: float) -> Count:
        """With every spacing divided by `finer`."""


@quiet
def refined(counter: Counter, meter: Meter, precision: float | None) -> Count:
    """The last count, with the estimated error of its spacing added to each row's."""
    most = meter.most
    meter.most = most / (1 + SMOOTH_RATIO)  # a second count must be affordable
    counts, meter.most = [counter.count(meter, 1.0)], most
    textures = {grid.texture for grid in counter.grids}
    if textures <= {Texture.LATTICE}:
        return counts[0]
    ratio, fewest = (2.0, 3) if Texture.ROUGH in textures else (SMOOTH_RATIO, 2)
    slowest, last_work, best = min(grid.slowest for grid in counter.grids), meter.spent, None
    if Texture.ROUGH in textures and 3 * last_work > most:
        raise NumericalFailure(TOO_LONG)
    while True:
        # Tuning: the progress that is shown stops at 90%, since more counts may follow.
        checkpoint(min(len(counts) / (fewest + 1), 0.9))
        before = meter.spent
        try:
            counts.append(counter.count(meter, ratio ** len(counts)))
        except NumericalFailure:
            if best is None:
                raise
            return best
        if len(counts) < fewest:
            continue
        log_value, log_unseen = counts[-1]
        log_unit = np.nan_to_num(np.maximum(log_value, log_unseen), neginf=0.0)
        values = np.exp(np.array([count.log_value for count in counts[-3:]]) - log_unit)
        unseen, change = np.exp(log_unseen - log_unit), np.abs(values[-1] - values[-2])
        seen = _SMOOTH_MARGIN * change if fewest == 2 else remainder(values, unseen, slowest)
        errors = seen + unseen
        if best is not None:  # the last bound still holds, around the last value
            errors = np.fmin(errors, np.exp(best.log_error - log_unit) + change)
        best = Count(log_value, np.log(errors) + log_unit)
        ahead = meter.spent + ratio * (meter.spent - before)
        enough = (precision or (_FINE if ahead < _CHEAP_WORK else _GOOD)) * values[-1]
        if np.all((errors <= enough) | (seen <= 4 * unseen)) or ahead > most:
            return best


@quiet
def remainder(values: Array, noise: Array, slowest: float) -> Array:
    """What is left after the last of three values, if the changes shrink no faster than they have, or than they may.

    Changes that shrink by a factor r leave last / (r - 1). A last change that is small by accident is replaced by a
    quarter of the one before, and changes that shrink by under 1.2 give no estimate.
    """
    before, last = np.abs(np.diff(values[-3:], axis=0))
    left = _ROUGH_MARGIN * np.maximum(last, before / 4) * np.maximum(1 / (slowest - 1), last / (before - last))
    # Margin: under 1.2, the sum of the changes to come would rest on the noise in their ratio.
    return np.select([np.maximum(last, before) <= noise, before <= 1.2 * last], [2 * noise, np.inf], left)
