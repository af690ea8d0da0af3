"""Boundaries from spending functions, as in Lan and DeMets, "Discrete sequential boundaries for clinical trials".

Each look's level is the root of P(first crossing there) = spend(t_k) - spend(t_(k-1)). Where the walk has atoms no
level may spend just that. It is then the nearest that spends no more, and the rest is carried to the next look.
"""

import math
from dataclasses import replace

import numpy as np

from raresim_cli.estimators.walks.propagation.mixed_survivors import survivors_on
from raresim_cli.estimators.walks.propagation.moves import SMOOTH_RATIO, Grid, Texture, coarsest_grid, moves_of
from raresim_cli.estimators.walks.propagation.survivors import Survivors
from raresim_cli.estimators.walks.propagation.work import Meter
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.boundaries.shapes import Boundary
from raresim_cli.model.errors import ModelError, NumericalFailure
from raresim_cli.model.expression import Expression
from raresim_cli.model.numerics.arrays import EPS, Array, quiet
from raresim_cli.model.numerics.roots import Probe, find_root
from raresim_cli.theory.paths.aims import aims_at
from raresim_cli.theory.paths.costs import farthest, variance
from raresim_cli.theory.paths.possible import OUTCOME_OF

_NAMES = {1: "upper", -1: "lower"}
_ACCURATE, _ACCEPTED = 1e-8, 1e-4
"""Tuning: the relative error aimed at in each look's chance, and the largest that is not refused."""
_CHEAP_WORK = 1e9
"""Tuning: past this, levels that are accepted are not refined further."""
_COMMON = 0.05
"""Tuning: a rarer crossing may lie against a jump of the density, which only the grid of its own twist resolves."""
_MOST_SWEEPS = 10
"""Tuning: with a rough law each costs twice the last."""
_ROOT_WORK = 4e5
"""Tuning: of one look's root, roughly in nanoseconds."""
_LOG_HOPELESS = 10.0
"""Margin: over the change in the log of a look's error between the guessed level and the true one."""
_SLOPE_STEP = 1e-4
"""Tuning: in nodes, the difference over which Newton's method takes a slope."""


def with_spending(problem: BoundaryProblem, functions: dict[int, Expression]) -> BoundaryProblem:
    """The problem in which each side, by its sign, has the levels that spend its function."""
    key = f"{_NAMES[next(iter(functions))]}.spend"
    if len(problem.branches) > 1 or not problem.process.has_transform or problem.monitoring == "polygonal":
        raise ModelError(
            "a spending function needs one law with a transform, looked at after whole steps or at `looks`; "
            "give the levels themselves",
            key,
        )
    indices = problem.schedule.look_indices
    times = problem.schedule.times[indices]
    search = _Search(problem, {sign: _increments(spend, times, problem.n, sign) for sign, spend in functions.items()})
    search.run()
    unit = np.sqrt(times) if problem.statistic == "z" else problem.scale
    found = {}
    for sign in functions:
        levels = search.levels[sign][indices]
        # Derived: a finite level that stops every walk, since a lower list cannot hold inf.
        values = np.where(levels < np.inf, sign * np.maximum(levels, -1e300) / unit, np.nan)
        found[sign] = Boundary.per_step(values, problem.looks)
    return replace(problem, upper=found.get(1, problem.upper), lower=found.get(-1, problem.lower))


def _increments(spend: Expression, times: Array, n: float, sign: int) -> Array:
    spent = np.broadcast_to(spend.evaluate({"k": times, "n": n, "t": times / n}), times.shape)
    increments = np.diff(spent, prepend=0.0)
    rounding = 64 * EPS * np.abs(spent)  # Margin: over the rounding of a formula that is flat
    for wrong, fault, remedy in (
        (np.isnan(spent), "has no value", "make it a number at every look"),
        (increments < -rounding, "falls", "it is the chance of having left by time t, so make it rise from 0"),
        (spent > 1 + rounding, "spends more than is left", "keep it at or under 1"),
    ):
        if wrong.any():
            at = int(np.argmax(wrong))
            where = f"at look {at + 1}, where t = {times[at] / n:g} and it is {spent[at]:g}"
            raise ModelError(f"the spending function {fault} {where}: {remedy}", f"{_NAMES[sign]}.spend")
    return np.where(increments > rounding, increments, 0.0)


