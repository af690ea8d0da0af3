"""The tables from which doubling starts: of a formula, of listed points, or of another table, transformed."""

import math
from itertools import pairwise

import numpy as np
from scipy import special

from raresim_cli.estimators.convolution.addition import LOG_FLOOR_RISE, MOST_ATOMS, extent_of, finished, moved_panels
from raresim_cli.estimators.convolution.blueprint import Clipped, Leaf, Points
from raresim_cli.estimators.convolution.fitting import HORIZON, Floors, Target, fit
from raresim_cli.estimators.convolution.log_table import Atoms, Errors, LogDensity, LogTable
from raresim_cli.estimators.convolution.spans import Places, joined_places
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.log_quadrature import LogValues, log_sums
from raresim_cli.model.numerics.logs import log_sum_exp

_PROBE_DISTANCES = np.exp(np.concatenate([np.arange(-40, 40, 0.37), np.arange(40, 620, 7.3)]))
"""Tuning: from each anchor, in units of the spread. They find a narrow second mode that the nodes would miss."""
_KINK_LENGTH = 1e-5
"""Tuning: a run of spans this short in u has closed in on a kink."""
_MOST_LISTED = 2**20
"""Tuning: bounds the memory."""
_HEAD = 128
"""Derived: from k = 104 on, eight points give a log mass that falls as a power to 6 / k^8 < 1e-15 of its index."""
_RAMP = 2.0
"""Derived: a normal ramp with this sd, in steps, leaves aliases of exp(-(2 (2 pi - 1))^2 / 2) < 1e-24."""
_RAMP_SDS = 12
"""Derived: a normal ramp has fallen to 2e-33 at so many sd."""
_LOG_GROWTH = 10
"""Margin: over the log of the `Growth` at the last listed value, for each power."""
_MOST_LEAF_PANELS = 600
"""Margin: over the 90 panels that close in on each kink, for a few kinks."""
_LOG_HIGHEST_FLOOR = -20.0
"""Tuning: a table that stops short of this answers nothing that plain sampling would not."""
_MOST_MISSING = 3e-3
"""Tuning: a formula whose mass misses 1 by more is wrong, or has a peak that was not found."""


def points_table(points: Points, floors: Floors) -> LogTable:
    order = np.argsort(points.values)
    return finished(Atoms(points.values[order], points.logs[order]), None, points.errors, floors)


def listed_masses(leaf: Leaf, log_floor: float, most: int) -> tuple[Points, float]:
    """The masses of a lattice law, out to where they have fallen under the floor; and the log of the mass beyond."""
    formula, ends, beyond = leaf.formula, [], [-math.inf]
    # Tuning: fewer probes cost less, and overshoot the end of the list by more.
    distances = np.unique(np.ceil(np.geomspace(1, most, 200)))
    for sign, end in ((-1, formula.low), (1, formula.high)):
        # Masses that fall at least as k^-2 add up, from k on, to no more than k times the first.
        tails = formula.at(formula.centre, sign * distances).logs + np.log(distances)
        tails = np.maximum.accumulate(tails[::-1])[::-1]
        if not tails[-1] < log_floor:
            raise NumericalFailure(f"a discrete law has over {most} values that matter, which is too many to tabulate")
        first = int(np.argmax(tails < log_floor))
        ends.append(sign * min(sign * (end - formula.centre), distances[first]))
        beyond.append(float(tails[first]))
    steps = np.arange(ends[0], ends[1] + 1)
    logs = formula.at(formula.centre, steps).logs
    return Points(leaf.scale * (formula.centre + steps)[logs > -np.inf], logs[logs > -np.inf], leaf.errors), max(
        beyond
    ) + 1


def leaf_table(leaf: Leaf, floors: Floors) -> LogTable:
    formula = leaf.formula
    if formula.whole:
        points, log_lost = listed_masses(leaf, min(floors.allowed[1:]) - _LOG_GROWTH * floors.growth.power, MOST_ATOMS)
        table = points_table(points, floors)
        lost = Errors(0.0, -math.inf, log_lost + _LOG_GROWTH * floors.growth.power)
        return LogTable(table.atoms, None, table.errors.then(lost), table.allowed)
    # Standard forms keep their cusps and poles at 0.
    corners = [end for end in (formula.low, formula.high) if math.isfinite(end)]
    corners += [0.0] if formula.low < formula.centre == 0 < formula.high else []
    density, errors = _as_deep_as_possible(_formula_target(leaf, corners), floors)
    if density is not None and (kinks := _kinks(density, leaf.scale)):
        density, errors = _as_deep_as_possible(_formula_target(leaf, corners + kinks), floors)
    if density is None or errors.divergence > _MOST_MISSING:
        raise NumericalFailure("a term's density is too inexact, or too widely spread, to tabulate")
    # Later tables need not chase what this one could not reach.
    allowed = np.maximum(floors.allowed, [errors.divergence / 4, errors.log_near - 4, errors.log_far - 4])
    return finished(Atoms(), density, errors.then(leaf.errors), floors._replace(allowed=Errors(*allowed.tolist())))


