"""The choice that `auto` makes for sums."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from raresim_cli.estimators.contract import Answer, Budget, Sampler
from raresim_cli.estimators.inversion.scalar import closed_form_density
from raresim_cli.estimators.payoff import log_units
from raresim_cli.estimators.sums.cmc import Cmc, conditional_sampler
from raresim_cli.estimators.sums.contour import Contour
from raresim_cli.estimators.sums.method import SumMethod
from raresim_cli.estimators.sums.oet import Oet
from raresim_cli.estimators.sums.sp_qmc import SobolSampler, SpQmc
from raresim_cli.estimators.sums.trivial import likeliest
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.problems import DensityProblem, QuantileProblem, SetProblem, TailProblem
from raresim_cli.theory.verdict import Verdict

_GOOD_BOUND = 5e-3
"""Without a `precision`, a bound this tight beats sampling to its default standard error."""
_BEYOND_SAMPLING = 1e-4
_WORST_PILOT_COV = 8.0


@dataclass(frozen=True)
class Auto(SumMethod):
    """`contour` where it earns a bound, else `sp-qmc` where its weights are tame, else twists that are efficient."""

    name = "auto"
    commands = ("density", "tail", "overshoot", "quantile")

    def build(self, problem: SetProblem, budget: Budget) -> Answer | Sampler:
        if isinstance(problem, TailProblem) and not problem.target.convex:
            from raresim_cli.estimators.sums.union import prepare_union

            return prepare_union(problem, budget)
        answer = _by_quadrature(problem, budget)
        enough = max(budget.precision, _BEYOND_SAMPLING) if budget.precision else _GOOD_BOUND
        if answer is not None and not any(e.relative_error > enough for e in answer.estimates[:2]):
            return answer
        try:
            return _by_sampling(problem, budget)
        except NumericalFailure:
            if answer is None:
                raise
            return answer

    def quantile(self, problem: QuantileProblem, budget: Budget) -> Answer | Sampler:
        try:
            return Contour().quantile(problem, budget)
        except NumericalFailure:
            return Oet().quantile(problem, budget)

    def judge(self, problem: SetProblem, orders: Sequence[float]) -> list[Verdict]:
        from raresim_cli.estimators.sums.mixture import TwistMixture

        sampler = Oet() if problem.target.convex and len(problem.process.branches()) == 1 else TwistMixture()
        preface = f"auto integrates where it can, and otherwise falls back on {sampler.name}. "
        return [replace(verdict, reason=preface + verdict.reason) for verdict in sampler.judge(problem, orders)]


def _by_quadrature(problem: SetProblem, budget: Budget) -> Answer | None:
    if Contour().own_refusal(problem) is None:
        with contextlib.suppress(NumericalFailure):
            return Contour().build(problem, budget)
    if isinstance(problem, DensityProblem) and not problem.discrete and problem.transform.has_density:
        found = closed_form_density(problem.transform, problem.at * problem.scale).times_exp(
            float(log_units(problem)[0])
        )
        return Answer(algorithm="closed-form", estimates=[found.estimate("density")], evaluations=1)
    return None


def _by_sampling(problem: SetProblem, budget: Budget) -> Answer | Sampler:
    if len(problem.process.branches()) > 1:
        from raresim_cli.estimators.sums.mixture import TwistMixture

        if problem.command in TwistMixture.commands:
            return TwistMixture().prepare(problem, budget)
    continuous_point = isinstance(problem, DensityProblem) and not problem.discrete
    inverted = None
    if (reason := SpQmc().own_refusal(problem)) is None:
        inverted = SpQmc().build(problem, budget)
        if not isinstance(inverted, SobolSampler) or (not inverted.warnings and inverted.pilot_cov < _WORST_PILOT_COV):
            return inverted
    if not continuous_point:
        return Oet().build(problem, budget)
    if Cmc().own_refusal(problem) is None and np.isfinite(likeliest(problem).rate):
        return conditional_sampler(problem, likeliest(problem).twist)
    if inverted is None:
        raise NumericalFailure(
            f"no method can vouch for this density: {reason}; move off any atom or end of the support, or use tail"
        )
    return inverted
