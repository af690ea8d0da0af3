"""Transforms against mpmath from tiny to huge arguments, and samplers at huge parameters."""

import mpmath as mp
import numpy as np
import pytest
from scipy import stats

from raresim_cli.model.laws.composites.compound import compound
from raresim_cli.model.laws.composites.terms import Terms
from raresim_cli.model.laws.families.continuous import ChiSquared, Gamma, InverseGaussian, Laplace, Normal, Uniform
from raresim_cli.model.laws.families.counts import Binomial, NegativeBinomial, Poisson
from raresim_cli.model.laws.families.discrete import Discrete
from tests.model.building import mapped, mixed, summed

MANY = np.random.default_rng(0).gamma(2, size=60)


def bernoulli(p):
    return lambda z: 1 + p * mp.expm1(z) if abs(z) < 1 else 1 - mp.mpf(p) + p * mp.exp(z)


def uniform(low, high):
    return lambda z: (mp.exp(high * z) - mp.exp(low * z)) / (z * (high - low))


ORACLES = {
    "normal": (Normal(1, 2), lambda z: mp.exp(z + 2 * z * z)),
    "gamma": (Gamma(2.5, 3), lambda z: (1 - z / 3) ** -2.5),
    "chi-squared": (ChiSquared(3, 2), lambda z: (1 - 2 * z) ** -1.5 * mp.exp(2 * z / (1 - 2 * z))),
    "laplace": (Laplace(0, 2), lambda z: 1 / (1 - 4 * z * z)),
    "inverse gaussian": (InverseGaussian(2, 8), lambda z: mp.exp(4 * (1 - mp.sqrt(1 - z)))),
    "uniform": (Uniform(0, 1), uniform(0, 1)),
    "centred uniform": (Uniform(-1, 1), uniform(-1, 1)),
    "twisted uniform": (Uniform(0, 1).twisted(np.array([-40.0])), lambda z: uniform(0, 1)(z - 40) / uniform(0, 1)(-40)),
    "binomial": (Binomial(7, 0.25), lambda z: bernoulli(0.25)(z) ** 7),
    "rare": (Binomial(1, 1e-15), bernoulli(1e-15)),
    "nearly sure": (Binomial(1, 1 - 2**-40), bernoulli(1 - 2**-40)),
    "twisted to the edge": (
        Binomial(1, 0.5).twisted(np.array([50.0])),
        lambda z: (1 + mp.exp(z + 50)) / (1 + mp.e**50),
    ),
    "poisson": (Poisson(1e-9), lambda z: mp.exp(1e-9 * mp.expm1(z))),
    "negative binomial": (NegativeBinomial(3, 0.25), lambda z: (1 / (4 - 3 * mp.exp(z))) ** 3),
    "rare value": (Discrete([0, 1], [1 - 2**-50, 2**-50]), bernoulli(2**-50)),
    "far values": (Discrete([1e6, 1e6 + 1]), lambda z: mp.exp(1e6 * z) * bernoulli(0.5)(z)),
    "many values": (Discrete(MANY), lambda z: mp.fsum(mp.exp(z * value) for value in MANY) / 60),
    "mixture": (
        mixed([Gamma(1, 1), Normal(2, 1)], [1, 3]),
        lambda z: 0.25 / (1 - z) + 0.75 * mp.exp(2 * z + z * z / 2),
    ),
    "compound": (compound(Poisson(1e3), Gamma(2, 1)), lambda z: mp.exp(1e3 * ((1 - z) ** -2 - 1))),
    "cancelling shift": (
        mapped(Gamma(1e6, 1), np.eye(1), np.array([-1e6])),
        lambda z: mp.exp(-1e6 * z) / (1 - z) ** 1e6,
    ),
}
every_oracle = pytest.mark.parametrize("name", ORACLES)


def twists(name):
    law = ORACLES[name][0]
    sizes = np.array([1e-13, 1e-6, 0.01, 0.24, 0.49, 0.99, 1.01, 7, 45, 650, 1e6])
    thetas = np.concatenate([-sizes, sizes[sizes < (50 if name == "poisson" else law.domain[1])]])
    return thetas[thetas > law.domain[0]]


@every_oracle
@mp.workdps(80)
def test_error_bound_holds_and_is_small(name):
    law, mgf = ORACLES[name]
    for theta in twists(name):
        sd = np.sqrt(law.hessian(np.array([theta]))[0, 0])
        z = theta + 1j * np.array([[0.1], [0.5], [1.0]]) * min(abs(theta), 2 / max(sd, 1e-300))
        for point, value in zip(z, law.cgf(z), strict=True):
            truth = mgf(mp.mpc(point[0]))
            error = abs(mp.exp(mp.mpc(value)) - truth) / mgf(mp.mpf(theta))
            assert error <= law.cgf_error(point), point
            if abs(theta) < 1e-3 and name != "cancelling shift":
                assert abs(value - mp.log(truth)) <= 1e-14 * abs(value)
                assert law.cgf_error(point) <= 1e-13 * abs(value)


