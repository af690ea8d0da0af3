"""The result of `check-efficiency`, in words for someone who has not read the papers."""

import math
from itertools import groupby
from typing import Any

from raresim_cli.report.layout import paragraph
from raresim_cli.report.numbers import brief
from raresim_cli.report.result import Result
from raresim_cli.report.rows import Cells

_MOST_POINTS = 6
_LEGEND = (
    "A method is efficient if the samples that it needs do not grow exponentially with n. Moment order nu = 2 "
    "judges the estimate; nu = 4 judges its error bar. A twist shifts the steps' law so that the rare event is common."
)


def verdicts_text(result: Result, width: int) -> str:
    parts = [paragraph(f"{result.name}: {_LEGEND}", width)]
    for case, group in groupby(result.cells, lambda row: [f"{key} = {brief(row[key])}" for key in result.swept]):
        rows = list(group)
        opening = f"With {', '.join(case)}. " if case else ""
        if summary := opening + _landscape(rows, "boundary" in result.spec):
            parts.append(paragraph(summary, width))
        for method, verdicts in groupby(rows, lambda row: row["method"]):
            parts.append("\n".join(_method(method, list(verdicts), width)))
    return "\n\n".join(parts) + "\n"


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


def _method(method: str, rows: list[Cells], width: int) -> list[str]:
    by_order = {row["nu"]: row["verdict"] for row in rows}
    if len(set(by_order.values())) == 1:
        headline = str(rows[0]["verdict"]).upper()
    elif (by_order.get(2), by_order.get(4)) == ("efficient", "inefficient"):
        headline = (
            "2-EFFICIENT BUT NOT 4-EFFICIENT. Its estimate converges well, but its error bars are unstable, and so "
            "is any rule that stops on them."
        )
    else:
        headline = ", ".join(f"{verdict.upper()} for nu = {brief(nu)}" for nu, verdict in by_order.items())
    lines = [paragraph(f"{method}: {headline}", width, rest="  ")]
    if rows[0]["twist"] is not None and len(twist := brief(rows[0]["twist"])) < 2 * width:
        lines.append(paragraph(twist, width, "  Twist: "))
    for _, group in groupby(rows, lambda row: (row["verdict"], row["reason"], _facts(row))):
        alike = list(group)
        orders = ", ".join(brief(row["nu"]) for row in alike)
        lines.append(paragraph(f"nu = {orders}: {alike[0]['verdict']}. {alike[0]['reason']}", width, "  ", "    "))
        lines += [paragraph(fact, width, "    ", "      ") for fact in _facts(alike[0])]
    advice = dict.fromkeys(row["recommendation"] for row in rows if row["verdict"] != "efficient")
    return lines + [paragraph(text, width, "  Use instead: ", "    ") for text in advice if text]


def _culprit(witness: Any) -> str:
    if not isinstance(witness, dict):
        return f"outcomes with S_n / n near {brief(witness)}"
    corners = " to ".join(f"{value:.4g} at t = {time:.4g}" for time, value in witness["path"][1:])
    return f"paths on which S_k / n runs straight from 0 to {corners}"


def _facts(row: Cells) -> list[str]:
    facts = []
    if isinstance(growth := row["sample_growth"], float) and growth > 0 and row["n"] != "inf":
        facts.append(f"Cost: ten times the samples for every {math.log(10) / growth:.3g} added to n.")
    if row["witness"] is not None and row["verdict"] != "efficient":
        facts.append(f"To blame: {_culprit(row['witness'])}.")
    if row["sadowsky"] != "not applicable":
        facts.append(f"Sadowsky's sufficient condition {row['sadowsky']}.")
    if row["measured_growth"] is not None:
        measured, low, high = (f"{row[f'measured_growth{end}']:.3g}" for end in ("", "_low", "_high"))
        predicted = "" if growth is None else f", against {brief(growth)} predicted"
        facts.append(f"Growth measured by simulation: {measured} (from {low} to {high}){predicted}.")
    return facts
