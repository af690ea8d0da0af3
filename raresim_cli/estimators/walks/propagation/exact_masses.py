"""The crossing probability of a chain with whole-number steps, from the law of its state and position."""

import numpy as np

from raresim_cli.estimators.contract import Estimate
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.numerics.arrays import EPS
from raresim_cli.model.numerics.logs import log_sum_exp
from raresim_cli.model.processes.markov import MarkovAdditive

_MOST_WORK = 3e9
"""Roughly in nanoseconds."""

Move = tuple[int, int, int, float]
"""From one state to another, by so many lattice points, with this log probability."""


def chain_refusal(problem: BoundaryProblem) -> str | None:
    chain = problem.process
    assert isinstance(chain, MarkovAdditive)
    if not (chain.step.lattice and chain.step.lattice.span and all(isinstance(law, Discrete) for law in chain.laws)):
        return "with a markov law it needs increments that are numbers or `discrete` laws, all on one lattice"
    jumps = [jump for _, _, jump, _ in _moves(chain)]
    if problem.n * len(jumps) * (3000 + 10.0 * problem.n * (max(jumps) - min(jumps))) > _MOST_WORK:
        return "following every state and position of the chain over so many steps would take too long"
    return None


def _moves(chain: MarkovAdditive) -> list[Move]:
    moves, lattice = [], chain.step.lattice
    for start, end in np.argwhere(chain.log_transition > -np.inf).tolist():
        law = chain.laws[chain.which[start, end]]
        assert isinstance(law, Discrete) and lattice is not None
        for value, log_probability in zip(law.values[:, 0], law.log_probabilities, strict=True):
            jump = round((value - lattice.offset) / lattice.span)
            moves.append((start, end, jump, chain.log_transition[start, end] + log_probability))
    return moves


def chain_crossing(problem: BoundaryProblem) -> tuple[Estimate, int]:
    """Also the masses computed. They are kept in logs and never subtracted, so no twist is needed at any depth."""
    chain = problem.process
    assert isinstance(chain, MarkovAdditive) and chain.step.lattice is not None
    moves = _moves(chain)
    least, greatest = (pick(jump for _, _, jump, _ in moves) for pick in (min, max))
    masses, first, log_value, evaluations = chain.log_initial[:, None], 0, -np.inf, 0
    for step in range(1, int(problem.n) + 1):
        moved = np.full((len(masses), masses.shape[1] + greatest - least), -np.inf)
        for start, end, jump, log_probability in moves:
            target = moved[end, jump - least : jump - least + masses.shape[1]]
            np.logaddexp(target, masses[start] + log_probability, out=target)
        first, evaluations = first + least, evaluations + moved.size
        position = step * chain.step.lattice.offset + chain.step.lattice.span * np.arange(first, first + moved.shape[1])
        crossed = np.any([side.sign * position >= side.levels(step - 1, step) for side in problem.sides], axis=0)
        log_value = float(log_sum_exp(np.append(moved[:, crossed], log_value)))
        if crossed.all():
            break
        masses, first = moved[:, ~crossed], first + int(np.argmin(crossed))
    if log_value == -np.inf:
        return Estimate.plain("probability", 0.0, 0.0, "exact"), evaluations
    # Each addition rounds a logarithm, and that of a mass that matters is at most a little below the answer's.
    log_error = log_value + float(np.log(EPS * problem.n * (len(moves) + 4) * (60 - log_value)))
    return Estimate("probability", min(log_value, 0.0), log_error, "numerical"), evaluations
