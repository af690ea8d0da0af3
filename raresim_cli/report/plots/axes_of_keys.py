"""Which of a result's keys runs along the x axis, and which split its rows into panels."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import offset_copy

from raresim_cli.model.numerics.arrays import Array
from raresim_cli.report.groups import cells_key, grouped
from raresim_cli.report.numbers import brief
from raresim_cli.report.plots.powers import power_axis
from raresim_cli.report.plots.style import CHARACTERS_AN_INCH, Look, Pen, literal, looks, shortened
from raresim_cli.report.result import Result
from raresim_cli.report.rows import Cells
from raresim_cli.report.words import column_words

_MOST_MARKERS = 30
_MARGIN_INCHES = 1.2
_ARROW = [(-1, 0), (1, 0), (0, 0), (0, -2.4), (-0.6, -1.5), (0, -2.4), (0.6, -1.5)]
UPPER_LIMIT: Pen = {"linestyle": "", "marker": _ARROW, "markersize": 18, "markerfacecolor": "none"}


def settings(row: Cells, columns: Iterable[str]) -> str:
    return ", ".join(
        f"{column_words(column)} = {brief(row[column])}" for column in columns if row.get(column) is not None
    )


@dataclass(frozen=True)
class Panel:
    title: str
    rows: list[Cells]


class Abscissa:
    """A column laid along the x axis: to scale, in logarithms, or as categories."""

    def __init__(self, column: str, rows: Sequence[Cells]) -> None:
        self.column = column
        values = {cells_key(row, [column]): row.get(column) for row in rows}
        self.values: list[Any] = list(values.values())
        self.numeric = _is_numeric(column, self.values)
        self.logarithmic = self.numeric and _is_geometric(sorted(self.values))
        places = map(math.log10 if self.logarithmic else float, self.values) if self.numeric else range(len(values))
        self._places = dict(zip(values, places, strict=True))
        self.crowded = len(values) > _MOST_MARKERS

    def __call__(self, rows: Iterable[Cells]) -> Array:
        return np.array([self._places[cells_key(row, [self.column])] for row in rows], float)

    def label(self, axes: Axes, inches: float) -> None:
        """Call it after drawing."""
        axes.set_xlabel("number of steps $n$" if self.column == "n" else literal(shortened(column_words(self.column))))
        axes.dataLim.update_from_data_x(list(self._places.values()), ignore=True)
        if self.numeric:
            self._mark_scale(axes, inches - _MARGIN_INCHES)
        else:
            self._mark_categories(axes, inches - _MARGIN_INCHES)

    def _mark_scale(self, axes: Axes, inches: float) -> None:
        """At the values themselves, if there is room for them all."""
        places, labels = np.array(list(self._places.values())), [brief(value) for value in self.values]
        span = np.ptp(places)
        margin = 0.3 / inches * span
        room = np.diff(np.sort(places)).min() / (span + 2 * margin) * inches * CHARACTERS_AN_INCH
        if room >= max(map(len, labels)) + 1 and len(set(labels)) == len(labels) and "e" not in "".join(labels):
            axes.set_xticks(places, [label.replace("-", "\N{MINUS SIGN}") for label in labels])
        elif self.logarithmic:
            power_axis(axes.xaxis, int(inches) + 2)
        else:
            whole = all(isinstance(value, int) for value in self.values)
            axes.xaxis.set_major_locator(MaxNLocator(int(inches) + 3, steps=[1, 2, 5, 10], integer=whole))
        axes.set_xlim(places.min() - margin, places.max() + margin)

    def _mark_categories(self, axes: Axes, inches: float) -> None:
        places = range(0, len(self.values), math.ceil(len(self.values) / (3 * inches)))
        labels = [shortened(brief(self.values[place]), 28) for place in places]
        tight = (max(map(len, labels)) + 1) * len(labels) > CHARACTERS_AN_INCH * inches
        slant: Pen = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if tight else {}
        axes.set_xticks(places, [literal(label) for label in labels], **slant)
        axes.set_xlim(-0.5, len(self.values) - 0.5)
        axes.grid(False, axis="x")


def _is_numeric(column: str, values: Iterable[Any]) -> bool:
    return column != "seed" and all(type(value) in (int, float) for value in values)


def _is_geometric(values: list[float]) -> bool:
    """Whether the values span a wide range, and are at least as evenly spread in logarithms."""
    if values[0] <= 0 or values[-1] < 16 * values[0]:
        return False
    plain, logs = np.array(values, float), np.log(np.array(values, float))
    return bool(np.diff(logs).max() / np.ptp(logs) <= np.diff(plain).max() / np.ptp(plain))


class Sweep:
    """The key with the most values runs along x. Seeds share a panel, and each other key splits the panels."""

    def __init__(self, result: Result) -> None:
        self.rows, keys = result.cells, result.case_columns
        self.title_of = result.title_of
        self.case_columns = [*keys, "seed"]
        counts = {key: self._count([key]) for key in keys}
        # A threshold that is a formula in n varies, but adds no cases.
        free = [key for j, key in enumerate(keys) if self._count(keys[: j + 1]) > self._count(keys[:j])]
        spare = "seed" if self._count(["seed"]) > 1 else "method"
        along = max(
            free, key=lambda key: (_is_numeric(key, (r.get(key) for r in self.rows)), counts[key]), default=spare
        )
        self.x = Abscissa(along, self.rows)
        self.looks: dict[str, Look] = looks(row["method"] for row in self.rows)
        self._splitting = [key for key in free if key != along]
        self._algorithms = {row.get("algorithm") for row in self.rows if row["method"] == "auto"} - {None}

    def _count(self, columns: list[str]) -> int:
        return len({cells_key(row, columns) for row in self.rows})

    def panels(self, rows: Iterable[Cells]) -> list[Panel]:
        groups = grouped(rows, lambda row: cells_key(row, ["quantity", *self._splitting]))
        return [Panel(settings(group[0], self._splitting), group) for group in groups]

    def name(self, method: str) -> str:
        ran = f" ({', '.join(sorted(map(str, self._algorithms)))})" if method == "auto" and self._algorithms else ""
        return shortened(method) + ran

    def series(self, panel: Panel) -> list[list[Cells]]:
        """The rows of each method and seed, in the order of x."""
        apart = ["method"] if self.x.column == "seed" else ["method", "seed"]
        order = list(self.looks)
        groups = sorted(grouped(panel.rows, lambda r: cells_key(r, apart)), key=lambda g: order.index(g[0]["method"]))
        return [[group[index] for index in np.argsort(self.x(group))] for group in groups]

    def draw(self, axes: Axes, rows: list[Cells], bars: Array, rank: int, count: int, joined: bool = False) -> None:
        """One series' values, lower and upper ends, set a little aside from its `count` - 1 neighbours.

        A row with a warning gets a hollow marker. An end of -inf reaches the foot of the axes, once that is fixed.
        """
        look, x, (value, low, high) = self.looks[rows[0]["method"]], self.x(rows), bars
        for ends in bars:
            axes.update_datalim(np.column_stack([x, ends])[np.isfinite(ends)])
        aside = 0 if self.x.crowded or self.x.column == "method" else (rank - (count - 1) / 2) * min(6, 24 / count)
        pen = {
            "color": look.color,
            "transform": offset_copy(axes.transData, cast(Figure, axes.figure), aside, units="points"),
        }
        shown = np.isfinite(value)
        if (self.x.crowded or joined) and self.x.numeric:
            _fixed_line(axes, x, np.where(shown, value, np.nan), linestyle=look.linestyle, linewidth=1, **pen)
        stride = len(x) // 12 + 1 if self.x.crowded else 1
        marked = np.arange(len(x)) % stride == rank * stride // count
        warned = np.array([row["status"] == "warning" for row in rows])
        strokes = np.stack([np.where(low == -np.inf, _far_below(value), low), high, np.full(len(x), np.nan)], axis=1)
        faint = {"alpha": 0.3, "linewidth": 0.8} if self.x.crowded else {}
        _fixed_line(axes, np.repeat(x[shown], 3), strokes[shown].ravel(), **pen, **faint)
        hollow = {"mfc": "white"} | ({"markersize": 2.5, "mew": 0.6} if self.x.crowded else {})
        for chosen, face in ((shown & marked & ~warned, {}), (shown & warned, hollow)):
            _fixed_line(axes, x[chosen], value[chosen], linestyle="", marker=look.marker, zorder=3, **face, **pen)
        limited = (value == -np.inf) & np.isfinite(high)
        _fixed_line(axes, x[limited & marked], high[limited & marked], **UPPER_LIMIT, **pen)
        _fixed_line(axes, x[limited & ~marked], high[limited & ~marked], linestyle="", marker="_", markersize=2, **pen)


def _far_below(logs: Array) -> Array:
    return logs - 1e3 - 2 * np.abs(logs)


def _fixed_line(axes: Axes, x: Array, y: Array, **properties: Any) -> None:
    """A line that leaves the limits alone."""
    if len(x):
        axes.add_artist(Line2D(x, y, **properties))
