"""An upper tail as a sum over the bands that may hold the largest term, each inverted through a saddle of its own."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from raresim_cli.estimators.convolution import blueprint
from raresim_cli.estimators.convolution.blueprint import (
    Blueprint,
    Points,
    RandomSum,
    Sum,
    Terminal,
)
from raresim_cli.estimators.convolution.combs import comb_steps, lattice_step
from raresim_cli.estimators.convolution.readings import Quantile, Reading
from raresim_cli.estimators.convolution.tail_search import quantile_by_search
from raresim_cli.estimators.convolution.tapered_leaf import RATIO
from raresim_cli.estimators.convolution.tapered_transform import Damping, TaperedSum, Transform
from raresim_cli.estimators.quadrature.kernels import Excess, Factor, LatticeExcess, Point
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.lattice import Lattice

_TOLERANCE = 1e-11
"""Tuning: the relative error at which each band aims."""
_LEAST_LOG = -660.0
"""Margin: values are plain doubles, and errors of 1e-11 of them must not underflow."""
_STEEPNESS = 5.5
"""Derived: the filter erfc(s (t / t0 - 1)) / 2 is within erfc(s) / 2 < 4e-15 of 1 at t = 0, and of 0 at 2 t0."""
_FILTER_MARGIN = 5.0
"""Derived: of an atom on the vertex the filter misses 1/2, and the two filters differ by log(1 / 0.7) / pi > 1/10."""
_FEWEST_FREQUENCIES, _MOST_FREQUENCIES = 256, 2**16
"""Tuning: the range in which their number is quadrupled."""
_BASE_FREQUENCIES = 1024
"""Margin: the lowest band starts with so many, to show any comb with up to 250 teeth in a period."""
_LATTICE_PREMIUM = 4
"""Tuning: a lattice's whole period, which needs no filter, is taken if it has at most this many times the nodes."""
_WORST_CANCELLATION = 1e4
"""Tuning: the lowest band is split again if its Chernoff bound tops the answer by more."""
_LARGEST_EXPONENT = 1e8
"""Margin: at an end of the support the best twist is infinite. Up to this theta x, a bound keeps six digits."""
_FLAT = 3.0
"""Tuning: a grid of twists is fine enough where the log bound rises by less than this beside its least value."""
_COARSE = 0.7
"""Tuning: the second filter's cut-off, as a share of the first's. A lower one asks for more frequencies."""
_TWIST_GAIN = 1.3
"""Tuning: a band is split off where that lets the twist grow by this factor."""
_GOOD_PART = 1e-8
"""Tuning: a sum of parts with this relative error is kept, however much it cancels."""
_DENSITY_PEAK = 1e3
"""Margin: a twisted density is taken to be at most this many times the twist."""
_MOST_CANCELLATION = 1e6
"""Tuning: no part aims below the tolerance times its Chernoff bound over this. Rounding lies there."""
_LARGEST_LOG = 700.0
"""Derived: exp overflows at 709.8."""
_MOST_BANDS = 120
"""Tuning: in each direction. They span a factor of 1e57."""


class Part(NamedTuple):
    value: float
    error: float

    def plus(self, other: "Part") -> "Part":
        return Part(self.value + other.value, self.error + other.error)


@dataclass(frozen=True)
class Payoff:
    """A function of S - vertex, by its transform."""

    vertex: float
    kernel: Factor
    power: float | None
    """None for a density or a point mass."""


class _Saddle(NamedTuple):
    """Chernoff's bound on one part of the payoff's mean, at each twist tried."""

    level: float
    banded: bool
    thetas: Array
    log_bounds: Array

    @property
    def theta(self) -> float:
        return float(self.thetas[np.argmin(self.log_bounds - np.log(self.thetas))])

    @property
    def bound(self) -> float:
        return math.exp(min(float(self.log_bounds.min()), _LARGEST_LOG))


