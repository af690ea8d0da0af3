"""A number with an error bound, at any magnitude."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from raresim_cli.estimators.contract import Estimate
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.bounded_arrays import Bounded

Component = TypeVar("Component")


@dataclass(frozen=True)
class Enclosure:
    """(value +- error) * exp(log_scale), and the evaluations that it took."""

    value: float
    error: float = 0.0
    log_scale: float = 0.0
    evaluations: int = 0

    @classmethod
    def at_most(cls, log_bound: float) -> "Enclosure":
        """A number of which only a bound on its size is known."""
        return cls(0.0, 1.0, log_bound) if math.isfinite(log_bound) else cls(0.0, math.exp(log_bound))

    @property
    def relative_error(self) -> float:
        if self.error == 0:
            return 0.0
        return self.error / abs(self.value) if self.value and math.isfinite(self.value + self.error) else math.inf

    @property
    def log_value(self) -> float:
        return math.log(abs(self.value)) + self.log_scale if self.value else -math.inf

    @property
    def log_error(self) -> float:
        return math.log(self.error) + self.log_scale if self.error else -math.inf

    @property
    def log_ends(self) -> tuple[float, float]:
        """The logs of the least and the greatest value, for a number that cannot be negative."""
        if not math.isfinite(self.value + self.error):
            return -math.inf, math.inf
        low, high = (
            Enclosure(max(self.value + shift, 0.0), 0.0, self.log_scale) for shift in (-self.error, self.error)
        )
        return low.log_value, high.log_value

    @property
    def is_zero(self) -> bool:
        return self.value == 0 and self.error == 0

    def __add__(self, other: "Enclosure") -> "Enclosure":
        evaluations = self.evaluations + other.evaluations
        terms = [term for term in (self, other) if not term.is_zero]
        if len(terms) < 2:
            only = terms[0] if terms else self
            return Enclosure(only.value, only.error, only.log_scale, evaluations)
        if math.inf in (self.error, other.error):
            return Enclosure(0.0, math.inf, 0.0, evaluations)
        top = max(term.log_scale for term in terms)
        value = error = 0.0
        for term in terms:
            factor = math.exp(term.log_scale - top)
            value += factor * term.value
            error += factor * (term.error + EPS * abs(term.value) * (1 + abs(term.log_scale)))
        return Enclosure(value, error, top, evaluations)

    def __neg__(self) -> "Enclosure":
        return Enclosure(-self.value, self.error, self.log_scale, self.evaluations)

    def __sub__(self, other: "Enclosure") -> "Enclosure":
        return self + -other

    def __mul__(self, other: "Enclosure") -> "Enclosure":
        error = self.error * (abs(other.value) + other.error) + abs(self.value) * other.error
        evaluations = self.evaluations + other.evaluations
        return Enclosure(self.value * other.value, error, self.log_scale + other.log_scale, evaluations)

    def __truediv__(self, other: "Enclosure") -> "Enclosure":
        slack = other.relative_error + EPS * (abs(self.log_scale) + abs(other.log_scale))
        error = slack / (1 - slack) / abs(other.value) if slack < 1 else math.inf
        return self * Enclosure(1 / other.value, error, -other.log_scale)

    def times_exp(self, log_factor: float) -> "Enclosure":
        return Enclosure(self.value, self.error, self.log_scale + log_factor, self.evaluations)

    def estimate(self, quantity: str) -> Estimate:
        """With the rounding of the logarithm itself added to the bound."""
        if self.error == 0 and self.log_scale == 0:
            return Estimate.plain(quantity, self.value, 0.0, "exact")
        if self.is_zero:
            return Estimate.plain(quantity, 0.0, 0.0, "exact")
        rounding = 2 * EPS * abs(self.value) * (1 + abs(self.log_value)) if self.value else 0.0
        log_error = math.log(self.error + rounding) + self.log_scale
        return Estimate(quantity, self.log_value, log_error, "numerical", math.copysign(1.0, self.value))


ZERO = Enclosure(0.0)
ONE = Enclosure(1.0)
UNKNOWN = Enclosure(0.0, math.inf)


class Enclosures(NamedTuple):
    """The same for each of several thresholds."""

    found: Bounded
    evaluations: Array

    @classmethod
    def of(cls, one: Enclosure, count: int = 1) -> "Enclosures":
        found = Bounded(*np.array([[one.value], [one.error], [one.log_scale]]).repeat(count, axis=1))
        return cls(found, np.full(count, one.evaluations))

    @property
    def only(self) -> Enclosure:
        return Enclosure(*(each.item() for each in (*self.found, self.evaluations)))

    def put(self, which: Array | slice, other: "Enclosures") -> None:
        self.found.put(which, other.found)
        self.evaluations[which] = other.evaluations

    def replaced(self, where: Array, other: "Enclosures") -> "Enclosures":
        found = Bounded(*(np.where(where, new, old) for old, new in zip(self.found, other.found, strict=True)))
        return Enclosures(found, np.where(where, other.evaluations, self.evaluations))

    def tightened(self, other: "Enclosures", where: Array | bool = True) -> "Enclosures":
        mine, theirs = (np.fmin(each.found.relative_error, np.inf) for each in (self, other))
        return self.replaced(where & (theirs < mine), other)

    def plus(self, other: "Enclosures | None") -> "Enclosures":
        return Enclosures(self.found.plus(other.found), self.evaluations + other.evaluations) if other else self

    def times_exp(self, log_factors: Array | float) -> "Enclosures":
        return Enclosures(self.found.times_exp(log_factors), self.evaluations)


def tighter(first: Enclosure, second: Enclosure) -> Enclosure:
    return second if second.relative_error < first.relative_error else first


def over_components(
    components: Iterable[tuple[float, Component]], answer: Callable[[Component], Enclosure]
) -> Enclosure:
    """An expectation under a mixture, from the log weights and the answer for each component."""
    return sum((answer(component).times_exp(log_weight) for log_weight, component in components), ZERO)
