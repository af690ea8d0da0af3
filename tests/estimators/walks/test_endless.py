"""Walks with no horizon: ruin, sequential tests and run lengths."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import log_ndtr

from tests.estimators.walks.helpers import NORMAL, assert_row, assert_rows, walk_rows
from tests.estimators.walks.oracles import compound_outcomes, normal_outcomes, row_truths
from tests.estimators.walks.test_quantities import compound

LOG_10 = math.log(10)
FALLING = NORMAL | {"mean": -0.5}


def claim_less_premium(claim_rate, premium_rate):
    terms = [{"type": "exponential", "rate": rate} for rate in (claim_rate, premium_rate)]
    return {"type": "sum", "terms": terms, "weights": [1, -1]}


def coin(up):
    return {"type": "discrete", "values": [-1, 1], "probabilities": [1 - up, up]}


def endless(distribution, upper=None, lower=None, **keys):
    return walk_rows(distribution, upper, lower, n="inf", **keys)


@pytest.mark.parametrize(("method", "error"), [("recursion", 1e-9), ("mixture", 0.02)])
def test_walds_test(method, error):
    upper, time = endless(FALLING, 34, -4.6, quantities=["upper", "stopping_time"], methods=method, samples=20_000)
    assert_row(upper, -15.019990543697595 * LOG_10, error, 1e-9)
    assert_row(time, 1.0267722441659157 * LOG_10, error, 1e-9)


@pytest.mark.parametrize(("method", "error"), [("recursion", 1e-9), ("mixture", 0.03)])
@pytest.mark.parametrize(("limit", "log10_truth"), [(4, 2.5255210739229064), (33, 15.13579779081123)])
def test_average_run_lengths(method, error, limit, log10_truth):
    keys = {"floor": 0, "quantities": ["probability", "stopping_time"], "methods": method, "samples": 20_000}
    certain, time = endless(FALLING, limit, **keys)
    assert (certain["estimate"], certain["interval"]) == (1, "exact")
    assert_row(time, log10_truth * LOG_10, error, 1e-9)


@pytest.mark.parametrize(("method", "error"), [("recursion", 1e-9), ("mixture", 0.02), ("naive", 0.02)])
@pytest.mark.parametrize("floor", [-1.1, 0.4])
def test_a_run_length_with_a_head_start(method, error, floor):
    times, high = np.arange(1, 151), np.full(150, 1.5)
    truths = row_truths(normal_outcomes(times, high - np.inf, high, 0.6, floor), times)
    rows = endless(NORMAL | {"mean": 0.6}, 1.5, floor=floor, quantities="stopping_time", methods=method, samples=20_000)
    assert_rows(rows, truths, error, 1e-9)


@pytest.mark.parametrize("up", [0.5, 0.3])
def test_gamblers_ruin(up):
    win, lose, odds = 40, 7, (1 - up) / up
    chance = lose / (win + lose) if up == 0.5 else (odds**lose - 1) / (odds ** (win + lose) - 1)
    time = win * lose if up == 0.5 else (chance * win - (1 - chance) * lose) / (2 * up - 1)
    truths = {"upper": chance, "lower": 1 - chance, "stopping_time": time}
    rows = endless(coin(up), win, -lose, quantities=list(truths))
    assert_rows(rows, {(name, None): math.log(value) for name, value in truths.items()}, 1e-9)


@pytest.mark.parametrize(("rates", "capital"), [((1, 0.9), 10), ((1, 0.9), 20_000), ((5, 3), 0.2), ((1, 0.999), 50)])
def test_exponential_claims_at_any_capital_and_traffic(rates, capital):
    ruin, survival = endless(
        claim_less_premium(*rates), capital, quantities=["probability", "survival"], precision=1e-6
    )
    log_truth = math.log(rates[1] / rates[0]) - (rates[0] - rates[1]) * capital
    assert_row(ruin, log_truth, 1e-6)
    assert_row(survival, math.log(-math.expm1(log_truth)), 1e-6)


def test_compound_claims_against_a_premium():
    (row,) = endless(compound(1), "3 + 5 * k", precision=1e-6)
    assert_row(row, np.logaddexp.reduce(compound_outcomes(1, 3 + 5 * np.arange(1, 16))[0]), 1e-6, 1e-9)


def test_a_jackpot_against_a_remote_bankroll():
    values, chances = np.array([-1, 1, 5101]), [0.75, 0.2499, 0.0001]
    exponent = brentq(lambda s: np.expm1(-s * values) @ chances, 1e-7, 1e-3, xtol=1e-20)
    (row,) = endless({"type": "discrete", "values": values.tolist(), "probabilities": chances}, lower=-400_000)
    assert_row(row, -400_000 * exponent, 1e-8, 1e-9)


def test_a_slight_drift_is_not_taken_for_none():
    assert_row(*endless(NORMAL | {"mean": -1e-15}, 1e16), -20.0, 1e-6)


def test_ruin_in_one_long_step():
    assert_row(*endless(NORMAL | {"mean": -10}, 1), log_ndtr(-11), 1e-8)


def test_the_time_to_a_side_that_the_drift_meets():
    """A Poisson process has 1 + level arrivals on average up to the first past the level."""
    (row,) = endless({"type": "exponential", "rate": 1}, 25, quantities="stopping_time", precision=1e-6)
    assert_row(row, math.log(26), 1e-6)
    assert_row(*endless(coin(0.4), lower=-30, quantities="stopping_time"), math.log(150), 1e-8)


def test_lines_that_diverge():
    k = np.arange(1, 41)
    truths = row_truths(normal_outcomes(k, -3 - 0.2 * k, 2 + 0.5 * k, 2.5), k)
    rows = endless(
        NORMAL | {"mean": 2.5}, "2 + 0.5 * k", "-3 - 0.2 * k", quantities=["upper", "lower", "stopping_time"]
    )
    assert_rows(rows, truths, 1e-8, 1e-9)


@pytest.mark.parametrize("law", [NORMAL, FALLING, coin(0.5), {"type": "uniform", "low": -2, "high": -1}])
def test_an_infinite_mean_time_is_reported_as_such(law):
    (row,) = endless(law, 3, quantities="stopping_time")
    assert (row["estimate"], row["status"], row["interval"]) == ("inf", "ok", "exact")


@pytest.mark.parametrize("failure", [0.01, 1e-40])
def test_the_time_to_absorption(failure):
    """Two units with repair: both must be down at once."""
    transition = [[1 - failure, failure, 0], [0.5, 0.5 - failure, failure], [0, 0, 1]]
    law = {"type": "markov", "transition": transition, "initial": [1, 0, 0], "increments": [0, 0, 1]}
    assert_row(*endless(law, 1, quantities="stopping_time"), math.log((0.5 + 2 * failure) / failure**2), 1e-9)


def test_a_chain_that_may_be_absorbed_for_good():
    transition = [[0.7, 0.1, 0.2], [0, 1, 0], [0, 0, 1]]
    law = {"type": "markov", "transition": transition, "initial": [1, 0, 0], "increments": [0, 1, 0]}
    crossing, survival, time = endless(law, 4, quantities=["probability", "survival", "stopping_time"])
    assert_row(crossing, math.log(1 / 3), 1e-9)
    assert_row(survival, math.log(2 / 3), 1e-9)
    assert time["estimate"] == "inf"


def test_a_chart_whose_floor_lies_off_the_lattice():
    """Steps of sqrt(2) up and 1 down. Two ups in a row sound the alarm, and so do up, down, up."""
    law = {"type": "discrete", "values": [-1, 2**0.5], "probabilities": [0.9, 0.1]}
    (row,) = endless(law, 1.8, floor=0, quantities="stopping_time")
    assert_row(row, math.log((1 + 0.1 + 0.09) / (0.01 + 0.009)), 1e-8)


def test_a_run_length_too_long_to_sample_fails_at_once():
    (row,) = endless(FALLING, 33, floor=0, quantities="stopping_time", methods="naive")
    assert row["status"] == "failed" and "finite n" in row["warnings"][0]


SIGNS = {"type": "discrete", "values": [-1, 1]}


def signs_as_chain(up):
    return {"type": "markov", "transition": [[1 - up, up]] * 2, "increments": [-1, 1]}


@pytest.mark.parametrize(("mean", "truth"), [(-0.5, 335.3675776272), (0.5, 8.3832021297)])
def test_a_lower_side_at_minus_infinity_leaves_the_floor_in_place(mean, truth):
    law = {"type": "normal", "mean": mean}
    (row,) = walk_rows(law, 4, "-inf", n="inf", floor=0, quantities=["stopping_time"])
    assert_row(row, math.log(truth), 1e-9)


@pytest.mark.parametrize("method", ["recursion", "mixture"])
def test_a_lower_side_stops_the_walk_before_its_floor_acts(method):
    law, keys = SIGNS | {"probabilities": [0.7, 0.3]}, {"n": "inf", "floor": -5, "methods": [method], "samples": 4000}
    (row,) = walk_rows(law, 30, -3, quantities=["upper"], **keys)
    assert_row(row, math.log(((7 / 3) ** 3 - 1) / ((7 / 3) ** 33 - 1)), 0.03)


@pytest.mark.parametrize("law", [SIGNS | {"probabilities": [0.9999, 1e-4]}, signs_as_chain(1e-4)])
def test_a_run_length_past_the_largest_double_is_finite(law):
    (row,) = walk_rows(law, 100, n="inf", floor=0, quantities=["stopping_time"])
    # The climb from j to j + 1 takes (1 + r + ... + r^j) / p steps on average, for r = q / p.
    assert_row(row, math.log(10**4 * sum((100 - j) * 9999**j for j in range(100))), 1e-9)


@pytest.mark.parametrize(("increments", "slope"), [([-1, 1], 0), ([0, 2], 1)])
def test_a_chain_whose_lattice_moves_is_eliminated_too(increments, slope):
    law = signs_as_chain(1e-6) | {"increments": increments}
    (row,) = walk_rows(law, f"60 + {slope} * k", f"-3 + {slope} * k", n="inf", quantities=["upper"])
    assert_row(row, math.log(999_999**3 - 1) - math.log(999_999**63 - 1), 1e-9)


def test_survival_keeps_its_digits_under_a_slight_drift():
    premium = 1 + 2.0**-20
    terms = [{"type": "exponential", "mean": 1}, {"type": "exponential", "mean": premium}]
    (row,) = walk_rows({"type": "sum", "terms": terms, "weights": [1, -1]}, 3, n="inf", quantities=["survival"])
    assert_row(row, math.log(-math.expm1(-3 * (premium - 1) / premium - math.log(premium))), 1e-7)


def test_survival_keeps_its_digits_from_beyond_the_boundary():
    law = {"type": "discrete", "values": [-30, -1, 1], "probabilities": [1e-25, 0.9, 0.1]}
    (row,) = walk_rows(law, -28, n="inf", quantities=["survival"])
    assert_row(row, math.log(1e-25 * (1 - 9.0**-2)), 1e-8)


def test_a_chart_whose_mean_changes_at_a_random_time_has_a_run_length():
    laws = [{"type": "normal", "mean": -30}, {"type": "normal", "mean": 0.5}]
    chain = {"type": "markov", "transition": [[0.9, 0.1], [0, 1]], "initial": [1, 0], "increments": laws}
    (row,) = walk_rows(chain, 4, n="inf", floor=0, quantities=["stopping_time"], samples=5000)
    assert_row(row, math.log(9 + 8.3832021297), 0.02)


def test_a_mean_time_under_a_drift_too_slight_to_sample_fails_at_once():
    (row,) = walk_rows({"type": "normal", "mean": 1e-7}, 5, n="inf", quantities=["stopping_time"], methods=["naive"])
    assert row["status"] == "failed"
    assert "give a finite n" in row["warnings"][0]
