"""One table of laws, nested ones included, for tests that every law must pass."""

import numpy as np

from raresim_cli.model.laws.composites.compound import compound
from raresim_cli.model.laws.composites.terms import Terms
from raresim_cli.model.laws.families.continuous import ChiSquared, Gamma, InverseGaussian, Laplace, Normal, Uniform
from raresim_cli.model.laws.families.counts import Binomial, NegativeBinomial, Poisson
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.laws.families.empirical import Empirical
from raresim_cli.model.laws.families.gaussian import multivariate_normal
from raresim_cli.model.laws.tabulated.clipping import clipped, truncated
from raresim_cli.model.laws.tabulated.scipy_law import scipy_law
from raresim_cli.model.processes.joint import stacked, weighted_sum
from raresim_cli.model.processes.markov import markov_additive
from tests.model.building import mapped, mixed, per_path, summed


def by_arrival(transition, initial, laws):
    return markov_additive(transition, initial, [laws] * len(laws))


STICKY = [[0.9, 0.1], [0.4, 0.6]]
ZERO, ONE = Discrete([0.0]), Discrete([1.0])
DICE = Discrete([1, 2, 3, 4, 5, 6])
ZERO_INFLATED = mixed([ZERO, Gamma(2, 1)], [0.6, 0.4])
PAIR = stacked([Gamma(2, 1), Poisson(3)])

CHAINS = {
    "chain": by_arrival(STICKY, [1, 0], [ZERO, ONE]),
    "normal chain": by_arrival(STICKY, None, [Normal(0, 1), Normal(1, 2)]),
    "periodic chain": by_arrival([[0, 1, 0], [0.3, 0, 0.7], [0, 1, 0]], [1, 0, 0], [ZERO, ONE, Discrete([2, 4])]),
    "chain with atoms": markov_additive(STICKY, [0.5, 0.5], [[ONE, Gamma(1, 1)], [ZERO_INFLATED, ZERO]]),
    "vector chain": stacked([by_arrival(STICKY, None, [ZERO, Poisson(2)]), Normal(0, 1)]),
}

LAWS = {
    "normal": Normal(1, 2),
    "tiny normal": Normal(1e-20, 3e-20),
    "exponential": Gamma(1, 2),
    "huge gamma": Gamma(0.7, 1e-20),
    "chi-squared": ChiSquared(3, 0),
    "noncentral chi-squared": ChiSquared(2.5, 4),
    "laplace": Laplace(1, 0.5),
    "laplace sum": summed(Laplace(-1, 2), 4),
    "uniform": Uniform(-1, 3),
    "twisted uniform": Uniform(0, 1).twisted(np.array([-7.0])),
    "uniform sum": summed(Uniform(0, 2), 3),
    "inverse gaussian": InverseGaussian(2, 5),
    "bernoulli": Binomial(1, 0.3),
    "binomial": Binomial(12, 0.9),
    "poisson": Poisson(2.5),
    "negative binomial": NegativeBinomial(2.5, 0.4),
    "dice": DICE,
    "dice sum": summed(DICE, 7),
    "long dice sum": summed(DICE, 500),
    "tenths": Discrete([-0.3, 0.1, 0.7], [0.2, 0.5, 0.3]),
    "scattered": summed(Discrete([0, 1, np.pi], [0.5, 0.3, 0.2]), 4),
    "vector table": Discrete([[0, 1], [1, 1], [2, -1]], [0.2, 0.5, 0.3]),
    "empirical": Empirical(np.random.default_rng(0).gamma(2, size=300)),
    "multivariate normal": multivariate_normal([1, -1e10], [[2, 1e10], [1e10, 3e20]]),
    "independent": PAIR,
    "affine": mapped(stacked([Gamma(2, 1), Laplace(0, 1)]), np.array([[1, 2], [-1, 0.5]]), np.array([3, -1])),
    "difference": weighted_sum([Poisson(2), Binomial(3, 0.5)], [0.1, -0.25]),
    "bernoulli terms": Terms(Binomial(1, np.array([0, 0.1, 0.5, 0.8, 1])), np.array([1, 2, -1, 0, 3])),
    "chi-squared terms": Terms(ChiSquared(1, 0), np.array([3, 1, -2])),
    "uniform terms": Terms(Uniform(0, np.array([0, 1, 2])), 2),
    "normal mixture": mixed([Normal(0, 1), Normal(3, 0.5)], [3, 1]),
    "zero-inflated": ZERO_INFLATED,
    "zero-inflated sum": summed(ZERO_INFLATED, 3),
    "count mixture": mixed([Poisson(1), Discrete([0.5, 2])], [0.5, 0.5]),
    "path mixture sum": summed(per_path([Gamma(1, 1), Gamma(1, 0.5)], [0.5, 0.5]), 4),
    "compound poisson": compound(Poisson(1.5), Gamma(2, 1)),
    "compound negative binomial": compound(NegativeBinomial(2, 0.5), Normal(1, 1)),
    "compound binomial": compound(Binomial(4, 0.5), mixed([ONE, Uniform(0, 1)], [0.5, 0.5])),
    "compound lattice": compound(Discrete([1, 3]), Discrete([0.5, 1.5])),
    "compound vector": compound(NegativeBinomial(3, 0.6), PAIR),
    "compound coordinate": mapped(compound(Poisson(2), PAIR), np.array([[0.0, 2.0]]), np.array([1.0])),
    "weibull": scipy_law("weibull_min", {"c": 2}),
    "clipped laplace": clipped(Laplace(0, 1), -1, 2),
    "truncated normal": truncated(Normal(0, 1), 0.5, np.inf),
    "limited claims": compound(Poisson(2), clipped(scipy_law("lognorm", {"s": 1}), -np.inf, 5)),
    **{f"{name} sum": summed(chain, 11) for name, chain in CHAINS.items()},
}

CONSTANTS = {
    "normal": (Normal(2, 0), 2),
    "laplace": (Laplace(2, 0), 2),
    "uniform": (Uniform(2, 2), 2),
    "never": (Binomial(5, 0), 0),
    "always": (Binomial(5, 1), 5),
    "no trials": (Binomial(0, 0.5), 0),
    "poisson": (Poisson(0), 0),
    "negative binomial": (NegativeBinomial(2, 1), 0),
    "one value": (Discrete([3, 3, 7], [0.5, 0.5, 0]), 3),
    "zero weights": (Terms(Gamma(np.array([1, 2]), 1), np.zeros(2)), 0),
    "zero matrix": (mapped(Gamma(1, 1), np.zeros((1, 1)), np.array([4.0])), 4),
    "no claims": (compound(Poisson(0), Gamma(1, 1)), 0),
    "null direction": (mapped(multivariate_normal([3, 1], [[1, 1], [1, 1]]), np.array([[1.0, -1.0]])), 2),
    "alternating": (summed(by_arrival([[0, 1], [1, 0]], None, [ZERO, ONE]), 10), 5),
}


def units(law):
    """One over the standard deviation of each coordinate."""
    return 1 / np.sqrt(np.diag(law.hessian(np.zeros(law.dim))))


def moderate_twist(law, sign=1):
    """About half a standard deviation's worth, and well inside the domain."""
    direction = sign * units(law) * np.linspace(1, -0.5, law.dim)
    return direction * min(0.5, law.twist_limit(direction) / 5)
