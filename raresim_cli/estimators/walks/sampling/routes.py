"""Walks drawn from a mixture of routes, a stride at a time, with a column for each row of the answer.

This is the general sampler: it takes any schedule, a floor and any quantity. `twisted_walks` is the quick one for the
plain question.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from raresim_cli.estimators.contract import Block, Estimate, Sampler, Summary
from raresim_cli.estimators.walks.sampling.marginals import may_hide_long_paths
from raresim_cli.estimators.walks.sampling.stride_laws import StrideLaw
from raresim_cli.estimators.walks.sampling.walker import crossings
from raresim_cli.model.boundaries.crossing import MOST_STEPS, BoundaryProblem
from raresim_cli.model.boundaries.quantities import BY_LOOK, SIGNS, Asked
from raresim_cli.model.caveats import Caveat
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import Array, quiet
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.logs import log_sum_exp
from raresim_cli.model.processes.markov import MarkovAdditive
from raresim_cli.theory.paths.possible import OUTCOME_OF

MOST_COLUMNS = 256
"""Tuning: the engine keeps the covariance of every pair of columns."""
_PILOT = 2048
"""Tuning: the paths that set the shares."""
_UNTUNED = 0.25
"""Tuning: the part of each share that is kept, so that a pilot can raise the variance only fourfold."""
_LONG_PATHS = Caveat(
    "a rare large step or a rare state may make a few paths very long, and the samples may miss them", "give a finite n"
)


@dataclass(frozen=True, eq=False)
class Route:
    """One way to draw a path: from `laws`, of which the last goes on for ever, but for one stride picked at random.

    That stride is drawn from `special`, and if it `persists` so are all later ones.
    """

    laws: Sequence[StrideLaw]
    special: StrideLaw | None = None
    persists: bool = False
    log_initial: Array | None = None
    """A chain's first state, if that is drawn from another law than the true one."""

    def law_at(self, index: int) -> StrideLaw:
        return self.laws[min(index, len(self.laws) - 1)]


@dataclass(eq=False)
class _Walkers:
    """The paths that go on, along the last axis. They stay sorted by route."""

    number: Array
    route: Array
    special_at: Array
    position: Array
    state: Array
    log_plain: Array
    """By route: the log ratio if the special stride is still to come."""
    log_special: Array
    """By route: the log of the sum of the ratios over the strides so far that may have been the special one."""

    def kept(self, chosen: Array) -> "_Walkers":
        return _Walkers(*(values[..., chosen] for values in vars(self).values()))


@dataclass(kw_only=True, eq=False)
class RowSampler(Sampler):
    """Column j estimates row j."""

    rows: tuple[Asked, ...]
    exact: dict[int, Estimate] = field(default_factory=dict)
    """The rows that are known without it."""

    def conclude(self, summary: Summary) -> list[Estimate]:
        return [self.exact.get(index) or self._estimate(summary, index) for index in range(len(self.rows))]

    def _estimate(self, summary: Summary, index: int) -> Estimate:
        return replace(summary.estimate(self.rows[index].quantity, index), columns=self.rows[index].columns)


