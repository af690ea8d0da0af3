"""A real Dask scheduler and workers, in processes of their own, that listen only on this machine."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from tests.cli.running import wait_until

_ROOT = Path(__file__).parents[2]
_LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Loopback:
    def __init__(self, folder):
        self.folder, self.processes = folder, []

    def start_scheduler(self):
        contact = self.folder / "scheduler.json"
        self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", str(contact))
        wait_until(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
        self.address = json.loads(contact.read_text())["address"]

    def start_worker(self, code=None):
        """`code` is a folder whose raresim_cli the worker takes for its own."""
        options = ["--nthreads", "1", "--no-nanny", "--local-directory", "."]
        return self._start("worker", self.address, *options, env=os.environ | {"PYTHONPATH": str(code or _ROOT)})

    def _start(self, *arguments, env=None):
        command, nowhere = [sys.executable, "-m", "dask", *arguments, *_LOCAL], subprocess.DEVNULL
        process = subprocess.Popen(command, cwd=self.folder, env=env, stdout=nowhere, stderr=nowhere)
        self.processes.append(process)
        return process


@contextmanager
def loopback(folder):
    cluster = Loopback(folder)
    try:
        cluster.start_scheduler()
        yield cluster
    finally:
        for process in cluster.processes:
            process.kill()
            process.wait()
