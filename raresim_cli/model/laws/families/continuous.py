"""The named families that have a density."""

import math
from typing import Self

import numpy as np
from scipy.special import ive, xlogy

from raresim_cli.model.laws.families.family import Family
from raresim_cli.model.laws.families.uniform import Uniform
from raresim_cli.model.laws.parameters import Parameter, checked, term_count
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import EPS, TINY, Array
from raresim_cli.model.numerics.decimals import dot
from raresim_cli.model.numerics.draws import HUGE_MEAN, poisson, standard_gamma
from raresim_cli.model.numerics.logs import log1p, log_poisson, log_sum_exp

__all__ = ["ChiSquared", "Gamma", "InverseGaussian", "Laplace", "Normal", "Uniform"]

_LARGE_ORDER = 100.0
"""Tuning: Bessel's function is the quicker formula, and up to this order loses under three digits."""
_TERMS_A_SIDE = 48
"""Derived: steps are at least a quarter of an sd, so these span 12 sd, where a term is under exp(-40) of the peak."""


class Normal(Family):
    centre: Parameter
    sd: Parameter
    cost = 0.3

    def __init__(self, mean: Parameter, sd: Parameter) -> None:
        term_count(mean=mean, sd=sd)
        super().__init__(centre=checked(mean, "mean"), sd=checked(sd, "sd", "0 or more"))

    def cgf_at(self, z: Array) -> Array:
        return z * (self.centre + 0.5 * self.sd**2 * z)

    def mean_at(self, theta: Array) -> Array:
        return self.centre + self.sd**2 * theta

    def cgf_error_at(self, z: Array) -> Array:
        # Derived: a variance that is subnormal is off by up to the least double, whose root is under 3e-162.
        return super().cgf_error_at(z) + (3e-162 * np.abs(z) * (self.sd > 0)) ** 2

    def variance_at(self, theta: Array) -> Array:
        return self.sd**2 + np.zeros(theta.shape)

    def twisted_at(self, theta: Parameter) -> Self:
        return self.replaced(centre=self.mean_at(theta))

    def closed_sum(self, n: Parameter) -> Self:
        return self.replaced(centre=n * self.centre, sd=np.sqrt(n) * self.sd)

    def support_ends(self) -> tuple[Parameter, Parameter]:
        radius = np.where(self.sd > 0, np.inf, 0.0)
        return self.centre - radius, self.centre + radius

    def location(self) -> Parameter:
        return self.centre

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        samples = rng.standard_normal(shape)
        samples *= self.sd
        samples += self.centre
        return samples

    def log_pdf(self, x: Array) -> Array:
        return -0.5 * ((x - self.centre) / self.sd) ** 2 - np.log(self.sd * math.sqrt(2 * math.pi))

    def absorb(self, matrix: Array, shift: Array) -> TransformLaw | None:
        if len(matrix) > 1:
            return None
        return self.replaced(centre=dot([matrix[0, 0], 1.0], [self.centre, shift[0]]), sd=abs(matrix[0, 0]) * self.sd)


def _log_gamma_density(order: Parameter, x: Array) -> Array:
    return log_poisson(order - 1, x) if order >= 1 else xlogy(order - 1, x) - x - math.lgamma(order)


class Gamma(Family):
    shape: Parameter
    rate: Parameter
    draw_cost = 2.0

    def __init__(self, shape: Parameter, rate: Parameter) -> None:
        super().__init__(shape=checked(shape, "shape", "positive"), rate=checked(rate, "rate", "positive"))

    def cgf_at(self, z: Array) -> Array:
        if z.dtype.kind == "c":  # a complex division is slow
            return -self.shape * log1p(z * (-1 / self.rate))
        return -self.shape * np.log1p(z / -self.rate)

    def log_modulus_at(self, t: Array) -> Array:
        return -0.5 * self.shape * np.log1p(np.square(t * (1 / self.rate)))

    def phase_at(self, t: Array) -> Array:
        return self.shape * np.arctan(t * (1 / self.rate))

    def mean_at(self, theta: Array) -> Array:
        return self.shape / (self.rate - theta)

    def variance_at(self, theta: Array) -> Array:
        return self.shape / (self.rate - theta) ** 2

    def twisted_at(self, theta: Parameter) -> Self:
        return self.replaced(rate=self.rate - theta)

    def closed_sum(self, n: Parameter) -> Self:
        return self.replaced(shape=n * self.shape)

    def support_ends(self) -> tuple[Parameter, Parameter]:
        return 0.0, math.inf

    def domain_ends(self) -> tuple[Parameter, Parameter]:
        return -math.inf, self.rate

    def location(self) -> Parameter:
        return 0.0

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        samples = standard_gamma(rng, self.shape, shape)
        samples /= self.rate
        return samples

    def log_pdf(self, x: Array) -> Array:
        return _log_gamma_density(self.shape, self.rate * x) + np.log(self.rate)


