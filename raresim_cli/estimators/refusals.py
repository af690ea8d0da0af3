"""Reasons for refusal that several methods share."""

from collections.abc import Sequence

import numpy as np

from raresim_cli.estimators.contract import Need
from raresim_cli.model.laws.composites.linear import affine
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.problems import DensityProblem, QuantileProblem, SetProblem, SumProblem
from raresim_cli.model.processes.process import Process
from raresim_cli.model.sets.events import Paraboloid, Polyhedron

HEAVY_TAIL = (
    "the law has a heavy tail on the side that matters: its moment generating function is infinite there, so no "
    "exponential twist exists. Add a policy limit, as in distribution: {type: clipped, high: LIMIT, of: {...}} "
    "(low: for the lower side), or use naive if the event is not too rare"
)


def _outward(problem: SumProblem) -> list[Array]:
    """The directions in which the sum must stray from its mean."""
    axes = np.eye(problem.dim)
    if isinstance(problem, QuantileProblem):
        return [axes[0] if problem.side == "upper" else -axes[0]]
    assert isinstance(problem, SetProblem)
    from raresim_cli.theory.sets.minima import layout

    directions = []
    event = problem.mean_event
    for piece in (event,) if event.convex else layout(problem.limit, event).pieces:
        if isinstance(piece, Polyhedron):
            for normal, level in zip(*piece.half_spaces(), strict=True):
                mean = affine(problem.limit, normal[None, :]).mean[0]
                if not mean > level or (mean == np.inf and not isinstance(problem, DensityProblem)):
                    directions.append(normal)
        elif isinstance(piece, Paraboloid) and piece.convex:
            directions.append(axes[0])
        else:
            directions += [*axes, *-axes]
    return directions


def heavy_tail(problem: SumProblem) -> str | None:
    if not problem.process.has_transform:
        return None
    law = problem.limit
    if all(law.twist_limit(axis) > 0 and law.twist_limit(-axis) > 0 for axis in np.eye(law.dim)):
        return None
    return HEAVY_TAIL if any(law.twist_limit(direction) == 0 for direction in _outward(problem)) else None


def has_twist(problem: SumProblem) -> bool:
    return problem.process.has_transform and not heavy_tail(problem)


def unmet_need(needs: Sequence[Need], process: Process) -> str | None:
    """Whether a twist exists on the side that matters depends on the question, and is asked apart."""
    if (Need.TRANSFORM in needs or Need.TWIST in needs) and not process.has_transform:
        return "it needs the law's transform, and this law can only be sampled"
    if Need.INDEPENDENCE in needs and not process.independent:
        return "it needs independent steps, and this law's depend on each other"
    if Need.DENSITY in needs and not process.step.has_density:
        return "it needs the density of one step in closed form"
    return None
