"""What the command costs before any work."""

import compileall
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import raresim_cli

COMMAND = [sys.executable, "-m", "raresim_cli"]
LIBRARIES = "import numpy, scipy.special, typer, yaml, rich.console, rich.table; from pydantic import BaseModel"
SPEC = "distribution: {type: exponential, rate: 1}\nn: 100\nevent: {at_least: 1.5}\n"


def _seconds(command, folder):
    began = time.perf_counter()
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - began


def measure():
    compileall.compile_dir(Path(raresim_cli.__file__).parent, quiet=1)  # As pip does for an installed package.
    traced = [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"]
    imported = subprocess.run(traced, capture_output=True, text=True, check=True).stderr
    yield "`raresim --help` imports SciPy", "yes" if "scipy" in imported else "no", "no", "scipy" not in imported
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "t.yaml").write_text(SPEC)
        commands = [*COMMAND, "tail", "t.yaml"], [sys.executable, "-c", LIBRARIES]
        pairs = [[_seconds(command, folder) for command in commands] for _ in range(11)]
    run, imports = (sorted(times)[5] for times in zip(*pairs, strict=True))
    measured = f"{run:.2f} s / {imports:.2f} s = {run / imports:.2f}"
    yield "A one-row run over importing its libraries", measured, "<= 1.5", run <= 1.5 * imports
