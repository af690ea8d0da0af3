"""Time to a 0.1% relative error beside OpenTURNS and SciPy, on one thread, with set-up and without imports.

OpenTURNS gets the optimal exponential twist as its proposal, the sum's closed form where there is one, large blocks,
and the quicker of a symbolic and a NumPy model. It runs to 1%, and its time is multiplied by 100 for 0.1%. The
two take turns, since the machine's speed moves from second to second, and each is given its median.
"""

import math
import time

import mpmath as mp
import numpy as np
import openturns as ot
from scipy.stats import multivariate_normal

from tests.benchmarks.timing import timed, true_error
from tests.truth import EXPONENTIAL, TABLE_2_LAW, TABLE_2_LOG10, equicorrelated, gamma_tail

_TURNS = 5
STEPS = 50
LEVELS = STEPS * (1 + np.abs(np.arange(1, STEPS + 1) / STEPS - 0.5))
TAIL = {"command": "tail", "n": 100, "seed": 1}


def _importance(law, proposal, model):
    event = ot.ThresholdEvent(ot.CompositeRandomVector(model, ot.RandomVector(law)), ot.GreaterOrEqual(), 0.0)
    algorithm = ot.ProbabilitySimulationAlgorithm(event, ot.ImportanceSamplingExperiment(proposal))
    algorithm.setBlockSize(5000)
    algorithm.setMaximumOuterSampling(10**5)
    algorithm.setMaximumCoefficientOfVariation(0.01)
    algorithm.run()
    return algorithm.getResult()


def _models(dim, formula, margin):
    def on_sample(x):
        return margin(np.asarray(x))[:, None]

    names = [f"x{j}" for j in range(dim)]
    return [ot.SymbolicFunction(names, [formula]), ot.PythonFunction(dim, 1, func_sample=on_sample)]


def _mean_by_steps():
    law, proposal = (ot.JointDistribution([ot.Exponential(rate)] * 100) for rate in (1, 1 / 1.5))
    return law, proposal, _models(100, "+".join(f"x{j}" for j in range(100)) + "-150", lambda x: x.sum(axis=1) - 150)


def _mean_as_gamma():
    return ot.Gamma(100, 1), ot.Gamma(100, 1 / 1.5), _models(1, "x0-150", lambda x: x[:, 0] - 150)


def _table_2():
    law, proposal = (
        ot.JointDistribution([ot.Gamma(100, 1 / m) for m in means]) for means in ([1] * 3, [1.3, 1.5, 1.5])
    )
    matrix = np.array([[1, 1, 0], [0, 1, 1], [1, 0, 1]])
    formula = "min(x0+x1-280, x1+x2-300, x0+x2-280)"
    return law, proposal, _models(3, formula, lambda x: (x @ matrix.T - [280, 300, 280]).min(axis=1))


def _walk():
    """Mean shifts up to each of the likely crossing steps, mixed: one shift alone is inefficient here."""
    steps = np.arange(1, STEPS + 1)
    rates = LEVELS**2 / (2 * steps)
    likely = steps[rates < rates.min() + 6]
    shifts = [ot.Normal(np.where(steps <= k, LEVELS[k - 1] / k, 0.0), np.ones(STEPS)) for k in likely]
    proposal = ot.Mixture(shifts, np.exp(rates.min() - rates[likely - 1]))
    sums = ["+".join(f"x{j}" for j in range(k)) + f"-{LEVELS[k - 1]}" for k in steps]
    models = _models(STEPS, f"max({','.join(sums)})", lambda x: (x.cumsum(axis=1) - LEVELS).max(axis=1))
    return ot.Normal(STEPS), proposal, models


def _peer_seconds(build, which, log10_truth):
    ot.RandomGenerator.SetSeed(1)
    began = time.perf_counter()
    law, proposal, models = build()
    set_up = time.perf_counter()
    result = _importance(law, proposal, models[which])
    seconds = set_up - began + (time.perf_counter() - set_up) * (result.getCoefficientOfVariation() / 1e-3) ** 2
    assert abs(math.log(result.getProbabilityEstimate() / 10**log10_truth)) < 0.06
    return seconds


