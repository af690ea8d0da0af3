"""Real processes, signals and failing writes."""

import errno
import os
import re
import shutil
import signal
import sys

import pytest

from raresim_cli import run
from raresim_cli.engine import blocks
from raresim_cli.experiment import output
from tests.cli.running import digits, raresim, start, stored, wait_until, write_spec

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

# The first row ends, and the second stalls in its tenth block, so that a signal always finds work half done.
STALLING = """
import signal, time
from raresim_cli.engine import blocks, journal
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell ignores it for background jobs
journal.FLUSH_SECONDS, draw = {flush}, blocks.draw_block
def stalling(work, streams, index, rows):
    if index == 9 and work[0].problem.n == 60:
        print("stalled", flush=True)
        time.sleep(600)
    return draw(work, streams, index, rows)
blocks.draw_block = stalling
"""
BLOCKS_A_ROW = 16


def write_inputs(folder):
    law = {"type": "sum", "of": {"type": "normal", "sd": {"file": "sd.csv"}}}
    spec = write_spec(folder / "t.yaml", distribution=law, n=[50, 60], samples=BLOCKS_A_ROW * 16384, seed=None)
    (folder / "sd.csv").write_text("sd\n1\n2\n")
    return spec


def stall(folder, flush):
    write_inputs(folder)
    process = start("tail", "t.yaml", "--workers", 1, prelude=STALLING.format(flush=flush), cwd=folder)
    assert process.stdout.readline() == "stalled\n", process.communicate()
    return process


@pytest.fixture(scope="module")
def killed(tmp_path_factory):
    """The folder of a run ended by kill -9, and what a second run was told while it lived."""
    folder = tmp_path_factory.mktemp("killed")
    process = stall(folder, flush=0.002)
    try:
        second_row = re.compile(rb'"task": [1-9]\d*, "progress": {"blocks": 9')
        wait_until(lambda: second_row.search((folder / "results/.t.journal").read_bytes()))
        rival = raresim("tail", folder / "t.yaml", "--out", folder / "results", "--fresh")
    finally:
        process.kill()
        process.communicate()
    return folder, rival


@pytest.fixture
def broken(killed, tmp_path, monkeypatch):
    shutil.copytree(killed[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def finish(folder, *options):
    """Runs the same command again, holds it to an unbroken run's digits, and returns how many blocks it drew."""
    drawn, draw = [], blocks.draw_block
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setattr(blocks, "draw_block", lambda *arguments: drawn.append(1) or draw(*arguments))
        assert raresim("tail", "t.yaml", *options).exit_code == 0
    result = stored(folder / "results" / "t.json")
    assert digits(result["rows"]) == digits(run(folder / "results" / "t.json").rows)
    assert sorted(os.listdir(folder / "results")) == ["t.csv", "t.json"]
    return len(drawn)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_saves_its_work_and_resumes(tmp_path, number):
    process = stall(tmp_path, flush=600)
    process.send_signal(number)
    errors = process.communicate(timeout=60)[1]
    assert (process.returncode, "Interrupted" in errors, "Traceback" in errors) == (130, True, False)
    assert finish(tmp_path) == BLOCKS_A_ROW - 9


def test_a_killed_run_resumes(broken):
    assert finish(broken) == BLOCKS_A_ROW - 9


def test_a_torn_last_write_costs_only_its_blocks(broken):
    journal = broken / "results" / ".t.journal"
    journal.write_bytes(journal.read_bytes()[:-40])
    (broken / "results" / ".t.json.part").write_text("{")
    assert finish(broken) > BLOCKS_A_ROW - 9


def test_a_second_run_on_the_same_output_is_refused(killed):
    assert (killed[1].exit_code, "Another run" in killed[1].stderr) == (2, True)


@pytest.mark.parametrize("change", ["fresh", "spec", "data", "version", "source"])
def test_a_journal_is_not_reused_after_a_change(broken, monkeypatch, change):
    if change == "data":
        (broken / "sd.csv").write_text("sd\n1\n3\n")
    elif change == "version":
        monkeypatch.setattr("numpy.__version__", "99")
    elif change == "source":
        monkeypatch.setattr(output, "source_digest", lambda: "other")
    options = {"fresh": ["--fresh"], "spec": ["--set", "event.at_least=1.6"]}.get(change, [])
    assert finish(broken, *options) == 2 * BLOCKS_A_ROW


def test_a_broken_batch_does_not_repeat_the_specs_it_finished(tmp_path, monkeypatch):
    specs = [write_spec(tmp_path / f"{n}.yaml", n=n, samples=100, seed=None) for n in (50, 60)]
    drawn, draw = [], blocks.draw_block

    def interrupted_once(work, *arguments):
        drawn.append(work[0].problem.n)
        if drawn == [50, 60]:
            raise KeyboardInterrupt
        return draw(work, *arguments)

    monkeypatch.setattr(blocks, "draw_block", interrupted_once)
    assert raresim("run", *specs, "--out", tmp_path / "o").exit_code == 130
    first = stored(tmp_path / "o" / "50.json")
    assert raresim("run", *specs, "--out", tmp_path / "o").exit_code == 0
    assert (drawn, stored(tmp_path / "o" / "50.json")) == ([50, 60, 60], first)
    assert sorted(os.listdir(tmp_path / "o")) == ["50.csv", "50.json", "60.csv", "60.json"]


def test_a_short_run_does_not_hash_the_program(tmp_path, monkeypatch):
    monkeypatch.setattr("raresim_cli.engine.journal.FLUSH_SECONDS", 600)
    monkeypatch.setattr(output, "source_digest", lambda: pytest.fail("hashed"))
    assert raresim("tail", write_spec(tmp_path / "t.yaml"), "--out", tmp_path).exit_code == 0


def test_a_full_disk_leaves_earlier_results_whole_and_the_work_saved(tmp_path, monkeypatch):
    spec, out = write_inputs(tmp_path), tmp_path / "results"
    raresim("tail", spec, "--out", out)
    earlier = {path: path.read_bytes() for path in out.iterdir()}

    def fsync(descriptor):
        if (out / ".t.json.part").exists():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.chdir(tmp_path)
        patch.setattr(os, "fsync", fsync)
        done = raresim("tail", "t.yaml")
    assert (done.exit_code, "No space left" in done.stderr, "probability" in done.stdout) == (1, True, True)
    assert earlier == {path: path.read_bytes() for path in out.iterdir() if path.name != ".t.journal"}
    assert finish(tmp_path) == 0


def test_a_journal_that_cannot_be_written_stops_the_run(tmp_path):
    prelude = (
        "import resource\nfrom raresim_cli.engine import journal\njournal.FLUSH_SECONDS = 0.01\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (50, 50))"
    )
    spec = write_spec(tmp_path / "t.yaml", samples=10**12)
    process = start("tail", spec, prelude=prelude, cwd=tmp_path, env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"})
    try:
        errors = process.communicate(timeout=60)[1]
    finally:
        process.kill()
    assert (process.returncode, "Cannot write in results" in errors, "Traceback" in errors) == (1, True, False)
    assert os.listdir(tmp_path / "results") == []
