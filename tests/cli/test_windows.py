"""Faults that only Windows has, simulated."""

import errno
import os
from pathlib import Path

import pytest

from raresim_cli.engine import blocks
from tests.cli.running import raresim, stored, write_spec


def deny(*arguments):
    raise PermissionError(errno.EACCES, "Access is denied")


def hold_open(patch, name):
    replace = os.replace
    patch.setattr(
        os, "replace", lambda old, new: (deny if name in (Path(old).name, Path(new).name) else replace)(old, new)
    )


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != ".t.journal"}


def test_a_folder_that_denies_writing_is_tried_once(tmp_path, monkeypatch):
    """Windows calls such a folder writable, so `tempfile` takes each denial for a clash of names, and tries another."""
    spec, tries, open_file = write_spec(tmp_path / "t.yaml"), [], os.open

    def denying(path, *arguments, **options):
        if "denied" not in str(path):
            return open_file(path, *arguments, **options)
        tries.append(path)
        deny()

    monkeypatch.setattr(os, "open", denying)
    done = raresim("tail", spec, "--out", tmp_path / "denied")
    assert (done.exit_code, len(tries), "Access is denied. Choose another --out" in done.stderr) == (2, 1, True)


@pytest.mark.parametrize("has_links", [True, False])
@pytest.mark.parametrize("held", ["t.csv", "t.json"])
def test_a_result_that_is_held_open_stays_whole_and_is_named(tmp_path, monkeypatch, held, has_links):
    spec, out = write_spec(tmp_path / "t.yaml"), tmp_path / "out"
    assert raresim("tail", spec, "--out", out).exit_code == 0
    earlier = contents(out)
    if not has_links:
        monkeypatch.setattr(os, "link", deny)
    with monkeypatch.context() as patch:
        hold_open(patch, held)
        done = raresim("tail", spec, "--out", out, "--seed", 2)
    assert (done.exit_code, contents(out), "probability" in done.stdout) == (1, earlier, True)
    assert f"Cannot replace {out / held}: it is open in another program" in done.stderr
    assert "Close it and run the same command again" in done.stderr

    monkeypatch.setattr(blocks, "draw_block", lambda *_: pytest.fail("the work was not saved"))
    assert raresim("tail", spec, "--out", out, "--seed", 2).exit_code == 0
    assert (stored(out / "t.json")["spec"]["seed"], sorted(os.listdir(out))) == (2, ["t.csv", "t.json"])


def test_no_half_of_a_result_is_left_where_there_was_none(tmp_path, monkeypatch):
    hold_open(monkeypatch, "t.json")
    assert raresim("tail", write_spec(tmp_path / "t.yaml"), "--out", tmp_path / "out").exit_code == 1
    assert contents(tmp_path / "out") == {}
