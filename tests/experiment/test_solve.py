import json
import math
import re
from decimal import Decimal

import numpy as np
import pytest
import yaml
from scipy import optimize, stats

from raresim_cli import run
from raresim_cli.engine.executors import Threads
from raresim_cli.experiment.execute import execute
from raresim_cli.experiment.figures import drawings
from raresim_cli.experiment.solving.bracket import survey
from raresim_cli.experiment.solving.evaluations import Curve
from raresim_cli.experiment.solving.real_unknown import first_crossing
from raresim_cli.experiment.solving.scale import point_of
from raresim_cli.experiment.solving.whole_unknown import last_crossing
from raresim_cli.experiment.verify import gather, judge, reseeded
from raresim_cli.report.result import read_result
from raresim_cli.report.table import estimates_text
from raresim_cli.spec.errors import SpecError
from raresim_cli.spec.load import load_plan
from raresim_cli.spec.plan import Goal

NORMAL_TAIL = "distribution: normal, n: 4, event: {at_least: c}"
COUNTS = "distribution: {type: poisson, mean: 1}, n: 5, statistic: sum"
COMMITTEE = "distribution: {type: bernoulli, p: 1/3}, event: {at_least: 0.5}"


def spec(model, solve):
    return {"command": "tail", "seed": 1} | yaml.safe_load(f"{{{model}, solve: {{{solve}}}}}")


def solutions(model, solve):
    return [row for row in run(spec(model, solve)).rows if row["quantity"] == "solution"]


def stop_loss(d):
    return 100 * stats.gamma.sf(d, 101) - d * stats.gamma.sf(d, 100)


@pytest.mark.parametrize(
    ("model", "solve", "truth"),
    [
        (NORMAL_TAIL, "for: c, between: [-100, 100], target: 1e-20", stats.norm.isf(1e-20) / 2),
        (NORMAL_TAIL, "for: c, between: [-10, 1], target: 99%", stats.norm.isf(0.99) / 2),
        (
            NORMAL_TAIL,
            "for: c, between: [1, 100], target: 1e-2000",
            optimize.brentq(lambda c: stats.norm.logsf(2 * c) / math.log(10) + 2000, 1, 100),
        ),
        (
            "distribution: {type: exponential, rate: 1}, n: 100, event: {at_least: 2}",
            "for: distribution.rate, between: [0.01, 100], target: 1e-30",
            stats.gamma.isf(1e-30, 100) / 200,
        ),
        (
            "distribution: {type: bernoulli, p: p}, n: 255, event: sum > 8",
            "for: p, between: [0, 0.1], target: 1e-15",
            stats.beta.ppf(1e-15, 9, 247),
        ),
        (
            "command: overshoot, distribution: {type: exponential, rate: 1}, n: 100, statistic: sum, threshold: d",
            "for: d, between: [50, 1000], target: 1e-3, quantity: overshoot",
            optimize.brentq(lambda d: stop_loss(d) - 1e-3, 100, 200),
        ),
        (
            "command: quantile, distribution: {type: normal, mean: m}, n: 4, level: 99.5%",
            "for: m, between: [-10, 10], target: 0",
            -stats.norm.isf(0.005) / 2,
        ),
        (
            "command: density, distribution: normal, n: 1",
            "for: at, between: [0, 30], target: 1e-9",
            math.sqrt(-2 * math.log(1e-9 * math.sqrt(2 * math.pi))),
        ),
        (  # the epsilon of the Gaussian mechanism, for a delta
            "command: expectation, distribution: {type: normal, mean: 0.5}, n: 1, payoff: 'max(0, 1 - exp(eps - x))'",
            "for: eps, between: [0.1, 20], target: 1e-20",
            optimize.brentq(
                lambda e: (stats.norm.sf(e - 0.5) - math.exp(e) * stats.norm.sf(e + 0.5)) * 1e20 - 1, 5, 20
            ),
        ),
        (  # Pocock's constant
            "command: boundary, distribution: normal, n: 5, statistic: z, boundary: {upper: c, lower: -c}",
            "for: c, between: [1, 10], target: 0.05",
            10**0.38258903702657115,
        ),
    ],
)
def test_a_smooth_problem_takes_at_most_twelve_evaluations(model, solve, truth):
    (row,) = solutions(model, solve)
    assert (row["status"], row["interval"]) == ("ok", "numerical")
    assert row["ci_low"] - 1e-11 * abs(truth) <= truth <= row["ci_high"] + 1e-11 * abs(truth)
    assert row["relative_error"] <= 1e-7 and row["evaluations"] <= 12


