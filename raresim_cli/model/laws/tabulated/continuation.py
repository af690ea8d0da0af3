"""Carrying a light tail past the point, near 1e-308, at which its formula underflows."""

import math
from dataclasses import replace

import numpy as np

from raresim_cli.model.laws.tabulated.pieces import Source
from raresim_cli.model.laws.tabulated.tails import LogFunction, evaluate, follow_tail
from raresim_cli.model.numerics.arrays import Array

_UNDERFLOWING = (-750.0, -600.0)
"""Margin: around the -708 to -745 at which a plain number underflows."""
_MOST_ERROR = 1e-5
"""Tuning: a continuation ends where its estimated relative error passes this."""
_MOST_CORRECTIONS = 6
"""Tuning: more terms fit closer, and extrapolate worse."""
_ROUNDING = 2e-12
"""Margin: over the 700 EPS = 2e-13 to which a logarithm near the horizon is rounded."""
_WINDOWS = ((0.36, 0.9), (0.4, 0.85))
"""Tuning: two parts of the way to the horizon. Each gives a fit, and their disagreement gives the error."""
_FIT_POINTS = 200
"""Tuning: enough to average the rounding down tenfold."""
_DISAGREEMENT_MARGIN = 10.0
"""Margin: over the difference of two fits, which share part of their error."""


class _Continuation:
    """One tail's log as a + b x + c log x + d / x + ..., with the fewest terms that fit it to rounding.

    A tail that is lighter than exponential gets a term in x^2 too.
    """

    def __init__(self, source: Source, horizon: float, exponential: bool) -> None:
        self.horizon = horizon
        self.powers = [1, 0] if exponential else [2, 1, 0]
        windows = [horizon * np.linspace(*window, _FIT_POINTS) for window in _WINDOWS]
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

    def error(self, x: Array) -> Array:
        """Taken further out too, so that a chance crossing of the two fits cannot hide it."""
        # Tuning: 1.5 x is far enough to leave a crossing. Further out would overstate the error at x.
        apart = np.maximum(*(np.abs(self._basis(at) @ self.disagreement) for at in (x, 1.5 * x)))
        return _DISAGREEMENT_MARGIN * apart + _ROUNDING * (x / self.horizon) ** self.powers[0]

    def log_function(self, x: Array) -> Array:
        return np.where(self.error(x) < _MOST_ERROR, self._basis(x) @ self.fit, -np.inf)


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

    def error(self, x: Array) -> Array:
        errors = np.zeros(x.shape)
        for continuation in self.continuations:
            far = continuation.covers(x)
            errors[far] = continuation.error(x[far])
        return errors


def continued(source: Source) -> Source:
    """With each underflowing tail that the fits can follow; the others end where they did."""
    continuations, limits = [], [math.inf, math.inf]
    for sign, end in ((-1, source.low), (1, source.high)):
        if math.isinf(end):
            tail = follow_tail(source.log_function, source.centre, sign * source.scale, source.lattice is not None)
            limits[sign > 0] = tail.twist_limit
            horizon = source.centre + sign * tail.horizon
            clear_of_bulk = abs(source.centre) < 0.2 * abs(horizon)  # the windows start at 0.36 of it
            is_light, underflows = tail.twist_limit > 0, _UNDERFLOWING[0] < tail.level < _UNDERFLOWING[1]
            if is_light and underflows and clear_of_bulk:
                continuation = _Continuation(source, horizon, tail.twist_limit < math.inf)
                if continuation.error(np.array([1.1 * horizon]))[0] < _MOST_ERROR:  # it gains some ground
                    continuations.append(continuation)
                    if tail.twist_limit < math.inf:
                        limits[sign > 0] = float(-continuation.fit[0] / abs(horizon))
    if not continuations:
        return source
    whole = _Continued(source.log_function, continuations)
    return replace(source, log_function=whole.log_function, formula_error=whole.error, domain=(-limits[0], limits[1]))
