"""What a figure of a set marks: the mean, the most likely points and the points to blame."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from raresim_cli.model.laws.transform import Cgf
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.report.plots.blame import blamed
from raresim_cli.report.plots.style import SHADE, Pen, Sheet
from raresim_cli.report.rows import Cells

_MEAN: Pen = {"color": "black", "marker": "+", "markersize": 9}
_LIKELY: Pen = {"color": "black", "marker": "*", "markersize": 10}


@dataclass(frozen=True)
class Landmarks:
    """Arrays have the shape (count, dim), in units of S_n / n."""

    means: Array
    likely: Array
    culprits: list[tuple[str, Pen, Array]]
    rate: float

    @classmethod
    def of(cls, law: Cgf, rows: list[Cells]) -> "Landmarks":
        def finite(points: Any) -> Array:
            points = np.array(points, float).reshape(-1, law.dim)
            return points[np.isfinite(points).all(axis=1)]

        listed: list[Any] = next((row["most_likely_points"] for row in rows if row.get("most_likely_points")), [])
        culprits = []
        for index, (label, look, witness) in enumerate(blamed(rows)):
            # Sizes differ, since methods often share a witness.
            pen = {"color": look.color, "marker": look.marker, "markersize": 8 + 3 * (index % 3), "mfc": "none"}
            culprits.append((label, pen | {"markeredgewidth": 1.5}, finite(witness)))
        rate = next((row["rate"] for row in rows if isinstance(row.get("rate"), float)), 0.0)
        means = finite([branch.mean for _, branch in law.branches()])
        return cls(means, finite([point for point in listed if point is not None]), culprits, rate)

    @property
    def points(self) -> Array:
        points = np.concatenate([self.means, self.likely, *(point for _, _, point in self.culprits)])
        return points if len(points) else np.zeros((1, points.shape[1]))

    def draw(self, sheet: Sheet, axes: Axes, place: Callable[[Array], Array]) -> None:
        """`place` takes points to the coordinates of the axes, and may leave some out."""
        sheet.explain("the set", Patch(color=SHADE))
        for label, pen, points in [
            ("mean", _MEAN, self.means),
            ("most likely point", _LIKELY, self.likely),
            *self.culprits,
        ]:
            placed = place(points)
            if len(placed):
                axes.plot(*placed.T, linestyle="", zorder=5, **pen)
                sheet.explain(label, linestyle="", **pen)
            if len(placed) < len(points):
                sheet.remarks.append("Points that lie off this plane are not marked.")
