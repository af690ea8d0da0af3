"""Fitting the histograms to a set, level by level, with pilots whose seed is fixed.

This is the cross-entropy method: each stage fits the law of the scores given that a margin is above a level, and
raises the level as far as enough weighted samples stay above it. Two products that are never fitted keep looking for
what the fit has lost: in one a single input jumps far out, and in the other all are spread wide.
"""

import math
from collections.abc import Callable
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
_LEAST_MASS = 1e-305
"""Margin: over the least double. It keeps the logarithms finite, in bins that no generator could ever draw."""
_TIED = 1e-9
"""Margin: over the rounding of a condition, relative to the point's size."""
_ORDERS = {">": 1.0, ">=": 1.0, "<": -1.0, "<=": -1.0}


class Fit(NamedTuple):
    products: Products
    log_probability: float
    effective: float
    """The effective hits of a last pilot."""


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
def _margin(pieces: list[Event], plain: Array) -> Callable[[Array], Array]:
    """Of the union. Each condition is in units of its own shortfall under the law, so that none swamps another."""
    units = [np.abs(np.median(found, axis=0)) + np.nan_to_num(_spread(found)) for found in _each(pieces, plain)]
    units = [np.where((unit > 0) & (unit < np.inf), unit, 1.0) for unit in units]
    return lambda x: np.max([(f / u).min(axis=1) for f, u in zip(_each(pieces, x), units, strict=True)], axis=0)


def _each(pieces: list[Event], x: Array) -> list[Array]:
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
        first = Products(np.ones(1), self.own[None]).draw(self.recipe, self.rng, 64)
        self.copies = np.array([max(len(rows) / 64, 1.0) for rows, _ in first.bins])
        self.draws = float(self.copies.sum())
        self.size = int(np.clip(_PILOT_DRAWS / self.draws, _LEAST_PILOT, _PILOT))

    def fit(self) -> Fit:
        """The pieces' own fits, with shares half by their probabilities and half even."""
        plain = self._draw(Products(np.ones(1), self.own[None])).sums
        pieces = list(simplify(self.problem.stated_event.scaled(self.problem.scale), self.problem.dim).pieces())
        groups = [[piece] for piece in pieces] if len(pieces) <= _MOST_PIECES else [pieces]
        fits = [found for group in groups if (found := self._fit_piece(group, _margin(group, plain)))]
        if not fits:
            raise NumericalFailure("no sample could be led into the set, so its probability may be 0")
        logs = np.array([found.log_probability for found in fits])
        weights = (shares(logs) + shares(np.where(logs > logs.max() - 12, 0.0, -5.0))) / 2
        own = np.concatenate([weight * found.products.shares for weight, found in zip(weights, fits, strict=True)])
        fitted = Products(own, np.concatenate([found.products.masses for found in fits]))
        products = self._exploring(fitted, float(logs.max()), _EXPLORING_AT_LAST)
        drawn = self._draw(products)
        hits = drawn.log_weights[self.problem.hits(drawn.sums)]
        return Fit(products, float(logs.max()), _effective(hits))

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

    def _fit_piece(self, pieces: list[Event], margin: Callable[[Array], Array]) -> Fit | None:
        """One product starts as the law itself and another with a jump; a few inputs get a jump each."""
        jumping = np.eye(self.inputs, dtype=bool) if self.inputs <= _FEW_INPUTS else np.ones((1, self.inputs), bool)
        starts = np.array([self.own, *np.where(jumping[..., None], self._explorers(0.0)[0], self.own)])
        fitted = Products(np.full(len(starts), 1 / len(starts)), starts)
        level, log_probability, stalls, inside = -math.inf, 0.0, 0, 0
        for _ in range(_MOST_STAGES):
            drawn = self._draw(self._exploring(fitted, log_probability - 3**stalls, _EXPLORING))
            hits = self.problem.hits(drawn.sums) & np.any([_near(piece, drawn.sums) for piece in pieces], axis=0)
            heights, log_weights = np.where(hits, np.inf, margin(drawn.sums)), drawn.log_weights
            reached = _highest_level(heights, log_weights, level, min(self.size * _ELITE_SHARE, _ELITE * self.inputs))
            stalls = 0 if reached > level or level == math.inf else stalls + 1
            level = max(level, reached)
            elite = heights > level if stalls else heights >= level  # a stall may be a plateau, such as no claim
            if stalls > _MOST_STALLS:
                return None
            if not elite.any():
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
            after = np.maximum(after, np.minimum(MASSES, 0.5 / ((effective + 1) * backing)))
            trust = (
                effective * backing / (effective * backing + _PRIOR_SAMPLES) * (counts.sum(axis=1).sum(1)[:, None] > 0)
            )
            masses.append(_normalised(trust * after + (1 - trust) * before))
        own = 0.9 * portions.sum(axis=1) + 0.1 / len(portions)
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
    offsets = (CENTRES[:25] - CENTRES[12]) / (_BANDWIDTH * copies**-0.25)
    kernel = np.exp(-(offsets**2) / 2) + np.exp(-(offsets**2) / 18) / 300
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
