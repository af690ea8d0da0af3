"""Models of the laws that are made from other laws."""

import math
from collections.abc import Callable, Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import WithJsonSchema

from raresim_cli.model.laws.composites.choice import checked_log_weights
from raresim_cli.model.laws.composites.compound import compound
from raresim_cli.model.laws.composites.mixture import mixture
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.tabulated.clipping import clipped, truncated
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.processes.joint import combined, stacked
from raresim_cli.model.processes.markov import markov_additive
from raresim_cli.model.processes.per_path import PathMixture
from raresim_cli.model.processes.process import Distribution, as_process
from raresim_cli.spec.errors import Fault, Under
from raresim_cli.spec.fields import (
    NULL,
    NUMBER,
    NUMBERS,
    RAW,
    Matrix,
    Numbers,
    Scope,
    about,
    any_array,
    as_list,
    check_dimension,
    each,
    either,
    list_of,
    numbers,
    one_of,
    parameter,
    reader,
)
from raresim_cli.spec.laws.building import (
    LAW,
    LawField,
    LawModel,
    LawsField,
    build_law,
    check_same_dimension,
    check_size,
    one_draw,
)
from raresim_cli.spec.scalars import as_number, choose


def _vector(value: Any, scope: Scope) -> Array:
    """A list is a vector, except in the `of` of a sum, where it has an entry a term."""
    return numbers(value, scope) if scope.term is None else np.array([parameter(value, scope)])


def _end(value: Any, scope: Scope) -> float | None:
    return None if value is None else float(parameter(value, scope, as_number))


def _initial(value: Any, scope: Scope) -> Array | None:
    if isinstance(value := scope.listed(value), str):
        choose(value, ["stationary"], "initial law", "Or give a list of probabilities.")
    return None if value is None or isinstance(value, str) else numbers(value, scope)


Vector = Annotated[Array, reader(_vector), WithJsonSchema(either(NUMBER, NUMBERS))]
End = Annotated[float | None, reader(_end), WithJsonSchema(either(NUMBER, NUMBERS, NULL))]


class Independent(LawModel, type="independent"):
    """A vector of independent laws."""

    components: LawsField = about("The laws of the coordinates, in order.")

    def build(self, scope: Scope) -> Distribution:
        check_size(sum(law.dim for law in self.components), "components")
        return stacked(self.components)


class Affine(LawModel, type="affine"):
    """matrix @ X + shift, or scale * X + shift."""

    of: LawField = about("The law of X.")
    matrix: Matrix | None = about("A list of rows, each with an entry for every coordinate of X.", None)
    scale: Vector | None = about("A factor, or one for each coordinate.", None)
    shift: Vector | None = about("A number, or one for each coordinate of the result.", None)

    def build(self, scope: Scope) -> Distribution:
        if self.matrix is None:
            matrix = np.diag(_spread(self.scale, 1.0, self.of.dim, "scale"))
        elif self.scale is None:
            matrix = self.matrix
            check_dimension(matrix.shape[1], self.of.dim, "matrix", 0, holder="the law under `of`")
            check_size(len(matrix), "matrix")
        else:
            raise Fault("Give either matrix or scale, not both.", "scale")
        return combined([self.of], [matrix], _spread(self.shift, 0.0, len(matrix), "shift"))


def _spread(vector: Array | None, default: float, dim: int, key: str) -> Array:
    if vector is None or len(vector) == 1:
        return np.full(dim, default if vector is None else vector[0])
    check_dimension(len(vector), dim, key, holder="the law")
    return vector


class LimitedModel(LawModel):
    limiter: ClassVar[Callable[[Law, float, float], Law]]
    of: LawField = about("A scalar law.")
    low: End = about("The lower limit.", None)
    high: End = about("The upper limit.", None)

    def build(self, scope: Scope) -> Distribution:
        if self.low is None and self.high is None:
            raise Fault("There is no limit. Give low, high or both.")
        if self.of.dim != 1:
            raise Fault(f"This law has dimension {self.of.dim}. Put limits on each scalar component instead.", "of")
        low, high = -math.inf if self.low is None else self.low, math.inf if self.high is None else self.high
        return type(self).limiter(one_draw(self.of, "clipped or truncated", "of"), low, high)


