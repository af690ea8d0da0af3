"""Many problems of one shape as arrays, and which problems have that form."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from raresim_cli.estimators.rows.expectations import POWERS, serves
from raresim_cli.model.laws.composites.composite_rows import ChoiceRows, CompoundRows, SumRows
from raresim_cli.model.laws.composites.compound import Compound
from raresim_cli.model.laws.composites.linear import Linear
from raresim_cli.model.laws.composites.mixture import Mixture
from raresim_cli.model.laws.composites.repeated import Repeated
from raresim_cli.model.laws.composites.terms import Terms
from raresim_cli.model.laws.families.counts import Binomial, NegativeBinomial
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.laws.families.family import Family
from raresim_cli.model.laws.families.law_rows import RowLaws, Rows
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.problems import DensityProblem, OvershootProblem, Problem, SumProblem, TailProblem
from raresim_cli.model.processes.process import Distribution
from raresim_cli.model.sets.events import Polyhedron

MOST_TERMS, MOST_PARTS = 4096, 16
"""Tuning: in one family, and families in a sum. A larger law spends its time in arrays even on its own."""
_MOST_OPTIONS, _LOG_RAREST = 128, -600.0
"""Tuning: with more kinds of claim, the general rules' fast sum pays. Margin: over the underflow of a probability."""


@dataclass(frozen=True)
class Kind:
    """What the rows of a batch have in common, besides the shape of their laws."""

    command: str
    statistic: str
    sign: float = 1.0
    """-1 for a lower tail."""
    with_ties: bool = False
    power: int = 0


@dataclass(frozen=True, eq=False)
class Questions(Problem):
    """For each row, the question of one kind at the point x, about the statistic of n steps of that row's law."""

    kind: Kind
    steps: RowLaws
    n: Array
    x: Array

    def __len__(self) -> int:
        return len(self.x)

    def take(self, which: Array | slice) -> "Questions":
        return Questions(self.kind, self.steps.take(which), self.n[which], self.x[which])

    @property
    def scale(self) -> Array:
        return {"mean": self.n, "sum": np.ones(len(self)), "z": np.sqrt(self.n)}[self.kind.statistic]


Placed = tuple[Array, Questions]
"""Questions, and the number by which their caller knows each."""


def rows_of(law: Distribution) -> RowLaws | None:
    """As a batch of one, if it is made of closed-form families by sums and compounds."""
    if isinstance(law, Family):
        return Rows(law, np.ones((1, 1)), np.ones((1, 1)))
    if isinstance(law, Terms):
        return Rows.of(law.family, law.weights[None, :]) if len(law.weights) <= MOST_TERMS else None
    if isinstance(law, Repeated):
        return (inner := rows_of(law.law)) and inner.summed(float(law.n))
    if isinstance(law, Compound):
        return compound_rows(rows_of(law.count), claim_rows(law.severity))
    if isinstance(law, Linear) and law.dim == 1 and not law.shift.any() and len(law.parts) <= MOST_PARTS:
        return sum_rows([(inner := rows_of(part)) and inner.scaled(matrix[0, 0]) for part, matrix in law.parts])
    return None


def claim_rows(law: Distribution) -> RowLaws | None:
    """A claim may also be a short table on a lattice, or a mixture within one family that has a density."""
    if type(law) is Discrete and law.dim == 1 and law.errors is None and len(law.values) <= _MOST_OPTIONS:
        options, logs = Rows.of(Binomial(1, 1.0), law.values.T), law.log_probabilities
    elif isinstance(law, Mixture) and len(law.laws) <= _MOST_OPTIONS and len(set(map(type, law.laws))) == 1:
        if not isinstance(law.laws[0], Family) or law.laws[0].counts:
            return rows_of(law)
        each = _stacked([Rows.of(cast(Family, option), np.ones((1, 1))) for option in law.laws])
        arrays = {name: value.T for name, value in each.family.parameters.items() if np.ndim(value)}
        options, logs = Rows.of(each.family.replaced(**arrays), each.weights.T), law.log_weights
    else:
        return rows_of(law)
    return ChoiceRows(options, Rows.of(Binomial(1, 1.0), np.exp(logs)[None, :])) if logs.min() > _LOG_RAREST else None


def compound_rows(count: RowLaws | None, severity: RowLaws | None) -> RowLaws | None:
    if not (isinstance(count, Rows) and count.counts and (count.weights == 1).all() and severity):
        return None
    # A mixture's phase does not tell whether a contour has passed a pole of the count's transform.
    hides_poles = isinstance(severity, ChoiceRows) and severity.bends and isinstance(count.family, NegativeBinomial)
    return None if hides_poles else CompoundRows(count, severity)


