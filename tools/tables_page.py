"""A docs page that sets printed, true and our values side by side: `python -m tools.tables_page`."""

import argparse
import math
import re
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from functools import partial
from pathlib import Path

from raresim_cli.report.groups import cells_key, grouped
from raresim_cli.report.layout import printable
from raresim_cli.report.numbers import brief, column_text, significant
from raresim_cli.report.result import Result, ResultError, read_result
from raresim_cli.report.rows import Cells
from raresim_cli.report.whole import write_whole

_HEAD = """\
# Printed, true and computed values

`make tables` writes this page from the results in `results/tables/`, so do not edit it.
Each heading names a spec in `configs/`.

Brackets hold one standard error in units of the last digits: 5.931(18)e-06 is 5.931e-06 ± 0.018e-06.
A value without them is deterministic. It has seven digits, or as many as its error bound allows.
A † marks a row with a warning."""
_DIGITS = 7
_TIMINGS = {"seconds", "speedup_vs_baseline"}
_FIGURES = {
    "cov": "CoV",
    "vr_vs_naive": "variance reduction over naive",
    "vr_vs_baseline": "variance reduction",
    "samples_for_10pct": "samples for 10%",
}
_MARKUP = re.compile(r"[\\`*\[\]|$~]|<(?=[A-Za-z/!?])|&(?=[#\w]+;)|(?<![^\W_])_|_(?![^\W_])|^[#>+-]")
Column = tuple[str, list[str]]


def comparison_page(results: Iterable[Result]) -> str:
    """Papers' tables come first, then results with true values, then verdicts."""
    ordered = sorted(results, key=lambda result: (not _printed(result.cells), _is_verdicts(result), result.name))
    parts, bare = [_HEAD], []
    for result in ordered:
        if tables := _verdict_tables(result) if _is_verdicts(result) else _value_tables(result):
            description = _text(result.spec.get("description") or "")
            parts += [f"## {_text(result.name)}", description, *tables, _notes(result)]
        else:
            bare.append(_text(result.name))
    if bare:
        parts += ["## Other results", f"With no true or printed values: {', '.join(bare)}."]
    return "\n\n".join(filter(None, parts)) + "\n"


def _is_verdicts(result: Result) -> bool:
    return result.command == "check-efficiency"


def _text(text: str) -> str:
    """On one line, and with nothing that Markdown would take for markup."""
    return _MARKUP.sub(r"\\\g<0>", printable(" ".join(text.split())))


def _table(columns: Sequence[Column]) -> str:
    """Empty columns go."""
    titles, cells = zip(*(column for column in columns if any(column[1])), strict=True)
    lines = [map(_text, titles), ["---"] * len(titles), *(map(_cell, line) for line in zip(*cells, strict=True))]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _cell(text: str) -> str:
    return _text(text).removeprefix("\\") if text.startswith("-") else _text(text)


def _notes(result: Result) -> str:
    notes = (entry.get("note") for entry in result.spec.get("known") or [])
    return "\n".join(f"- {_text(note)}" for note in dict.fromkeys(notes) if note)


def _printed(rows: list[Cells]) -> list[str]:
    names = (name.removeprefix("printed_") for row in rows[:1] for name in row if name.startswith("printed_"))
    return [name for name in names if name not in _TIMINGS]


def _varied(rows: list[Cells], columns: Iterable[str]) -> list[str]:
    return [column for column in columns if len({cells_key(row, [column]) for row in rows}) > 1]


def _value_tables(result: Result) -> list[str]:
    """A line a case: first its estimates, then the other figures that a paper prints."""
    rows, printed = result.cells, _printed(result.cells)
    if not printed and not any(_truth(row) for row in rows):
        return []
    keys = _varied(rows, ["n", *result.swept, "seed", "quantity"]) or ["quantity"]
    cases = grouped(rows, lambda row: cells_key(row, keys))
    methods = list(dict.fromkeys(row["method"] for row in rows))

    def column(title: str, cell: Callable[[Cells], str], method: str | None = None) -> Column:
        texts = ([cell(row) for row in case if method in (None, row["method"])] for case in cases)
        return title, [next(filter(None, found), "") for found in texts]

    leading = [(key, [brief(case[0].get(key)) for case in cases]) for key in keys]
    estimates, others = [column("true", _truth)], []
    for method in methods:
        estimates.append(column(f"{method}, printed", lambda row: _as_printed(row.get("printed_estimate")), method))
        estimates.append(column(f"{method}, ours" if printed else method, _estimate, method))
        for name in (name for name in printed if name != "estimate"):
            others.append(column(f"{method}: {_figure_title(name, rows)}", partial(_pair, name), method))
    tables = [_table(leading + estimates)]
    if others:
        tables += ["Printed / ours:", _table(leading + others)]
    return tables


