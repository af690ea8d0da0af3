"""The `solve` of a spec: which value is unknown, where it lies, and what it is to achieve."""

from collections.abc import Iterator
from decimal import Decimal
from typing import Annotated, Any

from pydantic import WithJsonSchema

from raresim_cli.spec.edits import parse_key
from raresim_cli.spec.errors import Fault, Key, Under, join_key, shown
from raresim_cli.spec.fields import NUMBER, Model, Scope, Text, about, as_text, each, list_of, reader, simple
from raresim_cli.spec.formula import has_steps, names_in
from raresim_cli.spec.known import any_magnitude
from raresim_cli.spec.scalars import as_finite, choose

_NUMBER_KEYS = ("at", "threshold", "probability", "level", "floor")
"""Keys of the top level that `for` may name, unless a formula uses the word as a name."""
_NOT_OF_THE_MODEL = ("solve", "sweep", "known", "seed", "samples", "name", "description", "data_files")


def _unknown(value: Any) -> Key:
    """A name stands for its key under `let`."""
    key = parse_key(as_text(value))
    if key[0] in _NOT_OF_THE_MODEL and len(key) > 1:
        raise Fault(f"{join_key(key)} is no part of the question. Give n, a name that a formula uses, or a dotted key.")
    return key if len(key) > 1 or key == ("n",) else ("let", *key)


def _ends(node: Any, scope: Scope) -> tuple[float, float]:
    node = scope.listed(node)
    if not isinstance(node, list) or len(node) != 2:
        raise Fault(f"Expected the two ends of the search, such as [1, 100], but found {shown(node)}.")
    low, high = sorted(each(lambda end: as_finite(scope.number(end)), node))
    if low == high:
        raise Fault("The two ends are equal. Give a range that holds the solution.")
    return low, high


def _target(node: Any, scope: Scope) -> Decimal:
    if isinstance(scope.listed(node), list | dict):
        raise Fault("Expected one number. For several targets, write sweep: {solve.target: [...]}.")
    return any_magnitude(node, scope)


def _switch(value: Any) -> bool:
    return choose(str(value), ("true", "false"), "value") == "true"


class Solve(Model):
    """Finds the value of a name at which a quantity meets a target."""

    key: Annotated[Key, simple(_unknown), WithJsonSchema({"type": "string"})] = about(
        "It is the unknown: n, a name that formulas use, or a key.", alias="for"
    )
    between: Annotated[tuple[float, float], reader(_ends), WithJsonSchema(list_of(NUMBER))] = about(
        "It holds the two ends of the search, such as [1, 100]."
    )
    target: Annotated[Decimal, reader(_target), WithJsonSchema(NUMBER)] = about("It is the value to meet.")
    quantity: Text | None = about("The quantity that is to meet it. The first by default.", None)
    whole: Annotated[bool, simple(_switch), WithJsonSchema({"enum": [True, False, "true", "false"]})] = about(
        "Whether only whole values count. They do anyway where the spec takes no others.", False
    )


def solved_key(tree: dict[str, Any]) -> Key | None:
    """The unknown's key, which must be known before any formula is read."""
    node = tree.get("solve")
    if not isinstance(node, dict) or node.get("for") is None:
        return None
    with Under("solve", "for"):
        key = _unknown(node["for"])
    is_key = key[0] == "let" and key[1] in _NUMBER_KEYS and not any(key[1] in names_in(text) for text in _model(tree))
    return key[1:] if is_key else key


def uses_steps(tree: dict[str, Any]) -> bool:
    """Whether a formula of the model rounds, so that a quantity may jump even under a continuous law."""
    return any(map(has_steps, _model(tree)))


def _model(tree: dict[str, Any]) -> Iterator[str]:
    """The texts that may be formulas of the law or the question."""
    return _texts([value for key, value in tree.items() if key not in _NOT_OF_THE_MODEL])


def _texts(node: Any) -> Iterator[str]:
    if isinstance(node, str):
        yield node
    elif isinstance(node, list | dict):
        for item in node.values() if isinstance(node, dict) else node:
            yield from _texts(item)
