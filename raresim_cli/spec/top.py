"""The top level of a spec, and the keys that each command takes."""

import math
import os
import re
from typing import Annotated, Any

from pydantic import WithJsonSchema

from raresim_cli.model.boundaries.quantities import QUANTITIES
from raresim_cli.spec import limits
from raresim_cli.spec.errors import Fault, Under, shown
from raresim_cli.spec.events import EVENT
from raresim_cli.spec.fields import (
    FORMULA,
    MATRIX,
    NUMBER,
    NUMBERS,
    RAW,
    TEXT,
    THRESHOLDS,
    Model,
    Numbers,
    Scope,
    Text,
    about,
    as_text,
    either,
    list_of,
    numeric,
    one_of,
    reader,
    ref,
    simple,
)
from raresim_cli.spec.laws.building import LAW
from raresim_cli.spec.scalars import as_finite, as_number, as_whole, is_one_line
from raresim_cli.spec.series import series, series_schema

QUESTIONS = {
    "density": ("at",),
    "tail": ("event",),
    "overshoot": ("threshold", "power"),
    "expectation": ("payoff", "event"),
    "quantile": ("probability", "level", "side"),
    "boundary": ("boundary", "monitoring", "looks", "floor", "quantities"),
}
"""For each kind of problem, the key that it needs and then those that it may have."""
COMMANDS = (*QUESTIONS, "check-efficiency")
WHOLE_RUN_KEYS = ("command", "name", "description", "baseline", "nu", "known", "sweep", "cases", "data_files")
_IN_PLACE_OF = {"probability": "level", "n": "looks"}
"""A key that is needed, and one that may stand for it."""
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


def _steps(value: Any) -> int | float:
    return math.inf if as_number(value) == math.inf else as_whole(value, 1, limits.STEPS)


def _fraction(value: Any) -> float:
    number = as_finite(value)
    if not 0 < number < 1:
        example = f"{number / 100:g} or {number:g}%" if 1 < number < 100 else "0.01 or 1%"
        raise Fault(f"{number:g} is out of range. Give a fraction above 0 and below 1, such as {example}.")
    return number


def as_probability(value: Any) -> float:
    number = _fraction(value)
    if number < limits.SMALLEST_PROBABILITY:
        raise Fault(f"{number:g} is below the limit of {limits.SMALLEST_PROBABILITY:g}. Give a larger probability.")
    return number


def _seconds(value: Any) -> float:
    if (number := float(as_number(value))) <= 0:
        raise Fault(f"{number:g} leaves no time. Give a positive number of seconds.")
    return number


def _order(value: Any) -> int | float:
    if (number := as_finite(value)) <= 1:
        raise Fault(f"A moment order must be above 1, but this is {number:g}. 2 is the variance.")
    return int(number) if number.is_integer() else number


def file_name(value: Any) -> str:
    """A name that stays in the output folder, on any system."""
    name = as_text(value).strip()
    unsafe = not name.strip(".") or re.search(r'[/\\:*?"<>|]', name) or not is_one_line(name)
    if _DEVICES.fullmatch(name):
        raise Fault(f"{shown(name)} cannot name the result files, since Windows keeps it for a device. Choose another.")
    if unsafe or len(name.encode()) > limits.NAME_BYTES:
        raise Fault(
            f"{shown(name)} cannot name the result files. Use at most {limits.NAME_BYTES} characters, none of them "
            '/ \\ : * ? " < > |. To choose the folder, use --out.'
        )
    try:
        os.fsencode(name)
    except UnicodeError:
        raise Fault(f"This system's locale has no file name {name!a}. Use ASCII, or a UTF-8 locale.") from None
    return name


def _series_of(read: Any, whole: bool = False) -> tuple[Any, Any]:
    def once(node: Any, scope: Scope) -> list[Any]:
        return scope.once(lambda: series(node, scope, lambda value: read(scope.number(value)), whole), node, read)

    return reader(once), series_schema(NUMBER)


def _raw(schema: dict[str, Any]) -> tuple[Any, Any]:
    """Read later, when the dimension and n are known."""
    return RAW, WithJsonSchema(schema)


Fraction = Annotated[float, numeric(_fraction), WithJsonSchema(NUMBER)]
Points = Annotated[Any, RAW, series_schema(THRESHOLDS)]
_SWEEP = {"type": "object", "additionalProperties": either({"type": "array"}, ref("Range"), ref("Column"), FORMULA)}
_QUANTITY = {"enum": list(QUANTITIES)}
_LET = {"type": "object", "additionalProperties": either(NUMBER, MATRIX)}
_CASES = either({"type": "object"}, list_of({"type": "object"}))
_HASHES = list_of({"type": "object", "properties": {"file": TEXT, "sha256": TEXT}})


