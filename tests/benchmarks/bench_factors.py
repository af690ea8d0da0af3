"""Common factors: the time and the memory of portfolios, against values from independent quadratures."""

import tracemalloc

import raresim_cli
from tests.benchmarks.timing import timed, true_error
from tests.estimators.factor_problems import REFERENCE

MOST_SECONDS = {"a homogeneous portfolio": 0.1}
MOST_MEGABYTES = 400
"""Of arrays. The interpreter and the libraries take under 100 more."""


def measure():
    for what, (spec, log10_truth) in REFERENCE.items():
        (row, *_), seconds = timed(spec, repeats=3)
        tracemalloc.start()
        raresim_cli.run(spec, workers=1)
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        most, error = MOST_SECONDS.get(what, 5), true_error(row, log10_truth)
        measured = f"{1e3 * seconds:.0f} ms, {megabytes:.0f} MB of arrays, bound {row['relative_error']:.0e}"
        met = seconds < most and megabytes < MOST_MEGABYTES and error < row["relative_error"] + 1e-10 < 1e-7
        yield f"Common factors: {what}", measured, f"{most:g} s, {MOST_MEGABYTES} MB, 1e-7", met
