import numpy as np
import pytest
from scipy import stats

from raresim_cli.model.numerics.draws import standard_gamma


@pytest.mark.parametrize("order", [11.0, 100.0, 1e12])
def test_the_law_is_gamma_into_its_tails(order):
    draws = standard_gamma(np.random.default_rng(1), np.float64(order), (2_000_000, 1))
    shares = stats.norm.cdf(np.linspace(-4, 4, 17))
    edges = stats.gamma.ppf(shares, order) if order < 1e6 else order + stats.norm.ppf(shares) * order**0.5
    counts = np.bincount(np.searchsorted(edges, draws[:, 0]))
    assert stats.chisquare(counts, len(draws) * np.diff([0, *shares, 1])).pvalue > 1e-4


def test_a_draw_is_refused_with_the_chance_that_the_density_asks_for():
    """On a grid of normal and uniform draws, against Marsaglia and Tsang's own test."""
    z, share = (each.ravel() for each in np.meshgrid(np.linspace(-12, 12, 301), np.geomspace(1e-9, 0.999, 200)))

    class Listed:
        def standard_normal(self, size):
            return z.copy()

        def random(self, size):
            return share

        def standard_gamma(self, order, size):
            return np.full(size, np.nan)

    d = 11 - 1 / 3
    v = (1 + z / np.sqrt(9 * d)) ** 3
    with np.errstate(invalid="ignore"):
        is_kept = np.log1p(-share) < z * z / 2 + d * (1 - v + np.log(v))
    draws = standard_gamma(Listed(), np.float64(11), z.shape)
    assert (np.isfinite(draws) == is_kept).all() and draws[is_kept] == pytest.approx(d * v[is_kept], rel=1e-12)
