"""Routes for independent steps in which a rare large part, or a heavy tail, is one of several ways to cross.

Such a part fixes Chernoff's twist, or leaves none, and the ordinary way is then never drawn. So each step is drawn
with the number of its parts (its terms, or its claims) in each band of size. Paths with no part past a threshold get
their own twist, and other routes put such a part at a random time. Any bands are exact: poor ones only waste samples.
"""

import math
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from raresim_cli.estimators.walks.sampling.routes import Route
from raresim_cli.estimators.walks.sampling.stride_laws import StrideLaw, TwistedStride
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.boundaries.sides import Side
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.composites.compound import TransformCompound, compound
from raresim_cli.model.laws.composites.linear import TransformLinear, affine, combine
from raresim_cli.model.laws.composites.mixture import TransformMixture, mixture
from raresim_cli.model.laws.composites.repeated import TransformRepeated, sum_of
from raresim_cli.model.laws.families.family import Family
from raresim_cli.model.laws.tabulated.clipping import split_at
from raresim_cli.model.laws.transform import TransformLaw, with_transform
from raresim_cli.model.numerics.arrays import Array, quiet
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.logs import log_sum_exp
from raresim_cli.theory.paths.certainty import can_reach
from raresim_cli.theory.paths.costs import drift, least_costs, straight_cost, variance

_THRESHOLDS = np.array([0.9, 0.6, 0.3, 0.1]) * 0.9871
"""Tuning: as shares of the climb that crossing needs. The odd factor keeps them off round numbers, where atoms lie."""
_COMMON = 0.1
"""Tuning: a closed-form part that a step has this often is left whole, since its tail is the ordinary way."""
_WORST_PIECE = 1e-4
"""Margin: a split whose masses err by more would bias an estimate by over a hundredth of its usual error."""
_TWISTS_A_BAND = 2
"""Tuning: each costs a likelihood ratio in every step of every path."""
_COUNT_BITS = 6
"""Derived: the counts of ten bands then fit one integer. Large parts are rare, so no step has 64 in one band."""
_PILOT = 256
"""Tuning: the draws, from a fixed stream, whose median stands for the size of a large step."""


@dataclass(frozen=True, eq=False)
class _CountedStride(StrideLaw):
    """A step with its counts, twisted. The counts are passed on as the state, and those of `barred` bands are 0."""

    law: TransformLaw
    twist: float
    log_norm: float
    favoured: tuple[int, ...] = ()
    """The bands whose counts have the twist `favour`."""
    favour: float = 0.0
    barred: tuple[int, ...] = ()

    def draw(self, rng: np.random.Generator, state: Array) -> tuple[Array, Array]:
        drawn = self.law.sample(rng, len(state))
        return np.rint(drawn[:, 1:]).astype(np.int64) @ (1 << _COUNT_BITS * np.arange(self.law.dim - 1)), drawn[:, 0]

    def log_ratio(self, state: Array, following: Array, increments: Array) -> Array:
        ratios, mask = self.twist * increments - self.log_norm, (1 << _COUNT_BITS) - 1
        if (self.favoured or self.barred) and len(large := np.flatnonzero(following)):
            for band in self.favoured:
                ratios[large] += self.favour * (following[large] >> _COUNT_BITS * band & mask)
            ratios[large[following[large] & sum(mask << _COUNT_BITS * band for band in self.barred) > 0]] = -np.inf
        return ratios


