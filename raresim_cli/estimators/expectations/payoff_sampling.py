"""Importance sampling of a payoff, from a mixture of twists that is fitted to the payoff times the density."""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np

from raresim_cli.estimators.contract import Block, Estimate, Sampler, Summary
from raresim_cli.estimators.expectations.conditions import paying_set
from raresim_cli.estimators.expectations.payoff_parts import parts_of_payoff, place_of
from raresim_cli.estimators.payoff import WeightedSampler, block_size_for
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.expectation import ExpectationProblem
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import Array, quiet
from raresim_cli.model.numerics.logs import log_shares, log_sum_exp, shares
from raresim_cli.model.sets.events import Polyhedron
from raresim_cli.theory.saddle import dominating_point, unit_twist

_STEPS = 2.0 ** np.arange(-1, 12, 0.25)
"""Tuning: the twists tried along each axis, in units of a moderate one."""
_LOG_MATTERS = 12.0
"""Tuning: a peak of the payoff times the density that is this much lower than the highest gets no twist."""
_MOST_TWISTS, _MOST_ROUNDS, _MOST_PARTS = 32, 24, 16
"""Tuning: the twists of a mixture, the pilots that may add one each, and the intervals that get one at the start."""
_PILOT, _LEAST_PILOT, _PILOT_WORK = 4096, 256, 1e7
"""Tuning: the samples of one pilot, the fewest that tell anything, and its work in normal draws."""
_HEAVY_SHARE = 0.01
"""Tuning: a sample of a pilot that carries more of the estimate than this gets a twist of its own."""
_EVEN_SHARE = 0.1
"""Tuning: the samples spread evenly over the twists whatever the pilot shows. It bounds every weight."""


