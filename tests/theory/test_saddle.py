"""Conjugate twists and dominating points against closed forms."""

import math

import numpy as np
import pytest

from raresim_cli.model.laws.families.continuous import Gamma, Normal
from raresim_cli.model.laws.families.counts import Binomial, Poisson
from raresim_cli.model.laws.families.gaussian import multivariate_normal
from raresim_cli.model.processes.joint import stacked
from raresim_cli.model.sets.events import Paraboloid, Polyhedron
from raresim_cli.theory.saddle import conjugate_twist, dominating_point, unit_twist

CASES = [
    (Normal(0.0, 1e-20), np.array([-1e-10, 3e-20, 1.0]), lambda x: (x * 1e20) ** 2 / 2),
    (Gamma(1.0, 1.0), np.array([1e-30, 0.5, 2, 1e6]), lambda x: x - 1 - np.log(x)),
    (Poisson(1e-9), np.array([1e-12, 1, 1e9]), lambda x: x * np.log(x / 1e-9) - x + 1e-9),
    (Binomial(1, 1e-20), np.array([0.01, 0.999]), lambda x: x * np.log(x / 1e-20) + (1 - x) * np.log1p(-x)),
]


def above(normals, levels):
    return Polyhedron.closed(np.array(normals, float), np.array(levels, float), np.full(len(levels), np.inf))


@pytest.mark.parametrize(("law", "x", "rate"), CASES)
def test_both_routes_give_the_rate_function(law, x, rate):
    np.testing.assert_allclose(conjugate_twist(law, x)[1], rate(x), rtol=1e-9)
    for at in x:
        sign = math.copysign(1, at - law.mean[0])
        assert dominating_point(law, above([[sign]], [sign * at])).rate == pytest.approx(rate(at), rel=1e-9, abs=0)


def test_the_edges_of_the_support():
    rates = conjugate_twist(Binomial(1, 0.25), np.array([-1, 0, 1, 2]))[1]
    np.testing.assert_allclose(rates, [np.inf, -math.log(0.75), -math.log(0.25), np.inf])
    assert dominating_point(Binomial(1, 0.25), above([[1]], [1])).rate == pytest.approx(math.log(4))
    assert dominating_point(Gamma(1.0, 1.0), above([[-1]], [0])).rate == math.inf


def test_random_polyhedra_meet_the_optimality_conditions():
    from scipy.optimize import nnls

    rng = np.random.default_rng(1)
    for _ in range(50):
        normals, inside = rng.normal(size=(6, 3)), 3 * rng.normal(size=3)
        levels = normals @ inside - rng.random(6)
        found = dominating_point(multivariate_normal(np.zeros(3), np.eye(3)), above(normals, levels))
        slack = normals @ found.point - levels
        assert slack.min() > -1e-9
        assert nnls(normals.T * (slack < 1e-8), found.point)[1] < 1e-8
        assert found.rate == pytest.approx(found.point @ found.point / 2)


def test_sets_out_of_reach():
    plane = stacked([Gamma(1.0, 1.0), Normal(0.0, 1.0)])
    assert dominating_point(plane, above([[-1, 1], [-1, -1]], [1, 1])).rate == math.inf
    assert dominating_point(plane, above([[0, 1], [1, 0], [-1, -1]], [3, 3, -5])).rate == math.inf


def test_a_slope_may_leave_no_minimum():
    assert dominating_point(Gamma(1.0, 1.0), above([[1]], [10]), np.array([-9.0])).rate == -math.inf
    bounded = dominating_point(Gamma(1.0, 1.0), above([[-1]], [-0.1]), np.array([-9.0]))
    assert bounded.rate == pytest.approx(0.1 - 1 - math.log(0.1) - 0.9)


def test_a_paraboloid_off_the_axis():
    found = dominating_point(multivariate_normal(np.zeros(2), np.eye(2)), Paraboloid(np.array([1.0, 2.0]), np.ones(1)))
    y = np.linspace(0, 2, 200_001)
    assert found.rate == pytest.approx(np.min((1 + (y - 2) ** 2) ** 2 + y**2) / 2, rel=1e-9)


def test_the_twist_itself_and_where_it_stops():
    twists = conjugate_twist(Gamma(3.0, 2.0), np.array([-1, 0, 1e-3, 1.5, 1e4]))[0]
    np.testing.assert_allclose(twists, [-np.inf, -np.inf, 2 - 3e3, 0, 2 - 3e-4], rtol=1e-12)
    found = dominating_point(Poisson(2.0), above([[1]], [50]))
    np.testing.assert_allclose([found.twist[0], found.point[0]], [math.log(25), 50], rtol=1e-7)


def test_a_unit_twist_is_moderate():
    assert unit_twist(Normal(7.0, 1e-9), np.ones(1)) == pytest.approx(1e9)
    assert unit_twist(Gamma(0.01, 1.0), np.ones(1)) == 0.5  # half of the domain, where 1 / sd is 10
    rare = Binomial(1, 1e-20)
    assert 0 < float(rare.cgf(np.array([unit_twist(rare, np.ones(1))]))) <= 4
