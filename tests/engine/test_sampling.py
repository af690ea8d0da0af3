import math
from contextlib import closing

import numpy as np
import pytest
from scipy import stats

from raresim_cli.engine import stopping, sweep
from raresim_cli.engine.executors import Threads
from raresim_cli.engine.outcome import Outcome
from raresim_cli.estimators.contract import Answer, Estimate
from tests.engine.toys import Toy, exponential, finding_of, kinds, outcome_of, rare_weights, states_of, task_for


@pytest.mark.parametrize("samples", [2, 1000, 16385, 1_100_003])
def test_samples_alone_is_an_exact_count(samples):
    assert outcome_of(Toy(values=exponential), samples=samples).samples == samples


@pytest.mark.parametrize("budget", [{"samples": 600_000}, {"precision": 0.0015}])
def test_digits_do_not_depend_on_workers_or_on_a_break(budget):
    task = task_for(Toy(values=exponential), **budget)
    states = states_of(task)
    assert len(states) > 20 and states[-1].findings
    for start, workers in [(None, 2), (None, 5), (states[0], 1), (states[11], 3), (states[-2], 2)]:
        assert states_of(task, start, workers)[-1].findings == states[-1].findings


def test_blocks_in_flight_are_bounded():
    class Counting(Threads):
        submitted = 0

        def submit(self, *arguments):
            self.submitted += 1
            return super().submit(*arguments)

    with closing(Counting(2)) as executor:
        events = sweep.run_tasks(
            [task_for(Toy(values=exponential, block_size=64, cost=1e5), samples=6400)], {}, executor
        )
        ahead = [executor.submitted - state.blocks for _, state in events if not isinstance(state, Outcome)]
    assert max(ahead) == 4


@pytest.mark.parametrize("longest_call", [0.0, 10.0])
def test_rows_spread_whole_have_the_digits_of_rows_run_in_turn(monkeypatch, longest_call):
    monkeypatch.setattr(sweep, "_LONGEST_CALL", longest_call)
    tasks = [task_for(Toy(values=exponential), seed=seed, precision=0.01) for seed in range(30)]
    with closing(Threads(2)) as executor:
        monkeypatch.setattr(executor, "for_rows", lambda *_: executor)
        outcomes = dict(sweep.run_tasks(tasks, {}, executor))
    assert all(outcome.findings for outcome in outcomes.values())
    assert [outcomes[index].findings for index in range(30)] == [states_of(task)[-1].findings for task in tasks]


@pytest.mark.parametrize(
    ("toy", "truth", "budget"),
    [
        (Toy(values=rare_weights(0.1)), 0.05, {"samples": 2000}),
        (Toy(values=rare_weights(0.1)), 0.05, {"precision": 0.06}),
        (Toy(values=lambda rng, size: rng.normal(1, 0.01, size), evaluations_per_row=64), 1, {"samples": 256}),
    ],
)
def test_intervals_cover_95_percent(toy, truth, budget):
    rows = [finding_of(toy, seed=seed, **budget).columns for seed in range(1500)]
    assert 0.93 <= np.mean([row["ci_low"] <= truth <= row["ci_high"] for row in rows]) <= 0.97


def test_the_error_of_the_cov_is_its_spread_over_seeds():
    rows = [finding_of(Toy(values=rare_weights(0.2)), seed=seed, samples=4000).columns for seed in range(400)]
    spread = np.std(np.log([row["cov"] for row in rows]))
    assert np.mean([row["cov_error"] for row in rows]) == pytest.approx(spread, rel=0.15)


def test_precision_is_reached_without_much_waste():
    outcome = outcome_of(Toy(values=exponential), precision=0.002)
    assert outcome.findings[0].columns["relative_error"] <= 0.002
    assert 240_000 < outcome.samples < 290_000


def test_sampling_goes_on_until_the_variance_is_stable():
    spiky = Toy(values=lambda rng, size: 1 + 30 * (rng.random(size) < 1e-3) + 0.01 * rng.random(size))
    assert outcome_of(spiky, precision=0.1).samples > 20_000
    assert outcome_of(Toy(values=exponential), precision=0.1).samples == stopping.MINIMUM_SAMPLES


def test_replicates_count_evaluations_and_use_students_t():
    toy = Toy(values=lambda rng, size: rng.normal(1, 0.01, size), evaluations_per_row=100)
    outcome = outcome_of(toy, samples=3250)
    row = outcome.findings[0].columns
    assert (outcome.samples, outcome.findings[0].warnings) == (3200, [])
    assert row["cov"] == pytest.approx(row["relative_error"] * math.sqrt(3200))
    assert math.log(row["ci_high"] / row["estimate"]) == pytest.approx(stats.t.isf(0.025, 31) * row["relative_error"])
    assert kinds(finding_of(toy, samples=10)) == ["few effective samples"]


def test_healthy_runs_raise_no_warning():
    assert not any(finding_of(Toy(values=rare_weights(0.02)), seed=s, samples=16384).warnings for s in range(100))


