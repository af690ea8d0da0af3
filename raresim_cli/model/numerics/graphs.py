"""Which nodes of a graph are joined."""

import numpy as np

from raresim_cli.model.numerics.arrays import Array


def linked_groups(links: Array) -> list[Array]:
    """The connected components of a symmetric boolean matrix."""
    reached = reachable(links)
    return [np.flatnonzero(reached[first]) for first in np.unique(reached.argmax(axis=1))]


def reachable(links: Array) -> Array:
    """Whether a path, perhaps of no steps, leads from i to j."""
    reached = links | np.eye(len(links), dtype=bool)
    for _ in range(len(links).bit_length()):
        reached = reached.astype(float) @ reached > 0
    return reached
