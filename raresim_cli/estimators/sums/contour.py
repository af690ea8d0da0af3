"""The saddle-point integral by quadrature."""

import math
from dataclasses import dataclass, replace

import numpy as np

from raresim_cli.estimators.contract import Answer, Budget, Estimate
from raresim_cli.estimators.inversion import vector
from raresim_cli.estimators.inversion.corner import corner_of
from raresim_cli.estimators.inversion.representation import paraboloid_integrand, shape_refusal, windows
from raresim_cli.estimators.inversion.scalar import ScalarInversion
from raresim_cli.estimators.payoff import log_units, quantities, tail_mean
from raresim_cli.estimators.quadrature.enclosure import Enclosure, over_components, tighter
from raresim_cli.estimators.quadrature.goal import POOR_BOUND, TIGHT, Goal
from raresim_cli.estimators.quantiles.inverted import inverted_quantile
from raresim_cli.estimators.sums.method import SumMethod
from raresim_cli.model.caveats import Caveat
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.problems import DensityProblem, OvershootProblem, QuantileProblem, SetProblem
from raresim_cli.model.sets.events import Paraboloid

_WORST_BOUND = 0.05
"""Tuning: a looser bound is no answer, and one from refinement could not be trusted."""
_LOOSEST_SCALAR = 1e-6
"""Tuning: a scalar integral is cheap up to here, whatever precision is asked for."""
_LOG_VISIBLE_ATOM = -25.0
"""Margin: over the rounding of a point mass that is really 0, against the mass within one standard deviation."""


@dataclass(frozen=True)
class Contour(SumMethod):
    """Dey, Juneja and Agarwal, equation (22), by the trapezoid rule through the saddle of the whole integrand."""

    name = "contour"
    commands = ("density", "tail", "overshoot", "quantile")

    def own_refusal(self, problem: SetProblem) -> str | None:
        if reason := shape_refusal(problem):
            return reason
        if isinstance(problem.target, Paraboloid):
            dimensions = paraboloid_integrand(problem.transform, problem.target).law.dim
        elif problem.dim <= vector.MOST_DIMENSIONS and isinstance(problem, DensityProblem | OvershootProblem):
            return None
        else:
            dimensions = _dependent_dimensions(windows(problem)[0].law)
        if dimensions > vector.MOST_DIMENSIONS:
            return (
                f"it integrates over at most {vector.MOST_DIMENSIONS} dependent dimensions, and this has {dimensions}"
            )
        return None

    def at_once(self, problem: SetProblem, budget: Budget) -> Answer | None:
        if not (corner := corner_of(problem, budget.precision and min(budget.precision / 2, _WORST_BOUND))):
            return None
        found, asymptotic = corner.probability, {"probability": corner.log_asymptotic}
        estimates = _estimates(problem, [found])
        return Answer(
            algorithm=self.name, estimates=estimates, evaluations=found.evaluations, log_asymptotic=asymptotic
        )

    def build(self, problem: SetProblem, budget: Budget) -> Answer:
        found = _columns(problem, budget.precision and budget.precision / 2)
        if (error := problem.transform.cgf_error(np.zeros(problem.dim, complex))) > 0:
            # The weights of a numerical law's atoms and components are inexact, even where no integral is taken.
            found = [column * Enclosure(1.0, error) if column.log_scale else column for column in found]
        columns = [column.times_exp(float(unit)) for column, unit in zip(found, log_units(problem), strict=True)]
        if any(column.value < 0 or not column.relative_error <= _WORST_BOUND for column in columns):
            raise NumericalFailure("the quadrature did not converge: the transform decays too slowly, or cancels")
        evaluations = sum(column.evaluations for column in columns)
        answer = Answer(algorithm=self.name, estimates=_estimates(problem, columns), evaluations=evaluations)
        if isinstance(problem, DensityProblem):
            _mention_atoms(problem, answer)
        return answer

    def quantile(self, problem: QuantileProblem, budget: Budget) -> Answer:
        return inverted_quantile(problem, budget.precision)


def _dependent_dimensions(law: TransformLaw) -> int:
    if isinstance(law, Discrete):
        return 1
    return max(factor.dim for _, component in law.components() for _, factor in component.factors())


def _columns(problem: SetProblem, tolerance: float | None) -> list[Enclosure]:
    law, event = problem.transform, problem.target
    if isinstance(problem, DensityProblem):
        return [vector.density(law, problem.at * problem.scale, problem.discrete, tolerance)]
    if isinstance(event, Paraboloid):
        components = law.components()
        return [
            over_components(components, lambda part: vector.paraboloid(paraboloid_integrand(part, event), tolerance))
        ]
    columns = windows(problem)
    if columns[0].law.dim > 1:
        return [vector.expectation(window, tolerance) for window in columns]
    inversion, goal = ScalarInversion(columns[0].law), Goal(min(tolerance, _LOOSEST_SCALAR) if tolerance else TIGHT)
    found = [inversion.expectation(window.sides[0], goal) for window in columns]
    if any(column.relative_error > (tolerance or POOR_BOUND) for column in found):
        again = (inversion.expectation(window.sides[0], goal.patient()) for window in columns)
        return list(map(tighter, found, again))
    return found


def _estimates(problem: SetProblem, columns: list[Enclosure]) -> list[Estimate]:
    names = quantities(problem)
    estimates = [column.estimate(name) for name, column in zip(names[:2], columns, strict=False)]
    if names[0] == "probability" and estimates[0].log_value > 0:
        estimates[0] = replace(estimates[0], log_value=0.0)
    if not isinstance(problem, OvershootProblem):
        return estimates
    if columns[0].is_zero:
        return estimates + [Estimate(name, math.nan, math.nan, "exact") for name in names[2:]]
    estimates.append((columns[1] / columns[0]).estimate(names[2]))
    if "tail_mean" in names:
        estimates.append(tail_mean(float(problem.threshold[0]), (columns[-1] / columns[0]).estimate("tail_mean")))
    return estimates


def _mention_atoms(problem: DensityProblem, answer: Answer) -> None:
    atoms = problem.transform.atoms()
    if atoms is None or problem.discrete or problem.dim > 1:
        return
    answer.notes.append("The law has atoms as well as a density. This is the density of its continuous part.")
    at = float(problem.at[0] * problem.scale)
    mass = ScalarInversion(atoms[1]).point_mass(at, Goal(_LOOSEST_SCALAR)).times_exp(atoms[0])
    log_sd = 0.5 * np.log(problem.transform.hessian(np.zeros(1))[0, 0]) - math.log(problem.scale)
    if mass.log_value > answer.estimates[0].log_value + log_sd + _LOG_VISIBLE_ATOM:
        cause = "an atom lies at this very point, where the density is not defined"
        answer.warnings.append(Caveat(cause, "for its mass, use tail with at_least and at_most"))
