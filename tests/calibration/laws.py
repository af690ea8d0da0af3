"""Random scalar laws, each with a number of steps and the exact law of their sum."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import mpmath as mp
import numpy as np

from tests.calibration import tables
from tests.calibration.draws import data_file, law, scaled
from tests.calibration.tables import LONG, Table
from tests.calibration.totals import (
    Affine,
    Erlangs,
    Gamma,
    InverseGaussian,
    Mix,
    Normal,
    Point,
    TiltedUniforms,
    Total,
    gamma_difference,
)

MOST_STEPS = 10**6


@dataclass
class Law:
    spec: dict
    n: int
    total: Any
    stepwise: bool = False
    """Whether a sample of the sum costs n draws."""
    with_mean: Callable | None = None
    """A like law with a given mean, for the `proposal` method."""
    farthest: float = Total.farthest

    def mapped(self, scale, shift=0.0):
        spec = law("affine", of=self.spec, scale=scale, shift=shift) if shift else scaled(self.spec, scale)
        return Law(spec, self.n, Affine(self.total, scale, self.n * mp.mpf(shift)), self.stepwise)


def normal(draws, n=None):
    n, sd = n or draws.steps(MOST_STEPS), draws.scale()
    mean = draws.choice([0.0, sd * draws.uniform(-3, 3), sd * draws.size(1, 1e3)])
    total = Normal(n * mp.mpf(mean), n * mp.mpf(sd) ** 2)
    return Law(law("normal", mean=mean, sd=sd), n, total, with_mean=lambda x: law("normal", mean=x, sd=sd))


def exponential(draws, n=None):
    n, unit, key = n or draws.steps(MOST_STEPS), draws.scale(), draws.choice(["rate", "mean"])
    total = Affine(Gamma(n), unit if key == "mean" else 1 / mp.mpf(unit))
    return Law(law("exponential", **{key: unit}), n, total, with_mean=lambda x: law("exponential", mean=x))


def gamma(draws, n=None):
    n, shape, unit = n or draws.steps(MOST_STEPS), draws.size(0.05, 50), draws.scale()
    key = draws.choice(["rate", "scale"])
    total = Affine(Gamma(n * mp.mpf(shape)), unit if key == "scale" else 1 / mp.mpf(unit))
    spec = law("gamma", shape=shape, **{key: unit})
    return Law(spec, n, total, with_mean=lambda x: law("gamma", shape=shape, scale=x / shape))


def chi_squared(draws):
    if draws.chance(0.4):
        n, df = draws.steps(MOST_STEPS), draws.randint(1, 9)
        return Law(law("chi_squared", df=df), n, Affine(Gamma(mp.mpf(n * df) / 2), 2))
    n, half, shift = draws.steps(10**4), draws.randint(1, 4), draws.size(0.1, 20)
    total = Affine(Erlangs(tables.poisson(n * mp.mpf(shift) / 2).shifted(n * half)), 2)
    return Law(law("chi_squared", df=2 * half, noncentrality=shift), n, total).mapped(draws.scale())


def laplace(draws):
    n, scale = draws.steps(10**5), draws.scale()
    loc = scale * draws.choice([0, draws.uniform(-3, 3)])
    return Law(
        law("laplace", loc=loc, scale=scale), n, Affine(gamma_difference((n, n), (1, 1)), scale, n * mp.mpf(loc))
    )


def uniform(draws):
    n, scale = draws.steps(150), draws.scale()
    low = scale * draws.choice([0, -0.5, draws.uniform(-3, 3)])
    total = Affine(TiltedUniforms(n), mp.mpf(low + scale) - low, n * mp.mpf(low))
    return Law(law("uniform", low=low, high=low + scale), n, total, stepwise=True)


def inverse_gaussian(draws, n=None):
    n, mean = n or draws.steps(MOST_STEPS), draws.scale()
    shape = mean * draws.size(0.2, 30)
    return Law(
        law("inverse_gaussian", mean=mean, shape=shape), n, InverseGaussian(n * mp.mpf(mean), n * n * mp.mpf(shape))
    )


def count(draws, n):
    p = draws.choice([0.5, draws.size(1e-7, 0.1), round(draws.uniform(0.05, 0.98), 3)])
    match draws.randrange(4):
        case 0:
            return Law(law("bernoulli", p=p), n, tables.binomial(n, p))
        case 1:
            trials = draws.randint(2, 12)
            return Law(law("binomial", trials=trials, p=p), n, tables.binomial(n * trials, p))
        case 2:
            mean = draws.size(1e-3, 10)
            return Law(law("poisson", mean=mean), n, tables.poisson(n * mp.mpf(mean)))
    r, p = draws.size(0.2, 3), round(draws.uniform(0.3, 0.9), 3)
    return Law(law("negative_binomial", r=r, p=p), n, tables.negative_binomial(n * mp.mpf(r), p))


def counts(draws, n=None):
    return count(draws, n or draws.steps(MOST_STEPS)).mapped(draws.choice([1.0, draws.scale()]))


def table_of(values, masses):
    dense = np.zeros(max(values) - min(values) + 1, LONG)
    np.add.at(dense, np.array(values) - min(values), np.array(masses, LONG))
    return Table(min(values), dense / dense.sum())


def _decimal(unit):
    """The unit as it is written, so that a tie with 3 units of 0.1 is 0.3, not 0.30000000000000004."""
    return mp.mpf(repr(unit))


def discrete(draws):
    n, values = draws.steps(300), sorted(draws.sample(range(-4, 9), draws.randint(2, 6)))
    shares, unit = draws.shares(len(values)), draws.choice([0.1, draws.scale()])
    spec = law("discrete", values=[float(f"{value * unit:.12g}") for value in values], probabilities=shares)
    return Law(spec, n, Affine(table_of(values, shares).times(n), _decimal(unit)))


def empirical(draws):
    n, unit = draws.steps(30), draws.choice([0.01, draws.scale()])
    values = [0, 1, *(min(round(draws.lognormvariate(2, 1)), 150) for _ in range(draws.randint(5, 300)))]
    spec = law(
        "empirical", totals="keep", file=data_file({"paid": [float(f"{value * unit:.12g}") for value in values]})
    )
    return Law(spec, n, Affine(table_of(values, [1] * len(values)).times(n), _decimal(unit)))


def off_lattice(draws):
    """Atoms with no common span: many steps of three values, or a few steps of a data file's."""
    if draws.chance(0.5):
        n, odd, shares = draws.steps(60), draws.uniform(-2, 3), draws.shares(3)
        spec, ones = law("discrete", values=[0, 1, odd], probabilities=shares), mp.mpf(shares[1]) / sum(shares[:2])
        total = Mix.given(
            tables.binomial(n, shares[2]), lambda k: Affine(tables.binomial(n - k, ones), 1, k * mp.mpf(odd))
        )
    else:
        n, values = draws.randint(1, 3), [draws.lognormvariate(2, 1) for _ in range(draws.randint(4, 10))]
        spec, sums = (
            law("empirical", totals="keep", file=data_file({"paid": values})),
            Counter(map(mp.fsum, product(values, repeat=n))),
        )
        total = Mix([mp.mpf(ways) / sums.total() for ways in sums.values()], [Affine(Point(0), 1, x) for x in sums])
    total.atoms = "some"
    return Law(spec, n, total).mapped(draws.binary_scale())


def affine(draws):
    inner = draws.choice([exponential, gamma, inverse_gaussian, uniform, counts])(draws)
    scale = draws.sign(0.4) * draws.size(0.01, 100)
    step = abs(scale) * float(inner.total.spread) / math.sqrt(inner.n)
    return inner.mapped(scale, float(f"{step * draws.uniform(-5, 5):.3g}"))
