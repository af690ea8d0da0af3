"""The probability of any set under a small discrete law, value by value."""

import math

import numpy as np

from raresim_cli.estimators.contract import Answer, Estimate
from raresim_cli.estimators.sums.value_table import listing
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import EPS
from raresim_cli.model.numerics.logs import log_sum_exp, shares
from raresim_cli.model.problems import TailProblem

_ROUNDINGS = 64
"""Margin: over the roundings in the log of one mass, each in proportion to that log or to 1."""


def by_enumeration(problem: TailProblem) -> Answer:
    """The bound is the masses' own error, plus all the mass that an endless lattice leaves out."""
    table = listing(problem.total)
    if table is None:
        raise NumericalFailure("the sum has too many values to list")
    hits = problem.hits(table.values)
    logs = table.log_masses[hits]
    if not len(logs):
        if table.log_left_out > -math.inf:
            raise NumericalFailure("none of the listed values lies in the set")
        notes = ["No value of the sum lies in the set."]
        return Answer(algorithm="exact", estimates=[Estimate.plain("probability", 0, 0, "exact")], notes=notes)
    log_value = min(float(log_sum_exp(logs)), 0.0)
    error = _ROUNDINGS * EPS * (1 - log_value + math.log(problem.n)) + abs(float(log_sum_exp(table.log_masses)))
    error += float(shares(logs) @ table.errors[hits])
    if problem.process.has_transform:
        error += problem.transform.cgf_error(np.zeros(problem.dim, complex))
    log_error = float(np.logaddexp(log_value + math.log(error), table.log_left_out))
    estimate = Estimate("probability", log_value, log_error, "numerical")
    return Answer(algorithm="enumeration", estimates=[estimate], evaluations=len(table.values))
