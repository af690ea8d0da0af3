"""Logarithmic axes whose coordinates are decimal logarithms, and so reach far beyond the range of a double."""

import math

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from raresim_cli.report.plots.style import GREY
from raresim_cli.report.rows import Cells

_NARROWEST = 1e-4
_STEPS = [1, 2, 5, 10]


def log10_of(row: Cells, column: str) -> float:
    """NaN where the row has no such number, and -inf where it is 0 or negative."""
    log10, value = row.get(f"log10_{column}"), row.get(column)
    if isinstance(log10, int | float):
        return log10
    if not isinstance(value, int | float):
        return math.nan
    return math.log10(value) if value > 0 else -math.inf


def scientific(mantissa: float, exponent: int) -> str:
    """As mathtext, without the dollar signs."""
    if -3 <= exponent <= 3:
        return f"{mantissa * 10.0**exponent:.7g}"
    return f"10^{{{exponent}}}" if mantissa == 1 else rf"{mantissa:.7g}{{\times}}10^{{{exponent}}}"


def power_axis(axis: Axis, most_ticks: int = 7) -> None:
    """Fixes the limits around what is drawn, and labels the ticks with the numbers that they stand for."""
    low, high = axis.get_data_interval()
    if not low <= high:
        axis.set_ticks([])
        axis.axes.text(0.5, 0.5, "no values", color=GREY, ha="center", va="center", transform=axis.axes.transAxes)
        return
    margin = 0.08 * (high - low) if high - low > _NARROWEST else 0.35
    low, high = low - margin, high + margin
    (axis.axes.set_xlim if axis is axis.axes.xaxis else axis.axes.set_ylim)(low, high)
    ticks = _ticks(low, high, most_ticks)
    as_powers = all(mantissa == 1 for mantissa, _ in ticks) and max(abs(exponent) for _, exponent in ticks) > 3
    labels = [f"$10^{{{tick[1]}}}$" if as_powers else f"${scientific(*tick)}$" for tick in ticks]
    axis.set_ticks([math.log10(mantissa) + exponent for mantissa, exponent in ticks], labels)


def _ticks(low: float, high: float, most: int) -> list[tuple[float, int]]:
    """Mantissas and exponents: whole powers, or 1, 2 and 5 times them, or round numbers within one decade."""
    base = math.floor(low)
    if high - low >= 2:
        ticks = [
            (1.0, round(power))
            for power in MaxNLocator(most, steps=[1, 2, 3, 5, 10], integer=True).tick_values(low, high)
        ]
    elif high - low >= 0.8:
        mantissas = (1.0, 2.0, 5.0) if 3 * (high - low) <= most else (1.0, 3.0)
        ticks = [(mantissa, base + carry) for carry in range(3) for mantissa in mantissas]
    else:
        values = np.round(MaxNLocator(most - 1, steps=_STEPS).tick_values(10 ** (low - base), 10 ** (high - base)), 9)
        ticks = [(value, base) if value < 10 else (value / 10, base + 1) for value in values if value > 0]
    return [tick for tick in ticks if low <= math.log10(tick[0]) + tick[1] <= high]
