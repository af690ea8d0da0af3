"""Functions of discrete inputs, by listing every combination of their values."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from raresim_cli.model.errors import ModelError, NumericalFailure
from raresim_cli.model.expression import Expression
from raresim_cli.model.formulas.algebra import range_on
from raresim_cli.model.laws.composites.linear import Linear
from raresim_cli.model.laws.composites.repeated import Repeated
from raresim_cli.model.laws.families.discrete import Discrete, pooled_tables
from raresim_cli.model.laws.families.family import extent_within
from raresim_cli.model.laws.functions.growth import twist_limit_from
from raresim_cli.model.laws.functions.sampled_function import (
    Formulas,
    Input,
    SampledFunction,
    check_domains,
    place_of,
    undefined,
    values_of,
)
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.tabulated.tabulated_law import NumericalLaw
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import EPS, TINY, Array, in_chunks, quiet
from raresim_cli.model.numerics.convolution import convolution_power, merged
from raresim_cli.model.numerics.decimals import product, tidied
from raresim_cli.model.numerics.lattice import Lattice
from raresim_cli.model.numerics.logs import log_sum_exp, shares

Evaluator = Callable[[Expression, Mapping[str, Array]], Array]
"""A formula's values, with those that are short decimals exact. It raises ModelError for NaN."""
MOST_COMBINATIONS = 2**20
"""Tuning: about half a second and 200 MB."""
_MOST_VALUES = 2**17
"""Tuning: of one input with no end to its values."""
_DEPTH, _LEAST_DEPTH = 6000.0, 100.0
"""Tuning: such an input is listed down to a probability of exp(-6000) = 1e-2605, and at least to 1e-43."""
_MOST_LOST = 1e-15
"""Margin: a twist counts as too large once the last listed values could stand for more than this share."""
_EXACT = 1e-13
"""Margin: a relative error in a probability that is no more than a few hundred roundings."""
_LARGEST = 1e150
"""Derived: the square of a larger value overflows, and with it the variance."""


class Listing(NamedTuple):
    """A law's values, and for each side on which some were left out, by its sign, where the list ends."""

    table: Discrete
    cuts: dict[int, float] = {}  # noqa: RUF012


def has_exact_density(law: Law) -> bool:
    """Whether its density or masses are known to rounding, and not recovered from a transform or only bounded."""
    parts = [part for part, _ in law.parts] if isinstance(law, Linear) else [part for _, part in law.components()]
    if not law.has_density or law not in parts:
        return law.has_density and all(map(has_exact_density, parts))
    if isinstance(law, Discrete):
        # Margin: over the rounding of a logarithm.
        return law.errors is None or bool((law.errors <= _EXACT - 64 * EPS * law.log_probabilities).all())
    return not isinstance(law, NumericalLaw) or law.measure.formula_error is None


def listing_of(law: Law) -> Listing:
    """Raises NumericalFailure unless the law is discrete, and its values can be listed."""
    if law.has_density and not has_exact_density(law):
        raise NumericalFailure("the probabilities of an input are not known well enough")
    if isinstance(law, Discrete):
        return Listing(law)
    if not law.is_discrete:
        raise NumericalFailure("an input is not discrete")
    if law.has_density and (lattice := law.lattice) is not None:
        return _on_lattice(law, lattice)
    if isinstance(law, Repeated):
        step = _whole_table(law.law)
        width = np.ptp(step.values) / step.lattice.span if step.lattice and step.lattice.span else math.inf
        if total := convolution_power((step.values, step.log_probabilities), law.n, MOST_COMBINATIONS, width):
            return Listing(Discrete.from_logs(*total))
    elif isinstance(law, Linear):
        values, logs = law.shift[None, :], np.zeros(1)
        for part, matrix in law.parts:
            table = _whole_table(part)
            _check_count(len(values) * len(table.values))
            mapped = product(table.values, matrix.T)
            sums = tidied(values[:, None] + mapped, np.abs(values[:, None]) + np.abs(mapped))
            values, logs = merged(sums.reshape(-1, law.dim), (logs[:, None] + table.log_probabilities).ravel())
        return Listing(Discrete.from_logs(values, logs))
    elif len(components := law.components()) > 1:
        return Listing(pooled_tables([(log_weight, _whole_table(part)) for log_weight, part in components]))
    raise NumericalFailure("the values of an input cannot be listed")


def _whole_table(law: Law) -> Discrete:
    table, cuts = listing_of(law)
    if cuts:
        raise NumericalFailure("the values of an input are too many to list")
    return table


def _check_count(count: int) -> None:
    if count > MOST_COMBINATIONS:
        raise NumericalFailure(f"the inputs have more than {MOST_COMBINATIONS:,} combinations of values")


