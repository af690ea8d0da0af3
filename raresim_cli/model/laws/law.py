"""The least that a law must be: something that can be sampled."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from raresim_cli.model.laws.variable import Variable
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.draws import add_draws


class Law(Variable, ABC):
    """The law of one draw. Only `sample` is required; a method says what more it needs."""

    draw_cost: float = 1.0
    """The work of one sample, in units of one normal draw."""

    before_limits: "tuple[Law, float, float] | None" = None
    """For a clipped law that is known less well than the law it clips: that law, and the two limits."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, size: int) -> Array:
        """A fresh float array of shape (size, dim), made with working memory that does not grow with `draw_cost`."""

    def sums_cost(self, count: float) -> float:
        """The work of `sample_sums` for one entry of this size, in the units of `draw_cost`."""
        return count * self.draw_cost

    @property
    def has_density(self) -> bool:
        """Whether `log_density` and `log_mass` are known."""
        return False

    def log_density(self, x: Array) -> Array:
        """The log density of the continuous part, (..., dim) to (...); -inf where there is none."""
        raise NotImplementedError

    def log_mass(self, x: Array) -> Array:
        """log P(X = x), (..., dim) to (...), forgiving rounding in x."""
        return np.full(x.shape[:-1], -np.inf)

    def components(self) -> "Sequence[tuple[float, Law]]":
        """The law as a mixture: log weights and laws."""
        return [(0.0, self)]

    def sample_sums(self, rng: np.random.Generator, counts: Array) -> Array:
        """For each entry of `counts`, the sum of that many independent copies: shape (len(counts), dim)."""
        return add_draws(lambda owners, sizes: self.sample(rng, int(sizes.sum())), counts, self.dim)

    def closed_sum(self, n: int) -> "Law | None":
        """For `sum_of`: the law of the sum of n > 1 copies, if this kind of law has a form of its own for it."""
        return None

    def with_summands(self, change: "Callable[[Law], Law]") -> "Law | None":
        """For `affine`: if this law is that of a sum of draws, the same sum with a change to the law of each."""
        return None

    def atoms(self) -> "tuple[float, Law] | None":
        return None

    def absorb(self, matrix: Array, shift: Array) -> "Law | None":
        return None

    def factors(self) -> "Sequence[tuple[Array, Law]]":
        """Mutually independent groups of coordinates: their indices and their laws."""
        return [(np.arange(self.dim), self)]
