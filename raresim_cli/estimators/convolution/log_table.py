"""A law as a few atoms and a piecewise polynomial log density, with the account of its errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from raresim_cli.estimators.convolution.spans import Places, Spans
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.log_quadrature import LogValues, log_integrals
from raresim_cli.model.numerics.logs import log_sum_exp

NODES = 17
"""Tuning: Chebyshev nodes on a panel. More means fewer panels, and a dearer value at each point."""
NODE_SHARES = (1 - np.cos(np.pi * np.arange(NODES) / (NODES - 1)))[:, None] / 2
TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * NODE_SHARES[:, 0] - 1, NODES - 1))
"""Derived: from the values at the nodes to Chebyshev coefficients."""
_TO_POWERS = np.array([np.pad(chebyshev.cheb2poly(np.eye(k + 1)[k]), (0, NODES - 1 - k)) for k in range(NODES)]).T
SURVEY_SHARES = np.linspace(0.0, 1.0, 33)[:, None]
"""Tuning: even points at which each span is surveyed. More find narrower peaks, at more cost."""
_TO_SURVEY = chebyshev.chebvander(2 * SURVEY_SHARES[:, 0] - 1, NODES - 1)


class Errors(NamedTuple):
    """How far a table may be from the truth. Its three parts are derived in docs/heavy-tails.md."""

    divergence: float = 0.0
    """A sigma such that the Renyi divergence of each order q is at most q sigma^2 / 2."""
    log_near: float = -math.inf
    """Of the sum, over mass lost at y, of that mass over P(X >= y): a relative error in any upper tail of a sum."""
    log_far: float = -math.inf
    """Of the other lost mass, times the `Growth` at its place: an absolute error."""

    def of_sum(self, other: "Errors") -> "Errors":
        """Of the sum of two independent terms."""
        return self._with_losses(other, math.hypot(self.divergence, other.divergence))

    def then(self, other: "Errors") -> "Errors":
        """Of one approximation after another."""
        return self._with_losses(other, self.divergence + other.divergence)

    def _with_losses(self, other: "Errors", divergence: float) -> "Errors":
        near, far = np.logaddexp(self[1:], other[1:]).tolist()
        return Errors(divergence, near, far)

    @staticmethod
    def of_mixture(log_weights: Array, parts: Sequence["Errors"]) -> "Errors":
        """A rare event may pick a rare component, so only the absolute error is weighted."""
        divergences, nears, fars = np.array(parts).T
        return Errors(float(divergences.max()), float(nears.max()), float(log_sum_exp(fars + log_weights)))


NO_ERRORS = Errors()


class Growth(NamedTuple):
    """(1 + y / unit)^power for y > 0: how much more a loss at y costs a payoff of that power than a probability."""

    power: float = 0.0
    unit: float = 1.0

    def log_at(self, y: Array) -> Array | float:
        return self.power * (np.log(self.unit + np.maximum(y, 0.0)) - math.log(self.unit)) if self.power else 0.0


class Atoms(NamedTuple):
    """In increasing order."""

    values: Array = np.zeros(0)
    logs: Array = np.zeros(0)

    def log_survival(self, y: Array) -> Array:
        """Of the mass at y and above."""
        return np.append(np.logaddexp.accumulate(self.logs[::-1])[::-1], -np.inf)[np.searchsorted(self.values, y)]


def horner(powers: Array, t: Array) -> Array:
    value = powers[-1] * t
    for coefficient in powers[-2:0:-1]:
        value += coefficient
        value *= t
    value += powers[0]
    return value


@dataclass(eq=False)
class LogDensity:
    """On each span, a Chebyshev series in t = 2 u / length - 1 for the log of the density. Elsewhere there is none."""

    spans: Spans
    series: Array
    """Shape (NODES, spans)."""
    corners: Array = field(default_factory=lambda: np.zeros(0))
    """The anchors at which the density is not smooth."""

    @cached_property
    def powers(self) -> Array:
        return _TO_POWERS @ self.series

    @cached_property
    def powers_in_u(self) -> Array:
        """Those of the log density of u, which is that of y plus log(base) + u."""
        powers = self.powers.copy()
        powers[0] += np.log(self.spans.base) + self.spans.length / 2
        powers[1] += self.spans.length / 2
        return powers

    def rescale(self, log_factor: float) -> None:
        """In place, while the table is being made. The masses are kept, since they took a quadrature."""
        masses = self.span_masses + log_factor
        for name in vars(self).keys() - {"spans", "series", "corners"}:
            del vars(self)[name]
        self.series[0] += log_factor
        vars(self)["span_masses"] = masses

    def on_spans(self, which: Array, shares: Array) -> Array:
        return horner(self.powers.take(which, axis=1), 2 * shares - 1)

    def at(self, places: Places, shift: Array | None = None) -> Array:
        place, span, r = self.spans.locate(places, shift)
        logs = np.full(len(places.anchor), -np.inf)
        logs[place] = self.on_spans(span, self.spans.shares(span, r))
        return logs

    def log_masses(self, which: Array, inner: Array, outer: Array) -> LogValues:
        """Of a part of each of these spans."""
        spans = self.spans
        log_base, rate = np.log(spans.base[which]), 1 / spans.length[which]
        starts = np.log1p((inner - spans.inner[which]) / spans.base[which])
        return log_integrals(
            lambda u, k: self.on_spans(which[k], u * rate[k]) + u + log_base[k],
            np.arange(len(which)),
            starts,
            np.log1p((outer - inner) / (inner + spans.pad[which])),
            np.full(len(which), -np.inf),
            # Margin: a relative tolerance over the rounding of the rule's own sum.
            16 * EPS,
        )

    def overlaps(self, low: float, high: float) -> tuple[Array, Array, Array]:
        """The spans that meet the interval, and the least and greatest r of each within it."""
        spans = self.spans
        ends = spans.sign * (np.array([[low], [high]]) - spans.anchor)
        inner, outer = np.maximum(spans.inner, ends.min(axis=0)), np.minimum(spans.outer, ends.max(axis=0))
        which = np.flatnonzero(outer > inner)
        return which, inner[which], outer[which]

    def log_masses_between(self, low: float, high: float) -> LogValues:
        """Of each span's part of the interval, and the errors of those that are cut."""
        which, inner, outer = self.overlaps(low, high)
        cut = (inner > self.spans.inner[which]) | (outer < self.spans.outer[which])
        logs, log_errors = self.log_masses(which[cut], inner[cut], outer[cut])
        return LogValues(np.append(logs, self.span_masses[which[~cut]]), log_errors)

    @cached_property
    def span_masses(self) -> Array:
        """As logarithms."""
        return self.log_masses(np.arange(len(self.spans)), self.spans.inner, self.spans.outer).logs

    @cached_property
    def log_mass(self) -> float:
        return float(log_sum_exp(self.span_masses))

    def log_survival(self, places: Places) -> Array:
        """Of the mass to the right of each place."""
        spans = self.spans
        tails = np.append(np.logaddexp.accumulate(self.span_masses[::-1])[::-1], -np.inf)
        logs = tails[np.searchsorted(spans.bounds[0] / 2 + spans.bounds[1] / 2, places.anchor + places.offset)]
        place, span, r = spans.locate(places)
        r, rightward = np.clip(r, spans.inner[span], spans.outer[span]), spans.sign[span] > 0
        part = self.log_masses(
            span, np.where(rightward, r, spans.inner[span]), np.where(rightward, spans.outer[span], r)
        )
        logs[place] = np.logaddexp(part.logs, tails[span + 1])
        return logs

    @cached_property
    def _survey(self) -> tuple[Array, Array]:
        """Distances and log densities at evenly spaced shares of each span."""
        return self.spans.distances(SURVEY_SHARES), _TO_SURVEY @ self.series

    @cached_property
    def log_tops(self) -> Array:
        """The greatest log density on each span, but for what lies between the points of the survey."""
        return self._survey[1].max(axis=0)

    @cached_property
    def _profile(self) -> tuple[Array, Array]:
        """The survey from left to right."""
        spans, (r, logs) = self.spans, self._survey
        y = spans.anchor + spans.sign * r
        return np.where(spans.sign > 0, y, y[::-1]).T.ravel(), np.where(spans.sign > 0, logs, logs[::-1]).T.ravel()

    @cached_property
    def lumps(self) -> tuple[Array, Array]:
        """The points of the survey from left to right, and roughly the log of the mass around each."""
        spans, (r, logs) = self.spans, self._survey
        heights = logs + np.log((r + spans.pad) * spans.length / len(r))
        return self._profile[0], np.where(spans.sign > 0, heights, heights[::-1]).T.ravel()

    @cached_property
    def bulk(self) -> tuple[float, float]:
        """Roughly the median, and its distance from the nearer quartile."""
        masses = np.exp(self.lumps[1] - self.log_mass)
        total = np.cumsum(masses) - masses / 2
        lower, median, upper = np.interp(np.array([0.25, 0.5, 0.75]) * total[-1], total, self._profile[0]).tolist()
        # Margin: here and for peaks, a width under 1e-12 of the place is rounding.
        return median, max(min(median - lower, upper - median), 1e-12 * abs(median), 1e-250)

    @cached_property
    def peaks(self) -> Array:
        """A row for each mode that stands out, the heaviest first: its place, and the distance to a fall by e."""
        y, logs = self._profile
        found = []
        for k in np.flatnonzero((logs[1:-1] > logs[:-2]) & (logs[1:-1] >= logs[2:])) + 1:
            stops = np.flatnonzero((logs < logs[k] - 1) | (logs > logs[k]))
            after = int(np.searchsorted(stops, k))
            if 0 < after < len(stops) and (logs[stops[after - 1 : after + 1]] < logs[k]).all():
                width = min(y[k] - y[stops[after - 1]], y[stops[after]] - y[k])
                found += [(-logs[k] - math.log(width), y[k], width)] if width > 1e-12 * abs(y[k]) else []
        return np.array(sorted(found)).reshape(-1, 3)[:, 1:]


@dataclass(frozen=True, eq=False)
class LogTable:
    """A probability law. `allowed` is the error at which its making aimed, and from which that of a sum follows."""

    atoms: Atoms
    density: LogDensity | None = None
    errors: Errors = NO_ERRORS
    allowed: Errors = NO_ERRORS

    def log_survival(self, places: Places) -> Array:
        """log P(X > y)."""
        atoms = self.atoms
        after = (places.beyond(atoms.values[:, None]) >= 0).sum(axis=0)
        logs = atoms.log_survival(np.append(atoms.values, np.inf)[after])
        return logs if self.density is None else np.logaddexp(logs, self.density.log_survival(places))

    def log_mean_growth(self, growth: Growth) -> float:
        """Roughly."""
        logs = self.atoms.logs + growth.log_at(self.atoms.values)
        if self.density is not None:
            y, log_masses = self.density.lumps
            logs = np.append(logs, log_masses + growth.log_at(y))
        return float(log_sum_exp(logs))


ZERO_TABLE = LogTable(Atoms(np.zeros(1), np.zeros(1)))
