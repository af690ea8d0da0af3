"""The Perron-Frobenius root and vectors of stacks of irreducible non-negative matrices, given by their logs."""

import numpy as np

from raresim_cli.model.numerics.arrays import Array, quiet
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.logs import log_sum_exp

_CONVERGED = 1e-12
"""Margin: over the rounding in the logarithm of an entry of the eigenvector."""


def best_cycle_mean(gains: Array) -> Array:
    """The greatest mean gain around a cycle, with -inf for no move: the max-plus eigenvalue, by Karp's formula."""
    size = gains.shape[-1]
    walks = [np.zeros(gains.shape[:-1])]
    for _ in range(size):
        checkpoint()
        walks.append((gains + walks[-1][..., None, :]).max(axis=-1))
    return np.min([(walks[size] - walks[k]) / (size - k) for k in range(size)], axis=0).max(axis=-1)


def _balance(log_matrix: Array) -> tuple[Array, Array]:
    """The max-plus eigenvalue and an eigenvector. Scaled by them, each row's largest entry is 1."""
    level = best_cycle_mean(log_matrix)
    paths = log_matrix - level[..., None, None]
    for k in range(log_matrix.shape[-1]):
        checkpoint()
        paths = np.maximum(paths, paths[..., :, k, None] + paths[..., None, k, :])
    critical = np.diagonal(paths, axis1=-2, axis2=-1).argmax(axis=-1)
    return level, np.take_along_axis(paths, critical[..., None, None], axis=-1)[..., 0]


def _balanced(log_matrix: Array) -> tuple[Array, Array, Array]:
    level, potential = _balance(log_matrix.real)
    balanced = log_matrix - level[..., None, None] + potential[..., None, :] - potential[..., :, None]
    # Under a huge twist, rounding alone can lift an entry far enough to overflow.
    return level, potential, np.where(balanced.real <= 1, balanced, 0.0)


@quiet
def log_perron(log_matrix: Array) -> tuple[Array, Array]:
    """The log of the root, and of the right eigenvector whose largest entry is 1.

    A diagonal similarity keeps the root. Balanced so that each row's largest entry is 1, the matrix has a root between
    1 and its size, which an ordinary eigensolver finds with relative accuracy.
    """
    level, potential, balanced = _balanced(log_matrix)
    values, vectors = np.linalg.eig(np.exp(balanced))
    top = values.real.argmax(axis=-1)
    log_root = np.log(values.real.max(axis=-1))
    log_vector = np.log(np.abs(np.take_along_axis(vectors, top[..., None, None], axis=-1)[..., 0]))
    # The eigensolver's error is absolute. A step of the power method mends a small entry once its neighbours are sound.
    for _ in range(log_matrix.shape[-1]):
        before, log_vector = log_vector, log_sum_exp(balanced + log_vector[..., None, :])
        if (np.abs(log_vector - before - log_root[..., None]) < _CONVERGED).all():
            break
    log_vector += potential
    return level + log_root, log_vector - log_vector.max(axis=-1, keepdims=True)


@quiet
def log_stationary(log_transition: Array) -> Array:
    """By the state reduction of Grassmann, Taksar and Heyman, which never subtracts."""
    reduced, size = log_transition.copy(), log_transition.shape[-1]
    for k in range(size - 1, 0, -1):
        checkpoint()
        reduced[..., :k, k] -= log_sum_exp(reduced[..., k, :k])[..., None]
        reduced[..., :k, :k] = np.logaddexp(reduced[..., :k, :k], reduced[..., :k, k, None] + reduced[..., None, k, :k])
    weights = np.zeros(log_transition.shape[:-1])
    for k in range(1, size):
        weights[..., k] = log_sum_exp(weights[..., :k] + reduced[..., :k, k])
    return weights - log_sum_exp(weights)[..., None]
