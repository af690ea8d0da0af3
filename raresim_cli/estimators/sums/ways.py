"""Telling the ordinary way into a set from the way by a rare large step, or through a rare regime.

One twist assumes one way. A rare large step fixes Chernoff's twist, and the ordinary way is then never drawn. So the
law is split: the paths without such a step have a law and a saddle of their own, and on the others the large steps
are counted in one more coordinate, which can be twisted too. Any split is exact, so a poor one only wastes samples.

Quadrature sums over the values of that count instead, for a scalar and one level: see `inversion/large_steps.py`.
"""

import contextlib
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from raresim_cli.estimators.sums.gaps import has_gaps
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.composites.compound import TransformCompound, compound
from raresim_cli.model.laws.composites.linear import TransformLinear, affine, combine
from raresim_cli.model.laws.composites.mixture import TransformMixture, mixture
from raresim_cli.model.laws.composites.repeated import TransformRepeated, sum_of
from raresim_cli.model.laws.composites.terms import Terms
from raresim_cli.model.laws.families.discrete import Discrete, constant
from raresim_cli.model.laws.families.family import Family
from raresim_cli.model.laws.tabulated.clipping import split_at
from raresim_cli.model.laws.tabulated.tabulated_law import NumericalLaw
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import Array, quiet
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.logs import log_shares, log_sum_exp
from raresim_cli.model.processes.markov_sum import TransformMarkovSum, markov_sum
from raresim_cli.model.sets.events import Event, Polyhedron
from raresim_cli.theory.saddle import DominatingPoint, dominating_point
from raresim_cli.theory.sets.minima import curved_minima, layout, untied

_SIZES = (8.0, 1.0, 0.125)
"""Derived: in twisted sd. Steps that a twisted path takes k times, and that carry its variance, measure 1 / sqrt(k)."""
_LOG_RARE = -3.0
"""Tuning: a step is not rare once the log chance of a path without it is under this."""
_FAR = 4.0
"""Tuning: in a step's own sd. A density is cut only so far out, since each cut costs two new tables."""
_RARE_MOVE, _SETTLING = 0.05, 64
"""Tuning: a chain's move is rare if a path makes it under so often, going by the visits of this many first steps."""
_LEAST_GAIN = math.log(4)
"""Tuning: a split must lower Chernoff's bound by this, since the bound on the second moment is its square."""
_MOST_SCALES, _MOST_PIECES, _MOST_TERMS = 3, 8, 32
"""Tuning: the scales of rarity, the pieces of the set and the large terms of a list that are looked at."""


class Counted(NamedTuple):
    log_ordinary: float
    """The log chance that no step is large."""
    ordinary: TransformLaw
    """The law, given that."""
    counted: TransformLaw
    """The whole law, with a last coordinate that is 0 if no step is large, and else a whole number that counts them."""


class LargeWay(NamedTuple):
    """The paths of `counted` whose last coordinate is positive, and the twists that take them into the set."""

    log_weight: float
    counted: TransformLaw
    sites: list[DominatingPoint]


class Ways(NamedTuple):
    log_ordinary: float
    ordinary: TransformLaw
    large: list[LargeWay]
    hidden: bool = False
    """Whether a piece of the set can be reached with different numbers of large steps, of which one twist draws one."""


@lru_cache(maxsize=16)
def ways(total: TransformLaw, target: Event) -> Ways:
    """The law of the sum, split for as long as that lowers Chernoff's bound on the set."""
    found = Ways(0.0, total, [])
    with contextlib.suppress(NumericalFailure):
        while len(found.large) < _MOST_SCALES and (better := _worthwhile(found.ordinary, target)):
            split, sites, hidden = better
            large = LargeWay(found.log_ordinary, split.counted, sites)
            log_ordinary = found.log_ordinary + split.log_ordinary
            found = Ways(log_ordinary, split.ordinary, [*found.large, large], found.hidden or hidden)
    return found


