"""One term, faded out past a level, as nodes and weights from which its transform is summed."""

import math
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from raresim_cli.estimators.convolution.blueprint import Clipped, IntegratedTail, Leaf, Points, Terminal
from raresim_cli.estimators.convolution.doubling import tabulate
from raresim_cli.estimators.convolution.fitting import Floors
from raresim_cli.estimators.convolution.leaf_tables import leaf_table, split_masses
from raresim_cli.estimators.convolution.log_table import Atoms, Errors, Growth, LogTable
from raresim_cli.estimators.convolution.readings import Depth, table_expectation
from raresim_cli.estimators.convolution.spans import Places
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.logs import log_sum_exp

RATIO = 3.0
"""Tuning: a taper falls from 1 at its level to 0 at this many times that. More means fewer bands, which cancel more."""
_SMOOTHNESS = 8
"""Tuning: the taper is the beta(s, s) distribution function, with s - 1 derivatives. More makes it steeper."""
_ALLOWED = Errors(1e-13, -80.0, -700.0)
"""Margin: a term's table is near rounding, and as deep as a double's range."""
_LADDER_DEPTH = 150.0
"""Tuning: an integrated tail or a clipped sum may need additions of its own, whose cost grows with the depth."""
_NODES, _WEIGHTS = legendre.leggauss(24)
_CELL_LENGTH, _CELL_FALL, _CELL_PHASE = 1.5, 12.0, 10.0
"""Margin: a cell's most length in u, change in log density and change in |z| y. Each alone could be twice that."""
_UNSEEN = 50.0
"""Margin: a cell whose twisted mass lies this far, in logs, under the largest need not follow the phase."""
_FADE_CELLS = 10
"""Derived: erfc(t d / 10 - 5) / 2 falls by 1 - 2e-12 over so many cells of phase 10, and leaks exp(-25) at t."""
_MOST_NODES = 2**20
"""Tuning: bounds the memory."""
_MOST_STEERING_CELLS = 200
"""Tuning: a real twist only steers the contour, so fewer cells will do."""


class Nodes(NamedTuple):
    """`base` holds the log weights under the taper at a level; `band` what the next level's taper adds to them."""

    y: Array
    base: Array
    band: Array
    cut: float
    """The mass that the base lacks."""


def _log_taper(y: Array, level: float) -> tuple[Array, Array]:
    """The logs of the share that is kept at each y, and of the share that is not."""
    kept, gone = np.where(y <= level, 0.0, -np.inf), np.where(y <= level, -np.inf, 0.0)
    ramp = (y > level) & (y < RATIO * level)
    for logs, distance in ((kept, RATIO * level - y[ramp]), (gone, y[ramp] - level)):
        logs[ramp] = np.log(special.betainc(_SMOOTHNESS, _SMOOTHNESS, distance / ((RATIO - 1) * level)))
    return kept, gone


def _log_shares(y: Array, level: float) -> tuple[Array, Array, Array]:
    """Kept and not kept at this level, and kept at the next but not at this."""
    kept, gone = _log_taper(y, level)
    return kept, gone, np.minimum(gone, _log_taper(y, RATIO * level)[0])


def _enumerated(parts: Array) -> tuple[Array, Array]:
    """For cells of so many parts each, and at least one: the cell of every part, and its place in it."""
    counts = np.maximum(parts, 1).astype(int)
    cell = np.repeat(np.arange(len(counts)), counts)
    return cell, np.arange(len(cell)) - (np.cumsum(counts) - counts)[cell]


