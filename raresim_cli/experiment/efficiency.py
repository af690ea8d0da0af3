"""The rows of `check-efficiency`: the theory's verdicts, beside the growth that simulation shows."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from raresim_cli.engine.blocks import deadline_for
from raresim_cli.engine.errors import describe, out_of_time
from raresim_cli.engine.outcome import Outcome
from raresim_cli.engine.task import Task
from raresim_cli.estimators.contract import Budget, Method
from raresim_cli.experiment.case_rows import case_task, failed_rows, identity, status_of
from raresim_cli.experiment.cost_growth import fit_growth
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.clock import OutOfTime, limited
from raresim_cli.report.result import strict
from raresim_cli.report.rows import Cells
from raresim_cli.spec.plan import BadCase, Case, Plan
from raresim_cli.theory.verdict import Verdict

_DEFAULT_SAMPLES = 100_000
"""Tuning: for each method and n. It trades the wait against the rarest weight that the measured growth can see."""
_DEFAULT_SECONDS = 15.0
"""Tuning: the same, for a slow sampler."""
_UNDERSTATED = (
    "Simulation understates the growth of a sampler that seldom or never visits the region to blame. "
    "Where the two differ, trust the predicted growth."
)
_UNMEASURED = (
    "Growth is measured for nu = 2, 3 and 4, and only where a method draws independent samples that hit the set "
    "at two or more n."
)


def _families(plan: Plan) -> list[list[Case]]:
    """The cases, grouped where they differ only in n or seed."""
    groups: dict[str, list[Case]] = {}
    for case in plan.cases:
        groups.setdefault(identity(strict(case.swept)), []).append(case)
    return list(groups.values())


def _simulated(family: list[Case]) -> list[Case]:
    finite = [case for case in family if case.n is not None and case.n < math.inf]
    return finite if len({case.n for case in finite}) > 1 else []


def efficiency_tasks(plan: Plan) -> list[Task]:
    tasks = []
    for case in (case for family in _families(plan) for case in _simulated(family)):
        budget = Budget(case.budget.samples or _DEFAULT_SAMPLES, None, case.budget.confidence)
        seconds = case.max_seconds or (None if case.budget.samples else _DEFAULT_SECONDS)
        own = replace(case, budget=budget, max_seconds=seconds)
        tasks += [case_task(own, m) for m in range(len(case.methods))]
    return tasks


def efficiency_rows(plan: Plan, outcomes: Sequence[Outcome]) -> list[Cells]:
    remaining, rows = iter(outcomes), []
    for family in _families(plan):
        runs = [(label, case, next(remaining)) for case in _simulated(family) for label, _ in case.methods]
        largest = max(family, key=lambda case: case.n or 0)
        for label, method in largest.methods:
            for row in _judged(largest, label, method, plan.orders):
                if runs:
                    _add_growth(row, [(case, outcome) for name, case, outcome in runs if name == label])
                rows.append(row)
    return rows + [row for case in plan.every_case if isinstance(case, BadCase) for row in failed_rows(plan, case)]


def _judged(case: Case, label: str, method: Method, orders: Sequence[float]) -> list[Cells]:
    began, failures = time.perf_counter(), []
    try:
        with limited(deadline_for(case.max_seconds)), np.errstate(all="ignore"):
            verdicts = method.judge(case.problem, orders)
    except OutOfTime:
        failures = [str(out_of_time(case.max_seconds or 0, "the theory had a verdict"))]
        verdicts = [Verdict(nu, "undetermined", failures[0]) for nu in orders]
    except Exception as error:
        failures = [] if isinstance(error, NumericalFailure) else [str(describe(error))]
        verdicts = [Verdict(nu, "undetermined", str(describe(error))) for nu in orders]
    shared = case.swept | {
        "method": label, "n": case.n, "seconds": round(time.perf_counter() - began, 6),
        "status": status_of(failures, bool(failures)), "warnings": failures, "notes": [],
    }  # fmt: skip
    return [
        verdict.details
        | {name: value for name, value in vars(verdict).items() if name != "details"}
        | {"nu": int(verdict.nu) if verdict.nu % 1 == 0 else verdict.nu, "sample_growth": verdict.sample_growth}
        | shared
        for verdict in verdicts
    ]


def _add_growth(row: Cells, runs: list[tuple[Case, Outcome]]) -> None:
    points = [
        (float(case.n or 0), log_ratio / (nu - 1), error / (nu - 1))
        for case, outcome in runs
        for nu, log_ratio, error in outcome.moment_ratios
        if nu == row["nu"]
    ]
    notes = [f"The simulation at n = {case.n} failed: {outcome.failure}" for case, outcome in runs if outcome.failure]
    fit = fit_growth(points, runs[0][0].problem.dim, runs[0][0].budget.confidence) if points else None
    if fit is None:
        notes.append(_UNMEASURED)
    else:
        row["measured_growth"], row["measured_growth_low"], row["measured_growth_high"] = fit
        notes += [] if row["verdict"] == "efficient" else [_UNDERSTATED]
    row["notes"] = notes
