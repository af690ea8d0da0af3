"""The base of the spec's Pydantic models, the types of their fields, and their errors in plain words."""

import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, PlainValidator, ValidationError, WithJsonSchema

from raresim_cli.model.errors import ModelError
from raresim_cli.model.numerics.arrays import Array, all_finite
from raresim_cli.spec import limits, ranges
from raresim_cli.spec.arithmetic import rounded, typed
from raresim_cli.spec.data.files import Request
from raresim_cli.spec.errors import Fault, Under, meaning, shown, split_key, together, unknown_key
from raresim_cli.spec.scalars import as_finite, as_whole, choose, is_numeral
from raresim_cli.spec.scope import Scope, plain_number

Schema = dict[str, Any]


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
            raise together(cls._faults(error)) from None

    @classmethod
    def _faults(cls, error: ValidationError) -> Iterator[Fault]:
        errors = error.errors(include_url=False, include_input=False)
        unknown = [str(each["loc"][0]) for each in errors if each["type"] == "extra_forbidden"]
        yield from (unknown_key(key, cls.keys()) for key in unknown)
        meant = {meaning(key, cls.keys()) for key in unknown}
        for each in errors:
            key, cause = str(each["loc"][0]), each.get("ctx", {}).get("error")
            if each["type"] == "missing" and not meant & {key, None}:  # a misspelt key is also a missing one
                about = list(cls.model_fields.values())[cls.keys().index(key)].description
                yield Fault(f"This key is missing. Add it. {about or ''}".strip(), key)
            elif isinstance(cause, Fault):
                yield from (Fault(str(fault), key, *fault.key) for fault in cause.all)
            elif isinstance(cause, ModelError):
                yield Fault(str(cause), key, *split_key(cause.key))
            elif each["type"] not in ("missing", "extra_forbidden"):
                raise error from cause  # not the user's doing


def about(description: str, default: Any = ..., alias: str | None = None) -> Any:
    return Field(default, description=description, alias=alias)


def reader(read: Callable[[Any, Scope], Any]) -> PlainValidator:
    return PlainValidator(lambda value, info: read(value, info.context))


def simple(read: Callable[[Any], Any]) -> PlainValidator:
    return reader(lambda value, scope: read(value))


def numeric(read: Callable[[int | float], Any]) -> PlainValidator:
    """For a number or a formula, whose value `read` then checks."""
    return reader(lambda value, scope: read(scope.number(value)))


def ref(name: str) -> Schema:
    """A reference to a definition, which `json_schema` resolves."""
    return {"x-ref": name}


def either(*schemas: Schema) -> Schema:
    return {"anyOf": list(schemas)}


def list_of(schema: Schema) -> Schema:
    return {"type": "array", "items": schema}


TEXT: Schema = {"type": "string"}
NULL: Schema = {"type": "null"}
NUMBER, COLUMN, RANGE = ref("Number"), ref("Column"), ref("Range")
FORMULA = either({"type": "number"}, TEXT)
NUMBERS = either(list_of(NUMBER), COLUMN, RANGE, TEXT)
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
    faults: list[Fault] = []
    for index, item in enumerate(as_list(value)):
        try:
            with Under(index):
                items.append(read(item))
        except Fault as fault:
            faults = [together([*faults, fault])]
            if faults[0].ends_reading:
                break
    if faults:
        raise faults[0]
    return items


def one_of(what: str, *choices: str) -> tuple[PlainValidator, WithJsonSchema]:
    return simple(lambda value: choose(value, choices, what)), WithJsonSchema({"enum": list(choices)})


def _names(value: Any) -> list[str]:
    if isinstance(value, list) and len(value) > limits.DIMENSION:
        raise Fault(f"{len(value):,} columns are past the limit of {limits.DIMENSION} on a dimension. Use fewer.")
    return each(as_text, value) if isinstance(value, list) else [as_text(value)]


Text = Annotated[str, simple(as_text), WithJsonSchema(FORMULA)]
Number = Annotated[float, numeric(as_finite), WithJsonSchema(NUMBER)]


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


def _exact(value: Any, scope: Scope) -> Fraction:
    number = scope.scalar(value)
    if not math.isfinite(rounded(number)):
        raise Fault("A range needs finite numbers. Put inf in a list instead.")
    return Fraction(typed(number)) if isinstance(number, float) else number


Exact = Annotated[Fraction, reader(_exact), WithJsonSchema(NUMBER)]


