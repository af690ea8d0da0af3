"""Every row of a walk with no horizon between parallel lines: ruin and sequential tests."""

import math

import numpy as np

from raresim_cli.estimators.quadrature.enclosure import ONE, Enclosure
from raresim_cli.estimators.walks.propagation.ledger import Count
from raresim_cli.estimators.walks.propagation.moves import Grid, Move, Texture, coarsest_grid, laws_of, moves_of
from raresim_cli.estimators.walks.propagation.occupation import Exits, exits_from
from raresim_cli.estimators.walks.propagation.work import Meter
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.boundaries.quantities import SIGNS
from raresim_cli.model.boundaries.sides import first_point
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import EPS
from raresim_cli.theory.paths.certainty import common_slope, line_of, trivial_values
from raresim_cli.theory.paths.costs import drift, farthest, variance
from raresim_cli.theory.paths.ruin import lundberg_twist

_FAR_ENOUGH = 1e-10
"""Tuning: Cramer's constant is taken from a distance whose doubling changes it by no more than this."""
_FAR_WORK = 2e8
"""Tuning: or from where the search has cost this much. The last change goes into the bound."""


def _enclosed(value: float, error: float, log_unit: float = 0.0) -> Enclosure:
    """With the rounding of the unit's logarithm. A value under 0 is noise."""
    return Enclosure(max(value, 0.0), error + max(-value, 0.0) + 4 * EPS * (1 + abs(log_unit)) * abs(value), log_unit)


def _longest(move: Move) -> int:
    """The longest step, in nodes."""
    kernels = [*move.kernels, *(move.atoms or ())]
    return max(max(abs(kernel.first), abs(kernel.first + len(kernel.masses))) for kernel in kernels)


