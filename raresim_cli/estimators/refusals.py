"""Reasons for refusal that several methods share."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from raresim_cli.estimators.contract import Need
from raresim_cli.model.laws.composites.linear import affine
from raresim_cli.model.laws.composites.linear_cgf import LinearCgf
from raresim_cli.model.laws.transform import Cgf
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.problems import DensityProblem, QuantileProblem, SetProblem, SumProblem
from raresim_cli.model.processes.common_factors import has_factors
from raresim_cli.model.processes.process import Process
from raresim_cli.model.sets.events import Paraboloid, Polyhedron

_HEAVY_TAIL = "the law has a heavy tail on the side that matters, where its moment generating function is infinite"
_NO_TRANSFORM = "the law has no known transform, and can only be sampled"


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


@lru_cache(maxsize=16)
def _is_light(law: Cgf) -> bool:
    if isinstance(law, LinearCgf) and all(_is_light(part) for part, _ in law.parts):
        return True  # in many dimensions this is far quicker than asking every part along every axis
    return all(law.twist_limit(axis) > 0 and law.twist_limit(-axis) > 0 for axis in np.eye(law.dim))


@lru_cache(maxsize=16)
def heavy_tail(problem: SumProblem) -> str | None:
    if not problem.process.has_transform or _is_light(law := problem.limit):
        return None
    is_heavy = any(law.twist_limit(direction) == 0 for direction in _outward(problem))
    return f"{_HEAVY_TAIL}, so no exponential twist exists. Use auto, which needs none" if is_heavy else None


def no_twist(problem: SumProblem) -> str:
    """Why a problem has no twist, and what answers it."""
    cause = _HEAVY_TAIL if problem.process.has_transform else _NO_TRANSFORM
    return f"{cause}. Use auto, which convolves a scalar sum, and otherwise samples without a twist"


def has_twist(problem: SumProblem) -> bool:
    return problem.process.has_transform and not heavy_tail(problem)


def unmet_need(needs: Sequence[Need], process: Process) -> str | None:
    """Whether a twist exists on the side that matters depends on the question, and is asked apart."""
    if (Need.TRANSFORM in needs or Need.TWIST in needs) and not process.has_transform:
        if has_factors(process):
            return "it needs one transform for the whole sum, and with common factors there is one for each value"
        return "it needs the law's transform, and this law can only be sampled"
    if Need.INDEPENDENCE in needs and not process.independent:
        return "it needs independent steps, and this law's depend on each other"
    if Need.DENSITY in needs and not process.step.has_density:
        return "it needs the density of one step in closed form"
    return None
