import pickle
import threading
from contextlib import closing, suppress
from dataclasses import dataclass, replace

import pytest

from raresim_cli import run
from raresim_cli.engine import blocks
from raresim_cli.engine.executors import Threads
from raresim_cli.estimators.sums.oet import Oet
from raresim_cli.experiment.execute import execute
from raresim_cli.model.numerics.clock import Deadline, OutOfTime, checkpoint, limited
from raresim_cli.spec.load import load_plan
from tests.cli.running import digits, spec_with
from tests.engine.toys import Given, Toy, endless, exponential, kinds, outcome_of, states_of, task_for


@pytest.fixture(autouse=True)
def little_grace(monkeypatch):
    monkeypatch.setattr(blocks, "GRACE_SECONDS", 0.0)


def test_a_deadline_holds_on_its_own_thread_only():
    passed = []
    with limited(Deadline(-1)):
        other = threading.Thread(target=lambda: passed.append(checkpoint()))
        other.start()
        other.join()
        with pytest.raises(OutOfTime):
            checkpoint()
    assert passed == [checkpoint()]


def test_a_deadline_travels_as_the_time_left(monkeypatch):
    monkeypatch.setattr("time.perf_counter", lambda: 1000.0)
    sent = pickle.dumps(Deadline(5))
    monkeypatch.setattr("time.perf_counter", lambda: 20.0)
    assert pickle.loads(sent).end == 25


def test_no_fallback_swallows_the_limit_on_a_set_up():
    @dataclass(frozen=True)
    class Stubborn(Given):
        def prepare(self, problem, budget):
            with suppress(Exception):
                endless()
            return self.prepared

    task = replace(task_for(None, max_seconds=0.01), method=Stubborn(Toy(values=exponential)))
    assert str(states_of(task)[-1].failure).startswith(
        "max_seconds (0.01) ran out before the method had an answer; raise"
    )


@pytest.mark.parametrize("workers", [1, 2])
def test_a_first_block_that_never_ends_fails_the_row(workers):
    outcome = outcome_of(Toy(values=endless), workers, samples=10**6, max_seconds=0.01)
    assert "ran out before the first block" in outcome.failure.cause


@pytest.mark.parametrize("workers", [1, 2])
def test_a_resumed_row_keeps_its_samples_when_the_next_block_never_ends(workers):
    start = states_of(task_for(Toy(values=exponential), samples=50_000))[0]
    outcome = states_of(task_for(Toy(values=endless), samples=50_000, max_seconds=0.01), start, workers)[-1]
    assert (outcome.samples, kinds(outcome.findings[0])) == (start.moments.count, ["precision not reached"])


def test_blocks_that_are_no_longer_wanted_stop():
    began, stopped = threading.Event(), threading.Event()

    def work(rng, size):
        if rng.bit_generator.seed_seq.spawn_key[-1] == 0:
            assert began.wait(30)
            return exponential(rng, size)
        began.set()
        try:
            endless()
        finally:
            stopped.set()

    with closing(Threads(2)) as executor:
        with closing(blocks.run_task(task_for(Toy(values=work), samples=10**5), None, executor)) as states:
            next(states)
        assert stopped.wait(30)


def test_a_limit_that_is_not_hit_changes_no_digit():
    spec = spec_with(methods=["auto", "oet"])
    assert digits(run(spec | {"max_seconds": 1000}).rows) == digits(run(spec).rows)


def test_a_sum_of_a_trillion_uniform_steps_stops():
    spec = spec_with(
        distribution={"type": "uniform", "low": 0, "high": 1}, n=10**12, event={"at_least": 0.6}, max_seconds=0.1
    )
    (row,) = run(spec).rows
    assert (row["status"], "max_seconds (0.1) ran out" in row["warnings"][0]) == ("failed", True)


def test_a_verdict_is_held_to_the_limit(monkeypatch):
    monkeypatch.setattr(Oet, "judge", endless)
    row = run(spec_with(command="check-efficiency", max_seconds=0.01)).rows[0]
    assert (row["status"], row["verdict"], "max_seconds" in row["reason"]) == ("failed", "undetermined", True)


def test_the_progress_of_a_set_up_reaches_the_listener(monkeypatch):
    shares, prepare = [], Oet.prepare
    monkeypatch.setattr(Oet, "prepare", lambda *arguments: checkpoint(0.5) or prepare(*arguments))
    with closing(Threads(1)) as executor:
        execute(load_plan(spec_with(n=[10, 20], samples=100), None), executor, shares.append)
    assert {0.25, 0.75} < set(shares)
