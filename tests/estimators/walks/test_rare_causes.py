"""Crossings with a rare large step, a rare regime or a heavy tail beside the ordinary way."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import ndtr

import raresim_cli
from raresim_cli.estimators.contract import Budget
from raresim_cli.estimators.walks.naive import BoundaryNaive
from raresim_cli.estimators.walks.step_twist import StepTwist
from tests.estimators.walks.helpers import NORMAL, assert_row, problem, walk_rows
from tests.estimators.walks.oracles import lattice_crossing, normal_crossing
from tests.estimators.walks.test_quantities import compound

LOG_10 = math.log(10)
CATASTROPHE = {"type": "sum", "terms": [compound(1), {"type": "bernoulli", "p": 1e-7}], "weights": [1, 500]}
REGIME = {
    "type": "markov",
    "transition": [[1 - 1e-8, 1e-8], [0.01, 0.99]],
    "initial": [1, 0],
    "increments": [NORMAL | {"mean": -1}, NORMAL | {"mean": 1}],
}
PARETO = {"type": "pareto", "shape": 2.5}


def jump(size, chance):
    return {"type": "mixture", "components": [NORMAL, size], "weights": [1 - chance, chance]}


@pytest.mark.parametrize(
    ("law", "n", "level", "log10_truth"),
    [
        (CATASTROPHE, 12, 45, -5.5559804199507905),
        (jump(100, 1e-6), 1, 5, -5.890539141846376),
        (REGIME, 30, 7, -6.426949945874748),
    ],
    ids=["catastrophe", "jump", "regime"],
)
def test_a_rare_cause_does_not_hide_the_ordinary_one(law, n, level, log10_truth):
    keys = {"n": n, "methods": ["auto", "mixture", "step-twist"], "samples": 20_000}
    auto, mixture, one_twist = walk_rows(law, level, **keys)
    assert_row(auto, log10_truth * LOG_10, 1e-3, 1e-6)
    assert_row(mixture, log10_truth * LOG_10, 0.04)
    assert one_twist["status"] == "warning" and "mixture" in one_twist["warnings"][0]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_jump_too_remote_and_too_rare_for_a_grid(sign):
    sides = {"upper": 36} if sign > 0 else {"lower": -36}
    (row,) = walk_rows(jump(sign * 1e9, 1e-31), n=10, samples=30_000, **sides)
    assert_row(row, np.logaddexp(normal_crossing(np.full(10, 36.0)), math.log(1e-30)), 0.05)


def test_a_jump_that_goes_only_part_of_the_way():
    values, chances = [-1, 1, 30], [0.6, 0.4 - 1e-9, 1e-9]
    law = {"type": "discrete", "values": values, "probabilities": chances}
    (row,) = walk_rows(law, 42, n=60, methods="mixture", samples=30_000)
    assert_row(row, lattice_crossing(values, chances, np.full(60, 42)), 0.1)


def test_every_sampler_is_held_to_the_tails_of_the_looks():
    truth = normal_crossing(np.full(10, 12.0))
    for method in (BoundaryNaive(), StepTwist(twist=0.1)):
        (bound,) = method.prepare(problem(10, 12, statistic="sum"), Budget()).bounds
        assert bound.log_low == pytest.approx(math.log(ndtr(-12 / 10**0.5)), abs=2e-3)
        assert bound.log_low < truth < bound.log_high < truth + 3


@pytest.mark.parametrize("level", [8, 1e6])
def test_auto_samples_heavy_tailed_steps_at_any_depth(level):
    def second_crosses(x):
        return 2.5 * x**-3.5 * (level - x) ** -2.5

    inside = 2 * quad(lambda u: second_crosses(math.exp(u)) * math.exp(u), 0, math.log(level / 2), epsabs=0)[0]
    (row,) = walk_rows(PARETO, level, n=2)
    assert_row(row, math.log(inside + (level / 2) ** -5), 0.011)


def test_heavy_tails_where_ordinary_steps_matter_too():
    law = {"type": "student_t", "df": 4}
    plain, mixed = walk_rows(law, lower=-12, n=10, methods=["naive", "auto"], samples=40_000)
    assert mixed["status"] == "ok"
    assert abs(mixed["estimate"] - plain["estimate"]) < 4 * math.hypot(plain["std_error"], mixed["std_error"])


def test_no_twist_exists_and_the_verdict_says_what_to_use():
    spec = {"command": "check-efficiency", "distribution": PARETO, "n": 9, "boundary": {"upper": 5}}
    rows = raresim_cli.run(spec).rows
    assert rows and all("no exponential twist exists" in row["reason"] for row in rows)
    assert {row["recommendation"] for row in rows} == {"auto"}


def test_a_remote_limit_does_not_move_the_boundary():
    law = {"type": "clipped", "of": {"type": "exponential", "rate": 1}, "high": 1e12}
    (row,) = walk_rows(law, lower="850 - 1e6 * (k < n)", n=1000)
    assert_row(row, -6.52712474269102 * LOG_10, 1e-6, 1e-8)


def with_rare_step(mean, chance, size):
    components = [{"type": "normal", "mean": mean}, {"type": "normal", "mean": size}]
    return {"type": "mixture", "weights": [1 - chance, chance], "components": components}


def with_rare_regime(mean, chance, rare_mean, leaving):
    laws = [{"type": "normal", "mean": mean}, {"type": "normal", "mean": rare_mean}]
    transition = [[1 - chance, chance], [leaving, 1 - leaving]]
    return {"type": "markov", "transition": transition, "initial": [1, 0], "increments": laws}


RARE_ATOM = {"type": "discrete", "values": [-1, 1, 100], "probabilities": [0.7, 0.299999, 1e-6]}
TIME = {"n": "inf", "quantities": ["stopping_time"]}


@pytest.mark.parametrize(
    ("law", "upper", "keys"),
    [
        (with_rare_step(-0.5, 1e-6, 100), 12, TIME | {"floor": 0}),
        (RARE_ATOM, 14, TIME | {"floor": 0}),
        (RARE_ATOM, 14, {"n": "inf", "lower": -3, "quantities": ["upper"]}),
        (with_rare_regime(-0.5, 1e-6, 1, 0.01), 10, {"n": "inf", "lower": -5, "quantities": ["upper"]}),
        (with_rare_step(0.5, 1e-7, -2e6), 5, TIME),
        (with_rare_regime(0.5, 1e-7, -2, 1e-8), 5, TIME | {"floor": 0}),
        (with_rare_step(1, 1e-9, -100), 5, {"n": 40, "quantities": ["survival"]}),
        (with_rare_step(0, 1e-8, 100), [22, 0], {"looks": [20, 40], "quantities": ["upper_by_look"]}),
    ],
)
def test_a_row_with_a_cause_that_no_route_draws_has_a_warning(law, upper, keys):
    row = walk_rows(law, upper, methods=["mixture"], samples=500, **keys)[0]
    assert any("a rare large step or a rare state" in warning for warning in row["warnings"])


def test_a_walk_with_a_floor_has_a_route_for_each_cause():
    law = RARE_ATOM | {"probabilities": [0.7, 0.299999999, 1e-9]}
    exact, sampled = walk_rows(law, 18, n=60, floor=0, methods=["recursion", "mixture"], samples=10_000)
    assert_row(sampled, math.log(exact["estimate"]), 0.05)


def test_a_mean_time_allows_for_a_rare_path_that_lasts_to_the_horizon():
    law = {"type": "discrete", "values": [1, -1e6], "probabilities": [1 - 1e-6, 1e-6]}
    (row,) = walk_rows(law, 5, n=10_000, quantities=["stopping_time"], methods=["naive"], samples=50_000)
    assert_row(row, math.log(5 + 5e-6 * 9995), 0.05)


def test_the_mean_time_to_one_side_can_be_sampled():
    law = {"type": "discrete", "values": [-1, 1], "probabilities": [0.25, 0.75]}
    (row,) = walk_rows(law, 5, methods=["mixture"], samples=4000, **TIME)
    assert_row(row, math.log(10), 0.02)
