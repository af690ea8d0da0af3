"""A scalar function of one continuous input.

Where g is monotone, Y = g(X) has the density f(x) / |g'(x)| at x = g^-1(y), which is tabulated like any other density.
Where g is flat, Y has an atom.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.expression import Expression
from raresim_cli.model.formulas.algebra import apply, derivative, gathered, substituted
from raresim_cli.model.formulas.log_values import log_value
from raresim_cli.model.formulas.segments import Inverse, Segment, X, ladder, value_at
from raresim_cli.model.laws.families.discrete import Discrete, pooled_tables
from raresim_cli.model.laws.tabulated.pieces import Piece, Source, with_error
from raresim_cli.model.laws.tabulated.tails import LogFunction, evaluate
from raresim_cli.model.numerics.arrays import EPS, Array, quiet
from raresim_cli.model.numerics.lattice import Lattice
from raresim_cli.model.numerics.lobatto import SHARES, WEIGHTS
from raresim_cli.model.numerics.log_quadrature import log_integrals
from raresim_cli.model.numerics.logs import log_sum_exp

MOST_ERROR = 1e-8
"""Tuning: a law known less well than this is tried another way. A sum of 1e6 such steps still has two digits."""
LOG_ROUNDING = 64 * EPS
"""Margin: over the rounding of a log probability, as a share of itself."""
_MOST_ROUNDING = 1e-3
"""Tuning: a table whose logarithms are rounded by more is noise, which slows or stops every method that meets it."""
_TOLERANCE = 1e-15
"""Tuning: of each part of an integral over the input, relative to the whole."""
_NEAR_TURN = 1e-4
"""Tuning: within this share of its value at a turning point, g - g(turn) has lost four digits, and is integrated."""
_NEAR_END = 1e-2
"""Tuning: within this share of an end of the input, the distance to that end has lost two digits."""
_POLISHES = 4
"""Margin: Newton's steps in logarithms are exact for a power law, so the second or third ends at rounding."""
_LOG_FAINT = 60.0
"""Margin: a cell this far below the largest, in logarithms, adds nothing to an integral."""
_TINY = 1e-300
"""Margin: over the subnormal numbers, which have lost digits."""
_FEW_SEGMENTS = 64
"""Tuning: among more than these, a bounded segment is short, and needs no ladder of its own."""


@quiet
def log_masses(source: Source, segments: list[tuple[float, float]]) -> tuple[Array, Array]:
    """The log probability of each segment, and its relative error."""
    cells = []
    for row, (low, high) in enumerate(segments):
        is_short = len(segments) > _FEW_SEGMENTS and source.low < low and high < source.high
        edges = np.array([low, high]) if is_short else _edges(source, low, high)
        cells.append((np.full(len(edges) - 1, row), edges[:-1], np.diff(edges)))
    rows, starts, lengths = map(np.concatenate, zip(*cells, strict=True))
    nothing = np.full(len(segments), -np.inf)
    logs, errors = log_integrals(
        lambda x, _: evaluate(source.log_function, x), rows, starts, lengths, nothing, _TOLERANCE
    )
    # Margin: over the rounding of a logarithm.
    return logs, np.nan_to_num(np.exp(errors - logs), nan=1.0) + 8 * EPS * np.abs(logs)


def _edges(source: Source, low: float, high: float) -> Array:
    """The ladder of an interval, without the cells at its ends that hold nothing."""
    x = np.concatenate(
        [[low] * math.isfinite(low), ladder(low, high, source.centre, source.scale), [high] * math.isfinite(high)]
    )
    logs = evaluate(source.log_function, x)
    sizes = np.maximum(logs[:-1], logs[1:]) + np.log(np.diff(x))
    kept = np.flatnonzero(sizes >= sizes.max() - _LOG_FAINT)
    return x[kept[0] : kept[-1] + 2]


def atoms_piece(values: Array, logs: Array, errors: Array) -> Piece:
    """The atoms that flat segments make."""
    if not np.isfinite(logs).all():
        raise NumericalFailure("the probability of a flat part of the formula is too small to compute")
    tables = [
        (log, Discrete.from_logs(value[None, :], np.zeros(1), np.array([error])))
        for value, log, error in zip(values, logs.tolist(), errors, strict=True)
    ]
    return Piece(float(log_sum_exp(logs)), pooled_tables(tables))


def _log_size(formula: Expression, x: Array) -> Array:
    logs = np.log(np.abs(value_at(formula, x)))
    if (beyond := ~(np.abs(logs) < -math.log(_TINY))).any():
        logs[beyond] = log_value(formula, {X.name: x[beyond]}).log
    return logs


