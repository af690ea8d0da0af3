import contextlib
import csv
import json
import os
import subprocess
import sys

import pytest

from raresim_cli import __version__, run
from raresim_cli.estimators.sums.oet import Oet
from tests.cli.running import digits, raresim, start, stored, wait_until, write_spec


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def failing_at_50(monkeypatch):
    build = Oet.build
    monkeypatch.setattr(
        Oet, "build", lambda self, problem, budget: build(self, problem, budget) if problem.n != 50 else 1 / 0
    )


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "raresim_cli", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "check-efficiency" in done.stdout
    assert not any(name in done.stderr for name in ("numpy", "scipy", "pydantic"))


def test_version_and_schema():
    assert raresim("--version").stdout == f"raresim {__version__}\n"
    assert "distribution" in json.loads(raresim("schema").stdout)["properties"]


@pytest.mark.parametrize("command", ["density", "tail", "overshoot", "boundary", "quantile", "check-efficiency"])
def test_each_starter_runs_and_leaves_only_its_two_files(command, tmp_path):
    (tmp_path / "s.yaml").write_text(raresim("init", command).stdout)
    done = raresim(command, "s.yaml", "--strict")
    assert done.exit_code == 0, done.stderr
    assert sorted(path.suffix for path in (tmp_path / "results").iterdir()) == [".csv", ".json"]
    assert 0 < max(map(len, done.stdout.splitlines())) <= 80


def test_options_override_the_spec_and_the_files_match_standard_output(tmp_path):
    spec = write_spec(tmp_path / "t.yaml")
    options = ["--method", "oet", "--method", "naive", "--samples", "3e3", "--seed", 7, "--set", "n=4", "--workers", 2]
    for form in ("csv", "json"):
        done = raresim("tail", spec, *options, "--out", "o", "--format", form, "--quiet")
        assert (done.stdout, done.stderr) == ((tmp_path / "o" / f"t.{form}").read_text(), "")
    result = stored(tmp_path / "o" / "t.json")
    assert (result["format_version"], result["versions"]["raresim"]) == (1, __version__)
    assert [(row["n"], row["samples"], row["seed"]) for row in result["rows"]] == [(4, 3000, 7)] * 2
    assert digits(run(result["spec"]).rows) == digits(result["rows"])


def test_ruin_has_n_inf(tmp_path):
    law = {"type": "normal", "mean": -1}
    changes = {"command": "boundary", "event": None, "boundary": {"upper": 3}, "methods": ["step-twist"]}
    done = raresim(
        "boundary", write_spec(tmp_path / "t.yaml", distribution=law, n="inf", statistic="sum", **changes), "--details"
    )
    assert stored(tmp_path / "results" / "t.json")["rows"][0]["n"] == "inf"
    assert "lundberg exponent: 2" in done.stdout


def test_a_warning_is_told_once_and_fails_only_a_strict_run(tmp_path):
    spec = write_spec(tmp_path / "t.yaml", n=[300, 400], methods=["naive"])
    done = raresim("tail", spec)
    assert (done.exit_code, done.stderr.count("no hits"), done.stdout.count("[1]")) == (0, 1, 2)
    assert raresim("tail", spec, "--strict").exit_code == 1


def test_a_failed_row_leaves_the_others(tmp_path, failing_at_50):
    done = raresim("tail", write_spec(tmp_path / "t.yaml", n=[50, 100]))
    assert (done.exit_code, "ZeroDivisionError" in done.stderr, "Traceback" in done.stderr) == (1, True, False)
    assert [row["status"] for row in stored(tmp_path / "results" / "t.json")["rows"]] == ["failed", "ok"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["tail", "absent.yaml"], "absent.yaml"),
        (["tail", "t.yaml", "--set", "sampels=3"], "samples"),
        (["tail", "t.yaml", "--workers", "0"], "--workers"),
        (["tail", "t.yaml", "--set", "name=../escape"], "name"),
        (["tail", "t.yaml", "--out", "t.yaml"], "not a folder"),
        (["tail", "t.yaml", "--out", "t.yaml/below"], "Cannot write"),
        (["run", "t.yaml", "--out", "t.yaml/below"], "Cannot write"),
        (["tail", "t.yaml", "--set", "rate=2"], "Did you mean 'distribution.rate'?"),
        (["tail", "t.yaml", "--set", "sweep.at_least=[2, 3]"], "Did you mean 'event.at_least'?"),
        (["tail", "t.yaml", "--set", "distribution=Log-Normal"], "mu and sigma"),
        (["tail", "t.yaml", "--set", "name=CON"], "Windows"),
        (["tail", "t.yaml", "--set", "distribution.rate=1/0"], "divides by zero"),
        (["tail", "t.yaml", "--method", "oet,naive"], "repeat --method"),
        (["verify", "t.yaml", "--against", "t.yaml"], "Give the folder"),
        (["init", "tial"], "'tail'"),
    ],
)
def test_bad_usage_exits_2_before_any_work(tmp_path, monkeypatch, arguments, words):
    write_spec(tmp_path / "t.yaml")
    monkeypatch.setattr(Oet, "prepare", lambda *_: pytest.fail("work began"))
    done = raresim(*arguments)
    assert (done.exit_code, done.stdout, words in done.stderr) == (2, "", True)
    assert os.listdir(tmp_path) == ["t.yaml"]


