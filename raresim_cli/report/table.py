"""The result of an estimating command, for a terminal."""

import math
from collections.abc import Callable

from raresim_cli.report.layout import TextColumn, paragraph, tables
from raresim_cli.report.numbers import brief, column_text, significant
from raresim_cli.report.result import Result
from raresim_cli.report.rows import BY_LOOK, Cells, Row

_MOST_ROWS = 1000
_MOST_DIGITS = 12
_LONGEST_DETAIL = 40
_RESULT_WIDTH = 50
"""What a method, its estimate and its error take."""
_TITLES = {"cov": "CoV", "vr_vs_naive": "VR naive", "vr_vs_baseline": "VR base", "speedup_vs_baseline": "speed-up"}


def footnotes(result: Result) -> dict[str, int]:
    """A number for each distinct warning or failure."""
    messages = dict.fromkeys(message for row in result.rows for message in row["warnings"])
    return {message: number for number, message in enumerate(messages, 1)}


def estimates_text(result: Result, width: int) -> str:
    rows, numbers = result.cells[:_MOST_ROWS], footnotes(result)
    fixed = {name: rows[0][name] for name in (*result.case_columns, "seed") if _is_constant(rows, name)}
    varied = [name for name in (*result.case_columns, "seed") if name not in fixed]
    parts = [_heading(result, fixed, width)]
    if legend := _legend(rows, varied, width):
        parts += legend
        rows, varied = _numbered(rows, varied), ["case"]
    for place, quantity in enumerate(dict.fromkeys(row["quantity"] for row in rows)):
        chosen = [row for row in rows if row["quantity"] == quantity]
        keys = [*varied, *BY_LOOK] if chosen[0].get("look") is not None else varied
        parts += _section(result, chosen, keys, numbers, width, first=place == 0)
    details = {name: _only_value(rows, name) for name in _details(result)}
    if lines := [f"{_title(name)}: {value}" for name, value in details.items() if value]:
        parts.append("\n".join(paragraph(line, width, rest="  ") for line in lines))
    if len(result.rows) > len(rows):
        parts.append(f"These are the first {len(rows):,} of {len(result.rows):,} rows. The files hold them all.")
    return "\n\n".join(parts) + "\n"


def _numbered(rows: list[Cells], varied: list[str]) -> list[Cells]:
    cases: dict[str, int] = {}
    return [row | {"case": cases.setdefault(repr([row[name] for name in varied]), len(cases) + 1)} for row in rows]


