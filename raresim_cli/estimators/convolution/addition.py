"""The table of a mixture of sums of two independent terms, from the tables of the terms."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from raresim_cli.estimators.convolution.fitting import Floors, Target, fit
from raresim_cli.estimators.convolution.log_table import (
    ZERO_TABLE,
    Atoms,
    Errors,
    LogDensity,
    LogTable,
    horner,
)
from raresim_cli.estimators.convolution.spans import COINCIDENT, Places, joined_places
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.decimals import tidied
from raresim_cli.model.numerics.log_quadrature import LogValues, log_integrals, log_sums
from raresim_cli.model.numerics.logs import log_sum_exp

LOG_FLOOR_RISE = math.log(2)
"""Margin: a sum's floors lie this far above its terms' together, so that it ends before they do."""
MOST_ATOMS = 1000
"""Tuning: each atom adds a shifted copy of the other term's density, and a corner for each of its corners."""
_QUADRATURE_SHARE = 0.03
"""Tuning: the share of the tolerance for each segment of an integral. The fit needs values smoother than itself."""
_UNSEEN = 4.0
"""Margin: a segment is left out when its upper bound is this far, in logs, under its allowed error."""
_PAIRS_AT_ONCE = 30_000
"""Tuning: pairs of a point and a span. More saves calls, and costs memory."""
_MOST_PROBED_SHIFTS = 4
"""Tuning: every panel of one term is probed when moved by so many of the other's heaviest peaks."""


class Product(NamedTuple):
    """A component of a mixture: the sum of a draw from each table."""

    log_weight: float
    first: LogTable
    second: LogTable = ZERO_TABLE


def mix(products: Sequence[Product], floors: Floors) -> LogTable:
    """The weights are scaled to add to 1. What is allowed follows from the terms, and the rest from `floors`."""
    log_weights = np.array([product.log_weight for product in products])
    log_weights -= log_sum_exp(log_weights)
    products = [Product(float(weight), *product[1:]) for weight, product in zip(log_weights, products, strict=True)]
    errors = Errors.of_mixture(log_weights, [f.errors.of_sum(g.errors) for _, f, g in products])
    tolerance, near, far = Errors.of_mixture(log_weights, [f.allowed.of_sum(g.allowed) for _, f, g in products])
    floors = floors._replace(allowed=Errors(tolerance, near + LOG_FLOOR_RISE, far + LOG_FLOOR_RISE))
    atoms = _atoms_of(products)
    density = None
    if (parts := _Parts(products, tolerance)).shifted or parts.convolved:
        density, added = fit(parts.target(atoms), floors)
        errors = errors.then(added)
    return finished(atoms, density, errors, floors)


def finished(atoms: Atoms, density: LogDensity | None, errors: Errors, floors: Floors) -> LogTable:
    """The table without its negligible atoms, and scaled to a mass of 1, since n terms would multiply a defect by n."""
    log_survival = atoms.log_survival(atoms.values)
    if density is not None:
        above = Atoms(density.spans.bounds[0] + 2 * density.spans.ends[0].slack, density.span_masses)
        log_survival = np.logaddexp(log_survival, above.log_survival(atoms.values))
    kept = atoms.logs > floors.log_at(atoms.values, log_survival)
    errors = errors.then(floors.charged(atoms.logs[~kept], atoms.values[~kept], log_survival[~kept]))
    if kept.sum() > MOST_ATOMS:
        raise NumericalFailure(f"the sum has over {MOST_ATOMS} atoms that matter, which is too many to tabulate")
    log_mass = float(log_sum_exp(np.append(atoms.logs[kept], density.log_mass if density else -np.inf)))
    if density is not None:
        density.rescale(-log_mass)
    rounding = 4 * EPS * (1 + float(np.abs(atoms.logs[kept]).max(initial=0.0)))
    errors = errors.then(Errors(rounding + abs(log_mass)))
    return LogTable(Atoms(atoms.values[kept], atoms.logs[kept] - log_mass), density, errors, floors.allowed)


def _pair_sums(first: Array, second: Array) -> Array:
    return tidied(first[:, None] + second, np.abs(first)[:, None] + np.abs(second)).ravel()


def _clusters(values: Array) -> tuple[Array, Array]:
    """The values that differ by more than rounding, in order, and which of them each value is."""
    distinct, which = np.unique(values, return_inverse=True)
    fresh = np.diff(distinct, prepend=-np.inf) > COINCIDENT / 2 * np.abs(distinct)
    return distinct[fresh], (np.cumsum(fresh) - 1)[which]


