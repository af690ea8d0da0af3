"""A quantile from any sampler of overshoots, run at a few thresholds around it on the same random numbers."""

import contextlib
import copy
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from raresim_cli.estimators.contract import Answer, Block, Budget, Estimate, Range, Sampler, Summary
from raresim_cli.estimators.inversion.scalar import ScalarInversion
from raresim_cli.estimators.payoff import block_size_for, ratio
from raresim_cli.estimators.quadrature.goal import TIGHT, Goal
from raresim_cli.estimators.quantiles.inverted import enclosed_tail_mean, inverted_quantile, tidy
from raresim_cli.estimators.quantiles.search import Search, chernoff_guess, top_atom_exceeds
from raresim_cli.estimators.refusals import has_twist
from raresim_cli.model.caveats import Use
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.ties import snap, tie_width
from raresim_cli.model.laws.transform import TransformLaw, with_transform
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.problems import QuantileProblem, SetProblem
from raresim_cli.theory.saddle import conjugate_twist

_SPREAD = np.array([0.3, 0.0, -0.3])
"""Tuning: the thresholds' odds are those of p times exp(_SPREAD). Wider bends the log tail; narrower may miss p."""
_PILOT = 2**17
"""Tuning: the samples that place the thresholds where quadrature cannot, to a few percent in probability."""
_PILOT_HITS, _FEWEST_HITS, _PILOT_WORK = 2000, 100, 2e8
"""Tuning: an untwisted pilot aims at so many hits, needs so many to place p within the spread, and has seconds."""
_LEAST_FALL = 1e-3
"""Margin: the least fall of the log tail across the thresholds that is extrapolated, so that the root stays finite."""
_ON_THRESHOLD = 1e-9
"""Margin: over the rounding of an interpolated root, as a share of itself, of the thresholds' range or of a span."""