def test_a_result_never_overwrites_its_own_data(tmp_path):
    data = tmp_path / "specs" / "claims.csv"
    spec = write_spec(tmp_path / "specs" / "claims.yaml", distribution={"type": "empirical", "file": "claims.csv"})
    data.write_text("paid\n0\n1\n2\n")
    done = raresim("tail", spec, "--out", "specs")
    assert (done.exit_code, "overwrite" in done.stderr, data.read_text()) == (2, True, "paid\n0\n1\n2\n")


def test_a_batch_goes_on_past_a_failure(tmp_path, failing_at_50):
    for name, n in (("a", 50), ("b", 100)):
        write_spec(tmp_path / "specs" / f"{name}.yaml", n=n)
    done = raresim("run", "specs", "specs/b.yaml")
    assert (done.exit_code, "1 of 2 specs succeeded" in done.stderr) == (1, True)
    assert stored(tmp_path / "results" / "b.json")["rows"][0]["status"] == "ok"


def test_a_batch_is_validated_whole_before_it_starts(tmp_path):
    for stem, changes in {"a": {}, "b": {"name": "A"}, "c": {"n": -1}, "d": {"command": None}}.items():
        write_spec(tmp_path / "specs" / f"{stem}.yaml", **changes)
    done = raresim("run", "specs")
    assert done.exit_code == 2
    assert all(words in done.stderr for words in ("same result file", "c.yaml", "d.yaml"))
    assert not (tmp_path / "results").exists()


def test_long_work_shows_progress_on_a_terminal(tmp_path):
    pty = pytest.importorskip("pty")
    screen, terminal = pty.openpty()
    os.set_blocking(screen, False)
    seen = bytearray()

    def shows_a_bar():
        with contextlib.suppress(BlockingIOError):
            seen.extend(os.read(screen, 4096))
        return b"0%" in seen

    spec = write_spec(tmp_path / "[red]t.yaml", samples=10**12)
    process = start("tail", spec, "--workers", 1, stderr=terminal, env=os.environ | {"TERM": "xterm"})
    try:
        wait_until(shows_a_bar)
    finally:
        process.kill()
        process.communicate()
        os.close(screen)
        os.close(terminal)
    assert b"[red]t" in seen


def test_replacing_the_result_of_another_command_is_told(tmp_path):
    write_spec(tmp_path / "t.yaml")
    assert [raresim("tail", "t.yaml", "--quiet").stderr for _ in range(2)] == ["", ""]
    done = raresim("check-efficiency", "t.yaml", "--quiet", "--strict")
    assert (done.exit_code, "replaces the `tail` result in results/t.json" in done.stderr) == (0, True)


def test_a_batch_prints_one_document(tmp_path):
    write_spec(tmp_path / "specs/a.yaml")
    write_spec(tmp_path / "specs/b.yaml", command="density", event=None, at=[1, 2], methods=None)
    assert json.loads(raresim("run", "specs", "--format", "json").stdout) == [
        stored(tmp_path / "results" / name) for name in ("a.json", "b.json")
    ]
    rows = csv.DictReader(raresim("run", "specs/a.yaml", "specs/b.yaml", "--format", "csv").stdout.splitlines())
    assert [(row["name"], row["at"]) for row in rows] == [("a", ""), ("b", "1.0"), ("b", "2.0")]
    assert json.loads(raresim("run", "specs/a.yaml", "--format", "json").stdout)["name"] == "a"
