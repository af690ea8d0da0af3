"""Which rows hold totals (sums, subtotals, counts, means) and not observations.

The evidence is a row's mark, its formula in a workbook, and its arithmetic. Rows with one mark are judged together:
most subtotals add up, while of the claims labelled `Total loss` a few do at most.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from enum import IntEnum
from itertools import compress, takewhile
from math import prod

import numpy as np

from raresim_cli.model.numerics.arrays import Array, quiet
from raresim_cli.spec.data.cells import Cells
from raresim_cli.spec.data.coincidences import Series
from raresim_cli.spec.data.marks import Mark, has_digit, is_id
from raresim_cli.spec.data.numerals import MISSING, is_number
from raresim_cli.spec.data.subtotals import matching_rows

_UNLIKELY, _IMPLAUSIBLE = 5e-3, 1e-6
"""Tuning: chances of an accident. Each that a match passes raises its verdict by one."""
_END_ROWS = 4
"""Tuning: the most rows with no mark that are tried as totals at either end: a sum, a count, a mean and a spare."""
_STALE_SHARE = 0.8
"""Tuning: a row set apart that is within this factor of the sum may be a total that is out of date."""


class Verdict(IntEnum):
    DATA = 0
    """An observation that looks like a total, which deserves a remark."""
    AMBIGUOUS = 1
    TOTAL = 2


Verdicts = dict[int, Verdict]
"""By position among the rows."""


def labelled_totals(cells: Cells) -> set[int]:
    """Those that need no arithmetic, and whose cells therefore need not be numbers.

    They have a plain label that no ordinary row has, and close the table with no id, or hold text.
    """
    plain = {row: mark for row, mark in cells.marks.items() if mark.label and mark.label.is_plain}
    last = len(cells.lines) - 1
    while last > 0 and (last in plain or not any(has_digit(column[last]) for column in cells.columns)):
        last -= 1
    apart = {row for row, mark in plain.items() if row > last and not mark.has_id}
    apart |= {row for row in plain if any(_is_text(column[row]) for column in cells.columns)}
    inside = {mark.label for row, mark in plain.items() if row not in apart}
    return {row for row in apart if plain[row].label not in inside}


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
    marks = dict(compress(cells.marks.items(), np.isfinite(column[list(cells.marks)]).tolist()))
    verdicts: Verdicts = {}
    totals = set(known)
    # Subtotals may stand below their groups or above them, and the grand total at the other end.
    failed: set[bool] = set()
    for upward in (False, True, False):
        if upward in failed:
            continue
        found = dict(_judge_marked(matching_rows(column, marks, totals, upward), marks, column))
        if not found:
            failed.add(upward)
            continue
        failed.clear()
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
    verdicts |= _judge_unmarked(column, cells.ids)
    column[[row for row, verdict in verdicts.items() if verdict]] = np.nan
    suspects = Series(column).stray_sums(_UNLIKELY) + _footers(column, cells.ids)
    return dict.fromkeys(suspects, Verdict.AMBIGUOUS) | verdicts


def _footers(column: Array, ids: list[str]) -> list[int]:
    """The last rows, if they have words where all the others have a number or a date: `P99`, or `Source: ..., 2021`."""
    rows = np.flatnonzero(np.isfinite(column)).tolist() if ids else []
    footers = list(takewhile(lambda row: ids[row][:1].isalpha(), reversed(rows)))
    others = rows[: len(rows) - len(footers)]
    return footers if 0 < len(footers) < len(others) and not any(ids[row][:1].isalpha() for row in others) else []


def _verdict(chance: float, evidence: int) -> Verdict:
    """`evidence` is in steps of the verdict: up for a label or a lacking cell, and down for an id."""
    score = (chance < _UNLIKELY) + (chance < _IMPLAUSIBLE) + evidence
    return Verdict(min(max(score, Verdict.DATA), Verdict.TOTAL))


def _judge_marked(chances: dict[int, float], marks: dict[int, Mark], column: Array) -> Iterator[tuple[int, Verdict]]:
    """The rows that add up. A mark's chance is that of all its matches, times the rows tried for each match."""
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
        label = mark.label
        if label and mark.lacks and label not in categories:
            verdicts[row] = Verdict.TOTAL if row in beside_totals else Verdict.AMBIGUOUS
        elif label and label.is_explicit and not mark.has_id:
            verdicts[row] = Verdict.AMBIGUOUS
        elif counts[mark] == 1:
            value = column[row]
            near_sum = value >= largest and _STALE_SHARE * total <= value <= total / _STALE_SHARE
            if mark.has_id:
                is_suspect = row in ends and (near_sum or value == total)
            elif label:
                is_suspect = (label.is_plain and not mark.lacks) or (row in ends and value >= largest)
            else:
                is_suspect = row in ends and near_sum
            if is_suspect or (row in beside_totals and not mark.has_id):
                verdicts[row] = Verdict.AMBIGUOUS
            elif label and row in ends:
                verdicts[row] = Verdict.DATA
    return verdicts


def _may_close(mark: Mark) -> bool:
    return not mark.has_id or bool(mark.label and mark.label.is_plain)


def _judge_unmarked(column: Array, ids: list[str]) -> Verdicts:
    """By arithmetic alone, down the column and then up it."""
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
