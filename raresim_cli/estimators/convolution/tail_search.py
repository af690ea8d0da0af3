"""A quantile from tails that come one at a time, each with its bound."""

import math
from collections.abc import Callable

import numpy as np

from raresim_cli.estimators.convolution.readings import Quantile, Reading
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.lattice import Lattice
from raresim_cli.model.numerics.roots import Probe, find_root

_WIDEST = 700.0
"""Derived: sinh overflows at 710."""
_MOST_WIDENINGS = 60
"""Margin: by a factor of 4 each, they take the bracket from rounding to far past the quantile's own size."""


def quantile_by_search(
    tail: Callable[[float], Reading],
    log_probability: float,
    centre: float,
    spread: float,
    start: float,
    lattice: Lattice | None = None,
) -> Quantile:
    """The least x with P(S > x) <= probability, sought as centre + spread sinh(v) from v = start."""
    half = lattice.span / 2 if lattice else 0.0
    readings: dict[float, Reading] = {}

    def miss_at(x: float) -> tuple[float, float]:
        if x not in readings:
            readings[x] = tail(x + half)
        return log_probability - readings[x].log_value, readings[x].relative_error

    def place(v: float) -> float:
        x = centre + spread * math.sinh(v)
        return lattice.offset + 2 * half * round((x - lattice.offset) / (2 * half)) if lattice else x

    def probe(v: Array, _: Array) -> Probe:
        try:
            miss, error = miss_at(place(float(v[0])))
        except NumericalFailure:  # so far out that the tail has vanished
            return Probe(np.array([np.nan]))
        signs = {x: miss_at(x)[0] >= 0 for x in readings}
        has_closed = half and any(x - 3 * half < y < x and signs[x] > signs[y] for x in signs for y in signs)
        return Probe(np.array([miss]), None, np.inf if has_closed else error)

    widest = np.array([_WIDEST])
    # Tuning: a tolerance in v that saves the last steps. The error comes from the bracket below.
    x = place(float(find_root(probe, -widest, widest, np.array([start]), 64 * EPS).x[0]))
    # The answer lies between the nearest points at which the tail is surely above and surely below.
    miss, error = miss_at(x)
    width = 0.0 if half else 2 * (abs(miss) + error) * (abs(x - centre) + spread)
    for _ in range(_MOST_WIDENINGS):
        low, high = (x - 2 * half - width, x + width) if miss >= 0 else (x - width, x + 2 * half + width)
        if miss_at(low)[0] < -miss_at(low)[1] and miss_at(high)[0] >= miss_at(high)[1]:
            low += 2 * half
            return Quantile(x, max(x - low, high - x), error) if high - low > half else Quantile(high, 0.0, error)
        width = max(4 * width, 2 * half)
    raise NumericalFailure("the quantile could not be bracketed")
