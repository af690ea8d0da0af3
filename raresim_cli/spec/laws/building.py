"""From a law's `type` to its model, and from its node in the spec to the law."""

import re
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, Any

from pydantic import WithJsonSchema

from raresim_cli.model.laws.law import Law
from raresim_cli.model.processes.process import Distribution
from raresim_cli.spec import limits
from raresim_cli.spec.errors import Fault, Under, shown, suggestion, together, unknown_key
from raresim_cli.spec.fields import (
    Model,
    Scope,
    each,
    list_of,
    parameter,
    reader,
    ref,
)
from raresim_cli.spec.formula import names_in
from raresim_cli.spec.scalars import canonical, choose, is_numeral

_MODULES = ("basic", "composite", "sums", "derived", "conditional", "named")
_TYPES: dict[str, type["LawModel"]] = {}
_OTHER_NAMES = {
    "gaussian": "{type: normal, mean: 0, sd: 1}",
    "t": "{type: student_t, df: 5}",
    "gpd": "{type: generalized_pareto, shape: 0.5}",
    "erlang": "{type: gamma, shape: 2, rate: 1}",
}
"""Laws that people ask for by name. The nearest spelling would be another law, or none."""


class LawModel(Model):
    """The keys of one `type`, which a subclass declares as `class X(LawModel, type="x")`."""

    def __init_subclass__(cls, type: str = "", **options: Any) -> None:
        super().__init_subclass__(**options)
        if type:
            _TYPES[type] = cls

    def build(self, scope: Scope) -> Distribution:
        raise NotImplementedError


def law_types(wanted: str = "") -> dict[str, type[LawModel]]:
    """The models by `type`: all of them, or enough to hold the wanted one. Defining a model costs start-up time."""
    for module in _MODULES:
        if wanted not in _TYPES:
            import_module(f"raresim_cli.spec.laws.{module}")
    return _TYPES


def _is_type(text: str, scope: Scope) -> bool:
    """Whether text in the place of a law is meant as a type. If not, it is a formula for a constant."""
    names = names_in(text)
    if not names or is_numeral(text) or re.search(r"[*/^+()%]", text):
        return False
    if not names <= {*scope.names, *scope.local}:
        return names.isdisjoint({*scope.names, *scope.local})
    if canonical(text) in law_types(canonical(text)):
        raise Fault(f"{shown(text)} is both a type of law and a name, which would shadow it. Rename the name.")
    return False


def law_model(node: Any, scope: Scope) -> tuple[type[LawModel], dict[str, Any]]:
    """The model that a law's `type` names, and the law's other keys."""
    call = re.match(r"\s*(\w+)\s*\(", node) if isinstance(node, str) else None
    if call and canonical(call[1]) in law_types(canonical(call[1])):
        keys = "".join(f", {key}: ..." for key in law_types()[canonical(call[1])].keys()[:2])
        raise Fault(f"A law is a mapping, not a call. Write {{type: {canonical(call[1])}{keys}}}.")
    if isinstance(node, str) and _is_type(node, scope):
        node = {"type": node}
    elif isinstance(node, int | float | str):
        node = {"type": "discrete", "values": parameter(node, scope)}
    if not isinstance(node, dict):
        raise Fault(f"Expected a law, but found {shown(node)}. Write one such as {{type: exponential, rate: 1}}.")
    if "type" not in node:
        if unspaced := [key for key in node if re.search("[:=]", key)]:
            raise together(unknown_key(key, ()) for key in unspaced)
        raise Fault(f"This key is missing. Add it. {suggestion('', law_types())}", "type")
    if example := _OTHER_NAMES.get(canonical(str(node["type"])).replace("_", "")):
        raise Fault(f"Unknown distribution type {shown(node['type'])}. Write this law like {example}.", "type")
    with Under("type"):
        types = law_types(str(node["type"]))
        model = types[
            choose(node["type"], types, "distribution type", "See `raresim list laws`; others come with type: scipy.")
        ]
    return model, {key: value for key, value in node.items() if key != "type"}


def build_law(node: Any, scope: Scope) -> Distribution:
    """The law that a node describes, built again only where a name that it reads has changed."""
    law = scope.once(lambda: _build(node, scope), node, "law")
    check_count(scope.tally.laws)
    return law


def _build(node: Any, scope: Scope) -> Distribution:
    scope.tally.laws += 1
    model, keys = law_model(node, scope)
    with Under():
        law = model.read(keys, scope).build(scope)
    check_size(law.dim)
    return law


def check_count(laws: int) -> None:
    if laws > limits.LAWS:
        raise Fault(f"The distribution is made of more than the limit of {limits.LAWS:,} laws. Simplify it.")


def check_size(dim: int, *key: str) -> None:
    if dim > limits.DIMENSION:
        raise Fault(f"The dimension, {dim}, is past the limit of {limits.DIMENSION}. Use fewer coordinates.", *key)


LAW = ref("Law")
LawField = Annotated[Distribution, reader(build_law), WithJsonSchema(LAW)]
LawsField = Annotated[
    list[Distribution],
    reader(lambda value, scope: each(lambda item: build_law(item, scope), value)),
    WithJsonSchema(list_of(LAW)),
]


def check_same_dimension(laws: Sequence[Distribution], *key: str | int) -> None:
    for index, law in enumerate(laws):
        if law.dim != laws[0].dim:
            sizes = f"dimension {law.dim}, but the first has dimension {laws[0].dim}"
            raise Fault(f"This law has {sizes}. Give them all the same.", *key, index)


def one_draw(distribution: Distribution, role: str, *key: str) -> Law:
    """The law, where a process cannot stand."""
    if isinstance(distribution, Law):
        return distribution
    raise Fault(
        f"A markov law or a law with per: path cannot be {role}: it describes a whole path, not one draw. "
        "Make it the outer law instead.",
        *key,
    )
