"""The quick walker: batches of steps, added up in place, with finished paths dropped."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from raresim_cli.model.boundaries.sides import Side
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.logs import log_sum_exp, shares
from raresim_cli.model.processes.markov import MarkovAdditive, PerronRoot
from raresim_cli.model.processes.process import Process, process_of

_BATCH = 1 << 17
"""Tuning: the most steps drawn at once, over all paths: it fits the processor's cache."""
_WIDE = 512
"""Tuning: from this many paths, adding a step at a time beats NumPy's cumsum."""
SHORTEST_STRIDE = 32
"""Tuning: fewer steps than this are not worth one draw of their sum."""


@dataclass(frozen=True, eq=False)
class Steps:
    """A step law twisted by theta. A Markov chain is twisted through its Perron-Frobenius eigenvector."""

    process: Process
    theta: float
    log_growth: float
    log_vector: Array | None

    @classmethod
    def of(cls, process: Process, theta: float) -> "Steps":
        if not theta:
            return cls(process, 0.0, 0.0, np.zeros(len(process.which)) if isinstance(process, MarkovAdditive) else None)
        limit, twist = process.limit, np.array([theta])
        log_vector = limit.perron(twist)[1] if isinstance(limit, PerronRoot) else None
        return cls(process_of(limit.twisted(twist)), theta, float(limit.cgf(twist)), log_vector)

    @property
    def chain(self) -> MarkovAdditive:
        assert isinstance(self.process, MarkovAdditive)
        return self.process

    def log_ratio(self, count: Array | int, rise: Array, first: Array, last: Array) -> Array:
        """The log of twisted over true probability, for `count` steps that add `rise` and go from state to state."""
        ratio = self.theta * rise - count * self.log_growth if self.theta else np.zeros(len(rise))
        return ratio if self.log_vector is None else ratio + self.log_vector[last] - self.log_vector[first]

    def start(self, rng: np.random.Generator, size: int) -> Array:
        """A chain's first state is twisted too, since a rare one may be the likeliest way to cross."""
        if self.log_vector is None:
            return np.zeros(size, np.intp)
        return rng.choice(len(self.log_vector), size, p=shares(self.chain.log_initial + self.log_vector))

    def log_start_ratio(self, first: Array) -> Array | float:
        if self.log_vector is None or not self.theta:
            return 0.0
        return self.log_vector[first] - log_sum_exp(self.chain.log_initial + self.log_vector)

    def batch(self, rng: np.random.Generator, count: int, position: Array, state: Array) -> tuple[Array, Array | None]:
        """The next `count` positions of each path, a row a step, and the chain's states if there is one."""
        states = None
        if self.log_vector is None:
            batch = self.process.step.sample(rng, count * len(position))
            batch = batch.reshape(count, -1) if len(position) >= _WIDE else batch.reshape(-1, count).T
        else:
            batch, states = np.empty((count, len(position))), np.empty((count, len(position)), np.intp)
            for row in range(count):
                state, increments = self.chain.advance(rng, state)
                states[row], batch[row] = state, increments.ravel()
        batch[0] += position
        if len(position) < _WIDE:
            return np.cumsum(batch, axis=0, out=batch), states
        for row in range(1, count):
            batch[row] += batch[row - 1]
        return batch, states


@dataclass(eq=False)
class Paths:
    """Where each path is, or where it stopped."""

    position: Array
    state: Array
    crossed_at: Array
    """The step of the first crossing; 0 until then."""
    previous: Array
    """The position one step before a stop at a crossing."""

    @classmethod
    def start(cls, state: Array) -> "Paths":
        return cls(np.zeros(len(state)), state.copy(), np.zeros(len(state), np.int64), np.zeros(len(state)))

    def __getitem__(self, chosen: slice | Array) -> "Paths":
        return Paths(*(column[chosen] for column in vars(self).values()))

    def __setitem__(self, chosen: Array, paths: "Paths") -> None:
        for column, values in zip(vars(self).values(), vars(paths).values(), strict=True):
            column[chosen] = values


