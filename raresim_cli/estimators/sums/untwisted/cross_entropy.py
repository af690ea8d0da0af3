"""Fitting the histograms to a set, level by level, with pilots whose seed is fixed.

This is the cross-entropy method: each stage fits the law of the scores given that a margin is above a level, and
raises the level as far as enough weighted samples stay above it. Two products that are never fitted keep looking for
what the fit has lost: in one a single input jumps far out, and in the other all are spread wide. Neither finds a part
that needs many inputs to move together, so a formula in many inputs is climbed again, from the side opposite the parts
found so far.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from raresim_cli.estimators.payoff import log_payoffs
from raresim_cli.estimators.sums.untwisted.histograms import CENTRES, MASSES, Drawn, Products
from raresim_cli.estimators.sums.untwisted.inputs import Recipe
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import Array, quiet
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.logs import log_sum_exp, shares
from raresim_cli.model.problems import SetProblem
from raresim_cli.model.sets.events import Event, Paraboloid, Polyhedron, Region
from raresim_cli.theory.sets.reduction import simplify
from raresim_cli.theory.sets.shape import margins

_PILOT, _LEAST_PILOT, _PILOT_DRAWS, _MOST_DRAWS = 8192, 1024, 2**21, 2**27
"""Tuning: the rows of a stage, its draws, and the draws of a whole fit: about 0.2 s and 15 s."""
_MOST_STAGES, _LAST_STAGES, _MOST_STALLS = 150, 3, 8
"""Tuning: a stage gains a factor of 10 or more. The last ones are in the set itself, and let lost parts come back."""
_ELITE, _ELITE_SHARE, _LEAST_ELITE = 64, 1 / 16, 12
"""Tuning: effective samples above a level: an input's, the most as a share, and the least. Fewer climb faster."""
_FEW_INPUTS = 6
"""Tuning: more products follow a set along which inputs stand in for each other, but split the pilot among them."""
_MOST_PIECES = 12
"""Tuning: so many pieces get a fit each. More are fitted as one set."""
_MOST_PARTS, _LOG_CLEAR_PART = 4, -4.0
"""Tuning: a formula's further fits; and the log share of the answer at which the last shows that more may be left."""
_HELD, _MOST_SCOUTING = 0.25, 24
"""Tuning: an input drives the known parts if its shift is this share of the largest. A scout's stage gains 2 sd."""
_COVERED = 0.5
"""Tuning: a fit covers the points where its density is over the law's by 1 / p to this power. A perfect one has 1."""
_EXPLORING, _EXPLORING_AT_LAST = 0.3, 0.16
"""Tuning: the share of the products that are never fitted, during the fit and after it."""
_BEYOND = 3.0
"""Margin: a jump goes this far past the score whose tail is the set's probability, where 1% of that is left."""
_BANDWIDTH = 0.3
"""Tuning: smoothing by s costs a relative variance of s^4 / 2 a draw, so it shrinks as the fourth root of the draws."""
_FEWEST_POOLED, _NOISE_MARGIN = 12, 3.0
"""Tuning: fewer inputs have too little noise to matter. An input is alike within so many times the usual noise."""
_PRIOR_SAMPLES = 10
"""Tuning: the old histogram counts for so many samples beside the new."""
_COUNTING_ROWS = 64
"""Tuning: the rows from which each input's draws a row are counted. The count only sizes pilots and jumps."""
_LOG_MINOR, _LOG_MINOR_SHARE = -12.0, -5.0
"""Tuning: a piece this far under the likeliest cannot show in the answer, and its even share shrinks by the second."""
_PATIENCE = 2
"""Tuning: the stalls after which a level is set without the weights. Sooner, the fit climbs on fewer real samples."""
_STALL_DEPTH = 3
"""Tuning: after k stalls the explorers aim this to the power k deeper, in log probability, to get past a plateau."""
_EVEN_SHARE = 0.1
"""Tuning: so much is spread evenly over the products, so that one pilot's bad luck loses none of them."""
_UNSEEN_COUNT = 0.5
"""Tuning: Jeffreys's prior count for a bin that no sample showed."""
_OFFSETS = CENTRES[:25] - CENTRES[12]
"""Tuning: smoothing spans 12 bins on either side, which holds the main kernel at the widest bandwidth."""
_SKIRT_WIDTH, _SKIRT_HEIGHT = 3.0, 1 / 300
"""Tuning: a wider kernel with 1% of the mass, which keeps the weights small just past the samples."""
_LEAST_MASS = 1e-305
"""Margin: over the least double. It keeps the logarithms finite, in bins that no generator could ever draw."""
_TIED = 1e-9
"""Margin: over the rounding of a condition, relative to the point's size."""
_ORDERS = {">": 1.0, ">=": 1.0, "<": -1.0, "<=": -1.0}


