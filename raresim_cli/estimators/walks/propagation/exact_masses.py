"""Walks whose steps take a few values on a lattice, Markov chains included, by adding masses and never subtracting.

Every mass then keeps its own relative accuracy, so no twist is needed at any depth.
"""

import math
from dataclasses import dataclass

import numpy as np

from raresim_cli.estimators.walks.propagation.ledger import Count, Course, Ledger
from raresim_cli.estimators.walks.propagation.moves import laws_of
from raresim_cli.estimators.walks.propagation.work import Meter
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.boundaries.quantities import SIGNS
from raresim_cli.model.boundaries.sides import first_point
from raresim_cli.model.laws.families.counts import Binomial
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.numerics.arrays import EPS, Array, quiet
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.decimals import total
from raresim_cli.model.numerics.lattice import Lattice, lattice_through
from raresim_cli.model.numerics.logs import log_sum_exp
from raresim_cli.model.processes.markov import MarkovAdditive
from raresim_cli.theory.paths.certainty import common_slope, line_of, lines_are_parallel
from raresim_cli.theory.paths.possible import LOWER, OUTCOME_OF, SURVIVAL, UPPER

_MOST_VALUES = 1000
"""Tuning: each value of a step costs a pass over the masses."""
_MOST_UNKNOWNS = 1000
"""Tuning: with no horizon, the pairs of a state and a position, whose table takes their number squared."""


@dataclass(frozen=True)
class Jump:
    """From one state to another, by so many lattice points."""

    start: int
    end: int
    points: int
    log_probability: float


