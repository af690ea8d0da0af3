"""Random problems about vector sums."""

import math

import mpmath as mp
import numpy as np
from scipy.special import gammaincc, gammaln, log_ndtr, logsumexp, roots_legendre, xlogy

from tests.calibration import laws, tables
from tests.calibration.draws import BOUNDS, Problem, Truth, data_file, deepest, law
from tests.calibration.scalars import SUM_METHODS, UNION_METHODS, level
from tests.calibration.totals import EPS, Affine, Gamma, Normal, tail

_NODES, _WEIGHTS = roots_legendre(20)


def integral(log_f, *edges):
    """Of exp(log_f), smooth between the edges, by Gauss-Legendre panels of two widths where its mass lies."""
    pieces = [
        [_panels(log_f, *_bulk(log_f, *edges[i : i + 2]), count) for count in (20, 50)] for i in range(len(edges) - 1)
    ]
    coarse, fine = logsumexp(pieces, axis=0)
    return (
        Truth.within(mp.exp(fine), abs(fine - coarse) + 32 * EPS * (30 + abs(fine))) if fine > -np.inf else Truth(0, 0)
    )


def _bulk(log_f, low, high):
    for _ in range(2):
        x = np.linspace(low, high, 1000)
        values = log_f(x)
        kept = np.flatnonzero(values >= values.max() - 60)
        low, high = x[max(kept[0] - 1, 0)], x[min(kept[-1] + 1, len(x) - 1)]
    return low, high


def _panels(log_f, low, high, count):
    half = (high - low) / count / 2
    x = low + half * (2 * np.arange(count)[:, None] + 1 + _NODES)
    return logsumexp(log_f(x.ravel()) + np.tile(np.log(half * _WEIGHTS), count))


def _log_normal(z):
    return -z * z / 2 - math.log(2 * math.pi) / 2


def _log_gamma(shape, x):
    return xlogy(shape - 1, x) - x - gammaln(shape)


def _at_depth(truth_at, depth, low=0.05, high=80):
    return deepest(lambda u: truth_at(u).value, depth, low, high)


def _problem(command, distribution, n, statistic, truth, **keys):
    spec = {"command": command, "distribution": distribution, "n": n, "statistic": statistic} | keys
    methods = UNION_METHODS if {"any_of", "where"} & set(keys.get("event", ())) else SUM_METHODS[command]
    truths = truth if isinstance(truth, dict) else {"density" if command == "density" else "probability": truth}
    return Problem(spec, truths, [method for method in methods if method != "bgl"])


def _only(j, value, dim):
    return [value if i == j else None for i in range(dim)]


def _orthant(sides, levels, closed=True):
    """Side 0 leaves a coordinate free."""
    return {
        BOUNDS[side, closed]: [x if own == side else None for own, x in zip(sides, levels, strict=True)]
        for side in (1, -1)
        if side in sides
    }


def _union(sides, levels):
    return {"any_of": [{BOUNDS[side, True]: _only(j, levels[j], len(sides))} for j, side in enumerate(sides) if side]}