def _flat_pieces(law: TransformLaw, target: Event) -> list[tuple[DominatingPoint, Polyhedron]]:
    """Likeliest first. A curved piece is stood for by the half-spaces that touch it at its likeliest points."""
    pieces = layout(law, target)
    convex = [piece for piece in (untied(law, piece) for piece in (*pieces.convex, *pieces.unresolved)) if piece]
    found: list[tuple[DominatingPoint, Event]] = [(dominating_point(law, piece), piece) for piece in convex]
    found += [(site, each) for each in pieces.curved for site in curved_minima(law, each, (0.0,) * law.dim).points]
    return [
        (site, piece if isinstance(piece, Polyhedron) else _half_space(site))
        for site, piece in sorted(found, key=lambda pair: pair[0].rate)
        if site.rate < math.inf and (isinstance(piece, Polyhedron) or site.twist.any())
    ]


def _half_space(site: DominatingPoint) -> Polyhedron:
    return Polyhedron.closed(site.twist[None, :], site.twist[None, :] @ site.point, np.array([np.inf]))


def _worthwhile(law: TransformLaw, target: Event) -> tuple[Counted, list[DominatingPoint], bool] | None:
    pieces = _flat_pieces(law, target)
    for site, piece in pieces[:_MOST_PIECES]:
        normals = piece.half_spaces()[0]
        if not has_gaps(law, site.twist, normals):
            continue
        with np.errstate(all="ignore"):
            gauges = normals / np.sqrt(np.einsum("ij,jk,ik->i", normals, law.hessian(site.twist), normals))[:, None]
        for size in _SIZES:
            checkpoint()
            split = count_large_steps(law, site.twist, gauges[np.isfinite(gauges).all(axis=1)] / size)
            if split is None or split.log_ordinary < _LOG_RARE:
                continue
            rates = [each.rate - split.log_ordinary for each, _ in _flat_pieces(split.ordinary, piece)]
            if min(rates, default=math.inf) <= site.rate + _LEAST_GAIN:
                continue  # the large steps do not matter, and the search for their twist can be slow
            rates += [each.rate for each in _counted_sites(split.counted, piece)]
            if min(rates, default=math.inf) > site.rate + _LEAST_GAIN:
                sites = [each for _, flat in pieces for each in _counted_sites(split.counted, flat)]
                return split, sites, len(rates) > 1
    return None


def _counted_sites(counted: TransformLaw, piece: Polyhedron) -> list[DominatingPoint]:
    """The likeliest point with a large step. If its count is no whole number, one for the counts on either side."""
    rows = np.block([[piece.matrix, np.zeros((len(piece.low), 1))], [np.eye(counted.dim)[-1:]]])

    def site(fewest: float, most: float) -> DominatingPoint:
        within = Polyhedron.closed(rows, np.append(piece.low, fewest), np.append(piece.high, most))
        return dominating_point(counted, within)

    first = site(1, math.inf)
    if first.rate == math.inf:
        return []
    # Margin: a count within 0.01 of a whole number is that number, but for the solver's error.
    fewer = math.floor(first.point[-1] + 0.01)
    sites = [first] if first.point[-1] < 1.01 else [site(1, fewer), site(fewer + 1, math.inf)]
    return [each for each in sites if each.rate < math.inf] or [first]


@quiet
def count_large_steps(law: TransformLaw, theta: Array, gauges: Array) -> Counted | None:
    """A step is large if, under the twist, it outdoes the usual one by 1 along a row of `gauges`. None if none is."""
    match law:
        case Discrete():
            return _split_table(law, gauges)
        case Family() if law.counts and _size(constant(np.ones(1)), theta, gauges) > 1:
            return _unless_zero(law, affine(law, np.ones((2, 1))))
        case TransformMixture():
            return _split_mixture(law, theta, gauges)
        case TransformRepeated():
            step = count_large_steps(law.law, theta, gauges)
            return step and Counted(
                law.n * step.log_ordinary, sum_of(step.ordinary, law.n), sum_of(step.counted, law.n)
            )
        case TransformCompound():
            return _split_compound(law, theta, gauges)
        case TransformLinear():
            return _split_linear(list(law.parts), law.shift, theta, gauges)
        case Terms():
            return _split_terms(law, theta, gauges)
        case TransformMarkovSum():
            return _split_chain(law, theta, gauges)
        case NumericalLaw():
            return _split_far_part(law, theta, gauges)
    return None


