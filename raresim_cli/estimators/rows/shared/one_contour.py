"""One twist of a scalar law, serving all the thresholds near its mean by the rules of the general path."""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property

import numpy as np

from raresim_cli.estimators.inversion.choice_of_rule import continuous_integral
from raresim_cli.estimators.inversion.heavy_atoms import heavy_atoms
from raresim_cli.estimators.inversion.scalar import HARMLESS, LOG_CANCELLED, ScalarInversion
from raresim_cli.estimators.inversion.window import Side, direct_sum
from raresim_cli.estimators.quadrature.enclosure import UNKNOWN, ZERO, Enclosures
from raresim_cli.estimators.quadrature.goal import Goal
from raresim_cli.estimators.quadrature.grid import Aliasing, KnownPart
from raresim_cli.estimators.quadrature.integrand import Integrand, Line
from raresim_cli.estimators.quadrature.kernels import Excess, Factor, LatticeExcess, Point, ProductKernel
from raresim_cli.estimators.quadrature.lattice_rule import lattice_rule, most_points
from raresim_cli.estimators.rows.saddles import POINT
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.families.discrete import Discrete, constant
from raresim_cli.model.laws.ties import cut, lattice_positions, snap
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.bounded_arrays import Bounded
from raresim_cli.model.numerics.lattice import Lattice

Asked = Sequence[tuple[int, Goal]]
"""Ascending powers from 0 with none left out, or POINT alone, each with its goal."""
_LONGER_PERIOD = 4.0
"""Margin: over the factor by which a cell's period exceeds that of a threshold's own contour."""


