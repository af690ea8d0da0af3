"""Every chance that a walk of n steps has to cross, with its Chernoff bound, and a few twists that cover them all."""

import math
from dataclasses import dataclass, fields
from functools import lru_cache

import numpy as np

from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.boundaries.sides import Side
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.transform import Cgf
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.theory.paths.certainty import in_reach
from raresim_cli.theory.paths.costs import Leg, bent_cost, cgf, straight_cost, variance
from raresim_cli.theory.paths.horizons import LONGEST_HORIZON, NEGLIGIBLE, horizon
from raresim_cli.theory.paths.possible import OUTCOME_OF

_SOLVED_AT_FIRST = 96
"""Tuning: the looks whose twists are solved in the first round. Each further round solves twice as many."""
_TIGHT = 0.1
"""Tuning: a rate from a borrowed twist is kept if it is proved to lie within this of the look's own."""
_MOST_DIPS = 64
"""Tuning: the dips that get a twist of their own, each of which costs a likelihood ratio for every path."""


@dataclass(frozen=True, eq=False)
class Looks:
    """Crossing `level` on the side `sign` at `time` has probability at most exp(-rate).

    The look ends the stride that is number `step` of the schedule, from 1, or lies at a `fraction` of it.
    """

    sign: Array
    step: Array
    fraction: Array
    time: Array
    level: Array
    twist: Array
    rate: Array

    def __getitem__(self, chosen: Array) -> "Looks":
        return Looks(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @classmethod
    def join(cls, parts: "list[Looks]") -> "Looks":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    @property
    def least_rate(self) -> float:
        return float(self.rate.min())

    def exponent(self, law: Cgf, theta: float) -> Array:
        """Minus the log likelihood ratio of a path, twisted by theta throughout, that just makes each look."""
        return theta * self.sign * self.level - self.time * float(cgf(law, theta))


@lru_cache(maxsize=4)
def looks_of(problem: BoundaryProblem) -> Looks:
    """The looks in reach, for a problem with one branch. Without end, those up to a horizon past which none matters."""
    steps = int(min(horizon(problem), LONGEST_HORIZON)) if problem.endless else problem.schedule.count
    parts = [_at_steps(side, steps) for side in problem.sides]
    least = min(np.min(part.rate, initial=np.inf) for part in parts)
    looks = Looks.join(parts + [_in_sharp_dips(side, least) for side in problem.sides if side.dips is not None])
    looks = looks[np.isfinite(looks.rate) & np.isfinite(looks.twist)]
    if not len(looks.rate):
        raise NumericalFailure(
            "the boundary is at the very edge of the walk's reach, or so far that its rate overflows"
        )
    return looks


def steps_looked_at(problem: BoundaryProblem) -> Array:
    """The steps, of a finite n, during or at the end of which a path can cross."""
    looked = np.any([side.levels(0, int(problem.n)) < np.inf for side in problem.sides], axis=0)
    for side in problem.sides:
        if side.dips is not None:
            looked[side.dips.step - 1] = True
    return np.flatnonzero(looked) + 1


def log_chernoff_bounds(problem: BoundaryProblem) -> Array:
    """Upper bounds on the logs of each outcome's chance at each index. A floor or a chain leaves them at 0."""
    bounds = np.zeros((3, problem.schedule.count))
    if problem.process.independent and problem.floor is None:
        looks = looks_of(problem)
        bounds[:2] = -1e300  # Derived: a look that is not listed is out of reach, or its rate overflows
        for sign, outcome in OUTCOME_OF.items():
            own = looks[(looks.sign == sign) & (looks.fraction == 1)]
            bounds[outcome, own.step - 1] = -own.rate
    return bounds


def _at_steps(side: Side, steps: int) -> Looks:
    step, level = np.arange(1, steps + 1), side.levels(0, steps)
    time = step.astype(float) if side.schedule.every_step else side.schedule.times
    reached = in_reach(side, time, level)
    step, time, level = step[reached], time[reached], level[reached]
    twist, rate = _tabulated_cost(side, time, level)
    return Looks(np.full(len(step), side.sign, np.int8), step, np.ones(len(step)), time, level, twist, rate)


def _tabulated_cost(side: Side, time: Array, level: Array) -> tuple[Array, Array]:
    """Twists solved at a few looks and lent to their neighbours in slope, since any twist gives a valid bound.

    Each round solves more of the looks that may still matter, until all their bounds are tight.
    """
    twist, rate, slope = np.zeros(len(time)), np.zeros(len(time)), level / time
    unsolved = np.flatnonzero(slope > side.sign * side.limit.mean[0])
    unsolved = unsolved[np.argsort(slope[unsolved], kind="stable")]
    least, most = np.inf, _SOLVED_AT_FIRST
    while len(unsolved):
        checkpoint()
        ranks = _spread_ranks(len(unsolved), most)
        solved, unsolved = unsolved[ranks], np.delete(unsolved, ranks)
        twist[solved], rate[solved] = straight_cost(side.limit, side.sign, time[solved], level[solved])
        least, most = min(least, rate[solved].min()), 2 * most
        lenders = solved[np.isfinite(twist[solved])]
        if len(lenders) and len(unsolved):
            theta, growth = twist[lenders], cgf(side.limit, twist[lenders])
            place = np.searchsorted(slope[lenders], slope[unsolved])
            for lender in (np.maximum(place - 1, 0), np.minimum(place, len(lenders) - 1)):
                bound = np.abs(theta[lender]) * level[unsolved] - time[unsolved] * growth[lender]
                better = bound > rate[unsolved]
                twist[unsolved[better]], rate[unsolved[better]] = theta[lender][better], bound[better]
            # The rate function is convex, so its chords bound it from above.
            chord = np.interp(slope[unsolved], slope[lenders], rate[lenders] / time[lenders], right=np.inf)
            # Margin: over the rounding of a large rate.
            unsolved = unsolved[time[unsolved] * chord > rate[unsolved] * (1 + 1e-12) + _TIGHT]
        unsolved = unsolved[rate[unsolved] <= least + NEGLIGIBLE]
    return twist, rate


def _spread_ranks(count: int, most: int) -> Array:
    """Evenly spaced ranks, and more near both ends, where slopes thin out."""
    if count <= 2 * most:
        return np.arange(count)
    near = np.geomspace(1, count, most // 2) - 1
    return np.unique(np.rint(np.concatenate([np.linspace(0, count - 1, most), near, count - 1 - near]))).astype(int)


def _in_sharp_dips(side: Side, least: float) -> Looks:
    """The dips that a path may cross and yet end the step far under its level; the steps' own twists serve the rest."""
    dips = side.dips
    assert dips is not None
    time = dips.step - 1 + dips.fraction
    levels = np.concatenate([[0.0], side.levels(0, int(side.n))])
    lowest_end = (dips.level - (1 - dips.fraction) * levels[dips.step - 1]) / dips.fraction
    chosen = np.flatnonzero(in_reach(side, time, dips.level))
    twist, bound = _tabulated_cost(side, time[chosen], dips.level[chosen])
    with np.errstate(invalid="ignore"):  # Tuning: the step's twist then weighs a path in the dip at most e^2 more
        gentle = np.abs(twist) * (levels[dips.step] - lowest_end)[chosen] < 2
    gentle &= in_reach(side, dips.step, levels[dips.step])[chosen]
    sharp = (bound < least + NEGLIGIBLE) & ~(gentle & (twist != 0))
    chosen = chosen[sharp]
    step, fraction, level = dips.step[chosen], dips.fraction[chosen], dips.level[chosen]
    legs = [Leg(step - 1.0), Leg(np.ones(len(step)), fraction)]
    costs = bent_cost(side.limit, side.sign, legs, level)
    found = Looks(np.full(len(step), side.sign), step, fraction, time[chosen], level, *costs)
    found = found[np.argsort(found.rate, kind="stable")]
    _, distinct = np.unique(np.floor(8 * found.time), return_index=True)  # Tuning: one twist an eighth of a step
    found = found[np.sort(distinct)]
    # Where there are many, the less likely share whole-step twists, as if each were a look of the same rate.
    spare = (np.arange(len(found.rate)) >= _MOST_DIPS) & (found.twist != 0) & np.isfinite(found.rate)
    theta = found.twist[spare]
    found.level[spare] = (found.rate[spare] + found.step[spare] * cgf(side.limit, theta)) / np.abs(theta)
    found.fraction[spare], found.time[spare] = 1.0, found.step[spare]
    return found


@dataclass(frozen=True, eq=False)
class Group:
    """Looks that one twist serves: that of the first, which is the most likely."""

    looks: Looks

    @property
    def twist(self) -> float:
        return float(self.looks.twist[0])

    def log_tails(self, law: Cgf) -> Array:
        """Rough logs of the looks' own probabilities, from the saddle-point approximation."""
        spread = abs(self.twist) * math.sqrt(variance(law, self.twist)) if self.twist else 0.0
        return -self.looks.rate - np.log(2 + spread * np.sqrt(2 * np.pi * self.looks.step))


def cover(law: Cgf, looks: Looks, slack: float, most: int) -> list[Group] | None:
    """Groups in which no crossing has a likelihood ratio above exp(slack - rate); None if that takes more than `most`.

    The rate is the least of the group's own looks. NEGLIGIBLE looks are left out.
    """
    least = looks.least_rate
    left = looks[np.flatnonzero(looks.rate <= least + NEGLIGIBLE)]
    left = left[np.argsort(left.rate, kind="stable")]
    groups: list[Group] = []
    while len(left.rate):
        if len(groups) == most:
            return None
        theta = float(left.twist[0])
        served = left.exponent(law, theta) >= left.rate[0] - slack
        on_its_side, at_whole_steps = theta * left.sign >= 0, (left.fraction == 1) & (left.fraction[0] == 1)
        served &= on_its_side & (theta == 0 or at_whole_steps)
        served[0] = True
        groups.append(Group(left[served]))
        left = left[~served]
    return groups


def fewest_groups(law: Cgf, looks: Looks, most: int) -> list[Group]:
    """The cover with the least slack, among 1, 2, 4, ..., that has at most so many groups."""
    slack, most = 1.0, max(most, len(np.unique(looks.sign)))
    while (groups := cover(law, looks, slack, most)) is None and slack < NEGLIGIBLE**2:
        slack *= 2
    return groups or [Group(looks[np.argsort(looks.rate, kind="stable")])]


def steps_of(groups: list[Group]) -> Array:
    """The steps of all the groups' looks, once each and in order."""
    return np.flatnonzero(np.bincount(np.concatenate([group.looks.step for group in groups])))
