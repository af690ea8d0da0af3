"""Tails, overshoots and densities of a scalar law: each is reduced to the fewest and tamest integrals."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from raresim_cli.estimators.inversion.choice_of_rule import continuous_integral
from raresim_cli.estimators.inversion.heavy_atoms import heavy_atoms
from raresim_cli.estimators.inversion.large_steps import Split, Term, split_by_large_steps
from raresim_cli.estimators.inversion.window import Side, direct_sum
from raresim_cli.estimators.quadrature.enclosure import (
    ONE,
    UNKNOWN,
    ZERO,
    Enclosure,
    Enclosures,
    over_components,
    tighter,
)
from raresim_cli.estimators.quadrature.goal import WORK, Goal
from raresim_cli.estimators.quadrature.grid import KnownPart
from raresim_cli.estimators.quadrature.integrand import Integrand, Line
from raresim_cli.estimators.quadrature.kernels import Excess, Factor, LatticeExcess, Point, ProductKernel
from raresim_cli.estimators.quadrature.lattice_rule import lattice_rule
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.composites.linear import affine
from raresim_cli.model.laws.families.discrete import Discrete, constant
from raresim_cli.model.laws.ties import lattice_position, tie_width, uncut
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.clock import checkpoint

_LIKELY = 2.0
"""Tuning: this many standard deviations below the mean, the contour is near the pole and the complement is tamer."""
_ALL_IN_ATOM = 1e-10
"""Tuning: continuous mass under this share of the atom at the top of the support is bounded and not integrated."""
_NEAR_TOP = 1e-6
"""Margin: within this share of the law's resolution, the continuous part is one power of the distance to the top."""
_TINY_GAP = 1e-60
"""Margin: nearer than this to the top of the support, powers of the twisted variance, about gap^2, could underflow."""
_SERVED_WIDTHS = 1.5
"""Tuning: a contour serves thresholds this many twisted standard deviations away, at a loss of exp(1.5^2 / 2) = 3."""
_LOG_WORSE_SERVED = math.log(20.0)
"""Tuning: where it turns out to lose more than this, the threshold gets a contour of its own."""
_UNRESOLVED = 5e-3
"""Tuning: a bound looser than this, after all the work, is taken as a sign of structure that a split may resolve."""
_FIRST_LOOK = 1e-2
"""Tuning: enough to tell which terms of a split matter."""
_LOG_MINOR = math.log(0.25)
"""Tuning: a term whose error is under this share of what the refined terms leave is not refined."""
LOG_CANCELLED, HARMLESS = math.log(1e-3), 1e-8
"""Tuning: an answer this far under its peak has cancelled, and the sum is split unless its bound is this tight."""
_HELD_TWIST = 2.0
"""Tuning: with one peak, the twist times the distance to the threshold is about log(1 / p); under this, it is held."""
_COSTLY = 10.0
"""Tuning: the cost of a table's transform. A cheaper one can afford the nodes that a held twist takes."""
_MOST_NESTED, _MOST_LEVELS, _MOST_TERMS = 4, 8, 40
"""Tuning: the splits within splits, the halvings of the level tried for one, and its terms. They bound the work."""
_DENSITY_ROUNDING = 1e-13
"""Margin: a few hundred roundings of a log density's terms."""
_EDGE_TWISTS = np.array([[1e4], [1e7]])
"""Tuning: over the resolution. A density that vanishes at the edge like any power over 0.07 falls by e^0.5 between."""


