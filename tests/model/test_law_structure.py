"""Lattices, exact convolutions, simplification, cautions and refusals."""

import numpy as np
import pytest
from scipy import stats

import raresim_cli
from raresim_cli.model.errors import ModelError
from raresim_cli.model.laws.composites.compound import compound
from raresim_cli.model.laws.composites.terms import Terms
from raresim_cli.model.laws.families.continuous import Gamma, Normal, Uniform
from raresim_cli.model.laws.families.counts import Binomial, NegativeBinomial, Poisson
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.laws.families.empirical import Empirical
from raresim_cli.model.laws.families.gaussian import multivariate_normal
from raresim_cli.model.laws.ties import lattice_position
from raresim_cli.model.processes.joint import stacked, weighted_sum
from tests.model.building import mapped, mixed, per_path, summed
from tests.model.law_zoo import CHAINS, DICE, ONE, PAIR, STICKY, ZERO, by_arrival

CHAIN, REGIMES = CHAINS["chain"], per_path([ZERO, ONE], [1, 1])


@pytest.mark.parametrize("span", [1, 0.1, 0.01, 1 / 3, 1e-20, 2.5e7, 1e20, np.pi])
def test_spans_are_found_through_rounding(span):
    rng = np.random.default_rng(0)
    for most in (5, 1000, 10**6):
        for _ in range(10):
            whole = np.append(rng.integers(-most, most, 4), [3, 4 + most])
            found = Discrete(whole * span).lattice.span
            assert found == pytest.approx(span * np.gcd.reduce(np.diff(whole)), rel=1e-12, abs=0)
    assert weighted_sum([Poisson(1)] * 2, [6 * span, -15 * span]).lattice.span == pytest.approx(
        3 * span, abs=0, rel=1e-12
    )


@pytest.mark.parametrize(
    "law",
    [
        Discrete([0, 1, np.sqrt(2), np.pi]),
        Discrete([0, 1e-20, 1]),
        Discrete([0, 1, 1e9]),
        weighted_sum([Poisson(1)] * 2, [1, 1e-20]),
        weighted_sum([Poisson(1), Normal(0, 1)]),
    ],
)
def test_no_lattice(law):
    assert law.lattice is None


def test_a_cancelling_shift_leaves_ties_as_they_were_typed():
    one, back = np.ones((1, 1)), np.array([-1000.0])
    for law in (
        mapped(Discrete([1000.1, 1000.2]), one, back),
        mapped(mapped(Binomial(1, 0.5), one / 10, np.array([1000.1])), one, back),
        weighted_sum([Discrete([1000.1, 1000.2]), Discrete([-1000])]),
        mapped(by_arrival(STICKY, None, [Discrete([1000.1]), Discrete([1000.2])]), one, back),
    ):
        assert lattice_position(summed(law, 1000).lattice, 170.0) % 1 == 0


def test_small_sums_are_exact_with_their_gaps():
    assert summed(Discrete([0, 0.3, 1]), 2).values[:, 0] == pytest.approx([0, 0.3, 0.6, 1, 1.3, 2])
    total = summed(Discrete([0, 1], [1 - 1e-200, 1e-200]), 1000)
    assert total.log_probabilities == pytest.approx(stats.binom.logpmf(np.arange(1001), 1000, 1e-200), rel=1e-12)
    masses = np.polynomial.polynomial.polypow(np.full(6, 1 / 6), 37)
    assert summed(DICE, 37).log_probabilities == pytest.approx(np.log(masses), rel=1e-13)


def test_a_coordinate_forgets_the_others():
    second = np.array([[0.0, 1.0]])
    either = mixed([PAIR, stacked([Normal(0, 1), ONE])], [1, 1])
    for law in (
        PAIR,
        either,
        summed(either, 50),
        compound(Poisson(2), either),
        summed(stacked([Normal(0, 1), CHAIN]), 9),
    ):
        coordinate = mapped(law, second)
        assert coordinate.lattice.span == 1 and coordinate.atoms()[0] == 0 and coordinate.support[0] == 0
    assert mapped(PAIR, second) is PAIR.parts[1][0] and mapped(PAIR, np.eye(2)).dim == 2


def test_factors_are_the_independent_groups():
    normal = multivariate_normal(np.zeros(3), [[1, 0, 0.5], [0, 1e-40, 0], [0.5, 0, 1]])
    groups = [group.tolist() for group, _ in summed(stacked([normal, PAIR]), 3).factors()]
    assert groups == [[0, 2], [1], [3], [4]]


def test_multivariate_normal_density():
    cov, x = np.array([[2, 0.7], [0.7, 1]]), np.array([[0.3, -2], [4, 1]])
    law = multivariate_normal([1e-20, 0], cov * np.outer([1e-20, 1], [1e-20, 1]))
    truth = stats.multivariate_normal([1, 0], cov).logpdf(x) + np.log(1e20)
    assert law.log_density(x * [1e-20, 1]) == pytest.approx(truth)
    assert not multivariate_normal([0, 0], [[1, 2], [2, 4]]).has_density


