"""From a scalar law to its blueprint."""

import math
from functools import lru_cache

import numpy as np

from raresim_cli.estimators.convolution.blueprint import (
    Blueprint,
    Clipped,
    Leaf,
    Mix,
    PascalCount,
    Points,
    PoissonCount,
    RandomSum,
    Sum,
    point,
)
from raresim_cli.estimators.convolution.log_table import Errors
from raresim_cli.estimators.convolution.term_formula import Formula
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.composites.compound import Compound
from raresim_cli.model.laws.composites.linear import Linear
from raresim_cli.model.laws.composites.mixture import Mixture
from raresim_cli.model.laws.composites.repeated import Repeated
from raresim_cli.model.laws.composites.sampled_limits import SampledClipped
from raresim_cli.model.laws.composites.terms import Terms
from raresim_cli.model.laws.families.continuous import Normal
from raresim_cli.model.laws.families.counts import Binomial, NegativeBinomial, Poisson
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.tabulated.tabulated_law import NumericalLaw
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.logs import log_sum_exp

MOST_TERMS = 2000
"""Tuning: unequal terms, each of which needs a table or a transform of its own."""
_ROUGH_MASS = 1e-9
"""Tuning: a larger relative error in a listed mass counts as lost mass, and spares the answers that do not use it."""
_ROUGH_PIECE = 1e-4
"""Tuning: the same for a piece of a clipped law, which may be no more than an upper bound on a far tail."""
_FEW_COUNTS = 8
"""Tuning: a count with so few values is a mixture of fixed sums, however far apart they are."""


def blueprint_of(law: Law, scale: float = 1.0) -> Blueprint:
    """Of scale X. Any law with a density or with masses on a lattice is a leaf. Raises NumericalFailure for others."""
    least, greatest = law.support
    if least == greatest:
        return point(scale * least)
    if isinstance(law, Discrete):
        return _points(law, scale)
    if isinstance(law, Repeated):
        return Sum(((blueprint_of(law.law, scale), law.n),))
    if isinstance(law, Mixture):
        components = tuple(blueprint_of(component, scale) for component in law.laws)
        return Mix(law.log_weights, components, getattr(law, "error", 0.0))
    if isinstance(law, Compound):
        return _random_sum(law.count, blueprint_of(law.severity, scale))
    if isinstance(law, Linear) and all(part.dim == 1 for part, _ in law.parts):
        return _linear([(part, float(matrix[0, 0])) for part, matrix in law.parts], float(law.shift[0]), scale)
    if isinstance(law, Terms):
        return _linear(_terms_of(law), 0.0, scale)
    if isinstance(law, SampledClipped):
        return Clipped(blueprint_of(law.law, scale), *sorted((scale * law.low, scale * law.high)))
    return _leaf(law, scale)


def _points(law: Discrete, scale: float) -> Points:
    values, logs = scale * law.values[:, 0], law.log_probabilities
    if law.errors is None:
        return Points(values, logs)
    is_rough = law.errors > _ROUGH_MASS
    log_lost = log_sum_exp(np.append(logs[is_rough] + np.log(law.errors[is_rough]), -np.inf))
    return Points(values, logs, Errors(float(law.errors[~is_rough].max(initial=0.0)), -math.inf, float(log_lost)))


def _linear(parts: list[tuple[Law, float]], shift: float, scale: float) -> Blueprint:
    copies: dict[tuple[Law, float], int] = {}
    for part in parts:
        copies[part] = copies.get(part, 0) + 1
    terms = [(blueprint_of(law, scale * factor), count) for (law, factor), count in copies.items()]
    return _sum(terms + ([(point(scale * shift), 1)] if shift else []))


def _sum(terms: list[tuple[Blueprint, int]]) -> Blueprint:
    terms = [(term, copies) for term, copies in terms if copies]
    if not terms:
        return point(0.0)
    return terms[0][0] if len(terms) == 1 and terms[0][1] == 1 else Sum(tuple(terms))


def _terms_of(law: Terms) -> list[tuple[Law, float]]:
    family = law.family
    if isinstance(family, Normal):
        return [(Normal(float(law.mean[0]), math.sqrt(law.hessian(np.zeros(1))[0, 0])), 1.0)]
    if len(law.weights) > MOST_TERMS:
        raise NumericalFailure(f"it takes at most {MOST_TERMS:,} unequal terms")
    listed = {name: value for name, value in family.parameters.items() if np.ndim(value)}
    return [
        (family.replaced(**{name: value[k] for name, value in listed.items()}) if listed else family, weight)
        for k, weight in enumerate(law.weights.tolist())
    ]


