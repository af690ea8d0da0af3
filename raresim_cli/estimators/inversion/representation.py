"""From a problem to the integrals that answer it, one for each column."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from raresim_cli.estimators.inversion.vector import point_integrand
from raresim_cli.estimators.inversion.window import Window
from raresim_cli.estimators.payoff import powers
from raresim_cli.estimators.quadrature.integrand import Integrand, Line
from raresim_cli.estimators.quadrature.kernels import ParaboloidKernel
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.composites.linear import affine
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.problems import DensityProblem, OvershootProblem, SetProblem
from raresim_cli.model.sets.events import Paraboloid, Polyhedron
from raresim_cli.theory.saddle import dominating_point

_ZERO_TWIST = 1e-6
"""Margin: in 1 / sd, over the error of the search for the twist. A smaller twist is 0."""


def shape_refusal(problem: SetProblem) -> str | None:
    if problem.target.convex:
        return None
    return "it needs a set whose Laplace transform is known: a box, a polyhedron, a cone or a convex paraboloid"


@lru_cache(maxsize=8)
def windows(problem: SetProblem) -> list[Window]:
    """For a problem whose set is a polyhedron, one for each column. They share their law."""
    assert isinstance(problem.target, Polyhedron)
    window = Window.of(problem.transform, problem.target)
    if not isinstance(problem, OvershootProblem):
        return [window]
    bounded = np.isfinite(problem.threshold)
    origins = problem.threshold[bounded] * problem.scale
    return [
        Window(
            window.law,
            tuple(
                replace(side, power=float(exponent), origin=float(origin))
                for side, exponent, origin in zip(window.sides, power[bounded], origins, strict=True)
            ),
        )
        for power in powers(problem)
    ]


def paraboloid_integrand(law: TransformLaw, event: Paraboloid) -> Integrand:
    """Coordinates without curvature are free, and drop out."""
    curved = np.concatenate([[True], event.curvature > 0])
    return Integrand(
        affine(law, np.eye(law.dim)[curved]), event.vertex[curved], ParaboloidKernel(event.curvature[curved[1:]])
    )


def integrands(problem: SetProblem) -> list[Integrand]:
    """They share their law and their vertex. The list is empty if the set holds all but a negligible part."""
    if isinstance(problem, DensityProblem):
        return [point_integrand(problem.transform, problem.at * problem.scale)]
    if isinstance(problem.target, Paraboloid):
        return [paraboloid_integrand(problem.transform, problem.target)]
    if isinstance(problem, OvershootProblem):
        return [window.integrand() for window in windows(problem)]
    window = windows(problem)[0].trimmed()
    return [window.integrand()] if window else []


def paper_line(integrand: Integrand) -> Line | None:
    """The contour of Dey, Juneja and Agarwal, where the vertex is a dominating point inside the support."""
    law, vertex, poles = integrand.law, integrand.vertex, integrand.kernel.poles
    axes = np.eye(law.dim)
    for axis, at, span, is_pole in zip(axes, vertex, integrand.kernel.spans, poles, strict=True):
        shows_in_twist = is_pole and not span  # a face at or below the support gets a twist of 0
        if at >= law.extent(axis) - span / 2 or not (shows_in_twist or span / 2 - law.extent(-axis) < at):
            return None
    if isinstance(integrand.kernel, ParaboloidKernel):
        event: Paraboloid | Polyhedron = Paraboloid(vertex, integrand.kernel.curvature)
    else:
        event = Polyhedron.closed(axes, vertex, np.where(poles, np.inf, vertex))
    try:
        found = dominating_point(law, event)
        if not np.isfinite(found.rate) or (found.twist[poles] <= 0).any():
            return None
        hessian = law.hessian(found.twist) + integrand.kernel.leading_hessian(found.twist)
        line = Line(integrand, found.twist, hessian)
    except NumericalFailure:
        return None
    return line if (line.theta * np.sqrt(np.diag(hessian)) > _ZERO_TWIST)[poles].all() else None