def _legend(rows: list[Cells], varied: list[str], width: int) -> list[str]:
    """Swept values that would crowd out the results are listed once, and the tables then go by case number."""
    cases = {row["case"]: row for row in _numbered(rows, varied)}.values()
    number, *keys = (TextColumn(name, list(map(_reader(name), cases))) for name in ("case", *varied))
    crowded = sum(key.width + 2 for key in keys) > max(width - _RESULT_WIDTH, width // 3)
    return tables([number], [keys], width) if crowded else []


def _section(
    result: Result, rows: list[Cells], varied: list[str], numbers: dict[str, int], width: int, first: bool
) -> list[str]:
    """One quantity's tables. The first also shows what its rows share with the other quantities': their cost."""

    def column(title: str, cell: Callable[[Cells], str], left: bool = False) -> TextColumn:
        return TextColumn(title, [cell(row) for row in rows], left)

    def named(name: str, digits: int) -> TextColumn:
        return column(_title(name), lambda row: column_text(row, name, digits))

    keys = [column(name, _reader(name)) for name in varied]
    marks = column("see", lambda row: "".join(f"[{numbers[message]}]" for message in row["warnings"]), left=True)
    cost = [column("samples", _reader("samples")), column("seconds", lambda row: f"{row['seconds']:.3f}")]
    groups = [
        [column(result.title_of(rows[0]["quantity"]), _estimate), column("rel. error", _error), marks],
        [column(result.interval_name, _interval)],
        cost + [named(name, 3) for name in _TITLES if _baselines(result) or "baseline" not in name] if first else [],
    ]
    changing = [name for name in _details(result) if first and _only_value(rows, name) is None]
    others = [named("truth", 10), *([named("asymptotic", 5)] if first else [])]
    others += [TextColumn(_title(name), [brief(row[name]) for row in rows]) for name in _printed(rows) + changing]
    others = [other for other in others if other.width <= _LONGEST_DETAIL]
    cases = [[_reader(name)(row) for name in varied] for row in rows]
    shared = [other for other in others if _is_shared(other, cases)]
    groups.append([other for other in others if other not in shared])
    firsts = [index for index, case in enumerate(cases) if index == 0 or case != cases[index - 1]]
    if keys:
        by_case = tables([key.at(firsts) for key in keys], [[other.at(firsts) for other in shared]], width)
    else:
        facts = ", ".join(f"{other.title}: {other.cells[0]}" for other in shared if other.cells[0])
        by_case = [paragraph(facts, width, rest="  ")] if facts else []
    return tables([*keys, column("method", _method, left=True)], groups, width) + by_case


def _is_shared(column: TextColumn, cases: list[list[str]]) -> bool:
    """Whether cases have several methods, all with the same cell, so that one line a case will do."""
    pairs = [column.cells[j - 1] == column.cells[j] for j in range(1, len(cases)) if cases[j - 1] == cases[j]]
    return bool(pairs) and all(pairs)


def _printed(rows: list[Cells]) -> list[str]:
    return [name for name in rows[0] if name.startswith("printed_")]


def _title(name: str) -> str:
    stem = name.removeprefix("printed_")
    return ("" if stem == name else "printed ") + _TITLES.get(stem, stem.replace("_", " "))


def _reader(name: str) -> Callable[[Cells], str]:
    """What the user gave is shown in full, and a look's level, which may be solved for, briefly."""

    def read(row: Cells) -> str:
        is_found = name == "level" and row.get("look") is not None
        return f"{row[name]:.12g}" if isinstance(row[name], float) and not is_found else brief(row[name])

    return read


def _is_constant(rows: list[Cells], name: str) -> bool:
    return all(row[name] == rows[0][name] for row in rows)


def _only_value(rows: list[Cells], name: str) -> str | None:
    values = {brief(row[name]) for row in rows} - {""}
    return values.pop() if len(values) == 1 else None


def _details(result: Result) -> list[str]:
    """What the theory found, which is part of the answer for a boundary."""
    standard = {*Row.__annotations__, *result.swept, *_printed(result.cells), "truth", "log10_truth", "truth_error"}
    standard.update(BY_LOOK, result.solved, ["evaluations"])
    return [name for name in result.rows[0] if name not in standard and result.command == "boundary"]


def _baselines(result: Result) -> list[str]:
    """Those that some other method is compared with."""
    return list({row["baseline"]: None for row in result.cells if row["baseline"] not in (None, row["method"])})


def _heading(result: Result, fixed: Cells, width: int) -> str:
    sampled = any(row["interval"] == "statistical" for row in result.cells)
    facts = [f"{name} = {_reader(name)(fixed)}" for name in fixed if sampled or name != "seed"]
    facts += [f"baseline {' or '.join(_baselines(result))}"] if _baselines(result) else []
    return paragraph(f"{result.name}: {', '.join([result.command, *facts])}", width, rest="  ")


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
    is_exact = row["interval"] == "exact" and isinstance(row["estimate"], int | float)
    if is_exact or _is_whole_solution(row, "estimate"):
        return f"{row['estimate']:.{_MOST_DIGITS}g}"
    return column_text(row, "estimate", _digits(row)) or "none"


def _error(row: Cells) -> str:
    error = row["relative_error"]
    if row["interval"] == "exact" and not error:
        return "exact"
    if error is None:
        return "" if row["std_error"] is None else f"abs. {row['std_error']:.1e}"
    text = f"{significant(100 * error, 2)}%" if 1e-3 <= error < 10 else f"{error:.1e}"
    return text if row["interval"] == "statistical" else f"<{text}"


def _interval(row: Cells) -> str:
    if row["interval"] != "exact" and _is_whole_solution(row, "ci_low", "ci_high"):
        return f"[{row['ci_low']:.0f}, {row['ci_high']:.0f}]"
    low, high = (column_text(row, name, _digits(row)) for name in ("ci_low", "ci_high"))
    if row["interval"] != "statistical" or not (low and high):
        return ""
    (first, _, power), (second, _, other) = low.partition("e"), high.partition("e")
    return f"[{first}, {second}]e{power}" if power and power == other else f"[{low}, {high}]"
