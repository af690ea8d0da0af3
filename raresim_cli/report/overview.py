"""The one table that answers the question, as cells of text, for a terminal or a notebook."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from raresim_cli.report.groups import cells_key, grouped
from raresim_cli.report.layout import TextColumn
from raresim_cli.report.numbers import brief, column_text, in_full
from raresim_cli.report.rows import BY_LOOK, Cells
from raresim_cli.report.stored_rows import Table
from raresim_cli.report.words import METHODS, QUANTITIES, TWIST, alike, column_words

_MOST_ROWS = 200
_MOST_CASE_ROWS = 30
_ROWS_OF_A_SUMMARY = 10
_MOST_CASE_COLUMNS = 3
"""Tuning: these four trade what is seen without opening the files against scrolling."""
_MOST_DIGITS = 12


class Answers(Protocol):
    """What is shown of a `Result`, which imports this module."""

    @property
    def question(self) -> str: ...
    @property
    def spec(self) -> Mapping[str, Any]: ...
    @property
    def table(self) -> Table: ...
    @property
    def case_columns(self) -> list[str]: ...
    @property
    def interval_name(self) -> str: ...
    def title_of(self, quantity: str) -> str: ...
    def count(self, status: str) -> int: ...


class Overview(NamedTuple):
    rows: list[Cells]
    """Those that are shown, in their order."""
    keys: list[TextColumn]
    values: list[TextColumn]
    remarks: list[str]
    """What stands under the table."""


def footnotes(rows: Iterable[Cells]) -> list[list[str]]:
    """The warnings and failures under each mark, [1] first."""
    return alike(message for row in rows for message in row["warnings"])


def overview(result: Answers, every_row: bool = False) -> Overview:
    is_table = any(name.startswith("case.") for name in result.case_columns)
    is_long = not every_row and len(result.table) > (_MOST_CASE_ROWS if is_table else _MOST_ROWS)
    chosen = result.table.head(_ROWS_OF_A_SUMMARY) if is_long else list(result.table)
    rows = _by_quantity(chosen, result.case_columns)
    names = [*result.case_columns, "seed"]
    if "level" in names and "probability" in names:
        names.remove("probability")
    if "case.n" in names and all(row["case.n"] == row["n"] for row in rows):
        names.remove("case.n")
    if is_table and not every_row:
        names = [name for name in names if name not in _case_columns(names)[_MOST_CASE_COLUMNS:]]
    # Over the whole table, since the rows of a summary may share what later ones do not.
    varied = [name for name in names if any(value != rows[0][name] for value in result.table.values(name))]
    quantities = list(dict.fromkeys(row["quantity"] for row in rows))

    def column(title: str, cell: Callable[[Cells], str], left: bool = False) -> TextColumn:
        return TextColumn(title, [cell(row) for row in rows], left)

    def title(quantity: str) -> str:
        return result.title_of(quantity).replace("_", " ")

    words = [column_words(name) for name in varied]
    keys = [
        column(word if words.count(word) == 1 else name, _reader(name), isinstance(rows[0][name], str))
        for name, word in zip(varied, words, strict=True)
    ]
    if len(quantities) > 1:
        keys.append(column("quantity", lambda row: title(row["quantity"]), left=True))
    if any(row.get("look") is not None for row in rows):
        is_counted = all(row["look"] == row["time"] for row in rows)  # either tells the looks apart
        keys += [column(name, _reader(name)) for name in BY_LOOK if name != ("time" if is_counted else "look")]
    if len({_method(row) for row in rows}) > 1:
        keys.append(column("method", _method, left=True))
    kinds = {row["interval"] == "statistical" for row in rows if row["interval"]}
    error_title = " or ".join([result.interval_name] * (True in kinds) + ["bound"] * (False in kinds))
    marks = {message: number for number, group in enumerate(footnotes(chosen), 1) for message in group}
    values = [
        column("estimate" if len(quantities) > 1 else title(quantities[0]), _estimate),
        column(error_title, _interval),
        column("VR", lambda row: column_text(row, "vr_vs_naive", 2)),
        column("", lambda row: "".join(f"[{j}]" for j in sorted({marks[text] for text in row["warnings"]})), left=True),
    ]
    fixed = _facts(result, rows, [name for name in names if name not in varied])
    remarks = [*([_summary(result)] if is_long else []), " ".join([*_legend(rows, quantities), *fixed])]
    return Overview(rows, keys, [value for value in values if any(value.cells)], [text for text in remarks if text])


def _case_columns(names: list[str]) -> list[str]:
    return [name for name in names if name.startswith("case.")]


def _by_quantity(rows: Sequence[Cells], case_columns: list[str]) -> list[Cells]:
    """Within a case, the methods' answers to one question stand together."""
    groups = grouped(rows, lambda row: cells_key(row, [*case_columns, "seed", "quantity", "look"]))
    return [row for group in groups for row in group]