def test_the_other_rows_are_taken_at_the_solution():
    result = run(
        spec(
            "command: overshoot, distribution: normal, n: [1, 4], threshold: 2 * c",
            "for: c, between: [0, 9], target: 1e-9",
        )
    )
    assert (result.solved, result.case_columns) == (["let.c", "threshold"], ["n"])
    for solution, probability, *others in (result.rows[:5], result.rows[5:]):
        assert probability["estimate"] == pytest.approx(1e-9, rel=1e-8, abs=0)
        assert {(row["let.c"], row["threshold"] / 2) for row in others} == {(solution["estimate"],) * 2}


@pytest.mark.parametrize(
    ("model", "solve", "truth"),
    [
        (COMMITTEE, "for: n, between: [10, 1000], target: 2^-40", 427),
        (
            "distribution: {type: bernoulli, p: 0.5}, event: {at_least: 1}",
            "for: n, between: [1, 99], target: 2^-40",
            40,
        ),
        (
            "distribution: normal, event: {at_least: 0.01}",
            "for: n, between: [1, 1e9], target: 1e-9",
            math.ceil((100 * stats.norm.isf(1e-9)) ** 2),
        ),
        (
            "distribution: {type: normal, mean: 0.1}, statistic: z, event: {above: 2}",
            "for: n, between: [1, 1e6], target: 0.9",
            1077,
        ),
        (
            "distribution: {type: binomial, trials: m, p: 1/3}, n: 1, event: {at_least: m / 2}",
            "for: m, between: [10, 1000], target: 2^-40",
            427,
        ),
        (
            f"{COUNTS}, event: {{at_least: c}}",
            "for: c, between: [0, 99], target: 1e-6, whole: true",
            stats.poisson.isf(1e-6, 5) + 1,
        ),
        (
            "distribution: {type: sum, terms: [{type: bernoulli, p: 1/3}, {type: normal, sd: 1e-3}]}, event: x >= 0.49",
            "for: n, between: [10, 1000], target: 2^-40",
            478,  # from the binomial mixture of normal tails at every n; 474 is the first to meet the target
        ),
    ],
)
def test_whole_unknowns(model, solve, truth):
    (row,) = solutions(model, solve)
    assert (row["estimate"], row["interval"], row["status"]) == (truth, "exact", "ok")


