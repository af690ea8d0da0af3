"""Sequential designs and run lengths, beside rpact and spc where R has them."""

import math
import shutil
import subprocess
import sys

import numpy as np

import raresim_cli
from tests.benchmarks.bench_boundary import best_time, peak_megabytes
from tests.benchmarks.timing import timed, true_error

WALK = {"command": "boundary", "distribution": {"type": "normal"}, "statistic": "z", "seed": 1}
OBRIEN_FLEMING = {"spend": "2 * normal_cdf(normal_quantile(0.0125) / sqrt(t))"}
LEVELS = np.array([4.876884949, 3.143848382, 2.451535081, 2.001088683])
LOG10_POCOCK = 0.38258903702657115
_TIMED = """
if (!requireNamespace("{package}", quietly = TRUE)) quit(status = 3)
suppressMessages(library({package}))
work <- function() {call}
values <- work()
seconds <- replicate(9, system.time(for (i in 1:{repeats}) work())[["elapsed"]] / {repeats})
cat(format(c(median(seconds), values), digits = 17))
"""


def in_r(package, call, repeats=5):
    """The median seconds of a call and its values; None if R or the package is missing."""
    if shutil.which("Rscript") is None:
        return None
    script = _TIMED.format(package=package, call=call, repeats=repeats)
    done = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True)
    if done.returncode == 3:
        return None
    done.check_returncode()
    seconds, *values = map(float, done.stdout.split())
    return seconds, np.array(values)


def beside_rpact(what, seconds, error, call, truth):
    yield f"{what}: error", f"{error:.0e}", "under 1e-8", error < 1e-8
    if (peer := in_r("rpact", call)) is None:
        yield f"{what}: time", f"{seconds * 1e3:.0f} ms; rpact was skipped", "no slower than rpact", None
        return
    theirs = f"rpact {peer[0] * 1e3:.0f} ms, with an error of {np.abs(peer[1] - truth).max():.0e}"
    yield f"{what}: time", f"{seconds * 1e3:.0f} ms; {theirs}", "no slower than rpact", seconds <= peer[0]


def designs():
    spec = WALK | {"looks": [0.2, 0.45, 0.7, 1], "boundary": {"upper": OBRIEN_FLEMING}, "quantities": ["upper_by_look"]}
    rows, seconds = timed(spec, 9)
    error = np.abs([row["level"] for row in rows] - LEVELS).max()
    call = 'getDesignGroupSequential(informationRates = c(0.2, 0.45, 0.7, 1), typeOfDesign = "asOF")$criticalValues'
    yield from beside_rpact("Spending bounds at four looks", seconds, error, call, LEVELS)
    solve = {"for": "c", "between": [1, 10], "target": 0.05}
    rows, seconds = timed(WALK | {"n": 5, "boundary": {"upper": "c", "lower": "-c"}, "solve": solve}, 9)
    error = true_error(next(row for row in rows if row["quantity"] == "solution"), LOG10_POCOCK)
    call = 'getDesignGroupSequential(kMax = 5, alpha = 0.05, sided = 2, typeOfDesign = "P")$criticalValues[1]'
    yield from beside_rpact("Pocock's constant at five looks", seconds, error, call, 10**LOG10_POCOCK)


def run_lengths():
    chart = WALK | {"distribution": {"type": "normal", "mean": -0.5}, "n": "inf", "statistic": "sum", "floor": 0}
    for limit, log10_truth in ((4, 2.5255210739229064), (33, 15.13579779081123)):
        (row,), seconds = timed(chart | {"boundary": {"upper": limit}, "quantities": ["stopping_time"]}, 9)
        error, what = true_error(row, log10_truth), f"A run length of {10**log10_truth:.1e}"
        met = max(error, row["relative_error"]) < 1e-7 and seconds < 0.02
        goal = ("to 1e-7 in under 20 ms", met) if limit == 33 else ("", None)
        yield what, f"{seconds * 1e3:.1f} ms, with a bound of {row['relative_error']:.0e}", *goal
        for nodes in (30, 100):  # spc's default, and enough for the wider chart
            peer = in_r("spc", f"xcusum.arl(0.5, {limit}, 0, r = {nodes})", 200)
            found = peer and f"{peer[0] * 1e3:.2f} ms, with an error of {abs(peer[1][0] / 10**log10_truth - 1):.0e}"
            yield f"{what}: spc with {nodes} nodes", found or "skipped", "", None


def growth():
    for kind in ("even", "uneven", "spending"):
        (short, least), (long, most) = (
            map(float, subprocess.check_output([sys.executable, "-m", __spec__.name, kind, str(looks)]).split())
            for looks in (1000, 10_000)
        )
        what = f"1,000 to 10,000 {kind} looks"
        yield f"{what}: time", f"{short:.2f} to {long:.1f} s", "linear: under 15 times", long < 15 * short
        yield f"{what}: memory", f"{least:.0f} to {most:.0f} MB", "linear: under 10 times", most < 10 * least


def measure():
    for part in (designs, run_lengths, growth):
        yield from part()


def _many_looks(kind, count):
    times = [(look + 0.3 * math.sin(look) * (kind == "uneven")) / count for look in range(1, count + 1)]
    upper = {"spend": "0.025 * t^2"} if kind == "spending" else 3
    spec = WALK | {"looks": times, "boundary": {"upper": upper}, "quantities": ["upper", "stopping_time"]}
    assert all(row["relative_error"] < 1e-5 for row in raresim_cli.run(spec, workers=1).rows)


if __name__ == "__main__":
    _many_looks(sys.argv[1], 5)
    print(best_time(lambda: _many_looks(sys.argv[1], int(sys.argv[2])), 1), peak_megabytes())
