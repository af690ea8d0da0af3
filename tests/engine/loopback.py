"""A real Dask scheduler and workers, in processes of their own, that listen only on this machine."""

import json
import subprocess
import sys
from contextlib import contextmanager

from tests.cli.running import wait_until

_LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Loopback:
    def __init__(self, folder):
        self.folder, self.processes = folder, []

    def start_scheduler(self):
        contact = self.folder / "scheduler.json"
        self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", str(contact))
        wait_until(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
        self.address = json.loads(contact.read_text())["address"]

    def start_worker(self):
        return self._start("worker", self.address, "--nthreads", "1", "--no-nanny", "--local-directory", ".")

    def _start(self, *arguments):
        command = [sys.executable, "-m", "dask", *arguments, *_LOCAL]
        process = subprocess.Popen(command, cwd=self.folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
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
