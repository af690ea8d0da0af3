"""The least x with P(Y > x) <= p, bracketed by tail probabilities that come with bounds.

All the thresholds go to one `ScalarInversion`, so those near the quantile share one twist and one evaluated transform.
"""

import contextlib
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from raresim_cli.estimators.inversion.heavy_atoms import heavy_atoms
from raresim_cli.estimators.inversion.scalar import ScalarInversion
from raresim_cli.estimators.inversion.window import Side
from raresim_cli.estimators.quadrature.enclosure import Enclosure
from raresim_cli.estimators.quadrature.goal import TIGHT, Goal
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.ties import cut, snap, tie_width
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import EPS, Array, quiet
from raresim_cli.model.numerics.roots import Probe, find_root
from raresim_cli.theory.saddle import unit_twist

_FIRST_LOOK = Goal.rough(1e-2)
"""Tuning: enough to place a threshold that is still far from the quantile."""
FULL_GOAL = Goal(TIGHT, is_repeated=True)
_TINY = 1e-307
"""Margin: over the least normal double. It stands for 0 under a logarithm and as a width."""
_STEERING = 1 / 8
"""Tuning: a tail is refined until its error is this share of its distance from p, so that secant steps stay good."""
_TIE = 1e-11
"""Margin: over the rounding of a tail. Where the tail is flat, one that matches p to this is taken to equal p."""
_WORST_BOUND = 0.05
"""Tuning: a tail with a looser bound is too rough to steer by."""
_EDGE_SHARES = (1e-12, 1e-10, 1e-8)
"""Margin: over the rounding of the top of the support. The first at which a tail can be had is looked at."""
_HIDDEN = 1e-5
"""Margin: over those shares. Chernoff's guess lies above the quantile, so one that is farther off rules them out."""
_NEAR_EDGE = 8.0
"""Tuning: within this many first steps of the top of the support, the tail is taken for a power of the distance."""
_EDGE_TWIST, _MOST_EXPONENT, _LOG_EDGE_MARGIN = 60.0, 1e9, 1e-3
"""Margin: exp(-60) hides the next atom, and an exponent of at most 1e9 keeps its rounding far below the third."""
_CHERNOFF_SLACK = 0.5
"""Tuning: in log p. The guess is off by more than this anyway."""
_STEP_SDS = 3.0
"""Tuning: the first step, in the distances over which the tail changes by a factor of about e."""
_FIRST_WIDTH = 1.5
"""Tuning: the bracket is first tried at this many times the predicted error."""
_MOST_WIDENING = 16.0
"""Tuning: it then widens by 2, 4, ... up to this factor, so that it stays tight but soon crosses a flat stretch."""
_MOST_FAILURES = 2
"""Tuning: so many rough tails on one side may be due to a nearby atom. More show that no rule suits the law."""
_FLAT = 1e3
"""Tuning: a bracket this many times wider than predicted lies on a flat stretch of the tail."""
_JUMP_SHARE = 0.25
"""Tuning: an atom is looked at once it makes up this share of the tail's fall across the bracket."""
_UNRESOLVED = 1e-8
"""Tuning: a lattice tail with a looser bound than this was not summed point by point."""


@dataclass(frozen=True)
class Quantile:
    """The quantile is within `error` of x, and lies from `low` to `high`, which are x itself if it is at a jump."""

    x: float
    error: float
    low: float
    high: float
    on_flat_stretch: bool = False


@dataclass(frozen=True)
class Guess:
    """Where Chernoff's bound is about p, its twist, and a step over which the tail changes severalfold."""

    x: float
    theta: float
    step: float


def chernoff_guess(law: TransformLaw, log_p: float) -> Guess:
    guesses = [Guess(math.nan, math.nan, math.nan)]

    @quiet
    def probe(theta: Array, _: Array) -> Probe:
        mean, variance = float(law.gradient(theta)[0]), float(law.hessian(theta)[0, 0])
        rate = theta * mean - law.cgf(theta)
        if not (variance > 0 and np.isfinite(rate[0])):
            return Probe(np.full(1, np.nan), np.full(1, np.nan))
        sd, least_step = math.sqrt(variance), law.lattice.span if law.lattice else 4 * EPS * abs(mean)
        guesses.append(Guess(mean, float(theta[0]), max(_STEP_SDS * sd / max(1.0, theta[0] * sd), least_step)))
        # Newton's steps on the log of the rate, which is nearer to linear than the rate where large steps are rare.
        miss = np.log(np.maximum(rate, _TINY) / -log_p)
        return Probe(miss, theta * variance / rate, math.log1p(_CHERNOFF_SLACK / -log_p))

    find_root(probe, np.zeros(1), np.array([law.domain[1]]), np.array([unit_twist(law, np.ones(1))]), EPS)
    return guesses[-1]


