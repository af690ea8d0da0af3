import math

import numpy as np
import pytest
from scipy.special import log_ndtr

from raresim_cli.estimators.contract import Budget
from raresim_cli.estimators.walks.auto import BoundaryAuto
from raresim_cli.estimators.walks.mixture import BoundaryMixture
from raresim_cli.estimators.walks.naive import BoundaryNaive
from raresim_cli.estimators.walks.path_twist import PathTwist
from raresim_cli.estimators.walks.step_twist import StepTwist
from raresim_cli.model.boundaries.crossing import Boundary
from raresim_cli.model.laws.families.continuous import Laplace, Normal
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.theory.paths.likely import likely_columns, most_likely_paths
from raresim_cli.theory.paths.profile import limit_profile
from tests.estimators.walks.helpers import boundary, problem
from tests.estimators.walks.oracles import lattice_crossing

TWO_TIMES = "max(0.3, sqrt(t) * (1 + 4*(t - 0.25)^2 * (t - 1)^2))"


def verdict(method, task, nu=2):
    return method.judge(task, [nu])[0]


@pytest.mark.parametrize(
    ("method", "formula", "growth", "sadowsky"),
    [
        (PathTwist(), "1 + abs(2*t - 1)", 0, "not applicable"),
        (StepTwist(), "1 + abs(2*t - 1)", 0, "holds"),
        (PathTwist(), "1 + abs(t - 0.5)", 0.875, "not applicable"),
        (StepTwist(), "1 + abs(t - 0.5)", 0, "holds"),
        (StepTwist(), "1 + abs(t - 0.5) - 0.02 * (2*t - 1)^4", 0, "fails"),
        (StepTwist(), "1 + abs(t - 0.5) - 0.06 * (2*t - 1)^4", 0.0832, "fails"),
        (BoundaryMixture(), TWO_TIMES, 0, "not applicable"),
        (BoundaryAuto(), "sqrt(t)", 0, "not applicable"),
        (BoundaryNaive(), "1 + abs(t - 0.5)", 1, "not applicable"),
    ],
)
@pytest.mark.parametrize(("mean", "sd"), [(0.0, 1.0), (-3e-9, 1e-9)])
def test_growth_whatever_the_drift_scale_and_side(method, formula, growth, sadowsky, mean, sd):
    law = Normal(mean, sd)
    for task in (
        problem(100, f"({mean}) * t + {sd} * ({formula})", law=law),
        problem(100, lower=f"({mean}) * t - {sd} * ({formula})", law=law),
    ):
        found = verdict(method, task)
        assert found.verdict == ("inefficient" if growth else "efficient")
        assert found.sample_growth == pytest.approx(growth, rel=1e-5)
        assert found.sadowsky == sadowsky


def test_the_witness_is_the_papers_bent_path():
    found = verdict(PathTwist(), problem(100, "1 + abs(t - 0.5)"))
    assert found.witness["crossing_time"] == 1
    assert np.allclose(found.witness["path"], [[0, 0], [0.5, 0.25], [1, 1.5]])
    assert found.recommendation == "step-twist"


def test_a_twist_can_have_a_variance_and_no_stable_error_bars():
    found = verdict(StepTwist(), problem(100, "1 + abs(t - 0.5) - 0.02 * (2*t - 1)^4"), 4)
    assert found.sample_growth == pytest.approx((4 - 1.48**2 / 2 - 3 * 0.96) / 3)
    assert "unstable" in found.reason


def test_two_most_likely_times_are_both_found():
    task = problem(100, TWO_TIMES)
    assert likely_columns(task)["most_likely_points"] == pytest.approx([0.25, 1], abs=1e-6)
    assert np.allclose(
        [ends for path in most_likely_paths(task) for ends in path], [[0, 25], [0, 0.5], [0, 100], [0, 1]]
    )
    for method in (PathTwist(), StepTwist()):
        assert "not unique" in verdict(method, task).reason


