"""The density or masses of one step, with its factors integrated out, as the formula of a numerical law.

Each value is an integral, so the log density is tabulated once, by polynomials in the log of the distance from an
anchor: an end of the support, or the centre. Powers are straight lines there, and other tails are smooth.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.families.continuous import ChiSquared, Gamma, Laplace, Uniform
from raresim_cli.model.laws.families.counts import Binomial
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.laws.families.family import Family
from raresim_cli.model.laws.families.law_rows import Rows
from raresim_cli.model.laws.tabulated.pieces import Source
from raresim_cli.model.numerics.arrays import EPS, Array, quiet
from raresim_cli.model.numerics.bounded_arrays import Bounded
from raresim_cli.model.numerics.logs import log_poisson
from raresim_cli.model.numerics.panel_rule import LAST, ORDER, SHARES
from raresim_cli.model.processes.conditional.conditioning import BUILDING_COST, Conditioning
from raresim_cli.model.processes.conditional.factor_integral import FactorIntegral
from raresim_cli.model.processes.conditional.factor_parts import pilot_of
from raresim_cli.model.processes.conditional.sampled_conditional import SampledConditional
from raresim_cli.model.processes.process import as_process

_TOLERANCE = 1e-11
"""Tuning: of each integral and each polynomial. A sum of n steps has n times the error."""
_MOST_POINTS, _FEW_MASSES = 2e7, 64
"""Tuning: conditional densities for one law, some seconds' work; and the masses that this buys under two factors."""
_RUNGS = np.array([0.0, 1.5, 3, 5, 7, 9, 12, 15, 18, 21, 24, 27, 32, 40, 50, 64, 80, 100, 130, 160])
"""Tuning: the first panels' edges, as the log of the distance in spreads, and their mirror images."""
_DEEPEST, _LOOSEST = 1e11, 1e-5
"""Margin: a tail is followed until its log density is this low, where rounding is 1e-5, or its error this large."""
_LISTED = 256
"""Tuning: so many masses next to an anchor are listed, and a panel with fewer is not halved: its nodes would crowd."""
_LARGEST_COUNT = 2.0**50
"""Margin: under 2^53, where neighbouring counts are one double."""
_MOST_ROUNDS = 16
"""Tuning: a panel that is still rough after so many halvings keeps its error."""
_MOST_MASSES, _MOST_PRODUCTS, _MASSES_DEPTH = 2048, 3e8, 768.0
"""Tuning: of a listed law; masses times terms times nodes, some seconds' work; and a depth under the least double."""
_ROUNDING = 64 * EPS
"""Margin: over the roundings in a log density, in proportion to it or to 1."""
_LEBESGUE = 3.1
"""Derived: 1 + 2 log(ORDER) / pi, by which interpolation at Chebyshev's points can magnify the values' errors."""


def _log_pdf(family: Family, x: Array) -> Array:
    """With arrays as parameters, which some families' own formulas do not take."""
    if isinstance(family, Uniform):
        return -np.log(family.high - family.low) + np.zeros(x.shape)
    if isinstance(family, ChiSquared) and np.any(family.noncentrality):
        raise NumericalFailure("a noncentral chi-squared density cannot be evaluated for many laws at once")
    if isinstance(family, Gamma | ChiSquared):
        shape = family.shape if isinstance(family, Gamma) else family.df / 2
        return log_poisson(shape, family.rate * x, np.log(family.rate) + np.log(x)) + np.log(shape) - np.log(x)
    return family.log_pdf(x)


class _Integrals:
    """Log densities and their errors."""

    def __init__(self, conditioning: Conditioning, span: float) -> None:
        self._given, self._span, self._points_left = conditioning, span, _MOST_POINTS

    @quiet
    def __call__(self, x: Array) -> tuple[Array, Array]:
        def conditional(points: Array, owners: Array, _: Array) -> Bounded:
            rows = self._given.rows(points)
            family = rows.family if (rows.copies == 1).all() else rows.family.closed_sum(rows.copies)
            if family is None or (isinstance(family, Laplace) and np.any(family.copies != 1)):
                raise NumericalFailure("the law has no density in closed form")
            at, (low, high) = x[owners, None] / rows.weights, family.support_ends()
            if family.counts:
                at = np.where(np.abs(at - np.rint(at)) <= 4 * EPS * np.abs(at), np.rint(at), np.nan)
            logs = _log_pdf(family, at) - (0.0 if family.counts else np.log(np.abs(rows.weights)))
            logs = np.where((at >= low) & (at <= high) & (logs < np.inf), logs, -np.inf)
            return Bounded(np.ones(logs.shape), np.full(logs.shape, _ROUNDING), logs)

        ceiling = np.array([0.0 if self._span else np.inf])
        depth = math.inf if len(self._given.factors.laws) == 1 else _MASSES_DEPTH
        integral = FactorIntegral(self._given.covers, conditional, ceiling, _TOLERANCE, self._points_left, len(x))
        found = integral.run(depth).take((slice(None), 0))
        self._points_left -= integral.points
        return found.log_value, found.relative_error


