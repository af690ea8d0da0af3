"""The choice that `auto` makes for sums."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import cast

import numpy as np

from raresim_cli.estimators.attempts import Attempt, first_accepted
from raresim_cli.estimators.contract import Answer, Budget, Sampler
from raresim_cli.estimators.inversion.scalar import closed_form_density
from raresim_cli.estimators.payoff import log_units
from raresim_cli.estimators.quadrature.goal import GOOD_BOUND
from raresim_cli.estimators.refusals import has_twist
from raresim_cli.estimators.sums.cmc import Cmc, conditional_sampler
from raresim_cli.estimators.sums.contour import Contour
from raresim_cli.estimators.sums.method import SumMethod
from raresim_cli.estimators.sums.naive import Naive
from raresim_cli.estimators.sums.oet import Oet
from raresim_cli.estimators.sums.saddle.sp_qmc import SobolSampler, SpQmc
from raresim_cli.estimators.sums.through_limits import looks_through_limits, through_limits
from raresim_cli.estimators.sums.trivial import likeliest
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.composites.linear import affine
from raresim_cli.model.problems import DensityProblem, QuantileProblem, SetProblem, SumProblem, TailProblem
from raresim_cli.model.processes.common_factors import has_factors
from raresim_cli.theory.verdict import Verdict

_WORST_PILOT_COV = 8.0
"""Tuning: above this, `oet` reaches a given error sooner than `sp-qmc`, and its error is easier to trust."""
_MOST_SEARCHED, _TABULATED_COST = 24, 40
"""Tuning: in more dimensions, or with a cgf that is tabulated for each twist, a curved set takes long to search."""


@dataclass(frozen=True)
class Auto(SumMethod):
    """The first of `_attempts` that earns a bound or can sample."""

    name = "auto"
    commands = ("density", "tail", "overshoot", "quantile")
    needs = ()

    def own_refusal(self, problem: SetProblem) -> str | None:
        if isinstance(problem, DensityProblem) and not (problem.process.has_transform or has_factors(problem.process)):
            reason = _convolution().refusal(problem)
            return reason and f"a density needs the law's transform, or else convolution, but {reason}. Use tail"
        return None

    def at_once(self, problem: SetProblem, budget: Budget) -> Answer | None:
        return Contour().at_once(problem, budget)

    def build(self, problem: SetProblem, budget: Budget) -> Answer | Sampler:
        attempts = _with_factors if has_factors(problem.process) else _attempts
        return _first(attempts(problem, budget), budget)

    def quantile(self, problem: QuantileProblem, budget: Budget) -> Answer | Sampler:
        if has_factors(problem.process):
            return _first(_with_factors(problem, budget), budget)
        sampling = Attempt("sampling", lambda: _Sampling().quantile(problem, budget))
        return _first(chain(_deterministic(problem, budget), [sampling]), budget)

    def verdicts(self, problem: SetProblem, orders: Sequence[float]) -> list[Verdict]:
        sampler = Oet() if problem.target.convex and len(problem.process.branches()) == 1 else _mixture()
        preface = f"auto integrates where it can, and otherwise falls back on {sampler.name}. "
        return [replace(verdict, reason=preface + verdict.reason) for verdict in sampler.judge(problem, orders)]


@dataclass(frozen=True)
class _Sampling(SumMethod):
    """For the overshoots around a quantile. Each has the same kind of sampler, so that they share their samples."""

    def build(self, problem: SetProblem, budget: Budget) -> Answer | Sampler:
        if has_twist(problem):
            return (_mixture() if _has_several_ways(problem) else Oet()).build(problem, budget)
        return _first(_without_twist(problem, budget), budget)


def _first(attempts: Iterable[Attempt], budget: Budget) -> Answer | Sampler:
    return first_accepted(attempts, replace(budget, precision=budget.precision or GOOD_BOUND))


def _convolution() -> SumMethod:
    from raresim_cli.estimators.sums.by_convolution import Convolution

    return Convolution()


def _mixture() -> SumMethod:
    from raresim_cli.estimators.sums.mixtures.twist_mixture import TwistMixture

    return TwistMixture()


def _by(method: SumMethod, problem: SetProblem | QuantileProblem, budget: Budget) -> Attempt:
    def run() -> Answer | Sampler:
        if reason := method.refusal(problem):
            raise NumericalFailure(reason)
        if isinstance(problem, QuantileProblem):
            return method.quantile(problem, budget)
        return method.build(problem, budget)

    return Attempt(method.name, run)


def _deterministic(problem: SetProblem | QuantileProblem, budget: Budget) -> Iterator[Attempt]:
    """The attempts that earn a bound, in order. One that does not concern the problem is left out without a note."""
    if looks_through_limits(problem):
        yield Attempt(
            "the law without its limits", lambda: through_limits(problem, lambda inner: _bounded(inner, budget))
        )
    convolution_first = not has_twist(problem) or has_remote_limit(problem)
    if convolution_first:
        yield _by(_convolution(), problem, budget)
    if isinstance(problem, TailProblem) and not problem.target.convex and has_twist(problem):
        from raresim_cli.estimators.sums.union import by_inclusion

        yield Attempt("contour", lambda: by_inclusion(problem, budget))
    elif has_twist(problem):
        yield _by(Contour(), problem, budget)
    if isinstance(problem, TailProblem) and problem.total.is_discrete:
        from raresim_cli.estimators.sums.enumeration import by_enumeration

        yield Attempt("enumeration", lambda: by_enumeration(problem))
    if not convolution_first and _convolution().refusal(problem) is None:
        yield _by(_convolution(), problem, budget)


def _bounded(problem: SetProblem | QuantileProblem, budget: Budget) -> Answer:
    return cast(Answer, _first(_deterministic(problem, budget), budget))


def has_remote_limit(problem: SumProblem) -> bool:
    if problem.dim > 1 or problem.limit.cost < _TABULATED_COST or problem.total.is_discrete:
        return False
    from raresim_cli.estimators.sums.by_convolution import has_remote_end

    return has_remote_end(problem)


def _attempts(problem: SetProblem, budget: Budget) -> Iterator[Attempt]:
    yield from _deterministic(problem, budget)
    twistable = has_twist(problem)
    if isinstance(problem, DensityProblem) and not (problem.discrete and twistable):
        yield from _density_attempts(problem, budget)
    elif twistable:
        yield from _with_twists(problem, budget)
    else:
        yield from _without_twist(problem, budget)


def _with_factors(problem: SetProblem | QuantileProblem, budget: Budget) -> Iterator[Attempt]:
    from raresim_cli.estimators.sums.factors.factor_quadrature import FactorQuadrature

    yield _by(FactorQuadrature(), problem, budget)
    from raresim_cli.estimators.sums.factors.two_step import TwoStep

    yield _by(TwoStep(), problem, budget)
    if not isinstance(problem, DensityProblem):
        yield _by(Naive(), problem, budget)


def _with_twists(problem: SetProblem, budget: Budget) -> Iterator[Attempt]:
    if isinstance(problem, DensityProblem) or (problem.target.convex and not _has_several_ways(problem)):
        yield Attempt("sp-qmc", lambda: _tame_sp_qmc(problem, budget))
        yield _by(Oet(), problem, budget)
        if _function_inputs(problem) and not isinstance(problem, DensityProblem):  # a twist may be beyond its nodes
            yield from _without_twist(problem, budget)
        return
    scores = next(_without_twist(problem, budget))
    twists = _by(_mixture(), problem, budget)
    yield from (scores, twists) if _defeats_the_search(problem) else (twists, scores)
    yield _by(Naive(), problem, budget)


def _without_twist(problem: SetProblem, budget: Budget) -> Iterator[Attempt]:
    from raresim_cli.estimators.sums.untwisted.normal_scores import NormalScores

    yield _by(NormalScores(), problem, budget)
    yield _by(Naive(), problem, budget)


def _has_several_ways(problem: SetProblem) -> bool:
    from raresim_cli.estimators.sums.ways import ways

    return len(problem.process.branches()) > 1 or bool(ways(problem.transform, problem.target).large)


def _defeats_the_search(problem: SetProblem) -> bool:
    """A curved piece whose search is slow, or an equality that holds on atoms, where no twist has its mean."""
    from raresim_cli.theory.sets.minima import layout
    from raresim_cli.theory.sets.shape import has_equality

    curved = layout(problem.transform, problem.target).curved
    if any(map(has_equality, curved)):
        return any(affine(problem.total, axis[None, :]).atoms() for axis in np.eye(problem.dim))
    shares_a_table = _function_inputs(problem) == 1
    tabulated = problem.limit.cost >= _TABULATED_COST and not shares_a_table
    return bool(curved) and (problem.dim > _MOST_SEARCHED or tabulated)


def _function_inputs(problem: SetProblem) -> int:
    """0 unless a step is a `function` law."""
    from raresim_cli.model.laws.functions.sampled_function import definition_of

    function = definition_of(problem.process.step)
    return len(function.inputs) if function else 0


def _density_attempts(problem: DensityProblem, budget: Budget) -> Iterator[Attempt]:
    if not problem.process.has_transform:
        return
    if problem.transform.has_density and not problem.discrete:
        yield Attempt("the closed form", lambda: _closed_form(problem))
    if not has_twist(problem):
        yield _by(Cmc(), problem, budget)
        return
    yield Attempt("sp-qmc", lambda: _tame_sp_qmc(problem, budget))
    yield Attempt("cmc", lambda: _twisted_cmc(problem))
    yield _by(SpQmc(), problem, budget)


def _closed_form(problem: DensityProblem) -> Answer:
    found = closed_form_density(problem.transform, problem.at * problem.scale).times_exp(float(log_units(problem)[0]))
    return Answer(algorithm="closed-form", estimates=[found.estimate("density")], evaluations=1)


def _tame_sp_qmc(problem: SetProblem, budget: Budget) -> Answer | Sampler:
    if _function_inputs(problem) > 1 and not isinstance(problem, DensityProblem):
        raise NumericalFailure("the law's transform is too costly at its far frequencies")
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
