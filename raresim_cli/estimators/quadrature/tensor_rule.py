"""Product trapezoid rules in two and three dimensions."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from raresim_cli.estimators.quadrature.enclosure import Enclosure
from raresim_cli.estimators.quadrature.goal import WORK
from raresim_cli.estimators.quadrature.grid import DEPTH, Aliasing
from raresim_cli.estimators.quadrature.integrand import Line
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.clock import checkpoint

_CHUNK = 8192
"""Tuning: so many points keep the working arrays in the processor's cache."""
_MOST_KEPT = 2**15
"""Tuning: grids of up to so many points are kept, as building one costs more than its sum. They take under 20 MB."""
_STRETCH = 3.0
"""Tuning: in widths of the peak, where the grid turns from even to geometric."""
_FIRST_SPACING, _FIRST_STEADY_SPACING = 1.0, 1.3
"""Tuning: of the first grid at the peak, in widths. A normal peak then has an error of exp(-2 (pi / spacing)^2)."""
_GROWTH = 1.4
"""Tuning: the ratio of successive grids' sides. Less gives changes too small to estimate an error from."""
_SLOW_DECAY = 40.0
"""Tuning: with a radius beyond this, the error is taken to fall like a power of the grid's size, not exponentially."""
_FAST_RATE = 1.5
"""Margin: an error e becomes e^2 on the next grid for a normal peak, and e^1.4 for an exponential rate."""
_BEYOND_SHARE = 0.01
"""Tuning: the share of the tolerance that is left to what lies outside the ball."""
_RADII = 5 * 1.25 ** np.arange(36)
_BATCHES = np.split(_RADII, [5, 14, 24])
"""Tuning: the balls that are tried, in widths of the peak and in batches."""
_SHELL = 0.32
"""Derived: a shell from r to 1.25 r has (1.25^d - 1) / d <= 0.32 times r times the area of its inner sphere."""
_LAST_SHELL, _SHELLS_BEYOND = 1e-3, 10.0
"""Margin: the search ends on a shell with this share of the allowance, and those beyond count as so many like it."""
_DIRECTIONS = {2: 41, 3: 9}
"""Tuning: by dimension, the points along a side of the cube whose faces give the directions to search."""
_NARROW_RIDGES = 10.0
"""Tuning: beyond this radius, a ridge can pass between those directions."""
_CRESTS, _FIRST_CLIMB, _CLIMB_RATIO = 4, 0.15, 1.7
"""Tuning: so many directions climb, in steps that start at about the grid's angle and shrink by this ratio."""
_PERIODIC_ALIASING = 1000 * math.exp(-DEPTH)
"""Margin: over the 3^3 - 1 nearest images, each under (2 pi)^2 exp(-DEPTH)."""


class Nodes(NamedTuple):
    """Some points of a grid, as the columns of v. Each but the centre also stands for its mirror image."""

    v: Array
    weights: Array
    lengths: Array


class Peak(Protocol):
    """An integrand over its value at the saddle, in coordinates v in which it starts as a standard normal curve."""

    dim: int
    cost: float
    is_steady: bool
    """Whether its modulus cannot rise again, so that it may be sampled sparsely far out."""

    @property
    def ridges(self) -> Array:
        """Unit vectors along which it may fall slowly."""

    def log_bound(self, v: Array) -> Array:
        """On its modulus, at each column of v and beyond."""

    def summed(self, nodes: Nodes) -> tuple[float, float]:
        """The weighted sum of its real part, and the rounding in that."""

    def enclose(self, total: float, error: float, evaluations: int) -> Enclosure: ...


