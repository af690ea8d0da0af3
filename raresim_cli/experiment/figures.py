"""The figures of a result: those that its rows allow, and those that need its spec built again."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from raresim_cli.estimators.sums.proposal import Proposal
from raresim_cli.experiment.curves import curve_through
from raresim_cli.experiment.question import question_of
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.problems import SetProblem
from raresim_cli.report.groups import cells_key, grouped
from raresim_cli.report.plots.axes_of_keys import Panel, Sweep, settings
from raresim_cli.report.plots.curve import curve_figure
from raresim_cli.report.plots.estimates import estimates_figure
from raresim_cli.report.plots.line import line_figure
from raresim_cli.report.plots.plane import plane_figure
from raresim_cli.report.plots.ranks import ranks_figure
from raresim_cli.report.plots.samples_needed import growth_figure
from raresim_cli.report.plots.style import MOST_PANELS, entitle
from raresim_cli.report.plots.variance import has_variance, variance_figure
from raresim_cli.report.plots.walks import walks_figure
from raresim_cli.report.result import Result, strict
from raresim_cli.report.rows import Cells
from raresim_cli.spec.errors import SpecError
from raresim_cli.spec.load import load_plan
from raresim_cli.spec.plan import Case, Plan

MOST_PAGES = 12
"""Tuning: for each kind of figure. It trades the time and files of a large sweep against seeing all of it."""
_EASY_STEPS = 100_000
"""Tuning: the longest paths that are drawn by choice. It trades time against showing the largest n."""
_MOST_CASE_ROWS = 30
"""Tuning: a longer table of cases is drawn by rank. It trades each row's interval against a legible axis."""
_LAW_IN_A_TITLE = 90
"""Tuning: in characters. It trades the detail of a nested law against a title of two lines."""
Draw = Callable[[], Figure]
Note = Callable[[str], None]


@dataclass(frozen=True)
class Drawing:
    tag: str
    """What its file has between the result's name and the suffix, such as ".variance-2"; empty for the main figure."""
    page: Draw
    title: str

    def draw(self) -> Figure:
        with np.errstate(all="ignore"):
            figure = self.page()
        entitle(figure, self.title)
        return figure


def drawings(result: Result, path: Path, warn: Note) -> Iterator[Drawing]:
    """`path` is where the result is stored, from which its data files are found."""
    kinds = (
        _of_verdicts(result, path, warn) if result.command == "check-efficiency" else _of_estimates(result, path, warn)
    )
    title = question_of(result.spec, _LAW_IN_A_TITLE) or result.name
    for rank, (kind, pages) in enumerate(item for item in kinds.items() if item[1]):
        if len(pages) > MOST_PAGES:
            warn(
                f"Only the first {MOST_PAGES} of {len(pages):,} {kind} figures are drawn. Narrow the sweep for others."
            )
        for number, page in enumerate(pages[:MOST_PAGES], 1):
            yield Drawing(f".{kind}-{number}" if number > 1 else f".{kind}" if rank else "", page, title)


def _paged(panels: list[Panel]) -> list[list[Panel]]:
    """Quantities of one case stay together: four of them fill a page."""
    size = 4 if len({panel.rows[0].get("quantity") for panel in panels}) == 4 else MOST_PANELS
    return [panels[start : start + size] for start in range(0, len(panels), size)]


def _of_estimates(result: Result, path: Path, warn: Note) -> dict[str, list[Draw]]:
    labels = [column for column in result.swept if column.startswith("case.")]
    if labels and len(result.table) > _MOST_CASE_ROWS:
        return {"ranks": [partial(ranks_figure, result, name, labels[0]) for name in result.table.counts("quantity")]}
    sweep, bar = Sweep(result), result.interval_name
    totals = [row for row in sweep.rows if row.get("look") is None]  # rows by look are drawn with the paths
    is_single = len({cells_key(row, result.case_columns) for row in sweep.rows}) == 1
    plan = _rebuilt(result, path, warn) if is_single or result.command == "boundary" else None
    families = _families(result, plan) if result.command == "boundary" else []
    curve = _curve(result, plan, totals) if plan and is_single else []
    if is_single and (curve or families):
        # What is left to show is how the methods compare, for which one quantity will do.
        totals = [row for row in totals if row["quantity"] == totals[0]["quantity"]]
        totals = totals if len(totals) > 1 else []
    sampled = list(filter(has_variance, totals))
    sampled = sampled if len(sampled) > 1 else []
    return {
        "curve": curve,
        "estimates": [partial(estimates_figure, sweep, page, bar) for page in _paged(sweep.panels(totals))],
        "variance": [partial(variance_figure, sweep, page) for page in _paged(sweep.panels(sampled))],
        "paths": [partial(_paths, result, cases, panel) for cases, panel in families],
    }


