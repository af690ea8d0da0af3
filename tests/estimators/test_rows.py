import functools
import math

import mpmath as mp
import numpy as np
import pytest

from raresim_cli.estimators.rows.expectations import row_densities, row_tails
from raresim_cli.model.laws.families.continuous import ChiSquared, Gamma, Laplace, Normal, Uniform
from raresim_cli.model.laws.families.counts import Binomial, NegativeBinomial, Poisson
from raresim_cli.model.laws.families.law_rows import Rows
from tests.truth import gamma_density, gamma_tail, normal_tail

TOLERANCE = 1e-10


def rows_of(kind, weights, *parameters, copies=1.0):
    weights = np.asarray(weights, float)
    family = kind(*(np.broadcast_to(value, weights.shape).ravel() for value in parameters))
    shaped = {name: value.reshape(weights.shape) for name, value in family.parameters.items() if np.ndim(value)}
    return Rows.of(family.replaced(**shaped), weights, copies)


def assert_bounded(found, truths, most=1e-8):
    for value, error, log_scale, truth in zip(*found, truths, strict=True):
        unit = mp.exp(log_scale)
        assert abs(value * unit - truth) <= error * unit <= most * truth


@functools.cache
def binomial_masses(n, p):
    return [mp.binomial(n, k) * mp.mpf(p) ** k * (1 - mp.mpf(p)) ** (n - k) for k in range(n + 1)]


@pytest.mark.parametrize("power", [0, 1, 2])
@pytest.mark.parametrize("sign", [1, -1])
def test_binomial_rows_at_every_depth_and_edge(power, sign):
    pairs = [(p, x) for p in (0, 1e-200, 1e-3, 0.4, 0.999, 1) for x in (-1, 0, 0.3, 7, 16, 39, 40)]
    p, x = np.array(pairs).T
    rows = rows_of(Binomial, np.full((len(p), 1), sign), 1, p[:, None], copies=40)
    for ties in (False, True):
        truths = [
            sum(m * (sign * (k - mp.mpf(x))) ** power for k, m in enumerate(binomial_masses(40, p))
                if sign * (k - x) > 0 or (ties and k == x))
            for p, x in pairs
        ]  # fmt: skip
        assert_bounded(row_tails(rows, sign * x, TOLERANCE, power, ties), truths)
    masses = [binomial_masses(40, p)[int(x)] if x in range(41) else 0 for p, x in pairs]
    assert_bounded(row_densities(rows, sign * x, TOLERANCE), masses)


def test_unequal_decimal_weights_against_a_convolution():
    rng = np.random.default_rng(1)
    units, p = rng.integers(1, 12, 30), rng.uniform(0, 0.3, (6, 30))
    levels, truths = np.array([3, 20, 60, 100, 150, units.sum()]), []
    for chances, level in zip(p, levels, strict=True):
        masses = np.ones(1)
        for unit, chance in zip(units, chances, strict=True):
            masses = np.convolve(masses, [1 - chance, *[0] * (unit - 1), chance])
        truths.append(masses[level:].sum())
    rows = rows_of(Binomial, np.tile(units / 10, (6, 1)), 1, p)
    assert_bounded(row_tails(rows, levels / 10, TOLERANCE, with_ties=True), truths)


def test_poisson_and_negative_binomial_rows():
    means, x = np.array([1e-30, 3, 3, 1e3]), np.array([5, 1, 900, 1100])
    truths = [mp.gammainc(k + 1, 0, mean, regularized=True) for mean, k in zip(means, x.tolist(), strict=True)]
    assert_bounded(row_tails(rows_of(Poisson, np.ones((4, 1)), means[:, None]), x, TOLERANCE), truths)
    truths = [mp.betainc(k + 1, 0.5, 0, 1 - mp.mpf(0.1), regularized=True) for k in x.tolist()]
    assert_bounded(row_tails(rows_of(NegativeBinomial, np.ones((4, 1)), 0.5, 0.1), x, TOLERANCE), truths)


def test_continuous_rows():
    pairs = [(shape, shape * ratio) for shape in (0.05, 0.5, 3, 2000) for ratio in (1e-3, 0.9, 1, 1.2, 50)]
    shapes, x = np.array(pairs).T
    rows = rows_of(Gamma, np.ones((len(x), 1)), shapes[:, None], 1)
    assert_bounded(row_tails(rows, x, TOLERANCE), [gamma_tail(*pair) for pair in pairs])
    lower = [mp.gammainc(shape, 0, x, regularized=True) for shape, x in pairs]
    assert_bounded(row_tails(rows.scaled(-1.0), -x, TOLERANCE), lower)
    assert_bounded(row_densities(rows, x, TOLERANCE), [gamma_density(*map(mp.mpf, pair)) for pair in pairs])
    excesses = [shape * gamma_tail(mp.mpf(shape) + 1, x) - x * gamma_tail(shape, x) for shape, x in pairs]
    assert_bounded(row_tails(rows, x, TOLERANCE, 1), excesses)
    x = np.array([-9.0, 0, 1, 2, 100])
    assert_bounded(row_tails(rows_of(Normal, np.ones((5, 1)), 1, 1), x, TOLERANCE), map(normal_tail, x - 1))
    truths = [mp.exp(-at) / 2 if at > 0 else 1 - mp.exp(at) / 2 for at in x]
    assert_bounded(row_tails(rows_of(Laplace, np.ones((5, 1)), 0, 1), x, TOLERANCE), truths)


def test_weighted_chi_squares_against_partial_fractions():
    weights, x = np.random.default_rng(2).uniform(-1, 2, (8, 5)), np.geomspace(0.5, 900, 8)
    truths = [
        sum(mp.exp(-at / (2 * mp.mpf(w))) * mp.fprod(w / (mp.mpf(w) - v) for v in row if v != w) for w in row if w > 0)
        for row, at in zip(weights, x, strict=True)
    ]
    assert_bounded(row_tails(rows_of(ChiSquared, weights, 2), x, TOLERANCE), truths)


@pytest.mark.parametrize("kind, parameter", [(ChiSquared, 1.0), (Poisson, 0.7)])
def test_a_row_has_the_same_digits_alone(kind, parameter):
    rng = np.random.default_rng(3)
    rows, x = rows_of(kind, rng.integers(1, 6, (12, 20)), parameter), rng.uniform(20, 300, 12)
    together = row_tails(rows, x, TOLERANCE)
    for i in range(12):
        alone = row_tails(rows.take(slice(i, i + 1)), x[i], TOLERANCE)
        assert [each[0] for each in alone] == [each[i] for each in together]


def test_a_row_with_no_rule_says_so_and_spares_the_others():
    found = row_tails(rows_of(Binomial, [[1, math.pi], [1, 2]], 5, 0.5), 9.5, TOLERANCE)
    assert found.error[0] == math.inf and found.relative_error[1] < 1e-9
    assert row_tails(rows_of(Uniform, [[1.0]], 0, 1), 0.7, TOLERANCE).error[0] == math.inf


def test_a_row_under_the_floor_gets_only_a_true_bound():
    found = row_tails(rows_of(Normal, np.ones((2, 1)), 0, 1), np.array([3.0, 20.0]), TOLERANCE, log_floor=-50.0)
    assert found.relative_error[0] < 1e-9 and found.value[1] == 0
    assert mp.log(normal_tail(20)) < found.log_error[1] < -50
