"""Random walks asked how and when they cross, with floors, rare jumps, unequal looks and kinks; and their verdicts."""

import math

import mpmath as mp
import numpy as np
from scipy import special

from tests.calibration import tables
from tests.calibration.draws import Problem, Truth, law
from tests.calibration.efficiency import ORDERS
from tests.calibration.tables import LONG

METHODS = ["naive", "step-twist", "mixture", "recursion"]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


def _problem(step, truths, error, work, **keys):
    spec = {"command": "boundary", "distribution": step, "statistic": "sum"} | keys
    return Problem(spec, {name: Truth.within(value, error) for name, value in truths.items()}, METHODS, work)


def lattice_design(draws):
    """Both sides, or a floor, and now and then a rare jump."""
    n, high, low = draws.steps(60) + 2, draws.randint(2, 60), -draws.randint(1, 40)
    values, shares = [-draws.randint(1, 3), 0, draws.randint(1, 3)], draws.shares(3)
    if draws.chance(0.4):
        rare = 2.0 ** -draws.randint(12, 36)
        values, shares = [*values, draws.randint(10, 200)], [*(share * (1 - rare) for share in shares), rare]
    floored, position = draws.chance(0.4), np.arange(low, high + 1)
    masses, truths, time = (position == 0).astype(LONG), {}, LONG(0)
    for look in range(1, n + 1):
        time, moved = time + masses.sum(), np.zeros_like(masses)
        for value, share in zip(values, shares, strict=True):
            np.add.at(moved, np.clip(position + value, low, high) - low, masses * share)
        truths["upper_by_look", look], moved[-1] = tables.to_mp(moved[-1]), 0
        if not floored:
            truths["lower_by_look", look], moved[0] = tables.to_mp(moved[0]), 0
        masses = moved
    for side in ["upper"] if floored else ["upper", "lower"]:
        truths[side] = mp.fsum(truths[f"{side}_by_look", look] for look in range(1, n + 1))
    truths |= {"survival": tables.to_mp(masses.sum()), "stopping_time": tables.to_mp(time)}
    names = ["upper", "survival", "stopping_time", *["lower"] * (not floored), *["upper_by_look"] * (n < 8)]
    keys = {"boundary": {"upper": high}, "floor": low} if floored else {"boundary": {"upper": high, "lower": low}}
    step = law("discrete", values=values, probabilities=shares)
    return _problem(step, truths, 1e-15, n, n=n, quantities=draws.sample(names, 2), **keys)


def gamblers_ruin(draws):
    """Steps of 1 or -1 without end: between two sides, or above a floor."""
    p, high, low = draws.randint(8, 60) / 128, draws.randint(2, 200), draws.randint(1, 30)
    odds, drift = (1 - mp.mpf(p)) / p, 1 - 2 * mp.mpf(p)
    step = law("discrete", values=[-1, 1], probabilities=[1 - p, p])
    if draws.chance(0.4):
        run_length = mp.fsum((odds**k - 1) / drift for k in range(1, high + 1))
        keys = {"boundary": {"upper": high}, "floor": 0, "quantities": ["stopping_time"]}
        return _problem(step, {"stopping_time": run_length}, 1e-20, math.inf, n="inf", **keys)
    upper = (odds**low - 1) / (odds ** (high + low) - 1)
    truths = {"upper": upper, "lower": 1 - upper, "stopping_time": (low - (high + low) * upper) / drift}
    keys = {"boundary": {"upper": high, "lower": -low}, "quantities": draws.sample(list(truths), 2)}
    return _problem(step, truths, 1e-20, math.ceil((high + low) / drift), n="inf", **keys)


def _later_crossing(first_sd, first_level, needed, kinks=()):
    """P(S_1 < first_level and a standard normal exceeds needed(S_1)), for a centred normal S_1."""
    ends = np.linspace(-12 * first_sd, first_level, 2001)
    ends = np.union1d(ends, [kink for kink in kinks if ends[0] < kink < ends[-1]])
    half = np.diff(ends)[:, None] / 2
    s = ends[:-1, None] + half * (1 + _NODES)
    logs = special.log_ndtr(-needed(s)) - (s / first_sd) ** 2 / 2 + np.log(half * _WEIGHTS / first_sd)
    return mp.exp(special.logsumexp(logs)) / mp.sqrt(2 * mp.pi)


def two_looks(draws):
    """Normal steps, looked at after fractional times, or along a polygon under a boundary with a corner."""
    z = math.sqrt(4.6 * draws.depth(60))
    if draws.chance(0.5):
        first = draws.size(0.1, 50)
        looks = [first, float(f"{first * draws.size(1.2, 10):.4g}")]
        levels = [z * draws.uniform(0.9, 1.2) * math.sqrt(time) for time in looks]
        later = _later_crossing(first**0.5, levels[0], lambda s: (levels[1] - s) / math.sqrt(looks[1] - first))
        truths = {("upper_by_look", 1): mp.ncdf(-levels[0] / mp.sqrt(first)), ("upper_by_look", 2): later}
        keys = {"looks": looks, "boundary": {"upper": levels}, "quantities": ["upper_by_look"]}
        return _problem(law("normal"), truths, 1e-11, 2, **keys)
    share, start, corner, end = draws.uniform(0.1, 0.9), 2 * z, z * draws.uniform(1, 1.3), 2 * z
    first = start + (corner - start) / (1 + share)
    kink = (corner - share * end) / (1 - share)
    later = _later_crossing(1.0, first, lambda s: np.minimum((corner - s) / share, end - s), [kink])
    boundary = {"upper": {"times": [0, (1 + share) / 2, 1], "values": [start, corner, end]}}
    truths = {"probability": later + mp.ncdf(-first)}
    return _problem(law("normal"), truths, 1e-11, 2, n=2, boundary=boundary, monitoring="polygonal")


def boundary_verdict(draws):
    """Normal steps, under a boundary whose height over time falls, so that every straight path crosses it once."""
    times, slopes = [0, *sorted(draws.uniform(0.1, 0.9) for _ in range(2)), 1], [draws.size(0.5, 3)]
    for _ in range(2):
        slopes.insert(0, slopes[0] * draws.size(1.05, 2.5))
    values = [slopes[0] * times[1] * draws.uniform(0.5, 1.5), *(np.array(slopes) * times[1:]).tolist()]
    t = np.union1d(np.linspace(0, 1, 200_001)[1:], times[1:])
    height = np.interp(t, times, values)
    cost = height**2 / (2 * t)
    rate, twist = cost.min(), (height / t)[cost.argmin()]
    truths = {}
    for nu in ORDERS:
        moment_rate = np.min(cost + (nu - 1) * (twist * height - t * twist**2 / 2))
        truths["step-twist", nu] = rate, max(nu * rate - moment_rate, 0.0) / (nu - 1)
        truths["auto", nu] = truths["mixture", nu] = rate, 0.0
    boundary = {"upper": {"times": times, "values": values}}
    spec = {"command": "check-efficiency", "distribution": law("normal"), "boundary": boundary, "nu": ORDERS}
    return Problem(spec, truths, ["step-twist", "mixture"])
