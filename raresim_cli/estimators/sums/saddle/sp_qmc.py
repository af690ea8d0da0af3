"""The saddle-point integral on scrambled Sobol points."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from raresim_cli.estimators.contract import DEFAULT_PRECISION, Block, Budget
from raresim_cli.estimators.quadrature.integrand import Integrand, Line
from raresim_cli.estimators.sums.saddle.integral_sampling import (
    EXPONENT_ERROR,
    IntegralMethod,
    IntegralSampler,
    decay_exponent,
)
from raresim_cli.model.caveats import Caveat, Use
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.problems import SetProblem

_REPLICATES, _LARGEST_REPLICATE, _SMALLEST_REPLICATE = 32, 2**14, 256
"""Tuning: more replicates measure the error better, and more points in each make it fall faster."""
_SOBOL_GAIN = 8
"""Tuning: a cautious guess at the variance that Sobol points save. Too high a guess only adds replicates."""
_PILOT, _PILOT_WORK = 2048, 4e6
"""Tuning: a pilot's points, and its most work in cgfs of a gamma law: some milliseconds."""
_TAIL_WEIGHTS, _SCALES = (0.03, 0.12, 0.25, 0.5, 1.0), (0.55, 0.7, 0.9, 1.3)
"""Tuning: the proposals tried, from the logistic to the Cauchy. The variance changes little between neighbours."""
_RADII = 2.0 ** np.arange(3, 16)[:, None]
"""Tuning: in the peak's widths, where the integrand is set beside a proposal: from past the peak to past any sample."""
_LOG_NEGLIGIBLE, _LOG_SOBOL_GAIN = -9.0, -21.0
"""Tuning: a tail counts above exp(first + second / dim) of the peak, since Sobol points gain most in few dimensions."""
_LATTICE_TAIL = 0.5
"""Tuning: over the dimension. A lattice law has no envelope to go by, and heavier tails reach its side peaks."""
_LEAST_COV, _CHECKING_PILOTS = 0.1, 8
"""Tuning: no pilot is trusted for a smaller CoV; and the size of the larger pilot, in small ones."""
_SURE_COV = 3.0
"""Tuning: above this, the best of a few small pilots may be the luckiest, so a larger one checks it."""


@dataclass(frozen=True)
class SpQmc(IntegralMethod):
    """Dey, Juneja and Agarwal, equation (22), through the whole integrand's saddle, with a fitted proposal.

    Each coordinate follows Tukey's lambda law, whose quantile function is in closed form and whose tail weight ranges
    from the logistic to the Cauchy. A row is the mean over one independently scrambled Sobol set.
    """

    name = "sp-qmc"
    slow_imports = ("scipy.stats.qmc",)

    def sampler(self, problem: SetProblem, columns: list[Integrand], budget: Budget) -> "SobolSampler":
        line = columns[0].whole_saddle()
        dim, kernels = line.law.dim, [column.kernel for column in columns]
        sampler = _fitted(
            SobolSampler(algorithm=self.name, problem=problem, line=line, kernels=kernels, tail=_tail_weight(line))
        )
        if 2 * decay_exponent(line) <= 2 * dim + 1 + EXPONENT_ERROR:
            cause = "the transform decays too slowly for a finite variance"
            sampler.warnings.append(Caveat(cause, Use("contour", "oet")))
        if budget.samples and budget.precision is None:
            wanted = budget.samples / _REPLICATES
        else:
            plain = (sampler.pilot_cov / (budget.precision or DEFAULT_PRECISION)) ** 2
            wanted = max(_SMALLEST_REPLICATE, plain / (_SOBOL_GAIN * _REPLICATES))
            wanted = min(wanted, (budget.samples or math.inf) / _REPLICATES)
        points = int(2 ** np.clip(np.floor(np.log2(wanted)), 0, math.log2(_LARGEST_REPLICATE)))
        # Tuning: in normal draws, each point's evaluation and the scrambling of one set.
        cost = points * 8 * (2 * dim + line.law.cost) + 2e4
        block_size = max(1, min(_REPLICATES, _LARGEST_REPLICATE // points))
        return replace(sampler, evaluations_per_row=points, cost=cost, block_size=block_size)


@dataclass(kw_only=True, eq=False)
class SobolSampler(IntegralSampler):
    tail: float
    """The proposal's density falls like |v|^-(1 + 1 / tail) in each coordinate."""
    scale: float = 1.0
    pilot_cov: float = math.inf

    def at(self, uniforms: Array) -> Array:
        """The values at points of the unit cube, which are overwritten."""
        checkpoint()
        # The real part is even, so half of the space will do, and gets twice the points.
        uniforms[:, 0] /= 2
        # Derived: half of the step of the halved coordinate, so that no point is 0.
        uniforms += 2.0**-54
        rest = 1 - uniforms
        low, high, unit = uniforms**-self.tail, rest**-self.tail, self.scale / 2**self.tail
        log_proposal = -np.log(unit * (low / uniforms + high / rest)).sum(axis=1)
        return self.values((high - low) * (unit / self.tail), log_proposal)

    def draw(self, rng: np.random.Generator, size: int) -> Block:
        from scipy.stats import qmc

        dim, count = self.line.law.dim, self.evaluations_per_row
        # SciPy spawns from the generator's seed sequence, which copies of a generator share; whole seeds avoid that.
        engines = [qmc.Sobol(dim, bits=52, rng=int(seed)) for seed in rng.integers(2**63, size=size)]
        values = self.at(np.concatenate([engine.random(count) for engine in engines]))
        return Block(values.reshape(size, count, -1).mean(axis=1), self.log_scale)


def _tail_weight(line: Line) -> float:
    """The lightest tails that keep the weights small wherever the integrand could still matter."""
    dim = line.law.dim
    if line.kernel.spans.any():
        return _LATTICE_TAIL / dim
    v = _RADII[:, :, None] * line.ridges
    log_bound = line.log_bound(v @ line.axes.T)
    matters = log_bound + np.log(_RADII) > _LOG_NEGLIGIBLE + _LOG_SOBOL_GAIN / dim
    for tail in _TAIL_WEIGHTS:
        log_proposal = -(1 + 1 / tail) * np.log1p(tail * np.abs(v)).sum(axis=2)
        if (log_bound < log_proposal + dim)[matters].all():
            break
    return tail


def _fitted(sampler: SobolSampler) -> SobolSampler:
    """The scale with the least second moment on one fixed pilot sample, widened, since Sobol points reward that."""
    dim = sampler.line.law.dim
    count = int(np.clip(_PILOT_WORK / sampler.line.law.cost, _REPLICATES, _PILOT))
    rng = np.random.Generator(np.random.SFC64(0))
    uniforms = rng.random((count, dim))
    cov, scale = min((_cov(replace(sampler, scale=scale), [uniforms.copy()]), scale) for scale in _SCALES)
    if cov > _SURE_COV:
        cov = max(cov, _cov(replace(sampler, scale=scale), (rng.random((count, dim)) for _ in range(_CHECKING_PILOTS))))
    return replace(sampler, scale=scale * (1 + 1 / dim), pilot_cov=cov)


def _cov(sampler: SobolSampler, batches: Iterable[Array]) -> float:
    values = np.concatenate([sampler.at(uniforms)[:, 0] for uniforms in batches])
    return max(float(values.std() / values.mean()), _LEAST_COV) if values.mean() > 0 else math.inf
