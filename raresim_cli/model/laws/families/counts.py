"""The named families on the whole numbers."""

import math
from typing import Self

import numpy as np
from scipy.special import expit, log_expit

from raresim_cli.model.laws.families.family import Family, PowerSeries
from raresim_cli.model.laws.parameters import Parameter, checked, term_count
from raresim_cli.model.numerics.arrays import TINY, Array, piecewise, quiet
from raresim_cli.model.numerics.draws import binomial, poisson
from raresim_cli.model.numerics.logs import log1p, log1p_of_sum, log_binomial, log_negative_binomial, log_poisson

_SAFE_EXPONENT = 600.0
"""Margin: under the 709 at which exp overflows."""


def _unless_constant(parameter: Parameter, z: Parameter) -> Parameter:
    """z, but 0 where the parameter is, so that an overflow is never multiplied by 0."""
    return z if parameter.all() else np.where(parameter > 0, z, 0.0)


class Binomial(Family):
    """The logit is kept beside p, since it survives any twist."""

    trials: Parameter
    p: Parameter
    logit: Parameter
    counts = True
    cost = 2.0
    draw_cost = 4.0

    @quiet
    def __init__(self, trials: Parameter, p: Parameter) -> None:
        trials, p = checked(trials, "trials", "a whole number, 0 or more"), checked(p, "p", "from 0 to 1")
        super().__init__(trials=trials, p=p, logit=np.log(p / (1 - p)))

    def cgf_at(self, z: Array) -> Array:
        def far() -> Array:
            odds = self.logit + z
            up = odds.real > 0
            likelier = np.where(up, log_expit(self.logit) + z, log_expit(-self.logit))
            return likelier + log1p_of_sum(np.exp(np.where(up, -odds, odds)))

        cancels = (z.real <= -1) & (self.p > 0.5)  # in 1 + p expm1(z)
        near = (z.real < _SAFE_EXPONENT) & ~cancels
        return self.trials * piecewise(near, lambda: log1p_of_sum(self.p * np.expm1(z)), far)

    def mean_at(self, theta: Array) -> Array:
        return self.trials * self._p_at(theta)

    def _p_at(self, theta: Parameter) -> Parameter:
        """Rounding in a large logit would show in a small p."""
        return piecewise(
            (np.abs(theta) < _SAFE_EXPONENT) & (self.p < 0.5) & (self.p > TINY),
            lambda: self.p * np.exp(theta) / (1 + self.p * np.expm1(theta)),
            lambda: expit(self.logit + theta),
        )

    def variance_at(self, theta: Array) -> Array:
        odds = np.exp(-np.abs(self.logit + theta))
        return self.trials * odds / (1 + odds) ** 2

    def twisted_at(self, theta: Parameter) -> Self:
        return self.replaced(p=np.minimum(self._p_at(theta), 1.0), logit=self.logit + theta)

    def closed_sum(self, n: Parameter) -> Self:
        return self.replaced(trials=n * self.trials)

    def power_series(self) -> PowerSeries:
        """That of log(1 + odds u), in the odds of the rarer outcome."""
        odds, likely = np.exp(-np.abs(self.logit)), self.logit > 0
        return PowerSeries(self.trials * odds, -odds, np.where(likely, -1.0, 1.0), self.trials * likely)

    def support_ends(self) -> tuple[Parameter, Parameter]:
        return self.trials * (self.logit == math.inf), self.trials * (self.logit > -math.inf)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        if np.all(self.trials == 1):
            return (rng.random(shape) < self.p).astype(float)
        rarer = binomial(rng, self.trials, expit(-np.abs(self.logit)), shape)
        return np.where(self.logit > 0, self.trials - rarer, rarer)

    def log_pdf(self, x: Array) -> Array:
        return log_binomial(x, self.trials - x, self.p, expit(-self.logit))


class Poisson(Family):
    rate: Parameter
    counts = True
    draw_cost = 4.0

    def __init__(self, mean: Parameter) -> None:
        super().__init__(rate=checked(mean, "mean", "0 or more"))

    def cgf_at(self, z: Array) -> Array:
        return self.rate * np.expm1(_unless_constant(self.rate, z))

    def mean_at(self, theta: Array) -> Array:
        return self.rate * np.exp(_unless_constant(self.rate, theta))

    def variance_at(self, theta: Array) -> Array:
        return self.mean_at(theta)

    def twisted_at(self, theta: Parameter) -> Self:
        return self.replaced(rate=self.mean_at(theta))

    def closed_sum(self, n: Parameter) -> Self:
        return self.replaced(rate=n * self.rate)

    def power_series(self) -> PowerSeries:
        return PowerSeries(self.rate)

    def support_ends(self) -> tuple[Parameter, Parameter]:
        return 0.0, np.where(self.rate > 0, np.inf, 0.0)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return poisson(rng, self.rate, shape)

    def log_pdf(self, x: Array) -> Array:
        return log_poisson(x, self.rate)


class NegativeBinomial(Family):
    """The failures before the r-th success. The odds of a failure keep their accuracy with p near 0 or 1."""

    r: Parameter
    odds: Parameter
    counts = True
    cost = 2.0
    draw_cost = 6.0

    def __init__(self, r: Parameter, p: Parameter) -> None:
        term_count(r=r, p=p)
        p = checked(p, "p", "above 0 and at most 1")
        super().__init__(r=checked(r, "r", "positive"), odds=(1 - p) / p)

    def cgf_at(self, z: Array) -> Array:
        return -self.r * log1p(-self.odds * np.expm1(_unless_constant(self.odds, z)))

    def _odds_at(self, theta: Parameter) -> Parameter:
        theta = _unless_constant(self.odds, theta)
        return self.odds * np.exp(theta) / (1 - self.odds * np.expm1(theta))

    def mean_at(self, theta: Array) -> Array:
        return self.r * self._odds_at(theta)

    def variance_at(self, theta: Array) -> Array:
        odds = self._odds_at(theta)
        return self.r * odds * (1 + odds)

    def twisted_at(self, theta: Parameter) -> Self:
        return self.replaced(odds=self._odds_at(theta))

    def closed_sum(self, n: Parameter) -> Self:
        return self.replaced(r=n * self.r)

    def power_series(self) -> PowerSeries:
        failure = self.odds / (1 + self.odds)
        return PowerSeries(self.r * failure, failure)

    def support_ends(self) -> tuple[Parameter, Parameter]:
        return 0.0, np.where(self.odds > 0, np.inf, 0.0)

    def domain_ends(self) -> tuple[Parameter, Parameter]:
        return -math.inf, np.log1p(1 / self.odds)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return poisson(rng, self.odds * rng.standard_gamma(self.r, shape), shape)

    def log_pdf(self, x: Array) -> Array:
        return log_negative_binomial(x, self.r, self.odds)
