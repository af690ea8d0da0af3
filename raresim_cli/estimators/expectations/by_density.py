"""The expectation of any scalar payoff, as its integral against the density of the sum, or its sum against the masses.

The line is divided into cells, each with a bound on its share: the payoff's greatest size there times a bound on the
cell's probability. Cells are integrated from the largest bound down, and the bounds of the rest join the error.
"""

import contextlib
import math
from itertools import pairwise

import numpy as np

from raresim_cli.estimators.expectations.by_overshoots import Solver
from raresim_cli.estimators.expectations.payoff_parts import Part, bulk_of
from raresim_cli.estimators.inversion.scalar import ScalarInversion
from raresim_cli.estimators.quadrature.enclosure import ZERO, Enclosure
from raresim_cli.estimators.quadrature.goal import TIGHT, Goal
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.expression import Expression
from raresim_cli.model.formulas.algebra import range_on
from raresim_cli.model.formulas.log_values import log_value
from raresim_cli.model.formulas.segments import Cutter, X, ladder
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.laws.functions.combinations import has_exact_density
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import EPS, Array, quiet
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.log_quadrature import log_integrals
from raresim_cli.model.numerics.logs import log_sum_exp
from raresim_cli.model.problems import DensityProblem, TailProblem
from raresim_cli.model.processes.process import Distribution
from raresim_cli.theory.saddle import unit_twist

Steps = tuple[Distribution, int]
"""A distribution and an n whose sum has the law in hand."""
_FIRST_DEPTH, _LOG_ENOUGH = 30.0, math.log(1e-12)
"""Tuning: in logarithms: how far below the largest bound a round of cells goes, and the share that may be left."""
_LOG_SLACK = 2.0
"""Margin: by which the payoff, or a density, may top its values at the points that stand for a cell."""
_MOST_POINTS, _MOST_INVERSIONS = 2**22, 6000
"""Tuning: the values of a closed form, and of a density that needs an integral for each: a few seconds of either."""
_OUTWARD = np.concatenate([[0.0, 2.0, 4.0], 6 * 1.5 ** np.arange(24), 1e5 * 16.0 ** np.arange(60)])
"""Tuning: the edges of cells, in spreads, for a density that is costly."""
_TWISTS = 2.0 ** np.arange(-3, 24, 0.5)
"""Tuning: those tried in Chernoff's bound, in units of a moderate one. Any twist gives a bound."""
_HEAVY_RUNGS = 40
"""Tuning: a heavy tail is followed through so many cells, to 1e20 spreads. A power law stands for the rest."""
_SHARES = np.linspace(0.0, 1.0, 9)
_TOWARD_END, _COSTLY_GRADES = 8.0 ** -np.arange(1.0, 330.0), 14
"""Tuning: the distances of further edges from an end, as shares, and how many of them a costly density gets."""
_NEAREST, _NEAREST_TO_ZERO = 64 * EPS, 1e-290
"""Margin: nearer than this to an end, as a share of it, a distance has under two digits; and over the subnormals."""
_LEAST_RISE, _LEAST_POLE = 1e-6, 1e-2
"""Margin: over what rounding adds between the last two edges to the log of a payoff, and of an inverted density."""
_LEAST_POWER, _DRIFT_MARGIN = 1e-9, 8.0
"""Margin: a floor that makes a divergent integral a huge one, and a factor over the error that a steady drift gives."""
_LOG_BESIDE_POLE = math.log(1e-2)
"""Tuning: a cell's error as a share of that left at a pole. Finer cells there would only follow the rounding of x."""
_GAUSS_MARGIN = math.log(30.0)
"""Margin: over the estimate of Gauss's error, which assumes a steady decay that a root or a kink does not have."""


def sum_of_logs(signs: Array, logs: Array, errors: Array | float) -> Enclosure:
    """Of signs exp(logs), each with this relative error."""
    if not (logs < np.inf).all():
        raise NumericalFailure("the payoff is NaN or infinite at a value that the law can take")
    if (top := float(logs.max(initial=-np.inf))) == -math.inf:
        return ZERO
    sizes = np.exp(logs - top)
    # Margin: over the rounding of a sum, and of the logarithm of each term.
    rounding = EPS * (64 + 8 * np.abs(np.where(sizes > 0, logs, 0.0)))
    return Enclosure(float(signs @ sizes), float((errors + rounding) @ sizes), top, len(logs))