def test_a_far_side_matters_only_when_near_enough():
    assert verdict(StepTwist(), problem(10, 1, -3.01)).verdict == "efficient"
    assert verdict(StepTwist(), problem(10, 1, -2)).sample_growth == pytest.approx(1 - (2 - 2 - 0.5))


def test_failed_assumptions_are_named():
    assert "touches 0" in verdict(StepTwist(), problem(100, "sqrt(t)")).reason
    found = verdict(PathTwist(), problem(100, 1, law=Laplace(0.0, 1.0)), 4)
    assert (found.verdict, found.sample_growth) == ("inefficient", None)
    assert "infinite" in found.reason


def test_a_sweep_over_n_shares_one_profile():
    law, upper = Normal(0.0, 1.0), boundary("1 + t")
    assert limit_profile(problem(10, upper, law=law)) is limit_profile(problem(99, upper, law=law))


@pytest.mark.parametrize("nu", [2, 3])
def test_predicted_step_twist_growth_matches_exact_moments(nu):
    law, table = Discrete(np.array([-1.0, 1.0]), None), Boundary.table([0, 0.25, 0.75, 1], [0.9, 0.2, 0.7, 0.44])
    found = verdict(StepTwist(), problem(100, table, law=law), nu)

    def log_excess(n):
        task = problem(n, table, law=law)
        theta, levels = StepTwist().prepare(task, Budget()).details["twist"], task.sides[0].levels(0, n)

        def log_weight(k, position):
            return (nu - 1) * (k * math.log(math.cosh(theta)) - theta * position)

        moment, mean = (lattice_crossing([-1, 1], [0.5, 0.5], levels, log_weight=w) for w in (log_weight, None))
        return (moment - nu * mean) / (nu - 1)

    # The second difference over doublings of n cancels any power of n beside the exponential.
    growth = (log_excess(1600) - 2 * log_excess(800) + log_excess(400)) / 400
    assert found.verdict == "inefficient"
    assert growth == pytest.approx(found.sample_growth, rel=0.03)


@pytest.mark.parametrize("nu", [2, 3])
def test_predicted_path_twist_growth_matches_exact_moments(nu):
    """With looks at t = 1/2 and 1, the moment is a normal probability under the opposite twist, within a factor 2."""
    task = problem(2, Boundary.table([0, 0.5, 0.75, 1], [np.inf, 1, np.inf, 1.5]))
    n, against = 10**6, -2 * (nu - 1)
    log_moment = n / 2 * (against**2 / 2 + (nu - 1) * 2) + max(
        log_ndtr(-(level - against / 2) * math.sqrt(n / time)) for time, level in ((0.5, 1), (1, 1.5))
    )
    growth = (log_moment - nu * log_ndtr(-math.sqrt(2 * n))) / (nu - 1) / n
    assert verdict(PathTwist(), task, nu).sample_growth == pytest.approx(growth, rel=1e-4)


def test_a_crossing_by_one_huge_first_step_is_outside_the_theorems():
    found = verdict(StepTwist(), problem(40, "0.2 + 1.2 * sqrt(t)", law=Laplace(0.0, 1.0)))
    assert (found.verdict, found.recommendation) == ("undetermined", "mixture")
    assert "at once" in found.reason


def test_only_a_single_look_has_a_dominating_point():
    assert verdict(PathTwist(), problem(100, "1 + abs(2*t - 1)"), 4).has_dominating_point is False
    assert verdict(StepTwist(), problem(3, [None, 2, None])).has_dominating_point is True


def test_a_witness_does_not_cross_before_its_time():
    """The straight line to -2 at t = 1 would give -0.5, but it meets the lower side at t = 3/8."""
    found = verdict(StepTwist(), problem(100, 1, Boundary.table([0, 0.5, 0.5, 1], [-0.75, -0.75, -2, -2])))
    assert found.moment_rate == pytest.approx(0.75**2 - 0.75 - 0.25, abs=1e-6)
    assert found.witness["crossing_time"] == pytest.approx(0.5)