class OneContour:
    """Through theta, for the thresholds within `reach` of `centre`."""

    def __init__(self, law: TransformLaw, theta: float, centre: float, reach: float) -> None:
        self.law, self._theta, self._centre, self._reach = law, theta, centre, reach
        self._lines: dict[Factor, Line] = {}
        self._general = ScalarInversion(law)

    def vouched(self, x: Array, asked: Asked, with_ties: bool, poor: float | None) -> list[Enclosures]:
        """The `excesses`, where they can stand. A threshold with a bound looser than `poor` gets a patient pass."""

        def attempt(asked: Asked) -> list[Enclosures]:
            try:
                found = self.excesses(x, asked, with_ties)
            except NumericalFailure:
                return [Enclosures.of(UNKNOWN, len(x)) for _ in asked]
            return [self._unless_doubtful(each, x, *wanted) for each, wanted in zip(found, asked, strict=True)]

        found = attempt(asked)
        is_poor = [~goal.are_met(each, poor or math.inf) for each, (_, goal) in zip(found, asked, strict=True)]
        is_hopeful = np.any(is_poor, axis=0) & np.all([each.found.error < np.inf for each in found], axis=0)
        if not is_hopeful.any():
            return found
        again = attempt([(power, goal.patient()) for power, goal in asked])
        return [each.tightened(other, is_hopeful) for each, other in zip(found, again, strict=True)]

    def _unless_doubtful(self, each: Enclosures, x: Array, power: int, goal: Goal) -> Enclosures:
        """Without the loose bounds that have cancelled, or that a split by large steps may improve."""
        if (is_tight := goal.are_met(each, or_within=HARMLESS)).all():
            return each
        theta, at, errors = self._theta, np.array([self._theta]), each.found.relative_error
        log_chernoff, variance = float(self.law.cgf(at)) - theta * x, self.law.hessian(at)[0, 0]
        log_laplace = log_chernoff - 0.5 * math.log(2 * math.pi * variance) - (power + 1) * math.log(theta)
        is_doubtful = ~is_tight & ((each.found.log_least < log_laplace + LOG_CANCELLED) | (power == POINT))
        for row in np.flatnonzero(~is_tight & ~is_doubtful).tolist():
            is_doubtful[row] = self._general.would_split(float(x[row]), float(errors[row]), theta)
        return each.replaced(is_doubtful, Enclosures.of(UNKNOWN))

    def excesses(self, x: Array, asked: Asked, with_ties: bool) -> list[Enclosures]:
        """For each power, E[(Y - x)^power; Y > x], or with ties Y >= x. Raises NumericalFailure."""
        law, (least, greatest) = self.law, self.law.support
        if isinstance(law, Discrete) or least == greatest:
            table = law if isinstance(law, Discrete) else constant(np.array([least]))
            return [_direct_sums(table, law, x, power, with_ties) for power, _ in asked]
        is_left = np.zeros(len(x), bool)
        if law.lattice:
            try:
                return self._on_lattice(law.lattice, x, asked, with_ties)
            except NumericalFailure:  # a lattice that is too fine to sum over is treated as none
                if asked[0][0] == POINT:
                    raise
                is_left = self._summable_alone(law.lattice, x, asked[0][1])
        if is_left.all():
            return [Enclosures.of(UNKNOWN, len(x)) for _ in asked]
        atoms = cache(lambda: self._atoms.excesses(x, asked, with_ties))
        found = (self._off_lattice(x, power, goal, with_ties, atoms) for power, goal in asked)
        return [each.replaced(is_left, Enclosures.of(UNKNOWN)) for each in found]

    def _line(self, first: Factor, factor: Factor, x: Array) -> Line:
        """For one kernel, on the nodes that the first of its kind has chosen."""
        if first not in self._lines:
            theta, lattice = np.array([self._theta]), self.law.lattice
            vertex = snap(lattice, np.array([self._centre])) if lattice and first.span else np.array([self._centre])
            hessian = self.law.hessian(theta) + first.slopes(self._theta)[1]
            reach = self._reach + (lattice.span if lattice else 0.0)
            self._lines[first] = Line(Integrand(self.law, vertex, ProductKernel([first])), theta, hessian, reach=reach)
        line = self._lines[first]
        return line.serving_many(ProductKernel([factor]), x - line.vertex[0])

    def _on_lattice(self, lattice: Lattice, x: Array, asked: Asked, with_ties: bool) -> list[Enclosures]:
        """The moments about the first point of each tail, moved to x by the binomial theorem."""
        position = lattice_positions(lattice.offset, lattice.span, x)
        index = np.ceil(position) if with_ties else np.floor(position) + 1
        factors = [Point(lattice.span) if power == POINT else LatticeExcess(lattice.span, power) for power, _ in asked]
        moments = [
            lattice_rule(self._line(factors[0], factor, lattice.points(index)), goal)
            for factor, (_, goal) in zip(factors, asked, strict=True)
        ]
        if asked[0][0] == POINT:
            return [moments[0].replaced(index != position, Enclosures.of(ZERO))]
        gap, rounding = (index - position) * lattice.span, 2 * EPS * (np.abs(x) + abs(lattice.offset))
        return [_moved(moments[: power + 1], gap, rounding) for power, _ in asked]

    def _summable_alone(self, lattice: Lattice, x: Array, goal: Goal) -> Array:
        """The thresholds whose own contours can sum the lattice, for eight more digits than the sandwich gives."""
        factor, longest = LatticeExcess(lattice.span), lattice.span * most_points(self.law, goal)
        if Aliasing(self._line(factor, factor, x)).period() > _LONGER_PERIOD * longest:
            return np.zeros(len(x), bool)
        points = snap(lattice, x)[:, None]
        lines = (Integrand(self.law, point, ProductKernel([factor])).whole_saddle() for point in points)
        return np.array([Aliasing(line).period() <= longest for line in lines])

    @cached_property
    def _atoms(self) -> "OneContour":
        """The atoms' transform lies under the law's at every twist, so this contour loses nothing of theirs."""
        atoms = self.law.atoms()
        assert atoms is not None
        return OneContour(atoms[1], self._theta, self._centre, self._reach)

    @cached_property
    def _heavy_atoms(self) -> tuple[float, Discrete] | None:
        return heavy_atoms(self.law, self._theta)

    def _off_lattice(
        self, x: Array, power: int, goal: Goal, with_ties: bool, atoms: Callable[[], list[Enclosures]]
    ) -> Enclosures:
        law, listed = self.law, self.law.atoms()

        def all_atoms() -> KnownPart:
            assert listed is not None
            return KnownPart(*listed, atoms()[power].times_exp(listed[0]))

        def heaviest_atoms() -> KnownPart | None:
            heavy = self._heavy_atoms
            return heavy and KnownPart(*heavy, _direct_sums(heavy[1], law, x, power, with_ties).times_exp(heavy[0]))

        levels = x
        if law.lattice and not power:  # the sandwich's gap is narrowest midway between two points
            levels = np.array([cut(law, point, with_ties) for point in x.tolist()])
        first, factor = (Point(), Point()) if power == POINT else (Excess(), Excess(power))
        has_both = listed is not None and not law.is_discrete
        line = self._line(first, factor, levels)
        return continuous_integral(line, factor, goal, all_atoms if has_both else None, heaviest_atoms)


def _direct_sums(table: Discrete, law: TransformLaw, x: Array, power: int, with_ties: bool) -> Enclosures:
    """Over a table of atoms of the law, which decides the ties."""
    found, top = Enclosures.of(ZERO, len(x)), float(table.values[-1, 0])
    for row in np.flatnonzero(x <= cut(law, top, False)).tolist():
        side = Side(cut(law, float(x[row]), with_ties), math.inf, power, float(x[row]))
        found.put(slice(row, row + 1), Enclosures.of(direct_sum(table, [side])))
    return found


def _moved(moments: list[Enclosures], gap: Array, gap_error: Array) -> Enclosures:
    """E[(U + gap)^p] from E[U^j] for j = 0, ..., p. No term is negative."""
    total, power = moments[-1].found, len(moments) - 1
    for j, ((value, error, log_scale), _) in enumerate(moments[:-1]):
        weight, most = (math.comb(power, j) * each ** (power - j) for each in (gap, gap + gap_error))
        total = total.plus(Bounded(value * weight, error * most + np.abs(value) * (most - weight), log_scale))
    return Enclosures(total, moments[-1].evaluations)