class _Curve:
    """The log density, or the log masses of a lattice law, with relative errors."""

    def __init__(self, law: Law, solve: Solver, steps: Steps) -> None:
        self.law, self.solve, self.steps = law, solve, steps
        self.is_closed, self.is_lattice = has_exact_density(law), law.is_discrete
        self.is_light = isinstance(law, TransformLaw) and law.domain[0] < 0 < law.domain[1]
        self.inversion = ScalarInversion(law) if isinstance(law, TransformLaw) and self.is_light else None
        self.error = law.cgf_error(np.zeros(1, complex)) if isinstance(law, TransformLaw) else 0.0
        self.centre, self.spread = bulk_of(law)
        self.evaluations = 0

    def closed(self, x: Array) -> Array:
        logs = (self.law.log_mass if self.is_lattice else self.law.log_density)(x[..., None])
        return np.where(logs < np.inf, logs, -np.inf)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        self.evaluations += x.size
        if self.evaluations > (_MOST_POINTS if self.is_closed else _MOST_INVERSIONS):
            raise NumericalFailure("it would take too many values of the density")
        if self.is_closed:
            return self.closed(x), np.full(x.shape, self.error)
        logs, errors = np.empty(x.size), np.empty(x.size)
        for k in np.argsort(x.ravel()).tolist():  # in order, so that neighbours share a contour
            checkpoint()
            found = self._one(float(x.ravel()[k]))
            logs[k] = max(found.log_value, found.log_error)
            errors[k] = min(found.relative_error, 2.0) if found.value > 0 else 2.0
        return logs.reshape(x.shape), errors.reshape(x.shape)

    def has_pole(self, end: float, x: Array) -> bool:
        """Whether the density still rises between two points that near an end of its support."""
        with contextlib.suppress(NumericalFailure):
            return end in self.law.support and bool(np.diff(self(x)[0])[0] > _LEAST_POLE)
        return False

    def _one(self, x: float) -> Enclosure:
        if self.inversion is None:
            return self.solve(DensityProblem(*self.steps, "sum", np.array([x])))[0]
        return (self.inversion.point_mass if self.is_lattice else self.inversion.density)(x, Goal(TIGHT))

    def log_chances(self, edges: Array, log_sizes: Array) -> Array:
        """Bounds on the probabilities of the cells. `log_sizes` tells how far a heavy tail must be followed."""
        if self.is_closed:
            points = edges[:-1, None] + np.diff(edges)[:, None] * _SHARES
            if (lattice := self.law.lattice) is None:
                return self.closed(points).max(axis=1) + np.log(np.diff(edges)) + _LOG_SLACK
            on_lattice = lattice.points(np.rint((points - lattice.offset) / lattice.span))
            return self.closed(on_lattice).max(axis=1) + np.log1p(np.diff(edges) / lattice.span) + _LOG_SLACK
        above = self._log_tails(1.0, edges[:-1], log_sizes)
        return np.minimum(above, self._log_tails(-1.0, edges[:0:-1], log_sizes[::-1])[::-1])

    def _log_tails(self, sign: float, x: Array, log_sizes: Array) -> Array:
        """Bounds on log P(sign S >= sign x), for x that run outward."""
        law, direction = self.law, np.array([sign])
        if isinstance(law, TransformLaw) and (limit := law.twist_limit(direction)) > 0:
            twists = unit_twist(law, direction) * _TWISTS
            twists = sign * np.append(
                # Tuning: and twists that halve their distance to a finite limit.
                twists[twists < limit],
                limit * (1 - 2.0 ** -np.arange(1, 12))[: 11 * (limit < math.inf)],
            )
            bounds = law.cgf(twists[:, None]) - x[:, None] * twists
            # Margin: over the rounding of the exponent.
            return np.minimum(np.nanmin(bounds + 8 * EPS * np.abs(x[:, None] * twists), axis=1), 0.0)
        logs = np.zeros(len(x))
        if math.isfinite(law.support[sign > 0]):
            return logs
        outer, top = np.flatnonzero(sign * (x - self.centre) > 0).tolist(), -math.inf
        for rung, k in enumerate(outer):
            ends = (float(x[k]), math.inf) if sign > 0 else (-math.inf, float(x[k]))
            event = Part(*ends, X, True, True).interval
            logs[k] = self.solve(TailProblem(*self.steps, "sum", event))[0].log_ends[1]
            top = max(top, logs[k] + log_sizes[k])
            if rung > 2 and (rung == _HEAVY_RUNGS or logs[k] + log_sizes[k] < top - _FIRST_DEPTH):
                distances = np.log(np.abs(x[k - 1 :] - self.centre))
                power = (logs[k] - logs[k - 1]) / (distances[1] - distances[0])
                # Margin: the power may still be falling.
                logs[k:] = logs[k] + 0.95 * power * (distances[1:] - distances[1])
                break
        return logs


