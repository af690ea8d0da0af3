"""The method `two-step`: importance sampling of the common factors, and then of the steps given them."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from raresim_cli.estimators.contract import Answer, Block, Budget, Estimate, Sampler, Summary
from raresim_cli.estimators.payoff import SumSampler, block_size_for, log_payoffs
from raresim_cli.estimators.quantiles.sampled import sampled_quantile
from raresim_cli.estimators.rows.saddles import POINT, find_saddles
from raresim_cli.estimators.sums.factors.factor_quadrature import NO_FACTORS
from raresim_cli.estimators.sums.factors.factor_quantile import first_guess
from raresim_cli.estimators.sums.factors.factor_shifts import Shifts, fitted_shifts
from raresim_cli.estimators.sums.factors.given_factors import GivenFactors
from raresim_cli.estimators.sums.method import SumMethod
from raresim_cli.estimators.sums.untwisted.scores import FARTHEST, scores_of
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.families.continuous import Normal
from raresim_cli.model.laws.families.law_rows import Rows
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.ties import snap
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import Array, quiet
from raresim_cli.model.numerics.draws import choose
from raresim_cli.model.numerics.logs import log_sum_exp, shares
from raresim_cli.model.problems import DensityProblem, OvershootProblem, QuantileProblem, SetProblem
from raresim_cli.model.processes.common_factors import FactorBranch, factor_branches, has_factors
from raresim_cli.model.processes.conditional.conditioning import BUILDING_COST

_TOLERANCE, _LOOSEST = 1e-6, 1e-3
"""Tuning: of an answer given the factors; and the most bias, a tenth of the default standard error."""
_LOG_NEGLIGIBLE = -30.0
"""Margin: under the typical sample's value, below which a bound on another's will do."""
_TERM_COST = 25.0
"""Tuning: in normal draws, that of one term's formulas, twist and draw."""
_BOUND_COST, _TRIALS = 8, 32
"""Tuning: a bounded answer costs so many draws or buildings of its law; and so many show whether bounds are tight."""
_LOG_NEVER = -1e300
"""Margin: over -inf, so that shares stay defined where no interval can be reached."""
_PILOT, _MOST_MOVES, _NEAR_LEVEL = 2**12, 24, 0.15
"""Tuning: a quantile's thresholds are placed by so many samples, until the log tail is this near its level."""
_RUNGS, _LOG_RANGE = 32, 0.6
"""Tuning: a ladder's thresholds on either side, and the change in the log tail that they span. One is worth 2%."""


@dataclass(frozen=True)
class TwoStep(SumMethod):
    """Glasserman and Li (2005): the factors are shifted, and given them the terms are twisted toward the set.

    Where the law is no sum of one closed-form family, or the question is a density, the second step is exact instead.
    """

    name = "two-step"
    commands = ("density", "tail", "overshoot", "quantile")
    needs = ()

    def own_refusal(self, problem: SetProblem) -> str | None:
        return None if has_factors(problem.process) else NO_FACTORS

    def build(self, problem: SetProblem, budget: Budget) -> Sampler:
        return _sampler(problem)

    def quantile(self, problem: QuantileProblem, budget: Budget) -> Answer | Sampler:
        """The thresholds share one set of shifts, so that their samples stay alike."""
        fitted, x, log_tail, excess = _near_quantile(problem)
        lattice, log_p = fitted.problem.total.lattice, math.log(problem.probability)

        def locate(_: QuantileProblem, levels: Array) -> Array:
            thresholds = x + excess * (log_tail - np.log(levels))
            return snap(lattice, thresholds) if lattice else thresholds

        prepared = sampled_quantile(problem, budget, lambda near, _: _sampler(near, fitted), locate)
        is_coarse = lattice is not None and _LOG_RANGE * excess <= 2 * lattice.span  # no point lies between thresholds
        hides_atoms = fitted.problem.total.atoms() is not None and not is_coarse
        if isinstance(prepared, Sampler) and hides_atoms and all(branch.twists for _, branch in fitted.branches):
            prepared = _ladder(problem, budget, prepared, fitted, x + excess * (log_tail - log_p), excess)
        if isinstance(prepared, Sampler) and fitted.without_variance:
            prepared.without_variance.add("tail_mean")
        return prepared


def _values(law: Law, scores: Array) -> Array:
    if isinstance(law, Normal):
        return law.centre + law.sd * scores[:, None]
    return scores_of(law).value(np.clip(scores, -FARTHEST, FARTHEST))


