"""A sequential design: its boundaries, and the chance of stopping at each look."""

import math
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from raresim_cli.estimators.contract import Answer, Budget
from raresim_cli.estimators.walks.recursion import Recursion
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.report.plots.axes_of_keys import Panel
from raresim_cli.report.plots.style import GREY, SHADE, Pen, Sheet

_MOST_COMPUTED = 2000
"""Tuning: for more looks than this, only chances that the rows hold are drawn."""
_MOST_MARKED = 40
"""Tuning: more markers than this would merge into a thick line."""
_PENS: dict[str, Pen] = {
    "upper": {"color": "#0072B2", "marker": "o"},
    "lower": {"color": "#D55E00", "marker": "s", "linestyle": (0, (5, 2))},
}
_STATISTICS = {"z": "$S_k\\,/\\,\\sqrt{k}$", "mean": "$S_k\\,/\\,n$", "sum": "$S_k$"}


def design_figure(problem: BoundaryProblem, panel: Panel) -> Figure:
    """For a walk with a last look."""
    sheet = Sheet(1, 5.0)
    [stack] = sheet.stacks(1, (3, 2))
    times = problem.schedule.times[problem.schedule.look_indices]
    is_marked = len(times) <= _MOST_MARKED
    pens = {side.name: _PENS[side.name] | ({} if is_marked else {"marker": ""}) for side in problem.sides}
    _draw_boundaries(sheet, stack[0], problem, times[:: 1 + len(times) // _MOST_COMPUTED], pens)
    _draw_chances(stack[1], times, _chances(sheet, problem, panel), pens)
    stack[-1].set_xlim(0, 1.03 * times[-1])
    stack[-1].set_xlabel("step $k$" if problem.looks is None else "time $k$")
    stack[-1].locator_params(axis="x", integer=bool((times % 1 == 0).all()), nbins=6)
    sheet.title(stack[0], panel.title)
    return sheet.finish()


def _draw_boundaries(sheet: Sheet, axes: Axes, problem: BoundaryProblem, times: Array, pens: dict[str, Pen]) -> None:
    curves = {}
    for side in problem.sides:
        levels = side.sign * getattr(problem, side.name).at(times, problem.n, side.sign)
        curves[side.sign] = times[np.isfinite(levels)], levels[np.isfinite(levels)]
        axes.plot(*curves[side.sign], **pens[side.name])
        sheet.explain(f"{side.name} boundary", **pens[side.name])
    if problem.floor is not None:
        sheet.explain("floor", axes.axhline(problem.floor, color=GREY, linestyle=":"))
    axes.update_datalim([(0.0, 0.0)])
    axes.margins(y=0.12)
    low, high = axes.set_ylim(*axes.get_ylim())
    for sign, curve in curves.items():
        axes.fill_between(*curve, high if sign > 0 else low, color=SHADE, linewidth=0, zorder=0.6)
    axes.set_ylabel(_STATISTICS[problem.statistic])


def _chances(sheet: Sheet, problem: BoundaryProblem, panel: Panel) -> dict[str, Array]:
    """By side, the decimal log at each look: from the first method's rows, or else by the recursion."""
    count, found = len(problem.schedule.look_indices), {}
    for side in problem.sides:
        rows = [row for row in panel.rows if row["quantity"] == f"{side.name}_by_look"][:count]
        if len(rows) == count:
            found[side.name] = np.array([row["log10_estimate"] for row in rows], float)
    if missing := [side.name for side in problem.sides if side.name not in found]:
        try:
            logs = _computed(problem, missing, count)
            found |= dict(zip(missing, np.reshape(logs, (len(missing), count)) / math.log(10), strict=True))
        except NumericalFailure:
            sheet.remarks.append(f"For the chance of stopping at each look, add {missing[0]}_by_look to quantities.")
    return found


def _computed(problem: BoundaryProblem, sides: list[str], count: int) -> list[float]:
    if count > _MOST_COMPUTED:
        raise NumericalFailure("there are too many looks")
    by_look = replace(problem, quantities=tuple(f"{name}_by_look" for name in sides))
    if reason := Recursion().refusal(by_look):
        raise NumericalFailure(reason)
    answer = Recursion().prepare(by_look, Budget(precision=0.01))
    assert isinstance(answer, Answer)
    return [row.log_value if row.relative_error < 0.1 else math.nan for row in answer.estimates]


def _draw_chances(axes: Axes, times: Array, chances: dict[str, Array], pens: dict[str, Pen]) -> None:
    """On an axis of exponents, since a chance may lie beyond the range of a double."""
    for name, logs in chances.items():
        axes.plot(times[np.isfinite(logs)], logs[np.isfinite(logs)], **pens[name])
    low, high = axes.get_ylim()
    axes.set_ylim(math.floor(low), min(math.ceil(high), 0) + 0.05 * (high - low))
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda exponent, _: f"$10^{{{exponent:.0f}}}$" if exponent else "1"))
    axes.set_ylabel("chance of stopping")
