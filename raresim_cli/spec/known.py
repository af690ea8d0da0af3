"""The `known` values of a spec: true values and a paper's printed ones."""

import math
import sys
from decimal import Decimal
from fractions import Fraction
from typing import Annotated, Any

from pydantic import WithJsonSchema

from raresim_cli.spec.arithmetic import rounded
from raresim_cli.spec.errors import Fault, Under, shown
from raresim_cli.spec.fields import FORMULA, NUMBER, Model, Number, Scope, Text, about, reader, simple
from raresim_cli.spec.plan import Known
from raresim_cli.spec.scalars import as_finite, is_numeral


def _columns(node: Any) -> dict[str, Any]:
    if not isinstance(node, dict):
        raise Fault(f"Expected result columns and their values, such as {{n: 100}}, but found {shown(node)}.")
    return {column: math.inf if value == "inf" else value for column, value in node.items()}


def _where(node: Any, scope: Scope) -> dict[str, Any]:
    columns = _columns(node)
    for column, value in columns.items():
        if isinstance(value, str) and (column in ("n", "probability", "level") or column.startswith("let.")):
            with Under(column):
                columns[column] = scope.number(value)
    return columns


def _figures(node: Any) -> dict[str, float | str]:
    figures = _columns(node)
    for column, value in figures.items():
        with Under(column):
            figures[column] = value if isinstance(value, str) else as_finite(value)
    return figures


def any_magnitude(value: Any, scope: Scope) -> Decimal:
    """From a number, or from a numeral or a formula that may lie beyond the range of a double."""
    try:
        if isinstance(value, str) and is_numeral(value):
            number = Decimal(value)
        elif isinstance(exact := scope.scalar(value), Fraction):
            number = Decimal(exact.numerator) / exact.denominator
        else:
            number = Decimal(repr(rounded(exact)))
    except ArithmeticError:
        number = Decimal("inf")
    if number.is_infinite() or (number < 0 and _double(number) is None):
        raise Fault("The value must be finite, and if it is negative, within the range of a double.")
    return number


def _double(number: Decimal) -> float | None:
    return float(number) if number == 0 or sys.float_info.min <= abs(float(number)) < math.inf else None


class KnownValue(Model):
    """Reference values for the rows that match."""

    where: Annotated[dict[str, Any], reader(_where), WithJsonSchema({"type": "object"})] = about(
        "Result columns and the values that pick the rows. All rows by default.", {}
    )
    truth: Annotated[Decimal, reader(any_magnitude), WithJsonSchema(NUMBER)] | None = about("The true value.", None)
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
    truth, log10_truth = None, known.log10_truth
    if known.truth is not None:
        truth, log10_truth = _double(known.truth), float(known.truth.log10()) if known.truth > 0 else None
    elif log10_truth is not None and math.log10(sys.float_info.min) < log10_truth < math.log10(sys.float_info.max):
        truth = 10**log10_truth
    if truth is None and log10_truth is None and not known.printed and not known.note:
        raise Fault("This entry gives no value. Add truth, log10_truth or printed.")
    if known.uncertainty < 0:
        raise Fault("A relative error cannot be negative. Give 0 or more.", "uncertainty")
    return Known(known.where, truth, log10_truth, known.uncertainty, known.printed, known.note)