def _size(law: TransformLaw, theta: Array, gauges: Array, usual: Array | float = 0.0) -> float:
    spreads = np.sqrt(np.einsum("ij,jk,ik->i", gauges, law.hessian(theta), gauges))
    return float(np.max(gauges @ (law.gradient(theta) - usual) + spreads, initial=0.0))


def _with_count(law: TransformLaw, count: float) -> TransformLaw:
    return affine(law, np.eye(law.dim + 1, law.dim), count * np.eye(law.dim + 1)[-1])


def _whole(law: TransformLaw) -> Counted:
    return Counted(0.0, law, _with_count(law, 0))


def _unless_zero(count: TransformLaw, counted: TransformLaw) -> Counted | None:
    """For the sum of a count of large steps."""
    log_none = float(count.log_mass(np.zeros(1))) if count.has_density else -math.inf
    return Counted(log_none, constant(np.zeros(counted.dim - 1)), counted) if log_none > _LOG_RARE else None


def _split_table(law: Discrete, gauges: Array) -> Counted | None:
    """A value's count is the number of wide gaps between it and the likeliest value."""
    heights = ((law.values - law.values[np.argmax(law.log_probabilities)]) @ gauges.T).max(axis=1, initial=0.0)
    levels, which = np.unique(heights, return_inverse=True)
    counts = np.cumsum(np.diff(levels, prepend=0.0) > 1)[which]
    if not counts.any():
        return None
    logs = law.log_probabilities[counts == 0]
    counted = Discrete.from_logs(np.column_stack([law.values, counts]), law.log_probabilities)
    return Counted(float(log_sum_exp(logs)), Discrete.from_logs(law.values[counts == 0], logs), counted)


def _split_far_part(law: NumericalLaw, theta: Array, gauges: Array) -> Counted | None:
    """Under a twist, a long tail that ends at a limit grows a second hump there."""
    if not (steepest := float(np.max(gauges * np.sign(theta), initial=0.0))):
        return None
    if not steepest * math.sqrt(law.hessian(0 * theta)[0, 0]) < 1 / _FAR:
        return None
    sides = split_at(law, float(law.mean[0]) + math.copysign(1 / steepest, theta[0]))
    near, far = sides if theta[0] > 0 else sides[::-1]
    if not (near and far):
        return None
    counted = mixture([_with_count(near.law, 0), _with_count(far.law, 1)], np.array([near.log_mass, far.log_mass]))
    return Counted(-float(np.logaddexp(0.0, far.log_mass - near.log_mass)), near.law, counted)


def _split_mixture(law: TransformMixture, theta: Array, gauges: Array) -> Counted | None:
    usual = int(np.argmax(law.log_weights))
    splits = [count_large_steps(each, theta, gauges) for each in law.laws]
    centre = (splits[usual] or _whole(law.laws[usual])).ordinary.gradient(theta)
    parts = [split or _whole(each) for split, each in zip(splits, law.laws, strict=True)]
    large = [j != usual and _size(part.ordinary, theta, gauges, centre) > 1 for j, part in enumerate(parts)]
    if not (any(large) or any(splits)):
        return None
    logs = (law.log_weights + [part.log_ordinary for part in parts])[~np.array(large)]
    ordinary = [part.ordinary for part, is_large in zip(parts, large, strict=True) if not is_large]
    counted = [_with_count(each, 1) if large[j] else parts[j].counted for j, each in enumerate(law.laws)]
    given = mixture(ordinary, logs) if len(ordinary) > 1 else ordinary[0]
    return Counted(float(log_sum_exp(logs)), given, mixture(counted, law.log_weights))


def _split_compound(law: TransformCompound, theta: Array, gauges: Array) -> Counted | None:
    """All of N claims are ordinary with the chance E w^N, and given that, N is twisted by log w."""
    if claim := count_large_steps(law.severity, theta, gauges):
        log_share = np.array([claim.log_ordinary])
        ordinary = compound(law.count.twisted(log_share), claim.ordinary)
        return Counted(float(law.count.cgf(log_share)), ordinary, compound(law.count, claim.counted))
    if _size(law.severity, theta, gauges) > 1:
        return _unless_zero(law.count, compound(law.count, _with_count(law.severity, 1)))
    return None