def _leaf(law: Law, scale: float) -> Blueprint:
    lattice = law.lattice
    if not law.has_density or (lattice is None and law.atoms()):
        raise NumericalFailure("it needs each term's density or masses, and this law does not give them")
    error = law.error if isinstance(law, NumericalLaw) and not _is_whole_formula(law) else 0.0
    errors = Errors(error) if error <= _ROUGH_PIECE else Errors(0.0, -math.inf, math.log(error))
    if lattice is None:
        return Leaf(_formula(law), scale, errors)
    leaf = Leaf(_formula(law), scale * lattice.span, errors)
    return Sum(((leaf, 1), (point(scale * lattice.offset), 1))) if lattice.offset else leaf


def _is_whole_formula(law: NumericalLaw) -> bool:
    """Whether its formula has a mass of 1 as it stands, so that the law's error is only that of its own sum of it."""
    return abs(law.log_total) <= 2 * law.error <= _ROUGH_PIECE and not law.twist


@lru_cache(maxsize=MOST_TERMS)
def _formula(law: Law) -> Formula:
    """Masses are taken on the steps of their lattice."""
    if isinstance(law, NumericalLaw):
        centre, spread, error = law.measure.centre, law.measure.scale, law.measure.formula_error
    else:  # they only say where to look first, so those of a fixed sample will do
        # Tuning: 255 draws place the quartiles within a few percent.
        sample = law.sample(np.random.Generator(np.random.SFC64(0)), 255)
        lower, centre, upper = np.quantile(sample, [0.25, 0.5, 0.75]).tolist()
        spread, error = (upper - lower) or float(np.ptp(sample)), None
    if isinstance(law, NumericalLaw) and law.lattice is None and _is_whole_formula(law):
        return Formula(law.measure.log_function, *law.support, centre, spread, False, error)
    if (lattice := law.lattice) is None:
        return Formula(lambda x: law.log_density(x[..., None]), *law.support, centre, spread, False, error)
    offset, span = lattice.offset, lattice.span

    def log_mass(steps: Array) -> Array:
        return law.log_mass(offset + span * steps[..., None])

    low, high, middle = np.rint((np.array([*law.support, centre]) - offset) / span).tolist()
    return Formula(log_mass, low, high, middle, max(round(spread / span), 1), True)


def _random_sum(count: Law, term: Blueprint) -> Blueprint:
    """A count that is itself a sum, a mixture or a compound makes the random sum one."""
    least, greatest = count.support
    if least == greatest:
        return _sum([(term, round(least))])
    if isinstance(count, Poisson):
        return RandomSum(PoissonCount(float(count.mean[0])), term)
    if isinstance(count, NegativeBinomial):
        mean, r = float(count.mean[0]), float(count.parameters["r"])
        return RandomSum(PascalCount(r, -math.log1p(r / mean)), term)
    if isinstance(count, Binomial):
        p = float(count.mean[0]) / greatest
        return _sum([(Mix(np.array([math.log1p(-p), math.log(p)]), (point(0.0), term)), round(greatest))])
    if isinstance(count, Discrete) and len(count.values) <= _FEW_COUNTS and count.errors is None:
        return Mix(count.log_probabilities, tuple(_sum([(term, round(k))]) for k in count.values[:, 0].tolist()))
    if isinstance(count, Discrete):
        return RandomSum(_points(count, 1.0), term)
    if isinstance(count, Repeated) and _is_count(count.law):
        return Sum(((_random_sum(count.law, term), count.n),))
    if isinstance(count, Mixture):
        return Mix(
            count.log_weights, tuple(_random_sum(each, term) for each in count.laws), getattr(count, "error", 0.0)
        )
    if isinstance(count, Compound) and _is_count(count.severity):
        return _random_sum(count.count, _random_sum(count.severity, term))
    parts, shift = _summands(count)
    if shift >= 0 and shift % 1 == 0 and all(_is_count(law) and k > 0 and k % 1 == 0 for law, k in parts) and parts:
        return _sum([(_random_sum(law, _sum([(term, round(k))])), 1) for law, k in parts] + [(term, round(shift))])
    if not count.has_density:
        raise NumericalFailure("it needs the masses of the count, and this law does not give them")
    return RandomSum(Leaf(_count_formula(count)), term)


def _summands(count: Law) -> tuple[list[tuple[Law, float]], float]:
    if isinstance(count, Linear):
        return [(law, float(matrix[0, 0])) for law, matrix in count.parts], float(count.shift[0])
    return (_terms_of(count) if isinstance(count, Terms) else []), 0.0


def _is_count(law: Law) -> bool:
    lattice = law.lattice if law.dim == 1 else None
    return lattice is not None and lattice.offset % 1 == 0 and lattice.span % 1 == 0 and law.support[0] >= 0


def _count_formula(count: Law) -> Formula:
    # Tuning: the centre only steers. An odd number of draws makes their median a whole number.
    centre = float(np.median(count.sample(np.random.Generator(np.random.SFC64(0)), 255)))
    return Formula(lambda k: count.log_mass(k[..., None]), *count.support, centre, 1.0, True)
