"""The exact law of a sum of copies of a finite table of values, in logarithms."""

import math

import numpy as np

from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.decimals import product, tidied
from raresim_cli.model.numerics.logs import log_poisson

Table = tuple[Array, Array]
"""Values, shape (m, d), and their log probabilities."""


def merged(values: Array, log_probabilities: Array) -> Table:
    """In order, with the values that differ only by rounding taken as one."""
    order = np.argsort(values[:, 0]) if values.shape[1] == 1 else np.lexsort(values.T[::-1])
    values, log_probabilities = values[order], log_probabilities[order]
    fresh = np.append(True, (np.abs(np.diff(values, axis=0)) > 2 * EPS * np.abs(values[1:])).any(axis=1))
    if fresh.all():
        return values, log_probabilities
    starts = np.flatnonzero(fresh)
    top = np.maximum.reduceat(log_probabilities, starts)
    sums = np.add.reduceat(np.exp(log_probabilities - top[np.cumsum(fresh) - 1]), starts)
    return values[starts], top + np.log(sums)


def composition_count(n: int, outcomes: int) -> float:
    """The number of ways to share n draws among the outcomes; inf if it is astronomical."""
    return math.comb(n + outcomes - 1, outcomes - 1) if min(n, outcomes - 1) <= 20 else math.inf  # C(42, 21) > 5e11


def multinomial_terms(n: int, log_probabilities: Array) -> Table:
    """Every way to share n draws among the outcomes, and its log probability."""
    ways = np.array([[n]])
    for _ in log_probabilities[1:]:
        choices = ways[:, -1] + 1
        taken = np.arange(choices.sum()) - np.repeat(np.cumsum(choices) - choices, choices)
        ways = np.repeat(ways, choices, axis=0)
        ways = np.column_stack([ways[:, :-1], taken, ways[:, -1] - taken])
    table = log_poisson(np.arange(n + 1)[:, None], n * np.exp(log_probabilities), math.log(n) + log_probabilities)
    total = np.array(float(n))
    return ways, np.take_along_axis(table, ways, axis=0).sum(axis=1) - log_poisson(total, total)


def convolution_power(table: Table, n: int, work: float, width: float = math.inf) -> Table | None:
    """The table of the sum of n copies, if that takes no more than `work` elements.

    By the multinomial theorem if that has few terms, and otherwise by binary powers. Only positive terms are added,
    so each log probability errs by a few EPS of its size for each doubling. `width` is the range of values that are
    whole numbers, whose sums often coincide.
    """
    values, log_probabilities = table
    if composition_count(n, len(values)) * len(values) <= work:
        ways, log_chances = multinomial_terms(n, log_probabilities)
        return merged(product(ways.astype(float), values), log_chances)

    def size(copies: int) -> float:
        return min(composition_count(copies, len(values)), copies * width + 1)

    if max(size(n // 2) * size(n // 2), size(n - 1) * len(values) * (n % 2)) > work:
        return None
    total = table
    for bit in f"{n:b}"[1:]:
        total = _convolved(total, total)
        if bit == "1":
            total = _convolved(total, table)
    return total


def _convolved(first: Table, second: Table) -> Table:
    checkpoint()
    values = tidied(first[0][:, None] + second[0], np.abs(first[0][:, None]) + np.abs(second[0]))
    return merged(values.reshape(-1, values.shape[-1]), (first[1][:, None] + second[1]).ravel())
