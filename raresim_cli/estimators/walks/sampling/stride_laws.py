"""Laws from which one stride of a path can be drawn, each with its likelihood ratio to the true law."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.transform import with_transform
from raresim_cli.model.numerics.arrays import Array, quiet
from raresim_cli.model.numerics.logs import log_sum_exp
from raresim_cli.model.processes.markov import MarkovAdditive
from raresim_cli.theory.paths.costs import cgf


class StrideLaw(ABC):
    """`state` is that of a Markov chain. For independent steps it is all zeros, unless it counts."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, state: Array) -> tuple[Array, Array]:
        """The next states, and the increments."""

    @abstractmethod
    def log_ratio(self, state: Array, following: Array, increments: Array) -> Array | float:
        """The log of this law's probability over the true one."""


@dataclass(frozen=True, eq=False)
class TwistedStride(StrideLaw):
    law: Law
    twist: float = 0.0
    log_norm: float = 0.0
    """The true law's cgf at the twist."""

    @classmethod
    def of(cls, law: Law, twist: float) -> "TwistedStride":
        if not twist:
            return cls(law)
        return cls(with_transform(law).twisted(np.array([twist])), twist, float(cgf(with_transform(law), twist)))

    def draw(self, rng: np.random.Generator, state: Array) -> tuple[Array, Array]:
        return state, self.law.sample(rng, len(state))[:, 0]

    def log_ratio(self, state: Array, following: Array, increments: Array) -> Array | float:
        return self.twist * increments - self.log_norm if self.twist else 0.0


@dataclass(frozen=True, eq=False)
class TwistedMove(StrideLaw):
    """A chain's step with other chances of each move, and twisted increments."""

    chain: MarkovAdditive
    twist: float
    log_ratios: Array
    """By move: the log ratio of its chances, less the cgf of its increment."""

    @classmethod
    @quiet
    def of(cls, true: MarkovAdditive, log_weights: Array, twist: float, laws: list[Law]) -> "TwistedMove":
        """A state whose moves all have weight 0 keeps its true ones. `laws` are the increments' twisted laws."""
        totals = log_sum_exp(log_weights)[:, None]
        log_transition = np.where(totals > -np.inf, log_weights - totals, true.log_transition)
        growths = np.array([float(cgf(with_transform(law), twist)) if twist else 0.0 for law in true.laws])
        ratios = log_transition - true.log_transition - growths[true.which]
        return cls(MarkovAdditive(log_transition, true.log_initial, laws, true.which), twist, ratios)

    def draw(self, rng: np.random.Generator, state: Array) -> tuple[Array, Array]:
        following, increments = self.chain.advance(rng, state)
        return following, increments.ravel()

    def log_ratio(self, state: Array, following: Array, increments: Array) -> Array:
        return self.log_ratios[state, following] + self.twist * increments


@dataclass(frozen=True, eq=False)
class ProposedStride(StrideLaw):
    """The user's own law for independent steps."""

    true: Law
    proposal: Law

    def draw(self, rng: np.random.Generator, state: Array) -> tuple[Array, Array]:
        return state, self.proposal.sample(rng, len(state))[:, 0]

    def log_ratio(self, state: Array, following: Array, increments: Array) -> Array:
        return log_density_ratio(self.proposal, self.true, increments)


@dataclass(frozen=True, eq=False)
class ProposedMove(StrideLaw):
    """The user's own chain, on the same states."""

    true: MarkovAdditive
    proposal: MarkovAdditive

    def draw(self, rng: np.random.Generator, state: Array) -> tuple[Array, Array]:
        following, increments = self.proposal.advance(rng, state)
        return following, increments.ravel()

    @quiet
    def log_ratio(self, state: Array, following: Array, increments: Array) -> Array:
        ratios = (self.proposal.log_transition - self.true.log_transition)[state, following]
        count = len(self.true.laws)
        pairs = (self.proposal.which * count + self.true.which)[state, following]
        for pair in np.unique(pairs[ratios < np.inf]).tolist():
            chosen = (pairs == pair) & (ratios < np.inf)
            proposed, true = self.proposal.laws[pair // count], self.true.laws[pair % count]
            ratios[chosen] += log_density_ratio(proposed, true, increments[chosen])
        return ratios


@quiet
def log_density_ratio(law: Law, other: Law, values: Array) -> Array:
    """log d law / d other: a ratio of masses where either has an atom, and of densities elsewhere."""
    x = values[:, None]
    ratio = law.log_density(x) - other.log_density(x)
    if law.atoms() is None and other.atoms() is None:
        return ratio
    own, others = law.log_mass(x), other.log_mass(x)
    return np.where(np.maximum(own, others) > -np.inf, own - others, ratio)
