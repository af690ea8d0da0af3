"""Running a spec on one thread, and timing it."""

import math
import time

import raresim_cli


def timed(spec, repeats=5, is_warm=False):
    """The last run's rows, and the median wall time of the whole call: validation, set-up and work."""
    if not is_warm:
        raresim_cli.run(spec, workers=1)  # imports are not part of the time
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        rows = raresim_cli.run(spec, workers=1).rows
        seconds.append(time.perf_counter() - began)
    return rows, sorted(seconds)[repeats // 2]


def true_error(row, log10_truth):
    return abs(math.expm1((row["log10_estimate"] - float(log10_truth)) * math.log(10)))
