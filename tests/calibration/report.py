"""The marks of many runs as Markdown: a table by method, the targets, and each run that needs a look."""

import json
import math
from collections import Counter

from scipy.stats import binom, norm

from tests.calibration.judge import MOST_ERRORS
from tests.calibration.problems import family_of

SLOW_SECONDS = 5
_SIGNIFICANCE = 0.002
_OPEN_ENDED = ("sp-qmc", "auto")
"""Their intervals may cover more often than 97%."""
_COLUMNS = ["Method", "Rows", "95% intervals that cover", "Bounds that hold", "Warnings", "Refusals", "Failures"]


def _marks(runs):
    return [mark for run in runs for mark in run.marks]


def _by_method(runs):
    return {name: [run for run in runs if run.method == name] for name in sorted({run.method for run in runs})}


def coverage(runs):
    """Intervals that cover, and intervals. The rows of a run share samples, so each run gives one, in rotation."""
    found = []
    for run in runs:
        if rows := [mark.covered for mark in run.marks if mark.status == "ok" and mark.covered is not None]:
            found.append(rows[run.spec["seed"] % len(rows)])
    return sum(found), len(found)


def _bounds(runs):
    found = [mark.holds for mark in _marks(runs) if mark.holds is not None]
    return sum(found), len(found)


def _share(part, whole):
    return f"{part / whole:.1%} ± {math.sqrt(0.95 * 0.05 / whole):.1%} of {whole}" if whole else ""


def _table(header, rows):
    return ["| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows]]


def _method_row(name, runs):
    marks, (held, bounds) = _marks(runs), _bounds(runs)
    statuses = Counter(mark.status for mark in marks)
    return [
        f"`{name}`", len(marks), _share(*coverage(runs)), f"{held} of {bounds}" if bounds else "", statuses["warning"],
        statuses["refused"], statuses["failed"], sum(mark.silent for mark in marks),
    ]  # fmt: skip


def _coverage_target(name, covered, count):
    most = 1.0 if name in _OPEN_ENDED else 0.97
    chance = min(binom.cdf(covered, count, 0.93), binom.sf(covered - 1, count, most))
    band = "at least 93%" if most == 1 else "93% to 97%"
    return f"Coverage of `{name}`: {band}", _share(covered, count), chance > _SIGNIFICANCE


def targets(runs):
    """Each as its text, what was measured, and whether that meets it."""
    marks, methods, (held, bounds) = _marks(runs), _by_method(runs), _bounds(runs)
    silent, sampled = sum(mark.silent for mark in marks), sum(mark.sampled and mark.status == "ok" for mark in marks)
    by_chance = f"chance alone gives {2 * norm.sf(MOST_ERRORS) * sampled:.2g} in {sampled} normal estimates"
    found = [
        ("No silent miss", f"{silent} ({by_chance})", not silent),
        ("Every bound, exact answer and verdict holds", f"{held} of {bounds}", held == bounds),
    ]
    if auto := [mark.status == "ok" for mark in _marks(methods.get("auto", []))]:
        share = sum(auto) / len(auto)
        found.append(("`auto` has status ok in 99% of rows", f"{share:.1%} of {len(auto)}", share >= 0.99))
    return found + [_coverage_target(name, *coverage(own)) for name, own in methods.items() if coverage(own)[1]]


def listing(title, runs, is_flagged):
    lines = []
    for run in runs:
        if flagged := [mark for mark in run.marks if is_flagged(run, mark)]:
            lines.append(f"- Problem {run.index} ({family_of(run.index)}), {run.method}, {run.seconds:.1f} s")
            lines += [f"  - {mark.status} {mark.quantity}: {' '.join(mark.remark.split())}" for mark in flagged]
            lines.append(f"  - `{json.dumps(run.spec)}`")
    return ["", f"## {title}", "", *lines] if lines else []


def report(runs):
    verdicts = [(text, measured, "met" if met else "MISSED") for text, measured, met in targets(runs)]
    stopped = [run for run in runs if "precision" in run.spec]
    return [
        *_table([*_COLUMNS, "Silent misses"], [_method_row(*each) for each in _by_method(runs).items()]),
        "",
        "Coverage is among rows with status ok, ± one binomial standard error. The rows of one run share samples,",
        "so one of them counts. A silent miss has status ok, and is more than 5 standard errors off or breaks a bound.",
        f"Runs that stop on `precision` cover in {_share(*coverage(stopped)) or 'no case'}.",
        "",
        *_table(["Target", "Measured", ""], verdicts),
        "",
        f"Coverage misses its band only if a method within the band would stray as far with chance {_SIGNIFICANCE}.",
        *listing("Silent misses", runs, lambda run, mark: mark.silent),
        *listing("Broken bounds with a warning", runs, lambda run, mark: mark.holds is False and not mark.silent),
        *listing("Failures", runs, lambda run, mark: mark.status == "failed"),
        *listing(
            "`auto` warned or refused",
            runs,
            lambda run, mark: run.method == "auto" and mark.status in ("warning", "refused"),
        ),
        *listing("Slow runs", runs, lambda run, mark: run.seconds > SLOW_SECONDS and mark is run.marks[0]),
    ]
