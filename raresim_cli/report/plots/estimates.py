"""Estimates with their intervals, above their distance from the true or most precise value."""

import math
from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from raresim_cli.engine.intervals import LN10
from raresim_cli.estimators.contract import SIGNED
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.report.groups import cells_key, grouped
from raresim_cli.report.plots.axes_of_keys import UPPER_LIMIT, Panel, Sweep
from raresim_cli.report.plots.powers import log10_of, power_axis, scientific
from raresim_cli.report.plots.style import GREY, Pen, Sheet, literal, shortened
from raresim_cli.report.rows import Cells
from raresim_cli.report.words import quantity_words

_BAR = ("estimate", "ci_low", "ci_high")
_REFERENCES: dict[str, tuple[str, Pen]] = {
    "truth": ("true value", {"color": "black", "linewidth": 0.8}),
    "asymptotic": ("asymptotic", {"color": "#b0b0b0", "linewidth": 2.4, "linestyle": (0, (2, 1.2)), "zorder": 1.5}),
}
_WIDEST_RATIO = 3.0
"""Where an estimate is off by more than this factor, ratios go on a logarithmic axis."""
_ROUNDING = 2e-15
"""A true value may be given as its logarithm, so a gap of this share is none."""
Reader = Callable[[Cells, str], float]


def estimates_figure(sweep: Sweep, panels: list[Panel], interval_name: str) -> Figure:
    rows = [row for panel in panels for row in panel.rows]
    has_gaps = len(sweep.looks) > 1 or any(_is_sampled_or_known(row) for row in rows)
    sheet = Sheet(len(panels), 4.0 if has_gaps else 2.8)
    explain_methods(sheet, sweep, rows, joined=sweep.x.crowded)
    for panel, stack in zip(panels, sheet.stacks(len(panels), (3, 2) if has_gaps else (1,)), strict=True):
        top, bottom = stack[0], stack[-1]
        quantity = str(panel.rows[0].get("quantity"))
        # All zeros, as for an impossible event, have no logarithms to show.
        positive = any(math.isfinite(log10_of(row, column)) for row in panel.rows for column in _BAR)
        has_a_scale = quantity not in SIGNED or (quantity == "expectation" and not any(map(_is_negative, panel.rows)))
        read = log10_of if positive and has_a_scale else _plain
        _draw_values(sheet, sweep, panel, top, read)
        if has_gaps:
            _draw_distances(sweep, panel, bottom, read)
        top.set_ylabel(literal(quantity_words(sweep.title_of(quantity))))
        sheet.title(top, panel.title)
        sweep.x.label(bottom, sheet.width / sheet.columns)
    sheet.remarks[:0] = _meaning_of_bars(rows, interval_name)
    return sheet.finish()


def _is_sampled_or_known(row: Cells) -> bool:
    return row.get("interval") == "statistical" or row.get("truth_error") is not None


def explain_methods(sheet: Sheet, sweep: Sweep, rows: list[Cells], joined: bool) -> None:
    present = {row["method"] for row in rows if row["status"] != "failed"}
    for method, look in sweep.looks.items():
        if method in present:
            sheet.explain(sweep.name(method), **look._replace(linestyle=look.linestyle if joined else "")._asdict())
    if any(row["status"] == "warning" for row in rows):
        sheet.remarks.append("A hollow marker is a row with a warning.")


def _meaning_of_bars(rows: list[Cells], interval_name: str) -> list[str]:
    kinds = {row.get("interval") for row in rows}
    if "statistical" in kinds:
        bounds = " (error bounds for a deterministic method)" if "numerical" in kinds else ""
        return [f"Bars are {interval_name}s{bounds}."]
    return ["Bars are error bounds."] if "numerical" in kinds else []


def _is_negative(row: Cells) -> bool:
    return _plain(row, "estimate") < 0


def _plain(row: Cells, column: str) -> float:
    value = row.get(column)
    return value if isinstance(value, int | float) else math.nan


def _bars(rows: list[Cells], read: Reader) -> Array:
    return np.array([[read(row, column) for row in rows] for column in _BAR], float)


