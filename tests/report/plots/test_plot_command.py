import errno
import os
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from raresim_cli.cli.main import app

SPEC = "command: tail\ndistribution: {type: normal}\nn: 10\nevent: {at_least: 1}\nseed: 1\n"
WALK = "command: boundary\ndistribution: {type: empirical, file: d.csv}\nn: 5\nboundary: {upper: 0.7}\nseed: 1\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "t.yaml").write_text(SPEC)
    return tmp_path


def raresim(line, status=0):
    outcome = CliRunner().invoke(app, line.split())
    assert outcome.exit_code == status, outcome.output
    return outcome.output


def test_plot_flag_writes_beside_the_results_what_plot_writes_later(folder):
    raresim("run t.yaml --plot-format svg")
    raresim("plot results/t.json --out again/figure.svg")
    assert (folder / "results/t.svg").read_bytes() == (folder / "again/figure.svg").read_bytes()
    raresim("plot results/t.json --out again --format pdf")
    assert (folder / "again/t.pdf").read_bytes().startswith(b"%PDF")
    raresim("tail t.yaml --plot --method oet --method naive --set n=[2,3] --samples 1000")
    assert sorted(os.listdir("results")) == ["t.csv", "t.json", "t.png", "t.svg", "t.variance.png"]
    assert (folder / "results/t.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("line", ["tail t.yaml --plot", "run t.yaml --plot", "plot t.json"])
def test_a_missing_extra_is_found_before_the_work(line, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert 'pip install ".[plot]"' in raresim(line, 2)
    assert os.listdir() == ["t.yaml"]


def test_a_run_without_plots_does_not_import_matplotlib():
    code = "import sys, raresim_cli.cli.running, tools.tables_page; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=60).returncode == 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("plot t.yaml", "add --plot"),
        ("plot absent.json", "cannot be read"),
        ("plot results/t.json --out results/t.json", "ends in .png"),
        ("plot results/t.json --out a.png --format pdf", "disagree"),
        ("plot results/t.json --out t.yaml/a.png", "not a folder"),
    ],
)
def test_bad_usage(line, message):
    raresim("run t.yaml")
    assert message in raresim(line, 2)


@pytest.mark.parametrize("old, new", [('"n": 10, "seed"', '"seed"'), ('"method": "auto"', '"method": [1]')])
def test_a_damaged_result_is_refused(folder, old, new):
    raresim("run t.yaml")
    stored = folder / "results/t.json"
    stored.write_text(stored.read_text().replace(old, new))
    assert "Run its spec again" in raresim("plot results/t.json", 2)


def test_a_full_disk_leaves_the_earlier_figure(folder, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    raresim("run t.yaml")
    (folder / "results/t.svg").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    assert "No space left" in raresim("plot results/t.json --format svg", 1)
    assert (folder / "results/t.svg").read_text() == "earlier"
    assert sorted(os.listdir("results")) == ["t.csv", "t.json", "t.svg"]


def test_without_its_data_file_a_result_still_gives_what_its_rows_hold(folder):
    (folder / "w.yaml").write_text(WALK)
    (folder / "d.csv").write_text("x\n-2\n-1\n0\n1\n")
    raresim("run w.yaml --plot-format svg")
    assert (folder / "results/w.paths.svg").exists()
    (folder / "d.csv").write_text("x\n-2\n-1\n0\n2\n")
    assert "d.csv has changed" in raresim("plot results/w.json --out changed --format svg")
    (folder / "d.csv").unlink()
    assert "no file d.csv" in raresim("plot results/w.json --out gone --format svg")
    assert os.listdir("changed") == os.listdir("gone") == ["w.svg"]
