"""How tight a bound is wanted, and how much work it is worth."""

import math
from dataclasses import dataclass, replace

from raresim_cli.estimators.quadrature.enclosure import Enclosure, Enclosures
from raresim_cli.model.numerics.arrays import Array

WORK = 6e6
"""Tuning: nodes times the law's `cost`, for one integral. It is about half a second."""
TIGHT = 1e-11
"""Tuning: the tolerance where none is asked for. Rounding allows little more."""
POOR_BOUND = 1e-3
"""Tuning: without a precision, a bound looser than this is worth a second, more patient pass."""
GOOD_BOUND = 5e-3
"""Tuning: without a precision, `auto` keeps a bound up to here. A sum's samplers are quick to reach their 1%."""
_ROUGH_WORK = WORK / 16
"""Tuning: it still gives three digits on any table of claims."""
_PATIENCE = 5.0
"""Tuning: the factor of further work that is spent when the alternative is a useless bound."""
_FEWEST_NODES, _MOST_NODES = 400, 2**21
"""Tuning: a normal peak is always afforded, and the working arrays stay under 300 MB."""


@dataclass(frozen=True)
class Goal:
    """A rule stops at a relative error of `tolerance`, an absolute one of exp(`log_floor`), or the end of `work`."""

    tolerance: float
    work: float = WORK
    log_floor: float = -math.inf
    is_repeated: bool = False
    """Whether many thresholds will be asked for, so that each node is summed many times."""
    must_be_tight: bool = False
    """Whether the caller has no use for the few digits that the sandwich rule gives."""

    def is_met(self, found: Enclosure, or_within: float = 0.0) -> bool:
        return found.relative_error <= max(self.tolerance, or_within) or found.log_error <= self.log_floor

    def are_met(self, each: Enclosures, or_within: float = 0.0) -> Array:
        return (each.found.relative_error <= max(self.tolerance, or_within)) | (each.found.log_error <= self.log_floor)

    def nodes(self, cost: float) -> int:
        """How many nodes of this cost the work pays for."""
        return int(max(_FEWEST_NODES, min(_MOST_NODES, self.work / cost)))

    def patient(self) -> "Goal":
        return replace(self, work=_PATIENCE * self.work)

    @classmethod
    def rough(cls, tolerance: float) -> "Goal":
        """For a number that only steers a search, checks a sampler or describes a row."""
        return cls(tolerance, _ROUGH_WORK, is_repeated=True)
