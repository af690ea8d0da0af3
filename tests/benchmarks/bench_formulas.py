"""Privacy accounting beside dp-accounting at its default grid, and ML-KEM: on one thread, with set-up."""

import math
import time
import tracemalloc
from pathlib import Path

import yaml

import raresim_cli
from tests.benchmarks.timing import timed, true_error
from tests.kem_oracle import log10_failure
from tests.privacy_oracle import log_by_one_line, privacy_spec

CONFIGS = Path(__file__).parents[2] / "configs"
SETTING = 0.004, 1.1, 15_000
CORNERS = {
    "Privacy, a million steps": (0.001, 1.5, 10**6, 6),
    "Privacy, two peaks (q 0.001, sigma 2, 10,000 steps)": (0.001, 2, 10_000, 1),
    "Privacy, under one sampled step (q 1e-4, sigma 2, 30 steps)": (1e-4, 2, 30, 0.1),
}


def _peer(q, sigma, n, eps):
    from dp_accounting.pld import privacy_loss_distribution

    seconds = []
    for _ in range(5):
        began = time.perf_counter()
        step = privacy_loss_distribution.from_gaussian_mechanism(sigma, sampling_prob=q)
        delta = step.self_compose(n).get_delta_for_epsilon(eps)
        seconds.append(time.perf_counter() - began)
    return float(delta), sorted(seconds)[2]


def _megabytes(spec):
    tracemalloc.start()
    raresim_cli.run(spec, workers=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def _privacy():
    for eps in (2, 6):
        log_truth = log_by_one_line(*SETTING, eps)[0]
        delta, peer = _peer(*SETTING, eps)
        (row,), seconds = timed(privacy_spec(*SETTING, eps), 9)
        error, name = true_error(row, log_truth / math.log(10)), f"Privacy at delta {math.exp(log_truth):.0e}"
        yield f"{name}: dp-accounting", f"{peer:.3g} s, error {abs(delta / math.exp(log_truth) - 1):.0e}", "", None
        measured = f"{seconds:.3g} s, {peer / seconds:.1f} times faster, error {error:.0e}"
        is_met = peer >= 10 * seconds and max(error, row["relative_error"]) <= 1e-7
        yield f"{name}: `auto`", measured, *((">= 10 times, to 1e-7", is_met) if eps == 2 else ("", None))
    for name, setting in CORNERS.items():
        (row,), seconds = timed(spec := privacy_spec(*setting), 1)
        memory = _megabytes(spec)
        measured = f"{seconds:.3g} s, {memory:.0f} MB, bound {row['relative_error']:.0e}"
        yield name, measured, "< 5 s, < 500 MB", seconds < 5 and memory < 500 and row["status"] == "ok"
    spec = privacy_spec(*SETTING, None) | {"solve": {"for": "eps", "between": [0.1, 10], "target": 1e-5}}
    seconds = timed(spec, 3)[1]
    yield "Privacy, epsilon for a delta", f"{seconds:.3g} s", "< 2 s", seconds < 2


def _ml_kem():
    config = yaml.safe_load((CONFIGS / "ml-kem-failure.yaml").read_text())
    shared = {key: value for key, value in config.items() if key not in ("sweep", "known")}
    for k in config["sweep"]["let.k"]:
        (row,), seconds = timed(shared | {"let": config["let"] | {"k": k}})
        error = true_error(row, log10_failure(k))
        yield f"ML-KEM-{256 * k}", f"{seconds:.3g} s, error {error:.0e}", "< 0.1 s", seconds < 0.1 and error < 1e-7


def measure():
    yield from _privacy()
    yield from _ml_kem()
