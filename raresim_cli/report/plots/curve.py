"""A single case, marked on the curve that it lies on."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from raresim_cli.report.numbers import column_text, in_full
from raresim_cli.report.plots.powers import log10_of, power_axis
from raresim_cli.report.plots.style import GREY, Sheet, literal, looks, shortened
from raresim_cli.report.rows import Cells

_DIGITS = 5


@dataclass(frozen=True)
class Curve:
    """Each point is its place along x and a row that holds its estimate."""

    x_words: str
    y_words: str
    points: list[tuple[float, Cells]]
    answer: tuple[float, Cells]


def curve_figure(curve: Curve, answers: dict[str, Cells]) -> Figure:
    """`answers` are the case's rows, by the words for their quantities."""
    sheet = Sheet(1, 3.4)
    [[axes]] = sheet.stacks(1)
    rows = [row for _, row in (*curve.points, curve.answer)]
    is_logarithmic = all(math.isfinite(log10_of(row, "estimate")) or row["estimate"] == 0 for row in rows)
    is_logarithmic &= not {"quantile", "tail_mean"} & {row.get("quantity") for row in rows}
    *y, marked = (log10_of(row, "estimate") if is_logarithmic else row["estimate"] or 0.0 for row in rows)
    line, point = (look.color for look in looks(["curve", "answer"]).values())
    [drawn] = axes.plot([x for x, _ in curve.points], np.where(np.isfinite(y), y, np.nan), ".-", color=line, ms=3)
    axes.axvline(curve.answer[0], color=GREY, linewidth=0.6, linestyle=":")
    axes.axhline(marked, color=GREY, linewidth=0.6, linestyle=":")
    [dot] = axes.plot(curve.answer[0], marked, "o", color=point, markersize=7)
    sheet.explain("the answer", dot)
    sheet.explain("nearby cases, by auto", drawn)
    sheet.title(axes, ", ".join(f"{words} = {_number(row)}" for words, row in answers.items()))
    axes.set(xlabel=literal(shortened(curve.x_words, 60)), ylabel=literal(shortened(curve.y_words)))
    if is_logarithmic:
        power_axis(axes.yaxis)
    if any(row["status"] != "ok" for row in answers.values()):
        sheet.remarks.append("The answer carries a warning.")
    return sheet.finish()


def _number(row: Cells) -> str:
    """With no more digits than its error leaves."""
    if row.get("interval") == "exact" and isinstance(row["estimate"], float):
        return in_full(row["estimate"])
    error = row.get("relative_error")
    digits = max(2, min(_DIGITS, math.ceil(1 - math.log10(error)))) if error else _DIGITS
    return column_text(row, "estimate", digits) or "undefined"
