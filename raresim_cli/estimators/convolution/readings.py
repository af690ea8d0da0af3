"""Probabilities, payoffs, densities and quantiles from a table, each with its bound."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from raresim_cli.estimators.convolution.blueprint import Blueprint, tail_index, unit_of
from raresim_cli.estimators.convolution.fitting import HORIZON
from raresim_cli.estimators.convolution.log_table import NODES, LogDensity, LogTable
from raresim_cli.estimators.convolution.spans import Places
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.log_quadrature import log_integrals
from raresim_cli.model.numerics.logs import log_sum_exp
from raresim_cli.model.numerics.roots import Probe, find_root

TIE_WIDTH = 300 * EPS
"""Margin: over the 256 EPS by which a threshold is moved clear of an atom."""
_TIE = 1e-11
"""Margin: over the rounding of a tail. Where the tail is flat, one that matches a probability to this equals it."""


@dataclass(frozen=True)
class Depth:
    """What a table is made for: answers down to exp(-depth), of a payoff of this power."""

    depth: float
    power: float = 0.0
    monotone: bool = True
    """Whether the payoff only rises. If not, the left of each law matters as much as its right."""
    divergence: float = 1e-10
    """Tuning: about what each doubling may add to the sum's. Ten times less costs a tenth more time."""


class Reading(NamedTuple):
    """A positive number, with bounds on its relative error: one from approximation, one from what was cut off."""

    log_value: float
    inexact: float
    lost: float = 0.0

    @property
    def relative_error(self) -> float:
        return self.inexact + self.lost


class Quantile(NamedTuple):
    value: float
    error: float
    relative_error: float
    """Of the tail beyond it."""


def _place(x: float) -> Places:
    return Places(np.array([x]), np.zeros(1))


def _reading(table: LogTable, log_value: float, rarity: float, log_own_error: float, log_lost: float) -> Reading:
    """By Hoelder's inequality a divergence sigma moves an event of probability exp(-D) by sigma sqrt(2 D), at most."""
    if log_value == -math.inf:
        return Reading(log_value, 0.0, math.inf)
    # Margin: D + 1 stands for D, which may be 0. Derived: exp overflows at 709.8.
    amplified = math.expm1(min(table.errors.divergence * math.sqrt(2 * max(rarity, 0.0) + 2), 700.0))
    own, lost = np.exp(np.array([log_own_error, log_lost]) - log_value).tolist()
    # Margin: 8 roundings of the value and of its logarithm.
    return Reading(log_value, amplified + own + 8 * EPS * (1 + abs(log_value)), lost)


def table_density(table: LogTable, x: float) -> Reading:
    """Of the continuous part. The lost mass is taken to lie, at worst, in the cell between two nodes around x."""
    if table.density is None:
        return Reading(-math.inf, 0.0, math.inf)
    spans, shift = table.density.spans, 4 * EPS * abs(x)
    _, span, r = spans.locate(_place(x))
    if not len(span):
        return Reading(-math.inf, 0.0, math.inf)
    log_cell = float(np.log((r + spans.pad[span]) * np.minimum(spans.length[span], 1.0) / NODES)[-1])
    log_value, *beside = table.density.at(Places(np.full(3, x), np.array([0.0, -shift, shift]))).tolist()
    log_rounding = log_value + float(np.log(min(abs(log_value - each) for each in beside)))
    log_lost = np.logaddexp(table.errors.log_near + table.log_survival(_place(x))[0], table.errors.log_far) - log_cell
    return _reading(table, log_value, -log_value - log_cell, log_rounding, float(log_lost))


def table_expectation(
    table: LogTable, node: Blueprint, depth: Depth, low: float, high: float, power: float, origin: float
) -> Reading:
    """E[(S - origin)^power; low < S < high]. With a power, `high` is infinite."""
    values, logs = table.atoms
    inside = (values > low) & (values < high) & ((values > origin) | (power == 0))
    parts: list[Array | list[float]] = [
        logs[inside] + (power * np.log(values[inside] - origin) if power else 0.0),
        [-math.inf],
    ]
    errors: list[Array | list[float]] = [[-math.inf]]
    if (density := table.density) is not None:
        found = _payoff(density, low, origin, power) if power else density.log_masses_between(low, high)
        parts.append(found[0])
        errors.append(found[1])
        if power and density.spans.outer[-1] > HORIZON:
            remainder, error = _remainder(density, power, tail_index(node))
            parts.append([remainder])
            errors.append([error])
        ends = np.array([end for end in (low, high) if math.isfinite(end)])
        if not power:
            width = TIE_WIDTH if len(values) else 4 * EPS
            errors.append(density.at(Places(ends, 0 * ends)) + np.log(width * np.abs(ends)))
    log_value, log_error = (float(log_sum_exp(np.concatenate(each))) for each in (parts, errors))
    log_tail = log_value if high == math.inf and not power else float(table.log_survival(_place(low))[0])
    log_near, log_far = table.errors.log_near + (log_value if power else log_tail), table.errors.log_far
    if high == math.inf:  # the near loss is then a share of the answer, which no deeper table would lower
        log_error, log_near = float(np.logaddexp(log_error, log_near)), -math.inf
    if not power:
        return _reading(table, log_value, -log_value, log_error, float(np.logaddexp(log_near, log_far)))
    # A loss at y costs at most growth(y) E(unit + (R - origin)+)^power, for the rest R of the sum.
    log_far += (power + 2) * math.log(2) + np.logaddexp(power * math.log(unit_of(node)), log_value)
    log_rounding = np.log(4 * EPS * abs(origin) * (1 + power)) + log_value - (log_value - log_tail) / power
    log_error = float(np.logaddexp(log_error, log_rounding))
    return _reading(table, log_value, max(-log_tail, depth.depth), log_error, float(log_far))


