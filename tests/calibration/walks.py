"""Random boundary and ruin problems."""

import math

import mpmath as mp
import numpy as np

from tests.calibration import laws, tables
from tests.calibration.composites import Chain, chain
from tests.calibration.draws import Problem, Truth, deepest, law, scaled
from tests.calibration.scalars import level
from tests.calibration.totals import Affine, tail
from tests.estimators.walks.oracles import exponential_crossing, normal_crossing

METHODS = ["naive", "path-twist", "step-twist", "mixture", "recursion"]


def _problem(distribution, n, truth, boundary, statistic="sum", work=None, **keys):
    spec = {"command": "boundary", "distribution": distribution, "n": n, "statistic": statistic, "boundary": boundary}
    return Problem(spec | keys, {"probability": truth}, METHODS, work or n)


def _curve(draws, n, height, unit):
    """A boundary about `height` high in one of the spec's forms, times `unit`; and its values at steps 1..n."""
    t, bend = np.arange(1, n + 1) / n, draws.uniform(0.05, 0.6)
    match draws.randrange(5):
        case 0:
            return height * unit, np.full(n, height)
        case 1:
            return f"{height * unit!r} * (1 + {bend!r} * abs(t - 0.5))", height * (1 + bend * abs(t - 0.5))
        case 2:
            return f"{height * unit!r} * ({bend!r} + sqrt(k / n)) / {1 + bend!r}", height * (bend + t**0.5) / (1 + bend)
        case 3:
            times, values = [0, bend, 1], [height * draws.uniform(0.6, 1.2) for _ in range(3)]
            return {"times": times, "values": [value * unit for value in values]}, np.interp(t, times, values)
    values = [height * draws.uniform(0.9, 1.2) if k == n - 1 or draws.chance(0.5) else None for k in range(n)]
    return [value and value * unit for value in values], np.array(
        [value or math.copysign(math.inf, height) for value in values]
    )


def _sides(draws, n, heights, unit, whole=False):
    """One boundary or both, and the upper and lower values. Whole numbers make ties."""
    boundary, values = {}, {"upper": np.full(n, np.inf), "lower": np.full(n, -np.inf)}
    for name in draws.choice([["upper"], ["upper"], ["lower"], ["upper", "lower"]]):
        boundary[name], values[name] = _curve(draws, n, heights[name], unit)
        if whole:
            tied = math.copysign(math.ceil(abs(heights[name])), heights[name])
            boundary[name], values[name] = tied * unit, np.full(n, tied)
    return boundary, values["upper"], values["lower"]


def _lattice_crossing(walk, upper, lower, corner=None):
    """`corner` = (time, height) is one more look at the upper boundary, between two steps of a walk with one state."""
    masses, crossed, width = walk.initial[:, None], 0, walk.kernel.shape[2]
    for k in range(len(upper)):
        moved = tables.advance(masses, walk.kernel)
        if corner and int(corner[0]) == k:
            before = k * walk.lowest + np.arange(masses.shape[1])
            moved[:] = 0
            for j, chance in enumerate(walk.kernel[0, 0]):
                out = before + (corner[0] - k) * (walk.lowest + j) >= corner[1]
                crossed += chance * masses[0, out].sum()
                moved[0, j : j + len(before)] += chance * masses[0] * ~out
        position = (k + 1) * walk.lowest + np.arange((k + 1) * (width - 1) + 1)
        out = (position >= upper[k]) | (position <= lower[k])
        crossed, masses = crossed + moved[:, out].sum(), moved * ~out
    return Truth.within(tables.to_mp(crossed), 1e-15)


def _lattice_walk(draws, may_depend):
    values = [-draws.randint(1, 3), draws.randint(1, 3), *[0] * draws.chance(0.5)]
    if may_depend and draws.chance(0.3):
        return chain(draws, values)
    shares = draws.shares(len(values))
    step = laws.table_of(values, shares)
    return Chain(law("discrete", values=values, probabilities=shares), np.ones(1), step.masses[None, None], step.first)


