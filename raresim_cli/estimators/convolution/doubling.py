"""The table of a blueprint, in a number of additions that grows as the logarithm of the number of terms."""

import math
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy import special

from raresim_cli.estimators.convolution import blueprint
from raresim_cli.estimators.convolution.addition import LOG_FLOOR_RISE, Product, finished, mix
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
)
from raresim_cli.estimators.convolution.fitting import Floors
from raresim_cli.estimators.convolution.leaf_tables import (
    clipped_table,
    integrated_tail_table,
    leaf_table,
    listed_masses,
    points_table,
)
from raresim_cli.estimators.convolution.log_table import ZERO_TABLE, Atoms, Errors, Growth, LogTable
from raresim_cli.estimators.convolution.readings import Depth, table_expectation
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.logs import log_poisson, log_sum_exp

_LEAST_TOLERANCE = 1e-13
"""Margin: over the rounding in a log density of ordinary size."""
_LOG_LOSS = math.log(1e-12)
"""Tuning: the floors of the final table, relative to the least answer that it is made for."""
_COUNT_MARGIN = 10
"""Margin: over the largest count that has the chance exp(-depth), which is depth / -log q for a geometric one."""
MOST_SERIES_TERMS = 20_000
"""Tuning: a count with no recursion is summed term by term, in twice the square root of this many additions."""


@dataclass(frozen=True)
class Size:
    """Rough counts for a blueprint: of the terms that one draw may add up, and of additions of tables."""

    terms: float = 1.0
    additions: float = 0.0
    in_a_row: float = 0.0
    """The longest chain of additions, each of which needs the one before."""


def size_of(node: Blueprint, depth: float) -> Size:
    sizes = [size_of(child, depth) for child in blueprint.children(node)]
    additions, in_a_row = sum(size.additions for size in sizes), max((size.in_a_row for size in sizes), default=0)
    terms, own, chain = max((size.terms for size in sizes), default=1.0), 0.0, 1.0
    match node:
        case Leaf(formula) if formula.whole:
            own = 0.0 if not formula.power_tails else math.inf
        case IntegratedTail(claim):
            own = size_of(claim, depth).additions
        case Clipped(inner):
            size = size_of(inner, depth)
            return replace(size, in_a_row=size.in_a_row + 1)
        case Sum(parts):
            terms = sum(size.terms * copies for size, (_, copies) in zip(sizes, parts, strict=True))
            steps = [copies.bit_length() + copies.bit_count() - 2 for _, copies in parts]
            own = sum(steps) + sum(not isinstance(term, Points) for term, _ in parts) - 1
            chain = max(steps) + math.ceil(math.log2(len(parts)))
        case RandomSum(count):
            most, own = _count_size(count, depth - _LOG_LOSS)
            # Margin: half the additions of a count lie in a row, and up to 8 more in its series.
            terms, chain = terms * most, own / 2 + 8
    return Size(terms, additions + max(own, 0), in_a_row + chain)


def _count_size(count: PoissonCount | PascalCount | Leaf | Points, depth: float) -> tuple[float, float]:
    if isinstance(count, PoissonCount):
        halvings, degree, _ = _poisson_plan(count.mean, -depth)
        return 2.0**halvings * degree, halvings + _series_additions(degree)
    if isinstance(count, PascalCount):
        longest = 2 * depth / -count.log_q + 2
        own = 2 * math.log2(longest * count.r) if count.split[0] else 0.0
        return longest * max(count.r, 1.0), own + (_series_additions(longest / 2) if count.r % 1 else 0)
    try:
        values = (
            count.values if isinstance(count, Points) else listed_masses(count, -depth, MOST_SERIES_TERMS)[0].values
        )
    except NumericalFailure:
        return MOST_SERIES_TERMS, math.inf
    return float(values.max()), _series_additions(float(np.ptp(values))) + 2 * math.log2(1 + values.min())


def _series_additions(degree: float) -> float:
    return 2 * math.sqrt(degree + 1) - 2 if degree <= MOST_SERIES_TERMS else math.inf


def _poisson_plan(mean: float, log_floor: float) -> tuple[int, int, float]:
    """The cheapest halvings h and degree d, and the share of any event that is lost if no 2^-h of the claims tops d.

    Given N claims, some part has over d with probability at most 2^h (N 2^-h)^(d + 1) / (d + 1)!. By Bennett's
    inequality N stays under the `most` below, but for a probability of exp(log_floor).
    """
    most = max(mean * math.exp(1 + special.lambertw((-log_floor / mean - 1) / math.e).real), 1.0)
    # Tuning: the plans that are compared. An addition in a series costs 1.1 squarings.
    halvings, degree = np.arange(80)[:, None], np.arange(2, 9) ** 2 - 1
    log_lost = (degree + 1) * math.log(most) - degree * halvings * math.log(2) - special.gammaln(degree + 2)
    log_lost = np.where(degree >= most, -np.inf, log_lost)
    # Tuning: in squarings. A series of degree d takes about 2 sqrt(d + 1) additions, at 1.1 each.
    cost = np.where(log_lost <= _LOG_LOSS, halvings + 2.2 * np.sqrt(degree + 1), np.inf)
    h, d = np.unravel_index(cost.argmin(), cost.shape)
    return int(h), int(degree[d]), float(log_lost[h, d])