def crossings(sides: tuple[Side, ...], done: int, position: Array, batch: Array) -> Array:
    """Which entries of a batch that follows step `done`, from `position`, end a step that crosses."""
    hits = []
    for side in sides:
        levels = side.levels(done, done + len(batch))[:, None]
        hits.append(batch >= levels if side.sign > 0 else batch <= -levels)
        if side.dips is not None and side.dips.first[done + 1] < side.dips.first[done + len(batch) + 1]:
            heights = side.sign * np.concatenate([position[None, :], batch])
            floor = side.dips.floor[done + 1 : done + len(batch) + 1]
            near = (heights[:-1] >= floor[:, :1]) | (heights[1:] >= floor[:, 1:])
            row, path = np.nonzero(near & ~hits[-1])
            hits[-1][row, path] = side.dips.crossed(done + 1 + row, heights[row, path], heights[row + 1, path])
    return hits[0] if len(hits) == 1 else hits[0] | hits[1]


def walk(
    rng: np.random.Generator, steps: Steps, sides: tuple[Side, ...], paths: Paths, span: range, stop: bool = True
) -> None:
    """Takes the steps k with k - 1 in `span`. With `stop` a path ends where it crosses; without, it is marked."""
    alive = np.flatnonzero(paths.crossed_at == 0) if stop else np.arange(len(paths.position))
    position, state, done = paths.position[alive], paths.state[alive], span.start
    while done < span.stop and len(alive):
        checkpoint()
        # Tuning: steps drawn past a crossing are wasted, so batches grow only as the walk does.
        count = min(span.stop - done, max(_BATCH // len(alive), 1), max(4, done // 8, 8192 // len(alive)))
        batch, states = steps.batch(rng, count, position, state)
        hits = crossings(sides, done, position, batch)
        crossed = hits.any(axis=0)
        before, position, state = position, batch[-1], state if states is None else states[-1]
        if len(ended := np.flatnonzero(crossed)):
            row, index = hits[:, ended].argmax(axis=0), alive[ended]
            earlier = paths.crossed_at[index]
            paths.crossed_at[index] = np.where(earlier > 0, earlier, done + 1 + row)
            if stop:
                paths.position[index] = batch[row, ended]
                paths.previous[index] = np.where(row > 0, batch[row - 1, ended], before[ended])
                if states is not None:
                    paths.state[index] = states[row, ended]
                going = np.flatnonzero(~crossed)
                alive, position, state = alive[going], position[going], state[going]
        done += count
    paths.position[alive], paths.state[alive] = position, state


def take_stride(rng: np.random.Generator, steps: Steps, paths: Paths, count: int) -> None:
    """Moves the paths that have not crossed over `count` independent steps at once, with no look."""
    alive = np.flatnonzero(paths.crossed_at == 0)
    if count and len(alive):
        paths.position[alive] += steps.process.sum_of(count).sample(rng, len(alive))[:, 0]


def strides_pay(process: Process, count: int) -> bool:
    """Whether the sum of so many steps costs at most half as much to draw as the steps do."""
    return process.independent and process.sum_of(count).draw_cost <= count * process.step.draw_cost / 2


def watched_spans(process: Process, looked: Array) -> list[range]:
    """Spans for `walk` that hold the steps `looked`, in order. The gaps left between them are worth a stride."""
    if not strides_pay(process, SHORTEST_STRIDE):
        return [range(looked[-1])]
    starts = np.union1d(np.flatnonzero(np.diff(looked) > SHORTEST_STRIDE) + 1, [0])
    spans = list(map(range, (looked[starts] - 1).tolist(), looked[np.append(starts[1:] - 1, -1)].tolist()))
    return spans if spans[0].start >= SHORTEST_STRIDE else [range(spans[0].stop), *spans[1:]]


def workload(process: Process, length: float) -> dict[str, Any]:
    """A Sampler's `cost` and `block_size`, for paths of about this length."""
    cost = length * (process.step.draw_cost + 0.3) + 10  # Tuning: in normal draws, with the sums and the comparisons
    # Tuning: a block takes about 0.2 s. A chain is stepped one row at a time, which needs many paths.
    return {"cost": cost, "block_size": int(np.clip(2e7 / cost, 16 if process.independent else 128, 16384))}
