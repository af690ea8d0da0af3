"""A problem's answer given its common factors: for many values at once where the law allows, else one by one."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from raresim_cli.estimators.attempts import Attempt, first_accepted
from raresim_cli.estimators.contract import Answer, Budget, Sampler
from raresim_cli.estimators.inversion.scalar import ScalarInversion
from raresim_cli.estimators.inversion.window import Side
from raresim_cli.estimators.payoff import log_units, powers
from raresim_cli.estimators.quadrature.enclosure import UNKNOWN, ZERO, Enclosure
from raresim_cli.estimators.quadrature.goal import WORK, Goal
from raresim_cli.estimators.refusals import has_twist
from raresim_cli.estimators.rows.expectations import POWERS, row_densities, row_tails, serves
from raresim_cli.estimators.sums.contour import Contour
from raresim_cli.estimators.sums.method import SumMethod
from raresim_cli.estimators.sums.trivial import trivial_answer
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.families.law_rows import Rows
from raresim_cli.model.laws.ties import cut
from raresim_cli.model.numerics.arrays import Array, quiet
from raresim_cli.model.numerics.bounded_arrays import Bounded
from raresim_cli.model.problems import DensityProblem, OvershootProblem, SetProblem, TailProblem
from raresim_cli.model.processes.common_factors import FactorBranch
from raresim_cli.model.sets.events import Polyhedron

_LOOSE = 1e3
"""Tuning: a row whose bound is this many times the tolerance goes down the general path."""
_NODE_WORK, _MOST_WORK = WORK / 16, 30 * WORK
"""Tuning: for one value of the factors on the general path, and for all of them, which is about 15 s."""
Interval = tuple[float, float, bool, bool]
"""The ends, and whether each belongs to the set."""


@lru_cache(maxsize=8)
def intervals_of(problem: SetProblem) -> list[Interval] | None:
    """The set in units of S_n, if it is a few disjoint intervals on a line."""
    if problem.dim > 1:
        return None
    event, lattice = problem.stated_event.scaled(problem.scale), problem.total.lattice
    if isinstance(event, Polyhedron) and event.matrix.tolist() == [[1.0]]:
        pieces = [event]
    else:
        from raresim_cli.theory.sets.on_the_line import scalar_intervals
        from raresim_cli.theory.sets.reduction import intersection, simplify

        tidied = (intersection([p], 1) if isinstance(p, Polyhedron) else p for p in simplify(event, 1).pieces())
        try:
            pieces, unresolved = scalar_intervals([piece for piece in tidied if piece is not None], 0.0, 1.0, lattice)
        except NumericalFailure:
            return None
        if unresolved or any(piece.matrix.tolist() != [[1.0]] for piece in pieces):
            return None
    found = [(float(p.low[0]), float(p.high[0]), not p.open_low[0], not p.open_high[0]) for p in pieces]
    if lattice is None:
        return found
    return [
        (cut(problem.total, a, has_a), cut(problem.total, b, not has_b), True, True) for a, b, has_a, has_b in found
    ]


class GivenFactors:
    """The columns are those of `powers`, in units of the statistic."""

    def __init__(self, problem: SetProblem, branch: FactorBranch, tolerance: float) -> None:
        self.problem, self.branch, self.tolerance = problem, branch, tolerance
        self.most_work = _MOST_WORK
        self.intervals, self._log_units = intervals_of(problem), log_units(problem)
        self._powers = [float(power.sum()) for power in powers(problem)]
        self._origin = float(problem.threshold[0]) * problem.scale if isinstance(problem, OvershootProblem) else 0.0
        self._is_density = isinstance(problem, DensityProblem) and not problem.discrete
        self.log_ceilings = np.array([np.inf if power or self._is_density else 0.0 for power in self._powers])

    @cached_property
    def is_stacked(self) -> bool:
        """Whether the answers come from the rules for rows."""
        if not self.branch.terms or self.intervals is None or not set(self._powers) <= set(POWERS):
            return False
        return serves(self.branch.conditionings[0].probed_rows) and math.isfinite(self._origin)

    def columns(self, points: Array, log_floors: Array, spent: list[float] | None = None) -> Bounded:
        """`spent` gathers the work of the general path, which may then run out."""
        found, floors = Bounded.at_most(np.full(log_floors.shape, np.inf)), log_floors - self._log_units
        if self._is_density and not all(term.step.has_fixed_atoms for term in self.branch.with_factors):
            raise NumericalFailure("the law's atoms move with the factors, which hides its density", "use tail")
        if self.is_stacked:
            for batch in self.branch.conditionings[0].batches(len(points)):
                found.put(batch, self._of_rows(self.branch.rows(points[batch], self.problem.n), floors[batch]))
        is_loose = (found.relative_error > _LOOSE * self.tolerance) & (found.log_error > floors)
        known: dict[bytes, Bounded] = {}
        for index in np.flatnonzero((is_loose | (found.error == np.inf)).any(axis=1)).tolist():
            if (key := points[index].tobytes()) not in known:
                known[key] = self._alone(points[index], floors[index], [] if spent is None else spent)
            is_tighter = known[key].log_error < found.take(index).log_error
            found.put((index, is_tighter), known[key].take(is_tighter))
        return found.times_exp(self._log_units)

    @quiet
    def _of_rows(self, rows: Rows, floors: Array) -> Bounded:
        shift, tolerance = self.problem.n * self.branch.shift, self.tolerance
        if isinstance(self.problem, DensityProblem) and not (self.problem.discrete and self.problem.total.lattice):
            at = float(self.problem.at[0]) * self.problem.scale - shift
            if self._is_density and rows.family.counts:
                return Bounded.zeros((len(rows), 1))
            return row_densities(rows, at, tolerance, floors[:, 0]).reshaped(-1, 1)
        chance = Bounded.zeros(len(rows))
        for low, high, has_low, has_high in self.intervals or []:
            # From the side on which the mean lies, so that the two tails are small and do not cancel.
            mirrored = np.full(len(rows), low == -math.inf) | (rows.mean > low / 2 + high / 2 - shift)
            part = Bounded.zeros(len(rows))
            for sign, chosen, ends in ((1, ~mirrored, (low, has_low, high)), (-1, mirrored, (high, has_high, low))):
                if chosen.any():
                    own, floor = rows.take(chosen).scaled(sign), floors[chosen, 0]
                    near = _tail(own, sign * (ends[0] - shift), ends[1], tolerance, floor)
                    far = _tail(own, sign * (ends[2] - shift), not (has_high, has_low)[sign < 0], tolerance, floor)
                    part.put(chosen, near.plus(far.negated()))
            chance = chance.plus(part)
        excesses = [
            row_tails(rows, self._origin - shift, tolerance, int(power), False, floor) if power else chance
            for power, floor in zip(self._powers, floors.T, strict=True)
        ]
        return Bounded.stacked(excesses, axis=1)

    def _alone(self, point: Array, floors: Array, spent: list[float]) -> Bounded:
        """In units of S_n. The errors are infinite where no method earns a bound."""
        problem, found = replace(self.problem, distribution=self.branch.given(point)), [UNKNOWN] * len(floors)
        with contextlib.suppress(NumericalFailure):
            if self._is_density and problem.total.is_discrete:
                found = [ZERO]
            elif self.intervals is not None and math.isfinite(self._origin) and has_twist(problem):
                found = list(self._inverted(problem, floors))
                spent.append(sum(each.evaluations for each in found) * problem.transform.cost)
            else:
                found = [each.times_exp(-unit) for each, unit in zip(_solved(problem), self._log_units, strict=True)]
        if len(spent) > 1:  # only their sum matters
            spent[:] = [sum(spent)]
        if sum(spent) > self.most_work:
            raise NumericalFailure("the answers given the factors take too long to bound")
        return Bounded(*np.array([(each.value, each.error, each.log_scale) for each in found]).T)

    def _inverted(self, problem: SetProblem, floors: Array) -> Iterator[Enclosure]:
        inversion = ScalarInversion(law := problem.transform)
        ends = [(cut(law, a, has_a), cut(law, b, not has_b)) for a, b, has_a, has_b in self.intervals or []]
        for power, floor in zip(self._powers, floors.tolist(), strict=True):
            goal = Goal(self.tolerance, _NODE_WORK, floor)
            if isinstance(problem, DensityProblem) and self._is_density:
                yield inversion.density(float(problem.at[0]) * problem.scale, goal)
            else:
                yield sum((inversion.expectation(Side(*end, power, self._origin), goal) for end in ends), ZERO)


def _tail(rows: Rows, x: float, with_ties: bool, tolerance: float, floor: Array) -> Bounded:
    if math.isfinite(x):
        return row_tails(rows, x, tolerance, 0, with_ties, floor)
    return Bounded(np.full(len(rows), float(x < 0)), np.zeros(len(rows)), np.zeros(len(rows)))


def _solved(problem: SetProblem) -> list[Enclosure]:
    """A vector sum, a curved set or a heavy tail, by the methods that earn a bound."""
    from raresim_cli.estimators.sums.by_convolution import Convolution
    from raresim_cli.estimators.sums.enumeration import by_enumeration
    from raresim_cli.estimators.sums.union import by_inclusion

    def by(method: SumMethod) -> Answer | Sampler:
        if reason := method.refusal(problem):
            raise NumericalFailure(reason)
        return method.build(problem, Budget())

    attempts = [Attempt("contour", lambda: by(Contour())), Attempt("convolution", lambda: by(Convolution()))]
    if isinstance(problem, TailProblem) and not problem.target.convex and has_twist(problem):
        attempts[0] = Attempt("contour", lambda: by_inclusion(problem, Budget()))
    if isinstance(problem, TailProblem) and problem.total.is_discrete:
        attempts.append(Attempt("enumeration", lambda: by_enumeration(problem)))
    answer = trivial_answer(problem) or first_accepted(attempts, Budget())
    assert isinstance(answer, Answer)
    found = [_enclosure(each.sign, each.log_value, each.log_error) for each in answer.estimates]
    if len(powers(problem)) < 3:
        return found[: len(powers(problem))]
    assert isinstance(problem, OvershootProblem)  # the mean excess, from the tail mean
    excess = ZERO if found[0].is_zero else found[0] * (found[-1] - Enclosure(float(problem.threshold[0])))
    return [*found[:2], excess]


def _enclosure(sign: float, log_value: float, log_error: float) -> Enclosure:
    if (top := max(log_value, log_error)) == -math.inf:
        return ZERO
    return Enclosure(sign * math.exp(log_value - top), math.exp(log_error - top), top) if top < math.inf else UNKNOWN
