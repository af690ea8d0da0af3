"""The sets in which a statistic may lie."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from raresim_cli.model.expression import Expression
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.decimals import times


class Event(ABC):
    """A set of points. Events are immutable and hash by identity."""

    @abstractmethod
    def contains(self, x: Array) -> Array:
        """Membership: (..., dim) to (...)."""

    @abstractmethod
    def scaled(self, factor: float) -> "Event":
        """The set of factor * x, for a positive factor."""

    @property
    def convex(self) -> bool:
        """True only where convexity is certain."""
        return False

    def pieces(self) -> "tuple[Event, ...]":
        """Sets whose union this is, none of them a union."""
        return (self,)


def _along(x: Array, row: Array) -> Array:
    """x @ row, with no arithmetic for the row of a box."""
    if len(used := row.nonzero()[0]) != 1:
        return x @ row
    return x[..., used[0]] if row[used[0]] == 1 else x[..., used[0]] * row[used[0]]


@dataclass(frozen=True, eq=False)
class Polyhedron(Event):
    """low <= matrix @ x <= high, row by row; an infinite end is absent, and an open end excludes ties."""

    matrix: Array
    low: Array
    high: Array
    open_low: Array
    open_high: Array

    @classmethod
    def closed(cls, matrix: Array, low: Array, high: Array) -> "Polyhedron":
        return cls(matrix, low, high, np.zeros(len(low), bool), np.zeros(len(low), bool))

    def contains(self, x: Array) -> Array:
        inside = np.ones(x.shape[:-1], bool)
        for row, low, high, open_low, open_high in zip(
            self.matrix, self.low, self.high, self.open_low, self.open_high, strict=True
        ):
            y = _along(x, row)
            if low > -np.inf:
                inside &= y > low if open_low else y >= low
            if high < np.inf:
                inside &= y < high if open_high else y <= high
        return inside

    def scaled(self, factor: float) -> "Polyhedron":
        low, high = (np.array([times(end, factor) for end in ends.tolist()]) for ends in (self.low, self.high))
        return replace(self, low=low, high=high)

    @property
    def convex(self) -> bool:
        return True

    def rows(self, chosen: Array) -> "Polyhedron":
        """The larger set bounded by the chosen rows alone."""
        columns = self.matrix, self.low, self.high, self.open_low, self.open_high
        return Polyhedron(*(column[chosen] for column in columns))

    def half_spaces(self) -> tuple[Array, Array]:
        """Normals N and levels c such that the closure is N @ x >= c."""
        lower, upper = np.isfinite(self.low), np.isfinite(self.high)
        normals = np.concatenate([self.matrix[lower], -self.matrix[upper]])
        return normals, np.concatenate([self.low[lower], -self.high[upper]])


@dataclass(frozen=True, eq=False)
class Paraboloid(Event):
    """x_1 >= v_1 + sum over j >= 2 of curvature_j (x_j - v_j)^2."""

    vertex: Array
    curvature: Array

    def margin(self, x: Array) -> Array:
        offset = x - self.vertex
        return offset[..., 0] - offset[..., 1:] ** 2 @ self.curvature

    def contains(self, x: Array) -> Array:
        return self.margin(x) >= 0

    def scaled(self, factor: float) -> "Paraboloid":
        return Paraboloid(self.vertex * factor, self.curvature / factor)

    @property
    def convex(self) -> bool:
        return bool(np.all(self.curvature >= 0))


@dataclass(frozen=True, eq=False)
class Region(Event):
    """The points x for which a condition in x1, x2, ... holds at x / unit."""

    condition: Expression
    unit: float = 1.0
    slack: Callable[[Array], Array] | None = None
    """Where ties matter: how far rounding may have moved each coordinate of a point."""

    def variables(self, x: Array) -> dict[str, Array]:
        return {f"x{j + 1}": x[..., j] / self.unit for j in range(x.shape[-1])}

    def contains(self, x: Array) -> Array:
        if self.slack is None:
            value = self.condition.evaluate(self.variables(x))
        else:
            value, _ = self.condition.evaluate_with_ties(self.variables(x), self.variables(self.slack(x)))
        return np.broadcast_to(value > 0, x.shape[:-1])

    def scaled(self, factor: float) -> "Region":
        return Region(self.condition, self.unit * factor)


@dataclass(frozen=True, eq=False)
class AnyOf(Event):
    """A union; the parts may overlap."""

    parts: tuple[Event, ...]

    def contains(self, x: Array) -> Array:
        return np.any([part.contains(x) for part in self.parts], axis=0)

    def scaled(self, factor: float) -> "AnyOf":
        return AnyOf(tuple(part.scaled(factor) for part in self.parts))

    def pieces(self) -> tuple[Event, ...]:
        return tuple(piece for part in self.parts for piece in part.pieces())
