"""What is cheap to know of a sum without sampling: bounds on the answer, and the true variance under one twist."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from raresim_cli.estimators.contract import Bound, Prepared, Range
from raresim_cli.estimators.inversion import vector
from raresim_cli.estimators.inversion.representation import windows
from raresim_cli.estimators.inversion.window import Window
from raresim_cli.estimators.payoff import SumSampler, WeightedSampler, log_units, powers
from raresim_cli.estimators.quadrature.enclosure import Enclosure
from raresim_cli.estimators.refusals import has_twist
from raresim_cli.estimators.sums.gaps import has_gaps
from raresim_cli.model.caveats import Use
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.problems import DensityProblem, OvershootProblem, SetProblem, TailProblem
from raresim_cli.model.sets.events import Polyhedron
from raresim_cli.theory.saddle import dominating_point
from raresim_cli.theory.sets.wording import doubtful_sampler

_TOLERANCE = 1e-3
"""Tuning: a tenth of the default standard error. A tighter one would slow the integrals and catch no more."""
_LOOSEST_VARIANCE = 0.1
"""Margin: well under the factor of 2 by which a true variance must exceed the sample's to replace it."""
_STEP, _MOST_BEND = 0.5, 0.5
"""Tuning: in 1 / sd, and the cgf's rise above its tangent. A normal law's is 0.125, and an exponential's 0.19."""
_HUGE = 16.0
"""Derived: in twisted sd. By Chebyshev, under 1 path in 256 takes such a step: 8 of the fewest samples ever drawn."""
_MOST_PIECES = 8
"""Tuning: so many pieces of a union are integrated, the likeliest first. Each takes a few milliseconds."""


def supply_checks(sampler: Prepared) -> None:
    """Chernoff's bound; and, unless the twisted law is one smooth hump, the mean and the variance by quadrature."""
    if not isinstance(sampler, SumSampler) or isinstance(problem := sampler.problem, DensityProblem):
        return
    if has_twist(problem):
        _supply_light_checks(problem, sampler)
    else:
        from raresim_cli.estimators.sums.cheap_heavy_bounds import supply_heavy_checks

        supply_heavy_checks(problem, sampler)
    if isinstance(problem, OvershootProblem):
        _bound_the_ratios(problem, sampler)


def _bound_the_ratios(problem: OvershootProblem, sampler: SumSampler) -> None:
    """The conditional overshoot is row 1 over row 0, and with power 1 the tail mean is the threshold plus that."""
    chance, excess = ({bound.source: bound for bound in sampler.bounds if bound.row == row} for row in (0, 1))
    for source in chance.keys() & excess.keys():
        log_low = excess[source].log_low - chance[source].log_high
        log_high = excess[source].log_high - chance[source].log_low
        sampler.bounds.append(Bound(source, log_low, log_high, row=2))
        if problem.dim == 1 and problem.power[0] == 1:
            low, high = problem.threshold[0] + np.exp([log_low, log_high])
            sampler.ranges.append(Range(source, float(low), float(high), row=3))


def _supply_light_checks(problem: SetProblem, sampler: SumSampler) -> None:
    is_vouched_for = False
    with contextlib.suppress(NumericalFailure):
        if isinstance(problem.target, Polyhedron):
            is_vouched_for = _check_polyhedron(problem, sampler)
        else:
            sampler.bounds += _bounds_by_piece(problem)
    if not (is_vouched_for or sampler.binomial or sampler.takes_every_way):
        _warn_of_other_ways(problem, sampler)


def _check_polyhedron(problem: SetProblem, sampler: SumSampler) -> bool:
    """Supplies what is known. True if no way can hide, or if the true variance is known, which would show one."""
    found = dominating_point(problem.transform, problem.target)
    if found.rate == math.inf:
        return True
    sampler.bounds.append(Bound("Chernoff's bound", log_high=_TOLERANCE - found.rate))
    twist = found.twist if sampler.twist is None else sampler.twist
    sampler.law_error = problem.transform.cgf_error(found.twist.astype(complex))
    hidden_excess = _hides_an_excess(problem, twist)
    high_power = isinstance(problem, OvershootProblem) and problem.power.max() > 1
    if not (sampler.fitted or hidden_excess or high_power or _has_gaps(problem, found.twist)):
        return True
    if not _is_cheap(windows(problem)[0].law):
        if hidden_excess and isinstance(sampler, WeightedSampler) and _has_huge_steps(problem, twist):
            sampler.warnings.append(doubtful_sampler("rare large steps may carry the overshoot unseen", Use("contour")))
        return False
    means, units = [vector.expectation(window, _TOLERANCE) for window in windows(problem)], log_units(problem)
    sampler.bounds += [_bound(mean.times_exp(units[row]), row) for row, mean in enumerate(means[:2])]
    if sampler.twist is not None:
        sampler.log_variances = _log_variances(problem, sampler.twist, means)
    return bool(sampler.log_variances) and sampler.log_variances[0] > -math.inf


