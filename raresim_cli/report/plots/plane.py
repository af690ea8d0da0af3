"""A set of vectors among the level curves of the rate function; above two dimensions, a plane through it."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.problems import SetProblem
from raresim_cli.report.plots.axes_of_keys import Panel
from raresim_cli.report.plots.marks import Landmarks
from raresim_cli.report.plots.rates import rate_function, step_sizes
from raresim_cli.report.plots.style import GREY, SHADE, Sheet

_MULTIPLES = np.array([0.25, 1, 2, 4, 8])
_LEVEL = {"color": GREY, "linewidth": 0.7}
_TOUCHING = {"color": "black", "linewidth": 1.3}
_SET_POINTS = 700
_WORK = 3e7
"""For one evaluation of the cgf on the grid, in units of a gamma law's at one point."""


@dataclass(frozen=True)
class _Plane:
    """The points origin + units * (u @ basis), for coordinates u and orthonormal rows of `basis`."""

    origin: Array
    basis: Array
    units: Array

    def points(self, u: Array, v: Array) -> Array:
        return self.origin + self.units * (u[..., None] * self.basis[0] + v[..., None] * self.basis[1])

    def place(self, points: Array) -> Array:
        offsets = (points - self.origin) / self.units
        placed = offsets @ self.basis.T
        away = np.linalg.norm(offsets - placed @ self.basis, axis=1)
        return placed[away <= 1e-3 * np.linalg.norm(offsets, axis=1)]


def _through(marks: Landmarks, sizes: Array) -> _Plane:
    """Through the mean and the most likely point, and then a point to blame, another likely one, or an axis."""
    origin, basis = marks.points[0], np.zeros((0, len(sizes)))
    wanted = np.concatenate([marks.likely[:1], *(point for _, _, point in marks.culprits), marks.likely[1:]])
    for direction in [*((wanted - origin) / sizes), *np.eye(len(sizes))]:
        rest = direction - direction @ basis.T @ basis
        if len(basis) < 2 and np.linalg.norm(rest) > 1e-3 * np.linalg.norm(direction):
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
    return _Plane(origin, basis, sizes)


def plane_figure(problem: SetProblem, panel: Panel) -> Figure:
    law, sheet = problem.limit, Sheet(1, 4.6)
    [[axes]] = sheet.stacks(1)
    marks = Landmarks.of(law, panel.rows)
    sizes = step_sizes(law, marks.points)
    if law.dim == 2:
        plane = _Plane(np.zeros(2), np.eye(2), np.ones(2))
        axes.set(xlabel="$x_1$, the first coordinate of $S_n/n$", ylabel="$x_2$")
    else:
        plane, sizes = _through(marks, sizes), np.ones(2)
        axes.set(xlabel="from the mean toward the most likely point", ylabel="across")
        sheet.remarks.append(f"A plane in {law.dim} dimensions. Lengths are in standard deviations of one step.")
    placed = plane.place(marks.points)
    placed = np.concatenate([placed, 2 * placed[0] - plane.place(marks.likely)])  # room for the touching curve
    low, high = placed.min(axis=0), placed.max(axis=0)
    half = (0.9 * np.max((high - low) / sizes) or 2.0) * sizes
    low, high = (low + high) / 2 - half, (low + high) / 2 + half

    def grid(count: int) -> list[Array]:
        return list(np.meshgrid(*np.linspace(low, high, count).T))

    u, v = grid(_SET_POINTS)
    inside = np.array([problem.mean_event.contains(plane.points(*line)) for line in zip(u, v, strict=True)])
    axes.contourf(u, v, inside.astype(float), [0.5, 1.5], colors=[SHADE], zorder=0.6)
    marks.draw(sheet, axes, plane.place)
    u, v = grid(int(np.clip(math.sqrt(_WORK / (law.cost * law.dim**2)), 25, 140)))
    levels = _MULTIPLES * (marks.rate or 0.25)
    rates = rate_function(law, plane.points(u, v).reshape(-1, law.dim), 2 * levels[-1]).reshape(u.shape)
    _draw_levels(sheet, axes, (u, v, np.minimum(rates, 2 * levels[-1])), levels, marks.rate)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), box_aspect=1)
    axes.grid(False)
    sheet.title(axes, panel.title)
    return sheet.finish()


def _draw_levels(sheet: Sheet, axes: Axes, surface: tuple[Array, Array, Array], levels: Array, rate: float) -> None:
    """The curves go unlabelled, since a label could cover a point; the legend gives their levels."""
    others = levels[levels != rate]
    axes.contour(*surface, others, colors=_LEVEL["color"], linewidths=_LEVEL["linewidth"])
    if rate:
        axes.contour(*surface, [rate], colors=_TOUCHING["color"], linewidths=_TOUCHING["linewidth"])
        sheet.explain(f"I(x) = {rate:.4g}, the set's rate", **_TOUCHING)
    sheet.explain(f"I(x) = {', '.join(f'{level:.3g}' for level in others)}", **_LEVEL)