class _OnLine:
    def __init__(self, line: Line, axes: Array) -> None:
        self._line, self._axes, self.enclose = line, axes, line.enclose
        self.dim, self.cost, self.is_steady = line.law.dim, line.law.cost, line.law.analytic_shift is not None

    @property
    def ridges(self) -> Array:
        return self._line.ridges

    def log_bound(self, v: Array) -> Array:
        return self._line.log_bound(v.T @ self._axes.T)

    def summed(self, nodes: Nodes) -> tuple[float, float]:
        line, offset = self._line, 1j * (nodes.v.T @ self._axes.T)
        with np.errstate(divide="ignore"):
            log_characteristic = line.log_characteristic(offset)
        log_weight = line.log_kernel_ratio(offset) + np.log(nodes.weights)
        log_terms = log_characteristic + log_weight
        total = float(np.exp(log_terms.real) @ np.cos(log_terms.imag))
        return total, line.rounding(offset, log_characteristic, log_weight)


def tensor_rule(line: Line, tolerance: float) -> Enclosure:
    if line.kernel.spans.all():
        return _periodic_rule(line)
    if line.kernel.spans.any():
        raise NumericalFailure("quadrature cannot mix lattice and continuous coordinates that depend on each other")
    return ball_rule(_OnLine(line, line.axes), tolerance)


def ball_rule(peak: Peak, tolerance: float, work: float = WORK) -> Enclosure:
    """The product trapezoid rule in y, where v = stretch * sinh(y), over a ball in v.

    For an analytic integrand the error falls exponentially in the grid's side: Trefethen and Weideman, "The
    exponentially convergent trapezoidal rule", 2014. The bound is an estimate: twice the change between the last two
    of three grids, plus the envelope's mass outside the ball, plus rounding.
    """
    radius, beyond = _radius(peak, tolerance * _BEYOND_SHARE)
    stretch = _STRETCH if peak.is_steady else max(_STRETCH, radius)
    count = math.ceil(
        math.asinh(radius / stretch) * stretch / (_FIRST_STEADY_SPACING if peak.is_steady else _FIRST_SPACING)
    )
    totals: list[float] = []
    best, evaluations = (0.0, math.inf, 0), 0
    while (points := (2 * count + 1) ** peak.dim) / 2 * peak.cost <= work:
        total, rounding, used = _sum(
            peak, (_ball if points > _MOST_KEPT else _kept_ball)(peak.dim, count, stretch, radius)
        )
        totals.append(total)
        evaluations += used
        if len(totals) >= 3 and total > 0:
            latest, earlier = abs(totals[-1] - totals[-2]) / total, abs(totals[-2] - totals[-3]) / total
            # In case two grids agree by chance: what the earlier change predicts, at the rate that the decay allows.
            predicted = min(earlier, earlier**_FAST_RATE) if radius < _SLOW_DECAY else earlier
            change = 2 * max(latest, predicted) * total
            converging, converged = latest <= earlier / 2, change <= rounding + beyond
            if converging or converged:
                best = total, change + rounding + beyond, evaluations
                if best[1] <= tolerance * total or converged:
                    break
        count = math.ceil(_GROWTH * count)
    return peak.enclose(*best)


def _ball(dim: int, count: int, stretch: float, radius: float) -> Iterable[Nodes]:
    step = math.asinh(radius / stretch) / count
    y = np.arange(-count, count + 1) * step
    return _half_grid([stretch * np.sinh(y)] * dim, [stretch * np.cosh(y) * step] * dim, radius)


@lru_cache(maxsize=32)
def _kept_ball(dim: int, count: int, stretch: float, radius: float) -> Iterable[Nodes]:
    return list(_ball(dim, count, stretch, radius))


def _radius(peak: Peak, share: float) -> tuple[float, float]:
    """The radius in v outside which the integrand's bound has less than `share` of the peak's mass, and that mass."""
    dim = peak.dim
    directions, shells = np.concatenate([_faces(dim), peak.ridges]), list[float]()
    for batch in _BATCHES:
        if batch[0] > _NARROW_RIDGES:
            directions = np.concatenate([directions, _crests(peak, directions, batch[-1])])
        points = (directions.T[:, None] * batch[:, None]).reshape(dim, -1)
        bound = np.exp(peak.log_bound(points).reshape(len(batch), -1).max(axis=1))
        shells += (bound * batch**dim * ((2 * math.pi if dim == 2 else 4 * math.pi) * _SHELL)).tolist()
        if shells[-1] < _LAST_SHELL * share:
            break
    for first, radius in enumerate(_RADII[: len(shells)].tolist()):
        if (beyond := sum(shells[first:]) + _SHELLS_BEYOND * shells[-1]) < share * (2 * math.pi) ** (dim / 2):
            return radius, beyond
    raise NumericalFailure("the transform decays too slowly, as with atoms, few steps or more faces than dimensions")


