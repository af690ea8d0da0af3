"""Routes for crossings that have several causes, which no one twist makes typical together.

A rare large step, a heavy tail or a rare move of a chain fixes the twist, or leaves none. The ordinary way to cross
is then never drawn. So the paths are told apart by their largest step, or their rarest move: those that have none
past a threshold get their own twist, and those that have one get it at a random time.
"""

import math
from dataclasses import replace

import numpy as np

from raresim_cli.estimators.walks.sampling.route_choice import covering_twists, one_side, stride_law, twisted_laws
from raresim_cli.estimators.walks.sampling.routes import Route
from raresim_cli.estimators.walks.sampling.stride_laws import TwistedMove, TwistedStride
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.boundaries.sides import Side
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.tabulated.clipping import split_at
from raresim_cli.model.laws.tabulated.pieces import Piece
from raresim_cli.model.laws.transform import with_transform
from raresim_cli.model.numerics.arrays import Array, quiet
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.logs import log_shares, log_sum_exp
from raresim_cli.model.processes.markov import MarkovAdditive
from raresim_cli.theory.paths.certainty import can_reach
from raresim_cli.theory.paths.costs import cgf, straight_cost
from raresim_cli.theory.saddle import unit_twist

LONGEST_WALK = 20_000
"""Tuning: these routes take every step in turn, so a longer walk would be too slow."""
_THRESHOLDS = np.array([1.0, 0.8, 0.6, 0.4, 0.25, 0.12, 0.05]) * 0.9871
"""Tuning: as shares of the climb that crossing needs. The odd factor keeps them off round numbers, where atoms lie."""
_WORST_PIECE = 1e-4
"""Margin: a split whose masses err by more would bias an estimate by over a hundredth of its usual error."""
_TWISTS_A_BAND = 3
"""Tuning: each costs a likelihood ratio in every step of every path."""
_RARE_MOVE = math.log(0.01)
"""Tuning: a move that is this much less likely than its row's likeliest may be a cause of its own."""


def routes_by_cause(problem: BoundaryProblem) -> list[Route]:
    """For a finite horizon that is followed step by step."""
    routes = []
    for side in problem.sides:
        if can_reach(side):
            is_chain = isinstance(problem.process, MarkovAdditive)
            routes += (_by_rarest_move if is_chain else _by_largest_step)(problem, side)
    return routes


def _by_largest_step(problem: BoundaryProblem, side: Side) -> list[Route]:
    law, sign, count = with_transform(problem.process.step), side.sign, problem.schedule.count
    times, levels = problem.schedule.times, side.levels(0, count)
    mean = sign * float(law.mean[0])
    climbs = (levels - (times - 1) * (mean if math.isfinite(mean) else 0.0))[levels < np.inf]
    if problem.floor is not None and sign > 0:
        climbs = np.minimum(climbs, levels[levels < np.inf] - problem.floor_level)
    if not climbs.min() > 0:
        return []
    # Later looks may need a far larger step than the nearest does.
    farther = [climb for climb in np.quantile(climbs, [0.9, 0.5, 0.2]) * _THRESHOLDS[1] if climb > climbs.min()]
    routes, last_mass, plain = [], -math.inf, stride_law(problem, 0.0)
    for threshold in [*farther, *(climbs.min() * _THRESHOLDS)]:
        checkpoint()
        try:
            small, large = split_at(law, sign * threshold)[::sign]
        except NumericalFailure:
            continue
        if small is None or large is None or max(small.error, large.error) > _WORST_PIECE:
            continue
        if large.log_mass + math.log(count) > 0:  # such a step is no longer rare
            break
        if large.log_mass < last_mass + 0.1:  # Tuning: it holds much the same steps as the last
            continue
        last_mass = large.log_mass
        edge = sign * threshold
        inside, outside = ((-math.inf, edge), (edge, math.inf))[::sign]
        jump = TwistedStride.of(large.law, 0.0, large.log_mass, *outside)
        twists = covering_twists(replace(one_side(problem, sign), distribution=small.law), _TWISTS_A_BAND)
        routes += [Route([TwistedStride.of(small.law, twist, small.log_mass, *inside)]) for twist in twists if twist]
        routes.append(Route([plain], jump))
        if twist := _twist_beside_jump(small, large, sign, times, levels):
            routes.append(Route([TwistedStride.of(small.law, twist, small.log_mass, *inside)], jump))
    return routes


