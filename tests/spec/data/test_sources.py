"""Compressed files, Parquet and pipes."""

import bz2
import gzip
import hashlib
import io
import json
import lzma
import math
import os
import subprocess
import sys
import threading

import pandas as pd
import pytest

from raresim_cli import run
from raresim_cli.spec import limits
from raresim_cli.spec.data import sources
from raresim_cli.spec.errors import Fault

CSV = b"id,amount\n1,120\n2,1340\n3,87\n4,2210\n"
CLAIMS = [120, 1340, 87, 2210]
needs_pipes = pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes")


@pytest.mark.parametrize("packer", [gzip, bz2, lzma], ids=lambda module: module.__name__)
def test_compressed(read, packer):
    content = packer.compress(CSV)
    assert read(content, column="amount") == CLAIMS
    assert list(read.scope.data.hashes.values()) == [hashlib.sha256(content).hexdigest()]


def test_a_compressed_file_that_is_cut_short_is_not_read_in_part(read):
    with pytest.raises(Fault, match="cut short"):
        read(gzip.compress(CSV)[:-9], column="amount")


def test_the_unpacked_size_is_bounded(read, monkeypatch):
    monkeypatch.setattr(limits, "DATA_BYTES", 2**20)
    with pytest.raises(Fault, match="unpacks past the limit of 1 MiB"):
        read(gzip.compress(b"1\n" * 2**20))


def parquet(frame):
    frame.to_parquet(content := io.BytesIO())
    return content.getvalue()


def test_parquet(read):
    amounts = [0.1 + 0.2, 1.234, None, 987.0, 1e-300]
    frame = pd.DataFrame({**dict.fromkeys("abcd", "x"), "tags": [[1]] * 5, "Paid": amounts}, index=[9, 3, 4, 8, 1])
    assert read(parquet(frame)) == read(None, column="paid") == read(None, column=6) == [0.1 + 0.2, 1.234, 987, 1e-300]
    assert "4 rows read, 1 skipped" in read.notes[0]
    with pytest.raises(Fault, match=r"row 1: '\[1\]' .* is not a number"):
        read(None, column="tags")
    with pytest.raises(Fault, match="Did you mean 'Paid'"):
        read(None, column="payd")


def test_parquet_with_a_total_and_a_number_for_a_name(read):
    frame = pd.DataFrame({"2024": [*CLAIMS, 3757]}, index=[*"abcd", "Total"])
    assert read(parquet(frame)) == CLAIMS


def test_parquet_needs_its_extra(read, monkeypatch):
    content = parquet(pd.DataFrame({"x": CLAIMS}))
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(Fault, match=r"\[parquet\]"):
        read(content)


def test_damaged_parquet(read):
    with pytest.raises(Fault, match="damaged"):
        read(parquet(pd.DataFrame({"x": CLAIMS}))[:-20])


def spec_on(file):
    law = {"type": "empirical", "file": file, "column": "amount"}
    return {"command": "tail", "distribution": law, "n": 1, "event": {"at_least": 1}, "seed": 1}


@needs_pipes
def test_a_named_pipe_is_read_once_in_a_sweep_and_afresh_in_the_next_run(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    spec = spec_on(str(pipe)) | {"event": {"at_least": 4}, "sweep": {"distribution.column": ["amount", "id"]}}
    for content, expected in ((CSV, [1, 1 / 4]), (CSV + b"5,2\n", [4 / 5, 2 / 5])):
        threading.Thread(target=pipe.write_bytes, args=[content], daemon=True).start()
        assert [row["estimate"] for row in run(spec).rows] == pytest.approx(expected)


@needs_pipes
def test_a_pipe_with_no_writer_is_refused(read, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "_WRITER_SECONDS", 0.01)
    os.mkfifo(tmp_path / "claims.csv")
    with pytest.raises(Fault, match="Nothing was written"):
        read(None)


@needs_pipes
def test_a_slow_writer_is_waited_for(read, monkeypatch):
    monkeypatch.setattr(sources, "_WRITER_SECONDS", 0.01)
    reading, writing = os.pipe()
    threading.Timer(0.1, lambda: (os.write(writing, CSV), os.close(writing))).start()
    assert read(None, file=f"/dev/fd/{reading}", column="amount") == CLAIMS
    os.close(reading)


@needs_pipes
def test_standard_input_serves_every_spec_of_a_command(tmp_path):
    for name, file in (("a", "-"), ("b", "/dev/fd/0")):
        (tmp_path / f"{name}.json").write_text(json.dumps(spec_on(file) | {"event": {"at_least": 2000}}))
    command = [
        sys.executable,
        "-m",
        "raresim_cli",
        "run",
        *map(str, tmp_path.iterdir()),
        "--out",
        str(tmp_path / "out"),
    ]
    subprocess.run(command, input=gzip.compress(CSV), check=True, capture_output=True, timeout=60)
    for name in "ab":
        (row,) = json.loads((tmp_path / f"out/{name}.json").read_text())["rows"]
        assert math.isclose(row["estimate"], 1 / 4)
