"""Boxes, overshoots and densities of a vector law, reduced to the fewest and tamest integrals."""

import math

import numpy as np

from raresim_cli.estimators.inversion import scalar
from raresim_cli.estimators.inversion.window import Side, Window
from raresim_cli.estimators.quadrature.enclosure import ONE, ZERO, Enclosure
from raresim_cli.estimators.quadrature.integrand import Integrand
from raresim_cli.estimators.quadrature.kernels import Point, ProductKernel
from raresim_cli.estimators.quadrature.tensor_rule import tensor_rule
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.composites.linear import affine
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.laws.ties import tie_tolerance
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import Array

MOST_DIMENSIONS = 3
_DEFAULT_TOLERANCE = {1: 1e-11, 2: 1e-10, 3: 5e-7}
"""By dimension: as far as is cheap."""


def _goal(tolerance: float | None, dim: int) -> float:
    if tolerance is None:
        return _DEFAULT_TOLERANCE[dim]
    return tolerance if dim > 1 else min(tolerance, 1e-6)


def expectation(whole: Window, tolerance: float | None) -> Enclosure:
    window = whole.bounded()
    if window is None:
        return ONE
    law, sides = window.law, window.sides
    if law.dim == 1:
        return scalar.expectation(law, sides[0], _goal(tolerance, 1))
    if isinstance(law, Discrete):
        return scalar.direct_sum(law, list(sides))
    if len(components := law.components()) > 1:
        return sum((expectation(Window(part, sides), tolerance).times_exp(weight) for weight, part in components), ZERO)
    if len(factors := law.factors()) > 1:
        share = tolerance and tolerance / len(factors)
        parts = (expectation(Window(part, tuple(sides[j] for j in group)), share) for group, part in factors)
        return math.prod(parts, start=ONE)
    if any(side.low >= side.high for side in sides) or window.likeliest.rate == math.inf:
        return ZERO
    if slack := window.slack_ends(1.0):
        return _difference(*slack[0], tolerance)
    return integral(window.integrand(), tolerance)


def _difference(without: Window, added: Window, tolerance: float | None) -> Enclosure:
    main = expectation(without, tolerance and tolerance / 3)
    if added.likeliest.rate == math.inf:
        return main
    if any(side.power for side in added.sides):
        log_share = without.likeliest.rate - added.likeliest.rate + 10
    else:
        log_share = -added.likeliest.rate - main.log_value  # Chernoff's bound
    if log_share < -40:
        return main + Enclosure(0.0, math.exp(-40), main.log_value)
    goal = _goal(tolerance, min(added.law.dim, MOST_DIMENSIONS)) / 3
    return main - expectation(added, min(1e-2, goal * math.exp(-min(log_share, 0.0))))


def integral(integrand: Integrand, tolerance: float | None) -> Enclosure:
    if integrand.law.dim > MOST_DIMENSIONS:
        raise NumericalFailure(f"quadrature stops at {MOST_DIMENSIONS} dependent coordinates")
    return tensor_rule(integrand.whole_saddle(), _goal(tolerance, integrand.law.dim))


def paraboloid(integrand: Integrand, tolerance: float | None) -> Enclosure:
    law = integrand.law
    if law.dim == 1:
        return scalar.expectation(law, Side(float(integrand.vertex[0])), _goal(tolerance, 1))
    return integral(integrand, tolerance)


def point_integrand(law: TransformLaw, x: Array) -> Integrand:
    """For the density at x, or the point mass on a lattice."""
    lattices = [affine(law, row[None, :]).lattice for row in np.eye(law.dim)]
    return Integrand(law, x, ProductKernel([Point(lattice.span if lattice else 0.0) for lattice in lattices]))


def density(law: TransformLaw, x: Array, discrete: bool, tolerance: float | None) -> Enclosure:
    """The point mass if `discrete`. Independent coordinates are each taken in their own sense."""
    if law.dim == 1:
        return (scalar.point_mass if discrete else scalar.density)(law, float(x[0]), _goal(tolerance, 1))
    if isinstance(law, Discrete):
        slack = [tie_tolerance(affine(law, row[None, :]), at) for row, at in zip(np.eye(law.dim), x, strict=True)]
        return scalar.direct_sum(law, [Side(at - hair, at + hair) for at, hair in zip(x, slack, strict=True)])
    if len(components := law.components()) > 1:
        return sum((density(part, x, discrete, tolerance).times_exp(weight) for weight, part in components), ZERO)
    if len(factors := law.factors()) > 1:
        parts = (density(part, x[group], part.is_discrete, tolerance) for group, part in factors)
        return math.prod(parts, start=ONE)
    if law.is_discrete != discrete:
        return ZERO
    return integral(point_integrand(law, x), tolerance)