def sampled_quantile(
    problem: QuantileProblem,
    budget: Budget,
    build: Callable[[SetProblem, Budget], Answer | Sampler],
    locate: Callable[[QuantileProblem, Array], Array] | None = None,
    check: Callable[[Sampler], None] = lambda _: None,
) -> Answer | Sampler:
    law, p = problem.typical_overshoot().total, problem.probability
    if isinstance(law, TransformLaw) and top_atom_exceeds(law, math.log(p)):
        return inverted_quantile(problem)  # no sample can lie beyond the edge
    levels = p * np.exp(_SPREAD) / (1 - p + p * np.exp(_SPREAD))
    thresholds, blur, known = (locate(problem, levels), 0.0, []) if locate else _locate(problem, levels)
    middle = thresholds[1]
    width = 0.0 if law.lattice else 4 * max(tie_width(law, x) for x in thresholds)
    if law.atoms() is not None:
        # A threshold just below each one shows the jump there, if there is any.
        gap = law.lattice.span if law.lattice else width
        if blur > max(gap, _ON_THRESHOLD * abs(middle)):  # the atom may lie this far to either side
            thresholds = snap(law.lattice, thresholds + blur + gap) if law.lattice else thresholds + blur
            gap = width = gap * math.ceil(2 * blur / gap + 3) if law.lattice else 2 * blur
        thresholds = np.append(thresholds, thresholds - gap)
    thresholds = np.unique([tidy(x) for x in thresholds if x < law.support[1]])
    parts = [build(problem.overshoot(x / problem.scale), budget) for x in thresholds]
    samplers = [part for part in parts if isinstance(part, Sampler)]
    if len(samplers) < max(2, len(parts)):
        raise NumericalFailure(
            "the quantile lies at the edge of the support, where sampling has nothing to compare", Use("contour")
        )
    centre = samplers[len(samplers) // 2]
    # With the answer itself known, one threshold's true variance is enough. Each takes several integrals.
    for sampler in [samplers[int(np.argmin(np.abs(thresholds - middle)))]] if len(known) == 2 else samplers:
        check(sampler)
    for sampler in samplers:
        sampler.evaluations_per_row = centre.evaluations_per_row
    variances = [value for part in samplers for value in part.log_variances or (-math.inf, -math.inf)]
    return _Sampler(
        algorithm=centre.algorithm, warnings=centre.warnings, problem=problem, thresholds=thresholds / problem.scale,
        samplers=samplers, span=law.lattice.span / problem.scale if law.lattice else 0.0, smooth=law.atoms() is None,
        support=(law.support[0] / problem.scale, law.support[1] / problem.scale),
        tie_width=width / problem.scale, z=float(ndtri((1 + budget.confidence) / 2)),
        cost=sum(part.cost for part in samplers), block_size=centre.block_size,
        evaluations_per_row=centre.evaluations_per_row,
        log_variances=variances if max(variances) > -math.inf else [], ranges=known,
    )  # fmt: skip


def _locate(problem: QuantileProblem, levels: Array) -> tuple[Array, float, list[Range]]:
    """Values of the upright sum with about these tail probabilities, their error, and what is proved of the answer."""
    upright = problem.typical_overshoot()
    if has_twist(problem):
        law, inversion = upright.transform, ScalarInversion(upright.transform)
        try:
            searches = [Search(inversion, math.log(level), Goal.rough(TIGHT)) for level in levels]
            found = [search.run() for search in searches]
        except NumericalFailure:
            guess = chernoff_guess(law, math.log(levels[1]))
            return _pilot(problem, levels, conjugate_twist(law, np.array([guess.x]))[0]), 0.0, []
        known = [(found[1].x, found[1].error)]
        with contextlib.suppress(NumericalFailure):
            known.append(enclosed_tail_mean(searches[1], found[1]))
        ranges = [_range(problem, *pair, row) for row, pair in enumerate(known)]
        return np.array([each.x for each in found]), found[1].error, ranges
    if levels[-1] * _PILOT_WORK / upright.total.draw_cost < _FEWEST_HITS:
        raise NumericalFailure("this level is too deep for plain samples to find it", Use("convolution"))
    return _pilot(problem, levels, np.zeros(1)), 0.0, []


def _range(problem: QuantileProblem, x: float, error: float, row: int) -> Range:
    """From units of the upright sum to those of the row."""
    centre = (x if problem.side == "upper" else -x) / problem.scale
    radius = error / problem.scale + _ON_THRESHOLD * abs(centre)
    return Range("quadrature", centre - radius, centre + radius, row)


def _pilot(problem: QuantileProblem, levels: Array, theta: Array) -> Array:
    """Weighted order statistics of a fixed sample, of which only the largest values are kept."""
    law = problem.typical_overshoot().total
    if not np.isfinite(theta).all():
        raise NumericalFailure("the quantile lies at the edge of the support")
    twisted, cgf = law, 0.0
    if theta.any():
        twisted, cgf = with_transform(law).twisted(theta), float(with_transform(law).cgf(theta))
    count = _PILOT if theta.any() else int(max(_PILOT, min(_PILOT_HITS / levels[-1], _PILOT_WORK / law.draw_cost)))
    # Tuning: eight blocks at a time amortise the sort.
    rng, size, kept = np.random.Generator(np.random.SFC64(0)), 8 * block_size_for(twisted.draw_cost), np.empty(0)
    blocks = math.ceil(count / size)
    for block in range(blocks):
        checkpoint(block / blocks)
        kept = np.sort(np.append(kept, twisted.sample(rng, size)))[-2 * _PILOT :]
    kept = kept[::-1]
    log_tails = np.logaddexp.accumulate(cgf - theta[0] * kept) - math.log(blocks * size)
    return kept[np.minimum(np.searchsorted(log_tails, np.log(levels), "right"), len(kept) - 1)]


@dataclass(kw_only=True, eq=False)
class _Sampler(Sampler):
    """Columns 2 j and 2 j + 1 are the tail probability and the overshoot at threshold j."""

    problem: QuantileProblem
    thresholds: Array
    samplers: list[Sampler]
    support: tuple[float, float]
    span: float
    smooth: bool
    tie_width: float
    """The width of the gap in which an atom's jump is seen; 0 where that is one step of a lattice."""
    z: float

    def draw(self, rng: np.random.Generator, size: int) -> Block:
        blocks = [sampler.draw(copy.deepcopy(rng), size) for sampler in self.samplers]
        return Block(np.hstack([block.values for block in blocks]), np.hstack([block.log_scale for block in blocks]))

    def conclude(self, summary: Summary) -> list[Estimate]:
        return self.with_infinite_means(self._estimates(summary))

    def _estimates(self, summary: Summary) -> list[Estimate]:
        tails = [summary.estimate("probability", 2 * j) for j in range(len(self.samplers))]
        misses = np.array([tail.log_value for tail in tails]) - math.log(self.problem.probability)
        if not (summary.mean > 0).all() or misses[0] <= misses[-1]:
            return [Estimate(name, math.nan, math.nan, "statistical") for name in ("quantile", "tail_mean")]
        errors = np.array([tail.relative_error for tail in tails])
        low, x, high = (self._root(misses + shift * errors) for shift in (-self.z, 0.0, self.z))
        x = min(max(x, self.support[0]), self.support[1])
        error = max(max(high - x, x - low) / self.z if self.span else (high - low) / (2 * self.z), self.tie_width)
        j = int(np.argmin(np.abs(misses if self.smooth else self.thresholds - x)))
        if self.smooth:
            # x + E(T - x)+ / p is flat in x at the quantile, so a nearby threshold serves, with a second-order term.
            # That term may be anything from none to twice as much, where the density is uneven.
            excess = summary.estimate("overshoot", 2 * j + 1)
            mean_excess = math.exp(excess.log_value - math.log(self.problem.probability))
            bend = 0.5 * math.expm1(misses[j]) * (x - self.thresholds[j])
            mean = self.thresholds[j] + mean_excess - bend
            mean_error = math.hypot(mean_excess * excess.relative_error, bend)
        else:
            single = self.evaluations_per_row == 1
            excesses = [ratio(summary, "tail_mean", 2 * k + 1, 2 * k, hits=single) for k in range(len(tails))]
            mean = x + math.exp(excesses[j].log_value)
            # Past an atom or a gap, the tail mean can move much further than the quantile does within its interval.
            means = self.thresholds + np.exp([excess.log_value for excess in excesses])
            least, most = np.interp([low, high], self.thresholds, means)
            mean_error = math.hypot(math.exp(excesses[j].log_error), max(error, float(most - least) / self.z))
        sign = 1.0 if self.problem.side == "upper" else -1.0
        return [
            Estimate.plain("quantile", sign * x + 0.0, error, "statistical"),
            Estimate.plain("tail_mean", sign * float(mean), mean_error, "statistical"),
        ]

    def _root(self, misses: Array) -> float:
        """Where the log tail, joined up between the thresholds and continued beyond them, meets log p."""
        x, misses = self.thresholds, np.minimum.accumulate(misses)
        if not misses[0] > 0 >= misses[-1]:
            end = 0 if misses[0] <= 0 else -1
            root = x[end] + misses[end] * (x[-1] - x[0]) / max(misses[0] - misses[-1], _LEAST_FALL)
        elif self.smooth and len(x) == 3 and (np.diff(misses) < 0).all():
            root = x[1] + np.polyfit(misses, x - x[1], 2)[-1]
        else:
            above = x[np.argmax(misses <= 0)]
            root = np.interp(0.0, -misses, x)
            root = above if above - root < max(_ON_THRESHOLD * (x[-1] - x[0]), 2 * self.tie_width) else root
        return (
            tidy(x[0] + self.span * math.ceil((root - x[0]) / self.span - _ON_THRESHOLD)) if self.span else float(root)
        )