def _warn_of_other_ways(problem: SetProblem, sampler: SumSampler) -> None:
    from raresim_cli.estimators.sums.ways import ways

    if len(problem.process.branches()) == 1 and ways(problem.transform, problem.target).hidden:
        finding = "a rare large step or regime sets the twist, and hides the ordinary way into the set"
        sampler.warnings.append(doubtful_sampler(finding, Use("auto", "mixture")))


def _has_gaps(problem: SetProblem, theta: Array) -> bool:
    assert isinstance(problem.target, Polyhedron)
    return has_gaps(problem.transform, theta, problem.target.half_spaces()[0])


def _is_cheap(law: TransformLaw) -> bool:
    """Whether its integrals are sums, or products of scalar ones."""
    parts = (factor for _, component in law.components() for _, factor in component.factors())
    return all(part.dim == 1 or isinstance(part, Discrete) for part in parts)


def _hides_an_excess(problem: SetProblem, theta: Array) -> bool:
    """An excess has no upper bound, so an outcome too rare for a sample to show may carry most of its mean."""
    if not isinstance(problem, OvershootProblem):
        return False
    law, axes = problem.transform, np.eye(problem.dim)[problem.power > 0]
    with np.errstate(all="ignore"):
        steps = _STEP * axes / np.sqrt(np.diag(law.hessian(theta)))[problem.power > 0, None]
        bends = law.cgf(theta + steps) - law.cgf(theta) - steps @ law.gradient(theta) if np.isfinite(steps).all() else 1
    return not np.all(bends < _MOST_BEND)


def _has_huge_steps(problem: SetProblem, theta: Array) -> bool:
    from raresim_cli.estimators.sums.ways import count_large_steps

    law = problem.transform
    with np.errstate(all="ignore"):
        gauges = np.nan_to_num(np.diag(1 / (_HUGE * np.sqrt(np.diag(law.hessian(theta))))), posinf=0.0)
    return count_large_steps(law, theta, gauges) is not None


def _bound(found: Enclosure, row: int = 0) -> Bound:
    error = 2 * found.relative_error + _TOLERANCE**2
    if not (found.value > 0 and error < 1):
        return Bound("quadrature", row=row)
    return Bound("quadrature", found.log_value + math.log1p(-error), found.log_value + math.log1p(error), row)


def _bounds_by_piece(problem: SetProblem) -> list[Bound]:
    """A union is at least as likely as each of its flat pieces."""
    from raresim_cli.theory.sets.minima import layout, untied

    law = problem.transform
    pieces = [untied(law, piece) for piece in layout(law, problem.target).convex]
    points = [(dominating_point(law, piece), piece) for piece in pieces if isinstance(piece, Polyhedron)]
    bounds = []
    for found, piece in sorted(points, key=lambda pair: pair[0].rate)[:_MOST_PIECES]:
        part = TailProblem(law, 1, "sum", piece)
        if found.rate < math.inf and _has_gaps(part, found.twist) and _is_cheap(windows(part)[0].law):
            log_low = _bound(vector.expectation(windows(part)[0], _TOLERANCE)).log_low
            bounds.append(Bound("quadrature on one piece of the set", log_low))
    return sorted(bounds, key=lambda bound: -bound.log_low)


def _log_variances(problem: SetProblem, theta: Array, means: list[Enclosure]) -> list[float]:
    """By column. A sample of g has the second moment exp(cgf(theta) + cgf(-theta)) E[g^2] under the twist -theta."""
    law, variances = problem.transform, [-math.inf] * len(powers(problem))
    if not np.isfinite(log_factor := float(law.cgf(theta) + law.cgf(-theta))):
        return variances
    assert isinstance(problem.target, Polyhedron)
    opposite = Window.of(law.twisted(-theta) if theta.any() else law, problem.target).law
    for j, (window, mean, unit) in enumerate(zip(windows(problem), means, log_units(problem), strict=True)):
        squared = Window(opposite, tuple(replace(side, power=2 * side.power) for side in window.sides))
        found = vector.expectation(squared, _TOLERANCE).times_exp(log_factor) - mean * mean
        if found.value > 0 and found.relative_error < _LOOSEST_VARIANCE:
            variances[j] = found.log_value + 2 * float(unit)
    return variances
