"""Carrying a light tail past the point, near 1e-308, at which its formula underflows."""

import math
from dataclasses import replace

import numpy as np

from raresim_cli.model.laws.tabulated.pieces import Source
from raresim_cli.model.laws.tabulated.tails import LogFunction, evaluate, follow_tail
from raresim_cli.model.numerics.arrays import Array

_UNDERFLOWING = (-750.0, -600.0)
_MOST_DOUBT = 1e-5
_MOST_CORRECTIONS = 6
_ROUNDING = 2e-12
_WINDOWS = ((0.36, 0.9), (0.4, 0.85))
"""Two stretches of the way to the horizon. Each gives a fit, and their disagreement gives the doubt."""


class _Continuation:
    """One tail's log as a + b x + c log x + d / x + ..., with the fewest terms that fit it to rounding.

    A tail that is lighter than exponential gets a term in x^2 too.
    """

    def __init__(self, source: Source, horizon: float, exponential: bool) -> None:
        self.horizon = horizon
        self.powers = [1, 0] if exponential else [2, 1, 0]
        windows = [horizon * np.linspace(*window, 200) for window in _WINDOWS]
        windows = windows if source.lattice is None else [np.rint(x) for x in windows]
        levels = [evaluate(source.log_function, x) for x in windows]
        for corrections in range(_MOST_CORRECTIONS + 1):
            self.terms = len(self.powers) + corrections
            self.fit, other = (np.linalg.lstsq(self._basis(x), y)[0] for x, y in zip(windows, levels, strict=True))
            if np.abs(self._basis(windows[0]) @ self.fit - levels[0]).max() < _ROUNDING:
                break
        self.disagreement = self.fit - other

    def _basis(self, x: Array) -> Array:
        share = x[:, None] / self.horizon
        return np.hstack([share**self.powers, np.log(share), share ** -np.arange(1, _MOST_CORRECTIONS)])[
            :, : self.terms
        ]

    def covers(self, x: Array) -> Array:
        return x / self.horizon > _WINDOWS[0][1]

    def doubt(self, x: Array) -> Array:
        """Taken further out too, so that a chance crossing of the two fits cannot hide it."""
        apart = np.maximum(*(np.abs(self._basis(at) @ self.disagreement) for at in (x, 1.5 * x)))
        return 10 * apart + _ROUNDING * (x / self.horizon) ** self.powers[0]

    def log_function(self, x: Array) -> Array:
        return np.where(self.doubt(x) < _MOST_DOUBT, self._basis(x) @ self.fit, -np.inf)


class _Continued:
    def __init__(self, formula: LogFunction, continuations: list[_Continuation]) -> None:
        self.formula, self.continuations = formula, continuations

    def log_function(self, x: Array) -> Array:
        logs, near = np.empty(x.shape), np.ones(x.shape, bool)
        for continuation in self.continuations:
            far = continuation.covers(x)
            logs[far] = continuation.log_function(x[far])
            near &= ~far
        logs[near] = self.formula(x[near])
        return logs

    def doubt(self, x: Array) -> Array:
        doubts = np.zeros(x.shape)
        for continuation in self.continuations:
            far = continuation.covers(x)
            doubts[far] = continuation.doubt(x[far])
        return doubts


def continued(source: Source) -> Source:
    """With each underflowing tail that the fits can follow; the others end where they did."""
    continuations, reaches = [], [math.inf, math.inf]
    for sign, end in ((-1, source.low), (1, source.high)):
        if math.isinf(end):
            tail = follow_tail(source.log_function, source.centre, sign * source.scale, source.lattice is not None)
            reaches[sign > 0] = tail.reach
            horizon = source.centre + sign * tail.horizon
            clear_of_bulk = abs(source.centre) < 0.2 * abs(horizon)
            if tail.reach > 0 and _UNDERFLOWING[0] < tail.level < _UNDERFLOWING[1] and clear_of_bulk:
                continuation = _Continuation(source, horizon, tail.reach < math.inf)
                if continuation.doubt(np.array([1.1 * horizon]))[0] < _MOST_DOUBT:
                    continuations.append(continuation)
                    if tail.reach < math.inf:
                        reaches[sign > 0] = float(-continuation.fit[0] / abs(horizon))
    if not continuations:
        return source
    whole = _Continued(source.log_function, continuations)
    return replace(source, log_function=whole.log_function, doubt=whole.doubt, domain=(-reaches[0], reaches[1]))