class TaperedLeaf:
    def __init__(self, node: Terminal, power: float, unit: float) -> None:
        self.node, self.power = node, power
        self._cells, self._beyond = cache(self._cells_up_to), cache(self._mass_beyond)
        floors = Floors(_ALLOWED, Growth(power, unit))
        if isinstance(node, Points):
            order = np.argsort(node.values)
            # Margin: 8 roundings of each mass.
            self.table = LogTable(Atoms(node.values[order], node.logs[order]), None, node.errors.then(Errors(8 * EPS)))
        elif isinstance(node, IntegratedTail | Clipped):
            self.table = tabulate(node, Depth(_LADDER_DEPTH, power, True, _ALLOWED.divergence), floors.most_panels)
        else:
            self.table = split_masses(node, floors) if node.formula.whole else leaf_table(node, floors)

    @cached_property
    def _cuts(self) -> list[Array]:
        """For each span, the values of r that cut it into cells on which Gauss's rule is exact."""
        density = self.table.density
        assert density is not None
        spans, falls = density.spans, 2 * np.arange(len(density.series)) @ np.abs(density.series)
        counts = np.ceil(np.maximum(spans.length / _CELL_LENGTH, falls / _CELL_FALL)).astype(int)
        return [spans.take(np.array([k])).distances(np.linspace(0.0, 1.0, count + 1)) for k, count in enumerate(counts)]

    def _cells_up_to(self, level: float) -> tuple[Array, Array, Array]:
        """The span and the least and greatest r of each cell up to the band's end. None straddles a taper's end."""
        assert self.table.density is not None
        spans, ends = self.table.density.spans, level * RATIO ** np.arange(3)
        cells = []
        for k in np.flatnonzero(spans.bounds[0] < ends[-1]).tolist():
            cuts, marks = self._cuts[k], spans.sign[k] * (ends - spans.anchor[k])
            if len(inside := marks[(marks > cuts[0]) & (marks < cuts[-1])]):
                cuts = np.union1d(cuts, inside)
            cuts = cuts[spans.sign[k] * cuts <= spans.sign[k] * marks[-1]]
            cells.append(np.array([np.full(len(cuts), k), np.roll(cuts, 1), cuts])[:, 1:])
        span, inner, outer = np.hstack([np.zeros((3, 0)), *cells])
        return span.astype(int), inner, outer

    def _gauss(self, span: Array, inner: Array, outer: Array) -> tuple[Array, Array]:
        """Nodes and log weights, a column for each cell."""
        assert self.table.density is not None
        spans = self.table.density.spans
        lever = inner + spans.pad[span]
        length = np.log1p((outer - inner) / lever)
        u = (_NODES[:, None] + 1) / 2 * length
        r = inner + lever * np.expm1(u)
        logs = self.table.density.on_spans(span, spans.shares(span, r))
        return spans.anchor[span] + spans.sign[span] * r, logs + u + np.log(lever * length) + np.log(_WEIGHTS / 2)[
            :, None
        ]

    def _continuous(self, level: float, rate: float, theta: float | None) -> tuple[Array, Array]:
        span, inner, outer = self._cells(level)
        y, logs = self._gauss(span, inner, outer)
        if not rate or not len(span):
            return y.ravel(), logs.ravel()
        parts = np.ceil(rate * (outer - inner) / _CELL_PHASE)
        if theta is None:
            parts = np.where(y[0] > 0, parts, 1.0)
            parts = np.ceil(parts / max(1.0, (parts - 1).sum() / _MOST_STEERING_CELLS))
        else:
            # The base may be far lighter than the band, or far heavier, so each is judged on its own.
            tops = [(logs + theta * y + share).max(axis=0) for share in _log_shares(y, level)[::2]]
            parts[np.all([top <= top.max() - _UNSEEN for top in tops], axis=0)] = 1
        if not parts.sum() * len(_NODES) <= _MOST_NODES:
            raise NumericalFailure("the sum's density changes too quickly near the threshold for its transform")
        cell, place = _enumerated(parts)
        step = ((outer - inner) / np.maximum(parts, 1))[cell]
        y, logs = self._gauss(span[cell], inner[cell] + place * step, inner[cell] + (place + 1) * step)
        return y.ravel(), logs.ravel()

    def _rippling(self, level: float, frequency: float) -> tuple[Array, Array]:
        """Nodes for one high frequency. The smooth middle of a wide cell adds nothing there, and is faded out."""
        span, inner, outer = self._cells(level)
        parts = np.maximum(np.ceil(frequency * (outer - inner) / _CELL_PHASE), 1)
        cell, place = _enumerated(np.minimum(parts, 2 * _FADE_CELLS))
        step, is_wide = ((outer - inner) / parts)[cell], parts[cell] > 2 * _FADE_CELLS
        from_outer = is_wide & (place >= _FADE_CELLS)
        start = np.where(from_outer, outer[cell] + (place - 2 * _FADE_CELLS) * step, inner[cell] + place * step)
        y, logs = self._gauss(span[cell], start, start + step)
        end = np.where(from_outer, outer[cell], inner[cell])
        assert self.table.density is not None
        spans = self.table.density.spans.take(span[cell])
        fade = special.erfc(np.abs(y - spans.anchor - spans.sign * end) / step - _FADE_CELLS / 2) / 2
        return y.ravel(), np.where(is_wide, logs + np.log(fade), logs).ravel()

    def log_damping(self, level: float, theta: float, frequency: float) -> tuple[float, float]:
        """For the base and the band, the log of the transform's modulus at theta + i frequency over that at theta."""
        if isinstance(self.node, Leaf) and self.node.formula.whole:
            frequency = abs(math.remainder(frequency, 2 * math.pi / self.node.scale))
        y, logs = self.table.atoms
        if self.table.density is not None:
            y, logs = map(np.append, (y, logs), self._rippling(level, frequency))
        whole, found = self.nodes(level, theta), []
        for share, total in zip(_log_shares(y, level)[::2], (whole.base, whole.band), strict=True):
            log_total = log_sum_exp(np.append(total + theta * whole.y, -np.inf))
            modulus = abs(np.nansum(np.exp(logs + share - log_total + complex(theta, frequency) * y)))
            found.append(math.log(min(max(modulus, EPS), 1.0)))
        return found[0], found[1]

    def _every_mass(self, leaf: Leaf, level: float, theta: float) -> tuple[Array, Array]:
        """At a frequency that tells neighbouring points apart, no integral can stand for their sum."""
        formula = leaf.formula
        ends = [leaf.scale * formula.centre - 2 * _UNSEEN / abs(theta), level * RATIO**2]
        low, high = np.clip(np.sort(np.array(ends) / leaf.scale), formula.low, formula.high)
        if not high - low <= _MOST_NODES:
            raise NumericalFailure("the lattice is too fine to list, and too uneven to smooth")
        steps = np.arange(math.floor(low), math.ceil(high) + 1.0)
        return leaf.scale * steps, formula.at(0.0, steps).logs

    def _mass_beyond(self, end: float) -> float:
        return float(np.exp(self.table.log_survival(Places(np.array([end]), np.zeros(1)))[0]))

    def nodes(self, level: float, rate: float = 0.0, theta: float | None = None) -> Nodes:
        """Enough for exp(z y) with |z| up to `rate`: for real z, or for those with the real part `theta`."""
        y, logs = self.table.atoms
        node, end = self.node, level * RATIO**2
        beyond = self._beyond(end)
        listed = isinstance(node, Leaf) and node.formula.whole and theta is not None and rate * abs(node.scale) > 1
        if self.table.density is not None and listed:
            assert isinstance(node, Leaf) and theta is not None
            y, logs = self._every_mass(node, level, theta)
            beyond = max(1 - math.fsum(np.exp(logs[y <= end]).tolist()), 0.0)
        elif self.table.density is not None:
            y, logs = (
                np.concatenate(pair) for pair in zip((y, logs), self._continuous(level, rate, theta), strict=True)
            )
        y, logs = y[y <= end], logs[y <= end]
        kept, gone, band = _log_shares(y, level)
        return Nodes(y, logs + kept, logs + band, beyond + float(np.exp(logs + gone).sum()))

    def cut_moment(self, level: float) -> tuple[float, float]:
        """E[y^power] over what the taper takes away, and its error."""
        y, _, band, _ = self.nodes(level)
        ramp = (y > level) & (y <= RATIO * level)
        near = math.exp(log_sum_exp(np.append(band[ramp] + self.power * np.log(y[ramp]), -np.inf)))
        far = table_expectation(self.table, self.node, Depth(0.0), RATIO * level, math.inf, self.power, 0.0)
        value = math.exp(far.log_value)
        return near + value, value * far.relative_error if value else 0.0
