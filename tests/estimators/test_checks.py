"""The rule for accepting a bound, the checks on sampled rows, and the ways into a set that one twist hides."""

import math

import mpmath as mp
import numpy as np
import pytest

from raresim_cli.estimators.attempts import Attempt, first_accepted
from raresim_cli.estimators.contract import Answer, Budget, Estimate
from raresim_cli.estimators.sums.contour import Contour
from raresim_cli.estimators.sums.enumeration import by_enumeration
from raresim_cli.estimators.sums.oet import TwistedSampler
from raresim_cli.estimators.sums.ways import count_large_steps
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.composites.compound import compound
from raresim_cli.model.laws.composites.linear import combine
from raresim_cli.model.laws.composites.mixture import mixture
from raresim_cli.model.laws.composites.repeated import sum_of
from raresim_cli.model.laws.composites.terms import Terms
from raresim_cli.model.laws.families.continuous import Normal
from raresim_cli.model.laws.families.counts import Binomial, NegativeBinomial, Poisson
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.problems import TailProblem
from raresim_cli.model.processes.markov import markov_additive
from raresim_cli.model.sets.events import Polyhedron
from tests.truth import EXPONENTIAL, assert_holds, binomial_mass, miss, normal_tail, poisson_mass, row, rows

NORMAL = {"type": "normal"}
CLAIMS = {"type": "compound", "count": {"type": "poisson", "mean": 1}, "severity": EXPONENTIAL}
CATASTROPHE = {"type": "sum", "terms": [CLAIMS, {"type": "bernoulli", "p": 1e-7}], "weights": [1, 500]}
CATASTROPHE_TAIL = mp.mpf(10) ** -5.5559804199507905


def jumping(chance, size, usual=NORMAL):
    return {"type": "mixture", "components": [usual, size], "weights": [1 - chance, chance]}


def jumping_tail(chance, size, n, x):
    return mp.fsum(binomial_mass(n, chance, k) * normal_tail((x - k * size) / mp.sqrt(n - k)) for k in range(n))


def vector(*components):
    return {"type": "independent", "components": list(components)}


def bounded(name, error):
    return Attempt(
        name, lambda: Answer(algorithm=name, estimates=[Estimate.plain("probability", 1, error, "numerical")])
    )


def failing(name):
    def run():
        raise NumericalFailure(f"{name} cancels", "lower n")

    return Attempt(name, run)


def test_the_first_tight_bound_is_kept_with_the_reasons_for_the_rest():
    attempts = [failing("a"), bounded("b", 0.03), bounded("c", 0.002), bounded("d", 1e-9)]
    found = first_accepted(attempts, Budget())
    assert found.algorithm == "c"
    assert found.notes == ["auto does not use a: a cancels.", "auto does not use b: its error bound stayed at 0.03."]
    assert first_accepted(attempts, Budget(precision=1e-3)).algorithm == "d"


def test_the_tightest_loose_bound_beats_a_failure():
    assert first_accepted([bounded("a", 0.2), bounded("b", 0.05), failing("c")], Budget()).algorithm == "b"
    with pytest.raises(NumericalFailure, match=r"a cancels \(a\), and b cancels \(b\); lower n"):
        first_accepted([failing("a"), failing("b")], Budget())


def test_a_quantile_near_zero_is_measured_against_its_tail_mean():
    estimates = [Estimate.plain("quantile", 1e-9, 1e-8, "numerical"), Estimate.plain("tail_mean", 1, 0, "numerical")]
    near_zero = Attempt("a", lambda: Answer(algorithm="a", estimates=estimates))
    assert first_accepted([near_zero, bounded("b", 0.0)], Budget()).algorithm == "a"


@pytest.mark.parametrize("method", ["mixture", "partition"])
def test_a_catastrophe_does_not_hide_the_ordinary_year(method):
    found = row("tail", CATASTROPHE, 12, statistic="sum", event={"at_least": 45}, methods=[method], samples=15000)
    assert_holds(found, CATASTROPHE_TAIL, 0.03)


@pytest.mark.parametrize("method", ["oet", "bgl"])
@pytest.mark.parametrize("x", [22, 122])
def test_one_twist_is_right_or_warns(method, x):
    found = row("tail", jumping(1e-8, 100), 20, statistic="sum", event={"above": x}, methods=[method], samples=8000)
    right = abs(miss(found, jumping_tail(1e-8, 100, 20, x))) < 4 * found["relative_error"] < 0.5
    assert right or found["status"] == "warning"


