"""What a task costs on a Dask cluster, and so how many workers one client can feed."""

import tempfile
import time
from contextlib import closing
from pathlib import Path

import psutil

from raresim_cli.engine.blocks import draw_block
from raresim_cli.engine.cluster import Cluster
from raresim_cli.engine.executors import Threads
from raresim_cli.engine.stopping import StoppingRule
from raresim_cli.engine.task import Streams
from raresim_cli.estimators.contract import Budget
from raresim_cli.experiment.execute import execute
from raresim_cli.model.numerics.clock import Deadline
from raresim_cli.spec.load import load_plan
from tests.cli.running import spec_with
from tests.engine.loopback import loopback

TASKS = 1000
WINDOW = 64
STREAMS = Streams(1, "bench")


def block_seconds(sampler):
    rows = StoppingRule(sampler, Budget(samples=10**10)).block_rows(0)
    began = time.process_time()
    for index in range(10):
        draw_block((sampler, Deadline()), STREAMS, index, rows)
    return (time.process_time() - began) / 10


def task_seconds(cluster, sampler, scheduler):
    """Wall time, and the processor time of the client and of the scheduler, for one task that does next to nothing."""

    def clocks():
        return time.perf_counter(), time.process_time(), sum(scheduler.cpu_times()[:2])

    handle, began = cluster.share((sampler, Deadline())), clocks()
    flight = [cluster.submit(draw_block, handle, STREAMS, index, 2) for index in range(WINDOW)]
    total = flight.pop(0).result()
    for index in range(WINDOW, TASKS + WINDOW - 1):
        if index < TASKS:
            flight.append(cluster.submit(draw_block, handle, STREAMS, index, 2))
        total += flight.pop(0).result()
    return [(end - start) / TASKS for start, end in zip(began, clocks(), strict=True)]


def run_seconds(spec, executor):
    plan, began = load_plan(spec, None), time.perf_counter()
    execute(plan, executor)
    return time.perf_counter() - began


def measure():
    case = load_plan(spec_with(), None).cases[0]
    sampler = case.methods[0][1].prepare(case.problem, case.budget)
    block = block_seconds(sampler)
    runs = {
        "one row of 4e7 samples": spec_with(samples=4 * 10**7),
        "1,000 rows of 20,000 samples": spec_with(seed={"from": 1, "to": 1000}),
    }
    with tempfile.TemporaryDirectory() as folder, loopback(Path(folder)) as started:
        started.start_worker()
        started.start_worker()
        with closing(Cluster(started.address)) as cluster:
            wall, client, scheduler = task_seconds(cluster, sampler, psutil.Process(started.scheduler.pid))
            spent = f"{1e3 * client:.2f} ms of the client, {1e3 * scheduler:.2f} ms of the scheduler"
            yield "Overhead of a task", f"{spent}; {1e3 * wall:.2f} ms in all", "", None
            yield "A block of a long `oet` run", f"{1e3 * block:.0f} ms", "", None
            yield "Worker threads that one client can feed", f"{block / max(client, scheduler):.0f}", "", None
            for name, spec in runs.items():
                with closing(Threads(1)) as one, closing(Threads(2)) as two:
                    turns = [[run_seconds(spec, executor) for executor in (one, two, cluster)] for _ in range(3)]
                alone, threads, dask = map(min, zip(*turns, strict=True))
                yield f"Speed-up on {name}", f"two threads {alone / threads:.2f}, Dask {alone / dask:.2f}", "", None
