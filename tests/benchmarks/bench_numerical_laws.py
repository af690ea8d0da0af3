"""The cost of a numerical law's transform and sampler."""

import time

import numpy as np

from raresim_cli.model.laws.composites.compound import compound
from raresim_cli.model.laws.families.counts import Poisson
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.laws.tabulated.clipping import clipped
from raresim_cli.model.laws.tabulated.scipy_law import scipy_law


def measure():
    law, rng = scipy_law("weibull_min", {"c": 2}), np.random.default_rng(0)
    works = [
        ("cgf at a new twist", 50, 1e3, lambda: [law.cgf(theta) for theta in rng.uniform(0, 20, (50, 1))]),
        ("cgf along a contour, a point", 1e5, 5, lambda: law.cgf(2 + 0.3j * np.arange(1e5)[:, None])),
        ("cgf at random frequencies, a point", 2**14, 5, lambda: law.cgf(2 + 2j * rng.standard_t(2, (2**14, 1)))),
        ("a draw", 2**20, 0.1, lambda: [law.sample(rng, 2**15) for _ in range(32)]),
    ]
    claims, line = Discrete(np.round(rng.lognormal(5, 1.2, 10**6), 2)), 1e-4 + 1e-5j * np.arange(2**18)[:, None]
    small = compound(Poisson(2), Discrete([81, 124], [0.99, 0.01]))
    for what, target, work in [
        ("A million claims in cents: the transform at 2^18 frequencies", 0.5, lambda: claims.cgf(line)),
        ("Tabulating a capped Pareto claim", 0.2, lambda: clipped(scipy_law("pareto", {"b": 1.5}), 0, 1000)),
        ("Tabulating an aggregate deductible", 1, lambda: clipped(small, 100, np.inf)),
    ]:
        start = time.process_time()
        work()
        seconds = time.process_time() - start
        yield what, f"{seconds:.2g} s", f"under {target:g} s", seconds < target
    for what, count, target, work in works:
        start = time.process_time()
        work()
        cost = (time.process_time() - start) / count * 1e6
        yield f"Weibull law: {what}", f"{cost:.3g} µs", f"under {target:g} µs", cost < target
