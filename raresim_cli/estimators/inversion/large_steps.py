"""A sum split by its number of large steps, for laws that have more than one way to reach a threshold.

Where large steps are rare, the twisted law has one peak without them and one with, and a contour between the two
cancels. So let each of the N steps be large with probability q. Given that K = k of them are, the sum is

    k large steps + N_k small ones + whatever else it holds,

and that law has a saddle of its own. With G the generating function of N, P(K = k) = q^k G^(k)(1 - q) / k!, and N_k has
the generating function G^(k)((1 - q) s) / G^(k)(1 - q). Each k is a positive term, so nothing cancels.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.composites.compound import TransformCompound, compound
from raresim_cli.model.laws.composites.linear import TransformLinear, affine, combine
from raresim_cli.model.laws.composites.mixture import mixture
from raresim_cli.model.laws.composites.repeated import TransformRepeated, sum_of
from raresim_cli.model.laws.families.counts import Binomial, NegativeBinomial, Poisson
from raresim_cli.model.laws.families.discrete import Discrete, constant
from raresim_cli.model.laws.tabulated.clipping import split_at
from raresim_cli.model.laws.tabulated.pieces import Piece
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import EPS, Array, quiet
from raresim_cli.model.numerics.logs import log_sum_exp

_MOST_EXPECTED = 1.0
"""Tuning: with more large steps than this on average they are the ordinary way, and the terms would be many."""
_TWISTS = np.append(0.0, 4.0 ** np.arange(-2, 5))
"""Tuning: the twists tried in the bound on the later terms, over the size of a large step. Any gives a bound."""
_BOOSTS = np.arange(-8.0, 6.0)
"""Tuning: likewise, the logs of the expected number of large steps once their odds are raised."""
_DWARFS = 10.0
"""Tuning: the ratio of sizes from which the finer resolution pays for the several terms."""
_SHORT_TABLE = 64
"""Tuning: the longest table whose sums are worth listing exactly, term after term."""
_WEIGHT_ROUNDING = 8 * EPS
"""Margin: over the roundings in one step of the recursion for log P(K = k), relative to that logarithm."""


@dataclass(frozen=True)
class Term:
    """The sum given k large steps, with the log of P(K = k) and that probability's relative error."""

    log_weight: float
    error: float
    law: TransformLaw


@dataclass(frozen=True, eq=False)
class Split:
    """The sum of `count` steps, each `small` or `large`, and of the independent `others`."""

    count: TransformLaw
    small: Piece
    large: Piece
    others: tuple[TransformLaw, ...]

    def terms(self) -> Iterator[Term]:
        """For k = 0, 1, ..., by P(K = k + 1) / P(K = k) = q / (1 - q) E[N_k] / (k + 1)."""
        log_small = np.array([self._log_small])
        count = self.count.twisted(log_small)
        log_weight, k = float(self.count.cgf(log_small)), 0
        while True:
            parts = [*self.others, *_summed(count, self.small.law), *_summed(constant(np.array([k])), self.large.law)]
            law = combine(parts, [np.eye(1)] * len(parts)) if parts else constant(np.zeros(1))
            error = (k + _MOST_EXPECTED) * (self.large.error + _WEIGHT_ROUNDING * (1 + abs(log_weight)))
            yield Term(log_weight, error, law)
            if (mean := float(count.mean[0])) == 0:
                return
            k, count = k + 1, _less_one_drawn(count)
            log_weight += self.large.log_mass - self._log_small + math.log(mean / k)

    @quiet
    def log_beyond(self, k: int, x: float, power: float) -> float:
        """A bound on log E[(S - x)^power; S > x, K > k].

        For theta >= 0 and s >= 1, u^m [u > 0] <= (m / (e theta))^m exp(theta u) and [K > k] <= s^(K - k - 1), and
        E[exp(theta S) s^K] is G((1 - q) M_small(theta) + s q M_large(theta)) times the transform of the others.
        """
        if k >= self.count.support[1]:
            return -math.inf
        thetas, log_boosts, log_transforms = self._boosted_transforms
        payoff = power * (np.log(power / thetas) - 1) if power else 0.0
        return float(np.nanmin(log_transforms - (k + 1) * log_boosts - thetas * x + payoff, initial=np.inf))

    @property
    def has_two_scales(self) -> bool:
        """Whether large steps dwarf small ones, so that a term's contour resolves far more than the whole law's."""
        return _size(self.large.law) > _DWARFS * _size(self.small.law)

    @cached_property
    def _log_small(self) -> float:
        return math.log1p(-math.exp(self.large.log_mass)) if self.large.log_mass < -1 else self.small.log_mass

    @cached_property
    def _boosted_transforms(self) -> tuple[Array, Array, Array]:
        """Some theta as a column, log s for each, and log E[exp(theta S) s^K]."""
        large = self.large.law
        thetas = (_TWISTS / _size(large))[:, None]
        log_large = self.large.log_mass + large.cgf(thetas)[:, None]
        log_boosts = np.maximum(_BOOSTS - log_large - math.log(self.count.mean[0]), 0.0)
        log_steps = np.logaddexp(self._log_small + self.small.law.cgf(thetas)[:, None], log_large + log_boosts)
        log_others = sum((other.cgf(thetas)[:, None] for other in self.others), np.zeros(1))
        return thetas, log_boosts, self.count.cgf(log_steps[..., None]) + log_others


