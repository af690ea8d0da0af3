"""What a walk with independent steps adds over a time that need not be whole."""

import numpy as np

from raresim_cli.model.laws.composites.compound import Compound, compound
from raresim_cli.model.laws.composites.linear import Linear, combine
from raresim_cli.model.laws.composites.repeated import sum_of
from raresim_cli.model.laws.families.continuous import ChiSquared, Gamma, InverseGaussian, Laplace, Normal
from raresim_cli.model.laws.families.counts import NegativeBinomial, Poisson
from raresim_cli.model.laws.families.discrete import constant
from raresim_cli.model.laws.law import Law

_DIVISIBLE = (Normal, Gamma, ChiSquared, InverseGaussian, Laplace, Poisson, NegativeBinomial)
"""The families whose formula for a sum of n copies holds for every n > 0."""


def divides(law: Law) -> bool:
    """Whether the scalar law is known to be infinitely divisible, so that t cgf is a cgf for every t > 0."""
    if isinstance(law, Linear):
        return all(part.dim == 1 and divides(part) for part, _ in law.parts)
    if isinstance(law, Compound):
        return law.count.support[0] == 0 and isinstance(law.count, Poisson | NegativeBinomial)
    return isinstance(law, _DIVISIBLE) or law.support[0] == law.support[1]


def over_time(law: Law, time: float) -> Law:
    """The law of S_time. Unless the time is whole, the law must divide."""
    if time == round(time):
        return sum_of(law, round(time))
    if isinstance(law, Linear):
        parts, matrices = zip(*law.parts, strict=True)
        return combine([over_time(part, time) for part in parts], matrices, time * law.shift)
    if isinstance(law, Compound):
        return compound(over_time(law.count, time), law.severity)
    if isinstance(law, _DIVISIBLE):
        return law.closed_sum(time)
    return constant(np.array([time * law.support[0]]))
