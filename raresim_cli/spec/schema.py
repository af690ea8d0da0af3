"""The JSON Schema of a spec, from the models that validate it."""

from typing import Any

from raresim_cli.estimators.registry import METHOD_NAMES, method_class
from raresim_cli.spec.boundaries import Boundaries, BoundaryTable
from raresim_cli.spec.events import Cone, Event, Paraboloid
from raresim_cli.spec.fields import FORMULA, NUMBER, NUMBERS, Column, Model, Range, Schema, either, ref
from raresim_cli.spec.known import KnownValue
from raresim_cli.spec.laws.building import law_types
from raresim_cli.spec.methods import method_model
from raresim_cli.spec.solve import Solve
from raresim_cli.spec.top import QUESTIONS, Spec

_PARTS = (Column, Range, Event, Cone, Paraboloid, Boundaries, BoundaryTable, KnownValue, Solve)


def json_schema() -> dict[str, Any]:
    laws = {f"law.{name}": _tagged(model, "type", name) for name, model in law_types().items()}
    laws["law.scipy"]["additionalProperties"] = either(NUMBER, NUMBERS)
    classes = {(name, method_class(name, command)): None for name in METHOD_NAMES for command in QUESTIONS}
    methods = {
        f"method.{method.__name__}": _tagged(method_model(method), "name", name) for name, method in classes if method
    }
    definitions = {
        "Number": FORMULA | {"description": "A number or a formula."},
        "Law": either(*map(ref, laws), {"enum": list(law_types())}, NUMBER),
        "Method": either({"enum": list(METHOD_NAMES)}, *map(ref, methods)),
        **{model.__name__: model.model_json_schema() for model in _PARTS},
        **laws,
        **methods,
    }
    top = {"$schema": "https://json-schema.org/draft/2020-12/schema", **Spec.model_json_schema()}
    required = either({"required": ["distribution"]}, {"required": ["sweep"]})
    return _resolved(top | required | {"title": "raresim spec", "$defs": definitions})


def _tagged(model: type[Model], key: str, value: str) -> Schema:
    schema = model.model_json_schema()
    others = {name: entry for name, entry in schema["properties"].items() if name != key}
    required = list(dict.fromkeys([key, *schema.get("required", [])]))
    return schema | {"properties": {key: {"const": value}, **others}, "required": required}


def _resolved(node: Any) -> Any:
    if isinstance(node, list):
        return [_resolved(item) for item in node]
    if not isinstance(node, dict):
        return node
    rest = {
        key: _resolved(value) for key, value in node.items() if key != "x-ref" and (key, value) != ("default", None)
    }
    return {"$ref": f"#/$defs/{node['x-ref']}", **rest} if "x-ref" in node else rest
