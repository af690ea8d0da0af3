"""Saddle-point importance sampling, as published."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import gammainc, gammaincinv

from raresim_cli.estimators.contract import Block, Budget
from raresim_cli.estimators.inversion.representation import paper_line
from raresim_cli.estimators.payoff import block_size_for
from raresim_cli.estimators.quadrature.integrand import Integrand, Line
from raresim_cli.estimators.sums.saddle.integral_sampling import (
    EXPONENT_ERROR,
    IntegralMethod,
    IntegralSampler,
    decay_exponent,
)
from raresim_cli.model.caveats import Caveat, Use
from raresim_cli.model.errors import ModelError
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.problems import SetProblem
from raresim_cli.theory.verdict import Verdict

_FEWEST_IN_TAIL = 50
"""Tuning: the schedule leaves so many samples beyond a. With a fifth of them, their variance goes unseen."""
_CLEAR_OF_POLE = 0.3
"""Tuning: in widths of the peak. Nearer than this, a kernel's pole is a spike that the normal core does not fit."""
_LOG_FARTHEST = 150.0
"""Derived: a radius is cut at exp of this, so that its square is a double. The integrand is 0 long before."""


@dataclass(frozen=True)
class SpIs(IntegralMethod):
    """Dey, Juneja and Agarwal, equations (8) and (26), with the proposal (13) and the schedule of Section 5.1.

    The proposal is normal within radius `a`, where it has mass `p`; beyond, the radius has density C / r^alpha.
    """

    name = "sp-is"
    a: float | None = None
    alpha: float | None = None
    p: float | None = None
    core: str = "integrand"
    """The peak that the normal core is fitted to: with the kernel's own curvature, or the `law`'s alone, as printed."""

    def __post_init__(self) -> None:
        if self.a is not None and not 0 < self.a < math.inf:
            raise ModelError("a is a radius, and must be positive; the paper uses 2", "a")
        if self.alpha is not None and not 1 < self.alpha < math.inf:
            raise ModelError(
                "alpha must be above 1, or the proposal has no finite mass; the paper uses 2 or 3", "alpha"
            )
        if self.p is not None and not 0 < self.p < 1:
            raise ModelError("p must lie strictly between 0 and 1; the paper uses 0.9 or 0.95", "p")
        if self.core not in ("integrand", "law"):
            raise ModelError("core must be integrand, or law for the paper's own sampler", "core")

    def verdicts(self, problem: SetProblem, orders: Sequence[float]) -> list[Verdict]:
        from raresim_cli.estimators.sums.saddle.theorems import judge_sp_is

        return judge_sp_is(problem, orders, self.a is None and self.p is None, self.core == "law")

    def sampler(self, problem: SetProblem, columns: list[Integrand], budget: Budget) -> IntegralSampler:
        line = paper_line(columns[0])
        # The paper's twist must keep clear of the kernel's poles. Where it cannot, the whole integrand's saddle does.
        if line is None or (line.theta * np.sqrt(np.diag(line.hessian)) < _CLEAR_OF_POLE)[line.kernel.poles].any():
            line = columns[0].whole_saddle()
        elif self.core == "law":
            line = Line(columns[0], line.theta, line.law.hessian(line.theta))
        dim = line.law.dim
        count = budget.samples if budget.samples and budget.precision is None else 2048  # the engine's fewest
        # s_n ~ n^(-5/6) gives a_n ~ n^(1/12), and b_n = 1 - n^(-0.6).
        a = self.a or (math.sqrt(dim) + 0.7) * problem.n ** (1 / 12)
        # Tuning: the 0.7 above and the 9 here keep the core wide and heavy at small n, and leave the rates alone.
        scheduled = (1 - (problem.n + 9) ** -0.6) * gammainc(dim / 2, a * a / 2)
        p = self.p or max(0.5, min(scheduled, 1 - _FEWEST_IN_TAIL / count))
        alpha = self.alpha or (2.0 if dim == 1 else 3.0)
        # Tuning: one complex evaluation, in normal draws.
        cost = 12 * (dim + line.law.cost)
        sampler = _Sampler(
            algorithm=self.name, problem=problem, line=line, kernels=[column.kernel for column in columns],
            a=a, alpha=alpha, p=p, cost=cost, block_size=block_size_for(cost),
        )  # fmt: skip
        if 2 * decay_exponent(line) <= alpha + dim + EXPONENT_ERROR:
            cause = "the transform decays too slowly for this alpha: the variance is infinite"
            sampler.warnings.append(Caveat(cause, Use("contour", "oet")))
        # Tuning: a fifth of the usual count in the tail is too few to show its variance.
        elif (1 - p) * count < _FEWEST_IN_TAIL / 5 and count >= 2 * _FEWEST_IN_TAIL:
            cause = "p leaves too few samples beyond a to measure their variance"
            sampler.warnings.append(Caveat(cause, "lower p or add samples"))
        return sampler


@dataclass(kw_only=True, eq=False)
class _Sampler(IntegralSampler):
    a: float
    alpha: float
    p: float

    def draw(self, rng: np.random.Generator, size: int) -> Block:
        dim = self.line.law.dim
        inner_mass = gammainc(dim / 2, self.a**2 / 2)
        outer = size - rng.binomial(size, self.p)
        core = self._core(rng, size - outer, inner_mass)
        log_core = math.log(self.p / inner_mass) - 0.5 * (
            dim * math.log(2 * math.pi) + np.einsum("ij,ij->i", core, core)
        )
        log_radius = math.log(self.a) + np.minimum(rng.standard_exponential(outer) / (self.alpha - 1), _LOG_FARTHEST)
        log_sphere = math.log(2) + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)
        log_constant = math.log((1 - self.p) * (self.alpha - 1)) + (self.alpha - 1) * math.log(self.a) - log_sphere
        tail = _directions(rng, outer, dim) * np.exp(log_radius)[:, None]
        log_tail = log_constant - (self.alpha + dim - 1) * log_radius
        return Block(self.values(np.concatenate([core, tail]), np.concatenate([log_core, log_tail])), self.log_scale)

    def _core(self, rng: np.random.Generator, size: int, mass: float) -> Array:
        """Normal vectors within radius a: those that fall outside are redrawn by inverting the radius's law."""
        dim = self.line.law.dim
        v = rng.standard_normal((size, dim))
        outside = np.flatnonzero(np.einsum("ij,ij->i", v, v) >= self.a**2)
        radius = np.sqrt(2 * gammaincinv(dim / 2, mass * rng.random(len(outside))))
        v[outside] = _directions(rng, len(outside), dim) * radius[:, None]
        return v


def _directions(rng: np.random.Generator, size: int, dim: int) -> Array:
    v = rng.standard_normal((size, dim))
    return v / np.linalg.norm(v, axis=1, keepdims=True)
