"""Time and memory at ten times the usual n, samples, dimension and sweep length."""

import tracemalloc

import raresim_cli
from tests.benchmarks.timing import timed
from tests.truth import EXPONENTIAL, equicorrelated

TAIL = {"command": "tail", "distribution": EXPONENTIAL, "n": 100, "event": {"at_least": 1.5}, "seed": 1}
WALK = {"command": "boundary", "distribution": {"type": "normal"}, "boundary": {"upper": "1 + abs(t - 0.5)"}}


def _orthant(dim):
    return TAIL | {
        "distribution": equicorrelated(0.5, dim),
        "n": 16,
        "event": {"at_least": [1] * dim},
        "samples": 2**16,
    }


GROWTHS = [
    ("n, `contour`", 300, lambda n: TAIL | {"n": n}),
    ("n, `bgl`", 100, lambda n: TAIL | {"n": n, "methods": ["bgl"], "samples": 10**4}),
    ("n, `recursion`", 50, lambda n: WALK | {"n": n, "methods": ["recursion"]}),
    ("samples, `oet`", 10**6, lambda samples: TAIL | {"methods": ["oet"], "samples": samples}),
    ("dimension, `sp-qmc` at 65,536 samples", 4, _orthant),
    ("sweep length, `contour`", 300, lambda rows: TAIL | {"n": {"from": 21, "to": 20 + rows}}),
]


def _cost(spec):
    seconds = timed(spec, 3)[1]
    tracemalloc.start()
    raresim_cli.run(spec, workers=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{seconds:.3g} s, {peak / 1e6:.1f} MB"


def measure():
    for what, usual, spec in GROWTHS:
        yield f"{what}: {usual:,} to {10 * usual:,}", f"{_cost(spec(usual))} to {_cost(spec(10 * usual))}", "", None
