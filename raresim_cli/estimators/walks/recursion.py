"""The method `recursion`: which of its ways a problem takes, and the answer that comes of it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from raresim_cli.estimators.contract import Answer, Budget, Estimate
from raresim_cli.estimators.walks.method import WalkMethod
from raresim_cli.estimators.walks.propagation.endless import EndlessRecursion
from raresim_cli.estimators.walks.propagation.exact_masses import ExactMasses
from raresim_cli.estimators.walks.propagation.finite import FiniteRecursion
from raresim_cli.estimators.walks.propagation.ledger import Count
from raresim_cli.estimators.walks.propagation.moves import laws_of
from raresim_cli.estimators.walks.propagation.refinement import refined
from raresim_cli.estimators.walks.propagation.work import LOOK_WORK, MOST_WORK, Meter
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import Array, quiet
from raresim_cli.theory.paths.certainty import lines_are_parallel, trivial_values
from raresim_cli.theory.paths.horizons import LONGEST_HORIZON, NEGLIGIBLE, truncation
from raresim_cli.theory.verdict import Verdict

_QUICK_LISTING, _LONGEST_LISTING = 5e7, 3e9
"""Tuning: exact masses come before a grid up to the first work, and stand in for a grid that fails up to the second."""
_PASSES = 6
"""Tuning: about what a grid spends on each look, in passes, where more is asked than the chance of crossing."""
_TIGHT, _USELESS = 1e-4, 0.01
"""Tuning: a bound under the first ends the search for a better way, and one over the second is no answer."""
_NO_LONGER = 1e-6
"""Tuning: a horizon that leaves a bound under this is not made four times as long."""
_SHORTER_HORIZONS = (1000, 4000, 16_000, 64_000)
"""Tuning: each is four times the last, so the tries that fail cost a third of the one that does not."""


@dataclass(frozen=True)
class Recursion(WalkMethod):
    """Armitage, McPherson and Rowe's recursion for repeated significance tests, in twisted measures."""

    name = "recursion"
    only_samples = False

    def own_refusal(self, branch: BoundaryProblem) -> str | None:
        step, laws = branch.process.step, laws_of(branch.process)
        atoms = step.atoms()
        by_cycles = branch.endless and branch.process.independent  # which have no floor
        if step.is_discrete and (step.lattice if by_cycles else branch.lattice) is None:
            floor = ", the floor included" if step.lattice else ""
            return f"it needs the values of discrete steps to lie on one lattice{floor}"
        if atoms is not None and atoms[1].lattice is None:
            return "it needs the atoms of the steps to lie on one lattice"
        if len(laws) > 1 and atoms is not None and not step.is_discrete:
            return "with a markov law the increments must all have densities, or all lie on one lattice"
        if any(side.dips is not None for side in branch.sides):
            return "it looks only at the steps, and with polygonal monitoring this boundary can be crossed between them"
        return None

    def most_work(self, branch: BoundaryProblem, budget: Budget) -> float:
        return MOST_WORK

    def build(self, branch: BoundaryProblem, budget: Budget) -> Answer:
        meter = Meter(self.most_work(branch, budget))
        count = _best_count(branch, meter, budget.precision)
        if not _errors(branch, count).min(initial=np.inf) < _USELESS and _errors(branch, count).size:
            raise NumericalFailure("the grid did not converge within the work allowed")
        estimates = [
            Estimate(
                row.quantity,
                log_value if row.quantity == "stopping_time" else min(log_value, 0.0),
                log_error,
                "exact" if log_error == -math.inf else "numerical",
                value=math.inf if log_value == math.inf else None,
                columns=row.columns,
            )
            for row, log_value, log_error in zip(branch.rows, *(part.tolist() for part in count), strict=True)
        ]
        return Answer(algorithm=self.name, estimates=estimates, evaluations=meter.nodes)

    def verdict(self, branch: BoundaryProblem, nu: float) -> Verdict:
        reason = "The recursion is deterministic and draws no samples, so efficiency does not apply to it."
        return Verdict(nu, "undetermined", reason)


@quiet
def _errors(problem: BoundaryProblem, count: Count) -> Array:
    """The relative errors of the rows that are not exact."""
    errors = np.delete(np.exp(count.log_error - count.log_value), list(trivial_values(problem)))
    return errors[errors > 0]


def _quick_listing(problem: BoundaryProblem) -> float:
    """The work up to which exact masses are cheaper than a grid."""
    if not problem.process.independent:
        return _LONGEST_LISTING
    looks = 0 if problem.endless or problem.is_plain else problem.schedule.count
    return min(_QUICK_LISTING + _PASSES * LOOK_WORK * looks, _LONGEST_LISTING)


