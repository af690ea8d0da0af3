"""The contract between a method and the engine."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, ClassVar, Generic, Literal, TypeVar

import numpy as np

from raresim_cli.model.caveats import Caveat
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.problems import Problem
from raresim_cli.theory.verdict import Verdict

DEFAULT_PRECISION = 0.01
"""Tuning: the relative standard error at which sampling stops. Each further digit takes 100 times as long."""
SIGNED = ("quantile", "tail_mean", "solution", "expectation")
"""The quantities that may lie on either side of 0."""


@dataclass(frozen=True)
class Budget:
    """What the spec asks for; None where it is silent."""

    samples: int | None = None
    precision: float | None = None
    confidence: float = 0.95


@dataclass(frozen=True)
class Estimate:
    """sign * exp(log_value), with a standard error, or an error bound, of exp(log_error)."""

    quantity: str
    log_value: float
    """-inf for 0; NaN where the quantity is undefined, such as a mean given an impossible event."""
    log_error: float
    interval: Literal["statistical", "numerical", "exact"]
    sign: float = 1.0
    value: float | None = None
    """The number itself, where a trip through its logarithm would spoil it: a lattice point, say."""
    bounds: tuple[float, float] | None = None
    """The interval's ends, where they do not follow from the error."""
    columns: dict[str, Any] = field(default_factory=dict, compare=False)
    """Further cells of this row alone, such as a walk's `look`, `time` and `level`."""

    @property
    def relative_error(self) -> float:
        if self.log_error == -math.inf:
            return 0.0
        # Derived: exp overflows past 709.
        return math.exp(min(self.log_error - self.log_value, 700.0))

    @classmethod
    def plain(
        cls, quantity: str, value: float, error: float, interval: Literal["statistical", "numerical", "exact"]
    ) -> "Estimate":
        """From numbers within the range of a double."""
        log_value, log_error = (math.log(abs(x)) if x else -math.inf for x in (value, error))
        return cls(quantity, log_value, log_error, interval, math.copysign(1.0, value), float(value))


@dataclass(frozen=True)
class Bound:
    """What is known without sampling: exp(log_low) <= the true value <= exp(log_high), with every error allowed for."""

    source: str
    """It completes "by ...", as "Chernoff's bound" does."""
    log_low: float = -math.inf
    log_high: float = math.inf
    row: int = 0
    """Which of the estimates that the sampler concludes."""


@dataclass(frozen=True)
class Range:
    """A `Bound` for a quantity that may have either sign: low <= the true value <= high."""

    source: str
    low: float
    high: float
    row: int


@dataclass(frozen=True)
class Block:
    """Independent samples, a row each: column j stands for values[:, j] * exp(log_scale[j])."""

    values: Array
    log_scale: Array

    @classmethod
    def from_logs(cls, log_values: Array) -> "Block":
        """From logarithms of shape (size,) or (size, columns), with -inf for a miss."""
        logs = log_values.reshape(len(log_values), -1)
        top = logs.max(axis=0)
        return cls(np.exp(logs - np.where(top > -np.inf, top, 0.0)), top)

    @classmethod
    def from_hits(cls, hits: Array, log_weights: Array) -> "Block":
        """The same for one column, with no work for the misses, which in a rare event are the most."""
        values, which = np.zeros((len(hits), 1)), np.flatnonzero(hits)
        logs = log_weights[which]
        top = logs.max(initial=-np.inf)
        values[which, 0] = np.exp(logs - (top if top > -np.inf else 0.0))
        return cls(values, np.array([top]))


@dataclass(frozen=True)
class Summary:
    """The columns' means and the covariance of those means, column j in units of exp(log_scale[j])."""

    count: int
    mean: Array
    covariance: Array
    log_scale: Array

    def estimate(self, quantity: str, column: int = 0) -> Estimate:
        mean, variance = float(self.mean[column]), float(self.covariance[column, column])
        log_value = math.log(abs(mean)) + self.log_scale[column] if mean else -math.inf
        log_error = 0.5 * math.log(variance) + self.log_scale[column] if variance > 0 else -math.inf
        return Estimate(quantity, float(log_value), float(log_error), "statistical", math.copysign(1.0, mean))