def _as_deep_as_possible(target: Target, floors: Floors) -> tuple[LogDensity | None, Errors]:
    """Where a formula turns to noise, the floors are raised until they are clear of it. The errors tell the cost."""
    while True:
        try:
            return fit(target, floors._replace(most_panels=_MOST_LEAF_PANELS))
        except NumericalFailure:
            tolerance, near, far = floors.allowed
            if far > _LOG_HIGHEST_FLOOR:
                raise NumericalFailure("a term's density is too rough, or its formula too inexact") from None
            # Tuning: smaller steps keep more depth, and cost more fits.
            floors = floors._replace(allowed=Errors(tolerance, max(near, 0.7 * far), 0.7 * far))


def split_masses(leaf: Leaf, floors: Floors) -> LogTable:
    """A lattice law whose far masses are handed over, along a smooth ramp, to a density through them.

    By Poisson's summation formula the two have the same transform, to rounding, for |z| up to 1 / span.
    """
    formula, scale = leaf.formula, leaf.scale
    if not formula.power_tails:
        points, log_lost = listed_masses(leaf, floors.allowed.log_far, _MOST_LISTED)
        order = np.argsort(points.values)
        rounding = 4 * EPS * (1 + abs(formula.centre) * math.log(2 + abs(formula.centre))) ** 0.5
        return LogTable(
            Atoms(points.values[order], points.logs[order]),
            None,
            Errors(rounding, -math.inf, log_lost).then(leaf.errors),
        )
    middle = max(_HEAD, 4 * formula.centre)
    if list(formula.power_tails) != [1] or not middle - formula.low < _MOST_LISTED:
        raise NumericalFailure("a discrete law is too widely spread to list")
    steps = np.arange(formula.low, middle + _RAMP_SDS * _RAMP)
    logs = formula.at(0.0, steps).logs + special.log_ndtr((middle - steps) / _RAMP)
    order = np.argsort(scale * steps)
    atoms = Atoms(scale * steps[order], logs[order])

    def log_density(places: Places, _: Array) -> LogValues:
        """Lagrange's interpolation of the log masses."""
        k = (places.anchor + places.offset) / scale
        # Derived: the eight points of _HEAD's bound. The fourth is floor(k), whose relative error is kept.
        share, stencil = k - np.floor(k), np.arange(-3.0, 5.0)
        weights = [np.prod([(share - j) / (i - j) for j in stencil if j != i], axis=0) for i in stencil]
        logs, log_errors = formula.at(0.0, np.floor(k) + stencil[:, None])
        found = (np.array(weights) * logs).sum(axis=0) + special.log_ndtr((k - middle) / _RAMP) - math.log(abs(scale))
        return LogValues(found, found + log_errors[3] - logs[3])

    start, nowhere = scale * (middle - _RAMP_SDS * _RAMP), Places(np.zeros(0), np.zeros(0))
    low, high = sorted([start, scale * math.inf])
    target = Target(
        log_density, None, low, high, np.array([start]), np.zeros((0, 2)), abs(scale) * _RAMP, nowhere, atoms, True
    )
    density, errors = fit(target, floors)
    assert density is not None
    defect = float(np.logaddexp(log_sum_exp(logs), density.log_mass))
    return LogTable(atoms, density, errors.then(Errors(abs(defect))).then(leaf.errors))


