"""Warnings for a row whose sampler may miss crossings that matter, which no diagnostic of the samples can see."""

import numpy as np

from raresim_cli.estimators.walks.sampling.walker import Steps
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.caveats import Caveat, Use
from raresim_cli.model.numerics.logs import log_sum_exp
from raresim_cli.model.numerics.perron import log_stationary
from raresim_cli.model.processes.markov import is_reducible
from raresim_cli.model.processes.process import Process
from raresim_cli.theory.paths.looks import looks_of
from raresim_cli.theory.verdict import Verdict

MIXED = 200
"""Tuning: the steps after which a chain's limiting rate is trusted."""
_MOST_EXCESS = 3.0
"""Tuning: the log of the factor by which the second moment at this n may exceed that of an ideal twist."""
_MOST_STATE_EXCESS = 7.0
"""Tuning: the same for a chain's last state. Up to here the samples themselves show the spread."""


def too_low(cause: str, better: str | None = "mixture") -> list[Caveat]:
    remedy = Use(better or "mixture", wording="use {}, which is efficient here")
    return [Caveat(f"{cause} The estimate may be far too low, whatever its interval says.", remedy)]


def verdict_warnings(problem: BoundaryProblem, method: str, verdict: Verdict) -> list[Caveat]:
    """From the verdict for nu = 2, which holds as n grows, and is about the whole chance of crossing."""
    if verdict.verdict != "efficient":
        finding = "is not efficient" if verdict.verdict == "inefficient" else "cannot be vouched for"
        better = verdict.recommendation if problem.process.independent else None  # one twist can fail a short chain
        return too_low(f"{method} {finding} on this boundary. {verdict.reason}", better)
    whole = {"probability", problem.sides[0].name} if len(problem.sides) == 1 else {"probability"}
    if others := [quantity for quantity in problem.quantities if quantity not in whole]:
        return too_low(f"{method} aims at the likeliest crossing, and cannot be vouched for on {others[0]}.")
    return []


def guard(problem: BoundaryProblem, method: str, theta: float, verdict: Verdict, several: bool) -> list[Caveat]:
    """For one twist: the verdict, and the same condition at this n's own looks. `several` is about the causes."""
    if warnings := verdict_warnings(problem, method, verdict):
        return warnings
    if several or is_reducible(problem.process):
        return too_low(f"A rare large step or a rare state fixes the twist of {method}, and hides other ways to cross.")
    looks = looks_of(problem)
    if not problem.process.independent and looks.step[np.argmin(looks.rate)] <= MIXED:
        log_vector = Steps.of(problem.process, theta).log_vector
        if log_vector is not None and np.ptp(log_vector) > _MOST_STATE_EXCESS:
            return too_low(f"{method} suits the chain in the long run, not in these few steps.")
    excess = 2 * looks.least_rate - looks.rate - looks.exponent(problem.limit, theta)
    if theta == 0 or excess.max() <= _MOST_EXCESS:
        return shunned_states(problem.process, method, theta)
    return too_low(f"{method} draws crossings at step {looks.time[np.argmax(excess)]:g} too seldom for their weight.")


def shunned_states(process: Process, method: str, theta: float) -> list[Caveat]:
    """A twisted chain shuns states with a poor future, though a path that crosses in one has no future to mind."""
    steps = None if process.independent else Steps.of(process, theta)
    if steps is None or steps.log_vector is None:
        return []
    visits = log_stationary(steps.chain.recurrent.log_transition)
    first, second = (log_sum_exp(visits - order * steps.log_vector) for order in (1, 2))
    if second - 2 * first <= _MOST_STATE_EXCESS:
        return []
    cause = (
        f"{method} cannot be vouched for on this chain. Its twist almost never visits some states in which a path may "
        "cross, so the estimate may be too low."
    )
    return [Caveat(cause, Use("naive", wording="compare it with {} at a nearer boundary"))]
