"""One pass of the recursion over a course, under given twists."""

import math
from array import array
from dataclasses import dataclass

import numpy as np

from raresim_cli.estimators.walks.propagation.ledger import Course, Ledger
from raresim_cli.estimators.walks.propagation.mixed_survivors import MixedSurvivors, survivors_on
from raresim_cli.estimators.walks.propagation.moves import Grid, moves_of
from raresim_cli.estimators.walks.propagation.survivors import Chance
from raresim_cli.estimators.walks.propagation.work import Meter
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.numerics.arrays import EPS, Array, quiet
from raresim_cli.theory.paths.possible import SURVIVAL

_EXAGGERATION = 1e3
"""Margin: the effect of this many times the lost mass stands clear of the rounding in a difference of two passes."""
_UNSEEN = Chance(0.0, math.inf, 0.0)


@dataclass(frozen=True, eq=False)
class Findings:
    """Shape (5, looks): the three outcomes, then the mass that does not cross the upper side, and the lower."""

    log_value: Array
    log_lost: Array
    rounding: Array

    def ledger(self, source: int) -> Ledger:
        sources = np.zeros((3, len(self.rounding)), int)
        sources[:SURVIVAL] = source
        return Ledger(self.log_value[:3], self.log_lost[:3], np.tile(self.rounding, (3, 1)), sources)

    @quiet
    def passing(self) -> tuple[Array, Array]:
        return self.log_value[3:], np.logaddexp(self.log_lost[3:], self.log_value[3:] + np.log(self.rounding))


@dataclass(frozen=True, eq=False)
class Pass:
    """Armitage, McPherson and Rowe's recursion: f_k is f_(k-1), cut to the corridor, convolved with the step's law."""

    problem: BoundaryProblem
    course: Course
    twists: Array
    """One for each of the first looks of the course."""
    grid: Grid
    sees_all: bool
    """Whether the mass that goes on is wanted too, and not only the crossings on the twist's side."""
    log_lost: Array | None = None
    """A sharper bound on the effect of the lost mass, if one has been measured."""

    def run(self, meter: Meter, finer: float = 1.0, exaggerated: bool = False) -> Findings:
        course, grid, count = self.course, self.grid.finer(finer), len(self.twists)
        moves = moves_of(self.problem.process, grid, self.twists, course.strides[:count], meter)
        lows, highs = (grid.place(course.times[:count], levels[:count]) for levels in (course.low, course.high))
        survivors = survivors_on(grid, self.problem.process, float(self.twists[0]), self.problem.floor_level)
        if isinstance(survivors, MixedSurvivors):
            survivors.foresee(moves, lows, highs)
        found, rounding = array("d"), np.empty(count)
        for look, (move, low, high) in enumerate(zip(moves, lows.tolist(), highs.tolist(), strict=True)):
            meter.spend(survivors.move(move), count - 1 - look)
            meter.nodes += survivors.masses.size
            upper = survivors.beyond(high, 1) if survivors.sees(1) else _UNSEEN
            lower = survivors.beyond(low, -1) if survivors.sees(-1) else _UNSEEN
            under = survivors.beyond(high, -1, False) if self.sees_all and move.twist < 0 else _UNSEEN
            over = survivors.beyond(low, 1, False) if self.sees_all and move.twist > 0 else _UNSEEN
            survivors.cut(low, high)
            inside = survivors.inside() if self.sees_all and not move.twist else _UNSEEN
            found.extend(upper + lower + inside + under + over)
            rounding[look] = survivors.rounding
            if exaggerated:
                survivors.exaggerate(_EXAGGERATION)
        value, lost, log_unit = np.frombuffer(found).reshape(count, 5, 3).T
        with np.errstate(divide="ignore"):
            log_value, log_lost = (
                np.log(np.maximum(value, 0)) + log_unit,
                np.log(lost - np.minimum(value, 0)) + log_unit,
            )
        if self.log_lost is not None and not exaggerated:
            log_lost = np.minimum(log_lost, self.log_lost)
        return Findings(log_value, log_lost, rounding + 4 * EPS * (1 + np.abs(log_unit).max(axis=0)))

    @quiet
    def sharper_bound(self, plain: Findings, meter: Meter) -> Array:
        """Where a corridor wears the survivors down, the lost mass wears down with them. A second run measures how."""
        other = self.run(meter, exaggerated=True)
        larger, smaller = np.maximum(other.log_value, plain.log_value), np.minimum(other.log_value, plain.log_value)
        log_change = np.where(larger > -np.inf, larger + np.log(-np.expm1(smaller - larger) + EPS), -np.inf)
        # Margin: twice, since a finer grid loses a little more.
        return np.logaddexp(log_change - math.log(_EXAGGERATION), other.log_lost) + math.log(2)
