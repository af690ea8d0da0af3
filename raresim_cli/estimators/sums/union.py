"""What `auto` does with a set that is not one convex piece."""

import math
from dataclasses import replace

import numpy as np

from raresim_cli.estimators.contract import Answer, Budget
from raresim_cli.estimators.quadrature.enclosure import ZERO, Enclosure
from raresim_cli.estimators.sums.contour import Contour
from raresim_cli.model.caveats import Caveat
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.transform import with_transform
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.logs import log_sum_exp
from raresim_cli.model.problems import TailProblem
from raresim_cli.model.sets.events import Event, Polyhedron
from raresim_cli.theory.saddle import dominating_point
from raresim_cli.theory.sets.minima import layout, untied
from raresim_cli.theory.sets.reduction import intersection

_MOST_INTEGRALS, _MOST_EVALUATIONS = 64, 2_000_000
"""Tuning: about a second of quadrature, after which sampling is quicker."""
_TERM_PRECISION, _LOOSEST_TERM = 1e-6, 0.01
"""Tuning: the error of an overlap as a share of the largest piece, if no precision is asked; and of itself, at most."""
_PRECISION_SHARE = 8
"""Margin: so many terms may each use their whole allowance before the sum misses the precision."""
_NEGLIGIBLE = 10
"""Margin: a term is left as Chernoff's bound where that is this many times under its allowance."""


def by_inclusion(problem: TailProblem, budget: Budget) -> Answer:
    """Inclusion and exclusion over the convex pieces, each by quadrature."""
    total = _Inclusion(problem, budget)
    found = total.probability()
    if found.value < 0 or not found.relative_error < 1:
        raise NumericalFailure("the pieces' integrals cancel, or a part of the set could not be resolved")
    estimate = found.estimate("probability")
    estimates = [replace(estimate, log_value=0.0) if estimate.log_value > 0 else estimate]
    return Answer(
        algorithm="exact" if found.is_zero else "contour", estimates=estimates, evaluations=found.evaluations,
        warnings=list(dict.fromkeys(total.warnings)), notes=list(dict.fromkeys(total.notes)),
    )  # fmt: skip


class _Inclusion:
    """P(A_1 or A_2 or ...) as the sum of P(A_k) - P(A_k and an earlier piece), likeliest piece first."""

    def __init__(self, problem: TailProblem, budget: Budget) -> None:
        self.problem = problem
        self.precision = budget.precision and budget.precision / _PRECISION_SHARE
        self.totals = [
            (weight, with_transform(branch.sum_of(problem.n))) for weight, branch in problem.process.branches()
        ]
        self.integrals, self.evaluations = 0, 0
        self.log_largest = -math.inf
        self.warnings: list[Caveat] = []
        self.notes: list[str] = []

    def probability(self) -> Enclosure:
        pieces = layout(self.problem.transform, self.problem.event.scaled(self.problem.scale))
        if pieces.curved:
            raise NumericalFailure("the set has a curved piece")
        log_bounds = map(self._log_bound, pieces.unresolved)
        unresolved = [Enclosure(0.0, 1.0, log_bound) for log_bound in log_bounds if log_bound > -math.inf]
        return sum(unresolved, self._union(list(pieces.convex), False))

    def _log_bound(self, piece: Event) -> float:
        """Chernoff's."""
        checkpoint()
        if (target := untied(self.problem.transform, piece)) is None:
            return -math.inf
        bounds = [log_weight - dominating_point(total, target).rate for log_weight, total in self.totals]
        return float(log_sum_exp(np.array(bounds)))

    def _union(self, pieces: list[Event], overlaps: bool) -> Enclosure:
        total = ZERO
        earlier: list[Event] = []
        for log_bound, piece in sorted(((self._log_bound(piece), piece) for piece in pieces), key=lambda p: -p[0]):
            if log_bound == -math.inf:
                break
            # A term needs only so many digits as will show in the largest one.
            allowed = (self.precision or _TERM_PRECISION) * math.exp(min(self.log_largest - log_bound, 100))
            if allowed > _NEGLIGIBLE:
                total += Enclosure(0.0, 1.0, log_bound)
                continue
            total += self._integral(
                piece, min(max(allowed, self.precision or 0), _LOOSEST_TERM) if overlaps else self.precision
            )
            if self.problem.dim > 1:  # on the line the pieces are disjoint
                total -= self._union([both for other in earlier if (both := self._overlap(piece, other))], True)
            earlier.append(piece)
        return total

    def _overlap(self, piece: Event, other: Event) -> Polyhedron | None:
        if not (isinstance(piece, Polyhedron) and isinstance(other, Polyhedron)):
            raise NumericalFailure("the overlap of a paraboloid with another piece has no known transform")
        return intersection([piece, other], self.problem.dim)

    def _integral(self, piece: Event, precision: float | None) -> Enclosure:
        self.integrals += 1
        problem = TailProblem(self.problem.distribution, self.problem.n, "sum", piece)
        over_budget = self.integrals > _MOST_INTEGRALS or self.evaluations > _MOST_EVALUATIONS
        if over_budget or Contour().refusal(problem):
            raise NumericalFailure("the pieces are too many, or have too many faces, for quadrature")
        answer = Contour().prepare(problem, Budget(precision=precision))
        assert isinstance(answer, Answer)
        self.evaluations += answer.evaluations
        self.warnings += answer.warnings
        self.notes += answer.notes if answer.algorithm != "exact" else []
        found = answer.estimates[0]
        if found.log_value == -math.inf:
            return ZERO
        self.log_largest = max(self.log_largest, found.log_value)
        return Enclosure(1.0, found.relative_error, found.log_value, answer.evaluations)
