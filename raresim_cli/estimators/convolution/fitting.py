"""Tabulating a log density: panels are split until a polynomial fits each, or what it misses is negligible."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from raresim_cli.estimators.convolution.log_table import (
    NODE_SHARES,
    NODES,
    TO_CHEBYSHEV,
    Atoms,
    Errors,
    Growth,
    LogDensity,
)
from raresim_cli.estimators.convolution.spans import Places, Spans, joined_places
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.log_quadrature import LogValues
from raresim_cli.model.numerics.logs import log_sum_exp

HORIZON = 1e270
"""Margin: distances lie between this and its inverse, which leaves room in a double for tangents and first nodes."""
_FIRST_NODE = 1e-18
"""Margin: a span's node on its anchor moves to this share of the span, which is under rounding, to miss a pole."""
_LADDER = np.exp([0.0, 1.2, 2.6, 4.4, 7, 11, 17, 27, 45, 80, 160, 320, 640])
"""Tuning: the first edges along a ray, in units of its scale. Closer ones waste panels, wider ones rounds."""
_INWARD_STEP = 2.5
"""Tuning: the least step in log r toward a corner."""
_MOST_NOISE = {False: 1e-7, True: 1e-3}
"""Tuning: an error up to this, which halving does not cure, is noise. A library's formula may cancel badly far out."""
_LINEAR_ERROR = 0.1
"""Margin: up to here an error e in a logarithm is a relative error, since exp(e) - 1 < 1.06 e."""
_NOISE_WEIGHT = 7.0
"""Tuning: noise counts as lost mass up to this far, in logs, above the floor. It is what earlier tables let pass."""
_QUADRATURE_DEPTH = 20.0
"""Margin: values keep their relative accuracy this far under the floor, since one poor node spoils its whole span."""
_LOG_MOST_NEAR = math.log(1e-7)
"""Tuning: a larger share of P(X >= y) would spoil every answer, where as an absolute loss it spoils only deep ones."""
_FAR_NOISE = 1e-7
"""Tuning: in the tail, a formula's error above this counts as lost mass, and spares the answers nearer in."""
_LOG_FAR = -20.0
"""Tuning: the log of the chance with which that tail begins."""
_SHORTEST = 1e-13
"""Derived: a span this short in u has nodes that rounding cannot tell apart."""
_TANGENT_FALL = 20.0
"""Tuning: a tangent goes on until it has fallen by this. The next table then sees no cliff above its own floor."""


@dataclass(frozen=True)
class Target:
    """A density to tabulate, with what is known of its shape."""

    log_density: Callable[[Places, Array], LogValues]
    """From the places, and at each the log of a density that is too small to matter."""
    log_mass: float | None
    """If it is known. The table is then scaled to it."""
    low: float
    high: float
    corners: Array
    peaks: Array
    """A row for each: its place and its width."""
    scale: float
    """About the length on which the density changes beside a corner."""
    probes: Places
    """Where a feature may hide between the nodes. The fit must agree with the function there too."""
    atoms: Atoms
    """Those of the same law."""
    is_formula: bool = False
    """If so, its values' errors are there to stay. Those of a convolution shrink once the floor is left behind."""


class Floors(NamedTuple):
    """A lost mass at y is negligible under near P(X >= y) + far / growth(y)."""

    allowed: Errors
    growth: Growth
    most_panels: int = 1500
    """The work of adding two tables goes as the square of this."""

    def log_at(self, y: Array, log_survival: Array) -> Array:
        return np.maximum(self.allowed.log_near + log_survival, self.allowed.log_far - self.growth.log_at(y))

    def charged(self, log_masses: Array, y: Array, log_survival: Array) -> Errors:
        """Each lost mass goes to the account in which it weighs less."""
        near, far = log_masses - log_survival, log_masses + self.growth.log_at(y)
        is_near = (near - self.allowed.log_near < far - self.allowed.log_far) & (near < _LOG_MOST_NEAR)
        totals = (log_sum_exp(np.append(logs, -np.inf)) for logs in (near[is_near], far[~is_near]))
        return Errors(0.0, *map(float, totals))