@dataclass(frozen=True, eq=False)
class _Side:
    """The log density at anchor + sign * distance, for log distances from edges[0] to edges[-1]."""

    anchor: float
    sign: int
    edges: Array
    coefficients: Array
    errors: Array
    listed: tuple[Array, Array] | None
    """On a lattice, the log masses at the first distances and their errors."""
    unit: float
    """Of the distance."""

    @quiet
    def at(self, x: Array) -> tuple[Array, Array]:
        """Toward the anchor a density's last power is continued. Beyond the far edge nothing is known."""
        distances = self.sign * (x - self.anchor) / self.unit
        logs, errors = np.full(x.shape, np.nan), np.zeros(x.shape)
        if len(self.errors):
            # Derived: the least double.
            v = np.log(np.maximum(distances, 5e-324))
            panel = np.clip(np.searchsorted(self.edges, v) - 1, 0, len(self.errors) - 1)
            t = 2 * (v - self.edges[panel]) / np.diff(self.edges)[panel] - 1
            for index in np.flatnonzero(np.bincount(panel)):
                own = panel == index
                logs[own] = chebyshev.chebval(np.clip(t[own], -1, 1), self.coefficients[index])
            first, last = chebyshev.chebval([-1.0, 1.0], self.coefficients[0])
            slope = (last - first) / 2 if abs(last - first) > _LEBESGUE * self.errors[0] else 0.0
            # Margin: over the rounding of a point on the last edge.
            is_unknown = (np.abs(t) if self.listed else t) > 1 + 1e-9
            logs = np.where(is_unknown, np.nan, logs + slope * np.minimum(t + 1, 0.0))
            errors = self.errors[panel] * (1 - np.minimum(t + 1, 0.0))
        if self.listed is not None:
            steps = np.rint(distances)
            near = (steps >= 0) & (steps < len(self.listed[0]))
            logs[near], errors[near] = (column[steps[near].astype(int)] for column in self.listed)
        return logs, errors


@dataclass(frozen=True, eq=False)
class _Formula:
    """One side serves the points up to `border`, and the other those beyond."""

    sides: tuple[_Side, _Side]
    border: float
    column: int

    def __call__(self, x: Array) -> Array:
        found, is_beyond = np.empty(np.shape(x)), np.asarray(x > self.border)
        for side, chosen in zip(self.sides, (~is_beyond, is_beyond), strict=True):
            if chosen.any():
                found[chosen] = side.at(np.asarray(x)[chosen])[self.column]
        return found


