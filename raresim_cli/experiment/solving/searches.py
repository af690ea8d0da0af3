"""Runs the searches of a plan, each a series of ordinary tasks.

A search is a pure function of the outcomes so far. It is run from its start until it asks for values that have none;
what all searches ask for is then one batch for the engine, which spreads and journals it like any sweep.
"""

import hashlib
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import count, islice
from typing import Literal

from scipy.special import ndtri

from raresim_cli.engine.errors import out_of_time
from raresim_cli.engine.intervals import estimate_columns
from raresim_cli.engine.outcome import Finding, Outcome
from raresim_cli.engine.task import Streams, Task
from raresim_cli.estimators.contract import Estimate
from raresim_cli.experiment.case_rows import Part, RunBatch, identity, within
from raresim_cli.experiment.solving.bracket import survey
from raresim_cli.experiment.solving.evaluations import Curve, Point, Solution, Unsolved
from raresim_cli.experiment.solving.real_unknown import first_crossing
from raresim_cli.experiment.solving.remarks import place
from raresim_cli.experiment.solving.scale import point_of
from raresim_cli.experiment.solving.whole_unknown import last_crossing
from raresim_cli.model.caveats import Caveat, Kind
from raresim_cli.model.errors import ModelError
from raresim_cli.model.numerics.clock import Listener
from raresim_cli.report.result import strict
from raresim_cli.spec.plan import Case, Goal, Plan

Interval = Literal["statistical", "numerical", "exact"]

_TOGETHER = 256
"""Tuning: searches that advance together. It trades memory for the size of a batch."""
_EVALUATIONS = 12
"""Tuning: an evaluation gets this share of `max_seconds`, since a smooth problem takes no more of them."""
_LOOSEST = 0.1
"""Tuning: the relative error of a solution above which it carries a warning, as any bound does."""


class _Pending(Exception):
    """The search needs the outcomes at the values in its argument."""


