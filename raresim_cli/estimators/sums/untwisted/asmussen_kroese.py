"""Conditional Monte Carlo on the largest term."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from raresim_cli.estimators.contract import Block, Budget, Estimate, Need, Sampler, Summary
from raresim_cli.estimators.payoff import SumSampler, block_size_for
from raresim_cli.estimators.sums.method import SumMethod
from raresim_cli.estimators.sums.untwisted.scores import Scores, scores_of
from raresim_cli.estimators.sums.value_table import listing
from raresim_cli.model.caveats import USE_DEFAULT_METHOD
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.composites.compound import Compound
from raresim_cli.model.laws.composites.linear import Linear, affine
from raresim_cli.model.laws.composites.repeated import Repeated, sum_of
from raresim_cli.model.laws.families.discrete import Discrete, constant
from raresim_cli.model.laws.law import Law
from raresim_cli.model.numerics.arrays import Array, quiet
from raresim_cli.model.numerics.logs import log_sum_exp
from raresim_cli.model.problems import SetProblem
from raresim_cli.model.sets.events import Polyhedron
from raresim_cli.theory.sets.wording import doubtful_sampler
from raresim_cli.theory.verdict import Verdict

_MOST_TERMS = 1e6
"""Tuning: the least block of 16 samples then takes a second, and 400 MB."""
_PILOT_DRAWS, _LEAST_PILOT, _PILOT = 2**20, 16, 1024
"""Tuning: a pilot needs only the quartiles of the other terms' sum."""
_DEVIATIONS, _SEEN = np.arange(-4, 40, 0.25), 3.0
"""Tuning: of the others' sum, in sd. The fewest samples that are ever drawn, 2,048, reach about the second."""
_MOST_UNSEEN = 0.25
"""Tuning: the share of the variance that may lie further out. It would make the error 13% too small."""
_TABLE_ERROR = 1e-5
"""Margin: over the relative error of a tabulated tail, down to 1e-15. It grows as the log of the tail beyond."""


class _Terms(NamedTuple):
    """The event that a sum of copies of `term` exceeds `level`."""

    number: Law
    term: Law
    level: float


@dataclass(frozen=True)
class AsmussenKroese(SumMethod):
    """Asmussen and Kroese, Improved algorithms for rare event simulation with heavy tails.

    By symmetry P(S_n > x) = n E P(X > max(M, x - S)), where M and S are the largest and the sum of the other n - 1
    terms. A random count is drawn in proportion to its size, and its mean stands for n.
    """

    name = "asmussen-kroese"
    commands = ("tail",)
    needs = (Need.INDEPENDENCE,)
    slow_imports = ("scipy.interpolate",)

    def own_refusal(self, problem: SetProblem) -> str | None:
        event = problem.target
        if problem.dim > 1 or not isinstance(event, Polyhedron) or len(event.half_spaces()[1]) != 1:
            return "it needs a scalar law and a half-line, such as event: {above: 1000}"
        try:
            self._sampler(problem)
        except NumericalFailure as failure:
            return f"it needs a sum of like terms with a known tail, but {failure}"
        return None

    def _sampler(self, problem: SetProblem) -> "_Sampler":
        count, term, level = _terms(problem)
        if (counts := listing(count)) is None or not counts.values.any():
            raise NumericalFailure("the count's values cannot be listed")
        numbers, logs = counts.values[:, 0], counts.log_masses
        sized = logs[numbers > 0] + np.log(numbers[numbers > 0])
        others = Discrete.from_logs(numbers[numbers > 0, None] - 1, sized)
        if others.mean[0] > _MOST_TERMS:
            raise NumericalFailure(f"there are more than {_MOST_TERMS:,.0f} terms")
        # Tuning: in normal draws, one tail look-up, and the sum and the largest of the terms.
        cost = 20 + (term.draw_cost + 2) * float(others.mean[0])
        return _Sampler(
            algorithm=self.name, problem=problem, others=others, term=term, level=level, fitted=True,
            tails=[(weight, *_standard(component)) for weight, component in term.components()],
            log_mean_count=float(log_sum_exp(sized)), log_empty=float(log_sum_exp(np.where(numbers, -np.inf, logs))),
            takes_every_way=True, cost=cost, block_size=block_size_for(4 * cost),
        )  # fmt: skip

    def build(self, problem: SetProblem, budget: Budget) -> Sampler:
        sampler = self._sampler(problem)
        if _misses_the_normal_way(sampler):
            finding = "many moderate terms can reach the threshold together, which this method almost never draws"
            caveat = doubtful_sampler(finding, USE_DEFAULT_METHOD)
            sampler.warnings.append(caveat)
        log_lost = max(weight + scores.log_lost for weight, scores, *_ in sampler.tails)
        if sampler.log_tail(np.array([sampler.level]))[0] < log_lost - math.log(_TABLE_ERROR):
            raise NumericalFailure("the threshold lies beyond the depth to which the density can be evaluated")
        return sampler

    def verdicts(self, problem: SetProblem, orders: Sequence[float]) -> list[Verdict]:
        reason = "asmussen-kroese conditions on all terms but the largest. It has no twist for a theorem to judge."
        return [Verdict(nu, "undetermined", reason) for nu in orders]