class Bands:
    """Of one sum. Its top-level constants are taken off the threshold, since no taper should cut them."""

    def __init__(self, node: Blueprint, lattice: Lattice | None, power: float) -> None:
        self.shift, self.lattice = 0.0, lattice
        if isinstance(node, Sum):
            fixed = [isinstance(term, Points) and len(term.values) == 1 for term, _ in node.terms]
            pairs = list(zip(node.terms, fixed, strict=True))
            self.shift = sum(copies * blueprint.support_of(term)[0] for (term, copies), is_fixed in pairs if is_fixed)
            node = Sum(tuple(term for term, is_fixed in pairs if not is_fixed))
        self.sum = TaperedSum(node, power)
        self.cut_is_enough = _is_at_least_any_cut(node)

    def excess(self, low: float, power: float, origin: float) -> Reading:
        """E[(S - origin)^power; S > low]. On a lattice, `low` lies halfway between two points."""
        if self.lattice is None:
            return self._mean(Payoff(low - self.shift, Excess(power), power))
        first = low + self.lattice.span / 2
        return self._mean(Payoff(first - self.shift, LatticeExcess(self.lattice.span, power, first - origin), power))

    def density(self, x: float) -> Reading:
        """On a lattice, the mass."""
        return self._mean(Payoff(x - self.shift, Point(self.lattice.span if self.lattice else 0.0), None))

    def _mean(self, payoff: Payoff) -> Reading:
        unit = self.sum.unit
        level = RATIO ** math.ceil(math.log(unit + abs(payoff.vertex), RATIO))
        exact_top = self.cut_is_enough and not payoff.power
        total = self._below(payoff, level, self._top(payoff, level) if exact_top else Part(0.0, 0.0))
        total = total if exact_top else self._above(payoff, level, total)
        if not total.value > math.exp(_LEAST_LOG):
            raise NumericalFailure("the answer is too small for the transform, or lost in its rounding")
        return Reading(math.log(total.value), total.error / total.value)

    def _top(self, payoff: Payoff, level: float) -> Part:
        """The payoff where some term is cut at the level, if that term were all that mattered."""
        if payoff.power is None:
            return Part(0.0, 0.0)
        if payoff.power:
            value, error = self.sum.cut_moment(level).tolist()
            return Part(value, error + self.sum.divergence * value)
        found = self.sum.at(level, np.zeros(1))
        value = -math.expm1(float(found.base[0]))
        return Part(value, self._table_error(value, found.draws))

    def _table_error(self, value: float, draws: float) -> float:
        """What the errors of the terms' tables can do to a mean, as in `readings`."""
        near, far = self.sum.losses
        rarity = -math.log(min(max(value, math.exp(_LEAST_LOG)), 1.0)) + 1
        return value * (self.sum.divergence * math.sqrt(2 * (draws + 1) * rarity) + draws * near) + draws * far

    def _above(self, payoff: Payoff, level: float, total: Part) -> Part:
        """Adds bands until one agrees with the estimate for it. What is left above is then estimated as well."""
        top, chance = self._top(payoff, level), -math.expm1(float(self.sum.at(level, np.zeros(1)).base[0]))
        for _ in range(_MOST_BANDS):
            if not chance > 0:
                return total
            # Margin: the estimate for the top may be far too high, so only a thousandth of it is counted on.
            band = self._part(payoff, self._saddle(payoff, level, True), total.value + top.value / 1e3)
            total, level = total.plus(band), _moved(level, 1)
            above, chance_above = self._top(payoff, level), -math.expm1(float(self.sum.at(level, np.zeros(1)).base[0]))
            if chance_above < 0.99 * chance:  # otherwise the band was all but empty, and shows nothing
                expected = top.value - above.value
                left = above.value / expected if expected > 0 else chance_above / (chance - chance_above)
                miss = abs(band.value - expected)
                has_arrived = payoff.power is not None or level > RATIO**2 * abs(self._bulk[0])
                if has_arrived and left * miss <= _TOLERANCE * (total.value + above.value) + left * band.error:
                    return total.plus(Part(above.value, above.error + 2 * left * (miss + band.error)))
            top, chance = above, chance_above
        raise NumericalFailure("the tails are too heavy for the transform")

    def _below(self, payoff: Payoff, level: float, total: Part) -> Part:
        """Splits off bands for as long as the terms near the level hold the twist back."""
        base = self._saddle(payoff, level, False)
        for _ in range(_MOST_BANDS):
            if self._size(payoff, base) <= _TOLERANCE * total.value:
                break
            lower = self._saddle(payoff, _moved(level, -1), False)
            if level < self.sum.unit / RATIO:
                break
            if lower.theta < _TWIST_GAIN * base.theta:
                found = total.plus(self._part(payoff, base, total.value))
                if (
                    self._size(payoff, base) < _WORST_CANCELLATION * found.value
                    or found.error < _GOOD_PART * found.value
                ):
                    return found
            base, level = lower, _moved(level, -1)
            total = total.plus(self._part(payoff, self._saddle(payoff, level, True), total.value))
        return total.plus(self._part(payoff, base, total.value))

    def _size(self, payoff: Payoff, saddle: _Saddle) -> float:
        """Chernoff's bound, which holds for a point mass too."""
        return saddle.bound * (_DENSITY_PEAK * saddle.theta if payoff.power is None and self.lattice is None else 1.0)

    def _log_transform(self, found: Transform, banded: bool) -> Array:
        return found.log_band if banded else found.base

    def _saddle(self, payoff: Payoff, level: float, banded: bool, damping: Damping = ()) -> _Saddle:
        """On a grid that widens until it holds the least bound, and then closes in on it."""
        power = payoff.power or 0.0

        def log_bounds(thetas: Array) -> Array:
            """y^p <= (p / (e theta))^p exp(theta y)."""
            logs = self._log_transform(self.sum.at(level, thetas, damping), banded) - thetas * payoff.vertex
            return np.nan_to_num(logs + special.xlogy(power, power / (math.e * thetas)), nan=np.inf, posinf=np.inf)

        span = abs(payoff.vertex) + abs(self._bulk[0]) + self._bulk[1] + RATIO**2 * level
        # Tuning: the grid, its extension and its refinement trade evaluations for a shorter period.
        thetas = np.geomspace(0.01 / _rounded_up(span, 1 / 4), 30 / level, 24)
        logs = log_bounds(thetas)
        # Tuning: at a twist of 10 / span, neighbouring points differ by exp(10), and a larger one gains little.
        most = min(
            _LARGEST_EXPONENT / abs(payoff.vertex or level), 10 / self.lattice.span if self.lattice else math.inf
        )
        while np.argmin(logs - np.log(thetas)) >= len(thetas) - 2 and logs.min() > _LEAST_LOG and thetas[-1] < most:
            # Tuning: six more twists at a time, which span a factor of 11.
            further = thetas[-1] * 1.5 ** np.arange(1, 7)
            thetas, logs = np.append(thetas, further), np.append(logs, log_bounds(further))
        for _ in range(3):
            objective = logs - np.log(thetas)
            best = int(objective.argmin())
            if logs.min() < _LEAST_LOG or np.ptp(objective[max(best - 1, 0) : best + 2]) < _FLAT:
                break
            # Tuning: 12 more twists around the best.
            closer = np.linspace(thetas[max(best - 2, 0)], thetas[min(best + 1, len(thetas) - 1)], 14)[1:-1]
            thetas, order = np.unique(np.append(thetas, closer), return_index=True)
            logs = np.append(logs, log_bounds(closer))[order]
        return _Saddle(level, banded, thetas, logs)

    def _part(self, payoff: Payoff, saddle: _Saddle, others: float) -> Part:
        """The inversion integral by the trapezoid rule, with a filter whose cut-off rises until it has no effect."""
        size = self._size(payoff, saddle)
        if size <= _TOLERANCE * others or saddle.log_bounds.min() < _LEAST_LOG:
            return Part(0.0, size)
        wanted = _TOLERANCE * max(others, size / _MOST_CANCELLATION)
        theta, period = _contour(saddle, math.log(wanted / size * saddle.bound))
        span = self.lattice.span if self.lattice else 0.0
        count, found = _FEWEST_FREQUENCIES if saddle.banded else _BASE_FREQUENCIES, Part(0.0, size)
        while count <= _MOST_FREQUENCIES:
            points = 2 * math.ceil(period / span / 2) if span and period / span <= 2 * count * _LATTICE_PREMIUM else 0
            step = 2 * math.pi / (points * span if points else period)
            z = theta + 1j * step * np.arange(points // 2 + 1 if points else count)
            try:
                transform = self.sum.at(saddle.level, z)
            except NumericalFailure:  # too many nodes: the last value stands, with its error
                break
            logs = self._log_transform(transform, saddle.banded) - z * payoff.vertex
            terms = np.exp(logs + payoff.kernel.log(z)) * step / math.pi
            terms[[0, -1]] /= 2
            # Margin: the roundings of a phase and of a logarithm, and 100 for the kernel's.
            sizes = np.abs(z) * (abs(payoff.vertex) + RATIO * saddle.level) + np.abs(transform.base) + 100
            noise = float(np.abs(terms) @ (4 * EPS * sizes + transform.rounding))
            if points:  # one whole period of the lattice's transform leaves nothing out
                value, change = float(terms.real.sum()), 0.0
            else:
                fine, coarse = (
                    special.erfc(_STEEPNESS * (2 * z.imag / z[-1].imag / c - 1)) / 2 for c in (1.0, _COARSE)
                )
                # The modulus of the complex sum is the envelope of what the coarser filter misses around the vertex.
                value, change = float(terms.real @ fine), float(abs(terms @ (fine - coarse)))
            error = _FILTER_MARGIN * change + noise + 2 * wanted + self._table_error(abs(value), transform.draws)
            longest = 8 * math.pi / z[-1].imag  # the filters differ at the second harmonic of any longer step
            tooth = 0.0 if points else max((step for step in self._comb_steps if step < longest), default=0.0)
            found = Part(value, error + (self._hidden_comb(payoff, saddle, tooth) if tooth else 0.0))
            tolerance = _TOLERANCE * (count / _FEWEST_FREQUENCIES) ** 2  # dearer digits are worth less
            can_resolve = span or tooth * _MOST_FREQUENCIES > longest * count
            is_comb_left = can_resolve and found.error > max(2 * error, tolerance * abs(value))
            if change <= max(wanted, noise, tolerance * abs(value)) and not is_comb_left:
                break
            count *= 4
        return found

    @cached_property
    def _comb_steps(self) -> set[float]:
        return {step for step in comb_steps(self.sum.node) if step > self._own_step}

    @property
    def _own_step(self) -> float:
        """Up to this a step is the lattice's own, which the kernel accounts for."""
        # Margin: between one span and two.
        return 1.5 * self.lattice.span if self.lattice else 0.0

    def _hidden_comb(self, payoff: Payoff, saddle: _Saddle, tooth: float) -> float:
        """What the filter may hide: a comb of this step, as far as the smooth terms have not blurred it.

        The sum's transform is a series in its terms' with positive weights, so their moduli bound its modulus at the
        comb's frequency. Smoothing the teeth moves at most the mass within a step of the vertex: tooth theta of a tail.
        """
        damping = tuple(
            (leaf, self.sum.leaf(leaf).log_damping(saddle.level, saddle.theta, 2 * math.pi / tooth))
            for leaf in blueprint.leaves(self.sum.node)
            if lattice_step(leaf) <= self._own_step
        )
        comb = self._saddle(payoff, saddle.level, saddle.banded, damping)
        theta = max(comb.theta, saddle.theta)
        if payoff.power is None:
            return comb.bound * (self.lattice.span if self.lattice else 1.0) * theta
        return comb.bound * min(tooth * theta, 1.0)

    @cached_property
    def _bulk(self) -> tuple[float, float]:
        """Roughly the centre and the spread of the sum, from a taper that seldom cuts."""
        level = self.sum.unit
        # Tuning: these only steer. A quarter of the sums are cut, and the twist is a third of 1 / sd at most.
        while self.sum.at(level, np.zeros(1)).base[0] < -0.3 and level < 1e250:
            level *= RATIO**2
        theta = 0.1 / level
        # Tuning: _bend is (theta sd)^2. Logs above 1e6 would leave it too few digits.
        while not np.abs(logs := self.sum.at(level, theta * np.arange(3.0)).base).max() < 1e6 or _bend(logs) > 0.1:
            theta /= 4
        return float(logs[1] - logs[0]) / theta, max(math.sqrt(max(_bend(logs), 0.0)) / theta, self.sum.unit)

    def quantile(self, log_probability: float) -> Quantile:
        """The search starts from the normal law's quantile."""
        # Tuning: the start only steers, and 0.01 keeps it off 0 for a probability near 1.
        (centre, spread), start = self._bulk, math.asinh(math.sqrt(-2 * log_probability)) + 0.01
        return quantile_by_search(
            lambda x: self.excess(x, 0.0, x), log_probability, centre + self.shift, spread, start, self.lattice
        )


def _is_at_least_any_cut(node: Blueprint) -> bool:
    """Whether a cut at a level surely puts the sum past it. A count that is cut only makes that likely."""
    if isinstance(node, Terminal):
        return blueprint.support_of(node)[0] >= 0
    has_cut_count = isinstance(node, RandomSum) and isinstance(node.count, Terminal)
    return not has_cut_count and all(map(_is_at_least_any_cut, blueprint.children(node)))


def _moved(level: float, steps: int) -> float:
    """Along the ladder of levels, with no rounding that depends on the way taken."""
    return RATIO ** (round(math.log(level, RATIO)) + steps)


def _rounded_up(x: float, steps_in_octave: float) -> float:
    return 2.0 ** (math.ceil(steps_in_octave * math.log2(x)) / steps_in_octave)


def _bend(logs: Array) -> float:
    return float(logs[2] - 2 * logs[1] + logs[0])


def _contour(saddle: _Saddle, log_error: float) -> tuple[float, float]:
    """The twist near the saddle that allows the shortest period, and that period.

    A period T adds exp(theta k T) times the mean at vertex + k T, for each k. By Chernoff's bound B at another twist
    on the side of k, that is at most B exp(-|k| T |other - theta|).
    """
    thetas, logs = saddle.thetas, saddle.log_bounds
    needed = np.maximum(logs - log_error, 3.0) / np.abs(thetas - thetas[:, None])
    left, right = (
        np.where(side, needed, np.inf).min(axis=1) for side in (thetas < thetas[:, None], thetas > thetas[:, None])
    )
    objective = logs - np.log(thetas)
    periods = np.where(objective <= objective.min() + 2, np.maximum(left, right), np.inf)
    if not np.isfinite(periods).any():
        raise NumericalFailure("the transform has no saddle at this threshold")
    return float(thetas[periods.argmin()]), _rounded_up(float(periods.min()), 1)