@dataclass
class _Search:
    """One method on one case."""

    number: int
    case: Case
    label: str
    outcomes: dict[float, Outcome] = field(default_factory=dict)
    points: dict[float, Point | Caveat] = field(default_factory=dict)
    seconds: float = 0.0

    @property
    def goal(self) -> Goal:
        assert self.case.goal
        return self.case.goal

    def task_number(self, x: float) -> int:
        """By the value, not its turn, so that a resumed search which takes another path finds no false outcome."""
        # Derived: 48 bits stay exact in the journal's JSON.
        return int.from_bytes(hashlib.sha256(repr((self.number, x)).encode()).digest()[:6])

    def task(self, x: float) -> Task | None:
        """None where the spec is not valid at x."""
        began, case = time.perf_counter(), self.case
        try:
            fixed = self.goal.case_at(x)
        except ModelError as error:
            self.points[x] = Caveat(f"the spec is not valid at {place(self.goal, x)}: {error}")
            return None
        self.seconds += time.perf_counter() - began
        streams = Streams(case.seed, identity([self.label, strict(case.n), strict(case.swept), x]))
        seconds = case.max_seconds and case.max_seconds / _EVALUATIONS
        return Task(fixed.problem, dict(fixed.methods)[self.label], case.budget, streams, seconds)

    def receive(self, x: float, outcome: Outcome) -> None:
        self.outcomes[x], self.seconds = outcome, self.seconds + outcome.seconds
        finding = self.finding(x)
        point = finding and point_of(x, finding.columns, self.goal, self.case.budget.confidence)
        failure = outcome.failure or Caveat(f"the method gave no {self.goal.quantity}")
        self.points[x] = point or failure.about(f"at {place(self.goal, x)}")

    def finding(self, x: float) -> Finding | None:
        findings = self.outcomes[x].findings
        return next((finding for finding in findings if finding.columns["quantity"] == self.goal.quantity), None)

    def evaluate(self, values: Sequence[float]) -> list[Point | Caveat]:
        if missing := [x for x in values if x not in self.points]:
            if self.seconds > (self.case.max_seconds or math.inf):
                raise Unsolved(out_of_time(self.case.max_seconds or 0, "the search had a solution"))
            raise _Pending(missing)
        return [self.points[x] for x in values]

    def parts(self) -> list[Part]:
        """The solution, and the quantities at it. Raises _Pending."""
        curve, goal, method = Curve(self.evaluate), self.goal, dict(self.case.methods)[self.label]
        try:
            survey(curve, goal)
            if len(curve.known) < 2:
                raise Unsolved(next(iter(curve.failures.values())))
            solution = (
                last_crossing(curve, goal) if goal.whole else first_crossing(curve, goal, self.case.budget.confidence)
            )
        except Unsolved as error:
            failed = Outcome(details={"evaluations": len(self.points)}, seconds=self.seconds, failure=error.args[0])
            return [Part(self.case, self.label, method, failed)]
        for x, failure in islice(curve.failures.items(), 1):
            cause = f"a crossing near {place(goal, x)} would have gone unseen, since the search failed {failure.cause}"
            solution.warnings.append(Caveat(cause, "narrow `between`"))
        fixed, there = goal.case_at(solution.x), self.outcomes[solution.x]
        case = replace(self.case, problem=fixed.problem, n=fixed.n, swept=self.case.swept | fixed.swept)
        samples = sum(outcome.samples or 0 for outcome in self.outcomes.values())
        found = Outcome(
            [self._row(solution, curve)], there.algorithm, {"evaluations": len(self.points)}, samples, self.seconds
        )
        return [Part(case, self.label, method, outcome) for outcome in (found, there)]

    def _row(self, solution: Solution, curve: Curve) -> Finding:
        x, goal, budget = solution.x, self.goal, self.case.budget
        sources = [finding for value in dict.fromkeys([x, *solution.evidence]) if (finding := self.finding(value))]
        sampled = any(finding.columns["interval"] == "statistical" for finding in sources)
        z = float(ndtri((1 + budget.confidence) / 2))
        error = solution.standard_error or max(x - solution.low, solution.high - x) / (z if sampled else 1.0)
        kind: Interval = "statistical" if sampled else "numerical" if error else "exact"
        estimate = replace(Estimate.plain("solution", x, error, kind), bounds=(solution.low, solution.high))
        warnings = [*solution.warnings, *(warning for finding in sources for warning in finding.warnings)]
        # A solution at 0 has no relative error, so a small share of the range stands in for its size.
        size = _LOOSEST * (goal.high - goal.low) if solution.low <= 0 <= solution.high else abs(x)
        if not warnings and error > _LOOSEST * size:
            stretch = f"from {solution.low:.6g} to {solution.high:.6g}"
            warnings.append(
                Caveat(f"the {goal.quantity} is the target, within its error, {stretch}", kind=Kind.NOT_PRECISE)
            )
        return Finding(estimate_columns(estimate, z), warnings, solution.notes)


def solved_cases(plan: Plan, run: RunBatch, watch: Listener | None) -> Iterator[list[Part]]:
    """For each case, the parts of all its methods."""
    numbers = count()
    for start in range(0, len(plan.cases), _TOGETHER):
        cases = plan.cases[start : start + _TOGETHER]
        by_case = [[_Search(next(numbers), case, label) for label, _ in case.methods] for case in cases]
        progress = within(watch, start / len(plan.cases), len(cases) / len(plan.cases))
        parts = _finished([search for searches in by_case for search in searches], run, progress)
        yield from ([part for search in searches for part in parts[search.number]] for searches in by_case)


def _finished(searches: list[_Search], run: RunBatch, watch: Listener | None) -> dict[int, list[Part]]:
    parts: dict[int, list[Part]] = {}
    for turn in count():
        tasks, owners = {}, {}
        for search in (search for search in searches if search.number not in parts):
            try:
                parts[search.number] = search.parts()
            except _Pending as pending:
                for x in pending.args[0]:
                    if task := search.task(x):
                        number = search.task_number(x)
                        tasks[number], owners[number] = task, (search, x)
        if len(parts) == len(searches):
            break
        # Nobody knows how many turns are left, so each counts as a share of the rest.
        rest = (1 - 2 / _EVALUATIONS) ** turn
        progress = within(watch, 1 - rest, rest * 2 / _EVALUATIONS)
        for (search, x), outcome in zip(owners.values(), run(tasks, progress), strict=True):
            search.receive(x, outcome)
    return parts
