"""The command, in this process or in one of its own."""

import json
import subprocess
import sys
import time

import yaml
from typer.testing import CliRunner

from raresim_cli.cli.main import app

SPEC = {
    "command": "tail",
    "distribution": {"type": "exponential", "rate": 1},
    "n": 100,
    "event": {"at_least": 1.5},
    "methods": ["oet"],
    "samples": 20_000,
    "seed": 1,
}
_TIMED = ("seconds", "speedup_vs_baseline", "log10_speedup_vs_baseline")


def spec_with(**changes):
    return {key: value for key, value in (SPEC | changes).items() if value is not None}


def write_spec(path, **changes):
    path.parent.mkdir(exist_ok=True)
    path.write_text(yaml.safe_dump(spec_with(**changes)))
    return path


def raresim(*arguments, piped=None):
    return CliRunner().invoke(
        app, list(map(str, arguments)), input=piped, catch_exceptions=False, env={"COLUMNS": "80"}
    )


def start(*arguments, prelude="", **options):
    program = f"{prelude}\nfrom raresim_cli.cli.main import main\nmain()"
    command = [sys.executable, "-c", program, *map(str, arguments)]
    return subprocess.Popen(command, text=True, **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options)


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.005)


def stored(path):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(path.read_text(), parse_constant=refuse)


def digits(rows):
    assert rows and all(row["status"] != "failed" for row in rows), "runs that fail alike have no digits to compare"
    return [{column: value for column, value in row.items() if column not in _TIMED} for row in rows]