@pytest.mark.parametrize(("size", "x"), [(100, 22), (100, 122), (1e9, 22)])
def test_the_ordinary_way_on_top_of_any_number_of_large_steps(size, x):
    found = row("tail", jumping(1e-8, size), 20, statistic="sum", event={"above": x}, methods=["mixture"], samples=2e4)
    assert_holds(found, jumping_tail(1e-8, size, 20, x), 0.03)


def test_a_rare_regime():
    law = {
        "type": "markov",
        "transition": [[1 - 1e-8, 1e-8], [0.01, 0.99]],
        "increments": [NORMAL | {"mean": -1}, NORMAL | {"mean": 1}],
    }
    moves, paths = mp.matrix(law["transition"]), {(0, 0): 1 / (1 + mp.mpf(1e-6)), (1, 0): 1 / (1 + mp.mpf(1e6))}
    for _ in range(30):
        before, paths = paths, {}
        for (state, ups), chance in before.items():
            for to in (0, 1):
                paths[to, ups + to] = paths.get((to, ups + to), 0) + chance * moves[state, to]
    truth = mp.fsum(chance * normal_tail((26 - 2 * ups) / mp.sqrt(30)) for (_, ups), chance in paths.items())
    found = row("tail", law, 30, statistic="sum", event={"above": -4}, methods=["mixture"], samples=10000)
    assert_holds(found, truth, 0.03)


def test_a_vector_that_cannot_be_integrated_still_warns():
    usual = {"type": "multivariate_normal", "mean": [0] * 4, "cov": (0.5 + np.eye(4) / 2).tolist()}
    law, keys = jumping(1e-9, usual | {"mean": [90] * 4}, usual), {"event": {"above": [1.2] * 4}, "samples": 20000}
    auto, oet = rows("tail", law, 10, methods=["auto", "oet"], **keys)
    corner = mp.quad(lambda z: mp.npdf(z) * normal_tail(1.2 * mp.sqrt(20) - z) ** 4, range(-2, 11, 2))
    assert_holds(auto, corner + 1e-8, 0.04)
    assert "hides the ordinary way" in oet["warnings"][0]


def test_a_proposal_that_seldom_draws_the_rare_claim_warns():
    proposal = {"name": "proposal", "distribution": jumping(1e-7, 100, NORMAL | {"mean": 1.1})}
    found = row("tail", jumping(1e-7, 100), 20, event={"above": 1.1}, methods=[proposal], samples=8000)
    assert found["status"] == "warning"


def test_a_rare_claim_that_carries_a_vector_overshoot_shows_in_the_error():
    law, keys = vector(jumping(1e-6, 1e7), NORMAL), {"threshold": [0, 0], "statistic": "sum", "samples": 4000}
    found = rows("overshoot", law, 1, methods=["naive"], **keys)[1]
    assert found["status"] == "warning"
    assert found["ci_high"] > 10 / math.sqrt(2 * math.pi)


def test_a_faulty_sampler_is_held_to_chernoffs_bound(monkeypatch):
    weighted = TwistedSampler.weighted
    monkeypatch.setattr(TwistedSampler, "weighted", lambda *given: (lambda x, w: (x, w + 4))(*weighted(*given)))
    found = row("tail", NORMAL, 25, event={"above": 1}, methods=["oet"], samples=4000)
    assert "by Chernoff's bound the true value is at most 3.73e-6" in found["warnings"][0]


def test_ordinary_rows_pass_the_checks():
    keys = {"methods": ["oet", "bgl", "mixture"], "samples": 4000, "seed": [1, 2, 3], "event": {"at_least": 5}}
    found = rows("tail", {"type": "poisson", "mean": 2}, [1, 4, 20], **keys)
    assert [each["status"] for each in found] == ["ok"] * 27


LARGE = mixture([Normal(0.0, 1.0), Normal(50.0, 2.0)], np.log([0.999, 0.001]))
ONE = np.ones((1, 1))


@pytest.mark.parametrize(
    "law",
    [
        sum_of(LARGE, 20),
        compound(NegativeBinomial(2.5, 0.4), LARGE),
        compound(Poisson(0.01), Normal(50.0, 2.0)),
        combine([Normal(0.0, 1.0), Binomial(3, 0.001)], [ONE, 70 * ONE], np.ones(1)),
        Discrete(np.array([-1, 1, 60, 130]), np.array([0.7, 0.29, 0.009, 0.001])),
        Terms(Binomial(1, np.array([0.3, 0.4, 0.001])), np.array([1.0, 2.0, 90.0])),
        markov_additive(np.array([[0.9999, 1e-4], [0.1, 0.9]]), None, [[LARGE, Normal(3.0, 1.0)]] * 2).sum_of(9),
    ],
)
def test_a_split_is_exact(law):
    split = count_large_steps(law, np.zeros(1), np.full((1, 1), 0.1))
    for theta in (-0.3, 0.0, 0.05):
        assert split.counted.cgf(np.array([theta, 0.0])) == pytest.approx(law.cgf(np.array([theta])), abs=1e-12)
        without = split.log_ordinary + split.ordinary.cgf(np.array([theta]))
        assert split.counted.cgf(np.array([theta, -80.0])) == pytest.approx(without, abs=1e-12)


