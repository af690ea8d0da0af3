"""How a scalar sum is put together from independent terms. It is all that the two engines know of a law."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from raresim_cli.estimators.convolution.log_table import NO_ERRORS, Errors
from raresim_cli.estimators.convolution.term_formula import Formula
from raresim_cli.model.numerics.arrays import Array

_FEW_SUCCESSES = 8
"""Margin: below this r, k^r q^k at twice the k where q^k meets a floor of exp(-60) is far under that floor."""
_SAME_INDEX = 1e-9
"""Margin: over the error of a measured tail index. Within this of a power, the moment of that power is infinite."""


@dataclass(frozen=True, eq=False)
class Leaf:
    """scale X, for an X with this formula."""

    formula: Formula
    scale: float = 1.0
    errors: Errors = NO_ERRORS


@dataclass(frozen=True, eq=False)
class Points:
    values: Array
    logs: Array
    errors: Errors = NO_ERRORS


@dataclass(frozen=True, eq=False)
class Sum:
    terms: "tuple[tuple[Blueprint, int], ...]"
    """Each with its number of copies."""


@dataclass(frozen=True, eq=False)
class Mix:
    log_weights: Array
    components: "tuple[Blueprint, ...]"
    error: float = 0.0
    """Of the weights, relatively."""


@dataclass(frozen=True)
class PoissonCount:
    mean: float


@dataclass(frozen=True)
class PascalCount:
    """The negative binomial count, with masses in proportion to q^k Gamma(r + k) / k!."""

    r: float
    log_q: float
    error: float = 0.0
    """Of log q."""

    @property
    def odds(self) -> float:
        """q / (1 - q), the mean for each unit of r."""
        return 1 / math.expm1(-self.log_q)

    @property
    def split(self) -> tuple[int, float]:
        """r, as a number of geometric counts and a rest. A series that a fraction needs anyway takes a few more."""
        return (0, self.r) if self.r % 1 and self.r < _FEW_SUCCESSES else (int(self.r), self.r % 1)


@dataclass(frozen=True, eq=False)
class RandomSum:
    count: PoissonCount | PascalCount | Leaf | Points
    term: "Blueprint"


@dataclass(frozen=True, eq=False)
class IntegratedTail:
    """The law with the density P(X > y) / E X, for an X >= 0."""

    of: "Blueprint"


@dataclass(frozen=True, eq=False)
class Clipped:
    """min(max(X, low), high), for an X that is itself a sum."""

    of: "Blueprint"
    low: float
    high: float


Terminal = Leaf | Points | IntegratedTail | Clipped
Blueprint = Terminal | Sum | Mix | RandomSum


def point(value: float) -> Points:
    return Points(np.array([value]), np.zeros(1))


def children(node: Blueprint) -> tuple[Blueprint, ...]:
    """The terms or components; not a count."""
    match node:
        case Sum(terms):
            return tuple(term for term, _ in terms)
        case Mix(_, components):
            return components
        case RandomSum(_, term):
            return (term,)
    return ()


def leaves(node: Blueprint) -> list[Terminal]:
    return [node] if isinstance(node, Terminal) else [leaf for child in children(node) for leaf in leaves(child)]


@lru_cache(maxsize=64)
def unit_of(node: Blueprint) -> float:
    """The size of a typical term."""
    match node:
        case Leaf(formula, scale):
            return abs(scale) * (abs(formula.centre) + formula.spread)
        case Points(values, logs):
            return float(np.exp(logs) @ np.abs(values)) or 1.0
        case IntegratedTail(inner) | Clipped(inner):
            return unit_of(inner)
    return min((unit_of(leaf) for leaf in leaves(node) if support_of(leaf) != (0, 0)), default=1.0)


def support_of(node: Blueprint) -> tuple[float, float]:
    match node:
        case Leaf(formula, scale):
            return min(scale * formula.low, scale * formula.high), max(scale * formula.low, scale * formula.high)
        case Points(values):
            return float(values.min()), float(values.max())
        case Sum(terms):
            low, high = np.sum([copies * np.array(support_of(term)) for term, copies in terms], axis=0).tolist()
            return low, high
        case RandomSum(count, term):
            counts = support_of(count) if isinstance(count, Leaf | Points) else (0.0, math.inf)
            ends = [number * end if number and end else 0.0 for number in counts for end in support_of(term)]
            return min(ends), max(ends)
        case IntegratedTail(claim):
            return 0.0, support_of(claim)[1]
        case Clipped(inner, low, high):
            return max(support_of(inner)[0], low), min(support_of(inner)[1], high)
    lows, highs = zip(*map(support_of, children(node)), strict=True)
    return min(lows), max(highs)


@lru_cache(maxsize=64)
def tail_index(node: Blueprint) -> float:
    """The alpha for which P(S > x) falls as x^-alpha; inf if it falls faster than any power."""
    match node:
        case Leaf(formula, scale):
            tail = formula.power_tails.get(1 if scale > 0 else -1)
            return tail.alpha if tail else math.inf
        case RandomSum(Leaf() as count, term) if support_of(term)[0] >= 0 < support_of(term)[1]:
            # Terms with no mean make a sum of k of them grow as k^(1 / alpha).
            return min(tail_index(term), tail_index(count) * min(tail_index(term), 1.0))
        case IntegratedTail(claim):
            return tail_index(claim) - 1
        case Clipped(inner, _, math.inf):
            return tail_index(inner)
    return min(map(tail_index, children(node)), default=math.inf)


def has_moment(node: Blueprint, power: float) -> bool:
    """Whether E[S^power; S > 0] is finite."""
    return tail_index(node) > power + _SAME_INDEX