def test_compound_atom_and_domain():
    law = compound(NegativeBinomial(3, 0.25), Gamma(1, 2e-20))
    assert law.atoms()[0] == pytest.approx(3 * np.log(0.25)) and law.atoms()[1].support == (0, 0)
    assert law.domain[1] == pytest.approx(0.5e-20, rel=1e-13, abs=0)
    assert compound(Poisson(1e6), Gamma(1, 1)).atoms()[0] == -1e6
    assert mixed([ZERO, Gamma(1, 1)], [1, 1e-30]).atoms()[0] == pytest.approx(-1e-30, rel=1e-12, abs=0)


def test_thin_data_is_noted_through_every_combinator():
    data = Empirical(np.append(np.linspace(0, 1, 999), 10))
    assert not data.cautions(np.array([-1.0])) and not data.cautions(np.zeros(1))
    for law in (
        data,
        mapped(data, np.array([[2.0]]), np.ones(1)),
        weighted_sum([data, Normal(0, 1)]),
        compound(Poisson(1), data),
        mixed([data, ONE], [1, 1]),
        by_arrival(STICKY, None, [data, ONE]),
    ):
        (text,) = law.cautions(np.array([0.5]))
        assert "the most extreme of the 1,000 observations" in text


@pytest.mark.parametrize(
    ("build", "key", "words"),
    [
        (lambda: Normal(0, -1), "sd", "0 or more"),
        (lambda: Gamma(np.nan, 1), "shape", "positive"),
        (lambda: Uniform(2, 1), "high", "less than low"),
        (lambda: Binomial(2.5, 0.5), "trials", "whole number"),
        (lambda: Binomial(1, np.array([0.5, 1.5])), "p", "entry 2"),
        (lambda: Normal(np.zeros(2), np.ones(3)), "sd", "mean has 2 and sd has 3"),
        (lambda: Terms(Poisson(np.ones(2)), np.ones(3)), "weights", "2 terms but 3 weights"),
        (lambda: Discrete([1, 2], [0.5, 0.4]), "probabilities", "add to 0.9"),
        (lambda: Discrete([1, 2], [1.0]), "probabilities", "2 values but 1"),
        (lambda: Discrete([]), "values", "finite numbers"),
        (lambda: multivariate_normal([0, 0], [[1, 2], [2, 1]]), "cov", "positive semi-definite"),
        (lambda: multivariate_normal([0, 0], [[1, 0], [0, -1e-40]]), "cov", "positive semi-definite"),
        (lambda: multivariate_normal([0, 0], [[1, 1e-20], [1e-20, 0]]), "cov", "positive semi-definite"),
        (lambda: multivariate_normal([0, 0], [[1, 0.5], [0, 1]]), "cov", "symmetric"),
        (lambda: mapped(PAIR, np.ones((1, 3))), "matrix", "the law has 2"),
        (lambda: mixed([ONE, PAIR], [1, 1]), "components", "same dimension"),
        (lambda: mixed([ONE, ZERO], [1, -1]), "weights", "0 or more"),
        (lambda: compound(Gamma(1, 1), ONE), "count", "0, 1, 2"),
        (lambda: compound(Discrete([0, 0.5]), ONE), "count", "0, 1, 2"),
        (lambda: by_arrival([[0.9, 0.1], [0.5, 0.6]], None, [ZERO, ONE]), "transition", "not stochastic.*row 2"),
        (lambda: by_arrival([[1, 0], [0.5, 0.5]], None, [ZERO, ONE]), "transition", "not irreducible: state 2"),
        (lambda: by_arrival(STICKY, [1, 0, 0], [ZERO, ONE]), "initial", "2 probabilities"),
    ],
)
def test_refusals_name_the_key_and_the_cause(build, key, words):
    with pytest.raises(ModelError, match=words) as caught:
        build()
    assert caught.value.key == key


@pytest.mark.parametrize(
    ("event", "log10_truth"), [({"at_most": 0}, -1000 / np.log(10)), ({"at_least": 1500}, -23.386293597227607)]
)
def test_the_atom_of_a_compound_law_moves_only_thresholds_that_touch_it(event, log10_truth):
    """The second truth is mpmath's sum of Poisson weights times gamma tails."""
    law = {
        "type": "compound",
        "count": {"type": "poisson", "mean": 1000},
        "severity": {"type": "exponential", "rate": 1},
    }
    (row,) = raresim_cli.run({"command": "tail", "distribution": law, "n": 1, "event": event}).rows
    assert abs(row["log10_estimate"] - log10_truth) * np.log(10) <= row["relative_error"] < 1e-9


def test_deeply_nested_mixtures_are_flattened():
    law = Poisson(0)
    for mean in range(1, 41):
        law = mixed([law, Poisson(mean)])
    weights = 2.0 ** (np.arange(1, 41) - 41)
    assert law.depth <= 3 and law.mean[0] == pytest.approx(weights @ np.arange(1, 41), rel=1e-13)
