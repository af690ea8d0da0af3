"""A sum of claims with a remote limit L, as K L + R: K claims hit the limit, and R is the sum of the others.

Just past a multiple of L the law changes on the scale of one claim, which no transform of the whole sum resolves.
Given K, that change lies near 0, where R has saddles of its own.
"""

import math
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from raresim_cli.estimators.convolution import blueprint
from raresim_cli.estimators.convolution.bands import Bands
from raresim_cli.estimators.convolution.blueprint import (
    Blueprint,
    Mix,
    PascalCount,
    Points,
    PoissonCount,
    RandomSum,
    Sum,
)
from raresim_cli.estimators.convolution.doubling import tabulate
from raresim_cli.estimators.convolution.log_table import LogTable
from raresim_cli.estimators.convolution.readings import TIE_WIDTH, Depth, Quantile, Reading, table_expectation
from raresim_cli.estimators.convolution.tail_search import quantile_by_search
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.logs import log_sum_exp

_REMOTE = 30.0
"""Tuning: the least limit, in means of R. With a nearer one a single transform does."""
_MOST_HITS = 8
"""Tuning: each number of hits below the threshold costs a tail of R."""
_LISTED_HITS = 200
"""Margin: over the hits that matter, whose chances fall by half or more from each to the next."""
_CLAIM_DEPTH, _CLAIM_PANELS = Depth(40.0, 1.0, True, 0.0), 600
"""Margin: a table of one claim is then near rounding."""
_EMPTY = 1e-9
"""Tuning: under a level with at most this share of the claims, R passes it once any claim is positive."""
_NEAR_HITS = 2.0
"""Tuning: a quantile at a probability over this many times that of a hit lies well below the limit."""


class _Count(NamedTuple):
    """Its variance is mean (1 + contagion mean): a Poisson count has 0, a negative binomial 1 / r, a fixed -1 / n."""

    mean: float
    contagion: float

    def log_none(self, chance: float) -> float:
        """Of the chance that no claim is of a kind that has this chance."""
        expected = self.mean * chance
        return float(
            -special.xlog1py(1 / self.contagion, max(self.contagion * expected, -1.0)) if self.contagion else -expected
        )

    def of(self, claim: Blueprint) -> Blueprint:
        if self.contagion < 0:
            return Sum(((claim, round(self.mean)),))
        if not self.contagion:
            return RandomSum(PoissonCount(self.mean), claim)
        return RandomSum(PascalCount(1 / self.contagion, -math.log1p(1 / (self.mean * self.contagion))), claim)


class _Claim(NamedTuple):
    """The chance that it is at the limit, with its relative error, and the claim given that it is not."""

    chance: float
    error: float
    below: Blueprint | None


def _counted(node: Blueprint) -> tuple[_Count, Blueprint]:
    match node:
        case RandomSum(PoissonCount(mean), claim):
            return _Count(mean, 0.0), claim
        case RandomSum(PascalCount(error=0.0) as count, claim):
            return _Count(count.r * count.odds, 1 / count.r), claim
        case Sum(((RandomSum() as year, years),)):
            (mean, contagion), claim = _counted(year)
            return _Count(mean * years, contagion / years), claim
        case Sum(((claim, copies),)):
            return _Count(copies, -1 / copies), claim
    raise NumericalFailure("the claims that hit the limit cannot be counted")


def _split(claim: Blueprint, limit: float) -> _Claim:
    match claim:
        case Points(values, logs, errors) if errors.log_far == -math.inf:
            is_below = np.abs(values - limit) > 4 * EPS * abs(limit)
            below = logs[is_below] - log_sum_exp(np.append(logs[is_below], -np.inf))
            rest = Points(values[is_below], below, errors) if is_below.any() else None
            return _Claim(float(np.exp(logs[~is_below]).sum()), errors.divergence, rest)
        case Mix(log_weights, components, error):
            parts = [_split(component, limit) for component in components]
            chances = np.array([part.chance for part in parts])
            logs = (log_weights + np.log1p(-chances))[[part.below is not None for part in parts]]
            others = tuple(part.below for part in parts if part.below is not None)
            error += max(part.error for part in parts)
            mixed = Mix(logs - log_sum_exp(logs), others, error) if others else None
            return _Claim(float(np.exp(log_weights) @ chances), error, mixed)
        case Sum(((layer, 1), (Points(values) as shift, 1))) if len(values) == 1:
            part = _split(layer, limit - float(values[0]))
            return part._replace(below=part.below and Sum(((part.below, 1), (shift, 1))))
    return _Claim(0.0, 0.0, claim)


def _with_error(reading: Reading) -> Array:
    return math.exp(reading.log_value) * np.array([1.0, reading.relative_error])