def split_by_large_steps(law: TransformLaw, level: float) -> Split | None:
    """By the steps above `level`, in the first sum within the scalar law where there are some, and they are rare."""
    parts, shift = (law.parts, law.shift) if isinstance(law, TransformLinear) else ([(law, np.eye(1))], np.zeros(1))
    for j, (part, matrix) in enumerate(parts):
        count, step = _count_and_step(part)
        if not isinstance(count, Discrete | Poisson | Binomial | NegativeBinomial):
            continue
        try:
            small, large = _divided(affine(step, matrix), level)
        except NumericalFailure:
            continue
        if small and large and 0 < count.mean[0] * math.exp(large.log_mass) <= _MOST_EXPECTED:
            others = [affine(*other) for i, other in enumerate(parts) if i != j]
            return Split(count, small, large, (*others, constant(shift)) if shift.any() else tuple(others))
    return None


def _size(step: TransformLaw) -> float:
    return abs(float(step.mean[0])) + math.sqrt(step.hessian(np.zeros(1))[0, 0])


def _count_and_step(law: TransformLaw) -> tuple[TransformLaw, TransformLaw]:
    if isinstance(law, TransformCompound):
        return law.count, law.severity
    if isinstance(law, TransformRepeated):
        return constant(np.array([law.n])), law.law
    return constant(np.ones(1)), law


def _divided(step: TransformLaw, level: float) -> tuple[Piece | None, Piece | None]:
    """The step as a mixture of a small and a large one. Any division is exact, so a smooth hump is left whole."""
    sides: tuple[list[Piece], list[Piece]] = [], []
    for log_weight, part in step.components():
        least, greatest = part.support
        is_cut = least <= level < greatest and part.has_density and part.analytic_shift is None
        if is_cut:
            pieces = split_at(part, level)
        else:
            is_large = least > level or (greatest > level and part.mean[0] > level)
            pieces = (None, Piece(0.0, part)) if is_large else (Piece(0.0, part), None)
        for side, piece in zip(sides, pieces, strict=True):
            if piece:
                side.append(Piece(log_weight + piece.log_mass, piece.law, piece.error))
    return _joined(sides[0]), _joined(sides[1])


def _joined(pieces: list[Piece]) -> Piece | None:
    if len(pieces) < 2:
        return pieces[0] if pieces else None
    log_masses = np.array([piece.log_mass for piece in pieces])
    law = mixture([piece.law for piece in pieces], log_masses)
    return Piece(float(log_sum_exp(log_masses)), law, max(piece.error for piece in pieces))


def _summed(count: TransformLaw, step: TransformLaw) -> list[TransformLaw]:
    """The sum of `count` steps, in a list that is empty if there are none."""
    least, most = count.support
    if least < most:
        return [compound(count, step)]
    if most > 1 and step.lone_cost > _SHORT_TABLE:
        return [TransformRepeated(step, round(most))]
    return [sum_of(step, round(most))] if most else []


def _less_one_drawn(count: TransformLaw) -> TransformLaw:
    """The law whose generating function is G'(s) / G'(1), which takes N_k to N_(k+1)."""
    if isinstance(count, Binomial):
        return count.replaced(trials=count.trials - 1)
    if isinstance(count, NegativeBinomial):
        return count.replaced(r=count.r + 1)
    if isinstance(count, Discrete):
        some = count.values[:, 0] > 0
        return Discrete.from_logs(count.values[some] - 1, count.log_probabilities[some] + np.log(count.values[some, 0]))
    return count  # Poisson's law