class ChiSquared(Family):
    """A chi-squared variable over 2 rate. The rate is 1/2 until a twist changes it."""

    df: Parameter
    noncentrality: Parameter
    rate: Parameter
    draw_cost = 3.0

    def __init__(self, df: Parameter, noncentrality: Parameter = 0.0) -> None:
        noncentrality = checked(noncentrality, "noncentrality", "0 or more")
        super().__init__(df=checked(df, "df", "positive"), noncentrality=noncentrality, rate=0.5)

    def cgf_at(self, z: Array) -> Array:
        central = -0.5 * self.df * log1p(z * (-1 / self.rate))
        return central + 0.5 * self.noncentrality * z / (self.rate - z) if self.noncentrality.any() else central

    def mean_at(self, theta: Array) -> Array:
        room = self.rate - theta
        return (self.df + self.noncentrality * self.rate / room) / (2 * room)

    def variance_at(self, theta: Array) -> Array:
        room = self.rate - theta
        return (self.df / 2 + self.noncentrality * self.rate / room) / room**2

    def twisted_at(self, theta: Parameter) -> Self:
        room = self.rate - theta
        return self.replaced(rate=room, noncentrality=self.noncentrality * self.rate / room)

    def closed_sum(self, n: Parameter) -> Self:
        return self.replaced(df=n * self.df, noncentrality=n * self.noncentrality)

    def support_ends(self) -> tuple[Parameter, Parameter]:
        return 0.0, math.inf

    def domain_ends(self) -> tuple[Parameter, Parameter]:
        return -math.inf, self.rate

    def location(self) -> Parameter:
        return 0.0

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        if np.max(self.noncentrality) > 2 * HUGE_MEAN:  # NumPy would draw this Poisson count in its own way
            return rng.standard_gamma(self.df / 2 + poisson(rng, self.noncentrality / 2, shape)) / self.rate
        return rng.noncentral_chisquare(self.df, self.noncentrality, shape) / (2 * self.rate)

    def log_pdf(self, x: Array) -> Array:
        y, order, half = self.rate * x, self.df / 2, self.noncentrality / 2
        if not half:
            return np.log(self.rate) + _log_gamma_density(order, y)
        bessel = _scaled_bessel(order - 1, 2 * np.sqrt(half) * np.sqrt(y))
        # Bessel's function underflows at large orders, and cancels against their power.
        sound = (half * y > 1) & (bessel > TINY) & (order < _LARGE_ORDER)
        far = np.log(bessel) + (order - 1) / 2 * np.log(y / half) - ((y - half) / (np.sqrt(y) + np.sqrt(half))) ** 2
        logs = np.where(sound, far, _log_gamma_density(order, y) - half)
        # Derived: the mixture's second term is half y / order times its first, so below rounding the first is all.
        needs_series = ~sound & (half * y > EPS * order)
        logs[needs_series] = _log_poisson_mixture(order, half, y[needs_series])
        return np.log(self.rate) + logs


def _scaled_bessel(order: float, z: Array) -> Array:
    """I(z) exp(-z), by Hankel's series where SciPy's gives NaN."""
    square = 4 * order**2
    series = (1 - (square - 1) / (8 * z) * (1 - (square - 9) / (16 * z))) / np.sqrt(2 * math.pi * z)
    # Derived: past 1e9, and for an order under _LARGE_ORDER, the next term is below rounding.
    return np.where(z > 1e9, series, ive(order, z))


def _log_poisson_mixture(order: float, mean: float, y: Array) -> Array:
    """The log density of a gamma variable whose shape is `order` plus a Poisson count.

    The terms form a smooth peak, so a step of under half its sd sums them to within exp(-8 pi^2), by Poisson's formula.
    """
    y = y[..., None]
    peak = 2 * mean * y / (np.sqrt(order**2 + 4 * mean * y) + order)  # where j (j + order) = mean y
    step = np.maximum(np.floor(0.5 / np.sqrt(1 / (peak + 1) + 1 / (peak + order))), 1.0)
    counts = np.maximum(np.rint(peak) - _TERMS_A_SIDE * step, 0.0) + step * np.arange(2 * _TERMS_A_SIDE + 1)
    terms = log_poisson(counts, np.asarray(mean)) + log_poisson(order + counts, y) + np.log((order + counts) / y * step)
    return log_sum_exp(terms)


