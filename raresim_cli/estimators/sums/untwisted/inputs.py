"""A law as a function of independent inputs, each of which is a function of one score."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from raresim_cli.estimators.sums.untwisted.scores import Scores, StepScores, scores_of
from raresim_cli.estimators.sums.ways import single_terms
from raresim_cli.model.laws.composites.compound import Compound
from raresim_cli.model.laws.composites.linear import Linear
from raresim_cli.model.laws.composites.mixture import Mixture
from raresim_cli.model.laws.composites.repeated import Repeated
from raresim_cli.model.laws.composites.sampled_limits import SampledClipped
from raresim_cli.model.laws.composites.terms import Terms
from raresim_cli.model.laws.families.continuous import Normal
from raresim_cli.model.laws.families.gaussian import Gaussian
from raresim_cli.model.laws.functions.sampled_function import definition_of
from raresim_cli.model.laws.law import Law
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.clock import checkpoint

Source = Callable[[int, Array], Array]
"""For the number of an input, and the row that each of its draws belongs to: their scores."""
_STANDARD = Normal(0.0, 1.0)
_MOST_TERMS = 200
"""Tuning: each unlike term of a list takes a table of its own, in some hundredths of a second."""


@dataclass(frozen=True, eq=False)
class Input:
    number: int
    scores: Scores

    def __call__(self, source: Source, rows: Array) -> Array:
        checkpoint()
        return self.scores.value(source(self.number, rows))


@dataclass(frozen=True, eq=False)
class _Combination:
    parts: "list[tuple[Recipe, Array]]"
    shift: Array

    def __call__(self, source: Source, rows: Array) -> Array:
        draws = np.hstack([part(source, rows) for part, _ in self.parts])
        return draws @ np.hstack([matrix for _, matrix in self.parts]).T + self.shift


@dataclass(frozen=True, eq=False)
class _Choice:
    which: Input
    components: "list[Recipe]"
    dim: int

    def __call__(self, source: Source, rows: Array) -> Array:
        which, values = self.which(source, rows)[:, 0], np.empty((len(rows), self.dim))
        for j, component in enumerate(self.components):
            values[which == j] = component(source, rows[which == j])
        return values


@dataclass(frozen=True, eq=False)
class _Copies:
    count: "Recipe | int"
    term: "Recipe"

    def __call__(self, source: Source, rows: Array) -> Array:
        counts = self.count if isinstance(self.count, int) else np.rint(self.count(source, rows)[:, 0]).astype(np.intp)
        owners = np.repeat(np.arange(len(rows)), counts)
        terms = self.term(source, rows[owners])
        return np.column_stack([np.bincount(owners, column, len(rows)) for column in terms.T])


@dataclass(frozen=True, eq=False)
class _Formula:
    values: Callable[[list[Array]], Array]
    arguments: "list[Recipe]"

    def __call__(self, source: Source, rows: Array) -> Array:
        return self.values([argument(source, rows) for argument in self.arguments])


def _clipped(low: float, high: float, draws: list[Array]) -> Array:
    return np.clip(draws[0], low, high)


Recipe = Callable[[Source, Array], Array]
"""Gives one value, shape (len(rows), dim), for each entry of `rows`."""


def recipe_of(law: Law, inputs: list[Input]) -> Recipe:
    """Appends the law's inputs to the list. The copies of a term share theirs. Raises NumericalFailure."""

    def new(scores: Scores) -> Input:
        inputs.append(Input(len(inputs), scores))
        return inputs[-1]

    if (function := definition_of(law)) is not None:
        return _Formula(function.values, [recipe_of(each.law, inputs) for each in function.inputs])
    match law:
        case Linear():
            return _Combination([(recipe_of(part, inputs), matrix) for part, matrix in law.parts], law.shift)
        case Gaussian() if law.root.size:
            return _Combination([(new(scores_of(_STANDARD)), column[:, None]) for column in law.root.T], law.centre)
        case Normal() if law.atoms() is None:
            return _Combination([(new(scores_of(_STANDARD)), np.sqrt(law.hessian(np.zeros(1))))], law.mean)
        case Terms() if len(law.weights) <= _MOST_TERMS:
            return _Combination([(recipe_of(term, inputs), weight) for term, weight in single_terms(law)], np.zeros(1))
        case Mixture():
            order = np.argsort(-law.log_weights, kind="stable")
            which = new(StepScores.of(order[:, None], law.log_weights[order]))
            return _Choice(which, [recipe_of(each, inputs) for each in law.laws], law.dim)
        case SampledClipped():
            return _Formula(partial(_clipped, law.low, law.high), [recipe_of(law.law, inputs)])
        case Repeated():
            return _Copies(law.n, recipe_of(law.law, inputs))
        case Compound():
            return _Copies(recipe_of(law.count, inputs), recipe_of(law.severity, inputs))
    return new(scores_of(law))
