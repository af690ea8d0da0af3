"""Tails of lognormal sums by Laplace inversion along the branch cut, which shares nothing with `convolution`.

E (S - x)+^p / p! = (1 / pi) integral over t > 0 of exp(-t x) Im G(L(t)) / t^(p + 1), where G generates the count and
L(t) is a term's Laplace transform just below -t. Turning the path of y = exp(u) by pi gives L as a Gaussian integral.
"""

import numpy as np
from scipy.optimize import brentq

PI = np.arccos(np.longdouble(-1))


def lognormal_tail(sigma, log_generating, x, power=0):
    """`log_generating` takes L - 1. It suits a sigma of 1.5 or more and an x well above the mean; power is 0 or 1."""
    step = np.longdouble(1) / 8
    u = step * np.arange(-12 * sigma / step, (12 + sigma) * sigma / step)
    t = np.exp(step * np.arange(-22 / step, 4.5 / step)) / x
    weights = np.exp(-((u + 1j * PI) ** 2) / (2 * sigma**2)) * step / (sigma * np.sqrt(2 * PI))
    excess = np.expm1(-t[:, None] * np.exp(u)) @ weights
    return float(np.sum(np.exp(log_generating(excess) - t * x).imag / t**power) * step / PI)


def poisson_quantile(sigma, mean, probability):
    """With its tail mean."""

    def tail(x, power=0):
        return lognormal_tail(sigma, lambda excess: mean * excess, x, power)

    least = 3 * mean * np.exp(sigma**2 / 2)
    x = brentq(lambda x: np.log(tail(x) / probability), least, 1e5 * least, rtol=1e-14)
    return x, x + tail(x, 1) / probability
