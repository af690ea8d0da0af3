"""Every row of a walk with a horizon, from as few twisted passes as give each its own relative accuracy."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from raresim_cli.estimators.walks.propagation.ledger import Count, Course, Ledger
from raresim_cli.estimators.walks.propagation.moves import Grid, coarsest_grid
from raresim_cli.estimators.walks.propagation.passes import Findings, Pass
from raresim_cli.estimators.walks.propagation.work import LOOK_WORK, MOST_WORK, TOO_LONG, Meter
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.boundaries.quantities import BY_LOOK, DEFAULT_QUANTITIES, SIGNS
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import Array, quiet
from raresim_cli.theory.paths.aims import aims_at, is_like
from raresim_cli.theory.paths.looks import NEGLIGIBLE, log_chernoff_bounds
from raresim_cli.theory.paths.possible import OUTCOME_OF, SURVIVAL

_TOLERANCE = 1e-9
"""Tuning: a row whose rounding is a larger share of it gets a pass of its own, at the cost of that pass."""
_LOOSEST = 1e-5
"""Tuning: the most to which that share grows with the number of looks."""
_LOG_SHALLOW = -7.0
"""Tuning: where Chernoff's bound is above this, one untwisted pass may well serve both sides."""
_LOG_UNIMPORTANT = -32.0
"""Margin: looks whose errors are this far under a sum, 1e-14 of it, stay under the tolerance even 1e4 together."""


