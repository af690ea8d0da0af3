"""Walks that keep one twist each, drawn from a few, until they cross."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from raresim_cli.estimators.contract import Block, Sampler
from raresim_cli.estimators.walks.sampling.strides import Strides
from raresim_cli.estimators.walks.sampling.walker import Paths, Steps, take_stride, walk, watched_spans, workload
from raresim_cli.model.boundaries.crossing import MOST_STEPS, BoundaryProblem
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.logs import log_sum_exp
from raresim_cli.theory.paths.costs import variance
from raresim_cli.theory.paths.looks import steps_looked_at
from raresim_cli.theory.paths.ruin import Ruin

_TWISTS_AT_ONCE = 64
"""Tuning: the likelihood ratios held in memory at once, for each path."""


@dataclass(frozen=True, eq=False)
class Twist:
    """One way to draw a path, which is given up after `horizon` steps."""

    steps: Steps
    horizon: int
    last: Steps | None = None
    """The law of the last step, for a twist that aims between two steps."""
    strides: Strides | None = None

    def run(self, rng: np.random.Generator, problem: BoundaryProblem, spans: list[range], paths: Paths) -> None:
        whole, done = self.horizon - (self.last is not None), 0
        for span in spans:
            start, stop = min(span.start, whole), min(span.stop, whole)
            take_stride(rng, self.steps, paths, start - done)
            (self.strides.walk if self.strides else walk)(rng, self.steps, problem.sides, paths, range(start, stop))
            done = stop
        if self.last is not None:
            walk(rng, self.last, problem.sides, paths, range(whole, self.horizon))

    def log_ratio(self, ended: Paths, origin: Array) -> Array:
        """The log of this twist's probability over the true one, for paths that stopped at their crossing."""
        ratio = self.steps.log_ratio(ended.crossed_at, ended.position, origin, ended.state)
        ratio += self.steps.log_start_ratio(origin)
        if self.last is None:
            return ratio
        bent = self.steps.log_ratio(self.horizon - 1, ended.previous, origin, origin)
        bent += self.last.log_ratio(1, ended.position - ended.previous, origin, origin)
        return np.select([ended.crossed_at < self.horizon, ended.crossed_at == self.horizon], [ratio, bent], -np.inf)


@dataclass(kw_only=True, eq=False)
class TwistedWalks(Sampler):
    """The likelihood ratio is needed only at the crossing, so a step costs the same however many twists there are."""

    problem: BoundaryProblem
    twists: tuple[Twist, ...]
    shares: Array
    spans: list[range]
    must_cross: bool = False
    """Every path crosses sooner or later, and the horizon is only a safeguard."""

    def draw(self, rng: np.random.Generator, size: int) -> Block:
        log_values = np.full(size, -np.inf)
        counts = rng.multinomial(size, self.shares)
        origin = np.concatenate(
            [twist.steps.start(rng, count) for twist, count in zip(self.twists, counts, strict=True)]
        )
        paths, ends = Paths.start(origin), np.cumsum(counts)
        for twist, first, last in zip(self.twists, [0, *ends[:-1]], ends, strict=True):
            twist.run(rng, self.problem, self.spans, paths[first:last])
        crossed = np.flatnonzero(paths.crossed_at)
        if self.must_cross and len(crossed) < size:
            raise NumericalFailure("a twisted path failed to cross long after it was due", "give a finite n")
        log_values[crossed] = -self._log_ratio(paths[crossed], origin[crossed])
        if self.binomial:
            return Block((log_values > -np.inf)[:, None].astype(float), np.zeros(1))
        return Block.from_logs(log_values)

    def _log_ratio(self, ended: Paths, origin: Array) -> Array:
        """The mixture's, a few twists at a time so that memory stays flat."""
        if len(self.twists) == 1:
            return self.twists[0].log_ratio(ended, origin)
        total = np.full(len(origin), -np.inf)
        for first in range(0, len(self.twists), _TWISTS_AT_ONCE):
            some = slice(first, first + _TWISTS_AT_ONCE)
            ratios = np.array([twist.log_ratio(ended, origin) for twist in self.twists[some]])
            total = np.logaddexp(total, log_sum_exp(ratios + np.log(self.shares[some])[:, None], axis=0))
        return total


def _paced(
    problem: BoundaryProblem, twists: list[Twist], unbroken: float, length: float
) -> tuple[tuple[Twist, ...], dict[str, Any]]:
    """The twists, with strides if their `unbroken` runs of looks are long enough, and the sampler's workload."""
    strides = [Strides.of(problem, twist.steps, unbroken) for twist in twists]
    paced = tuple(replace(twist, strides=own) for twist, own in zip(twists, strides, strict=True))
    if not all(strides) or strides[0] is None:
        return paced, workload(problem.process, length)
    return paced, strides[0].workload(problem.process, length)


def twisted_walks(
    algorithm: str, problem: BoundaryProblem, twists: list[Twist], shares: Array, looked: Array
) -> TwistedWalks:
    """Walks that must look at the steps `looked`, and may take the others in strides."""
    spans = watched_spans(problem.process, looked)
    # Tuning: a span costs about 8 steps to set up.
    striding, load = _paced(problem, twists, max(map(len, spans)), sum(len(span) + 8 for span in spans))
    return TwistedWalks(
        algorithm=algorithm,
        problem=problem,
        twists=striding,
        shares=shares,
        spans=spans,
        binomial=not any(twist.steps.theta for twist in twists),
        **load,
    )


def one_twist(algorithm: str, problem: BoundaryProblem, theta: float) -> TwistedWalks:
    looked = steps_looked_at(problem)
    return twisted_walks(
        algorithm, problem, [Twist(Steps.of(problem.process, theta), int(looked[-1]))], np.ones(1), looked
    )


def siegmund_walks(algorithm: str, problem: BoundaryProblem, ruins: tuple[Ruin, ...]) -> TwistedWalks:
    """Siegmund, "Importance sampling in the Monte Carlo study of sequential tests": under his twist ruin is certain."""
    # The steps in which the drift comes to outweigh the noise.
    settling = [float(variance(problem.limit, ruin.twist)) / ruin.speed**2 for ruin in ruins]
    longest = max(ruin.time + steps for ruin, steps in zip(ruins, settling, strict=True))
    if longest > 10 * MOST_STEPS:  # Tuning: one such path takes seconds
        raise NumericalFailure(
            f"a twisted path may need {longest:.1e} steps to reach ruin, since the drift is so slight or the boundary "
            f"so far. The probability is at most exp(-{ruins[0].rate:.6g}) a side",
            "give a finite n",
            "take longer steps",
        )
    shares = np.exp([ruins[0].rate - ruin.rate for ruin in ruins]) + 0.01  # Tuning: so that every side has paths
    length = max(ruin.time + math.sqrt(steps) for ruin, steps in zip(ruins, settling, strict=True))
    limit = int(200 * longest) + 10_000  # Margin: over the time that a path takes
    twists, load = _paced(
        problem, [Twist(Steps.of(problem.process, ruin.twist), limit) for ruin in ruins], length, length
    )
    return TwistedWalks(
        algorithm=algorithm,
        problem=problem,
        twists=twists,
        shares=shares / shares.sum(),
        spans=[range(limit)],
        must_cross=True,
        **load,
    )
