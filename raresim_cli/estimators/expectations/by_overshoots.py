"""The expectation of an exponential polynomial, from tails and overshoots that other methods bound.

With u = S - a, E[u^k exp(r u); u > 0] = exp(cgf(r) - r a) E_r[u^k; u > 0], where E_r is under the twist r. The two
terms of a privacy loss or an option cancel, so they are taken together: for an exponential V of rate r,
1 - exp(-r u) = P(V < u), and so E[1 - exp(-r u); u > 0] = P(S - V > a).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from raresim_cli.estimators.contract import Estimate
from raresim_cli.estimators.expectations.exponential_polynomials import Terms, expanded
from raresim_cli.estimators.expectations.payoff_parts import Part, bulk_of
from raresim_cli.estimators.quadrature.enclosure import ONE, ZERO, Enclosure
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.expectation import ExpectationProblem
from raresim_cli.model.expression import Expression
from raresim_cli.model.formulas.algebra import apply, substituted, variable
from raresim_cli.model.laws.composites.linear import affine, combine
from raresim_cli.model.laws.families.continuous import Gamma
from raresim_cli.model.laws.transform import TransformLaw, with_transform
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.problems import OvershootProblem, SetProblem, TailProblem
from raresim_cli.model.processes.joint import combined
from raresim_cli.model.processes.process import Distribution, as_process
from raresim_cli.model.sets.events import Polyhedron

Solver = Callable[[SetProblem], list[Enclosure]]
"""A problem's rows, each with a bound. It raises NumericalFailure where they could only be sampled."""
_NOT_KNOWN = "the payoff is not a sum of powers and exponentials"
_MOMENT_ROUNDING = 64 * EPS
"""Margin: over the rounding of a mean or a variance, relative to the terms that add up to it."""


def enclosure_of(estimate: Estimate) -> Enclosure:
    if estimate.log_value == math.inf:
        raise NumericalFailure("a moment that it would take is infinite")
    if math.isnan(estimate.log_value):
        return Enclosure(0.0, math.inf)
    if estimate.log_value == -math.inf:
        return Enclosure.at_most(estimate.log_error)
    return Enclosure(estimate.sign, estimate.relative_error, estimate.log_value)


@dataclass(frozen=True, eq=False)
class Total:
    """The sum of n steps, with the rows that were asked of it."""

    distribution: Distribution
    n: int
    solve: Solver
    _twists: dict[tuple[float, ...], "tuple[Enclosure, Total]"] = field(default_factory=dict)

    @property
    def law(self) -> TransformLaw:
        return with_transform(as_process(self.distribution).sum_of(self.n))

    def mirrored(self) -> "Total":
        return Total(combined([self.distribution], [-np.eye(1)]), self.n, self.solve)

    def twisted(self, rates: tuple[float, ...], origin: Array) -> "tuple[Enclosure, Total]":
        """E exp(rates . (S - origin)), and the sum under that twist."""
        if not any(rates):
            return ONE, self
        theta = np.array(rates)
        if rates not in self._twists:
            law = self.law
            if not math.isfinite(cgf := float(law.cgf(theta))):
                raise NumericalFailure("the law has no twist at the payoff's rate of growth")
            error = law.cgf_error(theta.astype(complex))
            self._twists[rates] = Enclosure(1.0, error, cgf), Total(law.twisted(theta), 1, self.solve)
        moment, total = self._twists[rates]
        level = float(theta @ origin)
        return moment * Enclosure(1.0, 2 * EPS * abs(level), -level), total

    def probability(self, event: Polyhedron) -> Enclosure:
        return self.solve(TailProblem(self.distribution, self.n, "sum", event))[0]

    def overshoot(self, threshold: Array, powers: Array) -> Enclosure:
        return self.solve(OvershootProblem(self.distribution, self.n, "sum", threshold, powers))[1]

    def moment(self, powers: Array, origin: Array) -> Enclosure:
        """E of the product of (S_j - origin_j)^powers_j, up to degree 2."""
        if not powers.any():
            return ONE
        if powers.sum() > 2 or (powers % 1).any():
            raise NumericalFailure("only the first two moments are known")
        law, zero = self.law, np.zeros(len(powers))
        chosen = np.repeat(np.arange(len(powers)), powers.astype(int))
        means, covariance = law.mean[chosen], law.hessian(zero)[np.ix_(chosen, chosen)]
        if not (np.isfinite(means).all() and np.isfinite(covariance).all()):
            raise NumericalFailure("the law's variance is infinite")
        # Margin: a second moment weighs the tails, so it errs by several times what the mass does.
        share, sds = _MOMENT_ROUNDING + 8 * law.cgf_error(zero.astype(complex)), np.sqrt(np.diag(covariance))
        offsets = [
            Enclosure(mean - at, share * (abs(mean) + sd))
            for mean, at, sd in zip(means, origin[chosen], sds, strict=True)
        ]
        return (
            offsets[0]
            if len(chosen) == 1
            else offsets[0] * offsets[1] + Enclosure(covariance[0, 1], share * sds.prod())
        )


def over_everything(total: Total, terms: Terms | None, origin: Array) -> Enclosure:
    if terms is None:
        raise NumericalFailure(_NOT_KNOWN)
    found = ZERO
    for (powers, rates), coefficient in terms.items():
        moment, twisted = total.twisted(rates, origin)
        found += coefficient * moment * twisted.moment(np.array(powers), origin)
    return found