@dataclass(frozen=True, eq=False)
class Twists:
    """A mixture of twists of the sum. Each sample is weighted against all of them."""

    laws: tuple[Law, ...]
    thetas: Array
    cgfs: Array
    log_shares: Array

    @classmethod
    def of(cls, law: Law, thetas: Array) -> "Twists":
        even = log_shares(np.zeros(len(thetas)))
        if not isinstance(law, TransformLaw):
            return cls((law,), thetas, np.zeros(1), even)
        return cls(tuple(law.twisted(theta) if theta.any() else law for theta in thetas), thetas, law.cgf(thetas), even)

    def log_ratios(self, sums: Array) -> Array:
        """Of each twisted density to the law's: shape (size, twists)."""
        return np.nan_to_num(sums) @ self.thetas.T - self.cgfs

    def weighted(self, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        counts = rng.multinomial(size, shares(self.log_shares)).tolist()
        sums = np.concatenate([law.sample(rng, count) for law, count in zip(self.laws, counts, strict=True) if count])
        return sums, -log_sum_exp(self.log_ratios(sums) + self.log_shares)


@dataclass(kw_only=True, eq=False)
class PayoffSampler(Sampler):
    """Sadowsky and Bucklew, equation (2), with the payoff in place of the set's indicator."""

    problem: ExpectationProblem
    source: Twists | WeightedSampler

    def draw(self, rng: np.random.Generator, size: int) -> Block:
        sums, log_weights = self.source.weighted(rng, size)
        signs, logs = _payoffs(self.problem, sums)
        block = Block.from_logs(logs + log_weights)
        return Block(block.values * signs[:, None], block.log_scale)

    def conclude(self, summary: Summary) -> list[Estimate]:
        return [summary.estimate("expectation")]


def _payoffs(problem: ExpectationProblem, sums: Array) -> tuple[Array, Array]:
    signs, logs = problem.log_payoffs(sums)
    if (lost := ~(logs < np.inf)).any():
        place = place_of(sums[lost.argmax()] / problem.scale)
        raise NumericalFailure(f"the payoff gives NaN or no finite value {place}", "change it", "add an event")
    return signs, logs


def sampler_from(problem: ExpectationProblem, source: Twists | WeightedSampler, algorithm: str) -> PayoffSampler:
    if isinstance(source, Twists):
        cost = max(law.draw_cost for law in source.laws) + len(source.laws) + problem.payoff.size
        return PayoffSampler(
            algorithm=algorithm, problem=problem, source=source, cost=cost, block_size=block_size_for(cost)
        )
    return PayoffSampler(
        algorithm=algorithm, problem=problem, source=source, cost=source.cost, block_size=source.block_size
    )


@dataclass(frozen=True, eq=False)
class Fit:
    """A mixture, and the pilot that it drew last: its sums, log |payoff| and log weights. It may have none."""

    twists: Twists
    sums: Array
    log_sizes: Array
    log_weights: Array

    def log_second_moment(self, theta: Array, cgf: float) -> float:
        """log E[Z^2] / E[|Z|]^2, for the samples Z that one twist would give."""
        terms = self.log_sizes + self.log_weights
        if not (terms > -np.inf).any():
            return 0.0
        second = log_sum_exp(terms + self.log_sizes + cgf - self.sums @ theta)
        return float(second - 2 * log_sum_exp(terms)) + math.log(len(terms))


@quiet
def fitted_twists(problem: ExpectationProblem) -> Fit:
    """From twists toward the set and the payoff's peaks. Pilots of a fixed seed add one where a weight is large."""
    law, rng = problem.transform, np.random.Generator(np.random.SFC64(0))
    twists = Twists.of(law, _first_twists(problem))
    size = int(min(_PILOT, _PILOT_WORK / law.draw_cost))
    fit = Fit(twists, np.empty((0, law.dim)), np.empty(0), np.empty(0))
    for _ in range(_MOST_ROUNDS if size >= _LEAST_PILOT else 0):
        sums, log_weights = twists.weighted(rng, size)
        log_sizes = _payoffs(problem, sums)[1]
        if not (carried := shares(log_sizes + log_weights)).any():
            break
        parts = carried @ shares(twists.log_ratios(sums) + twists.log_shares)
        twists = replace(twists, log_shares=np.log((1 - _EVEN_SHARE) * parts + _EVEN_SHARE / len(parts)))
        fit = Fit(twists, sums, log_sizes, log_weights)
        heaviest = sums[carried.argmax()]
        if carried.max() < max(_HEAVY_SHARE, 4 / size) or len(parts) >= _MOST_TWISTS:
            break
        theta = _twist_toward(law, Polyhedron.closed(np.eye(law.dim), heaviest, heaviest))
        if theta is None:
            break
        kept = np.append(twists.log_shares, math.log(0.5))
        twists = replace(Twists.of(law, np.vstack([twists.thetas, theta])), log_shares=log_shares(kept))
    return fit


def _twist_toward(law: TransformLaw, event: Polyhedron) -> Array | None:
    with contextlib.suppress(NumericalFailure):
        found = dominating_point(law, event)
        if math.isfinite(found.rate) and np.isfinite(law.cgf(found.twist)):
            return found.twist
    return None


def _first_twists(problem: ExpectationProblem) -> Array:
    law = problem.transform
    found = _toward_the_set(problem) or [np.zeros(law.dim)]
    peaks = []
    for direction in (sign * axis for axis in np.eye(law.dim) for sign in (1.0, -1.0)):
        steps, limit = unit_twist(law, direction) * _STEPS, law.twist_limit(direction)
        steps = np.append(
            # Tuning: and twists that halve their distance to a finite limit.
            steps[steps < limit / 2],
            limit * (1 - 2.0 ** -np.arange(1, 12 if 0 < limit < math.inf else 1)),
        )
        thetas = np.append(0.0, steps)[:, None] * direction
        cgfs, means = law.cgf(thetas), law.gradient(thetas)
        sound = np.isfinite(cgfs) & np.isfinite(means).all(axis=1)
        scores = np.full(len(thetas), -np.inf)
        scores[sound] = problem.log_payoffs(means[sound])[1] + cgfs[sound] - (thetas * means).sum(axis=1)[sound]
        scores = np.pad(np.where(scores < np.inf, scores, -np.inf), 1, constant_values=-np.inf)
        tops = np.flatnonzero((scores[1:-1] > scores[:-2]) & (scores[1:-1] >= scores[2:]))
        peaks += [(scores[k + 1], thetas[k]) for k in tops]
    peaks.sort(key=lambda peak: -peak[0])
    found += [theta for score, theta in peaks[: _MOST_TWISTS // 4] if score > peaks[0][0] - _LOG_MATTERS]
    return np.unique(found, axis=0)


def _toward_the_set(problem: ExpectationProblem) -> list[Array]:
    law = problem.transform
    if problem.dim == 1:
        with contextlib.suppress(NumericalFailure):
            parts = sorted(
                parts_of_payoff(problem), key=lambda part: max(part.low - law.mean[0], law.mean[0] - part.high)
            )
            twists = (_twist_toward(law, part.interval) for part in parts[:_MOST_PARTS])
            return [theta for theta in twists if theta is not None]
    if (event := paying_set(problem)) is None:
        return []
    from raresim_cli.theory.sets.landscape import landscape

    try:
        points = landscape(law, event.scaled(problem.scale)).minima.points[:_MOST_PARTS]
    except NumericalFailure:
        return []
    return [point.twist for point in points if math.isfinite(point.rate) and np.isfinite(law.cgf(point.twist))]