class Laplace(Family):
    """loc + up G - down G', for gamma variables of shape `copies`: the family that twists and sums lead to."""

    loc: Parameter
    up: Parameter
    down: Parameter
    copies: Parameter
    draw_cost = 2.0

    def __init__(self, loc: Parameter, scale: Parameter) -> None:
        term_count(loc=loc, scale=scale)
        scale = checked(scale, "scale", "0 or more")
        super().__init__(loc=checked(loc, "loc"), up=scale, down=scale, copies=1.0)

    def cgf_at(self, z: Array) -> Array:
        return self.loc * z - self.copies * log1p((self.down - self.up) * z - (self.up * z) * (self.down * z))

    def _scales(self, theta: Parameter) -> tuple[Parameter, Parameter]:
        return self.up / (1 - self.up * theta), self.down / (1 + self.down * theta)

    def mean_at(self, theta: Array) -> Array:
        slope = self.up - self.down + 2 * self.up * (self.down * theta)
        return self.loc + self.copies * slope / ((1 - self.up * theta) * (1 + self.down * theta))

    def variance_at(self, theta: Array) -> Array:
        up, down = self._scales(theta)
        return self.copies * (up**2 + down**2)

    def twisted_at(self, theta: Parameter) -> Self:
        up, down = self._scales(theta)
        return self.replaced(up=up, down=down)

    def closed_sum(self, n: Parameter) -> Self:
        return self.replaced(loc=n * self.loc, copies=n * self.copies)

    def support_ends(self) -> tuple[Parameter, Parameter]:
        radius = np.where(self.up > 0, np.inf, 0.0)
        return self.loc - radius, self.loc + radius

    def domain_ends(self) -> tuple[Parameter, Parameter]:
        return -1 / self.down, 1 / self.up

    def location(self) -> Parameter:
        return self.loc

    def resolution_at(self, theta: Array) -> Array:
        narrow = np.sqrt(self.copies) * np.minimum(*self._scales(theta))
        return np.where(narrow > 0, narrow, np.inf)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        rise, fall = standard_gamma(rng, self.copies, shape), standard_gamma(rng, self.copies, shape)
        return self.loc + (self.up * rise - self.down * fall)

    @property
    def has_density(self) -> bool:
        return bool(self.copies == 1)

    def log_pdf(self, x: Array) -> Array:
        return -np.maximum((x - self.loc) / self.up, (self.loc - x) / self.down) - np.log(self.up + self.down)


class InverseGaussian(Family):
    centre: Parameter
    shape: Parameter
    draw_cost = 3.0

    def __init__(self, mean: Parameter, shape: Parameter) -> None:
        term_count(mean=mean, shape=shape)
        super().__init__(centre=checked(mean, "mean", "positive"), shape=checked(shape, "shape", "positive"))

    def _root(self, z: Parameter) -> Parameter:
        return np.sqrt(1 - z / self.domain_ends()[1])

    def cgf_at(self, z: Array) -> Array:
        return 2 * self.centre * z / (1 + self._root(z))

    def mean_at(self, theta: Array) -> Array:
        return self.centre / self._root(theta)

    def variance_at(self, theta: Array) -> Array:
        mean = self.mean_at(theta)
        return mean / self.shape * mean**2

    def twisted_at(self, theta: Parameter) -> Self:
        return self.replaced(centre=self.mean_at(theta))

    def closed_sum(self, n: Parameter) -> Self:
        return self.replaced(centre=n * self.centre, shape=n * n * self.shape)

    def support_ends(self) -> tuple[Parameter, Parameter]:
        return 0.0, math.inf

    def domain_ends(self) -> tuple[Parameter, Parameter]:
        return -math.inf, self.shape / self.centre / (2 * self.centre)

    def location(self) -> Parameter:
        return 0.0

    def resolution_at(self, theta: Array) -> Array:
        """A skewed law has a peak near 0, about as wide as its shape."""
        return np.minimum(super().resolution_at(theta), self.shape)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Michael, Schucany and Haas, from the larger root: NumPy's smaller one cancels when the law is skewed."""
        y = rng.standard_normal(shape) ** 2 * (self.centre / (2 * self.shape))
        root = 1 + y + np.sqrt(y * (y + 2))
        return self.centre * np.where(rng.random(shape) * (1 + root) < 1, root, 1 / root)

    def log_pdf(self, x: Array) -> Array:
        exponent = self.shape / (2 * x) * ((x - self.centre) / self.centre) ** 2
        return np.where(x > 0, 0.5 * np.log(self.shape / (2 * math.pi * x)) - np.log(x) - exponent, -np.inf)
