"""The transform of a sum whose terms are all faded out past a level, and what the next level adds to it."""

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from raresim_cli.estimators.convolution import blueprint
from raresim_cli.estimators.convolution.blueprint import (
    Blueprint,
    Clipped,
    IntegratedTail,
    Leaf,
    Mix,
    PascalCount,
    Points,
    PoissonCount,
    RandomSum,
    Sum,
    Terminal,
)
from raresim_cli.estimators.convolution.tapered_leaf import Nodes, TaperedLeaf
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import CHUNK, EPS, Array
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.exponential_sum import EXPONENTIAL_SUM_ERROR, exponential_sum
from raresim_cli.model.numerics.logs import log1p, log_sum_exp

_NOTHING = -2000.0
"""Margin: stands for the log of 0, far under any answer, so that differences stay finite."""
_TAYLOR_TERMS = 20
"""Derived: for |z y| <= 1 the series of exp(z y) - 1 is then within 1 / 20! < EPS / 100 of its sum, relatively."""
_MOST_REMEMBERED, _LONG_REMEMBERED = 4200, 6
"""Tuning: of the transforms at more points only so many are kept, which bounds the memory at 70 MB."""
_MOST_PAIRS = 3e7
"""Tuning: of a count and a frequency. It is about three seconds of work."""


Damping = tuple[tuple[Terminal, tuple[float, float]], ...]
"""Leaves, each with the logs of factors on its base and on its band."""


class Transform(NamedTuple):
    """At each z. The last two members hold at the first z, which is real."""

    base: Array
    """log E[exp(z S); no term is cut at the level], with relative accuracy near 0."""
    gain: Array
    """What the next level adds to that logarithm, to its own relative accuracy."""
    draws: float = 0.0
    """The mean number of terms, under the twist."""
    rounding: float = 0.0
    """Of `base`, absolutely."""

    @property
    def log_band(self) -> Array:
        """log(exp(base + gain) - exp(base))."""
        large = self.gain.real > 1
        return self.base + np.where(large, self.gain + log1p(-np.exp(-self.gain)), np.log(np.expm1(self.gain)))


def _floored(logs: Array) -> Array:
    return np.where(logs.real < _NOTHING, _NOTHING, logs)


def _with_band(base: Array, log_band: Array, draws: float, rounding: float) -> Transform:
    base = _floored(base)
    ratio = _floored(log_band - base)
    return Transform(
        base, np.where(ratio.real > 1, ratio + log1p(np.exp(-ratio)), log1p(np.exp(ratio))), draws, rounding
    )


def _log_mean(log_weights: Array, exponents: Array, cut: float) -> Array:
    """log of the sum of weight exp(exponent) along each row, where the weights and `cut` add to 1."""
    logs, weights = _floored(log_weights + exponents), np.exp(log_weights)
    excess = np.where(exponents.real < 1, weights * np.expm1(exponents), np.exp(logs) - weights).sum(axis=-1) - cut
    return np.where(np.abs(excess) < 0.5, log1p(excess), log_sum_exp(logs))