def _log_edge_mass(law: TransformLaw, sign: float) -> float:
    """Chernoff's bound on the atom at one end of the support, from one evaluation."""
    edge, atoms = law.support[sign > 0], law.atoms()
    if atoms is None or not math.isfinite(edge) or sign * (edge - atoms[1].support[sign > 0]) > tie_width(law, edge):
        return -math.inf
    # Margin: an edge at 0 is taken for one so near that the first limit binds, with no overflow.
    theta = sign * min(_EDGE_TWIST / atoms[1].resolution(np.zeros(1)), _MOST_EXPONENT / (abs(edge) or 1e-200))
    return atoms[0] + float(atoms[1].cgf(np.array([theta]))) - theta * edge + _LOG_EDGE_MARGIN


def top_atom_exceeds(law: TransformLaw, log_p: float) -> bool:
    """Whether the greatest value of the law has a mass clearly above p, which makes it the quantile."""
    if _log_edge_mass(law, 1.0) < log_p:
        return False
    try:
        mass = ScalarInversion(law).expectation(Side(cut(law, law.support[1], True)), FULL_GOAL)
    except NumericalFailure:
        return False
    return mass.log_ends[0] > log_p + _TIE


class Search:
    """The quantile lies in [low, high], and every tail that is clear of p narrows that."""

    def __init__(self, inversion: ScalarInversion, log_p: float, goal: Goal = FULL_GOAL) -> None:
        self.goal = goal
        self.inversion, self.law, self.log_p = inversion, inversion.law, log_p
        self.low, self.high = self.law.support
        self.evaluations = 0
        self._span = self.law.lattice.span if self.law.lattice else 0.0
        self._tails: dict[float, Enclosure] = {}
        self._atoms_seen: set[float] = set()

    def run(self) -> Quantile:
        if (edge := self._at_an_edge()) is not None:
            return edge
        x = self._approach()
        if not self._is_closed:
            x, predicted = self._enclose(x)
            self._look_at_atom()
            self._look_at_gap()
        if self._is_closed:
            return self._at_jump()
        if not math.isfinite(self.high - self.low):
            raise NumericalFailure("the quantile could not be bracketed")
        x = min(max(x, self.low + self._span), self.high)
        error = max(x - self.low, self.high - x)
        return Quantile(x, error, self.low, self.high, on_flat_stretch=error > _FLAT * predicted)

    def tail(self, x: float, goal: Goal, power: float = 0.0, with_ties: bool = False) -> Enclosure:
        """E[(Y - x)^power; Y > x], or with ties Y >= x."""
        found = self.inversion.expectation(Side(cut(self.law, x, with_ties), math.inf, power, x), goal)
        self.evaluations += found.evaluations
        return found

    def _miss(self, found: Enclosure) -> float:
        return found.log_value - self.log_p

    def _refined(self, x: float, with_ties: bool = False) -> Enclosure:
        """The tail, as tight as it takes to tell how far it is from p."""
        found = self.tail(x, _FIRST_LOOK, with_ties=with_ties)
        distance = abs(self._miss(found))
        if found.relative_error > max(TIGHT, min(_STEERING * distance, _WORST_BOUND)):
            tolerance = min(_STEERING * (distance - found.relative_error), _WORST_BOUND)
            found = self.tail(
                x, replace(self.goal, tolerance=tolerance if tolerance > TIGHT else TIGHT), with_ties=with_ties
            )
        return found

    def _side(self, found: Enclosure, is_flat: bool) -> int:
        """1 if the tail is certainly above p, -1 if it is at most p, and 0 if its bound leaves that open."""
        (log_least, log_most), rounding = found.log_ends, 4 * EPS * abs(self.log_p)
        if log_least > self.log_p + rounding:
            return 1
        is_tie = is_flat and log_most - log_least < _TIE
        return -1 if log_most < self.log_p - rounding or is_tie else 0

    def _probe(self, x: float, is_flat: bool = False) -> int:
        if x not in self._tails:
            self._tails[x] = self._refined(x)
        side = self._side(self._tails[x], is_flat or self.law.is_discrete)
        if side > 0:
            self.low = max(self.low, x)
        elif side < 0:
            self.high = min(self.high, x)
        return side

    @property
    def _is_closed(self) -> bool:
        """Whether no lattice point, or nothing but rounding, lies between the ends."""
        width = self.high - self.low
        if self._span or width == math.inf:
            # Margin: half a span over one, against rounding.
            return width <= 1.5 * self._span
        return width <= max(4 * EPS * max(abs(self.low), abs(self.high)), tie_width(self.law, self.high), _TINY)

    def _at_an_edge(self) -> Quantile | None:
        """The quantile, if it is an atom at an end of the support, or so near the top that rounding hides its tail."""
        least, greatest = self.law.support
        if least == greatest or top_atom_exceeds(self.law, self.log_p):
            return Quantile(greatest, 0.0, greatest, greatest)
        may_hold_the_rest = _log_edge_mass(self.law, -1.0) >= math.log(-math.expm1(self.log_p))
        if may_hold_the_rest and (side := self._probe(least, is_flat=True)) <= 0:
            if side < 0:
                return Quantile(least, 0.0, least, least)
            self.low = least - self._span
        may_be_hidden = not greatest - self._guess.x > _HIDDEN * abs(greatest)
        if 0 < abs(greatest) < math.inf and not self._span and may_be_hidden:
            for share in _EDGE_SHARES:
                x = greatest - share * abs(greatest)
                with contextlib.suppress(NumericalFailure):
                    if (side := self._probe(x)) > 0:
                        return self._at_jump()
                    if side < 0 or self._tails[x].relative_error <= _WORST_BOUND:
                        break
        return None

    @cached_property
    def _guess(self) -> Guess:
        return chernoff_guess(self.law, self.log_p)

    @property
    def _is_near_top(self) -> bool:
        return not self.law.support[1] - self._guess.x > _NEAR_EDGE * self._guess.step

    def _approach(self) -> float:
        """Secant steps on the log tail, until the bracket closes or a tail cannot be told from p. Gives the last x."""
        greatest, guess = self.law.support[1], self._guess
        by_distance = math.isfinite(greatest) and not self._span and self._is_near_top
        nearest = max(EPS * abs(greatest), _TINY)

        def forth(x: float) -> float:
            return -math.log(max(greatest - x, nearest)) if by_distance else x

        def back(u: float) -> float:
            return greatest - math.exp(min(-u, -math.log(_TINY))) if by_distance else self._on_lattice(u)

        probed = [self.high]

        def probe(u: Array, _: Array) -> Probe:
            probed.append(x := back(float(u[0])))
            side = self._probe(x)
            self._look_at_atom()
            miss = -side * max(abs(self._miss(self._tails[x])), _TINY)
            return Probe(np.array([miss if side else 0.0]), noise=math.inf if self._is_closed else 0.0)

        start = self._on_lattice(guess.x)
        if not self.low + self._span / 2 < start < self.high - self._span / 2:
            inward = min(guess.step, (self.high - self.low) / 2)
            start = self._on_lattice(self.high - inward if start > self.low + self._span / 2 else self.low + inward)
        if not math.isfinite(start):
            raise NumericalFailure("the quantile could not be bracketed")
        if not self._is_closed:
            low, high, first = (np.array([forth(x)]) for x in (self.low, self.high, start))
            find_root(probe, low, high, first, 0.0, self._span, 1.0 if by_distance else guess.step / _STEP_SDS)
        return probed[-1]

    def _on_lattice(self, x: float) -> float:
        return x if self.law.lattice is None else float(snap(self.law.lattice, np.array(x)))

    def _enclose(self, x: float) -> tuple[float, float]:
        """From a root within its tail's error, steps out until both ends are proved.

        Gives the root after a last secant step, and the distance from it at which the ends were expected.
        """
        found = self._tails[x]
        clear = [(abs(at - x), abs(self._miss(tail))) for at, tail in self._tails.items() if self._side(tail, False)]
        # The distance over which the log tail changes by 1, from the nearest threshold that shows it.
        apart, fall = min(((apart, fall) for apart, fall in clear if apart and fall < math.inf), default=(0.0, 1.0))
        run = min(apart / fall or self._guess.step, self.law.support[1] - x)
        if abs(miss := self._miss(found)) < _WORST_BOUND:
            x = self._on_lattice(x + miss * run)
        error = min(found.relative_error, 1.0) + 4 * EPS * abs(self.log_p)
        predicted = max(_FIRST_WIDTH * error * run, self._span, 4 * EPS * abs(x), math.ulp(0.0))
        for sign in (-1.0, 1.0):
            distance, widening, failures = predicted, 2.0, 0
            while sign * ((self.low, self.high)[sign > 0] - (at := self._on_lattice(x + sign * distance))) > 0:
                if self._probe(at) == -sign:
                    break
                if (failures := failures + (not self._tails[at].relative_error <= _WORST_BOUND)) > _MOST_FAILURES:
                    raise NumericalFailure("the quadrature did not converge near the quantile")
                distance, widening = distance * widening, min(2 * widening, _MOST_WIDENING)
        return x, predicted

    @cached_property
    def _listed_atoms(self) -> tuple[Array, Array]:
        """Values and masses."""
        listed = heavy_atoms(self.law, self._guess.theta if math.isfinite(self._guess.theta) else 0.0)
        if listed is None:
            return np.empty(0), np.empty(0)
        return listed[1].values[:, 0], listed[0] + listed[1].log_probabilities

    def _likely_atom(self) -> float | None:
        """An atom in the bracket that may well be the quantile: the only one, or one that is much of the fall."""
        atoms, ends = self.law.atoms(), [self._tails.get(end) for end in (self.low, self.high)]
        if atoms is None or self._is_closed or not math.isfinite(self.high - self.low):
            return None
        lattice = atoms[1].lattice
        if lattice and not self._span:
            atom = float(snap(lattice, np.array(self.low / 2 + self.high / 2)))
            is_alone = not lattice.span or self.high - self.low < lattice.span
            if is_alone:
                return atom if self.low <= atom <= self.high else None
        if not (ends[0] and ends[1]) or (self._span and max(end.relative_error for end in ends if end) < _UNRESOLVED):
            return None
        values, log_masses = self._listed_atoms
        inside = np.flatnonzero((values > self.low) & (values <= self.high))
        log_fall = (ends[0] - ends[1]).log_value
        if not len(inside) or log_masses[inside].max() < log_fall + math.log(_JUMP_SHARE):
            return None
        return self._on_lattice(float(values[inside[log_masses[inside].argmax()]]))

    def _look_at_atom(self) -> None:
        """An atom a is the quantile if P(Y > a) <= p < P(Y >= a). The bracket then closes on it."""
        atom = self._likely_atom()
        if atom is None or atom in self._atoms_seen:
            return
        self._atoms_seen.add(atom)
        if self._probe(atom, is_flat=True) <= 0 and self._side(self._refined(atom, with_ties=True), False) > 0:
            self.low = max(self.low, atom - self._span)

    def _look_at_gap(self) -> None:
        """If the tail equals p across a gap between the components of a mixture, the quantile is where that begins."""
        for top in sorted(part.support[1] for _, part in self.law.components()):
            if self.low <= top < self.high and not self._is_closed:
                # The bracket ends within _MOST_WIDENING times the length of the gap.
                gap = Side(cut(self.law, top, False), top + (self.high - top) / (2 * _MOST_WIDENING))
                if self.inversion.expectation(gap, _FIRST_LOOK).is_zero and self._probe(top, is_flat=True) < 0:
                    self.low = top

    def _at_jump(self) -> Quantile:
        """The bracket has closed on a lattice point, which is then certain, on an atom, or on neighbouring doubles."""
        x, atoms = self.high, self.law.atoms()
        if self._span:
            return Quantile(x, 0.0, x, x)
        error = self.high - self.low + 2 * max(tie_width(self.law, x), EPS * abs(x))
        if atoms is not None and atoms[1].lattice is not None:
            atom = float(snap(atoms[1].lattice, np.array(x)))
            if abs(atom - x) <= error:
                x, error = atom, error + abs(atom - x)
        return Quantile(x, error, x, x)
