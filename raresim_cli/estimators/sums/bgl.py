"""State-dependent exponential twisting."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from raresim_cli.estimators.contract import Budget, Need, Sampler
from raresim_cli.estimators.payoff import WeightedSampler, block_size_for
from raresim_cli.estimators.sums.method import SumMethod
from raresim_cli.estimators.sums.trivial import likeliest
from raresim_cli.model.laws.transform import with_transform
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.problems import SetProblem
from raresim_cli.model.sets.events import Polyhedron
from raresim_cli.theory.saddle import conjugate_twist
from raresim_cli.theory.verdict import Verdict

_FREEZE = 4.0
"""Tuning: the twist is frozen at a needed drift this many times the first: the paper's 2 x_0 on its example."""
_DRIFT_RATIOS, _COSTLY_DRIFT_RATIOS = (1 + 0.1 * np.sinh(np.linspace(-1, 1, k) * math.asinh(100)) for k in (257, 25))
"""Tuning: the table's drifts over the first, up to 11 and densest near 1. Each costs a saddle point."""
_COSTLY = 8
"""Tuning: a law whose cgf costs this much is tabulated anew under each twist, and gets the shorter table."""


@dataclass(frozen=True)
class Bgl(SumMethod):
    """Blanchet, Leder and Glynn's sampler, as in Dey, Juneja and Agarwal, Section 5.4.

    Each step is twisted toward the mean still needed, until that is no more than the true mean. The twists come from
    a table, which keeps the estimator unbiased and makes any law as easy as the exponential.
    """

    name = "bgl"
    commands = ("tail", "overshoot", "quantile")
    needs = (Need.TWIST, Need.INDEPENDENCE)

    def own_refusal(self, problem: SetProblem) -> str | None:
        event = problem.target
        if problem.dim > 1 or not isinstance(event, Polyhedron) or len(event.half_spaces()[1]) != 1:
            return "it needs a scalar law and a half-line, such as event: {at_least: 1.5}"
        return None

    def build(self, problem: SetProblem, budget: Budget) -> Sampler:
        assert isinstance(problem.target, Polyhedron)
        normals, levels = problem.target.half_spaces()
        sign, goal = math.copysign(1.0, normals[0, 0]), float(levels[0] / abs(normals[0, 0]))
        law = with_transform(problem.process.step)
        mean = sign * float(law.mean[0])
        drift = max(goal / problem.n - mean, 0.0)
        ratios = _DRIFT_RATIOS if law.cost < _COSTLY else _COSTLY_DRIFT_RATIOS
        ratios = np.append(0.0, ratios[ratios > 0])
        twists = sign * conjugate_twist(law, sign * (mean + drift * ratios))[0]
        steepest = max(np.max(twists[np.isfinite(twists)]), sign * likeliest(problem).twist[0])
        twists = sign * np.minimum(twists, steepest)[:, None]
        cost = problem.n * (law.draw_cost + 5)
        return _Sampler(
            algorithm=self.name, problem=problem, sign=sign, goal=goal, freeze=mean + _FREEZE * drift,
            edges=mean + drift * np.append(0.0, (ratios[1:-1] + ratios[2:]) / 2), twists=twists, cgfs=law.cgf(twists),
            cost=cost, block_size=max(1024, block_size_for(cost)),
        )  # fmt: skip

    def verdicts(self, problem: SetProblem, orders: Sequence[float]) -> list[Verdict]:
        reason = "bgl changes its twist with the walk's position, and the efficiency theorems cover fixed twists only."
        return [Verdict(nu, "undetermined", reason) for nu in orders]


@dataclass(kw_only=True, eq=False)
class _Sampler(WeightedSampler):
    sign: float
    goal: float
    freeze: float
    edges: Array
    twists: Array
    cgfs: Array

    def weighted(self, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        law, n = with_transform(self.problem.process.step), self.problem.n
        sums, log_weights = np.zeros(size), np.zeros(size)
        entry, frozen = np.zeros(size, np.intp), np.zeros(size, bool)
        for k in range(n):
            checkpoint()
            needed = (self.goal - self.sign * sums) / (n - k)
            entry = np.where(frozen, entry, np.searchsorted(self.edges, needed))
            frozen |= (needed >= self.freeze) | (entry == 0)
            twists = self.twists[entry]
            steps = law.sample_twisted(rng, twists)[:, 0]
            sums += steps
            log_weights += self.cgfs[entry] - twists[:, 0] * steps
        return sums[:, None], log_weights
