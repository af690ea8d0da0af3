"""Random heavy-tailed problems. The truths are stable laws, one real integral, and an integral along a branch cut."""

import itertools
import math

import mpmath as mp
import numpy as np
from scipy import integrate, special

from tests.calibration import tables
from tests.calibration.draws import Problem, Truth, law
from tests.calibration.laws import Law
from tests.calibration.totals import Affine, Mix, Point, Single, Total

FARTHEST = 60
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


def _levy():
    return Single(
        lambda x: mp.erf((2 * x) ** -0.5), lambda x: mp.erfc((2 * x) ** -0.5),
        lambda x: mp.exp(-1 / (2 * x)) / mp.sqrt(2 * mp.pi * x**3), 2, 0,
    )  # fmt: skip


def _heavy(spec, n, total):
    return Law(spec, n, total, True, farthest=FARTHEST)


def stable_sum(draws):
    """Cauchy and Levy laws add to their own kind, so they give every n, unequal terms and compounds."""
    n, scale, levy = draws.steps(10**6), draws.size(1e-3, 1e3), law("scipy", name="levy")
    match draws.randrange(4):
        case 0:
            cauchy = Single(lambda x: mp.atan2(1, x) / mp.pi, lambda x: mp.atan2(1, -x) / mp.pi,
                            lambda x: 1 / (mp.pi * (1 + x * x)), 0)  # fmt: skip
            return _heavy(law("student_t", df=1, scale=scale), n, Affine(cauchy, n * mp.mpf(scale)))
        case 1:
            return _heavy(levy | {"scale": scale}, n, Affine(_levy(), n * n * mp.mpf(scale)))
        case 2:
            weights = [draws.size(0.01, 100) for _ in range(draws.randint(2, 5))]
            total = Affine(_levy(), (n * mp.fsum(map(mp.sqrt, weights))) ** 2)
            return _heavy(law("sum", of=levy, weights=weights), n, total)
    trials, p = draws.randint(2, 40), draws.size(0.01, 0.9)
    total = Mix.given(tables.binomial(trials, p), lambda k: Affine(_levy(), k * k) if k else Point(0))
    total.powers = ()
    return _heavy(law("compound", count=law("binomial", trials=trials, p=p), severity=levy), 1, total)


class _Pair(Total):
    """The sum of two positive steps, by conditioning on the smaller one, as a function of its normal score.

    A step has the cumulative hazard H = -log P(X > x); `inverse` is that of H, and `log_hazard` is log H'.
    """

    low, powers, error = 0, (), 1e-11

    def __init__(self, cumulative, inverse, log_hazard):
        self.cumulative, self.inverse, self.log_hazard = cumulative, inverse, log_hazard
        self.centre = self.spread = 2 * float(inverse(math.log(2)))

    def _given_smaller(self, x, log_function):
        """2 E[exp(log_function(x - X)); X < x / 2]."""
        hazard = self.cumulative(x / 2)
        top = -special.ndtri_exp(-hazard) if hazard > 0.5 else special.ndtri_exp(np.log(-np.expm1(-hazard)))
        ends = np.linspace(min(top, 0) - 10, top, 601)
        half = np.diff(ends)[:, None] / 2
        z = ends[:-1, None] + half * (1 + _NODES)
        logs = log_function(x - self.inverse(-special.log_ndtr(-z))) - z * z / 2 + np.log(half * _WEIGHTS)
        return 2 * mp.exp(special.logsumexp(logs)) / mp.sqrt(2 * mp.pi)

    def part(self, x, power, side):
        x = float(x)
        if not (x > 0 and self.cumulative(x / 2) > 1e-250):
            return mp.mpf(side > 0)
        if side > 0:
            return self._given_smaller(x, lambda y: -self.cumulative(y)) + mp.exp(-2 * self.cumulative(x / 2))
        both = mp.expm1(-self.cumulative(x / 2)) ** 2
        return self._given_smaller(x, lambda y: np.log(-np.expm1(-self.cumulative(y)))) - both

    def density(self, x):
        return self._given_smaller(float(x), lambda y: self.log_hazard(y) - self.cumulative(y)) if x > 0 else 0


def heavy_pair(draws):
    a = draws.size(0.5, 4)
    match draws.randrange(3):
        case 0:
            spec = law("lomax", shape=a)
            total = _Pair(lambda x: a * np.log1p(x), lambda h: np.expm1(h / a), lambda x: np.log(a / (1 + x)))
        case 1:
            a = draws.size(0.25, 0.9)
            spec = law("weibull", shape=a)
            total = _Pair(lambda x: x**a, lambda h: h ** (1 / a), lambda x: np.log(a) + (a - 1) * np.log(x))
        case _:
            spec = law("lognormal", mu=0, sigma=a)

            def cumulative(x):
                return -special.log_ndtr(-np.log(x) / a)

            def log_hazard(x):
                return cumulative(x) - (np.log(x) / a) ** 2 / 2 - np.log(a * x * math.sqrt(2 * math.pi))

            total = _Pair(cumulative, lambda h: np.exp(-a * special.ndtri_exp(-h)), log_hazard)
    return _heavy(spec, 2, total)


def heavy_ruin(draws):
    """Lomax claims of shape m + 1 have ladder heights that mix exponentials by a gamma law of shape m.

    The transform of the ruin probability then has a branch cut, and inverting it leaves one positive integral.
    """
    m, load, capital = draws.randint(1, 3), draws.randint(2, 15) / 16, draws.size(1, 1e12)

    def integrand(log_t):
        t = math.exp(log_t)
        principal = -math.exp(-t) * special.expi(t)
        for k in range(m):
            principal = math.factorial(k) + t * principal
        mixing = t**m * math.exp(-t) / math.gamma(m)
        modulus = (1 - load * principal / math.gamma(m)) ** 2 + (load * math.pi * mixing) ** 2
        return math.exp(-capital * t) * load * (1 - load) * mixing / modulus

    ends = np.linspace(-45, 4.5, 34) - math.log(1 + capital)
    pieces = itertools.pairwise(ends)
    value = math.fsum(integrate.quad(integrand, *piece, epsabs=0, epsrel=1e-12)[0] for piece in pieces)
    step = law("sum", terms=[law("lomax", shape=m + 1), law("exponential", rate=m * load)], weights=[1, -1])
    spec = {"command": "boundary", "distribution": step, "n": "inf", "statistic": "sum", "boundary": {"upper": capital}}
    return Problem(spec, {"probability": Truth.within(value, 1e-11)})
