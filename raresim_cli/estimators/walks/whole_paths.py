"""A few whole twisted paths, to look at."""

import numpy as np

from raresim_cli.estimators.contract import Budget
from raresim_cli.estimators.walks.mixture import BoundaryMixture
from raresim_cli.estimators.walks.naive import BoundaryNaive
from raresim_cli.estimators.walks.sampling.twisted_walks import Twist, TwistedWalks
from raresim_cli.estimators.walks.sampling.walker import crossings
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.theory.paths.likely import leading_branch

_SLAB_STEPS = 1024


def whole_paths(problem: BoundaryProblem, rng: np.random.Generator, count: int) -> list[Array]:
    """Values at k = 0, 1, ... up to the crossing, in units of the statistic, as `mixture` draws them.

    Where no twist applies the paths are untwisted, and there are none if they would never end.
    """
    branch = leading_branch(problem)
    if branch is None and problem.endless:
        return []
    method = BoundaryNaive() if branch is None else BoundaryMixture()
    sampler = method.build(branch or problem.branches[0][1], Budget())
    assert isinstance(sampler, TwistedWalks)
    chosen = rng.choice(len(sampler.twists), count, p=sampler.shares)
    return [_whole_path(sampler.problem, sampler.twists[index], rng) / problem.scale for index in chosen]


def _whole_path(problem: BoundaryProblem, twist: Twist, rng: np.random.Generator) -> Array:
    pieces, state = [np.zeros(1)], twist.steps.start(rng, 1)
    for done in range(0, twist.horizon, _SLAB_STEPS):
        position = pieces[-1][-1:]
        slab, states = twist.steps.slab(rng, min(_SLAB_STEPS, twist.horizon - done), position, state)
        hits = np.flatnonzero(crossings(problem.sides, done, position, slab))
        if len(hits):
            return np.concatenate([*pieces, slab[: hits[0] + 1, 0]])
        pieces.append(slab[:, 0])
        state = state if states is None else states[-1]
    return np.concatenate(pieces)
