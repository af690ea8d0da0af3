"""Log densities and log masses that stay accurate where those of scipy.stats cancel or underflow."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import k1e

from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.logs import log_binomial, log_negative_binomial


def _hypergeometric(k: Array, population: float, marked: float, draws: float) -> Array:
    """One of two binomial counts, given their sum. Any p will do; at this one no term is large."""
    p, q = draws / population, (population - draws) / population
    joint = log_binomial(k, marked - k, p, q) + log_binomial(draws - k, population - marked - draws + k, p, q)
    return joint - log_binomial(np.array(draws), np.array(population - draws), p, q)


def _beta_binomial(k: Array, trials: float, a: float, b: float) -> Array:
    """One of two negative binomial counts, given their sum."""
    odds = trials / (a + b)
    joint = log_negative_binomial(k, a, odds) + log_negative_binomial(trials - k, b, odds)
    return joint - log_negative_binomial(np.array(trials), a + b, odds)


def _normal_inverse_gaussian(x: Array, a: float, b: float) -> Array:
    radius = np.hypot(1.0, x)
    return np.log(a / math.pi * k1e(a * radius)) - np.log(radius) + math.sqrt((a - b) * (a + b)) + b * x - a * radius


STABLE_FORMULAS: dict[str, Callable[..., Array]] = {
    "hypergeom": _hypergeometric,
    "betabinom": _beta_binomial,
    "nhypergeom": lambda k, population, marked, r: _beta_binomial(k, marked, r, population - marked - r + 1),
    "logser": lambda k, p: k * math.log(p) - np.log(k) - math.log(-math.log1p(-p)),
    "norminvgauss": _normal_inverse_gaussian,
}
"""By SciPy's name, with its shape parameters in its order, at points of the support."""
