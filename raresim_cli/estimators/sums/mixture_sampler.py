"""Sampling from several twists at once, and tuning and testing that sampler with a pilot run."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from raresim_cli.estimators.sums.mixture_parts import Branch, Tempered
from raresim_cli.estimators.sums.payoff import WeightedSampler, block_size_for
from raresim_cli.model.arrays import Array, log_sum_exp
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.problems import SetProblem
from raresim_cli.theory.sets.covering import Cover, cover, independent_axes
from raresim_cli.theory.sets.wording import point_text

_PILOT = 4096
_LEAST_EFFECTIVE_HITS = 8
_NEGLIGIBLE = math.log(1e-3)
"""A part that could add less than this share to the probability earns no warning."""


@dataclass(kw_only=True, eq=False)
class MixtureSampler(WeightedSampler):
    """Each row draws a part by its share, and is weighted against all the parts of the same branch."""

    branches: list[Branch]
    log_shares: Array

    def split(self, by_part: Array) -> list[Array]:
        return np.split(by_part, np.cumsum([len(branch) for branch in self.branches])[:-1])

    def log_densities(self, branch: Branch, log_shares: Array, sums: Array) -> Array:
        """What each part adds to the sampling density, over the law's: shape (parts, size)."""
        return branch.log_ratios(sums) + (log_shares - branch.log_weight)[:, None]

    def log_weights(self, log_densities: Array, parts: Array) -> Array:
        return -log_sum_exp(log_densities, axis=0)

    def log_demands(self, log_densities: Array, log_values: Array) -> Array:
        """The shares that a pilot calls for, but for a factor: each part's portion of the probability."""
        return log_sum_exp(log_densities - log_sum_exp(log_densities, axis=0) + log_values, axis=1)

    def by_branch(self, rng: np.random.Generator, size: int) -> Iterator[tuple[Array, Array, Array]]:
        """Sums, the parts' log densities at them, and their log weights."""
        shares = np.exp(self.log_shares)
        counts = rng.multinomial(size, shares / shares.sum())
        for branch, log_shares, own in zip(self.branches, self.split(self.log_shares), self.split(counts), strict=True):
            sums = branch.sample(rng, own)
            log_densities = self.log_densities(branch, log_shares, sums)
            yield sums, log_densities, self.log_weights(log_densities, np.repeat(np.arange(len(own)), own))

    def weighted(self, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        sums, log_weights = zip(*((x, logs) for x, _, logs in self.by_branch(rng, size)), strict=True)
        return np.concatenate(sums), np.concatenate(log_weights)


def fitted(kind: type[MixtureSampler], name: str, problem: SetProblem, tempered: bool) -> MixtureSampler:
    """A twist for every site of the cover, with shares from Chernoff's bounds and a pilot whose seed is fixed."""
    branches, covers, log_bounds = _parts(problem, tempered)
    bounded, even = _normalised(log_bounds), _normalised(np.where(log_bounds > log_bounds.max() - 20, 0.0, -10.0))
    cost = max(branch.total.draw_cost for branch in branches) + len(log_bounds) / 3
    cost += max(sum(len(ladder.twists) for ladder in b.tempered.ladders) / 3 if b.tempered else 0 for b in branches)
    sampler = kind(
        algorithm=name, problem=problem, branches=branches, log_shares=_blend((0.6, bounded), (0.4, even)),
        cost=cost, block_size=min(block_size_for(cost), block_size_for(20 * len(log_bounds))),
    )  # fmt: skip
    rng = np.random.Generator(np.random.SFC64(0))
    if len(log_bounds) > 1 and (log_demands := _pilot(sampler, rng)[1]).max() > -np.inf:
        sampler = replace(sampler, log_shares=_blend((0.8, _normalised(log_demands)), (0.17, bounded), (0.03, even)))
    sampler.details["twists"] = sum(len(branch.twists) for branch in branches)
    sampler.warnings += _doubts(sampler, covers, _pilot(sampler, rng)[0])
    for branch, (_, law) in zip(branches, problem.law.branches(), strict=False):
        sampler.notes += law.cautions(branch.twists[0]) if not problem.target.convex else []
    return sampler


def _parts(problem: SetProblem, tempered: bool) -> tuple[list[Branch], list[Cover], Array]:
    branches, covers, log_bounds = [], [], []
    for log_weight, law in problem.law.branches():
        total = law.sum_of(problem.n)
        found = cover(total, problem.target)
        if not found.sites and found.doubt == math.inf:
            continue
        twists = np.array([site.twist for site in found.sites] or [np.zeros(law.dim)])
        rates = [site.rate for site in found.sites] or [max(found.doubt, 0.0)]
        spread = None
        if (
            tempered
            and len(twists) > 1
            and found.curved_rate < math.inf
            and (axes := independent_axes(total)) is not None
        ):
            spread = Tempered.around(total, axes, found.curved_rate)
            rates.append(
                found.curved_rate - math.log(np.sum(np.exp(np.minimum(found.curved_rate - np.array(rates), 0))))
            )
        branches.append(Branch(log_weight, total, twists, spread))
        covers.append(found)
        log_bounds += [log_weight - rate for rate in rates]
    if not any(found.sites for found in covers):
        raise NumericalFailure("no point of the set was found that the law can reach; its probability may be 0")
    return branches, covers, np.array(log_bounds)


def _normalised(logs: Array) -> Array:
    return logs - log_sum_exp(logs)


def _blend(*terms: tuple[float, Array]) -> Array:
    return log_sum_exp(np.array([math.log(weight) + log_shares for weight, log_shares in terms]), axis=0)


def _pilot(sampler: MixtureSampler, rng: np.random.Generator) -> tuple[Array, Array]:
    """The log value of every row, and the shares that they call for."""
    values, demands = [], []
    for sums, log_densities, log_weights in sampler.by_branch(rng, _PILOT):
        hits = sampler.problem.hits(sums) & (log_weights > -np.inf)
        values.append(log_weights[hits])
        unseen = np.full(len(log_densities), -np.inf)
        demands.append(sampler.log_demands(log_densities[:, hits], values[-1]) if hits.any() else unseen)
    return np.concatenate(values), np.concatenate(demands)


def _doubts(sampler: MixtureSampler, covers: list[Cover], log_values: Array) -> list[str]:
    """Warns of a part of the set whose rows would be too rare and too heavy for the error bar to know of them."""
    advice = "so the estimate may be too low and its interval too narrow; state the set with any_of and linear bounds if you can"
    if not len(log_values) or 2 * log_sum_exp(log_values) - log_sum_exp(2 * log_values) < math.log(
        _LEAST_EFFECTIVE_HITS
    ):
        return [f"the twists seldom hit the set, or hit it with very uneven weights, {advice}"]
    log_probability = float(log_sum_exp(log_values)) - math.log(_PILOT)
    for branch, log_shares, found in zip(sampler.branches, sampler.split(sampler.log_shares), covers, strict=True):
        least = min((site.rate for site in found.sites), default=math.inf)
        if found.doubt < least - 3 and branch.log_weight - found.doubt > log_probability + _NEGLIGIBLE:
            return [f"the search of the set could not rule out a more likely part than those it found, {advice}"]
        if not found.probes:
            continue
        points = np.array([probe.point for probe in found.probes])
        log_densities = sampler.log_densities(branch, log_shares, points)
        heavy = sampler.log_weights(log_densities, np.argmax(log_densities, axis=0))
        # No row of the pilot was that heavy, so the sampler goes there about once in a pilot at most.
        chernoff = branch.log_weight - np.array([probe.rate for probe in found.probes])
        missed = np.where(heavy > log_values.max() + 3, np.minimum(heavy - math.log(_PILOT), chernoff), -np.inf)
        if log_sum_exp(missed) > log_probability + _NEGLIGIBLE:
            near = point_text(points[np.argmax(missed)] / sampler.problem.scale)
            return [
                f"the part of the set near {near} is too thin or too far from every twist to be sampled well, {advice}"
            ]
    return []
