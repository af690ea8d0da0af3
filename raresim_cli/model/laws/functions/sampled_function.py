"""Formulas in independent inputs, as a law that can be sampled."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from raresim_cli.model.errors import ModelError, NumericalFailure
from raresim_cli.model.expression import Expression
from raresim_cli.model.formulas.algebra import gathered, parts_of, range_on, sum_of_terms
from raresim_cli.model.formulas.segments import ladder
from raresim_cli.model.laws.composites.linear import affine
from raresim_cli.model.laws.law import Law
from raresim_cli.model.numerics.arrays import EPS, Array, quiet

Formulas = tuple[Expression, ...]
_PILOT = 2**13
"""Tuning: the draws, and as many remote points, at which a formula is tried before it is accepted."""
_REMOTE, _NEAREST = 1e6, 1e-30
"""Tuning: those points lie within so many spreads of the bulk, and no nearer to 0, where a formula seldom overflows."""
_UNDERFLOWING = ("exp", "expm1", "normal_cdf", "^")
_OVERFLOWING = ("exp", "expm1", "^", "*", "+", "-")
_OPERATION_COST = 0.3
"""Tuning: one operation on an array, in normal draws."""


class Input(NamedTuple):
    """A law, with a name for each of its coordinates."""

    names: tuple[str, ...]
    law: Law


def names_in(formulas: Sequence[Expression]) -> frozenset[str]:
    return frozenset().union(*(formula.names for formula in formulas))


def values_of(formulas: Sequence[Expression], variables: dict[str, Array]) -> Array:
    """With the formulas on a new last axis."""
    shape = np.broadcast_shapes(*(values.shape for values in variables.values()))
    return np.stack([np.broadcast_to(formula.evaluate(variables), shape) for formula in formulas], axis=-1)


def along(formulas: Formulas, direction: Array) -> Expression:
    """direction . formulas, with like terms gathered so that they cancel."""
    return gathered(sum_of_terms(zip(formulas, direction.tolist(), strict=True)))


def undefined(place: str) -> ModelError:
    return ModelError(
        f"The formula gives NaN or no finite value {place}, which has positive probability. Change it, or keep the "
        "inputs away from there with abs, max or a truncated law.",
        "formula",
    )


def place_of(variables: dict[str, Array], row: int) -> str:
    return "at " + ", ".join(f"{name} = {values[row]:.6g}" for name, values in variables.items())


class SampledFunction(Law):
    """Its support is bounded by interval arithmetic, so it may be overstated, but is never cut short."""

    def __init__(self, formulas: Formulas, inputs: Sequence[Input]) -> None:
        self.formulas, self.inputs, self.dim = formulas, tuple(inputs), len(formulas)
        self.draw_cost = sum(law.draw_cost for _, law in inputs) + _OPERATION_COST * sum(f.size for f in formulas)

    def values(self, draws: Sequence[Array]) -> Array:
        """From a draw of each input, shape (size, its dim), to shape (size, dim)."""
        return values_of(self.formulas, self._named(draws))

    def _named(self, draws: Sequence[Array]) -> dict[str, Array]:
        return dict(zip((name for each in self.inputs for name in each.names), np.hstack(draws).T, strict=True))

    def _draws(self, rng: np.random.Generator, size: int) -> dict[str, Array]:
        return self._named([law.sample(rng, size) for _, law in self.inputs])

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        values = values_of(self.formulas, draws := self._draws(rng, size))
        if (lost := np.isnan(values).any(axis=1)).any():
            raise NumericalFailure(f"the formula gives NaN {place_of(draws, int(lost.argmax()))}", "change it")
        return values

    def extent(self, direction: Array) -> float:
        ends = {
            name: affine(law, row[None, :]).support
            for names, law in self.inputs
            for name, row in zip(names, np.eye(law.dim), strict=True)
        }
        high = float(range_on(along(self.formulas, direction), ends).high[0])
        is_short_decimal = not math.isfinite(high) or float(f"{high:.12g}") == high
        return high if is_short_decimal else high + 16 * EPS * abs(high)  # Margin: over the formula's rounding

    def absorb(self, matrix: Array, shift: Array) -> Law | None:
        if self.dim == 1 or shift.any():
            return None
        return SampledFunction(tuple(along(self.formulas, row) for row in matrix), self.inputs)

    @quiet
    def check_defined(self) -> None:
        """Raises ModelError where draws of the inputs, or remote values of them, leave an operation's domain."""
        rng = np.random.Generator(np.random.SFC64(0))
        draws = self._draws(rng, _PILOT)
        points = {name: np.append(values, values) for name, values in draws.items()}
        for (name, *others), law in self.inputs:
            if not others and law.has_density and len(remote := _remote_values(law, draws[name])):
                points[name][_PILOT:] = rng.choice(remote, _PILOT)
        is_draw = np.arange(2 * _PILOT) < _PILOT
        check_domains(self.formulas, points, is_draw, is_draw)


def _remote_values(law: Law, draws: Array) -> Array:
    lower, centre, upper = np.quantile(draws, [0.25, 0.5, 0.75]).tolist()  # the quartiles
    span = law.lattice.span if law.lattice else 0.0
    spread = max(upper - lower, span) or float(np.ptp(draws))
    remote = ladder(*law.support, centre, spread)
    remote = remote[(np.abs(remote - centre) < _REMOTE * spread) & (np.abs(remote) > _NEAREST)]
    if law.lattice and span:
        remote = law.lattice.points(np.rint((remote - law.lattice.offset) / span))
    return remote[np.isfinite((law.log_mass if span else law.log_density)(remote[:, None]))]


@quiet
def check_domains(formulas: Formulas, points: dict[str, Array], has_mass: Array, is_central: Array) -> None:
    """Raises ModelError where an operation leaves its domain. An overflow does not.

    A pole counts only at a point that `has_mass`. Unless a point `is_central`, a 0 there may be an underflow.
    """
    is_lost = ~np.isfinite(values_of(formulas, points)).all(axis=1)
    lost = {name: values[is_lost] for name, values in points.items()}
    for part in (part for formula in formulas for part in parts_of(formula) if part.operands):
        value, operands = values_of([part], lost)[:, 0], values_of(part.operands, lost)
        inner = {each.operation for operand in part.operands for each in parts_of(operand)}
        is_true_zero = has_mass[is_lost] & (is_central[is_lost] | inner.isdisjoint(_UNDERFLOWING))
        is_outside = np.isnan(value) & (is_true_zero | operands.all(axis=1))
        is_pole = np.isinf(value) & is_true_zero & ((part.operation not in _OVERFLOWING) | ~operands.all(axis=1))
        if (faulty := np.isfinite(operands).all(axis=1) & (is_outside | is_pole)).any():
            raise undefined(place_of(lost, int(faulty.argmax())))


def defined_by(law: Law, formulas: Formulas, inputs: Sequence[Input]) -> Law:
    """A law just made from these formulas. If it has no density to offer in their place, it keeps them."""
    if not law.has_density:
        vars(law)["_definition"] = SampledFunction(formulas, inputs)
    return law


def definition_of(law: Law) -> SampledFunction | None:
    """The same law as formulas in independent inputs, for a function law that has no density."""
    return law if isinstance(law, SampledFunction) else vars(law).get("_definition")
