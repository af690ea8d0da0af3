"""The average run length of a walk with a floor, from its cycles."""

import math
from dataclasses import dataclass

import numpy as np

from raresim_cli.estimators.contract import Block, Estimate, Sampler, Summary
from raresim_cli.estimators.walks.sampling.routes import RowSampler
from raresim_cli.model.numerics.arrays import quiet


@dataclass(kw_only=True, eq=False)
class RunLength(RowSampler):
    """Page's formula: E T = N / p from the floor, for cycles of mean length N that sound the alarm with chance p.

    From another start it is that first cycle's mean length, plus its chance of ending on the floor times N / p.
    """

    cycles: list[Sampler]

    def draw(self, rng: np.random.Generator, size: int) -> Block:
        blocks = [cycle.draw(rng, size) for cycle in self.cycles]
        return Block(np.hstack([block.values for block in blocks]), np.concatenate([b.log_scale for b in blocks]))

    @quiet
    def _estimate(self, summary: Summary, index: int) -> Estimate:
        """By the delta method, on the logs of the means."""
        logs = np.log(summary.mean) + summary.log_scale
        log_value, gradient = logs[0] - logs[1], np.array([1.0, -1.0])
        if len(logs) > 2:
            later = log_value + logs[3]
            log_value = np.logaddexp(logs[2], later)
            share = math.exp(later - log_value)
            gradient = np.array([share, -share, 1 - share, share])
        scaled = np.where(summary.mean > 0, gradient / summary.mean, 0.0)
        log_error = log_value + np.log(scaled @ summary.covariance @ scaled) / 2
        log_value = log_value if log_value < math.inf else math.nan
        return Estimate(self.rows[index].quantity, float(log_value), float(log_error), "statistical")