def _summary(result: Answers) -> str:
    counts = ", ".join(
        f"{count:,} {words}"
        for status, words in (("ok", "ok"), ("warning", "with a warning"), ("failed", "failed"))
        if (count := result.count(status))
    )
    quantity = next(result.table.values("quantity"))
    columns = zip(*map(result.table.values, ("quantity", "status", "estimate", "log10_estimate")), strict=True)
    found = [(value, log10) for name, status, value, log10 in columns if name == quantity and status != "failed"]
    extremes = [pick(found, key=_size) for pick in (min, max) if found]
    ends = [column_text({"estimate": value, "log10_estimate": log10}, "estimate", 3) for value, log10 in extremes]
    span = f" The {quantity.replace('_', ' ')} runs from {ends[0]} to {ends[1]}." if ends and all(ends) else ""
    return f"These are the first {_ROWS_OF_A_SUMMARY} of {len(result.table):,} rows: {counts}.{span}"


def _size(estimate: tuple[float | None, float | None]) -> tuple[float, float]:
    """Orders estimates, those beyond the range of a double included."""
    value, log10 = estimate
    if value is None:
        return (math.inf if (log10 or 0) > 0 else 0.0), log10 or 0.0
    return float(value), -math.inf if log10 is None else log10


def _facts(result: Answers, rows: list[Cells], constant: list[str]) -> list[str]:
    """The values that all rows share, unless the question shows them."""
    is_sampled = any(row["interval"] == "statistical" for row in rows)

    def is_told(name: str) -> bool:
        if name == "seed":
            return not is_sampled
        return bool(result.question) and "." not in name and not isinstance(result.spec.get(name, 0), str | dict)

    facts = [
        f"{column_words(name)} = {text}"
        for name in constant
        if not is_told(name) and (text := _reader(name)(rows[0])) not in ("", result.spec.get(name))
    ]
    return [f"Here {', '.join(facts)}."] if facts else []


def _legend(rows: list[Cells], quantities: list[str]) -> list[str]:
    ran = dict.fromkeys(row["algorithm"] or row["method"] for row in rows)
    is_alone = len({_method(row) for row in rows}) == 1
    terms = {name.replace("_", " "): QUANTITIES[name] for name in quantities if name in QUANTITIES}
    if is_alone:
        terms["Method"] = ", ".join(filter(None, [_method(rows[0]), METHODS.get(next(iter(ran)))]))
    else:
        terms |= {name: METHODS[name] for name in ran if name in METHODS}
    if any(row.get("log10_vr_vs_naive") is not None for row in rows):
        terms["VR"] = "variance reduction, the plain samples that one sample is worth"
    sentences = [f"{term}: {meaning.replace(':', ',')}." for term, meaning in terms.items()]
    return sentences + [TWIST] * any("twist" in meaning for meaning in terms.values())


def _reader(name: str) -> Callable[[Cells], str]:
    """What the user gave is shown in full, and a look's level, which may be solved for, briefly."""

    def read(row: Cells) -> str:
        is_found = name == "level" and row.get("look") is not None
        return in_full(row[name]) if isinstance(row[name], float) and not is_found else brief(row[name])

    return read


def _method(row: Cells) -> str:
    return f"auto ({row['algorithm']})" if row["method"] == "auto" and row["algorithm"] else str(row["method"])


def _digits(row: Cells) -> int:
    """Down to the error's first or second digit."""
    error = row["relative_error"]
    if error is None:
        return 3
    return min(_MOST_DIGITS, max(2, math.ceil(1.3 - math.log10(error)))) if error else _MOST_DIGITS


def _is_whole_solution(row: Cells, *columns: str) -> bool:
    return row["quantity"] == "solution" and all(row[name] is not None and row[name] % 1 == 0 for name in columns)


def _estimate(row: Cells) -> str:
    if row["status"] == "failed":
        return "failed"
    if row["estimate"] in ("inf", "-inf"):
        return f"{row['estimate']}inite"
    is_exact = row["interval"] == "exact" and isinstance(row["estimate"], int | float)
    if is_exact or _is_whole_solution(row, "estimate"):
        return in_full(row["estimate"])
    return column_text(row, "estimate", _digits(row)) or "undefined"


def _interval(row: Cells) -> str:
    if row["interval"] == "exact" and not row["relative_error"]:
        return "exact"
    if _is_whole_solution(row, "ci_low", "ci_high"):
        return f"[{row['ci_low']:.0f}, {row['ci_high']:.0f}]"
    if row["interval"] != "statistical" and row["relative_error"] is not None:
        return f"rel. error < {_rounded_up(row['relative_error'])}"
    low, high = (column_text(row, name, _digits(row)) for name in ("ci_low", "ci_high"))
    if not (low and high):
        return ""
    (first, _, power), (second, _, other) = low.partition("e"), high.partition("e")
    return f"[{first}, {second}]e{power}" if power and power == other else f"[{low}, {high}]"


def _rounded_up(bound: float) -> str:
    """To one digit, so that it is still a bound."""
    nearest = f"{bound:.0e}"
    return nearest if float(nearest) >= bound else f"{float(nearest) + float('1' + nearest[1:]):.0e}"
