"""The cost of a numerical law's transform and sampler."""

import time

import numpy as np

from raresim_cli.model.laws.tabulated.scipy_law import scipy_law


def measure():
    law, rng = scipy_law("weibull_min", {"c": 2}), np.random.default_rng(0)
    works = [
        ("cgf at a new twist", 50, 1e3, lambda: [law.cgf(theta) for theta in rng.uniform(0, 20, (50, 1))]),
        ("cgf along a contour, a point", 1e5, 5, lambda: law.cgf(2 + 0.3j * np.arange(1e5)[:, None])),
        ("cgf at random frequencies, a point", 2**14, 5, lambda: law.cgf(2 + 2j * rng.standard_t(2, (2**14, 1)))),
        ("a draw", 2**20, 0.1, lambda: [law.sample(rng, 2**15) for _ in range(32)]),
    ]
    for what, count, target, work in works:
        start = time.process_time()
        work()
        cost = (time.process_time() - start) / count * 1e6
        yield f"Weibull law: {what}", f"{cost:.3g} µs", f"under {target:g} µs", cost < target
