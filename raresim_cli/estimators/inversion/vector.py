"""Boxes, overshoots and densities of a vector law, reduced to the fewest and tamest integrals."""

import math

import numpy as np

from raresim_cli.estimators.inversion.scalar import ScalarInversion
from raresim_cli.estimators.inversion.window import Side, Window, direct_sum
from raresim_cli.estimators.quadrature.enclosure import ONE, ZERO, Enclosure, over_components
from raresim_cli.estimators.quadrature.goal import TIGHT, Goal
from raresim_cli.estimators.quadrature.integrand import Integrand
from raresim_cli.estimators.quadrature.kernels import Point, ProductKernel
from raresim_cli.estimators.quadrature.mixed_rule import mixed_rule
from raresim_cli.estimators.quadrature.tapered_rule import DENSITY_TOLERANCE
from raresim_cli.estimators.quadrature.tensor_rule import tensor_rule
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.composites.linear import affine
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.laws.ties import lattice_position, tie_width
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import Array

MOST_DIMENSIONS = 3
"""Tuning: a product grid in four dimensions takes longer than sampling does."""
_DEFAULT_TOLERANCE = {1: TIGHT, 2: 1e-10, 3: 5e-7}
"""Tuning: by dimension, as far as is cheap."""
_ROUGH = 1e-3
"""Tuning: a scalar integral with a tolerance this loose gets little work."""
_SLACK = 1.0
"""Tuning: an end this many standard deviations from the most likely point is removed by subtraction."""
_LOG_OVERSHOOT_MARGIN = 10.0
"""Margin: over the ratio of two overshoots' factors before the exponential, for which there is no Chernoff bound."""
_LOG_NEGLIGIBLE_SHARE = -40.0
"""Derived: under EPS / 50, so a part this small is bounded and not integrated."""
_LOOSEST_PART = 1e-2
"""Tuning: a rule's estimate of its error is not trusted when it is looser than this."""


def tolerance_in(dim: int, asked: float | None) -> float:
    return _DEFAULT_TOLERANCE[dim] if asked is None else asked


def _scalar_goal(asked: float | None) -> Goal:
    tolerance = tolerance_in(1, asked)
    return Goal.rough(tolerance) if tolerance >= _ROUGH else Goal(tolerance)


def expectation(whole: Window, tolerance: float | None) -> Enclosure:
    window = whole.bounded()
    if window is None:
        return ONE
    law, sides = window.law, window.sides
    if law.dim == 1:
        return ScalarInversion(law).expectation(sides[0], _scalar_goal(tolerance))
    if isinstance(law, Discrete):
        return direct_sum(law, list(sides))
    if len(components := law.components()) > 1:
        return over_components(components, lambda part: expectation(Window(part, sides), tolerance))
    if len(factors := law.factors()) > 1:
        share = tolerance and tolerance / len(factors)
        parts = (expectation(Window(part, tuple(sides[j] for j in group)), share) for group, part in factors)
        return math.prod(parts, start=ONE)
    for j, axis in enumerate(np.eye(law.dim)):
        if (top := law.extent(axis)) < math.inf and top == -law.extent(-axis):  # a constant is independent of all else
            alone = Window(window.marginal(j), (sides[j],))
            return expectation(alone, tolerance) * expectation(window.with_side(j, Side(-math.inf)), tolerance)
    if any(side.low >= side.high for side in sides) or window.likeliest.rate == math.inf:
        return ZERO
    if slack := window.slack_ends(_SLACK):
        return _difference(*slack[0], tolerance)
    return integral(window.integrand(), tolerance, np.maximum(window.signs * window.likeliest.twist, 0.0))


def _difference(without: Window, added: Window, tolerance: float | None) -> Enclosure:
    """Each of the two integrals gets a third of the tolerance, the second in proportion to its share."""
    main = expectation(without, tolerance and tolerance / 3)
    if added.likeliest.rate == math.inf:
        return main
    if any(side.power for side in added.sides):
        log_share = without.likeliest.rate - added.likeliest.rate + _LOG_OVERSHOOT_MARGIN
    else:
        log_share = -added.likeliest.rate - main.log_value  # Chernoff's bound
    if log_share < _LOG_NEGLIGIBLE_SHARE:
        return main + Enclosure(0.0, math.exp(_LOG_NEGLIGIBLE_SHARE), main.log_value)
    goal = tolerance_in(min(added.law.dim, MOST_DIMENSIONS), tolerance) / 3
    return main - expectation(added, min(_LOOSEST_PART, goal * math.exp(-min(log_share, 0.0))))


def integral(integrand: Integrand, tolerance: float | None, near: Array | None = None) -> Enclosure:
    if integrand.law.dim > MOST_DIMENSIONS:
        raise NumericalFailure(f"quadrature stops at {MOST_DIMENSIONS} dependent coordinates")
    return tensor_rule(integrand.whole_saddle(near), tolerance_in(integrand.law.dim, tolerance))


def paraboloid(integrand: Integrand, tolerance: float | None) -> Enclosure:
    law = integrand.law
    if law.dim == 1:
        return ScalarInversion(law).expectation(Side(float(integrand.vertex[0])), _scalar_goal(tolerance))
    return integral(integrand, tolerance)


def point_integrand(law: TransformLaw, x: Array) -> Integrand:
    """For the density at x, or the point mass on a lattice."""
    lattices = [affine(law, row[None, :]).lattice for row in np.eye(law.dim)]
    return Integrand(law, x, ProductKernel([Point(lattice.span if lattice else 0.0) for lattice in lattices]))


def density(law: TransformLaw, x: Array, discrete: bool, tolerance: float | None) -> Enclosure:
    """The point mass if `discrete`. Otherwise a mass along lattice coordinates, and a density along the rest."""
    if law.dim == 1:
        inversion, goal = ScalarInversion(law), Goal(min(tolerance_in(1, tolerance), DENSITY_TOLERANCE))
        return (inversion.point_mass if discrete else inversion.density)(float(x[0]), goal)
    if isinstance(law, Discrete):
        widths = [tie_width(affine(law, row[None, :]), at) for row, at in zip(np.eye(law.dim), x, strict=True)]
        return direct_sum(law, [Side(at - width, at + width) for at, width in zip(x, widths, strict=True)])
    if len(components := law.components()) > 1:
        return over_components(components, lambda part: density(part, x, discrete, tolerance))
    if len(factors := law.factors()) > 1:
        parts = (density(part, x[group], part.is_discrete, tolerance) for group, part in factors)
        return math.prod(parts, start=ONE)
    if law.is_discrete != discrete:
        return ZERO
    integrand = point_integrand(law, x)
    is_amount_with_counts = np.count_nonzero(integrand.kernel.spans == 0) == 1 and law.dim <= MOST_DIMENSIONS
    if not is_amount_with_counts:
        return integral(integrand, tolerance)
    lattices = (affine(law, row[None, :]).lattice for row in np.eye(law.dim))
    if any(
        lattice and lattice.span and lattice_position(lattice, at) % 1 for lattice, at in zip(lattices, x, strict=True)
    ):
        return ZERO
    return mixed_rule(integrand.whole_saddle(), Goal(min(tolerance_in(law.dim, tolerance), DENSITY_TOLERANCE)))
