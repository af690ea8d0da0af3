"""A few whole twisted paths, to look at."""

import numpy as np

from raresim_cli.estimators.walks.mixture import BoundaryMixture
from raresim_cli.estimators.walks.sampling.twisted_walks import Twist, one_twist
from raresim_cli.estimators.walks.sampling.walker import crossings
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.theory.paths.likely import leading_branch

_BATCH_STEPS = 1024
"""Tuning: the steps drawn at once, of which those past the crossing are wasted."""


def whole_paths(problem: BoundaryProblem, rng: np.random.Generator, count: int) -> list[Array]:
    """Values at k = 0, 1, ... up to the crossing, in units of the statistic, as `mixture` draws them.

    The problem must be plain.

    Where no twist applies the paths are untwisted, and there are none if they would never end.
    """
    branch = leading_branch(problem)
    if branch is None and problem.endless:
        return []
    sampler = BoundaryMixture().covering_walks(branch) if branch else one_twist("naive", problem.branches[0][1], 0.0)
    chosen = rng.choice(len(sampler.twists), count, p=sampler.shares)
    return [_whole_path(sampler.problem, sampler.twists[index], rng) / problem.scale for index in chosen]


def _whole_path(problem: BoundaryProblem, twist: Twist, rng: np.random.Generator) -> Array:
    pieces, state = [np.zeros(1)], twist.steps.start(rng, 1)
    for done in range(0, twist.horizon, _BATCH_STEPS):
        position = pieces[-1][-1:]
        batch, states = twist.steps.batch(rng, min(_BATCH_STEPS, twist.horizon - done), position, state)
        hits = np.flatnonzero(crossings(problem.sides, done, position, batch))
        if len(hits):
            return np.concatenate([*pieces, batch[: hits[0] + 1, 0]])
        pieces.append(batch[:, 0])
        state = state if states is None else states[-1]
    return np.concatenate(pieces)
