"""Accuracy and time of the fast path on the papers' tables, and the cost of a sample as n grows."""

import mpmath as mp
import numpy as np

from tests.benchmarks.timing import timed, true_error
from tests.truth import EXPONENTIAL, TABLE_2_LAW, TABLE_2_LOG10, gamma_density, gamma_tail

TAIL = {"command": "tail", "distribution": EXPONENTIAL, "event": {"at_least": 1.5}, "seed": 1}
TABLE_2 = TAIL | {"distribution": TABLE_2_LAW, "event": {"at_least": [1.4, 1.5, 1.4]}}


def _worst(cases):
    runs = [(timed(spec), truth) for spec, truth in cases]
    return max(true_error(rows[0], truth) for (rows, _), truth in runs), max(seconds for (_, seconds), _ in runs)


def _tables():
    density = {"command": "density", "distribution": EXPONENTIAL, "n": 30}
    cases = [(density | {"at": x}, mp.log10(30 * gamma_density(30, mp.mpf(30 * x)))) for x in (1, 1.5, 2)]
    cases += [(TAIL | {"n": n}, mp.log10(gamma_tail(n, 1.5 * n))) for n in (50, 100, 200, 300)]
    error, seconds = _worst(cases)
    yield "`auto`, Tables 1 and 3: worst true error", f"{error:.1e}", "< 1e-10", error < 1e-10
    yield "`auto`, Tables 1 and 3: slowest row", f"{1e3 * seconds:.1f} ms", "< 5 ms", seconds < 5e-3
    error, seconds = _worst([(TABLE_2 | {"n": n}, truth) for n, truth in TABLE_2_LOG10.items()])
    yield "`auto`, Table 2: worst true error", f"{error:.1e}", "< 1e-6", error < 1e-6
    yield "`auto`, Table 2: slowest row", f"{1e3 * seconds:.0f} ms", "< 100 ms", seconds < 0.1
    rows, _ = timed(TABLE_2 | {"n": list(TABLE_2_LOG10), "methods": ["sp-qmc"], "samples": 65536}, 1)
    stated = max(row["relative_error"] for row in rows)
    error = max(true_error(row, TABLE_2_LOG10[row["n"]]) for row in rows)
    what = "`sp-qmc`, Table 2, 65,536 samples: worst standard error; true error"
    yield what, f"{stated:.1e}; {error:.1e}", "< 3e-4", max(stated, error) < 3e-4


def _cost_in_n():
    for method in ("sp-is", "sp-qmc", "oet"):
        spec = TAIL | {"methods": [method], "samples": 2**19}
        small, large = (timed(spec | {"n": n})[1] / 2**19 * 1e9 for n in (100, 10**6))
        what = f"`{method}`: a sample at n = 100; at n = 1e6"
        yield what, f"{small:.0f} ns; {large:.0f} ns", "no more, within 25%", large < 1.25 * small


def _unequal_terms():
    rng = np.random.default_rng(1)
    p, weights = rng.uniform(0.001, 0.2, 10**5), rng.uniform(-0.5, 1, 10**5)
    cases = {
        "Bernoullis": ({"of": {"type": "bernoulli", "p": p.tolist()}}, p.sum() + 1500),
        "chi-squares": ({"of": {"type": "chi_squared", "df": 1}, "weights": weights.tolist()}, weights.sum() + 3000),
    }
    for name, (law, x) in cases.items():
        rows, seconds = timed(TAIL | {"distribution": {"type": "sum"} | law, "n": 1, "event": {"above": x}}, 3)
        measured = f"{seconds:.2f} s, bound {rows[0]['relative_error']:.0e}"
        yield f"`auto`, 100,000 unequal {name}", measured, "< 2 s", seconds < 2


def measure():
    yield from _tables()
    yield from _cost_in_n()
    yield from _unequal_terms()