@quiet
def _on_lattice(law: Law, lattice: Lattice) -> Listing:
    if lattice.span == 0:
        return Listing(Discrete.from_logs(np.array([[lattice.offset]]), np.zeros(1)))
    first, last = np.rint((np.array(law.support) - lattice.offset) / lattice.span).tolist()
    start, stop = first, last
    if last - first >= MOST_COMBINATIONS:
        # Tuning: enough for a rough median.
        draws = law.sample(np.random.Generator(np.random.SFC64(0)), 63)
        middle, steps = (
            round((float(np.median(draws)) - lattice.offset) / lattice.span),
            2.0 ** np.arange(3, math.log2(_MOST_VALUES) + 1),
        )

        def end(sign: int) -> float:
            logs = law.log_mass(lattice.points(middle + sign * steps)[:, None])
            return middle + sign * float(steps[np.argmax(logs < -_DEPTH)] if logs[-1] < -_DEPTH else _MOST_VALUES)

        start, stop = max(first, end(-1)), min(last, end(1))
    points = lattice.points(np.arange(start, stop + 1))
    logs = law.log_mass(points[:, None])
    points, logs = points[np.isfinite(logs)], logs[np.isfinite(logs)]
    is_cut = {-1: start > first or points[0] > law.support[0], 1: stop < last or points[-1] < law.support[1]}
    cuts = {sign: float(points[-(sign > 0)]) for sign in (-1, 1) if is_cut[sign]}
    missing = abs(math.expm1(float(log_sum_exp(logs))))
    # Tuning: less than this joins the error; more means that a peak was missed.
    if missing > 1e-9 or any(logs[-(sign > 0)] > -_LEAST_DEPTH for sign in cuts):
        raise NumericalFailure("the values of an input are too many to list")
    error = missing + (law.cgf_error(np.zeros(1, complex)) if isinstance(law, TransformLaw) else 0.0)
    return Listing(
        # Margin: a smaller error is within the rounding that every table allows for.
        Discrete.from_logs(points[:, None], logs, np.full(len(logs), error) if error > 1e-14 else None),
        cuts,
    )


@quiet
def listed_function(formulas: Formulas, inputs: Sequence[Input], evaluate: Evaluator) -> TransformLaw:
    listings = [listing_of(law) for _, law in inputs]
    sizes = [len(table.values) for table, _ in listings]
    _check_count(math.prod(sizes))
    variables: dict[str, Array] = {}
    logs, errors, remoteness = np.zeros(()), np.zeros(()), np.zeros(math.prod(sizes))
    picks = np.unravel_index(np.arange(math.prod(sizes)), sizes)
    for (names, _), (table, cuts), rows in zip(inputs, listings, picks, strict=True):
        variables.update(zip(names, table.values[rows].T, strict=True))
        own = table.log_probabilities
        logs, errors = logs + own[rows], errors + (0.0 if table.errors is None else table.errors[rows])
        for sign in cuts:
            outward = sign * (rows - own.argmax()) > 0
            remoteness = np.maximum(remoteness, np.where(outward, own[rows] / own[-(sign > 0)], 0.0))
    values = values_of(formulas, variables)
    if (lost := ~np.isfinite(values).all(axis=1)).any():
        if logs[lost].max() < -_LEAST_DEPTH and remoteness[lost].min() > 0:
            check_domains(formulas, variables, np.ones(len(logs), bool), remoteness == 0)
            raise NumericalFailure("the formula overflows far out")
        raise undefined(place_of(variables, int(np.flatnonzero(lost)[logs[lost].argmax()])))
    try:
        values = np.stack([np.broadcast_to(evaluate(formula, variables), logs.shape) for formula in formulas], 1) + 0.0
    except ModelError:
        raise undefined("for some values of the inputs") from None
    table = Discrete.from_logs(*merged(values, logs))
    if errors.any():
        slips = merged(values, logs + np.log(np.maximum(errors, TINY)))[1]
        table.errors = np.exp(slips - merged(values, logs)[1])
    if not remoteness.any():
        return table
    SampledFunction(formulas, inputs).check_defined()
    if len(formulas) > 1 or np.abs(values).max() > _LARGEST:
        raise NumericalFailure("the values are too many to list")
    return _with_remainder(
        table, _unlisted_range(formulas[0], inputs, listings), _Points(values[:, 0], logs, remoteness)
    )


