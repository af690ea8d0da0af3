"""The points or paths that make methods inefficient."""

from typing import Any

from raresim_cli.report.groups import cells_key, grouped
from raresim_cli.report.numbers import brief
from raresim_cli.report.plots.style import Look, looks, shortened
from raresim_cli.report.rows import Cells

NU = "\N{GREEK SMALL LETTER NU}"


def blamed(rows: list[Cells]) -> list[tuple[str, Look, Any]]:
    """Each witness with its label and look. Orders of one method that share a witness share an entry."""
    look_of = looks(row["method"] for row in rows)
    guilty = [row for row in rows if row.get("verdict") == "inefficient" and row.get("witness") is not None]
    groups = grouped(guilty, lambda row: (row["method"], brief(row["witness"])))
    shapes = looks(cells_key(group[0], ["method", "nu"]) for group in groups)
    return [
        (
            f"to blame for {shortened(group[0]['method'])}, {NU} = {', '.join(brief(row['nu']) for row in group)}",
            shape._replace(color=look_of[group[0]["method"]].color),
            group[0]["witness"],
        )
        for group, shape in zip(groups, shapes.values(), strict=True)
    ]
