"""The cases of a spec under one combination of its sweep's values."""

import math
import re
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any

from raresim_cli.estimators.contract import Budget
from raresim_cli.model.numerics.clock import Deadline, OutOfTime, limited
from raresim_cli.model.problems import Problem
from raresim_cli.model.processes.process import Distribution
from raresim_cli.spec import limits
from raresim_cli.spec.arithmetic import Value, typed
from raresim_cli.spec.edits import Editor
from raresim_cli.spec.errors import Fault, Key, Under, join_key, shown, together
from raresim_cli.spec.events import Event, build_event
from raresim_cli.spec.fields import Scope
from raresim_cli.spec.laws.building import build_law
from raresim_cli.spec.methods import Labelled, build_methods, check_options, twisting_methods
from raresim_cli.spec.names import define
from raresim_cli.spec.plan import Case
from raresim_cli.spec.questions import NOMINAL_N, ask, read_levels, read_probabilities
from raresim_cli.spec.series import is_series
from raresim_cli.spec.top import Spec

_OWN_COLUMNS = {"n", "seed", "samples", "at", "threshold", "probability", "level"}
_LOADING_SECONDS = 3.0
"""Margin: over the CPU time to tabulate an ordinary law, which no row should be charged."""


def check_case_count(count: int) -> None:
    if count > limits.CASES:
        raise Fault(
            f"The lists, ranges and sweep multiply to {count:,} cases or more, past the limit of {limits.CASES:,}. "
            "Shorten them, or split the spec."
        )


@dataclass(frozen=True)
class Combination:
    """The spec under one combination of the sweep's values."""

    tree: dict[str, Any]
    command: str
    settings: dict[str, Any]
    outer: Scope
    given: dict[str, Value] = field(default_factory=dict)
    """The names from a row of the table of cases."""

    @cached_property
    def scope(self) -> Scope:
        """With the names that do not depend on n."""
        return define(self.outer, self.tree.get("let"), self.given)

    @cached_property
    def spec(self) -> Spec:
        return Spec.read(self.tree, self.scope)

    @cached_property
    def steps(self) -> list[Any]:
        """The values of n. The last of the `looks` stands for it."""
        if self.spec.n is None and self.spec.looks is not None:
            from raresim_cli.spec.boundaries import last_look

            return [last_look(self.spec.looks, self.scope)]
        return self.spec.n or [None]

    def cases(self, combinations: int) -> Iterator[Case]:
        runs = self.runs(combinations)
        for n in self.steps:
            points = self.points(n)
            check_case_count(combinations * len(self.steps) * len(runs) * len(points))
            yield from (as_run(point, *run) for point in points for run in runs)

    def runs(self, combinations: int) -> list[tuple[Budget, int, dict[str, Any]]]:
        """Each budget and seed, with the columns that tell it from the others."""
        spec = self.spec
        if spec.seed is None:
            raise Fault("A swept seed cannot be empty. Give whole numbers.", "seed")
        counts: list[Any] = spec.samples or [None]
        check_case_count(combinations * len(self.steps) * len(counts) * len(spec.seed))
        vary = "samples" in self.settings or is_series(self.tree.get("samples")) or len(counts) > 1
        return [
            (Budget(count, spec.precision, spec.confidence), seed, {"samples_requested": count} if vary else {})
            for count, seed in product(counts, spec.seed)
        ]

    def _scope_at(self, n: int | float | None) -> Scope:
        return define(self.outer.afresh(), self.spec.let, self.given | {"n": typed(n or NOMINAL_N)})

    def law_at(self, n: int | float | None) -> tuple[Distribution, set[str]]:
        """As the spec states it, with all the names that it follows from. The combination must be valid."""
        scope = self._scope_at(n)
        return build_law(self.spec.distribution, scope), scope.tally.names

    def points(self, n: int | float | None) -> list[Case]:
        """A case for each problem at this n, as yet with no budget or seed."""
        spec = self.spec
        swept = {dotted: value for dotted, value in self.settings.items() if dotted not in _OWN_COLUMNS}
        scope = None
        try:
            scope = self._scope_at(n)
            kind = spec.question(self.command)
            law = _law_in_time(spec, scope)
            cases = [
                Case(
                    problem,
                    _methods(spec, self.command, problem, scope),
                    n,
                    0,
                    Budget(),
                    spec.max_seconds,
                    swept | columns,
                )
                for problem, columns in ask(kind, spec, law, n, scope)
            ]
        except Fault as fault:
            found = (
                fault if scope is None or fault.ends_reading else together([fault, *_slips(spec, self.command, scope)])
            )
            settings = ({"n": n} if len(self.steps) > 1 else {}) | self.settings
            raise together([_in_case(each, settings) for each in found.all]) from None
        self.outer.tally.names |= scope.tally.names
        return cases

    def fixing(self, key: Key, value: float) -> "Combination":
        number = int(value) if value.is_integer() and abs(value) < 2**53 else value
        with Under("solve", "for"):
            tree = Editor().assign(self.tree, key, number)
        return replace(self, tree=tree, settings=self.settings | {join_key(key): number})