def lattice_walk(draws):
    n, scale, polygonal = draws.steps(400), draws.scale(), draws.chance(0.2)
    walk, (statistic, divisor) = _lattice_walk(draws, not polygonal), draws.statistic(n)
    total, depth, unit = Affine(tables.chain_total(*walk[1:], n)), draws.depth(), scale / divisor
    heights = {
        name: side * max(side * level(draws, total, side, depth, ties=0), draws.uniform(0.5, 2) * min(depth, n / 2))
        for name, side in (("upper", 1), ("lower", -1))
    }
    if polygonal:
        times, values = [0, draws.uniform(0.5, 0.99), 1], [heights["upper"] * share for share in (1.5, 0.8, 1.5)]
        upper, corner = np.interp(np.arange(1, n + 1) / n, times, values), (times[1] * n, values[1])
        truth = _lattice_crossing(walk, upper, np.full(n, -np.inf), corner)
        boundary = {"upper": {"times": times, "values": [value * unit for value in values]}}
        return _problem(scaled(walk.spec, scale), n, truth, boundary, statistic, monitoring="polygonal")
    boundary, upper, lower = _sides(draws, n, heights, unit, whole=draws.chance(0.3))
    return _problem(scaled(walk.spec, scale), n, _lattice_crossing(walk, upper, lower), boundary, statistic)


def normal_walk(draws):
    """The heights stay within a few standard deviations a step, which the oracle's panels resolve."""
    n, sd = draws.steps(20), draws.scale()
    statistic, divisor = draws.statistic(n)
    height = min(math.sqrt(4.6 * n * draws.depth(40)), 3 * n) * draws.uniform(0.9, 1)
    boundary, upper, lower = _sides(
        draws, n, {"upper": height, "lower": -height * draws.uniform(0.9, 1.2)}, sd / divisor
    )
    drift = 0.0
    if len(boundary) == 1 and draws.chance(0.5):
        drift = draws.uniform(-0.5, 0.5)
    moved = drift * np.arange(1, n + 1)
    truth = Truth.within(mp.exp(normal_crossing(upper - moved, lower - moved)), 1e-10)
    return _problem(law("normal", mean=drift * sd, sd=sd), n, truth, boundary, statistic)


def exponential_walk(draws):
    """Steps of an exponential variable less a constant."""
    n, scale, premium = draws.steps(80), draws.scale(), draws.choice([0, 1, draws.uniform(0.5, 2)])
    (statistic, divisor), depth = draws.statistic(n), draws.depth()
    height = max(1.0, n * (1 - premium)) + math.sqrt(4.6 * n * depth) / 2 + 2 * depth
    upper, values = _curve(draws, n, height, scale / divisor)
    log_truth = exponential_crossing(values + premium * np.arange(1, n + 1))
    step = law("affine", of=law("exponential", mean=scale), shift=-premium * scale)
    return _problem(
        step, n, Truth.within(mp.exp(log_truth), 1e-12 + 1e-14 * abs(log_truth)), {"upper": upper}, statistic
    )


def long_walk(draws):
    """Steps of 1 or -1, by the reflection principle."""
    n, p = draws.steps(laws.MOST_STEPS), draws.choice([0.5, draws.randint(20, 63) / 128])
    end = Affine(tables.binomial(n, p), 2, -n)

    def crossing(u):
        height = math.ceil(u)
        return tail(end, height, 1, closed=True) + (mp.mpf(p) / (1 - p)) ** height * tail(end, -height, -1)

    height = math.ceil(deepest(crossing, draws.depth(), 1, n))
    step = law("discrete", values=[-1, 1], probabilities=[1 - p, p])
    return _problem(step, n, Truth.within(crossing(height), end.error), {"upper": height})


def ruin(draws):
    """Upward steps of 1, or exponential ones, overshoot in a known way, which makes Lundberg's formula exact."""
    scale, depth, side = draws.binary_scale(), draws.depth(), draws.sign(0.75)
    if draws.chance(0.4):
        p = draws.randint(8, 60) / 128
        odds, step = mp.mpf(p) / (1 - p), law("discrete", values=[-1, 1], probabilities=[1 - p, p])
        height = math.ceil(-depth / mp.log10(odds))
        value, drift = odds**height, 1 - 2 * p
        height -= draws.choice([0, 0.5])
    else:
        load, shape = 1 + draws.randint(2, 32) / 16, draws.choice([None, 1, 2, 4])
        step = law("affine", of=law("exponential", rate=1), shift=-load)
        if shape:
            step = law("sum", of=law("gamma", shape=[1, shape], rate=1), weights=[1, -load / shape])

        def cgf_slope(r):
            return (-mp.log1p(-r) - (shape * mp.log1p(r * load / shape) if shape else r * load)) / r

        root = mp.findroot(cgf_slope, (0.01, 0.999), solver="anderson")
        height = float(f"{depth * 2.3 / float(root):.4g}")
        value, drift = (1 - root) * mp.exp(-root * height), load - 1
    boundary = {"upper" if side > 0 else "lower": side * height * scale}
    return _problem(
        scaled(step, side * scale), "inf", Truth.within(value, 1e-20), boundary, work=math.ceil(height / drift)
    )