class FiniteRecursion:
    """The first count chooses the passes, on their coarsest grids. Later counts repeat them on finer ones."""

    def __init__(self, problem: BoundaryProblem) -> None:
        self.problem, self.passes = problem, list[Pass]()
        self.sees_all = problem.quantities != DEFAULT_QUANTITIES
        if {"survival", "stopping_time"} & set(problem.quantities) and problem.schedule.count * LOOK_WORK > MOST_WORK:
            low, high = problem.corridor(0, problem.schedule.count)  # these rows need every look
            if np.count_nonzero((low > -np.inf) | (high < np.inf)) * LOOK_WORK > MOST_WORK:
                raise NumericalFailure(TOO_LONG)
        log_bounds, wanted, self.log_left_out = log_chernoff_bounds(problem), None, -math.inf
        if not self.sees_all and problem.process.independent and problem.floor is None:
            wanted = log_bounds[:SURVIVAL] >= log_bounds[:SURVIVAL].max() - NEGLIGIBLE
            self.log_left_out = float(np.logaddexp.reduce(log_bounds[:SURVIVAL][~wanted], initial=-np.inf))
        self.course = Course.of(problem, wanted)
        self.log_bounds = np.where(self.course.possible, log_bounds[:, self.course.indices], -np.inf)
        # Tuning: rounding grows with the number of looks, and each look's share of a sum shrinks with it.
        looks = len(self.course.times)
        self.log_tolerance = math.log(_TOLERANCE * (1 + looks / 30))
        self.log_look_tolerance = math.log(min(_TOLERANCE * (1 + (looks / 30) ** 2), _LOOSEST))

    @property
    def grids(self) -> list[Grid]:
        return [each.grid for each in self.passes]

    def count(self, meter: Meter, finer: float) -> Count:
        findings = [each.run(meter, finer) for each in self.passes] if self.passes else self._choose_passes(meter)
        log_value, log_error = self._ledger(findings).count(self.course, self.problem.rows)
        return Count(log_value, np.logaddexp(log_error, self.log_left_out))

    def _ledger(self, findings: list[Findings]) -> Ledger:
        ledger, shape = Ledger.unknown(self.log_bounds), (2, len(self.course.times))
        passing, errors = np.full(shape, -np.inf), np.full(shape, np.inf)
        for number, (own, found) in enumerate(zip(self.passes, findings, strict=True), 1):
            crosses_once = self.problem.floor is None and own.log_lost is None and not np.ptp(own.twists)
            ledger.take_better(found.ledger(number if crosses_once else 0))
            values, own_errors = found.passing()
            better = own_errors < errors[:, : len(own.twists)]
            passing[:, : len(own.twists)][better], errors[:, : len(own.twists)][better] = (
                values[better],
                own_errors[better],
            )
        if self.sees_all and findings:
            ledger.balance(passing, errors)
        return ledger

    def _choose_passes(self, meter: Meter) -> list[Findings]:
        findings: list[Findings] = []
        given_up, ledger = np.zeros(self.log_bounds.shape, bool), self._ledger([])
        while (urgency := np.where(given_up, -np.inf, self._urgency(ledger))).max() > -np.inf:
            outcome, backward = divmod(int(np.argmax(urgency[:, ::-1])), urgency.shape[1])
            look = urgency.shape[1] - 1 - backward
            length = int(np.flatnonzero((urgency > -np.inf).any(axis=0))[-1]) + 1
            before = ledger.log_error[outcome, look]
            try:
                for _ in self._attempts(outcome, look, length, findings, meter):
                    ledger = self._ledger(findings)
                    if self._urgency(ledger)[outcome, look] == -np.inf:
                        break
            except NumericalFailure:
                if not findings:
                    raise
                if meter.spent > meter.most / 2:
                    break
            if ledger.log_error[outcome, look] >= before - 1:  # its neighbours would fare no better
                given_up[outcome, look - look // 8 : look + look // 8 + 1] = True
        return findings

    def _attempts(self, outcome: int, look: int, length: int, findings: list[Findings], meter: Meter) -> Iterator[None]:
        """Adds to the findings, by one run at a time, in ways that may make this outcome of this look accurate."""
        problem, course = self.problem, self.course
        if length * LOOK_WORK > meter.most:
            raise NumericalFailure(TOO_LONG)
        aims = aims_at(problem, course.times, course.low, course.high, outcome, look)
        is_shallow = problem.floor is None and self.log_bounds[outcome, look] > _LOG_SHALLOW
        if is_shallow and not self.passes and (self.sees_all or len(problem.sides) == 2):
            aims = chain([np.zeros(look + 1)], aims)
        for aim in aims:
            alike = (i for i, old in enumerate(self.passes) if is_like(problem.limit, course.strides, aim, old.twists))
            if (index := next(alike, None)) is None:
                twists = np.append(aim, np.full(length - len(aim), aim[-1]))
                grid = coarsest_grid(problem.process, twists, course.strides[:length].min(), problem.floor_level)
                fresh = Pass(problem, course, twists, grid, self.sees_all)
                findings.append(fresh.run(meter))
                self.passes.append(fresh)
                index = len(findings) - 1
                yield
            old = self.passes[index]
            is_confined = (course.high - np.maximum(course.low, problem.floor_level))[:look].min(
                initial=np.inf
            ) < np.inf
            if old.log_lost is None and is_confined:
                log_lost = old.sharper_bound(findings[index], meter)
                self.passes[index] = replace(old, log_lost=log_lost)
                findings[index] = replace(findings[index], log_lost=np.minimum(findings[index].log_lost, log_lost))
                yield

    @quiet
    def _urgency(self, ledger: Ledger) -> Array:
        """For each chance that keeps a row from its accuracy, how much; -inf for the others."""
        log_error, urgency = ledger.log_error, np.full(self.log_bounds.shape, -np.inf)
        inaccurate = log_error > ledger.log_value + self.log_tolerance

        def add_sum(outcomes: list[int], errors: Array, log_value: float, log_total_error: float) -> None:
            if log_total_error > log_value + self.log_tolerance:
                shares = errors - max(log_value, errors.max())
                matters = (shares > _LOG_UNIMPORTANT) & inaccurate[outcomes]
                urgency[outcomes] = np.maximum(urgency[outcomes], np.where(matters, shares, -np.inf))

        for quantity in self.problem.quantities:
            if quantity in SIGNS:
                outcomes = [OUTCOME_OF[sign] for sign in SIGNS[quantity]]
                add_sum(outcomes, log_error[outcomes], *ledger.total(outcomes))
            elif quantity == "stopping_time":
                weighted = log_error[[SURVIVAL]] + np.log(np.append(self.course.strides[1:], 0.0))
                add_sum([SURVIVAL], weighted, *ledger.stopping_time(self.course))
            elif quantity in BY_LOOK:
                outcome = OUTCOME_OF[BY_LOOK[quantity]]
                urgency[outcome, log_error[outcome] > ledger.log_value[outcome] + self.log_look_tolerance] = 0.0
            elif inaccurate[SURVIVAL, -1]:
                urgency[SURVIVAL, -1] = 0.0
        return urgency
