"""Warnings for a row whose one twist may miss crossings that matter, which no diagnostic of the samples can see."""

import numpy as np

from raresim_cli.estimators.walks.sampling.walker import Steps
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.numerics.logs import log_sum_exp
from raresim_cli.model.numerics.perron import log_stationary
from raresim_cli.model.processes.process import Process
from raresim_cli.theory.paths.looks import looks_of
from raresim_cli.theory.verdict import Verdict

MIXED = 200
"""The steps after which a chain's limiting rate is trusted."""
_MOST_EXCESS = 3.0
"""The log of the factor by which the second moment at this n may exceed that of an ideal twist."""

_MOST_STATE_EXCESS = 7.0
"""The same for a chain's last state. Up to here the samples themselves show the spread."""


def guard(problem: BoundaryProblem, method: str, theta: float, verdict: Verdict) -> list[str]:
    """From the verdict for nu = 2, which holds as n grows, and from the same condition at this n's own looks."""
    remedy = "The estimate may be far too low, whatever its interval says. Use {}, which is efficient here."
    if verdict.verdict != "efficient":
        finding = "is not efficient" if verdict.verdict == "inefficient" else "cannot be vouched for"
        better = (
            verdict.recommendation if problem.process.independent else "mixture"
        )  # one twist can fail a short chain
        return [f"{method} {finding} on this boundary. {verdict.reason} {remedy.format(better)}"]
    looks = looks_of(problem)
    if not problem.process.independent and looks.step[np.argmin(looks.rate)] <= MIXED:
        log_vector = Steps.of(problem.process, theta).log_vector
        if log_vector is not None and np.ptp(log_vector) > _MOST_STATE_EXCESS:
            return [f"{method} suits the chain in the long run, not in these few steps. {remedy.format('mixture')}"]
    excess = 2 * looks.least_rate - looks.rate - looks.exponent(problem.limit, theta)
    if theta == 0 or excess.max() <= _MOST_EXCESS:
        return chain_doubts(problem.process, method, theta)
    step = looks.step[np.argmax(excess)]
    return [f"{method} draws crossings at step {step} too seldom for their weight. {remedy.format('mixture')}"]


def chain_doubts(process: Process, method: str, theta: float) -> list[str]:
    """A twisted chain shuns states with a poor future, though a path that crosses in one has no future to mind."""
    steps = None if process.independent else Steps.of(process, theta)
    if steps is None or steps.log_vector is None:
        return []
    visits = log_stationary(steps.chain.log_transition)
    first, second = (log_sum_exp(visits - order * steps.log_vector) for order in (1, 2))
    if second - 2 * first <= _MOST_STATE_EXCESS:
        return []
    return [
        f"{method} cannot be vouched for on this chain. Its twist almost never visits some states in which a path may "
        "cross, so the estimate may be too low. Compare it with naive at a nearer boundary."
    ]
