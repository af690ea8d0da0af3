"""Which marked rows hold the sum, the count or the mean of the block of rows beside them."""

from collections import Counter

import numpy as np

from raresim_cli.model.numerics.arrays import Array
from raresim_cli.spec.data.coincidences import Series
from raresim_cli.spec.data.marks import Mark

_TRIALS = 20
"""Tuning: once this many more rows with one mark have failed to add up than have added up, the rest are not tried."""
_NESTED_GROUPS = 4096
"""Tuning: the most subtotals that a total of a higher level, but for the grand total, may span. Each try scans them."""


def matching_rows(column: Array, marks: dict[int, Mark], totals: set[int], upward: bool) -> dict[int, float]:
    """The marked rows that add up, with their chances, among the marks of which most rows do."""
    if not marks:
        return {}
    series = Series(column[::-1] if upward else column)
    kinds: dict[int, Mark | None] = {**dict.fromkeys(totals), **marks}
    if upward:
        kinds = {len(column) - 1 - row: kind for row, kind in kinds.items()}
    rows = Counter(marks.values())
    while True:  # an accident that is taken for a total spoils the sums after it, so try again without its kind
        chances = _scan(series, kinds)
        matched = Counter(kinds[row] for row in chances)
        accidents = {kind for kind, count in rows.items() if 2 * matched[kind] <= count}
        if accidents.isdisjoint(matched):
            return {len(column) - 1 - row if upward else row: chance for row, chance in chances.items()}
        kinds = {row: kind for row, kind in kinds.items() if kind not in accidents}


def _scan(series: Series, kinds: dict[int, Mark | None]) -> dict[int, float]:
    """Down the marked rows. One of kind None is a total already, and only ends a block.

    Positions are (sum, count, terms) of the data so far, which is `series.running` less the totals `removed`.
    A block starts at the top, after the last total, or after the last marked row that was none.
    """
    chances: dict[int, float] = {}
    failures: Counter[Mark | None] = Counter()
    removed = end = after_marked = np.zeros(3)
    starts, blocks_ended, previous = np.zeros((len(kinds) + 1, 3)), 0, -2
    for row in sorted(kinds):
        if failures[kind := kinds[row]] >= _TRIALS:
            continue
        value, here = float(series.values[row]), series.running[row] - removed
        end, previous = end if row == previous + 1 else here, row  # rows of statistics need not count one another
        if kind is not None:
            firsts = [starts[0], starts[blocks_ended], after_marked]
            if blocks_ended and here[1] == starts[blocks_ended, 1]:  # it follows a total, and may span several blocks
                earlier = starts[max(0, blocks_ended - _NESTED_GROUPS) : blocks_ended]
                firsts += [earlier[-1], earlier[np.abs(here[0] - earlier[:, 0] - value).argmin()]]
            blocks = [(last - first).tolist() for last in (here, end) for first in firsts]
            chance = _chance(series, value, blocks, kind)
            failures[kind] += 1 if chance is None else -1
            if chance is None:
                after_marked = series.running[row + 1] - removed
                continue
            repeats = value in series.values[max(row - 1, 0) : row]  # as in sorted data, where it is also the mean
            chances[row] = 1.0 if repeats else chance
            removed = removed + series.running[row + 1] - series.running[row]
        if here[1] > starts[blocks_ended, 1]:
            blocks_ended += 1
            starts[blocks_ended] = here
    return chances


def _chance(series: Series, value: float, blocks: list[list[float]], mark: Mark) -> float | None:
    """Of the best match with any block, given as its sum, count and terms."""
    sums = [series.chance_as_sum(value, total, terms) for total, _, terms in blocks]
    chances = [chance for chance, block in zip(sums, blocks, strict=True) if chance and (block[2] > 1 or mark.lacks)]
    chances += [1.0] * any(sums)
    if not chances and (mark.label or not mark.has_id):
        means = (series.chance_as_count_or_mean(value, total, count) for total, count, _ in blocks)
        chances = list(filter(None, means))
    return min(chances, default=None)
