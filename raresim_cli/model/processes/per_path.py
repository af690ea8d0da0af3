"""A mixture whose branch is drawn once, for the whole path."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from raresim_cli.model.laws.composites.choice import Choice, weighted
from raresim_cli.model.laws.composites.mixture import mixture
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.transform import Cgf
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.logs import ALMOST_CERTAIN, log_shares, log_total, shares
from raresim_cli.model.processes.process import Limit, Process, process_of


class PathMixture(Process):
    def __init__(self, processes: Sequence[Process], log_weights: Array) -> None:
        self.processes, self.log_weights, self.dim = list(processes), log_shares(log_weights), processes[0].dim

    def sum_of(self, n: int) -> Law:
        return mixture([process.sum_of(n) for process in self.processes], self.log_weights)

    @cached_property
    def limit(self) -> Cgf:
        return _Greatest(self)

    @cached_property
    def step(self) -> Law:
        return mixture([process.step for process in self.processes], self.log_weights)

    def mapped(self, matrix: Array, terms: Sequence[tuple[Law, Array]], shift: Array) -> Process:
        return PathMixture([process.mapped(matrix, terms, shift) for process in self.processes], self.log_weights)

    def branches(self) -> Sequence[tuple[float, Process]]:
        pairs = zip(self.log_weights, self.processes, strict=True)
        return [(float(outer + inner), branch) for outer, process in pairs for inner, branch in process.branches()]


class _Greatest(Limit, Choice):
    """In the limit the greatest of the branches' cgfs takes over."""

    def __init__(self, process: PathMixture) -> None:
        super().__init__(process)
        self.laws, self.log_weights = [each.limit for each in process.processes], process.log_weights
        self.cost = sum(law.cost + 1 for law in self.laws)

    def _leading(self, theta: Array, values: Array) -> Array:
        """The values for the branch whose cgf is greatest; the mean over those that tie, as all do at 0."""
        cgfs = self._cgfs(theta)
        leads = np.where(cgfs == cgfs.max(axis=-1, keepdims=True), self.log_weights, -np.inf)
        return weighted(shares(leads), values).sum(axis=theta.ndim - 1)

    def cgf(self, z: Array) -> Array:
        return self._leading(z, self._cgfs(z))

    def gradient(self, theta: Array) -> Array:
        return self._leading(theta, self._gradients(theta))

    def hessian(self, theta: Array) -> Array:
        return self._leading(theta, self._hessians(theta))

    def extent(self, direction: Array) -> float:
        return max(law.extent(direction) for law in self.laws)

    def twisted(self, theta: Array) -> Cgf:
        twisted = [process_of(law.twisted(theta)) for law in self.laws]
        return PathMixture(twisted, self.log_weights + self._cgfs(theta)).limit

    def atoms(self) -> tuple[float, Cgf] | None:
        found = [
            (atoms, weight) for law, weight in zip(self.laws, self.log_weights, strict=True) if (atoms := law.atoms())
        ]
        if not found:
            return None
        if all(law.is_discrete for law in self.laws):
            return 0.0, self
        log_masses = np.array([atoms[0] + log_weight for atoms, log_weight in found])
        given = PathMixture([process_of(atoms[1]) for atoms, _ in found], log_masses)
        return min(float(log_total(log_masses)), ALMOST_CERTAIN), given.limit