def _crests(peak: Peak, directions: Array, radius: float) -> Array:
    """Climbs from the highest directions to the tops of their ridges, which far out are too narrow for a grid."""
    crests = directions[np.argsort(-peak.log_bound(radius * directions.T))[:_CRESTS]]
    angle, neighbours = _FIRST_CLIMB, _cube(peak.dim, 3)
    while angle > 0.5 / radius:
        trials = _unit(crests[:, None] + angle * neighbours)
        heights = peak.log_bound(radius * trials.reshape(-1, peak.dim).T).reshape(len(crests), -1)
        crests = trials[np.arange(len(crests)), heights.argmax(axis=1)]
        angle /= _CLIMB_RATIO
    return crests


@cache
def _faces(dim: int) -> Array:
    """Directions through the faces of a cube, one of each opposite pair."""
    grid = _cube(dim, _DIRECTIONS[dim])
    return _unit(grid[grid.max(axis=1) == 1])


@cache
def _cube(dim: int, points: int) -> Array:
    return np.stack(np.meshgrid(*[np.linspace(-1, 1, points)] * dim), axis=-1).reshape(-1, dim)


def _unit(vectors: Array) -> Array:
    return vectors / np.sqrt((vectors**2).sum(axis=-1, keepdims=True))


def _periodic_rule(line: Line) -> Enclosure:
    """A whole period in each coordinate of a lattice law. Nothing is cut off, so the bound is aliasing and rounding."""
    spans = line.kernel.spans
    counts = [math.ceil(Aliasing(line, axis).period() / span) // 2 for axis, span in enumerate(spans)]
    if math.prod(2 * count + 1 for count in counts) / 2 * line.law.cost > WORK:
        raise NumericalFailure("the lattice is too fine to sum over")
    steps = [2 * math.pi / ((2 * count + 1) * span) for count, span in zip(counts, spans, strict=True)]
    nodes = [step * np.arange(-count, count + 1) for step, count in zip(steps, counts, strict=True)]
    weights = [np.full(len(axis), step) for axis, step in zip(nodes, steps, strict=True)]
    total, rounding, used = _sum(_OnLine(line, np.eye(len(spans))), _half_grid(nodes, weights, math.inf))
    volume = math.exp(line.log_volume)
    return line.enclose(total / volume, rounding / volume + _PERIODIC_ALIASING, used)


def _sum(peak: Peak, grid: Iterable[Nodes]) -> tuple[float, float, int]:
    """The weighted sum, its rounding, and the points used."""
    total, rounding, used = 0.0, 0.0, 0
    for nodes in grid:
        checkpoint()
        part, error = peak.summed(nodes)
        total, rounding, used = total + part, rounding + error, used + len(nodes.weights)
    return total, rounding, used


def _half_grid(nodes: Sequence[Array], weights: Sequence[Array], radius: float) -> Iterator[Nodes]:
    """Chunks of the points of a symmetric grid up to its centre, as far as they lie within the radius."""
    shape = [len(axis) for axis in nodes]
    centre = math.prod(shape) // 2
    for first in range(0, centre + 1, _CHUNK):
        flat = np.arange(first, min(first + _CHUNK, centre + 1))
        indices = np.unravel_index(flat, shape)
        v = np.stack([axis[index] for axis, index in zip(nodes, indices, strict=True)], axis=1)
        weight = np.where(flat == centre, 1.0, 2.0)
        for axis, index in zip(weights, indices, strict=True):
            weight *= axis[index]
        squares = np.einsum("ij,ij->i", v, v)
        if (inside := squares <= radius**2).any():
            yield Nodes(np.ascontiguousarray(v[inside].T), weight[inside], np.sqrt(squares[inside]))
