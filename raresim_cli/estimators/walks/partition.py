"""A boundary cut by crossing time into pieces, each with a twist of its own."""

from dataclasses import dataclass, field

import numpy as np

from raresim_cli.estimators.contract import Budget, Sampler
from raresim_cli.estimators.walks.method import WalkMethod
from raresim_cli.estimators.walks.mixture import group_shares
from raresim_cli.estimators.walks.one_twist import FREE_WALK_ONLY
from raresim_cli.estimators.walks.sampling.guard import shunned_states, too_low, verdict_warnings
from raresim_cli.estimators.walks.sampling.marginals import has_several_causes
from raresim_cli.estimators.walks.sampling.route_choice import twisted_route
from raresim_cli.estimators.walks.sampling.routes import route_walks
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.errors import ModelError
from raresim_cli.model.processes.markov import is_reducible
from raresim_cli.theory.paths.looks import Group, fewest_groups, looks_of
from raresim_cli.theory.paths.possible import OUTCOME_OF
from raresim_cli.theory.paths.profile import limit_profile
from raresim_cli.theory.paths.verdicts import judge_cover, judge_partition
from raresim_cli.theory.verdict import Verdict

_MOST_PIECES = 64
"""Tuning: each costs a likelihood ratio in every step of every path."""


@dataclass(frozen=True)
class BoundaryPartition(WalkMethod):
    """The chance of a first crossing in each piece is estimated under the twist of that piece's likeliest look.

    A path is drawn for one piece, and counts only if it first crosses there.
    """

    name = "partition"
    times: tuple[float, ...] | None = field(
        default=None,
        metadata={"description": "The times t that end the pieces. By default they are chosen to be efficient."},
    )

    def __post_init__(self) -> None:
        times = np.array(self.times or [1.0])
        if not (np.diff(times, prepend=0.0) > 0).all() or times[-1] > 1 or len(times) > _MOST_PIECES:
            raise ModelError(f"give up to {_MOST_PIECES} increasing times t, above 0 and at most 1", "times")

    def own_refusal(self, branch: BoundaryProblem) -> str | None:
        if branch.endless:
            return "with n: inf there is no horizon to cut into pieces: give a finite n"
        if branch.floor is not None:
            return FREE_WALK_ONLY
        if {"survival", "stopping_time"} & set(branch.quantities):
            return "it counts crossings alone, and gives neither survival nor stopping_time"
        if any(side.dips is not None for side in branch.sides):
            return "it cuts at the steps, and with polygonal monitoring this boundary can be crossed between them"
        return None

    def _pieces(self, branch: BoundaryProblem) -> list[Group]:
        looks = looks_of(branch)
        if self.times is None:
            return fewest_groups(branch.limit, looks, _MOST_PIECES)
        looks = looks[np.argsort(looks.rate, kind="stable")]
        # Margin: over rounding, so that a look at the end of a piece is in it.
        labels = looks.sign * (1 + np.searchsorted(self.times, looks.time / branch.n * (1 - 1e-12)))
        return [Group(looks[labels == label]) for label in np.unique(labels)]

    def build(self, branch: BoundaryProblem, budget: Budget) -> Sampler:
        pieces, count = self._pieces(branch), branch.schedule.count
        routes = [twisted_route(branch, piece.twist) for piece in pieces]
        sampler = route_walks(self.name, branch, routes, group_shares(branch.limit, pieces), count)
        sampler.owners = np.zeros((2, count), int)  # the first piece also takes the looks that are negligible
        for number, piece in enumerate(pieces):
            for sign, outcome in OUTCOME_OF.items():
                sampler.owners[outcome, piece.looks.step[piece.looks.sign == sign] - 1] = number
        sampler.details = {"twist": [piece.twist for piece in pieces]}
        sampler.warnings = verdict_warnings(branch, self.name, self.verdict(branch, 2))
        if not sampler.warnings and (has_several_causes(branch) or is_reducible(branch.process)):
            sampler.warnings = too_low("A rare large step or a rare state fixes the twists, and hides other ways.")
        sampler.warnings = sampler.warnings or shunned_states(branch.process, self.name, pieces[0].twist)
        return sampler

    def verdict(self, branch: BoundaryProblem, nu: float) -> Verdict:
        if self.times is not None:
            return judge_partition(limit_profile(branch), self.times, nu)
        pieces = self._pieces(branch)
        slack = max(float((p.looks.rate[0] - p.looks.exponent(branch.limit, p.twist)).max()) for p in pieces)
        return judge_cover(limit_profile(branch), [piece.twist for piece in pieces], slack, nu)
