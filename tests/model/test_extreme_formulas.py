"""Laws at parameters where the formulas of SciPy or the samplers of NumPy give out."""

import math

import mpmath as mp
import numpy as np
import pytest
from scipy import stats

from raresim_cli.model.laws.families.continuous import ChiSquared, Gamma
from raresim_cli.model.laws.families.counts import Poisson
from raresim_cli.model.laws.tabulated import scipy_law as scipy_laws
from raresim_cli.model.laws.tabulated.stable_formulas import STABLE_FORMULAS
from raresim_cli.model.numerics.draws import multinomial
from tests.truth import assert_holds, gamma_density, poisson_mass, row

COMMITTEE = {"M": 10**9, "n": 333333333, "N": 800}


def committee_mass(k):
    total, marked, draws = COMMITTEE.values()
    return mp.binomial(marked, k) * mp.binomial(total - marked, draws - k) / mp.binomial(total, draws)


@pytest.mark.parametrize(
    ("name", "parameters", "event", "log10"),
    [
        ("hypergeom", COMMITTEE, {"at_least": 400}, -21.712905263567105),
        ("norminvgauss", {"a": 50, "b": -5}, {"above": 0.7}, -7.642849085549144),
        ("norminvgauss", {"a": 100, "b": 50}, {"above": 1.1}, -4.133518734860569),
    ],
)
def test_tails_that_scipy_blurs_or_cannot_place(name, parameters, event, log10):
    found = row("tail", {"type": "scipy", "name": name} | parameters, 1, event=event)
    assert_holds(found, mp.mpf(10) ** log10, 1e-10, 1e-13)


@pytest.mark.parametrize(
    ("name", "shapes"),
    [
        ("hypergeom", (30, 12, 25)),
        ("betabinom", (20, 0.3, 4.5)),
        ("nhypergeom", (30, 12, 4)),
        ("logser", (0.6,)),
        ("norminvgauss", (2, -1)),
    ],
)
def test_stable_formulas_agree_with_scipy_where_it_is_sound(name, shapes):
    known = getattr(stats, name)(*shapes)
    x = np.arange(max(known.support()[0], -20), min(known.support()[1], 20) + 1.0)
    true = known.logpdf(x) if name == "norminvgauss" else known.logpmf(x)
    assert STABLE_FORMULAS[name](x, *shapes) == pytest.approx(true, abs=1e-12)


@pytest.fixture
def scipy_alone(monkeypatch):
    """The general defences, without the stable formulas that spare some laws the need of them."""
    monkeypatch.setattr(scipy_laws, "STABLE_FORMULAS", {})
    monkeypatch.setattr(scipy_laws, "_tabulated", scipy_laws._tabulated.__wrapped__)
    return scipy_laws.scipy_law


def test_the_noise_of_a_formula_is_in_the_error_of_each_mass(scipy_alone):
    law = scipy_alone("hypergeom", COMMITTEE)
    for k in range(0, 800, 40):
        assert abs(law.log_probabilities[k] - mp.log(committee_mass(k))) <= law.errors[k] < 1e-3


@pytest.mark.parametrize(("a", "b"), [(50, -5), (100, 50), (400, 390)])
def test_a_light_tail_is_found_without_scipys_root_finder(scipy_alone, a, b):
    law, theta = scipy_alone("norminvgauss", {"a": a, "b": b}), np.array([2.0])
    assert (
        abs(law.cgf(theta) - (math.sqrt(a**2 - b**2) - math.sqrt(a**2 - (b + 2) ** 2))) <= law.cgf_error(theta) < 1e-9
    )


@pytest.mark.parametrize(
    "law", [ChiSquared(1, 1e16), ChiSquared(0.2, 1e22), ChiSquared(5, 1e18), Gamma(1e18, 1), Poisson(1e20)]
)
def test_huge_parameters_are_sampled_into_the_tails(law):
    z = (law.sample(np.random.default_rng(0), 200_000)[:, 0] - law.mean[0]) / math.sqrt(law.hessian(np.zeros(1))[0, 0])
    for level in (1.0, 3.0):
        expected = 2 * stats.norm.sf(level) * len(z)
        assert abs((np.abs(z) > level).sum() - expected) < 4 * math.sqrt(expected)


def test_huge_multinomial_counts():
    chances = np.array([0.5, 3e-15, 0.2, 0.3 - 3e-15])
    drawn = multinomial(np.random.default_rng(0), np.full(100_000, 1e15), chances)
    z = (drawn - 1e15 * chances) / np.sqrt(1e15 * chances * (1 - chances))
    assert (drawn.sum(axis=1) == 1e15).all()
    assert np.abs(z.mean(axis=0)).max() < 0.015 and np.abs(z.std(axis=0) - 1).max() < 0.015


@pytest.mark.parametrize(
    ("df", "noncentrality", "x"), [(0.5, 3, 0.1), (4000, 50, 4300), (300, 1e-3, 20), (1, 1e12, 1e12 + 6e6)]
)
def test_the_noncentral_density_at_any_size(df, noncentrality, x):
    if df == 1:
        true = mp.npdf(mp.sqrt(x) - mp.sqrt(noncentrality)) / (2 * mp.sqrt(x))
    else:
        true = (
            sum(
                poisson_mass(mp.mpf(noncentrality) / 2, j) * gamma_density(df / 2 + j, mp.mpf(x) / 2)
                for j in range(200)
            )
            / 2
        )
    found = ChiSquared(df, noncentrality).log_density(np.array([float(x)]))
    assert found == pytest.approx(float(mp.log(true)), rel=1e-12)
