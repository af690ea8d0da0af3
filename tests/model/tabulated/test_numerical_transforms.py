"""Numerical transforms against mpmath, in units of their own error bounds."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import mpmath as mp
import numpy as np
import pytest

from raresim_cli.model.laws.families.continuous import Gamma, Laplace, Normal
from raresim_cli.model.laws.families.counts import Poisson
from raresim_cli.model.laws.tabulated.clipping import clipped, truncated
from raresim_cli.model.laws.tabulated.scipy_law import scipy_law
from raresim_cli.model.processes.joint import weighted_sum


def beta(a, b):
    return lambda: scipy_law("beta", {"a": a, "b": b}), lambda z: mp.hyp1f1(a, mp.mpf(a) + b, z)


def exponential_between(z, low, high):
    return (mp.exp(z * high) - mp.exp(z * low)) / z if z else mp.mpf(high - low)


def triangle(z, c=0.25):
    return 2 * (1 - c - mp.exp(c * z) + c * mp.exp(z)) / (c * (1 - c) * z**2) if z else mp.mpf(1)


def clipped_laplace(z):
    return (mp.exp(-z) + mp.exp(z - 2) + exponential_between(z - 1, -1, 1) / mp.e) / 2


def capped_sum(z):
    """min(E1 + E2 / 2, 3), whose density below the cap is 2 (exp(-x) - exp(-2 x))."""
    below = exponential_between(z - 1, 0, 3) - exponential_between(z - 2, 0, 3)
    return 2 * below + (2 * mp.exp(-3) - mp.exp(-6)) * mp.exp(3 * z)


BOUNDED = [0, 1e-9, 0.3, -40, 3000, 1e9, -1e9]
CASES = {
    "smooth": (*beta(2, 3), BOUNDED),
    "poles": (*beta(0.5, 0.3), BOUNDED),
    "kink": (lambda: scipy_law("triang", {"c": 0.25}), triangle, BOUNDED),
    "atoms": (lambda: clipped(Laplace(-1, 1), -1, 1), clipped_laplace, BOUNDED),
    "logistic": (lambda: scipy_law("logistic", {}), lambda z: 1 / mp.sinc(mp.pi * z), [0, 0.5, -0.9996]),
    "gumbel": (lambda: scipy_law("gumbel_r", {}), lambda z: mp.gamma(1 - z), [0, 0.999, -3000]),
    "heavy": (lambda: scipy_law("invgamma", {"a": 0.5}), lambda z: mp.exp(-2 * mp.sqrt(-z)), [-1e-4, -1, -1e7]),
    "far tail": (
        lambda: truncated(Normal(0, 1), 40, math.inf),
        lambda z: mp.exp(z * z / 2) * mp.erfc((40 - z) / mp.sqrt(2)) / mp.erfc(40 / mp.sqrt(2)),
        [0, 20, 100, -1e6],
    ),
    "counts": (
        lambda: truncated(Poisson(3), 1, math.inf),
        lambda z: mp.expm1(3 * mp.exp(z)) / mp.expm1(3),
        [0, 0.2, 6, -30],
    ),
    "logser": (
        lambda: scipy_law("logser", {"p": 0.5}),
        lambda z: mp.log(1 - mp.exp(z) / 2) / mp.log(0.5),
        [0, 0.6, -5],
    ),
    "recovered": (
        lambda: clipped(weighted_sum([Gamma(1, 1), Gamma(1, 2)]), -math.inf, 3),
        capped_sum,
        [0, 0.7, 50, -1e4],
    ),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    build, transform, thetas = CASES[request.param]
    with mp.workdps(60):
        yield build(), transform, thetas


def test_error_and_envelope_are_bounds(case):
    law, transform, thetas = case
    t = np.array([0, 1e-7, 0.5, 3, -30, 1e3, 1e6, 1e12])
    for theta in thetas:
        z = theta + 1j * t[:, None]
        true = [transform(mp.mpc(theta, at)) for at in t]
        for point, found, bound, value in zip(z, law.cgf(z), law.envelope(z), true, strict=True):
            error = law.cgf_error(point)
            assert abs(mp.exp(mp.mpc(found)) - value) <= error * abs(true[0])
            assert error < 1e-10 * (1 + abs(point[0]))
            assert mp.log(abs(value)) <= bound + error
        assert (np.diff(law.envelope(z)) <= 0).all()


def test_mean_and_variance_under_a_twist(case):
    law, transform, thetas = case
    for theta in filter(None, thetas):
        _, mean, variance = mp.diffs(
            lambda s: mp.log(transform(s)), mp.mpf(theta), 2, h=mp.mpf(1e-14) * min(1, 1e5 * abs(theta))
        )
        assert law.gradient(np.array([theta]))[0] == pytest.approx(float(mean), rel=1e-9, abs=0)
        assert law.hessian(np.array([theta]))[0, 0] == pytest.approx(float(variance), rel=1e-6, abs=1e-25)


def test_many_points_agree_with_one(case):
    law, _, thetas = case
    rng = np.random.default_rng(0)
    real = np.linspace(thetas[1], thetas[2], 60)[:, None]
    for z in (real, thetas[1] + 1j * rng.standard_cauchy((3000, 1)), thetas[1] + 0.01j * np.arange(3000)[:, None]):
        for point, found in list(zip(z, law.cgf(z), strict=True))[:: len(z) // 6]:
            level = law.cgf(point.real)
            assert abs(np.exp(found - level) - np.exp(law.cgf(point) - level)) <= 2 * law.cgf_error(point + 0j)


def test_twisted_samples_have_the_true_transform(case):
    law, transform, thetas = case
    theta, size = thetas[2], 200_000
    twisted = pickle.loads(pickle.dumps(law.twisted(np.array([float(theta)]))))
    samples = twisted.sample(np.random.default_rng(2), size)[:, 0]
    assert law.support[0] <= samples.min() and samples.max() <= law.support[1]
    for t in np.array([0.3, 1, 4]) / samples.std():
        true = complex(transform(mp.mpc(theta, t)) / transform(mp.mpf(theta)))
        assert abs(np.exp(1j * t * samples).mean() - true) < 4 * math.sqrt((1 - abs(true) ** 2) / size)
        assert np.exp(twisted.cgf(np.array([1j * t]))) == pytest.approx(true, abs=1e-9)


def test_relative_accuracy_near_zero():
    law = scipy_law("beta", {"a": 2, "b": 3})
    for z in (1e-12, -1e-30, 1e-10j):
        assert law.cgf(np.array([z])) == pytest.approx(0.4 * z + 0.02 * z * z, rel=1e-14, abs=0)


def test_envelope_is_tight_and_tends_to_the_atoms():
    law = scipy_law("weibull_min", {"c": 2})
    z = np.array([1 + 0.01j])
    assert 0.5 < (law.envelope(z) - law.cgf(z.real)) / (law.cgf(z).real - law.cgf(z.real)) < 1
    atoms = clipped(Laplace(-1, 1), -1, 1).envelope(np.array([2 + 1e15j]))
    assert atoms == pytest.approx(math.log((math.exp(-2) + 1) / 2), abs=1e-12)


def test_a_remote_limit_shows_under_a_slight_twist():
    law = clipped(scipy_law("pareto", {"b": 3}), -math.inf, 1e15)
    assert law.cgf(np.array([[0.0], [1e-12]]))[1] == pytest.approx(1000 - 45 * math.log(10) + 3e-3, abs=2e-5)


def test_digits_do_not_depend_on_threads_or_order():
    thetas = np.linspace(-30, 30, 24)[:, None]
    first, second = (scipy_law("weibull_min", {"c": 1.5}) for _ in range(2))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(first.cgf, thetas)) == [second.cgf(theta) for theta in thetas[::-1]][::-1]
