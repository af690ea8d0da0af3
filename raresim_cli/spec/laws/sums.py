"""The model of a sum of independent, unequal terms."""

from dataclasses import replace
from typing import Annotated, Any, cast

import numpy as np
from pydantic import WithJsonSchema

from raresim_cli.model.laws.composites.terms import Terms
from raresim_cli.model.laws.families.family import Family
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.processes.joint import weighted_sum
from raresim_cli.model.processes.process import Distribution
from raresim_cli.spec import limits
from raresim_cli.spec.errors import Fault, Under
from raresim_cli.spec.fields import RAW, Numbers, Scope, about, as_list, each, list_of
from raresim_cli.spec.laws.basic import FamilyModel
from raresim_cli.spec.laws.building import LAW, LawModel, build_law, check_same_dimension, law_model

_FEW_TERMS = 16


class Sum(LawModel, type="sum"):
    """The weighted sum of independent terms."""

    terms: Annotated[Any, RAW, WithJsonSchema(list_of(LAW))] = about("The terms' laws.", None)
    of: Annotated[Any, RAW, WithJsonSchema(LAW)] = about(
        "One law whose parameters may be lists, an entry a term.", None
    )
    weights: Numbers | None = about("A factor of either sign for each term, or one for all. 1 by default.", None)

    def build(self, scope: Scope) -> Distribution:
        if (self.terms is None) == (self.of is None):
            raise Fault("Give either terms, a list of laws, or of, one law whose parameters may be lists.")
        if self.of is not None:
            with Under("of"):
                is_family = issubclass(law_model(self.of)[0], FamilyModel)
            return self._family(self.of, "of", scope) if is_family else self._one_by_one(scope)
        with Under("terms"):
            stacked = _stacked(as_list(self.terms))
            if stacked is None:
                _check_count(len(self.terms))
                laws = each(lambda node: build_law(node, scope), self.terms)
                check_same_dimension(laws)
        if stacked is not None:
            return self._family(stacked, "terms", scope)
        return weighted_sum(laws, self._weights(len(laws)))

    def _weights(self, count: int | None) -> Array:
        weights = np.ones(1) if self.weights is None else self.weights
        if count is None or len(weights) == count:
            return weights
        if len(weights) > 1:
            sizes = f"dimension {len(weights)}, but there are {count} terms"
            raise Fault(f"The weights have {sizes}. Give one for each term, or one for all.", "weights")
        return np.full(count, weights[0])

    def _family(self, node: Any, key: str, scope: Scope) -> Distribution:
        inner = replace(scope, term=slice(None), lengths=[])
        with Under(key):
            family = build_law(node, inner)
        weights = self._weights(next(iter(inner.lengths), None))
        if len(weights) > limits.TERMS:
            raise Fault(f"The sum has more than the limit of {limits.TERMS:,} terms. Merge equal ones.")
        return Terms(cast(Family, family), weights)

    def _one_by_one(self, scope: Scope) -> Distribution:
        inner = replace(scope, term=0, lengths=[])
        with Under("of"):
            laws = [build_law(self.of, inner)]
        weights = self._weights(next(iter(inner.lengths), None))
        _check_count(len(weights))
        for inner.term in range(1, len(weights)):
            with Under("of"):
                laws.append(build_law(self.of, inner))
        scope.laws_built = inner.laws_built
        return weighted_sum(laws, weights)


def _check_count(count: int) -> None:
    if count > limits.MIXED_TERMS:
        raise Fault(
            f"{count:,} terms are past the limit of {limits.MIXED_TERMS:,} for laws that are built one by one. "
            "Put one closed-form family, such as gamma or bernoulli, under `of`, with lists as its parameters."
        )


def _stacked(terms: list[Any]) -> dict[str, Any] | None:
    """Many terms of one family, written out one by one, as that family with lists."""
    first = terms[0]
    if len(terms) <= _FEW_TERMS or not isinstance(first, dict) or len(first) < 2 or "type" not in first:
        return None
    if not all(
        isinstance(term, dict) and term.keys() == first.keys() and term["type"] == first["type"] for term in terms
    ):
        return None
    with Under(0):
        model, keys = law_model(first)
    columns = {key: [term[key] for term in terms] for key in keys}
    numeric = all(set(map(type, column)) <= {int, float} for column in columns.values())
    return {"type": first["type"], **columns} if numeric and issubclass(model, FamilyModel) else None
