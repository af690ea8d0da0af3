"""State-dependent exponential twisting."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from raresim_cli.estimators.contract import Budget, Need, Sampler
from raresim_cli.estimators.payoff import WeightedSampler, block_size_for
from raresim_cli.estimators.sums.method import SumMethod
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.composites.linear import affine
from raresim_cli.model.laws.transform import with_transform
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.problems import SetProblem
from raresim_cli.model.sets.events import Event, Polyhedron, Region
from raresim_cli.theory.saddle import conjugate_twist
from raresim_cli.theory.sets.minima import minima
from raresim_cli.theory.sets.reduction import simplify
from raresim_cli.theory.sets.shape import is_convex, is_smooth
from raresim_cli.theory.verdict import Verdict

_FREEZE = 4.0
"""Tuning: the twist is frozen at a needed drift this many times the first: the paper's 2 x_0 on its example."""
_DRIFT_RATIOS, _COSTLY_DRIFT_RATIOS = (1 + 0.1 * np.sinh(np.linspace(-1, 1, k) * math.asinh(100)) for k in (257, 25))
"""Tuning: the table's drifts over the first, up to 11 and densest near 1. Each costs a saddle point."""
_COSTLY = 8
"""Tuning: a law whose cgf costs this much is tabulated anew under each twist, and gets the shorter table."""


@dataclass(frozen=True)
class Bgl(SumMethod):
    """Blanchet, Leder and Glynn's sampler, as in Dey, Juneja and Agarwal, Section 5.4.

    Each step is twisted toward the mean still needed, until that is no more than the true mean. The twists come from
    a table, which keeps the estimator unbiased and makes any law as easy as the exponential. A vector is steered
    toward the plane that touches the set at its most likely point: the sum strays along that plane by about sqrt(n),
    where a smooth edge has left the plane by a bounded distance, so the relative error stays bounded too.
    """

    name = "bgl"
    commands = ("tail", "overshoot", "quantile")
    needs = (Need.TWIST, Need.INDEPENDENCE)

    def own_refusal(self, problem: SetProblem) -> str | None:
        if _smooth_piece(problem) is None:
            return "it needs a half-line, or a convex set of vectors with no corner, such as a paraboloid or a ball"
        return None

    def build(self, problem: SetProblem, budget: Budget) -> Sampler:
        normal, goal, theta = _touching_plane(problem)
        step = with_transform(problem.process.step)
        sign = float(normal[0]) if step.dim == 1 else 1.0
        law = step if step.dim == 1 else affine(step, normal[None, :])
        mean = sign * float(law.mean[0])
        drift = max(goal / problem.n - mean, 0.0)
        ratios = _DRIFT_RATIOS if law.cost < _COSTLY else _COSTLY_DRIFT_RATIOS
        ratios = np.append(0.0, ratios[ratios > 0])
        sizes = sign * conjugate_twist(law, sign * (mean + drift * ratios))[0]
        steepest = max(float(np.max(sizes[np.isfinite(sizes)])), float(normal @ theta))
        twists = np.minimum(sizes, steepest)[:, None] * normal
        # Tuning: the table look-up in normal draws; a block has enough rows to amortise the loop over steps.
        cost = problem.n * (step.draw_cost + 5 * step.dim)
        return _Sampler(
            algorithm=self.name, problem=problem, normal=normal, goal=goal, freeze=mean + _FREEZE * drift,
            edges=mean + drift * np.append(0.0, (ratios[1:-1] + ratios[2:]) / 2), twists=twists, cgfs=step.cgf(twists),
            # Tuning: each step is a pass over the block, which must be long enough to pay for it.
            cost=cost, block_size=max(1024, block_size_for(cost)),
        )  # fmt: skip

    def verdicts(self, problem: SetProblem, orders: Sequence[float]) -> list[Verdict]:
        from raresim_cli.theory.sets.landscape import landscape
        from raresim_cli.theory.sets.verdicts import second_moment_verdicts

        found = landscape(problem.limit, problem.mean_event)
        source = "the result of Blanchet, Leder and Glynn that Dey, Juneja and Agarwal state"
        if problem.process.step.atoms() is not None or found.rate == 0:
            reason = f"For a bounded relative error, {source} needs a rare set and steps with a density."
            return second_moment_verdicts(found, orders, reason, None)
        reason = (
            f"The steps are independent, with a density, and the set is convex with a smooth edge. By {source}, a "
            "twist that follows the walk's position then keeps the relative error bounded, though it does not vanish."
        )
        return second_moment_verdicts(found, orders, reason, "bounded")


def _smooth_piece(problem: SetProblem) -> Event | None:
    piece = problem.target
    if isinstance(piece, Region) and problem.dim > 1:
        piece = simplify(piece, problem.dim)
    if isinstance(piece, Region):
        return piece if problem.dim > 1 and is_smooth(piece) and is_convex(piece) else None
    one_face = not isinstance(piece, Polyhedron) or len(piece.half_spaces()[1]) == 1
    return piece if piece.convex and one_face else None


def _touching_plane(problem: SetProblem) -> tuple[Array, float, Array]:
    """A unit normal and a level such that the set lies in normal.x >= level, and the twist to the likeliest point."""
    if (piece := _smooth_piece(problem)) is None or not (points := minima(problem.transform, piece).points):
        raise NumericalFailure("no point of the set was found that the law can reach")
    theta, point = points[0].twist, points[0].point
    if isinstance(piece, Polyhedron):
        (normal,), (level,) = piece.half_spaces()
        return normal / np.linalg.norm(normal), float(level / np.linalg.norm(normal)), theta
    if not theta.any():  # the set holds the mean, so no step is twisted
        return np.eye(problem.dim)[0], -math.inf, theta
    normal = theta / np.linalg.norm(theta)
    return normal, float(normal @ point), theta


@dataclass(kw_only=True, eq=False)
class _Sampler(WeightedSampler):
    normal: Array
    goal: float
    freeze: float
    edges: Array
    twists: Array
    cgfs: Array

    def weighted(self, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        law, n = with_transform(self.problem.process.step), self.problem.n
        sums, log_weights = np.zeros((size, law.dim)), np.zeros(size)
        entry, frozen = np.zeros(size, np.intp), np.zeros(size, bool)
        for k in range(n):
            checkpoint()
            needed = (self.goal - np.einsum("ij,j->i", sums, self.normal)) / (n - k)
            entry = np.where(frozen, entry, np.searchsorted(self.edges, needed))
            frozen |= (needed >= self.freeze) | (entry == 0)
            twists = self.twists[entry]
            steps = law.sample_twisted(rng, twists)
            sums += steps
            log_weights += self.cgfs[entry] - np.einsum("ij,ij->i", twists, steps)
        return sums, log_weights
