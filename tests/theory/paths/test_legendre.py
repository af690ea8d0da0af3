import numpy as np
import pytest

from raresim_cli.model.laws.families.continuous import Gamma, Normal
from raresim_cli.model.laws.tabulated.scipy_law import scipy_law
from raresim_cli.theory.paths.costs import Leg, bent_cost, straight_cost
from raresim_cli.theory.paths.looks import cover, looks_of
from raresim_cli.theory.paths.sketch import sketch_of
from tests.estimators.walks.helpers import problem


def test_a_tabulated_cgf_gives_the_gamma_rate():
    law, slope = scipy_law("gengamma", {"a": 3, "c": 1}), np.geomspace(3.01, 60, 50)
    twist, cost = straight_cost(law, 1, np.full(50, 2.0), 2 * slope)
    assert sketch_of(law) is not None
    assert cost == pytest.approx(2 * (slope - 3 - 3 * np.log(slope / 3)), rel=1e-6)
    assert twist == pytest.approx(1 - 3 / slope, rel=1e-4)


def test_a_fractional_step_has_its_squared_share_of_the_variance():
    fraction, level = np.linspace(0.1, 1, 10), np.full(10, 7.0)
    _, cost = bent_cost(Normal(0.0, 1.0), -1, [Leg(np.full(10, 2.0)), Leg(np.ones(10), fraction)], level)
    assert cost == pytest.approx(49 / (2 * (2 + fraction**2)), rel=1e-10)


def test_lent_twists_bound_every_look_and_a_few_cover_them_all():
    law = Gamma(1.0, 1.0)
    looks = looks_of(problem(20_000, "k + 5 * sqrt(k) + 10", law=law, statistic="sum"))
    slope = looks.level / looks.step
    exact = looks.step * (slope - 1 - np.log(slope))
    assert np.all(looks.rate <= exact * (1 + 1e-9)) and np.all(looks.rate > exact - 0.1)
    groups = cover(law, looks, 1.0, 64)
    assert np.max([looks.exponent(law, group.twist) for group in groups], axis=0).min() >= exact.min() - 1.1
