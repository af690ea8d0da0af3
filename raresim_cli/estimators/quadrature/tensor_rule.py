"""Product trapezoid rules in two and three dimensions."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from raresim_cli.estimators.quadrature.enclosure import Enclosure
from raresim_cli.estimators.quadrature.integrand import Line
from raresim_cli.estimators.quadrature.line_rule import NEGLIGIBLE, alias_period
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import Array

_MOST_WORK = 6e6
_CHUNK = 8192
_SLOW_DECAY = 40.0
"""With a radius beyond this, the error falls like a power of the grid's size and not exponentially."""


def tensor_rule(line: Line, tolerance: float) -> Enclosure:
    """Refines a grid in v = stretch * sinh(y) until two grids agree, inside a ball that the envelope vouches for."""
    if line.kernel.spans.all():
        return _periodic_rule(line)
    if line.kernel.spans.any():
        raise NumericalFailure("quadrature cannot mix lattice and continuous coordinates that depend on each other")
    radius, beyond = _radius(line, tolerance / 100)
    # Only a law whose transform cannot rise again may be sampled sparsely far out.
    steady = line.law.analytic_shift is not None
    stretch = 3.0 if steady else max(3.0, radius)
    end = math.asinh(radius / stretch)
    count = math.ceil(end * stretch / (1.3 if steady else 1.0))
    totals: list[float] = []
    best, evaluations = line.enclose(0.0, math.inf, 0), 0
    while (2 * count + 1) ** line.law.dim / 2 * line.law.cost <= _MOST_WORK:
        y = np.arange(-count, count + 1) * (end / count)
        nodes, weights = stretch * np.sinh(y), stretch * np.cosh(y) * (end / count)
        total, rounding, used = _sum(line, line.axes, [nodes] * line.law.dim, [weights] * line.law.dim, radius)
        totals.append(total)
        evaluations += used
        if len(totals) >= 3 and total > 0:
            latest, earlier = abs(totals[-1] - totals[-2]) / total, abs(totals[-2] - totals[-3]) / total
            # In case two grids agree by chance: what the earlier change predicts, at the rate that the decay allows.
            predicted = min(earlier, earlier**1.5) if radius < _SLOW_DECAY else earlier
            change = 2 * max(latest, predicted) * total
            if latest <= earlier / 2 or change <= rounding + beyond:
                best = line.enclose(total, change + rounding + beyond, evaluations)
                if best.relative_error <= tolerance or change <= rounding + beyond:
                    break
        count = math.ceil(1.4 * count)
    return best


def _radius(line: Line, share: float) -> tuple[float, float]:
    """The radius in v outside which the integrand's bound has less than `share` of the peak's mass, and that mass."""
    dim = line.law.dim
    grid = _cube(dim, 41 if dim == 2 else 9)
    directions = _unit(np.concatenate([grid[grid.max(axis=1) == 1], line.ridges]))
    radii = 5 * 1.25 ** np.arange(36)
    shells = np.empty(0)
    for batch in np.split(radii, [5, 14, 24]):
        if batch[0] > 10:
            directions = np.concatenate([directions, _crests(line, directions, batch[-1])])
        bound = np.exp(line.log_bound(batch[:, None, None] * (directions @ line.axes.T))).max(axis=1)
        shells = np.append(shells, bound * (2 * math.pi if dim == 2 else 4 * math.pi) * batch**dim * 0.32)
        if shells[-1] < 1e-3 * share:
            break
    beyond = np.cumsum(shells[::-1])[::-1] + 10 * shells[-1]
    enough = beyond < share * (2 * math.pi) ** (dim / 2)
    if not enough.any():
        raise NumericalFailure(
            "the transform decays too slowly, as with atoms, few steps or more faces than dimensions"
        )
    first = int(np.argmax(enough))
    return float(radii[first]), float(beyond[first])


def _crests(line: Line, directions: Array, radius: float) -> Array:
    """Climbs from the highest directions to the tops of their ridges, which far out are too narrow for a grid."""
    crests = directions[np.argsort(-line.log_bound(radius * directions @ line.axes.T))[:4]]
    stride, neighbours = 0.15, _cube(line.law.dim, 3)
    while stride > 0.5 / radius:
        trials = _unit(crests[:, None] + stride * neighbours)
        crests = trials[np.arange(len(crests)), line.log_bound(radius * trials @ line.axes.T).argmax(axis=1)]
        stride /= 1.7
    return crests


def _cube(dim: int, points: int) -> Array:
    return np.stack(np.meshgrid(*[np.linspace(-1, 1, points)] * dim), axis=-1).reshape(-1, dim)


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _periodic_rule(line: Line) -> Enclosure:
    """A whole period in each coordinate of a lattice law."""
    spans = line.kernel.spans
    counts = [math.ceil(alias_period(line, axis) / span) // 2 for axis, span in enumerate(spans)]
    if math.prod(2 * count + 1 for count in counts) / 2 * line.law.cost > _MOST_WORK:
        raise NumericalFailure("the lattice is too fine to sum over")
    steps = [2 * math.pi / ((2 * count + 1) * span) for count, span in zip(counts, spans, strict=True)]
    nodes = [step * np.arange(-count, count + 1) for step, count in zip(steps, counts, strict=True)]
    weights = [np.full(len(axis), step) for axis, step in zip(nodes, steps, strict=True)]
    total, rounding, used = _sum(line, np.eye(len(spans)), nodes, weights, math.inf)
    volume = math.exp(line.log_volume)
    return line.enclose(total / volume, rounding / volume + 1000 * math.exp(-NEGLIGIBLE), used)


def _sum(
    line: Line, axes: Array, nodes: Sequence[Array], weights: Sequence[Array], radius: float
) -> tuple[float, float, int]:
    """The weighted sum at t = axes @ v over a symmetric grid of v, its rounding, and the points used."""
    total, rounding, used = 0.0, 0.0, 0
    for v, weight in _half_grid(nodes, weights, radius):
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