def _formula_target(leaf: Leaf, corners: list[float]) -> Target:
    formula, scale = leaf.formula, leaf.scale
    origins = np.array([*corners, formula.centre])

    def log_density(places: Places, _: Array) -> LogValues:
        offsets = np.array([places.beyond(np.array(scale * origin)) / scale for origin in origins])
        nearest = np.abs(offsets).argmin(axis=0)
        logs, log_errors = formula.at(origins[nearest], offsets[nearest, np.arange(len(nearest))])
        return LogValues(logs - math.log(abs(scale)), log_errors - math.log(abs(scale)))

    spread = abs(scale) * formula.spread
    offsets = np.clip(spread * np.concatenate([_PROBE_DISTANCES, -_PROBE_DISTANCES]), -HORIZON, HORIZON)
    probes = Places(np.repeat(scale * origins, len(offsets)), np.tile(offsets, len(origins)))
    low, high = sorted(scale * limit for limit in formula.limits)
    peaks = np.array([[scale * formula.centre, spread]])
    return Target(
        log_density, 0.0, low, high, np.unique(scale * np.array(corners)), peaks, spread, probes, Atoms(), True
    )


def _kinks(density: LogDensity, scale: float) -> list[float]:
    """The places, other than anchors, on which halving has closed in. Each is taken for the shortest decimal there."""
    spans, kinks = density.spans, []
    short = (spans.length < _KINK_LENGTH) & (spans.inner > 0)
    for first, last in np.flatnonzero(np.diff(short, prepend=False, append=False)).reshape(-1, 2).tolist():
        k = first + int(spans.length[first:last].argmin())
        place = float(spans.anchor[k] + spans.sign[k] * spans.inner[k]) / scale
        # Derived: 17 digits give any double exactly.
        decimals = (float(f"{place:.{digits}g}") for digits in range(1, 18))
        kinks.append(next(x for x in decimals if abs((x - place) * scale) <= 2 * (spans.outer[k] - spans.inner[k])))
    return kinks


def clipped_table(table: LogTable, node: Clipped, floors: Floors) -> LogTable:
    """The mass beyond each limit becomes an atom on it."""
    tolerance, near, far = table.allowed
    floors = floors._replace(allowed=Errors(tolerance, near + LOG_FLOOR_RISE, far + LOG_FLOOR_RISE))
    values, logs = np.clip(table.atoms.values, node.low, node.high), table.atoms.logs
    if (whole := table.density) is None:
        return finished(_pooled(values, logs), None, table.errors, floors)
    below, inside, above = (
        float(log_sum_exp(np.append(whole.log_masses_between(*ends).logs, -np.inf)))
        for ends in pairwise((-math.inf, node.low, node.high, math.inf))
    )
    atoms = _pooled(np.append(values, [node.low, node.high]), np.append(logs, [below, above]))
    if inside == -math.inf:
        return finished(atoms, None, table.errors, floors)

    def log_density(places: Places, _: Array) -> LogValues:
        return LogValues(whole.at(places), np.full(len(places.anchor), -np.inf))

    low, high = np.clip(extent_of(whole), node.low, node.high).tolist()
    corners, peaks = np.union1d(whole.corners, [node.low, node.high]), np.vstack([whole.peaks, whole.bulk])
    corners, peaks = corners[(corners >= low) & (corners <= high)], peaks[(peaks[:, 0] > low) & (peaks[:, 0] < high)]
    probes = joined_places([moved_panels(np.zeros(1), whole)])
    density, errors = fit(Target(log_density, inside, low, high, corners, peaks, whole.bulk[1], probes, atoms), floors)
    return finished(atoms, density, table.errors.then(errors), floors)


def _pooled(values: Array, logs: Array) -> Atoms:
    distinct, which = np.unique(values[logs > -np.inf], return_inverse=True)
    return Atoms(distinct, log_sums(logs[logs > -np.inf], which, len(distinct)))


def integrated_tail_table(claim: LogTable, log_mean: float, floors: Floors) -> tuple[LogDensity | None, Errors]:
    """Of the density P(X > y) / E X, for y >= 0, with the errors that this step adds."""

    def log_density(places: Places, _: Array) -> LogValues:
        logs = claim.log_survival(places) - log_mean
        return LogValues(logs, np.full(len(logs), -np.inf))

    corners, peaks, probes = np.append(claim.atoms.values, 0.0), np.zeros((0, 2)), Places(np.zeros(0), np.zeros(0))
    high, scale = float(corners.max()), math.exp(log_mean)
    if (density := claim.density) is not None:
        spans, corners, peaks = density.spans, np.append(corners, density.corners), density.peaks
        probes = joined_places([moved_panels(np.zeros(1), density)])
        high = max(high, float(spans.bounds[1][-1]))
    return fit(Target(log_density, 0.0, 0.0, high, np.unique(corners), peaks, scale, probes, Atoms()), floors)
