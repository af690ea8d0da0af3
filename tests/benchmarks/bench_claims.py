"""Quantiles and tails of a year's claims, drawn from a file of amounts in cents."""

import resource
import tempfile
import time
from pathlib import Path

import numpy as np

import raresim_cli

SECONDS = {1000: 2, 100_000: 2, 1_000_000: 20}
MEAN_COUNTS = (0.1, 2, 200, 20_000)
PARETO = {"type": "scipy", "name": "pareto", "b": 1.5, "scale": 1000}
UNIT = {"type": "uniform", "low": 0, "high": 1}


def _claims(mean, severity):
    return {"type": "compound", "count": {"type": "poisson", "mean": mean}, "severity": severity}


def _run(command, law, n=1, **keys):
    """The first row, and the CPU time of the whole call, reading the file included."""
    began = time.process_time()
    spec = {"command": command, "distribution": law, "n": n, "statistic": "sum", "seed": 1} | keys
    row = raresim_cli.run(spec, workers=1).rows[0]
    return row, time.process_time() - began


def _worst(what, runs, target):
    seconds, error = max(seconds for _, seconds in runs), max(row["relative_error"] or 0 for row, _ in runs)
    bounded = all(row["status"] == "ok" and row["interval"] != "statistical" for row, _ in runs)
    return (
        f"{what}: slowest; loosest bound",
        f"{seconds:.2f} s; {error:.0e}",
        f"< {target} s",
        bounded and seconds < target,
    )


def _from_a_file(folder, size):
    path = Path(folder) / f"{size}.csv"
    np.savetxt(path, np.random.default_rng(size).lognormal(6, 1.5, size), fmt="%.2f", header="paid", comments="")
    plain = {"type": "empirical", "file": str(path), "column": "paid"}
    severities = (plain, {"type": "clipped", "high": 5000, "of": plain})
    laws = [_claims(mean, severity) for mean in MEAN_COUNTS for severity in severities]
    laws = laws if size < 10**6 else laws[2:5]
    quantiles = [_run("quantile", law, probability=0.005) for law in laws]
    yield _worst(f"99.5% quantile, {size:,} claims", quantiles, SECONDS[size])
    tails = [_run("tail", law, event={"above": row["estimate"]}) for law, (row, _) in zip(laws, quantiles, strict=True)]
    yield _worst(f"The tail there, {size:,} claims", tails, SECONDS[size])


def _with_structure():
    layer = {"type": "affine", "shift": -4000, "of": {"type": "clipped", "low": 4000, "high": 10_000, "of": PARETO}}
    atoms = {"type": "mixture", "components": [0, 1, UNIT], "weights": [0.8, 0.1, 0.1]}
    gap = {"type": "mixture", "components": [UNIT, {"type": "affine", "of": UNIT, "shift": 5}], "weights": [0.99, 0.01]}
    cases = {
        "capped Pareto claims": (_claims(1, {"type": "clipped", "high": 1e6, "of": PARETO}), 1, 0.005),
        "a layer, on an atom": (_claims(3, layer), 1, 0.003),
        "an interior atom": (atoms, 3, 0.02),
        "a flat stretch": (gap, 1, 0.01),
        "a wide table": (_claims(100, {"type": "discrete", "values": [k**4 for k in range(1, 61)]}), 1, 0.005),
    }
    for name, (law, n, probability) in cases.items():
        yield _worst(f"Quantile, {name}", [_run("quantile", law, n, probability=probability)], 2)


def measure():
    _run("tail", {"type": "clipped", "high": 1e4, "of": PARETO}, 2, event={"above": 5000})  # imports are not timed
    yield from _with_structure()
    with tempfile.TemporaryDirectory() as folder:
        for size in SECONDS:
            yield from _from_a_file(folder, size)
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    yield "Peak memory of all these", f"{gigabytes:.2f} GB", "< 2 GB", gigabytes < 2
