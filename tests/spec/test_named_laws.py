"""Each named law against its textbook formula."""

import math

import numpy as np
import pytest

from raresim_cli.spec.errors import SpecError
from raresim_cli.spec.load import load_plan


def law_of(distribution):
    spec = {"distribution": distribution, "n": 1, "event": {"above": 1}, "methods": "naive"}
    return load_plan(spec, "tail").cases[0].problem.total


def lognormal(x, mu, sigma):
    return math.exp(-((math.log(x) - mu) ** 2) / (2 * sigma**2)) / (x * sigma * math.sqrt(2 * math.pi))


@pytest.mark.parametrize(
    ("distribution", "x", "density"),
    [
        ({"type": "lognormal", "mu": 1, "sigma": 2}, 3, lognormal(3, 1, 2)),
        ({"type": "lognormal", "mean": 4, "sd": 3}, 3, lognormal(3, math.log(3.2), math.sqrt(math.log(25 / 16)))),
        ({"type": "pareto", "shape": 3, "minimum": 2}, 4, 3 * 2**3 / 4**4),
        ({"type": "lomax", "shape": 3, "scale": 2}, 4, 1.5 / 3**4),
        ({"type": "generalized_pareto", "shape": 0.5, "scale": 2, "loc": 1}, 5, 0.5 / 2**3),
        ({"type": "generalized_pareto", "shape": 0, "scale": 2, "loc": 1}, 5, 0.5 * math.exp(-2)),
        ({"type": "generalized_pareto", "shape": -0.5}, 1, 0.5),
        ({"type": "weibull", "shape": 0.5, "scale": 2}, 8, math.exp(-2) / 8),
        ({"type": "weibull", "shape": 1, "scale": 2}, 8, math.exp(-4) / 2),
        ({"type": "student_t", "df": 2, "loc": 1, "scale": 3}, 4, 3**-2.5),
        ({"type": "beta", "a": 2, "b": 3}, 0.25, 12 * 0.25 * 0.75**2),
    ],
)
def test_density(distribution, x, density):
    assert law_of(distribution).log_density(np.array([float(x)])) == pytest.approx(math.log(density), abs=1e-11)


@pytest.mark.parametrize(
    ("distribution", "k", "mass"),
    [
        ({"type": "geometric", "p": 0.2}, 3, 0.8**2 * 0.2),
        ({"type": "hypergeometric", "population": 10, "marked": 4, "draws": 3}, 2, 6 * 6 / 120),
    ],
)
def test_mass(distribution, k, mass):
    assert law_of(distribution).log_mass(np.array([float(k)])) == pytest.approx(math.log(mass), abs=1e-11)


@pytest.mark.parametrize(
    ("of", "mean"),
    [
        ({"type": "lognormal", "mean": [1, 2, 4], "sd": 1}, 7),
        ({"type": "pareto", "shape": [3, 5], "minimum": [2, 4]}, 8),
        ({"type": "geometric", "p": [0.5, 0.25]}, 6),
        ({"type": "hypergeometric", "population": 10, "marked": [1, 4], "draws": 3}, 1.5),
    ],
)
def test_lists_give_a_term_each(of, mean):
    assert law_of({"type": "sum", "of": of}).mean[0] == pytest.approx(mean, rel=1e-10)


@pytest.mark.parametrize(
    ("distribution", "message"),
    [
        ({"type": "lognormal", "mu": 0, "sd": 1}, "either mu and sigma.*found mu and sd"),
        ({"type": "lognormal", "mu": 0, "sigma": 0}, "sigma must be positive"),
        ({"type": "lognormal", "mu": 5000, "sigma": 1}, "mean of the logarithm"),
        ({"type": "pareto", "shape": 2, "minimum": -1}, "minimum must be positive"),
        ({"type": "student_t", "df": 0}, "df must be positive"),
        ({"type": "geometric", "p": 0}, "p must be above 0"),
        ({"type": "hypergeometric", "population": 5, "marked": 6, "draws": 1}, "marked .6. is more than"),
        ({"type": "hypergeometric", "population": 5, "marked": 2, "draws": 1.5}, "draws must be a whole number"),
    ],
)
def test_an_error_names_the_users_key(distribution, message):
    with pytest.raises(SpecError, match=message):
        law_of(distribution)