class ScalarInversion:
    """Answers questions about one scalar law Y, and keeps each contour and its transform for the next question.

    `expectation` leads through `_upper_tail` and `_integral` to a rule. On the way, the law may be replaced by its
    components, its mirror image, its atoms, or the terms of a split by large steps; each has an inversion of its own.
    """

    def __init__(self, law: TransformLaw, nesting: int = 0) -> None:
        self.law, self._nesting = law, nesting
        self._lines: list[tuple[Line, Factor]] = []
        self._splits: dict[float, _LargeSteps | None] = {}

    def expectation(self, side: Side, goal: Goal) -> Enclosure:
        """E[(Y - origin)^power; low < Y < high], where a power needs high = inf."""
        checkpoint()
        law, (least, greatest) = self.law, self.law.support
        if side.low >= min(side.high, greatest) or side.high <= least:
            return ZERO
        if side.power == 0:
            side = Side(side.low if side.low > least else -math.inf, side.high if side.high < greatest else math.inf)
            if side.free:
                return ONE
        if isinstance(law, Discrete):
            return direct_sum(law, [side])
        if least == greatest:
            return direct_sum(constant(np.array([least])), [side])
        if self._components:
            return self._over_components(lambda part: part.expectation(self._for(part, side), goal))
        if side.high == math.inf:
            return self._upper_tail(side, goal)
        if side.low == -math.inf or side.low / 2 + side.high / 2 < law.mean[0] < math.inf:
            return self._mirror._interval(side.mirrored(), goal)
        return self._interval(side, goal)

    def density(self, x: float, goal: Goal) -> Enclosure:
        """The density at x of the law's continuous part."""
        least, greatest = self.law.support
        if not least <= x <= greatest or self.law.is_discrete:
            return ZERO
        if self._components:
            return self._over_components(lambda part: part.density(x, goal))
        if x in (least, greatest):
            return _density_at_edge(self.law, x, 1.0 if x == greatest else -1.0)
        upright, at = (self._mirror, -x) if x < self.law.mean[0] else (self, x)
        return upright._integral(at, Point(), None, goal.patient())

    def point_mass(self, x: float, goal: Goal) -> Enclosure:
        """P(Y = x) for a discrete law."""
        law, lattice = self.law, self.law.lattice
        if lattice is None or lattice.span == 0:
            return self.expectation(Side(x - tie_width(law, x), x + tie_width(law, x)), goal)
        side = Side(x - lattice.span / 2, x + lattice.span / 2)
        if lattice_position(lattice, x) % 1 or side.low >= law.support[1] or side.high <= law.support[0]:
            return ZERO
        if isinstance(law, Discrete):
            return direct_sum(law, [side])
        if self._components:
            return self._over_components(lambda part: part.point_mass(x, goal))
        return self._integral(x, Point(lattice.span), None, goal.patient())

    def would_split(self, x: float, relative_error: float, theta: float) -> bool:
        """Whether a tail above x, which has this bound from one contour at this twist, would be tried by a split."""
        distance = x - self.law.support[0]
        is_held = self.law.cost >= _COSTLY and distance > 0 and theta * distance < _HELD_TWIST
        if is_held and self._split(2.0 ** math.ceil(math.log2(distance))):
            return True
        split = self._split_below_threshold(x) if relative_error > _UNRESOLVED else None
        return split is not None and split.parts.has_two_scales

    @cached_property
    def _components(self) -> "list[tuple[float, ScalarInversion]]":
        """Empty unless the law is a mixture."""
        components = self.law.components()
        return [(w, ScalarInversion(part, self._nesting)) for w, part in components if len(components) > 1]

    def _over_components(self, answer: "Callable[[ScalarInversion], Enclosure]") -> Enclosure:
        return over_components(self._components, lambda part: answer(part) * Enclosure(1.0, part._mass_error))

    @cached_property
    def _mass_error(self) -> float:
        """The relative error of a numerical law's mass and moments, which counts even where no integral is taken."""
        return self.law.cgf_error(np.zeros(1, complex))

    @cached_property
    def _mirror(self) -> "ScalarInversion":
        return ScalarInversion(affine(self.law, -np.ones((1, 1))), self._nesting)

    @cached_property
    def _atoms(self) -> "tuple[float, ScalarInversion] | None":
        """Their log mass and the law given an atom, if the law has a continuous part as well."""
        atoms = self.law.atoms()
        return None if atoms is None or self.law.is_discrete else (atoms[0], ScalarInversion(atoms[1], self._nesting))

    @cached_property
    def _moments(self) -> tuple[float, float]:
        return self.law.mean[0], self.law.hessian(np.zeros(1))[0, 0]

    def _for(self, part: "ScalarInversion", side: Side) -> Side:
        """An end that was moved off an atom goes back, for a part of the law that has none."""
        if part.law.atoms():
            return side
        return replace(side, low=uncut(self.law, side.low), high=uncut(self.law, side.high))

    def _interval(self, side: Side, goal: Goal) -> Enclosure:
        """A difference of two tails, unless that cancels."""
        found = self._upper_tail(Side(side.low), goal) - self.expectation(Side(side.high), goal)
        if side.high < math.inf and not goal.is_met(found):
            with contextlib.suppress(NumericalFailure):
                width = Enclosure(1.0, 0.0 if self.law.lattice else 2 * EPS * abs(side.low) / (side.high - side.low))
                found = tighter(found, self._integral(*side.factor(self.law), side, goal) * width)
        return found

    def _upper_tail(self, side: Side, goal: Goal) -> Enclosure:
        near = 2 * tie_width(self.law, side.low) if self._atoms else 0.0
        if self._atoms and (share := self._continuous_share(side.low, near)) < _ALL_IN_ATOM:
            return self._atoms[1].expectation(side, goal).times_exp(self._atoms[0]) * Enclosure(1.0, share)
        if self._prefers_complement(side, near):
            return self._by_complement(side, goal)
        return self._by_contours(side, goal)

    def _continuous_share(self, x: float, near: float) -> float:
        """A bound on the continuous mass above x, over the mass of an atom at the top of the support.

        By Chernoff's bound at theta = 1 / gap it is at most e (M(theta) / M_atoms(theta) - 1), and e < 3.
        """
        assert self._atoms is not None
        law, (log_mass, atoms), gap = self.law, self._atoms, self.law.support[1] - x
        if gap <= near:
            return 0.0
        if gap == math.inf or atoms.law.support[1] < law.support[1]:
            return math.inf
        if gap > _NEAR_TOP * (resolution := law.resolution(np.zeros(1))):
            return math.inf
        theta = np.array([1 / max(gap, 1e-50 * resolution)])  # no overflow
        excess = float(law.cgf(theta) - log_mass - atoms.law.cgf(theta))
        return 3 * math.expm1(min(abs(excess) + law.cgf_error(theta.astype(complex)), 1.0))

    def _prefers_complement(self, side: Side, near: float) -> bool:
        if side.power not in (0, 1, 2):  # the whole moment must follow from the mean and the variance
            return False
        if side.low <= self.law.support[0] + near or self._is_whole_moment(side):  # no continuous mass lies below
            return True
        mean, variance = self._moments
        is_likely = math.isfinite(variance) and side.low < mean - _LIKELY * math.sqrt(variance)
        has_light_left_tail, has_light_right_tail = self.law.domain[0] < 0, self.law.domain[1] > 0
        return has_light_left_tail and (is_likely or not has_light_right_tail)

    def _is_whole_moment(self, side: Side) -> bool:
        """Whether all that the side leaves out is an atom at its origin, where the payoff is 0."""
        return (min(side.low, side.origin) if side.power else side.low) <= self.law.support[0]

    def _by_complement(self, side: Side, goal: Goal) -> Enclosure:
        """E[g; Y > x] = E[g] - E[g; Y < x], for g = (Y - origin)^power."""
        mean, variance = self._moments
        excess = mean - side.origin
        moment = (1.0, excess, variance + excess**2)[int(side.power)]
        cancellation = 1 + abs(mean / (excess or mean or 1))
        # Margin: 8 EPS is over the roundings of the mean, the gap and its power.
        whole = Enclosure(moment, side.power * (self._mass_error + 8 * EPS * cancellation) * abs(moment))
        if self._is_whole_moment(side):
            return whole
        # Tuning: a part under a hundredth of the tolerance is bounded, not integrated.
        enough = replace(goal, log_floor=max(goal.log_floor, whole.log_value + math.log(goal.tolerance / 100)))
        below = self._mirror.expectation(Side(-side.low, math.inf, side.power, -side.origin), enough)
        return whole + (below if side.power == 1 else -below)

    def _by_contours(self, side: Side, goal: Goal) -> Enclosure:
        """By one contour, or where rare large steps spoil that, by one for each number of them."""
        vertex, factor = side.factor(self.law)
        if split := self._split_at_threshold(vertex, factor) or self._proven_split(vertex):
            with contextlib.suppress(NumericalFailure):
                return split.expectation(side, goal)
        try:
            found = self._integral(vertex, factor, side, goal)
        except NumericalFailure:
            if not (split := self._split_below_threshold(vertex)):
                raise
            return split.expectation(side, goal)
        if goal.is_met(found, or_within=HARMLESS):
            return found
        has_cancelled = self._has_cancelled(found, vertex, factor)
        is_unresolved = goal.work >= WORK and found.relative_error > _UNRESOLVED
        split = self._split_below_threshold(vertex) if has_cancelled or is_unresolved else None
        if split and split.is_better is None and (has_cancelled or split.parts.has_two_scales):
            split.is_better = False
            with contextlib.suppress(NumericalFailure):
                by_terms = split.expectation(side, goal)
                split.is_better = by_terms.log_error < found.log_error
                return by_terms if split.is_better else found
        return found

    def _proven_split(self, x: float) -> "_LargeSteps | None":
        """The split for this threshold, if it has already beaten the single contour at another."""
        if not any(split and split.is_better for split in self._splits.values()):
            return None
        split = self._split_below_threshold(x)
        return split if split and split.is_better else None

    def _has_cancelled(self, found: Enclosure, vertex: float, factor: Factor) -> bool:
        if self._is_at_top(vertex, factor):
            return False
        return found.log_ends[0] < self._line(vertex, factor).log_laplace + LOG_CANCELLED

    def _split_at_threshold(self, x: float, factor: Factor) -> "_LargeSteps | None":
        """By the steps that pass x on their own, if they hold the twist down. They then need no integral."""
        distance = x - self.law.support[0]
        if self.law.cost < _COSTLY or not 0 < distance < math.inf or self._is_at_top(x, factor):
            return None
        level = 2.0 ** math.ceil(math.log2(distance))
        if split := self._splits.get(level) or self._splits.get(2 * level):
            return split
        with contextlib.suppress(NumericalFailure):
            if self._line(x, factor).theta[0] * distance >= _HELD_TWIST:
                return None
        return self._split(level)

    def _split_below_threshold(self, x: float) -> "_LargeSteps | None":
        """At the highest level, up to the distance to x, that some steps exceed."""
        mean, least = self.law.mean[0], self.law.support[0]
        distance = x - least if x <= mean and math.isfinite(least) else abs(x - mean)
        if not 0 < distance < math.inf:
            return None
        levels = (2.0 ** (math.floor(math.log2(distance)) - halvings) for halvings in range(_MOST_LEVELS))
        return next(filter(None, map(self._split, levels)), None)

    def _split(self, level: float) -> "_LargeSteps | None":
        if level not in self._splits:
            split = split_by_large_steps(self.law, level) if self._nesting < _MOST_NESTED else None
            self._splits[level] = _LargeSteps(self, split) if split else None
        return self._splits[level]

    def _is_at_top(self, vertex: float, factor: Factor) -> bool:
        return 0 < self.law.support[1] - vertex < _TINY_GAP and isinstance(factor, Excess | Point) and not factor.span

    def _integral(self, vertex: float, factor: Factor, side: Side | None, goal: Goal) -> Enclosure:
        """The inversion integral itself. `side` is None for a density or a point mass."""
        if self._is_at_top(vertex, factor):
            gap = self.law.support[1] - vertex
            order = factor.power if isinstance(factor, Excess) else -1.0
            magnified = ScalarInversion(affine(self.law, np.array([[1 / gap]])), self._nesting)
            side = side and Side(side.low / gap, side.high / gap, side.power, side.origin / gap)
            found = magnified._integral(vertex / gap, factor, side, replace(goal, log_floor=-math.inf))
            return found.times_exp(order * math.log(gap))
        try:
            return self._along_line(vertex, factor, side, goal)
        except NumericalFailure:
            is_lattice_tail = isinstance(factor, LatticeExcess) and factor.count == math.inf
            if side is None or not is_lattice_tail:
                raise
        # A lattice that is too fine to sum over is treated as none.
        return self._integral(side.origin if side.power else side.low, Excess(side.power), side, goal)

    def _along_line(self, vertex: float, factor: Factor, side: Side | None, goal: Goal) -> Enclosure:
        line = self._line(vertex, factor)
        found = self._by_rule(line, factor, side, goal)
        log_yield = found.log_value - line.log_laplace
        is_badly_served = log_yield < line.remembered("first yield", lambda: log_yield) - _LOG_WORSE_SERVED
        if is_badly_served and not goal.is_met(found):
            found = tighter(found, self._by_rule(self._new_line(vertex, factor), factor, side, goal))
        return found

    def _line(self, vertex: float, factor: Factor) -> Line:
        """A contour that is already evaluated, if its saddle is near enough, or else the saddle's own."""
        for line, first in reversed(self._lines):
            is_near = abs(vertex - line.vertex[0]) * line.axes[0, 0] <= _SERVED_WIDTHS
            if is_near and _are_alike(factor, first):
                return line.serving(Integrand(self.law, np.array([vertex]), ProductKernel([factor])))
        return self._new_line(vertex, factor)

    def _new_line(self, vertex: float, factor: Factor) -> Line:
        line = Integrand(self.law, np.array([vertex]), ProductKernel([factor])).whole_saddle()
        self._lines.append((line, factor))
        return line

    def _by_rule(self, line: Line, factor: Factor, side: Side | None, goal: Goal) -> Enclosure:
        if factor.span:
            return lattice_rule(line, goal).only

        def all_atoms() -> KnownPart:
            assert self._atoms is not None
            log_mass, atoms = self._atoms
            share = atoms.expectation(side, goal).times_exp(log_mass) if side else ZERO
            return KnownPart(log_mass, atoms.law, Enclosures.of(share))

        def heaviest_atoms() -> KnownPart | None:
            listed = line.remembered("heavy atoms", lambda: heavy_atoms(self.law, float(line.theta[0])))
            if not (listed and side):
                return None
            return KnownPart(*listed, Enclosures.of(direct_sum(listed[1], [side]).times_exp(listed[0])))

        return continuous_integral(line, factor, goal, all_atoms if self._atoms else None, heaviest_atoms).only


