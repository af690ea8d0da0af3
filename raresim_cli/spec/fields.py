"""The base of the spec's Pydantic models, the types of their fields, and their errors in plain words."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, PlainValidator, ValidationError, WithJsonSchema

from raresim_cli.model.errors import ModelError
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.spec.data.files import DataFiles, Request
from raresim_cli.spec.errors import Fault, Under, shown, split_key, suggestion
from raresim_cli.spec.formula import is_condition, parse_formula
from raresim_cli.spec.scalars import as_finite, as_number, as_whole, choose, is_numeral, refuse_separators

Schema = dict[str, Any]


@dataclass
class Scope:
    """What validators need to know beyond the value in hand."""

    data: DataFiles
    n: float = math.nan
    used_n: bool = False
    """Set when a formula reads n."""
    term: int | slice | None = None
    """Inside the `of` of a sum: which entries of list-valued parameters are wanted."""
    lengths: list[int] = field(default_factory=list)
    """The lengths of the list-valued parameters met so far in that `of`."""
    laws_built: int = 0
    _shared: dict[Any, tuple[Any, Any]] = field(default_factory=dict)

    def recall(self, node: Any, *variant: Any) -> Any:
        """What was made from this very node of the tree, or None."""
        return self._shared.get((id(node), *variant), (None, None))[1]

    def keep(self, made: Any, node: Any, *variant: Any) -> Any:
        self._shared[id(node), *variant] = node, made  # holding the node keeps its id unique
        return made

    def once(self, make: Callable[[], Any], node: Any, *variant: Any) -> Any:
        made = self.recall(node, *variant)
        return self.keep(make(), node, *variant) if made is None else made


class Model(BaseModel):
    model_config = ConfigDict(extra="forbid", defer_build=True, arbitrary_types_allowed=True)

    @classmethod
    def keys(cls) -> list[str]:
        return [info.alias or name for name, info in cls.model_fields.items()]

    @classmethod
    def read(cls, node: Any, scope: Scope) -> Self:
        if not isinstance(node, dict):
            raise Fault(f"Expected a mapping, but found {shown(node)}. Its keys are: {', '.join(cls.keys())}.")
        try:
            return cls.model_validate(node, context=scope)
        except ValidationError as error:
            raise cls._fault(error, node) from None

    @classmethod
    def _fault(cls, error: ValidationError, node: dict[str, Any]) -> Fault:
        # A misspelt key also causes a missing one, so it comes first.
        first = min(error.errors(include_url=False, include_input=False), key=lambda e: e["type"] != "extra_forbidden")
        key = str(first["loc"][0])
        if first["type"] == "extra_forbidden":
            if ":" in key or "=" in key:
                return Fault("Unknown key. Write 'key: value', with a colon and a space.", key)
            return Fault(f"Unknown key. {suggestion(key, cls.keys())}", key)
        if first["type"] == "missing":
            about = list(cls.model_fields.values())[cls.keys().index(key)].description
            return Fault(f"This key is missing. Add it. {about or ''}".strip(), key)
        cause = first.get("ctx", {}).get("error")
        if isinstance(cause, Fault):
            return Fault(str(cause), key, *cause.key)
        if isinstance(cause, ModelError):
            return Fault(str(cause), key, *split_key(cause.key))
        raise error from cause  # not the user's doing


def about(description: str, default: Any = ..., alias: str | None = None) -> Any:
    return Field(default, description=description, alias=alias)


def reader(read: Callable[[Any, Scope], Any]) -> PlainValidator:
    return PlainValidator(lambda value, info: read(value, info.context))


def simple(read: Callable[[Any], Any]) -> PlainValidator:
    return reader(lambda value, scope: read(value))


def ref(name: str) -> Schema:
    """A reference to a definition, which `json_schema` resolves."""
    return {"x-ref": name}


def either(*schemas: Schema) -> Schema:
    return {"anyOf": list(schemas)}


def list_of(schema: Schema) -> Schema:
    return {"type": "array", "items": schema}


TEXT: Schema = {"type": "string"}
NULL: Schema = {"type": "null"}
NUMBER, COLUMN = ref("Number"), ref("Column")
FORMULA = either({"type": "number"}, TEXT)
NUMBERS = either(list_of(NUMBER), COLUMN)
MATRIX = either(list_of(NUMBERS), NUMBERS)
RAW = simple(lambda value: value)


def as_text(value: Any) -> str:
    if isinstance(value, dict | list) or value is None:
        raise Fault(f"Expected text, but found {shown(value)}. Put it in quotes.")
    return str(value)


def as_list(value: Any) -> list[Any]:
    if not isinstance(value, list) or not value:
        found = "an empty one" if value == [] else shown(value)
        raise Fault(f"Expected a list, but found {found}. Write one as [a, b], or with a '- ' line for each entry.")
    return value


def each(read: Callable[[Any], Any], value: Any) -> list[Any]:
    items: list[Any] = []
    for item in as_list(value):
        with Under(len(items)):
            items.append(read(item))
    return items


def one_of(what: str, *choices: str) -> tuple[PlainValidator, WithJsonSchema]:
    return simple(lambda value: choose(value, choices, what)), WithJsonSchema({"enum": list(choices)})


def _names(value: Any) -> list[str]:
    return each(as_text, value) if isinstance(value, list) else [as_text(value)]


Text = Annotated[str, simple(as_text), WithJsonSchema(FORMULA)]
Number = Annotated[float, simple(as_finite), WithJsonSchema(NUMBER)]


def _totals(value: Any) -> str | tuple[int, ...]:
    if isinstance(value, str) and not is_numeral(value):
        return choose(value, ("keep", "drop"), "choice", "Or list the lines that hold totals.")
    return tuple(each(as_whole, value if isinstance(value, list) else [value]))


_TOTALS = either({"enum": ["keep", "drop"]}, NUMBER, list_of(NUMBER))


class Column(Model):
    """Numbers from a CSV, TSV, text, xlsx or Parquet file."""

    file: Text = about("The data file, relative to the spec.")
    column: Annotated[list[str] | None, simple(_names), WithJsonSchema(either(FORMULA, list_of(FORMULA)))] = about(
        "A name, a position from 1, or a list of them. Optional where only one column is numeric.", None
    )
    sheet: Text | None = about("The sheet of a workbook: a name, or a position from 1.", None)
    decimal: Annotated[str, *one_of("decimal mark", ".", ",", "point", "comma")] | None = about(
        "The decimal mark, where the file is ambiguous.", None
    )
    delimiter: Annotated[str, *one_of("delimiter", ",", ";", "|", "comma", "tab", "space", "none")] | None = about(
        "What separates the columns, where the file is ambiguous.", None
    )
    totals: Annotated[str | tuple[int, ...], simple(_totals), WithJsonSchema(_TOTALS)] | None = about(
        "Rows that may be totals: keep them all, drop them all, or a list of the lines to leave out.", None
    )
    dash: Annotated[str, *one_of("meaning of a dash", "zero", "missing")] | None = about(
        "What a lone dash stands for, where the file is ambiguous.", None
    )

    def request(self, gaps: bool = False) -> Request:
        decimal = {"point": ".", "comma": ","}.get(self.decimal or "", self.decimal)
        delimiter = {"comma": ",", "tab": "\t", "space": " ", "none": ""}.get(self.delimiter or "", self.delimiter)
        return Request(
            self.file, self.sheet, tuple(self.column or ()), decimal, delimiter, gaps, self.totals, self.dash
        )

    def values(self, scope: Scope, gaps: bool = False, paired: bool = False) -> Array:
        """Shape (rows,), or (rows, columns) for several."""
        table = scope.data.read(self.request(gaps), paired)
        return table[:, 0] if table.shape[1] == 1 else table


def any_array(value: Any, scope: Scope) -> Array:
    """Finite numbers, nested to any depth."""
    if isinstance(value, dict):
        return scope.once(lambda: Column.read(value, scope).values(scope, paired=True), value, "array")
    if not isinstance(value, list):
        return np.array(as_finite(value))
    if (array := scope.recall(value, "array")) is not None:
        return array
    if not (set(map(type, as_list(value))) <= {int, float} and np.isfinite(array := np.array(value, float)).all()):
        rows = each(lambda item: any_array(item, scope), value)
        for index, row in enumerate(rows):
            if row.shape != rows[0].shape:
                sizes = f"dimension {row.size}, but the first has {rows[0].size}"
                raise Fault(f"This entry has {sizes}. Give all entries the same shape.", index)
        array = np.array(rows)
    return scope.keep(array, value, "array")


def array_of(what: str, *ranks: int) -> Callable[[Any, Scope], Array]:
    """A reader of arrays of these ranks. A lower rank is raised: a number is a list of one."""

    def read(value: Any, scope: Scope) -> Array:
        array = any_array(value, scope)
        if array.ndim > max(ranks):
            raise Fault(f"Expected {what}, but this has too many dimensions. Remove a level of brackets.")
        return np.array(array, ndmin=min(ranks))

    return read


numbers = array_of("a list of numbers", 1)


def parameter(value: Any, scope: Scope, read: Callable[[Any], Any] = as_finite) -> Any:
    """A number; inside the `of` of a sum, also a list with an entry a term."""
    if not isinstance(value, list | dict):
        return read(value)
    if scope.term is None:
        remedy = "To vary it, use `sweep`. For unequal terms, put the law under `of` in a `sum`."
        raise Fault(f"Expected one number, but found {shown(value)}. {remedy}")
    entries = numbers(value, scope)
    scope.lengths.append(len(entries))
    if len(entries) != scope.lengths[0]:
        raise Fault(
            f"This list has {len(entries)} entries, but another has {scope.lengths[0]}. Give one for each term."
        )
    return entries[scope.term] if isinstance(scope.term, slice) else read(float(entries[scope.term]))


def threshold(value: Any, scope: Scope) -> float:
    """A number, possibly infinite, or a formula in n."""
    if not isinstance(value, str) or is_numeral(value):
        return float(as_number(value))
    refuse_separators(value)
    with Under():
        formula = parse_formula(value, ["n"])
    if is_condition(formula):
        raise Fault(f"{shown(value)} is a condition, not a number. Conditions belong under `where`.")
    scope.used_n |= bool(formula.names)
    result = float(formula.evaluate({"n": scope.n}))
    if formula.names and not math.isfinite(result):
        raise Fault(f"The formula gives {str(result).replace('nan', 'NaN')} at n = {scope.n:g}. Change it, or n.")
    return result


def thresholds(value: Any, scope: Scope) -> Array:
    """A vector of thresholds, with NaN for null. A number is a vector of one."""
    if isinstance(value, dict):
        return numbers(value, scope)
    if not isinstance(value, list):
        return np.array([threshold(value, scope)])
    return np.array(each(lambda item: math.nan if item is None else threshold(item, scope), value))


def check_dimension(size: int, dim: int, *key: str | int, holder: str = "the distribution") -> None:
    if size != dim:
        entries = "one number" if dim == 1 else f"{dim} entries, one for each coordinate"
        raise Fault(f"This has dimension {size}, but {holder} has dimension {dim}. Give {entries}.", *key)


THRESHOLDS = either(FORMULA, list_of(either(FORMULA, NULL)), COLUMN)
Parameter = Annotated[Any, reader(parameter), WithJsonSchema(either(NUMBER, NUMBERS))]
Numbers = Annotated[Array, reader(numbers), WithJsonSchema(either(NUMBER, NUMBERS))]
Matrix = Annotated[Array, reader(array_of("a matrix: a list of rows", 2)), WithJsonSchema(MATRIX)]
Thresholds = Annotated[Array, reader(thresholds), WithJsonSchema(THRESHOLDS)]
