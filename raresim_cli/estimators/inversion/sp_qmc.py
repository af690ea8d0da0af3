"""The saddle-point integral on scrambled Sobol points."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaincinv, ndtri

from raresim_cli.estimators.base import Block, Budget
from raresim_cli.estimators.inversion.integrand import Integrand
from raresim_cli.estimators.inversion.sampled import IntegralMethod, IntegralSampler, decay_exponent
from raresim_cli.model.arrays import Array
from raresim_cli.model.problems import SetProblem

_REPLICATES = 32
_LARGEST_REPLICATE = 2**14
_PILOT = 4096
_DEGREES = (1, 2, 3, 4, 6, 10, 16)
_STRETCHES = (0.9, 1.0, 1.1, 1.25, 1.5, 2.0)


@dataclass(frozen=True)
class SpQmc(IntegralMethod):
    """Dey, Juneja and Agarwal, equation (22), through the whole integrand's saddle with a fitted Student t proposal.

    Each row is the mean over one independently scrambled Sobol set, so the rows' spread measures the error.
    """

    name = "sp-qmc"

    def sampler(self, problem: SetProblem, columns: list[Integrand], budget: Budget) -> "SobolSampler":
        line = columns[0].whole_saddle()
        dim, decay = line.law.dim, decay_exponent(line)
        sampler = SobolSampler(
            algorithm=self.name, problem=problem, line=line, kernels=[column.kernel for column in columns]
        )
        # Along a ridge, the fourth moment is finite just if 4 decay > 3 (degrees + dim) + 1.
        sampler = _fitted(sampler, [k for k in _DEGREES if 4 * decay > 3 * (k + dim) + 1] or [1])
        if 2 * decay <= dim + 2.01:
            sampler.warnings.append("the transform decays so slowly that the variance is infinite; use contour or oet")
        if budget.samples and budget.precision is None:
            wanted = budget.samples / _REPLICATES
        else:
            wanted = max(256, (sampler.pilot_cov / (budget.precision or 0.01)) ** 2 / (8 * _REPLICATES))
            wanted = min(wanted, (budget.samples or math.inf) / _REPLICATES)
        points = int(2 ** np.clip(np.floor(np.log2(wanted)), 0, math.log2(_LARGEST_REPLICATE)))
        cost = points * 12 * (2 * dim + line.law.cost) + 2e4
        return replace(
            sampler, evaluations_per_row=points, cost=cost, block_size=max(1, min(_REPLICATES, 2**15 // points))
        )


@dataclass(kw_only=True, eq=False)
class SobolSampler(IntegralSampler):
    degrees: int = 2
    stretch: float = 1.25
    pilot_cov: float = math.inf

    def points(self, uniforms: Array) -> Array:
        """Student t vectors from points of the unit cube, whose first and best coordinate sets the scale."""
        chi_squared = 2 * gammaincinv(self.degrees / 2, uniforms[:, 0])
        return ndtri(uniforms[:, 1:]) * (self.stretch * np.sqrt(self.degrees / chi_squared))[:, None]

    def log_proposal(self, v: Array) -> Array:
        dim, half = v.shape[1], self.degrees / 2
        spread = self.degrees * self.stretch**2
        constant = math.lgamma(half + dim / 2) - math.lgamma(half) - dim / 2 * math.log(math.pi * spread)
        return constant - (half + dim / 2) * np.log1p(np.einsum("ij,ij->i", v, v) / spread)

    def draw(self, rng: np.random.Generator, size: int) -> Block:
        from scipy.stats import qmc

        dim, count = self.line.law.dim + 1, self.evaluations_per_row
        uniforms = np.concatenate([qmc.Sobol(dim, bits=52, rng=rng).random(count) for _ in range(size)])
        v = self.points(uniforms + 2.0**-53)
        return Block(self.values(v, self.log_proposal(v)).reshape(size, count, -1).mean(axis=1), self.log_scale)


def _fitted(wide: SobolSampler, degrees: list[int]) -> SobolSampler:
    """The proposal with the least second moment, as measured on one fixed pilot sample with heavy tails."""
    count = int(np.clip(2e7 / wide.line.law.cost, 128, _PILOT))
    v = wide.points(np.random.Generator(np.random.SFC64(0)).random((count, wide.line.law.dim + 1)))
    log_wide = wide.log_proposal(v)
    values = wide.values(v, log_wide)[:, 0]
    candidates = [replace(wide, degrees=k, stretch=stretch) for k in degrees for stretch in _STRETCHES]
    moments = [np.mean(values**2 * np.exp(np.minimum(log_wide - c.log_proposal(v), 600))) for c in candidates]
    best, mean = int(np.argmin(moments)), float(values.mean())
    cov = math.sqrt(max(moments[best] / mean**2 - 1, 0.01)) if mean > 0 else math.inf
    return replace(candidates[best], pilot_cov=cov)