def _figure_title(name: str, rows: list[Cells]) -> str:
    baselines = {row.get("baseline") for row in rows} - {None}
    over = f" over {baselines.pop()}" if name == "vr_vs_baseline" and len(baselines) == 1 else ""
    return _FIGURES.get(name, name) + over


def _truth(row: Cells) -> str:
    return column_text(row, "truth", _digits_within(row.get("truth_error")))


def _digits_within(relative_error: float | None) -> int:
    return min(_DIGITS, max(1, math.floor(-math.log10(relative_error)))) if relative_error else _DIGITS


def _estimate(row: Cells) -> str:
    if row["status"] == "failed":
        return "failed"
    error, mark = row.get("relative_error"), " †" if row["status"] == "warning" else ""
    if row.get("estimate") == 0 and row.get("interval") != "exact":
        return f"under {column_text(row, 'ci_high', 2)}{mark}" if column_text(row, "ci_high", 2) else f"0{mark}"
    if row.get("interval") != "statistical" or not error:
        return column_text(row, "estimate", _digits_within(error)) + mark
    size = math.log10(abs(row["estimate"])) if row.get("estimate") else row.get("log10_estimate")
    if size is None:
        return f"negative{mark}"
    digits = min(2 * _DIGITS, max(1, 2 + math.floor(size) - math.floor(size + math.log10(error))))
    mantissa, letter, power = column_text(row, "estimate", digits).partition("e")
    units = max(1, round(abs(int(mantissa.replace(".", ""))) * error))
    return f"{mantissa}({units}){letter}{power}{mark}"


def _digits_of(value: float) -> int:
    return len(Decimal(repr(value)).normalize().as_tuple().digits)


def _as_printed(value: object) -> str:
    if isinstance(value, float):
        return str(int(value)) if value % 1 == 0 and abs(value) < 1e7 else significant(value, _digits_of(value))
    return brief(value)


def _pair(name: str, row: Cells) -> str:
    """The paper's figure and ours: to three digits if it is sampled, and else to as many as are printed.

    Where a paper prints one method's CoV, every sampler's stands beside it.
    """
    printed, ours = row.get(f"printed_{name}"), row.get(name)
    if printed is None:
        return f"none / {column_text(row, name, 3)}" if name == "cov" and ours is not None else ""
    digits = max(3, _digits_of(printed)) if isinstance(printed, float) and name not in _FIGURES else 3
    text = column_text(row, name, digits) if ours is None or isinstance(ours, float) else brief(ours)
    return f"{_as_printed(printed)} / {text or 'none'}"


def _verdict_tables(result: Result) -> list[str]:
    """A line a method, and a column a moment order."""
    keys = [*_varied(result.cells, result.swept), "method"]
    lines = grouped(result.cells, lambda row: cells_key(row, keys))
    columns: list[Column] = [(key, [brief(line[0].get(key)) for line in lines]) for key in keys]
    columns.append(
        ("rate", [next((brief(r["rate"]) for r in line if r.get("rate") is not None), "") for line in lines])
    )
    for nu in dict.fromkeys(row["nu"] for row in result.cells):
        cells = [next((_verdict(row) for row in line if row["nu"] == nu), "") for line in lines]
        columns.append((f"nu = {brief(nu)}", cells))
    return [_table(columns)] if lines else []


def _verdict(row: Cells) -> str:
    growth = row.get("sample_growth")
    return f"{row['verdict']}: samples grow like exp({growth:.3g} n)" if growth else str(row["verdict"])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.tables_page", description=__doc__)
    parser.add_argument("results", nargs="+", type=Path, metavar="RESULT.json")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="the Markdown page to write")
    options = parser.parse_args(arguments)
    try:
        page = comparison_page([read_result(path) for path in dict.fromkeys(options.results)])
        if options.out.suffix.lower() == ".json":
            parser.exit(2, f"error: --out {options.out}: the page is Markdown, and would overwrite a result.\n")
        options.out.parent.mkdir(parents=True, exist_ok=True)
        write_whole(options.out, page.encode())
    except ResultError as error:
        parser.exit(2, f"error: {error}\n")
    except OSError as error:
        parser.exit(2, f"error: Cannot write {options.out}: {error.strerror}. Choose another --out.\n")


if __name__ == "__main__":
    main()
