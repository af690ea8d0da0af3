"""Whether a number in a column is the sum, the count or the mean of others, and the chance of that by accident."""

import math

import numpy as np

from raresim_cli.model.numerics.arrays import Array, quiet

_SUM_NOISE = 1e-12
"""Margin: a running sum's rounding, relative to the sum of the magnitudes; over EPS sqrt(rows) for 1e7 rows."""
_DISPLAY_ERROR = 1e-2
"""Tuning: the largest share of a total that is put down to its terms' having been rounded for display."""
_MOST_DECIMALS = 9
"""Tuning: values with more were computed, and have no resolution."""
_VALUES_EXAMINED = 1000
"""Tuning: a column's resolution shows in its first values."""
_FEWEST_TERMS = 3
"""Tuning: for a sum with no mark. Honest series such as 1, 2, 3, 5, 8 are full of sums of two."""
_HALF_ROUNDING = 1e-5
"""Margin: over the 2e-6 by which a list of probabilities may miss 1."""
_ROUNDED_MEAN = 100
"""Tuning: a whole number below this is too often the mean rounded, so it must be the mean exactly."""


class Series:
    """A column's values in order, with NaN for those that do not count. Ranges of rows are half-open."""

    @quiet
    def __init__(self, values: Array) -> None:
        counted = np.isfinite(values)
        self.values = np.where(counted, values, 0.0)
        self.counted = counted
        self.running = np.zeros((len(values) + 1, 3), order="F")
        """Before each row: the sum, the number of values, and the number of those that are not 0."""
        for running, increments in zip(self.running.T, (self.values, counted, self.values != 0), strict=True):
            np.cumsum(increments, out=running[1:])
        magnitude = float(np.abs(self.values).sum())
        self._noise = _SUM_NOISE * magnitude
        self._cancels = 2 * abs(self.running[-1, 0]) < magnitude
        self.resolution = _resolution(values[counted][:_VALUES_EXAMINED])

    def chance_as_sum(self, value: float, total: float, terms: float) -> float | None:
        """None if `value` is not the total. Otherwise about the chance that an ordinary value would be.

        Of the value / resolution values up to this one, one fits. And unless terms of both signs cancel, a total is
        the largest of its block, as one row in `terms` is.
        """
        rounding = min(self.resolution * math.sqrt(max(terms, 0)), _DISPLAY_ERROR * abs(value))
        miss = abs(value - total)
        if not value or terms < 1 or not miss <= rounding + self._noise:
            return None
        width = 2 * self._noise + self.resolution + (2 * rounding if miss > self._noise else 0.0)
        return min(1.0, width / abs(value) / (1 if self._cancels else terms))

    def chance_as_count_or_mean(self, value: float, total: float, count: float) -> float | None:
        """None if `value` is neither. Otherwise one over the number of values up to it."""
        if count < 2 or not value:
            return None
        decimals = _decimals(np.array([value]))
        last_digit = 0.0 if decimals is None else 10.0**-decimals
        may_be_rounded = last_digit < 1 or abs(value) >= _ROUNDED_MEAN
        if value != count and not abs(value - total / count) <= may_be_rounded * last_digit / 2 + self._noise:
            return None
        return min(1.0, (max(self.resolution, last_digit) + self._noise) / abs(value))

    def closing_totals(self, most: int) -> tuple[list[int], float]:
        """Up to `most` last rows, one the sum of all before them and the others their count or mean; and the chance."""
        rows = np.flatnonzero(self.counted)[-most - 1 :].tolist()
        for size in range(len(rows) - 1, 0, -1):
            total, count, terms = self.running[rows[-size]].tolist()
            chances = {row: self.chance_as_sum(float(self.values[row]), total, terms) for row in rows[-size:]}
            sums = [chance for chance in chances.values() if chance is not None]
            others = [float(self.values[row]) for row, chance in chances.items() if chance is None]
            doubles = abs(2 * float(self.values[rows[-size - 1]]) - total) <= self._noise  # as in 1, 1, 2, 4, 8
            explained = all(self.chance_as_count_or_mean(value, total, count) for value in others)
            if len(sums) == 1 and terms >= _FEWEST_TERMS and explained and not doubles and not self._is_half(total):
                return rows[-size:], sums[0] / count ** len(others)
        return self._closing_mean(rows[-1]) if rows else ([], 1.0)

    def stray_sums(self, most_chance: float) -> list[int]:
        """Inner rows that hold the sum of all above, or of all the others, and the rows that repeat them."""
        (total, _, terms), (above, _, terms_above) = self.running[-1], self.running[:-1].T
        inner = (self.values != 0) & (terms_above > 0) & (terms_above < terms - 1)
        suspects = []
        for sums, counts in ((above, terms_above), (total - self.values, np.full(len(above), terms - 1))):
            fits = (np.abs(sums - self.values) <= self._noise) & (counts >= _FEWEST_TERMS) & inner
            if len(rows := np.flatnonzero(fits)) == 1:  # a series that doubles has many
                value = float(self.values[rows[0]])
                chance = self.chance_as_sum(value, value, counts[rows[0]]) or 1.0
                suspects += [value] * bool(chance * terms < most_chance and not self._is_half(value))
        return np.flatnonzero(np.isin(self.values, suspects)).tolist()

    def _is_half(self, value: float) -> bool:
        """Among probabilities or percentages, a half is always the sum of the rest."""
        return any(abs(value - half) <= _HALF_ROUNDING * half for half in (0.5, 50.0))

    def _closing_mean(self, row: int) -> tuple[list[int], float]:
        """A mean with no sum beside it counts only if it has more decimals than the values."""
        total, count, _ = self.running[row].tolist()
        chance = self.chance_as_count_or_mean(float(self.values[row]), total, count)
        decimals = _decimals(self.values[:row]) if chance else None
        if chance and decimals is not None and self.values[row].round(decimals) != self.values[row]:
            return [row], chance
        return [], 1.0

    @quiet
    def subtotals(self) -> tuple[list[int], float]:
        """Rows that each hold the sum since the one before, or since the top; and the chance of them all."""
        rows: list[int] = []
        chances: dict[float, float] = {}  # a block that repeats is one accident
        before = self.running[:-1, 0] - self.values
        start, size = 0, _VALUES_EXAMINED
        while start < len(before):
            window = slice(start, start + size)
            terms = self.running[:-1][window, 2] - self.running[start, 2]
            fits = (np.abs(before[window] - self.running[start, 0]) <= self._noise) & (self.values[window] != 0)
            if len(found := np.flatnonzero(fits & (terms > 1))):
                row, value = start + int(found[0]), float(self.values[start + found[0]])
                if (tried := float(terms[found[0]])) >= _FEWEST_TERMS:  # any row of the block might have fitted
                    chances[value] = min(1.0, tried * (self.chance_as_sum(value, value, tried) or 1.0))
                rows.append(row)
                start, size = row + 1, _VALUES_EXAMINED
            elif start + size < len(before):
                size *= 4
            else:
                break
        return (rows, math.prod(chances.values())) if len(chances) > 1 else ([], 1.0)


def _decimals(values: Array) -> int | None:
    """The fewest that write all the values, if a person might have."""
    with np.errstate(all="ignore"):
        return next((count for count in range(_MOST_DECIMALS + 1) if (values.round(count) == values).all()), None)


def _resolution(values: Array) -> float:
    """The largest amount of which all are multiples, such as 0.01 or 500; 0 if there is none."""
    decimals = _decimals(values)
    if decimals is None or not len(values):
        return 0.0
    return math.gcd(*(round(value * 10**decimals) for value in values.tolist() if abs(value) < 2**53)) / 10**decimals
