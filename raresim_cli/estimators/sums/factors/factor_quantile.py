"""A quantile and its tail mean, bracketed by tails that are integrals over the common factors."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from raresim_cli.estimators.contract import Estimate
from raresim_cli.estimators.quadrature.enclosure import ZERO, Enclosure
from raresim_cli.estimators.quantiles.inverted import tidy
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.roots import Probe, find_root
from raresim_cli.model.problems import QuantileProblem, SetProblem, TailProblem
from raresim_cli.model.processes.conditional.factor_parts import pilot_of

Integral = Callable[[SetProblem], list[Enclosure]]
_MOST_TAILS = 120
"""Tuning: enough to double out to 1e15 spreads and then halve a bracket to rounding."""
_WORST_BOUND = 0.05
"""Tuning: a tail with a looser bound is no answer."""
_FIRST_WIDTH, _WIDENING = 2.0, 4.0
"""Tuning: the bracket is first tried at this many times the predicted error, and then widened by this factor."""


def first_guess(problem: QuantileProblem) -> tuple[float, float]:
    """From a small fixed sample of the upright sum: its value nearest to the quantile, and a first step from it."""
    law = problem.typical_overshoot().total
    draws = pilot_of(law)[:, 0]
    start, middle = np.quantile(draws, [1 - problem.probability, 0.5], method="nearest").tolist()
    # Tuning: the step is at least the distance between the quartiles.
    return start, max(abs(start - middle), float(np.ptp(np.quantile(draws, [0.25, 0.75])))) or (
        law.lattice.span if law.lattice else 1.0
    )


class _Search:
    """The least x with P(S > x) <= p lies above `low` and at most at `high`."""

    def __init__(self, problem: QuantileProblem, integrated: Integral) -> None:
        self.problem, self.integrated = replace(problem, statistic="sum"), integrated
        self.law, self.log_p = self.problem.typical_overshoot().total, math.log(problem.probability)
        self.span = self.law.lattice.span if self.law.lattice else 0.0
        self.low, self.high = self.law.support[0] - self.span, self.law.support[1]
        self.tails: dict[float, Enclosure] = {}

    def side(self, x: float) -> int:
        """1 if the tail is certainly above p, -1 if it is at most p, and 0 if its bound leaves that open."""
        if x not in self.tails:
            if len(self.tails) == _MOST_TAILS:
                raise NumericalFailure("the quantile could not be bracketed")
            beyond = self.problem.overshoot(x)
            tail = TailProblem(beyond.distribution, beyond.n, "sum", beyond.stated_event)
            self.tails[x] = self.integrated(tail)[0] if x < self.law.support[1] else ZERO
        least, most = self.tails[x].log_ends
        if least > self.log_p:
            self.low = max(self.low, x)
        elif most <= self.log_p:
            self.high = min(self.high, x)
        elif not self.tails[x].relative_error <= _WORST_BOUND:
            raise NumericalFailure("the integral over the factors did not converge near the quantile")
        return int(least > self.log_p) - int(most <= self.log_p)

    def run(self) -> float:
        """Narrows the bracket, and gives the best point in it."""
        start, step = first_guess(self.problem)
        least = self.law.support[0]
        if start <= least and self.side(least) < 0:  # an atom at the end holds all but p
            self.low = least
            return least

        def probe(x: Array, _: Array) -> Probe:
            side = self.side(at := tidy(float(x[0])))
            distance = abs(self.tails[at].log_value - self.log_p)
            # Margin: over 0, which would end the search.
            return Probe(np.array([-side * max(distance, 1e-300) if side else 0.0]))

        if not self.low < start < self.high:
            start = min(self.low + step, self.low / 2 + self.high / 2) if start <= self.low else self.high - self.span
            start = start if self.low < start < self.high else self.high - min(step, (self.high - self.low) / 2)
        find_root(probe, np.array([self.low]), np.array([self.high]), np.array([start]), 0.0, self.span, step)
        x = next(reversed(self.tails))
        if self.side(x):
            return self.high
        # The distance over which the log tail changes by 1, from the nearest tail that shows it.
        falls = [(abs(at - x), abs(tail.log_value - self.log_p)) for at, tail in self.tails.items() if self.side(at)]
        apart, fall = min((pair for pair in falls if pair[1] < math.inf), default=(step, 1.0))
        for sign in (-1, 1):
            distance = self.span or max(_FIRST_WIDTH * self.tails[x].relative_error * apart / fall, 4 * EPS * abs(x))
            while self.low < (at := x + sign * distance) < self.high and not self.side(at):
                distance *= _WIDENING
        return x

    def tail_mean(self, x: float) -> tuple[float, float]:
        """E[S | S > x] and its error; x itself if nothing lies beyond."""
        if x >= self.law.support[1]:
            return x, 0.0
        tail, excess = self.integrated(self.problem.overshoot(x))
        self.tails[x] = replace(tail, evaluations=tail.evaluations + self.tails.get(x, ZERO).evaluations)
        if not (tail.value > 0 and excess.value > 0 and (ratio := excess / tail).relative_error <= _WORST_BOUND):
            raise NumericalFailure("the excess does not die away with the factors' tails, so its mean may be infinite")
        size = math.exp(ratio.log_value)
        # Margin: over the roundings of the exponential and of the sum.
        return x + size, size * (ratio.relative_error + 8 * EPS * (1 + abs(ratio.log_value))) + 4 * EPS * abs(x + size)


def factor_quantile(problem: QuantileProblem, integrated: Integral) -> tuple[list[Estimate], int, list[str]]:
    """The estimates, their evaluations, and notes."""
    search = _Search(problem, integrated)
    x = search.run()
    low, high = min(search.low + search.span, search.high), search.high
    error = 0.0 if high - low < search.span / 2 else max(x - low, high - x)
    # E[S | S > x] rises with x, so its values at the bracket's ends enclose the tail mean. A jump lies at its top.
    is_jump = search.side(x) != 0
    ends = [search.tail_mean(end) for end in ([high] if is_jump else [low, high])]
    least, most = ends[0][0] - ends[0][1], ends[-1][0] + ends[-1][1]
    unit = (1.0 if problem.side == "upper" else -1.0) / problem.scale
    mean_error = (most / 2 - least / 2 + is_jump * error) * abs(unit)
    estimates = [
        Estimate.plain("quantile", x * unit + 0.0, (error + 2 * EPS * abs(x)) * abs(unit), "numerical")
        if error
        else Estimate.plain("quantile", tidy(x * unit + 0.0), 0.0, "exact"),
        Estimate.plain("tail_mean", (least / 2 + most / 2) * unit, mean_error, "numerical" if mean_error else "exact"),
    ]
    notes = ["The quantile is the edge of the support, so the tail mean is that edge too."]
    return estimates, sum(tail.evaluations for tail in search.tails.values()), notes * (x >= search.law.support[1])
