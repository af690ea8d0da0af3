"""The result of `check-efficiency`, in words for someone who has not read the papers."""

import math
from itertools import groupby
from typing import Any

from raresim_cli.report.layout import TextColumn, one_table, paragraph
from raresim_cli.report.numbers import brief
from raresim_cli.report.result import Result
from raresim_cli.report.rows import Cells
from raresim_cli.report.words import METHODS, TWIST, column_words

_MOST_POINTS = 6
_LONGEST_ADVICE = 30
_LEGEND = (
    "A method is efficient if the samples that it needs do not grow exponentially with n. Moment order nu = 2 "
    "judges the estimate; nu = 4 judges its error bar."
)


def verdicts_text(result: Result, width: int, details: bool = False) -> str:
    parts = [paragraph(result.question or f"{result.name}: {result.command}", width)]
    for case, group in groupby(
        result.cells, lambda row: [f"{column_words(key)} = {brief(row[key])}" for key in result.swept]
    ):
        rows = list(group)
        opening = f"With {', '.join(case)}. " if case else ""
        if summary := opening + _landscape(rows, "boundary" in result.spec):
            parts.append(paragraph(summary, width))
        by_method = [list(verdicts) for _, verdicts in groupby(rows, lambda row: row["method"])]
        parts.append(_table(by_method, width))
        explained = ("\n".join(_explanation(verdicts, width, details)) for verdicts in by_method)
        parts += filter(None, explained)
    methods = dict.fromkeys(row["method"] for row in result.rows)
    terms = [f"{name}: {METHODS[name].replace(':', ',')}." for name in methods if name in METHODS]
    return "\n\n".join([*parts, paragraph(" ".join([_LEGEND, *terms, TWIST]), width)])


def _landscape(rows: list[Cells], is_boundary: bool) -> str:
    rate, points, dominated = (
        next((row[name] for row in rows if row[name] is not None), None)
        for name in ("rate", "most_likely_points", "has_dominating_point")
    )
    sentences = []
    if rate == "inf":
        sentences.append("The rate is infinite: the walk cannot reach the set.")
    elif rate == 0:
        sentences.append("The rate is 0: the event does not become exponentially rare as n grows.")
    elif rate is not None and rows[0]["n"] == "inf":
        sentences.append(f"The rate is {brief(rate)}: the probability is of the order of exp(-{brief(rate)}).")
    elif rate is not None:
        sentences.append(f"The rate is {brief(rate)}: the probability falls like exp(-{brief(rate)} n).")
    if points:
        noun = "crossing time" if is_boundary else "point"
        listed = ", ".join(brief(p[0] if isinstance(p, list) and len(p) == 1 else p) for p in points[:_MOST_POINTS])
        more = f" and {len(points) - _MOST_POINTS} more" if len(points) > _MOST_POINTS else ""
        sentences.append(f"The most likely {noun}{'s are' if len(points) > 1 else ' is'} {listed}{more}.")
    if dominated:
        sentences.append("It dominates: no other way into the set gets a larger weight from the twist toward it.")
    elif dominated is not None:
        sentences.append("No point dominates, so a single twist may overlook part of the set.")
    return " ".join(sentences)


def _table(by_method: list[list[Cells]], width: int) -> str:
    def advice(rows: list[Cells]) -> str:
        return next((row["recommendation"] or "" for row in rows if row["verdict"] != "efficient"), "")

    methods = TextColumn("method", [rows[0]["method"] for rows in by_method], left=True)
    columns = [
        TextColumn(f"nu = {brief(row['nu'])}", [rows[j]["verdict"] for rows in by_method], left=True)
        for j, row in enumerate(by_method[0])
    ]
    instead = TextColumn("use instead", [advice(rows) for rows in by_method], left=True)
    if instead.width <= _LONGEST_ADVICE:
        return one_table([methods], columns + [instead] * any(instead.cells), width)
    lines = (f"In place of {name}: {text}" for name, text in zip(methods.cells, instead.cells, strict=True) if text)
    return "\n".join([one_table([methods], columns, width), *(paragraph(line, width, rest="  ") for line in lines)])


def _explanation(rows: list[Cells], width: int, details: bool) -> list[str]:
    """What goes wrong at the first order that fails; with `details`, the theorem behind each verdict."""
    method, by_order = rows[0]["method"], {row["nu"]: row["verdict"] for row in rows}
    if not details:
        row = next((row for row in rows if row["verdict"] != "efficient"), None)
        sentences = (_costs(row) or [row["reason"]]) if row else []
        if row and row["verdict"] == "undetermined":
            sentences = [row["reason"]]
        if (by_order.get(2), by_order.get(4)) == ("efficient", "inefficient"):
            sentences.insert(0, "Its estimate converges well, but its error bars are unstable.")
        sentences += [text for row in rows[:1] for text in _measured(row)]
        return [paragraph(f"{method}: {' '.join(sentences)}", width, rest="  ")] if sentences else []
    lines = [paragraph(f"{method}:", width)]
    if rows[0]["twist"] is not None and len(twist := brief(rows[0]["twist"])) < 2 * width:
        lines.append(paragraph(twist, width, "  Twist: "))
    for _, group in groupby(rows, lambda row: (row["verdict"], row["reason"], _facts(row))):
        alike = list(group)
        orders = ", ".join(brief(row["nu"]) for row in alike)
        lines.append(paragraph(f"nu = {orders}: {alike[0]['verdict']}. {alike[0]['reason']}", width, "  ", "    "))
        lines += [paragraph(fact, width, "    ", "      ") for fact in _facts(alike[0])]
    return lines


def _culprit(witness: Any) -> str:
    if not isinstance(witness, dict):
        return f"outcomes with S_n / n near {brief(witness)}"
    corners = " to ".join(f"{value:.4g} at t = {time:.4g}" for time, value in witness["path"][1:])
    return f"paths on which S_k / n runs straight from 0 to {corners}"


def _costs(row: Cells) -> list[str]:
    facts = []
    if isinstance(growth := row["sample_growth"], float) and growth > 0 and row["n"] != "inf":
        facts.append(f"It needs ten times the samples for every {math.log(10) / growth:.3g} added to n.")
    if row["witness"] is not None and row["verdict"] != "efficient":
        facts.append(f"To blame: {_culprit(row['witness'])}.")
    return facts


def _measured(row: Cells) -> list[str]:
    if row["measured_growth"] is None:
        return []
    measured, low, high = (f"{row[f'measured_growth{end}']:.3g}" for end in ("", "_low", "_high"))
    predicted = "" if row["sample_growth"] is None else f", against {brief(row['sample_growth'])} predicted"
    return [f"Growth measured by simulation: {measured} (from {low} to {high}){predicted}."]


def _facts(row: Cells) -> list[str]:
    conditions = [
        f"Sadowsky's {name} {row[column]}."
        for column, name in (("sadowsky", "sufficient condition"), ("sadowsky_necessary", "necessary condition"))
        if row.get(column) in ("holds", "fails")
    ]
    return _costs(row) + conditions + _measured(row)
