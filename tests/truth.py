"""Plain mpmath oracles, and the comparison of a result row with one."""

import math

import mpmath as mp

import raresim_cli

mp.mp.dps = 50

EXPONENTIAL = {"type": "exponential", "rate": 1}
TABLE_2_LAW = {
    "type": "affine",
    "matrix": [[0.5, 0.5, 0], [0, 0.5, 0.5], [0.5, 0, 0.5]],
    "of": {"type": "independent", "components": [EXPONENTIAL] * 3},
}
TABLE_2_LOG10 = {
    10: -2.6079879691613375,
    20: -3.825601179938298,
    40: -6.080360783254577,
    60: -8.238812422725516,
    80: -10.35122680156679,
    100: -12.436178895388782,
}
"""By one-dimensional quadrature, to a relative error of 1e-10."""


def equicorrelated(correlation, dim=2):
    cov = [[1 if i == j else correlation for j in range(dim)] for i in range(dim)]
    return {"type": "multivariate_normal", "mean": [0] * dim, "cov": cov}


def rows(command, distribution, n, **keys):
    return raresim_cli.run({"command": command, "distribution": distribution, "n": n, "seed": 1} | keys).rows


def row(command, distribution, n, **keys):
    (only,) = rows(command, distribution, n, **keys)
    return only


def miss(found, truth):
    """The log of the row's estimate over the true value."""
    return float(found["log10_estimate"] - mp.log10(truth)) * math.log(10)


def assert_holds(found, truth, max_error, uncertainty=0.0):
    """A bound must hold outright, and a standard error within five of itself."""
    assert found["status"] == "ok", found["warnings"]
    assert found["relative_error"] <= max_error
    allowed = found["relative_error"] * (5 if found["interval"] == "statistical" else 1)
    assert abs(miss(found, truth)) <= allowed + uncertainty


def normal_tail(x):
    return mp.erfc(mp.mpf(x) / mp.sqrt(2)) / 2


def gamma_tail(shape, x):
    return mp.gammainc(shape, x, mp.inf, regularized=True) if x > 0 else mp.mpf(1)


def gamma_density(shape, x):
    return mp.exp((shape - 1) * mp.log(x) - x - mp.loggamma(shape))


def uniform_sum_below(n, x, power=0):
    """E (x - S_n)+^power / power! for uniform steps on (0, 1); power -1 gives the density."""
    x = mp.mpf(x)
    terms = ((-1) ** k * mp.binomial(n, k) * (x - k) ** (n + power) for k in range(int(mp.ceil(x))))
    return mp.fsum(terms) / mp.factorial(n + power)


def binomial_mass(n, p, k):
    return mp.binomial(n, k) * mp.mpf(p) ** k * (1 - mp.mpf(p)) ** (n - k)


def poisson_mass(mean, k):
    return mp.exp(k * mp.log(mean) - mean - mp.loggamma(k + 1))


def convolve(masses, n):
    """The exact law of n steps, from and as a mapping of value to mass."""
    total = {0: mp.mpf(1)}
    for _ in range(n):
        step = {}
        for value, mass in total.items():
            for jump, chance in masses.items():
                step[value + jump] = step.get(value + jump, 0) + mass * chance
        total = step
    return total


def normal_corner(a, b, correlation):
    """P(X >= a, Y >= b) for standard normals."""
    spread = mp.sqrt(1 - mp.mpf(correlation) ** 2)

    def integrand(u):
        return mp.exp(-a * u - u * u / 2) * normal_tail((b - correlation * (a + u)) / spread)

    with mp.workdps(20):
        unit = integrand(0)  # mpmath's tolerance is absolute
        return mp.npdf(a) * unit * mp.quad(lambda u: integrand(u) / unit, [0, 0.03, 0.3, 1, 3, 12])
