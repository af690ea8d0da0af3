"""Speed and memory of the boundary methods."""

import resource
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import raresim_cli
from raresim_cli.estimators.contract import Budget
from raresim_cli.estimators.walks.path_twist import PathTwist
from raresim_cli.estimators.walks.sampling.guard import guard
from raresim_cli.estimators.walks.sampling.marginals import has_several_causes
from raresim_cli.estimators.walks.sampling.walker import Paths
from raresim_cli.estimators.walks.step_twist import StepTwist
from tests.benchmarks.timing import true_error
from tests.estimators.walks.helpers import problem

SHALLOW = "1 + abs(t - 0.5)"
LOG10_TRUTH_AT_50 = -22.42479478486502


def run(n, method, upper=SHALLOW, workers=1, **keys):
    spec = {"command": "boundary", "distribution": {"type": "normal"}, "n": n, "boundary": {"upper": upper}}
    return raresim_cli.run(spec | keys, methods=[method], seed=1, workers=workers).rows[0]


def best_time(work, repeats=3, clock=time.process_time):
    times = []
    for _ in range(repeats):
        start = clock()
        work()
        times.append(clock() - start)
    return min(times)


def against_the_generator(paths=10**6):
    sampler, rng = StepTwist().prepare(problem(100, SHALLOW), Budget()), np.random.default_rng(1)
    pilot = Paths.start(sampler.twists[0].steps.start(rng, 20_000))
    sampler.twists[0].run(rng, sampler.problem, sampler.spans, pilot)
    length, buffer = np.where(pilot.crossed_at > 0, pilot.crossed_at, 100).mean(), np.empty(2**16)

    def normals():
        for _ in range(round(paths * length / len(buffer))):
            rng.standard_normal(out=buffer)

    ratio = best_time(lambda: run(100, "step-twist", samples=paths)) / best_time(normals)
    yield "`step-twist` at n = 100, over drawing its normals", f"{ratio:.2f}", "at most 1.6", ratio <= 1.6


def threads(paths=3 * 10**6):
    """Beside the gain of bare normal draws, which is all that the machine has to give at that moment."""

    def normals(count):
        def draw(seed):
            rng, buffer = np.random.default_rng(seed), np.empty(2**20)
            for _ in range(128 // count):
                rng.standard_normal(out=buffer)

        with ThreadPoolExecutor(count) as pool:
            list(pool.map(draw, range(count)))

    def gain(work):
        # In turns, so that a busy spell of the machine falls on both.
        turns = [[best_time(partial(work, count), 1, time.perf_counter) for count in (1, 2)] for _ in range(7)]
        one, two = np.min(turns, axis=0)
        return one / two

    ours, bare = gain(lambda count: run(100, "step-twist", workers=count, samples=paths)), gain(normals)
    yield "`step-twist`, two workers over one", f"{ours:.2f} (bare normals: {bare:.2f})", "at least 1.7", ours >= 1.7


def in_a_fresh_process(n, method, samples):
    """CPU seconds and peak megabytes. The boundary is scaled to the same depth at every n."""
    command = [sys.executable, "-m", __spec__.name, str(n), method, str(samples)]
    return map(float, subprocess.run(command, capture_output=True, text=True, check=True).stdout.split())


def peak_megabytes():
    """On Linux, ru_maxrss would include the parent's peak."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def growth():
    for method in ("step-twist", "mixture"):
        for what, small, large, factor in (
            ("1e6 to 1e7 paths", (20, method, 10**6), (20, method, 10**7), 10),
            ("n = 1e3 to 1e5", (10**3, method, 4000), (10**5, method, 4000), 100),
        ):
            (short, least), (long, most) = in_a_fresh_process(*small), in_a_fresh_process(*large)
            flat = most < min(400, least + 50)
            yield f"`{method}` memory, {what}", f"{least:.0f} to {most:.0f} MB", "flat, under 400 MB", flat
            yield (
                f"`{method}` time, {what}",
                f"{long / short:.1f} times",
                f"linear: under {1.5 * factor:g}",
                long / short < 1.5 * factor,
            )


def answers():
    error = true_error(run(50, "auto"), LOG10_TRUTH_AT_50)
    seconds = best_time(lambda: run(50, "auto"))
    yield f"`auto` on {SHALLOW}, n = 50: true error", f"{error:.0e}", "under 1e-6", error < 1e-6
    yield "the same, time", f"{seconds * 1e3:.0f} ms", "under 100 ms", seconds < 0.1
    seconds = best_time(lambda: run(50, "mixture", precision=0.001), 1)
    yield "`mixture` on the same, to 0.1%", f"{seconds:.1f} s", "under 80 s", seconds < 80


def verdicts():
    def guarded():
        task = problem(100, SHALLOW)
        guard(task, "path-twist", 2.0, PathTwist().verdict(task, 2), has_several_causes(task))

    seconds = best_time(guarded)
    yield "the guard on a `path-twist` row", f"{seconds * 1e3:.0f} ms", "under 50 ms", seconds < 0.05
    spec = {"command": "check-efficiency", "distribution": {"type": "normal"}, "boundary": {"upper": SHALLOW}}
    seconds = best_time(lambda: raresim_cli.run(spec, workers=1))
    yield "all verdicts on a boundary", f"{seconds * 1e3:.0f} ms", "under 1 s", seconds < 1


def measure():
    for part in (answers, verdicts, against_the_generator, threads, growth):
        yield from part()


if __name__ == "__main__":
    steps, name, count = int(sys.argv[1]), sys.argv[2], int(sys.argv[3])
    run(5, name, samples=100)
    taken = best_time(lambda: run(steps, name, f"sqrt(50 / {steps}) * ({SHALLOW})", samples=count), 1)
    print(taken, peak_megabytes())
