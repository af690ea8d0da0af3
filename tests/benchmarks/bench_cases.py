"""Tables of cases: beside Davies' algorithm in C, from file to file, and on two workers."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import yaml
from scipy import stats

import raresim_cli
from tests.benchmarks.timing import timed

ROWS, WEIGHTS = 20_000, 20
GENES = {
    "command": "tail",
    "distribution": {"type": "sum", "of": {"type": "chi_squared", "df": 1}, "weights": "eigenvalues"},
    "n": 1,
    "event": {"at_least": "score"},
    "seed": 1,
}
CLAIMS = {
    "type": "compound",
    "count": {"type": "poisson", "mean": 20},
    "severity": {"type": "gamma", "shape": 2, "rate": 1},
}
STOP_LOSS = {
    "command": "overshoot",
    "distribution": CLAIMS,
    "n": 1,
    "threshold": {"from": 10, "to": 300, "points": 1000},
}
OTHER_CLAIMS = {
    "uniform": {"type": "uniform", "low": 0, "high": 4},
    "a table of 100 values": {
        "type": "discrete", "values": [k / 10 for k in range(1, 101)], "weights": [0.95**k for k in range(100)],
    },
    "Weibull": {"type": "weibull", "shape": 1.5, "scale": 2},
    "lognormal with a limit": {"type": "clipped", "of": {"type": "lognormal", "mu": 0, "sigma": 1}, "high": 20},
}  # fmt: skip
_MEAN = {"command": "tail", "distribution": {"type": "exponential", "rate": 1}, "n": 20, "seed": 1}
QUANTILES = _MEAN | {
    "command": "quantile",
    "probability": {"from": 1e-3, "to": 1e-20, "points": 2000, "spacing": "log"},
}
SWEEPS = {
    "4,000 sampled rows": _MEAN | {
        "methods": ["oet"], "samples": 2000, "sweep": {"event.at_least": {"from": 1.5, "to": 3, "points": 4000}},
    },
    "1,000 walks of 20 steps": {
        "command": "boundary", "distribution": {"type": "normal"}, "n": 20, "boundary": {"upper": "b"}, "seed": 1,
        "sweep": {"let.b": {"from": 0.5, "to": 2, "points": 1000}},
    },
}  # fmt: skip
_TURNS = 3
_DAVIES = """
suppressMessages(library(mgcv))
d <- as.matrix(read.table(commandArgs(TRUE)[1])); x <- d[, 1]; w <- lapply(seq_along(x), function(i) d[i, -1])
for (tol in c(1e-9, 2e-5)) {
  p <- numeric(length(x))
  t <- system.time(suppressWarnings(for (i in seq_along(x)) p[i] <- psum.chisq(x[i], w[[i]], tol = tol)))
  cat(t[["elapsed"]], p, "\\n")
}
"""


def genes(count, seed=1):
    """Each score is where Lugannani and Rice's leading term puts a tail between 0.3 and 1e-20."""
    rng = np.random.default_rng(seed)
    weights, depth = rng.exponential(size=(count, WEIGHTS)).round(6) + 1e-6, rng.uniform(0.53, 20, count)
    low, high, z = np.zeros(count), 0.5 / weights.max(axis=1), stats.norm.isf(10**-depth)
    for _ in range(25):
        theta = (low + high) / 2
        twisted = weights / (1 - 2 * weights * theta[:, None])
        w = np.sqrt(2 * theta * twisted.sum(axis=1) - np.log(twisted / weights).sum(axis=1))
        is_short = w + np.log(theta * np.sqrt(2 * (twisted**2).sum(axis=1)) / w) / w < z
        low, high = np.where(is_short, theta, low), np.where(is_short, high, theta)
    return {"score": twisted.sum(axis=1).round(4), "eigenvalues": weights}


def _davies(cases, folder):
    """The seconds and the tails at each tolerance; nothing without R's mgcv."""
    if not shutil.which("Rscript"):
        return []
    np.savetxt(folder / "davies.txt", np.column_stack([cases["score"], cases["eigenvalues"]]))
    done = subprocess.run(["Rscript", "-e", _DAVIES, folder / "davies.txt"], capture_output=True, text=True)
    runs = [np.array(line.replace("NA", "nan").split(), float) for line in done.stdout.splitlines()]
    return [(run[0], run[1:]) for run in runs]


