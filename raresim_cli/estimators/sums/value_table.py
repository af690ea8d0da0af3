"""The values of a discrete law as one table, where they are few enough."""

import math
from typing import NamedTuple

import numpy as np

from raresim_cli.model.laws.composites.linear import Linear
from raresim_cli.model.laws.composites.mixture import Mixture
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.tabulated.tabulated_law import NumericalLaw
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import Array, quiet
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.logs import log_sum_exp

_MOST_ENTRIES = 2**22
"""Tuning: values times coordinates. A formula takes some tenths of a second on so many."""
_LOG_LEFT_OUT = -800.0
"""Tuning: an endless lattice is cut where Chernoff's bound is this small, which is under the least double."""
_CHERNOFF_TWISTS = 2.0 ** np.arange(-40, 10, 0.25)
"""Tuning: in 1 / span. Any twist gives a true bound, and a better one only shortens the table."""


class Listing(NamedTuple):
    values: Array
    """Shape (count, dim). A value may stand more than once."""
    log_masses: Array
    errors: Array
    """The relative error of each mass, beyond rounding."""
    log_left_out: float = -math.inf
    """A bound on the mass of the values that are not listed."""


def listing(law: Law) -> Listing | None:
    checkpoint()
    if isinstance(law, Discrete):
        errors = np.zeros(len(law.values)) if law.errors is None else law.errors
        return Listing(law.values, law.log_probabilities, errors)
    if not law.is_discrete:
        return None
    if isinstance(law, Linear):
        return _of_parts(law)
    if isinstance(law, Mixture):
        return _of_components(law)
    return _of_lattice(law) if isinstance(law, TransformLaw) and law.dim == 1 and law.has_density else None


def _of_parts(law: Linear) -> Listing | None:
    values, logs, errors, left_out = law.shift[None, :], np.zeros(1), np.zeros(1), -math.inf
    for part, matrix in law.parts:
        own = listing(part)
        if own is None or values.size * len(own.values) > _MOST_ENTRIES:
            return None
        values = (values[:, None] + own.values @ matrix.T).reshape(-1, law.dim)
        logs, left_out = (logs[:, None] + own.log_masses).ravel(), float(np.logaddexp(left_out, own.log_left_out))
        errors = (errors[:, None] * (1 + own.errors) + own.errors).ravel()
    return Listing(values, logs, errors, left_out)


def _of_components(law: Mixture) -> Listing | None:
    tables = [table for each in law.laws if (table := listing(each))]
    if len(tables) < len(law.laws) or sum(table.values.size for table in tables) > _MOST_ENTRIES:
        return None
    logs = [weight + table.log_masses for weight, table in zip(law.log_weights, tables, strict=True)]
    left_out = float(log_sum_exp(np.array([table.log_left_out for table in tables])))
    errors = np.concatenate([table.errors for table in tables])
    return Listing(np.vstack([table.values for table in tables]), np.concatenate(logs), errors, left_out)


@quiet
def _of_lattice(law: TransformLaw) -> Listing | None:
    """P(X > x) <= exp(cgf(s) - s x) for every s > 0, which places the cuts."""
    if (lattice := law.lattice) is None or lattice.span == 0:
        return None
    sizes = _CHERNOFF_TWISTS / lattice.span
    low, high = (sign * np.nanmin((law.cgf(sign * sizes[:, None]) - _LOG_LEFT_OUT) / sizes) for sign in (-1, 1))
    least, greatest = law.support
    first, last = ((end - lattice.offset) / lattice.span for end in (max(low, least), min(high, greatest)))
    if not last - first < _MOST_ENTRIES:
        return None
    values = (lattice.offset + lattice.span * np.arange(math.floor(first), math.ceil(last) + 1))[:, None]
    logs = law.log_mass(values)
    left_out = _LOG_LEFT_OUT + math.log(2) if low > least or high < greatest else -math.inf
    values, logs = values[logs > -np.inf], logs[logs > -np.inf]
    formula_error = law.measure.formula_error if isinstance(law, NumericalLaw) else None
    errors = np.zeros(len(logs)) if formula_error is None else formula_error(values[:, 0])
    return Listing(values, logs, errors + (law.error if isinstance(law, NumericalLaw) else 0.0), left_out)
