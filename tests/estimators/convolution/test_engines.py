"""Each rule of the two engines on its own, and the engines against each other."""

import math

import mpmath as mp
import numpy as np
import pytest
from scipy import stats

from raresim_cli.estimators.convolution.addition import half_convolution
from raresim_cli.estimators.convolution.bands import Bands
from raresim_cli.estimators.convolution.blueprint import (
    IntegratedTail,
    Leaf,
    Mix,
    PascalCount,
    Points,
    PoissonCount,
    RandomSum,
    Sum,
    point,
    tail_index,
)
from raresim_cli.estimators.convolution.doubling import _poisson_plan, tabulate
from raresim_cli.estimators.convolution.readings import Depth, table_density, table_expectation
from raresim_cli.estimators.convolution.spans import Places
from raresim_cli.estimators.convolution.tapered_transform import TaperedSum
from raresim_cli.estimators.convolution.term_formula import Formula
from raresim_cli.model.numerics.log_quadrature import log_integrals

DEPTH = Depth(40.0)


@pytest.fixture(autouse=True)
def _quietly():
    with np.errstate(all="ignore"):
        yield


def leaf(law, scale=1.0):
    lower, median, upper = law.ppf([0.25, 0.5, 0.75])
    return Leaf(Formula(law.logpdf, *map(float, law.support()), median, upper - lower), scale)


def tail_by_table(node, x, depth=DEPTH):
    return table_expectation(tabulate(node, depth, 1000), node, depth, x, math.inf, 0.0, x)


def assert_covers(reading, truth, most=1e-8):
    assert abs(reading.log_value - float(mp.log(truth))) <= reading.relative_error <= most


def test_integrals_keep_their_relative_accuracy_at_any_size():
    slopes = np.array([1e-3, -40.0, -3e4])
    found = log_integrals(
        lambda u, k: slopes[k] * u - 5e3, np.arange(3), np.zeros(3), np.ones(3), np.full(3, -np.inf), 1e-13
    )
    assert found.logs + 5e3 == pytest.approx(np.log(np.expm1(slopes) / slopes), abs=1e-11)


def test_anchors_cancel_exactly():
    place = Places(np.array([0.3]), np.array([1e-40]))
    assert place.beyond(np.array([0.1]), 0.2) == 1e-40
    assert Places(np.array([1e16]), np.zeros(1)).beyond(np.array([1e16 - 1024]), 0.25) == 1023.75


@pytest.mark.parametrize("x", [1e-9, 0.7, 30.0])
def test_the_two_halves_make_the_convolution(x):
    f, g = (tabulate(leaf(stats.gamma(shape)), DEPTH, 1000).density for shape in (0.3, 0.5))
    at, negligible = Places(np.zeros(1), np.array([x])), np.full(1, -np.inf)
    halves = [half_convolution(*pair, at, negligible, 1e-13).logs[0] for pair in ((f, g), (g, f))]
    assert np.logaddexp(*halves) == pytest.approx(stats.gamma(0.8).logpdf(x), abs=1e-9)


def test_a_pole_away_from_zero_keeps_its_mass():
    """A tenth of this law lies within rounding of 1."""
    node = Sum(((leaf(stats.beta(1, 0.06)), 2),))
    truth = mp.gamma(1.06) ** 2 / mp.gamma(1.12) * mp.mpf(0.5) ** 0.12
    assert_covers(tail_by_table(node, 1.5), truth)


def test_a_kink_that_no_one_declared_is_found():
    table = tabulate(leaf(stats.triang(0.3)), DEPTH, 1000)
    assert table.density.corners.tolist() == [0, 0.3, 1]


def test_a_narrow_faint_peak_is_carried_through_sums():
    weights = np.log([1 - 1e-12, 1e-12])
    node = Sum(((Mix(weights, (leaf(stats.cauchy()), Sum(((leaf(stats.norm(0, 3)), 1), (point(1e5), 1))))), 2),))
    truth = (1 - 2e-12) * stats.cauchy(0, 2).pdf(1e5) + 2e-12 * float(
        mp.exp(1 / mp.mpf(18)) * mp.erfc(1 / mp.sqrt(18)) / mp.sqrt(18 * mp.pi)
    )
    assert_covers(table_density(tabulate(node, Depth(40.0, 0.0, False), 1000), 1e5), truth)