@dataclass(frozen=True)
class _Bands:
    """Band j holds the parts from edges[j] outward to the next edge. Those between the innermost are not counted."""

    edges: tuple[float, ...]

    def outward_from(self, band: int) -> tuple[int, ...]:
        return tuple(j for j, edge in enumerate(self.edges) if edge / self.edges[band] >= 1)

    def counted(
        self, law: TransformLaw, barred: tuple[int, ...], scale: float = 1.0, rate: float = 1.0
    ) -> tuple[float, TransformLaw] | None:
        """The log chance that scale * X has no part in a barred band, and its law given that, with the counts.

        `rate` is about how often a step has this part. None if the chance is 0.
        """
        size = 1 + len(self.edges)
        if isinstance(law, TransformLinear) and all(part.dim == 1 for part, _ in law.parts):
            terms = [self.counted(part, barred, scale * float(matrix[0, 0]), rate) for part, matrix in law.parts]
            if len(kept := [term for term in terms if term]) < len(terms):
                return None
            shift = scale * law.shift[0] * np.eye(size)[0]
            return sum(mass for mass, _ in kept), combine([own for _, own in kept], [np.eye(size)] * len(kept), shift)
        if isinstance(law, TransformRepeated):
            copy = self.counted(law.law, barred, scale, rate * law.n)
            return copy and (law.n * copy[0], sum_of(copy[1], law.n))
        if isinstance(law, TransformCompound):
            claim = self.counted(law.severity, barred, scale, rate * float(law.count.mean[0]))
            if claim is None:  # only a step with no claim is left, for which a chance of exp(-700) stands in
                claim = -700.0, self._in_band(law.severity, 0.0, None)
            return float(law.count.cgf(np.array([claim[0]]))), compound(
                law.count.twisted(np.array([claim[0]])), claim[1]
            )
        if isinstance(law, TransformMixture):
            pairs = zip(law.log_weights, law.laws, strict=True)
            found = [(weight, self.counted(part, barred, scale, rate * math.exp(weight))) for weight, part in pairs]
            return _mixed([(weight + own[0], own[1]) for weight, own in found if own])
        if isinstance(law, Family) and not law.counts and rate > _COMMON:
            return 0.0, self._in_band(law, scale, None)
        pieces = _pieces(law, tuple(edge / scale for edge in self.edges))
        return _mixed([(mass, self._in_band(part, scale, band)) for band, mass, part in pieces if band not in barred])

    def _in_band(self, law: TransformLaw, scale: float, band: int | None) -> TransformLaw:
        axes = np.eye(1 + len(self.edges))
        return affine(law, scale * axes[:, :1], 0 * axes[0] if band is None else axes[1 + band])


def _mixed(pieces: list[tuple[float, TransformLaw]]) -> tuple[float, TransformLaw] | None:
    if len(pieces) < 2:
        return pieces[0] if pieces else None
    log_masses = np.array([log_mass for log_mass, _ in pieces])
    return float(log_sum_exp(log_masses)), mixture([law for _, law in pieces], log_masses)


@lru_cache(maxsize=16)
def _pieces(law: TransformLaw, edges: tuple[float, ...]) -> list[tuple[int | None, float, TransformLaw]]:
    """Each band's index, log mass and law, the outermost first, and then what is left in the middle."""
    pieces: list[tuple[int | None, float, TransformLaw]] = []
    log_rest = 0.0
    for band in sorted(range(len(edges)), key=lambda band: -abs(edges[band])):
        checkpoint()
        inner, outer = split_at(law, edges[band])[:: 1 if edges[band] > 0 else -1]
        if any(piece and piece.error > _WORST_PIECE for piece in (inner, outer)):
            raise NumericalFailure("the law is known too roughly to be split")
        pieces += [(band, log_rest + outer.log_mass, outer.law)] if outer else []
        if inner is None:
            return pieces
        law, log_rest = inner.law, log_rest + inner.log_mass
    return [*pieces, (None, log_rest, law)]


def _climbs(problem: BoundaryProblem, side: Side) -> Array:
    """At each look, the one step that would cross from the mean path, or from the floor."""
    times, levels = problem.schedule.times, side.levels(0, problem.schedule.count)
    mean = side.sign * float(problem.limit.mean[0])
    start = (times - 1) * (mean if math.isfinite(mean) else 0.0)
    return (levels - (np.maximum(start, problem.floor_level) if side.sign > 0 else start))[levels < np.inf]


