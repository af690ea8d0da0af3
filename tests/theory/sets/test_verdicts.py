"""Verdicts against closed forms, and predicted against exactly computed moment growth."""

import math

import mpmath as mp
import numpy as np
import pytest

from raresim_cli.model.laws.families.continuous import Gamma, Laplace, Normal
from raresim_cli.model.laws.families.counts import Binomial, Poisson
from raresim_cli.model.laws.families.gaussian import multivariate_normal
from raresim_cli.model.laws.tabulated.clipping import clipped
from raresim_cli.model.processes.joint import stacked
from raresim_cli.model.processes.markov import markov_additive
from raresim_cli.model.sets.events import AnyOf, Paraboloid, Region
from raresim_cli.spec.formula import parse_formula
from raresim_cli.theory.sets.covering import judge_cover
from raresim_cli.theory.sets.landscape import landscape
from raresim_cli.theory.sets.proposals import variance_rate_function
from raresim_cli.theory.sets.structure import independent_axes
from raresim_cli.theory.sets.verdicts import guard_proposal, guard_twist, judge_proposal, judge_twist
from tests.model.building import mapped, per_path
from tests.truth import gamma_tail, normal_tail

NORMAL = Normal(0.0, 1.0)
PLANE = multivariate_normal(np.zeros(2), np.eye(2))
ERLANG = per_path([Gamma(1.0, 1.0), Gamma(1.0, 0.2)], np.array([0.5, 0.5])).limit


def where(text, unit=1.0):
    return Region(parse_formula(text, [f"x{j}" for j in (1, 2)]), unit)


def decay_rate(moment, n=400):
    """Of a sequence like n^a exp(-rate n); the power cancels."""
    return float(2 * mp.log(moment(2 * n)) - mp.log(moment(n)) - mp.log(moment(4 * n))) / n


@pytest.mark.parametrize("nu", [2, 2.5, 4])
@pytest.mark.parametrize(("lower", "twist"), [(-1.5, 1), (-3.5, 1), (-9, 1), (-9, 0.5), (-9, 1.7), (-2, 0)])
def test_normal_moments_grow_as_predicted(nu, lower, twist):
    def moment(n):
        shift, root = (nu - 1) * twist, mp.sqrt(n)
        tails = normal_tail((1 + shift) * root) + normal_tail(-(lower + shift) * root)
        return mp.exp(n * (shift**2 + shift * twist) / 2) * tails

    (found,) = judge_twist(NORMAL, where(f"x1 >= 1 or x1 <= {lower}"), (twist,), [nu])
    exact = decay_rate(moment, 40000)
    assert found.moment_rate == pytest.approx(exact, abs=1e-6)
    assert (found.verdict, found.sadowsky) == (
        ("efficient", "holds") if exact > nu / 2 - 1e-5 else ("inefficient", "fails")
    )


@pytest.mark.parametrize("nu", [2, 4])
def test_moments_grow_as_predicted_under_a_rate_that_is_not_convex(nu):
    twist = mp.mpf(1) / 10

    def moment(n):
        def part(rate):
            tilted = rate + (nu - 1) * twist
            below = mp.gammainc(n, 0, tilted * n / 10, regularized=True)
            return (rate / tilted) ** n * (below + gamma_tail(n, 10 * n * tilted))

        return ((1 - twist) ** -n + 2**n) ** (nu - 1) * (part(mp.mpf(1)) + part(mp.mpf(1) / 5))

    (found,) = judge_twist(ERLANG, where("x1 < 0.1 or x1 > 10"), None, [nu])
    assert found.moment_rate == pytest.approx(decay_rate(moment), abs=1e-4)
    assert (found.verdict, found.sadowsky) == ("efficient" if nu == 2 else "inefficient", "not applicable")
    assert ("unstable" in found.reason) == (nu == 4)


