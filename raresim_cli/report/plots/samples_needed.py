"""The verdicts of `check-efficiency`, as the growth of the samples that each method needs."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from raresim_cli.report.numbers import brief
from raresim_cli.report.plots.axes_of_keys import Panel
from raresim_cli.report.plots.blame import NU
from raresim_cli.report.plots.style import GREY, Pen, Sheet, literal, looks, shortened
from raresim_cli.report.rows import Cells

_MEASURED: Pen = {"color": "black", "marker": "x", "linewidth": 0.8}


def growth_figure(panel: Panel) -> Figure:
    rows = panel.rows
    sheet = Sheet(1, 0.9 + 0.3 * len(rows))
    [[axes]] = sheet.stacks(1)
    look_of = looks(row["method"] for row in rows)
    sheet.explain("predicted", color=GREY, marker="o", linewidth=3)
    for place, row in enumerate(rows):
        if isinstance(growth := row.get("sample_growth"), int | float):
            colour = look_of[row["method"]].color
            axes.plot([0, growth], [place, place], color=colour, linewidth=3, marker="o", markevery=[1], markersize=7)
        _draw_measured(sheet, axes, row, place + 0.3)
    places = range(len(rows))
    axes.set_yticks(places, [literal(f"{shortened(row['method'], 20)}, {NU} = {brief(row.get('nu'))}") for row in rows])
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.secondary_yaxis("right").set_yticks(places, [_verdict(row) for row in rows])
    if not any(row.get("sample_growth") or row.get("measured_growth") for row in rows):
        axes.set_xlim(-0.05, 1)
    axes.axvline(0, color="black", linewidth=0.8, zorder=1)
    axes.locator_params(axis="x", nbins=5)
    axes.set_xlabel("growth $g$: the samples needed grow like $e^{gn}$")
    sheet.title(axes, panel.title)
    return sheet.finish()


def _draw_measured(sheet: Sheet, axes: Axes, row: Cells, place: float) -> None:
    measured: list[Any] = [row.get(f"measured_growth{end}") for end in ("_low", "", "_high")]
    if all(isinstance(value, int | float) for value in measured):
        axes.plot(measured, [place] * 3, markevery=[1], **_MEASURED)
        sheet.explain("measured, with its interval", **_MEASURED)
        if row.get("verdict") != "efficient":
            sheet.remarks.append("Simulation understates the growth of a method that seldom visits the point to blame.")


def _verdict(row: Cells) -> str:
    infinite = row.get("verdict") == "inefficient" and row.get("sample_growth") is None
    return "infinite moment" if infinite else literal(str(row.get("verdict")))
