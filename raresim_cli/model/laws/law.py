"""The contract that every law meets, and on which every method is built."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.lattice import Lattice


class Distribution(ABC):
    """The law of a random vector X in `dim` dimensions; a scalar has dim 1.

    Points, twists and directions carry their coordinates on the last axis, also for a scalar. Laws are immutable,
    hash by identity, can be pickled, and may be used from several threads. Constructors raise ModelError.
    """

    dim: int = 1
    iid: bool = True
    """False where steps depend on each other. Then `cgf` is the limit of the sum's over n, and `sum_of` is exact."""
    cost: float = 1.0
    """The work of `cgf` at one point, in units of a gamma law's."""
    draw_cost: float = 1.0
    """The work of one sample, in units of one normal draw."""

    @abstractmethod
    def cgf(self, z: Array) -> Array:
        """log E exp(z.X), shape (..., dim) to (...), with relative accuracy near z = 0.

        Real z outside the domain gives inf, without a warning. Complex z has its real part in the domain (but see
        `analytic_shift`), and the result may lie on any branch of the logarithm.
        """

    @abstractmethod
    def gradient(self, theta: Array) -> Array:
        """The mean under the twist theta: (..., dim) to (..., dim)."""

    @abstractmethod
    def hessian(self, theta: Array) -> Array:
        """The covariance under the twist theta: (..., dim) to (..., dim, dim)."""

    @abstractmethod
    def envelope(self, z: Array) -> Array:
        """An upper bound on Re cgf(theta + i s t) over s >= 1, at z = theta + i t. It bounds an integral's tail."""

    @abstractmethod
    def reach(self, direction: Array) -> float:
        """The supremum of s >= 0 with cgf(s direction) finite: 0 on a heavy-tailed side, possibly inf."""

    @abstractmethod
    def extent(self, direction: Array) -> float:
        """The essential supremum of direction.X, possibly inf."""

    @abstractmethod
    def resolution(self, theta: Array) -> float:
        """The finest length in the twisted scalar law: its narrowest smooth piece, or least gap between kinks or atoms.

        Well above the frequency 1 / resolution the transform holds no surprise.
        """

    @abstractmethod
    def twisted(self, theta: Array) -> "Distribution":
        """The exact law exp(theta.x - cgf(theta)) P(dx)."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, size: int) -> Array:
        """A fresh float array of shape (size, dim), made with working memory that does not grow with `draw_cost`."""

    def cgf_error(self, z: Array) -> float:
        """A bound on the error of exp(cgf(z) - cgf(Re z)) at one point z: rounding, and quadrature if there is any."""
        return 4 * EPS * float(np.abs(self.cgf(z)) + np.abs(z) @ np.abs(self.gradient(z.real)))

    def sum_of(self, n: int) -> "Distribution":
        """The law of S_n, in closed form where there is one."""
        from raresim_cli.model.laws.composites.repeated import Repeated

        return self if n == 1 else Repeated(self, n)

    def linear(self, matrix: Array, shift: Array | None = None) -> "Distribution":
        """The law of matrix @ X + shift, without the parts that the matrix ignores."""
        from raresim_cli.model.laws.composites.linear import combine

        return combine([self], [matrix], shift)

    def absorb(self, matrix: Array, shift: Array) -> "Distribution | None":
        """For `linear`: the law of matrix @ X + shift, if this kind of law can take the map inside."""
        return None

    def with_steps(self, change: "Callable[[Distribution], Distribution]") -> "Distribution":
        """The walk with the same dependence, and `change` applied to each law that a step can have."""
        return change(self)

    def sums_cost(self, count: float) -> float:
        """The work of `sample_sums` for one entry of this size, in the units of `draw_cost`."""
        return count * self.draw_cost

    def sample_sums(self, rng: np.random.Generator, counts: Array) -> Array:
        """For each entry of `counts`, the sum of that many independent copies: shape (len(counts), dim)."""
        from raresim_cli.model.laws.composites.repeated import add_copies

        return add_copies(self, rng, counts)

    def sample_twisted(self, rng: np.random.Generator, thetas: Array) -> Array:
        """One sample under each row of `thetas`. This default suits few distinct rows; closed forms take any."""
        distinct, which = np.unique(thetas, axis=0, return_inverse=True)
        samples = np.empty(thetas.shape)
        for index, theta in enumerate(distinct):
            chosen = which.ravel() == index
            samples[chosen] = self.twisted(theta).sample(rng, int(chosen.sum()))
        return samples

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

    def atoms(self) -> "tuple[float, Distribution] | None":
        """The log of the total mass in atoms and the law given an atom: (0, self) if discrete, None if it has none."""
        return None

    @property
    def lattice(self) -> Lattice | None:
        """The coarsest lattice that holds a scalar law. For a vector law, ask `linear` for a coordinate."""
        return None

    @property
    def analytic_shift(self) -> Array | None:
        """The c for which exp(cgf(z) - c.z) grows less than exponentially within 45 degrees of the imaginary axis.

        A law gives it only if `cgf` holds for all z off the real axis and the modulus falls steadily along vertical
        lines, as for normal and gamma laws and their sums. A contour may then bend.
        """
        return None

    def components(self) -> "list[tuple[float, Distribution]]":
        """The law as a mixture: log weights and laws."""
        return [(0.0, self)]

    def branches(self) -> "list[tuple[float, Distribution]]":
        """The walk as a mixture, drawn once a path, of walks with convex rate functions: log weights and step laws."""
        return [(0.0, self)]

    def factors(self) -> "list[tuple[Array, Distribution]]":
        """Mutually independent groups of coordinates: their indices and their laws."""
        return [(np.arange(self.dim), self)]

    def cautions(self, theta: Array) -> list[str]:
        """Notes on an answer that rests on this step law twisted by theta, such as thin data."""
        return []

    @cached_property
    def mean(self) -> Array:
        return self.gradient(np.zeros(self.dim))

    @cached_property
    def domain(self) -> tuple[float, float]:
        """The ends of the interval on which a scalar law's cgf is finite."""
        return -self.reach(-np.ones(1)), self.reach(np.ones(1))

    @cached_property
    def support(self) -> tuple[float, float]:
        """The least and greatest values of a scalar law."""
        return -self.extent(-np.ones(1)), self.extent(np.ones(1))
