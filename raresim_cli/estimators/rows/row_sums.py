"""What the questions of a batch need to know of each row's sum."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.special import erfcx

from raresim_cli.estimators.quadrature.enclosure import Enclosures
from raresim_cli.estimators.quadrature.goal import TIGHT
from raresim_cli.model.laws.ties import lattice_positions
from raresim_cli.model.numerics.arrays import Array

_LOOSEST_TOLERANCE = 2.5e-9
"""Margin: a ratio's bound then stays under 1e-8, below which `verify` lets a stored row's bound grow."""


def tolerance_for(precision: float | None) -> float:
    return min(precision / 2, _LOOSEST_TOLERANCE) if precision else TIGHT


class Cumulants(NamedTuple):
    """Of each row's sum, under a twist of its own. They are NaN where none was found."""

    theta: Array
    log_chernoff: Array
    """K(theta) - theta K'(theta)."""
    mean: Array
    variance: Array

    @property
    def _mills(self) -> Array:
        """P(Z > u) exp(u^2 / 2) for a standard normal Z, at u = theta sd."""
        return erfcx(self.theta * np.sqrt(self.variance / 2)) / 2

    @property
    def log_tail(self) -> Array:
        """Esscher's approximation of the tail beyond the twisted mean, which takes the twisted law for normal."""
        return self.log_chernoff + np.log(self._mills)

    @property
    def hazard(self) -> Array:
        """The density over the tail, by the same approximation."""
        return 1 / (self._mills * np.sqrt(2 * math.pi * self.variance))


class RowSums(ABC):
    """The law of a scalar Y for each row. What is computed for a row depends on that row alone."""

    mean: Array | float
    span: Array | float | None
    """None unless every row lies on a lattice, whose points are offset + k span."""
    offset: float = 0.0

    @property
    @abstractmethod
    def mirrored(self) -> Self:
        """Those of -Y."""

    @abstractmethod
    def take(self, which: Array) -> Self: ...

    @abstractmethod
    def is_inside(self, x: Array, is_density: bool = False) -> Array:
        """Not where the answer is trivial, nor where an atom needs a care or a word that is not given here."""

    @abstractmethod
    def excesses(self, x: Array, powers: Sequence[int], with_ties: bool, precision: float | None) -> list[Enclosures]:
        """For each power, E[(Y - x)^power; Y > x], or with ties Y >= x. POINT asks for a density or a mass."""

    @abstractmethod
    def loosest(self, precision: float | None) -> float:
        """The relative bound beyond which the general path would do better."""

    @abstractmethod
    def with_mean(self, x: Array) -> Cumulants:
        """Under the twists whose means are x, which must be at or above the mean."""

    @abstractmethod
    def with_tail(self, log_p: Array) -> Cumulants:
        """Under twists whose `log_tail` is about log p, for p <= 1/2."""

    @property
    def for_quantiles(self) -> Self | None:
        """The same, set up to be asked again and again near the same points; None if that would not pay."""
        return self

    def cautions(self, x: Array) -> dict[int, list[str]]:
        """By row, the law's notes on an answer that rests on the twist whose mean is x."""
        return {}

    def first_point(self, x: Array, with_ties: bool) -> Array:
        """The least value in the tail beyond x."""
        if self.span is None:
            return x
        position = lattice_positions(self.offset, self.span, x)
        return self.offset + self.span * (np.ceil(position) if with_ties else np.floor(position) + 1)
