"""The solvers behind the verdicts, each against a closed form."""

import math

import numpy as np
import pytest

from raresim_cli.model.expression import Expression
from raresim_cli.model.laws.families.continuous import Gamma, Normal
from raresim_cli.model.laws.families.gaussian import multivariate_normal
from raresim_cli.model.sets.events import Region
from raresim_cli.theory.sets.certificate import rate_floor
from raresim_cli.theory.sets.local_minima import refine
from raresim_cli.theory.sets.moment_measure import moment_measure
from raresim_cli.theory.sets.rays import entry_twists
from raresim_cli.theory.sets.reduction import simplify

PLANE = multivariate_normal(np.zeros(2), np.eye(2))
PRODUCT = Expression("*", (Expression("name", name="x1"), Expression("name", name="x2")))
HYPERBOLA = simplify(Region(Expression(">=", (PRODUCT, Expression("number", value=2.0)))), 2)


def test_rays_end_on_the_edge_of_both_branches():
    twists = entry_twists(PLANE, HYPERBOLA)
    assert np.abs(twists.prod(axis=1) / 2 - 1).max() < 1e-5
    assert set(np.sign(twists[:, 0])) == {-1, 1}


def test_a_local_search_ends_at_the_likeliest_point():
    found = refine(PLANE, HYPERBOLA, np.zeros(2), np.array([4.0, 0.6]))
    assert found.rate == pytest.approx(2, rel=1e-9)
    assert found.point == pytest.approx([math.sqrt(2)] * 2, rel=1e-4)


def test_branch_and_bound_proves_a_true_floor_and_no_false_one():
    assert rate_floor(PLANE, HYPERBOLA, 1.99)[0] == 1.99
    floor, suspects = rate_floor(PLANE, HYPERBOLA, 2.5)
    assert floor <= 2
    assert len(suspects)


@pytest.mark.parametrize("x", [-3.0, 0.0, 1.0, 6.0])
def test_the_conjugate_of_a_second_moment(x):
    """For a unit shift, p^2 / q is e times the normal density of mean -1."""
    twist, rate = moment_measure(Normal(0.0, 1.0), Normal(1.0, 1.0), 2, np.array([x])).conjugate(x)
    assert twist == pytest.approx(x + 1, abs=1e-6)
    assert rate == pytest.approx((x + 1) ** 2 / 2 - 1, abs=1e-9)


def test_the_conjugate_of_a_measure_with_infinite_mass():
    """p^4 / q^3 is exp(11 x) / 125, which only a twist under -11 makes finite."""
    twist, rate = moment_measure(Gamma(1.0, 1.0), Gamma(1.0, 5.0), 4, np.array([0.2])).conjugate(0.2)
    assert (twist, rate) == pytest.approx((-16, -3.2 + math.log(625)), abs=1e-6)
