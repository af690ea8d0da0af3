"""One method on one problem, and its random streams."""

import hashlib
import struct
from dataclasses import dataclass

import numpy as np

from raresim_cli.estimators.contract import Budget, Method
from raresim_cli.model.problems import Problem


@dataclass(frozen=True)
class Streams:
    """An independent generator for each block, keyed by (seed, task, block)."""

    seed: int
    identity: str
    """What the row is, not where it stands, so that other rows can come and go without changing its digits."""

    def generator(self, block: int) -> np.random.Generator:
        # Words of fixed width, since the spawn keys (2**32,) and (0, 1) collide.
        task = struct.unpack_from("<4I", hashlib.sha256(self.identity.encode()).digest())
        sequence = np.random.SeedSequence(self.seed, spawn_key=(*task, *divmod(block, 2**32)))
        return np.random.Generator(np.random.SFC64(sequence))


@dataclass(frozen=True)
class Task:
    problem: Problem
    method: Method
    budget: Budget
    streams: Streams
    max_seconds: float | None = None
