import numpy as np
import pytest
from scipy.special import logsumexp

from raresim_cli.model.numerics.perron import best_cycle_mean, log_perron, log_stationary

NO = -np.inf


@pytest.mark.parametrize("size", [1, 30, 3000])
def test_the_eigenvector_holds_entry_by_entry(size):
    """A positive eigenvector proves that its eigenvalue is the Perron root."""
    logs = size * np.random.default_rng(0).normal(size=(20, 4, 4))
    root, vector = log_perron(logs)
    assert logsumexp(logs + vector[:, None], axis=-1) == pytest.approx(root[:, None] + vector, abs=1e-11 * size)


def test_a_periodic_matrix():
    cycle = np.array([[NO, 900.0, NO], [NO, NO, -3000], [300, NO, NO]])
    assert best_cycle_mean(cycle) == pytest.approx(-600) and log_perron(cycle)[0] == pytest.approx(-600)


def test_a_stationary_law_keeps_its_least_masses():
    """Of a birth and death chain, by detailed balance."""
    logs = np.array([[0, -800, NO], [np.log(0.5), np.log(0.5), -900], [NO, np.log(0.25), np.log(0.75)]])
    assert log_stationary(logs) == pytest.approx([0, np.log(2) - 800, np.log(8) - 1700], abs=1e-12)