class Range(Model):
    """Evenly spaced values, both ends included."""

    start: Exact = about("The first value.", alias="from")
    to: Exact = about("The last value.")
    step: Exact | None = about("The distance between values. 1 by default.", None)
    points: Annotated[int, numeric(lambda value: as_whole(value, 2, limits.TERMS)), WithJsonSchema(NUMBER)] | None = (
        about("The number of values, in place of a step.", None)
    )
    spacing: Annotated[str, *one_of("spacing", "linear", "log")] = about("How the points are spaced.", "linear")

    def _spaced(self, most: int) -> tuple[Fraction, int]:
        if self.points is not None and self.step is not None:
            raise Fault("Give either step or points, not both.", "step")
        if self.points is not None:
            step, count = (self.to - self.start) / (self.points - 1), self.points
        elif self.spacing == "log":
            raise Fault("Log spacing needs `points`, the number of values, and no step.", "spacing")
        else:
            step, count = ranges.steps_between(self.start, self.to, self.step)
        if count > most:
            raise Fault(f"The range has more than the limit of {most:,} values. Give step, or points.")
        return step, count

    def array(self, scope: Scope) -> Array:
        step, count = self._spaced(limits.TERMS)
        scope.spend(count)
        if self.spacing == "log":
            return ranges.logarithmic(self.start, self.to, count)
        return ranges.linear(self.start, step, count)

    def distinct(self, whole: bool) -> list[int | float]:
        """The values that make cases. With `whole`, points are rounded, and those that then coincide count once."""
        step, count = self._spaced(limits.CASES)
        if self.spacing == "log":
            values = [typed(value) for value in ranges.logarithmic(self.start, self.to, count).tolist()]
        elif self.start.denominator == step.denominator == 1 and step and max(abs(self.start), abs(self.to)) < 2**63:
            return list(range(int(self.start), int(self.start + count * step), int(step)))
        else:
            values = [self.start + index * step for index in range(count)]
        return list(dict.fromkeys(round(value) if whole and self.points else plain_number(value) for value in values))


def is_range(node: Any) -> bool:
    return isinstance(node, dict) and "file" not in node and not node.keys().isdisjoint(Range.keys())


def any_array(value: Any, scope: Scope, finite: bool = True) -> Array:
    """Numbers, formulas, ranges and columns, nested to any depth."""
    if isinstance(value, list | dict):
        return scope.once(lambda: _array(value, scope, finite), value, "array", finite)
    found = scope.value(value) if isinstance(value, str) else scope.number(value)
    array = found if isinstance(found, np.ndarray) else np.array(float(plain_number(found)))
    if finite and not np.isfinite(array).all():
        raise Fault("Expected a finite number, but found inf.")
    return array


def _array(value: list[Any] | dict[str, Any], scope: Scope, finite: bool) -> Array:
    if is_range(value):
        return Range.read(value, scope).array(scope)
    if isinstance(value, dict):
        return Column.read(value, scope).values(scope, paired=True)
    if set(map(type, as_list(value))) <= {int, float} and all_finite(array := np.array(value, float)):
        return array
    rows = each(lambda item: any_array(item, scope, finite), value)
    for index, row in enumerate(rows):
        if row.shape != rows[0].shape:
            sizes = f"dimension {row.size}, but the first has {rows[0].size}"
            raise Fault(f"This entry has {sizes}. Give all entries the same shape.", index)
    scope.spend(len(rows) * rows[0].size)
    return np.array(rows)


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
    if not isinstance(value, str | list | dict):
        return read(value)
    entries = scope.value(value) if isinstance(value, str) else None
    if isinstance(entries, Fraction | float):
        return read(plain_number(entries))
    if entries is not None and entries.ndim == 2 and scope.batch:
        return entries
    if scope.term is None:
        remedy = "To vary it, use `sweep`. For unequal terms, put the law under `of` in a `sum`."
        raise Fault(f"Expected one number, but found {shown(value) if entries is None else 'a list'}. {remedy}")
    if entries is None or entries.ndim > 1:
        entries = numbers(value, scope)
    scope.lengths.append(len(entries))
    if len(entries) != scope.lengths[0]:
        raise Fault(
            f"This list has {len(entries)} entries, but another has {scope.lengths[0]}. Give one for each term."
        )
    return entries[scope.term] if isinstance(scope.term, slice) else read(float(entries[scope.term]))


def thresholds(value: Any, scope: Scope) -> Array:
    """A vector of numbers, possibly infinite, with NaN for null. A number is a vector of one."""
    value = scope.listed(value)
    if isinstance(value, dict):
        return numbers(value, scope)
    if not isinstance(value, list):
        return np.array([scope.number(value)], float)
    return np.array(each(lambda item: math.nan if item is None else scope.number(item), value), float)


def check_dimension(size: int, dim: int, *key: str | int, holder: str = "the distribution") -> None:
    if size != dim:
        entries = "one number" if dim == 1 else f"{dim} entries, one for each coordinate"
        raise Fault(f"This has dimension {size}, but {holder} has dimension {dim}. Give {entries}.", *key)


THRESHOLDS = either(FORMULA, list_of(either(FORMULA, NULL)), COLUMN, RANGE)
Parameter = Annotated[Any, reader(parameter), WithJsonSchema(either(NUMBER, NUMBERS))]
Numbers = Annotated[Array, reader(numbers), WithJsonSchema(either(NUMBER, NUMBERS))]
Matrix = Annotated[Array, reader(array_of("a matrix: a list of rows", 2)), WithJsonSchema(MATRIX)]
Thresholds = Annotated[Array, reader(thresholds), WithJsonSchema(THRESHOLDS)]