def _curve(result: Result, plan: Plan, rows: list[Cells]) -> list[Draw]:
    """Through the answer of the first method that has one, without a warning if possible."""
    runs = grouped(rows, lambda row: cells_key(row, ["method", "seed"]))
    usable = [
        run for run in runs if all(row["status"] != "failed" for row in run) and run[-1]["quantity"] != "solution"
    ]
    if not usable:
        return []
    answers = min(usable, key=lambda run: any(row["status"] != "ok" for row in run))
    curve = curve_through(plan.resolved, plan.cases[0], answers)
    named = {result.title_of(row["quantity"]).replace("_", " "): row for row in answers}
    return [partial(curve_figure, curve, named)] if curve else []


def _of_verdicts(result: Result, path: Path, warn: Note) -> dict[str, list[Draw]]:
    kind = "paths" if "boundary" in result.spec else "set"
    return {
        kind: [partial(_judged, cases, panel) for cases, panel in _families(result, _rebuilt(result, path, warn))],
        "growth": [partial(growth_figure, panel) for panel in _panels(result).values()],
    }


def _panels(result: Result) -> dict[str, Panel]:
    """The rows, grouped where they differ only in method, n, samples or seed."""
    columns = _model_columns(result)
    groups = grouped(result.cells, lambda row: cells_key(row, columns))
    return {cells_key(rows[0], columns): Panel(settings(rows[0], columns), rows) for rows in groups}


def _model_columns(result: Result) -> list[str]:
    return [column for column in result.swept if column != "samples_requested"]


def _rebuilt(result: Result, path: Path, warn: Note) -> Plan | None:
    """None if the stored spec no longer gives the problems that were solved."""
    outcome = "so only what the rows hold is drawn"
    try:
        plan = load_plan(path, result.command)
    except SpecError as error:
        warn(f"The stored spec cannot be built again, {outcome}. {' '.join(str(error).split())}")
        return None
    stored = {entry.get("sha256") for entry in result.data_files}
    if changed := [entry["file"] for entry in plan.data_files if entry["sha256"] not in stored]:
        warn(f"{changed[0]} has changed since the run, {outcome}. Run the spec again.")
        return None
    return plan


def _families(result: Result, plan: Plan | None) -> list[tuple[list[Case], Panel]]:
    """Each group of rows with its cases."""
    cases: dict[str, list[Case]] = {}
    for case in plan.cases if plan else ():
        cases.setdefault(cells_key(strict(case.swept), _model_columns(result)), []).append(case)
    families = [(_at_solutions(cases[key], panel), panel) for key, panel in _panels(result).items() if key in cases]
    return [family for family in families if family[0]]


def _at_solutions(cases: list[Case], panel: Panel) -> list[Case]:
    """With `solve`, each case at the first solution that a method found for it, if any did."""
    found = [row for row in panel.rows if row.get("quantity") == "solution" and row.get("estimate") is not None]
    solved = []
    for case in cases:
        row = next((row for row in found if case.n is None or row["n"] == strict(case.n)), None)
        if case.goal and row:
            solved.append(replace(case.goal.case_at(row["estimate"]), seed=case.seed))
    return solved if cases[0].goal else cases


def _paths(result: Result, cases: list[Case], family: Panel) -> Figure:
    """At the largest n that is quick to simulate, or else the least."""
    easy = [case for case in cases if (case.n or math.inf) <= _EASY_STEPS]
    case = max(easy, key=_steps) if easy else min(cases, key=_steps)
    assert isinstance(case.problem, BoundaryProblem)
    steps = [] if result.spec.get("looks") else ["n"]
    keys = dict.fromkeys([*steps, *_model_columns(result), *result.solved])
    title = settings(strict({"n": case.n} | case.swept), keys)
    rows = [row for row in family.rows if (row["n"], row.get("seed")) == (strict(case.n), case.seed)]
    return walks_figure(case.problem, Panel(title, rows), case.seed)


def _judged(cases: list[Case], panel: Panel) -> Figure:
    """At the largest n, as the verdicts are."""
    case = max(cases, key=_steps)
    if isinstance(case.problem, BoundaryProblem):
        return walks_figure(case.problem, panel, None)
    assert isinstance(case.problem, SetProblem)
    if case.problem.dim > 1:
        return plane_figure(case.problem, panel)
    proposals = {label: method.distribution for label, method in case.methods if isinstance(method, Proposal)}
    return line_figure(case.problem, panel, proposals)


def _steps(case: Case) -> float:
    return case.n or 0