def _unlisted_range(formula: Expression, inputs: Sequence[Input], listings: list[Listing]) -> tuple[float, float]:
    """Bounds on the formula where some input lies beyond its list."""
    whole: dict[str, tuple[float, float]] = {}
    beyond = []
    for (names, law), (table, cuts) in zip(inputs, listings, strict=True):
        ends = zip(table.values.min(axis=0).tolist(), table.values.max(axis=0).tolist(), strict=True)
        whole.update({names[0]: law.support} if cuts else zip(names, ends, strict=True))
        beyond += [{names[0]: (at, law.support[1]) if sign > 0 else (law.support[0], at)} for sign, at in cuts.items()]
    ranges = [range_on(formula, whole | box) for box in beyond]
    return min(float(each.low[0]) for each in ranges), max(float(each.high[0]) for each in ranges)


class _Points(NamedTuple):
    """Each combination's value and log probability, and its depth as a share of that at which the lists end."""

    values: Array
    logs: Array
    remoteness: Array


def _with_remainder(table: Discrete, unlisted: tuple[float, float], points: _Points) -> TransformLaw:
    if unlisted[0] == unlisted[1] and table.log_mass(np.array(unlisted[:1])) > _LEAST_DEPTH + _log_lost(points):
        return table  # all that is left out would join one value, and change none of its digits
    support = min(unlisted[0], table.support[0]), max(unlisted[1], table.support[1])
    return OpenTable(table, support, points)


def _log_lost(points: _Points) -> float:
    """The mass beyond the lists, taken as that of their last values times as many again as were listed."""
    last = points.remoteness >= 1
    return float(log_sum_exp(points.logs[last])) + math.log(_MOST_VALUES)


class OpenTable(TransformLaw):
    """A scalar table that leaves out a remote tail. A twist that would bring the tail in is outside the domain."""

    def __init__(self, table: Discrete, support: tuple[float, float], points: _Points) -> None:
        self.table, self.support, self._points = table, support, points
        self.cost, self.lone_cost, self.draw_cost = table.cost, table.lone_cost, table.draw_cost

    @cached_property
    def _last(self) -> _Points:
        return _Points(*(column[self._points.remoteness >= 1] for column in self._points))

    @quiet
    def _inside(self, theta: Array) -> Array:
        last, (low, high) = self._last, self.domain
        lost = in_chunks(lambda rows: log_sum_exp(last.logs + rows * last.values), theta, len(last.logs))
        is_held = lost + math.log(_MOST_VALUES / _MOST_LOST) < self.table.cgf(theta)
        return is_held & (theta[..., 0] >= low) & (theta[..., 0] <= high)

    def cgf(self, z: Array) -> Array:
        thetas, which = np.unique(z.real, return_inverse=True)
        return np.where(self._inside(thetas[:, None])[which.reshape(z.shape[:-1])], self.table.cgf(z), np.inf)

    def gradient(self, theta: Array) -> Array:
        return np.where(self._inside(theta)[..., None], self.table.gradient(theta), np.copysign(np.inf, theta))

    def hessian(self, theta: Array) -> Array:
        return np.where(self._inside(theta)[..., None, None], self.table.hessian(theta), np.inf)

    def envelope(self, z: Array) -> Array:
        return self.cgf(z.real)

    def cgf_error(self, z: Array) -> float:
        return self.table.cgf_error(z) + _MOST_LOST * bool(z.any())

    @cached_property
    def domain(self) -> tuple[float, float]:
        values, logs, remoteness = self._points
        gains = values - shares(logs) @ values
        low, high = (
            twist_limit_from(logs.max() - logs, sign * gains, remoteness) if math.isinf(end) else math.inf
            for sign, end in zip((-1, 1), self.support, strict=True)
        )
        return -low, high

    def twist_limit(self, direction: Array) -> float:
        return self.domain[bool(direction[0] > 0)] / float(direction[0]) if direction[0] else math.inf

    def extent(self, direction: Array) -> float:
        return extent_within(self.support, direction)

    def resolution(self, theta: Array) -> float:
        return self.table.resolution(theta)

    def twisted(self, theta: Array) -> TransformLaw:
        if not self._inside(theta):
            raise NumericalFailure("this twist rests on values of an input that are too remote to list")
        table, (values, logs, remoteness) = self.table.twisted(theta), self._points
        assert isinstance(table, Discrete)
        law = OpenTable(table, self.support, _Points(values, logs + theta * values - self.table.cgf(theta), remoteness))
        law.__dict__["domain"] = self.domain[0] - float(theta[0]), self.domain[1] - float(theta[0])
        return law

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return self.table.sample(rng, size)

    def sample_sums(self, rng: np.random.Generator, counts: Array) -> Array:
        return self.table.sample_sums(rng, counts)

    def sums_cost(self, count: float) -> float:
        return self.table.sums_cost(count)

    def atoms(self) -> tuple[float, TransformLaw]:
        return 0.0, self

    @property
    def lattice(self) -> Lattice | None:
        found = self.table.lattice
        return found if found and found.span else None