def fit(target: Target, floors: Floors) -> tuple[LogDensity | None, Errors]:
    """The table, scaled to the target's mass, and the errors that its making added."""
    fitter = _Fitter(target, floors)
    pending = _first_spans(target)
    parents, before = np.arange(len(pending)), np.full(len(pending), np.inf)
    while len(pending):
        checkpoint()
        if len(pending) + len(fitter.spans) > floors.most_panels:
            raise NumericalFailure("the density of the sum has too many kinks or peaks to tabulate")
        order = pending.order()
        pending, parents, before = fitter.refine(pending.take(order), parents[order], before[order])
    return fitter.finish()


def _first_spans(target: Target) -> Spans:
    """Each anchor has a ray on either side, halfway to the next, cut into a ladder."""
    anchors = dict.fromkeys(target.corners.tolist(), 0.0)
    for place, width in sorted(target.peaks.tolist(), key=lambda peak: peak[1]):
        if (
            all(abs(place - other) > 3 * width for other in anchors)
            and target.low - width < place < target.high + width
        ):
            grid = 2.0 ** math.floor(math.log2(width / 4))  # anchors on a binary grid add up without rounding
            anchors[round(place / grid) * grid] = width
    places = sorted(anchors)
    rows = []
    for k, anchor in enumerate(places):
        for sign, near_end, far_end in ((-1, target.high, target.low), (1, target.low, target.high)):
            room = abs(places[k + sign] - anchor) / 2 if 0 <= k + sign < len(places) else HORIZON
            inner, outer = max(sign * (near_end - anchor), 0.0), min(sign * (far_end - anchor), room)
            if inner >= outer:
                continue
            pad = anchors[anchor]
            rungs = pad * (_LADDER - 1) if pad else target.scale * np.concatenate([1 / _LADDER[:0:-1], _LADDER])
            least = inner if inner or pad else target.scale / 2
            # Tuning: a rung within a factor 1.5 of an end would only add a sliver.
            edges = [inner, *rungs[(rungs > 1.5 * least) & (rungs < outer / 1.5)].tolist(), outer]
            for start, stop in pairwise(edges):
                at_corner = not start and not pad
                rows.append((anchor, sign, start, stop, stop if at_corner else pad, at_corner))
    return _spans_of(rows)


def _spans_of(rows: Sequence[tuple[float, ...]]) -> Spans:
    anchor, sign, inner, outer, pad, at_corner = np.array(rows, float).reshape(-1, 6).T
    return Spans(anchor, sign, inner, outer, pad, at_corner > 0)