class Fit(NamedTuple):
    products: Products
    log_probability: float
    effective: float
    """The effective hits of a last pilot; 0 if parts of the set may be left."""

    def covers(self, drawn: Drawn) -> Array:
        return self.products.log_ratios(drawn) > -_COVERED * self.log_probability


def _shifted(shifts: Array) -> Products:
    """Normal scores with these means, of shape (products, inputs)."""
    return Products(
        np.full(len(shifts), 1 / len(shifts)), _normalised(np.exp(-((CENTRES - shifts[..., None]) ** 2) / 2))
    )


def _joined(fits: list[Fit]) -> Fit:
    """With shares half by the fits' probabilities and half even."""
    logs = np.array([found.log_probability for found in fits])
    weights = (shares(logs) + shares(np.where(logs > logs.max() + _LOG_MINOR, 0.0, _LOG_MINOR_SHARE))) / 2
    own = np.concatenate([weight * found.products.shares for weight, found in zip(weights, fits, strict=True)])
    return Fit(Products(own, np.concatenate([found.products.masses for found in fits])), float(logs.max()), 0.0)


def _normalised(masses: Array) -> Array:
    masses = np.maximum(masses, _LEAST_MASS)
    return masses / masses.sum(axis=-1, keepdims=True)


def _effective(log_weights: Array) -> float:
    return float(1 / np.sum(shares(log_weights) ** 2)) if len(log_weights) else 0.0


@quiet
def _conditions(piece: Event, x: Array) -> Array:
    """Functions that are all positive just inside the piece: shape (size, conditions).

    A remote level would round their differences away, so each side of a comparison with a number is compressed first.
    """
    if isinstance(piece, Polyhedron):
        normals, levels = piece.half_spaces()
        found = np.arcsinh(x @ normals.T) - np.arcsinh(levels) if len(levels) else np.ones((len(x), 1))
    elif isinstance(piece, Paraboloid):
        found = piece.margin(x)[:, None]
    else:
        assert isinstance(piece, Region)
        found = margins(piece, x)
        for j, condition in enumerate(piece.condition.operands):
            if condition.operation in _ORDERS and not all(side.names for side in condition.operands):
                left, right = (np.arcsinh(side.evaluate(piece.variables(x))) for side in condition.operands)
                found[:, j] = _ORDERS[condition.operation] * (left - right)
    return np.nan_to_num(found, nan=-np.inf)


@quiet
def _margin(pieces: Sequence[Event], plain: Array) -> Callable[[Array], Array]:
    """Of the union. Each condition is in units of its own shortfall under the law, so that none swamps another."""
    units = [np.abs(np.median(found, axis=0)) + np.nan_to_num(_spread(found)) for found in _each(pieces, plain)]
    units = [np.where((unit > 0) & (unit < np.inf), unit, 1.0) for unit in units]
    return lambda x: np.max([(f / u).min(axis=1) for f, u in zip(_each(pieces, x), units, strict=True)], axis=0)


def _each(pieces: Sequence[Event], x: Array) -> list[Array]:
    return [_conditions(piece, x) for piece in pieces]