def part_by_density(law: Law, steps: Steps, part: Part, solve: Solver) -> Enclosure:
    if isinstance(law, Discrete):
        low, high = part.ends_clear_of(law)
        inside = (law.values[:, 0] > low) & (law.values[:, 0] < high)
        errors = 0.0 if law.errors is None else law.errors[inside]
        return _against(part.formula, law.values[inside, 0], law.log_probabilities[inside], errors)
    if len(components := law.components()) > 1:  # nodes placed for the whole could miss a narrow one
        error = law.cgf_error(np.zeros(1, complex)) if isinstance(law, TransformLaw) else 0.0
        terms = (part_by_density(each, (each, 1), part, solve) * Enclosure(1.0, error, log) for log, each in components)
        return sum(terms, ZERO)
    found, atoms = ZERO, law.atoms()
    if law.is_discrete and not (law.lattice and law.lattice.span):
        raise NumericalFailure("the sum's values are too many to list, and lie on no lattice")
    if atoms is not None and not law.is_discrete:
        found = part_by_density(atoms[1], (atoms[1], 1), part, solve).times_exp(atoms[0])
    if part.low < part.high or law.is_discrete:
        found += _over_cells(_Curve(law, solve, steps), part)
    return found


@quiet
def _against(formula: Expression, x: Array, logs: Array, errors: Array | float) -> Enclosure:
    found = log_value(formula, {X.name: x})
    tied, slack = formula.evaluate_with_ties({X.name: x}, {X.name: EPS * np.abs(x)})
    is_plain = found.is_plain & np.isfinite(tied) & ((found.value != 0) | (found.sign == 0))
    signs, sizes = np.where(is_plain, np.sign(tied), found.sign), np.where(is_plain, np.log(np.abs(tied)), found.log)
    rounding = np.where(is_plain & (tied != 0), slack / np.abs(tied), 0.0)
    return sum_of_logs(
        np.broadcast_to(signs, x.shape), np.where(logs > -np.inf, sizes + logs, -np.inf), errors + rounding
    )


def _log_size(formula: Expression, x: Array) -> Array:
    return np.broadcast_to(log_value(formula, {X.name: x}).log, x.shape)


