"""The `known` values of a spec: true values and a paper's printed ones."""

import math
from decimal import Decimal
from typing import Annotated, Any

from pydantic import WithJsonSchema

from raresim_cli.spec.errors import Fault, Under, shown
from raresim_cli.spec.fields import FORMULA, NUMBER, Model, Number, Scope, Text, about, simple
from raresim_cli.spec.plan import Known
from raresim_cli.spec.scalars import as_finite, is_numeral


def _columns(node: Any) -> dict[str, Any]:
    if not isinstance(node, dict):
        raise Fault(f"Expected result columns and their values, such as {{n: 100}}, but found {shown(node)}.")
    return {column: math.inf if value == "inf" else value for column, value in node.items()}


def _figures(node: Any) -> dict[str, float | str]:
    figures = _columns(node)
    for column, value in figures.items():
        with Under(column):
            figures[column] = value if isinstance(value, str) else as_finite(value)
    return figures


def _log10(value: Any) -> float:
    """From a number, or from text that may lie beyond the range of a double."""
    try:
        number = Decimal(value if isinstance(value, str) and is_numeral(value) else repr(as_finite(value)))
    except ArithmeticError:
        number = Decimal("inf")
    if number < 0 or number.is_infinite():
        raise Fault("A true value is kept as its logarithm, so it must be finite and not negative. Use `printed`.")
    return float(number.log10())


class KnownValue(Model):
    """Reference values for the rows that match."""

    where: Annotated[dict[str, Any], simple(_columns), WithJsonSchema({"type": "object"})] = about(
        "Result columns and the values that pick the rows. All rows by default.", {}
    )
    truth: Annotated[float, simple(_log10), WithJsonSchema(NUMBER)] | None = about("The true value.", None)
    log10_truth: Number | None = about("Its decimal logarithm, in place of truth.", None)
    uncertainty: Number = about("The relative error of the true value.", 0.0)
    printed: Annotated[
        dict[str, float | str], simple(_figures), WithJsonSchema({"type": "object", "additionalProperties": FORMULA})
    ] = about("A paper's figures, by result column.", {})
    note: Text = about("Where the values come from.", "")


def read_known(node: Any, scope: Scope) -> Known:
    known = KnownValue.read(node, scope)
    if known.truth is not None and known.log10_truth is not None:
        raise Fault("Give either truth or log10_truth, not both.", "log10_truth")
    log10_truth = known.log10_truth if known.truth is None else known.truth
    if log10_truth is None and not known.printed and not known.note:
        raise Fault("This entry gives no value. Add truth, log10_truth or printed.")
    if known.uncertainty < 0:
        raise Fault("A relative error cannot be negative. Give 0 or more.", "uncertainty")
    return Known(known.where, log10_truth, known.uncertainty, known.printed, known.note)