def _is_steep(log_density: LogFunction, end: float, inward: float) -> bool:
    if math.isinf(end):
        return False
    # Tuning: the nearest point, and one a little further in.
    logs = evaluate(log_density, end + math.copysign(max(math.ulp(end), _TINY), inward - end) * np.array([1.0, 16.0]))
    return not abs(logs[0] - logs[1]) < MOST_ERROR


@dataclass(frozen=True, eq=False)
class _FromEnd:
    """A log density by the distance from an end, where it is level."""

    log_density: LogFunction
    end: float
    sign: float

    def __call__(self, distance: Array) -> Array:
        return self.log_density(self.end + self.sign * np.maximum(distance, math.ulp(self.end)))


Restated = tuple[tuple[float, float], Source, Segment]
"""A part of the input's range, and the same in the coordinate that suits it."""


@quiet
def restated(source: Source, segment: Segment) -> list[Restated]:
    """Beside a pole that is not at 0, doubles run out after 16 digits. There the coordinate is the distance to it."""
    low, high, formula = segment
    inverse = Inverse(segment, source.centre, source.scale)
    for end, other, sign in ((low, high, 1.0), (high, low, -1.0)):
        is_pole = 0 < abs(end) < math.inf and not np.isfinite(value_at(formula, np.array(end)))
        if (
            is_pole
            and inverse.closed_form is None
            and not source.formula_error
            and not _is_steep(source.log_function, end, other)
        ):
            middle = end + sign * min(abs(other - end), abs(end)) / 2
            own = gathered(substituted(formula, {X.name: apply("+", end, apply("*", sign, X))}))
            width, density = abs(middle - end), _FromEnd(source.log_function, end, sign)
            near = Source(density, 0.0, width, sign * (source.centre - end), source.scale), Segment(0.0, width, own)
            rest = Segment(min(middle, other), max(middle, other), formula)
            return [((min(end, middle), max(end, middle)), *near), *restated(source, rest)]
    return [((low, high), source, segment)]


@dataclass(frozen=True, eq=False)
class _Pushed:
    """A function of the input, such as its log density, taken at g^-1(y)."""

    function: LogFunction
    inverse: Inverse
    is_density: bool

    @cached_property
    def _turns(self) -> list[tuple[float, float, float]]:
        """Each end at which g turns, away from 0: the end, g there, and the sign of the way inward."""
        low, high, formula = self.inverse.segment
        turns = []
        for end, inward in ((low, 1.0), (high, -1.0)):
            x = np.array([end, end + inward * _NEAR_TURN * min(high - low, self.inverse.scale)])
            slopes, level = np.abs(value_at(self.inverse.slope, x)), float(value_at(formula, x)[0])
            if math.isfinite(end + level) and level and slopes[0] < _NEAR_TURN * slopes[1]:
                turns.append((end, level, inward))
        return turns

    def _polished(self, x: Array, y: Array, end: float, level: float, inward: float) -> Array:
        """Solves |y - g(end)| = the integral of |g'| from the end, in which nothing cancels."""
        width = min(self.inverse.segment.high - self.inverse.segment.low, self.inverse.scale)
        # Tuning: a start for an x that has rounded onto the end.
        target, distance = np.abs(y - level), np.fmax(np.abs(x - end), 1e-9 * width)
        for _ in range(_POLISHES):
            slopes = np.abs(value_at(self.inverse.slope, end + inward * distance[:, None] * SHARES))
            mean = slopes @ WEIGHTS
            distance = distance * (target / (distance * mean)) ** (mean / slopes[:, -1])
        return np.where(distance < width / 4, end + inward * distance, x)

    @cached_property
    def _inverse_slope(self) -> Expression | None:
        """dx / dy in terms of y. Unlike 1 / g'(x), it keeps its digits where x has rounded onto an end."""
        return self.inverse.closed_form and derivative(self.inverse.closed_form)

    @cached_property
    def _steep_ends(self) -> list[float]:
        """The ends beside which the input's density still changes, where doubles can no longer tell x from the end."""
        low, high, _ = self.inverse.segment
        return [end for end, other in ((low, high), (high, low)) if _is_steep(self.function, end, other)]

    @quiet
    def __call__(self, y: Array) -> Array:
        flat, (low, high, _) = y.ravel(), self.inverse.segment
        x, is_polished = self.inverse(flat), np.zeros(y.size, bool)
        for end, level, inward in self._turns:
            if (near := np.abs(flat - level) < _NEAR_TURN * abs(level)).any():
                x[near], is_polished = self._polished(x[near], flat[near], end, level, inward), is_polished | near
        known = np.isfinite(x)
        for end in self._steep_ends if self.is_density else []:
            known &= np.abs(x - end) >= _TINY
        x = np.clip(x[known], np.nextafter(low, high), np.nextafter(high, low))
        found = np.full(y.size, -np.inf if self.is_density else 0.0)
        found[known] = self.function(x)
        if self.is_density:
            found[known] += self._log_inverse_slope(x, flat[known], is_polished[known])
            for end, inward in ((low, high), (high, low)):
                loses_digits = self.inverse.closed_form is None or end in self._steep_ends
                near = (np.abs(x - end) < _NEAR_END * abs(end)) & ~is_polished[known] & loses_digits
                if len(rows := np.flatnonzero(known)[near]):
                    between = self._between_doubles(x[near], flat[rows], inward)
                    found[rows] = np.where(np.isfinite(between), between, found[rows])
        return found.reshape(y.shape)

    def _between_doubles(self, x: Array, y: Array, inward: float) -> Array:
        """Beside a pole, neighbouring doubles x are far apart in y. The log density is taken as linear between them."""
        pair = np.array([x, np.nextafter(x, inward)])
        levels = value_at(self.inverse.segment.formula, pair)
        logs = evaluate(self.function, pair) - np.log(np.abs(value_at(self.inverse.slope, pair)))
        # Margin: levels nearer than a few roundings give no slope.
        is_apart = np.abs(levels[1] - levels[0]) > EPS * np.abs(y) / _NEAR_END / 16
        return np.where(is_apart, logs[0] + (logs[1] - logs[0]) * (y - levels[0]) / (levels[1] - levels[0]), np.nan)

    def _log_inverse_slope(self, x: Array, y: Array, is_polished: Array) -> Array:
        logs = np.full(len(x), np.nan)
        if self._inverse_slope is not None:
            logs = _log_size(self._inverse_slope, y)
        if (direct := is_polished | np.isnan(logs)).any():
            # Where the slope overflows, Newton's steps have not found x, and the density counts as unknown.
            logs[direct] = -np.log(np.abs(value_at(self.inverse.slope, x[direct])))
        return logs


