"""`contour` on a batch of questions, with every quantity and c_n as arrays."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from raresim_cli.estimators.contract import SIGNED, Answer, Budget, Estimate, Method
from raresim_cli.estimators.quadrature.enclosure import Enclosures
from raresim_cli.estimators.quantiles.inverted import tidy
from raresim_cli.estimators.rows.array_problems import Questions
from raresim_cli.estimators.rows.closed_sums import ClosedSums
from raresim_cli.estimators.rows.kinds import Kind
from raresim_cli.estimators.rows.row_quantiles import MOST_PROBABILITY, row_quantiles
from raresim_cli.estimators.rows.row_sums import RowSums
from raresim_cli.estimators.rows.saddles import POINT, payoff_transform
from raresim_cli.model.numerics.arrays import EPS, Array, quiet

METHODS, ALGORITHM = ("auto", "contour"), "contour"
"""The methods whose first choice this is, and what their rows then say."""
_ZERO_TWIST = 1e-6
"""Margin: in 1 / sd, over the error of a saddle. A smaller twist is taken for 0."""
_LOOSEST_SIGNED = 3e-5
"""Tuning: a quantile or a tail mean that is less well known lies near 0, where the general path says what it means."""
_TIGHT_DIFFERENCE, _MOST_CANCELLED = 1e-8, math.log(0.1)
"""Tuning: an interval whose bound is looser than the first must hold this share of the tail, or has cancelled."""


@dataclass
class Found:
    """For each quantity and row a value, an error and c_n, as logarithms. A SIGNED value and its error are plain."""

    values: Array
    errors: Array
    asymptotics: Array
    evaluations: Array
    accepted: Array
    """A row that is not accepted belongs on the general path."""
    notes: list[tuple[int, str]] = field(default_factory=list)

    @classmethod
    def nothing(cls, command: str, count: int) -> "Found":
        numbers = np.full((3, len(quantities_of(command)), count), np.nan)
        return cls(numbers[0], numbers[1], numbers[2], np.zeros(count, int), np.zeros(count, bool))

    @classmethod
    def read(cls, details: dict[str, Any]) -> "Found":
        """From an answer's details, which a journal has made into lists."""
        arrays: dict[str, Any] = {name: np.asarray(each) for name, each in details.items() if name != "notes"}
        return cls(**arrays, notes=details["notes"])

    def put(self, which: Array, other: "Found") -> None:
        for name, entries in vars(other).items():
            if name != "notes":
                getattr(self, name)[..., which] = entries
        self.notes += [(int(which[row]), text) for row, text in other.notes]


@dataclass(frozen=True)
class Together(Method[Questions, Questions]):
    """For rows with closed forms. Its answer has only details, which are those of a `Found`."""

    name = ALGORITHM
    commands = ()

    def sums_of(self, problem: Questions) -> RowSums | None:
        return ClosedSums(problem.steps.summed(problem.n)) if problem.steps else None

    def prepare(self, problem: Questions, budget: Budget) -> Answer:
        found = self.found(problem, budget.precision)
        return Answer(algorithm=self.name, estimates=[], details=vars(found))

    @quiet
    def found(self, problem: Questions, precision: float | None) -> Found:
        kind, scale, x = problem.kind, problem.scale, problem.x
        if (sums := self.sums_of(problem)) is None:
            return Found.nothing(kind.command, len(problem))
        if kind.command == "quantile":
            return _quantiles(sums if kind.sign > 0 else sums.mirrored, x[:, 0], kind.sign / scale, precision)
        if kind.command == "density":
            return _densities(sums, x[:, 0] * scale, scale, precision)
        if kind.command == "overshoot":
            return _overshoots(sums, x[:, 0], kind.power, scale, precision)
        if len(kind.ties) == 1:
            return _tails(sums if kind.sign > 0 else sums.mirrored, kind.sign * x[:, 0] * scale, *kind.ties, precision)
        return (_outside if kind.is_union else _intervals)(sums, x[:, 0] * scale, x[:, 1] * scale, kind, precision)


def quantities_of(command: str) -> tuple[str, ...]:
    if command == "overshoot":
        return "probability", "overshoot", "conditional_overshoot", "tail_mean"
    return {"density": ("density",), "quantile": ("quantile", "tail_mean")}.get(command, ("probability",))


def answer_at(command: str, found: Found, row: int) -> Answer:
    """One accepted row, as the general path would give it."""
    names = quantities_of(command)
    values, errors, asymptotics = (each[:, row].tolist() for each in (found.values, found.errors, found.asymptotics))
    return Answer(
        algorithm=ALGORITHM,
        estimates=[
            Estimate.plain(name, value, error, "numerical" if error else "exact")
            if name in SIGNED
            else Estimate(name, value, error, "numerical")
            for name, value, error in zip(names, values, errors, strict=True)
        ],
        log_asymptotic=dict(zip(names, asymptotics, strict=True)),
        evaluations=int(found.evaluations[row]),
        notes=[text for place, text in found.notes if place == row],
    )


