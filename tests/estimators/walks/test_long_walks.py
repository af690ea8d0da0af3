"""Walks of many steps, which are taken in strides."""

import math

import numpy as np
import pytest
from scipy.special import log_ndtr, ndtr
from scipy.stats import binom

from raresim_cli.estimators.walks.auto import BoundaryAuto
from raresim_cli.estimators.walks.mixture import BoundaryMixture
from raresim_cli.estimators.walks.naive import BoundaryNaive
from raresim_cli.estimators.walks.recursion import Recursion
from raresim_cli.estimators.walks.step_twist import StepTwist
from raresim_cli.model.laws.families.continuous import Gamma, Normal
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.processes.joint import weighted_sum
from raresim_cli.theory.paths.looks import looks_of
from tests.estimators.walks.helpers import assert_sampled, problem, solve

FAIR = Discrete(np.array([-1.0, 1.0]), None)


@pytest.mark.parametrize(
    ("method", "n", "level"),
    [(BoundaryNaive(), 4000, 60), (StepTwist(), 20_000, 1500), (BoundaryAuto(), 335_200, 2000)],
)
def test_strides_miss_no_crossing_that_reflection_counts(method, n, level):
    ends = binom(n, 0.5)
    truth = 2 * ends.sf((n + level) // 2) + ends.pmf((n + level) // 2)
    task = problem(n, lower=-level, law=FAIR, statistic="sum")
    assert assert_sampled(method, task, math.log(truth), 0.04, 4000).cost < n


def test_strides_see_both_sides_and_a_short_notch():
    task = problem(3000, "200 - 110 * (k > 1500) * (k < 1504)", "-60 - 0.05 * k", Normal(0.01, 1.0), "sum")
    sampler = assert_sampled(BoundaryMixture(), task, solve(Recursion(), task, precision=1e-3)[0], 0.03, 6000)
    assert all(twist.strides for twist in sampler.twists)


@pytest.mark.parametrize("capital", [400, 20_000])
def test_mixture_samples_deep_ruin_in_strides(capital):
    law = weighted_sum([Gamma(1.0, 1.0), Gamma(1.0, 0.9)], np.array([1.0, -1.0]))
    task = problem(math.inf, capital, law=law, statistic="sum")
    assert assert_sampled(BoundaryMixture(), task, math.log(0.9) - 0.1 * capital, 0.003, 2000).twists[0].strides


@pytest.mark.parametrize("n", [3000, 100_000])
def test_equally_likely_looks_all_keep_their_rate(n):
    """A loose bound at one look would pass for the least rate, and the others would be left out."""
    assert np.abs(looks_of(problem(n, "sqrt(t)")).rate - n / 2).max() < 0.11


def test_a_deep_square_root_boundary_meets_siegmunds_approximation():
    n, terms = 4000, np.arange(1, 200)[:, None]
    twists = np.sqrt(n / np.arange(1, n + 1))
    first_crossings = np.exp(-2 * (ndtr(-twists * np.sqrt(terms) / 2) / terms).sum(axis=0))
    log_truth = log_ndtr(-math.sqrt(n)) + math.log(first_crossings.sum())
    assert_sampled(BoundaryMixture(), problem(n, "sqrt(t)"), log_truth, 0.03, 4000)
