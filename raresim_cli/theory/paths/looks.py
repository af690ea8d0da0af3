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
from raresim_cli.model.numerics.logs import log_sum_exp
from raresim_cli.theory.paths.certainty import in_reach
from raresim_cli.theory.paths.costs import Leg, bent_cost, cgf, straight_cost, variance
from raresim_cli.theory.paths.ruin import ruins

NEGLIGIBLE = 45.0
"""A look whose rate exceeds the least by this much adds under 3e-20 of the answer."""
LONGEST_HORIZON = 200_000
_SOLVED_AT_FIRST = 96
_TIGHT = 0.1
_MOST_DIPS = 64


@dataclass(frozen=True, eq=False)
class Looks:
    """Crossing `level` on the side `sign` at time step - 1 + fraction has probability at most exp(-rate)."""

    sign: Array
    step: Array
    fraction: Array
    level: Array
    twist: Array
    rate: Array

    def __getitem__(self, chosen: Array) -> "Looks":
        return Looks(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @classmethod
    def join(cls, parts: "list[Looks]") -> "Looks":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    @property
    def time(self) -> Array:
        return self.step - 1 + self.fraction

    @property
    def least_rate(self) -> float:
        return float(self.rate.min())

    def exponent(self, law: Cgf, theta: float) -> Array:
        """Minus the log likelihood ratio of a path, twisted by theta throughout, that just makes each look."""
        return theta * self.sign * self.level - self.time * float(cgf(law, theta))


@lru_cache(maxsize=4)
def looks_of(problem: BoundaryProblem) -> Looks:
    """The looks in reach, for a problem with one branch. Without end, those up to a horizon past which none matters."""
    steps = int(min(horizon(problem), LONGEST_HORIZON)) if problem.endless else int(problem.n)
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


@lru_cache(maxsize=4)
def horizon(problem: BoundaryProblem) -> float:
    """For a walk without end, the step after which all is NEGLIGIBLE beside the most likely look."""
    rates = []
    for ruin in ruins(problem):
        step = min(math.ceil(ruin.time), 2**50)
        rates.append(
            straight_cost(problem.limit, ruin.side.sign, np.array([step]), ruin.side.levels(step - 1, step))[1]
        )
    return max(ruin.horizon(float(np.min(rates)) + NEGLIGIBLE) for ruin in ruins(problem))


def _at_steps(side: Side, steps: int) -> Looks:
    step, level = np.arange(1, steps + 1), side.levels(0, steps)
    reached = in_reach(side, step, level)
    step, level = step[reached], level[reached]
    twist, rate = _tabulated_cost(side, step, level)
    return Looks(np.full(len(step), side.sign, np.int8), step, np.ones(len(step)), level, twist, rate)


def _tabulated_cost(side: Side, time: Array, level: Array) -> tuple[Array, Array]:
    """Twists solved at a few looks and lent to their neighbours in slope, since any twist gives a valid bound.

    Each round solves more of the looks that may still matter, until all their bounds are tight.
    """
    twist, rate, slope = np.zeros(len(time)), np.zeros(len(time)), level / time
    unsolved = np.flatnonzero(slope > side.sign * side.limit.mean[0])
    unsolved = unsolved[np.argsort(slope[unsolved], kind="stable")]
    least, most = np.inf, _SOLVED_AT_FIRST
    while len(unsolved):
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
    with np.errstate(invalid="ignore"):
        gentle = np.abs(twist) * (levels[dips.step] - lowest_end)[chosen] < 2
    gentle &= in_reach(side, dips.step, levels[dips.step])[chosen]
    sharp = (bound < least + NEGLIGIBLE) & ~(gentle & (twist != 0))
    chosen = chosen[sharp]
    step, fraction, level = dips.step[chosen], dips.fraction[chosen], dips.level[chosen]
    legs = [Leg(step - 1.0), Leg(np.ones(len(step)), fraction)]
    found = Looks(np.full(len(step), side.sign), step, fraction, level, *bent_cost(side.limit, side.sign, legs, level))
    found = found[np.argsort(found.rate, kind="stable")]
    _, distinct = np.unique(np.floor(8 * found.time), return_index=True)
    found = found[np.sort(distinct)]
    # Where there are many, the less likely share whole-step twists, as if each were a look of the same rate.
    spare = (np.arange(len(found.rate)) >= _MOST_DIPS) & (found.twist != 0) & np.isfinite(found.rate)
    theta = found.twist[spare]
    found.level[spare] = (found.rate[spare] + found.step[spare] * cgf(side.limit, theta)) / np.abs(theta)
    found.fraction[spare] = 1.0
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


def cover(law: Cgf, looks: Looks, slack: float, most: int, by_own_rate: bool) -> list[Group] | None:
    """Groups in which no crossing has a likelihood ratio above exp(slack - rate); None if that takes more than `most`.

    The rate is the least of the group's own looks, or of all looks. NEGLIGIBLE looks are left out.
    """
    least = looks.least_rate
    left = looks[np.flatnonzero(looks.rate <= least + NEGLIGIBLE)]
    left = left[np.argsort(left.rate, kind="stable")]
    groups: list[Group] = []
    while len(left.rate):
        if len(groups) == most:
            return None
        theta = float(left.twist[0])
        served = left.exponent(law, theta) >= (left.rate[0] if by_own_rate else least) - slack
        served &= (theta * left.sign >= 0) & (theta == 0 or (left.fraction == 1) & (left.fraction[0] == 1))
        served[0] = True
        groups.append(Group(left[served]))
        left = left[~served]
    return groups


def steps_of(groups: list[Group]) -> Array:
    """The steps of all the groups' looks, once each and in order."""
    return np.flatnonzero(np.bincount(np.concatenate([group.looks.step for group in groups])))


def log_left_out(looks: Looks) -> float:
    """The log of a bound on the probability of all that `cover` and `horizon` leave out."""
    limit = looks.least_rate + NEGLIGIBLE
    return float(log_sum_exp(np.append(-looks.rate[looks.rate > limit], [-limit, -limit])))