class _Search:
    """Levels are outward, as sign * S, and start at Chernoff's bounds.

    A sweep solves every look under a twist that makes its crossing typical. Sweeps repeat on finer grids until the
    levels of one spend the right chances in the next.
    """

    def __init__(self, problem: BoundaryProblem, increments: dict[int, Array]) -> None:
        schedule = problem.schedule
        self.problem, self.times, self.strides, self.meter = problem, schedule.times, schedule.strides, Meter()
        low, high = problem.corridor(0, schedule.count)
        self.levels, self.targets = {1: high.copy(), -1: -low}, {}
        for sign, own in increments.items():
            self.targets[sign] = targets = np.zeros(schedule.count)
            targets[schedule.look_indices] = own
            with np.errstate(divide="ignore"):
                # Derived: no positive double is under exp(-800).
                guesses = farthest(problem.limit, 0.0, sign, self.times, np.minimum(-np.log(targets), 800) + 1)
            ends = sign * problem.limit.support[sign > 0] * self.times
            if not problem.process.step.is_discrete and (guesses >= ends).any():
                # No twist aims at the very end. Within d of it, t steps with a density have a chance near (d / sd)^t.
                inset = math.sqrt(variance(problem.limit, 0.0)) * targets ** (1 / self.times)
                guesses = np.where(guesses >= ends, ends - inset, guesses)
            self.levels[sign] = np.where(targets > 0, guesses, np.inf)
        self.spent = {sign: np.zeros(schedule.count) for sign in increments}
        self.log_errors = {sign: np.zeros(schedule.count) for sign in increments}
        # Tuning: the bound on the rounding grows with the number of looks, and each look's share of the chance shrinks.
        self.tolerance = np.minimum(_ACCURATE * (1 + (np.arange(schedule.count) / 30) ** 2), _ACCEPTED)

    def run(self) -> None:
        finer = 1.0
        for _ in range(_MOST_SWEEPS):
            self.unsolved = {sign: targets > 0 for sign, targets in self.targets.items()}
            self.mismatch, self.textures, passes = 0.0, set[Texture](), 0
            last = max(int(np.flatnonzero(own).max(initial=0)) for own in self.unsolved.values())
            self._follow(np.zeros(last + 1), finer, is_aimed=False)
            for sign, unsolved in self.unsolved.items():
                while unsolved.any():
                    self._solve_from(sign, int(np.argmax(unsolved)), finer)
                    passes += 1
            is_rough = Texture.ROUGH in self.textures
            used_guesses = passes > 0 and len(self.targets) > 1  # of one side, while solving the other
            enough = _ACCURATE * 10 if self.meter.spent < _CHEAP_WORK else _ACCEPTED
            if not (is_rough or used_guesses) or self.mismatch <= max(enough, self.tolerance[-1]):
                return
            finer *= 2.0 if is_rough else 1.0
        if self.mismatch > _ACCEPTED:
            raise NumericalFailure(f"they still missed by {self.mismatch:.1g} of a look's chance on the finest grid")

    def _solve_from(self, sign: int, index: int, finer: float) -> None:
        """Each try also brings the level nearer, and so gives the next a better aim."""
        for attempt in range(6):  # Tuning: more than the aims that `aims_at` has for one look
            high = self.levels[1]
            aims = aims_at(self.problem, self.times, np.minimum(-self.levels[-1], high), high, OUTCOME_OF[sign], index)
            usable = [aim for aim, _ in zip(aims, range(attempt + 1), strict=False) if aim[-1] * sign >= 0]
            if usable:
                # Tuning: the pass goes on about as far again, since its twist may serve the next looks too.
                rest = np.full(min(len(self.times), 2 * index + 16) - index - 1, usable[-1][-1])
                self._follow(np.append(usable[-1], rest), finer)
            if not self.unsolved[sign][index]:
                return
        raise NumericalFailure(f"the chance to spend at time {self.times[index]:g} is lost in rounding")

    def _follow(self, twists: Array, finer: float, is_aimed: bool = True) -> None:
        process, floor, count = self.problem.process, self.problem.floor_level, len(twists)
        grid = coarsest_grid(process, twists, self.strides[:count].min(), floor)
        self.textures.add(grid.texture)
        # Derived: two ratios finer, a smooth transform is under exp(-36) where the filter starts.
        grid = grid.finer({Texture.LATTICE: 1.0, Texture.SMOOTH: SMOOTH_RATIO**2, Texture.ROUGH: finer}[grid.texture])
        survivors = survivors_on(grid, process, float(twists[0]), floor)
        for index, move in enumerate(moves_of(process, grid, twists, self.strides[:count], self.meter)):
            self.meter.spend(survivors.move(move), count - 1 - index)
            for sign, unsolved in self.unsolved.items():
                if not (unsolved[index] and survivors.sees(sign)):
                    continue
                target = self._target(grid, sign, index)
                if not move.twist and self._takes_all(survivors, grid, sign, index, target):
                    continue
                if is_aimed or grid.texture is not Texture.ROUGH or target > _COMMON:
                    self._solve(survivors, grid, sign, index, target)
            high, low = (self._place(grid, sign, index) * sign for sign in (1, -1))
            survivors.cut(min(low, high), high)

    def _place(self, grid: Grid, sign: int, index: int) -> float:
        """Outward. A level that was found on a lattice point stops that point."""
        place = float(self.levels[sign][index] - sign * self.times[index] * grid.offset) / grid.spacing
        is_found = sign in self.targets and grid.texture is Texture.LATTICE and math.isfinite(place)
        return math.ceil(place - 0.25) - 0.5 if is_found else place  # Margin: over the rounding in a place

    def _target(self, grid: Grid, sign: int, index: int) -> float:
        """With what earlier looks could not spend, where there are atoms."""
        target = float(self.targets[sign][index])
        if grid.texture is Texture.LATTICE or grid.holds_atoms:
            return max(math.fsum(self.targets[sign][: index + 1]) - math.fsum(self.spent[sign][:index]), target)
        return target

    @quiet
    def _solve(self, survivors: Survivors, grid: Grid, sign: int, index: int, target: float) -> None:
        is_lattice, origin = grid.texture is Texture.LATTICE, sign * self.times[index] * grid.offset

        def excess(place: float) -> tuple[float, float]:
            """The logs of the target, and of the error, over the chance of crossing there; they rise with the place."""
            value, lost, log_unit = survivors.beyond(sign * place, sign)
            return math.log(target) - log_unit - float(np.log(max(value, lost))), log_unit + math.log(lost / target)

        def probe(places: Array, rows: Array) -> Probe:
            miss, log_error = excess(float(places[0]))
            slope = math.nan if is_lattice else (excess(float(places[0]) + _SLOPE_STEP)[0] - miss) / _SLOPE_STEP
            noise = 1e-11 + min(math.exp(min(log_error, 0.0)), _ACCEPTED) / 100  # Tuning: well inside the error
            # Margin: over rounding, so that a lattice level whose chance is just the target is taken.
            return Probe(np.array([miss + 1e-12 * is_lattice]), np.array([slope]), -1.0 if is_lattice else noise)

        ends = sorted(sign * (survivors.first + shift) for shift in (-1, survivors.masses.shape[-1]))
        start = self._place(grid, sign, index)
        before, log_error = excess(start)
        if log_error > max(self.log_errors[sign][index], math.log(self.tolerance[index])) + _LOG_HOPELESS:
            return
        self.meter.spend(_ROOT_WORK)
        if index and not self.spent[sign][index] and self.spent[sign][index - 1] and not is_lattice:
            start = min(start, self._place(grid, sign, index - 1) + 0.5 * (ends[1] - ends[0]) / (index + 1))
        start = min(max(start, ends[0] + 0.5), ends[1] - 0.5)
        bracket = np.array([ends[0] - 0.5]), np.array([ends[1] + 0.5])
        root = find_root(probe, *bracket, np.array([start]), 0.0, float(is_lattice))
        place = float(root.x[0])
        if is_lattice or abs(excess(place)[0]) > _ACCEPTED:  # the chance jumps past the target, at an atom
            place = float(root.high[0]) + (0.0 if is_lattice else 1e-9 * max(abs(place), 1))
        miss, log_error = excess(place)
        if log_error > max(self.log_errors[sign][index], math.log(self.tolerance[index])):
            return  # another twist has done better
        self.log_errors[sign][index] = log_error
        level = origin + (place + 0.5 * is_lattice) * grid.spacing
        if log_error < math.log(self.tolerance[index]):
            self.unsolved[sign][index] = False
            self.mismatch = max(self.mismatch, abs(before - miss))
        self.levels[sign][index], self.spent[sign][index] = level, target * math.exp(-miss)

    def _takes_all(self, survivors: Survivors, grid: Grid, sign: int, index: int, target: float) -> bool:
        """Whether the target is all that the other side leaves, so that the two meet. More than that is refused."""
        is_open = -sign in self.unsolved and self.unsolved[-sign][index]
        other = math.inf if is_open else self._place(grid, -sign, index)
        value, lost, log_unit = survivors.inside()
        left = (value - survivors.beyond(-sign * other, -sign).value) * math.exp(log_unit)
        # Margin: over the error of a coarse grid.
        slack = 2 * lost * math.exp(log_unit) + left * (1e-3 if grid.texture is Texture.ROUGH else 1e-9)
        if target > left + slack:
            look = int(np.searchsorted(self.problem.schedule.look_indices, index)) + 1
            raise ModelError(
                f"the spending function spends more than is left at look {look}: it asks for {target:.6g}, and only "
                f"{max(left, 0):.6g} has not stopped by then. Spend less, or move the {_NAMES[-sign]} boundary away",
                f"{_NAMES[sign]}.spend",
            )
        # Margin: 20 times _ACCEPTED is twice the slack of a rough grid.
        if target < left - slack or slack > _ACCEPTED * 20 * target:
            return False
        is_point = -sign in self.targets and grid.texture is Texture.LATTICE
        self.levels[sign][index] = -math.inf if is_open else -self.levels[-sign][index] + grid.spacing * is_point
        self.unsolved[sign][index], self.spent[sign][index] = False, left
        return True
