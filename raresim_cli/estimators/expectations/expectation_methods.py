"""The methods that answer `expectation`."""

import contextlib
import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from raresim_cli.estimators.attempts import Attempt, accepted_error, first_accepted
from raresim_cli.estimators.contract import Answer, Budget, Method, Need, Sampler
from raresim_cli.estimators.expectations.bounded import Bounding
from raresim_cli.estimators.expectations.conditions import paying_set
from raresim_cli.estimators.expectations.existence import is_finite
from raresim_cli.estimators.expectations.payoff_sampling import PayoffSampler, Twists, fitted_twists, sampler_from
from raresim_cli.estimators.payoff import WeightedSampler
from raresim_cli.estimators.refusals import has_twist, unmet_need
from raresim_cli.estimators.sums.auto import Auto
from raresim_cli.estimators.sums.contour import Contour
from raresim_cli.estimators.sums.method import SumMethod
from raresim_cli.model.caveats import USE_DEFAULT_METHOD, Caveat, Kind, Use
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.expectation import ExpectationProblem
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.problems import TailProblem

_LOG_WORST_SECOND_MOMENT = math.log(1e5)
"""Tuning: with a squared CoV above this, a default run may end before it meets what carries the mean."""
_CANCELLED = 1e-6
"""Tuning: a bound under this share of E|payoff| is accepted, however near to 0 the expectation is."""


@dataclass(frozen=True)
class ExpectationMethod(Method[ExpectationProblem, ExpectationProblem]):
    """Refuses an expectation that does not exist, and warns of samples whose mean or variance may not."""

    commands = ("expectation",)
    needs: ClassVar[tuple[Need, ...]] = ()

    @abstractmethod
    def build(self, problem: ExpectationProblem, budget: Budget) -> Answer | Sampler: ...

    def refusal(self, problem: ExpectationProblem) -> str | None:
        return unmet_need(self.needs, problem.process)

    def prepare(self, problem: ExpectationProblem, budget: Budget) -> Answer | Sampler:
        if (exists := is_finite(problem)) is False:
            cause = "the expectation does not exist: the payoff outgrows the law's tail, or has too strong a pole"
            raise NumericalFailure(cause, "cap the payoff with min or max", "add an event that leaves those values out")
        prepared = self.build(problem, budget)
        if isinstance(prepared, Sampler) and not (exists and is_finite(problem, 2.0)):
            cause = "the payoff's variance is infinite, or not known to be finite, so the interval may be too narrow"
            cause = cause if exists else "the expectation is not known to exist, and samples cannot show that it does"
            prepared.warnings.append(Caveat(cause, "cap the payoff with min or max", kind=Kind.DOUBTFUL_SAMPLER))
        return prepared


def _bounded(problem: ExpectationProblem, budget: Budget, method: SumMethod) -> Answer:
    bounding = Bounding(method, budget)
    found = bounding.expectation(problem)
    answer = bounding.answer(found)
    if found.relative_error <= accepted_error(budget):
        return answer
    with contextlib.suppress(NumericalFailure):
        # Tuning: only the order of magnitude counts.
        log_size = Bounding(method, Budget(precision=0.01)).log_size(problem)
        if found.log_error < log_size + math.log(_CANCELLED):
            answer.notes.append("The payoff's gains and losses cancel, so the error is small only beside their sizes.")
            return answer
    raise NumericalFailure(f"its error bound stayed at {found.relative_error:.1g}")


@dataclass(frozen=True)
class ExpectationContour(ExpectationMethod):
    """Dey, Juneja and Agarwal, Section 4.2, for each power and exponential; else the density's integral."""

    name = "contour"
    needs = (Need.TRANSFORM,)

    def build(self, problem: ExpectationProblem, budget: Budget) -> Answer:
        return _bounded(problem, budget, Contour())


@dataclass(frozen=True)
class ExpectationConvolution(ExpectationMethod):
    """The same reduction, with tails and overshoots from the law of the sum itself."""

    name = "convolution"

    def refusal(self, problem: ExpectationProblem) -> str | None:
        return "it needs a scalar sum" if problem.dim > 1 else None

    def build(self, problem: ExpectationProblem, budget: Budget) -> Answer:
        from raresim_cli.estimators.sums.by_convolution import Convolution

        return _bounded(problem, budget, Convolution())


