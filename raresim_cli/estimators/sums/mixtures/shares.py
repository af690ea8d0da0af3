"""Choosing the twists of a mixture and their shares, and testing the result, with pilots whose seed is fixed."""

import math
from dataclasses import replace

import numpy as np

from raresim_cli.estimators.payoff import block_size_for
from raresim_cli.estimators.sums.mixtures.mixture_sampler import MixtureSampler
from raresim_cli.estimators.sums.mixtures.sampling_laws import PART_COST, BranchProposal, all_round_law
from raresim_cli.estimators.sums.ways import ways
from raresim_cli.model.caveats import Caveat, Kind, Use
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.transform import TransformLaw, with_transform
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.logs import log_sum_exp
from raresim_cli.model.problems import SetProblem
from raresim_cli.model.sets.events import Event
from raresim_cli.theory.sets.covering import Cover, cover
from raresim_cli.theory.sets.minima import layout
from raresim_cli.theory.sets.wording import CONSEQUENCE, point_text

_PILOT, _LEAST_EFFECTIVE_HITS = 4096, 8
"""Tuning: some milliseconds of sampling. Fewer effective hits mean a CoV above 22, which a pilot cannot measure."""
_NEGLIGIBLE = math.log(1e-3)
"""Margin: a tenth of the default precision. A part that could add less than this share earns no warning."""
_MARGIN = 3.0
"""Margin: in logarithms, how far a weight may exceed the pilot's largest, or an unseen part the likeliest found."""
_REMOTE, _LOG_REMOTE_SHARE = -25, -5.0
"""Tuning: a component whose bound is under exp(-25) of the total gets this much less than an even share."""
_FIRST_EVEN, _LAST_EVEN, _MOST_TRUST = 0.4, 0.03, 0.8
"""Tuning: the weight of even shares before and after a pilot, and the most that of the pilot's own demands."""
_MANY = 16
"""Tuning: with more components than this, one pilot hits each too seldom, so a second follows."""


def fitted(kind: type[MixtureSampler], name: str, problem: SetProblem, all_round: bool) -> MixtureSampler:
    """Shares in proportion to Chernoff's bounds keep every weight bounded, and even shares starve no piece."""
    branches, covers, bounds, notes = [], [], [], []
    for log_weight, process in problem.process.branches():
        total = problem.transform if process is problem.process else with_transform(process.sum_of(problem.n))
        for log_share, law, found in _covers(total, problem.target):
            branch, rates = _branch(log_weight + log_share, law, found, all_round and law.dim == total.dim)
            branches.append(replace(branch, counted=law.dim > total.dim))
            covers.append(found)
            bounds.append(branch.log_weight - rates)
            if law is total and not problem.target.convex:
                notes += process.cautions(branch.twists[np.argmin(rates[: len(branch.twists)])])
    if not any(found.sites for found in covers):
        raise NumericalFailure("no point of the set was found that the law can reach, so its probability may be 0")
    bounded = _normalised(np.concatenate(bounds))
    even = _normalised(np.where(bounded > _REMOTE, 0.0, _LOG_REMOTE_SHARE))
    cost = max(branch.cost for branch in branches)
    shares = _blend((1 - _FIRST_EVEN, bounded), (_FIRST_EVEN, even))
    sampler = kind(
        algorithm=name, problem=problem, branches=branches, log_shares=shares,
        cost=cost, block_size=min(block_size_for(cost), block_size_for(PART_COST * len(bounded))), notes=notes,
    )  # fmt: skip
    rng = np.random.Generator(np.random.SFC64(0))
    for _ in range((len(bounded) > 1) + (len(bounded) > _MANY)):
        log_values, demands = _pilot(sampler, rng)
        if demands.max() > -np.inf:
            # With few effective hits for each part that matters, the demands are mostly noise.
            trust = _MOST_TRUST / (1 + _effective_count(bounded) / _effective_count(log_values))
            shares = _blend((trust, _normalised(demands)), (1 - _LAST_EVEN - trust, bounded), (_LAST_EVEN, even))
            sampler = replace(sampler, log_shares=shares)
    if len(bounded) == 1 and branches[0].total is problem.transform:
        sampler.twist = branches[0].twists[0]
    sampler.details["twists"] = sum(len(branch.twists) for branch in branches)
    if finding := _uncovered(sampler, covers, _pilot(sampler, rng)[0]):
        remedies = "state the set with any_of and linear bounds if you can", Use("auto")
        sampler.warnings.append(Caveat(f"{finding}, {CONSEQUENCE}", *remedies, kind=Kind.NOT_COVERED))
    return sampler


