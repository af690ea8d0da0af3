"""Answers that follow from the support of the law, without any work."""

import math

from raresim_cli.estimators.contract import Answer, Estimate
from raresim_cli.estimators.payoff import quantities
from raresim_cli.estimators.refusals import has_twist
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.law import Law
from raresim_cli.model.problems import DensityProblem, SetProblem, TailProblem
from raresim_cli.model.sets.events import Event, Polyhedron
from raresim_cli.theory.saddle import DominatingPoint, dominating_point


def likeliest(problem: SetProblem) -> DominatingPoint:
    """The most likely value of S_n in a convex set, at this very n."""
    return dominating_point(problem.transform, problem.target)


def _unreachable(problem: SetProblem, piece: Event) -> bool:
    law, has_volume = problem.total, not isinstance(problem, DensityProblem) or problem.discrete
    if isinstance(piece, Polyhedron):
        normals, levels = piece.half_spaces()
        if any(level > law.extent(normal) for normal, level in zip(normals, levels, strict=True)):
            return True
        if (piece.low > piece.high).any() or (has_volume and (piece.low == piece.high).any()):
            return True
        if len(levels) == 1:
            return bool(levels[0] == law.extent(normals[0]))
    try:
        # An infinite rate is a proof only where a twist leads toward the set.
        provable = has_volume and piece.convex and has_twist(problem)
        return provable and dominating_point(problem.transform, piece).rate == math.inf
    except NumericalFailure:
        return False


def _empty_formula(problem: SetProblem) -> bool:
    if problem.target.convex or not problem.process.has_transform:
        return False
    from raresim_cli.theory.sets.minima import is_empty

    return is_empty(problem.transform, problem.target)


def _certain(law: Law, piece: Event) -> bool:
    if not isinstance(piece, Polyhedron):
        return False
    return all(level <= -law.extent(-normal) for normal, level in zip(*piece.half_spaces(), strict=True))


def trivial_answer(problem: SetProblem) -> Answer | None:
    """An exact 0 for a set that the sum cannot reach, and an exact 1 for one that it cannot leave."""
    pieces = problem.target.pieces()
    if all(_unreachable(problem, piece) for piece in pieces) or _empty_formula(problem):
        undefined = ("conditional_overshoot", "tail_mean")
        estimates = [
            Estimate(name, math.nan, math.nan, "exact") if name in undefined else Estimate.plain(name, 0, 0, "exact")
            for name in quantities(problem)
        ]
        return Answer(algorithm="exact", estimates=estimates, notes=["The law gives this set no probability at all."])
    if isinstance(problem, TailProblem) and any(_certain(problem.total, piece) for piece in pieces):
        estimates = [Estimate.plain("probability", 1, 0, "exact")]
        return Answer(algorithm="exact", estimates=estimates, notes=["The set holds the whole support of the law."])
    return None
