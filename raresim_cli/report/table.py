"""The result of an estimating command, for a terminal."""

from raresim_cli.report.layout import TextColumn, one_table, paragraph, tables
from raresim_cli.report.numbers import brief, column_text, significant
from raresim_cli.report.overview import Overview, overview
from raresim_cli.report.result import Result
from raresim_cli.report.rows import BY_LOOK, Cells, Row

_LONGEST_DETAIL = 40
_RATIOS = {"cov": "CoV", "vr_vs_naive": "VR", "vr_vs_baseline": "VR base", "speedup_vs_baseline": "speed-up"}
_TERMS = {
    "std. error": "std. error: one standard error, over the estimate.",
    "CoV": "CoV: one sample's standard deviation over the mean.",
    "VR base": "VR base, speed-up: the gain over the baseline, {baseline}, for each sample and each second.",
    "asymptotic": "asymptotic: the saddle-point approximation.",
}


def estimates_text(result: Result, width: int, details: bool = False) -> str:
    shown = overview(result, every_row=details)
    parts = [
        paragraph(result.question or f"{result.name}: {result.command}", width),
        one_table(shown.keys, shown.values, width),
        "\n".join(paragraph(remark, width) for remark in shown.remarks),
    ]
    return "\n\n".join(filter(None, parts + (_details(result, shown, width) if details else [])))


def _details(result: Result, shown: Overview, width: int) -> list[str]:
    """The columns that the overview leaves out. One that is the same in all rows takes a line."""
    rows = shown.rows
    baselines = list({row["baseline"]: None for row in rows if row["baseline"] not in (None, row["method"])})
    ratios = ["cov", *(["vr_vs_baseline", "speedup_vs_baseline"] if baselines else [])]
    cost = [
        TextColumn("std. error", [_standard_error(row) for row in rows]),
        TextColumn("samples", [brief(row["samples"]) for row in rows]),
        TextColumn("seconds", [f"{row['seconds']:.3f}" for row in rows]),
        *(TextColumn(_RATIOS[name], [column_text(row, name, 3) for row in rows]) for name in ratios),
    ]
    standard = {*Row.__annotations__, *result.swept, *result.solved, *BY_LOOK, "truth", "log10_truth", "truth_error"}
    found = [
        TextColumn("truth", [column_text(row, "truth", 10) for row in rows]),
        TextColumn("asymptotic", [column_text(row, "asymptotic", 5) for row in rows]),
        *(TextColumn(_title(name), [brief(row[name]) for row in rows]) for name in rows[0] if name not in standard),
    ]
    constant = [column for column in found if len(set(column.cells)) == 1 and column.cells[0]]
    others = [[column] for column in found if column not in constant and column.width <= _LONGEST_DETAIL]
    lines = [f"{column.title}: {column.cells[0]}" for column in constant]
    terms = [_TERMS[column.title] for column in cost + found if column.title in _TERMS and any(column.cells)]
    lines.append(" ".join(terms).format(baseline=" or ".join(baselines)))
    return [*tables(shown.keys, [cost, *others], width), "\n".join(paragraph(line, width) for line in lines).rstrip()]


def _title(name: str) -> str:
    stem = name.removeprefix("printed_")
    return ("" if stem == name else "printed ") + _RATIOS.get(stem, stem.replace("_", " "))


def _standard_error(row: Cells) -> str:
    error = row["relative_error"] if row["interval"] == "statistical" else None
    return "" if error is None else f"{significant(100 * error, 2)}%" if 1e-3 <= error < 10 else f"{error:.1e}"
