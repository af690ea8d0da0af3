"""Conditional Monte Carlo for densities."""

from dataclasses import dataclass

import numpy as np

from raresim_cli.estimators.contract import Block, Budget, Need, Sampler
from raresim_cli.estimators.payoff import SumSampler, block_size_for, log_units
from raresim_cli.estimators.refusals import heavy_tail
from raresim_cli.estimators.sums.method import SumMethod
from raresim_cli.estimators.sums.trivial import likeliest
from raresim_cli.model.caveats import Caveat, Use
from raresim_cli.model.laws.transform import TransformLaw, with_transform
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.problems import DensityProblem, SetProblem

_FEWEST_NEAR, _USUAL_SAMPLES = 30, 1e6
"""Tuning: so many samples must come near the point for their spread to show, out of this many if none is stated."""


@dataclass(frozen=True)
class Cmc(SumMethod):
    """Dey, Juneja and Agarwal, Section 5.2: the last step's density at what the others leave, n f(n x - S_(n-1))."""

    name = "cmc"
    commands = ("density",)
    needs = (Need.TRANSFORM, Need.INDEPENDENCE, Need.DENSITY)

    def own_refusal(self, problem: SetProblem) -> str | None:
        assert isinstance(problem, DensityProblem)
        if problem.process.step.atoms() is not None and not problem.discrete:
            return "the law has both atoms and a density, so the last step alone does not carry the sum's density"
        return None

    def build(self, problem: SetProblem, budget: Budget) -> Sampler:
        sampler = conditional_sampler(problem, np.zeros(problem.dim))
        if problem.n > 1 and heavy_tail(problem):
            cause = "on a heavy-tailed side the largest term is seldom the last, so far points rest on rare samples"
            sampler.warnings.append(Caveat(cause, Use("convolution")))
        elif problem.n > 1:
            # The other steps must get there untwisted, which one sample in exp(rate) does.
            rate = likeliest(problem).rate * (problem.n - 1) / problem.n
            if rate > np.log((budget.samples or _USUAL_SAMPLES) / _FEWEST_NEAR):
                cause = "the point is too far out for untwisted samples to reach"
                sampler.warnings.append(Caveat(cause, Use("contour", "sp-qmc")))
        return sampler


def conditional_sampler(problem: SetProblem, theta: Array) -> Sampler:
    """With the first n - 1 steps twisted by theta."""
    others = with_transform(problem.process.sum_of(problem.n - 1)) if problem.n > 1 else None
    twisted = others.twisted(theta) if others and theta.any() else others
    cost = 4 + (twisted.draw_cost if twisted else 0)
    return _Sampler(
        algorithm="twisted-cmc" if theta.any() else "cmc", problem=problem, theta=theta, others=twisted,
        cgf=float(others.cgf(theta)) if others else 0.0, cost=cost, block_size=block_size_for(cost),
    )  # fmt: skip


@dataclass(kw_only=True, eq=False)
class _Sampler(SumSampler):
    theta: Array
    others: TransformLaw | None
    cgf: float

    def draw(self, rng: np.random.Generator, size: int) -> Block:
        problem = self.problem
        assert isinstance(problem, DensityProblem)
        sums = self.others.sample(rng, size) if self.others else np.zeros((size, problem.dim))
        last = problem.at * problem.scale - sums
        log_last = problem.process.step.log_mass(last) if problem.discrete else problem.process.step.log_density(last)
        return Block.from_logs(log_last + self.cgf - sums @ self.theta + log_units(problem)[0])
