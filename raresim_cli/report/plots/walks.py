"""A boundary with its most likely paths, and either a few twisted paths or the paths to blame."""

from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from raresim_cli.estimators.walks.whole_paths import whole_paths
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.boundaries.quantities import DEFAULT_QUANTITIES
from raresim_cli.model.boundaries.shapes import PerStep
from raresim_cli.model.boundaries.sides import Side
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.report.plots.axes_of_keys import Panel
from raresim_cli.report.plots.blame import blamed
from raresim_cli.report.plots.design import design_figure
from raresim_cli.report.plots.style import GREY, SHADE, Pen, Sheet
from raresim_cli.theory.paths.likely import most_likely_paths

_PATHS = 6
_MOST_STEPS = 10**6
"""No longer walk is simulated for a figure."""
_UNTWISTED_STEPS = 1000
"""Tuning: where an endless walk that no twist brings to its boundary is cut off."""
_MOST_POINTS = 2000
_MOST_LOOKS = 40
_MOST_LIKELY = 8
_LIKELY: Pen = {"color": "black", "linewidth": 2.0, "marker": "*", "markersize": 11, "markevery": [-1], "zorder": 4}
_SAMPLED: Pen = {"color": "#0072B2", "linewidth": 0.8, "alpha": 0.75, "marker": "o", "markersize": 3, "markevery": [-1]}
_WALL: Pen = {"color": "#555555", "linewidth": 1.4}
Curve = tuple[Array, Array]
"""Steps k, and values in units of the statistic."""


def walks_figure(problem: BoundaryProblem, panel: Panel, seed: int | None) -> Figure:
    """With a seed it draws sample paths, and without one the paths that the rows blame. A design has its own figure."""
    floor = problem.floor
    if problem.endless:  # the floor is put back on the free walk's paths
        problem = replace(problem, floor=None, quantities=DEFAULT_QUANTITIES)
    if not problem.is_plain and (seed is not None or problem.looks is not None or problem.floor is not None):
        return design_figure(problem, panel)
    sheet = Sheet(1, 3.5)
    [[axes]] = sheet.stacks(1)
    per_step = 1 / problem.n if problem.statistic == "mean" else 1.0
    sheet.explain("boundary", **_WALL)
    likely = most_likely_paths(problem)
    if len(likely) > _MOST_LIKELY:
        sheet.remarks.append(f"These are {_MOST_LIKELY} of the most likely paths.")
        likely = [likely[index] for index in np.linspace(0, len(likely) - 1, _MOST_LIKELY, dtype=int)]
    elif not likely:
        sheet.remarks.append("No large deviation describes this crossing, so there is no most likely path.")
    curves = [(curve, "most likely path", _LIKELY) for curve in likely if not floor]
    if seed is None:
        for label, look, witness in blamed(panel.rows):
            times, values = np.transpose(witness["path"]) * problem.n
            pen: Pen = {
                "color": look.color,
                "linestyle": look.linestyle,
                "marker": look.marker,
                "mfc": "white",
                "zorder": 5,
            }
            curves.append(((times, values / problem.scale), label, pen))
    else:
        label = "twisted paths" if likely else "sample paths"
        curves += [(curve, label, _SAMPLED) for curve in _samples(sheet, problem, floor, likely, seed)]
    for (steps, values), label, pen in curves:
        axes.plot(steps * per_step, values, **pen)
        sheet.explain(label, **pen | {"markevery": None})
    last = 1.1 * max((steps[-1] for (steps, _), _, _ in curves), default=10) if problem.endless else problem.n
    walls = [_wall(side, last) for side in problem.sides]
    if floor is not None:
        sheet.explain("floor", axes.axhline(floor, color=GREY, linestyle=":"))
    _frame(axes, [np.array([floor or 0.0]), *(values for (_, values), _, _ in curves)], [values for _, values in walls])
    for side, (steps, values) in zip(problem.sides, walls, strict=True):
        _draw_side(axes, side, steps * per_step, values)
    axes.set_xlim(-0.02 * last * per_step, 1.02 * last * per_step)
    axes.set_xlabel("time $t = k/n$" if problem.statistic == "mean" else "step $k$")
    axes.set_ylabel("$S_k\\,/\\,n$" if problem.statistic == "mean" else "$S_k$")
    if problem.statistic == "sum":
        axes.locator_params(axis="x", integer=True, nbins=6)
    sheet.title(axes, panel.title)
    return sheet.finish()


