"""Samplers whose law is known exactly, and a short way to run one."""

import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from raresim_cli.engine.blocks import run_task
from raresim_cli.engine.executors import Threads
from raresim_cli.engine.task import Streams, Task
from raresim_cli.estimators.contract import Block, Budget, Method, Sampler
from raresim_cli.model.numerics.clock import checkpoint


@dataclass(kw_only=True, eq=False)
class Toy(Sampler):
    values: Callable
    log_scale: float = 0.0
    algorithm: str = "toy"
    quantity: str = "density"

    def draw(self, rng, size):
        return Block(np.asarray(self.values(rng, size), float)[:, None], np.array([self.log_scale]))

    def conclude(self, summary):
        return [summary.estimate(self.quantity)]


@dataclass(frozen=True)
class Given(Method):
    name = "given"
    commands = ("tail",)
    prepared: object

    def prepare(self, problem, budget):
        return self.prepared


def task_for(prepared, seed=1, max_seconds=None, **budget):
    return Task(None, Given(prepared), Budget(**budget), Streams(seed, "toy"), max_seconds)


def states_of(task, start=None, workers=1):
    with closing(Threads(workers)) as executor:
        return list(run_task(task, start, executor))


def outcome_of(prepared, workers=1, **options):
    return states_of(task_for(prepared, **options), workers=workers)[-1]


def finding_of(prepared, **options):
    return outcome_of(prepared, **options).findings[0]


def kinds(finding):
    return [warning.kind.value for warning in finding.warnings]


def exponential(rng, size):
    return rng.exponential(size=size)


def endless(*_):
    """Gives up after a minute, so that a deadline that does not work fails its test instead of hanging it."""
    for _ in range(6000):
        checkpoint()
        time.sleep(0.01)
    raise AssertionError("no deadline stopped this")


def rare_weights(chance):
    """Shaped like the weights of an optimal twist. Their mean is chance / 2."""
    return lambda rng, size: rng.random(size) * (rng.random(size) < chance)