@quiet
def _over_cells(curve: _Curve, part: Part) -> Enclosure:
    low, high = part.ends_clear_of(curve.law) if curve.is_lattice else (part.low, part.high)
    least, greatest = (
        Part(*curve.law.support, X, True, True).ends_clear_of(curve.law) if curve.is_lattice else curve.law.support
    )
    if (low := max(low, least)) >= (high := min(high, greatest)):
        return ZERO
    edges = _edges(curve, low, high)
    points = edges[:-1, None] + np.diff(edges)[:, None] * _SHARES
    log_sizes = np.nan_to_num(_log_size(part.formula, points), nan=-np.inf, posinf=-np.inf, neginf=-np.inf).max(axis=1)
    bounds = range_on(part.formula, {X.name: (edges[:-1], edges[1:])})
    log_most = np.log(np.maximum(np.abs(bounds.low), np.abs(bounds.high)))
    # Where interval arithmetic overflows or meets a pole, the values at the points have to do.
    log_sizes = np.where(np.isfinite(log_most), np.maximum(log_most, log_sizes), log_sizes + _LOG_SLACK)
    log_bounds = np.nan_to_num(log_sizes + curve.log_chances(edges, log_sizes), nan=-np.inf, neginf=-np.inf)
    found, size, left = ZERO, -math.inf, log_bounds > -np.inf
    while left.any() and log_sum_exp(log_bounds[left]) > size + _LOG_ENOUGH:
        # Margin: exp(5) cells just under this line still add up to little enough.
        chosen = left & (log_bounds >= max(log_bounds[left].max() - _FIRST_DEPTH, size + _LOG_ENOUGH - 5))
        chosen[np.where(left, log_bounds, -np.inf).argmax()] = True
        if (chosen[0] and math.isinf(low)) or (chosen[-1] and math.isinf(high)):
            raise NumericalFailure("the payoff times the density does not die away within the range of a double")
        for first, last in np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2).tolist():
            for term in (_summed if curve.is_lattice else _integrated)(curve, part.formula, edges[first : last + 1]):
                found, size = found + term, float(np.logaddexp(size, term.log_value))
        left &= ~chosen
    if found.is_zero and not curve.is_lattice:
        raise NumericalFailure("the density underflows wherever the payoff is not 0")
    return found + Enclosure.at_most(float(log_sum_exp(log_bounds[left])) if left.any() else -math.inf)


def _edges(curve: _Curve, low: float, high: float) -> Array:
    if curve.is_closed:
        inner = ladder(low, high, curve.centre, curve.spread)
    else:
        anchor = min(max(curve.centre, low), high)
        # Tuning: far out a density falls faster, so cells are up to 16 times shorter.
        step = curve.spread / max(1.0, min(abs(anchor - curve.centre) / curve.spread, 64.0) / 4)
        inner = anchor + step * np.concatenate([-_OUTWARD[:0:-1], _OUTWARD])
        inner = inner[(inner > low + step / 4) & (inner < high - step / 4)]
    return np.concatenate([[low] * math.isfinite(low), inner, [high] * math.isfinite(high)])


def _summed(curve: _Curve, formula: Expression, edges: Array) -> list[Enclosure]:
    lattice = curve.law.lattice
    assert lattice is not None
    first, stop = np.ceil((edges[[0, -1]] - lattice.offset) / lattice.span).tolist()
    if stop - first > _MOST_POINTS:
        raise NumericalFailure("the lattice is too fine to sum over")
    x = lattice.points(np.arange(first, stop))
    x = x[_log_size(formula, x) != -np.inf]
    return [_against(formula, x, *curve(x))]


def _integrated(curve: _Curve, formula: Expression, edges: Array) -> list[Enclosure]:
    """Over each interval on which the payoff is smooth and of one sign."""
    cutter, rows = Cutter(curve.centre, curve.spread), []
    for segment in cutter.smooth(formula, float(edges[0]), float(edges[-1])):
        if segment.is_undefined:
            raise NumericalFailure("the payoff is NaN or infinite at values that the law can take")
        cuts = {*segment[:2], *cutter.zeros(segment.formula, *segment[:2])}
        with contextlib.suppress(NumericalFailure):
            cuts.update(part.low for part in cutter.monotone(segment))
        rows += [(a, b, segment.formula) for a, b in pairwise(sorted(cuts))]
    return [_smooth_integral(curve, each, np.array([a, *edges[(edges > a) & (edges < b)], b])) for a, b, each in rows]