class LimitHits:
    """Raises NumericalFailure unless the claims are at least 0 and have an atom on their upper end."""

    def __init__(self, node: Blueprint, mirrored: Blueprint) -> None:
        self.count, claim = _counted(node)
        least, self.limit = blueprint.support_of(claim)
        if least < 0 or self.limit == math.inf:
            raise NumericalFailure("the claims have no limit")
        self.chance, self.error, below = _split(claim, self.limit)
        negated = _split(_counted(mirrored)[1], -self.limit).below
        is_seldom_hit = 0 < self.chance * self.count.mean * max(self.count.contagion, 1.0) < 1
        if below is None or negated is None or not is_seldom_hit:
            raise NumericalFailure("the limit is hit never, or too often")
        self._below, self._unit = {1: below, -1: negated}, blueprint.unit_of(below)
        self._bands = cache(lambda count, sign, power: Bands(count.of(self._below[sign]), None, power))

    @cached_property
    def _claim_table(self) -> LogTable:
        return tabulate(self._below[1], _CLAIM_DEPTH, _CLAIM_PANELS)

    def _of_claim(self, low: float, power: float) -> Array:
        """E[X^power; X > low] for a claim below the limit, and its error."""
        reading = table_expectation(self._claim_table, self._below[1], _CLAIM_DEPTH, low, math.inf, power, 0.0)
        return _with_error(reading)

    @cached_property
    def _claim_mean(self) -> Array:
        return self._of_claim(0.0, 1.0)

    @property
    def _is_remote(self) -> bool:
        return bool(self.limit > _REMOTE * self.count.mean * self._claim_mean[0])

    @cached_property
    def _chances(self) -> Array:
        """P(K = k), by Panjer's recursion for the count, thinned."""
        hits, contagion, k = self.chance * self.count.mean, self.count.contagion, np.arange(_LISTED_HITS)
        ratios = hits * np.maximum(1 + contagion * k, 0.0) / ((1 + contagion * hits) * (k + 1))
        return math.exp(self.count.log_none(self.chance)) * np.cumprod(np.append(1.0, ratios))

    def _others(self, hits: int) -> _Count:
        """The count of the claims below the limit, given the hits."""
        mean, contagion = self.count
        share = 1 + contagion * hits
        others = mean * (1 - self.chance) * share / (1 + contagion * mean * self.chance)
        return _Count(others, contagion / share) if others > 2 * EPS * mean else _Count(0.0, 0.0)

    def _excess_of_others(self, count: _Count, y: float, power: float) -> Array:
        """E[(R - y)^power; R > y] and its error. Under a typical claim it comes from the lower tail."""
        whole = count.mean * self._claim_mean - [y, 0.0] if power else np.array([1.0, 0.0])
        if y < 0 or not count.mean:
            return whole * (y < 0)
        if y > self._unit:
            is_beyond = y >= blueprint.support_of(count.of(self._below[1]))[1]
            return np.zeros(2) if is_beyond else _with_error(self._bands(count, 1, power).excess(y, power, y))
        (positive, error), (larger, _) = self._of_claim(0.0, 0.0), self._of_claim(y, 0.0)
        if positive - larger > _EMPTY * positive:
            return whole + _with_error(self._bands(count, -1, power).excess(-y, power, -y)) * [1 if power else -1, 1]
        # P(some claim > y) <= P(R > y) <= P(some claim > 0), and that is concave in the chance for one claim.
        some = -math.expm1(count.log_none(positive)) * np.array([1.0, (abs(positive - larger) + 2 * error) / larger])
        return count.mean * self._claim_mean + y * some * [-1, 1] if power else some

    def excess(self, low: float, power: float) -> Reading:
        """E[(S - low)^power; S > low], for a threshold near a multiple of the limit."""
        is_near = round(low / self.limit) >= 1 and abs(math.remainder(low, self.limit)) < self.limit / _REMOTE
        if not (is_near and power in (0, 1) and self._is_remote):
            raise NumericalFailure("the threshold is not near a remote limit")
        return self._excess(low, power)

    def _excess(self, low: float, power: float) -> Reading:
        if low > _MOST_HITS * self.limit:
            raise NumericalFailure("the threshold lies too far past the limit")
        total = np.zeros(2)
        for k in np.flatnonzero(self._chances).tolist():
            value, error = self._excess_of_others(self._others(k), low - k * self.limit, power)
            # Margin: k + 2 is over the k hits, each of which brings `error` and 8 roundings.
            total += self._chances[k] * np.array([value, error + value * (k + 2) * (self.error + 8 * EPS)])
        if not total[0] > 0:
            raise NumericalFailure("the answer is too small for the transform, or lost in its rounding")
        return Reading(math.log(total[0]), float(total[1] / total[0]))

    def quantile(self, log_probability: float) -> Quantile:
        """Of the multiples of the limit, only the last that K reaches with more than the probability can be it."""
        at_least, probability = np.cumsum(self._chances[::-1])[::-1], math.exp(log_probability)
        if probability > _NEAR_HITS * at_least[1] or not self._is_remote:
            raise NumericalFailure("the quantile is not near a remote limit")
        x = max(int(np.count_nonzero(at_least > probability)) - 1, 1) * self.limit
        with_tie, beyond = (self._excess(x * (1 + side * TIE_WIDTH), 0.0) for side in (-1, 1))
        is_under = with_tie.log_value - log_probability <= with_tie.relative_error
        if not is_under and beyond.log_value - log_probability < -beyond.relative_error:
            return Quantile(x, 0.0, beyond.relative_error)
        start = -math.asinh(self.limit / self._unit / _REMOTE) if is_under else math.asinh(self.count.mean)
        return quantile_by_search(lambda y: self._excess(y, 0.0), log_probability, x, self._unit, start)