@dataclass(kw_only=True, eq=False)
class Prepared:
    """What a method's set-up yields: an Answer, or a Sampler for the engine to run."""

    algorithm: str
    warnings: list[Caveat] = field(default_factory=list)
    """Each gives the rows `status: warning`."""
    notes: list[str] = field(default_factory=list)
    """Facts worth telling that leave the result as sure as it was."""
    details: dict[str, Any] = field(default_factory=dict)
    """Further result columns, such as `twist` and `rate`, holding only what JSON can."""
    log_asymptotic: dict[str, float] = field(default_factory=dict)
    """log c_n, by quantity."""
    log_naive_variance: dict[str, float] = field(default_factory=dict)
    """The log of one plain Monte Carlo sample's variance, for quantities other than probabilities."""


@dataclass(kw_only=True, eq=False)
class Answer(Prepared):
    """The result of a deterministic method, or one that the theory gives."""

    estimates: list[Estimate]
    evaluations: int = 0


@dataclass(kw_only=True, eq=False)
class Sampler(Prepared, ABC):
    """Turns a generator and a size into a block. It can be pickled, and `draw` may run on several threads at once."""

    block_size: int = 16384
    """The most rows in one block: a few to a few hundred milliseconds of work."""
    draws_at_once: int = 1
    """How many times `block_size` a long run may draw in one call."""
    evaluations_per_row: int = 1
    """Above 1, each row is the mean of that many dependent samples, and `samples` counts those."""
    cost: float = 1.0
    """The work of one row, in units of one normal draw. It sets the default cap on samples."""
    binomial: bool = False
    """Column 0 holds only 0 and 1 (log_scale 0), and the first estimate is its mean: the interval can be exact."""
    log_ceiling: float = math.inf
    """The log of the largest value that column 0 can take, if known. It gives an upper limit where nothing hit."""
    log_variances: list[float] = field(default_factory=list)
    """By column, the log of one row's true variance, or -inf. It stands in for a sample's that falls far short."""
    ranges: list[Range] = field(default_factory=list)
    bounds: list[Bound] = field(default_factory=list)
    """`checks` holds the rows to these, `ranges` and `log_variances`. They come from the problem, not the sampler."""
    infinite: dict[str, float] = field(default_factory=dict)
    """The quantities that are means which do not exist, with their signs."""
    without_variance: set[str] = field(default_factory=set)
    """The quantities whose samples may have an infinite variance."""
    law_error: float = 0.0
    """A bound on the relative error of the law that is sampled, where that is itself numerical."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, size: int) -> Block: ...

    def conclude(self, summary: Summary) -> list[Estimate]:
        """The estimates, one a result row, that follow from the columns' means."""
        return [summary.estimate("probability")]

    def with_infinite_means(self, estimates: list[Estimate]) -> list[Estimate]:
        """These are exact, so that no sampling waits for their precision."""
        return [
            Estimate(each.quantity, math.inf, -math.inf, "exact", sign)
            if (sign := self.infinite.get(each.quantity))
            else each
            for each in estimates
        ]


class Need(Enum):
    """What a method asks of the steps, beyond samples."""

    TRANSFORM = auto()
    TWIST = auto()
    """A transform that is finite on the side that matters."""
    INDEPENDENCE = auto()
    DENSITY = auto()
    """That of one step, in closed form."""


P = TypeVar("P", bound=Problem)
Judged = TypeVar("Judged", bound=Problem)
"""The kinds of problem that a method answers, and those on which the theory can judge it."""


class Method(ABC, Generic[P, Judged]):
    """A frozen dataclass whose fields are the options that a spec may set. Bad options raise ModelError."""

    name: ClassVar[str]
    commands: ClassVar[tuple[str, ...]]
    """The `Problem.command`s that it answers."""
    needs: ClassVar[tuple[Need, ...]] = (Need.TWIST,)
    is_twisting: ClassVar[bool] = False
    """Whether `check-efficiency` judges it when the spec names no method."""
    takes_every_tail: ClassVar[bool] = False
    """Whether, without options, it refuses no tail of a closed-form law. A long sweep is then built as it runs."""
    slow_imports: ClassVar[tuple[str, ...]] = ()
    """Modules to load before a row's clock starts."""

    def refusal(self, problem: P) -> str | None:
        """Why the method cannot apply, with the remedy. It is quick: every row is checked before any work."""
        return None

    @abstractmethod
    def prepare(self, problem: P, budget: Budget) -> Answer | Sampler:
        """The set-up, done once a task and free of chance. Raises NumericalFailure where it cannot earn an answer."""

    def judge(self, problem: Judged, orders: Sequence[float]) -> list[Verdict]:
        """A verdict for each moment order. May raise NumericalFailure, whose message then is the reason."""
        reason = f"{self.name} is not an importance sampler of the walk, so the efficiency theorems do not cover it."
        return [Verdict(nu, "undetermined", reason) for nu in orders]
