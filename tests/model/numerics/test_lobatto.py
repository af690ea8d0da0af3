import mpmath as mp
import numpy as np
import pytest

from raresim_cli.model.numerics.lobatto import ORDER, SHARES, TO_COEFFICIENTS, TO_SLOPES, WEIGHTS, FilonRule


def test_the_rule_is_exact_up_to_its_degree_and_has_nodes_on_the_ends():
    degrees = np.arange(2 * ORDER - 2)
    assert SHARES ** degrees[:, None] @ WEIGHTS == pytest.approx(1 / (degrees + 1), rel=1e-14)
    assert SHARES[[0, -1]].tolist() == [0, 1]


def test_coefficients_give_the_slopes():
    assert np.exp(2 * SHARES) @ TO_COEFFICIENTS @ TO_SLOPES == pytest.approx(2 * np.exp(2 * SHARES), rel=1e-12)


def test_filon_is_as_accurate_at_every_frequency():
    """exp(-x) on [0, 3], in unequal panels, on both sides of the change from one series to the other."""
    edges = np.array([0, 2**-20, 0.5, 1, 3])
    widths = np.diff(edges)
    values = np.exp(-(edges[:-1, None] + widths[:, None] * SHARES))
    t = np.array([0, 1e-12, -0.7, 2.99, 3.01, 11.9, 12.1, 1e3, -1e7])
    found = FilonRule(edges[:-1] + widths / 2, widths, values @ TO_COEFFICIENTS)(t)
    true = np.array([complex(-mp.expm1(3 * mp.mpc(-1, each)) / mp.mpc(1, -each)) for each in t])
    assert np.abs(found - true).max() < 1e-14
