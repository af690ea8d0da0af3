"""What the nodes of a twisted mesh give besides moments: an exact sampler, and a bound on the transform's modulus."""

import math
from functools import reduce
from itertools import product

import numpy as np

from raresim_cli.model.laws.functions.mesh_of_inputs import Weighted
from raresim_cli.model.laws.functions.sampled_function import values_of
from raresim_cli.model.laws.tabulated.table_samplers import GuideTable
from raresim_cli.model.numerics.arrays import Array, quiet
from raresim_cli.model.numerics.lobatto import ORDER

_FLOOR, _MOST_BULGE, _SLACK = 70.0, 8.0, 0.005
"""Margin: in logarithms: the depth below which a cell counts as flat, its greatest bulge, and what every cap gains."""
_LEVELS = np.append(0.0, 4.0 ** np.arange(-5, 7))
"""Tuning: the slices of a density, in units of one over its standard deviation. What lies above is counted whole."""
_MARGIN = 1.2
"""Margin: for what a variation measured at the nodes misses between them."""
_MOST_LINES = 128
"""Tuning: the lines of nodes on which the bound is taken. Each stands for its neighbours."""


def _distinct(count: int) -> Array:
    """The nodes of an axis, with those that two panels share taken once."""
    return np.append(np.flatnonzero(np.arange(count) % ORDER < ORDER - 1), count - 1)


class CellSampler:
    """Rejection from a staircase over the cells between nodes. A draw is tested against the true twisted density."""

    @quiet
    def __init__(self, table: Weighted) -> None:
        mesh = table.mesh
        self.formulas, self.axes, self.theta = mesh.formulas, mesh.axes, table.theta
        picks = [_distinct(len(x)) for x in mesh.x]
        self.edges = [panels.nodes[pick] for panels, pick in zip(mesh.panels, picks, strict=True)]
        self.widths = [np.diff(edges) for edges in self.edges]
        levels = np.maximum(table.exponents[np.ix_(*picks)], table.top - _FLOOR)
        # Between nodes h apart a function tops its chord by at most h^2 |f''| / 8, and this is four times that.
        bulges = np.zeros(levels.shape)
        for axis, widths in enumerate(self.widths):
            bends = np.abs(np.diff(np.diff(levels, axis=axis) / mesh.spread(widths, axis), axis=axis))
            bends *= mesh.spread(np.maximum(widths[:-1], widths[1:]) / 2, axis)
            bulges += np.pad(bends, [(j == axis,) * 2 for j in range(levels.ndim)] * np.ones((1, 1), int), "edge")
        raised = levels + np.minimum(bulges, _MOST_BULGE) + _SLACK
        corners = product(*[(slice(None, -1), slice(1, None))] * levels.ndim)
        self.caps = reduce(np.maximum, (raised[corner] for corner in corners))
        areas = (np.exp(self.caps - table.top) * mesh.joint(self.widths, np.multiply)).ravel()
        self.cells, self.acceptance = GuideTable(areas), math.exp(table.log_mass - table.top) / float(areas.sum())

    @quiet
    def sample(self, rng: np.random.Generator, size: int) -> Array:
        count = math.ceil(1.02 * size / self.acceptance) + 16  # so that one round nearly always does
        cells = self.cells.sample(rng, count)
        excess, variables = rng.standard_exponential(count) - self.caps.take(cells), {}
        indices = np.unravel_index(cells, self.caps.shape) if len(self.axes) > 1 else (cells,)
        for axis, edges, widths, index in zip(self.axes, self.edges, self.widths, indices, strict=True):
            variables[axis.name], logs = axis.at(edges.take(index) + widths.take(index) * rng.random(count))
            excess += logs
        values = values_of(self.formulas, variables)
        found = values.compress(excess + np.dot(values, self.theta) > 0, axis=0)[:size]
        return found if len(found) == size else np.concatenate([found, self.sample(rng, size - len(found))])


class ModulusBound:
    """A bound on |E exp(i t phase)| that falls with t, for phase = direction . values.

    Along a line of nodes the phase has the density p / |d phase / du|. Each horizontal slice of that density, of mass m
    and total variation V, has a transform of at most m sinc(t m / V), since the uniform is the worst such density.
    """

    @quiet
    def __init__(self, table: Weighted, direction: Array) -> None:
        mesh, phases = table.mesh, table.deviations @ direction
        self.slices: list[tuple[Array, Array]] = []
        for axis, rule in enumerate(mesh.rule):
            pick = _distinct(len(rule))
            weights = np.moveaxis(table.weights, axis, -1).reshape(-1, len(rule))
            cumulative = np.cumsum(weights.sum(axis=1))
            marks = (np.arange(_MOST_LINES) + 0.5) / _MOST_LINES * cumulative[-1]
            lines, counts = np.unique(np.searchsorted(cumulative, marks), return_counts=True)
            density, phase = (weights[lines] / rule)[:, pick], np.moveaxis(phases, axis, -1).reshape(-1, len(rule))
            masses = (density[:, 1:] + density[:, :-1]) * np.diff(mesh.panels[axis].nodes[pick])
            masses /= masses.sum(axis=1, keepdims=True)
            self.slices.append(_sliced(masses, phase[lines][:, pick], counts / _MOST_LINES))

    def __call__(self, t: Array) -> Array:
        bounds = []
        for masses, lengths in self.slices:
            # Margin: keeps sin(a) / a clear of 0 / 0 and of overflow.
            angle = np.clip(t[:, None] * lengths, 1e-20, 1e300)
            bounds.append(1 - masses.sum() + (np.sin(np.minimum(angle, math.pi / 2)) / angle) @ masses)
        # Margin: over the rounding of a transform.
        return np.clip(np.min(bounds, axis=0), 1e-15, 1.0)


def _sliced(masses: Array, phase: Array, shares: Array) -> tuple[Array, Array]:
    """Each slice's share of the whole law, and its mass over its variation."""
    middle, steps = (phase[:, 1:] + phase[:, :-1]) / 2, np.diff(phase)
    sd = np.sqrt((masses * (middle - (masses * middle).sum(axis=1, keepdims=True)) ** 2).sum(axis=1, keepdims=True))
    # Margin: keeps the levels finite where the phase is constant.
    levels = _LEVELS[:, None, None] / np.maximum(sd, 1e-150)
    slices = np.clip(np.nan_to_num(masses / np.abs(steps)), levels[:-1], levels[1:]) - levels[:-1]
    within = (slices * np.abs(steps)).sum(axis=-1)
    # Where the phase turns back, the density of the next branch starts afresh: the signs count that.
    variations = _MARGIN * np.abs(np.diff(slices * np.sign(steps), prepend=0, append=0)).sum(axis=-1)
    kept = within > 0
    return (within * shares)[kept], (within / variations)[kept]
