"""What one sample of the sum is worth, and how the means of those values become result rows."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from raresim_cli.estimators.contract import Block, Estimate, Sampler, Summary
from raresim_cli.model.laws.composites.linear import affine
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.problems import DensityProblem, OvershootProblem, SetProblem


def powers(problem: SetProblem) -> list[Array]:
    """The power of the excess in each column: the probability, the overshoot, and what a tail mean needs last."""
    none = np.zeros(problem.dim)
    if not isinstance(problem, OvershootProblem):
        return [none]
    return [none, problem.power] + ([none + 1] if problem.dim == 1 and problem.power[0] != 1 else [])


def log_units(problem: SetProblem) -> Array:
    """For each column, the log of the factor that takes it from units of S_n to units of the statistic."""
    if isinstance(problem, DensityProblem):
        axes = np.eye(problem.dim)
        continuous = 0 if problem.discrete else sum(affine(problem.total, row[None, :]).lattice is None for row in axes)
        return np.array([continuous * math.log(problem.scale)])
    return np.array([-power.sum() * math.log(problem.scale) for power in powers(problem)])


def quantities(problem: SetProblem) -> list[str]:
    if isinstance(problem, OvershootProblem):
        return ["probability", "overshoot", "conditional_overshoot"] + (["tail_mean"] if problem.dim == 1 else [])
    return ["density" if isinstance(problem, DensityProblem) else "probability"]


def log_payoffs(problem: SetProblem, sums: Array) -> Array:
    """Shape (size, columns), with -inf for a miss."""
    log_hit = np.where(problem.hits(sums), 0.0, -np.inf)
    if not isinstance(problem, OvershootProblem):
        return log_hit[:, None]
    bounded = np.isfinite(problem.threshold)
    excess = sums[:, bounded] / problem.scale - problem.threshold[bounded]
    log_excess = np.log(np.where(excess > 0, excess, 1.0))
    return np.stack([log_hit + log_excess @ power[bounded] for power in powers(problem)], axis=1)


def ratio(summary: Summary, quantity: str, column: int, over: int = 0, hits: bool = True) -> Estimate:
    """One column's mean over another's, with the delta method's error, which allows for their correlation.

    `hits` says that a row is one outcome, and not the mean of a set of points.
    """
    pair = [column, over]
    means = summary.mean[pair]
    if not (means > 0).all():
        return Estimate(quantity, math.nan, math.nan, "statistical")
    gradient = np.array([1.0, -1.0]) / means
    # The hits may all have shown the same excess. One unlike them may still come once in the effective sample.
    unseen = 2 * (1 / summary.count + float(summary.covariance[over, over]) / means[1] ** 2)
    variance = max(float(gradient @ summary.covariance[np.ix_(pair, pair)] @ gradient), EPS**2) + hits * unseen**2
    log_value = float(math.log(means[0] / means[1]) + summary.log_scale[column] - summary.log_scale[over])
    return Estimate(quantity, log_value, log_value + 0.5 * math.log(variance), "statistical")


def tail_mean(threshold: float, excess: Estimate) -> Estimate:
    if math.isnan(excess.log_value):
        return replace(excess, quantity="tail_mean")
    value = threshold + math.exp(excess.log_value)
    return Estimate.plain(
        "tail_mean", value, math.exp(excess.log_error) + 2 * EPS * (abs(value) + abs(threshold)), excess.interval
    )


@dataclass(kw_only=True, eq=False)
class SumSampler(Sampler):
    """A sampler whose columns are those of `powers`."""

    problem: SetProblem
    twist: Array | None = None
    """The one twist under which every sum is drawn, if there is one. The true variance follows from it."""
    takes_every_way: bool = False
    """Whether it draws the ordinary way into the set as well as the way by a rare large step."""
    fitted: bool = False
    """Whether no theorem vouches for its law at this n, so that even an ordinary row is held to quadrature."""

    def conclude(self, summary: Summary) -> list[Estimate]:
        names = quantities(self.problem)
        if not isinstance(self.problem, OvershootProblem):
            return [summary.estimate(names[0])]
        single = self.evaluations_per_row == 1
        estimates = [
            summary.estimate(names[0], 0),
            summary.estimate(names[1], 1),
            ratio(summary, names[2], 1, hits=single),
        ]
        if "tail_mean" in names:
            excess = ratio(summary, "tail_mean", len(summary.mean) - 1, hits=single)
            estimates.append(tail_mean(float(self.problem.threshold[0]), excess))
        return self.with_infinite_means(estimates)


@dataclass(kw_only=True, eq=False)
class WeightedSampler(SumSampler):
    """Importance sampling of the sum: Sadowsky and Bucklew, equation (2)."""

    @abstractmethod
    def weighted(self, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        """Samples of S_n, shape (size, dim), and their log likelihood ratios."""

    def draw(self, rng: np.random.Generator, size: int) -> Block:
        sums, log_weights = self.weighted(rng, size)
        is_sound = log_weights.max() < np.inf  # otherwise the row must fail, even for the weight of a miss
        if is_sound and not isinstance(self.problem, OvershootProblem):
            return Block.from_hits(self.problem.hits(sums), log_weights)
        logs = log_payoffs(self.problem, sums) + log_weights[:, None]
        for column, quantity in ((1, "overshoot"), (-1, "tail_mean")):
            if quantity in self.infinite:  # its spread would never converge, and says nothing of the other rows
                logs[:, column] = logs[:, 0]
        return Block.from_logs(logs)


_BLOCK_WORK = 2e7
"""Tuning: in normal draws, about 0.2 s. A block of 16 to 16,384 rows stays in the cache and amortises its calls."""


def block_size_for(cost: float) -> int:
    """A power of two that keeps a block of rows with this cost to a fraction of a second."""
    # Tuning: from 16 rows, which pay for a call, to 16,384, which fit the cache.
    return int(2 ** np.clip(np.floor(np.log2(_BLOCK_WORK / max(cost, 1.0))), 4, 14))
