"""Markov-additive steps: Sadowsky and Bucklew, Large deviations theory techniques in Monte Carlo simulation, (34)."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from raresim_cli.model.errors import ModelError
from raresim_cli.model.laws.composites.choice import (
    Choice,
    draw_each,
    outer,
    require_one_dimension,
    weighted,
)
from raresim_cli.model.laws.composites.mixture import mixture
from raresim_cli.model.laws.families.discrete import constant
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.parameters import checked_probabilities
from raresim_cli.model.laws.transform import Cgf, TransformLaw, with_transform
from raresim_cli.model.numerics.arrays import EPS, Array, inf_for_nan, quiet
from raresim_cli.model.numerics.graphs import reachable
from raresim_cli.model.numerics.logs import ALMOST_CERTAIN, log_sum_exp
from raresim_cli.model.numerics.perron import best_cycle_mean, log_perron, log_stationary
from raresim_cli.model.processes.markov_sum import markov_sum
from raresim_cli.model.processes.process import Independent, Limit, Process

_NEVER = -700.0
"""Margin: the log weight of a move that cannot happen, where a formula needs every state to reach every other."""
_RETURN = -1e4
"""Margin: the same for a chain's way back from a class that absorbs it. No twist in use makes up for this much."""


@quiet
def markov_additive(transition: Array, initial: Array | None, increments: Sequence[Sequence[Law]]) -> "MarkovAdditive":
    """`initial` is the law of the state before step 1, or None for the stationary one."""
    log_transition = np.log(_checked_transition(transition))
    size = len(log_transition)
    if initial is None:
        _check_irreducible(log_transition)
        log_initial = log_stationary(log_transition)
    elif np.shape(initial) == (size,):
        log_initial = np.log(checked_probabilities(initial, "initial", "the initial probabilities"))
    else:
        raise ModelError(f"initial must be stationary, or {size} probabilities, one for each state", "initial")
    if len(increments) != size or any(len(row) != size for row in increments):
        raise ModelError(f"increments must be a list of {size}, by arrival state, or {size} by {size}", "increments")
    kept = np.flatnonzero(reachable(log_transition > -np.inf)[log_initial > -np.inf].any(axis=0))
    log_transition, log_initial = log_transition[np.ix_(kept, kept)], log_initial[kept]
    laws: dict[Law, int] = {}
    which = np.zeros(log_transition.shape, int)
    for i, j in np.argwhere(log_transition > -np.inf):
        which[i, j] = laws.setdefault(increments[kept[i]][kept[j]], len(laws))
    require_one_dimension(list(laws), "increments")
    return MarkovAdditive(log_transition, log_initial, list(laws), which)


def _checked_transition(transition: Array) -> Array:
    if not len(transition) or any(np.shape(row) != (len(transition),) for row in transition):
        raise ModelError("transition must be a square matrix, with a row for each state", "transition")
    subject = "the transition matrix is not stochastic: the entries of row {}"
    matrix = np.array(
        [checked_probabilities(row, "transition", subject.format(i + 1)) for i, row in enumerate(transition)]
    )
    return matrix


def _check_irreducible(log_transition: Array) -> None:
    if len(cut_off := np.argwhere(~reachable(log_transition > -np.inf))):
        start, end = cut_off[0] + 1
        raise ModelError(
            f"the transition matrix is not irreducible: state {end} cannot be reached from state {start}. "
            "Such a chain has no one stationary law to start from: give `initial`, a probability for each state",
            "transition",
        )


def is_reducible(process: Process) -> bool:
    return isinstance(process, MarkovAdditive) and not process.irreducible


