"""The sampling laws that a mixture of twists is made of, all for one branch of the walk."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln, ive

from raresim_cli.model.laws.composites.linear import affine
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.logs import log_sum_exp
from raresim_cli.theory.sets.structure import independent_axes, is_normal, whitening

_MOST_RUNGS = 200
"""Tuning: on each side. Every sample is weighted against each rung."""
_RUNG = 1.5
"""Derived: normal laws this many sd apart add up to a density whose ripple, 2 exp(-2 pi^2 / 1.5^2), is 3e-4."""
_LEAST_GAIN = 1e-3
"""Tuning: a rung that adds less to the rate has met an atom at the end of the support."""
PART_COST = 20
"""Tuning: in normal draws. It sizes a block so that its array of every part's ratio at every row stays small."""
_DEEPER = 20
"""Margin: a ladder goes this far past the set's rate, where exp(-20) of the probability is left."""


@dataclass(frozen=True, eq=False)
class Ladder:
    """Twists of a scalar law, mixed in proportion to exp(-temper * rate)."""

    law: TransformLaw
    twists: Array
    log_shares: Array
    cgfs: Array

    @classmethod
    def out_to(cls, law: TransformLaw, depth: float, temper: float) -> "Ladder":
        sizes = np.array([*_rungs(law, -1.0, depth)[::-1], 0.0, *_rungs(law, 1.0, depth)])[:, None]
        cgfs = law.cgf(sizes)
        log_shares = -temper * (sizes[:, 0] * law.gradient(sizes)[:, 0] - cgfs)
        return cls(law, sizes, log_shares - log_sum_exp(log_shares), cgfs)

    def log_ratio(self, y: Array) -> Array:
        return log_sum_exp(self.twists * y + (self.log_shares - self.cgfs)[:, None], axis=0)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        chosen = rng.choice(len(self.twists), size, p=np.exp(self.log_shares))
        return self.law.sample_twisted(rng, self.twists[chosen])[:, 0]


def _rungs(law: TransformLaw, sign: float, depth: float) -> list[float]:
    """Twists out to the given rate, or until the law has shrunk onto an end of its support."""
    sizes: list[float] = []
    twist, rate = np.zeros(1), 0.0
    twist_limit, spacing = law.twist_limit(np.array([sign])), max(_RUNG, math.sqrt(2 * depth) / _MOST_RUNGS)
    while rate < depth and len(sizes) < _MOST_RUNGS and (variance := law.hessian(twist)[0, 0]) > 0:
        checkpoint()
        size = abs(twist[0])
        step = min(spacing / math.sqrt(variance), (twist_limit - size) / 2, 2 * size or math.inf)
        twist = twist + sign * step
        previous, rate = rate, float(twist @ law.gradient(twist) - law.cgf(twist))
        if not rate > previous + _LEAST_GAIN:
            break
        sizes.append(float(twist[0]))
    return sizes


@dataclass(frozen=True, eq=False)
class Tempered:
    """A ladder on each independent axis: in effect a grid of twists in every direction, at the cost of one axis each.

    Its density is about the law's own to the power `temper`, so its weights depend on a point's rate alone.
    """

    axes: Array
    ladders: list[Ladder]

    @property
    def cost(self) -> float:
        return sum(len(ladder.twists) for ladder in self.ladders) / 2

    def log_ratio(self, sums: Array) -> Array:
        return np.sum([ladder.log_ratio(y) for ladder, y in zip(self.ladders, self.axes @ sums.T, strict=True)], axis=0)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return (np.linalg.inv(self.axes) @ np.array([ladder.sample(rng, size) for ladder in self.ladders])).T


@dataclass(frozen=True, eq=False)
class Shell:
    """For a normal law: the even mixture of all twists of one length, whose density is a Bessel function."""

    mean: Array
    axes: Array
    radius: float
    cost = 40.0

    def log_ratio(self, sums: Array) -> Array:
        order = len(self.mean) / 2 - 1
        # Margin: the floor avoids 0 / 0 at the centre, where the ratio is flat to 1e-12.
        t = np.maximum(self.radius * np.linalg.norm((sums - self.mean) @ self.axes.T, axis=1), 1e-6)
        return gammaln(order + 1) - order * np.log(t / 2) + np.log(ive(order, t)) + t - self.radius**2 / 2

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        directions, noise = rng.standard_normal((2, size, len(self.mean)))
        shifts = self.radius * directions / np.linalg.norm(directions, axis=1, keepdims=True)
        return self.mean + (shifts + noise) @ np.linalg.inv(self.axes).T


def all_round_law(total: TransformLaw, rate: float) -> Shell | Tempered | None:
    """A mixture of twists in every direction, out to the given rate, if the law has one with a known density."""
    if is_normal(total) and len(axes := whitening(total)) == total.dim:
        return Shell(total.mean, axes, math.sqrt(max(2 * rate + 2 - total.dim, 1.0)))
    if (rows := independent_axes(total)) is None:
        return None
    temper = min(1.0, total.dim / (2 * max(rate, 0.5)))
    return Tempered(rows, [Ladder.out_to(affine(total, row[None, :]), rate + _DEEPER, temper) for row in rows])


@dataclass(frozen=True, eq=False)
class BranchProposal:
    """The parts for one branch: a twist each, and last, perhaps, an all-round law."""

    log_weight: float
    total: TransformLaw
    twists: Array
    all_round: Shell | Tempered | None = None
    counted: bool = False
    """The last coordinate of `total` counts large steps, and only the paths that have one belong to this branch."""

    def __len__(self) -> int:
        return len(self.twists) + (self.all_round is not None)

    @property
    def cost(self) -> float:
        return self.total.draw_cost + len(self) / 2 + (self.all_round.cost if self.all_round else 0)

    @cached_property
    def _laws(self) -> list[TransformLaw | Shell | Tempered]:
        return [self.total.twisted(twist) for twist in self.twists] + ([self.all_round] if self.all_round else [])

    @cached_property
    def _cgfs(self) -> Array:
        return self.total.cgf(self.twists)[:, None]

    def log_ratios(self, sums: Array) -> Array:
        """The log density of each part over the branch's own: (size, dim) to (parts, size)."""
        ratios = self.twists @ sums.T - self._cgfs
        return np.vstack([ratios, self.all_round.log_ratio(sums)]) if self.all_round else ratios

    def sample(self, rng: np.random.Generator, counts: Array) -> Array:
        """So many sums from each part, in the parts' order."""
        drawn = [law.sample(rng, int(count)) for law, count in zip(self._laws, counts, strict=True) if count]
        return np.concatenate([np.zeros((0, self.total.dim)), *drawn])