@dataclass(kw_only=True, eq=False)
class RouteWalks(RowSampler):
    """A path that stops at T weighs 1 / (sum over routes of share * ratio up to T), whichever route drew it."""

    problem: BoundaryProblem
    routes: Sequence[Route]
    shares: Array
    owners: Array | None = None
    """For a partition: by outcome and index, the one route whose paths count there, with their own ratio."""
    hidden_time: float = 0.0
    """The horizon, where paths too rare to be seen may last that long. The first route is then the untwisted one."""

    def draw(self, rng: np.random.Generator, size: int) -> Block:
        return self._walk(rng, self._start(rng, size))

    def tuned(self) -> "RouteWalks":
        """With most of the shares in proportion to what each route's paths add to the rows, in a fixed pilot."""
        rng = np.random.Generator(np.random.SFC64(0))
        walkers = self._start(rng, _PILOT)
        values = self._walk(rng, walkers).values
        if not (totals := values.sum(axis=0)).any():
            return self
        added = np.bincount(walkers.route, values @ (1 / np.where(totals > 0, totals, 1)), len(self.routes))
        return replace(self, shares=_UNTUNED * self.shares + (1 - _UNTUNED) * added / added.sum())

    def _walk(self, rng: np.random.Generator, walkers: _Walkers) -> Block:
        problem, size = self.problem, len(walkers.route)
        # Margin: a thousand times the longest mean path that `typical_length` lets through.
        count = 10 * MOST_STEPS if problem.endless else problem.schedule.count
        stopped_at, signs, log_weights = np.full(size, count - 1), np.zeros(size, int), np.zeros(size)
        for index in range(count):
            checkpoint()
            before = walkers.position
            self._advance(rng, walkers, index)
            sign = np.zeros(len(before), int)
            for side in problem.sides[::-1]:  # the upper comes last, and so takes a tie
                sign[crossings((side,), index, before, walkers.position[None])[0]] = side.sign
            if len(ended := np.flatnonzero(sign | (index == count - 1))):
                numbers = walkers.number[ended]
                stopped_at[numbers], signs[numbers] = index, sign[ended]
                log_weights[numbers] = self._log_weights(walkers.kept(ended), sign[ended], index, count)
                if len(ended) == len(before):
                    break
                walkers = walkers.kept(np.flatnonzero(sign == 0))
        if problem.endless and not signs.all():
            raise NumericalFailure("a path failed to cross long after it was due", "give a finite n")
        return Block.from_logs(log_weights[:, None] + self._log_payoffs(stopped_at, signs))

    def _start(self, rng: np.random.Generator, size: int) -> _Walkers:
        counts, process = rng.multinomial(size, self.shares), self.problem.process
        route, state = np.repeat(np.arange(len(counts)), counts), np.zeros(size, np.intp)
        log_plain = np.zeros((len(counts), size))
        if isinstance(process, MarkovAdditive):
            logs = np.array(
                [process.log_initial if way.log_initial is None else way.log_initial for way in self.routes]
            )
            state = np.concatenate(
                [rng.choice(len(log), n, p=np.exp(log)) for log, n in zip(logs, counts, strict=True)]
            )
            log_plain = logs[:, state] - process.log_initial[state]
        special_at = rng.integers(1 if self.problem.endless else self.problem.schedule.count, size=size)
        return _Walkers(np.arange(size), route, special_at, np.zeros(size), state, log_plain, log_plain - np.inf)

    @quiet
    def _advance(self, rng: np.random.Generator, walkers: _Walkers, index: int) -> None:
        state, ends = walkers.state, np.searchsorted(walkers.route, np.arange(len(self.routes) + 1)).tolist()
        following, increments = np.empty_like(state), np.empty(len(state))
        for route, start, stop in zip(self.routes, ends, ends[1:], strict=False):
            if start < stop:
                following[start:stop], increments[start:stop] = route.law_at(index).draw(rng, state[start:stop])
            if route.special is not None:
                due = walkers.special_at[start:stop]
                if len(chosen := start + np.flatnonzero(due <= index if route.persists else due == index)):
                    following[chosen], increments[chosen] = route.special.draw(rng, state[chosen])
        for route, plain, special in zip(self.routes, walkers.log_plain, walkers.log_special, strict=True):
            ratio = route.law_at(index).log_ratio(state, following, increments)
            if route.special is not None:
                own = route.special.log_ratio(state, following, increments)
                special[:] = np.logaddexp(special + (own if route.persists else ratio), plain + own)
            plain += ratio
        walkers.position = np.maximum(walkers.position + increments, self.problem.floor_level)
        walkers.state = following

    @quiet
    def _log_weights(self, ended: _Walkers, signs: Array, index: int, count: int) -> Array:
        is_special = np.array([[route.special is not None] for route in self.routes])
        averaged = np.logaddexp(ended.log_special, ended.log_plain + np.log(count - 1.0 - index)) - math.log(count)
        ratios = np.where(is_special, averaged, ended.log_plain) + np.log(self.shares)[:, None]
        if self.owners is None:
            return -log_sum_exp(ratios, axis=0)
        owner = self.owners[np.where(signs > 0, OUTCOME_OF[1], OUTCOME_OF[-1]), index]
        return np.where(owner == ended.route, -ratios[ended.route, np.arange(len(signs))], -np.inf)

    @quiet
    def _log_payoffs(self, stopped_at: Array, signs: Array) -> Array:
        def payoff(row: Asked) -> Array:
            if row.quantity in SIGNS:
                return np.isin(signs, SIGNS[row.quantity])
            if row.quantity in BY_LOOK:
                return (signs == BY_LOOK[row.quantity]) & (stopped_at == row.index)
            if row.quantity == "survival":
                return signs != 0 if self.problem.endless else signs == 0
            return stopped_at + 1.0 if self.problem.schedule.every_step else self.problem.schedule.times[stopped_at]

        return np.log(np.column_stack([payoff(row) for row in self.rows]).astype(float))

    def _estimate(self, summary: Summary, index: int) -> Estimate:
        """With no horizon no path is seen to survive, so that column holds the crossings."""
        found = super()._estimate(summary, index)
        if found.quantity == "stopping_time":  # the weights' own noise may take it past the horizon
            # Derived: one path that was never drawn, and lasts to the horizon, adds at most this.
            unseen = self.hidden_time / (summary.count * self.shares[0])
            log_error = math.log(math.hypot(math.exp(found.log_error), unseen)) if unseen else found.log_error
            return replace(found, log_value=min(found.log_value, math.log(self.problem.n)), log_error=log_error)
        if found.quantity != "survival" or not self.problem.endless:
            return found
        rest = -math.expm1(found.log_value)
        return replace(found, log_value=math.log(abs(rest)) if rest else -math.inf, sign=math.copysign(1.0, rest))


def route_walks(
    algorithm: str, problem: BoundaryProblem, routes: Sequence[Route], shares: Array, length: float
) -> RouteWalks:
    """For paths of about `length` strides."""
    # Tuning: a route's ratio costs about half a normal draw a stride, and six times that with a special stride.
    ratios = sum(0.5 if route.special is None else 3.0 for route in routes)
    # Tuning: the covariance of the rows costs a twentieth of a draw for each entry.
    cost = length * (problem.process.step.draw_cost + 1 + ratios) + len(problem.rows) ** 2 / 20
    may_hide = "stopping_time" in problem.quantities and may_hide_long_paths(problem)
    return RouteWalks(
        hidden_time=problem.n if may_hide and not problem.endless else 0.0,
        warnings=[_LONG_PATHS] if may_hide and problem.endless else [],
        algorithm=algorithm,
        problem=problem,
        rows=problem.rows,
        routes=routes,
        shares=shares / shares.sum(),
        cost=cost,
        block_size=int(np.clip(4e7 / cost, 512, 16384)),  # Tuning: a few hundred milliseconds a block
    )
