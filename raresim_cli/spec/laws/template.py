"""A law whose parameters use names that get their values later: from a common factor, or from a table's rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from raresim_cli.model.errors import ModelError
from raresim_cli.model.laws.families.family import Family
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.processes.process import Distribution
from raresim_cli.spec.errors import Fault, Under, join_key
from raresim_cli.spec.fields import Scope, any_array
from raresim_cli.spec.laws.basic import FamilyModel
from raresim_cli.spec.laws.building import build_law, law_model
from raresim_cli.spec.laws.sums import Sum, for_terms


class Stack(NamedTuple):
    """Many laws at once. Each is the sum of `copies` copies of a weighted sum of terms from one family."""

    family: Family
    """Its parameters are numbers, or have the shape (laws, terms)."""
    weights: Array
    """Shape (laws, terms)."""
    copies: int


class Template:
    """The law of a node at any values of some names. It can be pickled, and used from several threads."""

    def __init__(self, node: Any, scope: Scope, example: Mapping[str, float]) -> None:
        """Builds the law at the `example` values, so that a slip in the spec is a Fault here and now."""
        self._node, self._scope = node, scope.afresh().changed(term=None)
        self.example = build_law(node, scope.changed(term=None).bind(example))

    def law(self, values: Mapping[str, float]) -> Distribution:
        """Raises ModelError, with the key below the node, where the values make a parameter invalid."""
        try:
            return build_law(self._node, self._scope.afresh().bind(values))
        except Fault as fault:
            place = ", ".join(f"{name} = {value:.6g}" for name, value in values.items())
            raise ModelError(f"With {place}: {fault}", join_key(fault.key)) from None

    def stack(self, values: Mapping[str, Array]) -> Stack | None:
        """The laws at many values, as `stack_of` gives them."""
        columns = {name: np.asarray(entries, float)[:, None] for name, entries in values.items()}
        scope = replace(self._scope.afresh().bind(columns), batch=frozenset(columns))
        return stack_of(self._node, scope, len(next(iter(columns.values()))))


def stack_of(node: Any, scope: Scope, count: int) -> Stack | None:
    """A node's laws at the `count` values of the scope's batch, with no loop over them.

    None unless the node is a closed-form family, or a `sum` of one, and valid at every value. The laws must then be
    built one at a time, which also names any fault.
    """
    try:
        with Under():
            return _stack(node, scope, count)
    except Fault:
        return None


def _stack(node: Any, scope: Scope, count: int) -> Stack | None:
    model, keys = law_model(node, scope)
    total = Sum.read(keys if model is Sum else {"of": node}, scope)
    if total.of is None:
        return None
    inner = for_terms(scope, total.lists(scope), slice(None))
    model, keys = law_model(total.of, inner)
    if not issubclass(model, FamilyModel):
        return None
    stated = model.read(keys, inner)
    weights = any_array(1 if total.weights is None else total.weights, inner)
    arrays = {key: value for key, value in stated if np.ndim(value)}
    shapes = [(count, 1), *((length,) for length in inner.lengths), *map(np.shape, arrays.values()), weights.shape]
    if weights.ndim > 1 and not isinstance(total.weights, str):  # a list with the batch inside its entries
        return None
    if len({shape[-1] for shape in shapes if shape} - {1}) > 1:
        return None
    shape = np.broadcast_shapes(*shapes)
    copies = 1 if total.copies is None or shape[1] > 1 else int(scope.number(total.copies))
    # A family checks its parameters as lists.
    flat = {key: np.broadcast_to(value, shape).ravel() for key, value in arrays.items()}
    family = cast(Family, stated.model_copy(update=flat).build(inner))
    shaped = {name: value.reshape(shape) for name, value in family.parameters.items() if np.ndim(value)}
    return Stack(family.replaced(**shaped), np.broadcast_to(weights, shape), copies)
