"""The `methods` of a spec. A method's options are the fields of its dataclass."""

import dataclasses
from functools import cache, partial
from typing import Annotated, Any, get_args, get_origin, get_type_hints

from pydantic import WithJsonSchema, create_model

from raresim_cli.estimators.contract import Method
from raresim_cli.estimators.registry import METHOD_NAMES, method_class
from raresim_cli.model.laws.law import Law
from raresim_cli.model.problems import Problem
from raresim_cli.spec.errors import Fault, Under, shown
from raresim_cli.spec.fields import (
    MATRIX,
    NUMBER,
    NUMBERS,
    Model,
    Number,
    Scope,
    Text,
    about,
    as_text,
    each,
    either,
    numbers,
    numeric,
    reader,
)
from raresim_cli.spec.laws.building import LawField
from raresim_cli.spec.scalars import as_whole, choose, is_one_line

Labelled = tuple[tuple[str, Method], ...]


def _vectors(value: Any, scope: Scope) -> tuple[tuple[float, ...], ...]:
    """A list whose entries are numbers or vectors."""
    value = scope.listed(value)
    items = value if isinstance(value, list) else numbers(value, scope).tolist()
    return tuple(each(lambda item: tuple(numbers(item, scope).tolist()), items))


_OPTION_TYPES: dict[Any, Any] = {
    float: Number,
    int: Annotated[int, numeric(as_whole), WithJsonSchema(NUMBER)],
    str: Text,
    tuple: Annotated[
        tuple[float, ...],
        reader(lambda value, scope: tuple(numbers(value, scope).tolist())),
        WithJsonSchema(either(NUMBER, NUMBERS)),
    ],
    tuple[tuple[float, ...], ...]: Annotated[
        tuple[tuple[float, ...], ...], reader(_vectors), WithJsonSchema(either(NUMBER, MATRIX))
    ],
}


class MethodModel(Model):
    """A method with its options."""

    name: Text = about("The method's name.")
    label: Text | None = about("What the results call it. Its name by default.", None)


def _options(method: type[Any]) -> list[dataclasses.Field[Any]]:
    return [option for option in dataclasses.fields(method) if option.init] if dataclasses.is_dataclass(method) else []


@cache
def method_model(method: type[Method]) -> type[MethodModel]:
    hints, fields = get_type_hints(method), {}
    for option in _options(method):
        hint = hints[option.name]
        optional = type(None) in get_args(hint)
        kind = get_args(hint)[0] if optional else hint
        annotation = (
            LawField if Law in get_args(hint) else _OPTION_TYPES.get(kind) or _OPTION_TYPES[get_origin(kind) or kind]
        )
        default = ... if option.default is dataclasses.MISSING else option.default
        description = option.metadata.get("description", f"It is an option of {method.name}.")
        fields[option.name] = (annotation | None if optional else annotation, about(description, default))
    return create_model(method.__name__, __base__=MethodModel, **fields)  # type: ignore[call-overload]


def entries(node: Any) -> list[Any]:
    """The spec's methods as a list: one alone needs no brackets."""
    if node == []:
        raise Fault("The list is empty. Name a method, or leave the key out for auto.")
    return node if isinstance(node, list) else [node]


def name_and_label(entry: Any) -> tuple[str, str]:
    if isinstance(entry, str) and "," in entry:
        raise Fault(f"{shown(entry)} is taken as one name. Write a list as [oet, naive], or repeat --method.")
    if not isinstance(entry, dict):
        name = choose(entry, METHOD_NAMES, "method")
        return name, name
    if "name" not in entry:
        raise Fault("This key is missing. Write a method with options as {name: sp-is, a: 2}.", "name")
    with Under("name"):
        name = choose(entry["name"], METHOD_NAMES, "method")
    with Under("label"):
        label = name if entry.get("label") is None else as_text(entry["label"])
        if not is_one_line(label):
            raise Fault(f"{shown(label)} cannot label a row. Give one line of text.")
    return name, label


def labels_of(node: Any) -> list[str]:
    labels = each(lambda entry: name_and_label(entry)[1], entries(node))
    for index, label in enumerate(labels):
        if label in labels[:index]:
            raise Fault(f"Two methods are both called '{label}'. Remove one, or give it a `label` of its own.", index)
    return labels


def build_methods(node: Any, problem: Problem, scope: Scope) -> Labelled:
    """The methods that a node names, built once and checked against this problem."""
    methods: Labelled = scope.once(lambda: _build_all(node, problem, scope), node, "methods", problem.command)
    for index, (label, method) in enumerate(methods):
        with Under(index):
            if reason := method.refusal(problem):
                raise _refusal(label, reason, problem)
    return methods


def check_options(node: Any, command: str, scope: Scope) -> None:
    """Raises the faults of names and options, which need no problem to be seen."""

    def check(entry: Any) -> None:
        method = method_class(name_and_label(entry)[0], command)
        if method and isinstance(entry, dict):
            method_model(method).read(entry, scope)

    each(check, entries(node))


def twisting_methods(problem: Problem) -> Labelled:
    """Those that apply. Where none does, `auto` has the verdict that no twist exists."""
    applicable = _applicable(problem)
    methods = tuple(entry for entry in applicable if entry[1].is_twisting) or tuple(
        e for e in applicable if e[0] == "auto"
    )
    if not methods:
        reasons = (method.refusal(problem) for _, method in _defaults(problem.command) if method.is_twisting)
        raise Fault(f"No twisting method applies, so there is nothing to judge. {next(reasons)}", "distribution")
    return methods


def _build_all(node: Any, problem: Problem, scope: Scope) -> Labelled:
    def build(entry: Any) -> Method:
        return scope.once(partial(_build, entry, problem, scope), entry, "method", problem.command)

    return tuple(zip(labels_of(node), each(build, entries(node)), strict=True))


def _build(entry: Any, problem: Problem, scope: Scope) -> Method:
    name, label = name_and_label(entry)
    method = method_class(name, problem.command)
    if method is None:
        raise _refusal(label, f"it does not answer the `{problem.command}` command.", problem)
    if not isinstance(entry, dict) and _needs_nothing(method):
        return method()
    model = method_model(method).read(entry if isinstance(entry, dict) else {"name": name}, scope)
    return method(**{key: getattr(model, key) for key in model.model_fields_set - {"name", "label"}})


def _needs_nothing(method: type[Method]) -> bool:
    return all(option.default is not dataclasses.MISSING for option in _options(method))


@cache
def _defaults(command: str) -> Labelled:
    classes = ((name, method_class(name, command)) for name in METHOD_NAMES)
    return tuple((name, method()) for name, method in classes if method and _needs_nothing(method))


def _applicable(problem: Problem) -> Labelled:
    return tuple((name, method) for name, method in _defaults(problem.command) if not method.refusal(problem))


def _refusal(label: str, reason: str, problem: Problem) -> Fault:
    others = ", ".join(name for name, _ in _applicable(problem))
    remedy = f"Methods that can apply: {others}." if others else "No other method applies either."
    return Fault(f"{label} cannot apply: {reason.rstrip('.')}. {remedy}")