def in_logs(each: Enclosures, log_unit: Array | float = 0.0) -> tuple[Array, Array]:
    """The logarithm, and the relative error with its rounding, which is NaN unless the value is positive."""
    log_value = np.log(each.found.value) + each.found.log_scale + log_unit
    return log_value, each.found.error / each.found.value + 2 * EPS * (1 + np.abs(log_value))


def one_column(each: Enclosures, asymptotics: Array, loosest: float, log_unit: Array | None = None) -> Found:
    """A probability, or with the unit of the statistic a density."""
    value, error = in_logs(each, 0.0 if log_unit is None else log_unit)
    values = np.minimum(value, 0.0) if log_unit is None else value
    return Found(values[None], (value + np.log(error))[None], asymptotics[None], each.evaluations, error <= loosest)


def _finished(found: Found, sums: RowSums, first: Array, is_sound: Array) -> Found:
    """With the cautions on the twist whose mean is the first point of the set."""
    found.accepted &= is_sound
    cautions = sums.cautions(np.where(found.accepted, first, np.nan))
    found.notes += [(row, text) for row, texts in cautions.items() for text in texts]
    return found


def _log_asymptotics(sums: RowSums, x: Array, first: Array, powers: list[int]) -> tuple[Array, Array, Array]:
    """Dey, Juneja and Agarwal's c_n, equations (1) and (24), a line a power; NaN where a tail has no positive twist.

    With it come the twists, and whether each row's was found if it has one.
    """
    logs, twists = np.full((len(powers), len(x)), np.nan), np.full(len(x), np.nan)
    has_saddle = first >= sums.mean
    if sums.span is not None:  # the top of a lattice has a tail, but no twist
        has_saddle &= sums.is_inside(first)
    if len(which := np.flatnonzero(has_saddle)):
        own = sums.take(which)
        theta, log_chernoff, _, variance = own.with_mean(first[which])
        span, twists[which] = 1.0 if own.span is None else own.span, theta
        log_laplace = log_chernoff - 0.5 * np.log(2 * math.pi * variance)
        is_positive = (theta * np.sqrt(variance) > _ZERO_TWIST) | (powers == [POINT])
        for log, power in zip(logs, powers, strict=True):
            gap = None if own.span is None else (first - x)[which] / span
            kernel = payoff_transform(theta * span, power, gap) * span ** (max(power, 0) + 1)
            log[which] = np.where(is_positive, log_laplace + np.log(kernel), np.nan)
    return logs, twists, ~has_saddle | np.isfinite(twists)


def _tails(sums: RowSums, x: Array, with_ties: bool, precision: float | None) -> Found:
    x = np.where(sums.is_inside(x), x, np.nan)
    (each,), first = sums.excesses(x, (0,), with_ties, precision), sums.first_point(x, with_ties)
    (asymptotics,), _, is_sound = _log_asymptotics(sums, x, first, [0])
    return _finished(one_column(each, asymptotics, sums.loosest(precision)), sums, first, is_sound)


def _by_side(sums: RowSums, is_lower: Array) -> list[tuple[Array, RowSums, float]]:
    """The rows that lie above the mean and those that lie below it, each with a sign that puts them above."""
    sides = ((np.flatnonzero(~is_lower), 1.0), (np.flatnonzero(is_lower), -1.0))
    return [(rows, (sums if sign > 0 else sums.mirrored).take(rows), sign) for rows, sign in sides if len(rows)]


def _densities(sums: RowSums, x: Array, scale: Array, precision: float | None) -> Found:
    found, x = Found.nothing("density", len(x)), np.where(sums.is_inside(x, is_density=True), x, np.nan)
    log_units = np.log(scale) * (sums.span is None)
    for rows, own, sign in _by_side(sums, x < sums.mean):
        at = sign * x[rows]
        (each,) = own.excesses(at, (POINT,), True, precision)
        (logs,), _, is_sound = _log_asymptotics(own, at, at, [POINT])
        column = one_column(each, logs + log_units[rows], own.loosest(precision), log_units[rows])
        found.put(rows, _finished(column, own, at, is_sound))
    return found


def _intervals(sums: RowSums, low: Array, high: Array, kind: Kind, precision: float | None) -> Found:
    """A difference of two tails. Its c_n has the kernel of Dey, Juneja and Agarwal's Example 4."""
    found = Found.nothing("tail", len(low))
    low, high = np.where(sums.is_inside(low) & sums.is_inside(high), [low, high], np.nan)
    for rows, own, sign in _by_side(sums, -sums.mirrored.first_point(-high, kind.ties[1]) < sums.mean):
        near, far = (low[rows], high[rows]) if sign > 0 else (-high[rows], -low[rows])
        holds_near, holds_far = kind.ties if sign > 0 else kind.ties[::-1]
        (tail,), first = own.excesses(near, (0,), holds_near, precision), own.first_point(near, holds_near)
        (beyond,), after = own.excesses(far, (0,), not holds_far, precision), own.first_point(far, not holds_far)
        each = tail.plus(Enclosures(beyond.found.negated(), beyond.evaluations))
        logs, is_sound = _log_band_asymptotics(own, first, after - first)
        has_cancelled = each.found.log_value < tail.found.log_value + _MOST_CANCELLED
        is_sound &= ~has_cancelled | (each.found.relative_error <= _TIGHT_DIFFERENCE)
        found.put(rows, _finished(one_column(each, logs, own.loosest(precision)), own, first, is_sound))
    return found


