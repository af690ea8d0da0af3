"""The sign and the log size of a formula's value, also where the value or a part of it overflows or underflows."""

from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from raresim_cli.model.expression import OPERATIONS, Expression
from raresim_cli.model.numerics.arrays import Array, quiet

_LOG_RANGE = 700.0
"""Margin: under the 708 within which a double has all its digits."""


class LogValue(NamedTuple):
    value: Array
    """As near as a double comes."""
    sign: Array
    log: Array

    @property
    def is_plain(self) -> Array:
        return (np.abs(self.log) < _LOG_RANGE) | (self.sign == 0)


@quiet
def log_value(formula: Expression, variables: Mapping[str, Array]) -> LogValue:
    if not formula.operands:
        return _plain(formula.evaluate(variables))
    operands = [log_value(operand, variables) for operand in formula.operands]
    plain = _plain(np.asarray(OPERATIONS[formula.operation](*(operand.value for operand in operands)), float))
    may_underflow = formula.operation in ("*", "/", "^", "exp", "normal_cdf")
    trusted = (np.abs(plain.log) < _LOG_RANGE) | ((plain.sign == 0) & (not may_underflow))
    trusted = reduce(np.logical_and, (operand.is_plain for operand in operands), trusted)
    if trusted.all() or (found := _by_logs(formula.operation, operands)) is None:
        return plain
    sign, log = np.where(trusted, plain.sign, found[0]), np.where(trusted, plain.log, found[1])
    sign = np.where(log == -np.inf, 0.0, sign)
    return LogValue(np.where(trusted, plain.value, sign * np.exp(log)), sign, log)


def _plain(value: Array) -> LogValue:
    return LogValue(value, np.sign(value), np.log(np.abs(value)))


def _added(u: LogValue, v: LogValue, sign: float) -> tuple[Array, Array]:
    top = np.maximum(u.log, v.log)
    shares = [np.where(each.log == top, 1.0, np.exp(each.log - top)) for each in (u, v)]
    total = u.sign * shares[0] + sign * v.sign * shares[1]
    return np.sign(total), top + np.log(np.abs(total))


def _by_logs(operation: str, operands: list[LogValue]) -> tuple[Array, Array] | None:
    u, v, one = operands[0], operands[-1], np.ones(())
    match operation:
        case "+" | "-":
            return _added(u, v, 1.0 if operation == "+" else -1.0)
        case "*":
            return u.sign * v.sign, np.where(u.sign * v.sign == 0, -np.inf, u.log + v.log)
        case "/":
            return u.sign * np.where(v.sign == 0, 1.0, v.sign), u.log - v.log
        case "^":
            sign = np.where(u.sign < 0, np.power(-1.0, v.value), 1.0)
            return sign, np.where(v.sign == 0, 0.0, v.value * u.log) + 0 * sign
        case "negate" | "abs":
            return -u.sign if operation == "negate" else np.abs(u.sign), u.log
        case "sqrt":
            return np.sqrt(u.sign), u.log / 2 + 0 * np.sqrt(u.sign)
        case "exp":
            return one, u.value
        case "normal_cdf":
            return one, log_ndtr(u.value)
        case "expm1":
            return u.sign, np.where(u.value > _LOG_RANGE, u.value, _near_zero(u, np.expm1(u.value)))
        case "log":
            return _plain(u.log + 0 * np.sqrt(u.sign))[1:]
        case "log1p":
            return u.sign, _near_zero(u, np.where(u.value == np.inf, u.log, np.log1p(u.value)))
        case "min" | "max":
            for other in operands[1:]:
                takes = (_added(other, u, -1.0)[0] > 0) == (operation == "max")
                u = LogValue(
                    *(np.where(takes | np.isnan(other.log), new, old) for new, old in zip(other, u, strict=True))
                )
            return u.sign, u.log
    return None


def _near_zero(u: LogValue, value: Array) -> Array:
    """The log size of a function that is u itself where u is tiny."""
    return np.where(u.log < -_LOG_RANGE, u.log, np.log(np.abs(value)))
