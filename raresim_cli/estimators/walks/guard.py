"""Warnings for a row whose one twist may miss crossings that matter, which no diagnostic of the samples can see."""

import numpy as np

from raresim_cli.model.boundary import BoundaryProblem
from raresim_cli.theory.paths.looks import looks_of
from raresim_cli.theory.verdict import Verdict

_MOST_EXCESS = 3.0
"""The log of the factor by which the second moment at this n may exceed that of an ideal twist."""


def guard(problem: BoundaryProblem, method: str, theta: float, verdict: Verdict) -> list[str]:
    """From the verdict for nu = 2, which holds as n grows, and from the same condition at this n's own looks."""
    remedy = "The estimate may be far too low, whatever its interval says. Use {}, which is efficient here."
    if verdict.verdict != "efficient":
        finding = "is not efficient" if verdict.verdict == "inefficient" else "cannot be vouched for"
        return [f"{method} {finding} on this boundary. {verdict.reason} {remedy.format(verdict.recommendation)}"]
    looks = looks_of(problem)
    excess = 2 * looks.least_rate - looks.rate - looks.exponent(problem.law, theta)
    if theta == 0 or excess.max() <= _MOST_EXCESS:
        return []
    step = looks.step[np.argmax(excess)]
    return [f"{method} draws crossings at step {step} too seldom for their weight. {remedy.format('mixture')}"]