def _dense(nodes: Nodes, inner: Transform) -> Transform:
    """The sum of y copies of a term with the transform `inner`, for a y drawn from the nodes."""
    y, step = np.append(nodes.y, 0.0), max(CHUNK // (len(nodes.y) + 1), 1)
    base, band = np.append(nodes.base, _NOTHING), np.append(nodes.band, _NOTHING)
    if len(y) * len(inner.base) > _MOST_PAIRS:
        raise NumericalFailure("a count or a list of values is too long for its transform")
    parts = []
    for first in range(0, len(inner.base), step):
        checkpoint()
        each = Transform(*(y * column[first : first + step, None] for column in inner[:2]))
        logs = band + each.base + each.gain
        logs = np.hstack([logs, base + each.log_band]) if each.gain.any() else logs
        parts.append([_log_mean(base, each.base, nodes.cut), log_sum_exp(_floored(logs))])
    twisted = np.logaddexp(base, band) + y * float((inner.base[0] + inner.gain[0]).real)
    mean = float(np.exp(twisted - log_sum_exp(twisted)) @ np.abs(y))
    log_base, log_band = np.hstack(parts)
    # Margin: 8 roundings of the term's log transform, for each copy.
    return _with_band(log_base, log_band, mean * inner.draws, mean * (inner.rounding + 8 * EPS * abs(inner.base[0])))


def _along_line(nodes: Nodes, z: Array) -> Transform:
    """At evenly spaced z = theta + i t. The nodes near 0 go by their moments, which keeps a small logarithm exact."""
    theta, t, size = float(z[0].real), z.imag, float(abs(z[-1]))

    def log_sum(y: Array, logs: Array) -> Array:
        y, logs = y[logs > -np.inf], (logs + theta * y)[logs > -np.inf]
        if not len(y):
            return np.full(len(z), _NOTHING, complex)
        # Derived: exp(-50) times the most nodes is under EPS.
        seen = logs > logs.max() - 50
        return _floored(np.log(exponential_sum(y[seen], np.exp(logs[seen] - logs.max()), t)) + logs.max())

    near = np.abs(nodes.y) * size <= 1
    moments, terms, scaled = np.zeros(_TAYLOR_TERMS + 1), np.exp(nodes.base[near]), size * nodes.y[near]
    for power in range(_TAYLOR_TERMS + 1):
        moments[-1 - power] = terms.sum()
        terms *= scaled / (power + 1)
    near_excess, log_far = (
        np.polyval(np.append(moments[:-1], 0.0), z / size),
        log_sum(nodes.y[~near], nodes.base[~near]),
    )
    far_mass = float(np.exp(nodes.base[~near]).sum())
    excess = near_excess + (np.exp(log_far) - far_mass) - nodes.cut
    whole = log_sum_exp(np.array([_floored(np.log(near_excess + moments[-1])), log_far]), axis=0)
    base = np.where(np.abs(excess) < 0.5, log1p(excess), whole)
    far_share = math.exp(min(float(log_far[0].real - base[0].real), 0.0)) + (far_mass if abs(excess[0]) < 0.5 else 0.0)
    # Margin: 8 roundings of the first-order term of Taylor's series, which bounds each later one.
    rounding = EXPONENTIAL_SUM_ERROR * far_share + 8 * EPS * size * float(
        np.exp(nodes.base[near]) @ np.abs(nodes.y[near])
    )
    return _with_band(base, log_sum(nodes.y, nodes.band), 1.0, rounding)


class TaperedSum:
    """A count is tapered too, where its terms would add up to the level."""

    def __init__(self, node: Blueprint, power: float) -> None:
        self.node, self.power, self.unit = node, power, blueprint.unit_of(node)
        self._leaves: dict[Terminal, TaperedLeaf] = {}
        self._means: dict[Blueprint, float] = {}
        self._remembered = lru_cache(maxsize=256)(self._unpacked)  # nearby thresholds ask for the very same values
        self._few_remembered = lru_cache(maxsize=_LONG_REMEMBERED)(self._unpacked)

    def leaf(self, node: Terminal, unit: float | None = None) -> TaperedLeaf:
        if node not in self._leaves:
            self._leaves[node] = TaperedLeaf(node, self.power, unit or self.unit)
        return self._leaves[node]

    @cached_property
    def divergence(self) -> float:
        """The greatest of the terms' tables, and of the weights of mixtures."""

        def within(node: Blueprint) -> float:
            own = self.leaf(node).table.errors.divergence if isinstance(node, Terminal) else 0.0
            if isinstance(node, RandomSum) and isinstance(node.count, Leaf | Points):
                own = self.leaf(node.count, 1.0).table.errors.divergence
            return max([own, *map(within, blueprint.children(node))]) + (node.error if isinstance(node, Mix) else 0.0)

        return within(self.node)

    @property
    def losses(self) -> tuple[float, float]:
        """For each draw of a term, the most that its table lost: relatively, and absolutely."""
        near, far = np.exp([leaf.table.errors[1:] for leaf in self._leaves.values()]).max(axis=0).tolist()
        return near, far

    def _mean(self, term: Blueprint) -> float:
        """Of the term's positive part, or its typical size where it has none."""
        if term not in self._means:
            found = TaperedSum(term, 1.0).cut_moment(EPS**2 * self.unit)[0] if blueprint.has_moment(term, 1.0) else 0.0
            self._means[term] = found or blueprint.unit_of(term)
        return self._means[term]

    def at(self, level: float, z: Array, damping: Damping = ()) -> Transform:
        """z is real, or runs up a vertical line in even steps. With a damping it is real."""
        remembered = self._few_remembered if len(z) > _MOST_REMEMBERED else self._remembered
        return remembered(level, z.tobytes(), z.dtype, damping)

    def _unpacked(self, level: float, packed: bytes, kind: np.dtype, damping: Damping) -> Transform:
        return self._at(self.node, level, np.frombuffer(packed, kind), dict(damping))

    def _at(self, node: Blueprint, level: float, z: Array, damping: dict[Terminal, tuple[float, float]]) -> Transform:
        checkpoint()
        if isinstance(node, Terminal):
            rate = float(np.abs(z).max())
            if np.iscomplexobj(z):
                return _along_line(self.leaf(node).nodes(level, rate, float(z[0].real)), z)
            found = _dense(self.leaf(node).nodes(level, rate), Transform(z, 0 * z))
            if node in damping:
                return _with_band(found.base + damping[node][0], found.log_band + damping[node][1], 1.0, 0.0)
            return found._replace(draws=1.0)
        parts = [self._at(child, level, z, damping) for child in blueprint.children(node)]
        match node:
            case Sum(terms):
                copies = np.array([float(n) for _, n in terms])
                return Transform(*(copies @ np.array(column) for column in zip(*parts, strict=True)))
            case Mix(log_weights):
                return _mixed(log_weights, parts)
            case RandomSum(PoissonCount(mean)):
                base, gain, draws, rounding = parts[0]
                count = mean * float(np.exp((base[0] + gain[0]).real))
                return Transform(
                    mean * np.expm1(base), mean * np.exp(parts[0].log_band), count * draws, count * rounding
                )
            case RandomSum(PascalCount() as count):
                return _pascal(count, parts[0])
            case RandomSum(Leaf() | Points() as count, term):
                full = parts[0].base + parts[0].gain
                rate = float(max(np.abs(each[each.real > -1]).max(initial=0.0) for each in (parts[0].base, full)))
                # Derived: the floor keeps theta positive, since the nodes' extent is divided by it.
                theta = max(float(full[0].real), 1e-300) if np.iscomplexobj(z) else None
                return _dense(self.leaf(count, 1.0).nodes(level / self._mean(term), rate, theta), parts[0])
        raise TypeError(node)

    def cut_moment(self, level: float, node: Blueprint | None = None) -> Array:
        """The mean of the sum of y^power over the terms that are cut, and its error."""
        node = node or self.node
        match node:
            case Leaf() | Points() | IntegratedTail() | Clipped():
                return np.array(self.leaf(node).cut_moment(level))
            case Sum(terms):
                return np.sum([copies * self.cut_moment(level, term) for term, copies in terms], axis=0)
            case Mix(log_weights, components):
                return np.exp(log_weights) @ [self.cut_moment(level, component) for component in components]
            case RandomSum(PoissonCount(mean), term):
                return mean * self.cut_moment(level, term)
            case RandomSum(PascalCount() as count, term):
                return count.r * count.odds * self.cut_moment(level, term)
            case RandomSum(Leaf() | Points() as count, term):
                leaf, mean = self.leaf(count, 1.0), self._mean(term)
                nodes = leaf.nodes(max(level / mean, 1.0))
                own = mean**self.power * np.array(leaf.cut_moment(max(level / mean, 1.0)))
                return float(np.exp(nodes.base) @ nodes.y) * self.cut_moment(level, term) + own
        raise TypeError(node)


def _mixed(log_weights: Array, parts: list[Transform]) -> Transform:
    base = _log_mean(log_weights, np.stack([part.base for part in parts], axis=-1), 0.0)
    log_band = log_sum_exp(_floored(log_weights + np.stack([part.log_band for part in parts], axis=-1)))
    twisted = log_weights + [float((part.base[0] + part.gain[0]).real) for part in parts]
    return _with_band(base, log_band, *(np.exp(twisted - log_sum_exp(twisted)) @ [part[2:] for part in parts]))


def _pascal(count: PascalCount, term: Transform) -> Transform:
    """The count's generating function is (1 - odds (w - 1))^-r. Past its pole a real logarithm is NaN."""
    excess = count.odds * np.expm1(term.base)
    band = count.odds * np.exp(term.log_band)
    room = float((1 - excess[0] - band[0]).real)
    room = room if room > 0 else float((1 - excess[0]).real)
    mean = count.r * count.odds * float(np.exp(term.base[0].real)) / room if room else math.inf
    base, gain = -count.r * log1p(-excess), -count.r * log1p(-band / (1 - excess))
    return Transform(base, gain, mean * term.draws, mean * (term.rounding + count.error))