def test_weights_of_infinite_variance_raise_a_warning():
    toy = Toy(values=lambda rng, size: rng.pareto(1.5, size))
    assert np.mean([bool(finding_of(toy, seed=seed, samples=16384).warnings) for seed in range(100)]) > 0.9


def test_few_hits_raise_a_warning():
    assert kinds(finding_of(Toy(values=rare_weights(0.002)), samples=5000)) == ["few effective samples"]


@pytest.mark.parametrize("chance", [0.0, 0.003, 0.5, 1.0])
def test_a_binomial_interval_is_exact(chance):
    toy = Toy(values=lambda rng, size: rng.random(size) < chance, binomial=True, quantity="probability")
    row = finding_of(toy, samples=1000, confidence=0.9).columns
    exact = stats.binomtest(round(1000 * row["estimate"]), 1000).proportion_ci(0.9)
    assert (row["ci_low"], row["ci_high"]) == pytest.approx(tuple(exact), rel=1e-8)


def test_no_hits_give_zero_and_an_upper_limit_from_the_ceiling():
    finding = finding_of(Toy(values=rare_weights(0), log_ceiling=-5000), samples=10_000)
    assert kinds(finding) == ["no hits"]
    assert (finding.columns["estimate"], finding.columns["std_error"]) == (0, None)
    assert finding.columns["log10_ci_high"] == pytest.approx((-5000 + math.log(3.688e-4)) / math.log(10), abs=1e-3)
    assert finding_of(Toy(values=rare_weights(0)), samples=100).columns["ci_high"] is None


def test_equal_samples_still_allow_for_an_unseen_outcome():
    finding = finding_of(Toy(values=lambda rng, size: np.full(size, 0.3), log_scale=-3000), samples=1000)
    assert (finding.warnings, finding.columns["cov"], finding.columns["estimate"]) == ([], 0, None)
    assert finding.columns["relative_error"] == pytest.approx(0.003)


def test_a_probability_and_its_interval_stay_within_one():
    toy = Toy(values=lambda rng, size: rng.normal(1.2, 0.1, size), quantity="probability")
    row = finding_of(toy, samples=100).columns
    assert row["ci_low"] == row["estimate"] == row["ci_high"] == 1


def test_a_negative_density_is_flagged():
    finding = finding_of(Toy(values=lambda rng, size: rng.normal(-1, 1, size)), samples=1000)
    assert "not positive" in kinds(finding)
    assert finding.columns["log10_estimate"] is None


def test_a_signed_quantity_near_zero_is_not_chased():
    class Centred(Toy):
        def conclude(self, summary):
            mean = summary.estimate("overshoot")
            shifted = math.exp(mean.log_value) - 1
            return [mean, Estimate.plain("tail_mean", shifted, math.exp(mean.log_error), "statistical")]

    outcome = outcome_of(Centred(values=exponential))
    assert outcome.samples < 200_000
    assert outcome.findings[1].columns["ci_low"] < outcome.findings[1].columns["ci_high"] < 0.02
    assert not outcome.findings[1].warnings


@pytest.mark.parametrize(
    ("options", "cost", "cause"),
    [
        ({"samples": 3000, "precision": 0.001}, 1, "samples allowed"),
        ({}, 1e6, "default cap"),
        ({"precision": 1e-6}, 1e6, "default cap"),
        ({"precision": 1e-4, "max_seconds": 1e-9}, 1, "max_seconds"),
        ({"samples": 10**12, "max_seconds": 1e-9}, 1, "max_seconds"),
    ],
)
def test_each_limit_ends_sampling_with_a_warning(options, cost, cause):
    (warning,) = finding_of(Toy(values=exponential, cost=cost), **options).warnings
    assert str(warning).startswith("precision not reached")
    assert cause in warning.cause


def test_a_stated_precision_may_pass_the_default_cap():
    outcome = outcome_of(Toy(values=exponential, cost=1e6), precision=0.01)
    assert (outcome.samples > 8000, outcome.findings[0].warnings) == (True, [])


def test_a_bound_above_the_precision_is_flagged():
    answer = Answer(algorithm="rule", estimates=[Estimate.plain("probability", 0.5, 5e-5, "numerical")])
    assert kinds(finding_of(answer, precision=1e-5)) == ["precision not reached"]
    finding = finding_of(answer, precision=1e-3)
    assert not finding.warnings
    assert (finding.columns["ci_low"], finding.columns["ci_high"]) == pytest.approx((0.49995, 0.50005), rel=1e-12)


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize(
    ("values", "cause"), [(lambda rng, size: np.log(rng.normal(size=size)), "NaN"), (lambda rng, size: 1 / 0, "Zero")]
)
def test_a_fault_in_a_block_fails_the_row(values, cause, workers):
    outcome = outcome_of(Toy(values=values), workers, samples=200_000)
    assert outcome.findings == []
    assert cause in outcome.failure.cause
