"""Each sampling method's coefficient of variation, above its variance reduction."""

import math

import numpy as np
from matplotlib.figure import Figure

from raresim_cli.report.plots.axes_of_keys import Panel, Sweep
from raresim_cli.report.plots.estimates import explain_methods
from raresim_cli.report.plots.powers import log10_of, power_axis
from raresim_cli.report.plots.style import Sheet, literal, shortened
from raresim_cli.report.rows import Cells


def has_variance(row: Cells) -> bool:
    return math.isfinite(log10_of(row, "cov"))


def variance_figure(sweep: Sweep, panels: list[Panel]) -> Figure:
    rows = [row for panel in panels for row in panel.rows]
    titles = _titles(rows)
    sheet = Sheet(len(panels), 0.9 + 1.5 * len(titles))
    explain_methods(sheet, sweep, rows, joined=sweep.x.numeric)
    several = len({row.get("quantity") for row in sweep.rows}) > 1
    for panel, stack in zip(panels, sheet.stacks(len(panels), [1] * len(titles)), strict=True):
        series = sweep.series(panel)
        for axes, (column, title) in zip(stack, titles.items(), strict=True):
            for rank, members in enumerate(series):
                bars = np.full((3, len(members)), np.nan)
                bars[0] = [log10_of(row, column) for row in members]
                sweep.draw(axes, members, bars, rank, len(series), joined=True)
            axes.set_ylabel(title)
            power_axis(axes.yaxis, 5)
        quantity = str(panel.rows[0].get("quantity")).replace("_", " ") if several else ""
        sheet.title(stack[0], ", ".join(filter(None, [quantity, panel.title])))
        sweep.x.label(stack[-1], sheet.width / sheet.columns)
    return sheet.finish()


def _titles(rows: list[Cells]) -> dict[str, str]:
    """The columns that have something to show. Against a naive baseline the two reductions would be one."""
    titles = {"cov": "sd / mean of one\nsample (CoV)"}
    if any(math.isfinite(log10_of(row, "vr_vs_naive")) for row in rows):
        titles["vr_vs_naive"] = "variance reduction\nover naive"
    baselines = {row["baseline"] for row in rows if row.get("baseline") not in (None, row["method"])}
    if baselines and not (baselines == {"naive"} and "vr_vs_naive" in titles):
        name = literal(shortened(baselines.pop(), 16)) if len(baselines) == 1 else "the baseline"
        titles["vr_vs_baseline"] = f"variance reduction\nover {name}"
    return titles