def _one_twist(problem: ExpectationProblem, name: str, theta: Array | None) -> Sampler:
    """A mixture's pilot tells what one twist would miss."""
    fit = None
    if problem.process.has_transform:
        with contextlib.suppress(NumericalFailure):
            fit = fitted_twists(problem)
    if theta is None:
        if fit is None:
            raise NumericalFailure("no twist was found for this payoff")
        moments = [fit.log_second_moment(*pair) for pair in zip(fit.twists.thetas, fit.twists.cgfs, strict=True)]
        theta = fit.twists.thetas[int(np.argmin(moments))]
    twists = Twists.of(problem.total, theta[None, :])
    sampler = sampler_from(problem, twists, name)
    if fit is not None and fit.log_second_moment(theta, float(twists.cgfs[0])) > _LOG_WORST_SECOND_MOMENT:
        cause = "much of the expectation lies where this sampler hardly ever goes"
        sampler.warnings.append(Caveat(cause, USE_DEFAULT_METHOD, Use("mixture"), kind=Kind.DOUBTFUL_SAMPLER))
    return sampler


@dataclass(frozen=True)
class ExpectationNaive(ExpectationMethod):
    """The mean of the payoff over plain samples."""

    name = "naive"

    def build(self, problem: ExpectationProblem, budget: Budget) -> Sampler:
        return _one_twist(problem, self.name, np.zeros(problem.dim))


@dataclass(frozen=True)
class ExpectationOet(ExpectationMethod):
    """Sadowsky and Bucklew, equations (23) and (24), at the given twist or at the best of a mixture's."""

    name = "oet"
    needs = (Need.TRANSFORM,)
    twist: tuple[float, ...] | None = None

    def refusal(self, problem: ExpectationProblem) -> str | None:
        if (reason := super().refusal(problem)) or self.twist is None:
            return reason
        if len(self.twist) != problem.dim:
            return f"twist has {len(self.twist)} entries but the law has dimension {problem.dim}; make them match"
        is_inside = np.isfinite(problem.transform.cgf(np.array(self.twist)))
        return None if is_inside else "the moment generating function is infinite at this twist; take a smaller one"

    def build(self, problem: ExpectationProblem, budget: Budget) -> Sampler:
        sampler = _one_twist(problem, self.name, None if self.twist is None else np.array(self.twist))
        assert isinstance(sampler, PayoffSampler) and isinstance(sampler.source, Twists)
        theta = sampler.source.thetas[0]
        sampler.details["twist"] = theta.tolist() if len(theta) > 1 else float(theta[0])
        return sampler


@dataclass(frozen=True)
class ExpectationMixture(ExpectationMethod):
    """A convex combination of twists, which covers the payoff times the density."""

    name = "mixture"
    needs = (Need.TRANSFORM,)

    def build(self, problem: ExpectationProblem, budget: Budget) -> Sampler:
        return sampler_from(problem, fitted_twists(problem).twists, self.name)


@dataclass(frozen=True)
class ExpectationAuto(ExpectationMethod):
    """A bound where one can be had; else twists; else whatever samples the set on which the payoff is not 0."""

    name = "auto"
    slow_imports = ("raresim_cli.estimators.sums.by_convolution", "raresim_cli.theory.sets.minima")

    def build(self, problem: ExpectationProblem, budget: Budget) -> Answer | Sampler:
        return first_accepted(_attempts(problem, budget), budget, error_of=lambda _: 0.0)


def _attempts(problem: ExpectationProblem, budget: Budget) -> Iterator[Attempt]:
    yield Attempt("quadrature", lambda: _bounded(problem, budget, Auto()))
    event = paying_set(problem)
    tail = TailProblem(problem.distribution, problem.n, problem.statistic, event) if event else None
    if problem.process.has_transform and (tail is None or has_twist(tail)):
        yield Attempt("mixture", lambda: ExpectationMixture().build(problem, budget))
    if tail is not None:
        yield Attempt("normal-scores", lambda: _by_scores(problem, tail, budget))
    yield Attempt("naive", lambda: ExpectationNaive().build(problem, budget))


def _by_scores(problem: ExpectationProblem, tail: TailProblem, budget: Budget) -> Sampler:
    from raresim_cli.estimators.sums.untwisted.normal_scores import NormalScores

    if reason := NormalScores().refusal(tail):
        raise NumericalFailure(reason)
    source = NormalScores().build(tail, budget)
    if not isinstance(source, WeightedSampler):
        raise NumericalFailure("it gives no weighted samples here")
    sampler = sampler_from(problem, source, source.algorithm)
    sampler.warnings += source.warnings
    return sampler


EXPECTATION_METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (
        ExpectationAuto,
        ExpectationContour,
        ExpectationConvolution,
        ExpectationNaive,
        ExpectationOet,
        ExpectationMixture,
    )
}
