"""What all figures share: their look, their legend, and their form as a file."""

import io
import math
import textwrap
from collections.abc import Callable, Iterable, Sequence
from itertools import cycle
from typing import Any, NamedTuple

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from raresim_cli.model.numerics.muting import muted
from raresim_cli.report.layout import printable

GREY, SHADE = "#666666", "#dcdcdc"
MOST_PANELS = 6
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288")  # Okabe and Ito, and Tol
_MARKERS = "osD^Ph<X>p"  # a triangle that points down would read as an upper limit
_DASHES = ("-", (0, (5, 2)), (0, (5, 1.5, 1, 1.5)), (0, (1.5, 1.5)))
CHARACTERS_AN_INCH = 13
_LONGEST_LABEL = 40
_LINE_INCHES = 0.16
_UNDATED: dict[str, dict[str, None]] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
_SETTINGS = {
    "font.size": 9, "axes.titlesize": 9, "axes.titlelocation": "left", "figure.labelsize": 8,
    "axes.spines.top": False, "axes.spines.right": False, "axes.axisbelow": True, "axes.grid": True,
    "grid.color": "#ececec", "grid.linewidth": 0.6, "lines.linewidth": 1.2, "lines.markersize": 4.5,
    "legend.frameon": False, "legend.columnspacing": 1.4, "legend.handletextpad": 0.5,
    "axes.formatter.use_mathtext": True, "axes.formatter.limits": (-5, 11), "axes.formatter.useoffset": False,
    "savefig.dpi": 200, "pdf.fonttype": 42, "svg.hashsalt": "raresim",
}  # fmt: skip

Pen = dict[str, Any]
"""Properties of a line."""


class Look(NamedTuple):
    color: str
    marker: str
    linestyle: Any


def looks(methods: Iterable[str]) -> dict[str, Look]:
    """Colour, marker and dashes all differ, so that a figure also reads in grey."""
    return {
        method: Look(colour, marker, dashes)
        for method, colour, marker, dashes in zip(
            dict.fromkeys(methods), cycle(_COLOURS), cycle(_MARKERS), cycle(_DASHES)
        )
    }


def shortened(text: str, length: int = _LONGEST_LABEL) -> str:
    """Cut in the middle, since labels of one figure tend to differ at an end."""
    text = printable(text)
    return text if len(text) <= length else f"{text[: length // 2]}…{text[1 - length // 2 :]}"


def literal(text: str, inches: float = 7.0) -> str:
    """A user's text wrapped to a width, and safe from being read as mathematics."""
    return textwrap.fill(printable(text), int(inches * CHARACTERS_AN_INCH)).replace("$", r"\$")


class Sheet:
    """A grid of panels, with one legend above them and remarks below, so that neither covers any data."""

    def __init__(self, count: int, height: float) -> None:
        self.columns = count if count < 3 else 2 if count == 4 else 3
        self.lines = math.ceil(count / self.columns)
        self.width = (5.5, 7.2, 10.0)[self.columns - 1]
        self.figure = Figure(figsize=(self.width, height * self.lines), layout="constrained")
        self.remarks: list[str] = []
        self._entries: dict[str, Any] = {}

    def stacks(self, count: int, heights: Sequence[float] = (1,)) -> list[list[Axes]]:
        """For each of the panels, axes one above another that share their x axis."""
        grid = self.figure.add_gridspec(self.lines * len(heights), self.columns, height_ratios=[*heights] * self.lines)
        stacks = []
        for line, column in (divmod(index, self.columns) for index in range(count)):
            stack: list[Axes] = []
            for level in range(len(heights)):
                place = grid[line * len(heights) + level, column]
                stack.append(self.figure.add_subplot(place, sharex=stack[0] if stack else None))
                stack[-1].tick_params(labelbottom=level == len(heights) - 1)
            stacks.append(stack)
        return stacks

    def title(self, axes: Axes, text: str) -> None:
        axes.set_title(literal(shortened(text, 150), self.width / self.columns - 1))

    def explain(self, label: str, handle: Any = None, **line: Any) -> None:
        """An entry of the legend: a drawn thing, or else a line with these properties."""
        self._entries.setdefault(label, handle or Line2D([], [], **line))

    def finish(self) -> Figure:
        lines = self._legend() if self._entries else 0
        if self.remarks:
            text = literal(" ".join(dict.fromkeys(self.remarks)), 1.2 * self.width)
            self.figure.supxlabel(text, color=GREY)
            lines += text.count("\n") + 1
        labels = (label for axes in self.figure.axes for label in axes.get_xticklabels() if label.get_rotation())
        slanted = max((len(label.get_text()) for label in labels), default=0) * 0.6 / CHARACTERS_AN_INCH
        self.figure.set_figheight(self.figure.get_figheight() + 0.19 * lines + slanted * self.lines)
        self.figure.align_ylabels()
        return self.figure

    def _legend(self) -> int:
        """Draws it on as few lines as fit the width, and returns their number."""
        count = len(self._entries)
        for lines in range(1, count + 1):
            # The labels come later, since matplotlib would drop one that starts with an underscore.
            legend = self.figure.legend(
                list(self._entries.values()), ["-"] * count, loc="outside upper center", ncols=math.ceil(count / lines)
            )
            for text, label in zip(legend.get_texts(), self._entries, strict=True):
                text.set_text(literal(label, self.width - 1))
            if lines == count or legend.get_window_extent().width <= 0.98 * self.figure.bbox.width:
                break
            legend.remove()
        return lines


def entitle(figure: Figure, title: str) -> None:
    """As the legend's title where there is one, since the layout would put the two in the same place."""
    text = literal(title, figure.get_figwidth())
    figure.set_figheight(figure.get_figheight() + _LINE_INCHES * (text.count("\n") + 1))
    if figure.legends:
        figure.legends[0].set_title(text)
        figure.legends[0].get_title().set_multialignment("center")
    else:
        figure.suptitle(text, fontsize="medium")


def render(draw: Callable[[], Figure], kind: str) -> tuple[bytes, list[str]]:
    """The same bytes whatever the date and the user's matplotlibrc, and notes on what could not be shown."""
    data = io.BytesIO()
    with matplotlib.style.context(["default", _SETTINGS]), muted() as warnings:
        draw().savefig(data, format=kind, metadata=_UNDATED[kind])
    boxes = any("missing from" in warning for warning in warnings)
    return data.getvalue(), ["The font lacks some characters of a label, which show as boxes."] if boxes else []