def _covers(total: TransformLaw, target: Event) -> list[tuple[float, TransformLaw, Cover]]:
    """For each way into the set that may have any probability: its log weight, its law and its twists."""
    split = ways(total, target)
    covers = [(split.log_ordinary, split.ordinary, cover(split.ordinary, target))]
    for way in split.large:
        sites = way.sites
        if layout(total, target).curved:  # the way's own twists suit only the likeliest points of a curved edge
            least = min((site.rate for site in sites), default=0.0)
            edge = cover(total, target).sites
            sites = sites + [replace(s, twist=np.append(s.twist, 0.0), rate=max(s.rate, least)) for s in edge]
        covers.append((way.log_weight, way.counted, Cover(sites, [], math.inf, math.inf)))
    return [(weight, law, found) for weight, law, found in covers if found.sites or found.missed_rate < math.inf]


def _branch(log_weight: float, total: TransformLaw, found: Cover, all_round: bool) -> tuple[BranchProposal, Array]:
    """With a rate for each part. The all-round law counts for as much as all the twists together."""
    twists = np.array([site.twist for site in found.sites] or [np.zeros(total.dim)])
    rates = np.array([site.rate for site in found.sites] or [max(found.missed_rate, 0.0)])
    wanted = all_round and len(twists) > 1 and found.curved_rate < math.inf
    branch = BranchProposal(log_weight, total, twists, all_round_law(total, found.curved_rate) if wanted else None)
    if branch.all_round is None:
        return branch, rates
    return branch, np.append(rates, -log_sum_exp(-np.maximum(rates, found.curved_rate)))


def _normalised(logs: Array) -> Array:
    return logs - log_sum_exp(logs)


def _effective_count(log_weights: Array) -> float:
    return float(1 / np.exp(2 * _normalised(log_weights)).sum())


def _blend(*terms: tuple[float, Array]) -> Array:
    return log_sum_exp(np.array([math.log(weight) + log_shares for weight, log_shares in terms]), axis=0)


def _pilot(sampler: MixtureSampler, rng: np.random.Generator) -> tuple[Array, Array]:
    """The log value of every row that hits, and the shares that those call for, but for a factor.

    The variance is least with shares in proportion to the roots of the parts' own second moments.
    """
    checkpoint()
    values, demands = [], []
    drawn = zip(sampler.split(sampler.log_shares), sampler.by_branch(rng, _PILOT), strict=True)
    for log_shares, (sums, log_densities, log_weights) in drawn:
        hits = sampler.problem.hits(sums) & (log_weights > -np.inf)
        values.append(log_weights[hits])
        portions = log_densities[:, hits] - log_sum_exp(log_densities[:, hits], axis=0)
        squares = log_sum_exp(portions + 2 * values[-1], axis=1) if hits.any() else -np.inf
        demands.append((log_shares + squares) / 2)
    return np.concatenate(values), np.concatenate(demands)


def _uncovered(sampler: MixtureSampler, covers: list[Cover], log_values: Array) -> str | None:
    """Names a part of the set whose rows would be too rare and too heavy for the error bar to know of them."""
    if not len(log_values) or _effective_count(log_values) < _LEAST_EFFECTIVE_HITS:
        return "the twists seldom hit the set, or hit it with very uneven weights"
    log_negligible = float(log_sum_exp(log_values)) - math.log(_PILOT) + _NEGLIGIBLE
    for branch, log_shares, found in zip(sampler.branches, sampler.split(sampler.log_shares), covers, strict=True):
        least = min((site.rate for site in found.sites), default=math.inf)
        if found.missed_rate < least - _MARGIN and branch.log_weight - found.missed_rate > log_negligible:
            return "the search of the set could not rule out a more likely part than those that it found"
        if not found.probes:
            continue
        points = np.array([probe.point for probe in found.probes])
        log_densities = sampler.log_densities(branch, log_shares, points)
        heavy = sampler.log_weights(log_densities, np.argmax(log_densities, axis=0))
        # Where no row of the pilot was that heavy, the sampler goes about once in a pilot at most.
        chernoff = branch.log_weight - np.array([probe.rate for probe in found.probes])
        missed = np.where(heavy > log_values.max() + _MARGIN, np.minimum(heavy - math.log(_PILOT), chernoff), -np.inf)
        if log_sum_exp(missed) > log_negligible:
            near = point_text(points[np.argmax(missed)] / sampler.problem.scale)
            return f"the part of the set near {near} is too thin, or too far from every twist, to be sampled well"
    return None
