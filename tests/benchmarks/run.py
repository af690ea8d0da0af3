"""Runs the benchmarks, each in a process of its own with one BLAS thread, and prints them beside their targets."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

TOPICS = [path.stem.removeprefix("bench_") for path in sorted(Path(__file__).parent.glob("bench_*.py"))]
MARKS = {True: "met", False: "MISSED", None: ""}


def report(topic):
    print(f"\n## {topic}\n\n| What | Measured | Target | |\n|---|---|---|---|", flush=True)
    missed = False
    for what, measured, target, met in importlib.import_module(f"tests.benchmarks.bench_{topic}").measure():
        met = None if met is None else bool(met)
        print(f"| {what} | {measured} | {target} | {MARKS[met]} |", flush=True)
        missed |= met is False
    return missed


def main(arguments):
    if arguments[:1] == ["--here"]:
        return report(arguments[1])
    if unknown := set(arguments) - set(TOPICS):
        return f"no benchmark {', '.join(sorted(unknown))}; choose from {', '.join(TOPICS)}"
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package is not compiled at every start
    command = [sys.executable, "-m", "tests.benchmarks.run", "--here"]
    return any([subprocess.run([*command, topic], env=environment).returncode for topic in arguments or TOPICS])  # noqa: C419


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
