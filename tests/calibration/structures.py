"""Random scalar laws with the structure of real ones: two scales, limits, gaps, decimal ties and amounts in cents."""

from decimal import Decimal

import mpmath as mp
import numpy as np

from tests.calibration import tables
from tests.calibration.draws import data_file, law
from tests.calibration.laws import Law
from tests.calibration.tables import LONG, Table
from tests.calibration.totals import Affine, Erlangs, Gamma, Mix, Normal


def _exponential_claims(mean_count):
    return law("compound", count=law("poisson", mean=mean_count), severity=law("exponential", mean=1))


def two_scales(draws):
    """Ordinary steps, and a rare large one."""
    n, p, jump = draws.steps(12), draws.size(1e-12, 1e-3), round(draws.size(20, 2000))
    jumps = tables.binomial(n, p)
    if draws.chance(0.5):
        spec = law("mixture", components=[law("normal"), law("normal", mean=jump)], weights=[1 - p, p])
        return Law(spec, n, Mix.given(jumps, lambda k: Normal(k * jump, n)))
    mean_count = draws.size(0.2, 5)
    spec = law("sum", terms=[_exponential_claims(mean_count), law("bernoulli", p=p)], weights=[1, jump])
    ordinary = Erlangs(tables.poisson(n * mp.mpf(mean_count)))
    return Law(spec, n, Mix.given(jumps, lambda k: Affine(ordinary, 1, k * jump)))


def remote_limit(draws):
    """A limit so far out that it changes nothing."""
    n, mean = draws.steps(10**4), draws.scale()
    kind, limit = draws.choice(["clipped", "truncated"]), mean * draws.size(1e6, 1e14)
    return Law(law(kind, of=law("exponential", mean=mean), high=limit), n, Affine(Gamma(n), mean), True)


def aggregate_limit(draws):
    """Claims of two sizes with gaps between their sums, under an aggregate limit, a deductible, or nested limits."""
    small, mean_count, share = draws.randint(1, 9), draws.size(0.05, 4), draws.size(1e-6, 0.3)
    large = small + round(draws.size(5, 300))
    severity = law("discrete", values=[small, large], probabilities=[1 - share, share])
    if draws.chance(0.4):
        large = draws.randint(small + 1, large)
        severity = law("clipped", of=severity, high=large)
    high = draws.randint(large // 2 + 2, 3 * large)
    low = draws.randint(1, high // 2) if draws.chance(0.4) else 0
    few, many = (tables.poisson(mean_count * part) for part in (mp.mpf(share), 1 - mp.mpf(share)))
    sums = np.add.outer(large * np.arange(few.first, few.last + 1), small * np.arange(many.first, many.last + 1))
    masses = np.zeros(high + 1, LONG)
    np.add.at(masses, np.clip(sums, low, high), np.outer(few.masses, many.masses))
    spec = law("clipped", of=law("compound", count=law("poisson", mean=mean_count), severity=severity), high=high)
    n = draws.steps(3)
    return Law(law("clipped", of=spec, low=low) if low else spec, n, Table(low, masses[low:]).times(n), True)


def decimal_tie(draws):
    """A premium less expenses less claims, whose atom lies where two decimals nearly cancel."""
    n, mean_count, expenses = draws.steps(20), draws.size(0.05, 2), Decimal(draws.randint(1, 10**7)) / 100
    margin = Decimal(draws.randint(1, 999)) / 100
    terms = [float(expenses + margin), float(expenses), _exponential_claims(mean_count)]
    total = Affine(Erlangs(tables.poisson(n * mp.mpf(mean_count))), -1, n * mp.mpf(str(margin)))
    return Law(law("sum", terms=terms, weights=[1, -1, -1]), n, total)


def cents(draws):
    """A few claims from a file of skewed amounts in cents."""
    amounts = [min(round(draws.lognormvariate(6, 1)) + 1, 20_000) for _ in range(round(draws.size(30, 1000)))]
    n, (values, counts) = draws.steps(5), np.unique(amounts, return_counts=True)
    masses = np.ones(1, LONG)
    for _ in range(n):
        summed = np.zeros(len(masses) + values[-1], LONG)
        for value, count in zip(values, counts, strict=True):
            summed[value : value + len(masses)] += masses * count / len(amounts)
        masses = summed
    spec = law("empirical", totals="keep", file=data_file({"amount": [amount / 100 for amount in amounts]}))
    first = n * int(values[0])
    return Law(spec, n, Affine(Table(first, masses[first:]), mp.mpf(1) / 100), True)
