"""Which rows hold totals (sums, subtotals, counts, means) and not observations.

The evidence is a row's mark, its formula in a workbook, and its arithmetic. Rows with one mark are judged together:
most subtotals add up, while of the claims labelled `Total loss` a few do at most.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from enum import IntEnum
from math import prod

import numpy as np

from raresim_cli.model.numerics.arrays import Array, quiet
from raresim_cli.spec.data.arithmetic import Series
from raresim_cli.spec.data.cells import Cells
from raresim_cli.spec.data.marks import Mark, is_id
from raresim_cli.spec.data.numerals import MISSING, is_number

_UNLIKELY, _IMPLAUSIBLE = 5e-3, 1e-6
"""Tuning: chances of an accident. Each that a match passes raises its verdict by one."""
_END_ROWS = 4
"""Tuning: the most rows with no mark that are tried as totals at either end: a sum, a count, a mean and a spare."""
_TRIALS = 20
"""Tuning: once this many more rows with one mark have failed to add up than have added up, the rest are not tried."""
_STALE_SHARE = 0.8
"""Tuning: a row set apart that is within this factor of the sum may be a total that is out of date."""
_NESTED_GROUPS = 4096
"""Tuning: the most subtotals that a total of a higher level, but for the grand total, may span. Each try scans them."""


class Verdict(IntEnum):
    DATA = 0
    """An observation that looks like a total, which deserves a remark."""
    AMBIGUOUS = 1
    TOTAL = 2


Verdicts = dict[int, Verdict]
"""By position among the rows."""


def labelled_totals(cells: Cells) -> set[int]:
    """Those that need no arithmetic, and whose cells therefore need not be numbers.

    They have no id, a plain label that no ordinary row has, and lack the other rows' cells or close the table.
    """
    plain = {row: mark for row, mark in cells.marks.items() if mark.label and mark.label.is_plain}
    last = len(cells.lines) - 1
    while last > 0 and (last in plain or not any(_has_digit(column[last]) for column in cells.columns)):
        last -= 1
    apart = {row for row, mark in plain.items() if (row > last or mark.lacks) and not mark.has_id}
    apart |= {row for row in plain if any(_is_text(column[row]) for column in cells.columns)}
    categories = {mark.label for row, mark in plain.items() if row not in apart and mark.has_id}
    inside = {mark.label for row, mark in plain.items() if row not in apart}
    return {row for row in apart if plain[row].label not in (categories if plain[row].lacks else inside)}


def _has_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def _is_text(cell: str) -> bool:
    return cell.strip() not in MISSING and not is_number(cell)


@quiet
def judge_rows(values: Array, cells: Cells, known: set[int]) -> Verdicts:
    """The rows beside the `known` totals that add up or may be totals. `values` has a column for each chosen one."""
    verdicts: Verdicts = {}
    for column in values.T:
        for row, verdict in _judge_column(column.copy(), cells, known).items():
            verdicts[row] = max(verdict, verdicts.get(row, verdict))
    return verdicts


def _judge_column(column: Array, cells: Cells, known: set[int]) -> Verdicts:
    marks = {row: mark for row, mark in cells.marks.items() if np.isfinite(column[row])}
    verdicts: Verdicts = {}
    totals = set(known)
    # Subtotals may stand below their groups or above them, and the grand total at the other end.
    for upward in (False, True, False) if marks else ():
        found = dict(_judge_marked(_matches(column, marks, totals, upward), marks, column))
        verdicts |= found
        totals |= found.keys()
        column[list(found)] = np.nan
        marks = {row: mark for row, mark in marks.items() if row not in found}
    verdicts |= dict(_judge_breakdowns(column, marks))
    marks = {row: mark for row, mark in marks.items() if row not in verdicts}
    kinds_of_total = {cells.marks[row] for row in verdicts}
    verdicts |= {row: Verdict.AMBIGUOUS for row, mark in marks.items() if mark in kinds_of_total}
    verdicts |= _judge_unmatched(column, marks, totals)
    column[list(verdicts)] = np.nan
    return verdicts | _judge_unmarked(column, cells.ids)


def _verdict(chance: float, evidence: int) -> Verdict:
    score = (chance < _UNLIKELY) + (chance < _IMPLAUSIBLE) + evidence
    return Verdict(min(max(score, Verdict.DATA), Verdict.TOTAL))


def _matches(column: Array, marks: dict[int, Mark], totals: set[int], upward: bool) -> dict[int, float]:
    """The marked rows that add up, with their chances, among the marks of which most rows do."""
    if not marks:
        return {}
    position = (lambda row: len(column) - 1 - row) if upward else (lambda row: row)
    series = Series(column[::-1] if upward else column)
    kinds: dict[int, Mark | None] = {position(row): None for row in totals}
    kinds |= {position(row): mark for row, mark in marks.items()}
    while True:  # an accident that is taken for a total spoils the sums after it, so try again without its kind
        chances = _scan(series, kinds)
        matched, rows = Counter(kinds[row] for row in chances), Counter(kinds.values())
        if all(2 * count > rows[kind] for kind, count in matched.items()):
            return {position(row): chance for row, chance in chances.items()}
        kinds = {row: kind for row, kind in kinds.items() if kind is None or 2 * matched[kind] > rows[kind]}


def _scan(series: Series, kinds: dict[int, Mark | None]) -> dict[int, float]:
    """Down the marked rows. One of kind None is a total already, and only ends a block."""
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


def _judge_marked(chances: dict[int, float], marks: dict[int, Mark], column: Array) -> Iterator[tuple[int, Verdict]]:
    if not chances:
        return
    lacking = Counter(j for mark in marks.values() for j in mark.lacks)
    matched = Counter(j for row in chances for j in marks[row].lacks)
    counts = Counter(marks.values())
    ends = _end_rows(column, set(chances) | {row for row, mark in marks.items() if counts[mark] <= _END_ROWS})
    for mark, rows in _by_mark(chances, marks).items():
        chance = prod({column[row]: chances[row] for row in rows}.values()) * len(marks) / len(chances)
        lacks = sum(2 * matched[j] > lacking[j] for j in mark.lacks)  # cells that ordinary rows do not lack
        label = 0 if mark.label is None else 1 + mark.label.is_plain
        if chance >= _UNLIKELY and _is_accident(mark, rows, counts[mark], ends):
            continue
        is_stray = len(rows) == 1 and rows[0] not in ends and not label
        if verdict := _verdict(chance, label + lacks - mark.has_id - is_stray):
            yield from ((row, verdict) for row in rows)


def _is_accident(mark: Mark, matched: list[int], count: int, ends: set[int]) -> bool:
    """Of `count` rows with this mark, whose matches are not unlikely in themselves."""
    if mark.label and not mark.has_id and (mark.label.is_plain or mark.lacks):
        return False
    return mark.has_id or len(matched) < count or ends.isdisjoint(matched)  # the last group has its total too


def _end_rows(column: Array, marked: set[int]) -> set[int]:
    """The marked rows above the first ordinary row or below the last."""
    ordinary = np.isfinite(column)
    ordinary[list(marked)] = False
    first, last = ordinary.argmax(), len(column) - 1 - ordinary[::-1].argmax()
    return {row for row in marked if not first < row < last} if ordinary.any() else set()


def _judge_breakdowns(column: Array, marks: dict[int, Mark]) -> Iterator[tuple[int, Verdict]]:
    """Rows with one mark that together hold the sum of the rest, as totals by region under an unsorted table do."""
    kinds = {row: mark._replace(label=None) if mark.lacks else mark for row, mark in marks.items() if not mark.has_id}
    rows_of = _by_mark(kinds, kinds)
    series = Series(column if rows_of else column[:0])
    total, _, terms = series.running[-1].tolist()
    for rows in rows_of.values():
        part = float(column[rows].sum())
        chance = series.chance_as_sum(part, total - part, 1)
        if chance and 1 < len(rows) < terms / 2 and chance * len(rows_of) < _UNLIKELY:
            yield from ((row, _verdict(chance * len(rows_of), 1)) for row in rows)


def _by_mark(rows: Iterable[int], marks: dict[int, Mark]) -> dict[Mark, list[int]]:
    rows_of: dict[Mark, list[int]] = {}
    for row in rows:
        rows_of.setdefault(marks[row], []).append(row)
    return rows_of


def _judge_unmatched(column: Array, marks: dict[int, Mark], totals: set[int]) -> Verdicts:
    """Rows that do not add up and may yet be no data: a median, say, or a total that is out of date."""
    counts = Counter(marks.values())
    categories = {mark.label for mark in counts if mark.has_id or not mark.lacks}
    ends = _end_rows(column, {row for row, mark in marks.items() if counts[mark] <= _END_ROWS and _may_close(mark)})
    others = np.delete(column, list(ends))
    others = others[np.isfinite(others)]
    largest, total = others.max() if len(others) > _END_ROWS else np.inf, others.sum()
    beside_totals = {row for row in ends if not totals.isdisjoint(range(row - _END_ROWS, row + _END_ROWS + 1))}
    verdicts: Verdicts = {}
    for row, mark in marks.items():
        if mark.label and mark.lacks and mark.label not in categories:
            verdicts[row] = Verdict.TOTAL if row in beside_totals else Verdict.AMBIGUOUS
        elif counts[mark] == 1 and mark.label and not mark.has_id:
            is_plain = mark.label.is_plain and not mark.lacks
            if is_plain or row in beside_totals or (row in ends and column[row] >= largest):
                verdicts[row] = Verdict.AMBIGUOUS
        elif counts[mark] == 1 and row in ends:
            is_stale = largest <= column[row] and _STALE_SHARE * total <= column[row] <= total / _STALE_SHARE
            if is_stale or (row in beside_totals and not mark.has_id) or (mark.label and column[row] == total):
                verdicts[row] = Verdict.AMBIGUOUS
            elif mark.label:
                verdicts[row] = Verdict.DATA
    return verdicts


def _may_close(mark: Mark) -> bool:
    return not mark.has_id or bool(mark.label and mark.label.is_plain)


def _judge_unmarked(column: Array, ids: list[str]) -> Verdicts:
    verdicts: Verdicts = {}
    for step in (1, -1):
        rows = np.arange(len(column))[::step]
        series = Series(column[::step])
        found, chance = series.subtotals()
        if chance < _IMPLAUSIBLE:
            # What is left once the subtotals are out may be closed by a grand total.
            found += Series(np.where(np.isin(rows, rows[found]), np.nan, column[::step])).closing_totals(_END_ROWS)[0]
            return dict.fromkeys(rows[found].tolist(), Verdict.AMBIGUOUS if ids else Verdict.TOTAL)
        found, chance = series.closing_totals(_END_ROWS)
        for row in rows[found].tolist():
            has_id = bool(ids) and _continues(ids[row], ids[rows[found[0] - 1]])
            verdicts[row] = _verdict(chance, -has_id)
    return verdicts


def _continues(cell: str, neighbour: str) -> bool:
    """Whether the cell is an id like its neighbour, and not the ids' own total."""
    try:
        return float(cell) <= 2 * float(neighbour) + _END_ROWS
    except ValueError:
        return is_id(cell)