def test_long_teeth_are_followed_to_their_ends():
    n = np.arange(100, 400_001)
    truth = n[stats.binom.cdf(n // 2000, n, 0.001) > 1e-6].max() + 1
    model = "distribution: {type: bernoulli, p: 0.001}, event: mean <= 0.0005"
    (row,) = solutions(model, "for: n, between: [100, 400000], target: 1e-6")
    assert (row["estimate"], row["interval"], row["status"]) == (truth, "exact", "ok")


def test_a_huge_n_gets_an_interval_where_one_step_is_within_the_errors():
    (row,) = solutions("distribution: normal, event: {at_least: 2e-7}", "for: n, between: [1, 1e15], target: 1e-9")
    truth = (stats.norm.isf(1e-9) / 2e-7) ** 2
    assert row["ci_low"] < truth < row["ci_high"] < truth * (1 + 1e-8)
    assert (row["interval"], row["status"]) == ("numerical", "ok")


def test_a_name_that_ends_a_range_is_whole():
    law = "{type: sum, for: {i: {from: 1, to: m}}, of: {type: normal, sd: sqrt(i)}}"
    (row,) = solutions(f"distribution: {law}, n: 1, event: x > m^2", "for: m, between: [1, 99], target: 1e-30")
    m = np.arange(1, 100)
    assert row["estimate"] == m[stats.norm.sf(m**2 / np.sqrt(m * (m + 1) / 2)) < 1e-30][0]


def test_a_jump_is_located_and_never_passed_off_as_meeting_the_target():
    jump, solve = stats.poisson.isf(1e-6, 5), "for: c, between: [0, 99], target: 1e-6"
    (row,) = solutions(f"{COUNTS}, event: {{above: c}}", solve)
    assert (row["estimate"], row["status"]) == (jump, "ok") and "jumps" in row["notes"][0]
    row, there = run(spec(f"{COUNTS}, event: {{at_least: c}}", solve)).rows
    assert row["ci_low"] <= jump < row["estimate"] < jump + 1e-6 and "but not at it" in row["warnings"][0]
    assert there["estimate"] < 1e-6


@pytest.mark.parametrize(
    ("model", "solve", "status", "message"),
    [
        (
            NORMAL_TAIL,
            "for: c, between: [0, 1], target: 1e-20",
            "failed",
            "no crossing .* at c = 1 the probability is 0.02275",
        ),
        (
            "command: density, distribution: normal, n: 1, at: c",
            "for: c, between: [-9, 30], target: 1e-9",
            "warning",
            "several crossings",
        ),
        (
            "command: density, distribution: normal, n: 100, at: c",
            "for: c, between: [-90, 70], target: 1",
            "warning",
            "several crossings",
        ),
        (
            "distribution: {type: poisson, mean: c}, n: 1, event: sum <= c / 2",
            "for: c, between: [1, 1000], target: 1e-6",
            "warning",
            "several crossings .* near c = 73.4, 74,",
        ),
        (
            "distribution: {type: poisson, mean: c}, n: 1, event: sum >= c + 4 * sqrt(c)",
            "for: c, between: [1, 1000], target: 1e-4",
            "warning",
            "several crossings",
        ),
        (COMMITTEE, "for: n, between: [10, 426], target: 2^-40", "failed", "no crossing after which .* stays at most"),
        (COMMITTEE, "for: n, between: [500, 600], target: 2^-40", "warning", "no crossing: .* throughout"),
        (
            "distribution: {type: bernoulli, p: 0.5}, n: 1, event: {at_least: c}",
            "for: c, between: [-1, 2], target: 0.5",
            "warning",
            "is the target, within its error, from",
        ),
        (f"{NORMAL_TAIL}, max_seconds: 1e-9", "for: c, between: [0, 9], target: 1e-9", "failed", "max_seconds"),
    ],
)
def test_what_is_not_one_crossing_is_said(model, solve, status, message):
    (row,) = solutions(model, solve)
    assert row["status"] == status and re.search(message, row["warnings"][0])


def curve_of(log_tail, goal, rng=None, error=1e-12):
    """Estimates of a known curve, with a bound or with a standard error."""

    def point(x):
        log, width = (log_tail(x) + error * rng.standard_normal(), 1.96 * error) if rng else (log_tail(x), error)
        logs = {"estimate": log, "ci_low": log - width, "ci_high": min(log + width, 0.0)}
        row = {f"log10_{key}": value / math.log(10) if value > -math.inf else None for key, value in logs.items()}
        row |= {key: math.exp(value) for key, value in logs.items()}
        return point_of(x, row | {"interval": "statistical" if rng else "numerical"}, goal, 0.95)

    curve = Curve(lambda values: list(map(point, values)))
    survey(curve, goal)
    return curve


def test_an_infinite_mean_is_above_any_target():
    goal = Goal("h", 0.0, 1.0, False, False, "stopping_time", Decimal(500), ("let.h",), None)
    row = dict.fromkeys(("estimate", "ci_low", "ci_high"), math.inf) | {"interval": "exact"}
    assert point_of(1.0, row, goal, 0.95).side == 1


def test_saw_teeth_of_any_period_hide_no_later_miss():
    rng, n = np.random.default_rng(1), np.arange(6001)
    for _ in range(30):
        share = rng.choice([0.5, 0.501, 1 / 3, 0.01, 0.99, 0.003, rng.random()])
        odds = share / (1 - share) * math.exp(-rng.uniform(0.15, 0.4) / math.sqrt(share * (1 - share)) / 1.5)
        logs = stats.binom.logsf(np.ceil(share * n - 1e-9) - 1, n, odds / (1 + odds))
        target = 10 ** -rng.uniform(3, 12)
        goal = Goal("n", 1.0, 6000.0, True, True, "probability", Decimal(target), ("n",), None)
        solution = last_crossing(curve_of(lambda x, logs=logs: logs[int(x)], goal), goal)
        assert solution.low == solution.high == np.flatnonzero(logs > math.log(target))[-1] + 1


@pytest.mark.parametrize(("error", "jagged"), [(0.01, False), (0.04, False), (0.1, False), (0.01, True)])
def test_sampled_intervals_cover(error, jagged):
    rng, scores, held = np.random.default_rng(2), [], 0
    for target in 10 ** -rng.uniform(1, 12, 150):
        goal = Goal("c", 0.0, 30.0, False, jagged, "probability", Decimal(target), ("let.c",), None)
        found = first_crossing(curve_of(lambda c: stats.norm.logsf(c), goal, rng, error), goal, 0.95)
        held += found.low <= stats.norm.isf(target) <= found.high
        scores += [(found.x - stats.norm.isf(target)) / found.standard_error] if found.standard_error else []
    assert held >= 134  # 3.2 standard deviations under 95% of 150
    if error == 0.01 and not jagged:
        assert len(scores) > 140 and 0.8 < np.std(scores) < 1.2


SAMPLED = spec(
    f"{NORMAL_TAIL}, methods: [auto, oet], sweep: {{solve.target: [1e-6, 1e-9]}}",
    "for: c, between: [1, 9], target: 1e-3",
)


def digits(result):
    return [(row["estimate"], row["std_error"]) for row in result.rows]


def test_a_sampled_search_is_the_same_on_any_workers_and_after_a_break():
    plan, states = load_plan(SAMPLED, None), {}
    whole = execute(plan, Threads(1), record=states.__setitem__)
    for row in whole.rows[2::4]:
        assert (row["quantity"], row["interval"], row["status"]) == ("solution", "statistical", "ok")
        assert abs(row["estimate"] - stats.norm.isf(row["solve.target"]) / 2) < 4 * row["std_error"] < 0.01
    saved, later = dict(list(states.items())[:20]), {}
    assert digits(execute(plan, Threads(2), saved=saved, record=later.__setitem__)) == digits(whole)
    assert later.keys() == states.keys() - saved.keys()


def test_a_result_is_stored_verified_shown_and_drawn(tmp_path):
    path, plan = tmp_path / "r.json", load_plan(SAMPLED, None)
    path.write_text(run(SAMPLED).to_json())
    stored = read_result(path)
    assert digits(run(path)) == digits(stored)
    assert not any(check.faults for check in judge(gather(execute(reseeded(plan, 7), Threads(1)), stored)))
    moved = json.loads(path.read_text())
    row = moved["rows"][2]
    row.update(estimate=row["estimate"] + 0.01, log10_estimate=math.log10(row["estimate"] + 0.01))
    path.write_text(json.dumps(moved))
    assert sum(bool(check.faults) for check in judge(gather(stored, read_result(path)))) == 1
    assert "solution: c" in estimates_text(stored, 100)
    figure = next(drawings(stored, path, pytest.fail)).draw()
    assert figure.axes[0].get_ylabel() == "solution: c"


@pytest.mark.parametrize(
    ("model", "solve", "message"),
    [
        (NORMAL_TAIL, "for: c, between: [0, 9]", "solve.target: This key is missing"),
        (NORMAL_TAIL, "between: [0, 9], target: 0.1", "solve.for: This key is missing"),
        (NORMAL_TAIL, "for: c, between: 9, target: 0.1", "solve.between: Expected the two ends"),
        (NORMAL_TAIL, "for: c, between: [0, inf], target: 0.1", "solve.between.1: Expected a finite"),
        (NORMAL_TAIL, "for: c, between: [0, 9], target: 5", "solve.target: The target is for the probability"),
        (NORMAL_TAIL, "for: c, between: [0, 9], target: 0.1, quantity: density", "solve.quantity: Unknown quantity"),
        (
            f"{NORMAL_TAIL}, let: {{c: 1}}",
            "for: d, between: [0, 9], target: 0.1",
            "solve.for: No formula uses the name 'd'",
        ),
        (
            f"{NORMAL_TAIL}, sweep: {{let.c: [1, 2]}}",
            "for: c, between: [0, 9], target: 0.1",
            "solve.for: The spec also lists",
        ),
        (COMMITTEE, "for: n, between: [0.5, 9], target: 0.1", "solve.between: The unknown is a whole number"),
        (
            "distribution: {type: normal, sd: s}, n: 1, event: x > 1",
            "for: s, between: [-1, 9], target: 0.1",
            "distribution.sd: With let.s = -1",
        ),
        (
            f"{NORMAL_TAIL}, command: check-efficiency",
            "for: c, between: [0, 9], target: 0.1",
            "solve: `check-efficiency` judges",
        ),
    ],
)
def test_faults_name_their_place(model, solve, message):
    with pytest.raises(SpecError, match=re.escape(message)):
        load_plan(spec(model, solve), None)