@every_oracle
@mp.workdps(120)
def test_moments_keep_their_relative_accuracy(name):
    law, mgf = ORACLES[name]
    for theta in twists(name):
        behind, here, ahead = (mp.log(mgf(mp.mpf(theta) + k * mp.mpf("1e-20"))) for k in (-1, 0, 1))
        mean, variance = float((ahead - behind) / 2e-20), float((ahead - 2 * here + behind) / 1e-40)
        floor = 1e-9 if name == "cancelling shift" else 1e-60
        assert law.gradient(np.array([theta]))[0] == pytest.approx(mean, rel=1e-12, abs=floor), theta
        assert law.hessian(np.array([theta]))[0, 0] == pytest.approx(variance, rel=1e-11, abs=1e-60), theta


def test_deep_twists_can_be_undone():
    theta = np.array([5000.0])
    for law in (Binomial(3, 0.25), Discrete([0, 1, 2], [0.2, 0.3, 0.5]), Uniform(0, 1)):
        assert law.twisted(theta).support == law.support
        assert law.twisted(theta).twisted(-theta).mean == pytest.approx(law.mean, rel=1e-11)


def test_many_values_agree_with_the_direct_sum_at_every_frequency():
    values = np.random.default_rng(1).lognormal(size=3000)
    law, z = Discrete(values), np.add.outer([0.1, -0.2], 1j * np.geomspace(1e-4, 300, 150))[..., None]
    truth = np.exp(z * values).mean(axis=-1)
    assert np.abs(np.exp(law.cgf(z)) - truth).max() < 1e-12


def test_terms_agree_with_a_plain_sum_across_blocks():
    rng = np.random.default_rng(2)
    p, weights = rng.random(20_000), rng.normal(size=20_000)
    law, z = Terms(Binomial(1, p), weights), np.array([[0.01 + 0.02j], [-0.3 + 0.001j]])
    assert law.cgf(z) == pytest.approx(np.log(1 - p + p * np.exp(z * weights)).sum(axis=1), rel=1e-11)
    assert abs(law.sample(rng, 50).mean() - p @ weights) < 5 * np.sqrt(p * (1 - p) @ weights**2 / 50)


@pytest.mark.parametrize(
    "law",
    [
        Poisson(1e15),
        Poisson(1e22),
        Binomial(1e12, 0.3),
        Binomial(1e12, 1 - 1e-7),
        summed(Binomial(1e12, 0.5), 10**12),
        Binomial(1e22, 1e-17),
        NegativeBinomial(1e14, 0.1),
        summed(InverseGaussian(1, 1), 10**12),
        summed(Discrete([1, 2, 5]), 10**12),
        summed(mixed([Normal(0, 1), Gamma(1, 1)], [1, 1]), 10**12),
        compound(Poisson(1e6), Gamma(2, 1)),
    ],
)
def test_huge_laws_are_sampled_as_nearly_normal(law):
    scores = (law.sample(np.random.default_rng(3), 20_000)[:, 0] - law.mean[0]) / np.sqrt(
        law.hessian(np.zeros(1))[0, 0]
    )
    assert stats.kstest(scores, "norm").pvalue > 1e-4
    assert scores.var() == pytest.approx(1, abs=0.045)


def test_skewed_inverse_gaussian_is_sampled_without_cancellation():
    samples = InverseGaussian(1, 1e-12).sample(np.random.default_rng(4), 5000)[:, 0]
    assert stats.kstest(samples, stats.levy(scale=1e-12).cdf).pvalue > 1e-4


@mp.workdps(50)
def test_masses_at_huge_parameters():
    k, n = 300_001_000_000, 10**12
    truth = mp.log(mp.binomial(n, k)) + k * mp.log(0.3) + (n - k) * mp.log(1 - mp.mpf(0.3))
    assert Binomial(n, 0.3).log_mass(np.array([k], float)) == pytest.approx(float(truth), abs=1e-8)
    truth = k * mp.log(3e11) - 3e11 - mp.loggamma(k + 1)
    assert Poisson(3e11).log_mass(np.array([k], float)) == pytest.approx(float(truth), abs=1e-8)
    x = np.arange(-1, 60.0, 0.5)
    assert NegativeBinomial(2.5, 0.4).log_mass(x[:, None]) == pytest.approx(stats.nbinom.logpmf(x, 2.5, 0.4))


@pytest.mark.parametrize("df", [1, 4, 150])
@pytest.mark.parametrize(("noncentrality", "x"), [(0.5, 1e-80), (0.5, 1e-3), (0.5, 1e25), (4e9, 4.0001e9), (2, 3)])
def test_the_noncentral_density_on_each_of_its_branches(df, noncentrality, x):
    with mp.workdps(60):
        a, y = mp.mpf(noncentrality), mp.mpf(x)
        truth = mp.log(mp.besseli(df / 2 - 1, mp.sqrt(a * y)) / 2) - (a + y) / 2 + (df / 4 - 0.5) * mp.log(y / a)
    assert ChiSquared(df, noncentrality).log_density(np.array([x])) == pytest.approx(float(truth), rel=1e-12)
