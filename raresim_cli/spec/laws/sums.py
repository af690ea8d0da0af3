"""The model of a sum of independent, unequal terms."""

from typing import Annotated, Any, cast

import numpy as np
from pydantic import WithJsonSchema

from raresim_cli.model.laws.composites.repeated import sum_of
from raresim_cli.model.laws.composites.terms import Terms
from raresim_cli.model.laws.families.family import Family
from raresim_cli.model.laws.law import Law
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.processes.joint import weighted_sum
from raresim_cli.model.processes.process import Distribution
from raresim_cli.spec import limits
from raresim_cli.spec.arithmetic import typed
from raresim_cli.spec.errors import Fault, Under, shown
from raresim_cli.spec.fields import (
    NUMBER,
    NUMBERS,
    RAW,
    Scope,
    about,
    as_list,
    each,
    either,
    list_of,
    numbers,
    parameter,
)
from raresim_cli.spec.laws.basic import FamilyModel
from raresim_cli.spec.laws.building import LAW, LawModel, build_law, check_count, check_same_dimension, law_model
from raresim_cli.spec.scalars import as_whole

_FEW_TERMS = 16
_FOR = {"type": "object", "additionalProperties": NUMBERS}


class Sum(LawModel, type="sum"):
    """The weighted sum of independent terms."""

    terms: Annotated[Any, RAW, WithJsonSchema(list_of(LAW))] = about("The terms' laws.", None)
    of: Annotated[Any, RAW, WithJsonSchema(LAW)] = about(
        "One law whose parameters may be lists, an entry a term.", None
    )
    copies: Annotated[Any, RAW, WithJsonSchema(NUMBER)] = about("So many independent copies of `of`.", None)
    over: Annotated[Any, RAW, WithJsonSchema(_FOR)] = about(
        "Names with lists of one length. There is a term for each position.", None, alias="for"
    )
    weights: Annotated[Any, RAW, WithJsonSchema(either(NUMBER, NUMBERS))] = about(
        "A factor of either sign for each term, or one for all. 1 by default.", None
    )

    def build(self, scope: Scope) -> Distribution:
        if (self.terms is None) == (self.of is None):
            raise Fault("Give either terms, a list of laws, or of, one law whose parameters may be lists.")
        if self.of is None:
            return self._written_out(scope)
        lists = self.lists(scope)
        with Under("of"):
            is_family = issubclass(law_model(self.of, scope.bind(lists))[0], FamilyModel)
        return self._family(self.of, "of", lists, scope) if is_family else self._one_by_one(lists, scope)

    def lists(self, scope: Scope) -> dict[str, Array]:
        """The names of `for` with their lists. Each may use those before it."""
        if self.over is None:
            return {}
        if not isinstance(self.over, dict) or not self.over:
            raise Fault(
                f"Expected names with lists, as in {{i: {{from: 1, to: 9}}}}, but found {shown(self.over)}.", "for"
            )
        if self.copies is not None:
            remedy = "For copies of each term, put a second sum with `copies` under `of`."
            raise Fault(f"`for` already gives the number of terms. {remedy}", "copies")
        lists: dict[str, Array] = {}
        for name, node in self.over.items():
            with Under("for"):
                scope.check_name(name)
            with Under("for", name):
                lists[name] = numbers(node, scope.bind(lists) if lists else scope)
                if len(lists[name]) != (count := len(next(iter(lists.values())))):
                    sizes = f"{len(lists[name])} entries, but the first has {count}"
                    raise Fault(f"This list has {sizes}. Give all lists the same length, an entry a term.")
        return lists

    def copies_and_weights(self, count: int | None, scope: Scope) -> tuple[int, Array]:
        """How often each term occurs, and the terms' weights. `count` is the number of terms, if lists have set it."""
        with Under("weights"):
            weights = np.ones(1) if self.weights is None else numbers(self.weights, scope)
        copies = None
        if self.copies is not None:
            with Under("copies"):
                copies = parameter(self.copies, scope.changed(term=None), lambda c: as_whole(c, 1, limits.STEPS))
                if count not in (None, copies):
                    raise Fault(f"The lists under `of` have {count} entries, one for each term. Leave this key out.")
            if count is None and len(weights) == 1:
                return copies, weights
        count = count or copies
        if count is None or len(weights) == count:
            return 1, weights
        if len(weights) > 1:
            sizes = f"dimension {len(weights)}, but there are {count} terms"
            raise Fault(f"The weights have {sizes}. Give one for each term, or one for all.", "weights")
        return 1, np.full(count, weights[0])

    def _written_out(self, scope: Scope) -> Distribution:
        for key, given in (("copies", self.copies), ("for", self.over)):
            if given is not None:
                raise Fault("This key goes with `of`, one law, and not with `terms`. Put this sum under `of`.", key)
        with Under("terms"):
            stacked = _stacked(as_list(self.terms), scope)
            if stacked is None:
                _check_count(len(self.terms))
                laws = each(lambda node: build_law(node, scope), self.terms)
                check_same_dimension(laws)
        if stacked is not None:
            return self._family(stacked, "terms", {}, scope)
        return weighted_sum(laws, self.copies_and_weights(len(laws), scope)[1])

    def _family(self, node: Any, key: str, lists: dict[str, Array], scope: Scope) -> Distribution:
        inner = for_terms(scope, lists, slice(None))
        with Under(key):
            family = build_law(node, inner)
        copies, weights = self.copies_and_weights(next(iter(inner.lengths), None), inner)
        if len(weights) > limits.TERMS:
            raise Fault(f"The sum has more than the limit of {limits.TERMS:,} terms. Merge equal ones.")
        return _copied(family, copies, weights) if copies > 1 else Terms(cast(Family, family), weights)

    def _one_by_one(self, lists: dict[str, Array], scope: Scope) -> Distribution:
        laws_before, inner = scope.tally.laws, for_terms(scope, lists, 0)
        laws = [self._term(lists, inner)]
        copies, weights = self.copies_and_weights(next(iter(inner.lengths), None), scope.bind(lists))
        if copies > 1:
            return _copied(laws[0], copies, weights)
        _check_count(len(weights))
        check_count(laws_before + (scope.tally.laws - laws_before) * len(weights))
        laws += [self._term(lists, for_terms(scope, lists, term)) for term in range(1, len(weights))]
        if len({law.dim for law in laws}) > 1:
            raise Fault("The terms differ in dimension. Give them all the same.", "of")
        return weighted_sum(laws, weights)

    def _term(self, lists: dict[str, Array], inner: Scope) -> Distribution:
        try:
            with Under("of"):
                return build_law(self.of, inner)
        except Fault as fault:
            if not lists or not inner.term:
                raise
            place = ", ".join(f"{name} = {entries[inner.term]:g}" for name, entries in lists.items())
            raise Fault(f"With {place}: {fault}", *fault.key) from None