def _spread(values: Array) -> Array:
    return np.subtract(*np.quantile(values, [0.75, 0.25], axis=0))


@dataclass
class Fitter:
    problem: SetProblem
    recipe: Recipe
    inputs: int

    def __post_init__(self) -> None:
        self.rng, self.work = np.random.Generator(np.random.SFC64(0)), 0
        self.own = _normalised(np.tile(MASSES, (self.inputs, 1)))
        first = Products(np.ones(1), self.own[None]).draw(self.recipe, self.rng, _COUNTING_ROWS)
        self.copies = np.array([max(len(rows) / _COUNTING_ROWS, 1.0) for rows, _ in first.bins])
        self.draws = float(self.copies.sum())
        self.size = int(np.clip(_PILOT_DRAWS / self.draws, _LEAST_PILOT, _PILOT))

    def fit(self) -> Fit:
        """A mixture of the pieces' own fits and the explorers."""
        plain = self._draw(Products(np.ones(1), self.own[None])).sums
        pieces = list(simplify(self.problem.stated_event.scaled(self.problem.scale), self.problem.dim).pieces())
        groups = [[piece] for piece in pieces] if len(pieces) <= _MOST_PIECES else [pieces]
        fits = [found for group in groups if (found := self._climb(group, _margin(group, plain), self._starts()))]
        if not fits:
            raise NumericalFailure("no sample could be led into the set, so its probability may be 0")
        formulas = [piece for piece in pieces if isinstance(piece, Region)]
        is_whole = (
            not formulas or self.draws <= _FEW_INPUTS or self._add_parts(fits, formulas, _margin(formulas, plain))
        )
        fitted, log_probability, _ = _joined(fits)
        products = self._exploring(fitted, log_probability, _EXPLORING_AT_LAST)
        drawn = self._draw(products)
        hits = drawn.log_weights[self.problem.hits(drawn.sums)]
        return Fit(products, log_probability, _effective(hits) if is_whole else 0.0)

    def _add_parts(self, fits: list[Fit], formulas: Sequence[Event], margin: Callable[[Array], Array]) -> bool:
        """Fits the parts that `fits` do not cover, one by one. False if more may be left."""
        for _ in range(_MOST_PARTS):
            if (known := _joined(fits)).log_probability > _LOG_CLEAR_PART:
                return True  # the explorers see every part of so likely a set
            self.work = 0
            opposite = -np.sum([fit.products.shares @ (fit.products.masses @ CENTRES) for fit in fits], axis=0)
            if (shifts := self._scout(opposite, margin, known)) is None:
                return True
            # An input that stayed where the scout started it may play no part here, so one start drops it.
            needed = np.where(np.abs(shifts - opposite) < np.abs(opposite) / 2, 0.0, shifts)
            if (found := self._climb(formulas, margin, _shifted(np.array([shifts, needed])), known)) is None:
                return True
            fits.append(found)
        return fits[-1].log_probability < known.log_probability + _LOG_CLEAR_PART

    def _scout(self, opposite: Array, margin: Callable[[Array], Array], known: Fit) -> Array | None:
        """Mean scores that lead to a new part, by an unweighted climb that may not return to the known parts."""
        level, shifts, held = -math.inf, opposite, np.abs(opposite) > _HELD * np.abs(opposite).max()
        for _ in range(_MOST_SCOUTING):
            drawn = self._draw(_shifted(shifts[None]))
            hits = self.problem.hits(drawn.sums)
            if hits.mean() >= _ELITE_SHARE:
                return None if known.covers(drawn)[hits].mean() > 0.5 else shifts
            heights = margin(drawn.sums)
            last, level = level, float(np.quantile(heights, 1 - _ELITE_SHARE, method="lower"))
            if not level > last:
                return None
            chosen = [bins[heights[rows] > level] for rows, bins in drawn.bins]
            shifts = np.array([CENTRES[bins].mean() if len(bins) else shifts[j] for j, bins in enumerate(chosen)])
            shifts = np.where(held & (shifts * opposite < opposite**2), opposite, shifts)
        return None

    def _draw(self, products: Products) -> Drawn:
        checkpoint()
        drawn = products.draw(self.recipe, self.rng, self.size)
        self.work += sum(len(rows) for rows, _ in drawn.bins)
        if self.work > _MOST_DRAWS:
            raise NumericalFailure("a sample has too many inputs for their laws to be fitted")
        return drawn

    def _explorers(self, log_probability: float) -> Array:
        """With one jump a row on average; and with the variance that puts a typical row at the set's distance."""
        radius = math.sqrt(-2 * min(log_probability, -1.0))
        chance = np.minimum(1 / (self.inputs * self.copies), 0.5)[:, None]
        jump = (1 - chance) * self.own + chance * _normalised((np.abs(CENTRES) < radius + _BEYOND) * 1.0)
        wide = np.exp(-(CENTRES**2) / (2 + 2 * radius**2 / self.draws))
        return np.array([jump, _normalised(np.tile(wide, (self.inputs, 1)))])

    def _exploring(self, fitted: Products, log_probability: float, share: float) -> Products:
        masses = np.concatenate([fitted.masses, self._explorers(log_probability)])
        return Products(np.append((1 - share) * fitted.shares, [share / 2] * 2), masses)

    def _starts(self) -> Products:
        """One product starts as the law itself and another with a jump; a few inputs get a jump each."""
        jumping = np.eye(self.inputs, dtype=bool) if self.inputs <= _FEW_INPUTS else np.ones((1, self.inputs), bool)
        starts = np.array([self.own, *np.where(jumping[..., None], self._explorers(0.0)[0], self.own)])
        return Products(np.full(len(starts), 1 / len(starts)), starts)

    def _climb(
        self, pieces: Sequence[Event], margin: Callable[[Array], Array], fitted: Products, known: Fit | None = None
    ) -> Fit | None:
        """Refits until the level is the set's own. With `known`, it starts there, on what is not yet covered."""
        level, log_probability = (math.inf, known.log_probability) if known else (-math.inf, 0.0)
        stalls, inside, wanted = 0, 0, min(self.size * _ELITE_SHARE, _ELITE * self.inputs)
        for _ in range(_MOST_STAGES):
            drawn = self._draw(self._exploring(fitted, log_probability - _STALL_DEPTH**stalls, _EXPLORING))
            hits = self.problem.hits(drawn.sums) & np.any([_near(piece, drawn.sums) for piece in pieces], axis=0)
            heights, log_weights = np.where(hits, np.inf, margin(drawn.sums)), drawn.log_weights
            if known:
                heights[known.covers(drawn)] = -np.inf
            # Uneven weights can hold the level down for good, so after stalls the samples count alike.
            reached = _highest_level(heights, log_weights * (stalls < _PATIENCE), level, wanted)
            stalls = 0 if reached > level or level == math.inf else stalls + 1
            level = max(level, reached)
            elite = heights > level if stalls else heights >= level  # a stall may be a plateau, such as no claim
            if stalls > _MOST_STALLS:
                return None
            if not elite.any():
                if known:
                    return None
                continue
            log_probability = float(log_sum_exp(log_weights[elite])) - math.log(self.size)
            weights = shares(np.where(elite, log_weights, -np.inf))
            if level == math.inf:  # an excess wants its own share of the samples
                payoffs = log_payoffs(self.problem, drawn.sums) + np.where(elite, log_weights, -np.inf)[:, None]
                weights = shares(payoffs.T).mean(axis=0)
            fitted, inside = self._refitted(fitted, drawn, weights), inside + (level == math.inf)
            if inside > _LAST_STAGES:
                return Fit(fitted, log_probability, 0.0)
        return None

    def _refitted(self, old: Products, drawn: Drawn, weights: Array) -> Products:
        """One step of expectation and maximisation. A row that an explorer found goes to the likelier product."""
        portions = shares(drawn.log_densities[: len(old.shares)].T).T * weights
        masses = []
        for before, portion in zip(old.masses, portions, strict=True):
            effective = portion.sum() ** 2 / max(portion @ portion, _LEAST_MASS)
            cells = [(bins + rows % 2 * len(CENTRES), portion[rows]) for rows, bins in drawn.bins]
            counts = np.reshape([np.bincount(*each, 2 * len(CENTRES)) for each in cells], (self.inputs, 2, -1))
            after, backing = _histograms(counts, self.copies)
            # A bin that no sample showed keeps its own mass, up to the most that could have gone unseen.
            after = np.maximum(after, np.minimum(MASSES, _UNSEEN_COUNT / ((effective + 1) * backing)))
            trust = (
                effective * backing / (effective * backing + _PRIOR_SAMPLES) * (counts.sum(axis=1).sum(1)[:, None] > 0)
            )
            masses.append(_normalised(trust * after + (1 - trust) * before))
        own = (1 - _EVEN_SHARE) * portions.sum(axis=1) + _EVEN_SHARE / len(portions)
        return Products(own / own.sum(), np.array(masses))


