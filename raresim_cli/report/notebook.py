"""A result as HTML, which is how a notebook shows it."""

from html import escape

from raresim_cli.report.layout import TextColumn
from raresim_cli.report.numbers import brief
from raresim_cli.report.overview import Answers, footnotes, overview

_OF_A_VERDICT = ("method", "nu", "verdict", "reason", "recommendation")


def to_html(result: Answers) -> str:
    remarks: list[str]
    if "verdict" in result.table.names:
        rows, remarks = list(result.table), []
        names = [*(name for name in result.case_columns if name != "n"), *_OF_A_VERDICT]
        columns = [TextColumn(name, [brief(row[name]) for row in rows]) for name in names]
    else:
        rows, keys, values, remarks = overview(result)
        columns = keys + values
    remarks += [f"[{number}] {group[0]}" for number, group in enumerate(footnotes(result.table.head(len(rows))), 1)]
    head = _line("th", [column.title for column in columns])
    body = "".join(_line("td", [column.cells[index] for column in columns]) for index in range(len(rows)))
    below = "".join(f"<p><small>{escape(remark)}</small></p>" for remark in remarks)
    return f"<p>{escape(result.question)}</p><table><thead>{head}</thead><tbody>{body}</tbody></table>{below}"


def _line(tag: str, cells: list[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"