def for_terms(scope: Scope, lists: dict[str, Array], term: int | slice) -> Scope:
    """The scope of a sum's `of`, for one term or for all at once."""
    values = {name: entries if isinstance(term, slice) else typed(entries[term]) for name, entries in lists.items()}
    inner = scope.bind(values) if lists else scope
    return inner.changed(term=term, lengths=[len(entries) for entries in lists.values()])


def _copied(law: Distribution, copies: int, weight: Array) -> Distribution:
    if isinstance(law, Law):
        return weighted_sum([sum_of(law, copies)], weight)
    _check_count(copies)  # each copy follows a path of its own
    return weighted_sum([law] * copies, np.repeat(weight, copies))


def _check_count(count: int) -> None:
    if count > limits.MIXED_TERMS:
        raise Fault(
            f"{count:,} terms are past the limit of {limits.MIXED_TERMS:,} for laws that are built one by one. "
            "Put one closed-form family, such as gamma or bernoulli, under `of`, with lists as its parameters."
        )


def _stacked(terms: list[Any], scope: Scope) -> dict[str, Any] | None:
    """Many terms of one family, written out one by one, as that family with lists."""
    first = terms[0]
    if len(terms) <= _FEW_TERMS or not isinstance(first, dict) or len(first) < 2 or "type" not in first:
        return None
    if not all(
        isinstance(term, dict) and term.keys() == first.keys() and term["type"] == first["type"] for term in terms
    ):
        return None
    with Under(0):
        model, keys = law_model(first, scope)
    columns = {key: [term[key] for term in terms] for key in keys}
    numeric = all(set(map(type, column)) <= {int, float} for column in columns.values())
    return {"type": first["type"], **columns} if numeric and issubclass(model, FamilyModel) else None
