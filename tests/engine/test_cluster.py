import os
import re
import shutil
import socket
import sys
from contextlib import closing
from pathlib import Path

import pytest

from raresim_cli import run
from raresim_cli.engine import cluster
from raresim_cli.engine.blocks import run_task
from raresim_cli.engine.errors import CannotStart, RunError
from raresim_cli.experiment.execute import execute
from raresim_cli.spec.load import load_plan
from tests.cli.running import digits, raresim, spec_with, start, stored, write_spec
from tests.engine.loopback import loopback
from tests.engine.toys import Toy, endless, task_for


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    with loopback(tmp_path_factory.mktemp("dask")) as started:
        started.start_worker()
        yield started


@pytest.fixture
def sent(monkeypatch):
    """For each task sent to the cluster: how many were open, and whether it carried its subject."""
    calls, send = [], cluster.Cluster._send

    def counting(self, call, payload):
        calls.append((len(self._open), payload is not None))
        send(self, call, payload)

    monkeypatch.setattr(cluster.Cluster, "_send", counting)
    return calls


@pytest.mark.parametrize("budget", [{"samples": 300_000}, {"samples": None, "precision": 0.005}])
def test_blocks_give_the_local_digits(dask, sent, budget):
    spec = spec_with(**budget)
    assert digits(run(spec, scheduler=dask.address).rows) == digits(run(spec).rows)
    assert len(sent) > 10
    assert max(open_calls for open_calls, _ in sent) <= 4
    assert not any(carried for _, carried in sent)


def test_small_rows_go_whole_and_need_no_data_file(dask, sent, tmp_path):
    (tmp_path / "x.csv").write_text("x\n0\n1\n5\n")
    law = {"type": "empirical", "file": str(tmp_path / "x.csv")}
    spec = spec_with(distribution=law, n={"from": 1, "to": 60}, event={"at_least": 3}, samples=500)
    local, plan = run(spec), load_plan(spec, None)
    (tmp_path / "x.csv").unlink()
    with closing(cluster.Cluster(dask.address)) as executor:
        assert digits(execute(plan, executor).rows) == digits(local.rows)
    assert 0 < len(sent) < 60


def test_the_command_takes_a_scheduler(dask, tmp_path):
    spec = write_spec(tmp_path / "t.yaml", methods=["auto", "oet"])
    assert raresim("tail", spec, "--scheduler", dask.address, "--out", tmp_path).exit_code == 0
    assert digits(stored(tmp_path / "t.json")["rows"]) == digits(run(spec).rows)


def test_a_worker_with_other_code_is_refused(dask, monkeypatch):
    monkeypatch.setattr(cluster, "source_digest", os.getpid)
    with pytest.raises(CannotStart, match="another version"):
        cluster.Cluster(dask.address)


def test_each_call_is_refused_by_other_code_even_if_no_poll_has_seen_it(dask, monkeypatch):
    with closing(cluster.Cluster(dask.address)) as executor:
        monkeypatch.setattr(cluster, "source_digest", lambda: "other")
        with pytest.raises(RunError, match="joined during the run has no raresim, or another version"):
            execute(load_plan(spec_with(), None), executor)


@pytest.mark.parametrize("fault", ["edited", "absent"])
def test_a_worker_with_other_code_that_joins_midway_ends_the_run(tmp_path, fault):
    package = tmp_path / "code" / "raresim_cli"
    shutil.copytree(Path(cluster.__file__).parents[1], package)
    with (package / "__init__.py").open("a") as file:
        file.write({"edited": "# edited", "absent": "raise ImportError"}[fault])
    recorded = []

    def record(index, state):
        recorded.append(state)
        if len(recorded) == 5:
            first.kill()
            started.start_worker(package.parent)

    with loopback(tmp_path) as started:
        first = started.start_worker()
        with closing(cluster.Cluster(started.address)) as executor, pytest.raises(RunError) as caught:
            execute(load_plan(spec_with(samples=400_000), None), executor, record=record)
    assert re.match("The worker tcp://127.0.0.1:.* another version", str(caught.value))
    assert len(recorded) <= 5 + 3  # no more than the first worker had in flight


def test_a_scheduler_that_runs_another_dask_is_told_from_none(dask, monkeypatch):
    def identity(*arguments, **options):
        raise TypeError("Scheduler.identity() got an unexpected keyword argument 'n_workers'")

    monkeypatch.setattr("distributed.Client", identity)
    with pytest.raises(CannotStart, match="may run another version of Dask"):
        cluster.Cluster(dask.address)
    monkeypatch.setattr("distributed.__version__", "2099.1.0")
    with pytest.raises(CannotStart, match=r"scheduler at .* runs Dask 20\d\d.* and this machine runs 2099\.1\.0"):
        cluster.Cluster(dask.address)


def test_another_dask_is_refused_only_if_it_cannot_run_a_call(dask, monkeypatch):
    monkeypatch.setattr("distributed.__version__", "2099.1.0")
    cluster.Cluster(dask.address).close()
    monkeypatch.setattr("distributed.Client.submit", None)
    with pytest.raises(CannotStart, match=r"this machine runs 2099\.1\.0"):
        cluster.Cluster(dask.address)


def test_a_block_on_a_worker_stops_at_max_seconds(dask):
    with closing(cluster.Cluster(dask.address)) as executor:
        (outcome,) = run_task(task_for(Toy(values=endless), max_seconds=1e-3), None, executor)
    assert "ran out before the first block" in outcome.failure.cause


def test_a_run_outlives_its_worker_but_not_its_scheduler(tmp_path, sent):
    spec = spec_with(samples=400_000)

    def run_with(fault):
        def record(index, state):
            if getattr(state, "blocks", 0) == 5:
                fault()

        with closing(cluster.Cluster(started.address)) as executor:
            return execute(load_plan(spec, None), executor, record=record)

    with loopback(tmp_path) as started:
        first = started.start_worker()
        result = run_with(lambda: (first.kill(), started.start_worker()))
        assert digits(result.rows) == digits(run(spec).rows)
        assert any(carried for _, carried in sent)
        with pytest.raises(RunError, match="Lost the cluster"):
            run_with(started.scheduler.kill)


def test_a_scheduler_that_does_not_answer_is_named(tmp_path):
    prelude = "from raresim_cli.engine import cluster\ncluster.CONNECT_SECONDS = 0.3"
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        process = start("tail", write_spec(tmp_path / "t.yaml"), "--scheduler", address, prelude=prelude, cwd=tmp_path)
        try:
            errors = process.communicate(timeout=30)[1]
        finally:
            process.kill()
    assert (process.returncode, errors.count("\n")) == (2, 1)
    assert f"No Dask scheduler answered at {address}" in errors


def test_without_dask_the_message_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(CannotStart, match=r'pip install "\.\[cluster\]"'):
        cluster.Cluster("tcp://127.0.0.1:0")


def test_a_table_of_cases_goes_in_batches(dask, sent):
    cases = {"x": [1 + i / 2000 for i in range(9000)]}
    spec = spec_with(cases=cases, event={"at_least": "x"}, methods=None, samples=None)
    assert digits(run(spec, scheduler=dask.address).rows) == digits(run(spec).rows)
    assert 1 < len(sent) <= 5
