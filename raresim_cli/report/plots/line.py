"""A set of numbers under the rate function, and under the methods' variance rate functions."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.transform import Cgf, with_transform
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.problems import SetProblem
from raresim_cli.model.processes.process import Distribution, as_process, process_of
from raresim_cli.report.groups import grouped
from raresim_cli.report.plots.axes_of_keys import Panel
from raresim_cli.report.plots.marks import Landmarks
from raresim_cli.report.plots.rates import rate_function, step_sizes
from raresim_cli.report.plots.style import GREY, SHADE, Pen, Sheet, looks, shortened
from raresim_cli.report.rows import Cells
from raresim_cli.theory.sets.proposals import variance_rate_function

_CURVE_POINTS = 241
_SET_POINTS = 4001
_NEEDED: Pen = {"color": GREY, "linewidth": 0.8, "linestyle": (0, (1, 2))}
_BOUND: Pen = {"color": "#999999", "linewidth": 3.5}


def line_figure(problem: SetProblem, panel: Panel, proposals: Mapping[str, Distribution]) -> Figure:
    """The lower half is Figure 3 of Sadowsky and Bucklew. `proposals` are the step laws of methods with no twist."""
    law, sheet = problem.limit, Sheet(1, 5.0)
    [[top, bottom]] = sheet.stacks(1, (2, 3))
    marks = Landmarks.of(law, panel.rows)
    points = marks.points[:, 0]
    margin = 0.5 * np.ptp(points) or 2 * step_sizes(law, marks.points)[0]
    low, high = points.min() - margin, points.max() + margin
    x = np.union1d(np.linspace(max(low, law.support[0]), min(high, law.support[1]), _CURVE_POINTS), points)
    rates = _rates_within(law, x)
    top.plot(x, rates, color="black")
    marks.draw(sheet, top, lambda marked: np.column_stack([marked[:, 0], _rates_within(law, marked[:, 0])]))
    heights = np.interp(points, x, rates)
    ceiling = 2 * heights[np.isfinite(heights)].max(initial=0) or rates[np.isfinite(rates)].max(initial=0) or 1.0
    top.set(ylabel="rate function $I(x)$", ylim=(-0.08 * ceiling, ceiling), xlim=(low, high))
    fine = np.linspace(low, high, _SET_POINTS)
    inside = problem.mean_event.contains(fine[:, None])
    if not inside.any():
        sheet.remarks.append("The set lies outside this view, or is too thin to show.")
    for axes in (top, bottom):
        axes.fill_between(fine, 0, 1, inside, transform=axes.get_xaxis_transform(), color=SHADE, lw=0, zorder=0.6)
    bottom.plot(x, 2 * rates, **_BOUND)
    sheet.explain("upper bound 2 I(x)", **_BOUND)
    lowest = _draw_variance_rates(sheet, bottom, problem, panel.rows, proposals, x, rates)
    if marks.rate:
        bottom.axhline(2 * marks.rate, **_NEEDED)
        sheet.explain("twice the set's rate", **_NEEDED)
        sheet.remarks.append("Efficient: on the set, the curve never falls below the dotted line.")
    ceiling = 4 * marks.rate or 2 * ceiling
    lowest = max(lowest, -4 * ceiling)
    bottom.set(
        xlabel="$x = S_n/n$", ylabel="variance rate function $I_q(x)$", ylim=(1.08 * lowest - 0.08 * ceiling, ceiling)
    )
    sheet.title(top, panel.title)
    return sheet.finish()


def _rates_within(law: Cgf, x: Array) -> Array:
    """At an end of the support, the limit from inside: the curve ends there, and so may the most likely point."""
    low, high = law.support
    inset = 1e-9 * min(high - low, float(np.abs(x).max(initial=0)))
    inner = np.clip(x, low + inset, high - inset)
    return rate_function(law, np.where(np.abs(x - inner) <= 2 * inset, inner, x)[:, None])


def _draw_variance_rates(
    sheet: Sheet,
    axes: Axes,
    problem: SetProblem,
    rows: list[Cells],
    proposals: Mapping[str, Distribution],
    x: Array,
    rates: Array,
) -> float:
    """Returns the least value drawn, or 0."""
    look_of, lowest, unknown = looks(row["method"] for row in rows), 0.0, []
    for rank, (row, *_) in enumerate(grouped(rows, lambda row: row["method"])):
        name, look = shortened(row["method"]), look_of[row["method"]]
        values = variance_rates(problem.limit, proposals.get(row["method"]), row.get("twist"), x, rates)
        finite = np.isfinite(values)
        if finite.any():
            stride = len(x) // 8
            axes.plot(x, values, markevery=(rank * stride // len(look_of), stride), markersize=4, **look._asdict())
            sheet.explain(name, markersize=4, **look._asdict())
            lowest = min(lowest, values[finite].min())
        if (values == -np.inf).any():
            sheet.remarks.append(f"Where {name} has no curve, its variance is infinite.")
        elif not finite.any():
            unknown.append(name)
    if unknown:
        sheet.remarks.append(f"No curve is known for {', '.join(unknown)}.")
    return lowest


def variance_rates(law: Cgf, proposal: Distribution | None, twist: object, x: Array, rates: Array) -> Array:
    """I(x) + theta x - cgf(theta) for a twist; of several, the one that draws x most often counts. NaN if unknown."""
    if proposal is not None:
        try:
            step, proposed = with_transform(process_of(law).step), with_transform(as_process(proposal).step)
            return variance_rate_function(step, proposed, x)
        except NumericalFailure:
            return np.full(len(x), np.nan)
    twists = twist if isinstance(twist, list) else [twist]
    by_branch = isinstance(twist, list) and len(law.branches()) > 1  # the rows do not say which branch has which
    if not twists or by_branch or not all(isinstance(theta, int | float) for theta in twists):
        return np.full(len(x), np.nan)
    thetas = np.array(twists, float)[:, None]
    return rates + np.max(thetas * x - law.cgf(thetas)[:, None], axis=0)