MEAN = TAIL | {"distribution": EXPONENTIAL, "event": {"at_least": 1.5}}
WALK = {"command": "boundary", "distribution": {"type": "normal"}, "n": STEPS, "boundary": {"upper": "1+abs(t-0.5)"}}
PROBLEMS = [
    ("Mean of 100 exponentials", _mean_by_steps, MEAN, -5.227345339411859, "oet"),
    ("The same, OpenTURNS given one gamma input", _mean_as_gamma, MEAN, -5.227345339411859, "oet"),
    (
        "Table 2 at n = 100",
        _table_2,
        TAIL | {"distribution": TABLE_2_LAW, "event": {"at_least": [1.4, 1.5, 1.4]}},
        TABLE_2_LOG10[100],
        "oet",
    ),
    ("Normal walk, n = 50", _walk, WALK | {"seed": 1}, -22.42479478486502, "mixture"),
]


def _sampling():
    for name, build, spec, truth, sampler in PROBLEMS:
        quicker = min((0, 1), key=lambda which: _peer_seconds(build, which, truth))
        turns = []
        for _ in range(_TURNS):
            turns.append([_peer_seconds(build, quicker, truth)])
            for method in ("auto", sampler):
                asked = spec | {"methods": [method], "precision": 1e-3}
                rows, seconds = timed(asked, 25 if method == "auto" else 1, is_warm=len(turns) > 1)
                assert rows[0]["status"] == "ok" and true_error(rows[0], truth) < 5e-3
                turns[-1].append(seconds)
        peer, *ours = np.median(turns, axis=0)
        yield f"{name}: OpenTURNS", f"{peer:.3g} s (extrapolated)", "", None
        for method, target, seconds in zip(("auto", sampler), (10_000, 5), ours, strict=True):
            goal = (f">= {target:,} times", peer / seconds >= target) if build is not _mean_as_gamma else ("", None)
            ratio = float(f"{peer / seconds:.2g}")
            yield f"{name}: `{method}`", f"{seconds:.3g} s, {ratio:,g} times faster", *goal


def _orthant():
    """Each is asked for 0.3%, with five seeds, and judged by its mean time and its root mean square true error."""
    law, truth = equicorrelated(0.5, 10), -10.200145623540275
    spec = TAIL | {"distribution": law, "n": 16, "event": {"at_least": [1] * 10}, "precision": 3e-3}
    peer, ours = [], []
    for seed in range(5):
        began = time.perf_counter()
        value = multivariate_normal.cdf([-4.0] * 10, cov=law["cov"], abseps=3e-3 * 10**truth, rng=seed)
        peer.append((time.perf_counter() - began, value / 10**truth - 1))
        rows, seconds = timed(spec | {"seed": seed}, 1)
        ours.append((seconds, true_error(rows[0], truth)))

    def summary(runs):
        seconds, errors = np.transpose(runs)
        return f"{seconds.mean():.3g} s, true error {np.sqrt(np.mean(errors**2)):.1e}"

    faster = np.mean(ours, axis=0)[0] < np.mean(peer, axis=0)[0]
    yield "10-dimensional orthant to 0.3%: SciPy", summary(peer), "", None
    yield "10-dimensional orthant to 0.3%: `auto`", summary(ours), "faster than SciPy", faster


def _inversion():
    """Where the peer is strong. Unequal rates keep it from recognising a gamma law."""
    rates = 1 + 1e-12 * np.arange(100)
    for x in (150, 175, 250):
        turns, truth = [], mp.log10(gamma_tail(100, x * mp.mpf(rates.mean())))
        law = {"type": "sum", "of": {"type": "exponential", "rate": rates.tolist()}}
        for _ in range(5 * _TURNS):
            times = []
            for _ in range(5):
                began = time.perf_counter()
                value = ot.RandomMixture([ot.Exponential(rate) for rate in rates]).computeComplementaryCDF(x)
                times.append(time.perf_counter() - began)
            rows, seconds = timed(TAIL | {"distribution": law, "n": 1, "event": {"above": x}})
            turns.append([np.median(times), seconds])
        theirs, seconds = np.median(turns, axis=0)
        peer = f"{1e3 * theirs:.1f} ms, error {float(abs(value / 10**truth - 1)):.0e}"
        ours = f"{1e3 * seconds:.1f} ms, error {true_error(rows[0], truth):.0e}"
        goal = ("faster than OpenTURNS", seconds < theirs) if x == 150 else ("", None)
        yield f"Inverting a scalar sum at {float(10**truth):.0e}: OpenTURNS; `auto`", f"{peer}; {ours}", *goal


def measure():
    ot.TBB.Disable()
    ot.Log.Show(ot.Log.NONE)
    yield from _sampling()
    yield from _orthant()
    yield from _inversion()