def independent(draws):
    """Every answer is a product of scalar ones."""
    n, dim, depth = draws.steps(10**5), draws.randint(2, 4), draws.depth()
    kind = draws.choice(["orthant", "orthant", "box", "union", "where", "density", "overshoot"])
    kinds = [laws.normal, laws.exponential, laws.gamma, laws.inverse_gaussian] + [laws.counts] * (kind != "density")
    parts = [draws.choice(kinds)(draws, n) for _ in range(dim)]
    statistic, divisor = draws.statistic(n)
    totals = [Affine(part.total, 1 / mp.mpf(divisor)) for part in parts]
    sides = [1 if kind == "overshoot" else draws.sign(0.75) for _ in parts]
    depths = [depth + draws.random() if kind in ("union", "where") else depth * share for share in draws.shares(dim)]
    levels = [level(draws, *each) for each in zip(totals, sides, depths, strict=True)]
    tails = [tail(*each, closed=kind != "overshoot") for each in zip(totals, levels, sides, strict=True)]
    error = 1e3 * sum(total.error for total in totals)
    setting = law("independent", components=[part.spec for part in parts]), n, statistic
    if kind == "density":
        value = mp.fprod(total.density(x) for total, x in zip(totals, levels, strict=True))
        return _problem("density", *setting, Truth.within(value, error), at=levels)
    if kind == "overshoot" and all(tails):
        powers = [draws.choice([0, 1, 1]) if total.atoms == "none" else 0 for total in totals]
        moment = mp.fprod(total.part(x, power, 1) for total, x, power in zip(totals, levels, powers, strict=True))
        values = {
            "probability": mp.fprod(tails),
            "overshoot": moment,
            "conditional_overshoot": moment / mp.fprod(tails),
        }
        truths = {name: Truth.within(value, error) for name, value in values.items()}
        return _problem("overshoot", *setting, truths, threshold=levels, power=powers)
    if kind in ("union", "where"):
        value = mp.fsum(chance * mp.fprod(1 - other for other in tails[:j]) for j, chance in enumerate(tails))
        formula = " or ".join(f"x{j + 1} {'>' if sides[j] > 0 else '<'}= {levels[j]!r}" for j in range(dim))
        event = _union(sides, levels) if kind == "union" else {"where": formula}
        return _problem("tail", *setting, Truth.within(value, error), event=event)
    if draws.chance(0.3):
        sides[-1], tails[-1] = 0, 1
    event = _orthant(sides, levels, closed=kind != "overshoot")
    if kind == "box":
        far = float(levels[0] + sides[0] * totals[0].spread * draws.size(0.02, 2))
        event.setdefault(BOUNDS[-sides[0], True], [None] * dim)[0] = far
        tails[0] -= tail(totals[0], far, sides[0])
    return _problem("tail", *setting, Truth.within(mp.fprod(tails), error), event=event)


def sheared(draws):
    """A linear image of independent coordinates, and the image of an orthant: a cone, or bounds with a matrix."""
    n, dim, depth, scale = draws.steps(10**5), draws.randint(2, 3), draws.depth(), draws.binary_scale()
    shears = [np.tril([[draws.randint(-2, 2) for _ in range(dim)] for _ in range(dim)], -1) + np.eye(dim) for _ in "ab"]
    matrix = shears[0] @ shears[1].T
    inverse = np.rint(np.linalg.inv(matrix))
    shapes = [draws.choice([0, 1, 2.5]) for _ in range(dim)]
    components = [law("gamma", shape=shape, rate=1) if shape else law("normal") for shape in shapes]
    totals = [Affine(Gamma(n * shape) if shape else Normal(0, n), mp.mpf(scale) / n) for shape in shapes]
    levels = [level(draws, total, 1, depth * share) for total, share in zip(totals, draws.shares(dim), strict=True)]
    image = law("affine", matrix=(scale * matrix).tolist(), of=law("independent", components=components))
    kind, bound = draws.choice(["matrix", "cone", "cone", "density"]), dim - draws.chance(0.3)
    event = {"matrix": inverse[:bound].tolist(), "at_least": levels[:bound]}
    if kind != "matrix":
        vertex = (matrix @ levels).tolist()
        levels = [mp.fdot(row, vertex) for row in inverse.tolist()]
        free = {"free": matrix.T[bound:].tolist()} if bound < dim else {}
        event = {"cone": {"vertex": vertex, "generators": matrix.T[:bound].tolist()} | free}
    if kind == "density":
        value = mp.fprod(total.density(x) for total, x in zip(totals, levels, strict=True))
        return _problem("density", image, n, "mean", Truth.within(value, 1e-20), at=vertex)
    value = mp.fprod(tail(totals[j], levels[j], 1) for j in range(bound))
    return _problem("tail", image, n, "mean", Truth.within(value, 1e-20), event=event)