def _split_linear(parts: list[tuple[TransformLaw, Array]], shift: Array, theta: Array, gauges: Array) -> Counted | None:
    splits = [count_large_steps(law, theta @ matrix, gauges @ matrix) for law, matrix in parts]
    splits = [split if split and split.log_ordinary > _LOG_RARE else None for split in splits]
    if not any(splits):
        return None
    ordinary, counted, wider = [], [], []
    for (law, matrix), split in zip(parts, splits, strict=True):
        ordinary.append(split.ordinary if split else law)
        counted.append(split.counted if split else law)
        wider.append(np.pad(matrix, ((0, 1), (0, bool(split)))))
        wider[-1][-1, -1] = bool(split)
    return Counted(
        sum(split.log_ordinary for split in splits if split),
        combine(ordinary, [matrix for _, matrix in parts], shift),
        combine(counted, wider, np.append(shift, 0.0)),
    )


def single_terms(law: Terms, chosen: Array | None = None) -> list[tuple[TransformLaw, Array]]:
    """Each as a law of its own, with its weight as a matrix."""
    lists = {name: value for name, value in law.family.parameters.items() if np.ndim(value)}
    weights = law.weights.reshape(-1, 1, 1)
    return [
        (law.family.replaced(**{k: v[j] for k, v in lists.items()}) if lists else law.family, weights[j])
        for j in (range(len(law.weights)) if chosen is None else chosen)
    ]


def _split_terms(law: Terms, theta: Array, gauges: Array) -> Counted | None:
    """The few counts with a large weight, such as a portfolio's largest exposures, become parts of their own."""
    large = (gauges * law.weights).max(axis=0, initial=0.0) > 1
    if not (law.family.counts and 0 < large.sum() <= _MOST_TERMS):
        return None
    parts = single_terms(law, np.flatnonzero(large))
    return _split_linear([*parts, (Terms(law.family, law.weights * ~large), np.ones((1, 1)))], 0 * theta, theta, gauges)


def _split_chain(law: TransformMarkovSum, theta: Array, gauges: Array) -> Counted | None:
    """A rare start counts as a large step, and so does a rare move out of a state that is not rare."""
    moves, start = np.exp(log_shares(law.log_moves)), np.exp(log_shares(law.log_initial))
    visits = [start]
    for _ in range(min(law.n, _SETTLING) - 1):
        visits.append(visits[-1] @ np.nan_to_num(moves))
    times = (np.sum(visits, axis=0) + (law.n - len(visits)) * visits[-1])[:, None] * moves
    common = np.max(visits, axis=0) >= _RARE_MOVE / len(start)
    rare = common[:, None] & (times < _RARE_MOVE) & (moves < _RARE_MOVE) & (law.log_moves > -np.inf)
    rare_start = ~common & (law.log_initial > -np.inf)
    splits = [count_large_steps(each, theta, gauges) for each in law.laws]
    if not (rare.any() or rare_start.any() or any(splits)):
        return None
    parts = [split or _whole(each) for split, each in zip(splits, law.laws, strict=True)]
    log_kept = np.where(rare, -np.inf, law.log_moves + np.array([part.log_ordinary for part in parts])[law.which])
    usual, unusual = (np.where(chosen, law.log_initial, -np.inf) for chosen in (~rare_start, rare_start))
    ordinary = markov_sum(log_kept, usual, [part.ordinary for part in parts], law.which, law.n)
    laws = [part.counted for part in parts] + [_with_count(each, 1) for each in law.laws]
    counted = markov_sum(law.log_moves, usual, laws, law.which + rare * len(parts), law.n)
    if rare_start.any():
        other = markov_sum(law.log_moves, unusual, law.laws, law.which, law.n)
        counted = mixture([counted, _with_count(other, 1)], np.array([_log_paths(counted), _log_paths(other)]))
    return Counted(_log_paths(ordinary) - _log_paths(law), ordinary, counted)


def _log_paths(chain: TransformLaw) -> float:
    assert isinstance(chain, TransformMarkovSum)
    return chain.log_norm