@quiet
def curved_piece(source: Source, segment: Segment, log_mass: float, error: float) -> Piece:
    """The law of the formula given a monotone segment. The mass of its table is checked against the segment's own."""
    if (rounding := LOG_ROUNDING * abs(log_mass)) > _MOST_ROUNDING:
        raise NumericalFailure("a part of the input's range is too remote for its density to be tabulated")
    inverse = Inverse(segment, source.centre, source.scale)
    x, levels = inverse.table
    logs = evaluate(source.log_function, x[:-1] / 2 + x[1:] / 2) + np.log(np.diff(x))
    shares = np.append(0.0, np.cumsum(np.exp(logs - logs.max(initial=-np.inf))))
    # The quartiles.
    lower, centre, upper = (inverse.sign * np.interp([0.25, 0.5, 0.75], shares / shares[-1], levels)).tolist()
    image = tuple(map(_tidy, inverse.image))
    if not (abs(upper - lower) > 0 and image[0] < image[1]):
        raise NumericalFailure("the formula's values cannot be told apart in double precision")
    known_error = source.formula_error and _Pushed(source.formula_error, inverse, False)
    density = _Pushed(source.log_function, inverse, True)
    piece = Source(density, image[0], image[1], centre, abs(upper - lower), None, None, known_error).piece(*image)
    missing = abs(piece.log_mass - log_mass) + error if piece else math.inf
    if piece is None or not missing + piece.error <= MOST_ERROR + rounding:
        raise NumericalFailure("the formula loses too many digits for its density to be tabulated")
    return Piece(log_mass, with_error(piece.law, missing))


def _tidy(end: float) -> float:
    """An end of the support that is a short decimal but for rounding."""
    short = float(f"{end:.12g}")
    return short if abs(short - end) <= 4 * EPS * abs(end) else end


@dataclass(frozen=True, eq=False)
class _RoundedMass:
    source: Source
    offset: float

    @quiet
    def __call__(self, k: Array) -> Array:
        starts = k.ravel() + self.offset
        first, last = (np.clip(end - starts, 0.0, 1.0) for end in (self.source.low, self.source.high))
        rows, nothing = np.arange(len(starts)), np.full(len(starts), -np.inf)

        def log_density(u: Array, which: Array) -> Array:
            return evaluate(self.source.log_function, starts[which] + u)

        return log_integrals(log_density, rows, first, last - first, nothing, _TOLERANCE).logs.reshape(k.shape)


def rounded_source(source: Source, operation: str) -> Source:
    """The masses of floor, ceil or round of a continuous law, however many they are."""
    offset = {"floor": 0.0, "round": -0.5, "ceil": -1.0}[operation]
    low, high = np.floor(source.low - offset), np.ceil(source.high - offset) - 1
    centre = float(value_at(Expression(operation, (X,)), np.array(source.centre)))
    return Source(
        _RoundedMass(source, offset), float(low), float(high), centre, max(source.scale, 1.0), Lattice(0.0, 1.0)
    )