def one_factor(draws):
    """Normal coordinates that are independent given one factor. The covariance is exact in binary."""
    n, dim, scale = draws.steps(laws.MOST_STEPS), draws.choice([2, 2, 3, 3, 4, 5, 7, 10]), draws.binary_scale()
    loads = np.array([draws.sign(0.85) * draws.randint(1, 15) / 16 for _ in range(dim)])
    sds, rest = np.array([scale * draws.randint(1, 16) / 4 for _ in range(dim)]), np.sqrt(1 - loads**2)
    cov = np.outer(sds, sds) * (np.outer(loads, loads) + np.diag(1 - loads**2))
    (statistic, divisor), kind = (
        draws.statistic(n),
        draws.choice(["orthant", "orthant", "union", "half-space", "density"]),
    )
    setting = law("multivariate_normal", mean=[0] * dim, cov=cov.tolist()), n, statistic
    sides = np.array([1] + [draws.choice([1, 1, 1, 1, -1, 0]) for _ in range(dim - 1)])
    shape = np.array([draws.uniform(0.95, 1.1) if kind == "union" else draws.uniform(0.3, 1.2) for _ in range(dim)])
    if kind == "half-space":
        row = (shape * sides).round(2).tolist()
        total = Affine(Normal(0, n * mp.fdot(row, mp.matrix(cov.tolist()) * mp.matrix(row))), 1 / mp.mpf(divisor))
        x = level(draws, total, 1, draws.depth())
        return _problem("tail", *setting, Truth.within(tail(total, x, 1), 1e-20), event={"matrix": [row], "above": [x]})

    def truth_at(u):
        def log_f(z):
            gaps = (u * shape - sides * loads * z[:, None]) / rest
            if kind == "density":
                gaps = (u * shape * sides - loads * z[:, None]) / rest
                return _log_normal(z) + (_log_normal(gaps) - np.log(rest * sds * math.sqrt(n) / divisor)).sum(axis=1)
            hit, missed = log_ndtr(-gaps[:, sides != 0]), log_ndtr(gaps[:, sides != 0])
            first_hit = hit + np.cumsum(missed, axis=1) - missed
            return _log_normal(z) + (np.logaddexp.reduce(first_hit, axis=1) if kind == "union" else hit.sum(axis=1))

        return integral(log_f, -120, 0, 120)

    u = _at_depth(
        lambda u: Truth(truth_at(u).value / (truth_at(0).value if kind == "density" else 1), 0), draws.depth()
    )
    levels = (u * shape * sides * sds * math.sqrt(n) / divisor).tolist()
    if kind == "density":
        return _problem("density", *setting, truth_at(u), at=levels)
    return _problem("tail", *setting, truth_at(u), event=(_union if kind == "union" else _orthant)(sides, levels))


def curved(draws):
    """Standard normal coordinates beyond a paraboloid, a sphere or a hyperbola."""
    n, dim, scale, bend = draws.steps(10**5), draws.randint(2, 4), draws.binary_scale(), draws.size(0.02, 3)
    kind, unit = draws.choice(["paraboloid", "paraboloid", "sphere", "hyperbola"]), scale / math.sqrt(n)

    def truth_at(u):
        if kind == "sphere":
            return Truth.within(tail(Gamma(dim / 2), mp.mpf(u) ** 2 / 2, 1), 8 * EPS * (1 + u * u))
        if kind == "hyperbola":
            return integral(lambda z: math.log(2) + _log_normal(z) + log_ndtr(-u * u / 2 / z), 1e-9, 0.01, 0.3, 120)
        front = (3 - dim) / 2 * math.log(2) - gammaln((dim - 1) / 2)
        return integral(lambda r: front + xlogy(dim - 2, r) - r * r / 2 + log_ndtr(-u - bend * r * r), 0, 40)

    u = _at_depth(truth_at, draws.depth(), low=0.3)
    event = {
        "paraboloid": {"paraboloid": {"vertex": [u * unit] + [0] * (dim - 1), "curvature": [bend / unit] * (dim - 1)}},
        "sphere": {"where": " + ".join(f"x{j + 1}^2" for j in range(dim)) + f" >= {(u * unit) ** 2!r}"},
        "hyperbola": {"where": f"x1 * x2 >= {(u * unit) ** 2 / 2!r}"},
    }[kind]
    return _problem(
        "tail", law("independent", components=[law("normal", sd=scale)] * dim), n, "mean", truth_at(u), event=event
    )