class Clipped(LimitedModel, type="clipped"):
    """A law whose values beyond a limit are moved to it, which leaves an atom there."""

    limiter = clipped


class Truncated(LimitedModel, type="truncated"):
    """A law given that it lies within limits."""

    limiter = truncated


def _components(nodes: Any, scope: Scope) -> list[Distribution]:
    """Entries that are written alike give one object, so that a mixture can merge them."""
    laws: dict[str, Distribution] = {}

    def law(node: Any) -> Distribution:
        if (text := repr(node)) not in laws:
            laws[text] = build_law(node, scope)
        return laws[text]

    return each(law, nodes)


class Mixture(LawModel, type="mixture"):
    """One of several laws, drawn at random."""

    components: Annotated[list[Distribution], reader(_components), WithJsonSchema(list_of(LAW))] = about("The laws.")
    weights: Numbers | None = about("Their probabilities, adding up to 1. Equal by default.", None)
    per: Annotated[str, *one_of("choice", "step", "path")] = about(
        "Whether a component is drawn at every step, or once for all n steps.", "step"
    )

    def build(self, scope: Scope) -> Distribution:
        count = len(self.components)
        weights = np.full(count, 1 / count) if self.weights is None else self.weights
        check_dimension(len(weights), count, "weights", holder="`components`")
        check_same_dimension(self.components, "components")
        drawn, log_weights = _merged(*checked_log_weights(self.components, weights))
        if self.per == "path":
            return PathMixture([as_process(component) for component in drawn], log_weights)
        role = "a component of a mixture with per: step"
        return mixture([one_draw(component, role, "components") for component in drawn], log_weights)


def _merged(laws: Sequence[Distribution], log_weights: Array) -> tuple[list[Distribution], Array]:
    totals: dict[Distribution, float] = {}
    for law, log_weight in zip(laws, log_weights, strict=True):
        totals[law] = float(np.logaddexp(totals.get(law, -np.inf), log_weight))
    return list(totals), np.array(list(totals.values()))


class Compound(LawModel, type="compound"):
    """The sum of a random number of independent claims."""

    count: LawField = about("The law of the number of claims.")
    severity: LawField = about("The law of one claim.")

    def build(self, scope: Scope) -> Distribution:
        count = one_draw(self.count, "the count of a compound law", "count")
        return compound(count, one_draw(self.severity, "the severity of a compound law", "severity"))


class Markov(LawModel, type="markov"):
    """Steps whose laws follow a finite Markov chain."""

    transition: Matrix = about("The transition matrix; each row adds up to 1.")
    initial: Annotated[Array | None, reader(_initial), WithJsonSchema(either(NUMBERS, {"const": "stationary"}))] = (
        about("The law of the state before step 1. Stationary by default.", None)
    )
    increments: Annotated[Any, RAW, WithJsonSchema(either(list_of(either(LAW, list_of(LAW))), NUMBERS))] = about(
        "Numbers or laws: a list by arrival state, or a matrix by transition."
    )

    def build(self, scope: Scope) -> Distribution:
        states = len(self.transition)
        check_dimension(self.transition.shape[1], states, "transition", 0, holder="the list of rows")
        check_size(states, "transition")
        if self.initial is not None:
            check_dimension(len(self.initial), states, "initial", holder="`transition`")
        with Under("increments"):
            increments = self._increments(states, scope)
        return markov_additive(self.transition, self.initial, increments)

    def _increments(self, states: int, scope: Scope) -> list[list[Law]]:
        def row(nodes: Any) -> list[Law]:
            laws = each(lambda node: one_draw(build_law(node, scope), "an increment of a markov law"), nodes)
            check_dimension(len(laws), states, holder="`transition`")
            check_same_dimension(laws)
            return laws

        nodes = scope.listed(self.increments)
        is_table = isinstance(nodes, dict) and "type" not in nodes
        nodes = any_array(nodes, scope).tolist() if is_table else [scope.listed(node) for node in as_list(nodes)]
        if not isinstance(nodes[0], list):
            return [row(nodes)] * states
        check_dimension(len(nodes), states, holder="`transition`")
        rows = each(row, nodes)
        check_same_dimension([laws[0] for laws in rows])
        return rows