def _terms(problem: SetProblem) -> _Terms:
    assert isinstance(problem.target, Polyhedron)
    ((scale,),), (level,) = problem.target.half_spaces()
    law: Law = problem.process.step
    copies = problem.n
    while True:
        match law:
            case Repeated(law=inner, n=times):
                law, copies = inner, copies * times
            case Linear(parts=[(inner, matrix)], shift=shift) if inner.dim == 1:
                law, level, scale = inner, level - scale * copies * shift[0], scale * matrix[0, 0]
            case _:
                break
    count, term = (sum_of(law.count, copies), law.severity) if isinstance(law, Compound) else (None, law)
    return _Terms(count or constant(np.array([copies])), affine(term, np.array([[scale]])), float(level))


def _standard(law: Law) -> tuple[Scores, float, float]:
    """The scores of an X, and the scale and the shift that make it this law."""
    if isinstance(law, Linear) and len(law.parts) == 1 == law.parts[0][0].dim and law.atoms() is None:
        return scores_of(law.parts[0][0]), float(law.parts[0][1][0, 0]), float(law.shift[0])
    return scores_of(law), 1.0, 0.0


@dataclass(kw_only=True, eq=False)
class _Sampler(SumSampler):
    others: Discrete
    """The law of the number of other terms."""
    term: Law
    level: float
    tails: list[tuple[float, Scores, float, float]]
    """For each component of the term: its log weight, and what `_standard` gives."""
    log_mean_count: float
    log_empty: float
    """The log chance of no term at all."""

    def log_tail(self, x: Array) -> Array:
        logs = [
            weight + log_ndtr(-np.sign(scale) * scores.score((x - shift) / scale))
            for weight, scores, scale, shift in self.tails
        ]
        return log_sum_exp(np.array(logs), axis=0)

    def other_terms(self, rng: np.random.Generator, size: int) -> tuple[Array, Array, Array]:
        """Their sum, their largest, and how many of them are that large."""
        counts = self.others.sample(rng, size)[:, 0].astype(np.intp)
        owners = np.repeat(np.arange(size), counts)
        terms, largest = self.term.sample(rng, len(owners))[:, 0], np.full(size, -np.inf)
        if len(terms):
            largest[counts > 0] = np.maximum.reduceat(terms, (np.cumsum(counts) - counts)[counts > 0])
        ties = np.bincount(owners, terms == largest[owners], size) if self.term.atoms() else np.ones(size)
        return np.bincount(owners, terms, size), largest, ties

    @quiet
    def draw(self, rng: np.random.Generator, size: int) -> Block:
        sums, largest, ties = self.other_terms(rng, size)
        logs = self.log_tail(np.maximum(largest, self.level - sums))
        if self.term.atoms():  # the last term may tie with the largest, and then has its share of that place
            tied = self.term.log_mass(np.nan_to_num(largest)[:, None]) - np.log1p(ties)
            logs = np.logaddexp(logs, np.where(largest > self.level - sums, tied, -np.inf))
        return Block.from_logs(np.logaddexp(self.log_mean_count + logs, self.log_empty if self.level < 0 else -np.inf))

    def conclude(self, summary: Summary) -> list[Estimate]:
        """With the error of the tabulated tail, which shows where the samples hardly vary."""
        found = summary.estimate("probability")
        # Derived: 35 is -log(1e-15), the depth to which _TABLE_ERROR holds as it stands.
        log_error = found.log_value + math.log(_TABLE_ERROR * max(1.0, -found.log_value / 35))
        return [replace(found, log_error=float(np.logaddexp(2 * found.log_error, 2 * log_error)) / 2)]


@quiet
def _misses_the_normal_way(sampler: _Sampler) -> bool:
    """Whether, with the others' sum taken as normal, much of the variance lies where no sample of it falls."""
    size = int(np.clip(_PILOT_DRAWS / sampler.cost, _LEAST_PILOT, _PILOT))
    sums, largest, _ = sampler.other_terms(np.random.Generator(np.random.SFC64(0)), size)
    lower, median, upper = np.quantile(sums, [0.25, 0.5, 0.75])
    gaps = sampler.level - median - _DEVIATIONS * (upper - lower) / 1.349  # a normal law's quartiles, in sd
    logs = sampler.log_tail(np.maximum(gaps, np.median(largest)))
    log_chances = -(_DEVIATIONS**2) / 2
    squares = np.exp(2 * (logs - logs[_DEVIATIONS == 0]) + log_chances) * np.expm1(logs[_DEVIATIONS == 0] - logs) ** 2
    return not squares[_DEVIATIONS > _SEEN].sum() <= _MOST_UNSEEN * squares.sum() < np.inf
