"""The choice that `auto` makes for sums."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from raresim_cli.estimators.attempts import Attempt, first_accepted
from raresim_cli.estimators.contract import Answer, Budget, Sampler
from raresim_cli.estimators.inversion.scalar import closed_form_density
from raresim_cli.estimators.payoff import log_units
from raresim_cli.estimators.sums.cmc import Cmc, conditional_sampler
from raresim_cli.estimators.sums.contour import Contour
from raresim_cli.estimators.sums.method import SumMethod
from raresim_cli.estimators.sums.oet import Oet
from raresim_cli.estimators.sums.saddle.sp_qmc import SobolSampler, SpQmc
from raresim_cli.estimators.sums.trivial import likeliest
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.problems import DensityProblem, QuantileProblem, SetProblem, TailProblem
from raresim_cli.theory.verdict import Verdict

_WORST_PILOT_COV = 8.0
"""Tuning: above this, `oet` reaches a given error sooner than `sp-qmc`, and its error is easier to trust."""


@dataclass(frozen=True)
class Auto(SumMethod):
    """The first of `_attempts` that earns a bound or can sample: quadrature, then `sp-qmc`, then efficient twists."""

    name = "auto"
    commands = ("density", "tail", "overshoot", "quantile")

    def build(self, problem: SetProblem, budget: Budget) -> Answer | Sampler:
        return first_accepted(_attempts(problem, budget), budget)

    def quantile(self, problem: QuantileProblem, budget: Budget) -> Answer | Sampler:
        return first_accepted([_by(method, problem, budget) for method in (Contour(), Oet())], budget)

    def judge(self, problem: SetProblem, orders: Sequence[float]) -> list[Verdict]:
        from raresim_cli.estimators.sums.mixtures.twist_mixture import TwistMixture

        sampler = Oet() if problem.target.convex and len(problem.process.branches()) == 1 else TwistMixture()
        preface = f"auto integrates where it can, and otherwise falls back on {sampler.name}. "
        return [replace(verdict, reason=preface + verdict.reason) for verdict in sampler.judge(problem, orders)]


def _by(method: SumMethod, problem: SetProblem | QuantileProblem, budget: Budget) -> Attempt:
    def run() -> Answer | Sampler:
        if reason := method.refusal(problem):
            raise NumericalFailure(reason)
        if isinstance(problem, QuantileProblem):
            return method.quantile(problem, budget)
        return method.build(problem, budget)

    return Attempt(method.name, run)


def _attempts(problem: SetProblem, budget: Budget) -> Iterator[Attempt]:
    """Those that concern this problem, in order: the deterministic ones first."""
    if isinstance(problem, TailProblem) and not problem.target.convex:
        from raresim_cli.estimators.sums.union import by_inclusion

        yield Attempt("contour", lambda: by_inclusion(problem, budget))
    else:
        yield _by(Contour(), problem, budget)
    if isinstance(problem, DensityProblem) and not problem.discrete:
        yield from _density_attempts(problem, budget)
    elif not problem.target.convex or (len(problem.process.branches()) > 1 and problem.command != "density"):
        from raresim_cli.estimators.sums.mixtures.twist_mixture import TwistMixture

        yield _by(TwistMixture(), problem, budget)
    else:
        yield Attempt("sp-qmc", lambda: _tame_sp_qmc(problem, budget))
        yield _by(Oet(), problem, budget)


def _density_attempts(problem: DensityProblem, budget: Budget) -> Iterator[Attempt]:
    if problem.transform.has_density:
        yield Attempt("the closed form", lambda: _closed_form(problem))
    yield Attempt("sp-qmc", lambda: _tame_sp_qmc(problem, budget))
    yield Attempt("cmc", lambda: _twisted_cmc(problem))
    yield _by(SpQmc(), problem, budget)


def _closed_form(problem: DensityProblem) -> Answer:
    found = closed_form_density(problem.transform, problem.at * problem.scale).times_exp(float(log_units(problem)[0]))
    return Answer(algorithm="closed-form", estimates=[found.estimate("density")], evaluations=1)


def _tame_sp_qmc(problem: SetProblem, budget: Budget) -> Answer | Sampler:
    prepared = _by(SpQmc(), problem, budget).run()
    if isinstance(prepared, SobolSampler) and (prepared.warnings or not prepared.pilot_cov < _WORST_PILOT_COV):
        raise NumericalFailure("its weights would be too uneven")
    return prepared


def _twisted_cmc(problem: DensityProblem) -> Sampler:
    reason = Cmc().refusal(problem)
    if reason or not np.isfinite(likeliest(problem).rate):
        remedies = "move off any atom or end of the support", "use tail"
        raise NumericalFailure(reason or "the point lies at an end of the support", *remedies)
    return conditional_sampler(problem, likeliest(problem).twist)