def _graded(curve: _Curve, formula: Expression, end: float, inner: float) -> tuple[Array, Enclosure]:
    """The edges to have at an end, where Gauss's nodes would miss a narrow peak of the payoff or misjudge a pole.

    They stop short of a pole, be it the payoff's or the density's. The second result is what that leaves out.
    """
    x = end + (inner - end) * _TOWARD_END[: None if curve.is_closed else _COSTLY_GRADES]
    x = np.append(inner, x[np.abs(x - end) > max(_NEAREST * abs(end), _NEAREST_TO_ZERO)])
    if len(x) < 3:
        return np.array([end]), ZERO
    logs = _log_size(formula, np.append(x, end))
    has_pole = not logs[-1] < math.inf and logs[-2] > logs[-3] + _LEAST_RISE
    if has_pole or (logs[-2] > -math.inf and curve.has_pole(end, x[-2:])):
        rest = _beside_pole(logs[-4:-1] + curve(x[-3:])[0], np.log(np.abs(x[-3:] - end)))
        return x, rest * Enclosure(1.0, math.ulp(end) / abs(x[-1] - end))
    if logs[-1] <= logs[0] + _LOG_SLACK:
        return np.array([end]), ZERO
    return np.append(x[logs[:-1] < np.fmin(logs[-1], logs[-2]) - _LOG_SLACK], end), ZERO


def _beside_pole(logs: Array, log_distances: Array) -> Enclosure:
    """The integral from the last of three points to the pole: d f(d) / p, if d f(d) falls as d^p.

    A drift of p by r for each unit of log d changes that by a share r / p^2.
    """
    masses = logs + log_distances
    if not np.isfinite(masses).all():
        return ZERO
    far, near = np.maximum(np.diff(masses) / np.diff(log_distances), _LEAST_POWER).tolist()
    drift = abs(far - near) + 4 * EPS * float(np.abs(logs).max() + np.abs(log_distances).max())
    return Enclosure(1.0, min(_DRIFT_MARGIN * drift / min(near, 1.0) ** 2, 1.0), float(masses[-1]) - math.log(near))


def _smooth_integral(curve: _Curve, formula: Expression, edges: Array) -> Enclosure:
    middles = edges[:-1] / 2 + edges[1:] / 2
    if not (
        sign := float(np.sign(np.nansum(np.broadcast_to(log_value(formula, {X.name: middles}).sign, middles.shape))))
    ):
        return ZERO
    before, middle = curve.evaluations, edges[0] / 2 + edges[-1] / 2
    room = min(curve.spread, middle - edges[0])
    (lower, below), (upper, above) = (
        _graded(curve, formula, end, end + inward * room) for end, inward in ((edges[0], 1), (edges[-1], -1))
    )
    edges = np.unique(np.concatenate([lower, edges[(edges > lower[-1]) & (edges < upper[-1])], upper]))
    log_slips = [-math.inf]

    def log_integrand(x: Array, _: Array) -> Array:
        logs, errors = curve(x)
        sizes = _log_size(formula, x)
        sizes = np.where(sizes < np.inf, sizes, -np.inf)  # rounding may put a node on a pole
        errors = errors + 4 * EPS * (8 + np.abs(logs) + np.abs(sizes))
        slips = np.nan_to_num(logs + sizes + np.log(errors), nan=-np.inf, neginf=-np.inf)
        log_slips.append(float(log_sum_exp(slips.max(axis=0) + np.log(2 * np.ptp(x, axis=0)))))
        # A node is rounded by EPS |x|, which moves the integral by at most that times the integrand's variation.
        top, bottom = (logs + sizes).max(axis=0), (logs + sizes).min(axis=0)
        moves = top + np.log(-np.expm1(bottom - top) * 2 * EPS * np.abs(x).max(axis=0))
        log_slips.append(float(log_sum_exp(np.nan_to_num(moves, nan=-np.inf, neginf=-np.inf))))
        return logs + sizes

    # Tuning: each cell's share of the error: rounding, or a little over that of an inverted density.
    tolerance, rows = 1e-15 if curve.is_closed else 3 * TIGHT, np.zeros(len(edges) - 1, int)
    negligible = np.array([(below + above).log_error + _LOG_BESIDE_POLE])
    logs, errors = log_integrals(log_integrand, rows, edges[:-1], np.diff(edges), negligible, tolerance)
    if logs[0] == -np.inf:
        return ZERO
    log_error = np.logaddexp(errors[0] + _GAUSS_MARGIN, log_sum_exp(np.array(log_slips))) - logs[0]
    # Derived: exp overflows above 709.
    between = Enclosure(1.0, math.exp(min(log_error, 700.0)), float(logs[0]), curve.evaluations - before)
    return Enclosure(sign) * (below + between + above)