class _Fitter:
    def __init__(self, target: Target, floors: Floors) -> None:
        self.target, self.floors = target, floors
        self.spans, self.series, self.log_masses = _spans_of([]), np.zeros((NODES, 0)), np.zeros(0)
        self.misfit, self.losses = 0.0, Errors()
        self.probe_logs: Array | None = None

    def refine(self, spans: Spans, parents: Array, before: Array) -> tuple[Spans, Array, Array]:
        """Accepts, drops or splits each span. The new spans come with the index and the error of their parents."""
        r = np.maximum(spans.distances(NODE_SHARES), np.where(spans.inner > 0, 0.0, _FIRST_NODE * spans.outer))
        y = spans.anchor + spans.sign * r
        log_lever = np.log(r + np.where(spans.at_corner, 0.0, spans.pad))
        logs, log_errors = self._evaluate(spans, r, self.floors.log_at(y, np.array(-np.inf)) - log_lever)
        log_masses, log_survival = self._survival(spans, r, logs)
        floor = self.floors.log_at(y, log_survival)
        # A height is the log of the mass in a unit of u, over the floor. Cells lie between neighbouring nodes.
        heights = logs + log_lever - floor
        log_widths = np.log(np.where(spans.at_corner, 1.0, np.diff(NODE_SHARES, axis=0) * spans.length))
        log_widths = np.concatenate([log_widths[:1], np.logaddexp(log_widths[1:], log_widths[:-1]), log_widths[-1:]])

        finite = np.isfinite(logs).all(axis=0)
        series = TO_CHEBYSHEV @ np.where(finite, logs - logs[NODES // 2], 0.0)
        series[0] += np.where(finite, logs[NODES // 2], 0.0)
        surprise, live_probes = self._probed(LogDensity(spans, series), floor.min(axis=0))
        misfit = np.where(finite, np.maximum(np.abs(series[-3:]).sum(axis=0), surprise), np.inf)
        inherited = np.exp(np.nan_to_num(log_errors - logs, nan=-np.inf).max(axis=0))
        rounding = 4 * EPS * (1 + np.abs(logs).max(axis=0) + 4 * np.abs(series[1]) / np.minimum(spans.length, 4.0))
        error = misfit + inherited

        best_sibling = np.full(parents.max() + 1, np.inf)
        np.minimum.at(best_sibling, parents, error)
        # Margin: halving cuts a smooth function's error by far more than 8.
        is_noise = (best_sibling[parents] > before / 8) & (error < _MOST_NOISE[self.target.is_formula])
        enough = self.floors.allowed.divergence + 4 * rounding + (2 * inherited if self.target.is_formula else 0.0)
        fits = error <= np.minimum(enough, _LINEAR_ERROR)
        log_weight = log_sum_exp(heights + log_widths, axis=0)
        matters_little = (error < _LINEAR_ERROR) & (
            np.log(error) + log_weight <= np.where(is_noise, _NOISE_WEIGHT, 0.0)
        )
        dead = (heights.max(axis=0) < 0) & (live_probes[0] > live_probes[1])
        # Margin: half of _LINEAR_ERROR. Halving cannot cure an error that is the formula's own.
        is_unknown = (inherited >= 0.05) & (misfit < 1) & self.target.is_formula
        is_hopeless = (spans.length < _SHORTEST) | (spans.outer < 1 / HORIZON) | is_unknown
        accepted = (fits | is_noise | matters_little) & ~dead
        is_far = (log_survival < _LOG_FAR).all(axis=0) & self.target.is_formula
        is_loss = (error > self.floors.allowed.divergence) & (matters_little | (is_far & (error > _FAR_NOISE)))
        relative = accepted & ~is_loss
        self.misfit = max(self.misfit, float((error + rounding)[relative].max(initial=0.0)))
        self.spans = Spans.joined([self.spans, spans.take(accepted)])
        self.series = np.hstack([self.series, series[:, accepted]])
        self.log_masses = np.append(self.log_masses, log_masses[accepted])

        lost = np.where(relative, 0.0, np.where(accepted, error, 1.0)) * np.ones((NODES, 1))
        rows, owners = [], []
        for k in np.flatnonzero(~(accepted | dead | is_hopeless)).tolist():
            start, stop = _live_part(heights[:, k], live_probes[:, k], spans.inner[k] == 0)
            lost[(NODE_SHARES[:, 0] >= start) & (NODE_SHARES[:, 0] <= stop) | (heights[:, k] > 0), k] = 0.0
            children = self._children(spans, k, start, stop, abs(logs[0, k] - logs[1, k]))
            rows += children
            owners += [k] * len(children)
            error[k] = error[k] if len(children) == 2 and not spans.at_corner[k] else np.inf
        self._lose(logs + log_lever + log_widths + np.log(lost), y, log_survival)
        return _spans_of(rows), np.array(owners, int), error[owners]

    def _lose(self, log_masses: Array, y: Array, log_survival: Array) -> None:
        some = log_masses > -np.inf
        self.losses = self.losses.then(self.floors.charged(log_masses[some], y[some], log_survival[some]))

    def _evaluate(self, spans: Spans, r: Array, log_negligible: Array) -> LogValues:
        """At the nodes, and the first time at the probes too."""
        places = Places(np.broadcast_to(spans.anchor, r.shape).ravel(), (spans.sign * r).ravel())
        log_negligible = log_negligible.ravel()
        if self.probe_logs is None:
            places = joined_places([places, self.target.probes])
            log_negligible = np.append(log_negligible, np.full(len(self.target.probes.anchor), log_negligible.min()))
        logs, log_errors = self.target.log_density(places, log_negligible - _QUADRATURE_DEPTH)
        if self.probe_logs is None:
            self.probe_logs = logs[r.size :]
        return LogValues(logs[: r.size].reshape(r.shape), log_errors[: r.size].reshape(r.shape))

    def _survival(self, spans: Spans, r: Array, logs: Array) -> tuple[Array, Array]:
        """From below, the log mass of each span, and log P(X >= y) at each node."""
        cells = np.minimum(logs[1:], logs[:-1]) + np.log(np.abs(np.diff(r, axis=0)))
        rightward = spans.sign > 0
        within = np.logaddexp.accumulate(np.where(rightward, cells[::-1], cells), axis=0)
        order = Spans.joined([spans, self.spans]).order()[::-1]
        after = np.full(len(order), -np.inf)
        after[order[1:]] = np.logaddexp.accumulate(np.append(within[-1], self.log_masses)[order[:-1]])
        partial = np.vstack([np.full(len(spans), -np.inf), within])
        survival = np.logaddexp(np.where(rightward, partial[::-1], partial), after[: len(spans)])
        return within[-1], np.logaddexp(survival, self.target.atoms.log_survival(spans.anchor + spans.sign * r))

    def _probed(self, trial: LogDensity, floor: Array) -> tuple[Array, Array]:
        """For each span, its greatest miss at a probe; and the least and greatest shares at which one is live."""
        assert self.probe_logs is not None
        spans = trial.spans
        place, span, r = spans.locate(self.target.probes)
        shares, logs = spans.shares(span, r), self.probe_logs[place]
        live = logs + np.log(r + spans.pad[span]) > floor[span] + 1
        live &= r > 0
        span, shares, logs = span[live], shares[live], logs[live]
        surprise, extent = np.zeros(len(spans)), np.array([[np.inf], [-np.inf]]) * np.ones(len(spans))
        np.maximum.at(surprise, span, np.abs(trial.on_spans(span, shares) - logs) / 2)
        np.minimum.at(extent[0], span, shares)
        np.maximum.at(extent[1], span, shares)
        return surprise, extent

    def _children(self, spans: Spans, k: int, start: float, stop: float, first_rise: float) -> list[tuple[float, ...]]:
        anchor, sign, inner, outer, pad, length = (
            float(column[k]) for column in (spans.anchor, spans.sign, spans.inner, spans.outer, spans.pad, spans.length)
        )

        def distance(share: float) -> float:
            return outer if share == 1 else inner + (inner + pad) * math.expm1(share * length)

        if not spans.at_corner[k]:
            # Tuning: a span that has shrunk to under 0.7 of itself is tried whole.
            shares = [start, stop] if stop - start < 0.7 else [start, (start + stop) / 2, stop]
            return [(anchor, sign, distance(a), distance(b), pad, False) for a, b in pairwise(shares)]
        # Beside a pole or a zero no polynomial in r will ever fit, so several steps are taken at once.
        edges = [distance(stop)]
        for _ in range(1 if first_rise < 1 else 3):
            step = max(_INWARD_STEP, math.log(self.target.scale / edges[-1]))
            edges.append(max(edges[-1] * math.exp(-step), min(0.5 / HORIZON, edges[-1] / 2)))
        rungs = [(anchor, sign, a, b, 0.0, False) for b, a in pairwise(edges)]
        return [*rungs, (anchor, sign, 0.0, edges[-1], edges[-1], True)]

    def finish(self) -> tuple[LogDensity | None, Errors]:
        if not len(self.spans):
            return None, self.losses.then(Errors(0.0, -math.inf, self.target.log_mass or 0.0))
        order = self.spans.order()
        density = self._with_tangents(LogDensity(self.spans.take(order), self.series[:, order]), self.log_masses[order])
        log_mass = density.log_mass if self.target.log_mass is None else self.target.log_mass
        defect = density.log_mass - log_mass
        # Beside much heavier atoms, a good share of the density may be negligible and gone: that is no defect.
        gone = math.exp(min(np.logaddexp(*self.losses[1:]) - log_mass, 0.0))
        defect = defect if abs(defect) > gone else 0.0
        density.rescale(-defect)
        density.corners = self._corners(density)
        return density, self.losses._replace(divergence=self.misfit + abs(defect))

    def _with_tangents(self, density: LogDensity, log_masses: Array) -> LogDensity:
        """Wherever the table was cut off, it goes on along its tangent, all of whose mass counts as lost."""
        spans, degrees = density.spans, np.arange(NODES)
        left, right = spans.ends
        gaps = left.take(slice(1, None)).beyond(right.anchor[:-1]) - right.offset[:-1]
        rooms = np.concatenate([[np.inf], np.where(spans.touching, 0.0, gaps / 2), [np.inf]])
        after = np.append(np.logaddexp.accumulate(log_masses[::-1])[::-1], -np.inf)
        rows, lines, places, losses = [], [], [], []
        for edge in np.flatnonzero(rooms > 0).tolist():
            for k, direction in ((edge - 1, 1), (edge, -1)):
                if not 0 <= k < len(spans):
                    continue
                outward = direction * spans.sign[k]
                r, pad = (spans.outer if outward > 0 else spans.inner)[k], spans.pad[k]
                level = float(density.series[:, k] @ outward**degrees)
                slope = float(density.series[:, k] @ (degrees**2 * outward**degrees)) * 2 / spans.length[k]
                fall = -(slope + outward)
                if r == 0 or not fall > 0:
                    continue
                y = spans.anchor[k] + spans.sign[k] * r
                # Derived: HORIZON times 1e25 is a double.
                step = min(_TANGENT_FALL / fall, math.log(1e25))
                end = (r + pad) * math.exp(outward * step) - pad
                end = min(end, r + rooms[edge]) if outward > 0 else max(end, r - rooms[edge], 0.0)
                # Past the horizon a power law's moment is added when the table is read.
                discount = self.floors.growth.log_at(y) if r >= HORIZON else 0.0
                if direction > 0 and outward > 0 and r < HORIZON:
                    # Margin: a moment that seems not to exist weighs 1000 times the mass's growth.
                    discount = math.log(max(1 - self.floors.growth.power / fall, 1e-3))
                places.append((y, after[edge]))
                losses.append(level + math.log((r + pad) / fall) - discount)
                if abs(end - r) > _SHORTEST * (r + pad):
                    rise = slope * abs(math.log((end + pad) / (r + pad))) / 2
                    rows.append((k + direction / 4, spans.anchor[k], spans.sign[k], min(r, end), max(r, end), pad, 0))
                    lines.append([level + rise, outward * rise, *[0.0] * (NODES - 2)])
        if losses:
            y, log_survival = np.array(places).T
            self._lose(np.array(losses), y, np.logaddexp(log_survival, self.target.atoms.log_survival(y)))
        order = np.argsort(np.append(np.arange(len(spans)), [row[0] for row in rows]))
        series = np.hstack([density.series, np.array(lines).reshape(-1, NODES).T])
        return LogDensity(Spans.joined([spans, _spans_of([row[1:] for row in rows])]).take(order), series[:, order])

    def _corners(self, density: LogDensity) -> Array:
        """Those of the target that the table still uses, and across which no one polynomial fits."""
        spans = density.spans
        corners = self.target.corners[np.isin(self.target.corners, spans.anchor)]
        pairs = np.flatnonzero(spans.at_corner[1:] & spans.at_corner[:-1] & (np.diff(spans.anchor) == 0))
        if not len(pairs):
            return corners
        radius = np.minimum(spans.outer[pairs], spans.outer[pairs + 1]) / 2
        offsets = (2 * NODE_SHARES - 1) * radius
        logs = density.at(Places(np.tile(spans.anchor[pairs], NODES), offsets.ravel())).reshape(offsets.shape)
        misfit = np.abs(TO_CHEBYSHEV[-3:] @ logs).sum(axis=0)
        room = np.append(np.diff(self.target.corners), self.target.scale).min()
        # Margin: on a very short stretch any function looks smooth.
        smooth = (misfit <= self.floors.allowed.divergence) & (radius > 1e-3 * room)
        return np.setdiff1d(corners, spans.anchor[pairs[smooth]])


def _live_part(heights: Array, live_probes: Array, touches_anchor: bool) -> tuple[float, float]:
    """The shares of a span between which its mass is above the floor, erring outward."""
    shares = NODE_SHARES[:, 0]
    live = np.flatnonzero(heights > 0)
    start = 0.0 if touches_anchor else _crossing(shares, heights, live[0]) if len(live) else 1.0
    stop = 1 - _crossing(shares, heights[::-1], NODES - 1 - live[-1]) if len(live) else 0.0
    if live_probes[0] <= start:
        start = float(shares[max(np.searchsorted(shares, live_probes[0]) - 1, 0)])
    if live_probes[1] >= stop:
        stop = float(shares[min(np.searchsorted(shares, live_probes[1], "right"), NODES - 1)])
    return start, stop


def _crossing(shares: Array, heights: Array, first: int) -> float:
    """Where the heights rise through 0. A chord errs outward for a convex curve, the next one for a concave curve."""
    if first == 0:
        return 0.0
    if first == NODES - 1:
        return float(shares[first - 1])
    slope = float(np.min(np.diff(heights[first - 1 : first + 2]) / np.diff(shares[first - 1 : first + 2])))
    return float(max(shares[first] - heights[first] / slope, shares[first - 1]) if slope > 0 else shares[first - 1])
