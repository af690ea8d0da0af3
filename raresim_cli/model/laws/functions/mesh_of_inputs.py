"""A product of Lobatto panels, one list for each continuous input, refined until a twisted law is resolved."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit

from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.functions.sampled_function import Formulas, values_of
from raresim_cli.model.laws.tabulated.tails import LogFunction, evaluate
from raresim_cli.model.numerics.arrays import EPS, Array, quiet
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.lobatto import ORDER, SHARES, TO_COEFFICIENTS, WEIGHTS

MOST_NODES = 2**19
"""Tuning: 4 MB an array, and a tenth of a second a round."""
_HORIZON = 1e5
"""Tuning: an input is followed until its log density has fallen by this much, or its values stop changing."""
_DISTANCES = 2.0 ** np.arange(-2, 40, 1 / 16)
_FIRST_EDGES = np.concatenate([[0.75, 1.5, 2.25], 3 * 1.6 ** np.arange(60)])
"""Tuning: in spreads of an input's coordinate: the points that look for its horizon, and the first panels' edges."""
NEGLIGIBLE = 48.0
"""Margin: a panel this far below the largest, in logarithms, holds under 1e-20."""
HIDDEN = 0.05
"""Margin: the share of its range by which an exponent may top its nodes. A parabola gets 0.007."""
TOLERANCE, MOST_ROUNDS = 1e-16, 40
"""Tuning: a panel's share of the error, and the halvings allowed for reaching it."""
_LOOSER = 100.0
"""Tuning: the factor by which a second input loosens the tolerance, since a halving then costs four times as much."""
_PHASE_SPAN = 14.0
"""Margin: radians across a panel. The rule is exact to degree 37, and integrates 21 radians to 1e-16."""
HUGE = 1e300
"""Margin: a finite stand-in for an infinite logarithm, so that differences are not NaN."""
ALL_LOST = 1e-3
"""Tuning: with this much of a twisted law at a horizon, finer panels would not bring it inside."""
DECAY = TO_COEFFICIENTS[:, [ORDER // 2 - 1, ORDER // 2, ORDER - 2, ORDER - 1]]
"""From a panel's values to two middle and the two last of its Legendre coefficients."""


@dataclass(frozen=True, eq=False)
class Axis:
    """An input by a coordinate u on the whole line, in which a pole at an end or a power tail is a smooth decay."""

    name: str
    log_function: LogFunction
    low: float
    high: float
    centre: float
    scale: float

    @cached_property
    def _inner(self) -> float:
        room = min(self.scale, (self.high - self.low) / 2)
        return (
            self.centre
            if self.low < self.centre < self.high
            else min(max(self.centre, self.low + room), self.high - room)
        )

    def mapped(self, u: Array) -> tuple[Array, Array]:
        """x, which is near the centre at u = 0, and log dx / du."""
        low, high, inner = self.low, self.high, self._inner
        if math.isinf(low) and math.isinf(high):
            return inner + self.scale * np.sinh(u), np.logaddexp(u, -u) + math.log(self.scale / 2)
        if math.isinf(low) or math.isinf(high):
            end, sign = (low, 1.0) if math.isinf(high) else (high, -1.0)
            return end + (inner - end) * np.exp(sign * u), math.log(abs(inner - end)) + sign * u
        v, width = u + math.log((inner - low) / (high - inner)), high - low
        x = np.where(v < 0, low + width * expit(v), high - width * expit(-v))
        return x, math.log(width) + log_expit(v) + log_expit(-v)

    @quiet
    def at(self, u: Array) -> tuple[Array, Array]:
        """x, and the log density of u."""
        x, log_slope = self.mapped(u)
        return x, evaluate(self.log_function, x) + log_slope

    @cached_property
    @quiet
    def edges(self) -> Array:
        """Of the first panels, from horizon to horizon."""
        spread = min(self.scale / math.exp(self.mapped(np.zeros(1))[1][0]), 1.0)
        sides = []
        for sign in (-1.0, 1.0):
            x, logs = self.at(sign * spread * _DISTANCES)
            is_sound = (logs > logs.max() - _HORIZON) & (x > self.low) & (x < self.high)
            # Derived: the square of a distance then neither overflows nor underflows.
            is_sound &= (np.abs(x) < 1e150) & (np.minimum(x - self.low, self.high - x) > 1e-150)
            if not is_sound[0]:
                raise NumericalFailure("the density of an input cannot be followed")
            horizon = _DISTANCES[np.argmin(np.append(is_sound, False)) - 1]
            # Tuning: no sliver of a panel beside the horizon.
            sides.append(spread * np.append(_FIRST_EDGES[0.9 * horizon > _FIRST_EDGES], horizon))
        return np.concatenate([-sides[0][::-1], [0.0], sides[1]])


class Panels(NamedTuple):
    starts: Array
    widths: Array

    @property
    def nodes(self) -> Array:
        return (self.starts[:, None] + self.widths[:, None] * SHARES).ravel()

    def divided(self, counts: Array) -> "Panels":
        """Each into so many equal parts; 0 drops it."""
        widths = np.repeat(self.widths / np.maximum(counts, 1), counts)
        index = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        return Panels(np.repeat(self.starts, counts) + index * widths, widths)


def spread_along(values: Array, axis: int, count: int) -> Array:
    return values.reshape([-1 if j == axis else 1 for j in range(count)])


def by_panel(values: Array, axis: int) -> Array:
    """Shape (lines, panels, ORDER), for the lines of nodes along an axis."""
    return np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis] // ORDER, ORDER)


class Mesh:
    """The formulas' `values`, shape (nodes of each axis..., dim), and the inputs' joint log density `logs` there."""

    @quiet
    def __init__(self, formulas: Formulas, axes: Sequence[Axis], panels: Sequence[Panels]) -> None:
        checkpoint()
        if math.prod(ORDER * len(each.starts) for each in panels) > MOST_NODES:
            raise NumericalFailure("the law's transform would take too many nodes of its inputs")
        self.formulas, self.axes, self.panels = formulas, axes, panels
        x, logs = zip(*(axis.at(each.nodes) for axis, each in zip(axes, panels, strict=True)), strict=True)
        self.x, self.axis_logs = x, logs
        self.values = values_of(formulas, {axis.name: self.spread(x[j], j) for j, axis in enumerate(axes)})
        self.logs = self.joint(logs)
        # Derived: the square of a larger value overflows.
        self.overflows = ~(np.abs(self.values) < 1e150).all(axis=-1)
        if self.overflows.any():
            self.values[self.overflows], self.logs = 0.0, np.where(self.overflows, -np.inf, self.logs)
        self.rule = [(each.widths[:, None] * WEIGHTS).ravel() for each in panels]

    def spread(self, values: Array, axis: int) -> Array:
        return spread_along(values, axis, len(self.axes))

    def joint(self, by_axis: Sequence[Array], combine: np.ufunc = np.add) -> Array:
        return reduce(combine, (self.spread(values, j) for j, values in enumerate(by_axis)))

    def divided(self, counts: Sequence[Array]) -> "Mesh":
        return Mesh(self.formulas, self.axes, [each.divided(n) for each, n in zip(self.panels, counts, strict=True)])

    def profile(self, values: Array, axis: int, reduction: np.ufunc = np.maximum) -> Array:
        """Over the other axes, shape (panels, ORDER)."""
        return reduction.reduce(values, tuple(j for j in range(len(self.axes)) if j != axis)).reshape(-1, ORDER)


class Weighted:
    """A mesh under a twist: `weights` that add to 1, and the `log_mass` that they had."""

    @quiet
    def __init__(self, mesh: Mesh, theta: Array) -> None:
        self.mesh, self.theta = mesh, theta
        self.exponents = mesh.logs + mesh.values @ theta
        self.top = float(self.exponents.max())
        # Margin: over the subnormal numbers, which are slow.
        self.weights = np.exp(np.maximum(self.exponents - self.top, -700.0)) * mesh.joint(mesh.rule, np.multiply)
        total = float(self.weights.sum())
        self.weights /= total
        self.log_mass = self.top + math.log(total)
        self.mean = self.weights.ravel() @ mesh.values.reshape(-1, len(theta))
        self.deviations = mesh.values - self.mean
        flat = self.deviations.reshape(-1, len(theta))
        self.covariance = (flat.T * self.weights.ravel()) @ flat

    @cached_property
    @quiet
    def _emphasis(self) -> Array:
        """1 + z + z^2 / 2 > 0 for the standardised values: what resolves this resolves the first two moments too."""
        z = self.deviations @ np.nan_to_num(
            1 / np.sqrt(np.diag(self.covariance)) / np.arange(1, len(self.mean) + 1) ** 2, posinf=0
        )
        return 1 + z * (1 + z / 2)

    @cached_property
    def tested(self) -> Array:
        return self.weights * self._emphasis

    @cached_property
    def rounding(self) -> float:
        """The relative error that the size of the exponents leaves in a weight."""
        sizes = np.minimum(np.abs(self.mesh.logs), HUGE) + np.abs(self.mesh.values) @ np.abs(self.theta)
        # Margin: a few roundings for each weight, except those that were raised to exp(-700).
        return EPS * (8 + 2 * float(np.vdot(np.where(self.weights > 1e-250, self.weights, 0.0), sizes)))

    @cached_property
    @quiet
    def input_rounding(self) -> float:
        """The relative error from rounding each input x, by EPS |x|: that times the mean slope of the exponent."""
        total = 0.0
        for axis, x in enumerate(self.mesh.x):
            x, weights = x.reshape(-1, ORDER), by_panel(self.weights, axis)
            moves = np.abs(np.diff(by_panel(self.exponents, axis))) * np.fmin(EPS * np.abs(x[:, 1:] / np.diff(x)), 1.0)
            total += float(np.vdot(np.minimum(weights[..., 1:], weights[..., :-1]), np.fmin(moves, 1.0)))
        return total

    @cached_property
    @quiet
    def errors(self) -> list[Array]:
        """By axis and panel. If the Legendre coefficients of degrees 10 and 19 are m and c, that of 28 is c^2 / m."""
        found = []
        for axis in range(len(self.mesh.axes)):
            middle, before, last, final = np.abs(by_panel(self.tested, axis) @ (DECAY / WEIGHTS[:, None])).sum(axis=0).T
            found.append((last + final) * np.fmin((last + final) / (middle + before), 1.0))
        return found

    @cached_property
    def lost(self) -> float:
        """The share that may lie beyond a horizon: the density there, over a length of 1 in u."""
        lost = 0.0
        for j, (axis, panels) in enumerate(zip(self.mesh.axes, self.mesh.panels, strict=True)):
            density = self.mesh.profile(self.tested, j, np.add).ravel() / self.mesh.rule[j]
            ends = panels.starts[0], panels.starts[-1] + panels.widths[-1]
            lost += sum(density[side] for side in (0, -1) if math.isclose(ends[side], axis.edges[side]))
        return float(lost)

    @quiet
    def finer(self) -> list[Array] | None:
        """Into how many parts to divide each panel; None once all are resolved."""
        counts, is_resolved = [], True
        for axis, errors in enumerate(self.errors):
            levels = np.maximum(self.mesh.profile(self.exponents + np.log(self._emphasis), axis), -HUGE)
            peaks = levels.max(axis=1)
            ranges = np.where(peaks > -HUGE, peaks - np.where(levels > -HUGE, levels, np.inf).min(axis=1), 0.0)
            is_monotone = (np.diff(levels) >= 0).all(axis=1) | (np.diff(levels) <= 0).all(axis=1)
            kept = peaks + HIDDEN * ranges * ~is_monotone > self.top - NEGLIGIBLE
            masses = self.mesh.profile(self.tested, axis, np.add).sum(axis=1)
            rough = kept & (errors > TOLERANCE * _LOOSER ** (len(self.errors) - 1) + 2 * self.rounding * masses)
            rough |= kept & (peaks < self.top - NEGLIGIBLE / 2) & (ranges * ~is_monotone > NEGLIGIBLE / HIDDEN / 4)
            is_resolved &= not rough.any()
            # Tuning: a panel this far from resolved is quartered, which saves a round.
            counts.append(kept * np.where(rough, np.where(errors > 1e-6 * masses, 4, 2), 1))
        return None if is_resolved else counts

    @quiet
    def for_frequencies(self, highest: Array) -> "Weighted":
        """With panels short enough for exp(i t . values), where each |t_k| is at most highest_k."""
        counts = []
        for axis in range(len(self.mesh.axes)):
            slopes = sum(
                t * np.abs(np.diff(by_panel(self.mesh.values[..., k], axis))) for k, t in enumerate(highest.tolist())
            ) / np.diff(SHARES)
            weights = by_panel(self.weights, axis)[..., 1:]
            # Derived: the error is weight times span^(2 ORDER - 2), so a light panel may span more.
            spans = np.where(weights > 1e-20, slopes * np.minimum(ORDER * weights, 1.0) ** (1 / (2 * ORDER - 2)), 0.0)
            counts.append(np.ceil(np.clip(spans.max(axis=(0, 2)) / _PHASE_SPAN, 1, MOST_NODES)).astype(int))
        if all((each <= 1).all() for each in counts):
            return self
        if math.prod(ORDER * int(each.sum()) for each in counts) > MOST_NODES:
            raise NumericalFailure("the law's transform decays too slowly for the nodes of its inputs")
        return Weighted(self.mesh.divided(counts), self.theta)


def resolved(mesh: Mesh, theta: Array) -> Weighted | None:
    """The twisted law on panels that resolve it, or as nearly as the limits allow; None if it overflows."""
    for _ in range(MOST_ROUNDS):
        with np.errstate(all="ignore"):
            if not math.isfinite((mesh.logs + mesh.values @ theta).max()):
                return None
        weighted = Weighted(mesh, theta)
        counts = weighted.finer()
        if counts is None or weighted.lost > ALL_LOST or math.prod(ORDER * int(n.sum()) for n in counts) > MOST_NODES:
            break
        mesh = mesh.divided(counts)
    return weighted