def _are_alike(factor: Factor, other: Factor) -> bool:
    """Whether both are tails or overshoots, with powers so close that their saddles are too."""
    powers = [
        each.power
        for each in (factor, other)
        if isinstance(each, Excess) or (isinstance(each, LatticeExcess) and each.count == math.inf)
    ]
    return len(powers) == 2 and abs(powers[0] - powers[1]) <= 1


class _LargeSteps:
    """The terms of a `Split`, each with its inversion, made as they are needed."""

    def __init__(self, whole: ScalarInversion, split: Split) -> None:
        self._whole, self.parts = whole, split
        self._unmade = split.terms()
        self._made: list[tuple[Term, ScalarInversion]] = []
        self.is_better: bool | None = None
        """Than a single contour, once the two have been compared."""

    def expectation(self, side: Side, goal: Goal) -> Enclosure:
        """Works on the largest error that can still shrink: a term's first look, or the bound on all later terms."""
        refined, looked = ZERO, dict[int, Enclosure]()
        count, beyond = 0, UNKNOWN
        while True:
            total = sum(looked.values(), refined + beyond)
            log_floor = max(goal.log_floor, refined.log_error + _LOG_MINOR)
            worst = max(looked, key=lambda k: looked[k].log_error, default=None)
            log_worst = -math.inf if worst is None else looked[worst].log_error
            if goal.is_met(total):
                return total
            if count < _MOST_TERMS and beyond.log_error > max(log_worst, log_floor):
                first_look = Goal.rough(max(goal.tolerance, _FIRST_LOOK))
                looked[count] = self._term(count, side, first_look, log_floor)
                log_beyond = self.parts.log_beyond(count, side.origin if side.power else side.low, side.power)
                count, beyond = count + 1, Enclosure.at_most(log_beyond)
            elif worst is not None and log_worst > log_floor:
                del looked[worst]
                log_enough = total.log_ends[0] + math.log(goal.tolerance) + _LOG_MINOR
                refined += self._term(worst, side, goal, max(log_floor, log_enough))
            else:
                return total

    def _term(self, k: int, side: Side, goal: Goal, log_floor: float) -> Enclosure:
        if k == len(self._made):
            term = next(self._unmade)
            self._made.append((term, ScalarInversion(term.law, self._whole._nesting + 1)))
        term, part = self._made[k]
        found = part.expectation(self._whole._for(part, side), replace(goal, log_floor=log_floor - term.log_weight))
        return found.times_exp(term.log_weight) * Enclosure(1.0, term.error)


def closed_form_density(law: TransformLaw, x: Array) -> Enclosure:
    log_density = float(law.log_density(x))
    if log_density == math.inf:
        raise NumericalFailure("the density is infinite at this point")
    if log_density == -math.inf:
        return ZERO
    return Enclosure(1.0, _DENSITY_ROUNDING * (1 + abs(log_density)), log_density, 1)


def _density_at_edge(law: TransformLaw, x: float, sign: float) -> Enclosure:
    """The limit from inside, which is that of |theta| E exp(theta (Y - x)) as the twist grows toward the edge."""
    if law.has_density:
        return closed_form_density(law, np.array([x]))
    theta = sign * _EDGE_TWISTS / law.resolution(np.zeros(1))
    limits = law.cgf(theta) - theta[:, 0] * x + np.log(np.abs(theta[:, 0]))
    if law.atoms() is None and limits[1] < limits[0] - 0.5:
        return ZERO
    raise NumericalFailure("the density jumps at the edge of the support", "ask for a point inside")
