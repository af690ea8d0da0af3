"""What a law and the long run of a process have in common: where their values lie."""

import math
from functools import cached_property

import numpy as np

from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.lattice import Lattice


class Variable:
    """A random vector X in `dim` dimensions; a scalar has dim 1. The defaults say that nothing is known of it.

    Points, twists and directions carry their coordinates on the last axis, also for a scalar. Instances are immutable,
    hash by identity, can be pickled, and may be used from several threads. Constructors raise ModelError.
    """

    dim: int = 1

    def extent(self, direction: Array) -> float:
        """The essential supremum of direction.X, possibly inf."""
        return math.inf if direction.any() else 0.0

    def atoms(self) -> "tuple[float, Variable] | None":
        """The log of the total mass in atoms and the law given an atom: (0, self) if discrete, None if it has none."""
        return None

    @property
    def lattice(self) -> Lattice | None:
        """The coarsest lattice that holds a scalar law. For a vector law, ask `linear` for a coordinate."""
        return None

    @cached_property
    def support(self) -> tuple[float, float]:
        """The least and greatest values of a scalar law."""
        return -self.extent(-np.ones(1)), self.extent(np.ones(1))

    @property
    def is_discrete(self) -> bool:
        atoms = self.atoms()
        return atoms is not None and atoms[0] == 0

    @cached_property
    def cancellation(self) -> float:
        """How much of the positive and the negative terms that add up to an atom of a scalar law can cancel.

        Rounding moves an atom at x by a few EPS times |x| plus this. A composite adds what cancels inside its terms.
        """
        atoms = self.atoms()
        least, greatest = (atoms[1] if atoms else self).support
        return max(min(-least, greatest), 0.0)

    def absorb(self, matrix: Array, shift: Array) -> "Variable | None":
        """For `affine`: matrix @ X + shift, if this kind of variable can take the map inside."""
        return None