def tabulate(node: Blueprint, depth: Depth, most_panels: int) -> LogTable:
    """The leaves' allowances are set so that, as they grow from sum to sum, they end where `depth` wants them."""
    size = size_of(node, depth.depth)
    near = _LOG_LOSS - math.log(size.terms) - LOG_FLOOR_RISE * size.in_a_row
    tolerance = max(depth.divergence / math.sqrt(size.terms), _LEAST_TOLERANCE)
    allowed = Errors(tolerance, near - (0.0 if depth.monotone else depth.depth), near - depth.depth)
    return _Builder(Floors(allowed, Growth(depth.power, blueprint.unit_of(node)), most_panels), depth).table(node)


class _Builder:
    def __init__(self, floors: Floors, depth: Depth) -> None:
        self.floors, self.depth = floors, depth
        self.made: dict[Blueprint, LogTable] = {}

    def table(self, node: Blueprint) -> LogTable:
        if node not in self.made:
            self.made[node] = self._table(node)
        return self.made[node]

    def _table(self, node: Blueprint) -> LogTable:
        match node:
            case Leaf():
                return leaf_table(node, self.floors)
            case Points():
                return points_table(node, self.floors)
            case Sum(terms):
                return self.total([self.power(self.table(term), copies) for term, copies in terms])
            case Mix(log_weights, components, error):
                products = [Product(w, self.table(each)) for w, each in zip(log_weights, components, strict=True)]
                return _charged(self.mix(*products), Errors(error))
            case RandomSum(PoissonCount(mean), term):
                return self.poisson(self.table(term), mean)
            case RandomSum(PascalCount() as count, term):
                return self.pascal(self.table(term), count)
            case RandomSum(Leaf() | Points() as count, term):
                return self.listed(self.table(term), count)
            case Clipped():
                return self.clipped(node)
        assert isinstance(node, IntegratedTail)
        return self.integrated_tail(node.of)

    def mix(self, *products: Product) -> LogTable:
        return mix(products, self.floors)

    def add(self, first: LogTable, second: LogTable) -> LogTable:
        return self.mix(Product(0.0, first, second))

    def total(self, tables: list[LogTable]) -> LogTable:
        half = len(tables) // 2
        return self.add(self.total(tables[:half]), self.total(tables[half:])) if half else tables[0]

    def power(self, table: LogTable, copies: int) -> LogTable:
        total = table
        for bit in f"{copies:b}"[1:]:
            total = self.add(total, total)
            total = self.add(total, table) if bit == "1" else total
        return total

    def series(self, table: LogTable, logs: Array) -> LogTable:
        """The sum of k copies with probability exp(logs[k]), by Paterson and Stockmeyer's grouping of Horner's rule."""
        stride = math.isqrt(len(logs) - 1) + 1
        powers = [ZERO_TABLE, table]
        for k in range(2, stride + (stride < len(logs))):
            powers.append(self.add(powers[k // 2], powers[k - k // 2]))
        rest: list[Product] = []
        for start in range((len(logs) - 1) // stride * stride, -1, -stride):
            own = [Product(log, power) for log, power in zip(logs[start : start + stride], powers, strict=False)]
            total = self.mix(*(product for product in own if product.log_weight > -np.inf), *rest)
            rest = [Product(float(log_sum_exp(logs[start:])), total, powers[-1])]
        return _charged(total, Errors(4 * EPS * float(np.abs(logs[logs > -np.inf]).max())))

    def log_cost_of_count(self, table: LogTable, count: float) -> float:
        """The log of the mean growth of a sum of so many copies, which weighs a lost count. By Minkowski."""
        growth = self.floors.growth
        return growth.power * math.log(count) + table.log_mean_growth(growth) if growth.power else 0.0

    def poisson(self, table: LogTable, mean: float) -> LogTable:
        """A short series for a small share of the mean, and then squarings."""
        # Margin: over the largest count that has the chance exp(-depth).
        log_floor = self.floors.allowed.log_far - self.log_cost_of_count(
            table, 2 * mean + _COUNT_MARGIN * self.depth.depth
        )
        halvings, degree, log_lost = _poisson_plan(mean, log_floor)
        seed = self.series(table, log_poisson(np.arange(degree + 1), np.array(mean / 2**halvings)))
        total = self.power(seed, 2**halvings)
        # The loss is a share of every event, so it counts as a divergence.
        return _charged(total, Errors(math.exp(log_lost), -math.inf, self.floors.allowed.log_far))

    def geometric(self, table: LogTable, log_q: float) -> LogTable:
        """1 / (1 - q F) is the product of 1 + (q F)^(2^k) over k >= 0."""
        log_cost = self.log_cost_of_count(table, 1 + _COUNT_MARGIN * self.depth.depth / -log_q)
        total = self.mix(Product(0.0, ZERO_TABLE), Product(log_q, table))
        while 2 * log_q + log_cost > total.allowed.log_far:
            table, log_q = self.add(table, table), 2 * log_q
            total = self.mix(Product(0.0, total), Product(log_q, total, table))
        return _charged(total, Errors(0.0, -math.inf, 2 * log_q + log_cost))

    def pascal(self, table: LogTable, count: PascalCount) -> LogTable:
        """Geometric sums for the whole part of r, and a series for the rest."""
        whole, rest = count.split
        parts = [self.power(self.geometric(table, count.log_q), whole)] if whole else []
        # Tuning: the series stops 20 under the final floor at the latest. What it leaves out is charged.
        log_floor = max(self.floors.allowed.log_far, _LOG_LOSS - self.depth.depth - 20)
        log_cost = self.log_cost_of_count(table, 1 + _COUNT_MARGIN * self.depth.depth / -count.log_q)
        longest = (log_floor - log_cost) / count.log_q
        if rest:
            if longest > MOST_SERIES_TERMS:
                raise NumericalFailure("the count is too widely spread to tabulate")
            # Margin: term k is at most q^k, so twice `longest` terms go down to the square of the floor.
            k = np.arange(2 * math.ceil(longest) + 8)
            logs = np.append(0.0, np.cumsum(np.log1p((rest - 1) / k[1:]))) + k * count.log_q
            log_tails = np.logaddexp.accumulate(logs[::-1])[::-1] - log_sum_exp(logs)
            length = max(np.count_nonzero(log_tails > log_floor - log_cost), 2)
            parts.append(_charged(self.series(table, logs[:length]), Errors(0.0, -math.inf, log_floor)))
        return _charged(self.total(parts), Errors(0.0, float(np.log(count.error * longest * (count.r + 1)))))

    def listed(self, table: LogTable, count: Leaf | Points) -> LogTable:
        log_cost, log_lost = self.log_cost_of_count(table, MOST_SERIES_TERMS), -math.inf
        if isinstance(count, Leaf):
            count, log_lost = listed_masses(count, self.floors.allowed.log_far - log_cost, MOST_SERIES_TERMS)
        numbers = np.rint(count.values).astype(np.int64)
        least = int(numbers.min())
        step = int(np.gcd.reduce(numbers - least)) or 1
        if np.ptp(numbers) // step > MOST_SERIES_TERMS:
            raise NumericalFailure("the count is too widely spread to tabulate")
        logs = np.full(np.ptp(numbers) // step + 1, -np.inf)
        logs[(numbers - least) // step] = count.logs
        parts = [self.series(self.power(table, step), logs)] + ([self.power(table, least)] if least else [])
        lost = Errors(count.errors.divergence, -math.inf, np.logaddexp(log_lost, count.errors.log_far) + log_cost)
        return _charged(reduce(self.add, parts), lost)

    def clipped(self, node: Clipped) -> LogTable:
        """Clipping keeps the order, so each error carries over. No loss weighs more than one on the upper limit."""
        if node.high == math.inf:
            return clipped_table(self.table(node.of), node, self.floors)
        log_cost = float(self.floors.growth.log_at(np.array(node.high)))

        def weighed(errors: Errors, sign: float) -> Errors:
            return errors._replace(log_far=errors.log_far + sign * log_cost)

        floors = self.floors._replace(allowed=weighed(self.floors.allowed, -1), growth=Growth())
        table = _Builder(floors, self.depth).table(node.of)
        table = replace(table, errors=weighed(table.errors, 1), allowed=weighed(table.allowed, 1))
        return clipped_table(table, node, self.floors)

    def integrated_tail(self, claim: Blueprint) -> LogTable:
        """Every P(X > y) is an upper tail of the claim's table, and what that lost far out weighs as its mean."""
        depth = Depth(
            _LOG_LOSS - self.floors.allowed.log_far, self.floors.growth.power + 1, True, self.floors.allowed.divergence
        )
        table = tabulate(claim, depth, self.floors.most_panels)
        mean = table_expectation(table, claim, depth, 0.0, math.inf, 1.0, 0.0)
        density, errors = integrated_tail_table(table, mean.log_value, self.floors)
        inherited = table.errors.divergence * math.sqrt(2 * depth.depth) + math.exp(table.errors.log_near)
        log_far = table.errors.log_far + math.log(blueprint.unit_of(claim)) - mean.log_value + depth.power
        return finished(Atoms(), density, errors.then(Errors(2 * inherited, -math.inf, log_far)), self.floors)


def _charged(table: LogTable, errors: Errors) -> LogTable:
    return replace(table, errors=table.errors.then(errors))