def marginal_source(law: SampledConditional) -> Source:
    """For a law of one closed-form family. Raises NumericalFailure for others."""
    given, lattice, (low, high) = law.conditioning, law.lattice, law.support
    if given.terms != 1 or (given.probed_rows.family.counts and not (lattice and lattice.span)):
        raise NumericalFailure("the law has no density in closed form")
    # Tuning: the quartiles give a centre and a spread.
    lower, centre, upper = np.quantile(pilot_of(law), [0.25, 0.5, 0.75], method="nearest").tolist()
    span = lattice.span if lattice else 0.0
    if sum(not law.is_discrete for law in given.factors.laws) > 1 and not high - low < _FEW_MASSES * span:
        raise NumericalFailure("a whole density would take too many integrals over two factors")
    spread, integrals = (upper - lower) or span, _Integrals(given, span)
    if not 0 < spread < math.inf:
        raise NumericalFailure("the law has an atom, or no scale that a double can hold")
    if math.isfinite(high - low):
        border = low + span * ((high - low) // (2 * span)) if span else low / 2 + high / 2
        ends = [(low, 1, border - low), (high, -1, high - border)]
    elif math.isfinite(low) or math.isfinite(high):
        border, ends = math.inf, [(low, 1, math.inf) if math.isfinite(low) else (high, -1, math.inf)]
    else:
        border = centre = _fixed_location(given, centre)  # where a mixture of scales has its cusp
        ends = [(centre, -1, math.inf), (centre, 1, math.inf)]
    sides = [_tabulated(integrals, *end, spread, span) for end in ends]
    logs, errors = (_Formula((sides[0], sides[-1]), border, column) for column in (0, 1))
    return Source(logs, low, high, centre, spread, lattice, None, errors)


@quiet
def listed_marginal(law: SampledConditional) -> Discrete:
    """For a law on a few lattice points, such as a small portfolio's loss. Raises NumericalFailure for others."""
    given, lattice, (low, high) = law.conditioning, law.lattice, law.support
    if lattice is None or not high - low < _MOST_MASSES * lattice.span:
        raise NumericalFailure("the law has too many values to list")
    values = lattice.points(np.arange(*np.rint((np.array([low, high]) - lattice.offset) / lattice.span + [0, 1])))

    def conditional(points: Array, *_: Array) -> Bounded:
        if given.terms:
            return _convolved(given.rows(points).merged(), lattice.span, round(-low / lattice.span), len(values))
        steps = [as_process(given.law(point)).step for point in points]
        if not all(step.has_density for step in steps):
            raise NumericalFailure("the law has no masses in closed form")
        logs = np.array([step.log_mass(values[:, None]) for step in steps])
        return Bounded(np.ones(logs.shape), np.full(logs.shape, _ROUNDING), logs)

    # Tuning: a normal draw costs as much as ten products.
    most = _MOST_PRODUCTS / (len(values) * given.terms or BUILDING_COST * 10)
    integral = FactorIntegral(given.covers, conditional, np.zeros(len(values)), _TOLERANCE, most)
    found = integral.run(_MASSES_DEPTH).take(0)
    kept = found.value > 0
    # Margin: a mass counts as 0 if its bound is about what the range leaves out.
    if not np.where(kept, found.relative_error < _LOOSEST, found.log_error < -0.99 * _MASSES_DEPTH).all():
        raise NumericalFailure("some of the law's masses are too small to be integrated")
    return Discrete.from_logs(values[kept, None], found.log_value[kept], found.relative_error[kept])


def _convolved(rows: Rows, span: float, origin: int, count: int) -> Bounded:
    """Each row's masses, term by term. Nothing is subtracted, so each keeps its digits until it underflows."""
    family, masses = rows.family.closed_sum(rows.copies), np.zeros((len(rows), count))
    if not isinstance(family, Binomial) or (rows.weights != rows.weights[0]).any():
        raise NumericalFailure("the law's values move with the factors")
    masses[:, origin % count] = 1.0
    is_possible = masses[0] > 0
    for j, stride in enumerate(np.rint(rows.weights[0] / span).astype(int).tolist()):
        term, before = Rows(family, rows.weights, rows.copies).take((slice(None), [j])).family, masses.copy()
        wins = np.arange(np.max(trials := term.parameters["trials"]) + 1)
        chances = np.where(wins <= trials, np.exp(term.log_pdf(wins)), 0.0)
        masses[:] = 0.0
        is_possible = np.any([np.roll(is_possible, k * stride) for k in range(len(wins))], axis=0)
        for k, chance in enumerate(chances.T):
            masses += chance[:, None] * np.roll(before, k * stride, axis=1)
    # Margin: over the roundings of each term's masses, and over what underflows.
    return Bounded(masses, 256 * EPS * rows.terms * masses + 1e-305 * is_possible, np.zeros(masses.shape))


def _fixed_location(given: Conditioning, default: float) -> float:
    rows = given.probed_rows
    if (location := rows.family.location()) is None:
        return default
    places = location * rows.weights * rows.copies
    return float(places[0, 0]) if (places == places[0, 0]).all() else default


@quiet
def _tabulated(integrals: _Integrals, anchor: float, sign: int, length: float, spread: float, span: float) -> _Side:
    unit = span or spread

    def placed(v: Array) -> tuple[Array, Array]:
        """The points nearest to these log distances, and their own log distances."""
        distances = np.rint(np.exp(v)) if span else np.exp(v)
        if span and v.ndim == 2:  # a panel's nodes must be distinct
            ranks = np.arange(ORDER)
            distances = np.clip(distances, distances[:, :1] + ranks, distances[:, -1:] - ranks[::-1])
        x = anchor + sign * unit * distances
        return x, np.log(np.abs(x - anchor) / unit)

    def are_sound(logs: Array, errors: Array) -> Array:
        return (logs > -_DEEPEST) & (errors < _LOOSEST + _ROUNDING * np.abs(logs))

    def listed(count: float) -> tuple[Array, Array]:
        logs, errors = integrals(anchor + sign * span * np.arange(round(count) + 1))
        return np.where(errors < 1, logs, -np.inf), np.where(errors < 1, errors, 0.0)

    if span and length < 4 * _LISTED * span:
        return _Side(anchor, sign, np.zeros(0), np.zeros((0, ORDER)), np.zeros(0), listed(length / span), unit)
    last = math.log(min(length / unit, _LARGEST_COUNT if span else math.inf))
    # Margin: the nearest distance keeps 12 bits beside the anchor.
    first = math.log(_LISTED) if span else math.log(max(2**12 * EPS * abs(anchor) / unit, math.exp(-_RUNGS[-3])))
    rungs = first + _RUNGS if span else np.union1d(-_RUNGS, _RUNGS)
    edges = np.concatenate([[first], rungs[(rungs > first + 1) & (rungs < last - 1)], [last][: last < math.inf]])
    logs, errors = integrals(placed(edges)[0])
    top = int(np.argmax(np.where(are_sound(logs, errors), logs + edges, -np.inf)))
    unsound = np.flatnonzero(~are_sound(logs, errors))
    start, stop = unsound[unsound < top].max(initial=-1) + 1, unsound[unsound >= top].min(initial=len(edges))
    if 0 < stop < len(edges):  # the last sound edge moves out toward the horizon
        finer = np.linspace(edges[stop - 1], edges[stop], 17)
        edges[stop] = finer[max(int(are_sound(*integrals(placed(finer)[0])).argmin()) - 1, 0)]
        if edges[stop] > edges[stop - 1] + (math.log(2) if span else 0.0):
            stop += 1
        else:
            edges[stop - 1] = edges[stop]
    edges = edges[start:stop]
    if span and len(edges) < 2:
        return _Side(anchor, sign, np.zeros(0), np.zeros((0, ORDER)), np.zeros(0), listed(4 * _LISTED), unit)
    if len(edges) < 2:
        raise NumericalFailure("the law's density could not be integrated over the factors")

    starts, lengths, done = edges[:-1], np.diff(edges), []
    for turn in range(_MOST_ROUNDS):
        x, v = placed(starts[:, None] + lengths[:, None] * SHARES)
        logs, errors = (column.reshape(x.shape) for column in integrals(x.ravel()))
        if not (np.isfinite(logs + errors).all() and (np.diff(v, axis=1) > 0).all()):
            raise NumericalFailure("the law's density has a gap, or its masses are uneven")
        basis = chebyshev.chebvander(2 * (v - starts[:, None]) / lengths[:, None] - 1, ORDER - 1)
        coefficients = np.linalg.solve(basis, logs[..., None])[..., 0]
        misfit, noise = np.abs(coefficients[:, -LAST:]).sum(axis=1), errors.max(axis=1)
        # Rounding in the largest logarithm spreads over its whole panel.
        is_rough = misfit > _TOLERANCE + _LEBESGUE * noise
        is_rough &= (turn < _MOST_ROUNDS - 1) & (np.ptp(x, axis=1) >= _LISTED * span)
        done.append((starts[~is_rough], coefficients[~is_rough], (misfit + _LEBESGUE * noise)[~is_rough]))
        if not is_rough.any():
            break
        half = lengths[is_rough] / 2
        starts, lengths = np.append(starts[is_rough], starts[is_rough] + half), np.tile(half, 2)
    starts, coefficients, errors = (np.concatenate(columns) for columns in zip(*done, strict=True))
    order = np.argsort(starts)
    return _Side(
        anchor,
        sign,
        np.append(starts[order], edges[-1]),
        coefficients[order],
        errors[order],
        listed(_LISTED) if span else None,
        unit,
    )
