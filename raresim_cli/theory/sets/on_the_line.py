"""The intervals that make up a set on the line."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from raresim_cli.model.expression import COMPARISONS, LOGICAL, Expression
from raresim_cli.model.interval_arithmetic import formula_range
from raresim_cli.model.laws.ties import snap, tie_slack
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.lattice import Lattice
from raresim_cli.model.sets.events import Event, Polyhedron, Region

_MOST_CELLS = 2**13
"""Tuning: the cells that may hold a root at one time. With more, the search is tried again on a shorter range."""
_CELLS_AT_ONCE = 2**9
"""Tuning: few cells are halved until they are about so many, since a call costs as much for these as for one."""
_MOST_ROOTS = 96
"""Tuning: on each side of the centre. Each pair of roots is an integral or a twist."""
_FAR = 1e300
"""Margin: under the largest double, so that differences stay finite."""
_RADII = 30.0 ** np.arange(6, -5, -1)
"""Tuning: the ranges tried, in spreads, where the whole line holds too many roots."""
_FLAT_ROOT = 1e-7
"""Margin: in spans, over the root of rounding, by which a double root moves."""
_ISOLATED = 1e-5
"""Margin: over the cube root of rounding, the relative width of the cells around a triple root."""
_UNDERFLOWED = 1e-20
"""Derived: powers up to the 15th underflow only for arguments under this."""


def interval(low: float, high: float, open_low: bool = False, open_high: bool = False) -> Polyhedron:
    return Polyhedron(np.ones((1, 1)), *(np.array([entry]) for entry in (low, high, open_low, open_high)))


def scalar_intervals(
    pieces: list[Event], centre: float, spread: float, lattice: Lattice | None = None
) -> tuple[list[Polyhedron], list[Polyhedron]]:
    """The disjoint intervals of a union of simplified pieces, and the far half-lines on which it was not resolved.

    A formula with too many roots, such as a periodic one, is resolved only in its part nearest to `centre`.
    """
    intervals, window = [], np.array([-np.inf, np.inf])
    for piece in pieces:
        if isinstance(piece, Region):
            points = lattice and lattice.scaled(1 / piece.unit)
            found, (low, high) = _formula_intervals(
                Region(piece.condition), centre / piece.unit, spread / piece.unit, points
            )
            intervals += [part.scaled(piece.unit) for part in found]
            window = np.array([max(window[0], low * piece.unit), min(window[1], high * piece.unit)])
        else:
            assert isinstance(piece, Polyhedron)
            intervals.append(piece)
    unresolved = [interval(-np.inf, window[0]), interval(window[1], np.inf)]
    return _merged(intervals), [part for part, end in zip(unresolved, window, strict=True) if math.isfinite(end)]


def _merged(intervals: list[Polyhedron]) -> list[Polyhedron]:
    merged: list[list] = []
    for low, open_low, high, closed_high in sorted(
        (part.low[0], part.open_low[0], part.high[0], not part.open_high[0]) for part in intervals
    ):
        if merged and (low, open_low) <= (merged[-1][2], merged[-1][3]):
            merged[-1][2:] = max(merged[-1][2:], [high, closed_high])
        else:
            merged.append([low, open_low, high, closed_high])
    return [interval(low, high, open_low, not closed_high) for low, open_low, high, closed_high in merged]


def _differences(condition: Expression) -> Iterator[Expression]:
    """The functions at whose roots a condition can change."""
    if condition.operation in LOGICAL:
        for operand in condition.operands:
            yield from _differences(operand)
    elif condition.names:
        yield Expression("-", condition.operands) if condition.operation in COMPARISONS else condition


def _formula_intervals(
    region: Region, centre: float, spread: float, lattice: Lattice | None
) -> tuple[list[Polyhedron], tuple[float, float]]:
    (below, low), (above, high) = (_side_roots(region.condition, centre, spread, sign) for sign in (-1.0, 1.0))
    roots = np.unique(_onto_lattice(region.condition, np.concatenate([below, above]), lattice))
    roots = roots[np.diff(roots, prepend=-np.inf) > 4 * EPS * np.abs(roots)]
    ends = np.concatenate([[low], roots[(roots > low) & (roots < high)], [high]])
    finite = np.clip(ends, -_FAR, _FAR)
    # Between two roots any point tells; one that is near the centre is safe from overflow.
    quarter = np.minimum(np.diff(finite) / 4, np.minimum(np.abs(finite[:-1]), np.abs(finite[1:])) + spread)
    inside = region.contains(np.clip(centre, finite[:-1] + quarter, finite[1:] - quarter)[:, None])
    points = ends[1:-1][replace(region, slack=tie_slack).contains(ends[1:-1, None])]
    # Points that tie with each other are joined, or an atom there would count twice.
    tied = np.isin(ends[:-1], points) & np.isin(ends[1:], points) & (np.diff(finite) <= 2 * tie_slack(finite[1:]))
    inside = inside | tied
    between = [interval(a, b, True, True) for a, b in zip(ends[:-1][inside], ends[1:][inside], strict=True)]
    return between + [interval(x, x) for x in points], (low, high)


def _onto_lattice(condition: Expression, roots: Array, lattice: Lattice | None) -> Array:
    """Where a formula is nearly flat, rounding moves its root further from a lattice point than a tie forgives."""
    if lattice is None:
        return roots
    near = snap(lattice, roots)
    for function in _differences(condition):
        tied = function.evaluate_with_ties({"x1": near}, {"x1": tie_slack(near)})[0] == 0
        roots = np.where(tied & (np.abs(near - roots) <= _FLAT_ROOT * lattice.span), near, roots)
    return roots


@lru_cache(maxsize=16)
def _side_roots(condition: Expression, centre: float, spread: float, sign: float) -> tuple[Array, float]:
    """The roots on one side of the centre, from where the set may begin, and the point at which the list ends."""
    start = _gap_end(condition, centre, sign)
    # Margin: over the two factors of 10 by which a gap's end stops short.
    if abs(start) > _FAR / 100:
        return np.zeros(0), sign * math.inf
    # A strict comparison fails a little past its root, which may therefore lie just inside the gap.
    behind = start - sign * (1e-6 * spread + 1e-12 * abs(start))
    for radius in (math.inf, *(spread * _RADII)):
        end = start + sign * radius
        low, high = np.clip(sorted((behind, end)), -_FAR, _FAR)
        found = [_roots(function, low, high) for function in _differences(condition)]
        if all(part is not None for part in found):
            roots = sign * np.unique(
                sign * np.concatenate([np.zeros(0), *(part for part in found if part is not None)])
            )
            return roots, roots[_MOST_ROOTS] if len(roots) > _MOST_ROOTS else end
    return np.zeros(0), start


def _gap_end(condition: Expression, centre: float, sign: float) -> float:
    """A point such that the condition surely fails from the centre to a little beyond it; else the centre."""
    # Tuning: a factor of 10 apart, and then three rounds of 64 even steps.
    last, ends = centre, centre + sign * np.geomspace(1 / _FAR, _FAR, 601)
    for _ in range(4):
        low, high = np.minimum(ends, centre)[:, None], np.maximum(ends, centre)[:, None]
        clear = int(np.argmax(np.append(formula_range(condition, low, high).high > 0, True)))
        if clear < 2:
            break
        last = float(ends[clear - 2])
        # Tuning: each round narrows the stretch about 64 times.
        ends = np.linspace(last, ends[min(clear, len(ends) - 1)], 64)
    return last


def _ranks(x: Array) -> Array:
    """Doubles as consecutive integers, so that halving a cell is free of scale."""
    return np.sign(x).astype(np.int64) * np.abs(x).view(np.int64)


def _doubles(ranks: Array) -> Array:
    return np.sign(ranks) * np.abs(ranks).view(float)


def _halfway(low: Array, high: Array) -> Array:
    return (low >> 1) + (high >> 1) + (low & high & 1)


def _roots(function: Expression, low: float, high: float) -> Array | None:
    """Where the function changes sign or stops being defined; None if interval arithmetic cannot isolate that."""

    def values(ranks: Array) -> Array:
        return function.evaluate({"x1": _doubles(ranks)})

    def signs(ranks: Array) -> Array:
        return np.nan_to_num(np.sign(values(ranks)), nan=2.0)

    cells = _ranks(np.array([[low, high]]))
    while 0 < len(cells) <= _MOST_CELLS and (cells[:, 0] + 1 < cells[:, 1]).any():
        checkpoint()
        for _ in range(max(1, int(math.log2(_CELLS_AT_ONCE / len(cells))))):
            middle = _halfway(cells[:, 0], cells[:, 1])
            cells = np.stack([cells[:, 0], middle, middle, cells[:, 1]], axis=1).reshape(-1, 2)
        cells = cells[cells[:, 0] < cells[:, 1]]
        found = formula_range(function, _doubles(cells[:, :1]), _doubles(cells[:, 1:]))
        level = (found.low > 0) | (found.high < 0) | (found.low == found.high)
        # A pole at the very end of a cell does not show in its range.
        cells = cells[~(found.void | (level & ~found.holed)) | (signs(cells[:, 0]) != signs(cells[:, 1]))]
    corners = _doubles(cells)
    if (np.diff(corners)[:, 0] > np.maximum(_ISOLATED * np.abs(corners[:, 0]), 1 / _FAR)).any():
        return None

    left, right = cells[signs(cells[:, 0]) != signs(cells[:, 1])].T
    while (left + 1 < right).any():
        middle = _halfway(left, right)
        same = signs(middle) == signs(left)
        left, right = np.where(same, middle, left), np.where(same, right, middle)
    nearer = np.isnan(values(right)) | (np.abs(values(left)) < np.abs(values(right)))
    roots = _doubles(np.where(nearer, left, right))
    # A power underflows to 0 on an interval around its root.
    flat = (np.abs(roots) < _UNDERFLOWED) & (np.abs(values(_ranks(roots))) < 1 / _FAR) & (values(np.zeros(1, int)) == 0)
    return np.where(flat, 0.0, roots)