def _draw_values(sheet: Sheet, sweep: Sweep, panel: Panel, axes: Axes, read: Reader) -> None:
    series = sweep.series(panel)
    unguided = not any(math.isfinite(read(row, column)) for row in panel.rows for column in _REFERENCES)
    for rank, rows in enumerate(series):
        bars = _bars(rows, read)
        sweep.draw(axes, rows, bars, rank, len(series), joined=unguided)
        if ((bars[0] == -np.inf) & np.isfinite(bars[2])).any():
            sheet.explain("upper limit", color=GREY, **UPPER_LIMIT)
    for column, (label, pen) in _REFERENCES.items():
        known = [row for row in panel.rows if math.isfinite(read(row, column))]
        x, first = np.unique(sweep.x(known), return_index=True)
        y = [read(known[index], column) for index in first]
        if len(x) > 1 and sweep.x.numeric:
            axes.plot(x, y, **pen)
        elif len(x) and not sweep.x.numeric:
            axes.hlines(y, x - 0.5, x + 0.5, **pen)
        elif len(x):
            axes.plot(x, y, marker="_", markersize=24, **pen)
        if len(x):
            sheet.explain(label, **pen)
    sheet.remarks += _omissions(panel.rows, read)
    if read is log10_of:
        power_axis(axes.yaxis)
    elif axes.dataLim.intervaly.any():
        axes.autoscale_view()
    else:
        axes.set(ylim=(-1, 1), yticks=[0])


def _omissions(rows: list[Cells], read: Reader) -> list[str]:
    missing = [row for row in rows if not any(math.isfinite(read(row, column)) for column in _BAR)]

    def cause(row: Cells) -> str:
        return "failed" if row["status"] == "failed" else "gave 0" if row.get("estimate") == 0 else "gave no value"

    return [
        f"Not drawn: rows where {shortened(group[0]['method'])} {cause(group[0])}."
        for group in grouped(missing, lambda row: (row["method"], cause(row)))
    ]


def _references(sweep: Sweep, panel: Panel, read: Reader) -> tuple[dict[str, float], str]:
    """For each case its true value, or else the most precise estimate, one without a warning if possible."""
    values, sources = {}, set()
    for rows in grouped(panel.rows, lambda row: cells_key(row, sweep.case_columns)):
        truths = [read(row, "truth") for row in rows if math.isfinite(read(row, "truth"))]
        usable = [row for row in rows if math.isfinite(read(row, "estimate"))]
        if truths or usable:
            best = truths[0] if truths else read(min(usable, key=_unreliability), "estimate")
            values[cells_key(rows[0], sweep.case_columns)] = best
            sources.add("true value" if truths else "best estimate")
    return values, sources.pop() if len(sources) == 1 else "true or best value"


def _unreliability(row: Cells) -> tuple[bool, float]:
    error = log10_of(row, "std_error")
    return row["status"] != "ok", math.inf if math.isnan(error) else error


def _draw_distances(sweep: Sweep, panel: Panel, axes: Axes, read: Reader) -> None:
    """Intervals are far too short to see beside the values' own range, so here each is set against a reference."""
    references, source = _references(sweep, panel, read)
    series, gaps = sweep.series(panel), []
    for rows in series:
        levels = np.array([references.get(cells_key(row, sweep.case_columns), math.nan) for row in rows])
        bars = _bars(rows, read) - levels
        bars[np.abs(bars) <= _ROUNDING * np.abs(levels)] = 0.0
        bars[:, ~np.isfinite(bars[0])] = np.nan
        gaps.append(bars)
    wide = any((np.abs(bars[0]) > math.log10(_WIDEST_RATIO)).any() or (bars[2] > 1).any() for bars in gaps)
    relative = read is log10_of and not wide
    for rank, (rows, bars) in enumerate(zip(series, gaps, strict=True)):
        sweep.draw(axes, rows, np.expm1(LN10 * bars) if relative else bars, rank, len(series))
    pen: Pen = _REFERENCES["truth"][1] | ({} if source == "true value" else {"color": GREY})
    axes.axhline(0, zorder=1, **pen)
    axes.update_datalim([(0, 0)], updatex=False)
    if read is log10_of and wide:
        axes.set_ylabel(f"ratio to\n{source}")
        power_axis(axes.yaxis, 4)
    else:
        axes.set_ylabel(f"{'relative gap' if relative else 'gap'} to\n{source}")
        _gap_axis(axes, relative)


def _gap_axis(axes: Axes, relative: bool) -> None:
    extent = float(np.abs(axes.dataLim.intervaly).max())

    def label(gap: float, _: int) -> str:
        if abs(gap) <= 1e-9 * extent:
            return "0"
        if relative and extent >= 1e-4:
            return rf"${100 * gap:+.6g}\%$"
        mantissa, exponent = f"{abs(gap):.3e}".split("e")
        return f"${'+' if gap > 0 else '-'}{scientific(float(mantissa), int(exponent))}$"

    axes.set_ylim(-1.15 * extent or -1, 1.15 * extent or 1)
    axes.yaxis.set_major_formatter(FuncFormatter(label))
    if extent:
        axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    else:
        axes.set_yticks([0])