def sum_rows(parts: Sequence[RowLaws | None]) -> RowLaws | None:
    known = tuple(filter(None, parts))
    if len(known) < len(parts):
        return None
    return SumRows(known) if len(known) > 1 else known[0]


def kind_and_point(problem: Problem) -> tuple[Kind, float] | None:
    """For a density, a one-sided tail or an overshoot of a scalar."""
    if not isinstance(problem, SumProblem) or problem.dim > 1:
        return None
    if type(problem) is DensityProblem:
        return Kind("density", problem.statistic, with_ties=True), float(problem.at[0])
    if type(problem) is OvershootProblem and (power := float(problem.power[0])) in POWERS:
        return Kind("overshoot", problem.statistic, power=int(power)), float(problem.threshold[0])
    if type(problem) is not TailProblem or not isinstance(event := problem.event, Polyhedron):
        return None
    if event.matrix.tolist() != [[1.0]]:
        return None
    if event.high[0] == math.inf:
        return Kind("tail", problem.statistic, 1.0, not event.open_low[0]), float(event.low[0])
    if event.low[0] == -math.inf:
        return Kind("tail", problem.statistic, -1.0, not event.open_high[0]), float(event.high[0])
    return None


def questions_of(problems: Mapping[int, Problem]) -> list[Placed]:
    """Those that have the form, by shape. A law that several share is read once."""
    laws: dict[int, tuple[Hashable, RowLaws] | None] = {}
    groups: dict[tuple[Kind, Hashable], tuple[dict[int, int], list[tuple[int, int, float, float]]]] = {}
    for number, problem in problems.items():
        if (asked := kind_and_point(problem)) is None:
            continue
        if (key := id(problem.distribution)) not in laws:
            rows = rows_of(problem.distribution)
            laws[key] = (_shape(rows := rows.mapped(_padded)), rows) if rows and serves(rows) else None
        if law := laws[key]:
            distinct, entries = groups.setdefault((asked[0], law[0]), ({}, []))
            entries.append((number, distinct.setdefault(key, len(distinct)), problem.n, asked[1]))  # type: ignore[attr-defined]
    placed = []
    for (kind, _), (distinct, entries) in groups.items():
        numbers, which, n, x = map(np.array, zip(*entries, strict=True))
        steps = _joined([laws[key][1] for key in distinct])  # type: ignore[index]
        placed.append((numbers, Questions(kind, steps if len(x) == 1 else steps.take(which), n.astype(float), x)))
    return placed


def gathered(pieces: Iterable[Placed]) -> list[Placed]:
    """With those of one shape joined."""
    groups: dict[Hashable, list[Placed]] = {}
    for numbers, questions in pieces:
        steps = questions.steps.mapped(_padded)
        groups.setdefault((questions.kind, _shape(steps)), []).append((numbers, replace(questions, steps=steps)))
    placed = []
    for group in groups.values():
        numbers, n, x = (np.concatenate(each) for each in zip(*((i, q.n, q.x) for i, q in group), strict=True))
        placed.append((numbers, Questions(group[0][1].kind, _joined([each.steps for _, each in group]), n, x)))
    return placed


def _shape(laws: RowLaws) -> Hashable:
    if isinstance(laws, Rows):
        return type(laws.family), laws.terms
    if isinstance(laws, ChoiceRows):
        return ChoiceRows, _shape(laws.options)
    parts = (laws.count, laws.severity) if isinstance(laws, CompoundRows) else laws.parts  # type: ignore[attr-defined]
    return type(laws), *map(_shape, parts)


def _padded(rows: Rows) -> Rows:
    """With terms of weight 0, up to one of four widths an octave. So a row's width follows from its own length."""
    stride = 1 << max(rows.terms.bit_length() - 3, 0)
    if not (missing := -rows.terms % stride):
        return rows
    wider = rows.take((slice(None), np.minimum(np.arange(rows.terms + missing), rows.terms - 1)))
    wider.weights[:, rows.terms :] = 0.0
    return wider


def _joined(laws: Sequence[RowLaws]) -> RowLaws:
    if len(laws) == 1:
        return laws[0]
    leaves = zip(*(each.leaves for each in laws), strict=True)
    return laws[0].mapped(lambda _: _stacked(next(leaves)))


def _stacked(leaves: Sequence[Rows]) -> Rows:
    def stacked(name: str) -> Array:
        values = [leaf.family.parameters[name] for leaf in leaves]
        if not any(isinstance(value, np.ndarray) and value.ndim for value in values) and len(set(values)) == 1:
            return values[0]
        return np.concatenate([np.full(leaf.weights.shape, value) for leaf, value in zip(leaves, values, strict=True)])

    family = leaves[0].family.replaced(**{name: stacked(name) for name in leaves[0].family.parameters})
    return Rows(family, *(np.concatenate([getattr(leaf, name) for leaf in leaves]) for name in ("weights", "copies")))
