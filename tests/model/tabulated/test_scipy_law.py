import math
from fractions import Fraction

import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

from raresim_cli.model.errors import ModelError
from raresim_cli.model.laws.tabulated.scipy_law import scipy_law
from raresim_cli.model.laws.tabulated.tabulated_law import NumericalLaw
from tests.truth import assert_holds, row

INF = math.inf


@pytest.mark.parametrize(
    ("name", "parameters", "domain"),
    [
        ("lognorm", {"s": 0.01}, (-INF, 0)),
        ("t", {"df": 300}, (0, 0)),
        ("cauchy", {}, (0, 0)),
        ("weibull_min", {"c": 0.99}, (-INF, 0)),
        ("weibull_min", {"c": 1, "scale": 4}, (-INF, 0.25)),
        ("weibull_min", {"c": 1.001}, (-INF, INF)),
        ("gumbel_l", {}, (-1, INF)),
        ("hypsecant", {}, (-1, 1)),
        ("genhyperbolic", {"p": 0.5, "a": 1.5, "b": -0.5}, (-1, 2)),
        ("rice", {"b": 1}, (-INF, INF)),
        ("ncf", {"dfn": 27, "dfd": 27, "nc": 0.4}, (-INF, 0)),
        ("jf_skew_t", {"a": 8, "b": 4}, (0, 0)),
        ("zipf", {"a": 3}, (-INF, 0)),
        ("dlaplace", {"a": 0.8}, (-0.8, 0.8)),
        ("logser", {"p": 0.999999}, (-INF, 1e-6)),
    ],
)
def test_domain_is_read_from_the_tails(name, parameters, domain):
    assert scipy_law(name, parameters).domain == pytest.approx(domain, rel=1e-5, abs=0)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("norm", {"loc": 2, "scale": 3}),
        ("expon", {"loc": 1, "scale": 1e-20}),
        ("gamma", {"a": 2.5, "scale": 3}),
        ("chi2", {"df": 3}),
        ("ncx2", {"df": 3, "nc": 2}),
        ("laplace", {"loc": 1}),
        ("uniform", {"loc": 1, "scale": 4}),
        ("invgauss", {"mu": 0.3, "scale": 2}),
        ("pearson3", {"skew": -1.5, "loc": 1}),
        ("irwinhall", {"n": 4}),
        ("binom", {"n": 7, "p": 0.2}),
        ("nbinom", {"n": 2.5, "p": 0.2}),
        ("geom", {"p": 0.2, "loc": 3}),
        ("planck", {"lambda_": 0.5}),
        ("skellam", {"mu1": 3, "mu2": 1}),
        ("hypergeom", {"M": 50, "n": 20, "N": 9}),
        ("lognorm", {"s": 3, "scale": 1e20}),
        ("t", {"df": 2.1, "loc": 1}),
        ("pareto", {"b": 1.05}),
        ("zipf", {"a": 2.5}),
        ("beta", {"a": 1e5, "b": 2e5}),
        ("dgamma", {"a": 0.3, "loc": 1}),
    ],
)
def test_moments_and_support(name, parameters):
    law, known = scipy_law(name, parameters), getattr(stats, name)(**parameters)
    assert [law.mean[0], law.hessian(np.zeros(1))[0, 0]] == pytest.approx(known.stats(), rel=1e-8, abs=0)
    if name != "pearson3":  # SciPy gives the whole line
        assert law.support == pytest.approx(known.support())


def test_closed_forms_are_preferred():
    assert not isinstance(scipy_law("gamma", {"a": 2}), NumericalLaw)


def test_heavy_laws_sample_their_tails():
    rng, size = np.random.default_rng(3), 200_000
    cauchy = scipy_law("cauchy", {})
    assert cauchy.cgf(np.array([[-1e-9], [0], [1e-9]])).tolist() == [INF, 0, INF]
    assert stats.kstest(cauchy.sample(rng, size)[:, 0], "cauchy").pvalue > 1e-4
    counts = scipy_law("zipf", {"a": 1.2}).sample(rng, size)
    for level in (2, 1e3, 1e5, 1e9):
        chance = special.zeta(1.2, level) / special.zeta(1.2)
        assert abs((counts >= level).mean() - chance) < 4 * math.sqrt(chance / size)


def test_samples_follow_a_pole_all_the_way():
    samples = scipy_law("powerlaw", {"a": 0.02}).sample(np.random.default_rng(4), 50_000)[:, 0]
    assert stats.kstest(samples**0.02, "uniform").pvalue > 1e-4