class MarkovAdditive(Process):
    """A move from state i to state j adds a draw from laws[which[i, j]]."""

    def __init__(self, log_transition: Array, log_initial: Array, laws: Sequence[Law], which: Array) -> None:
        self.laws, self.dim = list(laws), laws[0].dim
        self.log_transition, self.log_initial, self.which = log_transition, log_initial, which
        self.transition, self.initial = np.exp(log_transition), np.exp(log_initial)

    @cached_property
    def irreducible(self) -> bool:
        return bool(reachable(self.log_transition > -np.inf).all())

    @cached_property
    def _closed_classes(self) -> Array:
        """For each class that is never left, which states it holds."""
        reaches = reachable(self.log_transition > -np.inf)
        return np.unique(reaches[(reaches <= reaches.T).all(axis=1)], axis=0)

    def absorbed(self) -> "list[MarkovAdditive]":
        """The irreducible chains, one of which this one becomes in the end."""
        chains = []
        for states in self._closed_classes:
            log_transition, which = (table[np.ix_(states, states)] for table in (self.log_transition, self.which))
            used = np.unique(which[log_transition > -np.inf])
            laws, which = [self.laws[index] for index in used], np.searchsorted(used, which) % len(used)
            chains.append(MarkovAdditive(log_transition, log_stationary(log_transition), laws, which))
        return chains

    @cached_property
    def recurrent(self) -> "MarkovAdditive":
        """The chain itself, or one that all but never leaves a closed class for the start again.

        Its Perron-Frobenius root is the greatest of the classes' roots, which is the limit of this chain's too.
        """
        if self.irreducible:
            return self
        is_closed = np.asarray(self._closed_classes.any(axis=0))
        added = is_closed[:, None] & (self.log_initial > -np.inf) & (self.log_transition == -np.inf)
        own_law = self.which[np.arange(len(added)), self.log_transition.argmax(axis=1)]
        log_transition, which = (
            np.where(added, _RETURN, self.log_transition),
            np.where(added, own_law[:, None], self.which),
        )
        return MarkovAdditive(log_transition, self.log_initial, self.laws, which)

    @cached_property
    def log_stationary_moves(self) -> Array:
        """The log probability of each move in the stationary chain."""
        return log_stationary(self.recurrent.log_transition)[:, None] + self.log_transition

    @cached_property
    def _thresholds(self) -> Array:
        cumulative = np.cumsum(self.transition, axis=1)
        return (cumulative[:, :-1] / cumulative[:, -1:]).T.copy()

    def advance(self, rng: np.random.Generator, states: Array) -> tuple[Array, Array]:
        """The next states, and the increments, shape (size, dim)."""
        share, following = rng.random(len(states)), np.zeros(len(states), np.intp)
        for threshold in self._thresholds:
            following += threshold.take(states) <= share
        return following, draw_each(self.laws, rng, self.which.take(states * len(self.which) + following))

    def sum_of(self, n: int) -> Law:
        return markov_sum(self.log_transition, self.log_initial, self.laws, self.which, int(n))

    @cached_property
    def limit(self) -> "PerronRoot":
        return PerronRoot(self.recurrent)

    @cached_property
    def step(self) -> Law:
        log_weights = [log_sum_exp(self.log_stationary_moves[self.which == index]) for index in range(len(self.laws))]
        return mixture(self.laws, np.array(log_weights))

    def mapped(self, matrix: Array, terms: Sequence[tuple[Law, Array]], shift: Array) -> Process:
        laws = [Independent(law).mapped(matrix, terms, shift).law for law in self.laws]
        return MarkovAdditive(self.log_transition, self.log_initial, laws, self.which)


