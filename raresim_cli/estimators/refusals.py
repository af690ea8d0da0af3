"""Reasons for refusal that several methods share."""

import numpy as np

from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.problems import DensityProblem, QuantileProblem, SetProblem, SumProblem
from raresim_cli.model.sets.events import Paraboloid, Polyhedron

HEAVY_TAIL = (
    "the law has a heavy tail on the side that matters: its moment generating function is infinite there, so no "
    "exponential twist exists. Add a policy limit, as in distribution: {type: clipped, high: LIMIT, of: {...}} "
    "(low: for the lower side), or use naive if the event is not too rare"
)


def _outward(problem: SumProblem) -> list[Array]:
    """The directions in which the sum must stray from its mean."""
    axes = np.eye(problem.law.dim)
    if isinstance(problem, QuantileProblem):
        return [axes[0] if problem.side == "upper" else -axes[0]]
    assert isinstance(problem, SetProblem)
    from raresim_cli.theory.sets.minima import layout

    directions = []
    event = problem.mean_event
    for piece in (event,) if event.convex else layout(problem.law, event).pieces:
        if isinstance(piece, Polyhedron):
            for normal, level in zip(*piece.half_spaces(), strict=True):
                mean = problem.law.linear(normal[None, :]).mean[0]
                if not mean > level or (mean == np.inf and not isinstance(problem, DensityProblem)):
                    directions.append(normal)
        elif isinstance(piece, Paraboloid) and piece.convex:
            directions.append(axes[0])
        else:
            directions += [*axes, *-axes]
    return directions


def heavy_tail(problem: SumProblem) -> str | None:
    law = problem.law
    if all(law.reach(axis) > 0 and law.reach(-axis) > 0 for axis in np.eye(law.dim)):
        return None
    return HEAVY_TAIL if any(law.reach(direction) == 0 for direction in _outward(problem)) else None


def needs_independent_steps(problem: SumProblem) -> str | None:
    return None if problem.law.iid else "it needs independent steps, and this law's depend on each other"