def _best_count(problem: BoundaryProblem, meter: Meter, precision: float | None) -> Count:
    """Tries each way that applies until one is tight, and takes each row from the best."""
    listed, ways = ExactMasses.of(problem), []
    listing_work = listed.work() if listed else math.inf
    lists_first = listing_work <= _quick_listing(problem)
    if listed and lists_first:
        ways.append(lambda: listed.count(meter))
    if not problem.endless:
        ways.append(lambda: refined(FiniteRecursion(problem), meter, precision))
    elif problem.process.independent and problem.floor is not None:
        ways.append(lambda: _run_length(problem, meter, precision))
    elif problem.process.independent:
        if lines_are_parallel(problem):
            ways.append(lambda: refined(EndlessRecursion(problem), meter, precision))
        ways.append(lambda: _up_to_a_horizon(problem, meter, precision))
    if listed and not lists_first and listing_work <= _LONGEST_LISTING:
        ways.append(lambda: listed.count(meter))
    best, failures = None, []
    for way in ways:
        try:
            count = way()
        except NumericalFailure as failure:
            failures.append(failure)
            continue
        best = count if best is None else Count(*np.where(count.log_error < best.log_error, count, best))
        if _errors(problem, best).max(initial=0.0) <= (precision or _TIGHT):
            break
    if best is None:
        raise failures[0] if failures else NumericalFailure(_NO_END)
    with np.errstate(divide="ignore"):
        for index, value in trivial_values(problem).items():
            best.log_value[index], best.log_error[index] = np.log(value), -np.inf
    return best


_NO_END = "with n: inf a markov law must have few states and positions, all on a lattice and between parallel lines"


def _run_length(problem: BoundaryProblem, meter: Meter, precision: float | None) -> Count:
    """Page's renewal argument: from the floor it is the mean length of a cycle over its chance of an alarm."""
    counts = [_best_count(cycle, meter, precision and precision / 4) for cycle in problem.cycles()]
    length, alarm = counts[0].enclosures()
    if not alarm.relative_error < 1 or not alarm.value:
        raise NumericalFailure("the chance of an alarm in one cycle is lost in rounding")
    time = length / alarm
    if problem.floor:
        first_length, returns = counts[1].enclosures()
        time = first_length + returns * time
    return Count.of([time] * len(problem.rows))  # the other rows are trivial


def _up_to_a_horizon(problem: BoundaryProblem, meter: Meter, precision: float | None) -> Count:
    """A finite walk holds all that matters: where lines diverge, ruin takes a few long steps, or no grid stands still.

    Between parallel lines the survivors die out sooner than Chernoff's bound shows, so shorter horizons are tried.
    No row can gain more than the survivors times the horizon.
    """
    steps, log_errors = truncation(problem)
    is_confined = len(problem.sides) == 2 and lines_are_parallel(problem)
    for shorter in _SHORTER_HORIZONS[: is_confined * int(np.searchsorted(_SHORTER_HORIZONS, steps / 2))]:
        finite = replace(problem, n=shorter, quantities=("survival", *(row.quantity for row in problem.rows)))
        log_value, log_error = _best_count(finite, meter, precision)
        log_rest = np.logaddexp(log_value[0], log_error[0]) + math.log(steps)
        count = Count(log_value[1:], np.logaddexp(log_error[1:], np.logaddexp(log_rest, log_errors)))
        if _errors(problem, count).max(initial=0.0) <= (precision or _NO_LONGER):
            return count
    count = _followed(problem, steps, meter, precision)
    # A row may be far rarer than the crossings that set the horizon, as survival is from beyond the boundary.
    shortfall = np.delete(log_errors - count.log_value, list(trivial_values(problem))).max()
    if -NEGLIGIBLE / 2 < shortfall < math.inf:
        steps, log_errors = truncation(problem, 2 * NEGLIGIBLE + shortfall)
        count = _followed(problem, steps, meter, precision)
    return Count(count.log_value, np.logaddexp(count.log_error, log_errors))


def _followed(problem: BoundaryProblem, steps: float, meter: Meter, precision: float | None) -> Count:
    if steps > LONGEST_HORIZON:
        raise NumericalFailure(f"a crossing can take {steps:.1e} steps, too many to follow on a grid")
    return _best_count(replace(problem, n=int(steps)), meter, precision)
