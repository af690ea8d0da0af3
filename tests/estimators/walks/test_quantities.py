"""Every row of a walk with a horizon, against recursions that share no code with the package."""

import math

import numpy as np
import pytest
from scipy.stats import poisson

from tests.estimators.walks.helpers import EVERY_ROW, NORMAL, UPPER_ROWS, assert_row, assert_rows, walk_rows
from tests.estimators.walks.oracles import compound_outcomes, lattice_outcomes, normal_outcomes, row_truths
from tests.truth import row

LOG_10 = math.log(10)
FUTILITY = np.array([0.33, 0.5, 0.75, 1]), np.array([-1.32, 0, 0.5, 1.96]), np.array([3.72, 3.09, 3.09, 1.96])


def compound(claims):
    count, severity = {"type": "poisson", "mean": claims}, {"type": "exponential", "rate": 1}
    return {"type": "compound", "count": count, "severity": severity}


def corridor(rng, times, depth):
    """It wanders far from the mean path, and has looks on one side only."""
    middle = np.cumsum(rng.normal(0, depth, len(times)) * np.sqrt(np.diff(times, prepend=0)))
    low, high = (middle + sign * rng.uniform(0.2, 2 * depth, len(times)) * np.sqrt(times) for sign in (-1, 1))
    low[:-1][rng.random(len(times) - 1) < 0.2], high[:-1][rng.random(len(times) - 1) < 0.2] = -np.inf, np.inf
    return low, high