def test_a_formula_on_a_small_discrete_law_is_enumerated():
    coins = vector(*[{"type": "bernoulli", "p": 0.01}] * 3)
    found = row("tail", coins, 1, event={"where": "(x1 > 0) + (x2 > 0) + (x3 > 0) >= 2"})
    assert_holds(found, binomial_mass(3, "0.01", 2) + binomial_mass(3, "0.01", 3), 1e-12)
    counts = vector({"type": "poisson", "mean": 1}, {"type": "poisson", "mean": 2})
    truth = mp.fsum(poisson_mass(2, k) * poisson_mass(4, 360 // k) for k in range(1, 361) if 360 % k == 0)
    assert_holds(row("tail", counts, 2, statistic="sum", event={"where": "x1 * x2 == 360"}), truth, 1e-11)
    table = {"type": "discrete", "values": [[3, 1], [1, 2], [3, 3], [0, 1]], "probabilities": [0.9, 0.05, 0.04, 0.01]}
    found = row("tail", table, 3, statistic="sum", event={"where": "x1 * x2 > 81"})
    assert (found["estimate"], found["interval"], found["status"]) == (0, "exact", "ok")


@pytest.mark.parametrize(("text", "truth"), [("x1 * x2 == 0", 2e-4 - 1e-8), ("x1^2 + sqrt(x2) == 0", 1e-8)])
def test_equalities_on_atoms(text, truth):
    found = row("tail", vector(*[jumping(0.01, 0, EXPONENTIAL)] * 2), 2, event={"where": text}, samples=20000)
    assert_holds(found, truth, 0.03, 1e-12)


@pytest.mark.parametrize(("error", "algorithm"), [(0.004, "contour"), (0.007, "sp-qmc")])
def test_a_sum_keeps_a_bound_up_to_half_a_percent(monkeypatch, error, algorithm):
    monkeypatch.setattr(Contour, "build", lambda *_: bounded("contour", error).run())
    assert row("tail", vector(NORMAL, NORMAL), 4, event={"at_least": [1, 1]})["algorithm"] == algorithm


def test_enumeration_carries_the_errors_of_listed_masses():
    law = Discrete.from_logs(np.array([[0.0], [1.0]]), np.log([1, 1e-14]), np.array([0.0, 1.0]))
    event = Polyhedron.closed(np.eye(1), np.ones(1), np.array([np.inf]))
    assert by_enumeration(TailProblem(law, 1, "sum", event)).estimates[0].relative_error >= 1


@pytest.mark.parametrize("sign", [1, -1])
def test_the_far_part_of_one_density(sign):
    """One twist puts a hump at the remote limit, and never draws the one moderate jump that carries the answer."""
    claim = {"type": "truncated", "high": 500, "of": {"type": "pareto", "shape": 5}}
    law, event = {"type": "affine", "matrix": [[sign]], "of": claim}, {"at_least" if sign > 0 else "at_most": sign * 80}
    bounded, sampled = rows("tail", law, 50, statistic="sum", event=event, methods=["convolution", "mixture"])
    assert_holds(sampled, bounded["estimate"], 0.01, bounded["relative_error"])


def test_the_ratios_are_held_to_quadrature_too():
    """A jump too rare to be drawn leaves the probability alone, and carries nearly all of the overshoot."""
    law = jumping(1e-9, {"type": "normal", "mean": 1e9})
    method = {"name": "proposal", "distribution": {"type": "normal", "mean": 2}}
    _, *means = rows("overshoot", law, 1, threshold=2, methods=[method], samples=1e4)
    chance, excess = normal_tail(2), 1 + mp.npdf(2) - 2 * normal_tail(2)
    for found, true in zip(means, (excess, excess / chance, 2 + excess / chance), strict=True):
        assert any(warning.startswith("outside its bounds") for warning in found["warnings"])
        assert found["ci_low"] <= true <= found["ci_high"]
