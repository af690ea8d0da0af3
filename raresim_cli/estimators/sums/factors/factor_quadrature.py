"""The method `factor-quadrature`: the answer given the common factors, integrated over their law."""

import math
from dataclasses import dataclass, replace
from functools import partial

from raresim_cli.estimators.contract import Answer, Budget, Estimate
from raresim_cli.estimators.payoff import powers, quantities, tail_mean
from raresim_cli.estimators.quadrature.enclosure import ZERO, Enclosure
from raresim_cli.estimators.sums.factors.factor_quantile import factor_quantile
from raresim_cli.estimators.sums.factors.given_factors import GivenFactors
from raresim_cli.estimators.sums.method import SumMethod
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.problems import OvershootProblem, QuantileProblem, SetProblem
from raresim_cli.model.processes.common_factors import FactorBranch, factor_branches, has_factors
from raresim_cli.model.processes.conditional.factor_integral import FactorIntegral

NO_FACTORS = "it needs a conditional law with per: path, whose factors are continuous or have many values"
_TIGHT, _COARSE = 1e-9, 1e-5
"""Tuning: the tolerance of a panel; the second where two factors meet costly conditional answers."""
_FINER = 1e-2
"""Margin: the conditional answers' tolerance under the panels', so that their noise is not taken for roughness."""
_FEW_TERMS = 4
"""Tuning: with at most so many distinct terms, a conditional answer takes some microseconds."""
_MOST_ENTRIES, _MOST_BUILT, _FEWEST_POINTS = 4e6, 4e4, 2e3
"""Tuning: values of the factors times distinct terms; values, if each law is built alone; and those always afforded."""
_TAILS_OF_A_QUANTILE = 30
"""Tuning: about as many as a search takes. They share the work that one tail may have."""
_WORST_BOUND = 0.05
"""Tuning: a looser bound is no answer."""


@dataclass(frozen=True)
class FactorQuadrature(SumMethod):
    """E[g(S_n)] = E[E[g(S_n) | Z]], by adaptive quadrature over up to two continuous factors, and discrete ones."""

    name = "factor-quadrature"
    commands = ("density", "tail", "overshoot", "quantile")
    needs = ()

    def own_refusal(self, problem: SetProblem) -> str | None:
        return None if has_factors(problem.process) else NO_FACTORS

    def build(self, problem: SetProblem, budget: Budget) -> Answer:
        columns = integrated(problem)
        if not columns[0].value > 0:
            raise NumericalFailure("the set has no probability at any value of the factors that was tried")
        if not columns[0].relative_error <= _WORST_BOUND:
            raise NumericalFailure("the integral over the factors did not converge")
        if not all(column.value > 0 and column.relative_error <= _WORST_BOUND for column in columns):
            raise NumericalFailure("the excess does not die away with the factors' tails, so its mean may be infinite")
        return Answer(algorithm=self.name, estimates=_estimates(problem, columns), evaluations=columns[0].evaluations)

    def quantile(self, problem: QuantileProblem, budget: Budget) -> Answer:
        estimates, evaluations, notes = factor_quantile(problem, partial(integrated, repeats=_TAILS_OF_A_QUANTILE))
        return Answer(algorithm=self.name, estimates=estimates, evaluations=evaluations, notes=notes)


def integrated(problem: SetProblem, repeats: int = 1) -> list[Enclosure]:
    """One for each of the `powers`, in units of the statistic. The caller will ask for `repeats` such integrals."""
    totals = [ZERO] * len(powers(problem))
    for log_weight, branch in factor_branches(problem.process):
        columns = _over_branch(problem, branch, repeats)
        totals = [total + column.times_exp(log_weight) for total, column in zip(totals, columns, strict=True)]
    return totals


def _over_branch(problem: SetProblem, branch: FactorBranch, repeats: int) -> list[Enclosure]:
    given, spent = GivenFactors(problem, branch, _FINER * _TIGHT), list[float]()
    terms = branch.conditionings[0].probed_rows.merged().terms if given.is_stacked else math.inf
    tolerance = _COARSE if terms > _FEW_TERMS and branch.continuous > 1 else _TIGHT
    given.tolerance = _FINER * tolerance
    if given.is_stacked:  # sampling is then quick, and better than a long wait
        given.most_work /= repeats
    most = max(_MOST_ENTRIES / terms, _FEWEST_POINTS) if given.is_stacked else _MOST_BUILT
    integral = FactorIntegral(
        branch.covers,
        lambda points, _, floors: given.columns(points, floors, spent),
        given.log_ceilings,
        tolerance,
        most,
    )
    found = integral.run().take(0)
    return [Enclosure(float(v), float(e), float(log), integral.points) for v, e, log in zip(*found, strict=True)]


def _estimates(problem: SetProblem, columns: list[Enclosure]) -> list[Estimate]:
    names = quantities(problem)
    estimates = [column.estimate(name) for name, column in zip(names[:2], columns, strict=False)]
    if names[0] == "probability":
        estimates[0] = replace(estimates[0], log_value=min(estimates[0].log_value, 0.0))
    if isinstance(problem, OvershootProblem):
        estimates.append((columns[1] / columns[0]).estimate(names[2]))
        if problem.dim == 1:
            estimates.append(tail_mean(float(problem.threshold[0]), (columns[-1] / columns[0]).estimate(names[3])))
    return estimates