class EndlessRecursion:
    """Positions are measured from the boundaries' common slope, and levels outward, as sign * S."""

    def __init__(self, problem: BoundaryProblem) -> None:
        self.problem, self.law = problem, problem.limit
        sides = [side for side in problem.sides if line_of(side)[0] < math.inf]
        self.levels = {side.sign: line_of(side)[0] for side in sides}
        self.slope = common_slope(problem)
        self.gain = float(self.law.mean[0]) - self.slope
        self._grids: dict[float, Grid] = {}
        self._distance: tuple[float, float] | None = None

    @property
    def grids(self) -> list[Grid]:
        return list(self._grids.values())

    def count(self, meter: Meter, finer: float) -> Count:
        self._meter, self._finer, self._solved = meter, finer, dict[tuple[float, float, float], Exits]()
        self._moves: dict[float, tuple[Grid, Move]] = {}
        trivial = trivial_values(self.problem)
        rows = [ONE if index in trivial else self._row(row.quantity) for index, row in enumerate(self.problem.rows)]
        return Count.of(rows)

    def _row(self, quantity: str) -> Enclosure:
        if len(self.levels) == 2:
            return (
                self._time(self.levels) if quantity == "stopping_time" else self._exit(SIGNS[quantity][0], self.levels)
            )
        if quantity == "stopping_time":
            return self._time_to_one_side()
        ruin = self._ruin()
        return _enclosed(-math.expm1(ruin.log_value), math.exp(ruin.log_error)) if quantity == "survival" else ruin

    def _move(self, twist: float) -> tuple[Grid, Move]:
        process, twists = self.problem.process, np.array([twist])
        if twist not in self._grids:
            self._grids[twist] = coarsest_grid(process, twists, 1.0, slope=self.slope)
        if twist not in self._moves:
            grid = self._grids[twist].finer(self._finer)
            self._moves[twist] = grid, moves_of(process, grid, twists, np.ones(1), self._meter)[0]
        return self._moves[twist]

    def _place(self, level: float, grid: Grid) -> float:
        """An atom on a level crosses it. Margin: over the rounding in a place."""
        if grid.texture is Texture.LATTICE:
            return float(first_point(np.array(level), 0.0, grid.spacing)) - 0.5
        place = level / grid.spacing
        return place - 16 * EPS * max(abs(place), 1) * grid.holds_atoms

    def _exits(self, twist: float, places: dict[int, float]) -> Exits:
        grid, move = self._move(twist)
        key = twist, -places[-1], places[1]
        if key not in self._solved:
            self._solved[key] = exits_from(move, grid, -places[-1], places[1], self._meter)
        return self._solved[key]

    def _places(self, twist: float, levels: dict[int, float]) -> dict[int, float]:
        return {sign: self._place(level, self._move(twist)[0]) for sign, level in levels.items()}

    def _exit(self, sign: int, levels: dict[int, float]) -> Enclosure:
        """Against the drift, under Lundberg's twist, which makes that exit likely and leaves the mass at 1."""
        try:
            twist = lundberg_twist(self.law, sign, sign * self.slope) if sign * self.gain < 0 else 0.0
        except NumericalFailure:
            twist = 0.0
        places, decay = self._places(twist, levels), abs(twist) * self._move(twist)[0].spacing
        exits = self._exits(twist, places)
        value = exits.beyond(sign * places[sign], sign, decay)
        return _enclosed(value, exits.lost + self._move(twist)[1].rounding * exits.steps * value, -decay * places[sign])

    def _time(self, levels: dict[int, float]) -> Enclosure:
        exits = self._exits(0.0, self._places(0.0, levels))
        return _enclosed(exits.steps, exits.lost * self._longest_time(levels))

    def _longest_time(self, levels: dict[int, float]) -> float:
        """From any start, by Wald's identities: E T <= w / |gain|, and E T <= 4 w^2 / E step^2 as well.

        Here w is the corridor's width plus the longest step.
        """
        grid, move = self._move(0.0)
        width = sum(levels.values()) + _longest(move) * grid.spacing
        by_spread = 4 * width**2 / (float(variance(self.law, 0.0)) + self.gain**2)
        return 1 + min(width / abs(self.gain) if self.gain else math.inf, by_spread)

    def _time_to_one_side(self) -> Enclosure:
        """A second side is put where the drift leaves a chance under exp(-TAIL) of ever getting."""
        ((sign, level),) = self.levels.items()
        steps = np.geomspace(1, 1e12, 200)  # Tuning: each 15% past the last, up to more than any grid can hold
        wall = max(float((farthest(self.law, 0.0, -sign, steps) + sign * self.slope * steps).max()), 0.0)
        # Margin: over the maximum between those steps.
        levels = {sign: level, -sign: 1.25 * wall + self._move(0.0)[0].spacing * self._finer}
        if not math.isfinite(wall):
            raise NumericalFailure("the steps have a heavy tail, which no grid can hold")
        strays = self._exit(-sign, levels)
        later = (strays.value + strays.error) * math.exp(strays.log_scale) * self._longest_time(levels)
        return self._time(levels) + Enclosure(0.0, later)

    def _ruin(self) -> Enclosure:
        """psi(u) = exp(-gamma u) v(u), where v(u) tends to Cramer's constant C as the capital u grows.

        Under Lundberg's twist v(u) is the mean of exp(-gamma overshoot). A wall at the distance 2 D from the level
        splits it into the paths that cross before they meet the wall, and the others, for which it is C.
        """
        ((sign, level),) = self.levels.items()
        twist = lundberg_twist(self.law, sign, sign * self.slope)
        grid, move = self._move(twist)
        place, decay = self._place(level, grid), abs(twist) * grid.spacing

        def before_wall(start: float, far: float) -> tuple[float, float, float]:
            """The discounted and the plain chance of crossing first, and the error of either."""
            exits = self._exits(twist, {sign: start, -sign: 2 * far - start + 0.5 * (grid.texture is Texture.LATTICE)})
            value, chance = (exits.beyond(sign * start, sign, rate) for rate in (decay, 0.0))
            # Only value / chance and value - C chance are used, so mass that is misplaced acts through the spread
            # of the discounts alone. That keeps survival accurate where a slight drift puts them all near 1.
            # Margin: twice the longest overshoot that a kernel holds, and the rounding of an edge's weights.
            spread = -math.expm1(-2 * decay * (_longest(move) + max(-start, 0.0)))
            # Margin: 64 roundings, over those of the last few sums.
            return value, chance, spread * (exits.lost + move.rounding * exits.steps * value) + 64 * EPS

        def constant(far: float) -> tuple[float, float]:
            value, chance, error = before_wall(far + (place % 1 if place < 1 / EPS else 0.0), far)
            return value / chance, 2 * error / chance

        if self._distance is None:
            far, start = float(len(move.kernels[0].masses) + abs(move.kernels[0].first)) // 4 + 1, self._meter.spent
            while True:
                (near, error), (farther, _) = constant(far), constant(2 * far)
                if abs(near - farther) <= _FAR_ENOUGH * farther + 4 * error:
                    break
                far *= 2
                if self._meter.spent - start > _FAR_WORK and far > len(move.kernels[0].masses):
                    break
            self._distance = far, 4 * abs(near - farther)  # Margin: over the change at a doubling
        far = self._distance[0] * self._finer // 1
        value, error = constant(far)
        error += self._distance[1]
        if place < far:
            direct, chance, own_error = before_wall(place, far)
            value, error = direct + (1 - chance) * value, 2 * own_error + abs(1 - chance) * error
        # An error in gamma is that of the cgf over its slope there.
        slope = abs(float(drift(self.law, twist)) - self.slope)
        twist_error = (
            abs(move.log_growth) + laws_of(self.problem.process)[0].cgf_error(np.array([twist + 0j]))
        ) / slope
        # Margin: exp(100) is no bound already, and does not overflow.
        return _enclosed(value, error + value * math.expm1(min(twist_error * abs(level), 100)), -decay * place)