def test_moments_grow_as_predicted_for_a_markov_chain():
    transition, twist = np.array([[0.9, 0.1], [0.4, 0.6]]), 0.2
    chain = markov_additive(transition, np.array([1.0, 0.0]), [[Binomial(1, 0.0), Binomial(1, 1.0)]] * 2)

    def moment(n):
        masses = np.zeros((2, n + 1))
        masses[0, 0] = 1
        for _ in range(n):
            masses = transition.T @ masses
            masses[1] = np.roll(masses[1], 1)
        masses, ratios = masses.sum(axis=0), np.exp(twist * np.arange(n + 1))
        return masses @ ratios * (masses / ratios)[6 * n // 10 :].sum()

    (found,) = judge_twist(chain.limit, where("x1 >= 0.6"), (twist,), [2])
    assert found.verdict == "inefficient" and found.moment_rate == pytest.approx(decay_rate(moment), abs=1e-4)


@pytest.mark.parametrize("dim", [1, 2])
def test_a_twist_far_beyond_the_mirrored_domain_is_efficient_on_an_orthant(dim):
    event = where(" and ".join(f"x{j + 1} < 1e-30" for j in range(dim)))
    assert {v.verdict for v in judge_twist(stacked([Gamma(1.0, 1.0)] * dim), event, None, [2, 4])} == {"efficient"}


def test_an_infinite_moment_has_no_growth_rate():
    event, law = where("x1 < 0.1 or x1 > 10"), Gamma(1.0, 1.0)
    (found,) = judge_twist(law, event, None, [2])
    assert (found.verdict, found.sample_growth) == ("inefficient", None) and "infinite" in found.reason
    assert "use mixture" in str(guard_twist(law, event, None)[0])


@pytest.mark.parametrize(
    ("event", "rate", "points", "dominated"),
    [
        (where("x1 >= 1 + x2^2"), 0.5, 1, True),
        (where("abs(x1 * x2) >= 1"), 1.0, 4, False),
        (where("x1 >= 1 or x2 >= 2.1"), 0.5, 1, False),
        (where("x1 >= 1 or (x1 >= 2 and x2 > 5)"), 0.5, 1, True),
        (Paraboloid(np.array([1.0, 0.0]), np.array([-0.1])), 0.5, 1, False),
        (Paraboloid(np.array([1.0, 0.0]), np.array([-1.0])), 0.375, 2, False),
        (where("x1 + 9 * exp(-1e6 * ((x1 + 0.6)^2 + (x2 - 0.8)^2)) >= 3"), 0.5 * (1 - 0.000957) ** 2, 1, False),
        (AnyOf((where("x1 > 1"), where("x1^2 + x2^2 < 1"))), 0.0, 1, True),
    ],
)
def test_most_likely_points_in_the_plane(event, rate, points, dominated):
    found = landscape(PLANE, event)
    assert found.conclusive and found.rate == pytest.approx(rate, rel=1e-5)
    assert (len(found.points), found.has_dominating_point) == (points, dominated)


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_a_circle_defeats_one_twist_but_not_a_mixture_in_any_units(unit):
    law, event = multivariate_normal(np.zeros(2), unit**2 * np.eye(2)), where("x1^2 + x2^2 >= 1", unit)
    assert judge_twist(law, event, None, [2])[0].sample_growth == pytest.approx(2.0, rel=1e-6)
    assert judge_cover(law, event, [2], all_round=True)[0].verdict == "efficient"


def test_an_unsure_search_gives_no_verdict():
    law, event = PLANE, where("x1 + 1e6 * (sin(x2) - sin(x2)) >= 1")
    assert judge_twist(law, event, None, [2])[0].verdict == "undetermined"
    assert "could not be shown" in str(guard_twist(law, event, None)[0])


def test_unreachable_sets_and_edges_of_the_support():
    assert landscape(Gamma(2.0, 1.0), where("x1 <= 0")).rate == math.inf
    assert landscape(Binomial(1, 0.3), where("x1 > 1")).rate == math.inf
    (found,) = judge_twist(Binomial(1, 0.3), where("x1 >= 1"), None, [2])
    assert found.rate == pytest.approx(-math.log(0.3))
    assert (found.verdict, found.sadowsky) == ("efficient", "not applicable")


@pytest.mark.parametrize(
    ("law", "proposal", "twist", "text"),
    [
        (Normal(0.0, 1e-20), Normal(1e-20, 1e-20), (1e20,), "x1 >= 1e-20"),
        (NORMAL, Normal(0.5, 1.0), (0.5,), "abs(x1) >= 1"),
        (Gamma(0.5, 1.0), Gamma(0.5, 0.25), (0.75,), "x1 >= 2"),
        (Gamma(1.0, 1.0), Gamma(1.0, 5.0), (-4.0,), "x1 <= 0.2"),
        (Gamma(1.0, 1.0), Gamma(1.0, 5.0), (-4.0,), "x1 <= 0.2 or x1 > 9"),
        (Gamma(1.0, 1.0), Gamma(1.0, 1e30), (1 - 1e30,), "x1 <= 1e-30"),
        (Poisson(2.0), Poisson(5.0), (math.log(2.5),), "x1 >= 5"),
        (Binomial(3, 0.5), Binomial(3, 0.75), (math.log(3),), "x1 >= 2"),
        (PLANE, multivariate_normal(np.array([1.0, 0.2]), np.eye(2)), (1.0, 0.2), "x1 >= 1"),
        (stacked([Gamma(1.0, 1.0)] * 2), stacked([Gamma(1.0, 0.5)] * 2), (0.5, 0.5), "x1 + x2 >= 4"),
    ],
)
def test_a_proposal_that_is_a_twist_has_its_verdict(law, proposal, twist, text):
    event = where(text)
    pairs = zip(judge_proposal(law, proposal, event, [2, 4]), judge_twist(law, event, twist, [2, 4]), strict=True)
    for found, expected in pairs:
        assert found.verdict == expected.verdict
        assert found.moment_rate == pytest.approx(expected.moment_rate, abs=1e-7)


@pytest.mark.parametrize(
    ("law", "proposal"), [(NORMAL, Normal(1.0, 0.7)), (Gamma(1.0, 1.0), Gamma(3.0, 1.0)), (Laplace(0.0, 1.0), NORMAL)]
)
def test_a_proposal_with_thin_tails_has_an_infinite_variance(law, proposal):
    assert "infinite variance" in str(guard_proposal(law, proposal, where("x1 >= 2"))[0])


def test_the_variance_rate_function_of_a_wider_normal():
    points, precision = np.linspace(-2, 3, 7), 2 - 1 / 4
    exact = precision * points**2 / 2 - math.log(2 / math.sqrt(precision))
    np.testing.assert_allclose(variance_rate_function(NORMAL, Normal(0.0, 2.0), points), exact, atol=1e-8)


def test_the_laplace_mean_shift_is_not_efficient():
    law, shifted = (clipped(Laplace(loc, 1.0), -1.0, 1.0) for loc in (-1.0, 0.0))
    (found,) = judge_proposal(law, shifted, where("x1 >= 0"), [2])
    assert found.sample_growth == pytest.approx(0.1035855, rel=1e-4) and found.recommendation == "oet"


def test_independent_axes_are_found_behind_a_linear_map_only_if_they_exist():
    matrix = np.array([[1.0, 2.0], [0.5, -1.0]])
    axes = independent_axes(mapped(stacked([Gamma(1.0, 1.0), Gamma(3.0, 2.0)]), matrix))
    assert (np.abs(axes @ matrix) < 1e-9).sum() == 2
    assert independent_axes(mapped(stacked([Gamma(1.0, 1.0)] * 3), np.array([[1.0, 1, 0], [0, 1, 1]]))) is None
