"""Where formulas change their course in one variable, so that a rule can put a node in every stretch."""

import contextlib
from collections.abc import Iterable, Iterator

import numpy as np

from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.expression import Expression
from raresim_cli.model.formulas.algebra import BRANCHING, parts_of, substituted
from raresim_cli.model.numerics.arrays import Array

_MOST = 64
"""Tuning: the landmarks nearest to the centre are kept. Each costs a panel."""
_BESIDE = 1e-6
"""Tuning: in units of the scale. A parameter may be invalid at the point itself, as abs(z) is for a deviation."""
_TURNING = BRANCHING | {"sin", "cos", "^"}


def _parts_in(formula: Expression, name: str) -> Iterator[Expression]:
    """The largest parts in this name alone."""
    if formula.names == {name}:
        yield formula
    elif name in formula.names:
        for operand in formula.operands:
            yield from _parts_in(operand, name)


def _may_turn(formula: Expression) -> bool:
    parts = [part for part in parts_of(formula) if part.names]
    return sum(not part.operands for part in parts) > 1 or any(part.operation in _TURNING for part in parts)


def landmarks(formulas: Iterable[Expression], name: str, ends: Array, centre: float, scale: float) -> Array:
    """A point just beyond each jump, kink, pole and turn between the ends. A part with thousands of them gives none."""
    cuts: set[float] = set()
    for part in filter(_may_turn, {part for formula in formulas for part in _parts_in(formula, name)}):
        from raresim_cli.model.formulas.segments import Cutter, X

        cutter = Cutter(centre, scale)
        with contextlib.suppress(NumericalFailure):
            segments = cutter.smooth(substituted(part, {name: X}), *ends.tolist())
            cuts.update(segment.low for segment in segments)
            cuts.update(piece.low for segment in segments for piece in cutter.monotone(segment))
    places = np.array(sorted(cuts - {ends[0]}))
    places += np.minimum(_BESIDE * scale, np.diff(places, append=ends[1]) / 2)
    return np.sort(places[np.argsort(np.abs(places - centre))[:_MOST]])