@pytest.mark.parametrize("seed", range(8))
def test_each_row_of_a_winding_corridor_has_its_own_accuracy(seed):
    rng = np.random.default_rng(seed)
    times, mean = np.cumsum(rng.uniform(0.3, 2, rng.integers(1, 7))), rng.normal()
    low, high = corridor(rng, times, rng.choice([1, 4]))
    rows = walk_rows(NORMAL | {"mean": mean}, high, low, looks=times.tolist(), quantities=EVERY_ROW)
    assert_rows(rows, row_truths(normal_outcomes(times, low, high, mean), times), 1e-6, 1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_a_floor(seed):
    rng = np.random.default_rng(seed)
    n, mean, floor = int(rng.integers(2, 25)), rng.uniform(-1.5, 1.5), rng.choice([0, -1.3, 0.7])
    times, high = np.arange(1, n + 1), rng.choice([3, 12]) + rng.uniform(0, 1, n)
    high[:-1][rng.random(n - 1) < 0.2] = np.inf
    rows = walk_rows(NORMAL | {"mean": mean}, high, n=n, floor=float(floor), quantities=UPPER_ROWS)
    assert_rows(rows, row_truths(normal_outcomes(times, np.full(n, -np.inf), high, mean, floor), times), 1e-6, 1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_counts_at_fractional_times(seed):
    rng = np.random.default_rng(seed)
    times, counts = np.cumsum(rng.uniform(0.5, 4, 4)), np.arange(200)
    high = np.cumsum(rng.integers(2, 15, 4))
    low = high - rng.integers(2, 20, 4)
    steps = [(counts, poisson.logpmf(counts, stride)) for stride in np.diff(times, prepend=0)]
    rows = walk_rows({"type": "poisson", "mean": 1}, high, low, looks=times.tolist(), quantities=EVERY_ROW)
    assert_rows(rows, row_truths(lattice_outcomes(steps, low, high), times), 1e-6)


@pytest.mark.parametrize("mean", [1.0, 2.5])
def test_a_poisson_cusum_with_a_decimal_reference_value(mean):
    n, counts = 30, np.arange(80)
    law = {"type": "affine", "of": {"type": "poisson", "mean": mean}, "matrix": [[1]], "shift": [-1.7]}
    outcomes = lattice_outcomes([(10 * counts - 17, poisson.logpmf(counts, mean))] * n, [-np.inf] * n, [93] * n, 0)
    assert_rows(walk_rows(law, 9.3, n=n, floor=0, quantities=UPPER_ROWS), row_truths(outcomes, range(1, n + 1)), 1e-6)


def test_looks_that_parity_rules_out_are_exactly_zero():
    n, coin = 12, {"type": "discrete", "values": [-1, 1], "probabilities": [0.999, 0.001]}
    outcomes = lattice_outcomes([([-1, 1], np.log([0.999, 0.001]))] * n, [-4] * n, [5] * n)
    assert_rows(walk_rows(coin, 5, -4, n=n, quantities=EVERY_ROW), row_truths(outcomes, range(1, n + 1)), 1e-9)


@pytest.mark.parametrize(("claims", "capital", "premium", "n"), [(2, 30, 2.5, 10), (0.05, 3, 0, 12), (0.3, 1, 0.01, 8)])
def test_compound_claims(claims, capital, premium, n):
    levels = capital + premium * np.arange(1, n + 1)
    rows = walk_rows(compound(claims), levels, n=n, quantities=UPPER_ROWS, precision=1e-4)
    assert {row["interval"] for row in rows} == {"numerical"}
    assert_rows(rows, row_truths(compound_outcomes(claims, levels), range(1, n + 1)), 1e-4)


def test_a_queue_is_its_free_walk_backward():
    """Lindley: the queue at step n has the law of the free walk's maximum."""
    law = {"type": "affine", "of": compound(0.8), "matrix": [[1]], "shift": [-1]}
    (found,) = walk_rows(law, [np.inf] * 9 + [12], n=10, floor=0, precision=1e-5)
    assert_row(found, np.logaddexp.reduce(compound_outcomes(0.8, 12 + np.arange(1, 11))[0]), 1e-5)


@pytest.mark.parametrize(
    ("keys", "log10_truth"),
    [
        ({"distribution": NORMAL, "upper": 2, "lower": -2, "n": 200, "quantities": "survival"}, -15.919943880563007),
        ({"distribution": NORMAL | {"mean": -0.5}, "upper": 40, "n": 1000, "floor": 0}, -15.210049376813725),
        ({"distribution": compound(0.001), "upper": 10, "n": 365, "precision": 1e-4}, -4.24603286101979),
    ],
)
def test_long_walks(keys, log10_truth):
    assert_row(*walk_rows(**keys), log10_truth * LOG_10, keys.get("precision", 1e-7), 1e-9)


def test_the_cost_follows_the_looks_and_not_the_last_time():
    near, far = (walk_rows(NORMAL, 3, looks=[unit, 3 * unit], statistic="z")[0] for unit in (1, 10**12))
    assert far["samples"] <= 2 * near["samples"]
    assert_row(far, np.logaddexp.reduce(normal_outcomes([1, 3], [-np.inf] * 2, [3, 3 * 3**0.5])[0]), 1e-8)


def test_rows_by_look_name_their_look():
    rows = walk_rows(NORMAL, [np.inf, 2.5], looks=[0.5, 2], statistic="z", quantities=["upper_by_look"])
    assert [(row["look"], row["time"], row["level"]) for row in rows] == [(1, 0.5, None), (2, 2, 2.5)]


@pytest.mark.parametrize("method", ["recursion", "mixture", "naive"])
def test_a_design_with_futility_bounds(method):
    times, low, high = FUTILITY
    keys = {"looks": times.tolist(), "statistic": "z", "quantities": EVERY_ROW, "methods": method, "samples": 10**5}
    rows = walk_rows(NORMAL | {"mean": 2}, high, low, **keys)
    assert_rows(rows, row_truths(normal_outcomes(times, low * times**0.5, high * times**0.5, 2), times), 0.06, 1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_mixture_reaches_every_rare_row(seed):
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.uniform(0.3, 2, 3))
    low, high = corridor(rng, times, 3)
    rows = walk_rows(NORMAL, high, low, looks=times.tolist(), quantities=EVERY_ROW, methods="mixture", samples=10**5)
    assert_rows(rows, row_truths(normal_outcomes(times, low, high), times), 0.2)


def test_mixture_with_a_floor():
    n, high = 40, np.full(40, 9.0)
    rows = walk_rows(NORMAL | {"mean": -1}, 9, n=n, floor=0, methods="mixture", samples=30_000)
    assert_rows(
        rows, row_truths(normal_outcomes(np.arange(1, n + 1), high - np.inf, high, -1, 0), range(1, n + 1)), 0.05
    )


@pytest.mark.parametrize("method", ["recursion", "mixture"])
def test_a_mixture_drawn_once_a_path(method):
    times, low, high = FUTILITY
    law = {"type": "mixture", "per": "path", "components": [NORMAL, NORMAL | {"mean": 3}], "weights": [0.9, 0.1]}
    parts = [normal_outcomes(times, low, high, mean) + math.log(weight) for mean, weight in ((0, 0.9), (3, 0.1))]
    rows = walk_rows(law, high, low, looks=times.tolist(), quantities=EVERY_ROW, methods=method, samples=10**5)
    assert_rows(rows, row_truths(np.logaddexp(*parts), times), 0.2, 1e-9)


@pytest.mark.parametrize("floor", [None, 0])
@pytest.mark.parametrize("method", ["recursion", "mixture"])
def test_a_chain_with_densities_whose_states_never_mix(method, floor):
    times, high, means = np.arange(1, 7), np.array([np.inf, 9, np.inf, np.inf, 8, 10]), (-0.5, 1.0)
    increments = [NORMAL | {"mean": mean} for mean in means]
    law = {"type": "markov", "transition": [[1, 0], [0, 1]], "initial": [1 - 1e-6, 1e-6], "increments": increments}
    parts = [normal_outcomes(times, np.full(6, -np.inf), high, mean, -np.inf if floor is None else 0) for mean in means]
    outcomes = np.logaddexp(parts[0] + math.log1p(-1e-6), parts[1] + math.log(1e-6))[:, [1, 4, 5]]
    keys = {"looks": [2, 5, 6], "floor": floor, "methods": method, "samples": 10**5}
    rows = walk_rows(law, [9, 8, 10], quantities=UPPER_ROWS if method == "recursion" else ["upper"], **keys)
    assert_rows(rows, row_truths(outcomes, [2, 5, 6]), 1e-6 if method == "recursion" else 0.1, 1e-9)


def test_capped_claims_against_a_multiple_of_the_cap():
    """The walk only rises, so it crosses just if its end does."""
    law = compound(1) | {"severity": {"type": "clipped", "of": {"type": "exponential", "rate": 1}, "high": 2}}
    end = row("tail", law, 3, statistic="sum", event={"at_least": 10})
    assert_row(*walk_rows(law, 10, n=3, precision=1e-4), end["log10_estimate"] * LOG_10, 1e-4, end["relative_error"])


def test_a_look_whose_rate_overflows_is_not_called_impossible():
    remote, near = walk_rows(NORMAL, [1e200, 0], n=2, quantities=["upper_by_look"], methods="recursion")
    assert remote["status"] == "warning"
    assert_row(near, math.log(0.5), 1e-9)
