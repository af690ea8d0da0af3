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
from raresim_cli.model.laws.families.family import Family
from raresim_cli.model.laws.tabulated.pieces import Source
from raresim_cli.model.numerics.arrays import EPS, Array, quiet
from raresim_cli.model.numerics.bounded import Bounded
from raresim_cli.model.numerics.logs import log_poisson
from raresim_cli.model.numerics.panel_rule import LAST, ORDER, SHARES
from raresim_cli.model.processes.conditional.conditioning import Conditioning
from raresim_cli.model.processes.conditional.factor_integral import FactorIntegral
from raresim_cli.model.processes.conditional.factor_parts import pilot_of
from raresim_cli.model.processes.conditional.sampled_conditional import SampledConditional

_TOLERANCE = 1e-11
"""Tuning: of each integral and each polynomial. A sum of n steps has n times the error."""
_MOST_POINTS = 2e7
"""Tuning: conditional densities for one law, some seconds' work."""
_RUNGS = np.array([0.0, 1.5, 3, 5, 7, 9, 12, 15, 18, 21, 24, 27, 32, 40, 50, 64, 80, 100, 130, 160])
"""Tuning: the first panels' edges, as the log of the distance in spreads, and their mirror images."""
_DEEPEST, _LOOSEST = 1e11, 1e-5
"""Margin: a tail is followed until its log density is this low, where rounding is 1e-5, or its error this large."""
_LISTED = 256
"""Derived: so many masses next to an anchor are listed. Beyond them a panel's nodes are distinct whole numbers."""
_LARGEST_COUNT = 2.0**50
"""Margin: under 2^53, where neighbouring counts are one double."""
_MOST_ROUNDS = 16
"""Tuning: a panel that is still rough after so many halvings keeps its error."""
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
            return Bounded(np.ones(logs.shape), np.full(logs.shape, 64 * EPS), logs)

        ceiling = np.array([0.0 if self._span else np.inf])
        integral = FactorIntegral(self._given.covers, conditional, ceiling, _TOLERANCE, self._points_left, len(x))
        found = integral.run(math.inf).take((slice(None), 0))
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
        """Toward the anchor the last power is continued. Beyond the far edge nothing is known."""
        distances = self.sign * (x - self.anchor) / self.unit
        logs, errors = np.full(x.shape, np.nan), np.zeros(x.shape)
        if len(self.errors):
            v = np.log(np.maximum(distances, 5e-324))
            panel = np.clip(np.searchsorted(self.edges, v) - 1, 0, len(self.errors) - 1)
            t = 2 * (v - self.edges[panel]) / np.diff(self.edges)[panel] - 1
            logs = chebyshev.chebval(np.clip(t, -1, 1), self.coefficients[panel].T, tensor=False)
            first, last = chebyshev.chebval([-1.0, 1.0], self.coefficients[0])
            slope = (last - first) / 2 if abs(last - first) > _LEBESGUE * self.errors[0] else 0.0
            logs = np.where(t > 1 + 1e-9, np.nan, logs + slope * np.minimum(t + 1, 0.0))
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
    lower, centre, upper = np.quantile(pilot_of(law), [0.25, 0.5, 0.75], method="nearest").tolist()
    span = lattice.span if lattice else 0.0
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
        x = anchor + sign * unit * (np.rint(np.exp(v)) if span else np.exp(v))
        return x, np.log(np.abs(x - anchor) / unit)

    listed = integrals(anchor + sign * span * np.arange(round(min(_LISTED, length / span)) + 1)) if span else None
    last = math.log(min(length / unit, _LARGEST_COUNT if span else math.inf)) if length else -math.inf
    first = math.log(_LISTED) if span else math.log(max(2**12 * EPS * abs(anchor) / unit, math.exp(-_RUNGS[-3])))
    rungs = first + _RUNGS if span else np.union1d(-_RUNGS, _RUNGS)
    edges = np.concatenate([[first], rungs[(rungs > first + 1) & (rungs < last - 1)], [last][: last < math.inf]])
    if span and last < first + 1:  # too short for distinct nodes
        listed = integrals(anchor + sign * span * np.arange(round(length / span) + 1))
        return _Side(anchor, sign, edges, np.zeros((0, ORDER)), np.zeros(0), listed, unit)
    logs, errors = integrals(placed(edges)[0])
    top = int(np.argmax(np.where(errors < _LOOSEST, logs + edges, -np.inf)))
    unsound = np.flatnonzero(~((logs > -_DEEPEST) & (errors < _LOOSEST + 64 * EPS * np.abs(logs))))
    edges = edges[unsound[unsound < top].max(initial=-1) + 1 : unsound[unsound > top].min(initial=len(edges))]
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
        is_rough &= turn < _MOST_ROUNDS - 1
        done.append((starts[~is_rough], coefficients[~is_rough], (misfit + _LEBESGUE * noise)[~is_rough]))
        if not is_rough.any():
            break
        half = lengths[is_rough] / 2
        starts, lengths = np.append(starts[is_rough], starts[is_rough] + half), np.tile(half, 2)
    starts, coefficients, errors = (np.concatenate(columns) for columns in zip(*done, strict=True))
    order = np.argsort(starts)
    return _Side(anchor, sign, np.append(starts[order], edges[-1]), coefficients[order], errors[order], listed, unit)