def routes_by_large_parts(problem: BoundaryProblem, usual: list[Route]) -> list[Route]:
    """The usual routes, drawn anew with counts, and those by band. May raise NumericalFailure."""
    edges: list[float] = []
    sides = {side.sign: side for side in problem.sides if can_reach(side)}
    for sign, side in sides.items():
        if (climbs := _climbs(problem, side)).min() > 0:
            farther = [np.median(climbs)] if np.median(climbs) > 2 * climbs.min() else []  # for the later looks
            edges += [
                sign * float(edge) for edge in (*np.multiply(farther, _THRESHOLDS[0]), *climbs.min() * _THRESHOLDS)
            ]
    bands, step = _Bands(tuple(edges)), with_transform(problem.process.step)

    @cache
    def counted(barred: tuple[int, ...]) -> tuple[float, TransformLaw]:
        if (found := bands.counted(step, barred)) is None:
            raise NumericalFailure("every step has a large part")
        return found

    @cache
    @quiet
    def stride(
        twist: float, barred: tuple[int, ...] = (), favoured: tuple[int, ...] = (), favour: float = 0.0
    ) -> _CountedStride:
        log_mass, law = counted(barred)
        twists = np.append(twist, favour * np.isin(np.arange(len(edges)), favoured))
        return _CountedStride(law.twisted(twists), twist, log_mass + float(law.cgf(twists)), favoured, favour, barred)

    def anew(law: StrideLaw) -> StrideLaw:
        assert isinstance(law, TwistedStride)
        return stride(law.twist)

    routes = [Route([anew(law) for law in way.laws], way.special and anew(way.special), way.persists) for way in usual]
    with np.errstate(all="ignore"):
        rates = counted(())[1].gradient(np.zeros(1 + len(edges)))[1:]
    for band, edge in enumerate(edges):
        outward, side = bands.outward_from(band), sides[1 if edge > 0 else -1]
        rate = float(rates[list(outward)].sum())
        if not (rates[band] > _COMMON * rate and rate * problem.n < 1):  # it adds little to the last, or is not rare
            continue
        jump = stride(0.0, (), outward, -math.log(rate))  # Derived: about half of these steps have a large part
        ordinary = affine(counted(outward)[1], np.eye(1, 1 + len(edges)))
        routes.append(Route([stride(0.0)], jump))
        # Tuning: a way whose Chernoff bound is far under the chance of one large part needs no route.
        for twist in _twists(ordinary, side, 0, 0.0, 8 - math.log(rate)):
            routes.append(Route([stride(twist, outward)]))
            if problem.floor is not None and twist > 0:  # the climb may start at any step
                routes.append(Route([stride(0.0, outward)], stride(twist, outward), persists=True))
        counts, sizes = jump.draw(np.random.Generator(np.random.SFC64(0)), np.zeros(_PILOT, int))
        size = float(np.median(side.sign * sizes[counts > 0])) if counts.any() else math.inf
        most = 8 + math.log(rate) - math.log(max(rates[outward[0]], 1e-300))  # Tuning: as above
        routes += [Route([stride(twist, outward)], jump) for twist in _twists(ordinary, side, 1, size, most)[:1]]
    return routes


@quiet
def _twists(ordinary: TransformLaw, side: Side, jumps: int, size: float, most_cost: float) -> list[float]:
    """Those under which the ordinary steps make up what so many jumps of this size leave, the likeliest first."""
    levels = side.levels(0, side.schedule.count)[jumps:] - jumps * size
    if not len(looked := np.flatnonzero(np.isfinite(levels))):
        return []
    # Tuning: each look tried costs a search. They are the gentlest slope, and a few from the first look to the last.
    spread = looked[np.geomspace(1, len(looked), 6).round().astype(int) - 1]
    tried = np.union1d(spread, looked[np.argmin(levels[looked] / (looked + 1))])
    if side.limit.twist_limit(np.array([float(side.sign)])) == 0:
        # Tuning: so many standard deviations are out of reach for a light part, and the jumps cover a heavy one.
        slight = side.sign / np.abs(levels[tried]).max()  # under which a heavy far side has moments too
        rises = levels[tried] - (tried + 1) * side.sign * drift(ordinary, slight)
        if not 0 < (rises / np.sqrt((tried + 1) * variance(ordinary, slight))).min() < 1.5 * most_cost:
            return []
    costs = least_costs(ordinary, side.sign, tried + 1.0, levels[tried])
    best = tried[np.argsort(costs)[:_TWISTS_A_BAND]][np.sort(costs)[:_TWISTS_A_BAND] < min(most_cost, costs.min() + 4)]
    twists = straight_cost(ordinary, side.sign, best + 1.0, levels[best])[0]
    return [twist for twist in twists.tolist() if twist and math.isfinite(twist)]
