"""Running one problem's specs, and holding each row against the truth."""

import signal
import time
from contextlib import contextmanager
from dataclasses import dataclass

import mpmath as mp

import raresim_cli
from raresim_cli.spec.errors import SpecError
from tests.calibration import problems
from tests.calibration.totals import EPS

MOST_ERRORS = 5
TIME_LIMIT = 20
"""Seconds of CPU, after which a run counts as failed."""
_GROWTH_TOLERANCE = 1e-3


@dataclass
class Mark:
    """What became of one row."""

    status: str
    """The row's own, or `refused`."""
    remark: str = ""
    quantity: str = ""
    covered: bool | None = None
    """For a statistical interval."""
    holds: bool | None = None
    """For a bound, an exact answer or a verdict."""
    wrong: bool = False
    sampled: bool = False

    @property
    def silent(self):
        return self.wrong and self.status == "ok"


@dataclass
class Run:
    index: int
    spec: dict
    marks: list[Mark]
    seconds: float = 0.0

    @property
    def method(self):
        (method,) = self.spec["methods"]
        name = method if isinstance(method, str) else method["name"]
        if self.spec["command"] == "check-efficiency":
            return "check-efficiency"
        return f"{name} (boundary)" if self.spec["command"] == "boundary" and name in ("naive", "mixture") else name


def _number(row, column):
    """A column at any magnitude, and how far storing it has rounded it."""
    if row.get(column) is not None:
        value = mp.mpf(row[column])
        return value, abs(value) * EPS
    if row.get(f"log10_{column}") is None:
        return None, None
    value = mp.mpf(10) ** row[f"log10_{column}"]
    return value, value * EPS * abs(mp.log(value))


def mark_estimate(row, truth):
    warned = "; ".join(row["warnings"])
    mark = Mark(row["status"], warned, row["quantity"])
    (estimate, rounding), (error, _) = _number(row, "estimate"), _number(row, "std_error")
    if truth is None or row["status"] == "failed":
        return mark
    if estimate is None:
        mark.wrong, mark.remark = True, f"no estimate; {warned}"
        return mark
    slack = truth.uncertainty + rounding
    off = max(abs(estimate - truth.value) - slack, 0)
    low, high = _number(row, "ci_low")[0], _number(row, "ci_high")[0]
    inside = low is not None and high is not None and low - slack <= truth.value <= high + slack
    if row["interval"] == "statistical":
        mark.sampled, mark.wrong = True, not inside and off > MOST_ERRORS * (error or 0)
        # Samples with no spread give an interval that is all rounding, and says nothing of coverage.
        mark.covered = inside if not inside or (error or 0) > 1e3 * slack else None
    elif error is not None or row["status"] == "ok":
        mark.holds = off <= (error or 0)
        mark.wrong = not mark.holds
    figures = f"{mp.nstr(estimate, 16)} +- {mp.nstr(error, 3)}, truth {mp.nstr(mp.mpf(truth.value), 16)}"
    ratio = f" ({mp.nstr(off / error, 3)} errors off)" if error else ""
    mark.remark = f"{row['algorithm']}, {row['interval']}: {figures}{ratio}{'; ' * bool(warned)}{warned}"
    return mark


def mark_verdict(row, rate, growth):
    quantity = f"nu = {row['nu']}"
    if row["verdict"] == "undetermined":
        return Mark("failed" if row["status"] == "failed" else "warning", row["reason"], quantity)
    tolerance = _GROWTH_TOLERANCE * max(rate, growth)
    pairs = (row["rate"], rate), (row["sample_growth"], growth)
    holds = all(found is not None and abs(found - true) <= tolerance for found, true in pairs)
    if not 1e-9 * rate < growth < tolerance:
        holds &= row["verdict"] == ("inefficient" if growth >= tolerance else "efficient")
    remark = f"{row['verdict']}, rate {row['rate']}, growth {row['sample_growth']}; truth {rate}, {growth}"
    return Mark(row["status"], remark, quantity, holds=bool(holds), wrong=not holds)


class _OutOfTime(BaseException):
    """No Exception, so that the package does not report it as a failure of its own."""


@contextmanager
def _time_limit():
    def stop(*_):
        raise _OutOfTime(f"still running after {TIME_LIMIT} s of CPU")

    previous = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, TIME_LIMIT)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)


def marks_of(spec, truths):
    try:
        with _time_limit():
            rows = raresim_cli.run(spec, workers=1).rows
    except SpecError as error:
        # Every spec here is valid, so the only fair objection is to the method.
        return [Mark("refused" if "cannot apply" in str(error) else "failed", str(error))]
    except (Exception, _OutOfTime) as error:
        return [Mark("failed", repr(error))]
    if spec["command"] == "check-efficiency":
        return [mark_verdict(row, *truths[row["method"], row["nu"]]) for row in rows]
    return [
        mark_estimate(row, truths.get((row["quantity"], row.get("look")), truths.get(row["quantity"]))) for row in rows
    ]


def attempt(seed, index):
    problem, specs = problems.draw(seed, index)
    runs = []
    for spec in specs:
        began = time.process_time()
        runs.append(Run(index, spec, marks_of(spec, problem.truths), time.process_time() - began))
    return runs