def _atoms_of(products: Sequence[Product]) -> Atoms:
    values, which = _clusters(np.concatenate([_pair_sums(f.atoms.values, g.atoms.values) for _, f, g in products]))
    logs = np.concatenate([(weight + f.atoms.logs[:, None] + g.atoms.logs).ravel() for weight, f, g in products])
    return Atoms(values, log_sums(logs, which, len(values)))


class _Parts:
    """The density of the mixture: copies of densities moved by atoms, and convolutions of two densities."""

    def __init__(self, products: Sequence[Product], tolerance: float) -> None:
        self.tolerance = _QUADRATURE_SHARE * tolerance
        self.shifted: list[tuple[Atoms, LogDensity]] = []
        self.convolved: list[tuple[float, LogDensity, LogDensity]] = []
        for weight, f, g in products:
            orders = [(weight + math.log(2), f, g)] if f is g else [(weight, f, g), (weight, g, f)]
            for log_weight, one, other in orders:
                if other.density and len(one.atoms.values):
                    self.shifted.append((Atoms(one.atoms.values, one.atoms.logs + log_weight), other.density))
                if other.density and one.density:
                    self.convolved.append((log_weight, one.density, other.density))

    def log_density(self, places: Places, log_negligible: Array) -> LogValues:
        size = max(
            [len(atoms.values) for atoms, _ in self.shifted]
            + [len(f.spans) + len(g.spans) for _, f, g in self.convolved]
        )
        step = max(_PAIRS_AT_ONCE // size, 1)
        cuts = [slice(first, first + step) for first in range(0, len(log_negligible), step)]
        return LogValues(*np.hstack([self._log_density(places.take(cut), log_negligible[cut]) for cut in cuts]))

    def _log_density(self, places: Places, log_negligible: Array) -> LogValues:
        count = len(log_negligible)
        logs, log_errors = np.full(count, -np.inf), np.full(count, -np.inf)
        for (values, log_weights), density in self.shifted:
            every = places.take(np.repeat(np.arange(count), len(values)))
            copies = density.at(every, np.tile(values, count)).reshape(count, -1) + log_weights
            logs = np.logaddexp(logs, np.logaddexp.reduce(copies, axis=1))
        for weight, f, g in self.convolved:
            enough = np.maximum(log_negligible, logs + math.log(self.tolerance)) - weight
            half = half_convolution(f, g, places, enough, self.tolerance)
            logs, log_errors = (
                np.logaddexp(logs, weight + half.logs),
                np.logaddexp(log_errors, weight + half.log_errors),
            )
        return LogValues(logs, log_errors)

    def target(self, atoms: Atoms) -> Target:
        corners, peaks, probes, parts = [], [], [], []
        for (values, log_weights), g in self.shifted:
            corners.append(_pair_sums(values, g.corners))
            peaks.append(_moved_peaks(np.column_stack([values, 0 * values]), g.peaks))
            heaviest = values[np.argsort(-log_weights)[:_MOST_PROBED_SHIFTS]]
            probes.append(moved_panels(heaviest, g))
            ends = extent_of(g) + values[[0, -1]]
            parts.append((float(log_sum_exp(log_weights)) + g.log_mass, *ends, heaviest[0] + g.bulk[0], g.bulk[1]))
        for weight, f, g in self.convolved:
            corners.append(_pair_sums(f.corners, g.corners))
            peaks.append(_moved_peaks(f.peaks, np.vstack([g.peaks, np.column_stack([g.corners, 0 * g.corners])])))
            centres = f.peaks[:_MOST_PROBED_SHIFTS, 0]
            if not (np.abs(f.peaks[:, 0] - f.bulk[0]) < 3 * f.bulk[1]).any():
                centres = np.append(centres, f.bulk[0])
            probes.append(moved_panels(centres, g))
            log_mass = weight + f.log_mass + g.log_mass - math.log(2)
            parts.append(
                (log_mass, *(extent_of(f) + extent_of(g)), f.bulk[0] + g.bulk[0], math.hypot(f.bulk[1], g.bulk[1]))
            )
        log_masses, lows, highs, medians, widths = np.array(parts).T
        main = int(log_masses.argmax())
        return Target(
            self.log_density,
            float(log_sum_exp(log_masses)),
            float(lows.min()),
            float(highs.max()),
            _clusters(np.concatenate(corners))[0],
            np.vstack([*peaks, [medians[main], 2 * widths[main]]]),
            float(widths[main]),
            joined_places(probes),
            atoms,
        )


def extent_of(density: LogDensity) -> Array:
    """Rounded outward, but exact at a corner."""
    spans = density.spans
    ends = np.array([spans.bounds[0][0], spans.bounds[1][-1]])
    within = spans.sign[[0, -1]] == [1, -1]
    # Margin: an end within 1e-9 of its anchor is that anchor, but for rounding.
    return np.where(within & (np.abs(ends - spans.anchor[[0, -1]]) <= 1e-9 * np.abs(ends)), spans.anchor[[0, -1]], ends)


def _moved_peaks(first: Array, second: Array) -> Array:
    places, widths = first[:, :1] + second[:, 0], np.hypot(first[:, 1:], second[:, 1])
    return np.column_stack([places.ravel(), widths.ravel()])


def moved_panels(shifts: Array, density: LogDensity) -> Places:
    """A point in each span, off the middle, which is a node, and moved by each shift."""
    spans = density.spans
    anchors = shifts[:, None] + spans.anchor
    # Tuning: any share off the nodes will do, and 0.45 lies between the middle one and its neighbour.
    return Places(anchors, np.broadcast_to(spans.sign * spans.distances(np.array(0.45)), anchors.shape))


def half_convolution(f: LogDensity, g: LogDensity, x: Places, log_negligible: Array, tolerance: float) -> LogValues:
    """The integral of f(y) g(x - y) over the y that are nearer to f's anchor than x - y is to g's, pads included.

    With the half for g and f it makes the convolution. In it x - y comes without cancellation, and both functions
    are smooth in f's coordinate, on each segment where one span of f meets one of g.
    """
    own, other = f.spans, g.spans
    point, slack = (x.anchor + x.offset)[:, None], x.slack[:, None]
    pair, j = other.meeting((point - slack - own.bounds[1]).ravel(), (point + slack - own.bounds[0]).ravel())
    row, i = np.divmod(pair, len(own))
    at, anchor, sign, pad = x.take(row), own.anchor[i], own.sign[i], own.pad[i]
    # As y = anchor + sign r moves, the distance of x - y from g's anchor is q + slope r.
    q, slope = other.sign[j] * at.beyond(other.anchor[j], anchor), -sign * other.sign[j]
    left, right = (sign * (at.beyond(end.anchor[j], anchor) - end.offset[j]) for end in other.ends)
    lead = q + (other.pad[j] - pad)
    inner, outer = np.maximum(own.inner[i], np.minimum(left, right)), np.minimum(own.outer[i], np.maximum(left, right))
    outer = np.minimum(outer, np.where(slope < 0, lead / 2, np.where(lead >= 0, np.inf, -np.inf)))
    some = np.flatnonzero(outer > inner)
    row, i, j, pad, q, slope, lead, inner, outer = (a[some] for a in (row, i, j, pad, q, slope, lead, inner, outer))

    starts = np.log1p((inner - own.inner[i]) / own.base[i])
    lengths = np.log1p((outer - inner) / (inner + pad))
    offset, factor = (q + other.pad[j] - slope * pad) / other.base[j], slope * own.base[i] / other.base[j]
    own_rate, other_rate = 2 / own.length[i], 2 / other.length[j]
    shared = np.where((lead == 0) & (slope > 0), math.log(0.5), 0.0)

    def log_integrand(u: Array, k: Array) -> Array:
        """f's series has the Jacobian, base exp(u), folded in."""
        t = np.exp(u)
        t *= factor[k]
        t += offset[k]
        np.log(np.maximum(t, 1.0, out=t), out=t)
        t *= other_rate[k]
        t -= 1.0
        logs = horner(g.powers.take(j[k], axis=1), np.minimum(t, 1.0, out=t))
        powers = f.powers_in_u.take(i[k], axis=1)
        powers[0] += shared[k]
        logs += horner(powers, u * own_rate[k] - 1.0)
        return logs

    ceilings = np.minimum(f.span_masses[i], f.log_tops[i] + np.log(outer - inner)) + g.log_tops[j]
    middles = log_integrand(starts + lengths / 2, np.arange(len(row))) + np.log(np.minimum(lengths, 1.0))
    enough = np.maximum(log_sums(middles, row, len(log_negligible)) + math.log(tolerance), log_negligible)
    kept = np.flatnonzero(ceilings > enough[row] - _UNSEEN)
    return log_integrals(
        lambda u, k: log_integrand(u, kept[k]), row[kept], starts[kept], lengths[kept], log_negligible, tolerance
    )