def _samples(
    sheet: Sheet, problem: BoundaryProblem, floor: float | None, likely: list[Curve], seed: int
) -> list[Curve]:
    length = max((steps[-1] for steps, _ in likely), default=0) if problem.endless else problem.n
    if length > _MOST_STEPS:
        sheet.remarks.append(f"Paths of over {_MOST_STEPS:,} steps are not simulated.")
        return []
    rng = np.random.Generator(np.random.SFC64(seed))
    try:
        paths = whole_paths(problem, rng, _PATHS) or whole_paths(replace(problem, n=_UNTWISTED_STEPS), rng, _PATHS)
    except NumericalFailure as failure:
        sheet.remarks.append(f"No paths could be simulated: {failure}.")
        return []
    if floor is not None:
        paths = [_held(path, floor, problem) for path in paths]
    kept = [_thinned(np.arange(len(path))) for path in paths]
    return [(steps, path[steps]) for steps, path in zip(kept, paths, strict=True)]


def _held(path: Array, floor: float, problem: BoundaryProblem) -> Array:
    """Lindley's recursion in closed form, up to the first crossing, which may now come sooner."""
    held = path[1:] + np.maximum.accumulate(np.maximum(floor - path[1:], 0.0))
    low, high = problem.corridor(0, len(held))
    crossed = np.flatnonzero((held <= low) | (held >= high))
    return np.append(0.0, held[: crossed[0] + 1] if len(crossed) else held)


def _thinned(steps: Array) -> Array:
    return steps[np.linspace(0, len(steps) - 1, min(len(steps), _MOST_POINTS)).round().astype(int)]


def _wall(side: Side, last: float) -> Curve:
    """NaN where there is no look."""
    if isinstance(side.boundary, PerStep):
        steps = _thinned(np.flatnonzero(np.isfinite(side.boundary.values))) + 1.0
    else:
        steps = np.linspace(0, last, _MOST_POINTS + 1)
        steps = np.union1d(steps, np.ceil(steps[steps <= last - 1]))
    with np.errstate(all="ignore"):
        values = side.sign * side.boundary.at(steps, side.n, side.sign)
    return steps, np.where(np.isfinite(values), values, np.nan)


def _frame(axes: Axes, paths: list[Array], walls: list[Array]) -> None:
    """Shows the paths, the nearest point of each side, and as much more of the sides as does not dwarf them."""
    walls = [wall[np.isfinite(wall)] for wall in walls]
    core = np.concatenate([[0.0], *paths, *(wall[np.argsort(np.abs(wall))[:1]] for wall in walls)])
    span = np.ptp(core) or 1.0
    seen = np.concatenate([core, *(np.clip(wall, core.min() - span, core.max() + span) for wall in walls)])
    margin = 0.07 * (np.ptp(seen) or 1.0)
    axes.set_ylim(seen.min() - margin, seen.max() + margin)


def _draw_side(axes: Axes, side: Side, x: Array, values: Array) -> None:
    low, high = axes.get_ylim()
    values, beyond = np.clip(values, 2 * low - high, 2 * high - low), high if side.sign > 0 else low
    if isinstance(side.boundary, PerStep) and len(x) < max(side.n, _MOST_LOOKS) and len(x) < _MOST_POINTS:
        axes.vlines(x, values, beyond, **_WALL)
        axes.plot(x, values, linestyle="", marker="_", markersize=8, color=_WALL["color"])
    else:
        axes.plot(x, values, **_WALL)
        axes.fill_between(x, values, beyond, color=SHADE, linewidth=0, zorder=0.6)
