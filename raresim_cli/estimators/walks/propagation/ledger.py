"""The chance of each outcome of each look, with its error, and the rows that follow from them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from raresim_cli.estimators.quadrature.enclosure import Enclosure
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.boundaries.quantities import BY_LOOK, SIGNS, Asked
from raresim_cli.model.numerics.arrays import EPS, Array, quiet
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.logs import log_sum_exp
from raresim_cli.theory.paths.possible import LOWER, OUTCOME_OF, SURVIVAL, UPPER, possible_outcomes


class Count(NamedTuple):
    """The logs of each row's value, and of a bound on every error but the spacing's, which `refined` then adds."""

    log_value: Array
    log_error: Array

    @classmethod
    def of(cls, rows: list[Enclosure]) -> "Count":
        return cls(np.array([row.log_value for row in rows]), np.array([row.log_error for row in rows]))

    def enclosures(self) -> list[Enclosure]:
        units = np.nan_to_num(np.maximum(self.log_value, self.log_error), neginf=0.0)
        return list(map(Enclosure, np.exp(self.log_value - units), np.exp(self.log_error - units), units))


@dataclass(frozen=True, eq=False)
class Course:
    """The part of a schedule that a recursion follows. Independent steps with no look are joined into strides."""

    indices: Array
    times: Array
    strides: Array
    low: Array
    high: Array
    possible: Array

    @classmethod
    def of(cls, problem: BoundaryProblem, wanted: Array | None = None) -> "Course":
        """`wanted` says, for the upper and the lower side, which looks to take."""
        schedule = problem.schedule
        low, high = problem.corridor(0, schedule.count)
        possible = possible_outcomes(problem)
        if wanted is not None:
            low, high = np.where(wanted[LOWER], low, -np.inf), np.where(wanted[UPPER], high, np.inf)
            possible = possible & np.array([*wanted, np.ones(len(low), bool)])
        indices = np.arange(len(low))
        if problem.process.independent and problem.floor is None:
            looked = (low > -np.inf) | (high < np.inf)
            looked[-1] |= wanted is None
            indices = np.flatnonzero(looked)
        times = schedule.times[indices]
        strides = schedule.strides if len(indices) == len(low) else np.diff(times, prepend=0.0)
        return cls(indices, times, strides, low[indices], high[indices], possible[:, indices])

    def level(self, outcome: int) -> Array:
        return self.high if outcome == UPPER else self.low


@dataclass(eq=False)
class Ledger:
    """Arrays of shape (outcomes, looks of a course). A chance is value +- (lost + rounding * value)."""

    log_value: Array
    log_lost: Array
    rounding: Array
    source: Array
    """Chances with the same positive number here owe their errors to the same misplaced mass."""

    @classmethod
    def unknown(cls, log_bounds: Array) -> "Ledger":
        shape = log_bounds.shape
        return cls(np.full(shape, -np.inf), log_bounds.copy(), np.zeros(shape), np.zeros(shape, int))

    @property
    @quiet
    def log_error(self) -> Array:
        return np.logaddexp(self.log_lost, self.log_value + np.log(self.rounding))

    def take_better(self, other: "Ledger") -> None:
        """From a ledger of the first looks."""
        count = other.log_value.shape[1]
        better = other.log_error < self.log_error[:, :count]
        for name, values in vars(other).items():
            getattr(self, name)[:, :count][better] = values[better]

    @quiet
    def balance(self, log_passing: Array, log_passing_error: Array) -> None:
        """Improves each chance from the others, since survival_(k-1) = survival_k + upper_k + lower_k.

        A twisted pass sees only one side. It gives the mass that does not cross the other: row UPPER of `log_passing`
        is survival_k + lower_k, and row LOWER is survival_k + upper_k.
        """
        values, errors = self.log_value.tolist(), self.log_error.tolist()
        passing, passing_errors = log_passing.tolist(), log_passing_error.tolist()

        def offer(outcome: int, look: int, *terms: tuple[int, float, float]) -> None:
            """A sum of terms, each a sign and the logs of a value and its error."""
            checkpoint()
            unit = max(max(value, error) for _, value, error in terms)
            if unit == math.inf or max(error for _, _, error in terms) >= errors[outcome][look]:
                return
            unit = max(unit, -1e300)  # Derived: finite, so that terms which are all 0 add to 0
            total = math.fsum(sign * math.exp(value - unit) for sign, value, _ in terms)
            error = sum(math.exp(error - unit) + 2 * EPS * math.exp(value - unit) for _, value, error in terms)
            log_error = unit + math.log(error) if error else -math.inf
            if log_error < errors[outcome][look]:
                values[outcome][look], errors[outcome][look] = (
                    unit + math.log(total) if total > 0 else -math.inf,
                    log_error,
                )

        def term(sign: int, outcome: int, look: int) -> tuple[int, float, float]:
            return (sign, values[outcome][look], errors[outcome][look]) if look >= 0 else (sign, 0.0, -math.inf)

        looks = range(len(values[0]))
        for look in looks:
            for side, other in ((UPPER, LOWER), (LOWER, UPPER)):
                offer(SURVIVAL, look, (1, passing[side][look], passing_errors[side][look]), term(-1, other, look))
            offer(SURVIVAL, look, term(1, SURVIVAL, look - 1), term(-1, UPPER, look), term(-1, LOWER, look))
        for look in reversed(looks[1:]):
            offer(SURVIVAL, look - 1, term(1, SURVIVAL, look), term(1, UPPER, look), term(1, LOWER, look))
        for look in looks:
            for side, other in ((UPPER, LOWER), (LOWER, UPPER)):
                before = term(1, SURVIVAL, look - 1)
                offer(side, look, before, (-1, passing[side][look], passing_errors[side][look]))
                offer(side, look, before, term(-1, SURVIVAL, look), term(-1, other, look))
        log_error = np.array(errors)
        changed = log_error < self.log_error
        self.log_value[changed], self.log_lost[changed] = np.array(values)[changed], log_error[changed]
        self.rounding[changed], self.source[changed] = 0.0, 0

    @quiet
    def total(self, outcomes: list[int], log_weights: Array | float = 0.0) -> tuple[float, float]:
        """The logs of a weighted sum over all looks, and of its error.

        Misplaced mass crosses once at most. If L_k has been lost by look k, where a crossing weighs w_k, the error is
        at most the sum over j of (L_j - L_(j-1)) max over k >= j of w_k, which is under (1 + log k) max L_k w_k.
        """
        checkpoint()
        values, lost = self.log_value[outcomes] + log_weights, self.log_lost[outcomes] + log_weights
        sources, errors = self.source[outcomes], [(values + np.log(self.rounding[outcomes])).ravel()]
        for source in np.unique(sources).tolist():
            own = lost[sources == source]
            once = own.max() + math.log1p(math.log(values.shape[1])) if source else np.inf
            errors.append(np.array([min(once, float(log_sum_exp(own)))]))
        return float(log_sum_exp(values.ravel())), float(log_sum_exp(np.concatenate(errors)))

    def count(self, course: Course, rows: tuple[Asked, ...]) -> Count:
        log_error, look_of = self.log_error, dict(zip(course.indices.tolist(), range(len(course.times)), strict=True))
        found = []
        for row in rows:
            if row.quantity in SIGNS:
                found.append(self.total([OUTCOME_OF[sign] for sign in SIGNS[row.quantity]]))
            elif row.quantity == "stopping_time":
                found.append(self.stopping_time(course))
            elif row.quantity in BY_LOOK and row.index not in look_of:
                found.append((-math.inf, -math.inf))
            else:
                cell = (OUTCOME_OF[BY_LOOK[row.quantity]], look_of[row.index]) if row.columns else (SURVIVAL, -1)
                found.append((self.log_value[cell], log_error[cell]))
        return Count(*np.array(found).T)

    @quiet
    def stopping_time(self, course: Course) -> tuple[float, float]:
        """E min(T, n) is the sum over the strides of stride * P(no crossing before it)."""
        value, error = self.total([SURVIVAL], np.log(np.append(course.strides[1:], 0.0)))
        value = float(np.logaddexp(value, math.log(course.strides[0])))
        return value, float(np.logaddexp(error, value + math.log(4 * EPS * (1 + abs(value)))))
