"""The estimating commands and `run`."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from raresim_cli.cli.console import DONE, FAILED, emit, progress, tell, width
from raresim_cli.cli.options import Format, RunOptions
from raresim_cli.cli.plotting import check_plotting, plot_beside
from raresim_cli.engine.errors import CannotStart, RunError
from raresim_cli.engine.executors import Executor
from raresim_cli.experiment.batch import load_job, load_jobs
from raresim_cli.experiment.case_rows import unused_truths
from raresim_cli.experiment.execute import loaded, open_executor
from raresim_cli.experiment.output import Job, Unsaved, check_output, drop_journal, run_to_files
from raresim_cli.report.layout import TextColumn, printable, tables
from raresim_cli.report.overview import footnotes
from raresim_cli.report.result import Result, stored_command
from raresim_cli.report.table import estimates_text
from raresim_cli.report.verdict_table import verdicts_text
from raresim_cli.report.words import alike
from raresim_cli.report.writing import csv_parts, result_paths, to_csv
from raresim_cli.spec.document import NO_FILE
from raresim_cli.spec.load import Overrides

_MOST_NOTES = 4
_MOST_WARNINGS = 20
"""Tuning: the kinds of each that are told without --details. They trade a full account against one screen."""


def run_single(spec: Path | None, command: str | None, options: RunOptions) -> int:
    check_plotting(options)
    if spec is None and not options.assignments:
        raise CannotStart(
            "There is no SPEC. Name a file, pipe one in as -, or give each key with --set. "
            f"`raresim init {command or 'tail'}` prints one to start from."
        )

    def load() -> Job:
        job = load_job(spec or NO_FILE, command, _overrides(options))
        check_output(job.plan, options.out)
        return job

    with loaded(load, options.workers, options.scheduler) as (job, executor):
        result = _run(job, executor, options, lambda result: _print(result, options))
    return max(_status(result, options), plot_beside(result, options))


def run_batch(sources: Sequence[Path], options: RunOptions) -> int:
    if len(sources) < 2 and not any(source.is_dir() for source in sources):
        return run_single(next(iter(sources), None), None, options)
    check_plotting(options)
    jobs = load_jobs(sources, _overrides(options))
    for job in jobs:
        check_output(job.plan, options.out)
    lines, statuses, written = [], [], []
    held: list[Result] = []
    as_one = options.format in (Format.csv, Format.json)
    show = held.append if as_one else lambda result: _print(result, options, named=True)
    with open_executor(options.workers, options.scheduler) as executor:
        for job in jobs:
            began = time.perf_counter()
            try:
                kept = replace(job, keeps_journal=job is not jobs[-1])
                result = _run(kept, executor, options, show, f"{job.plan.name}: ")
                written.append(job)
                counts = [str(result.count(status)) for status in ("ok", "warning", "failed")]
                statuses.append(max(_status(result, options), plot_beside(result, options)))
            except RunError as error:
                tell(str(error), f"{job.plan.name}: error: ")
                counts = ["", "", "all"]
                statuses.append(FAILED)
            lines.append([job.plan.name, *counts, f"{time.perf_counter() - began:.2f}"])
    for job in written:
        drop_journal(job, options.out)
    if as_one:
        emit(_as_one_document(held, options))
    if not options.quiet or FAILED in statuses:
        _summarise(lines, statuses.count(DONE), options.out)
    return max(statuses)


def _as_one_document(results: list[Result], options: RunOptions) -> str:
    if options.format == Format.csv:
        return to_csv([{"name": result.name} | row for result in results for row in result.cells])
    return "[\n" + ",\n".join(result.to_json().rstrip() for result in results) + "\n]\n"


def _summarise(lines: list[list[str]], succeeded: int, out: Path) -> None:
    titles = ("spec", "ok", "warning", "failed", "seconds")
    names, *columns = (TextColumn(t, [line[j] for line in lines], t == "spec") for j, t in enumerate(titles))
    tell("\n".join(tables([names], [columns], width())))
    tell(f"{succeeded} of {len(lines)} specs succeeded. The results are in {out}.")


def _overrides(options: RunOptions) -> Overrides:
    return Overrides(
        methods=tuple(options.method or ()),
        samples=options.samples,
        precision=options.precision,
        seed=options.seed,
        assignments=tuple(options.assignments or ()),
    )


def _status(result: Result, options: RunOptions) -> int:
    return FAILED if result.count("failed") or (options.strict and result.count("warning")) else DONE


def _run(job: Job, executor: Executor, options: RunOptions, show: Callable[[Result], None], prefix: str = "") -> Result:
    def note(text: str) -> None:
        if not options.quiet:
            tell(text, "note: ")

    for text in job.plan.notes:
        note(text)
    paths = result_paths(options.out, job.plan.name)
    if (earlier := stored_command(paths[1])) not in (None, job.plan.command):
        tell(f"This replaces the `{earlier}` result in {paths[1]}. Another --out keeps the two apart.", "warning: ")
    try:
        with progress(job.plan.name, options.quiet) as watch:
            result = run_to_files(job, options.out, executor, options.fresh, watch, note)
    except Unsaved as error:
        show(error.result)
        _warn(error.result, prefix, options.details)
        raise
    show(result)
    _warn(result, prefix, options.details)
    if not (options.assignments or options.method) and (unused := unused_truths(job.plan, result.table)):
        note(unused[0] + (f" Nor are {len(unused) - 1} more." if unused[1:] else ""))
    for text in _notes(result, options.details):
        note(text)
    if not options.quiet:
        tell("Wrote {} and {}.".format(*paths))
    return result


def _print(result: Result, options: RunOptions, named: bool = False) -> None:
    chosen = options.format or (None if options.quiet else Format.table)
    if chosen == Format.table:
        text = (verdicts_text if result.command == "check-efficiency" else estimates_text)(
            result, width(), options.details
        )
        emit(f"== {printable(result.name)}\n{text}\n\n" if named else f"{text}\n")
    elif chosen is not None:
        for part in csv_parts(result.table) if chosen == Format.csv else result.json_parts():
            emit(part)


def _notes(result: Result, details: bool) -> list[str]:
    """Why `auto` passed over a method is a detail."""
    notes = list(dict.fromkeys(text for row in result.table.remarked() for text in row["notes"]))
    if details:
        return notes
    groups = alike(text for text in notes if not text.startswith("auto does not use"))
    more = [f"--details shows {len(groups) - _MOST_NOTES} more."] if len(groups) > _MOST_NOTES else []
    return [_once(group) for group in groups[:_MOST_NOTES]] + more


def _once(group: list[str]) -> str:
    others = f" (and {len(group) - 1:,} more like it)" if group[1:] else ""
    return " ".join(group[0].split()) + others


def _warn(result: Result, prefix: str, details: bool) -> None:
    flagged = [row for row in result.table.remarked() if row["warnings"]]
    concerned: dict[str, dict[str, None]] = {}
    for row in flagged:
        for message in row["warnings"]:
            concerned.setdefault(message, {})[row["method"]] = None
    failures = {message for row in flagged if row["status"] == "failed" for message in row["warnings"]}
    groups = footnotes(flagged)
    for number, group in enumerate(groups if details else groups[:_MOST_WARNINGS], 1):
        kind = "failed" if group[0] in failures else "warning"
        for messages in [[message] for message in group] if details else [group]:
            methods = dict.fromkeys(method for message in messages for method in concerned[message])
            tell(f"({', '.join(methods)}) {_once(messages)}", f"{prefix}[{number}] {kind} ")
    if len(groups) > _MOST_WARNINGS and not details:
        tell(f"--details and the warnings column show {len(groups) - _MOST_WARNINGS:,} more.", f"{prefix}warning: ")
