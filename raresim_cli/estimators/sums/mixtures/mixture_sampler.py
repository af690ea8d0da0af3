"""Sampling from several twists at once."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from raresim_cli.estimators.payoff import WeightedSampler
from raresim_cli.estimators.sums.mixtures.sampling_laws import BranchProposal
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.logs import log_sum_exp


@dataclass(kw_only=True, eq=False)
class MixtureSampler(WeightedSampler):
    """Each row draws a part by its share, and is weighted against all the parts of the same branch."""

    branches: list[BranchProposal]
    log_shares: Array
    takes_every_way: bool = True

    def split(self, by_part: Array) -> list[Array]:
        return np.split(by_part, np.cumsum([len(branch) for branch in self.branches])[:-1])

    def log_densities(self, branch: BranchProposal, log_shares: Array, sums: Array) -> Array:
        """What each part adds to the sampling density, over the law's: shape (parts, size)."""
        return branch.log_ratios(sums) + (log_shares - branch.log_weight)[:, None]

    def log_weights(self, log_densities: Array, parts: Array) -> Array:
        return -log_sum_exp(log_densities, axis=0)

    def by_branch(self, rng: np.random.Generator, size: int) -> Iterator[tuple[Array, Array, Array]]:
        """Sums, the parts' log densities at them, and their log weights."""
        shares = np.exp(self.log_shares)
        counts = rng.multinomial(size, shares / shares.sum())
        for branch, log_shares, own in zip(self.branches, self.split(self.log_shares), self.split(counts), strict=True):
            sums = branch.sample(rng, own)
            log_densities = self.log_densities(branch, log_shares, sums)
            log_weights = self.log_weights(log_densities, np.repeat(np.arange(len(own)), own))
            if branch.counted:
                sums, log_weights = sums[:, :-1], np.where(sums[:, -1] > 0.5, log_weights, -np.inf)
            yield sums, log_densities, log_weights

    def weighted(self, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        sums, log_weights = zip(*((x, logs) for x, _, logs in self.by_branch(rng, size)), strict=True)
        return np.concatenate(sums), np.concatenate(log_weights)
