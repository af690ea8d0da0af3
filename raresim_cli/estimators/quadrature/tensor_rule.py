"""Product trapezoid rules in two and three dimensions."""

import math
from collections.abc import Iterator, Sequence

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
_RADII = np.split(5 * 1.25 ** np.arange(36), [5, 14, 24])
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


def tensor_rule(line: Line, tolerance: float) -> Enclosure:
    """The product trapezoid rule in y, where v = stretch * sinh(y), over a ball in v.

    For an analytic integrand the error falls exponentially in the grid's side: Trefethen and Weideman, "The
    exponentially convergent trapezoidal rule", 2014. The bound is an estimate: twice the change between the last two
    of three grids, plus the envelope's mass outside the ball, plus rounding.
    """
    if line.kernel.spans.all():
        return _periodic_rule(line)
    if line.kernel.spans.any():
        raise NumericalFailure("quadrature cannot mix lattice and continuous coordinates that depend on each other")
    radius, beyond = _radius(line, tolerance * _BEYOND_SHARE)
    # Only a law whose transform cannot rise again may be sampled sparsely far out.
    steady = line.law.analytic_shift is not None
    stretch = _STRETCH if steady else max(_STRETCH, radius)
    end = math.asinh(radius / stretch)
    count = math.ceil(end * stretch / (_FIRST_STEADY_SPACING if steady else _FIRST_SPACING))
    totals: list[float] = []
    best, evaluations = line.enclose(0.0, math.inf, 0), 0
    while (2 * count + 1) ** line.law.dim / 2 * line.law.cost <= WORK:
        y = np.arange(-count, count + 1) * (end / count)
        nodes, weights = stretch * np.sinh(y), stretch * np.cosh(y) * (end / count)
        total, rounding, used = _sum(line, line.axes, [nodes] * line.law.dim, [weights] * line.law.dim, radius)
        totals.append(total)
        evaluations += used
        if len(totals) >= 3 and total > 0:
            latest, earlier = abs(totals[-1] - totals[-2]) / total, abs(totals[-2] - totals[-3]) / total
            # In case two grids agree by chance: what the earlier change predicts, at the rate that the decay allows.
            predicted = min(earlier, earlier**_FAST_RATE) if radius < _SLOW_DECAY else earlier
            change = 2 * max(latest, predicted) * total
            converging, converged = latest <= earlier / 2, change <= rounding + beyond
            if converging or converged:
                best = line.enclose(total, change + rounding + beyond, evaluations)
                if best.relative_error <= tolerance or converged:
                    break
        count = math.ceil(_GROWTH * count)
    return best


def _radius(line: Line, share: float) -> tuple[float, float]:
    """The radius in v outside which the integrand's bound has less than `share` of the peak's mass, and that mass."""
    dim = line.law.dim
    grid = _cube(dim, _DIRECTIONS[dim])
    directions = _unit(np.concatenate([grid[grid.max(axis=1) == 1], line.ridges]))
    shells = np.empty(0)
    for batch in _RADII:
        if batch[0] > _NARROW_RIDGES:
            directions = np.concatenate([directions, _crests(line, directions, batch[-1])])
        bound = np.exp(line.log_bound(batch[:, None, None] * (directions @ line.axes.T))).max(axis=1)
        shells = np.append(shells, bound * (2 * math.pi if dim == 2 else 4 * math.pi) * batch**dim * _SHELL)
        if shells[-1] < _LAST_SHELL * share:
            break
    beyond = np.cumsum(shells[::-1])[::-1] + _SHELLS_BEYOND * shells[-1]
    enough = beyond < share * (2 * math.pi) ** (dim / 2)
    if not enough.any():
        raise NumericalFailure(
            "the transform decays too slowly, as with atoms, few steps or more faces than dimensions"
        )
    first = int(np.argmax(enough))
    return float(np.concatenate(_RADII)[first]), float(beyond[first])


def _crests(line: Line, directions: Array, radius: float) -> Array:
    """Climbs from the highest directions to the tops of their ridges, which far out are too narrow for a grid."""
    crests = directions[np.argsort(-line.log_bound(radius * directions @ line.axes.T))[:_CRESTS]]
    angle, neighbours = _FIRST_CLIMB, _cube(line.law.dim, 3)
    while angle > 0.5 / radius:
        trials = _unit(crests[:, None] + angle * neighbours)
        crests = trials[np.arange(len(crests)), line.log_bound(radius * trials @ line.axes.T).argmax(axis=1)]
        angle /= _CLIMB_RATIO
    return crests


def _cube(dim: int, points: int) -> Array:
    return np.stack(np.meshgrid(*[np.linspace(-1, 1, points)] * dim), axis=-1).reshape(-1, dim)


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _periodic_rule(line: Line) -> Enclosure:
    """A whole period in each coordinate of a lattice law. Nothing is cut off, so the bound is aliasing and rounding."""
    spans = line.kernel.spans
    counts = [math.ceil(Aliasing(line, axis).period() / span) // 2 for axis, span in enumerate(spans)]
    if math.prod(2 * count + 1 for count in counts) / 2 * line.law.cost > WORK:
        raise NumericalFailure("the lattice is too fine to sum over")
    steps = [2 * math.pi / ((2 * count + 1) * span) for count, span in zip(counts, spans, strict=True)]
    nodes = [step * np.arange(-count, count + 1) for step, count in zip(steps, counts, strict=True)]
    weights = [np.full(len(axis), step) for axis, step in zip(nodes, steps, strict=True)]
    total, rounding, used = _sum(line, np.eye(len(spans)), nodes, weights, math.inf)
    volume = math.exp(line.log_volume)
    return line.enclose(total / volume, rounding / volume + _PERIODIC_ALIASING, used)


def _sum(
    line: Line, axes: Array, nodes: Sequence[Array], weights: Sequence[Array], radius: float
) -> tuple[float, float, int]:
    """The weighted sum at t = axes @ v over a symmetric grid of v, its rounding, and the points used."""
    total, rounding, used = 0.0, 0.0, 0
    for v, weight in _half_grid(nodes, weights, radius):
        checkpoint()
        offset = 1j * (v @ axes.T)
        with np.errstate(divide="ignore"):
            log_characteristic = line.log_characteristic(offset)
        log_weight = line.log_kernel_ratio(offset) + np.log(weight)
        log_terms = log_characteristic + log_weight
        total += float(np.exp(log_terms.real) @ np.cos(log_terms.imag))
        rounding += line.rounding(offset, log_characteristic, log_weight)
        used += len(v)
    return total, rounding, used


def _half_grid(nodes: Sequence[Array], weights: Sequence[Array], radius: float) -> Iterator[tuple[Array, Array]]:
    """Chunks of the points up to the centre, each but the centre also standing for its mirror image."""
    shape = [len(axis) for axis in nodes]
    centre = math.prod(shape) // 2
    for first in range(0, centre + 1, _CHUNK):
        flat = np.arange(first, min(first + _CHUNK, centre + 1))
        indices = np.unravel_index(flat, shape)
        v = np.stack([axis[index] for axis, index in zip(nodes, indices, strict=True)], axis=1)
        weight = np.where(flat == centre, 1.0, 2.0)
        for axis, index in zip(weights, indices, strict=True):
            weight *= axis[index]
        inside = np.einsum("ij,ij->i", v, v) <= radius**2
        if inside.any():
            yield v[inside], weight[inside]