def test_what_a_table_cut_off_is_in_its_bound():
    node, shallow = Sum(((leaf(stats.gamma(2)), 4),)), Depth(-20.0)
    for x in (15.0, 25.0, 32.0):
        found = tail_by_table(node, x, shallow)
        assert abs(math.expm1(stats.gamma(8).logsf(x) - found.log_value)) <= found.relative_error
    assert found.lost > 1e-3


def test_a_coarse_tables_bound_grows_to_cover_it():
    node = Sum(((leaf(stats.levy()), 100),))
    found = tail_by_table(node, 1e12, Depth(40.0, 0.0, True, 1e-4))
    assert 1e-11 < abs(found.log_value - stats.levy(0, 1e4).logsf(1e12)) < found.relative_error


@pytest.mark.parametrize("mean", [0.01, 3, 1e4])
def test_the_poisson_series_is_long_enough(mean):
    halvings, degree, log_lost = _poisson_plan(mean, -30.0)
    claims = stats.poisson.isf(math.exp(-30), mean)
    assert halvings * math.log(2) + stats.binom.logsf(degree, claims, 2.0**-halvings) <= log_lost < -27


@pytest.mark.parametrize(
    ("node", "index"),
    [
        (leaf(stats.pareto(1.5)), 1.5),
        (leaf(stats.pareto(1.5), -1.0), math.inf),
        (leaf(stats.t(1), -2.0), 1),
        (leaf(stats.burr(0.3, 2)), 0.3),
        (leaf(stats.lognorm(12)), math.inf),
        (RandomSum(PoissonCount(1), Sum(((leaf(stats.lomax(3)), 2), (leaf(stats.levy()), 1)))), 0.5),
        (IntegratedTail(leaf(stats.lomax(3))), 2),
    ],
)
def test_the_tail_index(node, index):
    assert tail_index(node) == pytest.approx(index, abs=1e-10)


def test_a_band_is_what_the_next_level_adds():
    """Also where the band, once twisted, far outweighs the taper's own ramp."""
    tapered = TaperedSum(RandomSum(PascalCount(1.0, -1e-4), leaf(stats.lognorm(1.5))), 0.0)
    z = 2.5e-5 + 7.5e-7j * np.arange(1024)
    lower, upper = tapered.at(3.0**11, z), tapered.at(3.0**12, z)
    assert np.abs(lower.base + lower.gain - upper.base).max() < 1e-11


def test_a_comb_that_the_filter_hides_is_in_the_bound():
    """Whole-numbered claims, but for a rare continuous one. The threshold lies just above a tooth."""
    claims = Mix(np.log([1 - 1e-12, 1e-12]), (Points(np.array([1.0, 2.0]), np.log([0.5, 0.5])), leaf(stats.expon())))
    found = Bands(Sum(((claims, 10**6),)), None, 0.0).excess(1502000.01, 0.0, 0.0)
    assert 1e-3 < abs(found.log_value - stats.binom.logsf(502000, 10**6, 0.5)) < found.relative_error


@pytest.mark.parametrize("seed", range(2, 4))
def test_the_engines_agree(seed):
    rng = np.random.default_rng(seed)
    laws = [
        stats.lognorm(rng.uniform(0.5, 3)),
        stats.lomax(rng.uniform(1.2, 5)),
        stats.weibull_min(rng.uniform(0.3, 0.9)),
    ]
    first, second = (
        leaf(laws[k], scale) for k, scale in zip(rng.permutation(3), (1.0, rng.choice([-2, 3])), strict=False)
    )
    term = Mix(np.log([0.9, 0.1]), (first, second))
    node = [Sum(((term, 37),)), RandomSum(PoissonCount(0.3), term)][seed % 2]
    depth, x = Depth(100.0, 1.0), 10 ** rng.uniform(2, 3)
    table = tabulate(node, depth, 1000)
    for power in (0.0, 1.0):
        one, other = (
            table_expectation(table, node, depth, x, math.inf, power, x),
            Bands(node, None, power).excess(x, power, x),
        )
        assert abs(one.log_value - other.log_value) <= one.relative_error + other.relative_error <= 1e-6