def _beside_davies(folder):
    cases = genes(ROWS)
    peers = _davies(cases, folder)
    for name, settings in (("the default bound", {}), ("`precision: 1e-6`", {"precision": 1e-6})):
        rows, seconds = timed(GENES | settings | {"cases": cases}, 3)
        worst = max(row["relative_error"] for row in rows)
        assert worst < 1e-6 and {row["status"] for row in rows} == {"ok"}
        goal = ("no slower than mgcv at tol=1e-9", seconds <= peers[0][0]) if peers else ("", None)
        yield (
            f"{ROWS:,} weighted chi-squares, {name}",
            f"{1e6 * seconds / ROWS:.0f} µs a row, bounds to {worst:.0e}",
            *goal,
        )
    ours = np.array([row["estimate"] for row in rows])
    for tolerance, (seconds, tails) in zip(("1e-9", "2e-5"), peers, strict=False):
        apart = ~(np.abs(tails / ours - 1) < 0.01)
        found = f"{1e6 * seconds / ROWS:.0f} µs; {apart.mean():.0%} miss by 1%, from {ours[apart].max():.0e} down"
        yield f"The same: mgcv's `psum.chisq`, tol={tolerance}", found, "", None


def write_genes(folder, count):
    with (folder / "genes.csv").open("w") as file:
        file.write("gene,score,eigenvalues\n")
        for start in range(0, count, ROWS):
            scores, weights = (column.tolist() for column in genes(ROWS, start).values())
            file.writelines(f'G{start + i},{x},"{w}"\n' for i, (x, w) in enumerate(zip(scores, weights, strict=True)))
    (folder / "scan.yaml").write_text(yaml.safe_dump(GENES | {"cases": {"file": "genes.csv"}}))


def _from_file_to_file(folder, count):
    """The wall time and the peak memory in MB, on one worker."""
    write_genes(folder, count)
    command = [sys.executable, "-m", "raresim_cli", "run", folder / "scan.yaml", "--out", folder, "--workers", "1"]
    began, process = (
        time.perf_counter(),
        subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL),
    )
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - began, usage.ru_maxrss / 1024


def _files(folder):
    seconds, memory = _from_file_to_file(folder, 100_000)
    met = seconds < 20 and memory < 500
    yield "100,000 cases, CSV to CSV and JSON", f"{seconds:.1f} s, {memory:.0f} MB", "< 20 s, < 500 MB", met
    longer, memory = _from_file_to_file(folder, 1_000_000)
    met = longer <= 12 * seconds and memory < 2048
    yield "A million", f"{longer:.0f} s, {longer / seconds:.1f} times, {memory:.0f} MB", "<= 12 times, < 2 GB", met


def _twice_at_once():
    """What the two cores give to two processes that share nothing, over one: the most that two workers can reach."""
    command = [sys.executable, "-c", "for _ in range(3 * 10**7): pass"]

    def seconds(count):
        began = time.perf_counter()
        for process in [subprocess.Popen(command) for _ in range(count)]:
            process.wait()
        return time.perf_counter() - began

    return 2 * min(seconds(1) for _ in range(_TURNS)) / min(seconds(2) for _ in range(_TURNS))


def _workers():
    """The best of some turns of each, since a busy host only ever adds time."""

    def seconds(spec, workers):
        began = time.perf_counter()
        raresim_cli.run(spec, workers=workers)
        return time.perf_counter() - began

    for name, spec in (SWEEPS | {"300,000 weighted chi-squares": GENES | {"cases": genes(15 * ROWS)}}).items():
        one, two = np.min([[seconds(spec, 1), seconds(spec, 2)] for _ in range(_TURNS)], axis=0)
        yield f"Two workers on {name}", f"{one:.1f} s to {two:.1f} s, {one / two:.2f} times", ">= 1.7", one / two >= 1.7
    yield "Two processes that share nothing", f"{_twice_at_once():.2f} times", "", None


def _curves():
    for name, claims in ({"gamma": CLAIMS["severity"]} | OTHER_CLAIMS).items():
        rows, seconds = timed(STOP_LOSS | {"distribution": CLAIMS | {"severity": claims}})
        assert {row["status"] for row in rows} == {"ok"}
        found = f"{seconds:.3f} s, bounds to {max(row['relative_error'] for row in rows):.0e}"
        yield f"A stop-loss curve of 1,000 thresholds; claims: {name}", found, "< 0.2 s", seconds < 0.2
    yield "2,000 quantiles of a mean of exponentials", f"{timed(QUANTILES)[1]:.2f} s", "", None


def measure():
    yield from _curves()
    with tempfile.TemporaryDirectory() as folder:
        yield from _beside_davies(Path(folder))
        yield from _files(Path(folder))
    yield from _workers()