class PerronRoot(Limit, Choice):
    """The log of the Perron-Frobenius root of the kernel transition[i, j] E exp(theta.X_ij)."""

    process: MarkovAdditive
    laws: Sequence[TransformLaw]

    def __init__(self, chain: MarkovAdditive) -> None:
        super().__init__(chain)
        self.laws = [with_transform(law) for law in chain.laws]
        self.cost = sum(law.cost + 1 for law in self.laws) + 20 * chain.which.size  # Tuning: an eigenproblem

    def cgf(self, z: Array) -> Array:
        return self.perron(z)[0]

    def twisted(self, theta: Array) -> "PerronRoot":
        """From the same initial law, so that a path's likelihood ratio is exp(theta.S - n cgf) r(last) / r(first)."""
        laws, chain = [law.twisted(theta) for law in self.laws], self.process
        return MarkovAdditive(self._reweighted(self._cgfs(theta)), chain.log_initial, laws, chain.which).limit

    @quiet
    def _root(self, exponents: Array) -> tuple[Array, Array]:
        """`perron`, for the kernel whose laws have these real log weights."""
        valid = np.asarray(np.isfinite(exponents).all(axis=-1))
        by_move = np.where(valid[..., None], exponents, 0.0)[..., self.process.which]
        log_root, log_vector = log_perron(self.process.log_transition + by_move)
        # The stationary law is a left eigenvector of the transition matrix, so root - 1 needs no subtraction.
        log_flow = self.process.log_stationary_moves + log_vector[..., None, :]
        top = log_flow.max(axis=(-2, -1), keepdims=True)
        flow = np.exp(log_flow - np.where(top < _NEVER / 2, top, 0.0))  # an absorbed chain's flows would all underflow
        near_zero = np.log1p((flow * np.expm1(by_move)).sum(axis=(-2, -1)) / flow.sum(axis=(-2, -1)))
        log_root = np.where((np.abs(exponents) <= 1).all(axis=-1), near_zero, log_root)
        return np.where(valid, log_root, np.inf), log_vector

    def perron(self, theta: Array) -> tuple[Array, Array]:
        """The logs of the twisted kernel's root, shape (...), and right eigenvector, shape (..., states)."""
        return self._root(self._cgfs(theta))

    def extent(self, direction: Array) -> float:
        """That of S_n / n in the long run, like the cgf: a chain may be unable to repeat its largest step."""
        gains = np.array([law.extent(direction) for law in self.laws])
        if gains.max() == np.inf:
            return np.inf
        mean = best_cycle_mean(np.where(self.process.log_transition > -np.inf, gains[self.process.which], -np.inf))
        # A cycle that repeats one step has that step's mean exactly, which decides a tie at the edge.
        nearest = gains[np.argmin(np.abs(gains - mean))]
        return float(
            nearest if abs(nearest - mean) <= 4 * len(self.process.which) * EPS * np.abs(gains).max() else mean
        )

    @quiet
    def _reweighted(self, exponents: Array) -> Array:
        """The log transition matrix of the chain whose laws have these log weights."""
        log_kernel = self.process.log_transition + np.nan_to_num(exponents, posinf=0.0)[..., self.process.which]
        log_kernel += log_perron(log_kernel)[1][..., None, :]
        return log_kernel - log_sum_exp(log_kernel)[..., None]

    def _flow(self, theta: Array) -> tuple[Array, Array, Array]:
        """Under the twist: the transition matrix, the stationary probability of each move, and its mean increment."""
        log_moves = self._reweighted(self._cgfs(theta))
        flow = np.exp(log_stationary(log_moves)[..., None] + log_moves)
        return np.exp(log_moves), flow, self._gradients(theta)[..., self.process.which, :]

    @quiet
    def gradient(self, theta: Array) -> Array:
        _, flow, means = self._flow(theta)
        return weighted(flow, means).sum(axis=(-3, -2))

    @quiet
    def hessian(self, theta: Array) -> Array:
        """The variance of the martingale increments that the solution of Poisson's equation gives."""
        moves, flow, means = self._flow(theta)
        surprise = means - weighted(flow, means).sum(axis=(-3, -2), keepdims=True)
        size = len(self.process.which)
        bias = np.linalg.pinv(np.eye(size) - np.nan_to_num(moves) + 1 / size) @ weighted(moves, surprise).sum(axis=-2)
        surprise = surprise + bias[..., None, :, :] - bias[..., :, None, :]
        spread = self._hessians(theta)[..., self.process.which, :, :] + outer(surprise)
        return inf_for_nan(weighted(flow, spread).sum(axis=(-4, -3)))

    def atoms(self) -> tuple[float, Cgf] | None:
        """In the long run: the chance of a path of atoms alone falls by the log mass each step."""
        found = [law.atoms() for law in self.laws]
        if not any(found):
            return None
        if all(law.is_discrete for law in self.laws):
            return 0.0, self
        # A move with no atom keeps a vanishing weight, so that the chain stays irreducible.
        pairs = [
            atoms or (_NEVER, constant(np.nan_to_num(law.mean, posinf=0, neginf=0)))
            for atoms, law in zip(found, self.laws, strict=True)
        ]
        log_masses = np.array([log_mass for log_mass, _ in pairs])
        given = MarkovAdditive(
            self._reweighted(log_masses), self.process.log_initial, [law for _, law in pairs], self.process.which
        )
        return min(float(self._root(log_masses)[0]), ALMOST_CERTAIN), given.limit