def _payoff(density: LogDensity, low: float, origin: float, power: float) -> tuple[Array, Array]:
    spans = density.spans
    which, inner, outer = density.overlaps(max(low, origin), math.inf)
    sign, lever = spans.sign[which], inner + spans.pad[which]
    excess = np.maximum((spans.anchor[which] - origin) + sign * inner, 0.0)
    start = np.log1p((inner - spans.inner[which]) / spans.base[which])

    def log_integrand(u: Array, k: Array) -> Array:
        payoff = np.log(np.maximum(excess[k] + sign[k] * lever[k] * np.expm1(u), 0.0))
        return (
            density.on_spans(which[k], (start[k] + u) / spans.length[which[k]]) + np.log(lever[k]) + u + power * payoff
        )

    rows, lengths = np.zeros(len(which), int), np.log1p((outer - inner) / lever)
    # Margin: the relative tolerance lies over the rounding of the integrand's four logarithms.
    return log_integrals(log_integrand, rows, np.zeros(len(which)), lengths, np.full(1, -np.inf), 64 * EPS)


def _remainder(density: LogDensity, power: float, index: float) -> tuple[float, float]:
    """The logs of the payoff past the last tangent, f(T) T^(power + 1) / (index - power), and of its error."""
    length, (middle, rise) = density.spans.length[-1], density.series[:2, -1]
    measured = -2 * rise / length - 1
    margin = (index if math.isfinite(index) else measured) - power
    if not margin > 0:
        return -math.inf, math.inf
    log_remainder = middle + rise + (power + 1) * math.log(density.spans.outer[-1]) - math.log(margin)
    # The tangent itself is no better than its slope.
    log_tangent = log_remainder + margin * length
    # Margin: 64 roundings of the slope, for where it matches the index exactly.
    return log_remainder, log_tangent + math.log(min((abs(measured - index) + 64 * EPS) * (length + 1 / margin), 1.0))


def start_of_gap(table: LogTable, log_probability: float) -> float | None:
    """The atom or corner after which the tail stays at this very probability for a while, if there is one."""
    ends = np.union1d(table.atoms.values, table.density.corners if table.density else [])
    if len(ends) < 2:
        return None
    places = np.append(ends[:-1], ends[:-1] / 2 + ends[1:] / 2)
    at_end, in_gap = table.log_survival(Places(places, 0 * places)).reshape(2, -1)
    is_tied = (np.abs(at_end - log_probability) < _TIE) & (np.abs(in_gap - at_end) <= 4 * EPS * np.abs(at_end))
    return float(ends[is_tied.argmax()]) if is_tied.any() else None


def table_quantile(table: LogTable, log_probability: float) -> tuple[float, bool]:
    """The least x with P(S > x) <= probability, and whether it is an atom."""
    values, logs = table.atoms
    above = table.log_survival(Places(values, 0 * values))
    straddles = (above <= log_probability) & (np.logaddexp(above, logs) > log_probability)
    if straddles.any() or table.density is None:
        return float(values[straddles.argmax()]), True
    density, spans = table.density, table.density.spans
    k = int(np.argmax(np.append(table.log_survival(spans.ends[1])[:-1], -np.inf) <= log_probability))
    anchor, sign, base, length = (float(column[k]) for column in (spans.anchor, spans.sign, spans.base, spans.length))

    def place_of(u: Array) -> Places:
        return Places(np.array([anchor]), sign * (spans.inner[k] + base * np.expm1(u)))

    def probe(u: Array, _: Array) -> Probe:
        log_tail = table.log_survival(place_of(u))
        slope = np.exp(density.at(place_of(u)) - log_tail + u) * base
        return Probe(sign * (log_probability - log_tail), slope, 4 * EPS * (1 + abs(log_probability)))

    root = find_root(probe, np.zeros(1), np.array([length]), np.array([length / 2]), 4 * EPS)
    return anchor + float(place_of(root.x).offset[0]), False