def as_run(point: Case, budget: Budget, seed: int, columns: dict[str, Any]) -> Case:
    return Case(
        point.problem, point.methods, point.n, seed, budget, point.max_seconds, point.swept | columns, point.goal
    )


class _WorkLimit(Deadline):
    """Counts this thread's CPU time from the first checkpoint, so that a busy machine and imports refuse no spec."""

    def __init__(self, seconds: float) -> None:
        super().__init__(-math.inf)
        self._seconds, self._last = seconds, math.inf

    def has_passed(self) -> bool:
        self._last = min(self._last, time.thread_time() + self._seconds)
        left = self._last - time.thread_time()
        self.end = time.perf_counter() + left
        return left < 0


def _law_in_time(spec: Spec, scope: Scope) -> Distribution:
    deadline = limited(_WorkLimit(spec.max_seconds + _LOADING_SECONDS)) if spec.max_seconds else nullcontext()
    try:
        with Under("distribution"), deadline:
            return build_law(spec.distribution, scope)
    except OutOfTime:
        cause = f"The limit of {spec.max_seconds:g} s ran out while the distribution was being tabulated"
        raise Fault(f"{cause}. Raise it.", "max_seconds") from None


def _methods(spec: Spec, command: str, problem: Problem, scope: Scope) -> Labelled:
    if spec.methods is None and command == "check-efficiency":
        return twisting_methods(problem)
    scope.tally.laws = 0  # a proposal is no part of the distribution
    with Under("methods"):
        return build_methods("auto" if spec.methods is None else spec.methods, problem, scope)


def _slips(spec: Spec, command: str, scope: Scope) -> list[Fault]:
    """The faults that the parts of a question show when each is read alone."""
    from raresim_cli.spec.boundaries import read_boundaries

    faults: list[Fault] = []

    def read(key: str, reader: Callable[[Any, Scope], Any]) -> Any:
        own = scope.afresh()
        try:
            with Under(key):
                return None if getattr(spec, key) is None else reader(getattr(spec, key), own)
        except Fault as fault:
            if spec.n or "n" not in own.tally.names:  # else the nominal n may be to blame
                faults.append(fault)

    if law := read("distribution", build_law):
        read("event", lambda node, own: build_event(node, law.dim, spec.statistic, own))
    elif isinstance(spec.event, str):
        dim = max(map(int, re.findall(r"\b[xX]([1-9]\d?)\b", spec.event)), default=1)  # the least that it can mean
        read("event", lambda node, own: build_event(node, dim, spec.statistic, own))
    else:
        read("event", Event.read)
    read("probability", read_probabilities)
    read("level", read_levels)
    read("boundary", read_boundaries)
    kind = command if command != "check-efficiency" else "tail" if spec.boundary is None else "boundary"
    read("methods", lambda node, own: check_options(node, kind, own))
    return faults


def _in_case(fault: Fault, settings: dict[str, Any]) -> Fault:
    """Says which case a fault concerns, unless its place is that of a swept value."""
    settings = {key: value for key, value in settings.items() if not key.startswith("case.")}  # its line is named
    if fault.key[:1] not in (("methods",), ("boundary",), ("event",)):
        settings = {key: value for key, value in settings.items() if key.startswith("let.")}
    if not settings or str(fault).startswith("Unknown key"):
        return Fault(str(fault), *fault.key, line=fault.line)
    case = ", ".join(f"{key} = {shown(value)}" for key, value in settings.items())
    return Fault(f"With {case}: {fault}", *fault.key)
