"""A validated spec, expanded into the problems that it asks about."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from raresim_cli.estimators.contract import Budget, Method
from raresim_cli.estimators.rows.array_problems import Questions
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.problems import CHANCES, Problem

CASES_AT_ONCE = 2**14
"""Tuning: the cases of one chunk. It trades memory against the cost of reading the spec for each length of list."""


@dataclass(frozen=True)
class Case:
    """One point of the sweep. Cases share law, event and boundary objects wherever those do not differ."""

    problem: Problem
    methods: tuple[tuple[str, Method], ...]
    """Unique labels and their methods, none of which refuses the problem."""
    n: int | float | None
    """inf for ruin; None where `check-efficiency` was given none and the problem holds a nominal one."""
    seed: int
    budget: Budget
    max_seconds: float | None = None
    swept: dict[str, Any] = field(default_factory=dict)
    """Further columns that tell cases apart: `samples_requested`, `at`, `threshold`, `probability`, dotted keys."""
    goal: "Goal | None" = None
    """With `solve`. The problem is then the one at the lower end, and n is None if it moves with the unknown."""


@dataclass(frozen=True)
class Goal:
    """The value between `low` and `high` is wanted at which the quantity meets the target."""

    name: str
    low: float
    high: float
    whole: bool
    jagged: bool
    """Whether the quantity may jump, as it does where the law has atoms."""
    quantity: str
    target: Decimal
    columns: tuple[str, ...]
    """The result columns that move with the unknown, its own first."""
    case_at: Callable[[float], Case]
    """The plain case at a value, whose `swept` has those columns too. Raises ModelError where it is not valid."""

    @cached_property
    def log_target(self) -> float:
        """Of a positive target, which may lie beyond the range of a double."""
        return float(self.target.ln())

    @property
    def usual_side(self) -> int:
        """1 where a target is usually a floor, as for a test's power or a run length; -1 where it is a ceiling."""
        return 1 if self.quantity == "stopping_time" or (self.quantity in CHANCES and 2 * self.target > 1) else -1


class BadCase(NamedTuple):
    """A row of a table whose values give no valid problem."""

    cells: dict[str, Any]
    labels: list[str]
    message: str


class Group(NamedTuple):
    """Cases that were read as arrays, one to a slot."""

    slots: Array
    questions: Questions
    cells: dict[str, Any]
    """n, seed and the swept columns. An array has an entry a case."""
    methods: tuple[tuple[str, Method], ...]
    budget: Budget
    max_seconds: float | None


class Chunk(NamedTuple):
    """Consecutive slots, each of which is in a group or else built."""

    size: int
    groups: Sequence[Group]
    built: Mapping[int, Sequence[Case | BadCase]]
    build: Callable[[int], Sequence[Case | BadCase]]


class Cases(ABC):
    """Consecutive cases of a plan, in slots of one or a few."""

    examples: Sequence[Case]
    """Enough of them to show every method and column."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def one_by_one(self) -> Iterator[Case | BadCase]: ...

    @abstractmethod
    def chunks(self) -> Iterator[Chunk]: ...

    @abstractmethod
    def reseeded(self, seeds: Mapping[int, int]) -> "Cases": ...


@dataclass
class Listed(Cases):
    """All built and valid."""

    examples: Sequence[Case]

    def __len__(self) -> int:
        return len(self.examples)

    def one_by_one(self) -> Iterator[Case]:
        return iter(self.examples)

    def chunks(self) -> Iterator[Chunk]:
        for start in range(0, len(self), CASES_AT_ONCE):
            built = {slot: [case] for slot, case in enumerate(self.examples[start : start + CASES_AT_ONCE])}
            yield Chunk(len(built), [], built, built.__getitem__)

    def reseeded(self, seeds: Mapping[int, int]) -> "Listed":
        return Listed([replace(case, seed=seeds[case.seed]) for case in self.examples])


@dataclass(frozen=True)
class Known:
    """Reference values for the rows whose columns equal `where`."""

    where: dict[str, Any]
    truth: float | None = None
    """None beyond the range of a double."""
    log10_truth: float | None = None
    """None for a value that is not positive."""
    uncertainty: float = 0.0
    """The relative error of the true value."""
    printed: dict[str, float | str] = field(default_factory=dict)
    """A paper's figures, by result column."""
    note: str = ""

    @property
    def has_truth(self) -> bool:
        return self.truth is not None or self.log10_truth is not None


@dataclass(frozen=True)
class Plan:
    command: str
    name: str
    """Safe as a file name."""
    sources: tuple[Cases, ...]
    resolved: dict[str, Any]
    """The spec as strict JSON, overrides and seed included: loading it gives the same cases.

    Only a table of cases from Python may still hold arrays.
    """
    seed_drawn: bool
    path: Path | None = None
    description: str = ""
    baseline: str | None = None
    orders: tuple[float, ...] = (2, 4)
    known: tuple[Known, ...] = ()
    data_files: tuple[dict[str, Any], ...] = ()
    """For each column read: file, column, sha256, rows_read, rows_skipped."""
    notes: tuple[str, ...] = ()
    """What to tell the user about how the input was read."""
    table_columns: tuple[str, ...] = ()
    """The columns that a table of cases gives the result."""

    @cached_property
    def examples(self) -> list[Case]:
        return [case for source in self.sources for case in source.examples]

    @cached_property
    def every_case(self) -> list[Case | BadCase]:
        """Built one by one, which for a large table takes long."""
        return [case for source in self.sources for case in source.one_by_one()]

    @cached_property
    def cases(self) -> tuple[Case, ...]:
        """The valid ones of those."""
        return tuple(case for case in self.every_case if isinstance(case, Case))