class _Branch:
    """Samples of one branch's columns."""

    def __init__(self, problem: SetProblem, branch: FactorBranch, like: "_Branch | None") -> None:
        self.problem, self.branch, self.given = problem, branch, GivenFactors(problem, branch, _TOLERANCE)
        self.twists = bool(branch.terms and self.given.intervals) and not isinstance(problem, DensityProblem)
        self.shifts: Shifts = like.shifts if like else fitted_shifts(self._guide, len(branch.laws))
        self.cost = (_TERM_COST * branch.terms or BUILDING_COST * bool(branch.laws)) * (
            1 if self.twists else _BOUND_COST
        )
        self._log_floor = -math.inf
        if not self.twists:
            scores, log_weights = self.shifts.draw(np.random.Generator(np.random.SFC64(1)), _TRIALS)
            found = self.given.columns(self._points(scores), self._floors(log_weights)).times_exp(log_weights[:, None])
            if not (found.added_by(np.zeros(len(scores), int), 1).relative_error <= _LOOSEST).all():
                raise NumericalFailure("the answers given the factors have no tight bound")
            self._log_floor = float(found.log_value.max(axis=0).min()) + _LOG_NEGLIGIBLE

    def _points(self, scores: Array) -> Array:
        columns = [_values(law, own) for law, own in zip(self.branch.laws, scores.T, strict=True)]
        return np.hstack([np.zeros((len(scores), 0)), *columns])

    def _floors(self, log_weights: Array) -> Array:
        return np.repeat((self._log_floor - log_weights)[:, None], len(self.given.log_ceilings), axis=1)

    def _guide(self, scores: Array) -> Array:
        points = self._points(scores)
        if self.twists:
            batches = (self.branch.rows(points[cut], self.problem.n) for cut in self._batches(len(points)))
            return np.concatenate([log_sum_exp(self._chernoff(rows)[2], axis=0) for rows in batches])
        found = self.given.columns(points, np.full((len(points), len(self.given.log_ceilings)), -np.inf))
        return np.where(found.error < np.inf, found.log_size, -np.inf)[:, 0]

    def _batches(self, count: int) -> list[slice]:
        return list(self.branch.conditionings[0].batches(count))

    @quiet
    def _chernoff(self, rows: Rows) -> Array:
        """For each interval and row: the twist toward the interval, its cgf, and Chernoff's exponent."""
        found = np.zeros((3, len(self.given.intervals or []), len(rows)))
        for (low, high, *_), (theta, cgf, exponent) in zip(
            self.given.intervals or [], found.swapaxes(0, 1), strict=True
        ):
            nearest = np.clip(rows.mean, *(np.array([low, high]) - self.problem.n * self.branch.shift))
            signs = np.where(nearest < rows.mean, -1.0, 1.0)
            upright, x = rows.scaled(signs), signs * nearest
            exponent[x > upright.greatest] = -np.inf
            if len(which := np.flatnonzero((nearest != rows.mean) & (exponent == 0))):
                saddles = find_saddles(upright.take(which), x[which], np.zeros(len(which)), POINT)
                usable = np.isfinite(saddles.log_peak)
                theta[which] = np.where(usable, signs[which] * saddles.theta, 0.0)
                cgf[which] = np.where(usable, saddles.cgf, 0.0)
                exponent[which] = np.where(usable, saddles.log_peak, _LOG_NEVER)
        return found

    @quiet
    def log_values(self, rng: np.random.Generator, size: int) -> Array:
        if self.twists:
            sums, log_weights = self.weighted(rng, size)
            return log_payoffs(self.problem, sums) + log_weights
        scores, log_weights = self.shifts.draw(rng, size)
        found = self.given.columns(self._points(scores), self._floors(log_weights))
        if (found.error == np.inf).any():
            raise NumericalFailure("the answer given some values of the factors has no bound")
        return np.where(found.value > 0, found.log_value, -np.inf) + log_weights[:, None]

    @quiet
    def weighted(self, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        """For a branch that twists: sums and their log likelihood ratios, each of shape (size, 1)."""
        scores, log_weights = self.shifts.draw(rng, size)
        points, sums = self._points(scores), np.empty(size)
        for cut in self._batches(size):
            rows = self.branch.rows(points[cut], self.problem.n)
            thetas, cgfs, exponents = self._chernoff(rows)
            chances = shares(np.maximum(exponents, _LOG_NEVER), axis=0)
            sums[cut] = rows.sample(rng, thetas[choose(rng, chances.T), np.arange(len(rows))])
            log_weights[cut] -= log_sum_exp(np.log(chances) + thetas * sums[cut] - cgfs, axis=0)
        return sums[:, None] + self.problem.n * self.branch.shift, log_weights[:, None]


@dataclass(kw_only=True, eq=False)
class _Sampler(SumSampler):
    """A row adds one sample of every branch."""

    branches: list[tuple[float, _Branch]]

    def draw(self, rng: np.random.Generator, size: int) -> Block:
        logs = [log_weight + branch.log_values(rng, size) for log_weight, branch in self.branches]
        return Block.from_logs(log_sum_exp(np.array(logs), axis=0))


def _sampler(problem: SetProblem, like: _Sampler | None = None) -> _Sampler:
    branches = [
        (log_weight, _Branch(problem, branch, like.branches[index][1] if like else None))
        for index, (log_weight, branch) in enumerate(factor_branches(problem.process))
    ]
    cost = sum(branch.cost + 4 * len(branch.branch.laws) for _, branch in branches)
    sampler = _Sampler(
        algorithm=TwoStep.name, problem=problem, branches=branches, cost=cost, block_size=block_size_for(cost),
        fitted=True, takes_every_way=True,
    )  # fmt: skip
    factors = [law for _, branch in branches for law in branch.branch.laws]
    is_unbounded = any(problem.total.extent(axis) == math.inf for axis in np.eye(problem.dim))
    if isinstance(problem, OvershootProblem) and is_unbounded and any(map(_has_no_variance, factors)):
        sampler.without_variance |= set(problem.quantities[1:])
    return sampler


@dataclass(kw_only=True, eq=False)
class _Ladder(Sampler):
    """The tail and the overshoot at many thresholds from one draw. Atoms make steps that a few thresholds miss."""

    source: _Sampler
    reader: Sampler
    """It finds the quantile among the thresholds."""
    thresholds: Array
    """In units of S_n."""
    tie_width: float
    least_error: float
    """Where atoms may lie between two thresholds, the standard error whose interval spans that gap."""

    @quiet
    def draw(self, rng: np.random.Generator, size: int) -> Block:
        logs = np.full((size, len(self.thresholds), 2), -np.inf)
        for log_share, branch in self.source.branches:
            sums, log_weights = branch.weighted(rng, size)
            excess = sums - self.thresholds
            hits = np.where(excess > self.tie_width, log_share + log_weights, -np.inf)
            overshoots = hits + np.log(np.abs(excess) / self.source.problem.scale)
            logs = np.logaddexp(logs, np.stack([hits, overshoots], axis=2))
        return Block.from_logs(logs)

    def conclude(self, summary: Summary) -> list[Estimate]:
        least = math.log(self.least_error) if self.least_error else -math.inf
        return [
            replace(each, log_error=float(np.logaddexp(2 * each.log_error, 2 * least)) / 2)
            for each in self.reader.conclude(summary)
        ]


def _ladder(
    problem: QuantileProblem, budget: Budget, coarse: Sampler, fitted: _Sampler, centre: float, excess: float
) -> _Ladder:
    """Takes the place of `coarse`, a sampled quantile with a few thresholds around the centre."""
    law, gap = fitted.problem.total, _LOG_RANGE * excess / _RUNGS
    span = law.lattice.span if law.lattice else 0.0
    if law.lattice:
        centre, gap = float(snap(law.lattice, np.array([centre]))[0]), span * math.ceil(gap / span)
    rungs = math.ceil(_LOG_RANGE * excess / gap)
    thresholds = centre + gap * np.arange(-rungs, rungs + 1)
    thresholds = thresholds[thresholds < law.support[1] - span / 2]
    source = _sampler(problem.overshoot(thresholds[0] / problem.scale), fitted)
    finer = {
        "thresholds": thresholds / problem.scale,
        "span": gap / problem.scale,
        "samplers": [source] * len(thresholds),
    }
    cost = source.cost + _TERM_COST * len(thresholds)
    return _Ladder(
        algorithm=TwoStep.name, source=source, reader=replace(coarse, **finer),  # type: ignore[arg-type]
        thresholds=thresholds, tie_width=span / 2, cost=cost, block_size=block_size_for(cost),
        least_error=(gap - span) / problem.scale / float(ndtri((1 + budget.confidence) / 2)),
    )  # fmt: skip


def _has_no_variance(law: Law) -> bool:
    return not isinstance(law, TransformLaw) or not np.isfinite(law.hessian(np.zeros(law.dim))).all()


def _near_quantile(problem: QuantileProblem) -> tuple[_Sampler, float, float, float]:
    """A sampler, its threshold for S_n, and there the log tail and the mean excess, about 1 over its slope."""
    (x, step), log_p = first_guess(problem), math.log(problem.probability)
    law = problem.typical_overshoot().total
    span = law.lattice.span if law.lattice else 0.0
    x = min(x, law.support[1] - (span or step / 2))
    for _ in range(_MOST_MOVES):
        sampler = _sampler(replace(problem, statistic="sum").overshoot(x))
        rng, size = np.random.Generator(np.random.SFC64(2)), min(sampler.block_size, _PILOT)
        # Tuning: costly samples come in small blocks, of which a pilot takes 16 at most.
        blocks = [sampler.draw(rng, size) for _ in range(max(1, min(_PILOT // size, 16)))]
        with np.errstate(divide="ignore"):
            logs = np.array([np.log(block.values.mean(axis=0)) + block.log_scale for block in blocks])
        log_tail, log_excess = (log_sum_exp(logs, axis=0) - math.log(len(blocks))).tolist()
        if log_tail == -math.inf:
            break
        move = (excess := math.exp(log_excess - log_tail)) * (log_tail - log_p)
        if abs(log_tail - log_p) < _NEAR_LEVEL or abs(move) < span:
            return sampler, x, log_tail, excess
        x = min(max(x + move, x / 2 + law.support[0] / 2), x / 2 + law.support[1] / 2)
    raise NumericalFailure("the quantile could not be placed by sampling")
