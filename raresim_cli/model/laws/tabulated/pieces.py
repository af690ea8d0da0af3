"""The part of a density, or of masses on a lattice, that lies in an interval."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.laws.tabulated.density import Density
from raresim_cli.model.laws.tabulated.masses import Masses
from raresim_cli.model.laws.tabulated.measure import Measure
from raresim_cli.model.laws.tabulated.tabulated_law import NumericalLaw
from raresim_cli.model.laws.tabulated.tails import LogFunction, evaluate
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.lattice import Lattice
from raresim_cli.model.numerics.logs import log_sum_exp

_MOST_LISTED = 2**16
"""Tuning: up to this many lattice points become a plain table. More are tabulated for each twist."""
_MOST_MISSING = 1e-5
"""Tuning: a total probability that misses 1 by more is refused. Less joins the error."""


@dataclass(frozen=True)
class Piece:
    """A part of a law: its log mass, that number's error beyond its own rounding, and the law given it."""

    log_mass: float
    law: TransformLaw
    error: float = 0.0

    def with_error(self, error: float) -> "Piece":
        """A table carries the error in its rows."""
        return Piece(
            self.log_mass, with_error(self.law, error), self.error + error * (not isinstance(self.law, Discrete))
        )


@dataclass(frozen=True)
class Source:
    """A log density, or log masses if there is a lattice, with its bulk within a few `scale` of `centre`."""

    log_function: LogFunction
    low: float
    high: float
    centre: float
    scale: float
    lattice: Lattice | None = None
    domain: tuple[float, float] | None = None
    """Of the cgf, where it is known and need not be read from the tails."""
    formula_error: LogFunction | None = None
    """The relative error of the density at each point, if it is more than rounding."""

    def piece(self, low: float, high: float) -> Piece | None:
        """None if the interval holds no mass that can be computed."""
        low, high = max(low, self.low), min(high, self.high)
        if low > high or low == math.inf or high == -math.inf:
            return None
        if (lattice := self.lattice) is None:
            return (
                self._tabulated(Density(self.log_function, low, high, self.centre, self.scale)) if low < high else None
            )
        # Margin: an end within a thousandth of a span of a lattice point is that point, but for rounding.
        first = np.ceil((low - lattice.offset) / lattice.span - 1e-3)
        last = np.floor((high - lattice.offset) / lattice.span + 1e-3)
        if last - first >= _MOST_LISTED:
            low, high = lattice.points(np.array([first, last])).tolist()
            return self._tabulated(Masses(self.log_function, lattice, low, high, self.centre))
        points = lattice.points(first + np.arange(max(last - first + 1, 0)))
        logs = evaluate(self.log_function, points)
        if not (found := np.isfinite(logs)).any():
            return None
        errors = None if self.formula_error is None else self.formula_error(points[found])
        return Piece(float(log_sum_exp(logs)), Discrete.from_logs(points[found, None], logs[found], errors))

    def _tabulated(self, measure: Measure) -> Piece | None:
        if self.domain is not None:
            measure.tails = {
                sign: replace(tail, twist_limit=sign * self.domain[sign > 0]) for sign, tail in measure.tails.items()
            }
        if measure.table(0.0) is None:
            return None
        measure.formula_error = self.formula_error
        law = NumericalLaw(measure)
        # Whoever takes the exponential of the log mass allows for this much rounding in it.
        return Piece(law.log_total, law, max(law.cgf_error(np.zeros(1)) - 64 * EPS * abs(law.log_total), 0.0))


def missing_mass(pieces: Sequence[Piece | None], log_total: float = 0.0) -> float:
    """How far the pieces are from adding up, which would reveal a peak unseen or a faulty formula."""
    logs = np.array([-math.inf, *(piece.log_mass for piece in pieces if piece)])
    missing = abs(math.expm1(min(float(log_sum_exp(logs)) - log_total, 10.0)))  # the cap averts overflow
    if not missing <= _MOST_MISSING:
        raise NumericalFailure(
            f"it is too widely spread, or its formula too inexact: its total probability misses 1 by {missing:.2g}"
        )
    return missing


def with_error(law: TransformLaw, error: float | Array) -> TransformLaw:
    """The same table or tabulated law, with this much more relative error in its probabilities."""
    if isinstance(law, Discrete) and np.any(error):
        known = np.zeros(len(law.values)) if law.errors is None else law.errors
        return Discrete.from_logs(law.values, law.log_probabilities, known + error)
    return NumericalLaw(law.measure, law.error + float(error), law.twist) if isinstance(law, NumericalLaw) else law


def normalised_law(source: Source) -> TransformLaw:
    whole = source.piece(-math.inf, math.inf)
    missing = missing_mass([whole])
    assert whole is not None
    return with_error(whole.law, missing)
