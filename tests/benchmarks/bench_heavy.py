"""Heavy-tailed sums: time, accuracy and memory, beside the FFT of `aggregate`.

Times are of one thread's processor, with loading and set-up, without imports, and with no table kept from a run before.
`aggregate` is tried at several grids. It is timed without its own set-up, and its quantile is interpolated.
"""

import math
import statistics
import time
import tracemalloc

import numpy as np
from aggregate import Aggregate

import raresim_cli
from raresim_cli.estimators.convolution import translation
from raresim_cli.estimators.sums import by_convolution
from raresim_cli.estimators.walks import pollaczek
from tests.estimators.convolution.branch_cut import lognormal_tail, poisson_quantile
from tests.estimators.convolution.test_classical_ruin import LOMAX, exponential, step
from tests.estimators.convolution.test_heavy_sums import KNOWN_TAILS, compound, lognormal, scipy

CACHES = (by_convolution._projected, translation._formula, pollaczek._model, pollaczek._greatest_loss)
LIMITED = compound(100, {"type": "clipped", "high": 1e6, "of": lognormal(2)})


def _spec(command, distribution, n=1, **keys):
    return {"command": command, "distribution": distribution, "n": n, "statistic": "sum", "seed": 1} | keys


def _tail(distribution, n, x):
    return _spec("tail", distribution, n, event={"above": x})


def _timed(spec, repeats=3):
    seconds = []
    for _ in range(repeats):
        for cache in CACHES:
            cache.cache_clear()
        began = time.process_time()
        rows = raresim_cli.run(spec, workers=1).rows
        seconds.append(time.process_time() - began)
    return rows, statistics.median(seconds)


def _by_aggregate(mean, read, truth, grids):
    """The least relative error over the grids, each given by its log2 size and its range, and that grid's time."""
    found = []
    for log2, extent in grids:
        model = Aggregate("losses", exp_en=mean, sev_name="lognorm", sev_a=2, sev_scale=1, freq_name="poisson")
        began, step = time.process_time(), extent / 2**log2
        model.update(log2=log2, bs=step, padding=1, normalize=False)
        value = read(model.xs + step / 2, np.cumsum(model.agg_density))
        found.append((abs(value / truth - 1), time.process_time() - began))
    return min(found)


def _cases():
    specs = [_tail(*case[:3]) for case in KNOWN_TAILS]
    specs += [
        _spec("quantile", compound(1e6, lognormal(2)), probability=1e-3),
        _spec("quantile", compound(25, scipy("genpareto", c=1.2, scale=1e4)), probability=1e-3),
        _spec("overshoot", compound({"type": "negative_binomial", "r": 2.5, "p": 0.2}, LOMAX), threshold=1000),
        _spec("density", scipy("pareto", b=2.5), 50, at=1e6),
        _tail(scipy("cauchy"), 10**6, 1e18),
        _spec("boundary", step(LOMAX, exponential(0.8)), "inf", boundary={"upper": 1e4}),
    ]
    runs = [_timed(spec, 1) for spec in specs]
    widest, seconds = max(rows[0]["relative_error"] for rows, _ in runs), [seconds for _, seconds in runs]
    yield f"{len(runs)} problems: the widest bound", f"{widest:.1g}", "under 1e-6", widest < 1e-6
    yield "The slowest of them", f"{max(seconds):.2g} s", "under 5 s", max(seconds) < 5
    yield "Their median", f"{statistics.median(seconds):.2g} s", "under 0.5 s", statistics.median(seconds) < 0.5
    tracemalloc.start()
    for spec in specs:
        _timed(spec, 1)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    yield "Their peak memory, beyond the interpreter and its imports", f"{peak:.0f} MB", "under 150 MB", peak < 150


def _beside_aggregate():
    truth = poisson_quantile(2, 100, 1e-3)[0]
    rows, seconds = _timed(_spec("quantile", compound(100, lognormal(2)), probability=1e-3))
    bound, error = rows[0]["relative_error"], abs(rows[0]["estimate"] / truth - 1)
    measured = f"error {error:.1g}, bound {bound:.1g}, {seconds:.2g} s"
    yield "99.9% quantile, 100 claims", measured, "1e-8 in 0.5 s", error <= bound < 1e-8 and seconds < 0.5
    for log2 in (17, 20):
        grids = [(log2, extent) for extent in (2**13, 2**14, 2**15)]
        error, seconds = _by_aggregate(100, lambda x, below: np.interp(0.999, below, x), truth, grids)
        yield f"The same by `aggregate`, 2^{log2} points", f"error {error:.1g}, {seconds:.2g} s", "", None

    x = 2.4e6
    truth = lognormal_tail(2, lambda excess: 1e4 * excess, x)
    (row,), own = _timed(_tail(compound(1e4, lognormal(2)), 1, x))
    bound, error = row["relative_error"], abs(row["estimate"] / truth - 1)
    measured = f"error {error:.1g}, bound {bound:.1g}, {own:.2g} s"
    yield f"A tail of {truth:.1g}, 10,000 claims", measured, "1e-6", error <= bound < 1e-6
    grids = [(log2, extent) for log2 in (22, 24) for extent in (2**22, 2**23)]
    error, seconds = _by_aggregate(1e4, lambda places, below: 1 - np.interp(x, places, below), truth, grids)
    measured = f"error {error:.1g}, {seconds:.2g} s: {seconds / own:.0f} times as long"
    yield "The same by `aggregate`, at its most accurate", measured, "10 times as long", seconds >= 10 * own


def _growth():
    small, large = (_timed(_tail(lognormal(1), n, 1.65 * n + 20 * math.sqrt(n)))[1] for n in (10**3, 10**6))
    measured = f"{large:.2g} s against {small:.2g} s"
    yield "A million terms against a thousand", measured, "under 3 times, for twice the doublings", large < 3 * small
    for what, distribution, n, low, high in [
        ("100 claims", compound(100, lognormal(2)), 1, 2e3, 1e7),
        ("a million terms", lognormal(1), 10**6, 1.65e6, 1.7e6),
        ("10 terms, where the rows' own overhead is most of it", lognormal(1), 10, 50, 5e3),
        ("100 claims with a limit, by transforms", LIMITED, 1, 2e3, 5e5),
    ]:
        spec = _tail(distribution, n, high)
        one, all_ = _timed(spec)[1], _timed(spec | {"sweep": {"event.above": np.geomspace(low, high, 100).tolist()}})[1]
        yield (
            f"100 thresholds against one: {what}",
            f"{all_:.2g} s against {one:.2g} s",
            "at most twice",
            all_ <= 2 * one,
        )


def measure():
    _timed(_tail(lognormal(1), 2, 10), 1)  # imports are not part of the time
    yield from _cases()
    yield from _beside_aggregate()
    yield from _growth()
