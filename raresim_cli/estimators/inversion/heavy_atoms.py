"""The heaviest atoms of a scalar law, listed: the values that a few claims from a table add up to.

A rule that works at low frequencies cannot tell on which side of a threshold a nearby atom lies. Listed atoms are
summed directly instead. Any part of the law will do, since what is left is still a positive measure.
"""

import math

import numpy as np

from raresim_cli.model.laws.composites.compound import TransformCompound
from raresim_cli.model.laws.composites.linear import TransformLinear
from raresim_cli.model.laws.composites.repeated import TransformRepeated
from raresim_cli.model.laws.families.discrete import Discrete, constant
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.convolution import Table, merged
from raresim_cli.model.numerics.logs import log_sum_exp

_LOG_LIGHTEST = math.log(1e-7)
"""Tuning: an atom with a smaller share of the twisted law is far below the sandwich rule's gap, and is not listed."""
_LOG_WORTHWHILE = math.log(1e-5)
"""Tuning: unless some atom has this share, a list would cost more nodes than it saves."""
_MOST_PAIRS = 2**16
"""Tuning: the size of one convolution, a few milliseconds."""
_MOST_TERMS = 12
"""Tuning: longer sums spread their mass over too many values."""
_NONE: Table = np.empty((0, 1)), np.empty(0)


def heavy_atoms(law: TransformLaw, theta: float) -> tuple[float, Discrete] | None:
    """A log mass and a table whose product is at most the law, and holds what is heaviest under the twist theta."""
    values, log_shares = _listed(law, theta)
    if not len(values) or log_shares.max() < _LOG_WORTHWHILE:
        return None
    log_masses = log_shares + float(law.cgf(np.array([theta]))) - theta * values[:, 0]
    return float(log_sum_exp(log_masses)), Discrete.from_logs(values, log_masses)


def _listed(law: TransformLaw, theta: float) -> Table:
    """Values, and logs of no more than their masses under the twisted law."""
    twist = np.array([theta])
    if law.atoms() is None:
        return _NONE
    if isinstance(law, Discrete):
        return _heavy(law.values, law.log_probabilities + theta * law.values[:, 0] - float(law.cgf(twist)))
    if isinstance(law, TransformRepeated):
        return _random_sum(constant(np.array([law.n])), law.law, theta)
    if isinstance(law, TransformCompound):
        return _random_sum(law.count.twisted(law.severity.cgf(twist)[None]), law.severity, theta)
    if isinstance(law, TransformLinear) and all(part.dim == 1 for part, _ in law.parts):
        total = law.shift[None, :], np.zeros(1)
        for part, ((scale,),) in law.parts:
            values, log_shares = _listed(part, theta * scale)
            total = _convolved(total, (values * scale, log_shares))
        return total
    if len(components := law.components()) > 1:
        log_total = float(law.cgf(twist))
        return _joined([(w + float(part.cgf(twist)) - log_total, _listed(part, theta)) for w, part in components])
    return _NONE


def _random_sum(count: TransformLaw, step: TransformLaw, theta: float) -> Table:
    if not count.has_density:
        return _NONE
    log_chances = count.log_mass(np.arange(_MOST_TERMS + 1.0)[:, None])
    likely = np.flatnonzero(log_chances > _LOG_LIGHTEST)
    if not len(likely):
        return _NONE
    one, sums = _listed(step, theta), [(np.zeros((1, 1)), np.zeros(1))]
    for _ in range(likely[-1]):
        sums.append(_convolved(sums[-1], one))
    return _joined([(log_chances[number], sums[number]) for number in likely])


def _convolved(first: Table, second: Table) -> Table:
    """Of the heaviest values of each, where all the pairs would be too many."""
    checkpoint()
    short, long = sorted((first, second), key=lambda table: len(table[1]))
    if not len(short[1]):
        return _NONE
    short = _heaviest(short, math.isqrt(_MOST_PAIRS))
    long = _heaviest(long, _MOST_PAIRS // len(short[1])) if len(short[1]) > 1 else long
    return _heavy(*merged((short[0] + long[0].T).reshape(-1, 1), (short[1][:, None] + long[1]).ravel()))


def _joined(tables: list[tuple[float, Table]]) -> Table:
    values = np.concatenate([table[0] for _, table in tables])
    log_shares = np.concatenate([log_weight + table[1] for log_weight, table in tables])
    return _heavy(*merged(values, log_shares)) if len(values) else _NONE


def _heaviest(table: Table, most: int) -> Table:
    kept = np.argsort(-table[1], kind="stable")[:most]
    return table[0][kept], table[1][kept]


def _heavy(values: Array, log_shares: Array) -> Table:
    kept = log_shares > _LOG_LIGHTEST
    return values[kept], log_shares[kept]
