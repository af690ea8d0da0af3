"""Routes for a chain in which a rare move, or a rare first state, is one of several ways to cross.

Such a move fixes the twist, and the ordinary way is then never drawn. So the paths are told apart by their rarest
move: those that make none get their own twist, and other routes make one at a random time.
"""

import math

import numpy as np

from raresim_cli.estimators.walks.sampling.route_choice import stride_law, twisted_laws
from raresim_cli.estimators.walks.sampling.routes import Route
from raresim_cli.estimators.walks.sampling.stride_laws import TwistedMove
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.boundaries.sides import Side
from raresim_cli.model.laws.transform import with_transform
from raresim_cli.model.numerics.arrays import Array, quiet
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.logs import log_shares, log_sum_exp
from raresim_cli.model.processes.markov import MarkovAdditive
from raresim_cli.theory.paths.certainty import can_reach
from raresim_cli.theory.paths.costs import cgf
from raresim_cli.theory.saddle import unit_twist

_RARE_MOVE = math.log(0.01)
"""Tuning: a move that is this much less likely than its row's likeliest may be a cause of its own."""


def routes_by_rare_moves(problem: BoundaryProblem, usual: list[Route]) -> list[Route]:
    return usual + [route for side in filter(can_reach, problem.sides) for route in _by_rarest_move(problem, side)]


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