def _near(piece: Event, x: Array) -> Array:
    """In the piece, or on its edge but for rounding, where the problem's own rule for ties decides."""
    found = _conditions(piece, x)
    return (found >= -_TIED * np.abs(x).max(axis=1, keepdims=True)).all(axis=1)


def _histograms(counts: Array, copies: Array) -> tuple[Array, Array]:
    """From each input's weighted counts in two halves of a pilot: its masses, and the draws a row that back them.

    The noise of many separate histograms multiplies. So an input that differs from the common histogram by no more
    than its halves differ from each other takes the common one, as in James and Stein's shrinkage.
    """
    smooth = np.array([[_smoothed(half, k) for half in pair] for pair, k in zip(counts, copies, strict=True)])
    own = _normalised(smooth.sum(axis=1))
    if len(own) < _FEWEST_POOLED:
        return own, copies[:, None]
    # The halves' difference has four times the variance of their mean.
    noise = _distance(*_normalised(smooth).swapaxes(0, 1)) / 4
    apart = _distance(own, _normalised(np.median(own, axis=0)))
    alike = np.minimum(_NOISE_MARGIN * np.median(noise) / np.maximum(apart, _LEAST_MASS), 1.0)[:, None] ** 2
    pooled = float(alike[:, 0] @ copies)
    common = _normalised(_smoothed((alike * counts.sum(axis=1)).sum(axis=0), max(pooled, 1.0)))
    return alike * common + (1 - alike) * own, np.maximum(copies[:, None], alike * pooled)


def _distance(first: Array, second: Array) -> Array:
    """Hellinger's, squared."""
    return np.sum((np.sqrt(first) - np.sqrt(second)) ** 2, axis=-1)


def _smoothed(counts: Array, copies: float) -> Array:
    offsets = _OFFSETS / (_BANDWIDTH * copies**-0.25)
    kernel = np.exp(-(offsets**2) / 2) + _SKIRT_HEIGHT * np.exp(-((offsets / _SKIRT_WIDTH) ** 2) / 2)
    return np.convolve(counts, kernel, "same")


@quiet
def _highest_level(heights: Array, log_weights: Array, last: float, wanted: float) -> float:
    """The highest level above the last that keeps the effective samples wanted, or half of the most that any keeps."""
    order = np.argsort(-heights)
    ordered, logs = heights[order], log_weights[order]
    effective = np.exp(2 * np.logaddexp.accumulate(logs) - np.logaddexp.accumulate(2 * logs))
    effective[(ordered <= last) | np.append(ordered[:-1] == ordered[1:], False)] = 0.0
    enough = effective >= max(min(wanted, effective.max() / 2), _LEAST_ELITE)
    return float(ordered[np.argmax(enough)]) if enough.any() else -math.inf