def scalar_part(total: Total, part: Part) -> Enclosure:
    """E[formula; interval], from the end of the interval that is nearer to the bulk."""
    law = as_process(total.distribution).sum_of(total.n)
    centre, (least, greatest) = bulk_of(law)[0], law.support
    has_all = [
        math.isinf(end) or (end == limit and (has_end or not law.atoms()))
        for end, limit, has_end in ((part.low, least, part.has_low), (part.high, greatest, part.has_high))
    ]
    if not part.formula.names:
        terms = expanded(part.formula, [0.0])
        assert terms is not None
        return sum(terms.values(), ZERO) * (ONE if all(has_all) else total.probability(part.interval))
    if all(has_all):
        try:
            return over_everything(total, expanded(part.formula, [centre]), np.array([centre]))
        except NumericalFailure:
            if math.isinf(part.low) and math.isinf(part.high):
                halves = Part(-math.inf, centre, part.formula, False, True), Part(centre, math.inf, part.formula)
                return scalar_part(total, halves[0]) + scalar_part(total, halves[1])
            has_all[0] = math.isinf(part.low)
    is_lower_tail = has_all[0] if any(has_all) else part.low / 2 + part.high / 2 < centre
    if is_lower_tail:
        total, part = total.mirrored(), part.mirrored()
    found = _above(total, part.formula, part.low, part.has_low)
    if has_all[not is_lower_tail]:
        return found
    return found - _above(total, part.formula, part.high, not part.has_high)


def _above(total: Total, formula: Expression, level: float, has_level: bool) -> Enclosure:
    if (terms := expanded(formula, [level])) is None:
        raise NumericalFailure(_NOT_KNOWN)
    origin = np.array([level])
    if len(terms) == 2 and not any(powers[0] for powers, _ in terms):
        ((_, (lesser,)), other), ((_, (greater,)), coefficient) = sorted(terms.items())
        if (left := coefficient + other).relative_error >= 1 / 4 or left.is_zero:
            moment, twisted = total.twisted((greater,), origin)
            delayed = combine(
                [as_process(twisted.distribution).sum_of(twisted.n), Gamma(1.0, greater - lesser)],
                [np.eye(1), -np.eye(1)],
            )
            if isinstance(delayed, TransformLaw):
                return (
                    coefficient
                    * moment
                    * Total(delayed, 1, total.solve).probability(Part(level, math.inf, formula).interval)
                )
    found = ZERO
    for ((power,), rates), coefficient in terms.items():
        moment, twisted = total.twisted(rates, origin)
        if power:
            found += coefficient * moment * twisted.overshoot(origin, np.array([power]))
        else:
            found += coefficient * moment * twisted.probability(Part(level, math.inf, formula, has_level).interval)
    return found


def over_orthant(problem: ExpectationProblem, solve: Solver) -> Enclosure:
    """For a vector, over the whole space or a set that bounds some coordinates on one side."""
    total, event = Total(problem.distribution, problem.n, solve), problem.stated_event.scaled(problem.scale)
    names = [f"x{j + 1}" for j in range(problem.dim)]
    is_box = isinstance(event, Polyhedron) and np.array_equal(event.matrix, np.eye(problem.dim))
    if not (is_box and isinstance(event, Polyhedron)) or (np.isfinite(event.low) & np.isfinite(event.high)).any():
        raise NumericalFailure("for a vector, the set must bound each coordinate on at most one side")
    signs = np.where(np.isfinite(event.high), -1.0, 1.0)
    scaled = {
        name: apply("/", variable(name), sign * problem.scale) for name, sign in zip(names, signs.tolist(), strict=True)
    }
    payoff, threshold = substituted(problem.payoff, scaled), np.where(signs > 0, event.low, -event.high)
    is_bounded = np.isfinite(threshold)
    if not is_bounded.any():
        origin = np.nan_to_num(total.law.mean, posinf=0, neginf=0)
        return over_everything(total, expanded(payoff, origin.tolist()), origin)
    total = Total(combined([problem.distribution], [np.diag(signs)]), problem.n, solve)
    origin, is_open = np.where(is_bounded, threshold, 0.0), np.where(signs > 0, event.open_low, event.open_high)
    if (terms := expanded(payoff, origin.tolist())) is None:
        raise NumericalFailure(_NOT_KNOWN)
    found, law = ZERO, problem.total
    for (powers, rates), coefficient in terms.items():
        moment, twisted = total.twisted(rates, origin)
        degrees = np.array(powers)
        if not degrees.any():
            orthant = Polyhedron(np.eye(problem.dim), threshold, np.full(problem.dim, np.inf), is_open, is_open & False)
            found += coefficient * moment * twisted.probability(orthant)
            continue
        tied = [
            row for row in np.eye(problem.dim)[is_bounded & ~is_open & (degrees == 0)] if affine(law, row[None]).atoms()
        ]
        if degrees[~is_bounded].any() or tied:
            raise NumericalFailure("the payoff is no product of excesses over the bounds of the set")
        found += coefficient * moment * twisted.overshoot(threshold, degrees)
    return found
