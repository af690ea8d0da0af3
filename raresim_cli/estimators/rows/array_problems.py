"""Many problems of one shape as arrays, and which problems have that form."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from raresim_cli.estimators.rows.expectations import serves
from raresim_cli.estimators.rows.kinds import Kind, kind_and_points
from raresim_cli.model.laws.composites.composite_rows import ChoiceRows, CompoundRows, SumRows
from raresim_cli.model.laws.composites.compound import Compound
from raresim_cli.model.laws.composites.linear import Linear
from raresim_cli.model.laws.composites.mixture import Mixture
from raresim_cli.model.laws.composites.repeated import Repeated
from raresim_cli.model.laws.composites.terms import Terms
from raresim_cli.model.laws.families.continuous import Normal
from raresim_cli.model.laws.families.counts import Binomial, NegativeBinomial
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.laws.families.family import Family
from raresim_cli.model.laws.families.law_rows import RowLaws, Rows
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.problems import Problem, SumProblem
from raresim_cli.model.processes.process import Distribution

MOST_TERMS, MOST_PARTS = 4096, 16
"""Tuning: in one family, and families in a sum. A larger law spends its time in arrays even on its own."""
_MOST_OPTIONS, _LOG_RAREST = 16, -600.0
"""Tuning: with more kinds of claim, shared contours are quicker. Margin: over the underflow of a probability."""


@dataclass(frozen=True, eq=False)
class Questions(Problem):
    """For each row, a question of one kind about the statistic of n steps of that row's law."""

    kind: Kind
    n: Array
    x: Array
    """Shape (rows, points). For a quantile it holds the probability."""
    steps: RowLaws | None
    """None where the laws have no closed form."""
    laws: Array | None = None
    """Each row's `Distribution`, where it has been built."""

    def __len__(self) -> int:
        return len(self.x)

    def take(self, which: Array | slice) -> "Questions":
        laws = None if self.laws is None else self.laws[which]
        return Questions(self.kind, self.n[which], self.x[which], self.steps and self.steps.take(which), laws)

    @property
    def terms(self) -> int:
        return self.steps.terms if self.steps else 1

    @property
    def scale(self) -> Array:
        if self.kind.statistic == "sum":
            return np.ones(len(self))
        return self.n if self.kind.statistic == "mean" else np.sqrt(self.n)


Placed = tuple[Array, Questions]
"""Questions, and the number by which their caller knows each."""


def rows_of(law: Distribution) -> RowLaws | None:
    """As a batch of one, if it is made of closed-form families by sums and compounds."""
    if isinstance(law, Family):
        return Rows(law, np.ones((1, 1)), np.ones((1, 1)))
    if isinstance(law, Terms):
        if len(law.weights) > MOST_TERMS:
            return None
        return Rows(law.family.indexed(None), law.weights[None], np.ones((1, len(law.weights))))
    if isinstance(law, Repeated):
        return (inner := rows_of(law.law)) and inner.summed(float(law.n))
    if isinstance(law, Compound):
        return compound_rows(rows_of(law.count), claim_rows(law.severity))
    if isinstance(law, Linear) and law.dim == 1 and not law.shift.any() and len(law.parts) <= MOST_PARTS:
        return sum_rows([(inner := rows_of(part)) and inner.scaled(matrix[0, 0]) for part, matrix in law.parts])
    return None


def _step_rows(law: Distribution) -> RowLaws | None:
    """A step may also be shifted. A claim may not: its compound's transform would soar along a contour that bends."""
    if isinstance(law, Linear) and law.dim == 1 and law.shift.any():
        return sum_rows([rows_of(Linear(law.parts, np.zeros(1))), rows_of(Normal(law.shift[0], 0.0))])
    return rows_of(law)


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


def questions_of(problems: Mapping[int, Problem]) -> list[Placed]:
    """Those that have the form, by shape. A law that several share is read once."""
    closed: dict[int, tuple[Hashable, RowLaws | None]] = {}
    groups: dict[tuple[Kind, Hashable], list[tuple[int, SumProblem, tuple[float, ...]]]] = {}
    for number, problem in problems.items():
        if not isinstance(problem, SumProblem) or (asked := kind_and_points(problem)) is None:
            continue
        if (key := id(problem.distribution)) not in closed:
            rows = _step_rows(problem.distribution)
            closed[key] = (_shape(rows := rows.mapped(_padded)), rows) if rows and serves(rows) else (None, None)
        groups.setdefault((asked[0], closed[key][0]), []).append((number, problem, asked[1]))
    placed = []
    for (kind, shape), entries in groups.items():
        numbers, own, x = zip(*entries, strict=True)
        laws, steps = np.fromiter((problem.distribution for problem in own), object, len(own)), None
        if shape is not None:
            distinct: dict[int, int] = {}
            which = [distinct.setdefault(id(law), len(distinct)) for law in laws]
            steps = _joined([cast(RowLaws, closed[key][1]) for key in distinct])
            steps = steps if len(distinct) == len(own) else steps.take(np.array(which))
        n = np.array([problem.n for problem in own], float)
        placed.append((np.array(numbers), Questions(kind, n, np.array(x), steps, laws)))
    return placed


def gathered(pieces: Iterable[Placed]) -> list[Placed]:
    """With those of one shape joined."""
    groups: dict[Hashable, list[Placed]] = {}
    for numbers, questions in pieces:
        steps = questions.steps and questions.steps.mapped(_padded)
        key = questions.kind, steps and _shape(steps)
        groups.setdefault(key, []).append((numbers, replace(questions, steps=steps)))
    placed = []
    for group in groups.values():
        numbers, n, x = (np.concatenate(each) for each in zip(*((i, q.n, q.x) for i, q in group), strict=True))
        closed, laws = [q.steps for _, q in group if q.steps], [q.laws for _, q in group if q.laws is not None]
        steps = _joined(closed) if closed else None
        placed.append((numbers, Questions(group[0][1].kind, n, x, steps, np.concatenate(laws) if laws else None)))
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