def wedge(draws):
    """Two normal coordinates beyond three or four lines: beyond all, a polygon, or beyond any, an overlapping union."""
    n, scale, is_union = draws.steps(laws.MOST_STEPS), draws.binary_scale(), draws.chance(0.5)
    slopes = np.array(draws.sample(range(-12, 13), draws.randint(3, 4))) / 8
    heights = np.array([draws.uniform(0.9, 1.1) for _ in slopes]) * np.hypot(1, slopes)
    corners = sorted((heights[i] - heights[j]) / (slopes[i] - slopes[j]) for i in range(len(slopes)) for j in range(i))

    def truth_at(u):
        def log_f(z):
            gaps = u * heights - slopes * z[:, None]
            return _log_normal(z) + log_ndtr(-(gaps.min(axis=1) if is_union else gaps.max(axis=1)))

        return integral(log_f, -150, *(u * z for z in corners if abs(u * z) < 150), 150)

    u = _at_depth(truth_at, draws.depth())
    rows, bounds = [[1, slope] for slope in slopes.tolist()], (u * heights * scale / math.sqrt(n)).tolist()
    event = {"matrix": rows, "at_least": bounds}
    if is_union:
        event = {"any_of": [{"matrix": [row], "at_least": [x]} for row, x in zip(rows, bounds, strict=True)]}
    return _problem(
        "tail", law("independent", components=[law("normal", sd=scale)] * 2), n, "mean", truth_at(u), event=event
    )


def common_shock(draws):
    """Each coordinate is one shared gamma or Poisson variable plus one of its own."""
    n, dim, scale = draws.steps(300), draws.randint(2, 3), draws.binary_scale()
    sizes, counted = [draws.randint(1, 3) for _ in range(dim + 1)], draws.chance(0.4)
    means = n * (sizes[0] + np.array(sizes[1:]))
    reach = np.sqrt(means) * [draws.uniform(0.6, 1.2) for _ in means]
    shared, *own = [tables.poisson(n * size) if counted else n * size for size in sizes]

    def levels_at(u):
        return np.ceil(means + u * reach) if counted else means + u * reach

    def truth_at(u):
        levels = levels_at(u)
        if counted:
            terms, shocks = shared.masses, np.arange(shared.first, shared.last + 1)
            for table, x in zip(own, levels.astype(int), strict=True):
                tails = np.append(np.cumsum(table.masses[::-1])[::-1], 0)
                terms = terms * tails[np.clip(x - shocks - table.first, 0, len(tails) - 1)]
            return Truth.within(tables.to_mp(terms.sum()), 1e-14)

        def log_f(g):
            with np.errstate(divide="ignore"):
                return _log_gamma(shared, g) + np.log(gammaincc(own, np.maximum(levels - g[:, None], 0))).sum(axis=1)

        found = integral(log_f, 0, *sorted(levels), 2 * max(levels) + 200)
        return Truth(found.value, found.uncertainty + 1e-11 * found.value)

    u = _at_depth(truth_at, draws.depth(1000 if counted else 200), high=500)
    components = [law("poisson", mean=size) if counted else law("gamma", shape=size, rate=1) for size in sizes]
    matrix = scale * np.hstack([np.ones((dim, 1)), np.eye(dim)])
    image = law("affine", matrix=matrix.tolist(), of=law("independent", components=components))
    return _problem("tail", image, n, "sum", truth_at(u), event={"at_least": (scale * levels_at(u)).tolist()})


def paired_counts(draws):
    """Two columns of whole numbers in a data file, by convolution in the plane."""
    n, rows = draws.steps(40), [(0, 0), (1, 0), (0, 1)]
    rows += [(k, min(3, draws.randint(0, k + 1))) for k in draws.choices(range(4), k=draws.randint(2, 12))]
    masses = np.ones((1, 1), tables.LONG)
    for _ in range(n):
        masses = sum(np.pad(masses, ((a, 3 - a), (b, 3 - b))) for a, b in rows) / len(rows)
    cells = np.argwhere(masses > 0)
    a, b = map(int, draws.choice(cells[cells.sum(axis=1) >= n * np.mean(rows) * 2]))
    pairs = law(
        "empirical",
        totals="keep",
        file=data_file(dict(zip("ab", zip(*rows, strict=True), strict=True))),
        column=["a", "b"],
    )
    statistic, divisor = draws.statistic(n)
    levels = [a / divisor, b / divisor]
    command, value, keys = draws.choice([
        ("density", masses[a, b], {"at": levels}),
        ("tail", masses[a:, b:].sum(), {"event": {"at_least": levels}}),
        ("tail", masses[a:].sum() + masses[:a, b:].sum(), {"event": _union([1, 1], levels)}),
    ])  # fmt: skip
    return _problem(command, pairs, n, statistic, Truth.within(tables.to_mp(value), 1e-16), **keys)
