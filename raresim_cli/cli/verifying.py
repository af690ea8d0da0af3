"""The `verify` command."""

import os
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

from raresim_cli.cli.console import DONE, FAILED, emit, progress
from raresim_cli.engine.errors import CannotStart, RunError
from raresim_cli.experiment.agreement import Comparison
from raresim_cli.experiment.batch import load_jobs
from raresim_cli.experiment.case_rows import unused_truths
from raresim_cli.experiment.execute import execute, open_executor
from raresim_cli.experiment.verify import FALSE_ALARM_RATE, Evidence, count_tests, gather, judge, reseeded
from raresim_cli.report.junit import Check, to_junit
from raresim_cli.report.layout import printable
from raresim_cli.report.result import read_result
from raresim_cli.report.writing import result_paths
from raresim_cli.spec.load import Overrides


def verify_specs(
    sources: Sequence[Path],
    against: Path,
    junit: Path | None,
    seed: int | None,
    workers: int | None,
    scheduler: str | None,
    quiet: bool,
) -> int:
    if os.path.isfile(against):
        raise CannotStart(f"--against {against}: this is a file. Give the folder that holds the stored results.")
    plans = [job.plan if seed is None else reseeded(job.plan, seed) for job in load_jobs(sources, Overrides())]
    paths = [result_paths(against, plan.name)[1] for plan in plans]
    stored = [read_result(path) if os.path.exists(path) else None for path in paths]
    if junit is not None:
        _write(junit, b"", CannotStart)
    evidence: list[Evidence] = []
    with open_executor(workers, scheduler) as executor:
        for plan, path, earlier in zip(plans, paths, stored, strict=True):
            if earlier is None:
                fault = f"there is no {path}; store it with `raresim run {plan.path} --out {against}`"
                evidence.append(Evidence(plan.name, "stored result", [Comparison(fault)]))
            with progress(plan.name, quiet) as watch:
                fresh = execute(plan, executor, watch)
            evidence += gather(fresh, earlier)
            if unused := unused_truths(plan, fresh.cells):
                evidence.append(Evidence(plan.name, "known values", [Comparison(text) for text in unused]))
    checks = judge(evidence)
    if junit is not None:
        _write(junit, to_junit(checks), RunError)
    emit("".join(printable(line) + "\n" for line in _report(checks, count_tests(evidence), quiet)))
    return FAILED if any(check.faults for check in checks) else DONE


def _write(path: Path, data: bytes, fault: type[RunError]) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb" if data else "ab") as file:  # with no data it is a trial, and spoils nothing
            file.write(data)
    except OSError as error:
        raise fault(f"Cannot write {path}: {error.strerror}. Choose another --junit.") from None


def _notes(checks: Sequence[Check]) -> list[str]:
    """Each once, with the first row that it is about."""
    rows: dict[str, list[str]] = {}
    for check in checks:
        for note in check.notes:
            rows.setdefault(note, []).append(check.row)
    return [
        f"  note: {note}: {first}" + (f", and {len(others)} more" if others else "")
        for note, (first, *others) in rows.items()
    ]


def _report(checks: Sequence[Check], tests: int, quiet: bool) -> list[str]:
    lines = []
    for spec, group in groupby(checks, lambda check: check.spec):
        members = list(group)
        if faulty := [check for check in members if check.faults]:
            lines.append(f"FAILED  {spec}: {len(faulty)} of {len(members)} rows")
            for check in faulty:
                lines += [f"  {check.row}", *(f"    {text}" for text in (*check.notes, *check.faults))]
        elif not quiet:
            skipped = sum(bool(check.skipped) for check in members)
            aside = f" ({skipped} with a warning, so their numbers were not compared)" if skipped else ""
            lines.append(f"ok      {spec}: {len(members)} rows{aside}")
        if not quiet:
            lines += _notes([check for check in members if not check.faults])
    failed = sum(bool(check.faults) for check in checks)
    if failed or not quiet:
        lines.append(f"{failed} of {len(checks)} rows disagree." if failed else f"All {len(checks)} rows agree.")
        lines.append(f"{tests} statistical tests, with a false-alarm rate of {FALSE_ALARM_RATE:.1%} for them all.")
    return lines