def test_a_tail_is_continued_past_its_underflow():
    theta = np.array([60.0])  # this Rayleigh density underflows near 38
    law, true = scipy_law("rice", {"b": 0}), 1800 + math.log(60 * math.sqrt(2 * math.pi))
    assert abs(law.cgf(theta) - true) < law.cgf_error(theta) < 1e-8
    theta = np.array([0.999])
    law, true = scipy_law("hypsecant", {}), -math.log(math.cos(0.999 * math.pi / 2))
    assert abs(law.cgf(theta) - true) < law.cgf_error(theta) < 1e-8


def test_a_twist_past_the_formula_is_not_trusted():
    law = scipy_law("levy", {})  # its density underflows below 7e-4
    assert law.cgf(np.array([[-5e3], [-1e7]])) == pytest.approx([-100, INF], abs=1e-12)
    assert not law.cautions(np.array([-5e3])) and law.cautions(np.array([-1e7]))


@pytest.mark.parametrize(
    ("name", "parameters", "key", "words"),
    [
        ("weibul_min", {"c": 2}, "name", "did you mean 'weibull_min'"),
        ("multivariate_normal", {}, "name", "no univariate law"),
        ("levy_stable", {"alpha": 1.5, "beta": 0}, "name", "slow"),
        ("lognorm", {"s": 1, "scal": 2}, "scal", "did you mean 'scale'"),
        ("poisson", {"mu": 1, "scale": 2}, "scale", "it takes mu, loc"),
        ("beta", {"a": 1}, "b", "needs b"),
        ("beta", {"a": 1, "b": -1}, "b", r"in \(0, inf\)"),
        ("binom", {"n": 2.5, "p": 0.5}, "n", "whole number"),
        ("beta", {"a": [1, 2], "b": 1}, "a", "one number"),
        ("norm", {"scale": 0}, "scale", "positive"),
        ("truncnorm", {"a": 2, "b": 1}, "a", "does not allow"),
        ("pareto", {"b": 0.001}, "name", "cannot be used"),
    ],
)
def test_refusals_name_the_key(name, parameters, key, words):
    with pytest.raises(ModelError, match=words) as caught:
        scipy_law(name, parameters)
    assert caught.value.key == key


def wallenius(population, marked, draws, odds):
    chances = {0: Fraction(1)}
    for drawn in range(draws):
        following = dict.fromkeys(range(drawn + 2), Fraction(0))
        for k, chance in chances.items():
            weight, others = odds * (marked - k), population - marked - drawn + k
            following[k + 1] += chance * weight / (weight + others)
            following[k] += chance * others / (weight + others)
        chances = following
    return chances


def fisher(population, marked, draws, odds):
    return {k: math.comb(marked, k) * math.comb(population - marked, draws - k) * odds**k for k in range(draws + 1)}


@pytest.mark.parametrize(
    ("name", "weights", "shapes", "least"),
    [("wallenius", wallenius, (200, 80, 60, 2), 58), ("fisher", fisher, (3000, 1500, 1400, 2), 1390)],
)
def test_a_noncentral_hypergeometric_law_has_its_whole_tail(name, weights, shapes, least):
    masses = weights(*shapes)
    true = Fraction(sum(mass for k, mass in masses.items() if k >= least)) / sum(masses.values())
    law = {"type": "scipy", "name": f"nchypergeom_{name}"} | dict(zip(("M", "n", "N", "odds"), shapes, strict=True))
    assert_holds(row("tail", law, 1, event={"at_least": least}), mp.mpf(true.numerator) / true.denominator, 1e-9)


def test_a_count_that_underflows_is_refused_and_not_cut_short():
    with pytest.raises(ModelError, match="gives 0 for values that can occur"):
        scipy_law("zipfian", {"a": 120, "n": 1000})
    assert scipy_law("boltzmann", {"lambda_": 1, "N": 1000}).support == (0, 999)


def test_a_count_has_its_transform_at_scattered_points():
    z = np.random.default_rng(0).normal(size=(500, 2)) @ [1, 1j]
    z = 0.4 - 5 * np.abs(z.real) + 1j * z.imag
    found = scipy_law("logser", {"p": 0.6}).cgf(z[:, None])
    assert np.exp(found) == pytest.approx(special.log1p(-0.6 * np.exp(z)) / math.log(0.4), rel=1e-12, abs=0)
