"""Random problems stated by formulas: functions of laws, common factors, expectations and targets to solve for."""

import mpmath as mp
import numpy as np

from tests.calibration import tables
from tests.calibration.draws import Problem, Truth, law
from tests.calibration.laws import Law
from tests.calibration.scalars import level
from tests.calibration.tables import LONG, Table
from tests.calibration.totals import Affine, Gamma, Normal, tail


def function(draws):
    """Known laws in disguise."""
    n, c = draws.steps(10**4), draws.size(0.1, 10)
    match draws.randrange(4):
        case 0:
            return Law(law("function", of=law("normal"), formula=f"{c} * x^2"), n, Affine(Gamma(n / 2), 2 * c), True)
        case 1:
            spec = law("function", of=law("lognormal", mu=0, sigma=c), formula="log(x)")
            return Law(spec, n, Normal(0, n * mp.mpf(c) ** 2), True)
        case 2:
            spec = law("function", given={"a": law("normal"), "b": law("normal")}, formula="a^2 + b^2")
            return Law(spec, n, Affine(Gamma(n), 2), True)
    n, sizes = draws.steps(30), {name: draws.randint(2, 5) for name in "ab"}
    shares = {name: draws.shares(size) for name, size in sizes.items()}
    given = {name: law("discrete", values=list(range(sizes[name])), probabilities=shares[name]) for name in sizes}
    masses = np.zeros((sizes["a"] - 1) * (sizes["b"] - 1) + 1, LONG)
    products = np.outer(range(sizes["a"]), range(sizes["b"]))
    np.add.at(masses, products, np.outer(np.array(shares["a"], LONG), shares["b"]))
    return Law(law("function", given=given, formula="a * b"), n, Table(0, masses).times(n), True)


def common_factor(draws):
    """A gamma rate makes Poisson counts negative binomial, and a normal mean leaves a normal law."""
    n, per = draws.steps(300), draws.choice(["step", "path"])
    if draws.chance(0.5):
        shape, rate = draws.size(0.5, 20), draws.size(1, 20)
        given, of = {"m": law("gamma", shape=shape, rate=rate)}, law("poisson", mean="m")
        copies, exposure = (n, 1) if per == "step" else (1, n)
        total = tables.negative_binomial(copies * mp.mpf(shape), rate / (rate + mp.mpf(exposure)))
    else:
        loadings = {name: draws.size(0.05, 2) for name in "ab"[: draws.randint(1, 2)]}
        given = dict.fromkeys(loadings, law("normal"))
        of = law("normal", mean=" + ".join(f"{loading} * {name}" for name, loading in loadings.items()))
        shared = mp.fsum(mp.mpf(loading) ** 2 for loading in loadings.values())
        total = Normal(0, n + shared * (n if per == "step" else n * n))
    return Law(law("conditional", given=given, of=of, per=per), n, total, True)


def _smooth_tail(draws):
    """A spec without its question, the law of the sum, and a level in its upper tail."""
    n = draws.steps(10**4)
    spec, total = (law("normal"), Normal(0, n)) if draws.chance(0.5) else (law("exponential", rate=1), Gamma(n))
    return {"distribution": spec, "n": n, "statistic": "sum"}, total, level(draws, Affine(total), 1, draws.depth(250))


def expectation(draws):
    spec, total, x = _smooth_tail(draws)
    a, b = draws.size(0.1, 10), draws.sign() * draws.size(0.1, 10)
    terms = [a * total.part(mp.mpf(x), 2, 1), b * total.part(mp.mpf(x), 0, 1)]
    spec |= {"command": "expectation", "payoff": f"{a} * (x - {x!r})^2 + {b}", "event": {"above": x}}
    truth = Truth(mp.fsum(terms), 1e-15 * mp.fsum(terms, absolute=True) * (1 + x))
    return Problem(spec, {"expectation": truth}, ["naive", "oet"])


def solution(draws):
    spec, total, x = _smooth_tail(draws)
    beyond, width = tail(total, mp.mpf(x), 1), x - float(total.centre)
    between = [x - width * draws.uniform(0.1, 0.9), x + width * draws.uniform(0.1, 2)]
    solve = {"for": "c", "between": between, "target": float(beyond)}
    spec |= {"command": "tail", "event": {"above": "c"}, "solve": solve}
    return Problem(spec, {"solution": Truth(mp.mpf(x), 1e-15 * beyond / total.density(mp.mpf(x)))}, ["oet"])
