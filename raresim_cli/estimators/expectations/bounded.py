"""An expectation with an error bound: which rule takes each part of the payoff."""

import contextlib
import math
from dataclasses import dataclass, field, replace

import numpy as np

from raresim_cli.estimators.contract import Answer, Budget
from raresim_cli.estimators.expectations.by_density import part_by_density, sum_of_logs
from raresim_cli.estimators.expectations.by_overshoots import Total, enclosure_of, over_orthant, scalar_part
from raresim_cli.estimators.expectations.conditions import condition_of, coordinates
from raresim_cli.estimators.expectations.payoff_parts import Part, parts_of_payoff
from raresim_cli.estimators.quadrature.enclosure import UNKNOWN, ZERO, Enclosure
from raresim_cli.estimators.sums.method import SumMethod
from raresim_cli.estimators.sums.trivial import trivial_answer
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.expectation import ExpectationProblem
from raresim_cli.model.expression import COMPARISONS, Expression
from raresim_cli.model.formulas.algebra import Constant, apply, is_linear, terms_of, variable
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.laws.functions.combinations import has_exact_density
from raresim_cli.model.laws.tabulated.tabulated_law import NumericalLaw
from raresim_cli.model.numerics.arrays import quiet
from raresim_cli.model.problems import SetProblem, TailProblem
from raresim_cli.model.processes.joint import combined
from raresim_cli.model.sets.events import Region

_FINE = 1e-8
"""Tuning: where terms cancel to a looser bound than this, and no precision is asked for, the density is tried too."""
_CANCELLING = 30.0
"""Tuning: a bound within this factor of its terms' own has not cancelled, and the density would do no better."""
_TABULATED_COST = 40
"""Tuning: with a table for each twist, the columns that only describe a tail would take a fifth of the time."""
_FEW_PARTS = 24
"""Tuning: with more parts than this, the density is tried first."""


@dataclass(eq=False)
class Bounding:
    """Puts questions to one method for sums, and keeps what its answers have to say."""

    method: SumMethod
    budget: Budget
    answers: list[Answer] = field(default_factory=list)

    def solve(self, problem: SetProblem) -> list[Enclosure]:
        if reason := self.method.refusal(problem):
            raise NumericalFailure(reason)
        # Terms may cancel, so each is asked for more digits than the whole.
        precision = self.budget.precision and self.budget.precision / _CANCELLING
        if problem.process.has_transform and problem.limit.cost >= _TABULATED_COST:
            answer = trivial_answer(problem) or self.method.build(problem, Budget(precision=precision))
        else:
            answer = self.method.prepare(problem, Budget(precision=precision))
        if not isinstance(answer, Answer):
            raise NumericalFailure("the tails that it rests on could only be sampled")
        self.answers.append(answer)
        return [enclosure_of(estimate) for estimate in answer.estimates[:2]]

    def answer(self, found: Enclosure) -> Answer:
        used = [each.algorithm for each in self.answers if each.algorithm != "exact"]
        estimate = found.estimate("expectation")
        answer = Answer(
            algorithm="exact" if estimate.interval == "exact" else (used or ["quadrature"])[-1], estimates=[estimate]
        )
        answer.evaluations = found.evaluations + sum(each.evaluations for each in self.answers)
        answer.warnings = list(
            dict.fromkeys(
                warning for each in self.answers for warning in each.warnings if "an atom lies" not in str(warning)
            )
        )
        # What the law has to say of a twist, such as thin data, holds for the whole. How a term was found does not.
        notes = (note for each in self.answers if each.algorithm != "exact" for note in each.notes)
        answer.notes = [
            note
            for note in dict.fromkeys(notes)
            if not note.startswith(("auto ", "The law has atoms", "The upper tail"))
        ]
        return answer

    @quiet
    def expectation(self, problem: ExpectationProblem) -> Enclosure:
        if isinstance(law := problem.total, Discrete):
            signs, logs = problem.log_payoffs(law.values)
            return sum_of_logs(signs, logs + law.log_probabilities, 0.0 if law.errors is None else law.errors)
        if not problem.payoff.names and problem.event and math.isfinite(size := float(problem.payoff.evaluate({}))):
            return (
                Enclosure(size)
                * self.solve(TailProblem(problem.distribution, problem.n, problem.statistic, problem.event))[0]
            )
        if problem.dim > 1:
            scalar = _on_one_line(problem)
            return self.expectation(scalar) if scalar else over_orthant(problem, self.solve)
        parts = parts_of_payoff(problem)
        return sum((self._part(problem, part, len(parts) > _FEW_PARTS) for part in parts), ZERO)

    def log_size(self, problem: ExpectationProblem) -> float:
        """About log E|payoff|; where that has no bound, the log of the root of E[payoff^2]."""
        with contextlib.suppress(NumericalFailure):
            return self.expectation(replace(problem, payoff=apply("abs", problem.payoff))).log_ends[0]
        return self.expectation(replace(problem, payoff=apply("^", problem.payoff, 2))).log_ends[0] / 2

    def _part(self, problem: ExpectationProblem, part: Part, is_one_of_many: bool) -> Enclosure:
        steps = problem.distribution, problem.n
        rules = [
            lambda: scalar_part(Total(*steps, self.solve), part),
            lambda: part_by_density(problem.total, steps, part, self.solve),
        ]
        best, failure = UNKNOWN, None
        is_tabulated = isinstance(problem.total, NumericalLaw)  # its density is quicker than its twists
        for rule in rules[:: -1 if (is_one_of_many or is_tabulated) and has_exact_density(problem.total) else 1]:
            asked = len(self.answers)
            try:
                found = rule()
            except NumericalFailure as caught:
                failure = failure if failure and "powers and exponentials" not in str(failure) else caught
                del self.answers[asked:]
                continue
            best = found if found.log_error < best.log_error else best
            own = max((each.estimates[0].relative_error for each in self.answers[asked:]), default=0.0)
            # Tuning: a bound over 1% always tries the next rule.
            if best.relative_error <= max(self.budget.precision or _FINE, min(_CANCELLING * own, 1e-2)):
                break
        if failure and best is UNKNOWN:
            raise failure
        return best


def _on_one_line(problem: ExpectationProblem) -> ExpectationProblem | None:
    """The same question for a scalar, if the payoff and the set depend on one linear combination of the coordinates."""
    axes, direction = coordinates(problem.dim), list[Constant]()

    def reduced(formula: Expression) -> Expression:
        if formula.operation in COMPARISONS and all(operand.names for operand in formula.operands):
            return apply(formula.operation, reduced(apply("-", *formula.operands)), 0)
        if not formula.names or not is_linear(formula):
            return Expression(formula.operation, tuple(map(reduced, formula.operands))) if formula.operands else formula
        constant, terms = terms_of(formula)
        row = [terms.get(axis, 0) for axis in axes]
        direction.extend(row if any(row) and not direction else [])
        ratio = next((weight / first for weight, first in zip(row, direction, strict=False) if first), 0)
        if any(weight != ratio * first for weight, first in zip(row, direction, strict=False)):
            raise NumericalFailure("it depends on more than one combination")
        return apply("+", apply("*", ratio, variable("x1")), constant)

    try:
        payoff = reduced(problem.payoff)
        event = problem.event and Region(reduced(condition_of(problem.event, problem.dim)))
    except NumericalFailure:
        return None
    row = np.array([float(weight) for weight in direction]) if direction else np.eye(problem.dim)[0]
    return ExpectationProblem(
        combined([problem.distribution], [row[None, :]]), problem.n, problem.statistic, payoff, event
    )