@dataclass(frozen=True, eq=False)
class ExactMasses:
    problem: BoundaryProblem
    jumps: list[Jump]
    log_initial: Array
    offset: float
    span: float

    @classmethod
    def of(cls, problem: BoundaryProblem) -> "ExactMasses | None":
        """None unless the steps can be listed, and are taken one at a time."""
        process, lattice = problem.process, problem.lattice
        if lattice is None or not problem.schedule.every_step:
            return None
        if problem.endless:  # positions are measured from the sides' slope, and must stand still
            if not lines_are_parallel(problem):
                return None
            slope = common_slope(problem)
            if (through := lattice_through(np.array([0.0, total([lattice.offset, -slope])]), [lattice.span])) is None:
                return None
            lattice = Lattice(slope, through.span)
        offset, span, tables = lattice.offset, lattice.span or 1.0, []
        for law in laws_of(process):
            if isinstance(law, Binomial) and law.support[1] <= _MOST_VALUES:
                values = np.arange(law.support[0], law.support[1] + 1)[:, None]
                law = Discrete.from_logs(values, law.log_mass(values))
            if not isinstance(law, Discrete) or len(law.values) > _MOST_VALUES:
                return None
            if law.errors is not None and law.errors.max() > EPS:  # a grid allows for them, through `cgf_error`
                return None
            points = np.rint((law.values[:, 0] - offset) / span).astype(np.int64).tolist()
            tables.append(list(zip(points, law.log_probabilities.tolist(), strict=True)))
        log_transition, log_initial, which = np.zeros((1, 1)), np.zeros(1), np.zeros((1, 1), int)
        if isinstance(process, MarkovAdditive):
            log_transition, log_initial, which = process.log_transition, process.log_initial, process.which
        jumps = [
            Jump(start, end, points, log_transition[start, end] + log_probability)
            for start, end in np.argwhere(log_transition > -np.inf).tolist()
            for points, log_probability in tables[which[start, end]]
        ]
        return cls(problem, jumps, log_initial, offset, span)

    @property
    def _range(self) -> tuple[int, int]:
        return min(jump.points for jump in self.jumps), max(jump.points for jump in self.jumps)

    def work(self) -> float:
        """Tuning: every factor here is roughly in nanoseconds."""
        if self.problem.endless:
            first, stop = self._positions()
            unknowns = (stop - first) * len(self.log_initial)
            band = min((self._range[1] - self._range[0] + 1) * len(self.log_initial), unknowns)
            # Tuning: measured nanoseconds.
            return unknowns * (4e4 + 20 * unknowns + 3 * band**2) if 0 < unknowns <= _MOST_UNKNOWNS else math.inf
        (least, greatest), n = self._range, int(self.problem.n)
        low, high = self.problem.corridor(0, n)
        with np.errstate(invalid="ignore"):
            widths = (high - np.maximum(low, self.problem.floor_level)) / self.span
        nodes = np.fmin(np.arange(n) * float(greatest - least), widths) + greatest - least
        # Tuning: measured nanoseconds.
        return float(len(self.jumps) * (3000.0 * n + 20 * nodes.sum()) + 5e4 * n)

    def count(self, meter: Meter) -> Count:
        return self._eliminated(meter) if self.problem.endless else self._stepped(meter)

    @quiet
    def _stepped(self, meter: Meter) -> Count:
        """The masses are kept as logs, with a row for each state."""
        problem, (least, greatest), n = self.problem, self._range, int(self.problem.n)
        low, high = problem.corridor(0, n)
        masses, first, found = self.log_initial[:, None], 0, np.full((3, n), -np.inf)
        for index in range(n):
            checkpoint(index / n)
            moved = np.full((len(masses), masses.shape[1] + greatest - least), -np.inf)
            for jump in self.jumps:
                target = moved[jump.end, jump.points - least : jump.points - least + masses.shape[1]]
                np.logaddexp(target, masses[jump.start] + jump.log_probability, out=target)
            first, meter.nodes = first + least, meter.nodes + moved.size
            if problem.floor is not None and (under := round(problem.floor_level / self.span) - first) > 0:
                held = log_sum_exp(moved[:, : under + 1])
                moved, first = np.column_stack([held, moved[:, under + 1 :]]), first + under
            position = (index + 1) * self.offset + self.span * np.arange(first, first + moved.shape[1])
            stop = int(np.searchsorted(position, high[index]))
            start = min(int(np.searchsorted(position, low[index], "right")), stop)
            for outcome, part in (
                (UPPER, moved[:, stop:]),
                (LOWER, moved[:, :start]),
                (SURVIVAL, moved[:, start:stop]),
            ):
                found[outcome, index] = log_sum_exp(part.ravel()) if part.size else -np.inf
            if start == stop:
                break
            masses, first = moved[:, start:stop], first + start
        # Each addition rounds a logarithm. Margin: that of a mass that matters is at most 60 below the result's.
        rounding = EPS * n * (len(self.jumps) + 4) * (60 - np.nan_to_num(found, neginf=0.0))
        course = Course(np.arange(n), np.arange(1.0, n + 1), np.ones(n), low, high, found > -np.inf)
        ledger = Ledger(found, np.full((3, n), -np.inf), rounding, np.zeros((3, n), int))
        return ledger.count(course, problem.rows)

    @property
    def _crossed_at(self) -> tuple[float, float]:
        """With no horizon, the lattice points at which the walk has crossed below, and above."""
        levels = {side.sign: line_of(side)[0] for side in self.problem.sides}
        below, above = first_point(np.array([levels.get(sign, math.inf) for sign in (-1, 1)]), 0.0, self.span).tolist()
        return -below, above

    def _positions(self) -> tuple[float, float]:
        """With no horizon, the first lattice point at which a walk can go on, and the one after the last."""
        (low, high), (least, greatest), floor = self._crossed_at, self._range, self.problem.floor_level / self.span
        first = max(low + 1, np.rint(floor), -np.inf if least < 0 else 0)
        return float(first), float(min(high, np.inf if greatest > 0 else max(first, 0) + 1))

    @quiet
    def _eliminated(self, meter: Meter) -> Count:
        """Grassmann, Taksar and Heyman's reduction: each pair in turn is cut out, and the paths through it joined.

        All is in logs. The first columns hold the chances of ending above, below or never, and the time taken.
        Row 0 is the start.
        """
        (first, stop), states, ends = map(int, self._positions()), len(self.log_initial), 4
        (low, high), floor = self._crossed_at, np.rint(self.problem.floor_level / self.span)
        positions, size = np.append(0, np.arange(first, stop)), (stop - first) * states
        table = np.full((size + 1, ends + size), -np.inf)
        table[:, ends - 1] = 0.0
        for jump in self.jumps:
            landing = np.maximum(positions + jump.points, floor).astype(np.int64)
            outcomes = [landing >= high, landing <= low]
            columns = np.select(outcomes, [UPPER, LOWER], ends + (landing - first) * states + jump.end)
            rows = np.append(0, 1 + np.arange(stop - first) * states + jump.start)
            starts = np.append(self.log_initial[jump.start], np.zeros(stop - first))
            table[rows, columns] = np.logaddexp(table[rows, columns], jump.log_probability + starts)
        for last in range(size, 0, -1):
            checkpoint(1 - last / size)
            row = table[last, : ends + last - 1]
            if (leaving := float(log_sum_exp(np.delete(row, ends - 1)))) == -np.inf:
                row[SURVIVAL] = leaving = 0.0
            entering, onward = np.flatnonzero(table[:last, ends + last - 1] > -np.inf), np.flatnonzero(row > -np.inf)
            joined, cells = table[entering, ends + last - 1, None] + (row[onward] - leaving), np.ix_(entering, onward)
            table[cells] = np.logaddexp(table[cells], joined)
        meter.nodes += size
        chances, time = table[0, : ends - 1], math.inf if table[0, SURVIVAL] > -np.inf else table[0, ends - 1]
        sums = {name: log_sum_exp(chances[[OUTCOME_OF[sign] for sign in signs]]) for name, signs in SIGNS.items()}
        by_quantity = sums | {"survival": chances[SURVIVAL], "stopping_time": time}
        logs = np.array([by_quantity[row.quantity] for row in self.problem.rows])
        # Margin: a path's weight gathers a few roundings in each elimination, each of a logarithm up to the deepest.
        rounding = 8 * EPS * (size + 2) * (size + 2 + np.abs(table[np.isfinite(table)]).max())
        return Count(logs, np.where(logs < np.inf, logs + math.log(rounding), -np.inf))