class Spec(Model):
    """A raresim spec: a law, a number of steps, and a question about their sum."""

    command: Annotated[str, *one_of("command", *COMMANDS)] | None = about("Needed by run and verify.", None)
    name: Annotated[str, simple(file_name), WithJsonSchema(FORMULA)] | None = about(
        "Names the result files. The spec file's stem by default.", None
    )
    description: Text | None = about("Free text, kept with the results.", None)
    let: Annotated[Any, *_raw(_LET)] = about("Names for numbers and lists, which any formula may use.", None)
    distribution: Annotated[Any, *_raw(LAW)] = about("It is the law of one step, such as {type: normal}.", None)
    n: Annotated[list[Any], *_series_of(_steps, True)] | None = about(
        "It is the number of steps: a value, a list or a range.", None
    )
    statistic: Annotated[Any, *one_of("statistic", "mean", "sum", "z")] = about(
        "S_n / n, S_n, or S_n / sqrt(n).", "mean"
    )

    event: Annotated[Any, *_raw(EVENT)] = about("It is the set, such as {at_least: 1.5}.", None)
    payoff: Annotated[Any, *_raw(NUMBER)] = about("It is a formula in x, or x1, x2, ..., such as max(x - 10, 0).", None)
    at: Points = about("It is the point at which the density is wanted.", None)
    threshold: Points = about("It is the level x that the statistic overshoots.", None)
    power: Numbers | None = about("The power of the excess, or one for each coordinate. 1 by default.", None)
    probability: Annotated[Any, RAW, series_schema(NUMBER)] = about(
        "It is the tail probability of the quantile, such as 1e-9. Or give a `level`, such as 99.5%.", None
    )
    level: Annotated[Any, RAW, series_schema(NUMBER)] = about("1 - probability, in place of it.", None)
    side: Annotated[Any, *one_of("side", "upper", "lower")] = about("The quantile's tail.", "upper")
    boundary: Annotated[Any, *_raw(ref("Boundaries"))] = about("It holds upper, lower or both.", None)
    monitoring: Annotated[Any, *one_of("monitoring", "steps", "polygonal")] = about(
        "Whether the walk is watched at its steps only, or along the lines between them too.", "steps"
    )
    looks: Annotated[Any, *_raw(NUMBERS)] = about("In place of n: the times at which the walk is looked at.", None)
    floor: Annotated[Any, *_raw(NUMBER)] = about("The walk is held at this level from below, as in CUSUM.", None)
    quantities: Annotated[Any, *_raw(either(_QUANTITY, list_of(_QUANTITY)))] = about(
        "Which rows to give. [probability] by default.", None
    )
    nu: Annotated[list[float], *_series_of(_order)] | None = about("Moment orders to check. [2, 4] by default.", None)

    solve: Annotated[Any, *_raw(ref("Solve"))] = about("Finds the value of a name that meets a target.", None)
    methods: Annotated[Any, *_raw(either(ref("Method"), list_of(ref("Method"))))] = about("[auto] by default.", None)
    baseline: Text | None = about("The method that ratios compare with. The first sampling one by default.", None)
    samples: Annotated[list[int], *_series_of(lambda value: as_whole(value, 2, limits.SAMPLES), True)] | None = about(
        "A fixed count; with precision, a cap.", None
    )
    precision: Fraction | None = about("The relative standard error to aim for.", None)
    confidence: Fraction = about("The level of the intervals.", 0.95)
    max_seconds: Annotated[float, numeric(_seconds), WithJsonSchema(NUMBER)] | None = about("A cap for each row.", None)
    seed: Annotated[list[int], *_series_of(lambda value: as_whole(value, 0, limits.SEED), True)] | None = about(
        "Drawn and recorded if absent.", None
    )
    sweep: Annotated[Any, *_raw(_SWEEP)] = about("Dotted keys, each with a list or range of values.", None)
    cases: Annotated[Any, *_raw(_CASES)] = about(
        "A case on each row, with a name for each column: {file: cases.csv}, or a list of mappings.", None
    )
    known: Annotated[Any, *_raw(list_of(ref("KnownValue")))] = about("True and printed values.", None)
    data_files: Annotated[Any, *_raw(_HASHES)] = about("Written by a run, to find the same data again.", None)

    def question(self, command: str) -> str:
        """The kind of problem that the command asks about, once the keys are seen to fit it."""
        kind = command
        if command == "check-efficiency":
            kind = "tail" if self.boundary is None else "boundary"
        for other, keys in QUESTIONS.items():
            for key in keys:
                if key not in QUESTIONS[kind] and key in self.model_fields_set and getattr(self, key) is not None:
                    raise Fault(
                        f"This key belongs to the `{other}` command, and this is a {kind} problem, which takes "
                        f"{', '.join(QUESTIONS[kind])}. Remove it, or use that command.",
                        key,
                    )
        for key in ("distribution", QUESTIONS[kind][0], *["n"] * (command == kind)):
            if getattr(self, key) is None and getattr(self, _IN_PLACE_OF.get(key, key)) is None:
                with Under(key):
                    raise Fault(f"This key is missing or empty. Add it. {type(self).model_fields[key].description}")
        return kind
