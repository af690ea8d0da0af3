"""Markov chains and per-path mixtures, against enumeration and plain linear algebra."""

import itertools

import numpy as np
import pytest

from raresim_cli.model.laws.families.continuous import Gamma, Normal
from raresim_cli.model.processes.joint import stacked, weighted_sum
from raresim_cli.model.processes.markov import MarkovAdditive
from tests.model.building import mapped, per_path, summed
from tests.model.law_zoo import CHAINS, ONE, STICKY, ZERO, by_arrival, moderate_twist

every_chain = pytest.mark.parametrize("chain", CHAINS.values(), ids=CHAINS)


def kernel(chain, z):
    return chain.transition * np.exp([[chain.laws[index].cgf(z) for index in row] for row in chain.which])


@every_chain
@pytest.mark.parametrize("n", [1, 2, 7, 64])
def test_sum_is_a_matrix_power(chain, n):
    z = np.outer([0.2 + 0.1j, -0.3 + 0.2j, 0.5], moderate_twist(chain.limit))
    truth = [chain.initial @ np.linalg.matrix_power(kernel(chain, point), n).sum(axis=1) for point in z]
    assert np.exp(summed(chain, n).cgf(z)) == pytest.approx(truth, rel=1e-11)


@every_chain
def test_perron_pair_and_the_limit(chain):
    theta = moderate_twist(chain.limit)
    log_root, log_vector = chain.limit.perron(theta)
    assert kernel(chain, theta) @ np.exp(log_vector) == pytest.approx(np.exp(log_root + log_vector), rel=1e-12)
    total = summed(chain, 10**8)
    assert total.cgf(theta) / 1e8 == pytest.approx(log_root, abs=1e-7)
    assert total.hessian(theta) / 1e8 == pytest.approx(chain.limit.hessian(theta), rel=1e-5, abs=1e-7)
    assert chain.limit.twisted(theta).mean == pytest.approx(chain.limit.gradient(theta), rel=1e-10)


@every_chain
def test_stepping_the_twisted_chain_is_unbiased(chain):
    rng, theta, size = np.random.default_rng(0), moderate_twist(chain.limit) / 2, 20_000
    twisted, (log_root, log_vector) = chain.limit.twisted(theta).process, chain.limit.perron(theta)
    first = states = rng.choice(len(twisted.initial), size, p=twisted.initial)
    sums = np.zeros((size, chain.dim))
    for _ in range(5):
        states, increments = twisted.advance(rng, states)
        sums += increments
    values = sums[:, 0] * np.exp(5 * log_root - sums @ theta + log_vector[first] - log_vector[states])
    assert abs(values.mean() - summed(chain, 5).mean[0]) < 4.5 * values.std() / np.sqrt(size)


def test_twisted_sum_is_exact_at_a_finite_horizon():
    masses = np.zeros(6)
    for path in itertools.product([0, 1], repeat=5):
        masses[sum(path)] += np.prod(np.array(STICKY)[(0, *path[:-1]), path]) * np.exp(0.8 * sum(path))
    masses /= masses.sum()
    samples = summed(CHAINS["chain"], 5).twisted(np.array([0.8])).sample(np.random.default_rng(1), 40_000)
    shares = np.bincount(samples[:, 0].astype(int)) / 40_000
    assert (np.abs(shares - masses) < 4.5 * np.sqrt(masses / 40_000)).all()


def test_deep_twists_follow_the_best_cycle():
    chain = by_arrival([[0.5, 0.5], [1, 0]], [1, 0], [ZERO, ONE])
    theta = np.array([[1e6], [-1e6]])
    assert chain.limit.cgf(theta) == pytest.approx([(1e6 + np.log(0.5)) / 2, np.log(0.5)], rel=1e-13)
    assert chain.limit.gradient(theta)[:, 0] == pytest.approx([0.5, 0], abs=1e-12)
    assert summed(chain, 101).support == (0, 51)
    assert summed(chain, 101).cgf(theta[0]) == pytest.approx(51e6 + 51 * np.log(0.5), rel=1e-14)


def test_root_has_relative_accuracy_near_zero():
    assert CHAINS["chain"].limit.cgf(np.array([1e-14])) == pytest.approx(0.2e-14, rel=1e-12, abs=0)


def test_maps_and_independent_terms_leave_a_chain():
    law = mapped(weighted_sum([CHAINS["normal chain"], Gamma(2, 1)], [-2, 1]), np.eye(1), np.array([3.0]))
    theta = np.array([0.3])
    assert isinstance(law, MarkovAdditive)
    assert law.limit.cgf(theta) == pytest.approx(CHAINS["normal chain"].limit.cgf(-2 * theta) - 2 * np.log(0.7) + 0.9)


def test_path_mixture():
    law = per_path([Gamma(1, 1), Gamma(1, 0.2)], [0.25, 0.75])
    theta = np.array([[-1.0], [0.1]])
    assert not law.independent and law.limit.domain == (-np.inf, 0.2) and law.limit.mean[0] == pytest.approx(4)
    assert law.limit.cgf(theta) == pytest.approx([-np.log(2), np.log(2)])
    assert law.limit.gradient(theta)[:, 0] == pytest.approx([0.5, 10])
    assert np.exp(summed(law, 3).cgf(theta)) == pytest.approx([0.25 / 8 + 0.75 / 216, 0.25 / 0.729 + 6])


def test_two_dependent_laws_keep_their_dependence():
    regimes = per_path([Normal(0, 1), Normal(1, 1)], [0.5, 0.5])
    law = stacked([regimes, regimes, CHAINS["chain"]])
    assert not law.independent and [np.exp(weight) for weight, _ in law.branches()] == pytest.approx([0.25] * 4)
    assert np.diag(summed(law, 10).hessian(np.zeros(3)))[:2] == pytest.approx([35, 35])
    assert summed(law, 1).mean == pytest.approx([0.5, 0.5, 0.1])
