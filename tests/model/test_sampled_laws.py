"""A law that can only be sampled, inside every combinator; and the places where a process cannot stand."""

import math

import pytest
from scipy import integrate, stats

import raresim_cli
from raresim_cli.model.laws.law import Law
from raresim_cli.spec.laws import building
from tests.truth import assert_holds


class HiddenNormal(Law):
    def sample(self, rng, size):
        return rng.standard_normal((size, 1))


class HiddenModel(building.LawModel):
    def build(self, scope):
        return HiddenNormal()


@pytest.fixture(autouse=True)
def hidden_type(monkeypatch):
    monkeypatch.setitem(building.law_types(), "hidden", HiddenModel)


def run(distribution, **keys):
    spec = {"command": "tail", "n": 4, "statistic": "sum", "methods": "naive", "samples": 20_000, "seed": 1}
    return raresim_cli.run(spec | {"distribution": distribution} | keys).rows[0]


def above(variance, x=2):
    return stats.norm.sf(x / math.sqrt(variance))


Z, HALVES = {"type": "hidden"}, [[0.5, 0.5], [0.5, 0.5]]
BY_COUNT = sum(stats.binom.pmf(k, 4, 0.5) * above(k) for k in range(1, 5))
COMBINATORS = {
    "alone": (Z, above(4)),
    "affine": ({"type": "affine", "of": Z, "scale": -2, "shift": 0.25}, above(16, 1)),
    "sum": ({"type": "sum", "terms": [Z, {"type": "normal"}]}, above(8)),
    "mixture": ({"type": "mixture", "components": [Z, 0]}, BY_COUNT),
    "per path": ({"type": "mixture", "components": [Z, 0], "per": "path"}, above(4) / 2),
    "compound": ({"type": "compound", "count": {"type": "bernoulli", "p": 0.5}, "severity": Z}, BY_COUNT),
    "markov": ({"type": "markov", "transition": HALVES, "increments": [Z, 0]}, BY_COUNT),
}


@pytest.mark.parametrize(("law", "truth"), COMBINATORS.values(), ids=COMBINATORS)
def test_naive_answers_a_tail(law, truth):
    assert_holds(run(law, event={"above": 2}), truth, 0.03)


def test_limits_and_vectors():
    assert_holds(run({"type": "clipped", "of": Z, "high": 1}, n=1, event={"at_least": 1}), above(1, 1), 0.03)
    assert_holds(run({"type": "truncated", "of": Z, "low": 0}, n=1, event={"above": 1}), 2 * above(1, 1), 0.03)
    pair = {"type": "independent", "components": [Z, Z]}
    assert_holds(run(pair, event={"where": "x1^2 + x2^2 > 8"}), math.exp(-1), 0.03)


def test_the_other_questions():
    assert_holds(run(Z, command="overshoot", threshold=2), above(4), 0.03)
    assert_holds(run(Z, command="quantile", probability=0.1), 2 * stats.norm.isf(0.1), 0.03)
    inside = integrate.quad(lambda x: stats.norm.pdf(x) * stats.norm.cdf(1 - x), -10, 1)[0]
    for law in (Z, {"type": "markov", "transition": HALVES, "increments": [Z, Z]}):
        assert_holds(run(law, command="boundary", n=2, boundary={"upper": 1}), 1 - inside, 0.03)


def test_a_method_that_needs_a_transform_refuses_and_names_one_that_does_not():
    with pytest.raises(raresim_cli.SpecError, match=r"(?s)can only be sampled.*naive"):
        run(Z, event={"above": 2}, methods="oet")


CHAIN = {"type": "markov", "transition": HALVES, "increments": [0, 1]}


@pytest.mark.parametrize(
    ("law", "key"),
    [
        ({"type": "mixture", "components": [CHAIN, 1]}, "components"),
        ({"type": "compound", "count": CHAIN, "severity": 1}, "count"),
        ({"type": "compound", "count": 1, "severity": CHAIN}, "severity"),
        ({"type": "markov", "transition": HALVES, "increments": [CHAIN, 1]}, "increments"),
        ({"type": "clipped", "of": CHAIN, "high": 1}, "of"),
    ],
)
def test_a_process_cannot_stand_for_one_draw(law, key):
    with pytest.raises(raresim_cli.SpecError, match=rf"(?s)distribution\.{key}.*whole path"):
        run(law, event={"above": 2})
