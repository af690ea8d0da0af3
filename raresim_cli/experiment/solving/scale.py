"""The scale on which an estimate misses its target: log odds for a chance, logarithms for any positive quantity."""

import math

from scipy.special import ndtri

from raresim_cli.engine.intervals import LN10
from raresim_cli.experiment.solving.evaluations import Point
from raresim_cli.model.numerics.arrays import EPS
from raresim_cli.model.problems import CHANCES
from raresim_cli.report.numbers import column_text
from raresim_cli.report.rows import Cells
from raresim_cli.spec.plan import Goal

_LOOKS = 10
"""Margin: over the sampled points near a crossing. They share the interval's chance of being wrong (Bonferroni)."""


def point_of(x: float, row: Cells, goal: Goal, confidence: float) -> Point | None:
    """From a result row's columns; None where it has no estimate."""
    if row.get("estimate") is None and row.get("log10_estimate") is None:
        return None
    miss, low, high = (_miss(row, column, goal) for column in ("estimate", "ci_low", "ci_high"))
    standard_error = 0.0
    if row["interval"] == "statistical" and math.isfinite(high - low):
        z, sure = (float(ndtri(1 - (1 - confidence) / 2 / looks)) for looks in (1, _LOOKS))
        standard_error = (high - low) / (2 * z)
        low, high = miss - (miss - low) * sure / z, miss + (high - miss) * sure / z
    low, high = -math.inf if math.isnan(low) else low, math.inf if math.isnan(high) else high
    # Margin: over the rounding of the two logarithms, or the two numbers, whose difference the miss is.
    rounding = 8 * EPS * (abs(float(goal.target)) if _is_plain(goal) else 1 + abs(goal.log_target))
    return Point(x, miss, low - rounding, high + rounding, standard_error, column_text(row, "estimate", 4))


def depth(goal: Goal) -> float:
    """The miss at which the scale's own logarithm is 0: at even odds, or at 1. NaN on a plain scale."""
    if _is_plain(goal):
        return math.nan
    return -_on_scale(goal.log_target, goal)


def _is_plain(goal: Goal) -> bool:
    """A place on the line has no logarithm that means anything. An expectation may be as small as a chance."""
    return goal.target <= 0 or goal.quantity in ("quantile", "tail_mean")


def _miss(row: Cells, column: str, goal: Goal) -> float:
    value, log10 = row.get(column), row.get(f"log10_{column}")
    if value is None and log10 is None:
        return math.nan
    if _is_plain(goal):
        beyond_doubles = math.inf if (log10 or 0) > 0 else 0.0
        return float(beyond_doubles if value is None else value) - float(goal.target)
    if log10 is None:
        return math.inf if value == math.inf else -math.inf
    return _on_scale(float(log10) * LN10, goal) - _on_scale(goal.log_target, goal)


def _on_scale(log: float, goal: Goal) -> float:
    if goal.quantity not in CHANCES:
        return log
    return log - math.log(-math.expm1(log)) if log < 0 else math.inf
