"""Log densities and log masses that stay accurate where those of scipy.stats cancel or underflow."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.special import k1e

from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.logs import log_binomial, log_negative_binomial, log_sum_exp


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


@lru_cache(maxsize=4)
def _fisher_table(population: float, marked: float, draws: float, odds: float) -> Array:
    """The hypergeometric masses times odds^k, from the ratios of neighbours, summed outward from the mode."""
    least = max(0.0, draws + marked - population)
    k = np.arange(least, min(marked, draws))
    ratios = np.log(odds * (marked - k) * (draws - k) / (k + 1) / (population - marked - draws + k + 1))
    rising, falling = ratios[ratios > 0], ratios[ratios <= 0]
    logs = np.concatenate([np.full(int(least), -np.inf), -np.cumsum(rising[::-1])[::-1], [0.0], np.cumsum(falling)])
    return logs - log_sum_exp(logs)


@lru_cache(maxsize=4)
def _wallenius_table(population: float, marked: float, draws: float, odds: float) -> Array:
    """By following the urn through its draws. SciPy drops the paths with a chance under about 1e-14."""
    k = np.arange(min(marked, draws) + 1)
    logs, marked_weight = np.where(k == 0, 0.0, -np.inf), odds * (marked - k)
    for drawn in range(int(draws)):
        checkpoint()
        others = np.maximum(population - marked - (drawn - k), 0.0)
        hit, miss = (logs + np.log(weight / (marked_weight + others)) for weight in (marked_weight, others))
        logs = np.logaddexp(miss, np.append(-np.inf, hit[:-1]))
    return logs


def _normal_inverse_gaussian(x: Array, a: float, b: float) -> Array:
    radius = np.hypot(1.0, x)
    return np.log(a / math.pi * k1e(a * radius)) - np.log(radius) + math.sqrt((a - b) * (a + b)) + b * x - a * radius


STABLE_FORMULAS: dict[str, Callable[..., Array]] = {
    "hypergeom": _hypergeometric,
    "betabinom": _beta_binomial,
    "nhypergeom": lambda k, population, marked, r: _beta_binomial(k, marked, r, population - marked - r + 1),
    "nchypergeom_fisher": lambda k, *shapes: _fisher_table(*shapes)[np.rint(k).astype(int)],
    "nchypergeom_wallenius": lambda k, *shapes: _wallenius_table(*shapes)[np.rint(k).astype(int)],
    "boltzmann": lambda k, rate, size: math.log(math.expm1(-rate) / math.expm1(-rate * size)) - rate * k,
    "logser": lambda k, p: k * math.log(p) - np.log(k) - math.log(-math.log1p(-p)),
    "norminvgauss": _normal_inverse_gaussian,
}
"""By SciPy's name, with its shape parameters in its order, at points of the support."""
