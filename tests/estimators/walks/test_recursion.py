import math

import numpy as np
import pytest
from scipy.special import gammaincc, log_ndtr

from raresim_cli.estimators.contract import Budget
from raresim_cli.estimators.walks.auto import BoundaryAuto
from raresim_cli.estimators.walks.recursion import Recursion
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.families.continuous import Gamma, Laplace, Normal, Uniform
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.processes.joint import weighted_sum
from tests.estimators.walks.helpers import assert_bounded, problem, solve
from tests.estimators.walks.oracles import exponential_crossing, lattice_crossing, normal_crossing
from tests.model.building import per_path

LOG_10 = math.log(10)


@pytest.mark.parametrize(
    ("formula", "n", "log10_truth"),
    [
        ("1 + abs(2*t - 1)", 21, -10.74905393859972),
        ("1 + abs(2*t - 1)", 100, -44.96013799903642),
        ("1 + abs(t - 0.5)", 50, -22.42479478486502),
        ("sqrt(t)", 100, -21.403429726758027),
        ("sqrt(t) * (1 + 4*(t - 0.25)^2 * (t - 1)^2)", 100, -22.097805624835598),
    ],
)
def test_normal_steps(formula, n, log10_truth):
    prepared = assert_bounded(BoundaryAuto(), problem(n, formula), log10_truth * LOG_10, 1e-7, 1e-9)
    assert prepared.algorithm == "recursion"


def test_pocock_test():
    task = problem(5, "2.413 * sqrt(k)", "-2.413 * sqrt(k)", statistic="sum")
    assert_bounded(Recursion(), task, -1.3008369726452267 * LOG_10, 1e-8)


@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e20])
def test_both_sides_count_at_any_depth_and_scale(scale):
    task = problem(4, [None] * 3 + [140 * scale], [-70 * scale] + [None] * 3, Normal(0.0, scale), "sum")
    assert_bounded(Recursion(), task, math.log(2) + log_ndtr(-70), 1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_random_corridors_with_drift_and_gaps(seed):
    rng = np.random.default_rng(seed)
    n, mean = int(rng.integers(1, 9)), rng.normal()
    k = np.arange(1, n + 1)
    upper, lower = rng.uniform(-1, 8, n), -rng.uniform(1, 8, n)
    upper[:-1][rng.random(n - 1) < 0.3] = np.inf
    task = problem(n, upper + mean * k, lower + mean * k, Normal(mean, 1.0), "sum")
    assert_bounded(Recursion(), task, normal_crossing(upper, lower), 1e-8)


@pytest.mark.parametrize("formula", ["0.3 + 1.2*t + 0.5*t^2", "2.5", "0.2 + 2*t + (t > 0.5)"])
def test_exponential_steps(formula):
    task = problem(60, formula, law=Gamma(1.0, 1.0))
    assert_bounded(Recursion(), task, exponential_crossing(task.sides[0].levels(0, 60)), 1e-4)


def test_a_dip_in_the_first_step_is_a_lower_level_for_it():
    task = problem(1, "2 + 20 * abs(t - 0.25)", law=Laplace(0.0, 1.0), monitoring="polygonal")
    assert_bounded(Recursion(), task, -8 - math.log(2), 1e-6)


@pytest.mark.parametrize(("shape", "n"), [(0.06, 3), (0.1, 10), (0.5, 1)])
def test_the_bound_holds_beside_a_pole_of_the_density(shape, n):
    log_value, error, _ = solve(Recursion(), problem(n, 2e-3, law=Gamma(shape, 1.0), statistic="sum"), precision=1e-2)
    assert abs(log_value - math.log(gammaincc(shape * n, 2e-3))) <= error


def test_uniform_steps_near_their_edge():
    task = problem(6, 5.5, law=Uniform(0.0, 1.0), statistic="sum")
    assert_bounded(Recursion(), task, math.log(0.5**6 / 720), 1e-4)


@pytest.mark.parametrize(("span", "offset"), [(1.0, 0.0), (0.1, 0.0), (0.1, 0.7)])
def test_lattice_steps_with_ties(span, offset):
    values, chances, k = np.array([-2, 0, 1, 3]), np.array([0.4, 0.3, 0.2, 0.1]), np.arange(1, 41)
    upper, lower = 25 + k // 4, -45 + 0 * k
    law = Discrete(values * span + offset, chances)
    task = problem(40, upper * span + offset * k, lower * span + offset * k, law, "sum")
    assert_bounded(Recursion(), task, lattice_crossing(values, chances, upper, lower), 1e-9)


def test_a_boundary_that_only_the_largest_steps_reach():
    task = problem(30, 30, law=Discrete(np.array([-1.0, 1.0]), None), statistic="sum")
    assert_bounded(Recursion(), task, -30 * math.log(2), 1e-9)


@pytest.mark.parametrize(
    ("law", "upper", "log_truth"),
    [
        (weighted_sum([Gamma(1.0, 5.0), Gamma(1.0, 3.0)], np.array([1.0, -1.0])), 10, math.log(0.6) - 20),
        (Discrete(np.array([-1.0, 1.0]), np.array([0.7, 0.3])), 25, 25 * math.log(3 / 7)),
        (Discrete(np.array([0.0, 2.0]), np.array([0.7, 0.3])), "25 + k", 25 * math.log(3 / 7)),
    ],
)
def test_ruin(law, upper, log_truth):
    assert_bounded(Recursion(), problem(math.inf, upper, law=law, statistic="sum"), log_truth, 1e-4)


def test_a_mixture_drawn_once_a_path():
    law = per_path([Normal(0.0, 1.0), Normal(0.5, 1.0)], np.array([0.999, 0.001]))
    parts = [normal_crossing(np.full(8, 12.0)), normal_crossing(12 - 0.5 * np.arange(1, 9))]
    truth = np.logaddexp(parts[0] + math.log(0.999), parts[1] + math.log(0.001))
    assert_bounded(Recursion(), problem(8, 12, law=law, statistic="sum"), truth, 1e-8)


def test_precision_is_honoured():
    task = problem(10, 8, law=Laplace(0.0, 1.0), statistic="sum")
    assert solve(Recursion(), task, precision=1e-7)[1] <= 1e-7


def test_excessive_work_fails_and_auto_samples():
    task = problem(200_000, 0.005)
    with pytest.raises(NumericalFailure, match="too long"):
        Recursion().prepare(task, Budget())
    assert BoundaryAuto().prepare(task, Budget()).algorithm == "mixture"


def test_the_bound_allows_for_the_errors_of_a_table():
    law = Discrete.from_logs(np.array([[0.0], [1.0]]), np.log([0.9, 0.1]), np.array([0.0, 1e-6]))
    log_value, error, _ = solve(Recursion(), problem(3, 3, law=law, statistic="sum"))
    assert log_value == pytest.approx(math.log(1e-3))
    assert error >= 3e-6
