"""The time that a verdict on a set takes, and what the guard adds to a row."""

import time
from pathlib import Path

import raresim_cli
from raresim_cli.spec.load import load_plan
from raresim_cli.theory.sets import verdicts

CONFIGS = Path(__file__).parents[2] / "configs"
EXPONENTIAL = {"type": "exponential", "rate": 1}
CONVEX = {
    "a half-line": (EXPONENTIAL, {"at_least": 1.5}, (0.3,)),
    "a 10-dimensional orthant": (
        {"type": "independent", "components": [EXPONENTIAL] * 10},
        {"at_least": [2] * 10},
        (0.4,) * 10,
    ),
}


def seconds(function, *arguments):
    began = time.process_time()
    function(*arguments)
    return time.process_time() - began


def slowest_verdict(path):
    plan = load_plan(path, "check-efficiency")
    case = plan.cases[-1]
    return max(seconds(method.judge, case.problem, plan.orders) for _, method in case.methods)


def measure():
    for what, (law, event, twist) in CONVEX.items():
        problem = load_plan({"distribution": law, "n": 100, "event": event}, "tail").cases[0].problem
        taken = seconds(verdicts.guard_twist, problem.distribution, problem.mean_event, twist)
        yield f"The guard on {what}", f"{1000 * taken:.1f} ms", "under 50 ms", taken < 0.05
    for path in sorted(CONFIGS.glob("efficiency-*.yaml")):
        taken = slowest_verdict(path)
        yield f"The slowest verdict in {path.name}", f"{taken:.3f} s", "under 1 s", taken < 1
    before = verdicts._twist_warnings.cache_info().misses
    sweep = {"n": {"from": 10, "to": 59}, "event": {"where": "abs(x) >= 1"}, "methods": ["oet"], "samples": 1000}
    raresim_cli.run({"command": "tail", "distribution": {"type": "normal"}, "seed": 1} | sweep)
    runs = verdicts._twist_warnings.cache_info().misses - before
    yield "Runs of the guard in a sweep of 50 n", str(runs), "1", runs == 1