def _log_band_asymptotics(sums: RowSums, first: Array, width: Array) -> tuple[Array, Array]:
    """Off a lattice the kernel has no pole, so there is a c_n for a first point below the mean too."""
    if sums.span is not None:
        (logs,), theta, is_sound = _log_asymptotics(sums, first, first, [0])
        return logs + np.log(-np.expm1(-theta * width)), is_sound
    logs, is_sound = np.empty(len(first)), np.empty(len(first), bool)
    for rows, own, sign in _by_side(sums, first < sums.mean):
        (laplace,), theta, is_sound[rows] = _log_asymptotics(own, sign * first[rows], sign * first[rows], [POINT])
        fall = np.maximum(theta * width[rows], EPS)
        logs[rows] = laplace + np.log(width[rows] * -np.expm1(-fall) / fall) + fall * (sign < 0)
    return logs, is_sound


def _outside(sums: RowSums, low: Array, high: Array, kind: Kind, precision: float | None) -> Found:
    """The two tails below `low` and above `high`."""
    low, high = np.where(sums.is_inside(low) & sums.is_inside(high) & (low < high), [low, high], np.nan)
    sides = (sums.mirrored, -low, kind.ties[0]), (sums, high, kind.ties[1])
    lower, upper = (own.excesses(x, (0,), ties, precision)[0] for own, x, ties in sides)
    found = one_column(lower.plus(upper), np.full(len(low), np.nan), sums.loosest(precision))
    # So close, the two may both hold one atom.
    is_apart = high - low > _TIGHT_DIFFERENCE * np.abs(high)
    for own, x, ties in sides:
        _finished(found, own, own.first_point(x, ties), is_apart)
    return found


def _overshoots(sums: RowSums, threshold: Array, power: int, scale: Array, precision: float | None) -> Found:
    x, powers = np.where(sums.is_inside(threshold * scale), threshold * scale, np.nan), sorted({0, 1, power})
    integrals, first = sums.excesses(x, powers, False, precision), sums.first_point(x, False)
    moments = {p: in_logs(each, -p * np.log(scale)) for p, each in zip(powers, integrals, strict=True)}
    columns = [moments[0], moments[power], _ratio(moments[power], moments[0]), _ratio(moments[1], moments[0])]
    values, relative = map(np.array, zip(*columns, strict=True))
    errors, accepted = values + np.log(relative), (relative <= sums.loosest(precision)).all(axis=0)
    values[0], values[3] = np.minimum(values[0], 0.0), threshold + np.exp(values[3])
    errors[3] = np.exp(errors[3]) + 2 * EPS * (np.abs(values[3]) + np.abs(threshold))
    accepted &= errors[3] <= (precision or max(_LOOSEST_SIGNED, sums.loosest(None))) * np.abs(values[3])
    (chance, moment), _, is_sound = _log_asymptotics(sums, x, first, [0, power])
    moment -= power * np.log(scale)
    asymptotics = np.array([chance, moment, moment - chance, np.full(len(x), np.nan)])
    found = Found(values, errors, asymptotics, np.sum([each.evaluations for each in integrals], axis=0), accepted)
    return _finished(found, sums, first, is_sound)


def _ratio(top: tuple[Array, Array], bottom: tuple[Array, Array]) -> tuple[Array, Array]:
    """Of two numbers, each a logarithm and a relative error."""
    return top[0] - bottom[0], (top[1] + bottom[1]) / np.maximum(1 - bottom[1], 0.0)


def _quantiles(sums: RowSums, probability: Array, unit: Array, precision: float | None) -> Found:
    """Of the upright sum, which `unit` takes to the statistic."""
    found, rows = Found.nothing("quantile", len(probability)), np.flatnonzero(probability <= MOST_PROBABILITY)
    if not (len(rows) and (own := sums.take(rows).for_quantiles)):
        return found
    x, error, mean, mean_error, evaluations = row_quantiles(own, np.log(probability[rows]))
    values, errors = np.array([x, mean]) * unit[rows] + 0.0, np.array([error, mean_error]) * np.abs(unit[rows])
    if own.span is None:
        errors[0] += 2 * EPS * np.abs(values[0])
    else:
        values[0] = [tidy(point) for point in values[0].tolist()]
    is_tight = np.isfinite(values) & (errors <= (precision or _LOOSEST_SIGNED) * np.abs(values))
    column = Found(values, errors, np.full(values.shape, np.nan), evaluations, is_tight.all(axis=0))
    found.put(rows, _finished(column, own, x, column.accepted))
    return found
