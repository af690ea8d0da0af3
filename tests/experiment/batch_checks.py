"""What the tests of rows that are computed together share."""

import mpmath as mp

import raresim_cli

TIMINGS = ("seconds", "speedup_vs_baseline", "log10_speedup_vs_baseline")


def run(spec):
    return raresim_cli.run({"seed": 1, "n": 1} | spec, workers=1).rows


def digits(rows):
    return [{name: cell for name, cell in row.items() if name not in TIMINGS} for row in rows]


def assert_true(row, truth, most=1e-9, of_truth=1e-15):
    error = abs(mp.mpf(10) ** row["log10_estimate"] / truth - 1)
    assert row["status"] == "ok" and error <= row["relative_error"] + of_truth and row["relative_error"] < most