def _twist_beside_jump(small: Piece, large: Piece, sign: int, times: Array, levels: Array) -> float:
    """That of the likeliest way for the other steps to make up what a typical large one leaves."""
    size, looked = sign * float(large.law.mean[0]), np.flatnonzero((levels < np.inf) & (times > 1))
    if not (math.isfinite(size) and len(looked)):
        return 0.0
    tried = looked[np.unique(np.linspace(0, len(looked) - 1, 16).astype(int))]
    twists, costs = straight_cost(small.law, sign, times[tried] - 1, levels[tried] - size)
    return float(np.nan_to_num(twists[np.argmin(costs)], posinf=0.0, neginf=0.0))


@quiet
def _by_rarest_move(problem: BoundaryProblem, side: Side) -> list[Route]:
    chain = problem.process
    assert isinstance(chain, MarkovAdditive)
    rarity = chain.log_transition - chain.log_transition.max(axis=1, keepdims=True)
    start_rarity = chain.log_initial - chain.log_initial.max()
    values = np.concatenate([rarity.ravel(), start_rarity])
    # Tuning: the rarest three orders of rarity, in factors of about 20.
    thresholds = 3 * np.unique(np.ceil(values[(values > -np.inf) & (values < _RARE_MOVE)] / 3))[:3]
    any_start = np.logaddexp(chain.log_initial, log_shares(np.where(start_rarity > -np.inf, 0.0, -np.inf))) - math.log(
        2
    )
    twist, route = _toward_likeliest_look(chain, side, chain.log_transition, chain.log_initial)
    routes, plain = [route], stride_law(problem, 0.0)
    bases = [plain, *(TwistedMove.of(chain, chain.log_transition, t, twisted_laws(chain, t)) for t in (twist, 2 * twist)
                      if np.isfinite(cgf(chain.limit, t)))]  # fmt: skip
    routes += [Route([base], log_initial=any_start) for base in bases]
    for threshold in np.minimum(thresholds, _RARE_MOVE):
        is_rare = rarity <= threshold
        log_initial = np.where(start_rarity <= threshold, -np.inf, chain.log_initial)
        routes.append(
            _toward_likeliest_look(chain, side, np.where(is_rare, -np.inf, chain.log_transition), log_initial)[1]
        )
        jump = TwistedMove.of(chain, np.where(is_rare, chain.log_transition, -np.inf), 0.0, chain.laws)
        routes += [Route([base], jump) for base in bases]
    return routes


@quiet
def _toward_likeliest_look(
    chain: MarkovAdditive, side: Side, log_moves: Array, log_initial: Array
) -> tuple[float, Route]:
    """The exact twist of S_k among the paths that make only these moves, at the k whose Chernoff bound is largest.

    It is Doob's transform by h_j(state) = E[exp(twist (S_k - S_j)) | state], and needs no limit in k.
    """
    laws, count, sign = [with_transform(law) for law in chain.laws], side.schedule.count, side.sign
    unit = min(unit_twist(law, np.array([float(sign)])) for law in [with_transform(chain.step), *laws])
    twists = sign * unit * np.geomspace(0.05 / math.sqrt(count), 200, 160)  # Tuning: steps of about 6%
    growths = np.stack([cgf(law, twists) for law in laws], axis=1)
    twists, growths = twists[np.isfinite(growths).all(axis=1)], growths[np.isfinite(growths).all(axis=1)]
    kernels, weights = log_moves + growths[:, chain.which], np.tile(log_initial, (len(twists), 1))
    levels, best = side.levels(0, count), (math.inf, 0, 0)
    for index in range(count):
        checkpoint()
        weights = log_sum_exp(weights[:, :, None] + kernels, axis=1)
        rates = np.abs(twists) * levels[index] - log_sum_exp(weights)
        best = min(best, (float(rates.max()), index, int(rates.argmax())))
    _, last, chosen = best
    twist, future = float(twists[chosen]), np.zeros(len(log_initial))
    twisted = twisted_laws(chain, twist)
    moves = [TwistedMove.of(chain, kernels[chosen], twist, twisted)]
    for _ in range(last + 1):
        moves.append(TwistedMove.of(chain, kernels[chosen] + future, twist, twisted))
        future = log_sum_exp(kernels[chosen] + future)
    return twist, Route(moves[::-1], log_initial=log_shares(log_initial + future))
