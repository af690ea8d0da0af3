"""From a cone's generators to its faces, by Motzkin's double description method.

The arithmetic is exact, so no tolerance decides which faces there are, and lattice points on a face stay on it.
"""

import math
from fractions import Fraction
from operator import mul

import numpy as np

from raresim_cli.model.errors import ModelError
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.sets.events import Polyhedron

MOST_FACES = 500
"""Tuning: the work of finding the faces grows as their cube."""
_MODEST = 10_000
"""Tuning: whole numbers up to this keep a face exact on a lattice, and its rows of like size."""
Vector = tuple[int, ...]


def cone(vertex: Array, generators: Array, free: Array) -> Polyhedron:
    """vertex + non-negative combinations of the rows of `generators` + any combination of the rows of `free`."""
    directions = [_integers(row) for row in (*free, *-free, *generators)]
    equalities, inequalities = _dual(directions, len(vertex))
    if not equalities and not inequalities:
        raise ModelError(
            "These vectors span the whole space, so the cone holds every point. Remove some.", "generators"
        )
    rows = [_modest(normal) for normal in (*inequalities, *equalities)]
    point = _decimals(vertex)
    low = np.array([float(sum(map(mul, row, point))) for row in rows])
    high = np.where(np.arange(len(rows)) < len(inequalities), np.inf, low)
    return Polyhedron.closed(np.array(rows, float), low, high)


def _dual(directions: list[Vector], dim: int) -> tuple[list[Vector], list[Vector]]:
    """The lines and extreme rays of the cone of all a with a.g >= 0 for each direction g."""
    lines = [tuple(int(i == j) for j in range(dim)) for i in range(dim)]
    rays: dict[Vector, int] = {}  # each with a bit set for every direction so far to which it is orthogonal
    for index, direction in enumerate(directions):
        bit = 1 << index
        pivot = next((line for line in lines if _dot(line, direction)), None)
        if pivot is None:
            rays = _cut(rays, direction, bit)
            continue
        lines.remove(pivot)
        if _dot(pivot, direction) < 0:
            pivot = tuple(-x for x in pivot)
        lines = [_level(pivot, line, direction) for line in lines]
        rays = {_level(pivot, ray, direction): tight | bit for ray, tight in rays.items()} | {pivot: bit - 1}
    return lines, list(rays)


def _cut(rays: dict[Vector, int], direction: Vector, bit: int) -> dict[Vector, int]:
    """The rays on the right side of a direction, and a new one wherever an edge crosses to the wrong side."""
    sides = {ray: _dot(ray, direction) for ray in rays}
    kept = {ray: tight if sides[ray] else tight | bit for ray, tight in rays.items() if sides[ray] >= 0}
    outside = [ray for ray in rays if sides[ray] < 0]
    for inner in (ray for ray in rays if sides[ray] > 0):
        checkpoint()
        for outer in outside:
            shared = rays[inner] & rays[outer]
            if not any(tight & shared == shared and ray not in (inner, outer) for ray, tight in rays.items()):
                kept[_level(inner, outer, direction)] = shared | bit
        if len(kept) > MOST_FACES:
            raise ModelError(f"The cone passes the limit of {MOST_FACES} faces. Use fewer generators.", "generators")
    return kept


def _level(pivot: Vector, vector: Vector, direction: Vector) -> Vector:
    """The vector, moved along the pivot until it is orthogonal to the direction."""
    up, down = _dot(pivot, direction), _dot(vector, direction)
    if not down:
        return vector
    moved = [up * v - down * p for v, p in zip(vector, pivot, strict=True)]
    divisor = math.gcd(*moved)
    return tuple(x // divisor for x in moved)


def _dot(left: Vector, right: Vector) -> int:
    return sum(map(mul, left, right))


def _decimals(row: Array) -> list[Fraction]:
    """The numbers as they were typed: 0.1 is a tenth."""
    return [Fraction(repr(float(x))) for x in row]


def _integers(row: Array) -> Vector:
    fractions = _decimals(row)
    scale = math.lcm(*(x.denominator for x in fractions))
    return tuple(int(x * scale) for x in fractions)


def _modest(normal: Vector) -> list[Fraction]:
    """Small whole numbers as they are, and large ones scaled to at most 1."""
    largest = max(map(abs, normal))
    return [Fraction(x, largest if largest > _MODEST else 1) for x in normal]
